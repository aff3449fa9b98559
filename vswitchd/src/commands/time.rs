//! The sandbox's control over the clock.

use std::time::Duration;

use super::{Command, Context, FollowUp, Reply, Request};
use crate::running::Running;

/// The most steps in one warp, during which no other client is served. More are refused.
const MAX_STEPS: u32 = 100_000;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("time/stop", "", 0..=0, stop),
    Command::with_context("time/warp", "[large_msecs] msecs", 1..=2, warp),
];

fn stop(running: &mut Running, _: &Request) -> Reply {
    running.switch.datapath().clock().stop();
    Ok("".into())
}

/// Moves the clock on, in steps if a second argument gives their size, and runs the timers after each.
fn warp(context: &mut Context, request: &Request) -> Reply {
    let parse = |text: &String| text.parse().ok().filter(|milliseconds| *milliseconds > 0);
    let amounts: Option<Vec<u32>> = request.arguments.iter().map(parse).collect();
    let (Some(&[total @ step]) | Some(&[total, step])) = amounts.as_deref() else {
        return Err("invalid MSECS".to_owned());
    };
    if total / step > MAX_STEPS {
        return Err(format!("that is more than {MAX_STEPS} steps; make them larger"));
    }
    let [total, step] = [total, step].map(|milliseconds| Duration::from_millis(milliseconds.into()));
    context.follow_up = Some(FollowUp::Warp { total, step });
    Ok("warped".into())
}
