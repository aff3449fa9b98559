//! `monitor` and `snoop`: print messages as they come, and take run-time commands.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use openflow::message::{
    Envelope, Header, Kind, Message, MonitorRequest, PacketInFormat, PacketOut, Request, SwitchConfig, print_message,
};
use openflow::text::{parse_hex_bytes, parse_number};
use openflow::{Protocols, Style, Version};
use transport::unixctl::{self, Call, Server};

use super::negotiation::Requirements;
use super::session::Session;
use super::settings::switch_config;
use super::{Context, diagnostics, json};
use crate::bail;
use crate::common::{Error, OVS_VERSION, Result, Stdout, program_name};

const RUNTIME_COMMANDS: &[(&str, &str)] = &[
    ("exit", ""),
    ("list-commands", ""),
    ("ofctl/barrier", ""),
    ("ofctl/block", ""),
    ("ofctl/packet-out", "\"in_port=<port> packet=<hex data> actions=...\""),
    ("ofctl/send", "OFMSG..."),
    ("ofctl/set-output-file", "FILE"),
    ("ofctl/unblock", ""),
    ("version", ""),
];
/// Where an extension message keeps its subtype, and the subtype of `NXT_RESUME`.
const SUBTYPE: std::ops::Range<usize> = 12..16;
const RESUME: u32 = 28;
/// How many messages are printed before commands and signals get a turn.
const BATCH: usize = 256;

/// A time since 1970 as `2026-01-31 23:59:59.999`.
pub fn utc(time: Duration) -> String {
    let (mut days, seconds) = (time.as_secs() / 86_400, time.as_secs() % 86_400);
    let is_leap = |year: u64| year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
    // The calendar repeats every 400 years.
    let (mut year, mut month) = (1970 + days / 146_097 * 400, 0);
    days %= 146_097;
    loop {
        let length = [31, 28 + u64::from(is_leap(year)), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month];
        let Some(later) = days.checked_sub(length) else { break };
        (days, year, month) = (later, year + u64::from(month == 11), (month + 1) % 12);
    }
    let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
    format!("{year}-{:02}-{:02} {hour:02}:{minute:02}:{second:02}.{:03}", month + 1, days + 1, time.subsec_millis())
}

pub fn snoop(context: &Context<'_>, _: &[&str]) -> Result<()> {
    context.settings.daemon.spawn()?;
    let session =
        Session::open_socket(context.target, "snoop", context.settings, Requirements::ANY).map_err(|error| {
            Error::new(format!("{error}\nOnly a bridge that is connected to a controller can be snooped."))
        })?;
    Monitor::new(context, session, false)?.run()
}

pub fn monitor(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (mut miss_len, mut invalid_ttl, mut resume, mut watches) = (None, false, false, Vec::new());
    let mut usable = Protocols::ANY;
    for &word in &words[1..] {
        match (word, word.strip_prefix("watch:")) {
            (_, Some(spec)) => {
                let id = u32::try_from(watches.len())?;
                let (watch, protocols) = context.parse(spec, |spec, names| MonitorRequest::parse(spec, id, names))?;
                usable &= protocols;
                watches.push(watch);
            }
            ("invalid_ttl", _) => {
                invalid_ttl = true;
                usable &= Protocols::of_version(Version::Of10)
                    | Protocols::of_version(Version::Of11)
                    | Protocols::of_version(Version::Of12);
            }
            ("resume", _) => resume = true,
            _ if word.starts_with(|first: char| first.is_ascii_digit()) => {
                miss_len = Some(parse_number(word, "miss length")?)
            }
            _ => bail!("{word}: unsupported \"monitor\" argument: give a length, invalid_ttl, resume or watch:"),
        }
    }
    // A management connection gets no packet-ins until it has set a length.
    let miss_len = miss_len.or(resume.then_some(u16::MAX));
    context.settings.daemon.spawn()?;
    let mut session = context.connect(Requirements::of(usable))?;
    let formats = context
        .settings
        .packet_in_format
        .map_or(vec![PacketInFormat::Nxt2, PacketInFormat::Nxt], |format| vec![format]);
    for format in formats {
        match session.attempt(&Message::SetPacketInFormat(format))? {
            None => break,
            Some(refusal)
                if context.settings.packet_in_format.is_some_and(|format| format != PacketInFormat::Standard) =>
            {
                return Err(diagnostics::refusal(&refusal));
            }
            Some(_) => {}
        }
    }
    let mut monitor = Monitor::new(context, session, true)?;
    monitor.resume = resume;
    if miss_len.is_some() || invalid_ttl {
        let old = switch_config(&mut monitor.session)?;
        let invalid_ttl_to_controller = if invalid_ttl { Some(true) } else { old.invalid_ttl_to_controller };
        let miss_send_len = miss_len.unwrap_or(old.miss_send_len);
        monitor.session.execute(&Message::SetConfig(SwitchConfig {
            invalid_ttl_to_controller,
            miss_send_len,
            ..old
        }))?;
    }
    for watch in watches {
        monitor.session.send(&Message::Request(Request::FlowMonitor(vec![watch])))?;
    }
    monitor.run()
}

/// Where a printed message came from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Switch,
    Send,
    PacketOut,
}

struct Monitor<'a> {
    context: &'a Context<'a>,
    session: Session,
    style: Style<'a>,
    /// As in `ovs-ofctl`, text goes to standard error. JSON goes to standard output, a message a line.
    output: Box<dyn Write>,
    /// False when snooping, where echoes are meant for others.
    answers: bool,
    /// Whether paused packets are sent on their way.
    resume: bool,
    blocked: bool,
    /// An `ofctl/barrier` command that waits for this transaction.
    barrier: Option<(u32, Call)>,
}

impl<'a> Monitor<'a> {
    fn new(context: &'a Context<'a>, session: Session, answers: bool) -> Result<Self> {
        let output: Box<dyn Write> =
            if context.settings.common.json { Box::new(Stdout::default()) } else { Box::new(std::io::stderr()) };
        Ok(Self {
            context,
            session,
            style: context.style()?,
            output,
            answers,
            resume: false,
            blocked: false,
            barrier: None,
        })
    }

    fn run(mut self) -> Result<()> {
        let (daemon, token) = (&self.context.settings.daemon, Token(0));
        let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(8));
        let stops: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
        stops.thread_block()?;
        let signals = SignalFd::with_flags(&stops, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        poll.registry().register(&mut SourceFd(&signals.as_raw_fd()), token, Interest::READABLE)?;
        poll.registry().register(self.session.stream(), token, Interest::READABLE)?;
        let pid_file = daemon.write_pid_file()?;
        let bind = |name: &str| {
            let path = transport::dirs::run_dir().join(name);
            Server::bind(&path, poll.registry(), token).map_err(|error| Error::io(path.display(), &error))
        };
        let mut server = match daemon.control_socket.as_deref() {
            Some("none") => None,
            Some(path) => Some(bind(path)?),
            // Someone who watches a remote switch need not be able to write to the run directory.
            None => bind(&format!("{}.{}.ctl", program_name(), std::process::id())).ok(),
        };
        daemon.finish_starting()?;
        loop {
            let mut busy = self.drain(server.as_mut())?;
            server.iter_mut().for_each(Server::notify);
            while let Some((server, request)) =
                server.as_mut().and_then(|server| server.next_call().map(|request| (server, request)))
            {
                if request.command == "exit" {
                    server.reply(request, Ok("".into()));
                    return Ok(());
                }
                self.command(server, request);
                busy = true;
            }
            if let Some(stop) = signals.read_signal()? {
                drop((server, pid_file));
                stops.thread_unblock()?;
                return Ok(nix::sys::signal::raise(Signal::try_from(stop.ssi_signo.cast_signed())?)?);
            }
            let due = server
                .as_ref()
                .and_then(Server::deadline)
                .map(|due| due.saturating_duration_since(std::time::Instant::now()));
            match poll.poll(&mut events, busy.then_some(Duration::ZERO).or(due)) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error.into()),
                _ => {}
            }
        }
    }

    /// Handles what has arrived. True if there may be more.
    fn drain(&mut self, mut server: Option<&mut Server>) -> Result<bool> {
        for _ in 0..BATCH {
            let Some(message) = (if self.blocked { None } else { self.session.try_receive()? }) else {
                return Ok(false);
            };
            self.print(Origin::Switch, &message)?;
            let Ok(envelope) = Envelope::open(&message) else { continue };
            match envelope.kind {
                Kind::EchoRequest if self.answers => self.session.answer_echo(&message)?,
                Kind::BarrierReply => {
                    if let (Some((_, request)), Some(server)) =
                        (self.barrier.take_if(|(xid, _)| *xid == envelope.xid), &mut server)
                    {
                        server.reply(request, Ok("".into()));
                    }
                }
                Kind::NxPacketIn2 if self.resume => {
                    let decoded = envelope.decode(self.session.protocol);
                    if matches!(decoded, Ok(Message::PacketIn(_, packet)) if packet.continuation.is_some()) {
                        // The continuation is the switch's own, so its bytes go back untouched.
                        let mut resume = message.clone();
                        resume[SUBTYPE].copy_from_slice(&RESUME.to_be_bytes());
                        self.send(&resume)?;
                    }
                }
                _ => {}
            }
        }
        Ok(true)
    }

    fn print(&mut self, origin: Origin, message: &[u8]) -> Result<()> {
        let settings = self.context.settings;
        let now = settings.timestamp.then(|| utc(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()));
        let text = if settings.common.json {
            let mut value = json::message(message);
            value["sent"] = (origin != Origin::Switch).into();
            if let Some(now) = now {
                value["time"] = now.into();
            }
            format!("{value}\n")
        } else {
            let (prefix, verbosity) = match origin {
                Origin::Switch => ("", settings.verbosity + 2),
                Origin::Send => ("send: ", settings.verbosity + 2),
                Origin::PacketOut => ("", settings.verbosity),
            };
            let mut text = now.map(|now| now + ": ").unwrap_or_default() + prefix;
            print_message(&mut text, message, self.style, verbosity);
            text
        };
        self.output.write_all(text.as_bytes()).and_then(|()| self.output.flush()).map_err(|error| match error.kind() {
            ErrorKind::BrokenPipe => Error::exit(141),
            _ => Error::io("cannot write the output", &error),
        })
    }

    fn send(&mut self, message: &[u8]) -> Result<()> {
        self.print(Origin::Send, message)?;
        self.session.write(message)
    }

    fn command(&mut self, server: &mut Server, request: Call) {
        let outcome = match (request.command.as_str(), &request.arguments[..]) {
            ("list-commands", _) => {
                return server.reply(request, Ok(unixctl::list_commands(RUNTIME_COMMANDS.iter().copied()).into()));
            }
            ("version", _) => {
                return server.reply(request, Ok(format!("{} (Open vSwitch) {OVS_VERSION}", program_name()).into()));
            }
            (name, _) if RUNTIME_COMMANDS.iter().all(|(known, _)| *known != name) => {
                Err(Error::new(unixctl::unknown_command(name)))
            }
            ("ofctl/barrier", []) if self.barrier.is_some() => Err(Error::new("already waiting for barrier reply")),
            ("ofctl/barrier", []) => match self.session.send(&Message::BarrierRequest) {
                Ok(xid) => return self.barrier = Some((xid, request)),
                Err(error) => Err(error),
            },
            (name @ ("ofctl/block" | "ofctl/unblock"), []) => {
                self.blocked = name == "ofctl/block";
                Ok(())
            }
            ("ofctl/set-output-file", [path]) => {
                File::create(path).map(|file| self.output = Box::new(file)).map_err(|error| Error::io(path, &error))
            }
            ("ofctl/send", messages @ [_, ..]) => messages.iter().try_for_each(|hex| self.send_hex(hex)),
            ("ofctl/packet-out", [text]) => self.packet_out(text),
            (name, _) => Err(Error::new(format!("wrong number of arguments for \"{name}\": see list-commands"))),
        };
        let answer =
            if request.command == "ofctl/send" { "sent\n".repeat(request.arguments.len()) } else { String::new() };
        server.reply(request, outcome.map(|()| answer.into()).map_err(|error| error.to_string()));
    }

    fn send_hex(&mut self, hex: &str) -> Result<()> {
        // `-mmmmmm` prints a message as one number, without its leading zero.
        let message = match hex.strip_prefix("0x") {
            Some(digits) => parse_hex_bytes(&format!("{}{digits}", "0".repeat(digits.len() % 2)))?,
            None => parse_hex_bytes(hex)?,
        };
        match Header::peek(&message) {
            None => bail!("a message has at least {} bytes", Header::LEN),
            Some(header) if header.length != message.len() => {
                bail!("the message has {} bytes, but its header says {}", message.len(), header.length)
            }
            Some(_) => self.send(&message),
        }
    }

    fn packet_out(&mut self, text: &str) -> Result<()> {
        let (packet, usable) = self.context.parse(text, PacketOut::parse)?;
        if (usable & Protocols::of_version(self.session.version())).is_empty() {
            bail!("this needs one of {usable}, and the connection is in {}", self.session.version());
        }
        let mut out = openflow::Writer::new();
        self.session.encode(&Message::PacketOut(packet), &mut out)?;
        self.print(Origin::PacketOut, out.as_slice())?;
        self.session.write(out.as_slice())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_follow_the_calendar() {
        assert_eq!(utc(Duration::ZERO), "1970-01-01 00:00:00.000");
        assert_eq!(utc(Duration::from_millis(951_868_799_999)), "2000-02-29 23:59:59.999");
        assert_eq!(utc(Duration::from_secs(4_107_542_400)), "2100-03-01 00:00:00.000");
    }
}
