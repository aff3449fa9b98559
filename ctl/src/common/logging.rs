//! A tool's log: standard error, `--log-file` and syslog, each with a level that `-v` sets.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;

use clap::ArgMatches;
use log::{Level, LevelFilter, Log, Metadata, Record};

use super::{Error, Result, program_name, warn};
use crate::bail;

const DESTINATIONS: [&str; 3] = ["console", "file", "syslog"];
const SYSLOG_DAEMON_FACILITY: u8 = 3;

struct Logger {
    /// In the order of [`DESTINATIONS`].
    levels: [LevelFilter; 3],
    file: Option<File>,
    /// `unix:FILE` and `udp:IP:PORT` addresses.
    syslog: Vec<String>,
}

impl Logger {
    /// Applies one `-v` specification. A tool is one module, so a module's name is ignored.
    fn set_levels(&mut self, specification: &str) {
        let words: Vec<_> = specification.split([' ', ',', ':']).map(str::to_lowercase).collect();
        let has = |wanted: &str| words.iter().any(|word| word == wanted);
        // The log's format is fixed. Wrappers pass these to every run, and take any standard error for a failure.
        if has("pattern") || has("facility") {
            return;
        }
        let names = [
            ("off", LevelFilter::Off),
            ("emer", LevelFilter::Off),
            ("err", LevelFilter::Error),
            ("warn", LevelFilter::Warn),
            ("info", LevelFilter::Info),
        ];
        let level = names.into_iter().find(|(name, _)| has(name)).map_or(LevelFilter::Debug, |(_, level)| level);
        for (destination, current) in DESTINATIONS.into_iter().zip(&mut self.levels) {
            if has(destination) || !DESTINATIONS.into_iter().any(has) {
                *current = level;
            }
        }
    }
}

fn send_syslog(address: &str, line: &str) -> std::io::Result<usize> {
    match address.strip_prefix("udp:") {
        Some(peer) => {
            UdpSocket::bind(if peer.starts_with('[') { "[::]:0" } else { "0.0.0.0:0" })?.send_to(line.as_bytes(), peer)
        }
        None => {
            let socket = UnixDatagram::unbound()?;
            socket.set_nonblocking(true)?;
            socket.send_to(line.as_bytes(), address.trim_start_matches("unix:"))
        }
    }
}

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    // A log that cannot be written must not stop the command, so failures are ignored.
    fn log(&self, record: &Record<'_>) {
        let [console, file, syslog] = self.levels.map(|level| record.level() <= level);
        let text = record.args().to_string();
        if console {
            warn(&text);
        }
        if let Some(mut file) = self.file.as_ref().filter(|_| file) {
            let seconds = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
            let _ = file.write_all(
                format!("{seconds:.3}|{}|{}|{}\n", program_name(), record.level(), text.escape_debug()).as_bytes(),
            );
        }
        let severity = match record.level() {
            Level::Error => 3,
            Level::Warn => 4,
            Level::Info => 5,
            Level::Debug | Level::Trace => 7,
        };
        for address in self.syslog.iter().filter(|_| syslog) {
            let _ =
                send_syslog(address, &format!("<{}>{}: {text}", SYSLOG_DAEMON_FACILITY * 8 + severity, program_name()));
        }
    }

    fn flush(&self) {}
}

pub(super) fn start(matches: &ArgMatches) -> Result<()> {
    let text = |name| matches.get_one::<String>(name).cloned();
    let mut logger =
        Logger { levels: [LevelFilter::Warn, LevelFilter::Info, LevelFilter::Info], file: None, syslog: Vec::new() };
    matches
        .get_many::<String>("verbose")
        .into_iter()
        .flatten()
        .for_each(|specification| logger.set_levels(specification));
    if matches.try_get_one::<bool>("no-syslog").is_ok_and(|flag| flag == Some(&true)) {
        logger.set_levels("syslog:warn");
    }
    if let Some(name) = text("log-file") {
        let path = if name.is_empty() { transport::dirs::log_dir().join(program_name() + ".log") } else { name.into() };
        let opened = OpenOptions::new().append(true).create(true).open(&path);
        logger.file = Some(opened.map_err(|error| Error::io(path.display(), &error))?);
    }
    match text("syslog-method").or_else(|| std::env::var("OVS_SYSLOG_METHOD").ok()).as_deref() {
        None | Some("libc") => logger.syslog.push("unix:/dev/log".into()),
        Some("null") => {}
        Some(method) if method.starts_with("unix:") || method.starts_with("udp:") => logger.syslog.push(method.into()),
        Some(method) => bail!("unsupported syslog method \"{method}\"; use libc, unix:FILE, udp:IP:PORT or null"),
    }
    logger.syslog.extend(text("syslog-target").map(|target| format!("udp:{target}")));
    log::set_max_level(logger.levels.into_iter().max().unwrap_or(LevelFilter::Off));
    Ok(log::set_boxed_logger(Box::new(logger))?)
}
