//! The features' `appctl` commands. Their output and errors are those of OVS.

mod bond;
mod monitor;
mod tables;
mod tree;

use std::fmt::{self, Write};
use std::time::Instant;

use ofproto::l2::Bridge;

use crate::appctl::{Command, Reply};
use crate::daemon::Daemon;

pub(crate) fn commands() -> impl Iterator<Item = &'static Command> {
    [tables::COMMANDS, bond::COMMANDS, tree::COMMANDS, monitor::COMMANDS].into_iter().flatten()
}

/// Visits every bridge with its name. What a visit changes is in effect before the command answers.
fn each_bridge(daemon: &mut Daemon, mut visit: impl FnMut(&str, &mut Bridge, Instant)) {
    let now = daemon.now();
    let names: Vec<String> = daemon.switch.bridges().map(|(_, name)| name.to_owned()).collect();
    for name in names {
        if let Some(bridge) = daemon.switch.l2_mut(&name) {
            visit(&name, bridge, now);
            bridge.run(now);
        }
    }
}

/// The answer of a command that applies to the thing named, or to all if none is.
struct Selection<'a> {
    wanted: Option<&'a str>,
    found: bool,
    text: String,
}

impl<'a> Selection<'a> {
    fn new(wanted: Option<&'a str>) -> Self {
        Self { wanted, found: false, text: String::new() }
    }

    fn includes(&mut self, name: &str) -> bool {
        let included = self.wanted.is_none_or(|wanted| wanted == name);
        self.found |= included;
        included
    }

    /// Adds a section headed with its name and `suffix`, if the name is selected.
    fn section(&mut self, name: &str, suffix: &str, write: impl FnOnce(&mut String) -> fmt::Result) {
        if self.includes(name) {
            // Writing to a string cannot fail.
            let _ = writeln!(self.text, "---- {name}{suffix} ----").and_then(|()| write(&mut self.text));
        }
    }

    /// The sections, or `missing` if the name is unknown.
    fn shown(self, missing: &str) -> Reply {
        if self.found || self.wanted.is_none() { Ok(self.text.into()) } else { Err(missing.to_owned()) }
    }

    fn done(self, answer: &str, missing: &str) -> Reply {
        Self { text: answer.to_owned(), ..self }.shown(missing)
    }
}
