//! `appctl`: sends one run-time command to a daemon and prints its answer.

use std::io::Write;

use clap::{Arg, ArgAction, Command};

use crate::bail;
use crate::common::unixctl::{Client, SWITCH_DAEMON};
use crate::common::{self, Error, Result};

const EXAMPLES: &str = "\
Common commands:
  list-commands    List what the daemon accepts
  version          Print the daemon's version
  vlog/list        List log levels
  vlog/set SPEC    Set log levels, as in console:dbg
  exit             Stop the daemon

Examples:
  appctl fdb/show br0
  appctl ofproto/trace br0 in_port=1,tcp,tp_dst=22
  appctl --json dpif-netdev/pmd-stats-show";

/// The commands for which Open vSwitch has JSON of its own, and not just text in a wrapper.
const SHAPED_BY_OVS: [&str; 2] = ["dpif/show", "list-commands"];

fn command() -> Command {
    let flag = |name| Arg::new(name).long(name).action(ArgAction::SetTrue);
    common::with_common_options(Command::new("appctl"), 'T')
        .about("Send a run-time command to vswitchd, or to any Open vSwitch daemon")
        .after_help(EXAMPLES)
        .args([
            Arg::new("target")
                .short('t')
                .long("target")
                .value_name("TARGET")
                .default_value(SWITCH_DAEMON)
                .help("A daemon's name, or its control socket"),
            Arg::new("format")
                .short('f')
                .long("format")
                .value_name("FORMAT")
                .value_parser(["text", "json"])
                .ignore_case(true)
                .help("The form of the output; json has Open vSwitch's shapes"),
            flag("pretty").help("Indent JSON"),
            flag("execute").short('e').hide(true),
            Arg::new("command")
                .value_name("COMMAND")
                .num_args(1..)
                .trailing_var_arg(true)
                .help("The command and its arguments"),
        ])
}

/// Runs `appctl` with the program's arguments.
pub fn main() -> Result<()> {
    let mut arguments = common::arguments()?;
    // What follows the command is the daemon's to parse, even if it looks like one of this tool's options.
    let rest = arguments.split_off(common::count_options(&command(), &arguments));
    let (matches, options) = common::parse_arguments(command(), arguments)?;
    let Some((name, arguments)) = rest.strip_prefix(&["--".into()]).unwrap_or(&rest).split_first() else {
        bail!("at least one non-option argument is required (use --help for help)");
    };
    let text = |name| matches.get_one::<String>(name).map_or("", String::as_str);
    let mut client = Client::connect(text("target"), &options)?;
    let answer = if options.json || text("format").eq_ignore_ascii_case("json") {
        let pretty = matches.get_flag("pretty");
        let as_ovs = !options.json && (common::has_ovs_name() || SHAPED_BY_OVS.contains(&name.as_str()));
        let answer = if as_ovs { client.call_ovs_json(name, arguments)? } else { client.call_json(name, arguments)? };
        answer.map(|json| if pretty { format!("{json:#}\n") } else { format!("{json}\n") })
    } else {
        client.call(name, arguments)?
    };
    match answer {
        Ok(output) => common::print(&output),
        Err(refusal) => {
            writeln!(std::io::stderr(), "{}", refusal.trim_end())?;
            Err(Error::new(format!("{}: server returned an error", text("target"))).with_status(2))
        }
    }
}
