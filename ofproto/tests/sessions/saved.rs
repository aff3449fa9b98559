//! Saving and restoring the tables.

use ofproto::{BridgeConfig, Event, Peer, RestoreError};
use openflow::Version;
use openflow::message::MeterCommand;

use crate::bench::{Bench, frame, group, meter};

/// A secure bridge's `priority=5,in_port=1,actions=output:2`, as the first release saved it.
const FORMAT_1: &str = "\
    544e464c00010002060400180000000000002320000000180000000000000000060e0058000000000000000000000000\
    00000000000000000000000000000005ffffffffffffffffffffffff000000000001000c800000040000000100000000\
    000400180000000000000010000000020000000000000000cc683ff9";

fn save(bench: &mut Bench) -> Vec<u8> {
    bench.switch.save_flows(bench.bridge).to_bytes()
}

fn restore(bench: &mut Bench, bytes: &[u8]) -> Result<usize, RestoreError> {
    bench.switch.restore_flows(bench.bridge, bytes, bench.now()).map(|usage| usage.flows)
}

#[test]
fn permanent_flows_groups_and_meters_come_back_as_they_were() {
    let (mut bench, client) = Bench::managed();
    let old = bench.connect(Peer::Management, Version::Of10);
    bench.accept(client, &group("add group_id=1,type=all,bucket=2,bucket=3"));
    bench.accept(client, &meter(MeterCommand::Add, "meter=1,kbps,band=type=drop,rate=1000"));
    bench.flows(
        client,
        &["in_port=1,cookie=4,importance=2,check_overlap,actions=meter:1,group:1", "table=3,ip,actions=dec_ttl"],
    );
    bench.flows(old, &["arp,actions=mod_vlan_vid:7,mod_dl_src:02:00:00:00:00:01,1"]);
    let expected = bench.dump(client);
    bench.flows(client, &["udp,idle_timeout=5,actions=1"]);

    let (mut restarted, client) = Bench::managed();
    assert_eq!(restore(&mut restarted, &save(&mut bench)), Ok(3));
    let mut restored = restarted.dump(client);
    restored.sort_by_key(|line| expected.iter().position(|each| each == line));
    assert_eq!(restored, expected);
    assert_eq!(restarted.receive(1, frame(1)), [2, 3]);
}

#[test]
fn format_1_still_opens() {
    let bytes: Vec<u8> =
        (0..FORMAT_1.len()).step_by(2).map(|at| u8::from_str_radix(&FORMAT_1[at..at + 2], 16).unwrap()).collect();
    let (mut bench, client) = Bench::managed();
    assert_eq!(restore(&mut bench, &bytes), Ok(1));
    assert_eq!(bench.dump(client), ["priority=5,in_port=1 actions=output:2"]);
}

#[test]
fn every_cut_and_every_changed_byte_is_noticed() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["priority=5,in_port=1,actions=2"]);
    let bytes = save(&mut bench);
    for at in 0..bytes.len() {
        assert_eq!(restore(&mut bench, &bytes[..at]), Err(RestoreError::Damaged));
        let mut changed = bytes.clone();
        changed[at] ^= 0x10;
        assert_eq!(restore(&mut bench, &changed), Err(RestoreError::Damaged));
    }
    assert_eq!(bench.dump(client).len(), 1);
}

#[test]
fn a_bridge_made_secure_while_down_does_not_get_its_normal_flow_back() {
    let bytes = save(&mut Bench::new(BridgeConfig::default()));
    assert_eq!(restore(&mut Bench::managed().0, &bytes), Ok(0));
}

#[test]
fn only_changes_that_would_be_saved_ask_for_a_save() {
    let (mut bench, client) = Bench::managed();
    save(&mut bench);
    bench.events.clear();
    bench.flows(client, &["ip,idle_timeout=5,actions=1"]);
    bench.pass(6_000);
    assert!(!bench.events.contains(&Event::SavedFlowsChanged(bench.bridge)));
    bench.flows(client, &["ip,actions=1", "arp,actions=1"]);
    assert_eq!(bench.events.iter().filter(|event| **event == Event::SavedFlowsChanged(bench.bridge)).count(), 1);
}
