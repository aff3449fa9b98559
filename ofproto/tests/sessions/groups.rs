//! Groups and meters.

use ofproto::Peer;
use openflow::message::{Message, MeterCommand, Reply, Request};
use openflow::{Action, Error, PortNo, Version};

use crate::bench::{Bench, frame, group, meter};

#[test]
fn cached_flows_follow_a_group_s_buckets_and_die_with_it() {
    let (mut bench, client) = Bench::managed();
    bench.accept(client, &group("add group_id=1,type=all,bucket=bucket_id:5,actions=2"));
    bench.flows(
        client,
        &["in_port=1,actions=group:1", "in_port=2,actions=write_actions(group:1)", "in_port=3,actions=1"],
    );
    assert_eq!(bench.receive(1, frame(1)), [2]);
    bench.accept(client, &group("insert_bucket group_id=1,command_bucket_id=5,bucket=bucket_id:6,actions=3"));
    assert_eq!(bench.receive(1, frame(1)), [2, 3]);

    let replies = bench.ask(client, &Message::Request(Request::GroupStats(openflow::GroupId::ALL)));
    let [Message::Reply { body: Reply::GroupStats(stats), more: false }] = &replies[..] else { panic!("{replies:?}") };
    let buckets: Vec<_> = stats[0].buckets.iter().map(|counts| counts.packets).collect();
    assert_eq!((stats[0].references, stats[0].counts.packets, buckets), (2, 2, vec![2, 1]));

    bench.accept(client, &group("remove_bucket group_id=1,command_bucket_id=5"));
    assert_eq!(bench.receive(1, frame(1)), [3]);
    bench.accept(client, &group("delete group_id=1"));
    assert_eq!(bench.dump(client), ["in_port=3 actions=output:1"]);
}

#[test]
fn bad_group_and_meter_changes_get_their_errors() {
    let (mut bench, client) = Bench::managed();
    bench.accept(client, &group("add group_id=1,type=all,bucket=bucket_id:5,actions=2"));
    bench.accept(client, &meter(MeterCommand::Add, "meter=1,kbps,band=type=drop,rate=1"));
    for (request, error) in [
        (group("add group_id=1,type=all"), Error::OFPGMFC_GROUP_EXISTS),
        (group("modify group_id=2,type=all"), Error::OFPGMFC_UNKNOWN_GROUP),
        (group("insert_bucket group_id=1,command_bucket_id=last,bucket=bucket_id:5,1"), Error::OFPGMFC_BUCKET_EXISTS),
        (group("remove_bucket group_id=1,command_bucket_id=55"), Error::OFPGMFC_UNKNOWN_BUCKET),
        (meter(MeterCommand::Add, "meter=1,kbps,band=type=drop,rate=1"), Error::OFPMMFC_METER_EXISTS),
        (meter(MeterCommand::Modify, "meter=9,kbps,band=type=drop,rate=7"), Error::OFPMMFC_UNKNOWN_METER),
        (Message::Request(Request::MeterConfig(openflow::MeterId(9))), Error::OFPMMFC_UNKNOWN_METER),
    ] {
        assert_eq!(bench.errors(client, &request), [error], "{request:?}");
    }
}

#[test]
fn a_meter_limits_its_flows_and_takes_them_with_it() {
    let (mut bench, client) = Bench::managed();
    bench.accept(client, &meter(MeterCommand::Add, "meter=1,pktps,burst,band=type=drop,rate=1,burst_size=2"));
    bench.flows(client, &["actions=meter:1,2"]);
    assert_eq!((0..5).flat_map(|_| bench.receive(1, frame(1))).count(), 2);
    bench.accept(client, &meter(MeterCommand::Modify, "meter=1,pktps,band=type=drop,rate=100"));
    assert_eq!((0..5).flat_map(|_| bench.receive(1, frame(1))).count(), 5);
    bench.accept(client, &meter(MeterCommand::Delete, "meter=1"));
    assert_eq!(bench.dump(client), [""; 0]);
}

#[test]
fn a_bucket_cannot_output_to_a_number_that_is_no_port() {
    let (mut bench, client) = Bench::managed();
    let Message::GroupMod(mut request) = group("add group_id=1,type=all,bucket=2") else { panic!() };
    request.group.buckets[0].actions = [Action::output(PortNo::ANY)].into();
    assert_eq!(bench.errors(client, &Message::GroupMod(request)), [Error::OFPBAC_BAD_OUT_PORT]);
}

#[test]
fn a_controller_action_s_meter_may_come_and_go() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["actions=controller(meter_id=6)"]);
    bench.accept(client, &meter(MeterCommand::Add, "meter=6,pktps,band=type=drop,rate=5"));
    bench.accept(client, &meter(MeterCommand::Delete, "meter=6"));
    assert_eq!(bench.dump(client), ["actions=controller(meter_id=6)"]);
}

#[test]
fn a_removal_whose_reason_the_version_lacks_is_not_reported() {
    let mut bench = Bench::controlled();
    let clients = [Version::Of10, Version::Of13, Version::Of14].map(|version| bench.controller(version));
    let admin = bench.connect(Peer::Management, Version::Of15);
    bench.accept(admin, &group("add group_id=1,type=all"));
    bench.accept(admin, &meter(MeterCommand::Add, "meter=1,pktps,band=type=drop,rate=5"));
    bench.flows(admin, &["ip,send_flow_rem,actions=group:1", "arp,send_flow_rem,actions=meter:1"]);
    bench.accept(admin, &group("delete group_id=1"));
    bench.accept(admin, &meter(MeterCommand::Delete, "meter=1"));
    assert_eq!(clients.map(|client| bench.read(client).len()), [0, 1, 2]);
}

#[test]
fn a_bucket_that_watches_nothing_can_be_inserted_for_fast_failover_and_is_live() {
    let (mut bench, client) = Bench::managed();
    bench.accept(client, &group("add group_id=1,type=ff"));
    bench.accept(client, &group("insert_bucket group_id=1,command_bucket_id=last,bucket=bucket_id:1,actions=2"));
    bench.flows(client, &["actions=group:1"]);
    assert_eq!(bench.receive(1, frame(1)), [2]);
}
