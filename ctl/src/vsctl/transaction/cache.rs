//! The rows that a transaction has fetched, and its edits to them.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;
use ovsdb_lite::{Atom, Datum, Uuid};
use serde_json::Value;

#[derive(Clone, Debug)]
pub(super) enum Edit {
    Replace(Datum),
    /// Members added to and removed from a set, which need not have been fetched.
    Adjust {
        added: Datum,
        removed: Datum,
    },
}

#[derive(Clone, Debug, Default)]
pub(super) struct Cell {
    pub(super) fetched: Option<Datum>,
    pub(super) edit: Option<Edit>,
    pub(super) was_read: bool,
}

impl Cell {
    pub(super) fn value(&self) -> Option<Datum> {
        match &self.edit {
            Some(Edit::Replace(value)) => Some(value.clone()),
            Some(Edit::Adjust { added, removed }) => Some(self.fetched.as_ref()?.without(removed).union(added)),
            None => self.fetched.clone(),
        }
    }

    /// Whether the value has this member, given whether the server's has.
    pub(super) fn contains(&self, atom: &Atom, on_server: bool) -> bool {
        match &self.edit {
            Some(Edit::Replace(value)) => value.contains(atom),
            Some(Edit::Adjust { added, removed }) => added.contains(atom) || on_server && !removed.contains(atom),
            None => on_server,
        }
    }
}

#[derive(Debug)]
pub(super) struct CachedRow {
    pub(super) cells: Vec<Cell>,
    pub(super) is_new: bool,
    pub(super) is_deleted: bool,
}

#[derive(Debug, Default)]
pub(super) struct CachedTable {
    pub(super) rows: BTreeMap<Uuid, CachedRow>,
    /// Each `where` asked about, as JSON text, with the rows that met it.
    pub(super) answers: BTreeMap<String, (Value, BTreeSet<Uuid>)>,
    /// Every row, once the whole table has been fetched, and the columns that were fetched so.
    pub(super) listing: Option<BTreeSet<Uuid>>,
    pub(super) whole_columns: BTreeSet<usize>,
    pub(super) fetches: usize,
    /// For each column that has been searched, the rows that have or had each member. Without it a run of
    /// thousands of commands would take quadratic time.
    indexes: HashMap<usize, HashMap<Atom, BTreeSet<Uuid>>>,
}

impl CachedTable {
    /// Notes that a row's column has these members, if the column has an index.
    pub(super) fn index(&mut self, uuid: Uuid, column: usize, members: &Datum) {
        if let Some(index) = self.indexes.get_mut(&column) {
            index_members(index, uuid, members);
        }
    }

    /// At least the rows whose column has `atom`, as fetched or as edited.
    pub(super) fn candidates(&mut self, column: usize, atom: &Atom) -> BTreeSet<Uuid> {
        let build = || {
            let mut index = HashMap::new();
            for (&uuid, row) in &self.rows {
                let cell = &row.cells[column];
                let edited =
                    cell.edit.as_ref().map(|(Edit::Replace(members) | Edit::Adjust { added: members, .. })| members);
                cell.fetched.iter().chain(edited).for_each(|members| index_members(&mut index, uuid, members));
            }
            index
        };
        self.indexes.entry(column).or_insert_with(build).get(atom).cloned().unwrap_or_default()
    }
}

fn index_members(index: &mut HashMap<Atom, BTreeSet<Uuid>>, uuid: Uuid, members: &Datum) {
    for member in members.keys() {
        index.entry(member.clone()).or_default().insert(uuid);
    }
}
