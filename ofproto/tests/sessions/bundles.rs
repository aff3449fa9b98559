//! Atomic bundles.

use ofproto::Peer;
use openflow::message::{BundleCommand, BundleControl, BundleFlags, Message};
use openflow::{Error, Version};

use crate::bench::{Bench, Client, decode, errors, flow, frame, group};

pub fn control(command: BundleCommand) -> Message {
    Message::BundleControl(BundleControl { id: 1, command, flags: BundleFlags::ATOMIC })
}

pub fn add(message: Message) -> Message {
    Message::BundleAdd { id: 1, flags: BundleFlags::ATOMIC, message: Box::new(message) }
}

#[test]
fn a_bundle_takes_effect_only_at_its_commit() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["actions=2"]);
    for request in [flow("delete"), group("add group_id=1,type=all,bucket=3"), flow("in_port=1,actions=group:1")] {
        bench.accept(client, &add(request));
        assert_eq!(bench.receive(1, frame(1)), [2]);
    }
    bench.accept(client, &control(BundleCommand::CommitRequest));
    assert_eq!(bench.receive(1, frame(1)), [3]);
    assert_eq!(bench.errors(client, &control(BundleCommand::CommitRequest)), [Error::OFPBFC_BAD_ID]);
}

#[test]
fn a_failed_bundle_leaves_flows_groups_and_timers_as_they_were() {
    let (mut bench, client) = Bench::managed();
    bench.accept(client, &group("add group_id=1,type=all,bucket=2"));
    bench.flows(client, &["cookie=3,hard_timeout=100,actions=group:1"]);
    for request in [group("delete group_id=1"), flow("ip,hard_timeout=1,actions=3"), flow("arp,actions=group:1")] {
        bench.accept(client, &add(request));
    }
    let refusals = bench.errors(client, &control(BundleCommand::CommitRequest));
    assert_eq!(refusals, [Error::OFPBAC_BAD_OUT_GROUP, Error::OFPBFC_MSG_FAILED]);
    assert_eq!(bench.dump(client), ["cookie=0x3, hard_timeout=100, actions=group:1"]);
    assert_eq!(bench.receive(1, frame(1)), [2]);
    bench.pass(100_001);
    assert_eq!(bench.dump(client), [""; 0]);
}

#[test]
fn a_closed_bundle_takes_no_more_and_an_idle_one_times_out() {
    let (mut bench, client) = Bench::managed();
    bench.accept(client, &control(BundleCommand::OpenRequest));
    bench.accept(client, &control(BundleCommand::CloseRequest));
    assert_eq!(bench.errors(client, &add(flow("actions=1"))), [Error::OFPBFC_BUNDLE_CLOSED]);

    bench.accept(client, &control(BundleCommand::OpenRequest));
    bench.pass(9_000);
    bench.accept(client, &add(flow("actions=1")));
    bench.pass(9_999);
    assert_eq!(bench.read(client), []);
    bench.pass(1);
    assert_eq!(errors(&bench.read(client), client), [Error::OFPBFC_TIMEOUT]);
}

/// Flows enough for the commit to take several runs.
const LONG: usize = 13_000;

/// Sends a long bundle that ends with `last`, and runs the switch once after the request to commit it.
fn begin_long_commit(last: &str) -> (Bench, Client) {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["priority=0,actions=2"]);
    for priority in 1..LONG {
        bench.send(client, &add(flow(&format!("priority={priority},actions=3"))));
    }
    bench.accept(client, &add(flow(last)));
    bench.send(client, &control(BundleCommand::CommitRequest));
    bench.switch.run(bench.now());
    (bench, client)
}

#[test]
fn echoes_are_answered_during_a_long_commit_and_other_requests_follow_it() {
    let (mut bench, client) = begin_long_commit("ip,actions=3");
    // The daemon asks this in every turn.
    assert_eq!(bench.switch.usage(bench.bridge).flows, 1);
    let other = bench.open(Peer::Management, Version::Of15);
    bench.send(other, &Message::Hello(openflow::message::Hello::new([Version::Of15])));
    for client in [client, other] {
        bench.send(client, &Message::EchoRequest(vec![1]));
        bench.send(client, &Message::BarrierRequest);
    }
    bench.switch.run(bench.now());
    let said = |client: Client| decode(bench.switch.session_output(client.id), client.protocol);
    assert_eq!(said(client), [Message::EchoReply(vec![1])]);
    assert_eq!(said(other)[1..], [Message::EchoReply(vec![1])]);
    assert_eq!(bench.receive(1, frame(1)), [2], "a packet met part of the bundle");

    let replies = bench.read(client);
    assert!(matches!(replies[1..], [Message::BundleControl(_), Message::BarrierReply]), "{replies:?}");
    assert_eq!(bench.read(other).last(), Some(&Message::BarrierReply));
    assert_eq!(bench.receive(1, frame(1)), [3]);
}

#[test]
fn whoever_needs_the_tables_during_a_long_commit_finds_all_of_it_or_none() {
    for (last, flows, refusals) in [("ip,actions=3", LONG + 1, 0), ("ip,actions=group:9", 1, 2)] {
        let (mut bench, client) = begin_long_commit(last);
        assert_eq!(bench.switch.dump_flows(bench.bridge, bench.now()).lines().count(), 1);
        let config = ofproto::BridgeConfig { controller_queue_size: Some(9), ..bench.config.clone() };
        bench.switch.configure_bridge(bench.bridge, config, bench.now());
        assert_eq!(bench.switch.dump_flows(bench.bridge, bench.now()).lines().count(), flows);
        assert_eq!(errors(&bench.read(client), client).len(), refusals);
    }
}

#[test]
fn a_long_commit_outlives_its_session() {
    let (mut bench, client) = begin_long_commit("ip,actions=3");
    bench.switch.session_eof(client.id, "hung up");
    bench.run();
    assert_eq!(bench.receive(1, frame(1)), [3]);
    assert_eq!(bench.switch.usage(bench.bridge).sessions, 0);
}

#[test]
fn the_cause_of_a_failed_commit_quotes_the_addition() {
    let (mut bench, client) = Bench::managed();
    let request = add(flow("actions=group:1"));
    bench.accept(client, &request);
    let replies = bench.ask(client, &control(BundleCommand::CommitRequest));
    let [Message::Error(cause), _] = &replies[..] else { panic!("{replies:?}") };
    assert_eq!(cause.data, request.to_bytes(client.protocol, 7).unwrap());
}

#[test]
fn a_bundle_is_not_idle_while_its_next_request_waits_for_the_switch() {
    let (mut bench, client) = Bench::managed();
    bench.accept(client, &add(flow("actions=1")));
    (0..5).for_each(|_| bench.send(client, &Message::EchoRequest(vec![0; 60_000])));
    bench.send(client, &control(BundleCommand::CommitRequest));
    bench.run();
    bench.pass(20_000);
    assert_eq!(errors(&bench.read(client), client), []);
    assert_eq!(bench.dump(client), ["actions=output:1"]);
}

#[test]
fn packets_learn_at_once_during_a_commit_and_do_not_wait_for_it() {
    for (last, committed) in [("table=5,actions=drop", 6001), ("table=5,actions=group:9", 0)] {
        let (mut bench, client) = Bench::managed();
        let learn = "learn(table=1,limit=2,eth_src,output:in_port)";
        bench.flows(client, &[&format!("in_port=1,actions={learn},3"), "in_port=2,actions=resubmit(,1)"]);
        (0..6000).for_each(|id| bench.send(client, &add(flow(&format!("table=5,reg0={id},actions=drop")))));
        bench.accept(client, &add(flow(last)));
        bench.send(client, &control(BundleCommand::CommitRequest));
        bench.switch.run(bench.now());

        let packets = [(2, 1), (1, 1), (2, 1), (1, 2), (1, 3), (2, 2), (2, 3)];
        let sent = packets.map(|(port, source)| bench.forward(port, frame(source)));
        assert_eq!(sent, [&[][..], &[3], &[1], &[3], &[3], &[1], &[]]);
        assert_eq!(bench.switch.usage(bench.bridge).flows, 2, "the packets finished the commit");

        bench.read(client);
        assert_eq!([1, 3].map(|source| bench.receive(2, frame(source))), [&[1][..], &[]]);
        let flows = bench.stats(client);
        let learned: Vec<_> = flows.iter().filter(|flow| flow.table.0 == 1).map(|flow| flow.packets).collect();
        assert_eq!((learned, flows.len()), (vec![2, 1], 4 + committed));
    }
}
