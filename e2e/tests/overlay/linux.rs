//! Tunnels that rely on the host's routes, neighbours and sockets.

use e2e::{Host, Namespace, Switch, wait_for};

use crate::{add_tunnel, packets, route_over_tunnel, underlay_addresses};

/// A switch with host 1 on `br0`, and a cable from its `wire` to that of a Linux machine.
fn cabled() -> (Switch, Host, Namespace) {
    let (switch, far) = (Switch::start(), Namespace::new());
    switch.add_bridge("br0", "");
    let near = switch.add_host(1, "br0");
    near.sh("ip link set eth0 mtu 1400");
    switch.namespace().cable("wire", &far, "wire");
    far.sh(&underlay_addresses("wire", 2));
    (switch, near, far)
}

fn put_wire_on_a_bridge(switch: &Switch) {
    switch.add_bridge("under", "");
    switch.vsctl("add-port under wire");
    switch.sh(&underlay_addresses("under", 1));
}

/// Makes a VXLAN between the two, with 10.0.0.2 at the far end. Neither host will need ARP.
fn connect(switch: &Switch, near: &Host, far: &Namespace, addresses: [&str; 2]) {
    far.sh(&format!(
        "ip link add vx up address 02:00:00:00:00:02 mtu 1400 type vxlan id 5 remote {} local {} dstport 4789
         ip addr add 10.0.0.2/24 dev vx; ip neigh add {} lladdr {} dev vx",
        addresses[0], addresses[1], near.ip, near.mac
    ));
    near.sh("ip neigh replace 10.0.0.2 lladdr 02:00:00:00:00:02 dev eth0");
    add_tunnel(switch, "vx", 9, &format!("vxlan remote_ip={} key=5", addresses[1]));
}

/// The very first packet gets through, and TCP does both ways with the hosts' offloads on.
fn check_traffic(near: &Host, far: &Namespace) {
    near.sh("ping -n -c1 -W20 10.0.0.2");
    near.transfer_to(far, "10.0.0.2", 1 << 20);
    far.sh("ping -n -c1 -W20 10.0.0.1");
    let listener = near.enter(|| std::net::TcpListener::bind("10.0.0.1:0")).unwrap();
    let mut sender = far.enter(|| std::net::TcpStream::connect(listener.local_addr().unwrap())).unwrap();
    let (mut receiver, mut received) = (listener.accept().unwrap().0, Vec::new());
    receiver.set_read_timeout(Some(e2e::PATIENCE)).unwrap();
    let payload: Vec<u8> = (0_u32..1 << 18).flat_map(u32::to_be_bytes).collect();
    let sent = payload.clone();
    std::thread::spawn(move || std::io::Write::write_all(&mut sender, &sent));
    std::io::Read::read_to_end(&mut receiver, &mut received).unwrap();
    assert!(received == payload, "TCP data was damaged");
}

const FAMILIES: [[&str; 2]; 2] = [["192.0.2.1", "192.0.2.2"], ["fc00::1", "fc00::2"]];

#[test]
fn an_address_on_a_bridge_needs_the_host_only_until_the_neighbor_is_known() {
    for addresses in FAMILIES {
        let (switch, near, far) = cabled();
        put_wire_on_a_bridge(&switch);
        connect(&switch, &near, &far, addresses);
        check_traffic(&near, &far);
        assert_eq!(switch.get("interface vx status"), "{tunnel_egress_iface=under, tunnel_egress_iface_carrier=up}");
        assert!(switch.appctl("tnl/neigh/show").contains(addresses[1]));
        let trace = switch.appctl("ofproto/trace br0 in_port=1");
        assert!(trace.contains("bridge(\"under\")") && !trace.contains("IP stack"), "{trace}");
    }
}

#[test]
fn an_address_on_an_ordinary_nic_works_too() {
    for addresses in FAMILIES {
        let (switch, near, far) = cabled();
        switch.sh(&underlay_addresses("wire", 1));
        connect(&switch, &near, &far, addresses);
        check_traffic(&near, &far);
        assert_eq!(switch.get("interface vx status:tunnel_egress_iface"), "wire");
    }
}

#[test]
fn gre_and_geneve_cross_ordinary_nics_and_are_fragmented_if_allowed() {
    let switches = [Switch::start(), Switch::start()];
    switches[0].namespace().cable("wire", switches[1].namespace(), "wire");
    let [near, far] = [1, 2].map(|number| {
        let switch = &switches[usize::from(number) - 1];
        switch.sh(&underlay_addresses("wire", number));
        switch.add_bridge("br0", "");
        switch.add_host(number, "br0")
    });
    for (settings, mtu) in [
        ("gre remote_ip=192.0.2.PEER key=1 csum=true seq=true df_default=false", 1500),
        ("geneve remote_ip=192.0.2.PEER df_default=false", 1500),
        ("gre remote_ip=fc00::PEER seq=true", 1400),
        ("geneve remote_ip=fc00::PEER dst_port=7000", 1500),
    ] {
        for ((switch, host), peer) in switches.iter().zip([&near, &far]).zip(["2", "1"]) {
            host.sh(&format!("ip link set eth0 mtu {mtu}"));
            switch.vsctl("--if-exists del-port tunnel");
            add_tunnel(switch, "tunnel", 9, &settings.replace("PEER", peer));
        }
        near.transfer_to(&far, &far.ip, 200_000);
    }
}

#[test]
fn the_other_kinds_run_between_an_ordinary_nic_and_a_bridge() {
    let switches = [Switch::start(), Switch::start()];
    switches[0].namespace().cable("wire", switches[1].namespace(), "wire");
    put_wire_on_a_bridge(&switches[0]);
    switches[1].sh(&underlay_addresses("wire", 2));
    let [near, far] = [1, 2].map(|number| {
        let switch = &switches[usize::from(number) - 1];
        switch.add_bridge("br0", "");
        // ERSPAN shares its sockets with this.
        add_tunnel(switch, "other", 10, "gre remote_ip=192.0.2.3");
        let host = switch.add_host(number, "br0");
        host.sh("ip link set eth0 mtu 1400");
        host
    });
    route_over_tunnel(&switches, [&near, &far]);
    for settings in [
        "erspan remote_ip=192.0.2.PEER key=1",
        "ip6erspan remote_ip=fc00::PEER erspan_ver=2",
        "gtpu remote_ip=fc00::PEER key=7",
        "srv6 remote_ip=fc00::PEER",
        "bareudp remote_ip=192.0.2.PEER dst_port=6635 payload_type=ip csum=true",
    ] {
        for (switch, peer) in switches.iter().zip(["2", "1"]) {
            switch.vsctl("--if-exists del-port tunnel");
            add_tunnel(switch, "tunnel", 9, &settings.replace("PEER", peer));
        }
        near.transfer_to(&far, &far.ip, 100_000);
        far.transfer_to(&near, &near.ip, 100_000);
    }
}

#[test]
fn a_route_gives_the_source_address() {
    let (switch, near, far) = cabled();
    put_wire_on_a_bridge(&switch);
    far.sh("ip addr add 198.51.100.2/32 dev lo");
    switch.sh("ip addr add 192.0.2.7/24 dev under; ip addr add 192.0.2.8/24 dev under
               ip route add 198.51.100.0/24 via 192.0.2.2 src 192.0.2.7");
    // The far end counts by source.
    far.sh("nft 'add table t; add chain t c { type filter hook input priority 0; }
                 add rule t c ip saddr 192.0.2.7 udp dport 4789 counter
                 add rule t c ip saddr 192.0.2.8 udp dport 4789 counter'");
    connect(&switch, &near, &far, ["192.0.2.1", "198.51.100.2"]);
    let check = |origin: &str, source: &str| {
        assert_eq!(
            switch.appctl("ovs/route/lookup 198.51.100.2"),
            format!("src {source}\ngateway 192.0.2.2\ndev under\n")
        );
        let line = format!("{origin}: 198.51.100.0/24 dev under GW 192.0.2.2 SRC {source}\n");
        assert!(switch.appctl("ovs/route/show").contains(&line));
        let unused = format!("{source} udp dport 4789 counter packets 0 ");
        wait_for("a packet from it", || near.reaches("10.0.0.2") && !far.sh("nft list ruleset").contains(&unused));
    };
    check("Cached", "192.0.2.7");
    switch.appctl("ovs/route/add 198.51.100.0/24 under src=192.0.2.8 192.0.2.2");
    check("User", "192.0.2.8");
    for source in ["192.0.2.9", "fc00::1", "x"] {
        assert!(!switch.attempt("appctl", &format!("ovs/route/add 198.51.100.0/24 under src={source}")).succeeded());
    }
}

#[test]
fn erspans_numbers_go_on_after_a_take_over() {
    let (mut switch, near, far) = cabled();
    switch.sh(&underlay_addresses("wire", 1));
    add_tunnel(&switch, "tunnel", 9, "erspan remote_ip=192.0.2.2");
    switch.ofctl("del-flows br0");
    switch.add_flows("br0", &["dl_type=0x1234,actions=9"]);
    let (sender, wire) = (near.tap(), far.raw_socket("wire"));
    for number in 0..2 {
        sender.send(&e2e::hex(&format!("020000000002 020000000001 1234 {}", "00".repeat(46))));
        assert_eq!(wire.expect(&[0x10, 0, 0x88, 0xbe], 1)[0][38..42], [0, 0, 0, number]);
        if number == 0 {
            switch.take_over();
        }
    }
}

#[test]
fn cached_flows_follow_the_kernels_routes_and_neighbors() {
    let (switch, near, far) = cabled();
    put_wire_on_a_bridge(&switch);
    far.sh("ip addr add 198.51.100.2/32 dev lo; ip addr add 192.0.2.3/24 dev wire");
    connect(&switch, &near, &far, ["192.0.2.1", "198.51.100.2"]);
    let _traffic = near.spawn("ping -n -q -i 0.05 10.0.0.2 >/dev/null");
    assert!(!near.reaches("10.0.0.2"));
    switch.sh("ip route add 198.51.100.0/24 via 192.0.2.2");
    wait_for("the new route", || near.reaches("10.0.0.2"));
    assert_eq!(switch.appctl("ovs/route/lookup 198.51.100.2"), "src 192.0.2.1\ngateway 192.0.2.2\ndev under\n");
    assert!(switch.appctl("ovs/route/show").contains("Cached: 198.51.100.0/24 dev under GW 192.0.2.2 SRC 192.0.2.1\n"));

    switch.add_flows("under", &["dl_dst=02:00:00:00:00:77,udp,actions=drop"]);
    switch.sh("ip neigh replace 192.0.2.2 lladdr 02:00:00:00:00:77 dev under");
    wait_for("the new neighbour", || packets(&switch, "under", "udp") > 0);
    switch.sh("ip route replace 198.51.100.0/24 via 192.0.2.3");
    wait_for("the other gateway", || near.reaches("10.0.0.2"));
    switch.sh("ip route del 198.51.100.0/24");
    wait_for("the route to go", || switch.get("interface vx status") == "{}");
    assert!(!near.reaches("10.0.0.2"));

    switch.appctl("ovs/route/add 198.51.100.0/24 under 192.0.2.3");
    wait_for("the added route", || near.reaches("10.0.0.2"));
}

#[test]
fn the_udp_port_is_held_only_while_a_tunnel_needs_it() {
    let switch = Switch::start();
    switch.add_bridge("br0", "");
    let is_free = || switch.sh("ss -Huan sport = :4789").is_empty();
    assert!(is_free());
    add_tunnel(&switch, "vx", 9, "vxlan remote_ip=192.0.2.2");
    assert!(!is_free());
    switch.vsctl("del-port vx");
    assert!(is_free());
}

#[test]
fn a_udp_port_that_another_program_held_is_taken_when_it_is_free() {
    let (switch, near, far) = cabled();
    switch.sh(&underlay_addresses("wire", 1));
    let holder = switch.namespace().enter(|| std::net::UdpSocket::bind("0.0.0.0:4789")).unwrap();
    connect(&switch, &near, &far, FAMILIES[0]);
    assert!(!near.reaches("10.0.0.2"));
    drop(holder);
    wait_for("the socket", || near.reaches("10.0.0.2"));
}

#[test]
fn hosts_with_the_default_mtu_learn_the_tunnels_from_icmp() {
    for (addresses, is_on_a_bridge, mtu) in [(FAMILIES[0], false, 1450), (FAMILIES[1], true, 1430)] {
        let (switch, near, far) = cabled();
        if is_on_a_bridge {
            put_wire_on_a_bridge(&switch);
        } else {
            switch.sh(&underlay_addresses("wire", 1));
        }
        connect(&switch, &near, &far, addresses);
        // The far end offers segments that are too long, as a host with the default MTU would.
        far.sh("sysctl -qw net.ipv6.conf.vx.disable_ipv6=0; ip addr add fd00::2/64 dev vx nodad
                ip route add 10.0.0.1 dev vx advmss 1460; ip route add fd00::1 dev vx advmss 1440");
        near.sh("ip link set eth0 mtu 1500; sysctl -qw net.ipv6.conf.eth0.disable_ipv6=0
                 ip addr add fd00::1/64 dev eth0 nodad");
        for address in ["10.0.0.2", "fd00::2"] {
            near.transfer_to(&far, address, 200_000);
            assert!(near.sh(&format!("ip route get {address}")).contains(&format!("mtu {mtu}")));
        }
    }
}

#[test]
fn routing_rules_see_the_egress_mark() {
    let (switch, near, far) = cabled();
    switch.sh(&underlay_addresses("wire", 1));
    far.sh("ip addr add 198.51.100.2/32 dev lo");
    connect(&switch, &near, &far, ["192.0.2.1", "198.51.100.2"]);
    switch.sh("ip route add 198.51.100.2 via 192.0.2.2 table 7; ip rule add fwmark 7 table 7
               sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.wire.rp_filter=0");
    assert!(!near.reaches("10.0.0.2"));
    switch.vsctl("set interface vx options:egress_pkt_mark=7");
    wait_for("the marked route", || near.reaches("10.0.0.2"));
}
