//! `insight/*`: what `dpctl capture` and `dpctl top` ask of the daemon.

use std::rc::Rc;
use std::time::Instant;

use resources::{MEMORY, Purpose};

use super::{Answer, Command, Context, Reply, Request};
use crate::capture::{self, CaptureSpec};
use crate::report::{Report, json};

pub(super) static COMMANDS: &[Command] = &[
    Command::with_context("insight/capture", capture::USAGE, 0..=6, open_capture),
    Command::with_context("insight/sample", "", 0..=0, sample),
];

/// Answers with the path of a socket. Whoever connects to it reads pcapng.
fn open_capture(Context { running, database, captures, .. }: &mut Context, request: &Request) -> Reply {
    let spec = CaptureSpec::parse(request.arguments, &running.interfaces, database)?;
    Ok(captures.open(spec, &running.options.run_dir)?.display().to_string().into())
}

/// The status, and the flows that were busiest since the sample before.
fn sample(Context { running, flow_rates, .. }: &mut Context, request: &Request) -> Reply {
    let report = Rc::new(Report::gather(running));
    let mut memory = MEMORY.share(Purpose::Messages);
    memory.grow(report.size()).map_err(|refusal| refusal.to_string())?;
    flow_rates.measure(&running.switch.shared().snapshot(), Instant::now());
    let mut summary = json::summary(&report);
    summary["busiest_flows"] = flow_rates.busiest.clone().into();
    let pieces = json::render(&report, &summary).inspect(move |_| _ = memory.bytes());
    Ok(if request.json {
        Answer::JsonText(Box::new(pieces))
    } else {
        Answer::Lines(Box::new(pieces.chain(["\n".into()])))
    })
}
