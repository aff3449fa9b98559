//! One socket and the OpenFlow session on it.

use std::net::SocketAddr;
use std::time::Instant;

use mio::{Registry, Token};
use ofproto::{BridgeId, Peer, SessionId, Switch};
use problems::{Problems, problem};
use transport::{Link, LinkEvent, Stream};

/// The most bytes read in a turn, and the most that wait here for the socket.
pub(super) const CHUNK: usize = 64 << 10;
/// The most chunks written in a turn.
const CHUNKS_PER_TURN: usize = 8;

pub(super) struct Connection {
    pub bridge: BridgeId,
    pub peer: Peer,
    pub link: Link,
    pub session: Option<SessionId>,
    /// The service that accepted it; `None` for an outgoing connection.
    pub service: Option<Token>,
    pub last_address: Option<SocketAddr>,
    pub bytes_moved: usize,
    /// Since when the peer has taken nothing of a long output.
    pub stalled_since: Option<Instant>,
    /// Why the last attempt failed.
    failure: Problems,
}

impl Connection {
    pub(super) fn new(bridge: BridgeId, peer: Peer, link: Link, service: Option<Token>) -> Self {
        Self {
            bridge,
            peer,
            link,
            session: None,
            service,
            last_address: None,
            bytes_moved: 0,
            stalled_since: None,
            failure: Problems::default(),
        }
    }

    /// The bridge, if the peer is one of its controllers.
    pub(super) fn controlled_bridge(&self) -> Option<BridgeId> {
        matches!(self.peer, Peer::Controller(_)).then_some(self.bridge)
    }

    pub(super) fn open_session(&mut self, switch: &mut Switch, now: Instant) {
        self.last_address = self.link.stream().and_then(Stream::peer_address);
        self.session = switch.open_session(self.bridge, self.peer.clone(), self.link.name(), now);
        if self.session.is_none() {
            self.link.disconnect("removed from the configuration");
        }
    }

    /// Moves bytes both ways, and says whether more may move without a new event.
    ///
    /// Writing comes first, so that a peer that has closed only its own half still gets its replies.
    pub(super) fn transfer(&mut self, switch: &mut Switch, buffer: &mut [u8], now: Instant) -> bool {
        let Some(session) = self.session else { return false };
        self.link.flush();
        for _ in 0..CHUNKS_PER_TURN {
            let output = switch.session_output(session);
            if output.is_empty() || self.link.backlog() > 0 {
                break;
            }
            let count = output.len().min(CHUNK);
            self.link.send(&output[..count]);
            self.link.flush();
            switch.session_sent(session, count, now);
            self.stalled_since = None;
            self.bytes_moved = self.bytes_moved.saturating_add(count);
        }
        let is_stalled = self.link.backlog() > 0 && switch.session_output(session).len() > CHUNK;
        self.stalled_since = is_stalled.then(|| self.stalled_since.unwrap_or(now));
        let count = if switch.session_wants_input(session) { self.link.read(buffer, now) } else { 0 };
        if count > 0 {
            switch.session_input(session, &buffer[..count], now);
            self.bytes_moved = self.bytes_moved.saturating_add(count);
        }
        count > 0 || (self.link.backlog() == 0 && !switch.session_output(session).is_empty())
    }

    /// Starts and ends sessions as the link comes and goes, and says whether it did either or failed to.
    pub(super) fn follow_link(&mut self, switch: &mut Switch, registry: &Registry, now: Instant) -> bool {
        let mut had_events = false;
        while let Some(event) = self.link.poll(registry, now) {
            had_events = true;
            match event {
                LinkEvent::Connected => {
                    self.failure.clear();
                    self.open_session(switch, now);
                }
                LinkEvent::Failed(reason) => {
                    let bridge = switch.bridges().find(|(id, _)| *id == self.bridge).map_or("", |(_, name)| name);
                    let name = self.link.name();
                    let failure = problem!(
                        "controller-unreachable",
                        "{bridge}<->{name}: connection failed ({reason}); retrying quietly"
                    );
                    self.failure.set([failure.remedy("start the controller, and check the route and firewall to it")]);
                }
                LinkEvent::Disconnected(reason) => {
                    if let Some(session) = self.session.take() {
                        switch.session_eof(session, &reason);
                    }
                }
                LinkEvent::Probe => {}
            }
        }
        had_events
    }
}
