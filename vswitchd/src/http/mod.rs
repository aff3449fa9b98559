//! The read-only HTTP listener of `other_config:http-listen`: its socket, and how clients take turns.

mod answer;
mod client;
mod listing;
mod message;
mod routes;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::{Interest, Registry, Token};
use resources::{MEMORY, Purpose, Share};
use transport::{Acceptor, Address, Endpoint, SocketOptions};

use self::client::Client;
use crate::event_sources::{Source, Tokens};
use crate::running::Running;

/// The most clients at once. Another displaces the oldest, and one that awaits an answer only if all do.
const MAX_CLIENTS: usize = 32;
/// After each piece of work the server pauses this many times as long, so that no number of clients can starve
/// controllers, or keep stopping the PMD threads for their counters.
const PAUSE_FACTOR: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
const LISTENER: Token = Source::Http.token(0);

pub(crate) struct Server {
    address: Option<SocketAddr>,
    acceptor: Option<Acceptor>,
    /// The log has said where it listens.
    is_announced: bool,
    /// When to accept without an event.
    listener_due: Option<Instant>,
    /// For what the clients hold.
    memory: Share,
    clients: BTreeMap<Token, Client>,
    tokens: Tokens,
    /// The clients whose answers are to be worked on, in turn.
    queue: VecDeque<Token>,
    paused_until: Option<Instant>,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            address: None,
            acceptor: None,
            is_announced: false,
            listener_due: None,
            memory: MEMORY.share(Purpose::Messages),
            clients: BTreeMap::new(),
            tokens: Tokens::new(Source::Http),
            queue: VecDeque::new(),
            paused_until: None,
        }
    }
}

impl Server {
    pub(crate) fn notify(&mut self, token: Token) {
        match self.clients.get_mut(&token) {
            Some(client) => client.is_ready = true,
            None if token == LISTENER => self.listener_due = Some(Instant::now()),
            None => {}
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let work = (!self.queue.is_empty()).then(|| self.paused_until.unwrap_or_else(Instant::now));
        self.clients.values().map(Client::deadline).chain(self.listener_due).chain(work).min()
    }

    pub(crate) fn run(&mut self, running: &Running, registry: &Registry, now: Instant) {
        if running.settings.http_listen != self.address {
            *self = Self { address: running.settings.http_listen, ..Self::default() };
            self.listen(registry, now);
        }
        if self.listener_due.is_some_and(|due| due <= now) {
            self.accept(registry, now);
        }
        self.clients.retain(|&token, client| {
            let was_waiting = client.awaits_answer();
            let goes_on = client.transfer(now);
            self.queue.extend((client.awaits_answer() && !was_waiting).then_some(token));
            goes_on
        });
        self.queue.retain(|token| self.clients.contains_key(token));
        if self.paused_until.is_none_or(|end| end <= now) {
            self.work(running);
        }
        self.memory.set(self.clients.values().map(Client::size).sum());
    }

    fn listen(&mut self, registry: &Registry, now: Instant) {
        let Some(wanted) = self.address else { return };
        let address = Address::Inet { host: wanted.ip().to_string(), port: wanted.port() };
        let endpoint = Endpoint { address, tls: false, passive: true };
        let acceptor = Acceptor::new(endpoint, SocketOptions::default(), registry, LISTENER, now);
        (self.listener_due, self.acceptor) = (Some(now), Some(acceptor));
    }

    /// Takes so few in one turn that each is read before a later one can displace it.
    fn accept(&mut self, registry: &Registry, now: Instant) {
        let Some(acceptor) = &mut self.acceptor else { return };
        for _ in 0..MAX_CLIENTS / 4 {
            let accepted = acceptor.accept(registry, now);
            if !self.is_announced
                && let Some(address) = acceptor.local_address()
            {
                log::info!("serving http://{address}/");
                self.is_announced = true;
            }
            let Some(mut stream) = accepted else {
                self.listener_due = acceptor.deadline();
                return;
            };
            if self.clients.len() >= MAX_CLIENTS {
                let oldest = self.clients.iter().min_by_key(|(_, client)| (client.is_being_served(), client.opened));
                oldest.map(|(&token, _)| token).and_then(|token| self.clients.remove(&token));
            }
            let token = self.tokens.next(|token| self.clients.contains_key(&token));
            if registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE).is_ok() {
                self.clients.insert(token, Client::new(stream, now));
            }
        }
    }

    /// Does one piece of work for the client whose turn it is.
    fn work(&mut self, running: &Running) {
        let Some(token) = self.queue.pop_front() else { return };
        while MEMORY.room(Purpose::Messages) == 0 {
            let slow = self.clients.iter().filter(|(other, client)| **other != token && client.size() > 0);
            let Some((&oldest, _)) = slow.min_by_key(|(_, client)| client.opened) else { break };
            self.memory.shrink(self.clients.remove(&oldest).map_or(0, |client| client.size()));
        }
        let Some(client) = self.clients.get_mut(&token) else { return };
        let start = Instant::now();
        client.work(running);
        self.queue.extend(client.awaits_answer().then_some(token));
        self.paused_until = Some(Instant::now() + (start.elapsed() * PAUSE_FACTOR).min(LONGEST_PAUSE));
    }
}
