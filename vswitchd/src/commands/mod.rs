//! Every `appctl` command, in a file for each prefix.

mod bfd;
mod bond;
mod bridge;
mod cfm;
mod coverage;
mod devices;
mod dpctl;
mod dpdk;
mod dpif;
mod dpif_netdev;
mod fdb;
mod general;
mod insight;
mod lacp;
mod lldp;
mod lsample;
mod mdb;
mod memory;
mod netdev_dummy;
mod ofproto;
mod ovs_route;
mod ovsdb_server;
mod problems;
mod qos;
mod selection;
mod stp;
mod time;
mod tnl;
mod upcall;
mod vlog;

use std::ops::RangeInclusive;
use std::time::Duration;

use ovsdb_lite::Database;
use transport::unixctl::{self, Answer, Reply};

use crate::capture::Captures;
use crate::process::options::Options;
use crate::report::causes::Causes;
use crate::report::flow_rates::FlowRates;
use crate::report::history::History;
use crate::running::Running;

/// Every command that a daemon with these options offers.
fn commands(options: &Options) -> impl Iterator<Item = &'static Command> + use<> {
    let tables = [
        bfd::COMMANDS,
        bond::COMMANDS,
        bridge::COMMANDS,
        cfm::COMMANDS,
        coverage::COMMANDS,
        dpdk::COMMANDS,
        dpif::COMMANDS,
        dpif_netdev::COMMANDS,
        fdb::COMMANDS,
        general::COMMANDS,
        insight::COMMANDS,
        lacp::COMMANDS,
        lldp::COMMANDS,
        lsample::COMMANDS,
        mdb::COMMANDS,
        memory::COMMANDS,
        ofproto::COMMANDS,
        ovs_route::COMMANDS,
        ovsdb_server::COMMANDS,
        problems::COMMANDS,
        qos::COMMANDS,
        stp::COMMANDS,
        tnl::COMMANDS,
        upcall::COMMANDS,
        vlog::COMMANDS,
    ];
    let sandbox = options.dummy.map(|_| [netdev_dummy::COMMANDS, time::COMMANDS]);
    tables.into_iter().chain(sandbox.into_iter().flatten()).flatten().chain(dpctl::commands())
}

/// One command. Each file lists its own in a `COMMANDS` table.
pub(crate) struct Command {
    pub name: &'static str,
    /// The arguments, as `list-commands` shows them.
    pub usage: &'static str,
    /// How many arguments it takes; `run` is called with no other number.
    pub arguments: RangeInclusive<usize>,
    run: Handler,
}

enum Handler {
    Running(fn(&mut Running, &Request) -> Reply),
    Context(fn(&mut Context, &Request) -> Reply),
}

impl Command {
    /// A command that needs only the running switch.
    const fn new(
        name: &'static str,
        usage: &'static str,
        arguments: RangeInclusive<usize>,
        run: fn(&mut Running, &Request) -> Reply,
    ) -> Self {
        Self { name, usage, arguments, run: Handler::Running(run) }
    }

    const fn with_context(
        name: &'static str,
        usage: &'static str,
        arguments: RangeInclusive<usize>,
        run: fn(&mut Context, &Request) -> Reply,
    ) -> Self {
        Self { name, usage, arguments, run: Handler::Context(run) }
    }
}

/// For the few commands that need more than the running switch.
pub(crate) struct Context<'a> {
    pub running: &'a mut Running,
    pub database: &'a mut Database,
    pub captures: &'a mut Captures,
    pub causes: &'a Causes,
    pub history: &'a mut History,
    pub flow_rates: &'a mut FlowRates,
    pub follow_up: Option<FollowUp>,
}

/// What a command leaves for the event loop to do before the answer is sent.
pub(crate) enum FollowUp {
    Exit(Exit),
    /// Move the clock on, and give every part a turn after each step.
    Warp {
        total: Duration,
        step: Duration,
    },
}

/// How the daemon is to exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    /// Internal ports stay in the kernel with their addresses, for the next daemon to take over.
    KeepInternalPorts,
    CleanUp,
}

pub(crate) struct Request<'a> {
    pub arguments: &'a [String],
    /// Whether the client asked for Turnout's JSON. A command may answer with text regardless.
    pub json: bool,
    /// Whether it asked for Open vSwitch's instead, which few commands have.
    pub ovs_json: bool,
}

impl Request<'_> {
    pub(crate) fn argument(&self, index: usize) -> Option<&str> {
        self.arguments.get(index).map(String::as_str)
    }
}

/// Runs the command called `name`.
pub(crate) fn dispatch(context: &mut Context, name: &str, request: &Request) -> Reply {
    ::coverage::Event::Command.count();
    let command = commands(&context.running.options)
        .find(|command| command.name == name)
        .ok_or_else(|| unixctl::unknown_command(name))?;
    let (least, most) = (*command.arguments.start(), *command.arguments.end());
    match request.arguments.len() {
        count if count < least => Err(format!("\"{name}\" command requires at least {least} arguments")),
        count if count > most => Err(format!("\"{name}\" command takes at most {most} arguments")),
        _ => match command.run {
            Handler::Running(run) => run(context.running, request),
            Handler::Context(run) => run(context, request),
        },
    }
}
