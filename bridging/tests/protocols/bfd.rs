use std::time::Instant;

use bridging::bfd::{Bfd, BfdConfig, State};

use crate::{hex, mac, ms};

/// The first packet of Open vSwitch 3.1 with default settings.
pub const FROM_OVS: &str = "002320000001 c602c212da5f 0800 45c0 0034 0000 0000 ff11 64fb a9fe0101 a9fe0100
    c000 0ec8 0020 0000  2040 0318 c737de33 00000000 000f4240 000f4240 00000000";

fn fast() -> BfdConfig {
    BfdConfig { min_rx: ms(100), ..BfdConfig::default() }
}

struct Pair {
    ends: [Bfd; 2],
    /// Whether each end's packets arrive, and how many it has sent.
    heard: [bool; 2],
    sent: [u32; 2],
    now: Instant,
}

impl Pair {
    fn up(a: BfdConfig, b: BfdConfig) -> Self {
        let now = Instant::now();
        let mut pair = Self { ends: [Bfd::new(a, 1, now), Bfd::new(b, 2, now)], heard: [true; 2], sent: [0; 2], now };
        pair.run(20);
        assert_eq!(pair.ends.each_ref().map(|end| end.status().state), [State::Up; 2]);
        pair.sent = [0; 2];
        pair
    }

    fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            for from in 0..2 {
                if let Some(frame) = self.ends[from].run(mac(1), self.now) {
                    self.sent[from] += 1;
                    if self.heard[from] {
                        self.ends[1 - from].receive(&frame, self.now).unwrap();
                    }
                } else {
                    assert!(self.ends[from].next_deadline().is_some_and(|deadline| deadline > self.now));
                }
            }
            self.now += ms(1);
        }
    }

    fn forwarding(&self) -> [bool; 2] {
        self.ends.each_ref().map(|end| end.status().forwarding)
    }
}

#[test]
fn the_first_packet_is_the_same_as_ovs_sends() {
    let mut frame = Bfd::new(BfdConfig::default(), 1, Instant::now())
        .run("c6:02:c2:12:da:5f".parse().unwrap(), Instant::now())
        .unwrap();
    let expected = hex(FROM_OVS);
    assert!(frame[34] >= 0xc0);
    for random in [34..36, 46..50] {
        frame[random.clone()].copy_from_slice(&expected[random]);
    }
    assert_eq!(frame, expected);
}

#[test]
fn each_end_sends_at_the_slower_of_the_two_rates_with_jitter() {
    let mut pair = Pair::up(fast(), BfdConfig { min_rx: ms(500), ..fast() });
    pair.run(10_000);
    assert!((20..=27).contains(&pair.sent[0]) && (100..=134).contains(&pair.sent[1]), "{:?}", pair.sent);
    assert_eq!(pair.ends[0].status().flap_count, 1);
}

#[test]
fn a_one_way_failure_takes_both_ends_down_until_it_mends() {
    let mut pair = Pair::up(fast(), fast());
    pair.heard[1] = false;
    pair.run(199);
    assert_eq!(pair.forwarding(), [true; 2]);
    pair.run(105);
    assert_eq!(pair.forwarding(), [false; 2]);
    let diagnostics = pair.ends.each_ref().map(|end| end.status().diagnostic.to_string());
    assert_eq!(diagnostics, ["Control Detection Time Expired", "Neighbor Signaled Session Down"]);
    pair.heard[1] = true;
    pair.run(1100);
    assert_eq!(pair.forwarding(), [true; 2]);
    assert_eq!(pair.ends[0].status().diagnostic.to_string(), diagnostics[0]);
    assert_eq!(pair.ends[1].status().remote_diagnostic.to_string(), diagnostics[0]);
}

#[test]
fn intervals_change_without_a_flap() {
    let mut pair = Pair::up(fast(), fast());
    for (min_tx, min_rx) in [(2000, 100), (100, 3000), (10, 10), (100, 100)] {
        pair.ends[0].configure(&BfdConfig { min_tx: ms(min_tx), min_rx: ms(min_rx), ..fast() }, pair.now);
        pair.run(10_000);
    }
    assert_eq!(pair.ends.each_ref().map(|end| end.status().flap_count), [1, 1]);
}

#[test]
fn a_concatenated_path_stops_the_other_end_forwarding() {
    let pair = Pair::up(BfdConfig { concatenated_path_down: true, ..fast() }, fast());
    assert_eq!(pair.forwarding(), [true, false]);
}

#[test]
fn data_vouches_for_a_link_for_a_hundred_intervals() {
    let mut pair = Pair::up(BfdConfig { forwarding_if_rx: true, ..fast() }, fast());
    pair.heard[1] = false;
    for second in 1..=11 {
        pair.ends[0].saw_data(pair.now);
        pair.run(1000);
        assert_eq!(pair.forwarding()[0], second < 10, "second {second}");
    }
}

#[test]
fn an_idle_link_decays_to_the_slow_rate() {
    let mut pair = Pair::up(BfdConfig { decay_min_rx: Some(ms(2000)), ..fast() }, fast());
    pair.run(3000);
    pair.sent = [0; 2];
    pair.run(10_000);
    assert!(pair.sent[1] <= 7 && pair.forwarding() == [true; 2], "{:?}", pair.sent);
}

#[test]
fn a_packet_that_crossed_a_router_is_refused() {
    let (mut bfd, mut frame) = (Bfd::new(fast(), 1, Instant::now()), hex(FROM_OVS));
    frame[22] = 254;
    assert!(bfd.receive(&frame, Instant::now()).is_err());
    assert_eq!(bfd.status().state, State::Down);
}
