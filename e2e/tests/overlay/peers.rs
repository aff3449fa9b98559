//! Tunnels between Turnout and Open vSwitch.

use e2e::{Host, Switch, wait_for};

use crate::{add_tunnel, join_underlay, packets, route_over_tunnel};

struct Pair {
    switches: [Switch; 2],
    hosts: [Host; 2],
}

impl Pair {
    fn new() -> Self {
        let switches = [Switch::start(), Switch::ovs()];
        join_underlay([&switches[0], &switches[1]]);
        let hosts = [1, 2].map(|number| {
            let switch = &switches[usize::from(number) - 1];
            switch.add_bridge("br0", "");
            let host = switch.add_host(number, "br0");
            host.sh("ip link set eth0 mtu 1380");
            host
        });
        Self { switches, hosts }
    }

    /// Replaces port 9 at both ends. `PEER` stands for the number in the other end's address.
    fn connect(&self, settings: &str) {
        for (switch, peer) in self.switches.iter().zip(["2", "1"]) {
            switch.vsctl("--if-exists del-port tunnel");
            add_tunnel(switch, "tunnel", 9, &settings.replace("PEER", peer));
        }
    }

    fn carries_tcp(&self, what: &str) {
        let [near, far] = &self.hosts;
        wait_for(what, || near.reaches(&far.ip));
        near.transfer_to(far, &far.ip, 200_000);
        far.transfer_to(near, &near.ip, 200_000);
    }
}

#[test]
fn each_type_of_tunnel_carries_tcp() {
    let pair = Pair::new();
    for settings in [
        "vxlan remote_ip=192.0.2.PEER key=5",
        "vxlan remote_ip=fc00::PEER key=0xffffff csum=true dst_port=8472",
        "geneve remote_ip=192.0.2.PEER csum=true",
        "geneve remote_ip=fc00::PEER key=7",
        "gre remote_ip=192.0.2.PEER",
        "gre remote_ip=192.0.2.PEER key=0xfedcba98 csum=true",
        // Open vSwitch 3.1 sends wrong checksums if it numbers its packets too.
        "gre remote_ip=192.0.2.PEER key=1 seq=true",
        "ip6gre remote_ip=fc00::PEER key=3",
        "erspan remote_ip=192.0.2.PEER key=1023 erspan_ver=1 erspan_idx=7",
        "ip6erspan remote_ip=fc00::PEER key=5 erspan_ver=2 erspan_dir=1 erspan_hwid=3",
    ] {
        pair.connect(settings);
        pair.carries_tcp(settings);
    }
}

#[test]
fn layer_3_tunnels_carry_packets_without_their_ethernet_headers() {
    let pair = Pair::new();
    route_over_tunnel(&pair.switches, pair.hosts.each_ref());
    for settings in [
        "gre remote_ip=192.0.2.PEER packet_type=legacy_l3",
        "vxlan remote_ip=192.0.2.PEER exts=gpe packet_type=legacy_l3",
        // Open vSwitch 3.1 sends GTP-U with wrong checksums, so that is left to a differential test.
    ] {
        pair.connect(settings);
        pair.carries_tcp(settings);
    }
}

#[test]
fn flows_choose_the_far_end_the_key_and_geneve_options() {
    let pair = Pair::new();
    pair.connect("geneve remote_ip=flow key=flow");
    for (switch, (own, peer)) in pair.switches.iter().zip([(1, 2), (2, 1)]) {
        switch.ofctl(
            "add-tlv-map br0 {class=0x102,type=0x80,len=4}->tun_metadata0,{class=0xffff,type=1,len=8}->tun_metadata3",
        );
        switch.ofctl("del-flows br0");
        let send = format!(
            "in_port={own},actions=set_field:192.0.2.{peer}->tun_dst,set_tunnel:{own}00,\
             set_field:0x{own}0->tun_metadata0,set_field:0x1122334455667788->tun_metadata3,9"
        );
        let receive = format!(
            "in_port=9,tun_src=192.0.2.{peer},tun_id={peer}00,tun_metadata0=0x{peer}0,\
             tun_metadata3=0x1122334455667788,actions={own}"
        );
        switch.add_flows("br0", &[&send, &receive]);
    }
    pair.carries_tcp("a ping with options");

    // A megaflow for one option value must not serve another.
    let [turnout, ovs] = &pair.switches;
    turnout.add_flows("br0", &["cookie=5,in_port=9,tun_metadata0=0x21,actions=drop"]);
    ovs.add_flows(
        "br0",
        &["in_port=2,actions=set_field:192.0.2.1->tun_dst,set_tunnel:200,set_field:0x21->tun_metadata0,9"],
    );
    wait_for("the other value", || {
        !pair.hosts[0].reaches(&pair.hosts[1].ip) && packets(turnout, "br0", "cookie=5/-1") > 0
    });
}

#[test]
fn bfd_watches_a_tunnel() {
    let pair = Pair::new();
    pair.connect("geneve remote_ip=192.0.2.PEER key=flow");
    for switch in &pair.switches {
        switch.vsctl("set interface tunnel bfd:enable=true bfd:oam=true bfd:min_rx=300 bfd:min_tx=300");
    }
    let is_up = |switch: &Switch| switch.get("interface tunnel bfd_status").contains(" state=up");
    wait_for("both ends to be up", || pair.switches.iter().all(is_up));
    pair.switches[1].vsctl("del-port wire");
    wait_for("the loss to be noticed", || !is_up(&pair.switches[0]));
}
