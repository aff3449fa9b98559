//! What the server remembers about one connection.

use std::collections::BTreeSet;
use std::time::Instant;

use resources::{Share, Waker};
use serde_json::Value;
use transport::Link;
use transport::jsonrpc::Message;

use super::monitor::Monitor;
use crate::changes::ChangeSet;
use crate::memory;
use crate::output::Output;
use crate::peer::{Incoming, Peer, SMALL};
use crate::writer::MAIN;

/// With this many bytes of replies unread, a client's requests wait and its monitors merge their changes.
const MAX_BACKLOG: usize = 256 << 10;

#[derive(Debug)]
pub(super) struct Client {
    pub(super) peer: Peer,
    /// The target of the remote that it came through.
    pub(super) remote: String,
    pub(super) read_only: bool,
    /// Counts its connections.
    pub(super) session: u64,
    /// Whether it may have requests that no event will announce.
    pub(super) may_have_input: bool,
    /// How many of its requests the writer has, or is about to have.
    pub(super) in_progress: usize,
    /// A request that waits for those, or for memory.
    pub(super) next: Option<Incoming>,
    pub(super) monitors: Vec<Monitor>,
    /// The locks that it has asked for and not given up.
    pub(super) locks: BTreeSet<String>,
    pub(super) change_aware: bool,
    memory: Share,
    /// Since when it has held memory and moved no byte.
    pub(super) stalled_since: Option<Instant>,
}

impl Client {
    pub(super) fn new(link: Link, waker: Waker, remote: &str, read_only: bool) -> Self {
        Self {
            peer: Peer::new(link, waker, true),
            remote: remote.into(),
            read_only,
            session: 0,
            may_have_input: true,
            in_progress: 0,
            next: None,
            monitors: Vec::new(),
            locks: BTreeSet::new(),
            change_aware: false,
            memory: memory::share(),
            stalled_since: None,
        }
    }

    pub(super) fn start_session(&mut self) {
        self.session += 1;
        (self.monitors, self.in_progress, self.next, self.change_aware) = (Vec::new(), 0, None, false);
    }

    pub(super) fn is_keeping_up(&self) -> bool {
        self.peer.backlog() < MAX_BACKLOG
    }

    /// Whether it is waiting for memory.
    pub(super) fn is_starved(&self) -> bool {
        let has_request_waiting = self.next.is_some() && self.in_progress == 0 && !self.may_have_input;
        self.peer.input_starved || self.peer.output_starved || has_request_waiting
    }

    /// Whether its connection is ending, but replies are still to come: a script may close its half after a request.
    pub(super) fn is_owed_replies(&self) -> bool {
        let link = &self.peer.link;
        link.stream().is_some() && !link.is_connected() && (self.in_progress > 0 || self.peer.can_send_more())
    }

    /// Roughly the memory that it held at the end of its last turn, in bytes.
    pub(super) fn size(&self) -> usize {
        self.memory.bytes() + self.next.as_ref().map_or(0, |next| next.memory.bytes())
    }

    pub(super) fn end_turn(&mut self, now: Instant) {
        let held = self.monitors.iter().map(Monitor::size).chain(self.locks.iter().map(|name| 2 * name.len()));
        self.memory.set(self.peer.size() + held.sum::<usize>());
        let is_blameless = self.size() <= SMALL && (self.is_keeping_up() || self.peer.output_starved);
        let is_stalled = !std::mem::take(&mut self.peer.has_moved) && !is_blameless;
        self.stalled_since = is_stalled.then(|| self.stalled_since.unwrap_or(now));
    }

    pub(super) fn record(&mut self, database: usize, changes: &ChangeSet) {
        let monitors = self.monitors.iter_mut().filter(|monitor| monitor.database == database);
        monitors.for_each(|monitor| monitor.record(changes));
    }

    pub(super) fn has_updates(&self) -> bool {
        self.monitors.iter().any(Monitor::has_updates)
    }

    pub(super) fn send_updates(&mut self) {
        self.monitors.iter_mut().for_each(|monitor| self.peer.send(monitor.take_notification()));
    }

    /// Sends what the socket takes, and what has changed if the client keeps up.
    pub(super) fn flush(&mut self) {
        self.peer.flush();
        if self.is_keeping_up() && self.has_updates() {
            self.send_updates();
            self.peer.flush();
        }
    }

    /// Replies, after any updates: a client must hear of its own changes first.
    pub(super) fn respond(&mut self, id: Value, result: Result<Output, Value>) {
        self.send_updates();
        match result {
            Ok(result) => self.peer.reply(&id, result),
            Err(error) => self.peer.refuse(id, error),
        }
    }

    pub(super) fn notify(&mut self, method: &str, param: Value) {
        self.peer.send_message(&Message::Notification { method: method.into(), params: vec![param] });
    }

    /// Ends its monitors of the served database, whose schema has changed.
    pub(super) fn follow_conversion(&mut self) {
        let canceled: Vec<_> = self.monitors.extract_if(.., |monitor| monitor.database == MAIN).collect();
        if !self.change_aware {
            return self.peer.link.disconnect("the database's schema changed");
        }
        for monitor in canceled {
            self.notify("monitor_canceled", serde_json::from_str(&monitor.id).unwrap_or_default());
        }
    }
}
