//! The sockets under OpenFlow sessions: `BRIDGE.mgmt`, `BRIDGE.snoop`, and each bridge's controllers.
//!
//! The switch runs the protocol. This module connects, listens, backs off and moves bytes, a bounded amount for each
//! connection in each turn of the loop. It reads only while the session wants input and takes output only when the
//! socket has room, so a slow peer holds up itself alone.

mod connection;
mod handover;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use mio::{Registry, Token};
use ofproto::{BridgeId, Peer, SessionId, Switch};
use resources::{MEMORY, Purpose};
use transport::{Acceptor, Link, Tls, link_to_displace};

use crate::config::Remote;
use crate::event_sources::{Source, Tokens};
use connection::Connection;

/// The most connections that one listening socket serves at once. A new one displaces the one quiet for longest.
const MAX_ACCEPTED: usize = 256;
/// With the usual small socket buffer, a long dump makes the daemon and a local tool take turns on one core.
const LOCAL_BUFFER: usize = 2 << 20;

/// When messages have less than one part in this many of the memory budget left, a peer that has read nothing for
/// `PATIENCE` is disconnected.
const SCARCE: usize = 16;
const PATIENCE: Duration = Duration::from_secs(1);

/// A session that moves more bytes than this is likely to leave free memory behind.
const BULK: usize = 256 << 10;

/// A passive remote.
struct Service {
    bridge: BridgeId,
    remote: Remote,
    acceptor: Acceptor,
    accepted: BTreeSet<Token>,
}

pub(crate) struct Connections {
    registry: Registry,
    tokens: Tokens,
    tls: Option<Tls>,
    /// Each bridge's remotes, with the token of the service or the outgoing connection.
    remotes: HashMap<BridgeId, Vec<(Remote, Token)>>,
    services: HashMap<Token, Service>,
    connections: HashMap<Token, Connection>,
    sessions: HashMap<SessionId, Token>,
    ready: BTreeSet<Token>,
    timers: BTreeSet<(Instant, Token)>,
    timer_of: BTreeMap<Token, Instant>,
    /// Bridges whose controllers' status may have changed.
    changed: BTreeSet<BridgeId>,
    buffer: Vec<u8>,
    /// Whether a session that moved a lot has ended since the last `take_bulk_ended`.
    bulk_ended: bool,
}

impl Connections {
    pub(crate) fn new(registry: Registry) -> Self {
        Self {
            registry,
            tokens: Tokens::new(Source::Connections),
            tls: None,
            remotes: HashMap::new(),
            services: HashMap::new(),
            connections: HashMap::new(),
            sessions: HashMap::new(),
            ready: BTreeSet::new(),
            timers: BTreeSet::new(),
            timer_of: BTreeMap::new(),
            changed: BTreeSet::new(),
            buffer: vec![0; connection::CHUNK],
            bulk_ended: false,
        }
    }

    /// Makes a bridge's remotes those listed, leaving alone the ones that it already has.
    pub(crate) fn configure(&mut self, bridge: BridgeId, wanted: Vec<Remote>, switch: &mut Switch, now: Instant) {
        let same = |a: &Remote, b: &Remote| (&a.peer, &a.endpoint, a.dscp) == (&b.peer, &b.endpoint, b.dscp);
        let old = self.remotes.remove(&bridge).unwrap_or_default();
        let (kept, gone): (Vec<_>, Vec<_>) =
            old.into_iter().partition(|(old, _)| wanted.iter().any(|new| same(old, new)));
        for (_, token) in gone {
            self.close(token, "removed from the configuration", switch);
        }
        let mut remotes = Vec::new();
        for remote in wanted {
            let token = kept.iter().find(|(old, _)| same(old, &remote)).map(|(_, token)| *token);
            let token = token.unwrap_or_else(|| self.open(bridge, &remote, now));
            if let Some(connection) = self.connections.get_mut(&token) {
                connection.link.set_timers(remote.timers());
                self.ready.insert(token);
            }
            remotes.push((remote, token));
        }
        if !remotes.is_empty() {
            self.remotes.insert(bridge, remotes);
            self.changed.insert(bridge);
        }
    }

    /// Uses other keys from now on. Connections that are up stay up.
    pub(crate) fn set_tls(&mut self, tls: Option<Tls>, now: Instant) {
        for (remote, token) in self.remotes.values().flatten().filter(|(remote, _)| remote.endpoint.tls) {
            if let Some(connection) = self.connections.get_mut(token) {
                connection.link.set_options(remote.options(tls.as_ref()));
                connection.link.skip_backoff();
            }
            if let Some(service) = self.services.get_mut(token) {
                service.acceptor.set_tls(tls.clone(), now);
            }
            self.ready.insert(*token);
        }
        self.tls = tls;
    }

    fn new_token(&mut self) -> Token {
        self.tokens.next(|token| self.services.contains_key(&token) || self.connections.contains_key(&token))
    }

    fn open(&mut self, bridge: BridgeId, remote: &Remote, now: Instant) -> Token {
        let token = self.new_token();
        if remote.endpoint.passive {
            // It listens at once, so that the socket exists by the time that the database says the bridge does.
            let acceptor =
                Acceptor::new(remote.endpoint.clone(), remote.options(self.tls.as_ref()), &self.registry, token, now);
            self.services
                .insert(token, Service { bridge, remote: remote.clone(), acceptor, accepted: BTreeSet::new() });
        } else {
            let options = remote.options(self.tls.as_ref());
            let link = Link::outgoing(remote.endpoint.clone(), options, remote.timers(), token, now);
            self.connections.insert(token, Connection::new(bridge, remote.peer.clone(), link, None));
        }
        self.ready.insert(token);
        token
    }

    /// Closes a connection, or a service with all of its connections.
    fn close(&mut self, token: Token, reason: &str, switch: &mut Switch) {
        self.set_timer(token, None);
        for accepted in self.services.remove(&token).into_iter().flat_map(|service| service.accepted) {
            self.close(accepted, reason, switch);
        }
        let Some(connection) = self.connections.remove(&token) else { return };
        if let Some(service) = connection.service.and_then(|service| self.services.get_mut(&service)) {
            service.accepted.remove(&token);
        }
        if let Some(session) = connection.session {
            self.sessions.remove(&session);
            switch.session_eof(session, reason);
        }
    }

    fn set_timer(&mut self, token: Token, deadline: Option<Instant>) {
        if let Some(old) = self.timer_of.remove(&token) {
            self.timers.remove(&(old, token));
        }
        if let Some(deadline) = deadline {
            self.timer_of.insert(token, deadline);
            self.timers.insert((deadline, token));
        }
    }

    /// Notes an event on a socket.
    pub(crate) fn notify(&mut self, token: Token) {
        self.ready.insert(token);
    }

    /// Notes that a session has output, or wants input again.
    pub(crate) fn session_ready(&mut self, session: SessionId) {
        self.ready.extend(self.sessions.get(&session));
    }

    /// Notes that a session has said hello. Returns its bridge if the peer is a controller.
    pub(crate) fn session_established(&mut self, session: SessionId) -> Option<BridgeId> {
        let bridge = self.connections.get(self.sessions.get(&session)?)?.controlled_bridge()?;
        self.changed.insert(bridge);
        Some(bridge)
    }

    /// Hangs up on a session that the switch has ended.
    pub(crate) fn session_ended(&mut self, session: SessionId, reason: &str, last_output: &[u8]) {
        let Some(token) = self.sessions.remove(&session) else { return };
        if let Some(connection) = self.connections.get_mut(&token) {
            connection.session = None;
            connection.link.send(last_output);
            connection.link.disconnect(reason);
            self.ready.insert(token);
        }
    }

    pub(crate) fn mark_changed(&mut self, bridge: BridgeId) {
        self.changed.insert(bridge);
    }

    /// The bridges whose controllers' status may have changed since the last call.
    pub(crate) fn take_changed(&mut self) -> BTreeSet<BridgeId> {
        std::mem::take(&mut self.changed)
    }

    /// Whether a large load or dump has finished since the last call.
    pub(crate) fn take_bulk_ended(&mut self) -> bool {
        std::mem::take(&mut self.bulk_ended)
    }

    /// The address at which a bridge last reached a controller, which a host name does not tell.
    pub(crate) fn last_address(&self, bridge: BridgeId, target: &str) -> Option<SocketAddr> {
        self.connections.get(&self.token_of(bridge, target)?)?.last_address
    }

    fn token_of(&self, bridge: BridgeId, target: &str) -> Option<Token> {
        let is_target = |remote: &Remote| matches!(&remote.peer, Peer::Controller(name) if name == target);
        self.remotes.get(&bridge)?.iter().find(|(remote, _)| is_target(remote)).map(|(_, token)| *token)
    }

    pub(crate) fn deadline(&self, now: Instant) -> Option<Instant> {
        if self.ready.is_empty() { self.timers.first().map(|(deadline, _)| *deadline) } else { Some(now) }
    }

    /// Gives each socket that has work one turn.
    pub(crate) fn run(&mut self, switch: &mut Switch, now: Instant) {
        self.ready.extend(self.timers.iter().take_while(|(deadline, _)| *deadline <= now).map(|(_, token)| token));
        for token in std::mem::take(&mut self.ready) {
            if self.services.contains_key(&token) {
                self.accept(token, switch, now);
                self.set_timer(token, self.services.get(&token).and_then(|service| service.acceptor.deadline()));
            } else {
                self.serve(token, switch, now);
            }
        }
        if MEMORY.room(Purpose::Messages) < MEMORY.limit() / SCARCE {
            let stalled = self.connections.iter().filter_map(|(token, it)| Some((it.stalled_since?, *token)));
            if let Some((_, token)) = stalled.min().filter(|(since, _)| *since + PATIENCE <= now)
                && let Some(connection) = self.connections.get_mut(&token)
            {
                log::warn!("{}: dropping a connection that does not read, for want of memory", connection.link.name());
                connection.link.disconnect("it does not read, and memory is short");
                connection.stalled_since = None;
                self.ready.insert(token);
            }
        }
    }

    fn accept(&mut self, service_token: Token, switch: &mut Switch, now: Instant) {
        // Bounded, so that a stream of connections leaves time for the rest.
        for _ in 0..MAX_ACCEPTED {
            let token = self.new_token();
            let Some(service) = self.services.get_mut(&service_token) else { return };
            let old_error = service.acceptor.error().map(str::to_owned);
            let stream = service.acceptor.accept(&self.registry, now);
            if service.acceptor.error() != old_error.as_deref() {
                self.changed.insert(service.bridge);
            }
            let Some(stream) = stream else { return };
            stream.widen_local_buffer(LOCAL_BUFFER);
            match Link::accepted(stream, service.remote.timers(), &self.registry, token, now) {
                Ok(link) => {
                    let mut connection =
                        Connection::new(service.bridge, service.remote.peer.clone(), link, Some(service_token));
                    connection.open_session(switch, now);
                    service.accepted.insert(token);
                    self.sessions.extend(connection.session.map(|session| (session, token)));
                    self.connections.insert(token, connection);
                    self.ready.insert(token);
                }
                Err(error) => log::warn!("{}: cannot serve a connection ({error})", service.remote.endpoint),
            }
            self.displace_surplus(service_token, switch);
        }
        self.ready.insert(service_token);
    }

    fn displace_surplus(&mut self, service: Token, switch: &mut Switch) {
        while let Some(service) = self.services.get(&service).filter(|service| service.accepted.len() > MAX_ACCEPTED) {
            let links = service.accepted.iter().filter_map(|token| Some((*token, &self.connections.get(token)?.link)));
            let Some(quietest) = link_to_displace(links, MAX_ACCEPTED) else { return };
            log::warn!(
                "{}: dropping the quietest of {MAX_ACCEPTED} connections for a new one",
                service.remote.endpoint
            );
            self.close(quietest, "there are too many connections", switch);
        }
    }

    fn serve(&mut self, token: Token, switch: &mut Switch, now: Instant) {
        let Some(connection) = self.connections.get_mut(&token) else { return };
        let (old_session, old_state) = (connection.session, connection.link.status().state);
        if connection.transfer(switch, &mut self.buffer, now) {
            self.ready.insert(token);
        }
        let had_events = connection.follow_link(switch, &self.registry, now);
        if connection.session != old_session {
            self.bulk_ended |= std::mem::take(&mut connection.bytes_moved) > BULK;
            old_session.and_then(|session| self.sessions.remove(&session));
            self.sessions.extend(connection.session.map(|session| (session, token)));
            self.ready.insert(token);
        }
        if had_events || connection.link.status().state != old_state {
            self.changed.extend(connection.controlled_bridge());
        }
        if connection.link.is_finished() {
            self.close(token, "the connection has ended", switch);
        } else {
            let deadline = connection.link.deadline();
            self.set_timer(token, deadline);
        }
    }
}
