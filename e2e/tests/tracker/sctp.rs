//! SCTP associations, whole and in pieces, with stray chunks, wrong tags and reuse of their ports.

use fastrand::Rng;
use packet::{checksum, put32};

use crate::wire::{Ends, Packet};

const NAMES: [&str; 15] = [
    "DATA",
    "INIT",
    "INIT_ACK",
    "SACK",
    "HEARTBEAT",
    "HEARTBEAT_ACK",
    "ABORT",
    "SHUTDOWN",
    "SHUTDOWN_ACK",
    "ERROR",
    "COOKIE_ECHO",
    "COOKIE_ACK",
    "ECNE",
    "CWR",
    "SHUTDOWN_COMPLETE",
];

/// Every chunk has `flags`, and `announced` where an INIT has its tag.
fn packet(ends: Ends, side: usize, tag: u32, chunks: &[&str], flags: u8, announced: u32) -> Packet {
    let mut bytes = [Ends::ports(side), tag.to_be_bytes(), [0; 4]].concat();
    for name in chunks {
        let kind = NAMES.iter().zip(0..).find(|each| each.0 == name).unwrap().1;
        bytes.extend([[kind, flags, 0, 20], announced.to_be_bytes(), [1; 4], [1; 4], [1; 4]].concat());
    }
    let crc = checksum::sctp(&bytes).unwrap();
    put32(&mut bytes, 8, crc);
    ends.packet([side, 1 - side], 132, bytes, &format!("tag {tag} {chunks:?} flags {flags} announcing {announced}"))
}

pub fn exchange(random: &mut Rng, ends: Ends) -> Vec<Packet> {
    let mut packets = Vec::new();
    for round in 0..random.u32(1..3) {
        // Each side's own tag, which packets to it bear.
        let (tags, closer, prober) = ([1 + 2 * round, 2 + 2 * round], random.usize(..2), random.usize(..2));
        let mut script: Vec<(usize, &[&str])> = vec![(0, &["INIT"])];
        if random.u8(..6) == 0 {
            script.extend([(1, &["INIT"][..]), (0, &["INIT_ACK"])]);
        }
        script.extend([(1, &["INIT_ACK"][..]), (0, &["COOKIE_ECHO", "DATA"]), (1, &["COOKIE_ACK", "SACK"])]);
        script.extend([(1, &["DATA"][..]), (prober, &["HEARTBEAT"]), (1 - prober, &["HEARTBEAT_ACK"]), (0, &["DATA"])]);
        if random.u8(..4) == 0 {
            script.push((closer, &["ABORT"]));
        } else {
            script.extend([
                (closer, &["SHUTDOWN"][..]),
                (1 - closer, &["SHUTDOWN_ACK"]),
                (closer, &["SHUTDOWN_COMPLETE"]),
            ]);
        }
        let part = match random.u8(..6) {
            0 => &script[random.usize(..script.len())..],
            1 => &script[..random.usize(1..=script.len())],
            _ => &script[..],
        };
        packets.extend(part.iter().map(|&(side, chunks)| {
            packet(ends, side, if chunks == ["INIT"] { 0 } else { tags[1 - side] }, chunks, 0, tags[side])
        }));
    }
    for _ in 0..random.u8(..5) {
        let chunks: Vec<&str> =
            (0..random.choice([0, 1, 1, 1, 1, 1, 2, 2]).unwrap()).map(|_| random.choice(NAMES).unwrap()).collect();
        let stray = packet(ends, random.usize(..2), random.u32(..4), &chunks, random.u8(..2), random.u32(1..5));
        packets.insert(random.usize(..=packets.len()), stray);
    }
    crate::disturb(random, &mut packets);
    packets
}
