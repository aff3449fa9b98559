//! Tunnels keep a host's aggregates whole on kernel ports.

use std::net::UdpSocket;

use e2e::{Host, Namespace, Switch, broadcast, hex, wait_for};
use nix::sys::socket::{setsockopt, sockopt};

use crate::{add_tunnel, join_underlay, underlay_addresses};

fn kernel_version() -> [u32; 2] {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    [(); 2].map(|()| numbers.next().unwrap().parse().unwrap())
}

/// The mean length of the frames that an interface has received.
fn mean_received(namespace: &Namespace, interface: &str) -> u64 {
    let line = namespace.sh(&format!("grep -w {interface} /proc/net/dev"));
    let counts: Vec<u64> = line.split_once(':').unwrap().1.split_whitespace().map(|it| it.parse().unwrap()).collect();
    counts[0] / counts[1]
}

/// Sends TCP from one switch to another. Returns the mean frame on the cable between them, and at the far host.
fn frames_of_a_transfer(tunnel: &str, port_options: &str) -> [u64; 2] {
    let switches = [Switch::start(), Switch::start()];
    join_underlay([&switches[0], &switches[1]]);
    let [near, far]: [Host; 2] = [1, 2].map(|number| {
        let switch = &switches[usize::from(number) - 1];
        switch.sh("ethtool -K wire tx on");
        switch.add_bridge("br0", "");
        add_tunnel(switch, "tunnel", 9, &tunnel.replace("PEER", &(3 - number).to_string()));
        let host = switch.add_host(number, "br0");
        switch.vsctl(&format!("set interface wire {port_options} -- set interface {} {port_options}", host.port));
        host.sh("ip link set eth0 mtu 1380");
        host
    });
    wait_for("a ping", || near.reaches(&far.ip));
    // Otherwise TCP makes its aggregates as small as the machine is slow.
    near.sh("sysctl -qw net.ipv4.tcp_min_tso_segs=32");
    near.transfer_to(&far, &far.ip, 2 << 20);
    [mean_received(switches[1].namespace(), "wire"), mean_received(&far, "eth0")]
}

#[test]
fn an_aggregate_crosses_a_tunnel_as_one_unless_joining_is_off() {
    for tunnel in ["vxlan remote_ip=192.0.2.PEER key=5", "geneve remote_ip=fc00::PEER"] {
        let [cable, host] = frames_of_a_transfer(tunnel, "options:join-segments=true");
        assert_eq!(cable > 1514, kernel_version() >= [6, 9], "{tunnel}: {cable}");
        assert!(host > 1514 || cable <= 1514, "{tunnel}: {host}");
    }
    let lens = frames_of_a_transfer("vxlan remote_ip=192.0.2.PEER", "options:join-segments=false");
    assert!(lens.iter().all(|&len| len <= 1514), "{lens:?}");
}

#[test]
fn open_vswitchs_userspace_datapath_gets_each_piece_alone_though_the_veth_has_its_offloads_on() {
    let switches = [Switch::start(), Switch::ovs()];
    join_underlay([&switches[0], &switches[1]]);
    switches[0].sh("ethtool -K wire tx on");
    let [near, far] = [1, 2].map(|number| {
        let switch = &switches[usize::from(number) - 1];
        switch.add_bridge("br0", "");
        add_tunnel(switch, "tunnel", 9, &format!("geneve remote_ip=192.0.2.{}", 3 - number));
        let host = switch.add_host(number, "br0");
        host.sh("ip link set eth0 mtu 1380");
        host
    });
    wait_for("a ping", || near.reaches(&far.ip));
    near.transfer_to(&far, &far.ip, 1 << 20);
    assert!(mean_received(switches[1].namespace(), "wire") <= 1514);
}

#[test]
fn each_datagram_of_an_aggregate_leaves_the_tunnel_that_it_names() {
    let (switch, far) = (Switch::start(), Namespace::new());
    switch.namespace().cable("wire", &far, "wire");
    far.sh(&underlay_addresses("wire", 2));
    ["br0", "under"].iter().for_each(|bridge| switch.add_bridge(bridge, ""));
    switch.vsctl("add-port under wire");
    switch.sh(&underlay_addresses("under", 1));
    add_tunnel(&switch, "vx", 9, "vxlan remote_ip=192.0.2.2 key=flow");
    let hosts = [1, 2].map(|number| switch.add_host(number, "br0"));
    switch.add_flows("br0", &["in_port=9,tun_id=1,actions=1", "in_port=9,tun_id=2,actions=2"]);
    wait_for("the underlay", || far.reaches("192.0.2.1"));
    let (taps, sender) = (hosts.each_ref().map(Host::tap), far.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap());
    let inner = |number: u8| [broadcast("", 90), b"inside".to_vec(), vec![number; 4]].concat();
    let datagram = |number: u8| [hex(&format!("08000000 00000{}00", 1 + number % 2)), inner(number)].concat();
    setsockopt(&sender, sockopt::UdpGsoSegment, &datagram(0).len().try_into().unwrap()).unwrap();
    sender.send_to(&(0..6).flat_map(datagram).collect::<Vec<_>>(), "192.0.2.1:4789").unwrap();
    assert_eq!(taps.map(|tap| tap.expect(b"inside", 3)), [[0, 2, 4], [1, 3, 5]].map(|numbers| numbers.map(inner)));
}
