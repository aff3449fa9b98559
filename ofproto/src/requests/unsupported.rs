//! The parts of a request that are accepted, as in Open vSwitch, but have no effect. The log warns of them.

use openflow::action::{self, Conntrack};
use openflow::message::{BundleFlags, FragmentMode, Group, Message, MeterCommand, Selection};
use openflow::{Action, MeterId};
use packet::protocol::ETHERNET_HEADER_LEN;

use crate::translate::runs_in_set;

/// The warning for the first such part.
pub(super) fn warning(request: &Message) -> Option<String> {
    match request {
        Message::FlowMod(request) => in_actions(&request.actions),
        Message::PacketOut(request)
            if request.metadata.is_any() && (1..ETHERNET_HEADER_LEN).contains(&request.packet.len()) =>
        {
            Some("a packet-out that is shorter than an Ethernet header sends nothing".to_owned())
        }
        Message::PacketOut(request) => in_actions(&request.actions),
        Message::GroupMod(request) => in_group(&request.group),
        Message::BundleAdd { message, .. } => warning(message),
        Message::BundleControl(control) if !BundleFlags::all().contains(control.flags) => Some(format!(
            "ignoring the unsupported among bundle flags {:#x}; a commit takes effect at once",
            control.flags.bits()
        )),
        Message::MeterMod(request)
            if request.command != MeterCommand::Delete && request.meter.id == MeterId::SLOWPATH =>
        {
            Some("the slowpath meter limits nothing".to_owned())
        }
        // The specification has the controller read the configuration back to find this out.
        Message::SetConfig(config) if config.fragments == FragmentMode::Reassemble => {
            Some("the fragment mode \"reassemble\" is not supported".to_owned())
        }
        _ => None,
    }
}

fn in_actions(actions: &[Action]) -> Option<String> {
    let mut warning = None;
    action::walk(actions, &mut |action| {
        if let Action::Conntrack(conntrack) = action
            && ![0, Conntrack::ALG_FTP, Conntrack::ALG_TFTP].contains(&conntrack.alg)
        {
            warning = Some(format!("ct has no helper for alg={}, only for ftp and tftp", conntrack.alg));
        }
    });
    warning
}

fn in_group(Group { id, selection, buckets, .. }: &Group) -> Option<String> {
    let mut actions = buckets.iter().flat_map(|bucket| &bucket.actions);
    match (actions.find(|action| !runs_in_set(action) && !matches!(action, Action::Note(_))), selection) {
        (Some(action), _) => Some(format!(
            "group {id} ignores {action}, because a bucket is an action set; resubmit to a flow that has it"
        )),
        (None, Selection::DpHash { parameter }) if parameter >> 32 > 1 => {
            Some(format!("group {id} uses hash algorithm 0, because there is no algorithm {}", parameter >> 32))
        }
        _ => buckets.iter().find_map(|bucket| in_actions(&bucket.actions)),
    }
}

#[cfg(test)]
mod tests {
    use openflow::Names;
    use openflow::message::{BundleCommand, BundleControl, MeterMod, parse_bundle_entry};

    use super::*;

    #[test]
    fn what_has_no_effect_draws_a_warning_that_names_it() {
        let parse = |text| parse_bundle_entry(text, Names::none()).unwrap().0;
        let Message::FlowMod(mut helped) = parse("flow tcp,actions=ct(commit,alg=ftp)") else { panic!() };
        assert_eq!(in_actions(&helped.actions), None);
        assert_eq!(warning(&parse("group group_id=1,type=all,bucket=note:00,dec_ttl,2")), None);
        let Action::Conntrack(conntrack) = &mut helped.actions[0] else { panic!() };
        conntrack.alg = 5060;
        let meter = MeterMod::parse("meter=slowpath,pktps,band=type=drop,rate=1", MeterCommand::Add).unwrap();
        let scheduled =
            BundleControl { id: 1, command: BundleCommand::CommitRequest, flags: BundleFlags::from_bits_retain(4) };
        for (request, word) in [
            (Message::FlowMod(helped), "alg=5060"),
            (parse("group group_id=1,type=all,bucket=clone(2)"), "clone(output:2)"),
            (
                parse("group group_id=1,type=select,selection_method=dp_hash,selection_method_param=0x200000000"),
                "algorithm 2",
            ),
            (Message::MeterMod(meter), "slowpath"),
            (Message::BundleControl(scheduled), "0x4"),
        ] {
            assert!(warning(&request).is_some_and(|text| text.contains(word)), "{word}");
        }
    }
}
