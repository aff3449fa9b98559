//! The `log` crate's back end, in the manner of OVS's vlog: levels by module and destination, patterns, rate limits.
//!
//! Code anywhere uses the plain `log` macros. Each call site is rate limited here, so callers need not be.

mod levels;
mod pattern;
mod rate_limit;
mod syslog;

use std::borrow::Cow;
use std::fmt::Write as _;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;

use levels::{Destination, Level, Levels, Module};
use pattern::Line;
use rate_limit::RateLimits;
use syslog::Syslog;

/// What the command line says about logging.
#[derive(Debug, Default)]
pub(crate) struct LogOptions {
    pub specs: Vec<String>,
    pub file: Option<PathBuf>,
    pub syslog_method: Option<String>,
    pub syslog_target: Option<String>,
}

/// RFC 5424, for `--syslog-target`.
const REMOTE_PATTERN: &str = "<%B>1 %D{%Y-%m-%dT%H:%M:%S.###Z} %E %A %P %c - \u{feff}%m";

struct State {
    program: String,
    started: Option<Instant>,
    serial: u64,
    levels: Levels,
    /// Indexed by `Destination`.
    patterns: [Cow<'static, str>; 3],
    facility: Option<u8>,
    limits: RateLimits,
    unlimited: [bool; Module::COUNT],
    file: Option<File>,
    file_path: Option<PathBuf>,
    syslog: Syslog,
    remote_syslog: Syslog,
}

struct Logger(Mutex<State>);

static LOGGER: Logger = Logger(Mutex::new(State {
    program: String::new(),
    started: None,
    serial: 0,
    levels: Levels::new(),
    patterns: [
        Cow::Borrowed("%D{%Y-%m-%dT%H:%M:%SZ}|%05N|%c%T|%p|%m"),
        Cow::Borrowed("ovs|%05N|%c%T|%p|%m"),
        Cow::Borrowed("%D{%Y-%m-%dT%H:%M:%S.###Z}|%05N|%c%T|%p|%m"),
    ],
    facility: None,
    limits: RateLimits::new(),
    unlimited: [false; Module::COUNT],
    file: None,
    file_path: None,
    syslog: Syslog::Null,
    remote_syslog: Syslog::Null,
}));

impl State {
    fn wants(&self, module: Module, level: Level) -> bool {
        Destination::ALL.into_iter().any(|destination| level <= self.levels.get(module, destination))
    }

    fn emit(&mut self, module: Module, level: Level, message: &str) {
        self.serial += 1;
        let line = Line {
            program: &self.program,
            module: module.name(),
            level,
            facility: self.facility.unwrap_or(syslog::DAEMON),
            serial: self.serial,
            uptime: self.started.map(|started| started.elapsed()).unwrap_or_default(),
            time: SystemTime::now(),
            message: &escape_controls(message),
        };
        let wanted = Destination::ALL.into_iter().filter(|to| level <= self.levels.get(module, *to));
        // Write errors are ignored: a full disk or a closed terminal must not stop the switch.
        for destination in wanted {
            let text = || line.format(&self.patterns[destination as usize]);
            match destination {
                Destination::Console => drop(std::io::stderr().write_all((text() + "\n").as_bytes())),
                Destination::File => {
                    drop(self.file.as_ref().map(|mut file| file.write_all((text() + "\n").as_bytes())))
                }
                Destination::Syslog => {
                    self.syslog.send(&(line.format(self.syslog.prefix()) + &text()));
                    let remote = Line { facility: self.facility.unwrap_or(syslog::LOCAL0), ..line };
                    self.remote_syslog.send(&remote.format(REMOTE_PATTERN));
                }
            }
        }
    }
}

/// Keeps a message on one line and away from the terminal's controls, whatever names it quotes.
fn escape_controls(message: &str) -> String {
    let mut text = String::with_capacity(message.len());
    for character in message.trim_end().chars() {
        if character.is_control() {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}

impl log::Log for Logger {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        self.0.lock().wants(Module::of_target(metadata.target()), metadata.level().into())
    }

    fn log(&self, record: &log::Record) {
        let (module, level) = (Module::of_target(record.target()), record.level().into());
        let site = (record.file_static().unwrap_or_default(), record.line().unwrap_or_default());
        let dropped = match &mut *self.0.lock() {
            state if !state.wants(module, level) => None,
            state if level == Level::Debug || state.unlimited[module.index()] => Some(0),
            state => state.limits.admit(site, Instant::now()),
        };
        let Some(dropped) = dropped else { return };
        // Formatted outside the lock, since a `Display` may itself log.
        let mut message = record.args().to_string();
        if dropped > 0 {
            let _ = write!(message, " (dropped {dropped} messages like this due to excessive rate)");
        }
        self.0.lock().emit(module, level, &message);
    }

    fn flush(&self) {}
}

/// Starts logging. From here on a panic in any thread is logged and aborts the process, for its supervisor to restart.
pub(crate) fn start(program: &str, options: &LogOptions) -> Result<(), String> {
    let method = options.syslog_method.clone().or_else(|| std::env::var("OVS_SYSLOG_METHOD").ok());
    {
        let mut state = LOGGER.0.lock();
        state.program = program.to_owned();
        state.started = Some(Instant::now());
        state.file_path.clone_from(&options.file);
        state.syslog = Syslog::open(method.as_deref().unwrap_or("libc"))?;
        state.remote_syslog = options.syslog_target.as_deref().map_or(Ok(Syslog::Null), Syslog::udp)?;
    }
    log::set_logger(&LOGGER).map_err(|error| error.to_string())?;
    log::set_max_level(log::LevelFilter::Info);
    options.specs.iter().try_for_each(|spec| set(spec).map_err(|error| format!("processing \"{spec}\": {error}")))?;
    std::panic::set_hook(Box::new(|panic| abort(&panic.to_string())));
    reopen_file()
}

/// Logs why the process cannot go on, and aborts it.
pub(crate) fn abort(reason: &str) -> ! {
    match LOGGER.0.try_lock_for(std::time::Duration::from_secs(1)) {
        Some(mut state) => state.emit(Module::of_target(""), Level::Emergency, reason),
        None => drop(writeln!(std::io::stderr(), "{reason}")),
    }
    std::process::abort()
}

/// Logs the error that ends the process, except on the console, where the caller prints it plainly.
pub(crate) fn record_fatal(error: &str) {
    if set("console:off").is_ok() {
        LOGGER.0.lock().emit(Module::of_target(""), Level::Emergency, error);
    }
}

/// Applies one argument of `-v` or `vlog/set`.
pub(crate) fn set(spec: &str) -> Result<(), String> {
    let mut state = LOGGER.0.lock();
    match spec.split_once(':') {
        Some((keyword, rest)) if keyword.eq_ignore_ascii_case("pattern") => {
            let (word, pattern) = rest.split_once(':').ok_or("missing pattern")?;
            let only = Destination::parse(word);
            if only.is_none() && !word.eq_ignore_ascii_case("any") {
                return Err(format!("unknown destination \"{word}\""));
            }
            for destination in Destination::ALL.into_iter().filter(|each| only.is_none_or(|only| only == *each)) {
                state.patterns[destination as usize] = pattern.to_owned().into();
            }
        }
        Some((keyword, name)) if keyword.eq_ignore_ascii_case("facility") => {
            state.facility = Some(syslog::parse_facility(name).ok_or("invalid facility")?);
        }
        _ => state.levels.set(spec)?,
    }
    let debugging = state.levels.highest() == Level::Debug;
    log::set_max_level(if debugging { log::LevelFilter::Debug } else { log::LevelFilter::Info });
    Ok(())
}

pub(crate) fn list_levels() -> String {
    let state = LOGGER.0.lock();
    state.levels.list(&state.unlimited)
}

pub(crate) fn list_patterns() -> String {
    let state = LOGGER.0.lock();
    let mut text = format!("{0:9}{1:34}format\n{0:9}{2:34}------\n", "", "prefix", "------");
    for destination in [Destination::Syslog, Destination::Console, Destination::File] {
        let prefix = if destination == Destination::Syslog { state.syslog.prefix() } else { "none" };
        let _ = writeln!(text, "{:9}{prefix:34}{}", destination.name(), state.patterns[destination as usize]);
    }
    text
}

/// Turns rate limiting on or off for the named modules, or for all if none is named.
pub(crate) fn set_rate_limited(modules: &[String], limited: bool) -> Result<(), String> {
    let mut state = LOGGER.0.lock();
    if modules.is_empty() || modules.iter().any(|name| name.eq_ignore_ascii_case("any")) {
        state.unlimited = [!limited; Module::COUNT];
        return Ok(());
    }
    for name in modules {
        state.unlimited[Module::parse(name).ok_or("unknown module")?.index()] = !limited;
    }
    Ok(())
}

pub(crate) fn has_file() -> bool {
    LOGGER.0.lock().file_path.is_some()
}

pub(crate) fn close_file() {
    LOGGER.0.lock().file = None;
}

/// Opens the log file afresh, if there is one, as log rotation needs.
pub(crate) fn reopen_file() -> Result<(), String> {
    let Some(path) = LOGGER.0.lock().file_path.clone() else { return Ok(()) };
    let file = open_file(&path).map_err(|error| format!("cannot open log file {}: {error}", path.display()))?;
    LOGGER.0.lock().file = Some(file);
    log::info!("opened log file {}", path.display());
    Ok(())
}

fn open_file(path: &Path) -> std::io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_cannot_forge_a_line_or_drive_the_terminal() {
        assert_eq!(super::escape_controls("port é\n|ERR|\u{1b}[2J\n"), "port é\\n|ERR|\\u{1b}[2J");
    }
}
