//! NICs that come and go.

use std::time::{Duration, Instant};

use e2e::{Host, Switch, TEST_ETHERTYPE, broadcast, wait_for};

use crate::{proc_dir, status_value};

fn wait_for_link(switch: &Switch, name: &str, state: &str) {
    switch.vsctl(&format!("--timeout=30 wait-until interface {name} link_state={state}"));
}

/// `scripts/replug` runs this with 1,000 cycles.
#[test]
fn replugging_keeps_the_number_leaks_nothing_and_spares_other_ports() {
    let cycles: usize = std::env::var("TURNOUT_REPLUG_CYCLES").map_or(10, |cycles| cycles.parse().unwrap());
    let mut switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    let [a, b, flaky] = [1, 2, 3].map(|number| Host::new(number, switch.namespace()));
    switch.vsctl("add-port br0 p1 -- add-port br0 p2 -- add-port br0 p3");
    switch.add_flows("br0", &["in_port=1,actions=2,3"]);
    let (sender, bystander, frame) = (a.tap(), b.tap(), broadcast("", 46));
    let process = proc_dir(&mut switch);
    let usage = || (process.join("fd").read_dir().unwrap().count(), status_value(process.join("status"), "VmRSS"));
    let (started, mut slowest, mut settled) = (Instant::now(), Duration::ZERO, (0, 0));
    let delivered = |to: &e2e::RawSocket| {
        wait_for("the frame", || to.receive(Duration::from_millis(20)).is_some_and(|got| got == frame));
    };
    for cycle in 0..cycles {
        flaky.unplug();
        sender.send(&frame);
        delivered(&bystander);
        flaky.plug();
        let (plugged, monitor) = (Instant::now(), flaky.tap());
        wait_for("traffic on the replugged NIC", || {
            sender.send(&frame);
            delivered(&bystander);
            monitor.receive(Duration::from_millis(20)).is_some()
        });
        slowest = slowest.max(plugged.elapsed());
        if cycle == 2 {
            settled = usage();
        }
    }
    assert!(bystander.frames(&TEST_ETHERTYPE).is_empty());
    assert_eq!(switch.get("interface p3 ofport"), "3");
    wait_for("descriptors to be closed", || usage().0 <= settled.0);
    assert!(usage().1 < settled.1 + 2048, "memory grew from {settled:?} to {:?}", usage());
    let (lines, seconds) = (switch.log().lines().count(), started.elapsed().as_secs());
    assert!(lines as u64 <= 150 + 2 * seconds, "{lines} lines were logged in {seconds} s");
    println!("{cycles} cycles, slowest {slowest:?}; (descriptors, KB) {settled:?} -> {:?}; {lines} log lines", usage());
}

#[test]
fn a_nic_that_is_absent_at_boot_gets_its_old_number_when_it_appears() {
    let mut switch = Switch::start();
    switch.vsctl("add-br br0");
    let [a, b] = [1, 2].map(|number| Host::new(number, switch.namespace()));
    switch.vsctl("add-port br0 p1");
    a.unplug();
    wait_for_link(&switch, "p1", "down");
    wait_for("the error", || switch.get("interface p1 error").contains("No such device"));
    assert!(!switch.ofctl("show br0").contains("(p1)"));
    switch.kill();
    switch.launch();
    switch.vsctl("add-port br0 p2");
    a.plug();
    wait_for("a ping", || a.reaches(&b.ip));
    assert_eq!(
        ["p1 ofport", "p2 ofport", "p1 error"].map(|what| switch.get(&format!("interface {what}"))),
        ["1", "2", "[]"]
    );
}

#[test]
fn a_nic_is_followed_through_a_rename_and_a_lost_carrier() {
    let switch = Switch::start();
    switch.vsctl("add-br br0");
    let (a, b) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    wait_for_link(&switch, "p1", "up");
    a.sh("ip link set eth0 down");
    wait_for_link(&switch, "p1", "down");
    assert_eq!(switch.get("interface p1 admin_state"), "up");
    a.sh("ip link set eth0 up");
    wait_for_link(&switch, "p1", "up");
    switch.sh("ip link set p1 down; ip link set p1 name other");
    wait_for("the port to go", || !switch.ofctl("show br0").contains("(p1)"));
    switch.sh("ip link set other down; ip link set other name p1");
    wait_for("a ping", || a.reaches(&b.ip));
}

#[test]
fn match_mac_follows_an_adapter_whatever_it_is_called() {
    let switch = Switch::start();
    switch.vsctl("add-br br0");
    switch.attempt("vsctl", "add-port br0 wan -- set interface wan options:match-mac=02:00:00:00:0a:01");
    assert_eq!(switch.get("interface wan ofport"), "-1");
    for name in ["eth1", "eth2"] {
        switch.sh(&format!("ip link add far up type veth peer name {name} address 02:00:00:00:0a:01"));
        wait_for_link(&switch, "wan", "up");
        assert_eq!(switch.get("interface wan ofport"), "1");
        switch.sh("ip link del far");
        wait_for_link(&switch, "wan", "down");
    }
}

#[test]
fn a_nic_is_given_back_as_it_was_at_removal_and_at_cleanup() {
    let mut switch = Switch::start();
    switch.sh("ip link add nic type veth peer name far; ip addr add 192.0.2.1/24 dev nic");
    let state = |switch: &Switch| switch.sh("ip -d -o link show nic | grep -oE '<.*> mtu [0-9]+|promiscuity [0-9]+'");
    let before = state(&switch);
    switch.vsctl("add-br br0 -- add-port br0 nic");
    assert_ne!(state(&switch), before);
    assert!(switch.log().contains("192.0.2.1"));
    switch.vsctl("del-port nic");
    wait_for("the NIC", || state(&switch) == before);
    switch.vsctl("add-port br0 nic");
    switch.appctl("exit --cleanup");
    switch.daemon().wait();
    assert_eq!(state(&switch), before);
}

#[test]
fn port_mod_takes_a_nic_down_and_up() {
    let switch = Switch::start();
    switch.vsctl("add-br br0");
    let _host = switch.add_host(1, "br0");
    for state in ["down", "up"] {
        switch.ofctl(&format!("mod-port br0 1 {state}"));
        assert_eq!(switch.get("interface p1 admin_state"), state);
        assert_eq!(switch.ofctl("dump-ports-desc br0 -O OpenFlow15 1").contains("PORT_DOWN"), state == "down");
    }
}
