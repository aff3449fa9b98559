//! The daemon as a process, as the reader of the database, and as the far end of its sockets.

mod configuration;
mod controllers;
mod hotplug;
mod mininet;
mod persistence;
mod problems;
mod process;
mod released;

use std::path::PathBuf;

use e2e::Switch;

/// A bridge's flows without their counters, sorted.
fn flows(switch: &Switch, bridge: &str) -> Vec<String> {
    let dump = switch.ofctl(&format!("-O OpenFlow13 --no-stats --no-names dump-flows {bridge}"));
    let mut lines: Vec<String> = dump.lines().map(|line| line.trim().to_owned()).collect();
    lines.sort();
    lines
}

/// The running daemon's folder in `/proc`.
fn proc_dir(switch: &mut Switch) -> PathBuf {
    format!("/proc/{}", switch.daemon().id()).into()
}

/// The number after `key:` in a `status` file of `/proc`.
fn status_value(path: PathBuf, key: &str) -> u64 {
    let text = std::fs::read_to_string(path).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).unwrap();
    value.split_whitespace().next().unwrap().parse().unwrap()
}
