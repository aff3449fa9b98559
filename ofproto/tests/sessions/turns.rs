//! No session's requests keep the others waiting for long, or take memory out of proportion to their size.

use ofproto::Peer;
use openflow::message::{BundleCommand, FlowUpdate, Message, MonitorRequest, PacketOut, Reply, Request};
use openflow::{Names, Version};

use crate::asynchronous::updates;
use crate::bench::{Bench, Client, decode, flow};
use crate::bundles::{add, control};

fn loaded(flows: u32) -> (Bench, Client) {
    let (mut bench, client) = Bench::managed();
    (0..flows).for_each(|id| bench.send(client, &flow(&format!("table=1,reg0={id},actions=1"))));
    assert_eq!(bench.read(client), []);
    (bench, client)
}

/// How many runs of the switch pass before it answers what has been sent.
fn runs_to_answer(bench: &mut Bench, client: Client) -> usize {
    let mut runs = 0;
    while bench.switch.session_output(client.id).is_empty() {
        bench.switch.run(bench.now());
        runs += 1;
    }
    assert!(!matches!(bench.read(client)[..], [Message::Error(_), ..]));
    runs
}

#[test]
fn costly_requests_end_a_turn_sooner_than_plain_ones() {
    let (mut bench, client) = loaded(2_000);
    bench.flows(
        client,
        &["table=2,actions=resubmit(,3),resubmit(,3)", &format!("table=3,actions={}", ["note:00"; 1000].join(","))],
    );
    let packet = "in_port=1 packet=ffffffffffff02000000000188b5 actions=resubmit(,2)";
    let mut is_costly = |request: &dyn Fn(u32) -> Message| {
        (0..200).for_each(|id| bench.send(client, &request(id)));
        bench.send(client, &Message::BarrierRequest);
        runs_to_answer(&mut bench, client) > 1
    };
    assert!(!is_costly(&|_| flow("delete_strict table=1,reg1=1")));
    assert!(!is_costly(&|id| flow(&format!("delete table=1,reg0={id}"))));
    assert!(!is_costly(&|id| flow(&format!("table=1,check_overlap,reg0={id},actions=1"))));
    assert!(!is_costly(&|id| flow(&format!("modify table=1,reg0={id},actions=2"))));
    assert!(is_costly(&|_| flow("delete table=1,out_port=3")));
    assert!(is_costly(&|id| flow(&format!("table=1,check_overlap,priority=1,reg1={id},actions=1"))));
    assert!(is_costly(&|_| Message::PacketOut(PacketOut::parse(packet, &Names::default()).unwrap().0)));
}

#[test]
fn echoes_are_answered_during_a_short_bundle_of_costly_requests() {
    let (mut bench, client) = loaded(2_000);
    let other = bench.connect(Peer::Management, Version::Of13);
    (0..20).for_each(|_| bench.accept(client, &add(flow("modify table=1,actions=2"))));
    bench.send(client, &control(BundleCommand::CommitRequest));
    bench.send(other, &Message::EchoRequest(Vec::new()));
    bench.switch.run(bench.now());
    assert_eq!(decode(bench.switch.session_output(other.id), other.protocol), [Message::EchoReply(Vec::new())]);
    assert!(runs_to_answer(&mut bench, client) > 0);
}

#[test]
fn many_wide_monitors_are_served_a_little_at_a_time() {
    let (mut bench, other) = loaded(2_000);
    bench.flows(other, &["table=1,cookie=7,reg0=1999,actions=2"]);
    let watcher = bench.connect(Peer::Management, Version::Of15);
    // Each has to look at every flow, and only the first selects one.
    let monitor = |id| MonitorRequest::parse(&format!("out_port={}", id + 2), id, &Names::default()).unwrap().0;
    let cookies_heard = |bench: &mut Bench| {
        bench.send(other, &Message::EchoRequest(Vec::new()));
        bench.switch.run(bench.now());
        assert_eq!(decode(bench.switch.session_output(other.id), other.protocol), [Message::EchoReply(Vec::new())]);
        assert_eq!(bench.switch.session_output(watcher.id), [0; 0]);
        bench.read(other);
        let replies = bench.read(watcher);
        assert!(matches!(replies[..], [Message::Reply { body: Reply::FlowMonitor(_), more: false }]), "{replies:?}");
        let cookie = |update| if let FlowUpdate::Change(flow) = update { flow.cookie } else { panic!("{update:?}") };
        updates(replies).into_iter().map(cookie).collect::<Vec<_>>()
    };
    bench.send(watcher, &Message::Request(Request::FlowMonitor((0..1024).map(monitor).collect())));
    assert_eq!(cookies_heard(&mut bench), [7]);
    bench.send(other, &flow("delete"));
    bench.switch.run(bench.now());
    assert_eq!(cookies_heard(&mut bench), [7]);
}

#[test]
fn overlapping_monitors_report_each_flow_once_in_a_reply_that_ends() {
    for count in [2, 40] {
        let (mut bench, client) = loaded(512);
        let monitor = |id| MonitorRequest::parse("table=1", id, &Names::default()).unwrap().0;
        let replies = bench.ask(client, &Message::Request(Request::FlowMonitor((0..count).map(monitor).collect())));
        assert!(matches!(replies[..], [Message::Reply { more: true, .. }, Message::Reply { more: false, .. }]));
        assert_eq!(updates(replies).len(), 512);
        assert_eq!(updates(bench.ask(client, &flow("delete"))).len(), 512);
    }
}

#[test]
fn a_bundle_s_packet_outs_take_turns_and_outlive_their_session() {
    let packet = "in_port=1 packet=ffffffffffff02000000000188b5 actions=resubmit(,1)";
    let packet_out = add(Message::PacketOut(PacketOut::parse(packet, &Names::default()).unwrap().0));
    let endings: [fn(&mut Bench, Client); 3] = [
        |bench, client| assert!(matches!(bench.read(client)[..], [Message::BundleControl(_)])),
        |bench, client| bench.switch.session_eof(client.id, "hung up"),
        |bench, _| bench.switch.reconnect(bench.bridge),
    ];
    for (index, end) in endings.into_iter().enumerate() {
        let mut bench = Bench::controlled();
        let (client, other) = (bench.controller(Version::Of15), bench.connect(Peer::Management, Version::Of15));
        (0..2_000).for_each(|_| bench.send(client, &packet_out));
        bench.accept(client, &add(flow("table=1,actions=2")));
        bench.send(client, &control(BundleCommand::CommitRequest));
        bench.switch.run(bench.now());
        assert_eq!(bench.switch.session_output(client.id), [0; 0]);

        end(&mut bench, client);
        bench.switch.run(bench.now());
        let is_finished = bench.switch.dump_flows(bench.bridge, bench.now()).contains("n_packets=2000,");
        assert_eq!(is_finished, index == 0);
        assert_eq!(bench.stats(other)[0].packets, 2_000);
        assert_eq!(bench.switch.usage(bench.bridge).sessions, if index == 0 { 2 } else { 1 });
    }
}

#[test]
fn a_bridge_that_nobody_talks_to_still_keeps_its_timers() {
    let (mut bench, client) = Bench::managed();
    bench
        .flows(client, &["hard_timeout=1,actions=2", "in_port=1,priority=40000,actions=learn(table=1,hard_timeout=3)"]);
    let other = bench.switch.add_bridge("br1", ofproto::BridgeConfig::default(), bench.now());
    bench.receive(1, crate::bench::frame(1));
    let counts = [0, 2_000, 2_000].map(|wait| {
        bench.pass(wait);
        bench.switch.total_flows()
    });
    assert_eq!(counts, [4, 3, 2]);
    bench.switch.remove_bridge(other);
    assert_eq!(bench.switch.total_flows(), 1);
}
