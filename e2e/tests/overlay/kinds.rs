//! ERSPAN, GTP-U, SRv6 and Bareudp byte for byte. What is sent is what Open vSwitch 3.5 sends, or else what the
//! specification says.

use crate::sandbox::{
    GRE, INWARD, OWN_MAC, PEER_MAC, Sandbox, UDP, arriving, inner, inner_packet, ipv4, sent, udp, with_tunnel,
};
use crate::{add_tunnel, packets};

const NOTHING: [&str; 0] = [];

fn receive(switch: &Sandbox, protocol: u8, payload: &str) -> Vec<String> {
    switch.forward(3, &arriving(0, protocol, INWARD, payload), 1)
}

/// A packet as a `legacy_l3` port delivers it.
fn bare(ether_type: &str, packet: &str) -> [String; 1] {
    [format!("{}{ether_type}{packet}", "00".repeat(12))]
}

/// fc00::N.
fn address(number: u8) -> String {
    format!("fc{number:030x}")
}

fn ipv6(label: u32, protocol: u8, [from, to]: [u8; 2], payload: &str) -> String {
    let (payload, addresses) = (payload.replace(' ', ""), address(from) + &address(to));
    format!("600{label:05x}{:04x}{protocol:02x}40{addresses}{payload}", payload.len() / 2)
}

fn inner_ipv6() -> String {
    ipv6(0x12345, UDP, [7, 8], &udp(1, 2, ""))
}

fn frame(ether_type: &str, packet: &str) -> String {
    format!("020000000002020000000001{ether_type}{packet}")
}

#[test]
fn erspan_numbers_its_packets_and_version_2_stamps_them() {
    let switch = with_tunnel("erspan remote_ip=192.0.2.2 key=5 erspan_ver=1 erspan_idx=17");
    for number in 0..2 {
        let gre = format!("100088be {number:08x} 10000005 00000017 {}", inner(0));
        assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, GRE, &gre));
    }
    switch.vsctl("set interface tunnel options:erspan_ver=2 options:erspan_dir=1 options:erspan_hwid=17");
    let stamps = [2, 3].map(|number| {
        switch.appctl("time/warp 1000");
        let frames = switch.forward(1, &inner(0), 3);
        let stamp = &frames[0][92..100];
        assert_eq!(frames, sent(0, 64, GRE, &format!("100022eb {number:08x} 20000005 {stamp} 00000178 {}", inner(0))));
        u32::from_str_radix(stamp, 16).unwrap()
    });
    assert_eq!(stamps[1] - stamps[0], 10_000);
}

#[test]
fn flows_give_and_match_erspans_fields() {
    let switch = with_tunnel("erspan remote_ip=192.0.2.2 key=flow erspan_ver=flow");
    assert_eq!(switch.forward(1, &inner(0), 3), NOTHING);
    switch.add_flows(
        "br0",
        &[
            "in_port=1,actions=set_tunnel:0x3ff,set_field:1->tun_erspan_ver,set_field:0xabcde->tun_erspan_idx,9",
            "in_port=9,actions=move:tun_src->tun_dst,in_port",
            "priority=40000,in_port=9,tun_erspan_ver=1,tun_erspan_idx=7,actions=1",
            "priority=40000,in_port=9,tun_erspan_ver=2,tun_erspan_dir=1,tun_erspan_hwid=3,actions=1",
        ],
    );
    let first = |number: u32, index: u32| format!("100088be {number:08x} 100003ff {index:08x} {}", inner(0));
    assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, GRE, &first(0, 0xabcde)));
    assert_eq!(receive(&switch, GRE, &first(0, 7)), [inner(0)]);
    for (number, index) in [(1, 8), (2, 9)] {
        let back = switch.forward(3, &arriving(0, GRE, INWARD, &first(0, index)), 3);
        assert_eq!(back, sent(0, 64, GRE, &first(number, index)));
    }
    let second =
        |last: &str| receive(&switch, GRE, &format!("100022eb 00000000 20000005 11111111 {last} {}", inner(0)));
    assert_eq!(second("00000038"), [inner(0)]);
    // With a platform's own subheader; another direction; and a frame type that is not Ethernet.
    assert_eq!(second("00000039 0102030405060708"), [inner(0)]);
    assert_eq!([second("00000030"), second("00000838")], [NOTHING; 2]);
}

#[test]
fn gre_and_erspan_from_one_far_end_reach_their_own_ports() {
    let switch = with_tunnel("erspan remote_ip=192.0.2.2 key=5");
    let (gre, erspan) =
        (format!("20006558 00000005 {}", inner(0)), format!("100088be 00000000 10000005 00000000 {}", inner(0)));
    assert_eq!(receive(&switch, GRE, &gre), NOTHING);
    add_tunnel(&switch, "plain", 10, "gre remote_ip=192.0.2.2 key=5");
    switch.add_flows("br0", &["in_port=10,actions=1"]);
    for packet in [&gre, &erspan, &gre] {
        assert_eq!(receive(&switch, GRE, packet), [inner(0)]);
    }
    assert_eq!(["in_port=9", "in_port=10"].map(|filter| packets(&switch, "br0", filter)), [1, 2]);
}

#[test]
fn a_mirror_s_copy_that_does_not_fit_is_cut_and_marked() {
    let switch = with_tunnel("erspan remote_ip=192.0.2.2 key=5");
    let long = |len: usize| frame("0800", &ipv4(0, 9, UDP, "0a0000010a000002", &udp(1, 2, &"00".repeat(len - 42))));
    for (number, len, session) in [(0, 1464, "0005"), (1, 1514, "0405")] {
        let gre = format!("100088be {number:08x} 1000{session} 00000000 {}", &long(len)[..2 * 1464]);
        assert_eq!(switch.forward(1, &long(len), 3), sent(0, 64, GRE, &gre));
    }
    assert_eq!(switch.forward(1, &long(1514), 1), NOTHING);
}

#[test]
fn gtpu_carries_ip_and_skips_extension_headers() {
    let switch = with_tunnel("gtpu remote_ip=192.0.2.2 key=0xfedcba98");
    let (packet, gtp) = (inner_packet(0), |header: &str, packet: &str| udp(5000, 2152, &format!("{header}{packet}")));
    assert_eq!(switch.forward(1, &inner(0), 3), sent(0, 64, UDP, &gtp("30ff002e fedcba98", &packet)));
    assert_eq!(switch.forward(1, &frame("1234", &packet), 3), NOTHING);
    for header in ["30ff002e fedcba98", "32ff0032 fedcba98 00010085", "34ff003a fedcba98 00000085 01100940 01086800"] {
        assert_eq!(receive(&switch, UDP, &gtp(header, &packet)), bare("0800", &packet), "{header}");
    }
    assert_eq!(receive(&switch, UDP, &gtp("30ff0030 fedcba98", &inner_ipv6())), bare("86dd", &inner_ipv6()));
    // Another key, another version, and an extension of no length.
    for header in ["30ff002e 00000001", "50ff002e fedcba98", "34ff0036 fedcba98 00000085 00000000"] {
        assert_eq!(receive(&switch, UDP, &gtp(header, &packet)), NOTHING, "{header}");
    }
}

#[test]
fn gtpu_signalling_arrives_whole_on_a_packet_type_aware_port() {
    let switch = with_tunnel("gtpu remote_ip=192.0.2.2 key=flow");
    let echo = arriving(0, UDP, INWARD, &udp(5000, 2152, "32010004 00000000 00010000"));
    assert_eq!(switch.forward(3, &echo, 1), NOTHING);
    switch.vsctl("set interface tunnel options:packet_type=ptap");
    switch.add_flows("br0", &["priority=40000,in_port=9,tun_gtpu_flags=0x32,tun_gtpu_msgtype=1,actions=2"]);
    assert_eq!(switch.forward(3, &echo, 2), [echo]);
}

fn with_srv6(options: &str) -> Sandbox {
    let switch = with_tunnel(&format!("srv6 remote_ip=fc00::2 {options}"));
    switch.appctl("netdev-dummy/ip6addr under fc00::1/64");
    switch.appctl("tnl/neigh/set under fc00::2 02:00:00:00:00:bb");
    switch
}

#[test]
fn srv6_lists_its_segments_and_chooses_the_flow_label() {
    let switch = with_srv6("srv6_segs=fc00::2,fc00::3");
    let outer = |label, next: &str, packet: &str| {
        let routed = format!("{next}040401 01000000 {} {} {packet}", address(3), address(2));
        [format!("{PEER_MAC}{OWN_MAC}86dd{}", ipv6(label, 43, [1, 2], &routed))]
    };
    let send = || switch.forward(1, &frame("86dd", &inner_ipv6()), 3);
    assert_eq!(switch.forward(1, &inner(0), 3), outer(0, "04", &inner_packet(0)));
    assert_eq!(send(), outer(0x12345, "29", &inner_ipv6()));
    let trace = switch.appctl("ofproto/trace br0 in_port=1,ip");
    assert!(
        trace.contains("label=0,proto=43,tclass=0x0,hlimit=64),srv6(segments_left=1,segs(fc00::2,fc00::3)))"),
        "{trace}"
    );
    switch.vsctl("set interface tunnel options:srv6_flowlabel=zero");
    assert_eq!(send(), outer(0, "29", &inner_ipv6()));
    switch.vsctl("set interface tunnel options:srv6_flowlabel=compute");
    let label = u32::from_str_radix(&send()[0][31..36], 16).unwrap();
    assert_eq!(send(), outer(label, "29", &inner_ipv6()));
    assert_ne!(switch.forward(1, &inner(0), 3), outer(label, "04", &inner_packet(0)));
}

#[test]
fn srv6_ends_only_at_the_last_segment() {
    let switch = with_srv6("srv6_flowlabel=copy");
    let receive = |protocol, payload: &str| {
        switch.forward(3, &format!("{OWN_MAC}{PEER_MAC}86dd{}", ipv6(0, protocol, [2, 1], payload)), 1)
    };
    let packet = inner_packet(0);
    let routed = |start: &str| receive(43, &format!("{start} 00000000 {} {packet}", address(1)));
    assert_eq!(routed("04020400"), bare("0800", &packet));
    assert_eq!(receive(41, &inner_ipv6()), bare("86dd", &inner_ipv6()));
    assert_eq!([routed("04020401"), routed("29020400")], [NOTHING; 2]);
}

#[test]
fn the_longest_list_of_segments_is_sent_and_counts_against_the_mtu() {
    let segments: Vec<_> = (2..129).map(|number| format!("fc00::{number:x}")).collect();
    let switch = with_srv6(&format!("srv6_segs={}", segments.join(",")));
    switch.vsctl("set interface p3 mtu_request=3000");
    assert_eq!(switch.forward(1, &inner(0), 3)[0].len() / 2, 54 + 8 + 127 * 16 + 46);
    let long = frame("0800", &ipv4(0, 9, UDP, "0a0000010a000002", &udp(1, 2, &"00".repeat(1000))));
    let error = &switch.forward(1, &long, 1)[0];
    assert_eq!((&error[68..72], &error[80..84]), ("0304", &*format!("{:04x}", 3000 - 48 - 127 * 16)));
}

#[test]
fn bareudp_carries_only_its_type_of_payload() {
    let switch = with_tunnel("bareudp remote_ip=192.0.2.2 dst_port=6635 payload_type=ip");
    let labelled = format!("00005140{}", inner_packet(0));
    let samples = [("0800", inner_packet(0)), ("86dd", inner_ipv6()), ("8847", labelled)];
    for (payload_type, carried) in [("ip", "0800 86dd"), ("0x0800", "0800"), ("mpls", "8847")] {
        switch.vsctl(&format!("set interface tunnel options:payload_type={payload_type}"));
        for (kind, packet) in &samples {
            let (datagram, out) = (udp(5000, 6635, packet), switch.forward(1, &frame(kind, packet), 3));
            if carried.contains(kind) {
                assert_eq!(out, sent(0, 64, UDP, &datagram), "{payload_type}");
                assert_eq!(receive(&switch, UDP, &datagram), bare(kind, packet), "{payload_type}");
            } else {
                assert_eq!(out, NOTHING, "{payload_type}");
                // Anything can be read as a label.
                assert!(payload_type == "mpls" || receive(&switch, UDP, &datagram).is_empty(), "{payload_type}");
            }
        }
    }
}

#[test]
fn options_that_could_not_work_leave_the_port_out() {
    let switch = with_tunnel("bareudp remote_ip=192.0.2.2 dst_port=6635 payload_type=ip");
    for (settings, error) in [
        ("erspan remote_ip=1.1.1.1 erspan_ver=3", "bad: invalid erspan version: 3"),
        ("erspan remote_ip=1.1.1.1 erspan_idx=100000", "bad: invalid erspan index: 100000"),
        ("erspan remote_ip=1.1.1.1 erspan_ver=2 erspan_hwid=40", "bad: invalid erspan hardware ID: 40"),
        ("erspan remote_ip=1.1.1.1 key=1024", "10 bits"),
        ("gtpu remote_ip=1.1.1.1 packet_type=legacy_l2", "on gtpu tunnel that cannot carry L2 traffic"),
        ("gtpu remote_ip=1.1.1.1 psk=secret", "IPsec"),
        ("srv6 remote_ip=1.1.1.1", "IPv6"),
        ("srv6 remote_ip=fc00::2 srv6_segs=fc00::3", "must start with"),
        ("srv6 remote_ip=fc00::2 srv6_segs=fc00::2,x", "IPv6 addresses"),
        ("bareudp remote_ip=1.1.1.1 payload_type=ip", "dst_port"),
        ("bareudp remote_ip=1.1.1.1 dst_port=1", "payload_type"),
        ("bareudp remote_ip=1.1.1.1 dst_port=6635 payload_type=mpls", "File exists"),
    ] {
        let settings = settings.replace(' ', " options:");
        switch.attempt("vsctl", &format!("add-port br0 bad -- set interface bad type={settings}"));
        assert!(switch.get("interface bad error").contains(error), "{settings}");
        switch.vsctl("del-port bad");
    }
}
