//! Connection tracking, NAT, tunnels and OVN.

mod aggregates;
mod conntrack;
mod headers;
mod in_band;
mod ipsec;
mod kinds;
mod linux;
mod ovn;
mod packet_types;
mod peers;
mod sandbox;

use e2e::{Host, Switch};

/// The packets that the flows which match `filter` have counted.
fn packets(switch: &Switch, bridge: &str, filter: &str) -> u64 {
    let flows = switch.ofctl(&format!("dump-flows {bridge} {filter}"));
    flows.split("n_packets=").skip(1).map(|rest| rest.split(',').next().unwrap().parse::<u64>().unwrap()).sum()
}

/// Adds a port whose `settings` are its type and then its options.
fn add_tunnel(switch: &Switch, name: &str, number: u16, settings: &str) {
    let settings = settings.replace(' ', " options:");
    switch.vsctl(&format!("add-port br0 {name} -- set interface {name} ofport_request={number} type={settings}"));
}

/// Has port 9 of each switch, which carries no Ethernet, serve its host. They have the numbers 1 and 2.
fn route_over_tunnel(switches: &[Switch; 2], hosts: [&Host; 2]) {
    for (((switch, host), other), number) in switches.iter().zip(hosts).zip(hosts.iter().rev()).zip(1..) {
        host.sh(&format!("ip neigh replace {} lladdr 02:00:00:00:00:99 dev eth0", other.ip));
        let deliver =
            format!("in_port=9,actions=set_field:{}->eth_dst,set_field:02:00:00:00:00:99->eth_src,{number}", host.mac);
        switch.add_flows("br0", &[&format!("in_port={number},actions=9"), &deliver]);
    }
}

/// Gives the interface 192.0.2.N/24 and fc00::N/64.
fn underlay_addresses(interface: &str, number: u8) -> String {
    format!(
        "sysctl -qw net.ipv6.conf.{interface}.accept_dad=0 net.ipv6.conf.{interface}.disable_ipv6=0
         ip addr add 192.0.2.{number}/24 dev {interface}; ip addr add fc00::{number}/64 dev {interface} nodad
         ip link set {interface} up"
    )
}

/// Joins two switches by a cable on their bridges `under`, which have the addresses of numbers 1 and 2.
fn join_underlay(switches: [&Switch; 2]) {
    switches[0].namespace().cable("wire", switches[1].namespace(), "wire");
    for (switch, number) in switches.into_iter().zip(1..) {
        switch.add_bridge("under", "");
        switch.vsctl("add-port under wire");
        // Open vSwitch lets the kernel answer ARP on the NIC too, and takes only finished packets.
        switch.sh("sysctl -qw net.ipv4.conf.all.arp_ignore=1; ethtool -K wire tx off; ethtool -K under tx off");
        switch.sh(&underlay_addresses("under", number));
    }
}
