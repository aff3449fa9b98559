//! `lacp/*`. `lacp/stats-show` is the name that OVS's manual gives to `lacp/show-stats`.

use super::selection::{Selection, each_bridge};
use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("lacp/show", "[port]", 0..=1, lacp_show),
    Command::new("lacp/show-stats", "[port]", 0..=1, lacp_show_stats),
    Command::new("lacp/stats-show", "[port]", 0..=1, lacp_show_stats),
];

const NO_LACP: &str = "no such lacp object";

fn lacp_show(running: &mut Running, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(running, |_, bridge, _| {
        bridge.lacp_ports().for_each(|(name, lacp)| selection.section(name, "", |out| lacp.show(out)));
    });
    selection.shown(NO_LACP)
}

fn lacp_show_stats(running: &mut Running, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(running, |_, bridge, _| {
        bridge
            .lacp_ports()
            .for_each(|(name, lacp)| selection.section(name, " statistics", |out| lacp.show_statistics(out)));
    });
    selection.shown(NO_LACP)
}
