//! One OpenFlow connection, without its socket: framing, probes, and what the peer has asked for.

mod asynchronous;
mod bundle;
mod flow_monitor;
mod handover;
mod hello;
mod multipart;
mod output;
mod rate_limit;
mod stream;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use openflow::message::{
    AsyncConfig, ErrorMessage, Header, Hello, Message, PacketInFormat, Role, describe, split_messages,
};
use openflow::{Error, Protocol, Version};

pub(crate) use asynchronous::{PUNTS_PER_RUN, Removal};
pub(crate) use bundle::Bundle;
pub(crate) use flow_monitor::Monitors;
pub use handover::SessionState;
use multipart::{PART_TIMEOUT, Unfinished};
use output::Output;
use rate_limit::RateLimiter;

use crate::config::ControllerConfig;
use crate::id::SessionId;

/// Unprocessed input beyond which the socket is not read.
const INPUT_WINDOW: usize = 128 << 10;
/// A peer that has not said hello by then is dropped, unless its probe interval is shorter.
const HELLO_TIMEOUT: Duration = Duration::from_secs(60);
/// Errors logged for a session in a minute. The others are only sent.
const LOGGED_ERRORS: u32 = 10;
/// What a primary controller's `miss_send_len` starts as (OpenFlow 1.0, 5.3.2).
const DEFAULT_MISS_SEND_LEN: u16 = 128;
/// Packet-ins that may wait for a socket, unless configured. Further ones are dropped.
const DEFAULT_QUEUE_SIZE: usize = 100;
/// The types of an echo request and its reply, in every version.
const ECHO_TYPES: [u8; 2] = [2, 3];

/// Who is at the other end of a session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peer {
    /// The controller with this [`ControllerConfig::target`]. A passive target may have many sessions.
    Controller(String),
    /// A client of the bridge's management socket.
    Management,
    /// A client of the snoop socket, who gets copies of a primary controller's messages.
    Snoop,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum State {
    AwaitingHello,
    Established,
    /// The peer has gone, for this reason. The requests that it left behind are still carried out.
    Draining(String),
    /// The switch has given up on the peer, for this reason.
    Ended(String),
}

/// What the daemon has yet to hear about a session.
#[derive(Default)]
pub(crate) struct Signals {
    pub established: bool,
    pub status_changed: bool,
    /// It may be read again.
    pub readable: bool,
}

pub(crate) struct Session {
    pub id: SessionId,
    pub peer: Peer,
    /// The bridge and the connection, for the log.
    pub name: String,
    pub config: ControllerConfig,
    pub state: State,
    pub signals: Signals,
    /// What was offered in our hello.
    versions: Hello,
    pub protocol: Protocol,
    input: Vec<u8>,
    consumed: usize,
    pub output: Output,
    /// When the peer last sent or read something.
    pub last_activity: Instant,
    /// When the unanswered probe was sent.
    probed: Option<Instant>,
    /// Whether the peer has done more than say hello, and so counts as being in charge.
    pub admitted: bool,
    /// The start of the current minute of logged errors, and their count.
    errors: (Instant, u32),

    pub role: Role,
    pub controller_id: u16,
    pub miss_send_len: u16,
    pub async_config: AsyncConfig,
    pub packet_in_format: PacketInFormat,
    /// For table misses and for actions.
    limiters: Option<[RateLimiter; 2]>,
    pub bundles: BTreeMap<u32, Bundle>,
    pub monitors: Monitors,
    /// By transaction ID.
    unfinished: BTreeMap<u32, Unfinished>,
}

impl Session {
    /// Starts with a hello that offers `versions`.
    pub fn new(
        id: SessionId,
        peer: Peer,
        name: String,
        config: ControllerConfig,
        versions: Hello,
        now: Instant,
    ) -> Self {
        let mut session = Self {
            id,
            peer,
            name,
            state: State::AwaitingHello,
            signals: Signals::default(),
            versions,
            protocol: Protocol::standard(versions.known().next_back().unwrap_or(Version::Of10)),
            input: Vec::new(),
            consumed: 0,
            output: Output::default(),
            last_activity: now,
            probed: None,
            admitted: false,
            errors: (now, 0),
            role: Role::Equal,
            controller_id: 0,
            miss_send_len: if config.primary { DEFAULT_MISS_SEND_LEN } else { 0 },
            async_config: AsyncConfig::default(),
            packet_in_format: PacketInFormat::Standard,
            limiters: limiters(&config, now),
            bundles: BTreeMap::new(),
            monitors: Monitors::default(),
            unfinished: BTreeMap::new(),
            config,
        };
        session.send(&Message::Hello(versions), 0);
        coverage::Event::SessionOpened.count();
        session
    }

    pub fn configure(&mut self, config: ControllerConfig, now: Instant) {
        if (config.rate_limit, config.burst_limit) != (self.config.rate_limit, self.config.burst_limit) {
            self.limiters = limiters(&config, now);
        }
        self.config = config;
    }

    pub fn version(&self) -> Version {
        self.protocol.version()
    }

    pub fn is_established(&self) -> bool {
        self.state == State::Established
    }

    pub fn is_idle(&self) -> bool {
        self.probed.is_some()
    }

    /// Whether it has yet to answer a probe that was sent at `since` or later.
    pub fn was_probed(&self, since: Instant) -> bool {
        self.is_established() && self.probed >= Some(since)
    }

    pub fn end(&mut self, reason: impl Into<String>) {
        if matches!(self.state, State::AwaitingHello | State::Established) {
            self.state = State::Ended(reason.into());
        } else {
            self.consumed = self.input.len();
        }
    }

    /// The peer has gone.
    pub fn hang_up(&mut self, reason: &str) {
        if self.state == State::AwaitingHello && self.has_request() {
            let input = self.take_input();
            self.receive_first(&input);
            self.return_input(input);
        }
        if !self.is_established() {
            self.consumed = self.input.len();
        }
        self.state = State::Draining(reason.to_owned());
        self.output.discard();
    }

    fn note_activity(&mut self, now: Instant) {
        self.last_activity = now;
        self.signals.status_changed |= self.probed.take().is_some();
    }

    pub fn wants_input(&self) -> bool {
        self.input.len() - self.consumed < INPUT_WINDOW
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        self.input.drain(..self.consumed);
        self.consumed = 0;
        self.input.extend_from_slice(bytes);
        self.note_activity(now);
    }

    /// The socket took `count` bytes. A peer that is slowly reading a long reply is alive, though a probe could not
    /// reach it.
    pub fn sent(&mut self, count: usize, now: Instant) {
        if count > 0 && self.output.is_backed_up() {
            self.note_activity(now);
        }
        for message in split_messages(self.output.take_unlogged()) {
            log::debug!("{}: sent: {}", self.name, describe(message));
        }
        let messages = self.output.advance(count);
        [coverage::Event::MessageSent, coverage::Event::MessageLeft].into_iter().for_each(|event| event.add(messages));
    }

    /// Whether a whole message waits, and there is room for its reply.
    pub fn has_request(&self) -> bool {
        let waiting = &self.input[self.consumed.min(self.input.len())..];
        self.takes_requests() && Header::peek(waiting).is_some_and(|header| header.length <= waiting.len())
    }

    fn takes_requests(&self) -> bool {
        !matches!(self.state, State::Ended(_)) && !self.output.is_backed_up()
    }

    /// Whether it is the peer's turn, so that its silence counts against its bundles and unfinished requests.
    fn waits_for_peer(&self) -> bool {
        self.takes_requests() && !self.has_request()
    }

    /// Moves the input out, so that requests can be read from it while the session changes.
    pub fn take_input(&mut self) -> Vec<u8> {
        self.signals.readable |= !self.wants_input();
        std::mem::take(&mut self.input)
    }

    pub fn return_input(&mut self, input: Vec<u8>) {
        if self.consumed < input.len() {
            self.input = input;
        } else {
            self.consumed = 0;
        }
    }

    fn next_message<'a>(&mut self, input: &'a [u8]) -> Option<(Header, &'a [u8])> {
        let waiting = input.get(self.consumed..).filter(|_| self.takes_requests())?;
        let header = Header::peek(waiting)?;
        if header.length < Header::LEN {
            self.end(format!("it sent a message that claims to be {} bytes long", header.length));
            self.consumed = input.len();
            return None;
        }
        let message = waiting.get(..header.length)?;
        self.consumed += header.length;
        coverage::Event::MessageReceived.count();
        if log::log_enabled!(log::Level::Debug) {
            log::debug!("{}: received: {}", self.name, describe(message));
        }
        Some((header, message))
    }

    /// The next request in `input`, from [`Self::take_input`]. The hello exchange happens in here. With `only_echoes`,
    /// any other waits.
    pub fn next_request<'a>(&mut self, input: &'a [u8], only_echoes: bool) -> Option<(Header, &'a [u8])> {
        if self.state == State::AwaitingHello {
            self.receive_first(input);
        }
        if only_echoes && !ECHO_TYPES.contains(&Header::peek(input.get(self.consumed..)?)?.type_code) {
            return None;
        }
        let (header, message) = self.next_message(input)?;
        self.output.tap_received(message);
        coverage::Event::Request.count();
        Some((header, message))
    }

    /// Queues a message, unless the session's version lacks it.
    pub fn send(&mut self, message: &Message, xid: u32) {
        self.send_as(self.protocol, message, xid);
    }

    /// The same in another protocol, for an answer that a peer of another version must be able to read.
    fn send_as(&mut self, protocol: Protocol, message: &Message, xid: u32) {
        if let Err(error) = message.encode(protocol, xid, self.output.writer()) {
            log::debug!("{}: a message could not be encoded: {error}", self.name);
        }
    }

    pub fn may_log_error(&mut self, now: Instant) -> bool {
        if now >= self.errors.0 + Duration::from_secs(60) {
            self.errors = (now, 0);
        }
        self.errors.1 = self.errors.1.saturating_add(1);
        self.errors.1 <= LOGGED_ERRORS
    }

    pub fn warn(&mut self, warning: &str, now: Instant) {
        if self.may_log_error(now) {
            log::warn!("{}: {warning}", self.name);
        }
    }

    /// Answers `request` with an error, in the request's version if that is a known one.
    pub fn refuse(&mut self, error: Error, request: &[u8], now: Instant) {
        if self.may_log_error(now) {
            let name = openflow::message::Envelope::open(request).map_or("malformed", |envelope| envelope.name());
            log::info!("{}: sending {error} error reply to {name} message", self.name);
        }
        let header = Header::peek(request);
        let version = header.and_then(|header| Version::from_wire(header.version)).unwrap_or(self.version());
        let (message, xid) = (ErrorMessage::new(error, version, request), header.map_or(0, |header| header.xid));
        self.send_as(Protocol::standard(version), &Message::Error(message), xid);
    }

    fn probe_deadline(&self) -> Option<Instant> {
        let interval = self.config.inactivity_probe;
        match self.state {
            State::AwaitingHello => {
                Some(self.last_activity + interval.map_or(HELLO_TIMEOUT, |each| HELLO_TIMEOUT.min(each * 2)))
            }
            State::Established => self.probed.unwrap_or(self.last_activity).checked_add(interval?),
            State::Draining(_) | State::Ended(_) => None,
        }
    }

    /// Sends what is due: a probe, paced packet-ins, the next part of a long reply.
    pub fn run(&mut self, bundle_timeout: Duration, now: Instant) {
        if self.probe_deadline().is_some_and(|deadline| deadline <= now) && !self.has_request() {
            let seconds = |since: Instant| now.duration_since(since).as_secs();
            match self.probed {
                _ if !self.is_established() => {
                    self.end(format!("no hello after {} seconds", seconds(self.last_activity)))
                }
                Some(sent) => self.end(format!("no response to inactivity probe after {} seconds", seconds(sent))),
                None => {
                    self.send(&Message::EchoRequest(Vec::new()), 0);
                    self.probed = Some(now);
                    self.signals.status_changed = true;
                }
            }
        }
        if self.waits_for_peer() {
            self.expire_bundles(bundle_timeout, now);
            self.expire_parts(now);
        }
        self.release_packet_ins(now);
        self.output.fill(now);
        if self.output.is_overflowing() {
            self.end("it does not read the messages sent to it");
        }
        if matches!(self.state, State::Draining(_)) {
            self.output.discard();
        }
    }

    pub fn next_deadline(&self, bundle_timeout: Duration) -> Option<Instant> {
        let over = matches!(self.state, State::Draining(_) | State::Ended(_));
        if over || self.has_request() || self.output.can_fill() || self.may_resume_monitors() {
            return Some(self.last_activity);
        }
        let bundles = self.bundles.values().filter_map(|bundle| bundle.touched.checked_add(bundle_timeout));
        let limiters = self.limiters.iter().flatten().filter_map(RateLimiter::next_deadline);
        let parts = self.unfinished.values().map(|request| request.touched + PART_TIMEOUT);
        bundles.chain(parts).filter(|_| self.waits_for_peer()).chain(limiters).chain(self.probe_deadline()).min()
    }
}

fn limiters(config: &ControllerConfig, now: Instant) -> Option<[RateLimiter; 2]> {
    let rate = config.rate_limit.filter(|rate| *rate > 0)?;
    Some([(); 2].map(|()| RateLimiter::new(rate, config.burst_limit, now)))
}

/// As much of a request as an error must quote.
fn opening(message: &[u8]) -> Vec<u8> {
    message[..message.len().min(64)].to_vec()
}
