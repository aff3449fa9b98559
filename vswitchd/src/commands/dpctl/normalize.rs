//! `dpctl/normalize-actions`, by which scripts compare action lists that send the same frames in another order.

use std::collections::BTreeMap;

use datapath::notation::{format_actions, format_flow, parse_actions, parse_flow};
use datapath::{Action, PortId};
use packet::protocol::{VLAN_PRESENT, ether_type};

use super::arguments::Arguments;
use crate::commands::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[Command::new("dpctl/normalize-actions", "flow actions", 2..=6, normalize)];

/// Groups the actions by the outer VLAN tag that they meet, and sorts each run of outputs.
fn normalize(running: &mut Running, request: &Request) -> Reply {
    let [flow, actions] = Arguments::parse(request)?.words[..] else { return Err("expected flow actions".into()) };
    let ports = running.switch.datapath().ports();
    let find = |name: &str| ports.iter().find(|port| port.name == name).map(|port| port.id);
    let number = |port: PortId| port.to_string();
    let (key, _) = parse_flow(flow, &find).map_err(|reason| format!("parsing flow key ({reason})"))?;
    let (mut tag, mut by_tag) = (key.vlan_tci(), BTreeMap::<u16, Vec<Action>>::new());
    for action in parse_actions(actions, &find).map_err(|reason| format!("parsing actions ({reason})"))? {
        match action {
            Action::PushVlan { tci, .. } => tag = tci | VLAN_PRESENT,
            Action::PopVlan => tag = 0,
            other => by_tag.entry(tag).or_default().push(other),
        }
    }
    if by_tag.is_empty() {
        by_tag.insert(tag, Vec::new());
    }
    let entry = key.mpls0();
    let label = match ether_type::is_mpls(key.eth_type()) {
        true => format!("mpls(label={},tc={},ttl={})", entry >> 12, entry >> 9 & 7, entry & 0xff),
        false => "no mpls".to_owned(),
    };
    let output = |action: &Action| if let Action::Output(port) = action { Some(port.0) } else { None };
    let mut text = format!("input flow: {}\n", format_flow(&key, None, false, &number));
    // As in Open vSwitch, nothing stands between the groups.
    for (tag, mut actions) in by_tag {
        actions.chunk_by_mut(|a, b| output(a).and(output(b)).is_some()).for_each(|run| run.sort_by_key(output));
        let vlan = if tag == 0 { "no vlan".into() } else { format!("vlan(vid={},pcp={})", tag & 0xfff, tag >> 13) };
        text += &format!("{vlan}: {label}: {}", format_actions(&actions, &key, None, &number, &|_| None));
    }
    Ok(text.into())
}
