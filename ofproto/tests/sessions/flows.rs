//! What flow-mods do to the tables, to counters and to cached flows.

use ofproto::{Peer, TableConfig};
use openflow::message::{Message, Reply, TlvCommand, TlvTableMod};
use openflow::{Error, Subfield, TableId, TlvMapping, Version};

use crate::bench::{Bench, dump_request, flow, frame};

#[test]
fn cached_flows_follow_each_change_and_unrelated_ones_leave_them_alone() {
    let (mut bench, client) = Bench::managed();
    assert_eq!(bench.receive(1, frame(1)), [0; 0]);
    bench.flows(client, &["priority=5,in_port=1,actions=2"]);
    assert_eq!(bench.receive(1, frame(1)), [2]);
    bench.flows(client, &["priority=9,in_port=2,actions=1", "priority=1,actions=3", "table=4,actions=3"]);
    assert_eq!(bench.switch.datapath().flow_count(), 1);
    bench.flows(client, &["modify in_port=1,actions=2,3"]);
    assert_eq!(bench.receive(1, frame(1)), [2, 3]);
    bench.flows(client, &["delete in_port=1"]);
    assert_eq!(bench.receive(1, frame(1)), [3]);
}

#[test]
fn counts_survive_replacement_unless_reset() {
    let (mut bench, client) = Bench::managed();
    let old = bench.connect(Peer::Management, Version::Of10);
    let steps = [
        (client, "actions=2", 1),
        (client, "actions=3", 2),
        (old, "modify actions=2", 3),
        (client, "modify reset_counts,actions=2", 1),
        (client, "actions=2", 2),
        (old, "actions=2", 1),
    ];
    for (who, change, packets) in steps {
        bench.flows(who, &[change]);
        bench.receive(1, frame(1));
        let stats = bench.stats(client);
        assert_eq!((stats[0].packets, stats[0].bytes), (packets, packets * 60), "{change}");
    }
}

#[test]
fn a_modification_that_finds_nothing_adds_only_before_openflow_1_2() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["modify ip,actions=1"]);
    let old = bench.connect(Peer::Management, Version::Of10);
    bench.flows(old, &["modify arp,actions=1"]);
    assert_eq!(bench.dump(client), ["arp actions=output:1"]);
}

#[test]
fn deletions_are_narrowed_by_strictness_table_cookie_and_output() {
    let flows =
        ["priority=3,cookie=5,tcp,actions=1", "priority=2,cookie=6,ip,actions=2", "table=1,priority=1,ip,actions=2"];
    let cases: [(&str, &[u16]); 8] = [
        ("delete ip", &[]),
        ("delete tcp", &[2, 1]),
        ("delete_strict priority=3,ip", &[3, 2, 1]),
        ("delete_strict priority=1,ip", &[3, 2]),
        ("delete table=0", &[1]),
        ("delete cookie=6/-1", &[3, 1]),
        ("delete cookie=4/4", &[1]),
        ("delete out_port=2", &[3]),
    ];
    let (mut bench, client) = Bench::managed();
    for (deletion, left) in cases {
        bench.flows(client, &flows);
        bench.flows(client, &[deletion]);
        assert_eq!(bench.stats(client).iter().map(|flow| flow.priority).collect::<Vec<_>>(), left, "{deletion}");
    }
}

#[test]
fn bad_flows_get_their_errors_and_change_nothing() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["priority=1,ip,actions=1"]);
    for (text, error) in [
        ("priority=1,in_port=1,check_overlap,actions=2", Error::OFPFMFC_OVERLAP),
        ("actions=group:7", Error::OFPBAC_BAD_OUT_GROUP),
        ("actions=meter:7", Error::OFPMMFC_INVALID_METER),
        ("delete table=254", Error::OFPBRC_EPERM),
        ("tun_metadata1=1,actions=1", Error::NXFMFC_INVALID_TLV_FIELD),
    ] {
        assert_eq!(bench.errors(client, &flow(text)), [error], "{text}");
    }
    assert_eq!(bench.dump(client), ["priority=1,ip actions=output:1"]);
}

#[test]
fn a_long_dump_comes_in_parts_before_the_barrier_s_reply() {
    let (mut bench, client) = Bench::managed();
    (0..5_000).for_each(|port| bench.send(client, &flow(&format!("udp,tp_dst={port},actions=1"))));
    bench.send(client, &dump_request());
    let mut replies = bench.ask(client, &Message::BarrierRequest);
    assert_eq!(replies.pop(), Some(Message::BarrierReply));
    let part = |reply: &Message| match reply {
        Message::Reply { body: Reply::Flows { flows, .. }, more } => (flows.len(), *more),
        other => panic!("{other:?}"),
    };
    let (sizes, more): (Vec<_>, Vec<_>) = replies.iter().map(part).unzip();
    assert_eq!(sizes.iter().sum::<usize>(), 5_000);
    assert_eq!(more.iter().position(|more| !more), Some(more.len() - 1));
}

#[test]
fn a_full_table_refuses_or_evicts_from_its_largest_group() {
    let (mut bench, client) = Bench::managed();
    let eviction_groups = vec![Subfield::parse("in_port").unwrap()];
    let table = TableConfig { flow_limit: Some(5), eviction_groups, ..TableConfig::default() };
    bench.reconfigure(|config| config.tables = [(TableId(0), table)].into());
    bench.flows(
        client,
        &[
            "priority=5,actions=1",
            "priority=4,in_port=1,hard_timeout=1,actions=1",
            "priority=3,in_port=2,hard_timeout=2,importance=1,actions=1",
            "priority=2,in_port=2,hard_timeout=30,actions=1",
            "priority=1,in_port=2,hard_timeout=20,actions=1",
            "priority=5,actions=2",
        ],
    );
    assert_eq!(bench.errors(client, &flow("priority=9,actions=1")), [Error::OFPFMFC_TABLE_FULL]);

    bench.reconfigure(|config| config.tables.values_mut().for_each(|table| table.evict = true));
    for (priority, left) in [(6, [6, 5, 4, 3, 2]), (7, [7, 6, 5, 4, 3]), (8, [8, 7, 6, 5, 3]), (9, [9, 8, 7, 6, 5])] {
        bench.flows(client, &[&format!("priority={priority},actions=1")]);
        assert_eq!(bench.stats(client).iter().map(|flow| flow.priority).collect::<Vec<_>>(), left);
    }
    assert_eq!(bench.errors(client, &flow("priority=10,actions=1")), [Error::OFPFMFC_TABLE_FULL]);
}

#[test]
fn learned_flows_obey_their_limit_and_go_with_their_teacher() {
    let (mut bench, client) = Bench::managed();
    let teacher = "actions=learn(table=1,cookie=9,limit=2,delete_learned,eth_dst=eth_src,output:in_port)";
    bench.flows(client, &[teacher]);
    (1..=3).for_each(|source| assert_eq!(bench.receive(1, frame(source)), [0; 0]));
    bench.flows(client, &[teacher]);
    assert_eq!(
        bench.dump(client)[1..],
        [
            "cookie=0x9, table=1, dl_dst=02:00:00:00:00:01 actions=output:1",
            "cookie=0x9, table=1, dl_dst=02:00:00:00:00:02 actions=output:1",
        ]
    );
    bench.flows(client, &["delete table=0"]);
    assert_eq!(bench.dump(client), [""; 0]);
}

#[test]
fn a_tunnel_option_cannot_be_unmapped_while_a_flow_uses_it() {
    let (mut bench, client) = Bench::managed();
    let mappings = vec![TlvMapping { class: 0xffff, kind: 0, length: 4, index: 0 }];
    let change = |command| Message::TlvTableMod(TlvTableMod { command, mappings: mappings.clone() });
    bench.accept(client, &change(TlvCommand::Add));
    bench.flows(client, &["tun_metadata0=5,actions=1"]);
    assert_eq!(bench.errors(client, &change(TlvCommand::Delete)), [Error::NXTTMFC_INVALID_TLV_DEL]);
    bench.flows(client, &["delete tun_metadata0=5"]);
    bench.accept(client, &change(TlvCommand::Delete));
}

#[test]
fn a_monitor_states_a_tunnel_options_mapped_length() {
    let (mut bench, client) = Bench::managed();
    let mappings = vec![TlvMapping { class: 0xffff, kind: 0, length: 4, index: 0 }];
    bench.accept(client, &Message::TlvTableMod(TlvTableMod { command: TlvCommand::Add, mappings }));
    bench.flows(client, &["actions=move:tun_metadata0[0..31]->reg0[]"]);
    let watcher = bench.connect(ofproto::Peer::Management, openflow::Version::Of10);
    let head = [1, 16, 0, 40, 0, 0, 0, 7, 0xff, 0xff, 0, 0, 0, 0, 0x23, 0x20, 0, 0, 0, 2, 0, 0, 0, 0];
    bench.write(watcher, &[&head[..], &[0, 0, 0, 1, 0, 0x1f, 0xff, 0xff, 0, 0, 0xff, 0, 0, 0, 0, 0]].concat());
    bench.run();
    assert!(bench.switch.session_output(watcher.id).ends_with(&[0, 1, 0x50, 4, 0, 1, 0, 4]));
}

#[test]
fn an_addition_with_the_reserved_cookie_keeps_that_of_the_flow_it_replaces() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["cookie=5,actions=1", "cookie=0xffffffffffffffff,actions=2"]);
    assert_eq!(bench.dump(client), ["cookie=0x5, actions=output:2"]);
}

#[test]
fn a_modification_needs_its_group_only_if_it_finds_a_flow() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["ip,actions=1", "modify arp,actions=group:1"]);
    assert_eq!(bench.errors(client, &flow("modify ip,actions=group:1")), [Error::OFPBAC_BAD_OUT_GROUP]);
}

#[test]
fn an_openflow_1_1_modification_with_the_reserved_cookie_adds_nothing() {
    let (mut bench, client) = Bench::managed();
    let old = bench.connect(Peer::Management, Version::Of11);
    bench.flows(old, &["modify ip,cookie=0xffffffffffffffff,actions=1", "modify arp,cookie=5,actions=1"]);
    assert_eq!(bench.dump(client), ["cookie=0x5, arp actions=output:1"]);
}
