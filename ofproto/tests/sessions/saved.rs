//! Saving and restoring the tables.

use fastrand::Rng;
use ofproto::{BridgeConfig, Event, Peer, RestoreError, SavedTables, TableConfig};
use openflow::action::parse_instructions;
use openflow::message::{
    FragmentMode, Message, MeterCommand, Request, SwitchConfig, TableMiss, TableMod, TlvCommand, TlvTableMod,
};
use openflow::{FlowMod, GroupId, MeterId, Names, TableId, TlvMapping, Version};

use crate::bench::{Bench, Client, flow, frame, group, meter};

/// A secure bridge's `priority=5,in_port=1,actions=output:2`, as the first release saved it.
const FORMAT_1: &str = "\
    544e464c00010002060400180000000000002320000000180000000000000000060e0058000000000000000000000000\
    00000000000000000000000000000005ffffffffffffffffffffffff000000000001000c800000040000000100000000\
    000400180000000000000010000000020000000000000000cc683ff9";

/// In format 2, meter 1, group 1, a mapped tunnel option, and the flows that its test names. It never changes.
const FORMAT_2: &str = "\
    0000000000000000000000002400020200060400200000000000002320000000180000000000000000000001040000000002000000000000\
    000100000020061d002000000000000000010000000100010010000003e80000000000000000030000000000000001000000400000000101\
    000468617368000000000000000000000001000669705f73726304ffffffff00000001000000000001ffffffffffff010008000000080002\
    000000040000000000000000000000970080000000000000000001000000000000000000000000000000000b80000a020800800014010600\
    00000000000001000d74756e5f6d657461646174613000040000000700060008001d000800000001151000077463705f64737400015002ff\
    ff0017010018ffff00180000232000230001000000000000ff00000000000016010010ffff00100000232000280000000000010019030004\
    00000000000000010000002503000500000000000000010000000000000009000000000000000000000000000000000000";

fn tables(bench: &mut Bench) -> SavedTables {
    bench.switch.save_tables(bench.bridge).unwrap()
}

pub fn save(bench: &mut Bench) -> Vec<u8> {
    let mut bytes = Vec::new();
    tables(bench).write(&mut bytes).unwrap();
    bytes
}

#[track_caller]
pub fn restart(bytes: &[u8]) -> (Bench, Client) {
    let (mut bench, client) = Bench::managed();
    assert_eq!(bench.switch.restore_tables(bench.bridge, bytes, bench.now()).unwrap().refused, None);
    (bench, client)
}

fn hex(text: &str) -> Vec<u8> {
    openflow::text::parse_hex_bytes(text).unwrap()
}

fn map_option(index: u16) -> Message {
    let mappings = vec![TlvMapping { class: index, kind: 1, length: 4, index }];
    Message::TlvTableMod(TlvTableMod { command: TlvCommand::Add, mappings })
}

#[test]
fn flows_with_timeouts_are_not_saved() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["udp,idle_timeout=5,actions=1", "tcp,hard_timeout=5,actions=1", "arp,actions=1"]);
    let (mut restarted, client) = restart(&save(&mut bench));
    assert_eq!(restarted.dump(client), ["arp actions=output:1"]);
}

#[test]
fn format_1_still_opens_and_every_cut_or_changed_byte_in_it_is_noticed() {
    let (bytes, (mut bench, client)) = (hex(FORMAT_1), Bench::managed());
    let mut restore = |bytes: &[u8]| bench.switch.restore_format_1(bench.bridge, bytes, bench.now()).map(drop);
    assert_eq!(restore(&bytes), Ok(()));
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 0x10;
        assert_eq!(
            [restore(&bytes[..at]), restore(&changed)],
            [Err(RestoreError::Damaged), Err(RestoreError::Damaged)]
        );
    }
    assert_eq!(bench.dump(client), ["priority=5,in_port=1 actions=output:2"]);
}

#[test]
fn format_2_still_opens() {
    let flows = [
        "tcp,tun_metadata0=0x7 actions=meter:1,clone(set_field:80->tcp_dst),ct(commit),write_actions(group:1),goto_table:3",
        "cookie=0x9, table=3, priority=5 actions=drop",
    ];
    let (mut restarted, client) = restart(&hex(FORMAT_2));
    assert_eq!(restarted.dump(client), flows);
}

#[test]
fn no_changed_byte_makes_a_restore_or_a_later_packet_panic() {
    let ((mut bench, client), bytes) = (Bench::managed(), hex(FORMAT_2));
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 0x81;
        _ = bench.switch.restore_tables(bench.bridge, &changed, bench.now());
        bench.receive(1, frame(1));
        assert!(bench.dump(client).len() <= 2);
    }
}

#[test]
fn a_bridge_made_secure_while_down_does_not_get_its_normal_flow_back() {
    let (bytes, (mut bench, client)) = (save(&mut Bench::new(BridgeConfig::default())), Bench::managed());
    assert_eq!(bench.switch.restore_tables(bench.bridge, &bytes, bench.now()), Err(RestoreError::OtherMode));
    assert!(bench.dump(client).is_empty());
}

#[test]
fn a_table_limit_removes_no_saved_flow() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["ip,actions=1", "arp,actions=1", "ipv6,actions=1"]);
    let (bytes, mut config) = (save(&mut bench), bench.config.clone());
    config.tables.insert(TableId(0), TableConfig { flow_limit: Some(1), ..TableConfig::default() });
    let bridge = bench.switch.add_bridge("small", config, bench.now());
    assert_eq!(bench.switch.restore_tables(bridge, &bytes, bench.now()).unwrap().refused, None);
    assert_eq!(bench.switch.usage(bridge).flows, 3);
}

#[test]
fn a_small_change_to_a_large_table_is_saved_in_few_bytes() {
    let (mut bench, client) = Bench::managed();
    (0..1000).for_each(|port| bench.send(client, &flow(&format!("udp,tp_dst={port},actions=2"))));
    assert_eq!(bench.read(client), []);
    let (mut bench, client) = restart(&save(&mut bench));
    let (before, mut change) = (tables(&mut bench), Vec::new());
    assert!(!tables(&mut bench).differs_from(&before));
    bench.flows(client, &["udp,tp_dst=500,actions=3"]);
    tables(&mut bench).write_changes(&before, &mut change).unwrap();
    assert!((1..200).contains(&change.len()), "{}", change.len());
}

#[test]
fn only_changes_that_would_be_saved_ask_for_a_save() {
    let (mut bench, client) = Bench::managed();
    save(&mut bench);
    bench.events.clear();
    bench.flows(client, &["ip,idle_timeout=5,actions=1"]);
    bench.pass(6_000);
    assert!(!bench.events.contains(&Event::SavedFlowsChanged(bench.bridge)));
    bench.flows(client, &["ip,actions=1", "arp,actions=1"]);
    assert_eq!(bench.events.iter().filter(|event| **event == Event::SavedFlowsChanged(bench.bridge)).count(), 1);
}

const MATCHES: &[&str] = &[
    "",
    "in_port=1",
    "in_port=2",
    "ip",
    "tcp",
    "udp,tp_dst=80",
    "icmp",
    "arp",
    "dl_vlan=9",
    "ip,nw_dst=10.0.0.0/8",
    "dl_src=02:00:00:00:00:01",
    "reg0=1/1",
    "tun_metadata1=0/1",
];
const ACTIONS: &[&str] = &[
    "1",
    "2",
    "3",
    "group:1",
    "group:2",
    "enqueue:2:1",
    "mod_vlan_vid:5",
    "set_vlan_pcp:3",
    "strip_vlan",
    "push_vlan:0x88a8",
    "mod_tp_dst:7",
    "mod_nw_src:10.9.9.9",
    "mod_nw_tos:16",
    "dec_ttl",
    "set_tunnel:5",
    "load:1->reg0[0]",
    "load:5->eth_dst[3..6]",
    "set_field:1->tun_metadata1",
    "clone(mod_vlan_vid:6,3)",
    "resubmit(,2)",
    "resubmit(,3)",
    "learn(table=3,priority=2,eth_src[0..1],vlan_tci[13..14],output:in_port,load:eth_src[0..3]->eth_dst[0..3])",
    "learn(table=3,priority=2,eth_type,in_port[0..1],fin_idle_timeout=5,load:1->vlan_tci[12],output:in_port)",
    "learn(table=3,priority=2,eth_type=0x800,nw_proto[1..2],load:3->tun_metadata1[2..5],output:in_port)",
];
const PACKETS: &[&str] =
    &["tcp,nw_dst=10.0.0.1,nw_ttl=9", "udp,udp_dst=80,nw_ttl=9", "icmp,nw_frag=later", "arp", "ipv6"];

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn packet(rng: &mut Rng) -> String {
    let (port, source, tag) = (rng.u8(1..4), rng.u8(1..4), pick(rng, &["", "dl_vlan=9,"]));
    format!("in_port={port},dl_src=02:00:00:00:00:0{source},{tag}{}", pick(rng, PACKETS))
}

/// Unlike `ofctl`, a controller may send actions that do not suit the match.
fn unchecked(head: &str, actions: &str) -> Message {
    let Message::FlowMod(request) = flow(&format!("{head},actions=drop")) else { panic!() };
    Message::FlowMod(FlowMod { actions: parse_instructions(actions, Names::none()).unwrap(), ..request })
}

fn request(rng: &mut Rng) -> Message {
    let mut actions = || (0..rng.u8(1..4)).map(|_| pick(rng, ACTIONS)).collect::<Vec<_>>().join(",");
    let (first, second) = (actions(), actions());
    let head = format!("table={},priority={},{}", pick(rng, &[0, 0, 1, 2]), rng.u8(1..3), pick(rng, MATCHES));
    let (id, fragments) = (rng.u8(1..3), pick(rng, &[FragmentMode::Normal, FragmentMode::Drop]));
    match rng.u8(..24) {
        0 => flow(&format!("delete_strict {head}")),
        1 => unchecked(&format!("modify {head}"), &first),
        2 => flow(&format!("{head},hard_timeout=1,actions=drop")),
        3 | 4 => group(&format!("add_or_mod group_id={id},type=all,bucket=actions={first},bucket=actions={second}")),
        5 => group(&format!("add_or_mod group_id={id},type=indirect,bucket=actions=mod_vlan_vid:5,2")),
        6 => group(&format!("remove_bucket group_id={id},command_bucket_id=first")),
        7 => meter(
            pick(rng, &[MeterCommand::Add, MeterCommand::Modify]),
            &format!("meter=1,pktps,band=type=drop,rate={id}"),
        ),
        8 => Message::TableMod(TableMod {
            table: TableId(id - 1),
            miss: Some(TableMiss::Continue),
            ..TableMod::default()
        }),
        9 => Message::SetConfig(SwitchConfig { fragments, invalid_ttl_to_controller: None, miss_send_len: 0 }),
        10 => map_option(0),
        11 | 12 => unchecked(&format!("{head},cookie={id}"), &format!("meter:1,{first},write_actions(3),goto_table:3")),
        _ => unchecked(&head, &first),
    }
}

/// Requests in random versions, of which many are refused, and packets that learn.
fn churn(bench: &mut Bench, rng: &mut Rng) {
    let mut clients = Version::ALL.map(|version| bench.connect(Peer::Management, version));
    for setting in [Message::SetFlowFormat { nxm: true }, Message::FlowModTableId(true)] {
        bench.accept(clients[0], &setting);
    }
    clients[0].protocol = openflow::Protocol::NxmTableId;
    bench.ask(clients[5], &map_option(1));
    for _ in 0..30 {
        let client = clients[pick(rng, &[0, 0, 0, 1, 2, 3, 4, 5])];
        bench.write(client, &request(rng).to_bytes(client.protocol, 1).unwrap_or_default());
        bench.read(client);
        bench.switch.translator().trace(&["br0", &packet(rng), "--generate"], false).unwrap();
    }
    bench.pass(2000);
    clients.iter().for_each(|client| bench.switch.session_eof(client.id, "done"));
    bench.run();
}

/// The fate of some packets step by step, and all that dumps show in the oldest and the newest version.
fn behaviour(bench: &mut Bench, seed: u64) -> Vec<String> {
    let (mut rng, translator) = (Rng::with_seed(seed), bench.switch.translator());
    let trace = |_| translator.trace(&["br0", &packet(&mut rng)], false).unwrap();
    let mut seen: Vec<String> = (0..20).map(trace).collect();
    for version in [Version::Of10, Version::Of15] {
        let client = bench.connect(Peer::Management, version);
        seen.extend(bench.dump(client));
        seen.push(format!("{:?}", bench.ask(client, &Message::Request(Request::GroupDesc(GroupId::ALL)))));
        if version == Version::Of15 {
            seen.push(format!("{:?}", bench.ask(client, &Message::Request(Request::MeterConfig(MeterId::ALL)))));
        }
        bench.switch.session_eof(client.id, "done");
    }
    bench.run();
    seen
}

/// `TURNOUT_TRIALS` asks for a longer run.
#[test]
fn random_tables_behave_the_same_after_each_restart() {
    let (trials, mut learned) = (std::env::var("TURNOUT_TRIALS").map_or(6, |count| count.parse().unwrap()), 0);
    for seed in 0..trials {
        let (mut rng, (mut bench, _)) = (Rng::with_seed(seed), Bench::managed());
        let mut log = save(&mut bench);
        for round in 0..4 {
            let before = tables(&mut bench);
            churn(&mut bench, &mut rng);
            tables(&mut bench).write_changes(&before, &mut log).unwrap();
            let (expected, (mut restarted, _)) = (behaviour(&mut bench, seed), restart(&log));
            for (seen, expected) in behaviour(&mut restarted, seed).iter().zip(&expected) {
                assert!(seen == expected, "seed {seed}, round {round}:\n{seen}\nand before the restart:\n{expected}");
            }
            assert!(save(&mut restarted).len() == save(&mut bench).len(), "seed {seed}, round {round}");
            learned += expected.iter().filter(|line| line.starts_with("table=3")).count();
            if rng.bool() {
                bench = restarted;
            }
        }
    }
    assert!(learned > 0);
}
