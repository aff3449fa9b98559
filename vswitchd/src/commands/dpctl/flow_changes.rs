//! Adds, changes and deletes a datapath's flows by hand.

use std::io::Read;

use datapath::notation::{parse_actions, parse_flow};
use datapath::{FlowDump, PortId};
use packet::{FlowKey, KeyField};

use super::arguments::Arguments;
use super::flow_dumps::{has_ufid, statistics};
use super::target::Target;
use crate::commands::{Command, Reply, Request};
use crate::running::Running;

/// A longer file of flows is refused.
const MAX_FILE_LEN: u64 = 16 << 20;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpctl/add-flow", "[dp] flow actions", 2..=7, |running, request| put(running, request, Change::Add)),
    Command::new("dpctl/mod-flow", "[dp] flow actions", 2..=7, |running, request| {
        put(running, request, Change::Modify)
    }),
    Command::new("dpctl/del-flow", "[dp] flow", 1..=6, delete),
    Command::new("dpctl/add-flows", "[dp] file", 1..=6, |running, request| from_file(running, request, Change::Add)),
    Command::new("dpctl/mod-flows", "[dp] file", 1..=6, |running, request| from_file(running, request, Change::Modify)),
    Command::new("dpctl/del-flows", "[dp] [file]", 0..=6, delete_many),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    Add,
    Modify,
    Delete,
}

fn parse_key(target: &Target, text: &str) -> Result<(FlowKey, FlowKey), String> {
    let (key, mask) =
        parse_flow(text, &|port| target.find_port(port)).map_err(|reason| format!("parsing flow key ({reason})"))?;
    if PortId(key.in_port()) == PortId::NONE {
        return Err("parsing flow key (a datapath flow needs in_port, with a port that exists)".into());
    }
    Ok((key, mask))
}

/// The flow that a packet with `key` hits, with the traffic of every thread's copy.
fn hit_by(flows: Vec<FlowDump>, key: &FlowKey) -> Option<FlowDump> {
    let hits = flows.into_iter().filter(|flow| {
        let mut mask = flow.mask.clone();
        [KeyField::InPort, KeyField::RecircId, KeyField::PacketType].into_iter().for_each(|field| mask.cover(field));
        flow.key.matches(key, &mask)
    });
    hits.reduce(|mut all, copy| {
        all.traffic.packets += copy.traffic.packets;
        all.traffic.bytes += copy.traffic.bytes;
        all.idle = all.idle.min(copy.idle);
        all
    })
}

/// Returns what to print.
fn apply(target: &Target, change: Change, flow: &str, actions: &str, arguments: &Arguments) -> Result<String, String> {
    let flows = target.datapath.flows();
    let named = flows.iter().find(|each| flow.starts_with("ufid:") && has_ufid(each, flow));
    let (key, mask) =
        named.map_or_else(|| parse_key(target, flow), |named| Ok((named.key.clone(), named.mask.clone())))?;
    let old = hit_by(flows, &key);
    match (change, &old) {
        (Change::Add, Some(_)) => return Err("updating flow table (File exists)".into()),
        (Change::Modify, None) if !arguments.may_create => {
            return Err("updating flow table (No such file or directory)".into());
        }
        (Change::Delete, None) => return Err("deleting flow (No such file or directory)".into()),
        (Change::Delete, Some(_)) => _ = target.datapath.delete_flow(&key),
        (Change::Add | Change::Modify, _) => {
            let actions = parse_actions(actions, &|port| target.find_port(port))
                .map_err(|reason| format!("parsing actions ({reason})"))?;
            if !target.datapath.put_flow(&key, old.as_ref().map_or(&mask, |old| &old.mask), &actions) {
                return Err("updating flow table (it is full, or no port is receiving)".into());
            }
        }
    }
    Ok(old.filter(|_| arguments.statistics).map(|old| statistics(&old) + "\n").unwrap_or_default())
}

fn put(running: &mut Running, request: &Request, change: Change) -> Reply {
    let arguments = Arguments::parse(request)?;
    let (name, [flow, actions]) = arguments.after_datapath("flow actions")?;
    apply(&Target::find(running, name)?, change, flow, actions, &arguments).map(Into::into)
}

fn delete(running: &mut Running, request: &Request) -> Reply {
    let arguments = Arguments::parse(request)?;
    let (name, [flow]) = arguments.after_datapath("flow")?;
    apply(&Target::find(running, name)?, Change::Delete, flow, "", &arguments).map(Into::into)
}

fn read(path: &str) -> std::io::Result<String> {
    // Anything else could keep the control thread waiting.
    if !std::fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() <= MAX_FILE_LEN) {
        return Err(std::io::Error::other(
            "the daemon finds no regular file of at most 16 MiB there; `dpctl` reads any",
        ));
    }
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE_LEN).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned())
}

fn from_file(running: &mut Running, request: &Request, default: Change) -> Reply {
    let arguments = Arguments::parse(request)?;
    let (name, [path]) = arguments.after_datapath("file")?;
    let target = Target::find(running, name)?;
    let mut output = String::new();
    for (line, number) in read(path).map_err(|error| format!("{path}: {error}"))?.lines().zip(1..) {
        let words: Vec<&str> = line.split('#').next().unwrap_or_default().split_whitespace().collect();
        let (change, flow, actions) = match &words[..] {
            [] => continue,
            ["add", flow, actions @ ..] => (Change::Add, flow, actions),
            ["modify", flow, actions @ ..] => (Change::Modify, flow, actions),
            ["delete", flow, actions @ ..] => (Change::Delete, flow, actions),
            [flow, actions @ ..] => (default, flow, actions),
        };
        output += &apply(&target, change, flow, &actions.join(" "), &arguments)
            .map_err(|reason| format!("{path}:{number}: {reason}"))?;
    }
    Ok(output.into())
}

fn delete_many(running: &mut Running, request: &Request) -> Reply {
    let target = match Arguments::parse(request)?.words[..] {
        [] => Target::find(running, None)?,
        [name] if !name.contains('/') => Target::find(running, Some(name))?,
        _ => return from_file(running, request, Change::Delete),
    };
    target.datapath.flush_flows();
    Ok("".into())
}
