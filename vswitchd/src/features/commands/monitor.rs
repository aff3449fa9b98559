//! `bfd/*` and `cfm/*`.

use super::{Selection, each_bridge};
use crate::appctl::{Command, Reply, Request};
use crate::daemon::Daemon;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("bfd/set-forwarding", "[interface] normal|false|true", 1..=2, bfd_set_forwarding),
    Command::new("bfd/show", "[interface]", 0..=1, bfd_show),
    Command::new("cfm/set-fault", "[interface] normal|false|true", 1..=2, cfm_set_fault),
    Command::new("cfm/show", "[interface]", 0..=1, cfm_show),
];

/// Reads `[interface] normal|false|true`.
fn overriding<'a>(request: &Request<'a>) -> Result<(Selection<'a>, Option<bool>), String> {
    let (word, interface) = request.arguments.split_last().ok_or("unknown fault string")?;
    let forced = match word.to_ascii_lowercase().as_str() {
        "normal" => None,
        word => Some(word.parse().map_err(|_| "unknown fault string")?),
    };
    Ok((Selection::new(interface.first().map(String::as_str)), forced))
}

fn bfd_set_forwarding(daemon: &mut Daemon, request: &Request) -> Reply {
    let (mut selection, forced) = overriding(request)?;
    each_bridge(daemon, |_, bridge, _| {
        bridge
            .bfd_sessions_mut()
            .filter(|(name, _)| selection.includes(name))
            .for_each(|(_, bfd)| bfd.force_forwarding(forced));
    });
    selection.done("OK", "no such BFD object")
}

fn cfm_set_fault(daemon: &mut Daemon, request: &Request) -> Reply {
    let (mut selection, forced) = overriding(request)?;
    each_bridge(daemon, |_, bridge, _| {
        bridge
            .cfm_points_mut()
            .filter(|(name, _)| selection.includes(name))
            .for_each(|(_, cfm)| cfm.force_fault(forced));
    });
    selection.done("OK", "no such CFM object")
}

fn bfd_show(daemon: &mut Daemon, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(daemon, |_, bridge, now| {
        bridge.bfd_sessions_mut().for_each(|(name, bfd)| selection.section(name, "", |out| bfd.show(out, now)));
    });
    // A session that is asked for by name has no heading.
    if let Some((_, body)) = selection.text.split_once('\n').filter(|_| selection.wanted.is_some()) {
        selection.text = body.to_owned();
    }
    selection.shown("no such bfd object")
}

fn cfm_show(daemon: &mut Daemon, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(daemon, |_, bridge, now| {
        bridge.cfm_points_mut().for_each(|(name, cfm)| selection.section(name, "", |out| cfm.show(out, now)));
    });
    selection.shown("no such CFM object")
}
