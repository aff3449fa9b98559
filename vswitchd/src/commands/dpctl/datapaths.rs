//! Makes and removes the datapaths that no bridge owns, and their ports.

use std::collections::BTreeSet;

use datapath::notation::{format_actions, format_flow, parse_actions, parse_flow};
use datapath::{FlowDump, PortId};
use drivers::DummyMode;

use super::arguments::Arguments;
use super::target::{TYPES, Target, full_name, is_shared};
use crate::commands::{Command, Reply, Request};
use crate::config::DatapathType;
use crate::running::Running;
use crate::running::standalone::{Specification, Standalone};

/// Each has threads of its own. Adding more fails.
const MAX_DATAPATHS: usize = 64;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpctl/add-dp", "dp [iface...]", 1..=usize::MAX, add_datapath),
    Command::new("dpctl/del-dp", "dp", 1..=1, delete_datapath),
    Command::new("dpctl/add-if", "dp iface...", 2..=usize::MAX, add_interfaces),
    Command::new("dpctl/set-if", "dp iface...", 2..=usize::MAX, |running, request| {
        each_interface(running, request, Standalone::set)
    }),
    Command::new("dpctl/del-if", "dp iface...", 2..=usize::MAX, |running, request| {
        each_interface(running, request, Standalone::delete)
    }),
];

fn find<'a>(running: &'a mut Running, name: &str) -> Result<&'a mut Standalone, String> {
    let full = full_name(name);
    if is_shared(&full) {
        return Err(format!("{name} belongs to the bridges; change it with vsctl"));
    }
    running
        .standalone
        .get_mut(&full)
        .ok_or_else(|| format!("opening datapath {name} failed (No such file or directory)"))
}

/// Goes on after a failure, and reports all of them.
fn each_interface(
    running: &mut Running,
    request: &Request,
    act: fn(&mut Standalone, Specification) -> Result<(), String>,
) -> Reply {
    let words = Arguments::parse(request)?.words;
    let (name, interfaces) = words.split_first().ok_or("expected dp iface...")?;
    let failures: Vec<String> = keeping_flows(find(running, name)?, |standalone| {
        let failure = |text: &&str| Specification::parse(text).and_then(|port| act(standalone, port)).err();
        interfaces.iter().filter_map(failure).collect()
    });
    if failures.is_empty() { Ok("".into()) } else { Err(failures.join("\n")) }
}

fn check_unused(running: &Running, name: &str) -> Result<(), String> {
    if running.interfaces.get(name).is_some() || running.standalone.values().any(|each| each.has_port(name)) {
        return Err(format!("{name} is a port already (File exists)"));
    }
    Ok(())
}

fn add_interfaces(running: &mut Running, request: &Request) -> Reply {
    let mut names = Vec::new();
    for text in Arguments::parse(request)?.words.into_iter().skip(1) {
        let name = Specification::parse(text)?.name;
        check_unused(running, &name)?;
        if names.contains(&name) {
            return Err(format!("{name} is named twice"));
        }
        names.push(name);
    }
    each_interface(running, request, Standalone::add)
}

fn add_datapath(running: &mut Running, request: &Request) -> Reply {
    let full = full_name(Arguments::parse(request)?.words.first().ok_or("expected dp [iface...]")?);
    let (kind, name) = full.split_once('@').unwrap_or_default();
    let kind = DatapathType::available(&running.options).find(|each| each.name() == kind);
    let kind = kind.ok_or_else(|| format!("add_dp (the types of datapath are {})", TYPES.join(", ")))?;
    if is_shared(&full) || running.standalone.contains_key(&full) {
        return Err("add_dp (File exists)".into());
    }
    if running.standalone.len() >= MAX_DATAPATHS {
        return Err(format!("add_dp (there may be {MAX_DATAPATHS} datapaths without a bridge)"));
    }
    let dummies = kind.dummies(&running.options);
    if matches!(dummies, DummyMode::Off | DummyMode::Available) {
        // Its local port is a real device of that name.
        check_unused(running, name)?;
    }
    let clock = running.switch.datapath().clock().clone();
    let standalone = Standalone::new(name, clock, dummies)?;
    running.standalone.insert(full, standalone);
    add_interfaces(running, request)
}

fn delete_datapath(running: &mut Running, request: &Request) -> Reply {
    find(running, &request.arguments[0])?;
    running.standalone.remove(&full_name(&request.arguments[0]));
    Ok("".into())
}

/// Changing ports empties the caches, starts threads and renumbers IDs, so the flows are carried across as text,
/// which has the numbers that users see. Those whose input port has gone are left out.
fn keeping_flows<T>(standalone: &mut Standalone, change: impl FnOnce(&mut Standalone) -> T) -> T {
    let before = Target::standalone("", standalone);
    let numbers = |port| before.port_text(port, false);
    let text = |flow: &FlowDump| {
        let actions = format_actions(&flow.actions, &flow.key, Some(&flow.mask), &numbers, &|_| None);
        (format_flow(&flow.key, Some(&flow.mask), false, &numbers), actions)
    };
    let flows: BTreeSet<(String, String)> = standalone.datapath.flows().iter().map(text).collect();
    // It holds the devices, which must be free to close.
    drop(before);
    let outcome = change(standalone);
    let after = Target::standalone("", standalone);
    let ids = |port: &str| after.find_port(port);
    standalone.datapath.flush_flows();
    for (flow, actions) in flows {
        if let (Ok((key, mask)), Ok(actions)) = (parse_flow(&flow, &ids), parse_actions(&actions, &ids))
            && PortId(key.in_port()) != PortId::NONE
        {
            standalone.datapath.put_flow(&key, &mask, &actions);
        }
    }
    outcome
}
