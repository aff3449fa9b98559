//! The built-in server: its databases, and the turn that each client gets.

mod client;
mod locks;
mod monitor;
mod remotes;
mod requests;

use std::collections::BTreeMap;
use std::time::Instant;

use mio::{Registry, Token};
use serde_json::json;
use transport::{LinkEvent, Tls};
use uuid::Uuid;

pub use remotes::{Remote, RemoteStatus};

use crate::changes::ChangeSet;
use crate::database::Writes;
use crate::engine::{self, Commit, Transaction};
use crate::storage::Storage;
use crate::store::Store;
use crate::{Datum, Error, Row, Schema};
use client::{Client, Waiting};
use locks::Locks;
use remotes::OpenRemote;
use requests::Session;

/// The positions of the served database and of `_Server`.
const MAIN: usize = 0;
const META: usize = 1;

/// Stands for the server's owner among the holders of locks.
const OWNER: Token = Token(0);

/// One client's turn ends after this many requests or this many bytes read, so that it delays nobody for long.
const TURN_REQUESTS: usize = 32;
const TURN_BYTES: usize = 256 << 10;
/// The memory that all clients together may hold, in bytes. Beyond it the one that holds most is disconnected.
const MAX_CLIENT_MEMORY: usize = 72 << 20;

#[derive(Debug)]
pub(crate) struct Server {
    id: Uuid,
    stores: [Store; 2],
    /// Each store's schema as JSON text.
    schemas: [String; 2],
    storage: Storage,
    /// What clients have changed since the owner last looked.
    pub(crate) unread: ChangeSet,
    /// Whether anything has changed since the waiting transactions were tried.
    changed: bool,
    /// The last failure to write the file, so that it is logged once.
    write_error: Option<Error>,
    registry: Registry,
    tls: Option<Tls>,
    remotes: BTreeMap<String, OpenRemote>,
    clients: BTreeMap<Token, Client>,
    locks: Locks,
    last_token: usize,
    /// A time in the past, which as a deadline means "at once".
    last_run: Instant,
}

impl Server {
    pub(crate) fn new(storage: Storage, store: Store, registry: Registry, now: Instant) -> Result<Self, Error> {
        let mut server = Self {
            id: Uuid::new_v4(),
            stores: [store, Store::new(Schema::server())],
            schemas: Default::default(),
            storage,
            unread: ChangeSet::default(),
            changed: false,
            write_error: None,
            registry,
            tls: None,
            remotes: BTreeMap::new(),
            clients: BTreeMap::new(),
            locks: Locks::default(),
            last_token: 0,
            last_run: now,
        };
        server.describe_databases()?;
        server.create_singletons()?;
        server.unread = Store::new(server.store().schema.clone()).changes_to(server.store(), ChangeSet::default());
        Ok(server)
    }

    pub(crate) fn store(&self) -> &Store {
        &self.stores[MAIN]
    }

    pub(crate) fn client_count(&self) -> usize {
        self.clients.len()
    }

    /// Brings `_Server` up to date.
    fn describe_databases(&mut self) -> Result<ChangeSet, Error> {
        self.schemas = [MAIN, META].map(|database| self.stores[database].schema.to_json().to_string());
        let meta = &self.stores[META];
        let (table, mut transaction) = (meta.schema.require("Database")?, Transaction::new(meta));
        for (store, schema) in self.stores.iter().zip(&self.schemas) {
            let name = store.schema.name.as_str();
            let known = meta.rows().map(|(_, row)| row).find(|row| row.string("name") == name);
            let mut row = known.cloned().unwrap_or_else(|| Row::new(&meta.schema.tables[table], Uuid::new_v4()));
            let texts =
                [("name", name), ("model", "standalone"), ("schema", schema)].map(|(c, text)| (c, Datum::from(text)));
            for (column, value) in texts.into_iter().chain(["connected", "leader"].map(|column| (column, true.into())))
            {
                row.set_at(row.table().require(column)?, value);
            }
            transaction.put(table, row);
        }
        Ok(transaction.prepare()?.apply(&mut self.stores[META]))
    }

    /// Gives each root table of at most one row that row, as `ovs-vsctl init` would.
    fn create_singletons(&mut self) -> Result<(), Error> {
        let store = self.store();
        let mut transaction = Transaction::new(store);
        for (position, table) in store.schema.tables.iter().enumerate() {
            if table.is_root && table.max_rows == Some(1) && store.tables[position].rows.is_empty() {
                transaction.put(position, Row::new(table, Uuid::new_v4()));
            }
        }
        let commit = transaction.prepare()?;
        self.commit_for_owner(commit);
        Ok(())
    }

    fn new_token(&mut self) -> Token {
        loop {
            self.last_token = self.last_token.wrapping_add(1);
            if Token(self.last_token) != OWNER && !self.clients.contains_key(&Token(self.last_token)) {
                return Token(self.last_token);
            }
        }
    }

    fn store_changes(&mut self, commit: &Commit, comment: &str, sync: bool) -> Result<(), Error> {
        let stored = self.storage.append(&self.stores[MAIN], &commit.changes, comment, sync);
        match &stored {
            Err(error) if self.write_error.as_ref() != Some(error) => {
                log::error!("{}", error.details);
                self.write_error = Some(error.clone());
            }
            Ok(()) if sync => self.write_error = None,
            _ => {}
        }
        stored
    }

    fn apply(&mut self, commit: Commit) -> ChangeSet {
        let changes = commit.apply(&mut self.stores[MAIN]);
        self.clients.values_mut().for_each(|client| client.record(MAIN, &changes));
        self.changed |= !changes.is_empty();
        changes
    }

    /// A client's transaction takes effect only once it is on the disk.
    fn commit_for_client(&mut self, commit: Commit, comment: &str) -> Result<ChangeSet, Error> {
        self.store_changes(&commit, comment, true)?;
        let changes = self.apply(commit);
        changes.iter().for_each(|(table, change)| self.unread.record(table, change.clone()));
        Ok(changes)
    }

    /// The owner reports facts, which stay true when the disk is full and can be found again after a crash.
    fn commit_for_owner(&mut self, commit: Commit) {
        if self.store_changes(&commit, "", false).is_err() {
            self.storage.fall_behind();
        }
        for (table, change) in self.apply(commit).iter() {
            change.new.iter().for_each(|row| self.unread.refresh(table, row));
        }
    }

    pub(crate) fn write(&mut self, writes: Writes) {
        let mut transaction = Transaction::new(self.store());
        for ((table, uuid), values) in writes {
            let Some(table) = self.store().schema.position(&table) else { continue };
            if let Some(row) = self.store().get(table, uuid) {
                transaction.put(table, row.with_values(&values));
            }
        }
        match transaction.prepare() {
            Ok(commit) => self.commit_for_owner(commit),
            Err(error) => log::warn!("cannot update the database: {error}"),
        }
    }

    pub(crate) fn compact(&mut self) -> Result<(), Error> {
        self.storage.compact(&self.stores[MAIN]).map_err(|error| self.storage.write_error(&error))
    }

    /// Moves the data to another schema, and gives the changes to `_Server`.
    fn convert(&mut self, schema: Schema) -> Result<ChangeSet, Error> {
        let converted = engine::convert(self.store(), schema)?;
        self.storage.compact(&converted).map_err(|error| self.storage.write_error(&error))?;
        self.unread = self.stores[MAIN].changes_to(&converted, std::mem::take(&mut self.unread));
        self.stores[MAIN] = converted;
        self.describe_databases()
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
        (client.monitors, client.waiting, client.change_aware) = (Vec::new(), Vec::new(), false);
    }

    fn drop_client(&mut self, token: Token) {
        if let Some(mut client) = self.clients.remove(&token) {
            client.peer.link.flush();
            self.forget_session(token, &mut client);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let of_client = |client: &Client| {
            let is_due = client.may_have_input && client.is_keeping_up() || self.changed && !client.waiting.is_empty();
            let timers = client.waiting.iter().filter_map(Waiting::deadline).chain(client.peer.link.deadline());
            timers.chain(is_due.then_some(self.last_run)).min()
        };
        self.clients.values().filter_map(of_client).chain(self.remotes.values().filter_map(|open| open.retry_at)).min()
    }

    pub(crate) fn run(&mut self, events: &[Token], now: Instant) {
        self.last_run = now;
        self.run_remotes(events, now);
        for token in events {
            self.clients.entry(*token).and_modify(|client| client.may_have_input = true);
        }
        let changed = std::mem::take(&mut self.changed);
        for token in self.clients.keys().copied().collect::<Vec<_>>() {
            let Some(mut client) = self.clients.remove(&token) else { continue };
            self.serve(token, &mut client, changed, now);
            if !client.peer.link.is_finished() {
                self.clients.insert(token, client);
            }
        }
        // Waiting transactions answer in the same run as the change that they wait for.
        if self.changed {
            self.retry_waiting(now);
        }
        self.send_updates();
        self.limit_memory();
    }

    fn retry_waiting(&mut self, now: Instant) {
        self.changed = false;
        let waiting = self.clients.iter().filter(|(_, client)| !client.waiting.is_empty());
        for token in waiting.map(|(&token, _)| token).collect::<Vec<_>>() {
            let Some(mut client) = self.clients.remove(&token) else { continue };
            Session { server: self, client: &mut client, token, now }.retry_waiting(true);
            self.clients.insert(token, client);
        }
    }

    fn serve(&mut self, token: Token, client: &mut Client, changed: bool, now: Instant) {
        client.peer.link.flush();
        let mut session = Session { server: self, client, token, now };
        session.retry_waiting(changed);
        let mut budget = TURN_BYTES;
        for _ in 0..TURN_REQUESTS {
            if !session.client.may_have_input || !session.client.is_keeping_up() {
                break;
            }
            match session.client.peer.receive(&mut budget, now) {
                Some(message) => session.handle(message),
                None => {
                    session.client.may_have_input = budget == 0;
                    break;
                }
            }
        }
        while let Some(event) = client.peer.poll(&self.registry, now) {
            log::debug!("database client {}: {event:?}", client.peer.link.name());
            self.forget_session(token, client);
            client.may_have_input = event == LinkEvent::Connected;
        }
    }

    /// Tells the clients that keep up what has changed.
    pub(crate) fn send_updates(&mut self) {
        for client in self.clients.values_mut() {
            client.peer.link.flush();
            if client.is_keeping_up() {
                client.send_updates(&self.stores);
                client.peer.link.flush();
            }
        }
    }

    fn limit_memory(&mut self) {
        if self.clients.values().map(Client::size).sum::<usize>() > MAX_CLIENT_MEMORY
            && let Some(client) = self.clients.values_mut().max_by_key(|client| client.size())
        {
            client.peer.close(&format!("clients hold more than {MAX_CLIENT_MEMORY} bytes, and this one holds most"));
        }
    }
}
