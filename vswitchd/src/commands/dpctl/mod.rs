//! `dpctl/*`: datapaths, their ports and flows, and the connection tracker.

pub(super) mod arguments;
mod conntrack;
mod datapaths;
mod flow_changes;
pub(super) mod flow_dumps;
mod normalize;
pub(super) mod show;
pub(super) mod target;

use super::Command;

pub(super) fn commands() -> impl Iterator<Item = &'static Command> {
    let tables =
        [datapaths::COMMANDS, flow_changes::COMMANDS, flow_dumps::COMMANDS, normalize::COMMANDS, show::COMMANDS];
    tables.into_iter().flatten().chain(conntrack::commands())
}
