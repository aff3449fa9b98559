//! The limits of docs/limits.md that a client can reach, each passed on a daemon with a small board's memory.

mod control;
mod database;
mod files;
mod openflow;
mod stalls;

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use e2e::{PATIENCE, Switch, wait_for};

const MIB: usize = 1 << 20;

/// A sandbox with a secure bridge, which aborts if it needs more than `mebibytes`.
fn capped(mebibytes: usize) -> Switch {
    let switch = Switch::builder().sandbox().memory_cap(mebibytes * MIB).start();
    switch.add_bridge("br0", "fail_mode=secure");
    switch
}

fn connect(switch: &Switch, socket: &str) -> UnixStream {
    let stream = UnixStream::connect(switch.dir().join(socket)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Sends `start` and then `filler` for ever, until the daemon hangs up and logs `complaint`.
#[track_caller]
fn send_until_refused(switch: &Switch, socket: &str, start: &str, filler: &str, complaint: &str) {
    let (mut stream, chunk) = (connect(switch, socket), filler.repeat(4096));
    let error = std::iter::once(start)
        .chain(std::iter::repeat(&*chunk))
        .find_map(|text| stream.write_all(text.as_bytes()).err());
    assert!(matches!(error.unwrap().kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset), "{complaint}");
    wait_for(complaint, || switch.log().contains(complaint));
}

/// Reads to the end, which must come.
#[track_caller]
fn assert_closed(stream: &mut impl Read) {
    if let Err(error) = stream.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
}

#[track_caller]
fn assert_still_serves(switch: &Switch) {
    assert_eq!(switch.vsctl("list-br"), "br0\n");
    assert_eq!(switch.appctl("ofproto/list"), "br0\n");
    assert!(switch.ofctl("show br0").contains("LOCAL(br0)"));
}
