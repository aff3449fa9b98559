//! Idle and hard timeouts.

use openflow::message::Message;
use openflow::{FlowRemovedReason, Version};

use crate::bench::{Bench, Client, frame};

fn removed(bench: &mut Bench, client: Client) -> Vec<(FlowRemovedReason, u64, u64)> {
    let summary = |message| match message {
        Message::FlowRemoved(flow) => (flow.reason, flow.duration.as_secs(), flow.packets),
        other => panic!("{other:?}"),
    };
    bench.read(client).into_iter().map(summary).collect()
}

#[test]
fn cached_traffic_puts_off_the_idle_timeout_but_not_the_hard_one() {
    let mut bench = Bench::controlled();
    let client = bench.controller(Version::Of13);
    bench.flows(
        client,
        &[
            "in_port=1,send_flow_rem,idle_timeout=10,actions=3",
            "in_port=2,send_flow_rem,idle_timeout=10,hard_timeout=12,actions=3",
        ],
    );
    for _ in 0..2 {
        bench.pass(4_000);
        assert_eq!((bench.receive(1, frame(1)), bench.receive(2, frame(2))), (vec![3], vec![3]));
    }
    bench.pass(9_900);
    assert_eq!(removed(&mut bench, client), [(FlowRemovedReason::HardTimeout, 12, 2)]);
    bench.pass(200);
    assert_eq!(removed(&mut bench, client), [(FlowRemovedReason::IdleTimeout, 18, 2)]);
    assert_eq!(bench.receive(1, frame(1)), [0; 0]);
}

#[test]
fn the_switch_sleeps_until_the_first_timeout() {
    let (mut bench, client) = Bench::managed();
    let mut sleep_after = |flow| {
        bench.flows(client, &[flow]);
        bench.switch.next_deadline().map(|deadline| (deadline - bench.now()).as_secs())
    };
    // The client is probed after a minute.
    assert_eq!(
        ["actions=1", "ip,idle_timeout=40,actions=1", "delete ip"].map(&mut sleep_after),
        [60, 40, 60].map(Some)
    );
}

#[test]
fn a_modification_restarts_the_hard_timeout() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["hard_timeout=10,actions=1"]);
    bench.pass(6_000);
    bench.flows(client, &["modify actions=2"]);
    bench.pass(9_000);
    assert_eq!(bench.dump(client).len(), 1);
    bench.pass(1_001);
    assert_eq!(bench.dump(client).len(), 0);
}

#[test]
fn a_learned_flow_lives_while_its_source_talks_and_is_learned_again_later() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["actions=learn(table=1,hard_timeout=5,eth_dst=eth_src,output:in_port)"]);
    for _ in 0..2 {
        for _ in 0..4 {
            bench.receive(1, frame(1));
            bench.pass(3_000);
            assert_eq!(bench.switch.usage(bench.bridge).flows, 2);
        }
        bench.pass(2_200);
        assert_eq!(bench.switch.usage(bench.bridge).flows, 1);
    }
}

#[test]
fn adding_a_flow_again_restarts_its_hard_timer_only_and_it_expires_just_after_its_time() {
    for (timeout, last) in
        [("idle_timeout=10", 2_000), ("idle_timeout=10,reset_counts", 2_000), ("hard_timeout=10", 10_000)]
    {
        let ((mut bench, client), flow) = (Bench::managed(), format!("{timeout},actions=2"));
        bench.flows(client, &[&flow]);
        bench.pass(8_000);
        bench.flows(client, &[&flow]);
        bench.pass(last);
        assert_eq!(bench.dump(client).len(), 1, "{timeout}");
        bench.pass(1);
        assert_eq!(bench.dump(client).len(), 0, "{timeout}");
    }
}
