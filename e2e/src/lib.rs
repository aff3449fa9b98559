//! A harness for tests that run the programs. Each switch and host has a network namespace of its own and each switch
//! a folder of its own, so tests run in parallel and no packet reaches a real network. Every function panics with a
//! clear message when it fails, and everything is cleaned up on drop.
//!
//! The programs must be built first: `cargo build -p vswitchd -p ctl`.
//!
//! ```no_run
//! let switch = e2e::Switch::start();
//! switch.vsctl("add-br br0");
//! let (a, b) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
//! e2e::wait_for("a ping", || a.reaches(&b.ip));
//! assert!(switch.appctl("fdb/show br0").contains(&b.mac));
//! ```

mod host;
mod namespace;
mod process;
mod raw;
mod stream;
mod switch;

use std::time::{Duration, Instant};

pub use host::Host;
pub use namespace::Namespace;
pub use process::{Outcome, Process};
pub use raw::{RawSocket, TEST_ETHERTYPE, broadcast, hex};
pub use stream::{SetOnDrop, Stream, under_traffic};
pub use switch::{Builder, Implementation, Switch, program};

/// How long anything may take. It only bounds a failing test, so it is generous enough for a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits until `probe` holds.
#[track_caller]
pub fn wait_for(what: &str, mut probe: impl FnMut() -> bool) {
    wait_for_value(what, || probe().then_some(()));
}

/// Waits until `probe` gives a value.
#[track_caller]
pub fn wait_for_value<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}
