use crate::sandbox::{BROADCAST, Sandbox, frame, ipv4, station};
use crate::wait_for_column;

fn add_mirror(switch: &Sandbox, name: &str, settings: &str) {
    let ports: String = (1..=4)
        .filter(|n| settings.contains(&format!("@p{n}")))
        .map(|n| format!("-- --id=@p{n} get port p{n} "))
        .collect();
    switch.vsctl(&format!("{ports}-- --id=@m create mirror name={name} {settings} -- add bridge br0 mirrors @m"));
}

#[test]
fn a_monitor_gets_one_copy_and_is_otherwise_cut_off() {
    let switch = Sandbox::new(4, "");
    add_mirror(&switch, "all", "select_all=true output_port=@p4");
    add_mirror(&switch, "again", "select_src_port=@p1 select_dst_port=@p2 output_port=@p4");
    assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), [2, 3, 4]);
    assert_eq!(switch.outputs(2, &frame(2, &station(1), "")), [1, 4]);
    assert!(switch.outputs(4, &frame(4, BROADCAST, "")).is_empty());
    switch.vsctl("clear bridge br0 mirrors");
    assert_eq!(switch.outputs(2, &frame(2, &station(1), "")), [1]);
    assert_eq!(switch.outputs(4, &frame(4, BROADCAST, "")), [1, 2, 3]);
}

#[test]
fn flows_are_mirrored_by_port_and_vlan_cut_and_counted() {
    let switch = Sandbox::new(4, "fail_mode=secure");
    switch.add_flows("br0", &["in_port=1,actions=2", "in_port=2,actions=3"]);
    add_mirror(&switch, "m", "select_dst_port=@p2 select_vlan=5 output_port=@p4 snaplen=30");
    assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), [2]);
    assert_eq!(switch.outputs(2, &frame(1, BROADCAST, "81000005")), [3]);
    for _ in 0..3 {
        assert_eq!(switch.lengths(1, &frame(1, BROADCAST, "81000005")), [(2, 64), (4, 30)]);
    }
    switch.warp(6);
    wait_for_column(&switch, "mirror m statistics", "{tx_bytes=192, tx_packets=3}");
}

#[test]
fn a_mirror_to_a_vlan_retags_its_copies() {
    let switch = Sandbox::new(4, "");
    switch.vsctl("set port p1 tag=1 -- set port p2 tag=1 -- set port p3 trunks=99 -- set port p4 tag=99");
    add_mirror(&switch, "m", "select_src_port=@p1 output_vlan=99");
    assert_eq!(switch.lengths(1, &frame(1, BROADCAST, "")), [(2, 60), (3, 64), (4, 60)]);
    assert!(switch.outputs(1, &frame(1, "0180c2000000", "")).is_empty());
}

#[test]
fn a_filter_selects_by_flow_match() {
    let switch = Sandbox::new(4, "");
    add_mirror(&switch, "m", "select_all=true output_port=@p4 filter='\"udp,tp_dst=53\"'");
    let udp = |port: u16| ipv4(BROADCAST, "0a000002", 17, &format!("0001{port:04x}00080000"));
    assert_eq!(switch.outputs(1, &udp(54)), [2, 3]);
    assert_eq!(switch.outputs(1, &udp(53)), [2, 3, 4]);
    assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), [2, 3]);
    switch.vsctl("set mirror m filter=nonsense");
    e2e::wait_for("a warning", || switch.log().contains("its filter is wrong"));
}

#[test]
fn traffic_goes_on_without_the_monitor() {
    let switch = Sandbox::new(4, "");
    add_mirror(&switch, "m", "select_all=true output_port=@p4");
    assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), [2, 3, 4]);
    switch.vsctl("del-port p4");
    assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), [2, 3]);
}

#[test]
fn no_copy_is_made_for_a_monitor_without_a_link() {
    let switch = Sandbox::new(4, "");
    add_mirror(&switch, "m", "select_all=true output_port=@p4");
    for (state, outputs) in [("up", &[2, 3, 4][..]), ("down", &[2, 3]), ("up", &[2, 3, 4])] {
        switch.appctl(&format!("netdev-dummy/set-admin-state p4 {state}"));
        assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), outputs);
        let trace = switch.appctl("ofproto/trace br0 in_port=1");
        assert_eq!(trace.contains("has no link"), state == "down", "{trace}");
    }
}

#[test]
fn a_monitor_gets_copies_from_vlans_that_it_does_not_carry() {
    let switch = Sandbox::new(3, "");
    switch.vsctl("set port p1 tag=10 -- set port p2 tag=10");
    add_mirror(&switch, "m", "select_all=true output_port=@p3");
    // Open vSwitch tags these copies in the same way.
    for (settings, length) in [("tag=20", 60), ("tag=[] trunks=20", 64), ("tag=20 vlan_mode=native-untagged", 64)] {
        switch.vsctl(&format!("set port p3 {settings}"));
        assert_eq!(switch.lengths(1, &frame(1, BROADCAST, "")), [(2, 60), (3, length)], "{settings}");
    }
}
