//! `lldp/*` and `autoattach/*`: neighbours, and what they answer to Auto Attach.

use std::fmt::{self, Write};

use bridging::lldp::Lldp;

use super::selection::{Selection, each_bridge};
use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("autoattach/show-isid", "[bridge]", 0..=1, |running, request| {
        show(running, request, "LLDP", Lldp::show_mappings)
    }),
    Command::new("autoattach/statistics", "[bridge]", 0..=1, |running, request| {
        show(running, request, "Statistics", Lldp::show_counters)
    }),
    Command::new("autoattach/status", "[bridge]", 0..=1, |running, request| {
        show(running, request, "LLDP", Lldp::show_servers)
    }),
    Command::new("lldp/show", "[bridge]", 0..=1, |running, request| {
        show(running, request, "LLDP", Lldp::show_neighbors)
    }),
];

fn show(running: &mut Running, request: &Request, title: &str, part: fn(&Lldp, &mut String) -> fmt::Result) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(running, |name, bridge, _| {
        let is_selected = selection.includes(name);
        for (interface, lldp) in bridge.lldp_agents().filter(|_| is_selected) {
            // Writing to a string cannot fail.
            let _ = writeln!(selection.text, "{title}: {interface}").and_then(|()| part(lldp, &mut selection.text));
        }
    });
    selection.shown("no such bridge")
}
