//! `stp/*` and `rstp/*`.

use bridging::spanning::Version;

use super::selection::{Selection, each_bridge};
use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("rstp/show", "[bridge]", 0..=1, |running, request| show(running, request, Version::Rstp)),
    Command::new("rstp/tcn", "[bridge]", 0..=1, |running, request| signal_change(running, request, Version::Rstp)),
    Command::new("stp/show", "[bridge]", 0..=1, |running, request| show(running, request, Version::Stp)),
    Command::new("stp/tcn", "[bridge]", 0..=1, |running, request| signal_change(running, request, Version::Stp)),
];

fn missing(version: Version) -> &'static str {
    match version {
        Version::Stp => "no such stp object",
        Version::Rstp => "No such RSTP object",
    }
}

fn show(running: &mut Running, request: &Request, version: Version) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(running, |name, bridge, _| {
        if let Some(tree) = bridge.tree().filter(|tree| tree.version() == version) {
            selection.section(name, "", |out| tree.show(out));
        }
    });
    selection.shown(missing(version))
}

fn signal_change(running: &mut Running, request: &Request, version: Version) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(running, |name, bridge, now| {
        if let Some(tree) = bridge.tree_mut().filter(|tree| tree.version() == version && selection.includes(name)) {
            tree.signal_topology_change(now);
        }
    });
    selection.done("OK", missing(version))
}
