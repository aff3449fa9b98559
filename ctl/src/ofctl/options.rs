//! The command line.

use std::ffi::OsStr;
use std::io::IsTerminal;

use clap::builder::{PossibleValue, StringValueParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Command};
use openflow::message::PacketInFormat;
use openflow::text::Colors;
use openflow::{Field, Protocols, Version};

use super::commands::COMMANDS;
use super::compose::ComposeOptions;
use super::daemon::DaemonOptions;
use crate::bail;
use crate::common::{self, Error, Options, Result, did_you_mean};

const EXAMPLES: &str = "\
SWITCH is a bridge's name, tcp:HOST[:PORT], ssl:HOST[:PORT] or unix:FILE. A FILE, FLOW or GROUP of - is standard input.

Examples:
  ofctl add-flow br0 in_port=eth1,actions=output:eth2,output:eth3
  ofctl --bundle replace-flows br0 flows.txt
  ofctl --rsort dump-flows br0 table=0,tcp
  ofctl add-group br0 group_id=1,type=select,bucket=output:1,bucket=output:2
  ofctl add-meter br0 meter=1,kbps,bands=type=drop,rate=1000
  ofctl --json dump-ports tcp:192.0.2.1:6653
  ofctl monitor br0 watch:";

/// Offers the commands to completion, and accepts any word so that the tool can explain a wrong one itself.
#[derive(Clone)]
struct CommandName;

impl TypedValueParser for CommandName {
    type Value = String;

    fn parse_ref(&self, command: &Command, arg: Option<&Arg>, value: &OsStr) -> Result<String, clap::Error> {
        StringValueParser::new().parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let values = COMMANDS.iter().flat_map(|each| each.names().map(|name| PossibleValue::new(name).help(each.help)));
        Some(Box::new(values))
    }
}

pub(super) fn command_list() -> String {
    let line = |command: &super::commands::Command| {
        let synopsis = format!("{} {}", command.names().next().unwrap_or_default(), command.usage);
        let gap = if synopsis.len() > 40 { format!("\n{:42}", "") } else { String::new() };
        format!("  {synopsis:40}{gap}  {}\n", command.help)
    };
    COMMANDS.iter().map(line).collect()
}

/// The options and commands, from which help, the manual page and completions are made.
pub fn command() -> Command {
    let flag = |name, help| Arg::new(name).long(name).action(ArgAction::SetTrue).help(help);
    let option = |name, value, help| Arg::new(name).long(name).value_name(value).help(help);
    let optional = |arg: Arg, default| arg.num_args(0..=1).require_equals(true).default_missing_value(default);
    let command = Command::new("ofctl").version(common::version_text(&["OpenFlow versions 0x1:0x6"]));
    let command = common::with_common_options(command, 't')
        .about("Show and change an OpenFlow switch")
        .after_help(format!("Commands:\n{}\n{EXAMPLES}", command_list()))
        .args([
            Arg::new("command")
                .value_name("COMMAND")
                .value_parser(CommandName)
                .hide_possible_values(true)
                .help("One of the commands below"),
            Arg::new("arguments").value_name("ARGUMENT").action(ArgAction::Append).help("What the command takes"),
            option("protocols", "VERSIONS", "OpenFlow10 to OpenFlow15; by default, what is needed").short('O'),
            option("flow-format", "FORMATS", "Allow only these flow formats, such as NXM or OXM").short('F'),
            option("packet-in-format", "FORMAT", "standard, nxt_packet_in or nxt_packet_in2").short('P'),
            flag("bundle", "Make all the changes or none, at one instant"),
            flag("strict", "Change or delete only the flow with exactly this match and priority"),
            flag("readd", "Make replace-flows add unchanged flows again"),
            flag("may-create", "Make mod-group add a group that is missing"),
            flag("read-only", "Refuse commands that change the switch"),
            flag("names", "Show port and table names, as on a terminal").overrides_with("no-names"),
            flag("no-names", "Neither show nor accept names"),
            flag("stats", "Show flows' counters (the default)").overrides_with("no-stats"),
            flag("no-stats", "Leave out flows' counters and ages"),
            optional(option("sort", "FIELD", "Sort flows by a field or priority"), "priority")
                .action(ArgAction::Append),
            optional(option("rsort", "FIELD", "The same, descending"), "priority").action(ArgAction::Append),
            optional(option("color", "WHEN", "Colour flows: always, never or auto"), "auto"),
            flag("timestamp", "Print the time of each monitored message"),
            Arg::new("more").long("more").short('m').action(ArgAction::Count).help("Print more detail"),
        ])
        .next_help_heading("For compose-packet")
        .args([
            flag("pcap", "Write a capture file").conflicts_with("bare"),
            flag("bare", "Print only hexadecimal digits"),
            flag("bad-csum", "Make an IPv4 header's checksum wrong"),
        ])
        .next_help_heading("For monitor and snoop")
        .args([
            flag("detach", "Run in the background"),
            flag("monitor", "Start again after a crash"),
            flag("no-chdir", "Stay in the current directory when detaching"),
            optional(option("pidfile", "FILE", "Write the process ID to a file"), ""),
            flag("overwrite-pidfile", "Do so even if another process holds the file"),
            option("unixctl", "SOCKET", "Take run-time commands here, or \"none\""),
            option("user", "USER[:GROUP]", "Drop privileges once connected"),
            flag("no-self-confinement", "Accepted for compatibility; there is none to turn off"),
        ]);
    common::with_tls_options(command)
}

/// One key of `--sort` or `--rsort`.
#[derive(Clone, Copy, Debug)]
pub struct SortKey {
    /// `None` is the priority.
    pub field: Option<Field>,
    pub descending: bool,
}

/// The options, checked.
#[derive(Debug)]
pub struct Settings {
    pub common: Options,
    /// What `-O` and `-F` allow. With neither, the tool chooses.
    pub protocols: Option<Protocols>,
    pub packet_in_format: Option<PacketInFormat>,
    pub bundle: bool,
    pub strict: bool,
    pub readd: bool,
    pub may_create: bool,
    pub read_only: bool,
    pub accept_names: bool,
    pub show_names: bool,
    pub show_stats: bool,
    pub sort: Vec<SortKey>,
    pub colors: Option<Colors>,
    pub timestamp: bool,
    pub verbosity: u8,
    pub compose: ComposeOptions,
    pub daemon: DaemonOptions,
}

impl Settings {
    pub fn new(matches: &ArgMatches, common: Options) -> Result<Self> {
        let (flag, text) = (|name| matches.get_flag(name), |name| matches.get_one::<String>(name).map(String::as_str));
        let terminal = std::io::stdout().is_terminal();
        let colored = match text("color") {
            Some("always" | "yes" | "force") => true,
            None | Some("never" | "no" | "none") => false,
            Some("auto" | "tty" | "if-tty") => terminal && std::env::var("TERM").is_ok_and(|term| term != "dumb"),
            Some(other) => bail!("incorrect value `{other}' for --color: use always, never or auto"),
        };
        Ok(Self {
            protocols: allowed_protocols(text("protocols"), text("flow-format"))?,
            packet_in_format: text("packet-in-format").map(packet_in_format).transpose()?,
            bundle: flag("bundle"),
            strict: flag("strict"),
            readd: flag("readd"),
            may_create: flag("may-create"),
            read_only: flag("read-only"),
            accept_names: !flag("no-names"),
            show_names: flag("names") || (terminal && !flag("no-names") && !common.json),
            show_stats: !flag("no-stats"),
            sort: sort_keys(matches)?,
            colors: (colored && !common.json).then(|| Colors::new(&std::env::var("OVS_COLORS").unwrap_or_default())),
            timestamp: flag("timestamp"),
            verbosity: matches.get_count("more").min(10),
            compose: ComposeOptions { pcap: flag("pcap"), bare: flag("bare"), bad_checksum: flag("bad-csum") },
            daemon: DaemonOptions {
                detach: flag("detach"),
                supervise: flag("monitor"),
                change_directory: !flag("no-chdir"),
                pid_file: text("pidfile").map(str::to_owned),
                overwrite_pid_file: flag("overwrite-pidfile"),
                control_socket: text("unixctl").map(str::to_owned),
                user: text("user").map(str::to_owned),
            },
            common,
        })
    }
}

fn allowed_protocols(versions: Option<&str>, formats: Option<&str>) -> Result<Option<Protocols>> {
    let union = |list: &str, item: fn(&str) -> Result<Protocols>| {
        let mut words = list.split([',', ' ']).filter(|word| !word.is_empty());
        let all = words.try_fold(Protocols::NONE, |all, word| item(word).map(|each| all | each))?;
        if all.is_empty() { Err(Error::new("-O and -F need a value, such as -O OpenFlow13")) } else { Ok(all) }
    };
    let version = |word: &str| match Version::from_name(word) {
        Some(version) => Ok(Protocols::of_version(version)),
        None => bail!("Unknown OpenFlow version: \"{word}\": use OpenFlow10 to OpenFlow15"),
    };
    let format = |word: &str| match Protocols::from_name(word) {
        Some(formats) => Ok(formats),
        None => bail!("{word}: unknown flow format: use OpenFlow10, NXM, OXM, OXM-OpenFlow13 or the like"),
    };
    let versions = versions.map(|list| union(list, version)).transpose()?;
    let formats = formats.map(|list| union(list, format)).transpose()?;
    Ok(match (versions, formats) {
        (Some(versions), Some(formats)) if !(versions & formats).is_empty() => Some(versions & formats),
        (_, Some(Protocols::ANY)) => versions,
        _ => formats.or(versions),
    })
}

fn packet_in_format(name: &str) -> Result<PacketInFormat> {
    match (name, PacketInFormat::ALL.into_iter().find(|format| format.name() == name)) {
        (_, Some(format)) => Ok(format),
        ("openflow10", _) => Ok(PacketInFormat::Standard),
        ("nxm", _) => Ok(PacketInFormat::Nxt),
        _ => bail!("unknown packet-in format `{name}': use standard, nxt_packet_in or nxt_packet_in2"),
    }
}

/// The keys in the order given, and then the priority, highest first.
fn sort_keys(matches: &ArgMatches) -> Result<Vec<SortKey>> {
    let mut keys = Vec::new();
    for (option, descending) in [("sort", false), ("rsort", true)] {
        let names = matches.get_many::<String>(option).into_iter().flatten();
        for (position, name) in matches.indices_of(option).into_iter().flatten().zip(names) {
            let field = Field::from_name(name);
            if field.is_none() && !name.eq_ignore_ascii_case("priority") {
                bail!("{name}: unknown field name{}", did_you_mean(name, Field::names().chain(["priority"])));
            }
            keys.push((position, SortKey { field, descending }));
        }
    }
    keys.sort_by_key(|&(position, _)| position);
    let last = (!keys.is_empty()).then_some(SortKey { field: None, descending: true });
    Ok(keys.into_iter().map(|(_, key)| key).chain(last).collect())
}
