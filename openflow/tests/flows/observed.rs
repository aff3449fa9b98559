//! Bytes and text that Open vSwitch 3.1 produced.

use std::time::Duration;

use openflow::text::Colors;
use openflow::{
    Flow, FlowRemoved, FlowStats, Names, PortNo, Protocol, Protocols, Reader, Style, TableId, TlvTable, Writer,
};

use crate::{decode, encode, hex, parse, print};

pub struct Case {
    pub flow: &'static str,
    pub protocol: Protocol,
    pub body: Vec<u8>,
    pub printed: &'static str,
}

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for block in include_str!("observed.txt").split("\n\n").skip(1) {
        let (flow, lines) = block.split_once('\n').unwrap();
        for line in lines.lines() {
            let [format, body, printed] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
            let protocol = Protocols::from_name(format).unwrap().iter().next().unwrap();
            cases.push(Case { flow, protocol, body: hex(body), printed });
        }
    }
    assert!(cases.len() > 50);
    cases
}

#[test]
fn flows_are_sent_in_the_format_and_the_bytes_that_ovs_uses() {
    for Case { flow, protocol, body, .. } in cases() {
        let (request, usable) = parse(flow);
        assert_eq!((usable & Protocols::of_version(protocol.version())).iter().next(), Some(protocol), "{flow}");
        assert_eq!(encode(&request, protocol), body, "{protocol} {flow}");
    }
}

#[test]
fn flow_mods_are_printed_as_ovs_prints_them() {
    for Case { protocol, body, printed, .. } in cases() {
        assert_eq!(print(&decode(&body, protocol).unwrap(), protocol), printed, "{protocol}");
    }
}

#[test]
fn a_printed_flow_is_read_back_as_the_same_actions_and_match() {
    for Case { protocol, body, .. } in cases() {
        let request = decode(&body, protocol).unwrap();
        let entry = FlowStats {
            matching: std::borrow::Cow::Borrowed(&request.matching),
            actions: request.actions.to_vec().into(),
            ..FlowStats::default()
        };
        let (mut line, mut again) = (String::new(), String::new());
        entry.print(&mut line, Style::default(), true);
        let reread = parse(&line).0;
        assert_eq!(reread.matching, request.matching, "{line}");
        FlowStats { actions: reread.actions.to_vec().into(), ..entry }.print(&mut again, Style::default(), true);
        assert_eq!(again, line);
    }
}

#[test]
fn an_openflow_15_dump_entry_has_extensible_statistics() {
    let bytes = hex(
        "0058 0000 01 00 8000 0000 0000 0018 0003 0000000000000000 0001000400000000 0000 0034 80020008 00000001 0fdad680
         80020208 00000001 00000000 80020808 0000000000000000 80020a08 0000000000000000 00000000",
    );
    let entry = FlowStats::decode(&mut Reader::new(&bytes), Protocol::Of15).unwrap();
    let (mut full, mut brief, mut writer) = (String::new(), String::new(), Writer::new());
    entry.print(&mut full, Style::default(), true);
    entry.print(&mut brief, Style::default(), false);
    entry.encode(&mut writer, Protocol::Of15);
    assert_eq!(
        full,
        " cookie=0x0, duration=1.266s, table=1, n_packets=0, n_bytes=0, no_packet_counts no_byte_counts importance=3, \
         idle_age=1, actions=drop"
    );
    assert_eq!(brief, " table=1, no_packet_counts no_byte_counts importance=3, actions=drop");
    assert_eq!(writer.as_slice(), bytes);
}

#[test]
fn removed_flows_are_reported_in_each_versions_layout() {
    let cases = [
        (
            Protocol::Of10,
            "003820ef 0000 000000000000 000000000000 0000 0000 0800 00000000 00000000 00000000 00000000
             0000000000000005 0004 0200 00000000 127a3980 0009 0000 0000000000000000 0000000000000000",
            "priority=4,ip reason=delete cookie:0x5 duration0.310s idle9 pkts0 bytes0",
        ),
        (
            Protocol::Of13,
            "0000000000000005 0004 0201 00000000 126af740 0009 0008 0000000000000000 0000000000000000
             0001000a 80000a02 0800 000000000000",
            "priority=4,ip reason=delete table_id=1 cookie:0x5 duration0.309s idle9 hard8 pkts0 bytes0",
        ),
        (
            Protocol::Of15,
            "0102 0004 0009 0008 0000000000000005 0001000a 80000a02 0800 000000000000 00000028 80020008 00000000 1298be00
             80020808 0000000000000000 80020a08 0000000000000000",
            "priority=4,ip reason=delete table_id=1 cookie:0x5 duration0.312s idle9 hard8 pkts0 bytes0",
        ),
    ];
    for (protocol, bytes, expected) in cases {
        let removed = FlowRemoved::decode(&mut Reader::new(&hex(bytes)), protocol).unwrap();
        let (mut text, mut writer) = (String::new(), Writer::new());
        removed.print(&mut text, Style::default());
        removed.encode(&mut writer, protocol);
        assert_eq!((text.as_str(), writer.into_bytes()), (expected, hex(bytes)));
    }
}

#[test]
fn dumps_show_names_and_colours() {
    let mut names = Names::default();
    names.ports.insert(PortNo(1), "eth0");
    names.ports.insert(PortNo(2), "up-link");
    names.tables.insert(TableId(0), "first");
    let (request, _) = openflow::FlowMod::parse("tcp,in_port=eth0,actions=\"up-link\"", None, &names).unwrap();
    let entry = FlowStats {
        priority: 5,
        matching: std::borrow::Cow::Borrowed(&request.matching),
        actions: request.actions.to_vec().into(),
        duration: Duration::from_secs(1),
        ..FlowStats::default()
    };
    let mut text = String::new();
    entry.print(&mut text, Style { names: &names, colors: Some(&Colors::new("vl=7")) }, false);
    let marked = text.replace("\x1b[m\x1b[K", "}").replace("m\x1b[K", " ").replace("\x1b[", "{");
    assert_eq!(
        marked,
        " {33 table=}first, {33 priority=}5,{7 tcp},{36 in_port=}eth0 {1;31 actions=}{33 output:}\"up-link\""
    );
}

#[test]
fn a_traced_flow_shows_every_header_field_and_is_read_back() {
    let table = TlvTable::new();
    let flow = Flow::parse("udp,dl_vlan=5,reg1=2", Names::none(), &table).unwrap();
    let mut text = String::new();
    flow.print(&mut text, Style::default(), &table);
    assert_eq!(
        text,
        "udp,reg1=0x2,in_port=ANY,dl_vlan=5,dl_vlan_pcp=0,vlan_tci1=0x0000,dl_src=00:00:00:00:00:00,\
         dl_dst=00:00:00:00:00:00,nw_src=0.0.0.0,nw_dst=0.0.0.0,nw_tos=0,nw_ecn=0,nw_ttl=0,nw_frag=no,tp_src=0,tp_dst=0"
    );
    assert_eq!(Flow::parse(&text, Names::none(), &table), Ok(flow));
}
