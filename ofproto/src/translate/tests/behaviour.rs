//! What the reference interpreter does not cover. Expected values are from ovs-actions(7), OpenFlow 1.3 and
//! Open vSwitch 3.1.

use datapath::{Action, DropReason};
use openflow::action::parse_actions;
use openflow::message::{Group, GroupType, Selection};
use openflow::{Error, Field, Match, Names, PacketInReason, PortNo, TableId};

use super::rig::{DEAD, Rig, frame, group};
use crate::translate::Miss;

const NOWHERE: [u16; 0] = [];

fn drop_reason(rig: &Rig) -> Option<DropReason> {
    if let [Action::Drop(reason)] = rig.translate("ip").actions[..] { Some(reason) } else { None }
}

/// The frame that leaves when `actions` and then an output are applied to `input`.
fn edited(actions: &str, input: &[u8]) -> Vec<u8> {
    let mut sent = Rig::with(&[&format!("actions={actions},2")]).receive(1, input);
    assert_eq!(sent.len(), 1);
    sent.remove(0).1
}

#[test]
fn loops_end_at_their_limits_and_drop_the_packet() {
    assert_eq!(drop_reason(&Rig::with(&["actions=2,resubmit(,0)"])), Some(DropReason::TooDeep));

    let rig = Rig::new();
    (0..13).for_each(|table| rig.flow(0, &format!("table={table},actions=resubmit(,{0}),resubmit(,{0})", table + 1)));
    assert_eq!(drop_reason(&rig), Some(DropReason::TooManyResubmits));

    let rig = Rig::with(&[&format!("actions={}", ["push:xxreg0"; 4000].join(","))]);
    assert_eq!(drop_reason(&rig), Some(DropReason::StackTooDeep));

    let rig = Rig::with(&["actions=load:0->in_port,10"]);
    rig.flow(1, "actions=in_port");
    assert_eq!(drop_reason(&rig), Some(DropReason::TooDeep));

    let rig = Rig::new();
    (0..200).for_each(|table| rig.flow(0, &format!("table={table},actions=clone(resubmit(,{}))", table + 1)));
    assert_eq!(drop_reason(&rig), Some(DropReason::TooDeep));
}

#[test]
fn long_operands_and_frozen_states_count_as_work() {
    let many = |item: &str, count| vec![item; count].join(",");
    for actions in [
        format!("bundle(eth_src,0,hrw,ofport,members:{})", many("2", 2000)),
        format!("controller(userdata={})", "00".repeat(60_000)),
        format!("clone(controller(pause),{})", many("2", 4000)),
        format!("learn(table=9,{})", many("load:1->reg0[]", 2000)),
        format!("ip actions=dec_ttl({})", many("1", 2000)),
    ] {
        let actions = if actions.starts_with("ip") { actions } else { format!("actions={actions}") };
        let rig = Rig::with(&[&format!("actions={}", many("resubmit(,1)", 1000)), &format!("table=1,{actions}")]);
        assert_eq!(drop_reason(&rig), Some(DropReason::TooManyResubmits), "{actions:.20}");
    }
}

#[test]
fn groups_that_multiply_without_end_are_cut_off() {
    let rig = Rig::new();
    rig.group(0, group(0, GroupType::All, &[]));
    for id in 1..40 {
        let next = format!("group:{}", id - 1);
        rig.group(0, group(id, GroupType::All, &[(0, &next), (0, &next)]));
    }
    rig.flow(0, "actions=group:39");
    assert_eq!(drop_reason(&rig), Some(DropReason::TooManyResubmits));
}

#[test]
fn going_forward_through_every_table_is_not_too_deep() {
    let rig = Rig::with(&["table=250,actions=2"]);
    (0..250).for_each(|table| rig.flow(0, &format!("table={table},actions=resubmit(,{}),note:00", table + 1)));
    assert_eq!(rig.ports("ip"), [2]);
}

#[test]
fn a_packet_in_names_its_flow_and_carries_the_pipeline_fields() {
    let rig = Rig::with(&[
        "actions=load:7->reg3,load:9->tun_id,goto_table:2",
        "table=2,priority=0,cookie=0x55,actions=mod_dl_src:00:00:00:00:00:07,controller(userdata=01.02)",
    ]);
    rig.ports("udp");
    let [packet_in] = &rig.packet_ins()[..] else { panic!() };
    let message = &packet_in.message;
    assert_eq!((packet_in.miss, message.table, message.cookie), (Miss::Flow, TableId(2), Some(0x55)));
    assert_eq!(message.metadata, Match::parse("in_port=1,reg3=7,tun_id=9", Names::none()).unwrap());
    assert_eq!((&message.packet, &message.userdata[..]), (&frame("udp,dl_src=00:00:00:00:00:07"), &[1, 2][..]));
}

#[test]
fn the_reason_tells_where_the_output_to_the_controller_stood() {
    let rig = Rig::new();
    rig.group(0, group(1, GroupType::All, &[(0, "output:controller")]));
    rig.flow(0, "actions=output:controller,group:1,resubmit(,1),write_actions(output:controller)");
    rig.flow(0, "table=1,actions=dec_ttl,2");
    assert_eq!(rig.ports("ip,nw_ttl=1"), NOWHERE);
    let reasons: Vec<_> = rig.packet_ins().iter().map(|each| each.message.reason).collect();
    use PacketInReason::*;
    assert_eq!(reasons, [Action, Group, InvalidTtl, ActionSet]);
}

#[test]
fn a_paused_pipeline_resumes_with_its_stack_registers_callers_and_action_set() {
    let rig = Rig::with(&[
        "actions=write_actions(in_port),goto_table:1",
        "table=1,actions=load:2->reg0,push:reg0,load:3->reg0,resubmit(,2),pop:reg1,output:reg1[0..15]",
        "table=2,actions=controller(pause),output:reg0[0..15]",
    ]);
    assert_eq!(rig.ports("udp"), NOWHERE);
    let mut message = rig.packet_ins().remove(0).message;
    rig.switch.translator().resume(&message).unwrap();
    assert_eq!(rig.sent(), [1, 2, 3].map(|port| (port, frame("udp"))));

    message.continuation.as_mut().unwrap().bridge[0] ^= 1;
    assert_eq!(rig.switch.translator().resume(&message), Err(Error::NXR_STALE));
}

#[test]
fn a_packet_out_to_the_table_is_forwarded_and_counted() {
    let rig = Rig::with(&["priority=5,in_port=controller,actions=write_actions(3)"]);
    let (translator, bridge, packet) = (rig.switch.translator(), rig.bridges[0], frame("udp"));
    let flow = translator.injected_flow(bridge, PortNo::CONTROLLER, &Match::default(), &packet).unwrap();
    translator.packet_out(bridge, &flow, &parse_actions("2,table", Names::none()).unwrap(), &packet);
    assert_eq!(rig.counts(0), [((0, 5), (1, packet.len() as u64))]);
    assert_eq!(rig.sent(), [(2, packet.clone()), (3, packet)]);
}

#[test]
fn a_select_group_follows_its_weights_and_spares_a_dead_bucket() {
    let by_source = Selection::Hash { basis: 0, fields: vec![(Field::UdpSrc, 0xffff)] };
    for selection in [Selection::Default, by_source] {
        let rig = Rig::new();
        let mut definition = Group { selection, ..group(1, GroupType::Select, &[(1, "2"), (3, "3"), (4, "4")]) };
        definition.buckets[2].watch_port = Some(PortNo(DEAD));
        rig.group(0, definition);
        rig.flow(0, "actions=group:1");
        let ports: Vec<_> = (0..800).flat_map(|source| rig.ports(&format!("udp,tp_src={source}"))).collect();
        let count = |port| ports.iter().filter(|&&other| other == port).count();
        assert_eq!(count(2) + count(3), 800);
        assert!((150..250).contains(&count(2)), "{}", count(2));
    }
}

#[test]
fn a_bundle_takes_its_first_live_member() {
    let rig = Rig::with(&["actions=bundle(eth_src,0,active_backup,ofport,members:4,9,3,2)"]);
    assert_eq!(rig.ports("ip"), [3]);
}

#[test]
fn a_deleted_flow_is_learned_again_and_a_refused_one_when_there_is_room() {
    let rig = Rig::with(&[
        "actions=learn(table=1,priority=7,limit=1,result_dst=reg0[0],eth_src),load:1->reg0[1],output:reg0[0..15]",
    ]);
    let from = |host: u8| rig.ports(&format!("ip,dl_src=00:00:00:00:00:0{host}"));
    assert_eq!([from(1), from(2), from(1), from(2)], [[3], [2], [3], [2]]);
    rig.flow(0, "delete table=1");
    assert_eq!([from(2), from(1)], [[3], [2]]);
}

#[test]
fn a_fin_shortens_the_timeouts_of_a_flow_that_was_already_cached() {
    let rig = Rig::with(&["tcp,idle_timeout=60,actions=fin_timeout(idle_timeout=5),2"]);
    let timeout_after = |flags: &str| {
        rig.ports(&format!("tcp,tcp_flags={flags}"));
        let snapshot = rig.switch.shared().snapshot();
        snapshot.bridges[&rig.bridges[0]].tables.flows[&TableId(0)].classifier.iter().next().unwrap().idle_timeout
    };
    assert_eq!([timeout_after("ack"), timeout_after("ack|fin")], [60, 5]);
}

#[test]
fn a_tracked_packet_goes_on_with_its_registers_and_its_connection() {
    let rig = Rig::with(&[
        "ip,ct_state=-trk,actions=load:5->reg0,ct(zone=reg0[0..15],table=1),resubmit(,1)",
        "table=1,ip,reg0=5,ct_state=+trk+new,ct_zone=5,actions=ct(commit,zone=5,exec(load:1->ct_mark[3])),2",
        "table=1,ip,reg0=5,ct_state=+trk+est,ct_mark=8,actions=1",
        "table=1,ip,ct_state=-trk,actions=3",
    ]);
    assert_eq!(rig.ports("udp,nw_src=10.0.0.1,nw_dst=10.0.0.2,tp_src=1,tp_dst=2"), [2, 3]);
    let reply = frame("udp,nw_src=10.0.0.2,nw_dst=10.0.0.1,tp_src=2,tp_dst=1");
    assert_eq!(rig.receive(2, &reply), [(1, reply.clone()), (3, reply)]);
}

#[test]
fn pbb_wraps_the_whole_frame_and_unwrapping_shows_its_fields() {
    let input = frame("udp,dl_src=00:00:00:00:00:01,dl_vlan=5,dl_vlan_pcp=3,tp_dst=9");
    let wrapped = edited("push_pbb:0x88e7,set_field:0x010203->pbb_isid", &input);
    assert_eq!(wrapped, [&input[..12], &[0x88, 0xe7, 0x60, 1, 2, 3], &input].concat());
    let rig = Rig::with(&["dl_type=0x88e7,actions=pop_pbb,goto_table:1", "table=1,udp,tp_dst=9,actions=2"]);
    assert_eq!(rig.receive(1, &wrapped), [(2, input)]);
}

#[test]
fn the_ttl_is_copied_between_a_label_and_what_is_under_it() {
    let labelled = edited("push_mpls:0x8847,set_mpls_ttl:9", &frame("udp,nw_ttl=30"));
    assert_eq!(edited("copy_ttl_in,pop_mpls:0x0800", &labelled), frame("udp,nw_ttl=9"));
    assert_eq!(edited("copy_ttl_out,dec_mpls_ttl", &labelled)[14..18], [0, 0, 1, 29]);
}

#[test]
fn a_frame_survives_nsh_and_mpls_encapsulation() {
    let input = frame("udp,dl_src=00:00:00:00:00:01");
    let nsh = edited("encap(nsh(md_type=2,tlv(0x1000,10,0x12345678))),set_field:5->nsh_spi,encap(ethernet)", &input);
    assert_eq!(nsh[12..30], [0x89, 0x4f, 0x0f, 0xc4, 2, 3, 0, 0, 5, 0xff, 0x10, 0, 10, 4, 0x12, 0x34, 0x56, 0x78]);
    assert_eq!(edited("decap(),decap()", &nsh), input);
    let mpls = edited("encap(mpls),encap(ethernet)", &input);
    assert_eq!(mpls[12..18], [0x88, 0x47, 0, 0, 1, 64]);
    assert_eq!(edited("decap(),decap(packet_type(ns=0,type=0))", &mpls), input);
    for actions in ["encap(mpls),encap(ethernet)", "decap(),encap(mpls),encap(ethernet)"] {
        assert_eq!(edited(actions, &frame("udp6,nw_ttl=9"))[12..18], [0x88, 0x47, 0, 0, 0x21, 64]);
    }
}

#[test]
fn an_ethernet_port_takes_no_bare_packet() {
    let rig = Rig::with(&["actions=decap(),2,encap(ethernet),3"]);
    assert_eq!(rig.ports("udp"), [3]);
    assert_eq!(rig.ports("udp,dl_vlan=5"), NOWHERE);
}

#[test]
fn a_truncated_copy_has_max_len_bytes_whatever_tags_were_pushed_or_popped() {
    let cut = |actions: &str| {
        let rig = Rig::with(&[&format!("actions={}", actions.replace("CUT", "output(port=2,max_len=32)"))]);
        rig.receive(1, &frame("udp,dl_vlan=5"))[0].1.len()
    };
    assert_eq!([cut("CUT"), cut("push_vlan:0x8100,CUT"), cut("pop_vlan,CUT"), cut("pop_vlan,3,CUT")], [32; 4]);
    assert_eq!([cut("pop_vlan,clone(CUT)"), cut("pop_vlan,clone(CUT),3"), cut("clone(pop_vlan,3),CUT")], [32; 3]);
}

#[test]
fn recirculating_after_a_label_is_popped_loses_no_output() {
    let labelled = edited("push_mpls:0x8847", &frame("udp,nw_ttl=30"));
    let ports =
        |actions: &str| Rig::with(&[actions]).receive(1, &labelled).iter().map(|sent| sent.0).collect::<Vec<_>>();
    assert_eq!(ports("actions=clone(pop_mpls:0x0800,2),3"), [2, 3]);
    assert_eq!(ports("actions=clone(pop_mpls:0x0800,dec_ttl,2),3"), [2, 3]);
    assert_eq!(ports("actions=clone(clone(pop_mpls:0x0800),note:00,2),3"), [2, 3]);

    let rig = Rig::with(&["actions=10,pop_mpls:0x0800,2,dec_ttl,3"]);
    rig.flow(1, "actions=exit");
    assert_eq!(rig.receive(1, &labelled), [(2, frame("udp,nw_ttl=30")), (3, frame("udp,nw_ttl=29"))]);
}

#[test]
fn an_arp_packet_is_rewritten_only_if_it_has_an_opcode() {
    let rewrite = "set_field:10.0.0.9->arp_tpa";
    assert_eq!(edited(rewrite, &frame("arp,arp_op=0")), frame("arp,arp_op=0"));
    assert_eq!(
        edited(&format!("{rewrite},set_field:2->arp_op"), &frame("arp,arp_op=0")),
        frame("arp,arp_op=2,arp_tpa=10.0.0.9")
    );
}
