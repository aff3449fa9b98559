//! Negotiation, probes, roles, fail modes, snooping and bad peers.

use ofproto::{BridgeConfig, FailMode, Peer, Role};
use openflow::message::{Hello, Message, RoleMessage};
use openflow::{Error, Version};

use crate::bench::{Bench, TARGET, dump_request, errors, flow, frame, with_controller};

fn role(role: Role, generation: u64) -> Message {
    Message::RoleRequest(RoleMessage { role, generation_id: Some(generation), nicira: false })
}

#[test]
fn the_newest_common_version_is_spoken_and_others_are_refused() {
    let mut bench =
        Bench::new(BridgeConfig { protocols: vec![Version::Of10, Version::Of13], ..BridgeConfig::default() });
    let client = bench.open(Peer::Management, Version::Of13);
    bench.ask(client, &Message::Hello(Hello::new(Version::ALL)));
    assert_eq!(bench.ask(client, &Message::BarrierRequest), [Message::BarrierReply]);
    // As in Open vSwitch, both answers are in the version of their request.
    bench.write(client, &[2, 2, 0, 8, 0, 0, 0, 1, 1, 18, 0, 8, 0, 0, 0, 2]);
    bench.run();
    assert_eq!(bench.switch.session_output(client.id)[..10], [2, 3, 0, 8, 0, 0, 0, 1, 1, 1]);
    assert_eq!(errors(&bench.read(client), client), [Error::OFPBRC_BAD_VERSION]);
    let tester = bench.connect(Peer::Management, Version::Of13);
    bench.write(tester, &[9, 3, 0, 8, 0, 0, 0, 6, 9, 2, 0, 9, 0, 0, 0, 7, 0xab]);
    bench.run();
    assert_eq!(bench.switch.session_output(tester.id), [9, 3, 0, 9, 0, 0, 0, 7, 0xab]);

    let stranger = bench.open(Peer::Management, Version::Of14);
    bench.ask(stranger, &Message::Hello(Hello::new([Version::Of14])));
    let (reason, last_words) = bench.ended(stranger).unwrap();
    assert!(reason.contains("we speak 1.0, 1.3, the peer 1.4"), "{reason}");
    assert_eq!(errors(&last_words, stranger), [Error::OFPHFC_INCOMPATIBLE]);

    bench.reconfigure(|config| config.protocols = vec![Version::Of10]);
    assert!(bench.ended(client).is_some());
}

#[test]
fn a_message_shorter_than_its_header_ends_only_its_own_session() {
    let (mut bench, client) = Bench::managed();
    let bad = bench.connect(Peer::Management, Version::Of13);
    bench.write(bad, &[4, 14, 0, 4, 0, 0, 0, 2]);
    assert_eq!(bench.ask(client, &Message::BarrierRequest), [Message::BarrierReply]);
    assert!(bench.ended(bad).is_some());
}

#[test]
fn requests_are_understood_a_byte_at_a_time_and_after_the_peer_has_gone() {
    let (mut bench, client) = Bench::managed();
    for byte in flow("priority=1,actions=1").to_bytes(client.protocol, 1).unwrap() {
        bench.write(client, &[byte]);
        bench.run();
    }
    let hasty = bench.open(Peer::Management, Version::Of13);
    for message in [Message::Hello(Hello::new([Version::Of13])), dump_request(), flow("priority=2,actions=2")] {
        bench.send(hasty, &message);
    }
    bench.switch.session_eof(hasty.id, "closed");
    bench.run();
    assert_eq!(bench.dump(client), ["priority=2 actions=output:2", "priority=1 actions=output:1"]);
    assert_eq!(bench.switch.usage(bench.bridge).sessions, 1);
}

#[test]
fn a_silent_controller_is_probed_and_then_dropped() {
    let mut bench = Bench::new(with_controller(FailMode::Secure));
    let client = bench.controller(Version::Of13);
    bench.pass(4_999);
    assert_eq!(bench.read(client), []);
    bench.pass(1);
    assert_eq!(bench.read(client), [Message::EchoRequest(Vec::new())]);
    assert!(bench.switch.controller_status(bench.bridge, TARGET).idle);
    bench.ask(client, &Message::EchoReply(Vec::new()));
    bench.pass(9_999);
    assert!(bench.ended(client).is_none());
    bench.pass(1);
    assert_eq!(bench.ended(client).unwrap().0, "no response to inactivity probe after 5 seconds");
    assert!(!bench.switch.controller_status(bench.bridge, TARGET).connected);
    assert_eq!(bench.switch.next_deadline(), None);
}

#[test]
fn standalone_takes_over_after_three_silent_intervals_and_stands_down_again() {
    let mut bench = Bench::new(with_controller(FailMode::Standalone));
    let client = bench.controller(Version::Of13);
    bench.flows(client, &["in_port=1,actions=2"]);
    bench.pass(14_999);
    assert_eq!(bench.receive(1, frame(1)), [2]);
    bench.pass(1);
    assert_eq!(bench.receive(1, frame(1)), [2, 3]);

    let client = bench.controller(Version::Of13);
    assert_eq!(bench.dump(client), [""; 0]);
    assert_eq!(bench.receive(1, frame(1)), [0; 0]);
}

#[test]
fn secure_keeps_its_flows_without_a_controller() {
    let mut bench = Bench::new(with_controller(FailMode::Secure));
    let client = bench.controller(Version::Of13);
    bench.flows(client, &["in_port=1,actions=2"]);
    bench.pass(3_600_000);
    assert_eq!((bench.receive(1, frame(1)), bench.receive(2, frame(2))), (vec![2], vec![]));
}

#[test]
fn tables_are_flushed_only_when_somebody_else_takes_charge() {
    let mut bench = Bench::new(BridgeConfig::default());
    let client = bench.connect(Peer::Management, Version::Of13);
    assert_eq!(bench.dump(client), ["priority=0 actions=NORMAL"]);
    bench.reconfigure(|config| config.fail_mode = FailMode::Secure);
    assert_eq!(bench.dump(client), [""; 0]);

    bench.flows(client, &["actions=1"]);
    bench.reconfigure(|config| *config = with_controller(FailMode::Secure));
    assert_eq!(bench.dump(client), [""; 0]);
    bench.flows(client, &["actions=2"]);
    bench.reconfigure(|config| config.fail_mode = FailMode::Standalone);
    assert_eq!(bench.dump(client), ["actions=output:2"]);
    bench.reconfigure(|config| config.controllers.clear());
    assert_eq!(bench.dump(client), ["priority=0 actions=NORMAL"]);
}

#[test]
fn in_band_flows_are_hidden_from_controllers_and_survive_them() {
    let (mut bench, client) = Bench::managed();
    bench.reconfigure(|config| config.in_band_remotes = vec!["10.1.1.1:6653".parse().unwrap()]);
    bench.flows(client, &["delete"]);
    assert_eq!(bench.dump(client), [""; 0]);
    let all = bench.switch.dump_flows(bench.bridge, bench.now());
    let first = "duration=0s, n_packets=0, n_bytes=0, priority=180008,tcp,nw_src=10.1.1.1,tp_src=6653,actions=NORMAL";
    assert_eq!((all.lines().next(), all.lines().count()), (Some(first), 7));
    bench.reconfigure(|config| config.in_band_remotes.clear());
    assert_eq!(bench.switch.dump_flows(bench.bridge, bench.now()), "");
}

#[test]
fn a_new_primary_demotes_the_old_one_unless_its_generation_is_stale() {
    let mut bench = Bench::controlled();
    let (old, new) = (bench.controller(Version::Of14), bench.controller(Version::Of13));
    bench.accept(old, &role(Role::Primary, u64::MAX));
    assert_eq!(bench.errors(new, &role(Role::Primary, u64::MAX - 1)), [Error::OFPRRFC_STALE]);
    bench.accept(new, &role(Role::Primary, 1));
    let told = bench.read(old);
    assert!(matches!(&told[..], [Message::RoleStatus(status)] if status.role == Role::Secondary), "{told:?}");
    assert_eq!(bench.errors(old, &flow("actions=1")), [Error::OFPBRC_IS_SECONDARY]);
    bench.accept(old, &dump_request());
}

#[test]
fn a_snooper_sees_both_directions_of_the_controller_only() {
    let mut bench = Bench::controlled();
    let (controller, tool) = (bench.controller(Version::Of13), bench.connect(Peer::Management, Version::Of13));
    let snooper = bench.connect(Peer::Snoop, Version::Of10);
    bench.ask(tool, &Message::FeaturesRequest);
    bench.ask(controller, &Message::BarrierRequest);
    assert_eq!(bench.read(snooper), [Message::BarrierRequest, Message::BarrierReply]);
}

#[test]
fn a_peer_that_never_reads_is_throttled_and_loses_nothing() {
    let (mut bench, client) = Bench::managed();
    (0..500).for_each(|port| bench.send(client, &flow(&format!("udp,tp_dst={port},actions=1"))));
    let (stalled, mut asked) = (bench.connect(Peer::Management, Version::Of13), 0);
    while bench.switch.session_wants_input(stalled.id) {
        bench.send(stalled, &dump_request());
        bench.run();
        asked += 1;
        assert!(asked < 10_000 && bench.switch.session_output(stalled.id).len() < 1 << 20);
    }
    assert_eq!(bench.dump(client).len(), 500);
    let sleep = bench.switch.next_deadline().map(|deadline| deadline - bench.now());
    assert!(sleep.is_some_and(|sleep| sleep.as_secs() >= 59), "only the probe should be due, not in {sleep:?}");

    let backlog = bench.switch.session_output(stalled.id).len();
    bench.switch.session_sent(stalled.id, backlog, bench.now());
    bench.run();
    assert!(bench.switch.session_wants_input(stalled.id) && !bench.switch.session_output(stalled.id).is_empty());
}

#[test]
fn one_session_s_load_does_not_hold_up_another_s_echo() {
    let (mut bench, loader) = Bench::managed();
    let other = bench.connect(Peer::Management, Version::Of13);
    (0..2_000).for_each(|port| bench.send(loader, &flow(&format!("udp,tp_dst={port},actions=1"))));
    bench.send(other, &Message::EchoRequest(vec![1]));
    bench.switch.run(bench.now());
    assert_eq!(bench.switch.session_output(other.id), [4, 3, 0, 9, 0, 0, 0, 7, 1]);
    assert!(bench.switch.usage(bench.bridge).flows < 2_000);
}

#[test]
fn a_hello_s_unknown_elements_do_not_hide_its_versions() {
    for unknown in [[0, 9], [0xff, 0xff]] {
        let mut bench = Bench::controlled();
        let client = bench.open(Peer::Management, Version::Of13);
        let elements = [&unknown[..], &[0, 5, 1, 0, 0, 0], &[0, 1, 0, 8, 0, 0, 0, 1 << 4]].concat();
        bench.write(client, &[&[6, 0, 0, 24, 0, 0, 0, 1][..], &elements].concat());
        bench.read(client);
        assert_eq!(bench.ask(client, &Message::BarrierRequest), [Message::BarrierReply]);
    }
}
