//! What the layer 2 commands share: visiting each bridge, and answering for the thing named or for all.

use std::fmt::{self, Write};
use std::time::Instant;

use ofproto::l2::Bridge;

use super::{Reply, Request};
use crate::running::Running;

/// Visits every bridge with its name. What a visit changes is in effect before the command answers.
pub(super) fn each_bridge(running: &mut Running, mut visit: impl FnMut(&str, &mut Bridge, Instant)) {
    let now = running.now();
    let names: Vec<String> = running.switch.bridges().map(|(_, name)| name.to_owned()).collect();
    for name in names {
        if let Some(bridge) = running.switch.l2_mut(&name) {
            visit(&name, bridge, now);
            bridge.run(now);
        }
    }
}

/// The answer of a command that applies to the thing named, or to all if none is.
pub(super) struct Selection<'a> {
    pub(super) wanted: Option<&'a str>,
    found: bool,
    pub(super) text: String,
}

impl<'a> Selection<'a> {
    pub(super) fn new(wanted: Option<&'a str>) -> Self {
        Self { wanted, found: false, text: String::new() }
    }

    pub(super) fn includes(&mut self, name: &str) -> bool {
        let included = self.wanted.is_none_or(|wanted| wanted == name);
        self.found |= included;
        included
    }

    /// Adds a section headed with its name and `suffix`, if the name is selected.
    pub(super) fn section(&mut self, name: &str, suffix: &str, write: impl FnOnce(&mut String) -> fmt::Result) {
        if self.includes(name) {
            // Writing to a string cannot fail.
            let _ = writeln!(self.text, "---- {name}{suffix} ----").and_then(|()| write(&mut self.text));
        }
    }

    /// The sections, or `missing` if the name is unknown.
    pub(super) fn shown(self, missing: &str) -> Reply {
        if self.found || self.wanted.is_none() { Ok(self.text.into()) } else { Err(missing.to_owned()) }
    }

    pub(super) fn done(self, answer: &str, missing: &str) -> Reply {
        Self { text: answer.to_owned(), ..self }.shown(missing)
    }
}

/// Reads `[interface] normal|false|true`.
pub(super) fn overriding<'a>(request: &Request<'a>) -> Result<(Selection<'a>, Option<bool>), String> {
    let (word, interface) = request.arguments.split_last().ok_or("unknown fault string")?;
    let forced = match word.to_ascii_lowercase().as_str() {
        "normal" => None,
        word => Some(word.parse().map_err(|_| "unknown fault string")?),
    };
    Ok((Selection::new(interface.first().map(String::as_str)), forced))
}
