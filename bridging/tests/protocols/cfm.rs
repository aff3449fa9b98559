use std::time::Instant;

use bridging::cfm::{Cfm, CfmConfig, Fault};

use crate::{hex, mac, ms};

fn config(mpid: u64) -> CfmConfig {
    CfmConfig { mpid, interval_ms: 100, ..CfmConfig::default() }
}

/// Open vSwitch 3.1's second message with MPID 1 and an interval of 100 ms.
pub fn from_ovs() -> Vec<u8> {
    let mut frame = hex("0180c2000030 c602c212da5f 8902 0001 0346 00000002 0001 0403 6f7673 0203 6f7673");
    frame.resize(89, 0);
    frame
}

struct Pair {
    ends: [Cfm; 2],
    heard: [bool; 2],
    now: Instant,
}

impl Pair {
    fn new(a: CfmConfig, b: CfmConfig) -> Self {
        let now = Instant::now();
        Self { ends: [Cfm::new(a, 1, now), Cfm::new(b, 2, now)], heard: [true; 2], now }
    }

    /// Returns each end's faults.
    fn run(&mut self, milliseconds: u64) -> [Vec<Fault>; 2] {
        for _ in 0..milliseconds {
            for from in 0..2 {
                if let Some(frame) = self.ends[from].run(mac(1), self.now).filter(|_| self.heard[from]) {
                    self.ends[1 - from].receive(&frame, self.now).unwrap();
                }
            }
            self.now += ms(1);
        }
        self.ends.each_ref().map(|end| end.status().faults.into_iter().collect())
    }
}

#[test]
fn messages_are_the_same_as_ovs_sends() {
    let (now, address) = (Instant::now(), "c6:02:c2:12:da:5f".parse().unwrap());
    let mut cfm = Cfm::new(CfmConfig { interval_ms: 999, ..config(1) }, 1, now);
    cfm.run(address, now);
    assert_eq!(cfm.run(address, now + ms(100)), Some(from_ovs()));

    let extended = CfmConfig { interval_ms: 300, extended: true, operationally_down: true, ..config(77777) };
    let frame = Cfm::new(extended, 1, now).run(address, now).unwrap();
    assert_eq!(
        (&frame[..6], &frame[72..]),
        (&hex("012320000030")[..], &hex("012c 0000000000012fd1 01 000000000000")[..])
    );
}

#[test]
fn a_one_way_failure_is_seen_at_both_ends() {
    let mut pair = Pair::new(config(1), config(2));
    assert_eq!(pair.run(4300), [[]; 2]);
    assert_eq!((pair.ends[0].status().remotes, pair.ends[0].status().health), (vec![2], Some(100)));
    pair.heard[1] = false;
    assert_eq!(pair.run(1100), [[Fault::NothingReceived], [Fault::RemoteDefect]]);
    pair.heard[1] = true;
    assert_eq!(pair.run(1100), [[]; 2]);
    assert_eq!(pair.ends[0].status().flap_count, 2);
}

#[test]
fn misconfiguration_is_a_fault() {
    assert!(Pair::new(config(1), config(1)).run(400)[0].contains(&Fault::Loopback));
    assert!(
        Pair::new(config(1), CfmConfig { interval_ms: 10, ..config(2) }).run(400)[0].contains(&Fault::WrongInterval)
    );
}

#[test]
fn an_end_that_is_operationally_down_is_unusable_without_a_fault() {
    let extended = |mpid, operationally_down| CfmConfig { extended: true, operationally_down, ..config(mpid) };
    let mut pair = Pair::new(extended(1 << 40, true), extended(2, false));
    assert_eq!(pair.run(400), [[]; 2]);
    assert_eq!(pair.ends.each_ref().map(|end| end.status().is_live()), [true, false]);
    assert_eq!(pair.ends[1].status().remotes, [1 << 40]);
}

#[test]
fn in_demand_mode_data_stands_in_for_messages() {
    let demand = |mpid| CfmConfig { extended: true, demand: true, ..config(mpid) };
    let mut pair = Pair::new(demand(1), demand(2));
    pair.run(100);
    pair.heard[1] = false;
    for second in 1..=11 {
        pair.ends[0].saw_data();
        assert_eq!(pair.run(1000)[0].is_empty(), second <= 10, "second {second}");
    }
}
