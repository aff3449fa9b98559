//! Ways to see inside the switch: packet captures, the samples behind `dpctl top`, and the HTTP listener.
//!
//! Their deadlines are in real time, since they serve people and not the switch's clock.

mod capture;
mod flows;
mod http;
mod metrics;
mod report;
mod status;
mod top;

use std::time::Instant;

use mio::Token;

use crate::appctl::Command;
use crate::daemon::Daemon;
use crate::sources::Source;

pub(crate) static COMMANDS: &[Command] = &[
    Command::new("insight/capture", capture::USAGE, 0..=6, capture::open),
    Command::new("insight/sample", "", 0..=0, top::sample),
];

#[derive(Default)]
pub(crate) struct Insight {
    captures: capture::Captures,
    http: http::Server,
    rates: top::Rates,
}

impl Insight {
    pub(crate) fn notify(&mut self, token: Token) {
        match Source::of(token) {
            Some(Source::Http) => self.http.notify(token),
            _ => self.captures.notify(),
        }
    }

    /// When [`run`] next has work without an event.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        [self.captures.deadline(), self.http.deadline(), self.rates.deadline()].into_iter().flatten().min()
    }
}

/// Captures wake the control thread through the punt descriptor, so this must follow the switch's turn, which clears it.
pub(crate) fn run(daemon: &mut Daemon) {
    let (mut insight, now) = (std::mem::take(&mut daemon.insight), Instant::now());
    insight.captures.run(daemon, now);
    insight.http.run(daemon, now);
    insight.rates.expire(now);
    daemon.insight = insight;
}
