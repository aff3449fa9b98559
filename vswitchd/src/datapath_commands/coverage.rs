//! Counts of the datapath's events, among them every reason for dropping a packet, with their recent rates.

use std::time::{Duration, Instant};

use datapath::{DropReason, PmdStats};
use serde_json::Value;

use crate::appctl::{Command, Reply, Request};
use crate::daemon::Daemon;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("coverage/show", "", 0..=0, show),
    Command::new("coverage/read-counter", "COUNTER", 1..=1, read_counter),
];

const MINUTE: Duration = Duration::from_secs(60);
const WINDOWS: [Duration; 3] = [Duration::from_secs(5), MINUTE, Duration::from_secs(3600)];

/// Earlier totals, oldest first: about one a second at most for the last minute, and one a minute for the hour.
#[derive(Default)]
pub(super) struct History(Vec<(Instant, PmdStats)>);

impl History {
    fn add(&mut self, now: Instant, totals: PmdStats) {
        let age = |then: Instant| now.saturating_duration_since(then);
        self.0.dedup_by(|(later, _), (earlier, _)| {
            age(*later) > 2 * MINUTE && later.saturating_duration_since(*earlier) < MINUTE
        });
        let expired = self.0.iter().take_while(|(then, _)| age(*then) > WINDOWS[2]).count();
        self.0.drain(..expired.saturating_sub(1));
        if self.0.last().is_none_or(|(then, _)| age(*then) >= Duration::from_secs(1)) {
            self.0.push((now, totals));
        }
    }

    /// The seconds that the latest sample from before `window` is old, and its counts. Before the first, all were zero.
    fn before(&self, now: Instant, window: Duration) -> (f64, Vec<(&'static str, u64)>) {
        let mut ages = self.0.iter().rev().map(|(then, totals)| (now.saturating_duration_since(*then), totals));
        ages.find(|(age, _)| *age >= window)
            .map_or((window.as_secs_f64(), Vec::new()), |(age, totals)| (age.as_secs_f64(), counters(totals)))
    }
}

fn counters(totals: &PmdStats) -> Vec<(&'static str, u64)> {
    let events = [
        ("datapath_received", totals.received),
        ("datapath_recirculated", totals.recirculated),
        ("datapath_upcall", totals.upcalls),
        ("upcall_flow_limit_hit", totals.not_cached),
        ("datapath_sent", totals.sent),
    ];
    events.into_iter().chain(DropReason::ALL.iter().map(|&reason| (reason.name(), totals.dropped(reason)))).collect()
}

/// Records the totals for the rates. Call it every few seconds.
pub(crate) fn sample(daemon: &mut Daemon) {
    let (now, datapath) = (daemon.now(), daemon.switch.datapath());
    daemon.datapath_commands.coverage.add(now, datapath.totals());
    daemon.datapath_commands.upcall.note(datapath.flow_count());
}

#[expect(clippy::cast_precision_loss, reason = "rates are approximate")]
fn show(daemon: &mut Daemon, request: &Request) -> Reply {
    let counters = counters(&daemon.switch.datapath().totals());
    if request.json {
        return Ok(Value::from_iter(counters).into());
    }
    let earlier = WINDOWS.map(|window| daemon.datapath_commands.coverage.before(daemon.now(), window));
    let mut text = String::from("Event coverage, avg rate over last: 5 seconds, last minute, last hour:\n");
    for (position, (name, total)) in counters.iter().enumerate().filter(|(_, (_, total))| *total != 0) {
        let rate = |(seconds, then): &(f64, Vec<(&str, u64)>)| {
            total.saturating_sub(then.get(position).map_or(0, |then| then.1)) as f64 / seconds
        };
        let [short, minute, hour] = earlier.each_ref().map(rate);
        text += &format!("{name:24} {short:5.1}/sec {minute:9.3}/sec {hour:13.4}/sec   total: {total}\n");
    }
    Ok(format!("{text}{} events never hit\n", counters.iter().filter(|(_, total)| *total == 0).count()).into())
}

fn read_counter(daemon: &mut Daemon, request: &Request) -> Reply {
    let counters = counters(&daemon.switch.datapath().totals());
    let &(_, total) = counters.iter().find(|(name, _)| *name == request.arguments[0]).ok_or("No such counter")?;
    Ok(if request.json { Value::from(total).into() } else { format!("{total}\n").into() })
}
