//! The Turnout switch daemon: it turns database rows into running bridges, and gives them their sockets.
//!
//! One control thread does all of this, in `event_loop`. It never touches a packet. docs/architecture.md gives
//! each folder's job, and the order in which they may use one another.

mod capture;
mod commands;
mod config;
mod daemon;
mod event_loop;
mod event_sources;
mod handover;
mod http;
mod process;
mod report;
mod running;
mod startup;
mod version;

use std::io::Write;
use std::process::ExitCode;

/// Runs the daemon with this process's arguments.
pub fn main() -> ExitCode {
    let options = process::options::Options::parse(std::env::args_os());
    let program = options.program.clone();
    let Err(error) = startup::run(options) else { return ExitCode::SUCCESS };
    process::logging::record_fatal(&error);
    let _ = writeln!(std::io::stderr(), "{program}: {error}");
    ExitCode::FAILURE
}
