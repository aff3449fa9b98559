//! DPDK's own reports and log levels, and its devices.

use drivers::dpdk::{self, Report};
use drivers::{Backend, Device};

use super::devices::{self, devices};
use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpdk/lcore-list", "", 0..=0, |_, _| report(Report::Lcores)),
    Command::new("dpdk/log-list", "", 0..=0, |_, _| report(Report::LogLevels)),
    Command::new("dpdk/get-malloc-stats", "", 0..=0, |_, _| report(Report::Heaps)),
    Command::new("dpdk/log-set", "{level | pattern:level}", 0..=usize::MAX, set_log_levels),
    Command::new("netdev-dpdk/get-mempool-info", "[netdev]", 0..=1, show_pools),
    Command::new("netdev-dpdk/set-admin-state", "[netdev] up|down", 1..=2, set_admin_state),
    Command::new("netdev-dpdk/detach", "pci address of device", 1..=1, detach),
];

const NOT_DPDK: &str = "Not a DPDK Interface";
/// From DPDK's level 1 up.
const LEVELS: [&str; 8] = ["emergency", "alert", "critical", "error", "warning", "notice", "info", "debug"];

fn is_dpdk(device: &Device) -> bool {
    device.port_kind().backend() == Backend::Dpdk
}

fn report(report: Report) -> Reply {
    dpdk::report(report).map(Into::into)
}

fn set_log_levels(_: &mut Running, request: &Request) -> Reply {
    let default = request.arguments.is_empty().then_some("debug");
    for setting in request.arguments.iter().map(String::as_str).chain(default) {
        let (pattern, name) = setting.rsplit_once(':').unwrap_or(("*", setting));
        let level = (1..).zip(LEVELS).find(|(_, known)| *known == name);
        let (level, _) =
            level.ok_or_else(|| format!("invalid log level: '{name}'; use one of {}", LEVELS.join(", ")))?;
        dpdk::set_log_level(pattern, level)?;
    }
    Ok("".into())
}

/// Ports share pools, so all of them are shown.
fn show_pools(running: &mut Running, request: &Request) -> Reply {
    if request.argument(0).is_some_and(|name| !devices(running).any(|device| device.name() == name && is_dpdk(device)))
    {
        return Err(NOT_DPDK.into());
    }
    report(Report::Pools)
}

fn set_admin_state(running: &mut Running, request: &Request) -> Reply {
    devices::set_admin_state(running, request.arguments, is_dpdk, NOT_DPDK)
}

fn detach(_: &mut Running, request: &Request) -> Reply {
    let device = &request.arguments[0];
    dpdk::detach(device)?;
    Ok(format!("Device '{device}' has been detached\n").into())
}
