//! Kills a server at random moments, in appends and in compactions. No acknowledged transaction may be missing.

mod support;

use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use support::{Client, DB};
use transport::jsonrpc::{Decoder, Message};

const KILLS: u32 = 500;
/// Names a folder to the copy of this program that plays the server.
const SERVE: &str = "TURNOUT_KILL_TEST_SERVE";

fn serve_for_ever(directory: &Path) -> ! {
    let (mut database, mut poll) = (support::serve(directory), mio::Poll::new().unwrap());
    poll.registry()
        .register(&mut mio::unix::SourceFd(&database.as_raw_fd()), mio::Token(0), mio::Interest::READABLE)
        .unwrap();
    loop {
        let timeout = database.deadline().map(|deadline| deadline.saturating_duration_since(Instant::now()));
        poll.poll(&mut mio::Events::with_capacity(1), timeout).ok();
        database.run(Instant::now());
    }
}

/// The transaction's results, or `None` if the server died first.
fn transact(socket: &mut (impl Read + Write), params: Value) -> Option<Value> {
    socket.write_all(json!({"id": 1, "method": "transact", "params": params}).to_string().as_bytes()).ok()?;
    let (mut decoder, mut buffer) = (Decoder::new(1 << 20), [0; 4096]);
    loop {
        if let Some(Message::Reply { result, .. }) = decoder.next_message().unwrap() {
            return Some(result.unwrap());
        }
        let count = socket.read(&mut buffer).ok().filter(|&count| count > 0)?;
        decoder.push(&buffer[..count]);
    }
}

#[test]
fn no_acknowledged_transaction_is_missing() {
    if let Some(directory) = std::env::var_os(SERVE) {
        serve_for_ever(directory.as_ref());
    }
    let (directory, mut random, mut acknowledged) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(3), 0);
    for kill in 0..KILLS {
        let mut copy = Command::new(std::env::current_exe().unwrap());
        let mut server = copy.arg("--nocapture").env(SERVE, directory.path()).stdout(Stdio::null()).spawn().unwrap();
        let mut socket = Client::connect(directory.path()).socket;
        socket.set_nonblocking(false).unwrap();
        let found =
            transact(&mut socket, json!([DB, {"op": "select", "table": DB, "where": [], "columns": ["next_cfg"]}]));
        let found = found.and_then(|results| results[0]["rows"][0]["next_cfg"].as_i64());

        let delay = Duration::from_micros(random.u64(..15_000));
        let killer = std::thread::spawn(move || {
            std::thread::sleep(delay);
            server.kill().and_then(|()| server.wait()).unwrap();
        });
        let (expected, start) = (acknowledged, found.unwrap_or(-1));
        acknowledged = start;
        // The padding brings on a compaction every hundred transactions or so.
        let next = |count: i64| json!([DB, {"op": "update", "table": DB, "where": [], "row": {"next_cfg": count, "system_type": format!("{count:4000}")}}]);
        while let Some(results) = transact(&mut socket, next(acknowledged + 1)) {
            assert_eq!(results, json!([{"count": 1}]));
            acknowledged += 1;
        }
        killer.join().unwrap();
        // The transaction under way may have reached the file without being acknowledged.
        assert!((expected..=expected + 1).contains(&start), "after kill {kill}: {start} transactions, not {expected}");
    }
    assert!(acknowledged > 0, "no transaction ever completed");
    println!("{KILLS} kills, {acknowledged} transactions, none missing");
}
