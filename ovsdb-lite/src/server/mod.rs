//! The built-in server: its clients, and the databases as they and the owner see them.

mod client;
mod commits;
mod locks;
mod monitor;
mod remotes;
mod requests;
mod turns;

use std::collections::BTreeMap;
use std::time::Instant;

use mio::{Registry, Token};
use resources::Waker;
use serde_json::json;
use transport::Tls;
use uuid::Uuid;

pub use remotes::{Remote, RemoteStatus};

use crate::changes::ChangeSet;
use crate::memory::Retired;
use crate::store::Store;
use crate::writer::{MAIN, Writer};
use client::Client;
use commits::Commits;
use locks::Locks;
use remotes::OpenRemote;

/// Stands for the server's owner among the holders of locks, and for the waker among events.
pub(crate) const OWNER: Token = Token(0);

#[derive(Debug)]
pub(crate) struct Server {
    id: Uuid,
    /// All that is durable, and what the owner has written.
    stores: [Store; 2],
    commits: Commits,
    /// What clients have changed since the owner last looked.
    pub(crate) unread: ChangeSet,
    retired: Retired,
    /// How many messages the budget had refused at the last run.
    refusals_seen: usize,
    registry: Registry,
    waker: Waker,
    tls: Option<Tls>,
    remotes: BTreeMap<String, OpenRemote>,
    clients: BTreeMap<Token, Client>,
    locks: Locks,
    last_token: usize,
    /// A time in the past, which as a deadline means "at once".
    last_run: Instant,
}

impl Server {
    pub(crate) fn new(writer: Writer, registry: Registry, waker: Waker, now: Instant) -> Self {
        let stores = writer.stores().each_ref().map(Store::without_references);
        Self {
            id: Uuid::new_v4(),
            unread: Store::new(stores[MAIN].schema.clone()).changes_to(&stores[MAIN], ChangeSet::default()),
            stores,
            commits: Commits::new(writer),
            retired: Retired::new(),
            refusals_seen: 0,
            registry,
            waker,
            tls: None,
            remotes: BTreeMap::new(),
            clients: BTreeMap::new(),
            locks: Locks::default(),
            last_token: 0,
            last_run: now,
        }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.stores[MAIN]
    }

    pub(crate) fn client_count(&self) -> usize {
        self.clients.len()
    }

    fn new_token(&mut self) -> Token {
        loop {
            self.last_token = self.last_token.wrapping_add(1);
            if Token(self.last_token) != OWNER && !self.clients.contains_key(&Token(self.last_token)) {
                return Token(self.last_token);
            }
        }
    }

    pub(crate) fn hold_lock(&mut self, name: &str) {
        self.locks.lock(name, OWNER);
    }

    fn notify(&mut self, token: Token, method: &str, lock: &str) {
        if let Some(client) = self.clients.get_mut(&token) {
            client.notify(method, json!(lock));
        }
    }

    fn release_lock(&mut self, name: &str, token: Token) {
        if let Some(heir) = self.locks.unlock(name, token) {
            self.notify(heir, "locked", name);
        }
    }

    fn forget_session(&mut self, token: Token, client: &mut Client) {
        std::mem::take(&mut client.locks).iter().for_each(|name| self.release_lock(name, token));
        client.start_session();
    }

    fn drop_client(&mut self, token: Token) {
        if let Some(mut client) = self.clients.remove(&token) {
            client.peer.flush();
            self.forget_session(token, &mut client);
        }
    }
}
