//! `--take-over`: a new daemon relieves the running one, over a socket beside the pidfile.
//!
//! | Successor | Running daemon | Meanwhile |
//! | --- | --- | --- |
//! | `Hello` | `Descriptors`..., `Welcome` | The configuration is frozen. The successor applies it, and opens the ports without reading them |
//! | `Update`, repeatedly | `State` | Forwarding goes on. After the first, each has only what has changed |
//! | `Pause` | `State` | Frames wait in the kernel |
//! | `Ready` | `Commit` | The successor forwards, and goes on with the OpenFlow connections |
//! | | `Counters` | The old daemon exits |
//!
//! Sending `Commit` is the one point of no return. Before it the successor changes nothing that the running daemon
//! uses, and that may answer `Refused` to anything. If `Ready` is late, it forwards again and sends `Resumed`, and the
//! successor may ask for another pause.

mod channel;
mod predecessor;
mod succession;

use std::collections::BTreeMap;
use std::path::PathBuf;

use datapath::Clock;

use crate::process::options::Options;
use crate::running::Unsaved;
pub(crate) use predecessor::Predecessor;
pub(crate) use succession::Succession;

/// What a successor needs before it can make its parts.
struct Welcome {
    pid: u32,
    /// Every time in a later message counts from its origin.
    clock: Clock,
    service_environment: BTreeMap<String, String>,
    /// The names of the descriptors, in the order in which they were sent.
    descriptors: Vec<String>,
    unsaved: Unsaved,
}

carry::record!(Welcome { pid, clock, service_environment, descriptors, unsaved });

fn socket_path(options: &Options) -> PathBuf {
    options.pidfile.with_extension("take-over")
}
