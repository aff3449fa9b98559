//! What the four tools share: errors, output, options, and connections that do not hang.

mod connection;
mod error;
mod logging;
mod options;
mod output;
pub mod unixctl;

use std::process::ExitCode;

pub use connection::{Connection, RpcClient};
pub use error::{Error, Result, did_you_mean};
pub use openflow::OVS_VERSION;
pub use options::{Options, arguments, count_options, parse_arguments, with_common_options, with_tls_options};
pub use output::{Stdout, print, print_json, warn};

/// The name that the program was called by, such as `vsctl` or `ovs-vsctl`.
pub fn program_name() -> String {
    let path = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// Whether the program was called by one of Open vSwitch's names, and so most likely by a script written for that.
pub fn has_ovs_name() -> bool {
    program_name().starts_with("ovs-")
}

/// What `--version` prints after the program's name. `details` are the lines that the tool adds in Open vSwitch.
pub fn version_text(details: &[&str]) -> String {
    let own = (!has_ovs_name()).then_some(concat!("Turnout ", env!("CARGO_PKG_VERSION")));
    let lines = details.iter().copied().chain(own);
    lines.fold(format!("(Open vSwitch) {OVS_VERSION}"), |text, line| text + "\n" + line)
}

/// Runs a tool, prints its error if any, and gives its exit status.
pub fn run(tool: impl FnOnce() -> Result<()>) -> ExitCode {
    tool().map_or_else(Error::report, |()| ExitCode::SUCCESS)
}
