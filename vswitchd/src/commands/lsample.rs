//! `lsample/*`: the collector sets that sample locally.

use ofproto::l2::LocalGroup;

use super::fdb::bridge;
use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[Command::new("lsample/show", "bridge", 1..=1, lsample_show)];

fn lsample_show(running: &mut Running, request: &Request) -> Reply {
    let sets = bridge(running, request)?.local_groups().iter().map(|(set, LocalGroup { id, packets, bytes })| {
        format!("collector set {set}: group={id} packets={packets} bytes={bytes}\n")
    });
    Ok(sets.collect::<String>().into())
}
