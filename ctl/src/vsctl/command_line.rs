//! vsctl's command line: global options, then commands separated by `--`.

use std::collections::BTreeMap;

use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use ovsdb_lite::Schema;

use super::commands::{self, Spec};
use super::table::Style;
use crate::bail;
use crate::common::{self, Error, Options, Result, did_you_mean};

/// The options of single commands: name, value (if any) and help.
const COMMAND_OPTIONS: [(&str, Option<&str>, &str); 11] = [
    ("may-exist", None, "Do nothing if it exists already"),
    ("if-exists", None, "Do nothing if it does not exist"),
    ("real", None, "List only real bridges"),
    ("fake", None, "List only fake bridges"),
    ("with-iface", None, "Find the port by one of its interfaces"),
    ("fake-iface", None, "Give the bond an interface of its own name"),
    ("bootstrap", None, "Fetch the CA certificate from the first peer"),
    ("all", None, "Destroy every record"),
    ("id", Some("@NAME"), "Name the record for other commands"),
    ("columns", Some("LIST"), "Print only these columns"),
    ("inactivity-probe", Some("MSECS"), "Probe a peer that is silent this long"),
];

const EXAMPLES: &str = "\
Commands are separated by --, and together form one transaction.

Examples:
  vsctl add-br br0 -- add-port br0 eth1 -- add-port br0 eth2 tag=10
  vsctl set-controller br0 tcp:192.0.2.1:6653 -- set-fail-mode br0 secure
  vsctl set bridge br0 other_config:persist-flows=true
  vsctl --columns=name,ofport,link_state -f table list interface
  vsctl doctor";

/// One command with its options and arguments.
#[derive(Debug)]
pub(super) struct Invocation {
    pub(super) spec: &'static Spec,
    options: BTreeMap<String, Option<String>>,
    pub(super) arguments: Vec<String>,
}

impl Invocation {
    pub(super) fn has(&self, option: &str) -> bool {
        self.options.contains_key(option)
    }

    pub(super) fn value(&self, option: &str) -> Option<&str> {
        self.options.get(option)?.as_deref()
    }

    fn parse(words: &[String], mut options: BTreeMap<String, Option<String>>) -> Result<Self> {
        let (given, rest) = words.split_at(words.iter().take_while(|word| word.starts_with('-')).count());
        for word in given {
            let (name, value) = word.split_once('=').map_or((word.as_str(), None), |(name, value)| (name, Some(value)));
            if options.insert(name.trim_start_matches("--").into(), value.map(Into::into)).is_some() {
                bail!("'{name}' option specified multiple times");
            }
        }
        let Some((name, arguments)) = rest.split_first() else { bail!("missing command name (use --help for help)") };
        let Some(spec) = commands::all().find(|spec| spec.name == name) else {
            bail!(
                "unknown command '{name}'{}; use --help for help",
                did_you_mean(name, commands::all().map(|spec| spec.name))
            );
        };
        for (option, value) in &options {
            match (spec.options.contains(&option.as_str()), takes_value(option), value) {
                (false, ..) => {
                    bail!("'{name}' command has no '--{option}' option{}", did_you_mean(option, spec.options))
                }
                (_, true, None) => bail!("missing argument to '--{option}' option on '{name}' command"),
                (_, false, Some(_)) => bail!("'--{option}' option on '{name}' does not accept an argument"),
                _ => {}
            }
        }
        let (least, most, usage) = (spec.least_arguments(), spec.most_arguments(), spec.usage());
        if arguments.len() < least {
            bail!("'{name}' command requires at least {least} arguments\nusage: {usage}");
        }
        if arguments.len() > most {
            let misplaced = arguments[most..].iter().any(|argument| argument.starts_with('-'));
            let note = if misplaced {
                " (note that options must precede command names and follow a \"--\" argument)"
            } else {
                ""
            };
            bail!("'{name}' command takes at most {most} arguments{note}\nusage: {usage}");
        }
        Ok(Self { spec, options, arguments: arguments.to_vec() })
    }
}

pub(super) fn takes_value(option: &str) -> bool {
    COMMAND_OPTIONS.iter().any(|(name, value, _)| *name == option && value.is_some())
}

#[derive(Debug)]
pub(super) struct CommandLine {
    pub(super) options: Options,
    /// One connection method, or several separated by commas.
    pub(super) database: String,
    pub(super) wait: bool,
    pub(super) retry: bool,
    pub(super) dry_run: bool,
    pub(super) oneline: bool,
    pub(super) style: Style,
    pub(super) commands: Vec<Invocation>,
    /// The whole command line, for the logs.
    pub(super) text: String,
}

fn definition() -> Command {
    let flag = |name: &'static str, help: &'static str| Arg::new(name).long(name).action(ArgAction::SetTrue).help(help);
    let option = |name: &'static str, value: &'static str, help: &'static str| {
        Arg::new(name).long(name).value_name(value).help(help)
    };
    let described =
        |spec: &Spec| PossibleValue::new(spec.name).help(format!("{}. Usage: {}", spec.summary, spec.usage()));
    let command = Command::new("vsctl")
        .version(common::version_text(&[&format!("DB Schema {}", Schema::OPEN_VSWITCH_VERSION)]))
        .about("Query and configure the switch")
        .after_help(EXAMPLES)
        .args([
            Arg::new("command")
                .value_name("COMMAND")
                .value_parser(PossibleValuesParser::new(commands::all().map(described))),
            Arg::new("arguments").value_name("ARG").num_args(0..).help("The command's arguments"),
            option("db", "DATABASE", "The database to connect to [default: unix:db.sock in the run directory]"),
            flag("no-wait", "Do not wait for the switch to apply the change"),
            flag("retry", "Keep trying to connect"),
            flag("dry-run", "Check the commands, and change nothing"),
            flag("oneline", "Print each command's output on one line"),
            flag("no-syslog", "Do not log the command line to syslog"),
            flag("leader-only", "Accepted for compatibility; it matters only to a cluster").alias("no-leader-only"),
            flag("shuffle-remotes", "Accepted for compatibility; it matters only to a cluster")
                .alias("no-shuffle-remotes"),
            flag("commands", "List the commands, for completion scripts"),
            flag("options", "List the global options, for completion scripts"),
        ])
        .next_help_heading("Tables from list and find")
        .args([
            option("format", "FORMAT", "list (the default), table, csv, html or json").short('f'),
            option("data", "FORMAT", "The cells' form: string (the default), bare or json").short('d'),
            flag("no-headings", "Leave out the headings"),
            flag("pretty", "Indent JSON"),
            flag("bare", "The same as --format=list --data=bare --no-headings"),
            option("max-column-width", "N", "Cut longer cells in the table format").value_parser(value_parser!(usize)),
        ])
        .next_help_heading("Options of single commands, given just before the command")
        .args(
            COMMAND_OPTIONS
                .map(|(name, value, help)| value.map_or_else(|| flag(name, help), |value| option(name, value, help))),
        )
        .next_help_heading(None);
    common::with_tls_options(common::with_common_options(command, 't'))
}

/// The answer to `--commands` or `--options`.
fn listing(matches: &ArgMatches) -> Option<String> {
    if matches.get_flag("commands") {
        return Some(commands::all().map(|spec| spec.completion() + "\n").collect());
    }
    let describe = |arg: &Arg| {
        let name = arg.get_long().filter(|name| COMMAND_OPTIONS.iter().all(|option| option.0 != *name))?;
        Some(format!("--{name}{}\n", if arg.get_action().takes_values() { "=ARG" } else { "" }))
    };
    matches.get_flag("options").then(|| definition().get_arguments().filter_map(describe).collect())
}

fn quote(word: &str) -> String {
    let is_plain = !word.is_empty() && !word.contains(|c: char| c.is_whitespace() || c == '"' || c == '\\');
    if is_plain { word.into() } else { format!("{word:?}") }
}

impl CommandLine {
    pub(super) fn parse(mut words: Vec<String>) -> Result<Self> {
        let text = [common::program_name()].iter().chain(&words).map(|word| quote(word)).collect::<Vec<_>>().join(" ");
        let definition = definition();
        let rest = words.split_off(common::count_options(&definition, &words));
        let (matches, options) = common::parse_arguments(definition, words)?;
        if let Some(listing) = listing(&matches) {
            return common::print(&listing).and(Err(Error::exit(0)));
        }

        // The first command's options may stand among the global ones.
        let given = |&(name, value, _): &(&str, Option<&str>, _)| match value {
            Some(_) => Some((name.to_owned(), Some(matches.get_one::<String>(name)?.clone()))),
            None => matches.get_flag(name).then(|| (name.to_owned(), None)),
        };
        let mut early: BTreeMap<_, _> = COMMAND_OPTIONS.iter().filter_map(given).collect();
        let groups = rest.split(|word| word == "--").filter(|group| !group.is_empty());
        let commands =
            groups.map(|group| Invocation::parse(group, std::mem::take(&mut early))).collect::<Result<Vec<_>>>()?;
        if commands.is_empty() {
            bail!("missing command name (use --help for help)");
        }
        let default_database = || format!("unix:{}", transport::dirs::run_dir().join("db.sock").display());
        Ok(Self {
            options,
            database: matches.get_one::<String>("db").cloned().unwrap_or_else(default_database),
            wait: !matches.get_flag("no-wait"),
            retry: matches.get_flag("retry"),
            dry_run: matches.get_flag("dry-run"),
            oneline: matches.get_flag("oneline"),
            style: Style::from_options(&matches)?,
            commands,
            text,
        })
    }
}
