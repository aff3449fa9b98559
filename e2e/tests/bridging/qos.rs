use e2e::{Switch, hex, wait_for};

use crate::sandbox::{ipv4, station};

#[test]
fn queues_shape_mark_and_count_until_the_row_goes() {
    let switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    let (a, b) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    switch.vsctl(
        "set port p2 qos=@q -- --id=@q create qos type=linux-htb other_config:max-rate=20000000 queues:3=@d \
         -- --id=@d create queue dscp=46 other_config:max-rate=5000000",
    );
    assert!(switch.sh("tc class show dev p2").contains("ceil 5Mbit"));
    switch.add_flows("br0", &["in_port=1,actions=set_queue:3,2"]);
    let listener = b.tap();
    a.tap().send(&hex(&ipv4(&station(99), "0a000063", 17, "00010009000c00005e115e11")));
    assert_eq!(listener.expect(&hex("5e115e11"), 1)[0][15], 46 << 2);
    wait_for("the queue's counter", || switch.ofctl("queue-stats br0 2 3").contains("pkts=1,"));

    let queue = switch.vsctl("--bare --columns=_uuid list queue");
    switch.vsctl(&format!("set queue {} other_config:max-rate=7000000", queue.trim()));
    assert!(switch.sh("tc class show dev p2").contains("ceil 7Mbit"));
    switch.vsctl("clear port p2 qos");
    assert!(!switch.sh("tc qdisc show dev p2").contains("htb"));
}

#[test]
fn a_wrong_qos_type_is_named_in_the_log() {
    let switch = Switch::start();
    switch.add_bridge("br0", "");
    let _host = switch.add_host(1, "br0");
    switch.vsctl("set port p1 qos=@q -- --id=@q create qos type=linux-htv");
    wait_for("a warning", || switch.log().contains("unknown QoS type \"linux-htv\""));
}
