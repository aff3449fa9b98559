//! Tunnel headers byte for byte, as the RFCs lay them out, and the choice of port.

use crate::sandbox::{
    GRE, INWARD, OWN_MAC, PEER_MAC, Sandbox, UDP, arriving, inner, inner_packet, ipv4, sent, udp, vxlan, with_tunnel,
};
use crate::{add_tunnel, packets};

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
        ("gre remote_ip=flow psk=secret", "IPsec"),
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

#[test]
fn vxlan_carries_a_group_policy_only_with_the_extension() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2 exts=gbp");
    switch.add_flows(
        "br0",
        &[
            "in_port=1,actions=set_field:0x123->tun_gbp_id,set_field:0x48->tun_gbp_flags,9",
            "priority=40000,in_port=9,tun_gbp_id=0x123,tun_gbp_flags=0x48,actions=2",
        ],
    );
    // draft-smith-vxlan-group-policy, 2.1.
    let marked = udp(5000, 4789, &format!("88480123 00000000 {}", inner(0)));
    assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, UDP, &marked));
    assert_eq!(switch.forward(3, &arriving(0, UDP, INWARD, &marked), 2), [inner(0)]);
    assert_eq!(switch.forward(3, &arriving(0, UDP, INWARD, &vxlan(0, &inner(0))), 1), [inner(0)]);
    switch.vsctl("remove interface tunnel options exts");
    assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, UDP, &vxlan(0, &inner(0))));
    assert_eq!(switch.forward(3, &arriving(0, UDP, INWARD, &marked), 1), [inner(0)]);
}

#[test]
fn the_egress_mark_chooses_the_route_and_the_underlay_sees_it() {
    let switch = with_tunnel("gre remote_ip=192.0.2.2 egress_pkt_mark=7 df_default=false");
    switch.appctl("tnl/neigh/set under 192.0.2.3 02:00:00:00:00:cc");
    switch.appctl("ovs/route/add 192.0.2.0/24 under 192.0.2.3 pkt_mark=7");
    switch.add_flows("under", &["priority=40000,pkt_mark=7,actions=3"]);
    let frame = &switch.forward(1, &inner(0), 3)[0];
    assert_eq!((&frame[..12], &frame[40..44]), ("0200000000cc", "0000"));
    assert_eq!(packets(&switch, "under", "pkt_mark=7"), 1);
    switch.vsctl("remove interface tunnel options egress_pkt_mark");
    assert!(switch.forward(1, &inner(0), 3)[0].starts_with(PEER_MAC));
}

fn drops(switch: &Sandbox, reason: &str) -> u64 {
    switch.appctl(&format!("coverage/read-counter {reason}")).trim().parse().unwrap()
}

#[test]
fn a_copy_without_a_route_or_a_neighbor_is_counted_and_the_other_outputs_stand() {
    let switch = with_tunnel("gre remote_ip=198.51.100.2");
    switch.add_flows("br0", &["in_port=1,actions=9,2"]);
    assert_eq!([0, 1].map(|_| switch.forward(1, &inner(0), 2).len()), [1, 1]);
    assert!(switch.dpctl("dump-flows --names").ends_with("actions:p2\n"));
    switch.vsctl("set interface tunnel options:remote_ip=192.0.2.77");
    switch.add_flows("br0", &["in_port=1,actions=2,9"]);
    assert_eq!(switch.forward(1, &inner(0), 2), [inner(0)]);
    assert_eq!((drops(&switch, "drop_action_no_route"), drops(&switch, "drop_action_no_neighbor")), (2, 1));
}

#[test]
fn a_packet_that_does_not_fit_is_answered_with_the_mtu_that_would() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2 key=5");
    let packet = |len: usize| ipv4(0, 9, UDP, "0a0000010a000002", &udp(1, 2, &"00".repeat(len - 28)));
    let frame = |len| format!("020000000002 020000000001 81000007 0800 {}", packet(len));
    assert_eq!(switch.forward(1, &frame(1446), 3).len(), 1);
    let answers = switch.forward(1, &frame(1447), 1);
    let [answer] = &answers[..] else { panic!("{answers:?}") };
    let (ethernet, ip, icmp) = (&answer[..36], &answer[36..76], &answer[76..]);
    assert_eq!(ethernet, "020000000001020000000002810000070800");
    assert_eq!((&ip[4..8], &ip[18..20], &ip[24..]), ("0240", "01", "0a0000020a000001"));
    assert_eq!((&icmp[..4], &icmp[8..16], &icmp[16..]), ("0304", "000005a6", &packet(1447)[..2 * 548]));

    let may_fragment = frame(1447).replacen("00004000", "00000000", 1);
    let broadcast = frame(1447).replacen("020000000002", "ffffffffffff", 1);
    assert_eq!([may_fragment, broadcast].map(|frame| switch.forward(1, &frame, 1).len()), [0, 0]);
    assert_eq!(drops(&switch, "datapath_drop_mtu_exceeded"), 3);
    switch.vsctl("set interface p3 mtu_request=1600 -- set interface under mtu_request=1500");
    assert_eq!(switch.forward(1, &frame(1500), 3).len(), 1);
}

#[test]
fn reports_name_a_tunnels_datapath_port_and_give_its_flows_to_its_bridge() {
    let switch = with_tunnel("vxlan remote_ip=192.0.2.2 local_ip=192.0.2.1 key=5 ttl=10 tos=inherit csum=true");
    switch.vsctl("add-port under other -- set interface other type=vxlan options:remote_ip=192.0.2.3");
    switch.forward(3, &arriving(0, UDP, INWARD, &vxlan(5, &inner(0))), 1);
    let ports = switch.appctl("tnl/ports/show");
    let number = ports.split(['(', ')']).nth(1).unwrap();
    assert!(switch.appctl("dpif/show").contains(&format!("tunnel 9/{number}: (vxlan: csum=true, key=5,")));
    assert!(switch.appctl("dpif/dump-flows br0").contains("tun_id=0x5"));
    assert!(!switch.appctl("dpif/dump-flows under").contains("tun_id=0x5"));
    let listed = format!(
        "port {number}: tunnel (vxlan: 192.0.2.1->192.0.2.2, key=0x5, legacy_l2, dp port={number}, ttl=10, \
         tos=inherit, csum=true)\n"
    );
    assert!(switch.appctl("ofproto/list-tunnels").contains(&listed));
    let flow = format!("tunnel(tun_id=5,src=192.0.2.2,dst=192.0.2.1,ttl=64,flags(key)),in_port({number})");
    assert!(switch.appctl(&format!("ofproto/trace {flow},eth(),eth_type(0x1234)")).contains(" 0. in_port=9,"));
}
