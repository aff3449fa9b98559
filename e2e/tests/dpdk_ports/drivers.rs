//! The habits of real NICs' drivers, against the fake one in `fake_driver.c`.

use e2e::{Host, Switch, TEST_ETHERTYPE, broadcast, hex, wait_for};

use crate::{add_device, start_dpdk, with_bridge};

/// A host whose frames go through the fake device and come back.
fn looped(settings: &str) -> (Switch, Host) {
    let mut switch = Switch::builder().preload("fake_driver.so").prepare();
    let (source, dir) =
        (concat!(env!("CARGO_MANIFEST_DIR"), "/tests/dpdk_ports/fake_driver.c"), switch.dir().display());
    switch.sh(&format!("cc -shared -fPIC -o {dir}/fake_driver.so {source} $(pkg-config --cflags --libs libdpdk)"));
    switch.launch();
    let switch = with_bridge(switch);
    start_dpdk(&switch);
    let host = switch.add_host(1, "br0");
    host.sh("ip link set eth0 mtu 2000");
    switch.vsctl("set interface p1 mtu_request=2000");
    switch.ofctl("del-flows br0");
    switch.add_flows("br0", &["in_port=1,actions=2", "in_port=2,actions=1"]);
    add_device(&switch, 2, &format!("net_ring2 {settings}"));
    assert_eq!(switch.get("interface dpdk2 error"), "[]");
    (switch, host)
}

#[track_caller]
fn echo(host: &Host, frame: &[u8]) -> Vec<u8> {
    let socket = host.tap();
    socket.send(frame);
    socket.expect(&TEST_ETHERTYPE, 1).remove(0)
}

#[test]
fn refused_queue_counts_chained_buffers_runts_and_a_new_mtu_do_not_stop_a_port() {
    let (switch, host) = looped("options:n_rxq=8");
    assert_eq!(switch.appctl("dpif-netdev/pmd-rxq-show").matches("port: dpdk2").count(), 2);
    assert_eq!(echo(&host, &broadcast("", 1)), broadcast("", 46));
    switch.vsctl("set interface dpdk2 mtu_request=2000");
    let long = [broadcast("", 0), (0..=250).cycle().take(2000).collect()].concat();
    assert_eq!(echo(&host, &long), long);
}

#[test]
fn a_device_that_asks_for_a_reset_gets_it_and_keeps_its_mtu() {
    let (switch, host) = looped("mtu_request=2000");
    host.tap().send(&[hex("ffffffffffff 020000000001 88b6"), vec![0; 46]].concat());
    wait_for("the reset", || switch.get("interface dpdk2 statistics").contains("resets=1"));
    assert_eq!(echo(&host, &broadcast("", 2000)), broadcast("", 2000));
}
