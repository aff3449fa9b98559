//! `probe`, `ping` and `benchmark`: echo requests, to a switch or a controller.

use std::time::{Duration, Instant};

use openflow::message::{Envelope, Header, Kind, MAX_MESSAGE_LEN, Message, describe};
use openflow::text::{parse_number, parse_ranged};
use serde_json::json;

use super::Context;
use super::negotiation::Requirements;
use super::session::Session;
use crate::bail;
use crate::common::{self, Result};

const PINGS: usize = 10;

fn payload(size: &str) -> Result<Vec<u8>> {
    let size: u64 = parse_ranged(size, "payload size", 0, (MAX_MESSAGE_LEN - Header::LEN) as u64)?;
    Ok((0..size).map(|_| fastrand::u8(..)).collect())
}

/// The reply's transaction ID, and how long it took.
fn echo(session: &mut Session, payload: &[u8]) -> Result<(u32, Duration)> {
    let start = Instant::now();
    let xid = session.send(&Message::EchoRequest(payload.to_vec()))?;
    loop {
        // A controller has requests of its own, which may have the same ID.
        let message = session.receive()?;
        match Envelope::open(&message) {
            Ok(reply) if reply.xid != xid || !matches!(reply.kind, Kind::EchoReply | Kind::Error) => {}
            Ok(reply) if reply.kind == Kind::EchoReply && reply.body.peek() == payload => {
                return Ok((xid, start.elapsed()));
            }
            _ => bail!("reply does not match request:\n{}", describe(&message)),
        }
    }
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

pub fn probe(context: &Context<'_>, _: &[&str]) -> Result<()> {
    echo(&mut context.connect(Requirements::ANY)?, &[]).map(drop)
}

pub fn ping(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (payload, json) = (payload(words.get(1).unwrap_or(&"64"))?, context.settings.common.json);
    let (mut session, mut replies) = (context.connect(Requirements::ANY)?, Vec::new());
    for _ in 0..PINGS {
        let (xid, time) = echo(&mut session, &payload)?;
        let (bytes, time) = (payload.len(), milliseconds(time));
        replies.push(json!({"bytes": bytes, "xid": xid, "milliseconds": time}));
        if !json {
            common::print(&format!("{bytes} bytes from {}: xid={xid:08x} time={time:.1} ms\n", context.target))?;
        }
    }
    if json { common::print_json(&json!({"replies": replies})) } else { Ok(()) }
}

pub fn benchmark(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (payload, count) = (payload(words[1])?, parse_number::<u32>(words[2], "count")?);
    let size = (Header::LEN + payload.len()) as u64;
    let total = size * u64::from(count);
    if !context.settings.common.json {
        common::print(&format!("Sending {count} packets * {size} bytes (with header) = {total} bytes total\n"))?;
    }
    let mut session = context.connect(Requirements::ANY)?;
    let start = Instant::now();
    (0..count).try_for_each(|_| echo(&mut session, &payload).map(drop))?;
    let elapsed = start.elapsed();
    let (time, packets, bytes) =
        (milliseconds(elapsed), f64::from(count) / elapsed.as_secs_f64(), total as f64 / elapsed.as_secs_f64());
    if context.settings.common.json {
        return common::print_json(&json!({"packets": count, "bytes": total, "milliseconds": time}));
    }
    common::print(&format!("Finished in {time:.1} ms ({packets:.0} packets/s) ({bytes:.0} bytes/s)\n"))
}
