use std::time::Instant;

use bridging::lldp::{Lldp, LldpConfig, MAX_NEIGHBORS};
use packet::MacAddr;

use crate::{hex, mac, ms, vlan};

/// Sent by Open vSwitch 3.5 with two mappings.
pub fn from_ovs() -> Vec<u8> {
    let digest = "00".repeat(32);
    hex(&format!(
        "0180c200000e aa55aa550010 88cc 020704aa55aa550010 0403057031 06020078 0a066d796e616d65 0c066d7964657363
         0e0400040004 fe3200040d0b{digest}38000000aa55aa55001000000000 fe2e00040d0c{digest}000a00006400140000c8 0000"
    ))
}

fn agent() -> Lldp {
    let mut lldp = Lldp::default();
    lldp.configure(&LldpConfig {
        port_name: "p1".into(),
        system_name: "myname".into(),
        system_description: "mydesc".into(),
        mappings: [(100, vlan(10)), (200, vlan(20))].into(),
    });
    lldp
}

fn from(chassis: u8, seconds: u16, rest: &str) -> Vec<u8> {
    hex(&format!("0180c200000e 020000000009 88cc 0207040200000000{chassis:02x} 0403056531 0602{seconds:04x} {rest}"))
}

fn counters(lldp: &Lldp) -> Vec<u64> {
    let mut text = String::new();
    lldp.show_counters(&mut text).unwrap();
    text.lines().map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect()
}

#[test]
fn the_frame_is_that_of_ovs_and_goes_every_five_seconds_while_there_is_a_link() {
    let (mut lldp, start, address) = (agent(), Instant::now(), MacAddr::from_u64(0xaa55_aa55_0010));
    assert_eq!((lldp.run(address, false, start), lldp.next_deadline()), (None, None));
    assert_eq!(lldp.run(address, true, start), Some(from_ovs()));
    assert_eq!(lldp.run(address, true, start + ms(4999)), None);
    assert_eq!(lldp.next_deadline(), Some(start + ms(5000)));
    assert_eq!(lldp.run(address, true, start + ms(5000)), Some(from_ovs()));
}

#[test]
fn the_longest_names_and_the_most_mappings_fit_a_frame() {
    let (mut lldp, mut peer, now, long) = (Lldp::default(), Lldp::default(), Instant::now(), "é".repeat(400));
    let mappings = (0..200).map(|isid| (isid, vlan(7))).collect();
    lldp.configure(&LldpConfig {
        port_name: long.clone(),
        system_name: long.clone(),
        system_description: long,
        mappings,
    });
    let frame = lldp.run(mac(1), true, now).unwrap();
    assert!(frame.len() <= 1514);
    peer.receive(&frame, now).unwrap();
    assert_eq!(peer.neighbors().next().unwrap().system_name, Some("é".repeat(127)));
    peer.receive(&lldp.parting_frame(mac(1)), now).unwrap();
    assert_eq!(counters(&peer), [0, 2, 0, 0, 0, 1, 1, 0]);
}

#[test]
fn neighbours_are_limited_and_last_as_long_as_they_say() {
    let (mut lldp, now) = (agent(), Instant::now());
    (1..=40).for_each(|chassis| lldp.receive(&from(chassis, chassis.into(), "0000"), now).unwrap());
    assert_eq!(lldp.neighbors().count(), MAX_NEIGHBORS);
    lldp.receive(&from(1, 120, ""), now).unwrap();
    lldp.run(mac(1), false, now + ms(31_000));
    let left: Vec<_> = lldp.neighbors().map(|neighbor| neighbor.chassis()).collect();
    assert_eq!(left, ["02:00:00:00:00:01", "02:00:00:00:00:20"]);
    assert_eq!(lldp.next_deadline(), Some(now + ms(32_000)));
    assert_eq!(counters(&lldp), [0, 41, 0, 0, 30, 32, 30, 8]);
}

/// IEEE 802.1AB, 9.2.7.7.
#[test]
fn unknown_tlvs_are_skipped_and_bad_frames_discarded() {
    let (mut lldp, now) = (agent(), Instant::now());
    let address = "100c 05 01c0000209 02 00000001 00";
    lldp.receive(&from(1, 120, &format!("1202abcd fe0401020304 0a05611b5b0a62 {address} 0000 ffff")), now).unwrap();
    for rest in ["0aff", "06020078"] {
        assert!(lldp.receive(&from(2, 120, rest), now).is_err());
    }
    let mut shown = String::new();
    lldp.show_neighbors(&mut shown).unwrap();
    assert_eq!(
        shown,
        "  chassis 02:00:00:00:00:01, port e1\n    system name: a [ b\n    management address: 192.0.2.9\n"
    );
    assert_eq!(counters(&lldp), [0, 3, 2, 2, 0, 1, 0, 0]);
}
