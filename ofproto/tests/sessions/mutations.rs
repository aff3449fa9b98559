//! Damaged requests: whatever they come to mean, the session lives on and the tables can still be dumped and saved.

use ofproto::Peer;
use openflow::message::{BundleCommand, Message, MeterCommand, MonitorRequest, PacketOut, Request};
use openflow::{GroupId, Names, PortNo, Version};

use crate::bench::{Bench, dump_request, flow, frame, group, meter};
use crate::bundles::{add, control};
use crate::saved::{restart, save};

fn requests() -> Vec<Message> {
    let names = Names::default();
    let packet_out = "in_port=1,packet=02000000000202000000000188b5,actions=push_mpls:0x8847,table";
    vec![
        flow("tcp,nw_dst=10.0.0.0/8,idle_timeout=1,send_flow_rem,actions=dec_ttl,ct(commit,table=2),group:1"),
        flow("actions=learn(table=1,limit=3,delete_learned,eth_dst=eth_src,output:in_port),resubmit(,1),controller"),
        flow("modify table=1,cookie=1/1,actions=clone(move:eth_src[0..7]->reg0[0..7],output:reg0[0..7])"),
        flow("delete_strict priority=4,in_port=1"),
        group("add_or_mod group_id=1,type=select,bucket=weight:2,actions=2,bucket=group:1"),
        group("insert_bucket group_id=1,command_bucket_id=first,bucket=bucket_id:6,actions=3"),
        meter(MeterCommand::Add, "meter=1,kbps,burst,band=type=drop,rate=1,burst_size=1"),
        add(flow("arp,actions=2")),
        control(BundleCommand::CommitRequest),
        Message::PacketOut(PacketOut::parse(packet_out, &names).unwrap().0),
        Message::Request(Request::FlowMonitor(vec![MonitorRequest::parse("ip", 1, &names).unwrap().0])),
        Message::Request(Request::GroupStats(GroupId::ALL)),
        Message::Request(Request::PortStats(PortNo::ANY)),
        dump_request(),
    ]
}

#[test]
fn no_damaged_request_ends_a_session_or_spoils_the_tables() {
    let (mut bench, _) = Bench::managed();
    let mut random = fastrand::Rng::with_seed(1);
    for version in Version::ALL {
        let mut client = bench.connect(Peer::Management, version);
        client.protocol = client.protocol.with_nxm(true);
        let requests: Vec<_> = requests().iter().filter_map(|each| each.to_bytes(client.protocol, 1).ok()).collect();
        for _ in 0..250 {
            let mut bytes = random.choice(&requests).unwrap().clone();
            for _ in 0..random.u8(0..3) {
                let (at, any) = (random.usize(8..bytes.len()), random.u8(..));
                bytes[at] = random.choice([0, 1, 0xff, any]).unwrap();
            }
            bench.write(client, &bytes);
            bench.receive(1, frame(random.u8(..)));
            bench.pass(100);
            bench.switch.session_sent(client.id, usize::MAX, bench.now());
        }
        assert!(bench.ended(client).is_none());
        assert_eq!(bench.ask(client, &Message::BarrierRequest).pop(), Some(Message::BarrierReply));

        let permanent = |bench: &mut Bench, client| {
            let flows = bench.stats(client).into_iter().filter(|flow| flow.idle_timeout == 0 && flow.hard_timeout == 0);
            flows.map(|flow| (flow.table, flow.priority, flow.cookie, flow.matching, flow.actions)).collect::<Vec<_>>()
        };
        let ((mut restarted, client), reader) =
            (restart(&save(&mut bench)), bench.connect(Peer::Management, Version::Of15));
        assert_eq!(permanent(&mut restarted, client), permanent(&mut bench, reader), "{version}");
    }
}
