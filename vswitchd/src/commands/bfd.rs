//! `bfd/*`: bidirectional forwarding detection.

use super::selection::{Selection, each_bridge, overriding};
use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("bfd/set-forwarding", "[interface] normal|false|true", 1..=2, bfd_set_forwarding),
    Command::new("bfd/show", "[interface]", 0..=1, bfd_show),
];

fn bfd_set_forwarding(running: &mut Running, request: &Request) -> Reply {
    let (mut selection, forced) = overriding(request)?;
    each_bridge(running, |_, bridge, _| {
        bridge
            .bfd_sessions_mut()
            .filter(|(name, _)| selection.includes(name))
            .for_each(|(_, bfd)| bfd.force_forwarding(forced));
    });
    selection.done("OK", "no such BFD object")
}

fn bfd_show(running: &mut Running, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(running, |_, bridge, now| {
        bridge.bfd_sessions_mut().for_each(|(name, bfd)| selection.section(name, "", |out| bfd.show(out, now)));
    });
    // A session that is asked for by name has no heading.
    if let Some((_, body)) = selection.text.split_once('\n').filter(|_| selection.wanted.is_some()) {
        selection.text = body.to_owned();
    }
    selection.shown("no such bfd object")
}
