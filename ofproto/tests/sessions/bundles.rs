//! Atomic bundles.

use openflow::Error;
use openflow::message::{BundleCommand, BundleControl, BundleFlags, Message};

use crate::bench::{Bench, errors, flow, frame, group};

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
    bench.pass(100_000);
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
