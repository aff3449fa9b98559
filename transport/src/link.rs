//! A connection for an event loop: it queues output, probes a silent peer and, if outgoing, connects again.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::time::Instant;

use mio::{Interest, Registry, Token};

use crate::connecting::Connecting;
use crate::reconnect::{Due, Reconnect};
use crate::{Endpoint, LinkState, LinkStatus, SocketOptions, Stream, Timers, describe};

/// A nearly empty output queue keeps at most this much memory.
const KEPT_CAPACITY: usize = 64 << 10;

/// What [`Link::poll`] reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// An outgoing link is up. An accepted link starts connected and does not report this.
    Connected,
    /// An attempt to connect failed, for this reason. Another follows.
    Failed(String),
    /// The connection ended, for this reason. An accepted link is finished; an outgoing one tries again.
    Disconnected(String),
    /// The peer has been silent: send it an echo request.
    Probe,
}

/// One peer.
///
/// When the token has an event or [`Link::deadline`] passes: [`read`](Link::read) until it gives 0 (or remember to
/// come back, since mio reports only edges), [`send`](Link::send) replies, and [`poll`](Link::poll) until it gives
/// `None`. Errors surface in `poll`. The owner bounds memory by watching [`backlog`](Link::backlog).
#[derive(Debug)]
pub struct Link {
    /// Where an outgoing link connects.
    target: Option<(Endpoint, SocketOptions)>,
    name: String,
    token: Token,
    reconnect: Reconnect,
    attempts: usize,
    connecting: Option<Connecting>,
    stream: Option<Stream>,
    output: VecDeque<u8>,
    /// The socket refused output, so its taking more shows that the peer is reading.
    was_full: bool,
    peer_drained: bool,
    /// Why the stream is about to be dropped.
    failure: Option<String>,
}

impl Link {
    /// A link that starts connecting to `endpoint` at its first `poll`, and again whenever it drops.
    pub fn outgoing(endpoint: Endpoint, options: SocketOptions, timers: Timers, token: Token, now: Instant) -> Self {
        let name = endpoint.to_string();
        Self { target: Some((endpoint, options)), ..Self::new(name, timers, token, now) }
    }

    /// A link over a stream from [`Listener::accept`](crate::Listener::accept), which it registers.
    pub fn accepted(
        stream: Stream,
        timers: Timers,
        registry: &Registry,
        token: Token,
        now: Instant,
    ) -> io::Result<Self> {
        let mut link = Self::new(stream.name().to_owned(), timers, token, now);
        link.adopt(stream, registry, now).map(|()| link)
    }

    /// Gives a link that has not been polled yet a stream that is connected already, and registers that.
    pub fn adopt(&mut self, mut stream: Stream, registry: &Registry, now: Instant) -> io::Result<()> {
        registry.register(&mut stream, self.token, Interest::READABLE | Interest::WRITABLE)?;
        self.stream = Some(stream);
        self.reconnect.connected(now);
        Ok(())
    }

    fn new(name: String, timers: Timers, token: Token, now: Instant) -> Self {
        Self {
            target: None,
            name,
            token,
            reconnect: Reconnect::new(timers, now),
            attempts: 0,
            connecting: None,
            stream: None,
            output: VecDeque::new(),
            was_full: false,
            peer_drained: false,
            failure: None,
        }
    }

    /// The peer, for logs.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_connected(&self) -> bool {
        self.stream.is_some() && self.failure.is_none()
    }

    /// Whether this is an accepted link that has ended, and can be dropped.
    pub fn is_finished(&self) -> bool {
        self.reconnect.status.state == LinkState::Void
    }

    pub fn status(&self) -> &LinkStatus {
        &self.reconnect.status
    }

    /// The connected socket, for its addresses.
    pub fn stream(&self) -> Option<&Stream> {
        self.stream.as_ref()
    }

    pub fn set_timers(&mut self, timers: Timers) {
        self.reconnect.timers = timers;
    }

    /// Options for an outgoing link's next connection.
    pub fn set_options(&mut self, options: SocketOptions) {
        if let Some(target) = &mut self.target {
            target.1 = options;
        }
    }

    /// When `poll` next has work without an event.
    pub fn deadline(&self) -> Option<Instant> {
        // The time of connecting is in the past, so a failure is due at once.
        if self.failure.is_some() {
            return self.reconnect.status.last_connect;
        }
        self.reconnect.deadline().filter(|_| !self.is_looking_up())
    }

    /// An attempt's time starts when the name has an address. The resolver has time-outs of its own.
    fn is_looking_up(&self) -> bool {
        self.connecting.as_ref().is_some_and(Connecting::is_looking_up)
    }

    /// Reads what has arrived. 0 means nothing more for now.
    pub fn read(&mut self, buffer: &mut [u8], now: Instant) -> usize {
        while let Some(stream) = self.stream.as_mut().filter(|_| self.failure.is_none() && !buffer.is_empty()) {
            match stream.read(buffer) {
                Ok(0) => self.disconnect("End of file"),
                Ok(count) => {
                    self.reconnect.status.last_received = Some(now);
                    self.reconnect.activity(now);
                    return count;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => self.disconnect(&describe(&error)),
            }
        }
        0
    }

    /// Queues `bytes` for the next `flush` or `poll`. While disconnected they are discarded.
    pub fn send(&mut self, bytes: &[u8]) {
        if self.stream.is_some() {
            // Doubling would waste most where it matters most.
            if bytes.len() > KEPT_CAPACITY {
                self.output.reserve_exact(bytes.len() + KEPT_CAPACITY);
            }
            self.output.extend(bytes);
        }
    }

    /// The memory that the queue takes, in bytes.
    pub fn capacity(&self) -> usize {
        self.output.capacity()
    }

    /// Bytes queued and not yet taken by the socket.
    pub fn backlog(&self) -> usize {
        self.output.len()
    }

    /// Those bytes.
    pub fn unsent(&self) -> impl Iterator<Item = &u8> {
        self.output.iter()
    }

    /// Writes as much of the queue as the socket takes.
    pub fn flush(&mut self) {
        let Some(stream) = &mut self.stream else { return };
        let outcome = loop {
            if self.output.is_empty() {
                self.was_full = false;
                break stream.flush();
            }
            match stream.write(self.output.as_slices().0) {
                Ok(count) => {
                    self.output.drain(..count);
                    self.peer_drained |= self.was_full;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => break Err(error),
            }
        };
        match outcome.map_err(|error| (error.kind(), error)) {
            Ok(()) => {}
            Err((ErrorKind::WouldBlock, _)) => self.was_full = true,
            // The peer has closed, but what it sent before that is still to be read.
            Err((ErrorKind::BrokenPipe, _)) => self.output.clear(),
            Err((_, error)) => self.disconnect(&describe(&error)),
        }
        // Owners count the backlog, so the last bytes of a large message must not hold on to all its memory.
        if self.output.len() <= self.output.capacity() / 4 {
            self.output.shrink_to(KEPT_CAPACITY);
        }
    }

    /// Ends the connection at the next `poll`, after a last try to send what is queued.
    pub fn disconnect(&mut self, reason: &str) {
        if self.stream.is_some() {
            self.failure.get_or_insert_with(|| reason.to_owned());
        }
    }

    /// Makes an outgoing link that is waiting to try again do so now.
    pub fn skip_backoff(&mut self) {
        self.reconnect.skip_backoff();
    }

    /// Flushes, connects and runs the timers. Call it until it gives `None`.
    pub fn poll(&mut self, registry: &Registry, now: Instant) -> Option<LinkEvent> {
        self.flush();
        if let Some(reason) = self.failure.take() {
            return Some(self.fail(reason, now));
        }
        if std::mem::take(&mut self.peer_drained) {
            self.reconnect.activity(now);
        }
        if self.is_looking_up() {
            self.reconnect.restart_timer(now);
        }
        if let Some(event) = self.advance_attempt(registry, now) {
            return Some(event);
        }
        match self.reconnect.poll(now)? {
            Due::Connect => {
                let (endpoint, options) = self.target.as_ref()?;
                match Connecting::start(endpoint, options, registry, self.token) {
                    Ok(connecting) => self.connecting = Some(connecting),
                    Err(error) => return Some(self.fail(describe(&error), now)),
                }
                self.advance_attempt(registry, now)
            }
            Due::AbandonAttempt => {
                self.attempts = self.attempts.wrapping_add(1);
                Some(self.fail("Connection timed out".into(), now))
            }
            Due::Probe => Some(LinkEvent::Probe),
            Due::Disconnect => {
                let seconds = self.reconnect.timers.probe_interval.unwrap_or_default().as_secs_f32();
                Some(self.fail(format!("no response to inactivity probe after {seconds} seconds"), now))
            }
        }
    }

    fn advance_attempt(&mut self, registry: &Registry, now: Instant) -> Option<LinkEvent> {
        match self.connecting.as_mut()?.poll(registry, self.attempts).transpose()? {
            Ok(stream) => {
                self.connecting = None;
                self.stream = Some(stream);
                self.reconnect.connected(now);
                Some(LinkEvent::Connected)
            }
            Err(error) => Some(self.fail(describe(&error), now)),
        }
    }

    fn fail(&mut self, reason: String, now: Instant) -> LinkEvent {
        self.connecting = None;
        self.output = VecDeque::new();
        (self.was_full, self.peer_drained) = (false, false);
        self.reconnect.failed(&reason, self.target.is_some(), now);
        if self.stream.take().is_some() { LinkEvent::Disconnected(reason) } else { LinkEvent::Failed(reason) }
    }
}
