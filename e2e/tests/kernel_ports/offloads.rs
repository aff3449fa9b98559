//! Aggregates and unfinished checksums of every kind, and ports that must have neither.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;

use e2e::PATIENCE;
use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};

use super::*;

/// The ones' complement sum of RFC 1071. It is zero over data with a right checksum.
fn sum(bytes: &[u8]) -> u16 {
    let words = bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0)));
    (words.sum::<u64>() % 0xffff).try_into().unwrap()
}

/// A frame for host 2 from 10.0.0.1, with a right IP checksum.
fn ipv4(protocol: u8, id: u16, payload: &[u8]) -> Vec<u8> {
    let mut header =
        hex(&format!("4500 {:04x} {id:04x} 4000 40{protocol:02x} 0000 0a000001 0a000002", 20 + payload.len()));
    let checksum = !sum(&header);
    header[10..12].copy_from_slice(&checksum.to_be_bytes());
    [&hex("020000000002 020000000001 0800"), &header, payload].concat()
}

/// Four full TCP segments in a row, whose IP identification rises by `step`.
fn segments(step: u16) -> Vec<Vec<u8>> {
    let segment = |number: u16| {
        let mut tcp = hex(&format!("1388 1389 {:08x} 00000001 5010 ffff 0000 0000", number * 1000));
        tcp.extend(b"segment!".repeat(125));
        let checksum = !sum(&[hex("0a000001 0a000002 0006 03fc"), tcp.clone()].concat());
        tcp[16..18].copy_from_slice(&checksum.to_be_bytes());
        ipv4(6, 7 + number * step, &tcp)
    };
    (0..4).map(segment).collect()
}

fn listener(host: &Host) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind("[::]:7")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn next_datagram(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 65_536];
    let len = socket.recv(&mut buffer).expect("a datagram");
    buffer[..len].to_vec()
}

/// Has everything that `send` sends wait for the daemon, which then finds it all at once.
fn while_stopped(switch: &mut Switch, send: impl FnOnce()) {
    switch.daemon().signal(Signal::SIGSTOP);
    send();
    switch.daemon().signal(Signal::SIGCONT);
}

/// The host sends wire-sized frames, and its port merges those that arrive together, as any real NIC does.
fn merge_like_a_nic(switch: &Switch, host: &Host, features: &str) {
    host.sh("ethtool -K eth0 tx off");
    switch.sh(&format!(
        "ethtool -K {0} gro on {features}
         unshare -m sh -ec 'mount -t sysfs none /sys; cd /sys/class/net/{0}
                            echo 50000000 >gro_flush_timeout; echo 2 >napi_defer_hard_irqs'",
        host.port
    ));
}

/// A virtual machine's end of the TAP `vnet0`, which is a system port that sends everything to port 2.
fn guest(switch: &Switch) -> File {
    let file = switch.namespace().enter(|| File::options().read(true).write(true).open("/dev/net/tun")).unwrap();
    let mut request = [0_u8; 40];
    request[..5].copy_from_slice(b"vnet0");
    // A TAP with virtio-net headers.
    request[16..18].copy_from_slice(&0x5002_u16.to_ne_bytes());
    // SAFETY: the request is as long as an ifreq.
    assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) }, 0);
    switch.vsctl("add-port br0 vnet0 -- set interface vnet0 ofport_request=9");
    switch.add_flows("br0", &["in_port=9,actions=2"]);
    file
}

/// Leaves a frame's UDP datagram, which starts at `l4`, for the host to cut into fragments (UFO).
fn send_unfragmented(mut guest: &File, frame: &[u8], l4: u16) {
    let header = [[1, 3], (l4 + 8).to_ne_bytes(), 1400_u16.to_ne_bytes(), l4.to_ne_bytes(), 6_u16.to_ne_bytes()];
    guest.write_all(&[header.as_flattened(), frame].concat()).unwrap();
}

#[test]
fn a_datagram_that_a_guest_leaves_unfragmented_arrives_and_the_port_goes_on() {
    let (switch, _a, b) = warped_wire();
    b.sh("sysctl -w net.ipv6.conf.eth0.disable_ipv6=0; ip addr add fd00::2/64 dev eth0 nodad");
    let (guest, receiver) = (guest(&switch), listener(&b));
    let data: Vec<u8> = (0..=250).cycle().take(4000).collect();
    let udp = [hex("0007 0007 0fa8 0000"), data.clone()].concat();
    let addresses = "fd000000000000000000000000000001 fd000000000000000000000000000002";
    let ipv6 = |rest: &str| [hex(&format!("020000000002 020000000001 86dd 60000000 {rest}")), udp.clone()].concat();
    let with_options = ipv6(&format!("0fb0 0040 {addresses} 1100 0104 00000000"));
    for (frame, l4) in [(ipv4(17, 1, &udp), 34), (ipv6(&format!("0fa8 1140 {addresses}")), 54), (with_options, 62)] {
        send_unfragmented(&guest, &frame, l4);
        (&guest).write_all(&[vec![0; 10], ipv4(17, 2, &hex("0007 0007 0009 0000 2a"))].concat()).unwrap();
        assert!(next_datagram(&receiver) == data, "UDP at {l4}");
        assert_eq!(next_datagram(&receiver), [42]);
    }
    expect_statistic(&switch, "vnet0", "rx_restarts", 0);
}

#[test]
fn without_a_socket_filter_the_lack_is_a_problem_and_a_stopped_port_is_reopened() {
    let switch = Switch::builder().prepare();
    let _daemon = launch(&switch, confined_daemon(&switch, "", "-bpf,-sys_admin"));
    switch.add_bridge("br0", "fail_mode=secure");
    let host = switch.add_host(2, "br0");
    let (guest, receiver) = (guest(&switch), host.tap());
    let is_filtered = !switch.appctl("problems/show").contains("vnet0: it loses");
    let needs_privilege = std::fs::read_to_string("/proc/sys/kernel/unprivileged_bpf_disabled").unwrap() != "0\n";
    assert!(!(is_filtered && needs_privilege));
    send_unfragmented(&guest, &ipv4(17, 1, &[hex("0007 0007 0fa8 0000"), vec![0; 4000]].concat()), 34);
    wait_for("ordinary frames to pass", || {
        (&guest).write_all(&[vec![0; 10], broadcast("", 46)].concat()).unwrap();
        !receiver.frames(&TEST_ETHERTYPE).is_empty()
    });
    // Only some kernels lose the ring's slot along with the datagram.
    if switch.log().contains("vnet0: it stopped receiving") {
        expect_statistic(&switch, "vnet0", "rx_restarts", 1);
        assert!(!switch.log().contains("deleted interface"));
        assert!(counter(&switch, 9, "rx", "drop") > 1);
    }
    assert!(is_filtered || counter(&switch, 9, "rx", "drop") >= 1);
}

#[test]
fn udp_aggregates_keep_their_place_among_single_datagrams() {
    let (mut switch, a, b) = wire();
    wait_for("a ping", || a.reaches(&b.ip));
    let (sender, receiver) = (a.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap(), listener(&b));
    setsockopt(&sender, sockopt::UdpGsoSegment, &100).unwrap();
    let datagrams: Vec<_> = (0..60).map(|number| [number; 100]).collect();
    for options in ["n_rxq=1", "n_rxq=3"] {
        switch.vsctl(&format!("set interface p1 options:{options}"));
        while_stopped(&mut switch, || {
            for (single, aggregate) in datagrams.chunks(6).map(|chunk| chunk.split_at(1)) {
                [single, aggregate]
                    .iter()
                    .for_each(|part| _ = sender.send_to(part.as_flattened(), "10.0.0.2:7").unwrap());
            }
        });
        datagrams.iter().for_each(|datagram| assert_eq!(next_datagram(&receiver), datagram));
    }
}

#[test]
fn what_rx_gro_list_has_merged_arrives_tagged_or_not() {
    let (switch, a, b) = wire();
    merge_like_a_nic(&switch, &a, "rx-gro-list on");
    wait_for("a ping", || a.reaches(&b.ip));
    let (sender, receiver) = (a.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap(), listener(&b));
    let (before, mut sent) = (counter(&switch, 1, "rx", "pkts"), 0);
    for actions in ["2", "mod_vlan_vid:0,2"] {
        switch.add_flows("br0", &[&format!("priority=9,udp,in_port=1,actions={actions}")]);
        (0..20).for_each(|number| _ = sender.send_to(&[number; 1200], "10.0.0.2:7").unwrap());
        (0..20).for_each(|number| assert_eq!(next_datagram(&receiver), [number; 1200]));
        sent += 20;
    }
    assert!(counter(&switch, 1, "rx", "pkts") - before < sent, "nothing was merged");
}

#[test]
fn a_checksum_inside_a_hosts_own_tunnel_is_finished_for_the_nic() {
    let (switch, a, b) = wire();
    for (host, peer, address) in [(&a, &b, "10.1.0.1"), (&b, &a, "10.1.0.2")] {
        host.sh(&format!("ip link add vx up type vxlan id 1 remote {} dstport 4789 dev eth0", peer.ip));
        host.sh(&format!("ip addr add {address}/24 dev vx"));
    }
    a.transfer_to(&b, "10.1.0.2", 1 << 20);
    let (tap, _listener) = (b.tap(), listener(&b));
    a.enter(|| UdpSocket::bind("0.0.0.0:0")?.send_to(b"tunnelled!", "10.1.0.2:7")).unwrap();
    let inner = &tap.expect(b"tunnelled!", 1)[0][50 + 14..];
    assert_eq!(sum(&[&hex("0011 0012"), &inner[12..]].concat()), 0);
    assert!(switch.get("interface p2 status:tx_offloads").contains("checksum,tcp"));
}

#[test]
fn exact_frames_copies_what_a_nic_would_merge_and_stops_every_other_sender() {
    let (switch, a, b) = wire();
    merge_like_a_nic(&switch, &a, "");
    let merges = || switch.sh("ethtool -k p1").contains("generic-receive-offload: on");
    switch.vsctl("set interface p1 options:exact-frames=true -- set interface p2 options:exact-frames=true");
    assert!(!merges());
    assert_eq!(switch.get("interface p2 status:tx_offloads"), "none");
    let (sender, receiver) = (a.tap(), b.tap());
    // As a DHCP client sends.
    let send = "import socket; s = socket.socket(17, 3); s.bind(('p2', 0)); s.send(bytes(12) + b'\\x08\\x00segment!')";
    assert!(switch.namespace().try_sh(&format!("python3 -c \"{send}\"")).failure().contains("No buffer space"));
    segments(0).iter().for_each(|frame| sender.send(frame));
    assert!(receiver.expect(b"segment!", 4) == segments(0));
    switch.vsctl("remove interface p1 options exact-frames");
    assert!(merges());
}

#[test]
fn segments_are_joined_for_a_veth_peer_unless_that_is_turned_off() {
    let (mut switch, a, b) = wire();
    let (sender, receiver) = (a.tap(), b.tap());
    while_stopped(&mut switch, || segments(1).iter().for_each(|frame| sender.send(frame)));
    assert_eq!(receiver.expect(b"segment!", 1)[0].len(), 54 + 4000);
    switch.vsctl("set interface p2 options:join-segments=false");
    while_stopped(&mut switch, || segments(1).iter().for_each(|frame| sender.send(frame)));
    assert!(receiver.expect(b"segment!", 4) == segments(1));
}
