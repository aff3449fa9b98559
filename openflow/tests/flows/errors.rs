//! What is refused, and how the refusal reads.

use openflow::Error::*;
use openflow::action::{decode_instructions, exact_protocols};
use openflow::{Error, FlowMod, Match, Names, Protocol, Protocols, Reader, TlvTable, Version, WireError, Writer};

use crate::{decode, encode, hex, parse};

#[test]
fn a_mistake_gets_its_column_its_cause_and_a_remedy() {
    let cases = [
        ("ip,actions=ouptut:1", 12, "unknown action \"ouptut\": did you mean \"output\"?"),
        ("actions=1,priority=5", 11, "priority is no action: move it before actions="),
        (
            "actions=reg0=1",
            9,
            "reg0 is no action: to match it, move it before actions=; to set it, write set_field:1->reg0",
        ),
        ("prioirty=5,actions=1", 1, "unknown keyword \"prioirty\": did you mean \"priority\"?"),
        ("in_port=1,nw_dst=192.0.2.1,actions=1", 11, "nw_dst lacks its prerequisite: add \"ip\" to the match"),
        ("ip,tp_dst=80,actions=1", 4, "tp_dst lacks its prerequisite: add \"tcp\", \"udp\" or \"sctp\" to the match"),
        (
            "ct_state=+est,ct_nw_src=192.0.2.1 actions=1",
            15,
            "ct_nw_src lacks its prerequisite: add \"ip\" to the match",
        ),
        (
            "dl_vlan=4096,actions=1",
            9,
            "dl_vlan 4096 is out of range: use a number from 0 to 4095, or 0xffff for no tag",
        ),
        ("dl_vlan_pcp=8,actions=1", 13, "dl_vlan_pcp 8 is out of range: use a number from 0 to 7"),
        ("ip,nw_tos=1,actions=1", 11, "nw_tos 1 is out of range: use a multiple of 4 from 0 to 252"),
        ("icmp,tp_src=256,actions=1", 13, "icmp_type 256 is out of range: use a number from 0 to 255"),
        ("priority=65536,actions=1", 10, "priority 65536 is out of range: use a number from 0 to 65535"),
        ("actions=clone(1,load:4->reg0[0..1])", 22, "value 4 is out of range: use a number from 0 to 3"),
        (
            "actions=1,set_field:192.0.2.1->ip_src",
            11,
            "action \"set_field\" lacks its prerequisite: add \"ip\" to the match",
        ),
        ("ip,actions=ct(nat(src))", 12, "action \"ct\" changes a connection without committing it: add \"commit\""),
        ("actions=pop:eth_type", 13, "eth_type is read-only: actions can only read or match it"),
        ("ip", 3, "the flow has no actions: end it with actions=..., or actions=drop"),
        ("é,actions=1", 1, "unknown keyword \"é\""),
    ];
    for (text, column, message) in cases {
        let error = FlowMod::parse(text, None, Names::none()).unwrap_err();
        assert_eq!((error.column, error.to_string().as_str()), (column, message), "{text}");
    }
}

#[test]
fn a_flow_that_a_version_cannot_carry_names_the_remedy() {
    let cases = [
        (
            "actions=push_vlan:0x8100",
            Version::Of10,
            "action \"push_vlan:0x8100\" needs OpenFlow 1.1 or later: use -O OpenFlow11",
        ),
        (
            "actions=write_metadata:1,goto_table:2",
            Version::Of10,
            "action \"goto_table:2\" needs OpenFlow 1.1 or later: use -O OpenFlow11",
        ),
        ("reg0=1,actions=1", Version::Of11, "the match needs OpenFlow 1.2 or later: use -O OpenFlow12"),
        (
            "actions=dec_ttl",
            Version::Of13,
            "action \"dec_ttl\" lacks its prerequisite, which only OpenFlow 1.0 allows: add \"ip\" or \"ipv6\" to the match",
        ),
        (
            "dl_vlan=1,actions=set_field:5->vlan_vid",
            Version::Of13,
            "set_field:5->vlan_vid lacks the bit 0x1000, which means a tag: write 4101",
        ),
    ];
    for (text, version, message) in cases {
        let ((request, usable), allowed) = (parse(text), Protocols::of_version(version));
        assert!((usable & allowed).is_empty(), "{text}");
        assert_eq!(request.explain_unusable(allowed), message);
    }
}

#[test]
fn openflow_10_is_not_exact_for_a_masked_address_rewrite() {
    let (request, usable) = parse("ip,actions=set_field:192.0.0.0/8->ip_dst");
    assert!(usable.contains(Protocol::Of10));
    assert_eq!(exact_protocols(&request.actions), Protocols::since(Version::Of11));
}

#[test]
fn a_bad_match_gets_the_error_that_the_specification_names() {
    let cases = [
        ("8000f001 00", OFPBMC_BAD_FIELD),
        ("80000a01 08", OFPBMC_BAD_FIELD),
        ("80000a02 08", OFPBMC_BAD_LEN),
        ("80000a02 0800 80000a02 0800", OFPBMC_DUP_FIELD),
        ("80001c02 0016", OFPBMC_BAD_PREREQ),
        ("80000b04 0800 ff00", OFPBMC_BAD_MASK),
        ("80000a02 0800 80001908 c0000201 ffff0000", OFPBMC_BAD_WILDCARDS),
        ("80000a02 0800 80001201 04", OFPBMC_BAD_VALUE),
    ];
    for (entries, error) in cases {
        assert_eq!(Match::decode_entries(&hex(entries), true), Err(error), "{entries}");
    }
    let loose = Match::decode_entries(&hex("8000f001 00 80001c02 0016"), false).unwrap();
    assert_eq!(loose.to_string(), "tp_dst=22");
}

#[test]
fn bad_instructions_get_the_errors_that_ovs_gives() {
    let cases = [
        ("00400008 00000000", OFPBIC_UNKNOWN_INST),
        ("00040020 00000000", OFPBIC_BAD_LEN),
        ("00050008 00000000 00050008 00000000", OFPBIC_DUP_INST),
        ("00040010 00000000 00400008 00000000", OFPBAC_BAD_TYPE),
        ("00040010 00000000 00000008 00000001", OFPBAC_BAD_LEN),
        ("00040010 00000000 00130008 08000000", OFPBAC_BAD_ARGUMENT),
        ("00040018 00000000 ffff0010 00abcdef 0000000000000000", OFPBAC_BAD_VENDOR),
        ("00040018 00000000 00190010 80001401 0600000000000000", OFPBAC_BAD_SET_ARGUMENT),
        ("00040018 00000000 00190010 00000001 0100000000000000", OFPBAC_BAD_SET_LEN),
        ("00030018 00000000 ffff0010 00002320 0011000000000000", OFPBAC_BAD_TYPE),
    ];
    for (instructions, error) in cases {
        assert_eq!(decode_instructions(&hex(instructions), Version::Of13), Err(error), "{instructions}");
    }
}

#[test]
fn only_openflow_10_takes_actions_that_may_not_apply() {
    let (request, _) = parse("actions=strip_vlan");
    for (protocol, expected) in [(Protocol::Of10, Ok(())), (Protocol::Of13, Err(OFPBAC_MATCH_INCONSISTENT))] {
        let mut received = decode(&encode(&request, protocol), protocol).unwrap();
        assert_eq!(received.check(protocol.version(), 255, &TlvTable::new()), expected);
    }
}

#[test]
fn nesting_has_a_limit_in_text_and_on_the_wire() {
    let nested = |depth| format!("actions={}1{}", "clone(".repeat(depth), ")".repeat(depth));
    assert!(FlowMod::parse(&nested(101), None, Names::none()).is_err());
    let mut request = parse(&nested(100)).0;
    assert!(decode(&encode(&request, Protocol::Of13), Protocol::Of13).is_ok());
    request.actions = Box::new([openflow::Action::Clone(request.actions)]);
    assert_eq!(decode(&encode(&request, Protocol::Of13), Protocol::Of13), Err(OFPBAC_TOO_MANY));
}

#[test]
fn errors_are_numbered_for_each_version() {
    let cases = [
        (OFPBMC_BAD_PREREQ, Version::Of13, "0004 0009"),
        (OFPBMC_BAD_PREREQ, Version::Of10, "b0c2 0000 00002320 0001 0104"),
        (OFPBAC_BAD_OUT_GROUP, Version::Of10, "b0c2 0000 00002320 0002 0009"),
        (OFPBRC_IS_SECONDARY, Version::Of10, "0001 0005"),
        (OFPBFC_BAD_ID, Version::Of13, "ffff 08fe 4f4e4600"),
        (OFPMMFC_BAD_RATE, Version::Of12, "ffff 000a 00002320"),
    ];
    for (error, version, bytes) in cases {
        let mut writer = Writer::new();
        error.to_wire(version).encode(version, &mut writer);
        assert_eq!(writer.as_slice(), hex(bytes), "{error}");
        assert_eq!(WireError::decode(&mut Reader::new(writer.as_slice())), Ok(error.to_wire(version)));
    }
    for (error, version) in Error::all().flat_map(|error| Version::ALL.map(|version| (error, version))) {
        let expected = match (error, version) {
            (OFPBRC_IS_SECONDARY, Version::Of10 | Version::Of11) => OFPBRC_EPERM,
            (OFPBIC_BAD_EXP_TYPE, Version::Of11) => OFPBIC_BAD_EXPERIMENTER,
            _ => error,
        };
        assert!(error.number(version).is_none_or(|wire| Error::from_wire(wire, version) == Some(expected)), "{error}");
    }
}

#[test]
fn an_item_that_undoes_an_earlier_one_is_noted() {
    let cases = [
        ("in_port=1,in_port=2", Some("in_port")),
        ("tcp,tp_dst=80,udp", Some("udp")),
        ("ip,arp", Some("arp")),
        ("reg0=1/1,reg0=2/2", Some("reg0")),
        ("dl_vlan=0xffff,dl_vlan_pcp=3", Some("dl_vlan_pcp")),
        ("ip,tcp,nw_proto=6,dl_type=0x800", None),
        ("ip,nw_ecn=1,nw_tos=4,nw_ttl=3,nw_frag=no", None),
        ("ip,nw_tos=4,nw_ecn=1", None),
        ("vlan_tci=0x1000/0x1000,dl_vlan_pcp=3,dl_vlan=5", None),
        ("mpls,mpls_label=5,mpls_tc=1,mpls_bos=1,mpls_ttl=9", None),
        ("icmp6,icmp_type=135,icmp_code=0,nd_sll=02:00:00:00:00:01", None),
        ("reg0[0]=1,reg0[1]=1,reg1=7", None),
    ];
    for (matching, key) in cases {
        let text = format!("{matching},actions=drop");
        assert_eq!(FlowMod::parse_noting(&text, None, Names::none()).unwrap().2, key, "{text}");
    }
}

#[test]
fn harmless_spellings_mean_what_they_do_to_ovs() {
    let cases = [
        ("ip=True,actions=normal=1", "ip,actions=normal"),
        ("tcp=1,send_flow_rem=1,actions=ct(commit=True),exit(yes)", "tcp,send_flow_rem,actions=ct(commit),exit"),
        ("ip6,actions=drop", "ipv6,actions=drop"),
        ("allow_hidden_fields,no_readonly_table,actions=1", "actions=1"),
        ("packet_type(1,0x800),actions=1", "packet_type=(1,0x800),actions=1"),
    ];
    for (text, usual) in cases {
        assert_eq!(parse(text), parse(usual), "{text}");
    }
    assert!(parse("ip,actions=set_field:2->ip_ecn").1.contains(Protocol::Of11));
}

#[test]
fn spellings_that_would_lose_a_value_are_refused() {
    for (text, words) in [
        ("tcp=80,actions=1", "tcp takes no value"),
        ("ip=False,actions=1", "ip takes no value"),
        ("tun_metadata0=1,tun_metadata0=2,actions=1", "field tun_metadata0 set multiple times"),
    ] {
        assert!(FlowMod::parse(text, None, Names::none()).unwrap_err().to_string().contains(words), "{text}");
    }
}
