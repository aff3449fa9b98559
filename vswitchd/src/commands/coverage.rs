//! Counts of events, among them every reason for dropping a packet, with their recent rates.

use serde_json::Value;

use super::{Command, Context, Reply, Request};
use crate::report::history::{WINDOWS, counters};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::with_context("coverage/show", "", 0..=0, show),
    Command::new("coverage/read-counter", "COUNTER", 1..=1, read_counter),
];

#[expect(clippy::cast_precision_loss, reason = "rates are approximate")]
fn show(Context { running, history, .. }: &mut Context, request: &Request) -> Reply {
    let counters = counters(running.switch.datapath());
    if request.json {
        return Ok(Value::from_iter(counters).into());
    }
    let earlier = WINDOWS.map(|window| history.coverage.before(running.now(), window));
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

fn read_counter(running: &mut Running, request: &Request) -> Reply {
    let counters = counters(running.switch.datapath());
    let &(_, total) = counters.iter().find(|(name, _)| *name == request.arguments[0]).ok_or("No such counter")?;
    Ok(if request.json { Value::from(total).into() } else { format!("{total}\n").into() })
}
