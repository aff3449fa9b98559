//! `userspace-tso-enable`. The guest is a second switch, with a virtio device and a host of its own.

use e2e::{Host, Switch, wait_for};

use crate::{add_device, bridge, start_dpdk};

/// Host 1, a vhost-user port, the guest and host 2. Each switch has offloads on or off.
fn chain(offloads: [bool; 2]) -> ([Switch; 2], [Host; 2]) {
    let [switch, guest] = offloads.map(|offloads| {
        let switch = bridge();
        switch.vsctl(&format!(
            "set Open_vSwitch . other_config:userspace-tso-enable={offloads} other_config:pmd-sleep-max=200"
        ));
        start_dpdk(&switch);
        switch
    });
    switch.vsctl("add-port br0 vm -- set interface vm type=dpdkvhostuser ofport_request=9");
    add_device(&guest, 9, &format!("net_virtio_user0,path={}/vm,queue_size=1024", switch.dir().display()));
    let hosts = [switch.add_host(1, "br0"), guest.add_host(2, "br0")];
    for (host, number) in hosts.iter().zip(1..) {
        host.sh(&format!("sysctl -qw net.ipv6.conf.eth0.disable_ipv6=0; ip addr add fd00::{number}/64 dev eth0 nodad"));
        // Otherwise TCP makes its aggregates as small as the machine is slow.
        host.sh("sysctl -qw net.ipv4.tcp_min_tso_segs=32");
    }
    wait_for("a ping", || hosts[0].reaches(&hosts[1].ip));
    ([switch, guest], hosts)
}

fn transfer_both_ways([a, b]: &[Host; 2]) {
    for (client, server, ipv6) in [(a, b, "fd00::2"), (b, a, "fd00::1")] {
        client.transfer(server);
        client.transfer_to(server, ipv6, 1 << 20);
    }
}

/// The mean length of the frames that a port has received.
fn mean_received_len(switch: &Switch) -> u64 {
    let dump = switch.ofctl("dump-ports br0 9");
    let number = |name| dump.split_once(name).unwrap().1.split(',').next().unwrap().parse::<u64>().unwrap();
    number("bytes=") / number("rx pkts=")
}

#[test]
fn aggregates_cross_a_vhost_port_whole_in_both_directions() {
    let (switches, hosts) = chain([true, true]);
    wait_for("the status", || switches[0].vsctl("get interface vm status").contains("tx_tcp_seg_offload=\"true\""));
    transfer_both_ways(&hosts);
    assert!(switches.iter().all(|switch| mean_received_len(switch) > 1514));
}

#[test]
fn a_guest_without_offloads_gets_finished_frames() {
    let (switches, hosts) = chain([true, false]);
    wait_for("the status", || switches[0].vsctl("get interface vm status").contains("tx_tcp_seg_offload=\"false\""));
    transfer_both_ways(&hosts);
}
