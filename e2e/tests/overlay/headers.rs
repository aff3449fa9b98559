//! Tunnel headers byte for byte, as the RFCs lay them out, and the choice of port.

use crate::sandbox::{OWN_MAC, PEER_MAC, Sandbox, ipv4, udp};
use crate::{add_tunnel, packets};

const OUTWARD: &str = "c0000201c0000202";
const INWARD: &str = "c0000202c0000201";
const UDP: u8 = 17;
const GRE: u8 = 47;

fn inner_packet(tos: u8) -> String {
    ipv4(tos, 9, UDP, "0a0000010a000002", &udp(1, 2, &"00".repeat(18)))
}

fn inner(tos: u8) -> String {
    format!("0200000000020200000000010800{}", inner_packet(tos))
}

fn sent(tos: u8, ttl: u8, protocol: u8, payload: &str) -> Vec<String> {
    vec![format!("{PEER_MAC}{OWN_MAC}0800{}", ipv4(tos, ttl, protocol, OUTWARD, payload))]
}

fn arriving(tos: u8, protocol: u8, addresses: &str, payload: &str) -> String {
    format!("{OWN_MAC}{PEER_MAC}0800{}", ipv4(tos, 64, protocol, addresses, payload))
}

fn vxlan(key: u32, frame: &str) -> String {
    udp(5000, 4789, &format!("08000000{key:06x}00{frame}"))
}

/// Has port 9 between `p1` and a known neighbour, and sends from UDP port 5000.
fn with_tunnel(settings: &str) -> Sandbox {
    let switch = Sandbox::new();
    add_tunnel(&switch, "tunnel", 9, settings);
    switch.appctl("tnl/neigh/set under 192.0.2.2 02:00:00:00:00:bb");
    switch.appctl("tnl/egress_port_range 5000 5000");
    switch.add_flows("br0", &["in_port=1,actions=9", "in_port=9,actions=1"]);
    switch
}

#[test]
fn vxlan_takes_one_push_and_one_output_and_counts_each_side_at_its_own_size() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2 key=5");
    assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, UDP, &vxlan(5, &inner(0))));
    let flows = switch.dpctl("dump-flows --names");
    assert!(flows.contains("actions:tnl_push(") && flows.trim_end().ends_with("),p3"), "{flows}");
    assert!(!flows.contains("10.0.0.") && !flows.contains("clone"), "{flows}");
    assert_eq!(switch.forward(3, &arriving(0, UDP, INWARD, &vxlan(5, &inner(0))), 1), [inner(0)]);
    let counters = switch.ofctl("dump-ports br0 9");
    assert!(counters.contains("rx pkts=1, bytes=60,") && counters.contains("tx pkts=1, bytes=60,"), "{counters}");
    assert!(switch.ofctl("dump-flows under in_port=LOCAL").contains("n_packets=1, n_bytes=110,"));
}

#[test]
fn tos_and_ttl_are_set_or_inherited_and_ecn_is_carried() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2 tos=inherit ttl=inherit");
    for (inner_tos, outer_tos) in [(0xb8, 0xb8), (0x21, 0x21), (0x23, 0x22)] {
        assert_eq!(switch.forward(1, &inner(inner_tos), 3), sent(outer_tos, 9, UDP, &vxlan(0, &inner(inner_tos))));
    }
    switch.vsctl("set interface tunnel options:tos=0x40 options:ttl=3");
    assert_eq!(switch.forward(1, &inner(0x21), 3), sent(0x41, 3, UDP, &vxlan(0, &inner(0x21))));

    let receive = |outer, tos| switch.forward(3, &arriving(outer, UDP, INWARD, &vxlan(0, &inner(tos))), 1);
    assert_eq!(receive(0x02, 0x22), [inner(0x22)]);
    assert_eq!(receive(0x03, 0x22), [inner(0x23)]);
    assert_eq!(receive(0x03, 0x20), [""; 0]);
}

#[test]
fn gre_numbers_its_packets_and_can_leave_out_the_ethernet_header() {
    let switch = with_tunnel("gre remote_ip=192.0.2.2 in_key=1 out_key=2 seq=true packet_type=legacy_l3");
    for number in 0..2 {
        let gre = format!("30000800 00000002 {number:08x} {}", inner_packet(0));
        assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, GRE, &gre));
    }
    let receive = |gre: String| switch.forward(3, &arriving(0, GRE, INWARD, &gre), 1);
    let bare = format!("{}0800{}", "00".repeat(12), inner_packet(0));
    assert_eq!(receive(format!("20000800 00000001 {}", inner_packet(0))), [bare]);
    assert_eq!(receive(format!("20000800 00000002 {}", inner_packet(0))), [""; 0]);
    assert_eq!(receive(format!("20006558 00000001 {}", inner(0))), [""; 0]);
}

#[test]
fn gres_checksum_covers_its_sequence_number() {
    let switch = with_tunnel("gre remote_ip=192.0.2.2 csum=true seq=true");
    for number in 0..3 {
        let frame = e2e::hex(&switch.forward(1, &inner(0), 3)[0]);
        let gre = &frame[34..];
        assert_eq!((gre[0], gre[11]), (0x90, number));
        assert_eq!(gre.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum::<u32>() % 0xffff, 0);
    }
}

#[test]
fn a_bridge_that_holds_both_a_tunnel_and_its_address_wraps_a_flooded_packet_once() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2");
    switch.vsctl("del-port tunnel -- add-port under own -- set interface own type=vxlan options:remote_ip=192.0.2.2");
    switch.vsctl("del-port p1 -- add-port under p4 -- set interface p4 type=dummy ofport_request=4");
    switch.add_flows("under", &["in_port=4,actions=own", "in_port=LOCAL,actions=flood"]);
    assert_eq!(switch.forward(4, &inner(0), 3), sent(0, 64, UDP, &vxlan(0, &inner(0))));
}

#[test]
fn geneve_marks_critical_options_and_drops_those_that_it_does_not_know() {
    let switch = with_tunnel("geneve remote_ip=192.0.2.2");
    switch.ofctl("add-tlv-map br0 {class=0x102,type=0x80,len=4}->tun_metadata0");
    switch.add_flows("br0", &["in_port=1,actions=set_field:7->tun_metadata0,9"]);
    let geneve = |flags: &str, option: &str| udp(5000, 6081, &format!("02{flags}6558 00000000 {option} {}", inner(0)));
    assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, UDP, &geneve("40", "01028001 00000007")));
    let receive = |packet: String| switch.forward(3, &arriving(0, UDP, INWARD, &packet), 1).len();
    assert_eq!(receive(geneve("40", "01028001 00000007")), 1);
    assert_eq!(receive(geneve("00", "01020101 00000007")), 1);
    assert_eq!(receive(geneve("40", "01028101 00000007")), 0);
    assert_eq!(receive(geneve("00", "01020102 00000007")), 0);
}

#[test]
fn a_truncated_copy_is_cut_before_it_is_wrapped() {
    let switch = with_tunnel("gre remote_ip=192.0.2.2");
    switch.add_flows("br0", &["in_port=1,actions=output(port=9,max_len=20),2"]);
    assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, GRE, &format!("00006558{}", &inner(0)[..40])));
    assert_eq!(switch.forward(1, &inner(0), 2), [inner(0)]);
}

#[test]
fn the_most_specific_port_receives_and_cached_flows_notice_a_new_one() {
    let switch = Sandbox::new();
    switch.add_flows("br0", &["in_port=10,actions=1", "in_port=11,actions=1", "in_port=12,actions=1"]);
    let receive = |key| switch.forward(3, &arriving(0, UDP, INWARD, &vxlan(key, &inner(0))), 1).len();
    add_tunnel(&switch, "other", 13, "vxlan remote_ip=192.0.2.3 key=5");
    assert_eq!(receive(5), 0);
    for (number, settings) in
        [(10, "remote_ip=flow key=flow"), (11, "remote_ip=192.0.2.2 key=flow"), (12, "remote_ip=flow key=5")]
    {
        add_tunnel(&switch, &format!("t{number}"), number, &format!("vxlan {settings}"));
        assert_eq!(receive(5), 1);
        assert_eq!(packets(&switch, "br0", &format!("in_port={number}")), 1);
    }
    receive(6);
    switch.vsctl("del-port t12");
    receive(5);
    assert_eq!(packets(&switch, "br0", "in_port=11"), 3);
    assert_eq!(switch.appctl("tnl/ports/show").split_whitespace().last(), Some("ref_cnt=3"));
}

#[test]
fn a_packet_from_a_flow_based_tunnel_is_not_sent_to_this_end_again() {
    let switch = with_tunnel("vxlan remote_ip=flow key=flow");
    switch.add_flows("br0", &["in_port=9,actions=in_port,move:tun_src->tun_dst,in_port"]);
    let packet = vxlan(5, &inner(0));
    assert_eq!(switch.forward(3, &arriving(0, UDP, INWARD, &packet), 3), sent(0, 64, UDP, &packet));
}

#[test]
fn a_neighbor_is_asked_for_snooped_and_forgotten() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2");
    switch.appctl("tnl/neigh/flush");
    let asked = switch.forward(1, &inner(0), 3);
    assert!(
        asked[0]
            .starts_with(&format!("ffffffffffff{OWN_MAC}08060001080006040001{OWN_MAC}c0000201000000000000c0000202"))
    );
    switch.forward(3, &format!("{OWN_MAC}{PEER_MAC}08060001080006040002{PEER_MAC}c0000202{OWN_MAC}c0000201"), 1);
    let listing = switch.appctl("tnl/neigh/show");
    assert!(
        listing.ends_with("\n192.0.2.2                                     02:00:00:00:00:bb   under\n"),
        "{listing}"
    );
    assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, UDP, &vxlan(0, &inner(0))));
    switch.appctl("tnl/neigh/aging 5");
    switch.appctl("time/warp 6000");
    assert_eq!(switch.forward(1, &inner(0), 3), asked);
}

#[test]
fn a_change_spares_the_cached_flows_of_other_far_ends() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2");
    switch.forward(1, &inner(0), 3);
    switch.appctl("tnl/neigh/set under 192.0.2.3 02:00:00:00:00:cc");
    switch.appctl("ovs/route/add 198.51.100.0/24 under 192.0.2.3");
    assert!(switch.dpctl("dump-flows").contains("tnl_push"));
    switch.appctl("ovs/route/add 192.0.2.2/32 under 192.0.2.3");
    assert!(switch.forward(1, &inner(0), 3)[0].starts_with("0200000000cc"));
}

#[test]
fn bad_options_leave_the_port_out_and_say_why() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2 key=5");
    for (settings, error) in [
        ("gre", "bad: gre type requires valid 'remote_ip' argument"),
        ("gre remote_ip=224.0.0.1", "bad: multicast remote_ip=224.0.0.1 not allowed"),
        ("gre remote_ip=1.1.1.1 local_ip=::5", "bad: 'remote_ip' and 'local_ip' has to be of the same address family"),
        ("gre remote_ip=1.1.1.1 packet_type=x", "bad: unknown packet_type 'x'"),
        ("gre remote_ip=1.1.1.1 psk=secret", "IPsec"),
        ("vxlan remote_ip=1.1.1.1 key=0x1000000", "24 bits"),
        ("vxlan remote_ip=192.0.2.2 key=5", "could not add network device bad to ofproto (File exists)"),
    ] {
        let settings = settings.replace(' ', " options:");
        switch.attempt("vsctl", &format!("add-port br0 bad -- set interface bad type={settings}"));
        assert!(switch.get("interface bad error").contains(error), "{settings}");
        assert_eq!(switch.get("interface bad ofport"), "-1");
        switch.vsctl("del-port bad");
    }
    assert_eq!(switch.forward(3, &arriving(0, UDP, INWARD, &vxlan(5, &inner(0))), 1), [inner(0)]);
}

#[test]
fn two_tunnels_can_swap_keys_and_a_repeated_one_starts_when_the_first_goes() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2 key=5");
    let receive = |key| switch.forward(3, &arriving(0, UDP, INWARD, &vxlan(key, &inner(0))), 1).len();
    add_tunnel(&switch, "z", 10, "vxlan remote_ip=192.0.2.2 key=6");
    switch.vsctl("set interface tunnel options:key=6 -- set interface z options:key=5");
    assert_eq!((receive(5), receive(6)), (0, 1));
    switch.attempt("vsctl", "set interface tunnel options:key=5");
    assert_eq!(switch.get("interface tunnel ofport"), "-1");
    switch.vsctl("del-port z");
    assert_eq!(receive(5), 1);
}
