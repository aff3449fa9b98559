//! Comparing two sets of flows: `diff-flows` and `replace-flows`.

use std::collections::BTreeMap;
use std::path::Path;

use openflow::action::print_actions;
use openflow::message::Message;
use openflow::{
    FlowMod, FlowModCommand, FlowStats, FlowStatsRequest, Match, Protocol, Protocols, Reader, Style, TableId, TlvTable,
    Version, Writer,
};
use serde_json::json;

use super::Context;
use super::changes::{Change, Changes};
use super::dump::{OnLoss, fetch_flows};
use super::modify::flow_parser;
use super::negotiation::Requirements;
use crate::bail;
use crate::common::{self, Error, Result};

/// What makes two flows the same flow.
type Identity = (TableId, u16, Match);

fn identity(flow: &FlowMod) -> Identity {
    (if flow.table == TableId::ALL { TableId(0) } else { flow.table }, flow.priority, flow.matching.clone())
}

/// The same for a flow in which each `tun_metadata` value has its mapped length, as it has in a dump and not in a file.
fn mapped_identity(flow: &FlowMod, map: &TlvTable) -> Identity {
    let mut identity = identity(flow);
    // A field that is not mapped stays as it is, and so differs from any flow of the switch.
    let _ = identity.2.bind(map);
    identity
}

/// The switch's option map. It is asked only if one of the switch's `flows` matches an option.
fn tlv_table(context: &Context<'_>, flows: &[FlowMod]) -> Result<TlvTable> {
    let mut map = TlvTable::new();
    if flows.iter().any(|flow| !flow.matching.options().is_empty())
        && let Some(Message::TlvTableReply(reply)) =
            context.connect(Requirements::ANY)?.ask(&Message::TlvTableRequest)?.pop()
    {
        map.add(&reply.mappings)?;
    }
    Ok(map)
}

fn from_stats(flow: FlowStats<'_>) -> FlowMod {
    FlowMod {
        table: flow.table,
        priority: flow.priority,
        matching: flow.matching.into_owned(),
        new_cookie: Some(flow.cookie),
        idle_timeout: flow.idle_timeout,
        hard_timeout: flow.hard_timeout,
        importance: flow.importance,
        actions: flow.actions.into(),
        ..FlowMod::default()
    }
}

/// The flow as a switch would report it in `protocol`, which may respell its match and actions.
fn as_reported(flow: &FlowMod, protocol: Option<Protocol>) -> FlowMod {
    let reported = protocol.and_then(|protocol| {
        let (protocol, mut bytes) = (protocol.with_table_id(true), Writer::new());
        flow.encode(&mut bytes, protocol);
        FlowMod::decode(&mut Reader::new(bytes.as_slice()), protocol).ok()
    });
    reported.unwrap_or_else(|| flow.clone())
}

/// The line of `diff-flows`, which holds all that is compared.
fn summary(flow: &FlowMod, style: Style<'_>) -> String {
    let (mut line, table) = (String::new(), identity(flow).0);
    if table != TableId(0) {
        line.push_str("table=");
        style.table(&mut line, table);
        line.push(' ');
    }
    flow.matching.print(&mut line, style, Some(flow.priority));
    if let Some(cookie) = flow.new_cookie.filter(|&cookie| cookie != 0) {
        line += &format!(" cookie={cookie:#x}");
    }
    let settings =
        [("idle_timeout", flow.idle_timeout), ("hard_timeout", flow.hard_timeout), ("importance", flow.importance)];
    for (name, value) in settings.into_iter().filter(|&(_, value)| value != 0) {
        line += &format!(" {name}={value}");
    }
    line.push_str(" actions=");
    print_actions(&flow.actions, &mut line, style);
    line
}

/// Whether two flows of one identity are equal in all else.
fn same(first: &FlowMod, second: &FlowMod) -> bool {
    let rest = |flow: &FlowMod| summary(&FlowMod { matching: Match::default(), ..flow.clone() }, Style::default());
    rest(first) == rest(second)
}

fn read_file(context: &Context<'_>, path: &str) -> Result<Changes> {
    Changes::from_file(context, path, flow_parser(Some(FlowModCommand::Add)))
}

fn flow_of(change: &Change) -> Option<&FlowMod> {
    if let Message::FlowMod(flow) = &change.message { Some(flow) } else { None }
}

fn read_switch(context: &Context<'_>) -> Result<(Vec<FlowMod>, Protocol)> {
    let dump = fetch_flows(context, &FlowStatsRequest::default(), Protocols::ANY, OnLoss::Upgrade)?;
    Ok((dump.parts.into_iter().map(from_stats).collect(), dump.protocol))
}

pub fn replace(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let mut changes = read_file(context, words[1])?;
    // `ovs-ofctl` refuses this, and scripts that name a version get its exit status.
    let only_of10 =
        context.settings.protocols.is_some_and(|allowed| (allowed & Protocols::since(Version::Of11)).is_empty());
    if only_of10
        && !context.settings.bundle
        && changes.list.iter().filter_map(flow_of).any(|flow| identity(flow).0 != TableId(0))
    {
        bail!("replace-flows takes no table= with -O OpenFlow10: use -O OpenFlow13, or leave out -O");
    }
    let (present, protocol) = read_switch(context)?;
    let map = tlv_table(context, &present)?;
    let mut present: BTreeMap<_, _> = present.into_iter().map(|flow| (mapped_identity(&flow, &map), flow)).collect();
    let mut seen = hashbrown::HashSet::new();
    let mut is_needed = |flow: &FlowMod| {
        let reported = as_reported(flow, Some(protocol));
        let identity = mapped_identity(&reported, &map);
        let unchanged = present.remove(&identity).is_some_and(|present| same(&present, &reported));
        // The dump may be in a version that cannot tell a lossy flow from what it would become.
        let certain = flow.importance == reported.importance
            && openflow::action::exact_protocols(&flow.actions).contains(protocol);
        seen.insert(identity) && (context.settings.readd || !unchanged || !certain)
    };
    // Of two lines for one flow, the later counts.
    changes.list.reverse();
    changes.list.retain(|change| flow_of(change).is_some_and(&mut is_needed));
    changes.list.extend(present.into_keys().map(|(table, priority, matching)| {
        let usable = matching.protocols() & if table == TableId(0) { Protocols::ANY } else { Protocols::TABLE_ID };
        // Without table IDs, a strict deletion does nothing if several tables have such a flow.
        let usable = Some(usable & Protocols::TABLE_ID).filter(|_| protocol != Protocol::Of10).unwrap_or(usable);
        let deletion =
            FlowMod { command: FlowModCommand::DeleteStrict, table, priority, matching, ..FlowMod::default() };
        Change::new((Message::FlowMod(deletion), usable), 0)
    }));
    changes.list.reverse();
    changes.apply(context, context.settings.bundle)
}

fn is_file(source: &str) -> bool {
    source == "-" || source.starts_with(['/', '.']) || (!source.contains(':') && Path::new(source).is_file())
}

pub fn diff(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let settings = context.settings;
    // A file's names are those of the switch that it is compared with.
    let switch = words.iter().find(|source| !is_file(source));
    let context = &switch.map_or_else(|| Context::offline(settings), |switch| Context::new(settings, switch));
    let (mut sides, mut protocol, mut map) = (Vec::new(), None, TlvTable::new());
    for source in words {
        if is_file(source) {
            sides.push(read_file(context, source)?.list.iter().filter_map(flow_of).cloned().collect());
        } else {
            let switch = Context::new(settings, source);
            let (flows, used) = read_switch(&switch)?;
            if map.is_empty() {
                map = tlv_table(&switch, &flows)?;
            }
            protocol = protocol.max(Some(used));
            sides.push(flows);
        }
    }
    let mut pairs: BTreeMap<Identity, [Option<&FlowMod>; 2]> = BTreeMap::new();
    for (side, flows) in sides.iter().enumerate() {
        for flow in flows {
            pairs.entry(mapped_identity(&as_reported(flow, protocol), &map)).or_default()[side] = Some(flow);
        }
    }
    let (style, mut lines) = (context.style()?, Vec::new());
    for pair in pairs.into_values() {
        let alike = |first: &FlowMod, second: &FlowMod| {
            let exact = |flow: &FlowMod| {
                protocol.is_some_and(|protocol| openflow::action::exact_protocols(&flow.actions).contains(protocol))
            };
            let respelled = || same(&as_reported(first, protocol), &as_reported(second, protocol));
            same(first, second) || (exact(first) && exact(second) && respelled())
        };
        if !matches!(pair, [Some(first), Some(second)] if alike(first, second)) {
            lines.extend(
                ['-', '+'].into_iter().zip(pair).filter_map(|(sign, flow)| Some((sign, summary(flow?, style)))),
            );
        }
    }
    if settings.common.json {
        let side = |wanted| lines.iter().filter(|line| line.0 == wanted).map(|line| line.1.trim()).collect::<Vec<_>>();
        common::print_json(&json!({"first": side('-'), "second": side('+')}))?;
    } else {
        common::print(&lines.iter().map(|(sign, line)| format!("{sign}{line}\n")).collect::<String>())?;
    }
    if lines.is_empty() { Ok(()) } else { Err(Error::exit(2)) }
}
