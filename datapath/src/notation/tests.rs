//! The expected texts and packets are those of Open vSwitch 3.1.

use proptest::prelude::*;

use super::format_flow::hex_bytes;
use super::*;

const ETHERNET: &str = "eth(src=50:54:00:00:00:05,dst=50:54:00:00:00:07)";
const START: &str = "recirc_id(0),in_port(1),packet_type(ns=0,id=0)";

fn flow(text: &str) -> Result<(packet::FlowKey, packet::FlowKey), String> {
    parse_flow(text, &|name| (name == "p2").then_some(PortId(2)))
}

fn reprint_actions(flow_text: &str, text: &str) -> Result<String, String> {
    let (key, mask) = flow(flow_text)?;
    Ok(format_actions(&parse_actions(text, &|_| None)?, &key, Some(&mask), &|port| port.to_string(), &|_| None))
}

#[test]
fn dumped_flows_read_back_and_print_the_same() {
    let texts = [
        format!(
            "skb_priority(0),skb_mark(0),{START},eth(dst=50:54:00:00:00:07),eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2/255.0.0.0,proto=6,ttl=64,frag=no),tcp(src=8,dst=9/0xfff8)"
        ),
        format!("ct_state(+new-est+trk),{START},eth_type(0x0800),ipv4(proto=6,frag=no),tcp_flags(+syn-ack)"),
        format!("{START},eth_type(0x8100),vlan(vid=5,pcp=3),encap(eth_type(0x0800),ipv4(tos=0/0xfc,ttl=64,frag=no))"),
        format!("{START},eth_type(0x88a8),vlan(vid=5),encap(eth_type(0x8100),vlan(vid=6),encap(eth_type(0x1234)))"),
        format!("{START},eth_type(0x0800/0),ipv4(frag=no/0)"),
        format!("tunnel(dst=2.2.2.2,geneve({{class=0xffff,type=0x1,len=0}})),{START}"),
        format!("tunnel(dst=2.2.2.2,vxlan(gbp(id=3,flags=0x8)),flags(key)),{START}"),
        format!("tunnel(dst=2.2.2.2,erspan(ver=1,idx=0x7),flags(key)),{START}"),
        format!("tunnel(dst=2.2.2.2,erspan(ver=2,dir=1,hwid=0x3),flags(key)),{START}"),
        format!("tunnel(dst=2.2.2.2,gtpu(flags=0x30,msgtype=255),flags(key)),{START}"),
        format!("{START},eth_type(0x0806),arp(sip=1.1.1.1,op=1)"),
        format!("{START},eth_type(0x86dd),ipv6(proto=58,frag=no),icmpv6(type=135),nd(target=fe80::1/ffff::)"),
        format!(
            "tunnel(tun_id=0x7,src=1.1.1.1,dst=2.2.2.2,geneve({{class=0x102,type=0x80,len=4,0x10002/0x7fffffff}}),flags(-df+key)),{START}"
        ),
    ];
    for text in texts {
        let (key, mask) = flow(&text).unwrap();
        assert_eq!(format_flow(&key, Some(&mask), false, &|port| port.to_string()), text);
    }
}

#[test]
fn a_verbose_flow_shows_its_wildcards() {
    let (key, mask) = flow("in_port(p2),eth(),eth_type(0x800),ipv4(dst=1.2.3.0/24)").unwrap();
    let zero = "00:00:00:00:00:00/00:00:00:00:00:00";
    let expected = format!(
        "skb_priority(0/0),skb_mark(0/0),ct_state(0/0),ct_zone(0/0),ct_mark(0/0),ct_label(0/0),recirc_id(0),dp_hash(0/0),\
         in_port(2),packet_type(ns=0,id=0),eth(src={zero},dst={zero}),eth_type(0x0800),\
         ipv4(src=0.0.0.0/0.0.0.0,dst=1.2.3.0/255.255.255.0,proto=0/0,tos=0/0,ttl=0/0,frag=no/0)"
    );
    assert_eq!(format_flow(&key, Some(&mask), true, &|port| port.to_string()), expected);
}

#[test]
fn dumped_actions_read_back_and_print_the_same() {
    let texts = [
        "drop",
        "set(eth(dst=00:00:00:00:00:01)),set(ipv4(src=1.1.1.1,ttl=63)),set(udp(src=5)),push_vlan(tpid=0x88a8,vid=5,pcp=0)",
        "set(skb_priority(0x3)),set(skb_mark(0x7)),2,trunc(100),2",
        "ct(commit,zone=5,mark=0x1/0x1,label=0x2,helper=ftp,nat(src=1.1.1.1-1.1.1.5:10-20,random)),recirc(0x2)",
        "ct(nat),ct(commit,nat(dst=[fd00::1]:80)),ct,clone(ct_clear,2),hash(sym_l4(3))",
        "pop_vlan,push_mpls(label=0,tc=0,ttl=64,bos=1,eth_type=0x8847),set(mpls(label=100,tc=3,ttl=63,bos=1)),pop_mpls(eth_type=0x800)",
        "check_pkt_len(size=100,gt(push_nsh(flags=0,ttl=63,mdtype=1,np=3,spi=0x0,si=255,c1=0x0,c2=0x0,c3=0x0,c4=0x0),2),le(drop))",
        "sample(sample=50.0%,actions(push_eth(src=00:00:00:00:00:00,dst=00:00:00:00:00:01),1))",
    ];
    for text in texts {
        assert_eq!(reprint_actions("eth_type(0x800),ipv4(proto=17)", text).unwrap(), text);
    }
}

#[test]
fn a_decrement_shows_the_new_ttl_only_when_the_flow_fixes_it() {
    assert_eq!(reprint_actions("eth_type(0x86dd),ipv6(hlimit=64)", "dec_ttl,dec_ttl").unwrap(), "set(ipv6(hlimit=62))");
    assert_eq!(reprint_actions("eth_type(0x800),ipv4(ttl=64/0xc0)", "dec_ttl").unwrap(), "dec_ttl");
}

#[test]
fn mistakes_are_named() {
    assert_eq!(flow("zz").unwrap_err(), "syntax error at zz");
    assert!(flow("eth_type(0x806),ipv4(ttl=1)").unwrap_err().contains("needs the eth_type"));
    assert!(flow("eth_type(0x8100),vlan(vid=4096)").unwrap_err().contains("4095"));
    assert!(flow("eth(sorce=1)").unwrap_err().contains("src, dst"));
    assert!(reprint_actions("", &format!("{}1{}", "clone(".repeat(99), ")".repeat(99))).is_err());
    assert!(reprint_actions("", "set(ipv4(proto=1))").is_err());
}

#[test]
fn composed_packets_equal_those_of_open_vswitch() {
    let tcp = "eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=6,tos=0,ttl=64,frag=no),tcp(src=8,dst=9)";
    let cases = [
        (tcp.to_owned(), None, 118, "080045000068000000004006668e0a0000010a00000200080009000000000000000050000000b78d0000000102"),
        (format!("{tcp},tcp_flags(syn)"), None, 54, "08004500002800000000400666ce0a0000010a000002000800090000000000000000500200009bcf0000"),
        (
            format!("eth_type(0x88a8),vlan(vid=5,pcp=3),encap(eth_type(0x8100),vlan(vid=6,pcp=0),encap({tcp}))"),
            Some(100),
            100,
            "88a860058100000608004500004e00000000400666a80a0000010a000002000800090000000000000000500000009bab0000",
        ),
        ("eth_type(0x8847),mpls(label=100,tc=3,ttl=64,bos=1)".into(), None, 18, "884700064740"),
        (
            "eth_type(0x86dd),ipv6(src=::1,dst=::2,proto=58,hlimit=255),icmpv6(type=135,code=0),nd(target=fe80::1,sll=00:05:06:07:08:09)".into(),
            None,
            86,
            "86dd6000000000203aff000000000000000000000000000000010000000000000000000000000000000287006b0a",
        ),
    ];
    for (text, len, expected_len, start) in cases {
        let frame = compose(&flow(&format!("{ETHERNET},{text}")).unwrap().0, len);
        assert_eq!((frame.len(), &hex_bytes(&frame[12..])[..start.len()]), (expected_len, start));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn no_text_panics_the_parsers(pieces in prop::collection::vec(prop::sample::select(vec![
        "tunnel(", "geneve(", "{", "}", "class=1,type=1,len=4,", "ct(", "nat(", "src=", "set(", "ipv4(", "vlan(", "encap(",
        "tcp_flags(", "+", "-", "/", ")", "))", ",", "0x", "1", "99999999999", "é", ":", "trunc(1),", "eth_type(0x800),",
    ]), 0..12)) {
        let text = pieces.concat();
        if let Ok((key, mask)) = flow(&text) {
            let printed = format_flow(&key, Some(&mask), false, &|port| port.to_string());
            prop_assert!(printed.contains("in_port("));
        }
        if let Ok(printed) = reprint_actions("", &text) {
            prop_assert!(!printed.is_empty());
        }
    }
}
