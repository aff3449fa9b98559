//! The engine and the file's records without a socket or a file, which lets a fuzzer afford the switch's schema.

use std::time::Duration;

use serde_json::Value;

use crate::engine::{self, Caller, Outcome};
use crate::storage::{record, replay};
use crate::store::Store;
use crate::{Row, Schema};

/// A database in memory, beside the one that its file would give. The methods panic if an invariant is broken.
pub struct Model {
    live: Store,
    restored: Store,
}

impl Model {
    pub fn new(schema: &Schema) -> Self {
        Self { live: Store::new(schema.clone()), restored: Store::new(schema.clone()) }
    }

    /// Runs the operations of a `transact` request.
    pub fn transact(&mut self, operations: &[Value]) {
        let caller = Caller { read_only: false, holds_lock: &|name| name == "l", waited: Duration::ZERO };
        let Outcome::Done { results, commit, comment } = engine::execute(&self.live, operations, &caller) else {
            return;
        };
        let (mut output, mut text) = (results.finish().0, String::new());
        while !output.is_empty() {
            output.write_next(&mut text);
        }
        let results: Vec<Value> = serde_json::from_str(&text).expect("the results are JSON");
        assert_eq!(commit.is_some(), results.iter().all(|result| result.get("error").is_none()));
        if let Some(commit) = commit {
            restore(&mut self.restored, |out| record::write_changes(out, &commit.changes, &comment));
            commit.apply(&mut self.live);
            commit.undo(&mut self.live);
            commit.apply(&mut self.live);
        }
    }

    /// Reads a transaction's record, and says whether it was accepted.
    pub fn replay(&mut self, record: &[u8]) -> bool {
        let replay = |is_lenient| replay::replay(&self.live, record, is_lenient);
        let Ok(replay::Replayed { commit, .. }) = replay(false).or_else(|_| replay(true)) else { return false };
        restore(&mut self.restored, |out| record::write_changes(out, &commit.changes, ""));
        commit.apply(&mut self.live);
        true
    }

    /// Checks that the log and a snapshot both give the rows back. Loading a snapshot also works out references,
    /// garbage and indexes from nothing, where the live rows had them kept up change by change.
    pub fn check(&self) {
        let mut compacted = Store::new(self.live.schema.clone());
        restore(&mut compacted, |out| record::write_store(out, &self.live, ""));
        assert_eq!(self.live.size, self.live.rows().map(|(_, row)| row.size()).sum::<usize>());
        for copy in [&self.restored, &compacted] {
            assert_eq!(copy.rows().count(), self.live.rows().count());
            for (table, row) in self.live.rows() {
                let read = copy.get(table, row.uuid());
                assert!(read.is_some_and(|read| is_stored_alike(row, read)), "{row:?} was read back as {read:?}");
            }
            assert!(copy.tables.iter().zip(&self.live.tables).all(|(a, b)| a.references == b.references));
        }
    }
}

fn restore(store: &mut Store, write: impl FnOnce(&mut Vec<u8>) -> std::io::Result<()>) {
    let mut bytes = Vec::new();
    write(&mut bytes).expect("writing to memory");
    if let Some(json) = bytes.split(|&byte| byte == b'\n').nth(1) {
        replay::replay(store, json, false).expect("the record is valid").commit.apply(store);
    }
}

fn is_stored_alike(a: &Row, b: &Row) -> bool {
    a.table().data_columns().all(|column| a.table().columns[column].ephemeral || a.at(column) == b.at(column))
}
