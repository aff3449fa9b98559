//! The options that every tool takes, and the manual page and completions that come from a tool's `Command`.

use std::path::PathBuf;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use clap_complete::Shell;
use transport::{SocketOptions, Tls, TlsFiles, TlsPolicy};

use super::{Error, Result, logging, print, program_name, version_text};
use crate::bail;

/// The common options, in effect.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// `--json`.
    pub json: bool,
    /// Whether `--timeout` has set an alarm. If so, that alone decides how long to wait for a peer.
    pub has_timeout: bool,
    pub socket: SocketOptions,
}

fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value).help(help)
}

/// Adds `--timeout` with this short form, `--json`, `--version` and the logging options.
pub fn with_common_options(command: Command, timeout_letter: char) -> Command {
    let optional = |arg: Arg| arg.num_args(0..=1).require_equals(true).default_missing_value("");
    let command = if command.get_version().is_some() { command } else { command.version(version_text(&[])) };
    command
        .args_override_self(true)
        .infer_long_args(true)
        .args([
            option("timeout", "SECS", "Give up after SECS seconds; 0 waits for ever")
                .short(timeout_letter)
                .value_parser(value_parser!(u32)),
            Arg::new("json").long("json").action(ArgAction::SetTrue).help("Print results as JSON"),
            Arg::new("manual").long("manual").action(ArgAction::SetTrue).help("Print the manual page's source"),
            option("completions", "SHELL", "Print a shell's completion script").value_parser(value_parser!(Shell)),
        ])
        .next_help_heading("Logging")
        .args([
            optional(option("verbose", "SPEC", "Set log levels, as in -vconsole:dbg"))
                .short('v')
                .action(ArgAction::Append),
            optional(option("log-file", "FILE", "Also log to a file")),
            option("syslog-method", "METHOD", "libc, unix:FILE, udp:IP:PORT or null"),
            option("syslog-target", "IP:PORT", "Also send the log there by UDP"),
        ])
        .next_help_heading(None)
}

/// Adds the options that `ssl:` needs.
pub fn with_tls_options(command: Command) -> Command {
    command
        .next_help_heading("SSL")
        .args([
            option("private-key", "FILE", "This end's private key").short('p'),
            option("certificate", "FILE", "This end's certificate").short('c'),
            option("ca-cert", "FILE", "The peer's certificate authority, or \"none\"").short('C'),
            option("bootstrap-ca-cert", "FILE", "The same, fetched from the peer if absent").conflicts_with("ca-cert"),
            option("peer-ca-cert", "FILE", "More certificates to send to the peer"),
            option("ssl-protocols", "LIST", "The TLS versions to allow, as a list or a range [default: TLSv1.2+]"),
            option("ssl-ciphers", "LIST", "The cipher suites of TLS 1.2, as an OpenSSL cipher list"),
            option("ssl-ciphersuites", "LIST", "The cipher suites of TLS 1.3, between colons"),
        ])
        .next_help_heading(None)
}

/// Parses `arguments` (without the program's name) and puts the common options into effect. `--help`,
/// `--version`, `--manual` and `--completions` print and give an error that exits with status 0, so `command`
/// must require no argument.
pub fn parse_arguments(command: Command, arguments: impl IntoIterator<Item = String>) -> Result<(ArgMatches, Options)> {
    let name = program_name();
    let mut command = command.name(name.clone()).bin_name(&name).no_binary_name(true);
    // The specification of -v is optional and attached, which clap has no way to say.
    let mut in_options = true;
    let spell_out = |argument: String| {
        in_options &= argument != "--";
        argument
            .strip_prefix("-v")
            .filter(|_| in_options)
            .map_or_else(|| argument.clone(), |rest| format!("--verbose={rest}"))
    };
    let matches = command.try_get_matches_from_mut(arguments.into_iter().map(spell_out)).map_err(explain)?;

    let mut generated = Vec::new();
    if matches.get_flag("manual") {
        let version = env!("CARGO_PKG_VERSION");
        clap_mangen::Man::new(command.version(version))
            .section("8")
            .source(format!("Turnout {version}"))
            .render(&mut generated)?;
    } else if let Some(&shell) = matches.get_one::<Shell>("completions") {
        clap_complete::generate(shell, &mut command, name, &mut generated);
    }
    if !generated.is_empty() {
        return print(&String::from_utf8_lossy(&generated)).and(Err(Error::exit(0)));
    }

    logging::start(&matches)?;
    let timeout =
        matches.get_one::<u32>("timeout").copied().or_else(|| std::env::var("OVS_CTL_TIMEOUT").ok()?.parse().ok());
    if let Some(seconds) = timeout.filter(|&seconds| seconds > 0) {
        // Scripts expect a time-out to end the tool with SIGALRM.
        nix::unistd::alarm::set(seconds);
    }
    let socket = SocketOptions { tls: load_tls(&matches)?, dscp: None };
    let options = Options { json: matches.get_flag("json"), has_timeout: timeout.is_some(), socket };
    Ok((matches, options))
}

fn explain(error: clap::Error) -> Error {
    let context = |kind| error.get(kind).map(ToString::to_string);
    match (error.kind(), context(ContextKind::InvalidArg)) {
        (ErrorKind::DisplayHelp | ErrorKind::DisplayVersion, _) => {
            print(&error.to_string()).err().unwrap_or(Error::exit(0))
        }
        (ErrorKind::UnknownArgument, Some(argument)) => {
            let hint = context(ContextKind::SuggestedArg).map(|similar| format!(" (did you mean \"{similar}\"?)"));
            Error::new(format!("unrecognized option '{argument}'{}", hint.unwrap_or_default()))
        }
        _ => Error::new(error.to_string().trim_start_matches("error: ")),
    }
}

fn load_tls(matches: &ArgMatches) -> Result<Option<Tls>> {
    let text = |name| matches.try_get_one::<String>(name).ok().flatten();
    let path = |name| text(name).map(PathBuf::from);
    match (path("private-key"), path("certificate"), path("ca-cert").or_else(|| path("bootstrap-ca-cert"))) {
        (None, None, _) => Ok(None),
        (Some(private_key), Some(certificate), Some(ca_cert)) => Ok(Some(Tls::load(&TlsFiles {
            private_key,
            certificate,
            ca_cert,
            bootstrap_ca_cert: text("bootstrap-ca-cert").is_some(),
            peer_ca_cert: path("peer-ca-cert"),
            policy: TlsPolicy {
                protocols: text("ssl-protocols").cloned(),
                ciphers: text("ssl-ciphers").cloned(),
                ciphersuites: text("ssl-ciphersuites").cloned(),
            },
        })?)),
        _ => bail!("SSL needs all of --private-key, --certificate and --ca-cert"),
    }
}

/// The program's arguments, without its name.
pub fn arguments() -> Result<Vec<String>> {
    let text = |argument: std::ffi::OsString| {
        argument
            .into_string()
            .map_err(|bytes| Error::new(format!("{}: an argument is not valid UTF-8", bytes.display())))
    };
    std::env::args_os().skip(1).map(text).collect()
}

/// How many of `arguments` come before the first that is `--` or is neither an option nor an option's value.
pub fn count_options(command: &Command, arguments: &[String]) -> usize {
    let takes_value = |word: &str| {
        let named = |arg: &&Arg| match word.strip_prefix("--") {
            Some(name) => arg.get_long().is_some_and(|long| long.starts_with(name)),
            None => word.len() == 2 && word.chars().last() == arg.get_short(),
        };
        command
            .get_arguments()
            .find(named)
            .is_some_and(|arg| arg.get_action().takes_values() && !arg.is_require_equals_set())
    };
    let mut count = 0;
    while let Some(word) = arguments.get(count).filter(|word| word.starts_with('-') && *word != "--") {
        count += 1 + usize::from(takes_value(word));
    }
    count.min(arguments.len())
}
