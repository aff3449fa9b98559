//! Damaged frames never panic a protocol, nor make it ask to be run without pause.

use std::time::Instant;

use bridging::bfd::{Bfd, BfdConfig};
use bridging::cfm::{Cfm, CfmConfig};
use bridging::lacp::{Lacp, LacpConfig, MemberConfig};
use bridging::lldp::Lldp;
use bridging::snooping;
use bridging::spanning::{SpanningTree, TreeConfig, TreePortConfig, Version};
use proptest::prelude::*;

use crate::{hex, mac, ms, seeded};

/// Bytes to overwrite, the length to cut to, and the milliseconds until the next frame.
type Damage = (Vec<(usize, u8)>, usize, u64);

fn damages() -> impl Strategy<Value = Vec<Damage>> {
    let byte = prop_oneof![Just(0), Just(0xff), any::<u8>()];
    prop::collection::vec((prop::collection::vec((0..90usize, byte), 0..12), 0..400usize, 0..3000u64), 1..12)
}

fn replay(
    frame: Vec<u8>,
    damages: &[Damage],
    mut now: Instant,
    mut deliver: impl FnMut(&[u8], Instant) -> Option<Instant>,
) {
    for (bytes, length, pause) in damages {
        let mut frame = frame.clone();
        let size = frame.len();
        bytes.iter().for_each(|(at, byte)| frame[at % size] = *byte);
        frame.truncate(*length);
        assert!(deliver(&frame, now).is_none_or(|deadline| deadline > now));
        now += ms(*pause);
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn spanning_trees_survive(damages in damages(), rapid in any::<bool>(), rapid_frames in any::<bool>()) {
        let now = Instant::now();
        let config = TreeConfig { priority: 0xf000, ..TreeConfig::new(if rapid { Version::Rstp } else { Version::Stp }) };
        let mut tree = SpanningTree::new(config, mac(1), now);
        (1..=2).for_each(|port| tree.set_port(port, TreePortConfig::default(), crate::spanning::link(true), now).unwrap());
        let frame = if rapid_frames { crate::spanning::RSTP_FROM_OVS } else { crate::spanning::STP_FROM_OVS };
        replay(hex(frame), &damages, now, |frame, now| {
            let _ = tree.receive(1, frame, now);
            tree.run(now);
            tree.show(&mut String::new()).unwrap();
            tree.next_deadline()
        });
    }

    #[test]
    fn link_protocols_survive(damages in damages()) {
        let now = Instant::now();
        let mut lacp = Lacp::default();
        lacp.configure(LacpConfig { active: true, ..LacpConfig::default() });
        lacp.set_member(1, MemberConfig { carrier: true, ..MemberConfig::default() }, now);
        replay(hex(crate::lacp::FROM_OVS), &damages, now, |frame, now| {
            let _ = lacp.receive(1, frame, now);
            lacp.run(now);
            lacp.next_deadline(now)
        });
        let mut bfd = Bfd::new(BfdConfig::default(), 1, now);
        replay(hex(crate::bfd::FROM_OVS), &damages, now, |frame, now| {
            let _ = bfd.receive(frame, now);
            while bfd.run(mac(1), now).is_some() {}
            bfd.next_deadline()
        });
        let mut cfm = Cfm::new(CfmConfig { mpid: 2, interval_ms: 100, ..CfmConfig::default() }, 1, now);
        replay(crate::cfm::from_ovs(), &damages, now, |frame, now| {
            let _ = cfm.receive(frame, now);
            cfm.run(mac(1), now);
            Some(cfm.next_deadline())
        });
        let mut lldp = Lldp::default();
        replay(crate::lldp::from_ovs(), &damages, now, |frame, now| {
            let _ = lldp.receive(frame, now);
            lldp.run(mac(1), true, now);
            lldp.show_servers(&mut String::new()).and(lldp.show_neighbors(&mut String::new())).unwrap();
            lldp.next_deadline()
        });
        replay(hex("2200 0000 0000 0002 0400 0000 ef010101 0500 0001 e8010103 0a000009"), &damages, now, |message, _| {
            for source in ["10.0.0.1", "fe80::1"] {
                let _ = snooping::parse(source.parse().unwrap(), message);
            }
            None
        });
    }
}
