//! Dumps of flows and groups, in a version that shows their actions truly.

use std::cmp::Ordering;
use std::io::Write;

use openflow::action::exact_protocols;
use openflow::message::{Envelope, Kind, Message, Reply, Request, print_message};
use openflow::{Field, FlowStats, FlowStatsRequest, GroupId, Protocol, Protocols, Style, Version};

use super::need::{Need, Preference};
use super::options::SortKey;
use super::session::decode_reply;
use super::source::plain_text;
use super::{Context, Settings, json, show};
use crate::common::unixctl::{self, SWITCH_DAEMON};
use crate::common::{self, Options, Result, Stdout};

/// The protocol of a reply, and what `digest` makes of each part as it arrives.
///
/// Without `-O` the reply is the one that `ovs-ofctl` would get, unless that version would misstate an action. Only a
/// newer version can reveal that, so the newest is asked at the same time, unless the daemon can vouch for the first.
/// `digest` is told whether the part is certain to be in the reply that counts.
fn fetch<T>(
    context: &Context<'_>,
    usable: Protocols,
    request: impl Fn(Protocol) -> Request + Sync,
    digest: impl Fn(Vec<u8>, bool) -> T,
) -> Result<(Protocol, Vec<T>)> {
    let connect = |preference| context.connect(Need { preference, ..Need::of(usable) });
    let mut session = connect(Preference::Nxm)?;
    let (protocol, newest) = (session.protocol, (session.offered & usable).iter().next_back());
    let doubtful = context.settings.protocols.is_none() && newest.is_some_and(|it| it.version() > protocol.version());
    let doubtful =
        doubtful && !(matches!(request(protocol), Request::Flows { .. }) && is_vouched_for(context, protocol));
    let second_opinion = || {
        let (mut session, mut agrees) = (connect(Preference::Newest).ok()?, true);
        let parts = session.exchange_with(&Message::Request(request(session.protocol)), |part| {
            agrees = agrees && survives_in(&part, protocol);
            part
        });
        (!agrees).then(|| parts.map(|parts| (session.protocol, parts)))
    };
    std::thread::scope(|scope| {
        let truer = doubtful.then(|| scope.spawn(second_opinion));
        let usual = session.exchange_with(&Message::Request(request(protocol)), |part| digest(part, !doubtful));
        match truer.and_then(|thread| thread.join().ok().flatten()).transpose()? {
            Some((protocol, parts)) => Ok((protocol, parts.into_iter().map(|part| digest(part, true)).collect())),
            None => Ok((protocol, usual?)),
        }
    })
}

/// Whether the target is a bridge of a local Turnout that says `protocol` states all its flows' actions.
fn is_vouched_for(context: &Context<'_>, protocol: Protocol) -> bool {
    let ask = || {
        let mut daemon = unixctl::Client::connect(SWITCH_DAEMON, &context.settings.common).ok()?;
        daemon.call("bridge/flow-formats", &[context.target.to_owned()]).ok()?.ok()
    };
    !context.target.contains([':', '/'])
        && ask().is_some_and(|formats| formats.lines().any(|name| name == protocol.name()))
}

/// Whether `protocol` can state every action in this part of a dump.
fn survives_in(part: &[u8], protocol: Protocol) -> bool {
    let Ok(part) = Envelope::open(part) else { return true };
    if part.kind == Kind::FlowsReply {
        return part.flows().flatten().all(|flow| exact_protocols(&flow.actions).contains(protocol));
    }
    match part.decode(protocol) {
        Ok(Message::Reply { body: Reply::GroupDesc(groups), .. }) => {
            groups.iter().all(|group| group.exact_protocols().contains(protocol))
        }
        _ => true,
    }
}

fn flow_request(filter: &FlowStatsRequest) -> impl Fn(Protocol) -> Request {
    |protocol| Request::Flows { filter: filter.clone(), nxm: protocol.is_nxm() }
}

/// The flows that `filter` selects, and the protocol that they came in. A refusal is an error.
pub fn fetch_flows(
    context: &Context<'_>,
    filter: &FlowStatsRequest,
    usable: Protocols,
) -> Result<(Protocol, Vec<FlowStats<'static>>)> {
    let (protocol, parts) = fetch(context, usable, flow_request(filter), |part, _| decode_reply(&part))?;
    let mut all = Vec::new();
    for part in parts {
        if let Message::Reply { body: Reply::Flows { flows, .. }, .. } = part? {
            all.extend(flows);
        }
    }
    Ok((protocol, all))
}

fn filter(context: &Context<'_>, words: &[&str]) -> Result<(FlowStatsRequest, Protocols)> {
    context.parse(&plain_text(words.get(1).unwrap_or(&"")), FlowStatsRequest::parse)
}

pub fn flows(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (settings, (filter, usable)) = (context.settings, filter(context, words)?);
    if settings.sort.is_empty() && !settings.show_names && settings.show_stats && !settings.common.json {
        let style = context.style()?;
        let render = |part: Vec<u8>, certain: bool| {
            let mut text = String::with_capacity(2 * part.len());
            print_message(&mut text, &part, style, settings.verbosity + 1);
            if certain { common::print(&text).map(|()| String::new()) } else { Ok(text) }
        };
        return fetch(context, usable, flow_request(&filter), render)?
            .1
            .into_iter()
            .try_for_each(|text| common::print(&text?));
    }
    let ((protocol, mut flows), style) = (fetch_flows(context, &filter, usable)?, context.style()?);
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
        if protocol.version() == Version::Of10 {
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
    context.print(&fetch(context, usable, |_| Request::GroupDesc(group), |part, _| part)?.1)
}

/// What `dump-groups` prints for a bridge, for another tool.
pub fn groups_as_text(bridge: &str, options: &Options) -> Result<String> {
    let settings = Settings::new(&super::command().get_matches_from(["ofctl"]), options.clone())?;
    let mut session = Context::new(&settings, bridge).connect(Need { preference: Preference::Newest, ..Need::ANY })?;
    let mut text = String::new();
    for part in session.exchange(&Message::Request(Request::GroupDesc(GroupId::ALL)))? {
        print_message(&mut text, &part, Style::default(), 1);
    }
    Ok(text)
}
