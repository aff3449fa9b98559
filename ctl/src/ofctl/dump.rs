//! Dumps of flows and groups, in a version that shows their actions truly.

use std::cmp::Ordering;
use std::io::Write;

use openflow::action::{exact_protocols, walk};
use openflow::message::{Envelope, Kind, Message, Reply, Request, print_message};
use openflow::{Action, Field, FlowFlags, FlowStats, FlowStatsRequest, GroupId, Protocol, Protocols, Style, Version};

use super::negotiation::{Preference, Requirements};
use super::options::SortKey;
use super::session::decode_reply;
use super::text_file::plain_text;
use super::{Context, Settings, json, show};
use crate::common::unixctl::{self, SWITCH_DAEMON};
use crate::common::{self, Options, Result, Stdout};

/// What a dump without `-O` does when the version that `ovs-ofctl` would use cannot express some action.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnLoss {
    /// Uses the newest version.
    Upgrade,
    /// The same, without the flags that the older one lacks, so that the other flows' lines stay as they were.
    UpgradeWithoutFlags,
    /// Keeps to the older version, and warns if that hides an action.
    Warn,
}

impl OnLoss {
    fn for_output(settings: &Settings) -> Self {
        match (settings.common.json, common::has_ovs_name()) {
            (true, _) => Self::Upgrade,
            (false, true) => Self::Warn,
            (false, false) => Self::UpgradeWithoutFlags,
        }
    }
}

/// A reply, in parts.
pub struct Dump<T> {
    pub protocol: Protocol,
    pub parts: Vec<T>,
    /// To be given after the output.
    warning: Option<String>,
}

impl<T> Dump<T> {
    fn warn(&self) {
        self.warning.iter().for_each(|warning| common::warn(warning));
    }
}

/// What `digest` makes of each part of a reply as it arrives. It is told whether the part is certain to be used.
///
/// Only a newer version can reveal that an action is lost, so without `-O` the newest is asked at the same time, unless
/// the daemon reports that none is.
fn fetch<T>(
    context: &Context<'_>,
    usable: Protocols,
    on_loss: OnLoss,
    request: impl Fn(Protocol) -> Request + Sync,
    digest: impl Fn(Vec<u8>, bool) -> T,
) -> Result<Dump<T>> {
    let connect = |preference| context.connect(Requirements { preference, ..Requirements::of(usable) });
    let mut session = connect(Preference::Nxm)?;
    let (protocol, newest) = (session.protocol, (session.offered & usable).iter().next_back());
    let may_lose = context.settings.protocols.is_none()
        && newest.is_some_and(|newest| newest.version() > protocol.version())
        && !(matches!(request(protocol), Request::Flows { .. }) && daemon_reports_exact(context, protocol));
    let fetch_newest = || {
        let (mut session, mut lost) = (connect(Preference::Newest).ok()?, None);
        let parts = session.exchange_with(&Message::Request(request(session.protocol)), |part| {
            lost = lost.take().or_else(|| lost_action(&part, protocol, on_loss));
            part
        });
        Some((lost?, session.protocol, parts))
    };
    std::thread::scope(|scope| {
        let newer = may_lose.then(|| scope.spawn(fetch_newest));
        let certain = !may_lose || on_loss == OnLoss::Warn;
        let usual = session.exchange_with(&Message::Request(request(protocol)), |part| digest(part, certain));
        match newer.and_then(|thread| thread.join().ok().flatten()) {
            None => Ok(Dump { protocol, parts: usual?, warning: None }),
            Some((lost, newer, _)) if on_loss == OnLoss::Warn => {
                let (old, new) = (protocol.version(), newer.version());
                let warning = format!("warning: {old} cannot show {lost} as it is: use -O {new}");
                Ok(Dump { protocol, parts: usual?, warning: Some(warning) })
            }
            Some((_, newer, parts)) => {
                let hide_flags = on_loss == OnLoss::UpgradeWithoutFlags && protocol.version() < Version::Of13;
                let parts = parts?.into_iter().map(|part| if hide_flags { without_flags(part, newer) } else { part });
                Ok(Dump { protocol: newer, parts: parts.map(|part| digest(part, true)).collect(), warning: None })
            }
        }
    })
}

/// Whether the target is a bridge of a local Turnout that says `protocol` states all its flows' actions.
fn daemon_reports_exact(context: &Context<'_>, protocol: Protocol) -> bool {
    let ask = || {
        let mut daemon = unixctl::Client::connect(SWITCH_DAEMON, &context.settings.common).ok()?;
        daemon.call("bridge/flow-formats", &[context.target.to_owned()]).ok()?.ok()
    };
    !context.target.contains([':', '/'])
        && ask().is_some_and(|formats| formats.lines().any(|name| name == protocol.name()))
}

/// Names the first thing in this part of a dump that `protocol` cannot express.
fn lost_action(part: &[u8], protocol: Protocol, on_loss: OnLoss) -> Option<String> {
    let part = Envelope::open(part).ok()?;
    let first_lost = |actions: &[Action]| {
        let mut lost = None;
        walk(actions, &mut |action| {
            // `goto_table` is shown as a `resubmit`, which hides nothing.
            let counts = on_loss != OnLoss::Warn || !matches!(action, Action::GotoTable(_));
            if lost.is_none() && counts && !exact_protocols(std::slice::from_ref(action)).contains(protocol) {
                lost = Some(format!("action \"{action}\""));
            }
        });
        lost
    };
    if part.kind == Kind::FlowsReply {
        return part.flows().flatten().find_map(|flow| first_lost(&flow.actions));
    }
    let Ok(Message::Reply { body: Reply::GroupDesc(groups), .. }) = part.decode(protocol) else { return None };
    groups.iter().find(|group| !group.exact_protocols().contains(protocol)).map(|group| format!("group {}", group.id))
}

fn without_flags(part: Vec<u8>, protocol: Protocol) -> Vec<u8> {
    let rewrite = || {
        let envelope = Envelope::open(&part).ok()?;
        let mut reply = envelope.decode(protocol).ok()?;
        let Message::Reply { body: Reply::Flows { flows, .. }, .. } = &mut reply else { return None };
        flows.iter_mut().for_each(|flow| flow.flags = FlowFlags::NONE);
        reply.to_bytes(protocol, envelope.xid).ok()
    };
    rewrite().unwrap_or(part)
}

fn flow_request(filter: &FlowStatsRequest) -> impl Fn(Protocol) -> Request {
    |protocol| Request::Flows { filter: filter.clone(), nxm: protocol.is_nxm() }
}

/// The flows that `filter` selects. A refusal is an error.
pub fn fetch_flows(
    context: &Context<'_>,
    filter: &FlowStatsRequest,
    usable: Protocols,
    on_loss: OnLoss,
) -> Result<Dump<FlowStats<'static>>> {
    let Dump { protocol, parts, warning } =
        fetch(context, usable, on_loss, flow_request(filter), |part, _| decode_reply(&part))?;
    let mut all = Vec::new();
    for part in parts {
        if let Message::Reply { body: Reply::Flows { flows, .. }, .. } = part? {
            all.extend(flows);
        }
    }
    Ok(Dump { protocol, parts: all, warning })
}

fn filter(context: &Context<'_>, words: &[&str]) -> Result<(FlowStatsRequest, Protocols)> {
    context.parse(&plain_text(words.get(1).unwrap_or(&"")), FlowStatsRequest::parse)
}

pub fn flows(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (settings, (filter, usable)) = (context.settings, filter(context, words)?);
    let on_loss = OnLoss::for_output(settings);
    if settings.sort.is_empty() && !settings.show_names && settings.show_stats && !settings.common.json {
        let style = context.style()?;
        let render = |part: Vec<u8>, certain: bool| {
            let mut text = String::with_capacity(2 * part.len());
            print_message(&mut text, &part, style, settings.verbosity + 1);
            if certain { common::print(&text).map(|()| String::new()) } else { Ok(text) }
        };
        let mut dump = fetch(context, usable, on_loss, flow_request(&filter), render)?;
        dump.parts.drain(..).try_for_each(|text| common::print(&text?))?;
        dump.warn();
        return Ok(());
    }
    let (mut dump, style) = (fetch_flows(context, &filter, usable, on_loss)?, context.style()?);
    let mut flows = std::mem::take(&mut dump.parts);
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
    out.flush()?;
    dump.warn();
    Ok(())
}

/// A flow that does not match on the field comes last, whichever the direction.
fn compare(key: SortKey, first: &FlowStats<'_>, second: &FlowStats<'_>) -> Ordering {
    match (sort_value(first, key.field), sort_value(second, key.field)) {
        (Some(first), Some(second)) if key.descending => second.cmp(&first),
        (Some(first), Some(second)) => first.cmp(&second),
        (first, second) => first.is_none().cmp(&second.is_none()),
    }
}

/// A number, or a tunnel option's length and bytes without their leading zeros. No field means the priority.
fn sort_value<'a>(flow: &'a FlowStats<'_>, field: Option<Field>) -> Option<(u128, &'a [u8])> {
    let Some(field) = field else { return Some((flow.priority.into(), &[])) };
    if let Some(option) = flow.matching.options().iter().find(|option| option.field == field) {
        let bytes = &option.value[option.value.iter().take_while(|&&byte| byte == 0).count()..];
        return Some((bytes.len() as u128, bytes));
    }
    let (value, mask) = flow.matching.get(field);
    (mask != 0 && flow.matching.expand().satisfies(field.prerequisite())).then_some((value, &[]))
}

pub fn aggregate(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (filter, usable) = filter(context, words)?;
    let mut session = context.connect(Requirements { preference: Preference::Nxm, ..Requirements::of(usable) })?;
    let request = Request::Aggregate { filter, nxm: session.protocol.is_nxm() };
    context.print(&session.exchange(&Message::Request(request))?)
}

pub fn groups(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let group = show::group_argument(words)?;
    // Flow formats do not matter to groups, so none is asked for.
    let usable = Protocols::since(Version::Of11) | Protocol::Of10.into();
    let on_loss = OnLoss::for_output(context.settings);
    let dump = fetch(context, usable, on_loss, |_| Request::GroupDesc(group), |part, _| part)?;
    context.print(&dump.parts).map(|()| dump.warn())
}

/// What `dump-groups` prints for a bridge, for another tool.
pub fn groups_as_text(bridge: &str, options: &Options) -> Result<String> {
    let settings = Settings::new(&super::command().get_matches_from(["ofctl"]), options.clone())?;
    let mut session = Context::new(&settings, bridge)
        .connect(Requirements { preference: Preference::Newest, ..Requirements::ANY })?;
    let mut text = String::new();
    for part in session.exchange(&Message::Request(Request::GroupDesc(GroupId::ALL)))? {
        print_message(&mut text, &part, Style::default(), 1);
    }
    Ok(text)
}
