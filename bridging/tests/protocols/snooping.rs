use std::net::IpAddr;
use std::time::Instant;

use bridging::snooping::Announcement::{Join, Leave, Router};
use bridging::snooping::{Audience, SnoopingTable, parse};

use crate::{hex, ms, vlan};

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn audience(group: &str) -> Audience {
    Audience { vlan: vlan(0), group: Some(ip(group)) }
}

#[test]
fn every_igmp_version_is_read() {
    let read = |text| parse(ip("10.0.0.1"), &hex(text)).unwrap();
    assert_eq!(read("1200 0000 ef010101"), [Join(ip("239.1.1.1"))]);
    assert_eq!(read("1600 0000 ef010101"), [Join(ip("239.1.1.1"))]);
    assert_eq!(read("1700 0000 ef010101"), [Leave(ip("239.1.1.1"))]);
    assert_eq!(read("1164 0000 00000000"), [Router]);
    // To exclude nothing, to include nothing, to allow a source, and to block one.
    let report = "2200 0000 0000 0004  0400 0000 ef010101  0300 0000 ef010102  0500 0001 e8010103 0a000009  0600 0001 e8010104 0a000009";
    assert_eq!(read(report), [Join(ip("239.1.1.1")), Leave(ip("239.1.1.2")), Join(ip("232.1.1.3"))]);
    assert_eq!(parse(ip("0.0.0.0"), &hex("1164 0000 00000000")).unwrap(), []);
    assert!(parse(ip("10.0.0.1"), &hex("1600 0000 0a000001")).is_err());
}

#[test]
fn both_mld_versions_are_read() {
    let read =
        |text: &str| parse(ip("fe80::1"), &hex(&format!("{text} ff05 0000 0000 0000 0000 0000 0000 0009"))).unwrap();
    assert_eq!(read("8300 0000 0000 0000"), [Join(ip("ff05::9"))]);
    assert_eq!(read("8400 0000 0000 0000"), [Leave(ip("ff05::9"))]);
    assert_eq!(read("8f00 0000 0000 0001 0400 0000"), [Join(ip("ff05::9"))]);
    assert_eq!(read("8200 0000 0000 0000"), [Router]);
}

#[test]
fn listeners_come_go_and_age() {
    let (mut table, start, group) = (SnoopingTable::default(), Instant::now(), audience("239.1.1.1"));
    assert_eq!(table.record(Join(ip("239.1.1.1")), vlan(0), 1, start), [group]);
    assert_eq!(table.record(Join(ip("239.1.1.1")), vlan(0), 2, start), [group]);
    assert_eq!(table.record(Join(ip("239.1.1.1")), vlan(0), 2, start + ms(1000)), []);
    assert_eq!(table.expire(start + ms(300_000)), [group]);
    assert_eq!(table.ports(group).collect::<Vec<_>>(), [2]);
    assert_eq!(table.record(Leave(ip("239.1.1.1")), vlan(0), 2, start), [group]);
    assert_eq!(table.next_deadline(), None);
}

#[test]
fn a_full_table_drops_its_oldest_group_whole() {
    let (mut table, start) = (SnoopingTable::default(), Instant::now());
    table.configure(ms(300_000), 2);
    table.record(Router, vlan(0), 9, start);
    for (time, group, port) in [(1, "239.0.0.1", 1), (2, "239.0.0.2", 1), (3, "239.0.0.1", 2), (4, "239.0.0.3", 1)] {
        table.record(Join(ip(group)), vlan(0), port, start + ms(time));
    }
    assert_eq!(table.ports(audience("239.0.0.1")).count(), 0);
    assert_eq!(table.entries().count(), 3);
}
