//! The Turnout switch daemon: it turns database rows into running bridges, and gives them their sockets.
//!
//! One control thread does all of this, in `event_loop`. It never touches a packet.

mod appctl;
mod bridges;
mod config;
mod connections;
mod daemon;
mod datapath_commands;
mod event_loop;
mod features;
mod health;
mod identity;
mod insight;
mod interfaces;
mod logging;
mod options;
mod overlay;
mod persist;
mod process;
mod reconfigure;
mod sources;
mod startup;
mod status;
mod tls;

use std::io::Write;
use std::process::ExitCode;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The release of Open vSwitch that this one stands in for. Scripts choose their behaviour by it.
const OVS_VERSION: &str = "3.1.0";

/// What follows the program's name in `--version`.
fn version_text() -> String {
    format!("(Open vSwitch) {OVS_VERSION}\nTurnout {VERSION}")
}

/// Runs the daemon with this process's arguments.
pub fn main() -> ExitCode {
    let options = options::Options::parse(std::env::args_os());
    let program = options.program.clone();
    let Err(error) = startup::run(options) else { return ExitCode::SUCCESS };
    logging::record_fatal(&error);
    let _ = writeln!(std::io::stderr(), "{program}: {error}");
    ExitCode::FAILURE
}
