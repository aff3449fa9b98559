//! `mdb/*`: the multicast snooping table.

use ofproto::l2::{Bridge, MdbRow};

use super::fdb::{FLUSHED, age, bridge, on_bridges, port_text};
use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] =
    &[Command::new("mdb/flush", "[bridge]", 0..=1, mdb_flush), Command::new("mdb/show", "bridge", 1..=1, mdb_show)];

const NO_SNOOPING: &str = "multicast snooping is disabled";

fn mdb_flush(running: &mut Running, request: &Request) -> Reply {
    if request.argument(0).is_some() && !bridge(running, request)?.is_snooping() {
        return Err(NO_SNOOPING.into());
    }
    on_bridges(running, request, FLUSHED, Bridge::flush_mdb)
}

fn mdb_show(running: &mut Running, request: &Request) -> Reply {
    let now = running.now();
    let bridge = bridge(running, request)?;
    if !bridge.is_snooping() {
        return Err(NO_SNOOPING.into());
    }
    let lines = bridge.mdb().into_iter().map(|MdbRow { port, vlan, group, seen }| {
        let group = group.map_or_else(|| "querier    ".to_owned(), |group| group.to_string());
        format!("{:>5}  {:4}  {group}         {:3}\n", port_text(port), vlan.get(), age(seen, now))
    });
    Ok(format!(" port  VLAN  GROUP                Age\n{}", lines.collect::<String>()).into())
}
