use std::time::Instant;

use bridging::bond::LacpStatus;
use bridging::lacp::{Lacp, LacpConfig, MemberConfig};

use crate::{hex, mac, ms};

/// Sent by Open vSwitch 3.1.
pub const FROM_OVS: &str = "0180c2000002 16f5173ecc57 8809 0101 0114 fffe aa5500000001 0001 ffff 0001 3f000000
    0214 fffe aa5500000002 0001 ffff 0002 3c000000 0310";

fn config(system: u64, active: bool) -> LacpConfig {
    LacpConfig {
        active,
        fast: true,
        aggregates: true,
        system: mac(system),
        system_priority: 0xfffe,
        key: 1,
        fallback_to_active_backup: false,
    }
}

fn member(id: u8, carrier: bool) -> MemberConfig {
    MemberConfig {
        name: format!("eth{id}"),
        address: mac(id.into()),
        port: id.into(),
        priority: 0xffff,
        key: None,
        carrier,
    }
}

/// Systems with members 1 and 2, and cables that join members of the same number.
struct Lab {
    systems: Vec<Lacp<u8>>,
    cables: Vec<(usize, usize, u8)>,
    now: Instant,
    sent: usize,
}

impl Lab {
    fn new(configs: &[LacpConfig], cables: &[(usize, usize, u8)]) -> Self {
        let now = Instant::now();
        let system = |config: &LacpConfig| {
            let mut lacp = Lacp::default();
            lacp.configure(config.clone());
            (1..=2).for_each(|id| lacp.set_member(id, member(id, true), now));
            lacp
        };
        Self { systems: configs.iter().map(system).collect(), cables: cables.to_vec(), now, sent: 0 }
    }

    fn pair(a: LacpConfig, b: LacpConfig) -> Self {
        Self::new(&[a, b], &[(0, 1, 1), (0, 1, 2)])
    }

    fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 10 {
            for from in 0..self.systems.len() {
                self.systems[from].run(self.now);
                assert!(self.systems[from].next_deadline(self.now).is_none_or(|deadline| deadline > self.now));
                while let Some((id, frame)) = self.systems[from].poll_frame() {
                    self.sent += 1;
                    for &(a, b, _) in self.cables.iter().filter(|(a, b, link)| *link == id && [*a, *b].contains(&from))
                    {
                        self.systems[a + b - from].receive(id, &frame, self.now).unwrap();
                    }
                }
            }
            self.now += ms(10);
        }
    }

    fn usable(&self, system: usize) -> [bool; 2] {
        [1, 2].map(|id| self.systems[system].may_enable(id))
    }
}

#[test]
fn an_active_and_a_passive_end_agree_at_once_and_then_keep_the_beat() {
    let mut lab = Lab::pair(config(1, true), config(2, false));
    lab.run(50);
    assert_eq!((lab.usable(0), lab.usable(1)), ([true; 2], [true; 2]));
    lab.run(2000);
    lab.sent = 0;
    lab.run(10_000);
    assert_eq!((lab.sent, lab.usable(0)), (40, [true; 2]));
}

#[test]
fn two_passive_ends_stay_silent_and_fall_back_if_allowed() {
    let mut lab = Lab::pair(LacpConfig { fallback_to_active_backup: true, ..config(1, false) }, config(2, false));
    lab.run(4000);
    assert_eq!((lab.sent, lab.systems[0].status()), (0, LacpStatus::Configured));
    assert_eq!((lab.usable(0), lab.usable(1)), ([true; 2], [false; 2]));
}

#[test]
fn a_new_link_does_not_stall_a_bond_that_has_fallen_back() {
    let mut lab = Lab::new(&[LacpConfig { fallback_to_active_backup: true, ..config(1, true) }], &[]);
    lab.run(4000);
    lab.systems[0].set_member(3, member(3, true), lab.now);
    lab.run(10);
    assert_eq!(lab.usable(0), [true; 2]);
}

#[test]
fn a_parting_frame_takes_a_link_out_at_once() {
    let mut lab = Lab::pair(config(1, true), config(2, true));
    lab.run(100);
    let frame = lab.systems[0].parting_frame(1).unwrap();
    lab.systems[0].retain_members(|id| id != 1);
    lab.systems[1].receive(1, &frame, lab.now).unwrap();
    lab.run(10);
    assert_eq!(lab.usable(1), [false, true]);
}

#[test]
fn a_silent_link_leaves_after_three_periods_and_rejoins() {
    let mut lab = Lab::pair(config(1, true), config(2, true));
    lab.run(100);
    let cut = lab.cables.remove(0);
    lab.run(2800);
    assert_eq!(lab.usable(0), [true, true]);
    lab.run(300);
    assert_eq!(lab.usable(0), [false, true]);
    lab.run(60_000);
    lab.cables.push(cut);
    lab.run(1100);
    assert_eq!((lab.usable(0), lab.usable(1)), ([true; 2], [true; 2]));
}

#[test]
fn links_to_different_systems_do_not_aggregate() {
    let mut lab = Lab::new(&[config(1, true), config(2, true), config(3, true)], &[(0, 1, 1), (0, 2, 2)]);
    lab.run(8000);
    assert_eq!([lab.usable(0), lab.usable(1), lab.usable(2)], [[true, false], [true, false], [false, false]]);
}

#[test]
fn members_that_are_cabled_to_each_other_stay_out_even_with_a_fall_back() {
    for fallback_to_active_backup in [false, true] {
        let mut lab = Lab::new(&[LacpConfig { fallback_to_active_backup, ..config(1, true) }], &[]);
        let lacp = &mut lab.systems[0];
        for tenth in 0..100 {
            let now = lab.now + ms(100 * tenth);
            lacp.run(now);
            while let Some((id, frame)) = lacp.poll_frame() {
                lacp.receive(3 - id, &frame, now).unwrap();
            }
        }
        assert_eq!((lab.systems[0].status(), lab.usable(0)), (LacpStatus::Configured, [false; 2]));
    }
}

#[test]
fn changing_the_rate_keeps_the_links() {
    let mut lab = Lab::pair(config(1, true), config(2, true));
    lab.run(2000);
    for fast in [false, true] {
        lab.systems[0].configure(LacpConfig { fast, ..config(1, true) });
        for _ in 0..1000 {
            lab.run(100);
            assert_eq!((lab.usable(0), lab.usable(1)), ([true; 2], [true; 2]));
        }
    }
}

#[test]
fn the_answer_to_ovs_is_what_ovs_answers() {
    let system = "aa:55:00:00:00:02".parse().unwrap();
    let mut lab = Lab::new(&[LacpConfig { fast: false, system, ..config(0, false) }], &[]);
    let lacp = &mut lab.systems[0];
    lacp.receive(2, &hex(FROM_OVS), lab.now).unwrap();
    lacp.run(lab.now);
    let mut expected = hex("0180c2000002 020000000002 8809 0101 0114 fffe aa5500000002 0001 ffff 0002 3c000000
        0214 fffe aa5500000001 0001 ffff 0001 3f000000 0310");
    expected.resize(124, 0);
    assert_eq!(std::iter::from_fn(|| lacp.poll_frame()).find(|(id, _)| *id == 2), Some((2, expected)));
}

#[test]
fn a_marker_is_echoed() {
    let mut lab = Lab::new(&[config(1, false)], &[]);
    lab.systems[0]
        .receive(1, &hex("0180c2000002 020000000009 8809 0201 0110 0007 020000000009 00000042"), lab.now)
        .unwrap();
    assert_eq!(lab.systems[0].poll_frame().unwrap().1[14..30], hex("0201 0210 0007 020000000009 00000042"));
}

fn slow_pair_with_a_passive_end() -> Lab {
    let slow = |system, active| LacpConfig { fast: false, ..config(system, active) };
    let mut lab = Lab::pair(slow(1, false), slow(2, true));
    lab.run(5000);
    lab
}

#[test]
fn a_link_that_returns_to_a_passive_slow_bond_rejoins_at_once() {
    let mut lab = slow_pair_with_a_passive_end();
    lab.systems[0].retain_members(|id| id != 1);
    lab.run(200_000);
    lab.systems[0].set_member(1, member(1, true), lab.now);
    lab.run(50);
    assert_eq!((lab.usable(0), lab.usable(1)), ([true; 2], [true; 2]));
}

#[test]
fn a_passive_slow_bond_that_is_made_anew_hears_its_partner_within_a_second() {
    let mut lab = slow_pair_with_a_passive_end();
    for id in 1..=2 {
        let frame = lab.systems[0].parting_frame(id).unwrap();
        lab.systems[1].receive(id, &frame, lab.now).unwrap();
    }
    lab.systems[0] = Lacp::default();
    lab.run(100);
    lab.systems[0].configure(LacpConfig { fast: false, ..config(1, false) });
    (1..=2).for_each(|id| lab.systems[0].set_member(id, member(id, true), lab.now));
    lab.run(1000);
    assert_eq!((lab.usable(0), lab.usable(1)), ([true; 2], [true; 2]));
}

#[test]
fn a_passive_end_stops_greeting_a_link_that_nobody_answers() {
    let mut lab = slow_pair_with_a_passive_end();
    lab.cables.clear();
    lab.systems.truncate(1);
    lab.systems[0].retain_members(|_| false);
    lab.systems[0].set_member(3, member(3, true), lab.now);
    lab.sent = 0;
    lab.run(200_000);
    assert_eq!(lab.sent, 3);
}

#[test]
fn a_passive_slow_bond_that_resumes_after_a_crash_needs_no_word_from_its_partner() {
    let mut lab = slow_pair_with_a_passive_end();
    lab.systems[0] = Lacp::resumed();
    lab.systems[0].configure(LacpConfig { fast: false, ..config(1, false) });
    (1..=2).for_each(|id| lab.systems[0].set_member(id, member(id, true), lab.now));
    lab.run(1500);
    assert!(lab.systems.iter().all(|system| system.may_enable(1) && system.may_enable(2)));
}
