//! `ofctl`: shows and changes any OpenFlow switch, with the commands and the output of `ovs-ofctl`.

mod changes;
mod commands;
mod compare;
mod compose;
mod context;
mod daemon;
mod diagnostics;
mod dump;
mod echo;
mod json;
mod locate;
mod modify;
mod monitor;
mod negotiation;
mod offline;
mod options;
mod pcap;
mod session;
mod settings;
mod show;
pub(crate) mod text_file;

pub(crate) use dump::groups_as_text;
pub use options::command;

use crate::bail;
use crate::common::{self, Result, did_you_mean};
use commands::COMMANDS;
use context::Context;
use options::Settings;

/// Runs `ofctl` with the program's arguments.
pub fn main() -> Result<()> {
    let (matches, options) = common::parse_arguments(command(), common::arguments()?)?;
    let settings = Settings::new(&matches, options)?;
    let Some(name) = matches.get_one::<String>("command") else { bail!("missing command name; use --help for help") };
    let Some(command) = COMMANDS.iter().find(|command| command.names().any(|known| known == name)) else {
        let hint = did_you_mean(name, COMMANDS.iter().flat_map(|command| command.names()));
        bail!("unknown command '{name}'{hint}; use --help for help");
    };
    let arguments: Vec<&str> =
        matches.get_many::<String>("arguments").into_iter().flatten().map(String::as_str).collect();
    command.check(name, &arguments, settings.read_only)?;
    (command.run)(&Context::new(&settings, arguments.first().copied().unwrap_or_default()), &arguments)
}
