//! System, internal and AF_XDP ports on real interfaces.

mod containers;
mod counters;
mod members;
mod offloads;

use std::net::UdpSocket;
use std::process::Command;

use e2e::{Host, Namespace, Process, Switch, TEST_ETHERTYPE, broadcast, hex, program, wait_for};

/// A bridge that copies frames between hosts 1 and 2.
fn wire() -> (Switch, Host, Host) {
    wire_on(Switch::start())
}

/// The same, with a clock that can be warped.
fn warped_wire() -> (Switch, Host, Host) {
    wire_on(Switch::builder().flag("--enable-dummy").start())
}

fn wire_on(switch: Switch) -> (Switch, Host, Host) {
    switch.add_bridge("br0", "fail_mode=secure");
    let (a, b) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    switch.add_flows("br0", &["priority=1,in_port=1,actions=2", "priority=1,in_port=2,actions=1"]);
    (switch, a, b)
}

/// A counter of `ofctl dump-ports`, such as `drop` in the `tx` line.
fn counter(switch: &Switch, port: u16, direction: &str, name: &str) -> u64 {
    let dump = switch.ofctl(&format!("dump-ports br0 {port}"));
    let line = dump.split_once(&format!("{direction} pkts")).unwrap().1;
    let value = if name == "pkts" { &line[1..] } else { line.split_once(&format!("{name}=")).unwrap().1 };
    value.split(',').next().unwrap().parse().unwrap()
}

/// An entry of the `statistics` column, once it has been written with `expected`.
#[track_caller]
fn expect_statistic(switch: &Switch, interface: &str, key: &str, expected: u64) {
    wait_for(&format!("{key}={expected} on {interface}"), || {
        switch.appctl("time/warp 5000");
        switch.vsctl(&format!("--if-exists get interface {interface} statistics:{key}")).trim() == expected.to_string()
    });
}

/// The daemon without some of root's capabilities, as the service runs it. `setup` is shell text that comes first.
fn confined_daemon(switch: &Switch, setup: &str, lacks: &str) -> Command {
    let mut command = switch.command("sh");
    let script =
        format!("{setup} exec setpriv --bounding-set={lacks} \"$0\" --enable-dummy 2>>\"$OVS_RUNDIR/console.log\"");
    command.args(["-c", &script]).arg(program("vswitchd"));
    command
}

fn launch(switch: &Switch, command: Command) -> Process {
    let daemon = Process::spawn(command);
    wait_for("the daemon", || {
        switch.attempt("appctl", "version").succeeded() && switch.attempt("vsctl", "show").succeeded()
    });
    daemon
}

fn numbered(size: usize, number: u16) -> Vec<u8> {
    [broadcast("", size - 2), number.to_be_bytes().to_vec()].concat()
}

#[test]
fn tags_keep_their_type_priority_and_dei_in_short_and_long_frames() {
    let (_switch, a, b) = wire();
    let (sender, receiver) = (a.tap(), b.tap());
    let tags = ["", "8100a00a", "81000000", "8100100b", "88a80007 8100000a"];
    let mut frames: Vec<_> = tags.iter().flat_map(|tags| [46, 1400].map(|size| broadcast(tags, size))).collect();
    frames.push(broadcast("8100000a", 1500));
    frames.iter().for_each(|frame| sender.send(frame));
    assert_eq!(receiver.expect(&TEST_ETHERTYPE, frames.len()), frames);
}

#[test]
fn a_burst_of_every_length_around_the_slot_size_arrives_whole_and_in_order() {
    let (_switch, a, b) = wire();
    let (sender, receiver) = (a.tap(), b.tap());
    let frames: Vec<_> =
        (0..400).map(|n| numbered(if n % 2 == 0 { 300 + usize::from(n) / 2 } else { 1500 }, n)).collect();
    frames.iter().for_each(|frame| sender.send(frame));
    assert!(receiver.expect(&TEST_ETHERTYPE, frames.len()) == frames);
}

#[test]
fn tcp_works_with_offloads_under_rewrites_and_tags() {
    let (switch, a, b) = wire();
    for (host, address) in [(&a, "fd00::1"), (&b, "fd00::2")] {
        host.sh(&format!("sysctl -w net.ipv6.conf.eth0.disable_ipv6=0; ip addr add {address}/64 dev eth0 nodad"));
    }
    a.transfer(&b);
    a.transfer_to(&b, "fd00::2", 1 << 20);
    // From here on the kernel finishes checksums and cuts aggregates by the switch's offsets, and the hosts check them.
    switch.sh("ethtool -K p1 tx off; ethtool -K p2 tx off");
    switch.namespace().cable("c1", switch.namespace(), "c2");
    switch.vsctl(
        "add-port br0 c1 -- set interface c1 ofport_request=3 -- add-port br0 c2 -- set interface c2 ofport_request=4",
    );
    let flows = [
        "priority=9,ip,in_port=1,actions=mod_nw_src:10.0.0.77,mod_vlan_vid:5,3",
        "priority=9,in_port=4,dl_vlan=5,actions=strip_vlan,2",
        "priority=9,ip,in_port=2,actions=mod_nw_dst:10.0.0.1,1",
    ];
    switch.add_flows("br0", &flows);
    b.sh(&format!("ip neigh replace 10.0.0.77 lladdr {} dev eth0", a.mac));
    assert_eq!(a.transfer_to(&b, &b.ip, 1 << 20), "10.0.0.77");
}

#[test]
fn a_frame_with_a_wrong_checksum_is_not_repaired() {
    let (_switch, a, b) = wire();
    let receiver = b.tap();
    let frame =
        hex("020000000063 020000000001 0800 4500002000000000401166ca0a0000010a000003 00010009000cdead 5e115e11");
    a.tap().send(&frame);
    assert_eq!(receiver.expect(&hex("5e115e11"), 1), [frame]);
}

#[test]
fn a_frame_beyond_the_mtu_is_dropped_and_counted() {
    let (switch, a, b) = wire();
    switch.vsctl("set interface p1 mtu_request=9000");
    a.sh("ip link set eth0 mtu 9000");
    b.sh("ip link set eth0 mtu 9000");
    let (sender, receiver) = (a.tap(), b.tap());
    sender.send(&broadcast("", 8000));
    sender.send(&broadcast("", 46));
    assert_eq!(receiver.expect(&TEST_ETHERTYPE, 1), [broadcast("", 46)]);
    assert_eq!(counter(&switch, 2, "tx", "drop"), 1);
    switch.vsctl("set interface p2 mtu_request=9000");
    sender.send(&broadcast("", 8000));
    assert_eq!(receiver.expect(&TEST_ETHERTYPE, 1), [broadcast("", 8000)]);
}

#[test]
fn frames_that_the_host_sends_on_a_member_nic_are_not_forwarded() {
    let (switch, a, b) = wire();
    let receiver = b.tap();
    switch.namespace().raw_socket("p1").send(&numbered(46, 1));
    a.tap().send(&numbered(46, 2));
    assert_eq!(receiver.expect(&TEST_ETHERTYPE, 1), [numbered(46, 2)]);
}

#[test]
fn a_member_nic_is_hidden_from_the_host_until_the_daemon_is_killed() {
    let (mut switch, a, _b) = wire();
    switch.sh("ip addr add 10.0.0.254/24 dev p1");
    assert!(!a.reaches("10.0.0.254"));
    switch.kill();
    wait_for("the host to answer on its NIC", || a.reaches("10.0.0.254"));
}

#[test]
fn a_nic_keeps_its_carrier_over_a_restart_and_is_given_back_as_it_was() {
    let mut switch = Switch::start();
    switch.add_bridge("br0", "");
    let host = Host::new(1, switch.namespace());
    switch.sh("ip link set p1 down; ip addr add 10.0.0.254/24 dev p1");
    let describe =
        |switch: &Switch| switch.sh("ip -d link show p1 | sed 's/qdisc [a-z]*//'; ethtool -k p1; tc class show dev p1");
    let before = describe(&switch);
    let add = "add-port br0 p1 qos=@q -- set interface p1 mtu_request=1400 -- --id=@q create qos type=linux-htb";
    switch.vsctl(add);
    let during = describe(&switch);
    assert!(["UP", "mtu 1400", "promiscuity 1", "class htb"].iter().all(|sign| during.contains(sign)), "{during}");
    assert!(switch.log().contains("ip addr del 10.0.0.254/24 dev p1"));
    switch.vsctl("del-port p1");
    assert_eq!(describe(&switch), before);
    switch.vsctl(add);
    let resets = |switch: &Switch| switch.sh("ip -s -s link show p1 | tail -1 | awk '{print $NF}'");
    let before_restart = resets(&switch);
    switch.stop();
    assert!(switch.sh("ip link show p1").contains("LOWER_UP> mtu 1400"));
    switch.launch();
    assert_eq!(resets(&switch), before_restart);
    switch.appctl("exit --cleanup");
    switch.daemon().wait();
    assert_eq!(describe(&switch), before);
    switch.sh("ip link set p1 up");
    wait_for("the host to answer on its NIC", || host.reaches("10.0.0.254"));
}

#[test]
fn traffic_resumes_after_a_link_goes_down_and_up() {
    let (switch, a, b) = wire();
    switch.sh("ip link set p1 down");
    wait_for("the link to be down", || switch.get("interface p1 link_state") == "down");
    switch.sh("ip link set p1 up");
    wait_for("a long ping", || a.try_sh(&format!("ping -c1 -W1 -s 1400 {}", b.ip)).succeeded());
}

#[test]
fn several_receive_queues_deliver_each_datagram_once() {
    let (switch, a, b) = wire();
    switch.vsctl("set interface p1 options:n_rxq=3");
    assert_eq!(switch.appctl("--json dpif-netdev/pmd-rxq-show").matches("\"p1\"").count(), 3);
    wait_for("a ping", || a.reaches(&b.ip));
    let (sender, receiver) = (a.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap(), b.tap());
    // To an address that does not answer, so that no ICMP error quotes the marker.
    a.sh("ip neigh add 10.0.0.99 lladdr 02:00:00:00:00:63 dev eth0");
    (1000..1100).for_each(|port| _ = sender.send_to(b"spread", ("10.0.0.99", port)).unwrap());
    receiver.expect(b"spread", 100);
    assert!(receiver.frames(b"spread").is_empty());
}

#[test]
fn the_local_port_carries_tcp_and_keeps_its_address_over_a_restart() {
    let mut switch = Switch::start();
    switch.add_bridge("br0", "");
    let host = switch.add_host(1, "br0");
    switch.sh("ip addr add 10.0.0.254/24 dev br0; ip link set br0 up");
    host.transfer_to(switch.namespace(), "10.0.0.254", 1 << 20);
    switch.stop();
    switch.launch();
    wait_for("a ping", || host.reaches("10.0.0.254"));
    assert!(!host.sh("ping -c 3 -i 0.05 10.0.0.254").contains("DUP"));
    switch.vsctl("del-br br0");
    assert!(!switch.namespace().try_sh("ip link show br0").succeeded());
}

#[test]
fn an_internal_port_works_on_in_another_namespace() {
    let switch = Switch::start();
    switch.add_bridge("br0", "");
    let (host, container) = (switch.add_host(1, "br0"), Namespace::new());
    switch.vsctl("add-port br0 inner -- set interface inner type=internal");
    switch.sh(&format!("ip link set inner netns {}", container.path()));
    container.sh("ip addr add 10.0.0.9/24 dev inner; ip link set inner up");
    wait_for("a ping", || container.reaches(&host.ip));
    host.transfer_to(&container, "10.0.0.9", 1 << 20);
}

#[test]
fn a_port_that_cannot_open_says_why() {
    let (switch, _a, _b) = wire();
    switch.namespace().cable("taken", switch.namespace(), "spare");
    for (name, settings, reason) in [
        ("absent", "type=system", "No such device"),
        ("lo", "type=system", "not Ethernet"),
        ("taken", "type=internal", "another kind of interface"),
        ("sixteen-letters-", "type=internal", "15 bytes"),
        ("spare", "options:n_rxq=many", "n_rxq=many"),
        ("odd", "type=dummy", "--enable-dummy"),
    ] {
        switch.attempt("vsctl", &format!("add-port br0 {name} -- set interface {name} {settings}"));
        let error = switch.get(&format!("interface {name} error"));
        assert!(error.contains(reason), "{name}: {error}");
    }
}

#[test]
fn af_xdp_forwards_in_each_mode_and_its_program_goes_with_the_port_or_the_daemon() {
    let (mut switch, a, b) = wire();
    a.disable_offloads();
    b.disable_offloads();
    for (mode, sign) in [("generic", " xdpgeneric "), ("native", " xdp "), ("best-effort", " xdp ")] {
        switch.vsctl(&format!("set interface p1 type=afxdp options:xdp-mode={mode}"));
        assert!(switch.sh("ip link show p1").contains(sign), "{mode}");
        wait_for("a ping", || a.reaches(&b.ip));
        a.transfer(&b);
        b.transfer(&a);
    }
    switch.vsctl("set interface p1 type=system -- set interface p2 type=afxdp");
    assert!(!switch.sh("ip link show p1").contains("xdp"));
    switch.kill();
    wait_for("the program to go", || !switch.sh("ip link show p2").contains("xdp"));
}

#[test]
fn af_xdp_reads_each_queue_and_refuses_more_than_the_nic_has() {
    let (switch, host) = (Switch::start(), e2e::Namespace::new());
    switch.add_bridge("br0", "fail_mode=secure");
    let queues = "numrxqueues 2 numtxqueues 2";
    switch.sh(&format!("ip link add nic up {queues} type veth peer name eth0 {queues} netns {}", host.path()));
    host.sh("ip link set eth0 up; ip addr add 10.0.0.1/24 dev eth0; ethtool -K eth0 tx off
             ip neigh add 10.0.0.2 lladdr 02:00:00:00:00:02 dev eth0");
    let receiver = switch.add_host(2, "br0");
    switch.attempt("vsctl", "add-port br0 nic -- set interface nic type=afxdp options:n_rxq=3");
    assert!(switch.get("interface nic error").contains("the NIC has 2 queues"));
    for mode in ["native", "generic"] {
        switch.vsctl(&format!("set interface nic ofport_request=1 options:n_rxq=2 options:xdp-mode={mode}"));
        switch.add_flows("br0", &["in_port=1,actions=2"]);
        assert_eq!(switch.appctl("--json dpif-netdev/pmd-rxq-show").matches("\"nic").count(), 2);
        let tap = receiver.tap();
        // Each socket hashes to a queue of its own choosing.
        for _ in 0..32 {
            host.enter(|| std::net::UdpSocket::bind("10.0.0.1:0")?.send_to(b"queued", "10.0.0.2:9")).unwrap();
        }
        tap.expect(b"queued", 32);
    }
}

#[test]
fn set_queue_chooses_an_htb_class_and_the_queue_counts_it() {
    let (switch, a, b) = wire();
    switch.vsctl(
        "set port p2 qos=@q -- --id=@q create qos type=linux-htb other_config:max-rate=20000000 queues:1=@one \
         -- --id=@one create queue other_config:min-rate=1000000 other_config:priority=2 other_config:burst=50000",
    );
    assert!(switch.sh("tc class show dev p2").contains("1:2 parent 1:fffe prio 2 rate 1Mbit ceil 20Mbit"));
    switch.add_flows("br0", &["priority=9,in_port=1,dl_vlan=5,actions=set_queue:1,2"]);
    let (sender, receiver) = (a.tap(), b.tap());
    ["", "81000005", "81000005", ""].iter().for_each(|tags| sender.send(&broadcast(tags, 86)));
    sender.send(&broadcast("", 86));
    receiver.expect(&TEST_ETHERTYPE, 5);
    let expected = "QoS: p2 linux-htb\nmax-rate: 20000000\n\n\
        Default:\n  burst: 12512\n  min-rate: 12000\n  max-rate: 20000000\n  tx_packets: 3\n  tx_bytes: 300\n  tx_errors: 0\n\n\
        Queue 1:\n  burst: 50000\n  priority: 2\n  min-rate: 1000000\n  max-rate: 20000000\n  tx_packets: 2\n";
    let shown = switch.appctl("qos/show p2");
    assert!(shown.starts_with(expected), "{shown}");
    switch.vsctl("clear port p2 qos");
    assert!(!switch.sh("tc qdisc show dev p2").contains("htb"));
}

#[test]
fn a_port_without_qos_keeps_its_own_tc_settings_and_sends_through_them() {
    let switch = Switch::start();
    switch.add_bridge("br0", "");
    let (a, b) = (switch.add_host(1, "br0"), Host::new(2, switch.namespace()));
    switch.sh("tc qdisc add dev p2 root handle 5: tbf rate 1gbit burst 100k latency 50ms");
    switch.vsctl("add-port br0 p2");
    let receiver = b.tap();
    a.tap().send(&broadcast("", 86));
    receiver.expect(&TEST_ETHERTYPE, 1);
    switch.vsctl("set port p2 qos=@q -- --id=@q create qos type=linux-noop");
    switch.vsctl("del-port p2");
    assert!(switch.sh("tc -s qdisc show dev p2").contains("Sent 100 bytes 1 pkt"));
}

#[test]
fn a_queueing_discipline_is_installed_or_its_absence_is_logged() {
    let (switch, _a, _b) = wire();
    for kind in ["hfsc", "sfq", "codel", "fq_codel", "netem"] {
        let present = switch
            .namespace()
            .try_sh(&format!("tc qdisc add dev lo root {kind}; tc qdisc del dev lo root"))
            .succeeded();
        switch.vsctl(&format!("set port p2 qos=@q -- --id=@q create qos type=linux-{kind}"));
        assert_eq!(switch.sh("tc qdisc show dev p2").contains(&format!("qdisc {kind} 1:")), present);
        assert_eq!(switch.log().contains(&format!("lacks the {kind} queueing discipline")), !present, "{kind}");
    }
}
