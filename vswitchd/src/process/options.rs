//! The command line, which is that of ovs-vswitchd(8) plus `--remote` for the built-in database.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command, builder::ValueParser, value_parser};
use clap_complete::Shell;

use crate::process::logging::LogOptions;

/// The stem of the daemon's files whatever it is called, since that is where OVS's tools look.
const FILE_STEM: &str = "ovs-vswitchd";

const EXAMPLES: &str = "\
Examples:
  vswitchd                              switch, and serve conf.db on db.sock
  vswitchd --detach --log-file          the same in the background
  vswitchd --remote=ptcp:6640:127.0.0.1 also serve the database over TCP
  vswitchd unix:/run/openvswitch/db.sock
                                        use an ovsdb-server that is running
  OVS_RUNDIR=. OVS_DBDIR=. vswitchd --enable-dummy=override
                                        a sandbox that needs no root and no NIC

OVS_RUNDIR, OVS_DBDIR, OVS_LOGDIR and OVS_SYSCONFDIR move the daemon's files.";

/// How much of the switch `--enable-dummy` replaces with simulated devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dummy {
    /// Only bridges and interfaces whose type asks for it.
    Additional,
    /// `system` interfaces and bridges as well.
    System,
    /// Every interface and bridge.
    Override,
}

/// TLS files named on the command line. The database's SSL row takes their place while it exists.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct TlsOptions {
    pub private_key: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    /// The file `none` turns verification off.
    pub ca_cert: Option<PathBuf>,
    pub bootstrap: bool,
    pub peer_ca_cert: Option<PathBuf>,
    pub policy: transport::TlsPolicy,
}

/// Paths are absolute, since a detached daemon leaves its working directory.
#[derive(Debug)]
pub(crate) struct Options {
    /// The name that the program was called by.
    pub program: String,
    /// An external database server; `None` for the built-in one.
    pub database: Option<String>,
    pub remotes: Vec<String>,
    pub run_dir: PathBuf,
    pub database_dir: PathBuf,
    pub pidfile: PathBuf,
    pub overwrite_pidfile: bool,
    unixctl: Option<PathBuf>,
    pub take_over: bool,
    pub detach: bool,
    pub monitor: bool,
    pub chdir: bool,
    pub user: Option<String>,
    pub mlockall: bool,
    pub self_confinement: bool,
    pub log: LogOptions,
    pub tls: TlsOptions,
    pub dummy: Option<Dummy>,
    /// The NUMA node of each simulated core.
    pub dummy_numa: Option<Vec<u8>>,
    pub disable_system: bool,
    pub disable_system_route: bool,
}

fn flag(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).help(help).action(ArgAction::SetTrue)
}

fn value(name: &'static str, value_name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value_name).help(help)
}

fn file(name: &'static str, help: &'static str) -> Arg {
    value(name, "FILE", help).value_parser(ValueParser::os_string())
}

/// Makes the value optional, in which case it must follow an equals sign.
fn optional(argument: Arg) -> Arg {
    argument.num_args(0..=1).require_equals(true).default_missing_value("")
}

fn parse_numa(text: &str) -> Result<Vec<u8>, String> {
    text.split(',').map(|node| node.trim().parse().map_err(|_| format!("'{node}' is not a NUMA node number"))).collect()
}

/// The command line's definition, from which the manual page and completions are also made.
fn command() -> Command {
    Command::new("vswitchd")
        .about("The Turnout switch daemon, with its configuration database built in")
        .version(crate::version::text("vswitchd"))
        .after_help(EXAMPLES)
        .args_override_self(true)
        .infer_long_args(true)
        .arg(
            Arg::new("database")
                .value_name("DATABASE")
                .help("An ovsdb-server to use instead of the built-in one: unix:FILE, tcp:HOST:PORT or ssl:HOST:PORT"),
        )
        .arg(
            value("remote", "REMOTE", "Also serve the database on ptcp:, pssl: or punix:, or to tcp:, ssl: or unix:")
                .action(ArgAction::Append)
                .conflicts_with("database"),
        )
        .arg(file("unixctl", "The control socket, or none [default: ovs-vswitchd.PID.ctl]"))
        .arg(flag("manual", "Print the manual page's source"))
        .arg(value("completions", "SHELL", "Print a shell's completion script").value_parser(value_parser!(Shell)))
        .arg(flag("schema", "Print the database's schema"))
        .next_help_heading("Daemon options")
        .args([
            flag("detach", "Run in the background, once the configuration is applied"),
            flag("take-over", "Relieve the running daemon, if there is one, without losing a packet"),
            flag("monitor", "Restart the daemon if it crashes"),
            flag("no-chdir", "With --detach, keep the working directory"),
            optional(file("pidfile", "The pidfile, which is always written [default: ovs-vswitchd.pid]")),
            flag("overwrite-pidfile", "Start even if another process holds the pidfile"),
            value("user", "USER[:GROUP]", "Run as USER, keeping only the capabilities that a switch needs"),
            flag("mlockall", "Lock the daemon's memory into RAM"),
            flag("no-self-confinement", "Allow controller sockets outside the run directory"),
        ])
        .next_help_heading("Logging options")
        .args([
            optional(value("verbose", "SPEC", "Set log levels, as in -vconsole:off or -vvconn:dbg [default: dbg]"))
                .short('v')
                .action(ArgAction::Append),
            optional(file("log-file", "Log to a file [default: ovs-vswitchd.log]")),
            value("syslog-method", "METHOD", "How to reach syslog: libc, unix:FILE, udp:IP:PORT or null"),
            value("syslog-target", "IP:PORT", "Also send syslog messages there, over UDP"),
        ])
        .next_help_heading("TLS options")
        .args([
            file("private-key", "The switch's private key").short('p'),
            file("certificate", "The certificate for that key").short('c'),
            file("ca-cert", "The authority that signs peers' certificates, or none").short('C'),
            file("bootstrap-ca-cert", "Like --ca-cert, but taken from the first peer if absent")
                .conflicts_with("ca-cert"),
            file("peer-ca-cert", "Further certificates to send to peers"),
            value("ssl-protocols", "LIST", "The TLS versions to allow, as a list or a range [default: TLSv1.2+]"),
            value("ssl-ciphers", "LIST", "The cipher suites of TLS 1.2, as an OpenSSL cipher list"),
            value("ssl-ciphersuites", "LIST", "The cipher suites of TLS 1.3, between colons"),
        ])
        .next_help_heading("Sandbox options")
        .args([
            optional(value("enable-dummy", "SCOPE", "Offer simulated interfaces and a clock that appctl can warp"))
                .value_parser([
                    clap::builder::PossibleValue::new("").hide(true),
                    clap::builder::PossibleValue::new("system"),
                    clap::builder::PossibleValue::new("override"),
                ]),
            value("dummy-numa", "NODES", "Simulate cores, by listing the NUMA node of each").value_parser(parse_numa),
            flag("disable-system", "Refuse bridges of datapath type system, unless they are simulated"),
            flag("disable-system-route", "Keep the kernel's routes out of the tunnels' routing table"),
        ])
}

/// Rewrites `-vSPEC` as `--verbose=SPEC`: clap has no short option whose value is both optional and attached.
fn attach_verbosity(argument: OsString) -> OsString {
    match argument.to_str().and_then(|text| text.strip_prefix("-v")) {
        Some(spec) if !spec.is_empty() => format!("--verbose={}", spec.trim_start_matches('=')).into(),
        _ => argument,
    }
}

/// Prints the manual page, the schema or a completion script, if one was asked for.
fn print_generated(program: &str, matches: &ArgMatches) -> Option<io::Result<()>> {
    let (mut command, mut text) = (command().name(program.to_owned()), Vec::new());
    if matches.get_flag("manual") {
        let page = clap_mangen::Man::new(command.version(crate::version::VERSION)).section("8");
        return Some(page.source(format!("Turnout {}", crate::version::VERSION)).render(&mut io::stdout()));
    }
    if matches.get_flag("schema") {
        return Some(writeln!(io::stdout(), "{:#}", ovsdb_lite::Schema::open_vswitch().to_json()));
    }
    clap_complete::generate(*matches.get_one::<Shell>("completions")?, &mut command, program, &mut text);
    Some(io::stdout().write_all(&text))
}

fn absolute(path: impl AsRef<Path>) -> PathBuf {
    std::path::absolute(&path).unwrap_or_else(|_| path.as_ref().to_owned())
}

impl Options {
    /// Parses the arguments, the first of which is the program. Prints help or an error and exits if they ask for it.
    pub(crate) fn parse(arguments: impl Iterator<Item = OsString>) -> Self {
        let arguments: Vec<OsString> = arguments.map(attach_verbosity).collect();
        let called = arguments.first().and_then(|path| Path::new(path).file_name());
        let program = called.map_or("vswitchd".into(), |name| name.to_string_lossy().into_owned());
        match command().name(program.clone()).version(crate::version::text(&program)).try_get_matches_from(arguments) {
            Ok(matches) => match print_generated(&program, &matches) {
                Some(printed) => std::process::exit(printed.is_err().into()),
                None => Self::from_matches(program, &matches),
            },
            Err(error) => {
                let _ = error.print();
                std::process::exit(error.use_stderr().into())
            }
        }
    }

    fn from_matches(program: String, matches: &ArgMatches) -> Self {
        let text = |name| matches.get_one::<String>(name).cloned();
        let list = |name| matches.get_many::<String>(name).into_iter().flatten().cloned().collect();
        let path = |name| matches.get_one::<OsString>(name).map(PathBuf::from);
        let named = |name| path(name).filter(|path| !path.as_os_str().is_empty());
        let run_dir = absolute(transport::dirs::run_dir());
        let default_log = || transport::dirs::log_dir().join(format!("{FILE_STEM}.log"));
        let ca_cert = path("ca-cert").map(|path| if path == Path::new("none") { path } else { absolute(path) });
        Self {
            program,
            database: text("database"),
            remotes: list("remote"),
            database_dir: absolute(transport::dirs::db_dir()),
            pidfile: run_dir.join(named("pidfile").unwrap_or_else(|| format!("{FILE_STEM}.pid").into())),
            overwrite_pidfile: matches.get_flag("overwrite-pidfile"),
            unixctl: named("unixctl"),
            run_dir,
            take_over: matches.get_flag("take-over"),
            detach: matches.get_flag("detach"),
            monitor: matches.get_flag("monitor"),
            chdir: !matches.get_flag("no-chdir"),
            user: text("user"),
            mlockall: matches.get_flag("mlockall"),
            self_confinement: !matches.get_flag("no-self-confinement"),
            log: LogOptions {
                specs: list("verbose"),
                file: path("log-file").map(|_| absolute(named("log-file").unwrap_or_else(default_log))),
                syslog_method: text("syslog-method"),
                syslog_target: text("syslog-target"),
            },
            tls: TlsOptions {
                private_key: path("private-key").map(absolute),
                certificate: path("certificate").map(absolute),
                ca_cert: ca_cert.or(path("bootstrap-ca-cert").map(absolute)),
                bootstrap: matches.contains_id("bootstrap-ca-cert"),
                peer_ca_cert: path("peer-ca-cert").map(absolute),
                policy: transport::TlsPolicy {
                    protocols: text("ssl-protocols"),
                    ciphers: text("ssl-ciphers"),
                    ciphersuites: text("ssl-ciphersuites"),
                },
            },
            dummy: text("enable-dummy").map(|scope| match scope.as_str() {
                "override" => Dummy::Override,
                "system" => Dummy::System,
                _ => Dummy::Additional,
            }),
            dummy_numa: matches.get_one::<Vec<u8>>("dummy-numa").cloned(),
            disable_system: matches.get_flag("disable-system"),
            disable_system_route: matches.get_flag("disable-system-route"),
        }
    }

    /// The control socket of the daemon with that pid.
    pub(crate) fn control_socket(&self, pid: u32) -> Option<PathBuf> {
        match &self.unixctl {
            Some(path) if path == Path::new("none") => None,
            Some(path) => Some(self.run_dir.join(path)),
            None => Some(self.run_dir.join(format!("{FILE_STEM}.{pid}.ctl"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Options {
        Options::parse(line.split(' ').map(OsString::from))
    }

    #[test]
    fn the_command_line_of_debians_start_script_is_understood() {
        let options = parse(
            "/usr/sbin/ovs-vswitchd unix:/run/db.sock -vconsole:emer -vsyslog:err -vfile:info --mlockall --no-chdir \
             --log-file=/var/log/v.log --pidfile=/run/v.pid --detach --monitor",
        );
        assert_eq!(options.program, "ovs-vswitchd");
        assert_eq!(options.log.specs, ["console:emer", "syslog:err", "file:info"]);
        assert_eq!(options.pidfile, Path::new("/run/v.pid"));
        assert!(options.detach && options.monitor && options.mlockall && !options.chdir);
    }

    #[test]
    fn an_optional_value_does_not_swallow_the_database() {
        for option in ["--pidfile", "--log-file", "-v", "--enable-dummy"] {
            let options = parse(&format!("vswitchd {option} tcp:127.0.0.1:6640"));
            assert_eq!(options.database.as_deref(), Some("tcp:127.0.0.1:6640"));
            assert!(options.pidfile.ends_with("ovs-vswitchd.pid"));
        }
    }
}
