//! The turn that each client gets, and who gives way when memory runs short.

use std::time::{Duration, Instant};

use mio::Token;
use transport::LinkEvent;

use super::Server;
use super::client::Client;
use super::requests::Session;
use crate::memory;
use crate::peer::SMALL;

/// One client's turn ends after this many requests or this many bytes read, so that it delays nobody for long.
const TURN_REQUESTS: usize = 64;
const TURN_BYTES: usize = 256 << 10;
/// How often a client that waits for memory looks again.
const MEMORY_RETRY: Duration = Duration::from_millis(20);
/// While one waits for memory or is refused it, another that holds memory and has moved no byte for this long is disconnected.
const PATIENCE: Duration = Duration::from_secs(3);

impl Server {
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let of_client = |client: &Client| {
            let has_input = client.may_have_input || client.has_updates();
            let is_due = client.peer.can_send_more() || has_input && client.is_keeping_up();
            let link = client.peer.link.deadline().filter(|_| !client.is_owed_replies());
            let retry = client.is_starved().then_some(self.last_run + MEMORY_RETRY);
            [is_due.then_some(self.last_run), link, retry].into_iter().flatten().min()
        };
        let remotes = self.remotes.values().filter_map(|open| open.deadline());
        self.clients.values().filter_map(of_client).chain(remotes).chain(self.commits.deadline()).min()
    }

    pub(crate) fn run(&mut self, events: &[Token], holds_rows: bool, now: Instant) {
        self.last_run = now;
        if !holds_rows {
            self.collect_batch();
        }
        self.run_remotes(events, now);
        for token in events {
            self.clients.entry(*token).and_modify(|client| client.may_have_input = true);
        }
        for token in self.tokens(|_| true) {
            self.take_turn(token, |session| session.serve());
        }
        self.start_batch();
        let refusals = memory::refusals();
        let has_refused = std::mem::replace(&mut self.refusals_seen, refusals) != refusals;
        if has_refused || self.clients.values().any(Client::is_starved) {
            self.disconnect_stalled_client();
        } else if self.retired.size() > 0 && self.clients.values().all(Client::is_keeping_up) {
            self.retired.prune();
        }
    }

    pub(crate) fn settle(&mut self) {
        self.finish_work();
        for token in self.tokens(|_| true) {
            self.take_turn(token, |session| session.client.flush());
        }
    }

    pub(super) fn tokens(&self, wanted: impl Fn(&Client) -> bool) -> Vec<Token> {
        self.clients.iter().filter(|(_, client)| wanted(client)).map(|(&token, _)| token).collect()
    }

    /// Runs `act` for a client. What can wait for memory does, but a change that goes to every monitor cannot.
    pub(super) fn take_turn(&mut self, token: Token, act: impl FnOnce(&mut Session<'_>)) {
        self.with_session(token, act);
        while memory::is_overdrawn() {
            self.retired.prune();
            if !memory::is_overdrawn() || !self.disconnect_costliest(|_| true) {
                break;
            }
        }
    }

    fn disconnect_stalled_client(&mut self) {
        let now = self.last_run;
        self.retired.prune();
        self.disconnect_costliest(|client| client.stalled_since.is_some_and(|since| since + PATIENCE <= now));
    }

    /// Says whether there was a candidate that held enough to matter.
    fn disconnect_costliest(&mut self, is_candidate: impl Fn(&Client) -> bool) -> bool {
        let laggards = self.clients.iter().filter(|(_, client)| !client.is_keeping_up());
        let slowest =
            laggards.min_by_key(|(_, client)| client.stalled_since.unwrap_or(self.last_run)).map(|(it, _)| it);
        let cost =
            |token, client: &Client| client.size() + if Some(token) == slowest { self.retired.size() } else { 0 };
        let candidates = self.clients.iter().filter(|(_, client)| is_candidate(client));
        let costliest = candidates.map(|(token, client)| (cost(token, client), *token)).max();
        let Some((_, token)) = costliest.filter(|(cost, _)| *cost > SMALL) else { return false };
        self.with_session(token, |session| {
            session.client.peer.close("the memory budget has no room for more messages, and this one holds most");
            session.poll_link();
        });
        true
    }

    fn with_session(&mut self, token: Token, act: impl FnOnce(&mut Session<'_>)) {
        let Some(mut client) = self.clients.remove(&token) else { return };
        let now = self.last_run;
        act(&mut Session { server: self, client: &mut client, token, now });
        client.end_turn(now);
        if !client.peer.link.is_finished() {
            self.clients.insert(token, client);
        }
    }
}

impl Session<'_> {
    fn serve(&mut self) {
        self.client.flush();
        let Client { peer, next, may_have_input, .. } = &mut *self.client;
        *may_have_input |= next.is_some() || peer.is_parsing() || peer.input_starved;
        let mut budget = TURN_BYTES;
        for _ in 0..TURN_REQUESTS {
            if !self.client.may_have_input || !self.client.is_keeping_up() {
                break;
            }
            match self.client.next.take().or_else(|| self.client.peer.receive(&mut budget, self.now)) {
                Some(incoming) if self.is_ready_for(&incoming.message) => self.handle(incoming),
                Some(incoming) => (self.client.next, self.client.may_have_input) = (Some(incoming), false),
                None => self.client.may_have_input = budget == 0,
            }
        }
        self.client.flush();
        if !self.client.is_owed_replies() {
            self.poll_link();
        }
    }

    fn poll_link(&mut self) {
        while let Some(event) = self.client.peer.poll(&self.server.registry, self.now) {
            match &event {
                LinkEvent::Disconnected(reason) | LinkEvent::Failed(reason) if reason.starts_with("TLS") => {
                    log::warn!("database client {}: {reason}", self.client.peer.link.name());
                }
                _ => log::debug!("database client {}: {event:?}", self.client.peer.link.name()),
            }
            self.server.forget_session(self.token, self.client);
            self.client.may_have_input = event == LinkEvent::Connected;
        }
    }
}
