//! The `appctl` commands that show and change datapaths and their ports.

mod arguments;
mod conntrack;
mod coverage;
mod dpdk;
mod dpif;
mod dummy;
mod flow_changes;
mod flow_dumps;
mod pmd;
mod qos;
mod show;
mod standalone;
mod target;
mod upcall;

use std::collections::BTreeMap;
use std::sync::Arc;

use drivers::Device;

use crate::appctl::Command;
use crate::daemon::Daemon;

pub(crate) use coverage::sample as sample_coverage;

#[derive(Default)]
pub(crate) struct State {
    /// The datapaths that `dpctl add-dp` made, by `type@name`.
    standalone: BTreeMap<String, standalone::Standalone>,
    coverage: coverage::History,
    upcall: upcall::State,
}

pub(crate) fn commands() -> impl Iterator<Item = &'static Command> {
    let tables = [
        coverage::COMMANDS,
        dpdk::COMMANDS,
        dpif::COMMANDS,
        flow_changes::COMMANDS,
        flow_dumps::COMMANDS,
        pmd::COMMANDS,
        qos::COMMANDS,
        show::COMMANDS,
        standalone::COMMANDS,
        upcall::COMMANDS,
    ];
    tables.into_iter().flatten().chain(conntrack::commands())
}

/// The commands that exist only with `--enable-dummy`.
pub(crate) fn sandbox_commands() -> impl Iterator<Item = &'static Command> {
    dummy::COMMANDS.iter()
}

/// The open devices of all bridges.
fn devices(daemon: &Daemon) -> impl Iterator<Item = &Arc<Device>> {
    daemon.interfaces.iter().filter_map(|interface| Some(&interface.device.as_ref()?.device))
}

/// Serves a `set-admin-state` command for the devices that `belongs` accepts.
fn set_admin_state(
    daemon: &mut Daemon,
    arguments: &[String],
    belongs: fn(&Device) -> bool,
    unknown: &str,
) -> crate::appctl::Reply {
    let (state, name) = arguments.split_last().map_or(("", None), |(state, rest)| (state.as_str(), rest.first()));
    let up = match state.to_ascii_lowercase().as_str() {
        "up" => true,
        "down" => false,
        _ => return Err("Invalid Admin State".into()),
    };
    let is_chosen = |device: &&Arc<Device>| belongs(device) && name.is_none_or(|name| name == device.name());
    let chosen: Vec<Arc<Device>> = devices(daemon).filter(is_chosen).cloned().collect();
    if chosen.is_empty() && name.is_some() {
        return Err(unknown.into());
    }
    for device in chosen {
        device.set_admin_up(up).map_err(|error| format!("{}: {error}", device.name()))?;
        daemon.refresh_device(device.name());
    }
    Ok("OK\n".into())
}
