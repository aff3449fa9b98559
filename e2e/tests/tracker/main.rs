//! Holds the connection tracker to Linux's: the same seeded exchanges go through both, and the verdicts must agree.
//! `TRACKER_SEED` and `TRACKER_EXCHANGES` choose other and more exchanges.

mod datagrams;
mod sctp;
mod tcp;
mod trackers;
mod wire;

use fastrand::Rng;
use trackers::{INVALID, Trackers};
use wire::{Ends, Packet};

fn setting(name: &str, default: u32) -> u32 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

/// Whether the last of these packets may get another verdict than Linux's, which are given for all of them.
type Excuse = fn(packets: &[Packet], linux: &[u8]) -> bool;

/// Compares `count` exchanges. One that meets a deliberate difference ends there, and few may.
fn compare(count: u32, make: impl Fn(&mut Rng, Ends) -> Vec<Packet>, excuse: Excuse) {
    let (trackers, seed, count) = (Trackers::start(), setting("TRACKER_SEED", 1), setting("TRACKER_EXCHANGES", count));
    let (mut failures, mut excused, mut verdicts) = (Vec::new(), 0, std::collections::BTreeSet::new());
    for number in 0..count {
        let mut random = Rng::with_seed(u64::from(seed) << 32 | u64::from(number));
        let ends = Ends::new(&mut random, number);
        let packets = make(&mut random, ends);
        let (linux, ours) = trackers.judge(&packets, random.bool());
        verdicts.extend(linux.iter().copied());
        let Some(at) = (0..packets.len()).find(|&at| linux[at] != ours[at]) else { continue };
        if excuse(&packets[..=at], &linux[..=at]) {
            excused += 1;
            continue;
        }
        let line = |at: usize| format!("  {:<9}{}\n", trackers::name(linux[at]), packets[at].text);
        let lines: String = (0..=at).map(line).collect();
        failures.push(format!("exchange {number}, by Linux:\n{lines}  but we say {}", trackers::name(ours[at])));
    }
    failures.sort_by_key(String::len);
    assert!(
        failures.is_empty(),
        "{} differ; the shortest:\n{}",
        failures.len(),
        failures[..failures.len().min(6)].join("\n")
    );
    assert!(excused <= count / 4 && verdicts.contains(&INVALID) && verdicts.len() >= 4, "{excused} {verdicts:?}");
    println!("{count} exchanges, of which {excused} met a deliberate difference");
}

/// What a network does before the tracker: it loses, repeats and reorders packets.
fn disturb(random: &mut Rng, packets: &mut Vec<Packet>) {
    for _ in 0..random.usize(..4) {
        let at = random.usize(..packets.len());
        let later = (at + random.usize(1..6)).min(packets.len() - 1);
        match random.u8(..5) {
            0 if packets.len() > 1 => _ = packets.remove(at),
            1 => packets[at..=later].rotate_left(1),
            2 => packets.insert(random.usize(at..=packets.len()), packets[at].clone()),
            _ => packets.insert(later, packets[at].clone()),
        }
    }
}

#[test]
fn tcp_gets_linux_s_verdicts() {
    compare(500, tcp::exchange, tcp::is_deliberate_difference);
}

#[test]
fn sctp_gets_linux_s_verdicts() {
    compare(250, sctp::exchange, |_, _| false);
}

#[test]
fn udp_and_icmp_get_linux_s_verdicts() {
    compare(150, datagrams::exchange, |_, _| false);
}
