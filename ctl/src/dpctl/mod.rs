//! `dpctl`: shows and changes datapaths. They live in the switch daemon, so each command is its `dpctl/` command of
//! the same name, except for `capture` and `top`.

mod capture;
mod flow_file;
mod top;

use clap::{Arg, ArgAction, ArgMatches, Command, parser::ValueSource, value_parser};
use serde_json::Value;

use crate::bail;
use crate::common::unixctl::{Client, SWITCH_DAEMON};
use crate::common::{self, Error, Options, Result};

const HELP: &str = "\
Commands (DP may be left out where there is only one datapath):
  capture PORT                     Print a line for each packet that a port receives or sends, or write pcapng
  capture --drops [PORT]           The same for the packets that the switch drops, with the reason
  capture --samples [GROUP]        The same for the packets that sample actions give to a local group
  top                              Show live rates: ports, drops, caches, PMDs, the busiest flows; q quits
  dump-dps                         List the datapaths
  show [DP...]                     Show lookups and ports; -s adds each port's counters
  dump-flows [DP] [filter=FLOW]    Show the cached flows; also type=ovs and pmd=CORE
  get-flow [DP] ufid:UFID          Show one of them
  add-flow [DP] FLOW ACTIONS       Add a flow; mod-flow changes one
  del-flow [DP] FLOW               Delete a flow
  add-flows [DP] FILE              The same from a file, or - for standard input; also mod-flows
  del-flows [DP] [FILE]            Delete those flows, or all
  normalize-actions FLOW ACTIONS   Group the actions by VLAN, and sort their outputs
  add-dp DP [IFACE...]             Make a datapath that no bridge owns; del-dp deletes it
  add-if DP IFACE[,OPTION...]...   Add ports to it; also set-if and del-if
  dump-conntrack [DP] [zone=N]     Show the tracked connections; ct-stats-show counts them
  flush-conntrack [DP] [zone=N]    Forget them, or only those that match the tuples given after
  ct-set-limits [DP] LIMIT...      Limit them by zone; also ct-get-limits and ct-set-maxconns
  ipf-get-status [DP]              Show the settings and counters of fragment reassembly
  list-commands                    List every command that the daemon has
  COMMAND tcp:HOST[:PORT] ...      Run that command of ofctl on an OpenFlow switch; also ssl: and unix:

Examples:
  dpctl capture eth1 --filter tcp,tp_dst=22 -c 10
  dpctl capture eth1 -w - | wireshark -k -i -
  dpctl show -s
  dpctl dump-flows --names filter=tcp,tp_dst=22
  dpctl add-dp lab eth1 eth2
  dpctl add-flow lab 'in_port(eth1),eth(),eth_type(0x0806),arp()' eth2";

/// Options that the daemon interprets: the long name, the letter and the help.
const PASSED_ON: [(&str, Option<char>, &str); 6] = [
    ("statistics", Some('s'), "Show the counters of ports or of changed flows"),
    ("more", Some('m'), "Show wildcarded fields too"),
    ("names", None, "Show ports by name"),
    ("no-names", None, "Show ports by number"),
    ("may-create", None, "Let mod-flow add a flow that does not exist"),
    ("clear", None, "Let mod-flow zero the flow's counters"),
];

/// The name of a command that changes something contains one of these.
const CHANGING: [&str; 7] = ["add-", "del-", "mod-", "set-", "flush-", "enable-", "disable-"];

fn command() -> Command {
    let flag = |name| Arg::new(name).long(name).action(ArgAction::Count);
    common::with_common_options(Command::new("dpctl"), 't')
        .about("Show and change the datapaths of a running vswitchd")
        .after_help(HELP)
        .args(PASSED_ON.map(|(name, letter, help)| flag(name).short(letter).help(help)))
        .args([
            flag("read-only").help("Refuse commands that change anything"),
            Arg::new("target")
                .long("target")
                .value_name("TARGET")
                .default_value(SWITCH_DAEMON)
                .help("The daemon's name, or its control socket"),
            Arg::new("command").value_name("COMMAND").num_args(1..).help("The command and its arguments"),
        ])
        .next_help_heading("Options of capture and top")
        .arg(count_option())
        .args(capture::options())
        .args(top::options())
}

fn count_option() -> Arg {
    let option = Arg::new("count").long("count").short('c').value_name("N").value_parser(value_parser!(u64).range(1..));
    option.help("Stop after N packets, or N frames of top")
}

/// Refuses an option that belongs to another command than `name`.
fn check_options(matches: &ArgMatches, name: &str) -> Result<()> {
    let owned = [
        (&["capture"][..], capture::options().to_vec()),
        (&["top"], top::options().to_vec()),
        (&["capture", "top"], vec![count_option()]),
    ];
    let is_given = |option: &&Arg| matches.value_source(option.get_id().as_str()) == Some(ValueSource::CommandLine);
    for (owners, options) in owned.iter().filter(|(owners, _)| !owners.contains(&name)) {
        if let Some(option) = options.iter().find(is_given) {
            bail!("--{} is an option of {}, not of {name}", option.get_id(), owners.join(" and "));
        }
    }
    Ok(())
}

/// A name as text that cannot command a terminal.
fn printable(name: &str) -> String {
    name.replace(char::is_control, "?")
}

/// The daemon, and the options to pass it with each command.
struct Daemon {
    client: Client,
    flags: Vec<String>,
    json: bool,
}

impl Daemon {
    fn connect(matches: &ArgMatches, options: &Options) -> Result<Self> {
        let target = matches.get_one::<String>("target").map_or(SWITCH_DAEMON, String::as_str);
        let flags =
            PASSED_ON.iter().filter(|(name, ..)| matches.get_count(name) > 0).map(|(name, ..)| format!("--{name}"));
        Ok(Self { client: Client::connect(target, options)?, flags: flags.collect(), json: options.json })
    }

    /// Runs a command and prints its output.
    fn run(&mut self, name: &str, arguments: &[String]) -> Result<()> {
        let (method, arguments) = (format!("dpctl/{name}"), [&self.flags, arguments].concat());
        let answer = if self.json {
            self.client.call_json(&method, &arguments)?.map(|json| format!("{json:#}\n"))
        } else {
            self.client.call(&method, &arguments)?
        };
        match answer {
            Ok(output) => common::print(&output),
            Err(refusal) if refusal.contains("is not a valid command") => Err(self.unknown_command(name)),
            Err(refusal) => Err(Error::new(refusal.trim_end().replace("ovs-vswitchd: ", "").replace("\"dpctl/", "\""))),
        }
    }

    /// Runs one of the commands that only Turnout's daemon has.
    fn ask(&mut self, method: &str, arguments: &[String]) -> Result<Value> {
        match self.client.call_json(method, arguments)? {
            Ok(answer) => Ok(answer),
            Err(refusal) if refusal.contains("is not a valid command") => {
                bail!("this command needs Turnout's vswitchd, and another daemon is running")
            }
            Err(refusal) => Err(Error::new(refusal.trim_end())),
        }
    }

    fn unknown_command(&mut self, name: &str) -> Error {
        let listing = self.client.call("list-commands", &[]).ok().and_then(Result::ok).unwrap_or_default();
        let known = listing.split_whitespace().filter_map(|word| word.strip_prefix("dpctl/")).chain(["capture", "top"]);
        Error::new(format!("unknown command '{name}'{}; use --help for help", common::did_you_mean(name, known)))
    }
}

/// Whether a command is followed by a switch's address. The `dpctl` of the OpenFlow reference switch spoke OpenFlow to
/// it, with the commands that became `ofctl`'s, and tutorials and Mininet still use it so.
fn names_openflow_switch(arguments: &[String]) -> bool {
    let is_address = |word: &str| ["tcp:", "ssl:", "unix:"].iter().any(|scheme| word.starts_with(scheme));
    arguments.windows(2).any(|pair| !pair[0].starts_with('-') && is_address(&pair[1]))
}

/// Runs `dpctl` with the program's arguments.
pub fn main() -> Result<()> {
    let arguments = common::arguments()?;
    if names_openflow_switch(&arguments) {
        return crate::ofctl::main();
    }
    let (matches, options) = common::parse_arguments(command(), arguments)?;
    let words: Vec<String> = matches.get_many("command").unwrap_or_default().cloned().collect();
    let Some((name, arguments)) = words.split_first() else { bail!("missing command name; use --help for help") };
    if name == "help" {
        return common::print(&command().render_help().to_string());
    }
    if matches.get_count("read-only") > 0 && CHANGING.iter().any(|part| name.contains(part)) {
        bail!("'{name}' command does not work in read only mode");
    }
    check_options(&matches, name)?;
    let mut daemon = Daemon::connect(&matches, &options)?;
    match (name.as_str(), arguments) {
        ("capture", _) => capture::run(&mut daemon, &matches, arguments),
        ("top", _) => top::run(&mut daemon, &matches, arguments),
        ("add-flows" | "mod-flows", [datapath @ .., file]) => flow_file::run(&mut daemon, name, datapath, file),
        ("del-flows", [datapath @ .., file]) if !datapath.is_empty() || flow_file::exists(file) => {
            flow_file::run(&mut daemon, name, datapath, file)
        }
        _ => daemon.run(name, arguments),
    }
}
