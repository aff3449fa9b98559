//! Dumps of flows and groups, in a version that shows their actions truly.

use std::cmp::Ordering;
use std::io::Write;

use openflow::action::exact_protocols;
use openflow::message::{Envelope, Kind, Message, Reply, Request};
use openflow::{Field, FlowStats, FlowStatsRequest, Protocol, Protocols, Version};

use super::options::SortKey;
use super::session::{Need, Preference, decode_reply};
use super::source::plain_text;
use super::{Context, json, show};
use crate::common::{self, Result, Stdout};

/// The parts of a reply, and the protocol that they are in.
pub struct Dump {
    pub protocol: Protocol,
    parts: Vec<Vec<u8>>,
}

impl Dump {
    /// Without `-O` this is what `ovs-ofctl` would get, unless that version would misstate an action. Only a newer
    /// version can reveal that, so the newest is asked at the same time.
    fn fetch(context: &Context<'_>, usable: Protocols, request: impl Fn(Protocol) -> Request + Sync) -> Result<Self> {
        let connect = |preference| context.connect(Need { preference, ..Need::of(usable) });
        let take = |mut session: super::session::Session| {
            let protocol = session.protocol;
            session.exchange(&Message::Request(request(protocol))).map(|parts| Self { protocol, parts })
        };
        let session = connect(Preference::Nxm)?;
        let (protocol, newer) = (session.protocol, (session.offered & usable).iter().next_back());
        if context.settings.protocols.is_some() || newer.is_none_or(|newer| newer.version() <= protocol.version()) {
            return take(session);
        }
        std::thread::scope(|scope| {
            let truer = scope.spawn(|| {
                let newest = connect(Preference::Newest).and_then(take).ok()?;
                (!newest.survives_in(protocol)).then_some(newest)
            });
            let usual = take(session);
            truer.join().ok().flatten().map_or(usual, Ok)
        })
    }

    /// Whether `protocol` can state every action in the dump.
    fn survives_in(&self, protocol: Protocol) -> bool {
        self.parts.iter().flat_map(|part| Envelope::open(part)).all(|part| match part.kind {
            Kind::FlowsReply => part.flows().flatten().all(|flow| exact_protocols(&flow.actions).contains(protocol)),
            _ => match part.decode(self.protocol) {
                Ok(Message::Reply { body: Reply::GroupDesc(groups), .. }) => {
                    groups.iter().all(|group| group.exact_protocols().contains(protocol))
                }
                _ => true,
            },
        })
    }

    pub fn of_flows(context: &Context<'_>, filter: &FlowStatsRequest, usable: Protocols) -> Result<Self> {
        Self::fetch(context, usable, |protocol| Request::Flows { filter: filter.clone(), nxm: protocol.is_nxm() })
    }

    /// A refusal is an error.
    pub fn flows(&self) -> Result<Vec<FlowStats<'static>>> {
        let mut all = Vec::new();
        for part in &self.parts {
            if let Message::Reply { body: Reply::Flows { flows, .. }, .. } = decode_reply(part)? {
                all.extend(flows);
            }
        }
        Ok(all)
    }
}

fn filter(context: &Context<'_>, words: &[&str]) -> Result<(FlowStatsRequest, Protocols)> {
    context.parse(&plain_text(words.get(1).unwrap_or(&"")), FlowStatsRequest::parse)
}

pub fn flows(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (settings, (filter, usable)) = (context.settings, filter(context, words)?);
    let dump = Dump::of_flows(context, &filter, usable)?;
    if settings.sort.is_empty() && !settings.show_names && settings.show_stats && !settings.common.json {
        return context.print(&dump.parts);
    }
    let (mut flows, style) = (dump.flows()?, context.style()?);
    flows.sort_by(|first, second| {
        settings
            .sort
            .iter()
            .map(|&key| compare(key, first, second))
            .find(|order| order.is_ne())
            .unwrap_or(Ordering::Equal)
    });
    if settings.common.json {
        return common::print_json(&json::flows(&flows, style, settings.show_stats));
    }
    let (mut out, mut line) = (Stdout::default(), String::new());
    for mut flow in flows {
        // In this form `ovs-ofctl` shows no ages from OpenFlow 1.0.
        if dump.protocol.version() == Version::Of10 {
            (flow.idle_age, flow.hard_age) = (None, None);
        }
        line.clear();
        flow.print(&mut line, style, settings.show_stats);
        line.push('\n');
        out.write_all(line.as_bytes())?;
    }
    Ok(out.flush()?)
}

/// A flow that does not match on the field comes last, whichever the direction.
fn compare(key: SortKey, first: &FlowStats<'_>, second: &FlowStats<'_>) -> Ordering {
    let value = |flow: &FlowStats<'_>| match key.field {
        None => Some(flow.priority.into()),
        Some(field) => matched_value(flow, field),
    };
    match (value(first), value(second)) {
        (Some(first), Some(second)) if key.descending => second.cmp(&first),
        (Some(first), Some(second)) => first.cmp(&second),
        (first, second) => first.is_none().cmp(&second.is_none()),
    }
}

fn matched_value(flow: &FlowStats<'_>, field: Field) -> Option<u128> {
    let (value, mask) = flow.matching.get(field);
    (mask != 0 && flow.matching.expand().satisfies(field.prerequisite())).then_some(value)
}

pub fn aggregate(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (filter, usable) = filter(context, words)?;
    let mut session = context.connect(Need { preference: Preference::Nxm, ..Need::of(usable) })?;
    let request = Request::Aggregate { filter, nxm: session.protocol.is_nxm() };
    context.print(&session.exchange(&Message::Request(request))?)
}

pub fn groups(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let group = show::group_argument(words)?;
    // Flow formats do not matter to groups, so none is asked for.
    let usable = Protocols::since(Version::Of11) | Protocol::Of10.into();
    context.print(&Dump::fetch(context, usable, |_| Request::GroupDesc(group))?.parts)
}
