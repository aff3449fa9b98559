//! One batch: its requests in order, then one sync for all that they committed.

use std::collections::BTreeMap;
use std::time::Instant;

use mio::Token;
use resources::Share;
use serde_json::{Value, json};

use super::{Answer, Batch, MAIN, META, Origin, Report, Request, Waiting, Work, Writer, check_room, meta};
use crate::changes::Writes;
use crate::engine::{self, Caller, Commit, Outcome, Results, Transaction};
use crate::output::Output;
use crate::{Error, Row, Schema, memory};

/// An answer that awaits the sync.
struct Pending {
    origin: Origin,
    id: Value,
    result: Result<Results, Value>,
    /// Whether it made, or may have seen, a change that the sync could still refuse.
    is_provisional: bool,
}

struct Run<'a> {
    writer: &'a mut Writer,
    lock_owners: BTreeMap<String, Token>,
    now: Instant,
    /// All the batch's commits as one.
    group: Option<Commit>,
    /// Whether anything has changed since the waiting transactions were tried.
    has_changed: bool,
    pending: Vec<Pending>,
    report: Report,
}

fn stored_json(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_default()
}

impl Writer {
    pub(crate) fn run(&mut self, batch: Batch) -> Report {
        let Batch { writes, requests, compactions, lock_owners, now } = batch;
        let has_changed = !writes.is_empty();
        if let Err(error) = self.write_for_owner(writes) {
            coverage::Event::StatusRefused.count();
            log::warn!("cannot update the database: {error}");
        }
        if !compactions.is_empty() || self.retry.is_some_and(|(time, _)| time <= now) {
            let result = self.storage.compact(&self.stores[MAIN], !compactions.is_empty());
            compactions.iter().for_each(|asker| drop(asker.send(result.clone())));
        }
        let (pending, report) = (Vec::new(), Report::default());
        let mut run = Run { writer: self, lock_owners, now, group: None, has_changed, pending, report };
        run.retry_waiting();
        for request in requests {
            run.report.taken.push(request.origin);
            run.serve(request);
            run.retry_waiting();
        }
        let report = run.finish();
        self.settle(now);
        report
    }

    fn write_for_owner(&mut self, writes: Writes) -> Result<(), Error> {
        let store = &self.stores[MAIN];
        let mut transaction = Transaction::new(store);
        for ((table, uuid), values) in writes {
            let Some(table) = store.schema.position(&table) else { continue };
            if let Some(row) = store.get(table, uuid) {
                transaction.put(table, row.with_values(&values));
            }
        }
        let commit = transaction.prepare()?;
        self.storage.note(store, &commit.changes);
        commit.apply(&mut self.stores[MAIN]);
        Ok(())
    }

    /// Draws the memory for a client's commit, unless it makes nothing grow.
    fn reserve(&mut self, commit: &Commit) -> Result<(), Error> {
        let (mut before, mut after, limit) = (0, 0, memory::max_row_size());
        for (_, change) in commit.changes.iter() {
            let [old, new] = [&change.old, &change.new].map(|row| row.as_ref().map(Row::size));
            if new > old.max(Some(limit)) {
                return Err(Error::exhausted(format!("a row may take at most {limit} bytes of memory")));
            }
            let cost = self.row_costs.of_row(change.table());
            before += old.map_or(0, |size| size + cost);
            after += new.map_or(0, |size| size + cost);
        }
        self.memory.set(self.size());
        Ok(self.memory.grow(after.saturating_sub(before))?)
    }
}

impl Run<'_> {
    fn answer(&mut self, origin: Origin, id: Value, result: Result<Results, Value>) {
        self.pending.push(Pending { origin, id, result, is_provisional: self.group.is_some() });
    }

    fn serve(&mut self, Request { origin, id, work, since, memory }: Request) {
        let name = id.to_string();
        let twin = self.writer.waiting.iter().position(|waiting| waiting.origin == origin && waiting.id == name);
        match (work, twin) {
            (Work::Cancel, None) => {}
            (Work::Cancel, Some(position)) => {
                self.writer.waiting.remove(position);
                self.answer(origin, id, Err(json!("canceled")));
            }
            (Work::Convert(schema), _) => {
                let result = self.convert(&schema).map(|()| Output::from("{}".to_owned()));
                let result = result.map_err(|error| error.to_json());
                // The transactions that it cancels are told first.
                self.deliver(None);
                self.report.answers.push(Answer { origin, id, result, _memory: memory });
            }
            (Work::Transact { .. }, Some(_)) => {
                self.answer(origin, id, Err(Error::syntax("duplicate request ID").to_json()))
            }
            (Work::Transact { database, operations, read_only }, None) => {
                let mut waiting = Waiting {
                    origin,
                    id: name,
                    operations: String::new(),
                    database,
                    read_only,
                    since,
                    deadline: None,
                    parsed_size: memory.bytes(),
                    _memory: memory::share(),
                };
                if !self.transact(&mut waiting, &operations) {
                    waiting.operations = Value::Array(operations).to_string();
                    self.park(waiting, memory);
                }
            }
        }
    }

    fn park(&mut self, mut waiting: Waiting, mut memory: Share) {
        let held = self.writer.waiting.iter().filter(|other| other.origin == waiting.origin).count();
        memory.set(0);
        let size = size_of::<Waiting>() + waiting.id.len() + waiting.operations.capacity();
        match check_room(held, "waiting transactions").and_then(|()| memory::draw(&mut memory, size)) {
            Ok(()) => {
                waiting._memory = memory;
                self.writer.waiting.push(waiting);
            }
            Err(error) => self.answer(waiting.origin, stored_json(&waiting.id), Err(error.to_json())),
        }
    }

    /// Answers a transaction, or says that it has to wait.
    fn transact(&mut self, request: &mut Waiting, operations: &[Value]) -> bool {
        let caller = Caller {
            read_only: request.read_only,
            holds_lock: &|name| self.lock_owners.get(name) == Some(&request.origin.token),
            waited: self.now.saturating_duration_since(request.since),
        };
        match engine::execute(&self.writer.stores[request.database], operations, &caller) {
            Outcome::Blocked(timeout) => {
                request.deadline = timeout.and_then(|timeout| request.since.checked_add(timeout));
                false
            }
            Outcome::Done { mut results, commit, comment } => {
                let commit = commit.filter(|commit| !commit.changes.is_empty());
                if let Some(Err(error)) = commit.map(|commit| self.commit(commit, &comment)) {
                    results.fail(&error);
                }
                results.release_working_memory();
                self.answer(request.origin, stored_json(&request.id), Ok(results));
                true
            }
        }
    }

    fn commit(&mut self, commit: Commit, comment: &str) -> Result<(), Error> {
        let writer = &mut *self.writer;
        writer.reserve(&commit)?;
        writer.storage.append(&writer.stores[MAIN], &commit.changes, comment)?;
        commit.apply(&mut writer.stores[MAIN]);
        match &mut self.group {
            Some(group) => group.merge(commit),
            None => self.group = Some(commit),
        }
        self.has_changed = true;
        Ok(())
    }

    /// Shows each change to the waiting transactions, before another can undo it, and ends those that are out of time.
    fn retry_waiting(&mut self) {
        loop {
            let has_changed = std::mem::take(&mut self.has_changed);
            for mut waiting in std::mem::take(&mut self.writer.waiting) {
                let mut memory = memory::share();
                let is_done = if !has_changed && waiting.deadline.is_none_or(|deadline| deadline > self.now) {
                    false
                } else if let Err(error) = memory::draw(&mut memory, waiting.parsed_size) {
                    self.answer(waiting.origin, stored_json(&waiting.id), Err(error.to_json()));
                    true
                } else {
                    let operations = stored_json(&waiting.operations);
                    self.transact(&mut waiting, operations.as_array().map_or(&[], Vec::as_slice))
                };
                self.writer.waiting.extend(Some(waiting).filter(|_| !is_done));
            }
            if !self.has_changed {
                return;
            }
        }
    }

    /// Moves the data to another schema.
    fn convert(&mut self, schema: &Value) -> Result<(), Error> {
        let schema = Schema::from_json(schema)?;
        schema.check_consistency()?;
        if schema.name != self.writer.stores[MAIN].schema.name {
            return Err(Error::new("invalid parameters", "the new schema has another name"));
        }
        // A waiting transaction may have committed just now.
        self.sync();
        let (writer, mut memory) = (&mut *self.writer, memory::share());
        // A new row shares its values with the old one, so each column is all that it takes.
        let store = &writer.stores[MAIN];
        let width = |row: &Row| schema.table(&row.table().name).map_or(0, |table| Row::bare_size(table));
        memory::draw(&mut memory, store.rows().map(|(_, row)| width(row)).sum())?;
        let converted = engine::convert(store, schema)?;
        writer.memory.grow(converted.size.saturating_sub(store.size))?;
        writer.storage.compact(&converted, true)?;
        self.report.converted = Some(converted.without_references());
        writer.stores[MAIN] = converted;
        self.report.changes = Default::default();
        self.report.changes[META] = meta::describe_databases(&mut writer.stores)?;
        for waiting in std::mem::take(&mut writer.waiting) {
            self.answer(waiting.origin, stored_json(&waiting.id), Err(json!("canceled")));
        }
        Ok(())
    }

    /// Makes the group durable, or else undoes it, and then lets the answers go.
    fn sync(&mut self) {
        let failure = self.writer.storage.sync().err();
        match self.group.take() {
            Some(group) if failure.is_some() => group.undo(&mut self.writer.stores[MAIN]),
            Some(group) => self.report.changes[MAIN] = group.changes,
            None => {}
        }
        self.deliver(failure.as_ref());
    }

    fn deliver(&mut self, failure: Option<&Error>) {
        for Pending { origin, id, mut result, is_provisional } in self.pending.drain(..) {
            if let (Ok(results), Some(error), true) = (&mut result, failure, is_provisional) {
                results.fail(error);
            }
            let (result, memory) = match result.map(Results::finish) {
                Ok((output, memory)) => (Ok(output), memory),
                Err(error) => (Err(error), memory::share()),
            };
            self.report.answers.push(Answer { origin, id, result, _memory: memory });
        }
    }

    fn finish(mut self) -> Report {
        self.sync();
        self.report
    }
}
