//! The server's side of the writer: it gathers batches, and makes known what comes of them.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::Instant;

use problems::{Problems, problem};
use resources::Task;
use uuid::Uuid;

use super::Server;
use super::client::Client;
use crate::changes::{ChangeSet, Writes};
use crate::memory::RowCosts;
use crate::storage::record;
use crate::store::Store;
use crate::writer::{Batch, MAIN, META, Origin, Report, Request, Work, Writer};
use crate::{Change, Error};

/// The owner's writes to ephemeral columns wait for the next batch, unless they are for more rows than this.
const MAX_IDLE_WRITES: usize = 256;

#[derive(Debug)]
pub(super) struct Commits {
    /// The writer is either here or at work in the task.
    writer: Option<Box<Writer>>,
    task: Option<Task<(Box<Writer>, Report)>>,
    pub(super) requests: VecDeque<Request>,
    compactions: Vec<mpsc::Sender<Result<(), Error>>>,
    /// What the owner has written and the writer lacks, and whether the file should have any of it.
    writes: Writes,
    has_stored_writes: bool,
    fault: Option<String>,
    problems: Problems,
}

impl Commits {
    pub(super) fn new(writer: Writer) -> Self {
        let (requests, compactions, writes, problems) = Default::default();
        let mut commits = Self {
            writer: None,
            task: None,
            requests,
            compactions,
            writes,
            has_stored_writes: false,
            fault: None,
            problems,
        };
        commits.take_back(writer.into());
        commits
    }

    fn take_back(&mut self, writer: Box<Writer>) {
        self.fault = writer.fault().map(|error| error.details.clone());
        self.problems.set(self.fault.as_ref().map(|fault| {
            let problem = problem!("database", "{fault}; the switch forwards as configured and refuses changes");
            problem.remedy("free some space, make the disk writable, or replace it").error()
        }));
        (self.writer, self.task) = (Some(writer), None);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.writer.as_ref()?.deadline()
    }
}

impl Server {
    pub(crate) fn write_fault(&self) -> Option<&str> {
        self.commits.fault.as_deref()
    }

    pub(crate) fn set_row_costs(&mut self, costs: RowCosts) {
        self.finish_work();
        if let Some(writer) = &mut self.commits.writer {
            writer.set_row_costs(costs);
        }
    }

    pub(crate) fn compact(&mut self, asker: mpsc::Sender<Result<(), Error>>) {
        self.commits.compactions.push(asker);
        self.start_batch();
    }

    /// Makes the owner's writes known at once. They report facts, so they need not wait for the disk.
    pub(crate) fn write(&mut self, writes: Writes) {
        let mut changes = ChangeSet::default();
        for (key, mut values) in writes.into_iter().filter(|(_, values)| !values.is_empty()) {
            let (store, uuid) = (&mut self.stores[MAIN], key.1);
            let Some(table) = store.schema.position(&key.0) else { continue };
            values.insert("_version".into(), Uuid::new_v4().into());
            let Some(row) = store.get(table, uuid).map(|row| row.with_values(&values)) else { continue };
            self.unread.refresh(table, &row);
            let change = Change { uuid, old: store.put(table, uuid, Some(row.clone())), new: Some(row) };
            self.commits.has_stored_writes |= record::is_stored(&change);
            self.commits.writes.entry(key).or_default().extend(values);
            changes.record(table, change);
        }
        coverage::Event::StatusWritten.count();
        self.start_batch();
        self.announce(MAIN, changes);
    }

    /// Hands the writer what has gathered, if it is idle and there is work.
    pub(super) fn start_batch(&mut self) {
        let Self { commits, clients, last_run: now, .. } = self;
        let Some(writer) = &mut commits.writer else { return };
        writer
            .retain_waiting(|origin| clients.get(&origin.token).is_some_and(|client| client.session == origin.session));
        let idle_writes = if writer.has_waiting() { 0 } else { MAX_IDLE_WRITES };
        let has_work = !commits.requests.is_empty()
            || !commits.compactions.is_empty()
            || commits.has_stored_writes
            || commits.writes.len() > idle_writes
            || writer.deadline().is_some_and(|deadline| deadline <= *now);
        let Some(mut writer) = commits.writer.take_if(|_| has_work) else { return };
        let conversion = commits.requests.iter().position(|request| matches!(request.work, Work::Convert(_)));
        let count = conversion.map_or(commits.requests.len(), |position| position.max(1));
        let batch = Batch {
            writes: std::mem::take(&mut commits.writes),
            requests: commits.requests.drain(..count).collect(),
            compactions: std::mem::take(&mut commits.compactions),
            lock_owners: self.locks.owners(),
            now: *now,
        };
        commits.has_stored_writes = false;
        commits.task = Some(Task::spawn("database", &self.waker, move || {
            let report = writer.run(batch);
            (writer, report)
        }));
    }

    /// Takes the writer back if it has finished.
    pub(super) fn collect_batch(&mut self) {
        if let Some((writer, report)) = self.commits.task.as_ref().and_then(Task::poll) {
            self.end_batch(writer, report);
        }
    }

    /// Waits until the writer has nothing left to do.
    pub(crate) fn finish_work(&mut self) {
        self.start_batch();
        while let Some((writer, report)) = self.commits.task.take().and_then(Task::wait) {
            self.end_batch(writer, report);
            self.start_batch();
        }
    }

    fn end_batch(&mut self, writer: Box<Writer>, report: Report) {
        self.commits.take_back(writer);
        let Report { taken, answers, changes: [changes, meta_changes], converted } = report;
        if let Some(store) = converted {
            self.replace_store(store);
        }
        for (database, changes) in [(MAIN, changes), (META, meta_changes)] {
            let changes = self.publish(database, changes);
            self.announce(database, changes);
        }
        for origin in taken {
            self.with_origin(origin, |client| client.in_progress -= 1);
        }
        for answer in answers {
            self.with_origin(answer.origin, |client| client.respond(answer.id, answer.result));
        }
    }

    fn with_origin(&mut self, origin: Origin, act: impl FnOnce(&mut Client)) {
        if let Some(client) = self.clients.get_mut(&origin.token).filter(|client| client.session == origin.session) {
            act(client);
        }
    }

    /// Applies a batch's changes. What the owner has written meanwhile counts as coming after them.
    fn publish(&mut self, database: usize, changes: ChangeSet) -> ChangeSet {
        let mut published = ChangeSet::default();
        for (table, Change { uuid, old, mut new }) in changes.into_entries() {
            if let (MAIN, Some(old), Some(row)) = (database, &old, &mut new)
                && !self.commits.writes.is_empty()
                && let Some(values) = self.commits.writes.get_mut(&(row.table().name.clone(), uuid))
            {
                // Where both changed one map, each one's keys stay.
                for (column, value) in values.iter_mut() {
                    if row.table().position(column).is_some_and(|at| row.table().columns[at].kind.is_map()) {
                        *value = value.rebased(old.get(column), row.get(column));
                    }
                }
                values.insert("_version".into(), Uuid::new_v4().into());
                *row = row.with_values(values);
            }
            let change = Change { uuid, old: self.stores[database].put(table, uuid, new.clone()), new };
            if database == MAIN {
                self.unread.record(table, change.clone());
            }
            published.record(table, change);
        }
        published
    }

    /// Tells the monitors.
    fn announce(&mut self, database: usize, changes: ChangeSet) {
        if changes.is_empty() {
            return;
        }
        for token in self.tokens(|client| !client.monitors.is_empty()) {
            self.take_turn(token, |session| {
                session.client.record(database, &changes);
                session.client.flush();
            });
        }
        if self.clients.values().any(|client| !client.is_keeping_up()) {
            changes.iter().flat_map(|(_, change)| &change.old).for_each(|row| self.retired.add(row));
        }
    }

    /// Follows a change of schema.
    fn replace_store(&mut self, mut store: Store) {
        for ((table, uuid), values) in &self.commits.writes {
            let Some(table) = store.schema.position(table) else { continue };
            if let Some(row) = store.get(table, *uuid).map(|row| row.with_values(values)) {
                store.put(table, *uuid, Some(row));
            }
        }
        self.unread = self.stores[MAIN].changes_to(&store, std::mem::take(&mut self.unread));
        let old = std::mem::replace(&mut self.stores[MAIN], store);
        self.clients.values_mut().for_each(Client::follow_conversion);
        old.rows().for_each(|(_, row)| self.retired.add(row));
    }
}

impl Drop for Server {
    /// The owner's last writes reach the file. Requests that were not begun are dropped.
    fn drop(&mut self) {
        self.commits.requests.clear();
        self.finish_work();
        self.clients.values_mut().for_each(|client| client.peer.flush());
    }
}
