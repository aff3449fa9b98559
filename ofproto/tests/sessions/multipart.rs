//! Requests and replies that take several messages.

use ofproto::{Peer, QueueStatus};
use openflow::message::{
    ALL_QUEUES, Bucket, BucketPosition, Group, GroupCommand, GroupMod, Message, MonitorRequest, Reply, Request,
    TableFeatures,
};
use openflow::{Action, Error, FlowMod, GroupId, Match, Names, PortNo, TableId, Version};

use crate::bench::{Bench, Client, dump_request, errors, flow, group};
use crate::saved::{restart, save};

/// Sends `request` with `OFPMPF_REQ_MORE`.
fn send_part(bench: &mut Bench, client: Client, request: Request, xid: u32) {
    let mut bytes = Message::Request(request).to_bytes(client.protocol, xid).unwrap();
    bytes[11] = 1;
    bench.write(client, &bytes);
}

fn watch(id: u32, text: &str) -> Request {
    Request::FlowMonitor(vec![MonitorRequest::parse(text, id, &Names::default()).unwrap().0])
}

/// The bodies of one whole reply, in which every part but the last announces another.
#[track_caller]
fn bodies(replies: Vec<Message>) -> Vec<Reply> {
    let last = replies.len().checked_sub(1).expect("no reply");
    let body = |(index, reply)| match reply {
        Message::Reply { body, more } if more == (index < last) => body,
        _ => panic!("part {index} of {last} is wrong"),
    };
    replies.into_iter().enumerate().map(body).collect()
}

#[test]
fn a_request_in_parts_gets_one_reply_after_its_last() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["in_port=1,actions=2", "in_port=2,actions=1", "in_port=3,actions=1"]);
    send_part(&mut bench, client, watch(1, "in_port=1"), 7);
    send_part(&mut bench, client, Request::Description, 8);
    assert_eq!(bench.read(client), []);
    let reply = bodies(bench.ask(client, &Message::Request(watch(2, "in_port=2"))));
    assert!(matches!(&reply[..], [Reply::FlowMonitor(updates)] if updates.len() == 2));

    bench.pass(999);
    assert_eq!(bench.read(client), []);
    bench.pass(1);
    assert_eq!(errors(&bench.read(client), client), [Error::OFPBRC_MULTIPART_REQUEST_TIMEOUT]);
}

#[test]
fn parts_that_do_not_belong_together_are_refused() {
    let (mut bench, client) = Bench::managed();
    for (first, last) in
        [(Request::PortStats(PortNo(1)), Request::PortStats(PortNo(2))), (watch(1, ""), Request::TableDesc)]
    {
        send_part(&mut bench, client, first, 7);
        assert_eq!(bench.errors(client, &Message::Request(last)), [Error::OFPBRC_BAD_STAT]);
    }
}

#[test]
fn a_session_may_leave_only_so_many_requests_unfinished() {
    let (mut bench, client) = Bench::managed();
    (0..17).for_each(|xid| send_part(&mut bench, client, Request::Description, xid));
    assert_eq!(errors(&bench.read(client), client), [Error::OFPBRC_MULTIPART_BUFFER_OVERFLOW]);
}

fn buckets(ids: std::ops::Range<u32>, command: GroupCommand) -> Message {
    let bucket = |id| Bucket { id, actions: [Action::output(PortNo(2))].into(), ..Bucket::default() };
    Message::GroupMod(GroupMod {
        command,
        group: Group { id: GroupId(1), buckets: ids.map(bucket).collect(), ..Group::default() },
    })
}

fn described_buckets(bench: &mut Bench, client: Client) -> Vec<u32> {
    let groups = |body| if let Reply::GroupDesc(groups) = body { groups } else { panic!() };
    let reply = bodies(bench.ask(client, &Message::Request(Request::GroupDesc(GroupId::ALL))));
    reply.into_iter().flat_map(groups).flat_map(|group| group.buckets).map(|bucket| bucket.id).collect()
}

#[test]
fn a_group_larger_than_a_message_is_described_counted_and_saved() {
    let (mut bench, client) = Bench::managed();
    bench.accept(client, &buckets(0..2500, GroupCommand::Add));
    bench.accept(client, &buckets(2500..5000, GroupCommand::InsertBuckets(BucketPosition::Last)));
    bench.accept(client, &group("add group_id=2,type=all,bucket=bucket_id:5000,actions=2"));
    assert!(described_buckets(&mut bench, client).into_iter().eq(0..5001));
    for version in [Version::Of10, Version::Of13] {
        let old = bench.connect(Peer::Management, version);
        assert_eq!(described_buckets(&mut bench, old).len(), 5001);
        let counted = |body| if let Reply::GroupStats(groups) = body { groups } else { panic!() };
        let reply = bodies(bench.ask(old, &Message::Request(Request::GroupStats(GroupId::ALL))));
        assert_eq!(reply.into_iter().flat_map(counted).map(|group| group.buckets.len()).collect::<Vec<_>>(), [4091, 1]);
    }

    let saved = save(&mut bench);
    let (mut restarted, client) = restart(&saved);
    assert!(described_buckets(&mut restarted, client).into_iter().eq(0..5001));
}

/// A flow whose request is `length` bytes long in OpenFlow 1.5.
fn long_flow(priority: u16, length: usize) -> Message {
    let actions = [Action::Note(vec![0; length - 74].into())].into();
    Message::FlowMod(FlowMod { priority, matching: Match::default(), actions, ..FlowMod::default() })
}

#[test]
fn an_entry_that_fits_no_message_takes_no_other_with_it() {
    let (mut bench, client) = Bench::managed();
    bench.accept(client, &flow("priority=1,actions=1"));
    // Each of these loads is 8 bytes longer in OpenFlow 1.0.
    bench.accept(client, &flow(&format!("priority=2,actions={}", ["set_field:1->reg0"; 4000].join(","))));
    bench.accept(client, &flow("priority=3,actions=1"));
    let old = bench.connect(Peer::Management, Version::Of10);
    assert_eq!(bench.stats(old).len(), 2);
    let reply = bodies(bench.ask(old, &Message::Request(watch(1, ""))));
    assert!(matches!(&reply[..], [Reply::FlowMonitor(updates)] if updates.len() == 2));
}

#[test]
fn a_dump_of_the_longest_flows_is_not_taken_for_a_peer_that_does_not_read() {
    let (mut bench, client) = Bench::managed();
    (0..512).for_each(|priority| bench.send(client, &long_flow(priority, if priority < 256 { 65_456 } else { 200 })));
    assert_eq!(bench.read(client), []);
    assert_eq!(bodies(bench.ask(client, &dump_request())).len(), 256 + 1);
    assert!(bench.ended(client).is_none());
}

#[test]
fn more_queues_than_fit_a_message_are_split_or_refused() {
    let (mut bench, new) = Bench::managed();
    let old = bench.connect(Peer::Management, Version::Of13);
    let queues = || (0..5_000).map(|id| QueueStatus { id, ..QueueStatus::default() }).collect();
    bench.switch.set_queues("p1", Some(std::sync::Arc::new(queues)));
    let request = Message::QueueConfigRequest { port: PortNo(1), queue: ALL_QUEUES };
    let refusal = bench.ask(old, &request);
    assert_eq!((refusal.len(), errors(&refusal, old)), (1, vec![Error::OFPBRC_BAD_LEN]));
    let parts = bench.ask(new, &request).into_iter().map(|part| match part {
        Message::QueueConfigReply { queues, more, .. } => (queues.len(), more),
        other => panic!("{other:?}"),
    });
    let (counts, more): (Vec<_>, Vec<_>) = parts.unzip();
    assert_eq!((counts.iter().sum::<usize>(), more), (5_000, vec![true, false]));
}

#[test]
fn a_name_from_the_database_goes_with_its_row_though_a_controller_sent_it_back() {
    let (mut bench, client) = Bench::managed();
    let config = ofproto::TableConfig { name: Some("acl".to_owned()), ..Default::default() };
    bench.reconfigure(|bridge| _ = bridge.tables.insert(TableId(0), config));
    let names = |bench: &mut Bench, wanted: &[&str]| {
        let table = |(id, name): (u8, &&str)| TableFeatures {
            table: TableId(id),
            name: (*name).to_owned(),
            ..Default::default()
        };
        let request = Request::TableFeatures { tables: (0..).zip(wanted).map(table).collect(), more: false };
        let Message::Reply { body: Reply::TableFeatures(tables), .. } =
            &bench.ask(client, &Message::Request(request))[0]
        else {
            panic!()
        };
        [0, 1].map(|id| tables[id].name.clone())
    };
    assert_eq!(names(&mut bench, &["acl", "mine"]), ["acl", "mine"]);
    bench.reconfigure(|bridge| bridge.tables.clear());
    assert_eq!(names(&mut bench, &[]), ["", "mine"]);
}
