//! What the commands of several kinds of device share.

use std::sync::Arc;

use drivers::Device;

use super::Reply;
use crate::running::Running;

/// The open devices of all bridges.
pub(super) fn devices(running: &Running) -> impl Iterator<Item = &Arc<Device>> {
    running.interfaces.iter().filter_map(|interface| Some(&interface.device.as_ref()?.device))
}

/// Serves a `set-admin-state` command for the devices that `belongs` accepts.
pub(super) fn set_admin_state(
    running: &mut Running,
    arguments: &[String],
    belongs: fn(&Device) -> bool,
    unknown: &str,
) -> Reply {
    let (state, name) = arguments.split_last().map_or(("", None), |(state, rest)| (state.as_str(), rest.first()));
    let up = match state.to_ascii_lowercase().as_str() {
        "up" => true,
        "down" => false,
        _ => return Err("Invalid Admin State".into()),
    };
    let is_chosen = |device: &&Arc<Device>| belongs(device) && name.is_none_or(|name| name == device.name());
    let chosen: Vec<Arc<Device>> = devices(running).filter(is_chosen).cloned().collect();
    if chosen.is_empty() && name.is_some() {
        return Err(unknown.into());
    }
    for device in chosen {
        device.set_admin_up(up).map_err(|error| format!("{}: {error}", device.name()))?;
        running.interfaces.refresh(device.name(), &mut running.switch);
    }
    Ok("OK\n".into())
}
