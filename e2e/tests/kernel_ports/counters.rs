//! What ports count, and that a change of options loses none of it.

use super::*;

#[test]
fn frames_that_are_lost_after_the_kernel_took_them_are_counted_once() {
    let (switch, a, b) = warped_wire();
    let sender = a.tap();
    // The first frame passes, the next two wait for minutes, and each further one pushes out the oldest unannounced.
    switch.sh("tc qdisc add dev p2 root handle 1: tbf rate 8bit burst 1600 limit 100k
               tc qdisc add dev p2 parent 1:1 pfifo_head_drop limit 2");
    (0..10).for_each(|_| sender.send(&broadcast("", 1400)));
    wait_for("the frames", || counter(&switch, 1, "rx", "pkts") == 10);
    let dropped = |dump: String| dump.split_once("dropped ").unwrap().1.split(',').next().unwrap().parse().unwrap();
    let by_discipline: u64 = dropped(switch.sh("tc -s qdisc show dev p2"));
    assert!(by_discipline >= 6);
    assert_eq!(counter(&switch, 2, "tx", "drop"), by_discipline);

    // This one refuses frames to the sender's face.
    switch.sh("tc qdisc del dev p2 root; tc qdisc add dev p2 root pfifo limit 0");
    assert_eq!(counter(&switch, 2, "tx", "drop"), by_discipline);
    (0..5).for_each(|_| sender.send(&broadcast("", 46)));
    wait_for("the frames", || counter(&switch, 1, "rx", "pkts") == 15);
    assert_eq!(counter(&switch, 2, "tx", "drop"), by_discipline + 5);

    switch.sh("tc qdisc del dev p2 root");
    b.sh("ip link set eth0 down");
    wait_for("the carrier to go", || switch.sh("ip link show p2").contains("NO-CARRIER"));
    wait_for("the switch to know", || switch.get("interface p2 link_state") == "down");
    (0..3).for_each(|_| sender.send(&broadcast("", 46)));
    expect_statistic(&switch, "p2", "ovs_tx_failure_drops", by_discipline + 8);
}

#[test]
fn drops_are_counted_by_reason_and_traffic_by_queue() {
    let (switch, a, b) = warped_wire();
    switch.vsctl("set interface p2 mtu_request=1000");
    let (sender, receiver) = (a.tap(), b.tap());
    [1400, 86, 86].into_iter().for_each(|size| sender.send(&broadcast("", size)));
    receiver.expect(&TEST_ETHERTYPE, 2);
    for (interface, key, count) in [
        ("p1", "rx_q0_packets", 3),
        ("p2", "tx_q0_bytes", 200),
        ("p2", "ovs_tx_mtu_exceeded_drops", 1),
        ("p2", "ovs_tx_failure_drops", 0),
        ("p2", "rx_crc_err", 0),
    ] {
        expect_statistic(&switch, interface, key, count);
    }
    assert!(!switch.ofctl("-O OpenFlow14 dump-ports br0 2").contains("CUSTOM"));
    switch.vsctl("set interface p1 ingress_policing_rate=1 ingress_policing_burst=1");
    (0..50).for_each(|_| sender.send(&broadcast("", 986)));
    wait_for("the frames", || counter(&switch, 1, "rx", "pkts") == 53);
    let policed = counter(&switch, 1, "rx", "drop");
    assert!(policed > 0);
    expect_statistic(&switch, "p1", "ovs_rx_qos_drops", policed);
}

#[test]
fn a_dummy_port_knows_no_errors_and_counts_each_queue() {
    let switch = Switch::sandbox();
    switch.vsctl("add-br br0 -- add-port br0 p1 -- set interface p1 type=dummy-pmd ofport_request=1 options:n_rxq=2");
    switch.appctl("netdev-dummy/receive p1 --qid 1 ffffffffffff02000000000188b50000");
    let dump = switch.ofctl("-O OpenFlow14 dump-ports br0 1");
    for expected in
        ["drop=?, errs=?, frame=?, over=?, crc=?", "drop=?, errs=?, coll=?", "rx_q0_packets=0", "rx_q1_packets=1"]
    {
        assert!(dump.contains(expected), "{dump}");
    }
}

/// The port's description, its counters, and the bridge's addresses without their ages.
fn observe(switch: &Switch) -> [String; 3] {
    let addresses = switch.appctl("fdb/show br0").lines().map(|line| line.rsplit_once(' ').unwrap().0.trim()).collect();
    [switch.ofctl("dump-ports-desc br0"), switch.ofctl("dump-ports br0 1"), addresses]
}

#[test]
fn changing_a_nics_options_disturbs_nothing_else() {
    let switch = Switch::start();
    switch.add_bridge("br0", "");
    let (a, b) = (Host::new(1, switch.namespace()), switch.add_host(2, "br0"));
    switch.sh("ip link set p1 down");
    switch.vsctl("add-port br0 p1 qos=@q -- set interface p1 ofport_request=1 -- --id=@q create qos type=linux-htb");
    wait_for("a frame", || {
        b.tap().send(&hex("ffffffffffff 020000000002 88b5 0000"));
        a.tap().send(&broadcast("", 46));
        switch.appctl("fdb/show br0").contains(&a.mac) && counter(&switch, 1, "tx", "pkts") > 0
    });
    wait_for("quiet", || a.tap().frames(b"").is_empty());
    let state = || (observe(&switch), switch.get("interface p1 link_resets"), switch.ofctl("queue-stats br0 1"));
    let before = state();
    switch.vsctl("set interface p1 options:n_rxq=2 options:exact-frames=true");
    assert_eq!(state(), before);
    wait_for("a ping", || a.reaches(&b.ip));
}

#[test]
fn changing_a_dummy_ports_options_disturbs_nothing_else() {
    let switch = Switch::sandbox();
    switch.add_bridge("br0", "");
    switch.add_dummy(1, "br0");
    switch.add_dummy(2, "br0");
    switch.appctl("netdev-dummy/receive p1 ffffffffffff02000000000188b50000");
    let (before, capture) = (observe(&switch), switch.dir().join("p1.pcap"));
    switch.vsctl(&format!("set interface p1 options:tx_pcap={}", capture.display()));
    assert_eq!(observe(&switch), before);
    assert_eq!(switch.log().matches("added interface p1").count(), 1);
    switch.appctl("netdev-dummy/receive p2 02000000000102000000000288b55e11");
    assert!(std::fs::read(capture).unwrap().ends_with(&hex("88b55e11")));
}
