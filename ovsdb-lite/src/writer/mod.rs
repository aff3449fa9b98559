//! Runs transactions and stores them, beside the event loop.
//!
//! The writer has tables of its own, whose rows it shares with the server's. It takes all the requests that have
//! gathered as one batch, syncs the file once, and reports what changed. Only then does anyone else see the changes.

mod batch;
mod meta;

use std::collections::BTreeMap;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use mio::Token;
use resources::{MEMORY, Purpose, Share};
use serde_json::Value;
use uuid::Uuid;

use crate::changes::{ChangeSet, Writes};
use crate::engine::Transaction;
use crate::memory::RowCosts;
use crate::output::Output;
use crate::storage::Storage;
use crate::store::Store;
use crate::{Error, Row, Schema};

/// The positions of the served database and of `_Server`.
pub(crate) const MAIN: usize = 0;
pub(crate) const META: usize = 1;

/// How many monitors, locks and waiting transactions one client may have of each.
const MAX_HELD: usize = 1000;
/// A file that cannot be written is tried again after this long, then twice as long, and so on up to the second.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(300);

/// How long the owner's facts wait for a commit's sync before they get one of their own. A script that adds ports one
/// by one then pays for one sync each, not two.
const NOTE_DELAY: Duration = Duration::from_millis(100);

pub(crate) fn check_room(held: usize, what: &str) -> Result<(), Error> {
    if held < MAX_HELD { Ok(()) } else { Err(Error::exhausted(format!("a client may have at most {MAX_HELD} {what}"))) }
}

/// One connection. A client that the server calls keeps its token from one to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) token: Token,
    pub(crate) session: u64,
}

#[derive(Debug)]
pub(crate) enum Work {
    Transact {
        database: usize,
        operations: Vec<Value>,
        read_only: bool,
    },
    /// Ends the waiting transaction that has the request's id.
    Cancel,
    /// Must be alone in its batch.
    Convert(Value),
}

#[derive(Debug)]
pub(crate) struct Request {
    pub(crate) origin: Origin,
    pub(crate) id: Value,
    pub(crate) work: Work,
    pub(crate) since: Instant,
    pub(crate) memory: Share,
}

#[derive(Debug)]
pub(crate) struct Batch {
    /// The owner's, which the server's tables already have.
    pub(crate) writes: Writes,
    pub(crate) requests: Vec<Request>,
    /// Those who want the file compacted.
    pub(crate) compactions: Vec<mpsc::Sender<Result<(), Error>>>,
    pub(crate) lock_owners: BTreeMap<String, Token>,
    pub(crate) now: Instant,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) origin: Origin,
    pub(crate) id: Value,
    /// `Err` holds the `error` member.
    pub(crate) result: Result<Output, Value>,
    pub(crate) _memory: Share,
}

/// What came of a batch. All of it is on the disk.
#[derive(Debug, Default)]
pub(crate) struct Report {
    /// Where each request came from. One that waits is answered in a later report.
    pub(crate) taken: Vec<Origin>,
    pub(crate) answers: Vec<Answer>,
    /// What the requests changed, in each database.
    pub(crate) changes: [ChangeSet; 2],
    /// The served database, if it has another schema now.
    pub(crate) converted: Option<Store>,
}

/// A transaction that is held up by a `wait`.
#[derive(Debug)]
struct Waiting {
    origin: Origin,
    /// The request's id and operations, as text because that is many times smaller than the tree.
    id: String,
    operations: String,
    database: usize,
    read_only: bool,
    since: Instant,
    deadline: Option<Instant>,
    /// The size of the tree.
    parsed_size: usize,
    _memory: Share,
}

#[derive(Debug)]
pub(crate) struct Writer {
    stores: [Store; 2],
    storage: Storage,
    waiting: Vec<Waiting>,
    row_costs: RowCosts,
    memory: Share,
    /// When to try the file again, and how long the wait for that is.
    retry: Option<(Instant, Duration)>,
    notes_due: Option<Instant>,
}

impl Writer {
    pub(crate) fn new(storage: Storage, store: Store, now: Instant) -> Result<Self, Error> {
        let mut writer = Self {
            stores: [store, Store::new(Schema::server())],
            storage,
            waiting: Vec::new(),
            row_costs: RowCosts::default(),
            memory: MEMORY.share(Purpose::Rows),
            retry: None,
            notes_due: None,
        };
        meta::describe_databases(&mut writer.stores)?;
        writer.create_singletons()?;
        writer.settle(now);
        Ok(writer)
    }

    /// Gives each root table of at most one row that row, as `ovs-vsctl init` would.
    fn create_singletons(&mut self) -> Result<(), Error> {
        let store = &self.stores[MAIN];
        let mut transaction = Transaction::new(store);
        for (position, table) in store.schema.tables.iter().enumerate() {
            if table.is_root && table.max_rows == Some(1) && store.tables[position].rows.is_empty() {
                transaction.put(position, Row::new(table, Uuid::new_v4()));
            }
        }
        let commit = transaction.prepare()?;
        self.storage.note(store, &commit.changes);
        commit.apply(&mut self.stores[MAIN]);
        Ok(())
    }

    pub(crate) fn stores(&self) -> &[Store; 2] {
        &self.stores
    }

    /// Why changes are being refused.
    pub(crate) fn fault(&self) -> Option<&Error> {
        self.storage.fault()
    }

    pub(crate) fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// When an empty batch would have work.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let own = [self.retry.map(|(time, _)| time), self.notes_due];
        self.waiting.iter().map(|waiting| waiting.deadline).chain(own).flatten().min()
    }

    /// Drops the waiting transactions of connections that have ended.
    pub(crate) fn retain_waiting(&mut self, is_live: impl Fn(Origin) -> bool) {
        self.waiting.retain(|waiting| is_live(waiting.origin));
    }

    pub(crate) fn set_row_costs(&mut self, costs: RowCosts) {
        self.row_costs = costs;
        self.memory.set(self.size());
    }

    fn size(&self) -> usize {
        self.row_costs.of_store(&self.stores[MAIN])
    }

    /// Brings the share and the timers into line with what has happened.
    fn settle(&mut self, now: Instant) {
        if self.notes_due.is_some_and(|due| due <= now) {
            self.storage.sync_notes();
        }
        self.notes_due = self.storage.has_unsynced_notes.then(|| self.notes_due.unwrap_or(now + NOTE_DELAY));
        self.memory.set(self.size());
        self.retry = self.fault().map(|_| match self.retry {
            None => (now + FIRST_RETRY, FIRST_RETRY),
            Some((time, wait)) if time <= now => (now + LAST_RETRY.min(2 * wait), LAST_RETRY.min(2 * wait)),
            Some(pending) => pending,
        });
    }
}
