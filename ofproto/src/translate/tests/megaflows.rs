//! Megaflows are as wide, their actions as few and their lives as long as the flows allow.

use std::net::Ipv4Addr;

use datapath::{Action, PortId};
use openflow::message::GroupType;
use packet::{FlowKey, KeyField};

use super::rig::{Rig, frame, group};

fn mask(fields: &[(KeyField, u128)]) -> FlowKey {
    let mut mask = FlowKey::ZERO;
    fields.iter().for_each(|&(field, bits)| mask.cover_bits(field, bits));
    mask
}

fn output(port: u32) -> Action {
    Action::Output(PortId(port))
}

fn set(field: KeyField, value: u128) -> Action {
    Action::Set { field, value, mask: field.all_ones() }
}

#[test]
fn a_flow_that_matches_only_the_port_consults_nothing() {
    let translation = Rig::with(&["in_port=1,actions=2,3"]).translate("udp,tp_dst=9");
    assert_eq!((translation.mask, translation.actions), (FlowKey::ZERO, vec![output(2), output(3)]));
}

#[test]
fn a_written_field_needs_no_match_on_its_old_value() {
    let rig =
        Rig::with(&["actions=mod_dl_dst:00:00:00:00:00:07,goto_table:1", "table=1,dl_dst=00:00:00:00:00:07,actions=2"]);
    let translation = rig.translate("udp,dl_dst=00:00:00:00:00:07");
    assert_eq!((translation.mask, translation.actions), (FlowKey::ZERO, vec![set(KeyField::EthDst, 7), output(2)]));
}

#[test]
fn a_tag_that_is_pushed_and_popped_unseen_costs_nothing() {
    let rig = Rig::with(&[
        "actions=push_vlan:0x8100,set_field:4196->vlan_vid,goto_table:1",
        "table=1,dl_vlan=100,actions=pop_vlan,2",
    ]);
    let translation = rig.translate("udp");
    assert_eq!((translation.mask, translation.actions), (FlowKey::ZERO, vec![output(2)]));
}

#[test]
fn a_decrement_consults_one_bit_of_the_ttl() {
    let translation = Rig::with(&["ip,actions=dec_ttl,2"]).translate("udp,nw_ttl=100");
    assert_eq!(translation.mask, mask(&[(KeyField::EthType, 0xffff), (KeyField::IpTtl, 0x40)]));
    assert_eq!(translation.actions, [Action::DecrementTtl, output(2)]);
}

#[test]
fn a_bucket_works_on_a_copy_only_if_a_later_one_needs_what_it_changed() {
    let rig = Rig::new();
    let rewrite = (0, "set_field:00:00:00:00:00:07->eth_src,2");
    rig.group(0, group(1, GroupType::All, &[rewrite, rewrite, (0, "3"), rewrite]));
    rig.flow(0, "actions=group:1");
    let translation = rig.translate("udp");
    let copy = Action::Clone(vec![set(KeyField::EthSrc, 7), output(2), output(2)]);
    assert_eq!(translation.actions, [copy, output(3), set(KeyField::EthSrc, 7), output(2)]);
    assert_eq!(translation.mask, FlowKey::ZERO);
}

#[test]
fn only_a_change_that_can_matter_costs_an_upcall() {
    let rig = Rig::with(&["priority=50,ip,nw_dst=10.0.0.0/8,actions=2"]);
    let upcalls_after = |change: &str| {
        rig.flow(0, change);
        rig.ports("udp,nw_dst=10.0.0.1");
        rig.upcalls()
    };
    assert_eq!(upcalls_after("table=1,actions=3"), 1);
    assert_eq!(upcalls_after("table=1,priority=99,actions=3"), 1);
    assert_eq!(upcalls_after("priority=49,actions=3"), 1);
    assert_eq!(upcalls_after("priority=99,ip,nw_dst=11.0.0.1,actions=3"), 1);
    assert_eq!(upcalls_after("priority=99,in_port=2,actions=3"), 1);
    assert_eq!(upcalls_after("priority=99,ip,nw_dst=10.0.0.1,actions=3"), 2);
}

#[test]
fn packets_that_recirculate_with_equal_state_share_the_later_megaflow() {
    let rig = Rig::new();
    rig.flow(0, "mpls,mpls_label=1,actions=pop_mpls:0x0800,goto_table:1");
    rig.flow(0, "mpls,mpls_label=2,actions=pop_mpls:0x0800,goto_table:1");
    let [first, second] = [1, 2].map(|label| rig.translate(&format!("mpls,mpls_label={label},mpls_bos=1")).actions);
    assert!(matches!(first[..], [Action::PopMpls { .. }, Action::Recirculate(_)]));
    assert_eq!(first, second);
}

#[test]
fn a_firewall_of_many_shapes_needs_a_few_megaflows_for_each_rule() {
    let (rig, rng) = (Rig::new(), &mut fastrand::Rng::with_seed(1));
    let mut prefix = |network: u32, len: u32, lens: [u32; 4]| {
        let len_of_rule = lens[rng.usize(..4)];
        ((network | rng.u32(..) >> len) & u32::MAX << (32 - len_of_rule), len_of_rule)
    };
    let rules: Vec<_> =
        (0..200).map(|_| [prefix(10 << 24, 8, [8, 16, 24, 32]), prefix(0xac1 << 20, 12, [16, 20, 24, 32])]).collect();
    for (priority, rule) in rules.iter().enumerate() {
        let [source, destination] = rule.map(|(network, len)| format!("{}/{len}", Ipv4Addr::from(network)));
        rig.flow(0, &format!("priority={priority},ip,nw_src={source},nw_dst={destination},actions=2"));
    }
    for rule in &rules {
        let mut conversation = |_| {
            let [source, destination] =
                rule.map(|(network, len)| Ipv4Addr::from(network | rng.u32(..).unbounded_shr(len)));
            frame(&format!("udp,nw_src={source},nw_dst={destination}"))
        };
        let frames: Vec<_> = (0..30).map(&mut conversation).collect();
        assert_eq!(rig.receive_burst(1, frames.iter().map(Vec::as_slice)).len(), 30);
    }
    assert!(rig.upcalls() < 5 * 200, "{} megaflows for 6,000 conversations", rig.upcalls());
}
