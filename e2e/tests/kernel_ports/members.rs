//! A member NIC beside its host: who may still use it, and how it is found.

use super::*;

#[test]
fn the_host_sends_nothing_from_a_member_nic_until_it_is_removed() {
    let (switch, neighbor) = (Switch::start(), Namespace::new());
    switch.add_bridge("br0", "fail_mode=secure");
    switch.sh(&format!("ip link add nic type veth peer name eth0 netns {}", neighbor.path()));
    switch.sh("sysctl -w net.ipv6.conf.nic.disable_ipv6=0; ip addr add 192.0.2.1/24 dev nic");
    neighbor.sh("ip link set eth0 up");
    let tap = neighbor.raw_socket("eth0");
    switch.vsctl("add-port br0 nic");
    assert!(!switch.namespace().reaches("192.0.2.2"));
    assert_eq!(tap.frames(b""), [[0_u8; 0]; 0]);
    assert!(switch.appctl("problems/show").contains("ip addr del 192.0.2.1/24"));
    switch.sh("ip addr flush dev nic");
    wait_for("the problem to go", || !switch.appctl("problems/show").contains("192.0.2.1"));
    switch.vsctl("del-port nic");
    switch.sh("ip link set nic up");
    tap.expect(&[0x86, 0xdd], 1);
}

#[test]
fn eapol_and_lldp_work_on_a_member_nic_in_both_directions() {
    let (switch, a, _b) = wire();
    switch.vsctl("set interface p1 options:exact-frames=true");
    for (destination, kind) in [("0180c2000003", "888e"), ("0180c200000e", "88cc")] {
        let frame = [hex(&format!("{destination} 020000000001 {kind}")), vec![0; 46]].concat();
        let echo = format!("import socket; s = socket.socket(17, 3); s.bind(('p1', 0x{kind})); s.send(s.recv(99))");
        let (tap, _agent) = (a.tap(), switch.namespace().spawn(&format!("python3 -c \"{echo}\"")));
        wait_for("an answer", || {
            tap.send(&frame);
            tap.frames(&hex(kind)).contains(&frame)
        });
    }
}

#[test]
fn a_tc_ingress_rule_is_a_problem_while_it_is_there() {
    let (switch, _a, _b) = wire();
    let is_listed = || switch.appctl("problems/show").contains("p1: its tc ingress rules do not hold");
    for (discipline, place) in [("ingress", "parent ffff:"), ("clsact", "ingress")] {
        switch
            .sh(&format!("tc qdisc add dev p1 {discipline}; tc filter add dev p1 {place} u32 match u32 0 0 flowid 1"));
        wait_for("the problem", is_listed);
        switch.sh(&format!("tc qdisc del dev p1 {discipline}"));
        wait_for("the problem to go", || !is_listed());
    }
}

#[test]
fn a_nic_is_found_by_a_long_alternative_name_that_it_gets_while_down() {
    let (switch, name) = (Switch::start(), "enp0s20u1u2u3u4c2i1");
    switch.add_bridge("br0", "");
    switch.attempt("vsctl", &format!("add-port br0 {name}"));
    for _ in 0..2 {
        switch.sh("ip link add nic type veth peer name far; ip link set far up");
        switch.vsctl("set bridge br0 external_ids:seen=yes");
        switch.sh(&format!("ip link property add dev nic altname {name}"));
        wait_for("the NIC", || switch.get(&format!("interface {name} link_state")) == "up");
        switch.sh("ip link del nic");
        wait_for("the NIC to go", || switch.get(&format!("interface {name} error")).contains("No such device"));
    }
}

#[test]
fn af_xdp_sends_a_whole_burst_on_a_slow_link_and_refuses_a_jumbo_mtu() {
    let switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    let (a, b) = (switch.add_host(1, "br0"), Host::new(2, switch.namespace()));
    switch.sh("ip link set p2 mtu 9000; tc qdisc add dev p2 root tbf rate 20mbit burst 3k limit 10m
               ip link add nic link p2 mtu 1500 type macvlan mode passthru");
    switch.vsctl("add-port br0 nic -- set interface nic type=afxdp ofport_request=2");
    switch.add_flows("br0", &["in_port=1,actions=2"]);
    let (sender, receiver) = (a.tap(), b.tap());
    let frames: Vec<_> = (0..300).map(|number| numbered(1486, number)).collect();
    frames.iter().for_each(|frame| sender.send(frame));
    assert!(receiver.expect(&TEST_ETHERTYPE, 300) == frames);
    switch.attempt("vsctl", "set interface nic mtu_request=9000");
    assert_eq!(switch.get("interface nic mtu"), "1500");
    assert!(switch.appctl("problems/show").contains("AF_XDP allows 3818"));
}
