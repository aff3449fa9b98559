//! Fields, flows and tunnel options as the switch uses them.

use openflow::{Action, Error, Field, Flow, Match, Names, Protocol, Subfield, TlvMapping, TlvTable, Version};

use crate::{decode, encode, hex, parse, print};

fn matching(text: &str) -> Match {
    Match::parse(text, Names::none()).unwrap()
}

fn table() -> TlvTable {
    let mut table = TlvTable::new();
    table
        .add(&[
            TlvMapping { class: 0x102, kind: 0x80, length: 4, index: 0 },
            TlvMapping { class: 0xffff, kind: 1, length: 20, index: 7 },
        ])
        .unwrap();
    table
}

fn flow(text: &str) -> Flow {
    Flow::parse(text, Names::none(), &table()).unwrap()
}

#[test]
fn a_rule_is_small() {
    assert!(size_of::<Action>() <= 24 && size_of::<Match>() <= 24);
}

#[test]
fn wide_registers_overlay_the_narrow_ones() {
    let flow = flow("reg4=1,reg5=2,reg6=3,reg7=4");
    assert_eq!(flow.get(Field::Xreg3), 3 << 32 | 4);
    assert_eq!(flow.get(Field::Xxreg1), 1 << 96 | 2 << 64 | 3 << 32 | 4);
}

#[test]
fn matches_that_mean_the_same_are_equal() {
    assert_eq!(
        matching("icmp,tp_src=8,nw_dst=10.1.2.3/8"),
        matching("ip_dst=10.0.0.0/255.0.0.0 ip nw_proto=1 icmp_type=8")
    );
}

#[test]
fn a_match_covers_narrower_ones_and_overlaps_crossing_ones() {
    let (wide, narrow, crossing) =
        (matching("ip,nw_dst=10.0.0.0/8"), matching("tcp,nw_dst=10.1.0.0/16"), matching("udp"));
    assert!(wide.covers(&narrow) && !narrow.covers(&wide) && !wide.covers(&crossing));
    assert!(wide.overlaps(&crossing) && !narrow.overlaps(&crossing));
}

#[test]
fn an_ethernet_match_passes_over_packets_without_ethernet() {
    let bare = flow("packet_type=(1,0x800),nw_proto=6");
    assert!(!matching("tcp").matches(&bare));
    assert!(matching("packet_type=(1,0x800),nw_proto=6").matches(&bare));
}

#[test]
fn the_fields_and_actions_that_ovs_lacks_have_their_standard_numbers() {
    let (request, _) =
        parse("dl_type=0x88e7,pbb_isid=5/7,pbb_uca=1,actions=pop_pbb,copy_ttl_in,copy_ttl_out,push_pbb:0x88e7");
    let body = encode(&request, Protocol::Of14);
    let expected = "00010019 80000a02 88e7 80004b06 000005 000007 80005201 01 00000000000000
        00040028 00000000 001b0008 00000000 000c0008 00000000 000b0008 00000000 001a0008 88e70000";
    assert_eq!(body[40..], hex(expected));
    assert_eq!(decode(&body, Protocol::Of14).unwrap().actions, request.actions);
    let headers = Match::decode_entries(&hex("80000a02 86dd 80004f04 0040 01f0"), true).unwrap();
    assert_eq!(headers.to_string(), "ipv6,ipv6_exthdr=0x40/0x1f0");
}

#[test]
fn geneve_options_become_fields_and_back() {
    let (table, options) = (table(), hex("01028001 0a0b0c0d"));
    let mut flow = Flow::default();
    flow.key.set_tunnel_options(&[hex("99990501 00000000"), options.clone()].concat());
    assert!(table.load_options(&mut flow));
    assert_eq!(flow.read(Subfield::parse("tun_metadata0[8..23]").unwrap(), &table), 0x0b0c);
    assert_eq!(table.options(&flow), options);
    for (text, expected) in [
        ("tun_metadata0=0x0d/0xff", true),
        ("tun_metadata0=0x0d", false),
        ("tun_metadata0", true),
        ("tun_metadata7", false),
    ] {
        let mut matching = matching(text);
        matching.bind(&table).unwrap();
        assert_eq!(matching.matches(&flow), expected, "{text}");
    }
    flow.key.set_tunnel_options(&hex("99998501 00000000"));
    assert!(!table.load_options(&mut flow), "an unknown option that is critical");
}

#[test]
fn options_wider_than_128_bits_are_set_and_moved() {
    let (table, mut flow) = (table(), Flow::default());
    let value = "0102030405060708090a0b0c0d0e0f1011121314";
    let (request, _) = parse(&format!("actions=set_field:0x{value}->tun_metadata7"));
    let Action::SetField(set) = &request.actions[0] else { panic!() };
    set.apply(&mut flow, &table);
    assert_eq!(table.options(&flow), hex(&format!("ffff0105 {value}")));
    flow.copy(
        Subfield::parse("tun_metadata7[8..159]").unwrap(),
        Subfield::parse("tun_metadata7[0..151]").unwrap(),
        &table,
    );
    assert_eq!(table.options(&flow), hex(&format!("ffff0105 01 {}", &value[..38])));
}

#[test]
fn the_option_table_refuses_what_does_not_fit() {
    let mapping = |kind, length, index| TlvMapping { class: 0xffff, kind, length, index };
    let cases = [
        (vec![mapping(2, 6, 1)], Error::NXTTMFC_BAD_OPT_LEN),
        (vec![mapping(2, 4, 64)], Error::NXTTMFC_BAD_FIELD_IDX),
        (vec![mapping(2, 4, 7)], Error::NXTTMFC_ALREADY_MAPPED),
        (vec![mapping(1, 4, 1)], Error::NXTTMFC_DUP_ENTRY),
        (vec![mapping(2, 124, 1), mapping(3, 124, 2)], Error::NXTTMFC_TABLE_FULL),
    ];
    for (mappings, error) in cases {
        let mut changed = table();
        assert_eq!((changed.add(&mappings), changed), (Err(error), table()));
    }
    for text in ["tun_metadata1=1,actions=1", "actions=push:tun_metadata1[0]"] {
        assert_eq!(parse(text).0.check(Version::Of13, 255, &table()), Err(Error::NXFMFC_INVALID_TLV_FIELD));
    }
}

#[test]
fn learning_builds_a_flow_from_the_packet() {
    let (request, _) =
        parse("actions=learn(table=4,cookie=9,vlan_tci[0..11],eth_dst=eth_src,load:7->reg1[4..7],output:in_port)");
    let Action::Learn(learn) = &request.actions[0] else { panic!() };
    let mut consulted = Flow::ZERO;
    let learned = learn.flow_mod(&flow("in_port=3,dl_vlan=5,dl_src=02:00:00:00:00:01"), &mut consulted, &table());
    assert_eq!(
        print(&learned, Protocol::Of13),
        "MOD_STRICT table:4 vlan_tci=0x0005/0x0fff,dl_dst=02:00:00:00:00:01 cookie:0x9 actions=load:0x7->NXM_NX_REG1[4..7],output:3"
    );
    assert_eq!([Field::VlanTci, Field::InPort, Field::EthDst].map(|field| consulted.load(field)), [0xfff, 0xffff, 0]);
}
