//! Changed rows, gathered until a reader comes for them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use uuid::Uuid;

use crate::{Datum, Row};

/// Values to write, by table name, row and column name. Names survive a change of schema; positions do not.
pub(crate) type Writes = BTreeMap<(String, Uuid), BTreeMap<String, Datum>>;

/// A row that was inserted (no `old`), deleted (no `new`) or modified.
#[derive(Clone, Debug)]
pub struct Change {
    pub uuid: Uuid,
    pub old: Option<Row>,
    pub new: Option<Row>,
}

impl Change {
    /// The row as it is or, if deleted, as it was.
    pub fn row(&self) -> Option<&Row> {
        self.new.as_ref().or(self.old.as_ref())
    }

    /// The table's name.
    pub fn table(&self) -> &str {
        self.row().map_or("", |row| &row.table().name)
    }

    /// Whether the row came or went, or this column changed.
    pub fn touches(&self, column: &str) -> bool {
        self.old.as_ref().map(|row| row.get(column)) != self.new.as_ref().map(|row| row.get(column))
    }
}

/// Changes by table position and row. Repeated changes to a row merge, so this never outgrows the database.
#[derive(Clone, Debug, Default)]
pub(crate) struct ChangeSet(BTreeMap<(usize, Uuid), Change>);

impl ChangeSet {
    pub(crate) fn record(&mut self, table: usize, change: Change) {
        match self.0.entry((table, change.uuid)) {
            Entry::Occupied(entry) if entry.get().old.is_none() && change.new.is_none() => drop(entry.remove()),
            Entry::Occupied(mut entry) => entry.get_mut().new = change.new,
            Entry::Vacant(entry) if change.row().is_some() => drop(entry.insert(change)),
            Entry::Vacant(_) => {}
        }
    }

    /// Brings a recorded change up to date, without making a new one.
    pub(crate) fn refresh(&mut self, table: usize, row: &Row) {
        if let Some(change) = self.0.get_mut(&(table, row.uuid())) {
            change.new = Some(row.clone());
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Roughly the memory held, in bytes, apart from the rows, which are shared.
    pub(crate) fn size(&self) -> usize {
        self.0.len() * 2 * size_of::<((usize, Uuid), Change)>()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &Change)> {
        self.0.iter().map(|(&(table, _), change)| (table, change))
    }

    pub(crate) fn into_entries(self) -> impl Iterator<Item = (usize, Change)> {
        self.0.into_iter().map(|((table, _), change)| (table, change))
    }

    pub(crate) fn into_changes(self) -> impl Iterator<Item = Change> {
        self.0.into_values()
    }
}
