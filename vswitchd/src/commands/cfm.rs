//! `cfm/*`: 802.1ag connectivity fault management.

use super::selection::{Selection, each_bridge, overriding};
use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("cfm/set-fault", "[interface] normal|false|true", 1..=2, cfm_set_fault),
    Command::new("cfm/show", "[interface]", 0..=1, cfm_show),
];

fn cfm_set_fault(running: &mut Running, request: &Request) -> Reply {
    let (mut selection, forced) = overriding(request)?;
    each_bridge(running, |_, bridge, _| {
        bridge
            .cfm_points_mut()
            .filter(|(name, _)| selection.includes(name))
            .for_each(|(_, cfm)| cfm.force_fault(forced));
    });
    selection.done("OK", "no such CFM object")
}

fn cfm_show(running: &mut Running, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(running, |_, bridge, now| {
        bridge.cfm_points_mut().for_each(|(name, cfm)| selection.section(name, "", |out| cfm.show(out, now)));
    });
    selection.shown("no such CFM object")
}
