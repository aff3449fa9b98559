//! A list of changes: parsed whole before any is made, then sent one by one or as a bundle.

use std::num::NonZero;

use indicatif::{ProgressBar, ProgressStyle};
use openflow::action::{exact_protocols, walk};
use openflow::message::{BundleCommand, BundleControl, BundleFlags, Envelope, Kind, Message, hex_dump};
use openflow::{Action, Error as Refusal, Names, ParseError, Protocol, Protocols, Version, Writer};

use super::negotiation::{Preference, Requirements};
use super::session::Session;
use super::text_file::{Line, TextFile, plain_text};
use super::{Context, diagnostics};
use crate::bail;
use crate::common::{self, Error, Result, warn};

/// Lists of at least this many changes are parsed on several cores, and show their progress on a terminal.
const LONG_LIST: usize = 2000;
/// A bundle is written whenever this many bytes are ready, so that the switch works while the rest is encoded.
const WRITE_SIZE: usize = 64 << 10;
/// The refusals within a bundle that are shown. The rest are counted.
const MAX_REFUSALS: usize = 10;

/// Makes a message of one line, and says which protocols can carry it.
pub trait Parser: Fn(&str, &Names) -> Result<(Message, Protocols), ParseError> + Sync {}
impl<T: Fn(&str, &Names) -> Result<(Message, Protocols), ParseError> + Sync> Parser for T {}

pub struct Change {
    pub message: Message,
    pub usable: Protocols,
    /// The protocols that send it without losing anything.
    exact: Protocols,
    /// Zero if it came from no file.
    line: usize,
}

impl Change {
    pub fn new((message, usable): (Message, Protocols), line: usize) -> Self {
        let exact = match &message {
            Message::FlowMod(flow) if flow.importance != 0 => {
                exact_protocols(&flow.actions) & Protocols::since(Version::Of14)
            }
            Message::FlowMod(flow) => exact_protocols(&flow.actions),
            Message::GroupMod(change) => change.group.exact_protocols(),
            Message::PacketOut(packet) => exact_protocols(&packet.actions),
            _ => Protocols::ANY,
        };
        Self { message, usable, exact: exact & usable, line }
    }

    /// The first action that `protocol` would turn into another, among those that `wanted` picks.
    fn altered_action(&self, protocol: Protocol, wanted: fn(&Action) -> bool) -> Option<&Action> {
        let lists: Vec<&[Action]> = match &self.message {
            _ if self.exact.contains(protocol) => return None,
            Message::FlowMod(flow) => vec![&flow.actions],
            Message::PacketOut(packet) => vec![&packet.actions],
            Message::GroupMod(change) => change.group.buckets.iter().map(|bucket| &bucket.actions[..]).collect(),
            _ => return None,
        };
        let mut found = None;
        for actions in lists {
            walk(actions, &mut |action| {
                if wanted(action) && !exact_protocols(std::slice::from_ref(action)).contains(protocol) {
                    found = found.or(Some(action));
                }
            });
        }
        found
    }
}

#[derive(Default)]
pub struct Changes {
    file: String,
    pub list: Vec<Change>,
}

impl From<Vec<Change>> for Changes {
    fn from(list: Vec<Change>) -> Self {
        Self { file: String::new(), list }
    }
}

impl Changes {
    /// One argument, or the lines of standard input for `-`.
    pub fn from_argument(context: &Context<'_>, text: &str, parse: impl Parser) -> Result<Self> {
        if text == "-" {
            return Self::from_file(context, text, parse);
        }
        Ok(vec![Change::new(context.parse(&plain_text(text), parse)?, 0)].into())
    }

    pub fn from_file(context: &Context<'_>, path: &str, parse: impl Parser) -> Result<Self> {
        let source = TextFile::read(path)?;
        let parse_line = |line: &Line<'_>| match context.resolve(|names| parse(line.text, names)) {
            Ok(parsed) => Ok(Change::new(parsed, line.number)),
            Err(failure) => Err(diagnostics::parse_error(failure, Some(format!("{path}:{}", line.number)), line.text)),
        };
        let parse_part = |lines: &[Line<'_>]| {
            let mut list = Vec::with_capacity(lines.len());
            lines.iter().try_for_each(|line| parse_line(line).map(|change| list.push(change))).map(|()| list)
        };
        let lines = source.lines();
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        let share = if lines.len() < LONG_LIST { LONG_LIST } else { lines.len().div_ceil(cores()) };
        let list = std::thread::scope(|scope| {
            let mut parts = lines.chunks(share);
            let first = parts.next().unwrap_or_default();
            let workers: Vec<_> = parts.map(|part| scope.spawn(|| parse_part(part))).collect();
            let mut list = parse_part(first)?;
            for worker in workers {
                list.append(&mut worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok::<_, Error>(list)
        })?;
        Ok(Self { file: source.name, list })
    }

    /// `FILE:LINE: `, or nothing for a change from no file.
    fn place(&self, change: &Change) -> String {
        if change.line == 0 { String::new() } else { format!("{}:{}: ", self.file, change.line) }
    }

    /// What the changes ask of a connection. Fails at the first that no protocol in `allowed` can carry.
    pub fn requirements(&self, allowed: Protocols) -> Result<Requirements> {
        let mut requirements = Requirements::ANY;
        for change in &self.list {
            if (change.usable & allowed).is_empty() {
                let why = match &change.message {
                    Message::FlowMod(flow) => flow.explain_unusable(allowed),
                    _ => {
                        format!(
                            "this needs one of {}: {}",
                            change.usable,
                            diagnostics::option_for(change.usable, allowed)
                        )
                    }
                };
                bail!("{}{why}", self.place(change));
            } else if (requirements.usable & change.usable & allowed).is_empty() {
                let (earlier, this) = (requirements.usable & allowed, change.usable & allowed);
                bail!(
                    "{}this needs one of {this}, but earlier lines need {earlier}: load them apart",
                    self.place(change)
                );
            }
            requirements.usable &= change.usable;
            requirements.exact &= change.exact;
        }
        Ok(requirements)
    }

    /// Makes the changes, as a bundle if `atomic`.
    pub fn apply(self, context: &Context<'_>, atomic: bool) -> Result<()> {
        let preference = if atomic { Preference::Bundle } else { Preference::Plain };
        let requirements = Requirements {
            preference,
            ..self.requirements(Requirements { preference, ..Requirements::ANY }.allowed(context.settings))?
        };
        let mut session = context.connect(requirements)?;

        self.warn_of_loss(session.protocol);
        let progress = self.progress();
        let outcome = if atomic {
            self.send_bundle(&mut session, &progress)
        } else {
            self.send_each(&mut session, &progress, context.settings.verbosity)
        };
        progress.finish_and_clear();
        // The process is about to end, which frees a long list much faster.
        std::mem::forget(self);
        outcome
    }

    /// Warns of the first change that `protocol` alters, and of the first that loses a mask, which matters more.
    pub fn warn_of_loss(&self, protocol: Protocol) {
        let mut lossy = self.list.iter().filter(|change| !change.exact.contains(protocol));
        let (version, is_masked) = (protocol.version(), |action: &Action| matches!(action, Action::SetField(_)));
        if let Some(change) = lossy.clone().find(|change| change.altered_action(protocol, is_masked).is_none()) {
            let action = change.altered_action(protocol, |_| true);
            let what = action.map_or("all of this".to_owned(), |action| format!("action \"{action}\""));
            let remedy = change.exact.iter().next().map(|exact| format!("; {} can", exact.version()));
            warn(&format!(
                "{}warning: {version} cannot carry {what} as written{}",
                self.place(change),
                remedy.unwrap_or_default()
            ));
        }
        if let Some((change, action)) =
            lossy.find_map(|change| Some((change, change.altered_action(protocol, is_masked)?)))
        {
            warn(&format!(
                "{}warning: action \"{action}\" loses its mask in {version} and overwrites the whole field: \
                 use -O OpenFlow13, or write it with load",
                self.place(change)
            ));
        }
    }

    /// Drawn only on a terminal.
    fn progress(&self) -> ProgressBar {
        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} changes, {eta} left");
        match style {
            Ok(style) if self.list.len() >= LONG_LIST => ProgressBar::new(self.list.len() as u64).with_style(style),
            _ => ProgressBar::hidden(),
        }
    }

    fn encode_error(&self, change: &Change, error: Refusal, version: Version) -> Error {
        Error::new(format!("{}this cannot be sent: {}", self.place(change), diagnostics::unencodable(error, version)))
    }

    /// Each change waits for the one before it, so that none follows one that failed.
    fn send_each(&self, session: &mut Session, progress: &ProgressBar, verbosity: u8) -> Result<()> {
        let mut scratch = Writer::new();
        for change in &self.list {
            scratch.truncate(0);
            let encoded = change.message.encode(session.protocol, 0, &mut scratch);
            encoded.map_err(|error| self.encode_error(change, error, session.version()))?;
        }
        for (done, change) in self.list.iter().enumerate() {
            if verbosity >= 5 && matches!(change.message, Message::FlowMod(_)) {
                common::print(&as_hex(&change.message.to_bytes(session.protocol, session.coming_xid())?, verbosity))?;
            }
            if let Some(refusal) = session.attempt(&change.message)? {
                let summary = match done {
                    0 => String::new(),
                    _ => format!("\nChanges made before it: {done}. With --bundle, all are made or none."),
                };
                let advice = format!("{}{}{summary}", self.place(change), diagnostics::advice(&refusal));
                return Err(Error::new(advice).after(&diagnostics::quote(&refusal)));
            }
            progress.inc(1);
        }
        Ok(())
    }

    fn send_bundle(&self, session: &mut Session, progress: &ProgressBar) -> Result<()> {
        let flags = BundleFlags::ATOMIC | BundleFlags::ORDERED;
        let control = |command| Message::BundleControl(BundleControl { id: 0, command, flags });
        session.ask(&control(BundleCommand::OpenRequest))?;
        let first_xid = session.coming_xid();
        let mut out = Writer::new();
        for (sent, change) in self.list.iter().enumerate() {
            let encoded = change.message.encode_bundled(0, flags, session.protocol, session.next_xid(), &mut out);
            encoded.map_err(|error| self.encode_error(change, error, session.version()))?;
            if out.len() >= WRITE_SIZE {
                session.write(out.as_slice())?;
                out.truncate(0);
                progress.set_position(sent as u64);
            }
        }
        // A refused addition leaves the bundle open without it, so all must have been accepted before the commit.
        let barrier = session.encode(&Message::BarrierRequest, &mut out)?;
        session.write(out.as_slice())?;
        self.await_reply(session, first_xid, barrier, &Message::BarrierRequest)?;
        let commit = control(BundleCommand::CommitRequest);
        let xid = session.send(&commit)?;
        self.await_reply(session, first_xid, xid, &commit)
    }

    /// Waits for the reply to `request`, whose ID is `awaited`, and fails if anything was refused by then. Hanging up
    /// discards the bundle.
    fn await_reply(&self, session: &mut Session, first_xid: u32, awaited: u32, request: &Message) -> Result<()> {
        let (mut errors, mut advice, mut count) = (Vec::new(), Vec::new(), 0);
        loop {
            let message = session.receive()?;
            let Ok(Envelope { kind, xid, .. }) = Envelope::open(&message) else { continue };
            if kind == Kind::Error {
                // The commit fails because a change did, which needs no advice of its own.
                let is_cause = xid != awaited || count == 0;
                count += usize::from(is_cause);
                if count <= MAX_REFUSALS {
                    let change = self.list.get(xid.wrapping_sub(first_xid) as usize);
                    let refused = change.map_or(request, |change| &change.message).to_bytes(session.protocol, xid)?;
                    errors.push(match diagnostics::refusal_code(&message) {
                        Some(code) => format!("Error {code} for: {}", diagnostics::quote(&refused)),
                        None => diagnostics::quote(&message),
                    });
                    let place = change.map(|change| self.place(change)).unwrap_or_default();
                    advice.extend(is_cause.then(|| place + diagnostics::advice(&message)));
                }
            }
            if xid == awaited && matches!(kind, Kind::Error | Kind::BarrierReply | Kind::BundleControl) {
                break;
            }
        }
        if count == 0 {
            return Ok(());
        } else if count > MAX_REFUSALS {
            advice.push(format!("Further changes refused: {}.", count - MAX_REFUSALS));
        }
        Err(Error::new(format!("{}\nNothing was changed.", advice.join("\n"))).after(&errors.join("\n")))
    }
}

/// A flow-mod's bytes: a table at `-mmmmm`, and beyond that one number, which `ofctl/send` takes.
fn as_hex(message: &[u8], verbosity: u8) -> String {
    let mut text = String::new();
    if verbosity == 5 {
        hex_dump(&mut text, message, true);
        return text;
    }
    text.extend(message.iter().map(|byte| format!("{byte:02x}")));
    format!("0x{}\n", text.trim_start_matches('0'))
}
