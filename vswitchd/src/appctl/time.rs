//! The sandbox's control over the clock.

use std::time::Duration;

use super::{Command, Reply, Request};
use crate::daemon::Daemon;

/// The most steps in one warp, during which no other client is served. More are refused.
const MAX_STEPS: u32 = 100_000;

pub(super) static COMMANDS: &[Command] =
    &[Command::new("time/stop", "", 0..=0, stop), Command::new("time/warp", "[large_msecs] msecs", 1..=2, warp)];

fn stop(daemon: &mut Daemon, _: &Request) -> Reply {
    daemon.switch.datapath().clock().stop();
    Ok("".into())
}

/// Moves the clock on, in steps if a second argument gives their size, and runs the timers after each.
fn warp(daemon: &mut Daemon, request: &Request) -> Reply {
    let parse = |text: &String| text.parse().ok().filter(|milliseconds| *milliseconds > 0);
    let amounts: Option<Vec<u32>> = request.arguments.iter().map(parse).collect();
    let (Some(&[mut remaining @ step]) | Some(&[mut remaining, step])) = amounts.as_deref() else {
        return Err("invalid MSECS".to_owned());
    };
    if remaining / step > MAX_STEPS {
        return Err(format!("that is more than {MAX_STEPS} steps; make them larger"));
    }
    while remaining > 0 {
        let amount = step.min(remaining);
        remaining -= amount;
        daemon.switch.datapath().clock().warp(Duration::from_millis(amount.into()));
        daemon.switch.datapath().sweep();
        daemon.run();
    }
    Ok("warped".into())
}
