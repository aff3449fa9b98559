use e2e::{Switch, TEST_ETHERTYPE, broadcast, wait_for};

use crate::sandbox::{BROADCAST, Sandbox, frame, station};

const NOWHERE: [u16; 0] = [];

#[test]
fn cached_flows_follow_a_station_as_it_is_learned_moves_and_is_flushed() {
    let switch = Sandbox::new(3, "");
    let (to_two, from_two) = (frame(1, &station(2), ""), frame(2, &station(1), ""));
    assert_eq!(switch.outputs(1, &to_two), [2, 3]);
    for port in [2, 3, 2] {
        assert_eq!(switch.outputs(port, &from_two), [1]);
        assert_eq!(switch.outputs(1, &to_two), [port]);
    }
    assert_eq!(switch.appctl("fdb/flush br0"), "table successfully flushed\n");
    assert_eq!(switch.outputs(1, &to_two), [2, 3]);
    assert_eq!(
        switch.appctl("fdb/show br0"),
        " port  VLAN  MAC                Age\n    1     0  02:00:00:00:00:01    0\n"
    );
}

#[test]
fn a_move_leaves_other_stations_megaflows_alone() {
    let switch = Sandbox::new(3, "");
    for (port, source, destination) in [(2, 2, 1), (3, 3, 1), (1, 1, 2), (1, 1, 3), (3, 2, 1)] {
        switch.outputs(port, &frame(source, &station(destination), ""));
    }
    let flows = switch.appctl("dpctl/dump-flows");
    assert!(flows.contains("dst=02:00:00:00:00:03") && !flows.contains("dst=02:00:00:00:00:02"), "{flows}");
}

#[test]
fn cached_traffic_keeps_a_station_and_silence_ages_it() {
    let switch = Sandbox::new(3, "other_config:mac-aging-time=15");
    switch.outputs(2, &frame(2, BROADCAST, ""));
    for _ in 0..5 {
        switch.outputs(1, &frame(1, BROADCAST, ""));
        switch.warp(4);
    }
    let statistics = switch.appctl("fdb/stats-show br0");
    assert!(
        statistics.contains("learned MAC entries     : 2") && statistics.contains("expired MAC entries     : 1"),
        "{statistics}"
    );
    assert_eq!(switch.outputs(3, &frame(3, &station(1), "")), [1]);
    assert_eq!(switch.outputs(3, &frame(3, &station(2), "")), [1, 2]);
}

#[test]
fn a_static_entry_holds_until_it_is_deleted() {
    let switch = Sandbox::new(3, "");
    let (to_two, from_two) = (frame(1, &station(2), ""), frame(2, BROADCAST, ""));
    switch.outputs(2, &from_two);
    assert_eq!(switch.appctl("fdb/add br0 p3 0 02:00:00:00:00:02"), "Overriding already existing dynamic entry on 2\n");
    switch.outputs(2, &from_two);
    switch.appctl("fdb/flush");
    assert_eq!(switch.outputs(1, &to_two), [3]);
    assert!(switch.appctl("fdb/show br0").ends_with("    3     0  02:00:00:00:00:02  static\n"));
    switch.appctl("fdb/del br0 0 02:00:00:00:00:02");
    switch.outputs(2, &from_two);
    assert_eq!(switch.outputs(1, &to_two), [2]);
    for (command, error) in [
        ("fdb/del br0 0 02:00:00:00:00:02", "could not find static mac entry"),
        ("fdb/add br0 p9 0 02:00:00:00:00:02", "no port named p9"),
        ("fdb/add br0 p1 4096 02:00:00:00:00:02", "bad VLAN"),
        ("fdb/add br0 p1 0 nonsense", "bad MAC address"),
        ("fdb/show br9", "no such bridge"),
    ] {
        assert!(switch.attempt("appctl", command).failure().contains(error), "{command}");
    }
}

#[test]
fn a_flood_of_addresses_spares_other_ports() {
    let switch = Sandbox::new(3, "other_config:mac-table-size=10");
    switch.outputs(1, &frame(1, BROADCAST, ""));
    let flood: Vec<String> = (100..150).map(|source| frame(source, BROADCAST, "")).collect();
    switch.outputs(2, &flood.join(" "));
    assert_eq!(switch.appctl("fdb/show br0").lines().count(), 11);
    assert_eq!(switch.outputs(3, &frame(3, &station(1), "")), [1]);
}

#[test]
fn settings_change_cached_flows_at_once() {
    let switch = Sandbox::new(3, "");
    let (to_two, bpdu) = (frame(1, &station(2), ""), frame(1, "0180c2000000", ""));
    switch.outputs(2, &frame(2, BROADCAST, ""));
    assert_eq!((switch.outputs(1, &to_two), switch.outputs(1, &bpdu)), (vec![2], vec![]));
    switch.vsctl("set bridge br0 flood_vlans=0 other_config:forward-bpdu=true");
    assert_eq!((switch.outputs(1, &to_two), switch.outputs(1, &bpdu)), (vec![2, 3], vec![2, 3]));
    switch.vsctl("set port p1 protected=true -- set port p2 protected=true");
    assert_eq!(switch.outputs(1, &to_two), [3]);
    switch.vsctl("set port p3 tag=5");
    assert_eq!(switch.outputs(1, &to_two), NOWHERE);
    switch.vsctl("clear port p3 tag -- set port p1 protected=false");
    assert_eq!(switch.outputs(1, &to_two), [2, 3]);
}

#[test]
fn a_bridge_without_features_consults_no_header_for_them() {
    let switch = Sandbox::new(2, "fail_mode=secure");
    switch.add_flows("br0", &["in_port=1,actions=2"]);
    for (source, tags) in [(1, ""), (2, "81000005")] {
        switch.outputs(1, &frame(source, &station(source + 10), tags));
    }
    assert_eq!(switch.appctl("dpctl/dump-flows").matches("actions:").count(), 1);
}

#[test]
fn every_vlan_mode_tags_frames_as_ovs_does() {
    let modes = [
        "trunks=0,10,20",
        "tag=10",
        "vlan_mode=native-tagged tag=10",
        "vlan_mode=native-untagged tag=20 trunks=10",
        "vlan_mode=dot1q-tunnel tag=10 cvlans=0,20",
        "other_config:priority-tags=if-nonzero",
    ];
    let observe = |switch: Switch| {
        switch.vsctl("set Open_vSwitch . other_config:vlan-limit=2");
        switch.add_bridge("br0", "");
        let hosts: Vec<_> = (1..=6).map(|number| switch.add_host(number, "br0")).collect();
        hosts.iter().zip(modes).for_each(|(host, mode)| drop(switch.vsctl(&format!("set port {} {mode}", host.port))));
        let taps: Vec<_> = hosts.iter().map(e2e::Host::tap).collect();
        for (from, tap) in taps.iter().enumerate() {
            for (case, tags) in
                ["", "8100a000", "8100600a", "81000014", "8100001e", "8100000a81000014"].iter().enumerate()
            {
                // The length identifies the frame.
                tap.send(&broadcast(tags, 50 + 10 * from + case));
            }
        }
        wait_for("every frame to be switched", || switch.ofctl("dump-aggregate br0").contains("packet_count=36 "));
        let mut seen: Vec<_> = taps.iter().map(|tap| tap.frames(&TEST_ETHERTYPE)).collect();
        seen.iter_mut().for_each(|frames| frames.sort());
        seen
    };
    let summary = |frame: &Vec<u8>| format!("{:02x?} {}", &frame[12..24], frame.len());
    for (port, (ours, theirs)) in observe(Switch::start()).iter().zip(&observe(Switch::ovs())).enumerate() {
        assert!(!ours.is_empty());
        let only = |these: &[Vec<u8>], those: &[Vec<u8>]| {
            these.iter().filter(|frame| !those.contains(frame)).map(summary).collect::<Vec<_>>()
        };
        assert!(
            ours == theirs,
            "{}: only we sent {:#?}, only OVS {:#?}",
            modes[port],
            only(ours, theirs),
            only(theirs, ours)
        );
    }
}
