//! `stp/*` and `rstp/*`.

use bridging::spanning::Version;

use super::{Selection, each_bridge};
use crate::appctl::{Command, Reply, Request};
use crate::daemon::Daemon;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("rstp/show", "[bridge]", 0..=1, |daemon, request| show(daemon, request, Version::Rstp)),
    Command::new("rstp/tcn", "[bridge]", 0..=1, |daemon, request| signal_change(daemon, request, Version::Rstp)),
    Command::new("stp/show", "[bridge]", 0..=1, |daemon, request| show(daemon, request, Version::Stp)),
    Command::new("stp/tcn", "[bridge]", 0..=1, |daemon, request| signal_change(daemon, request, Version::Stp)),
];

fn missing(version: Version) -> &'static str {
    match version {
        Version::Stp => "no such stp object",
        Version::Rstp => "No such RSTP object",
    }
}

fn show(daemon: &mut Daemon, request: &Request, version: Version) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(daemon, |name, bridge, _| {
        if let Some(tree) = bridge.tree().filter(|tree| tree.version() == version) {
            selection.section(name, "", |out| tree.show(out));
        }
    });
    selection.shown(missing(version))
}

fn signal_change(daemon: &mut Daemon, request: &Request, version: Version) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(daemon, |name, bridge, now| {
        if let Some(tree) = bridge.tree_mut().filter(|tree| tree.version() == version && selection.includes(name)) {
            tree.signal_topology_change(now);
        }
    });
    selection.done("OK", missing(version))
}
