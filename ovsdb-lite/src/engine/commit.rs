//! What happens between a transaction's last operation and its taking effect: reference counts, garbage
//! collection, weak references, row limits and indexes. Each step looks only at what changed.

use hashbrown::HashMap;
use uuid::Uuid;

use super::Transaction;
use crate::changes::ChangeSet;
use crate::schema::VERSION_COLUMN;
use crate::store::Store;
use crate::{Atom, Change, Datum, Error, Reference, Row};

/// A row, by table position.
type RowId = (usize, Uuid);

/// A transaction that has passed every check.
#[derive(Debug, Default)]
pub(crate) struct Commit {
    pub(crate) changes: ChangeSet,
    reference_changes: HashMap<RowId, i64>,
}

impl Commit {
    pub(crate) fn apply(&self, store: &mut Store) {
        self.make(store, |change| &change.new, 1);
    }

    /// Takes back what was last applied.
    pub(crate) fn undo(&self, store: &mut Store) {
        self.make(store, |change| &change.old, -1);
    }

    fn make(&self, store: &mut Store, side: fn(&Change) -> &Option<Row>, sign: i64) {
        for (table, change) in self.changes.iter() {
            store.put(table, change.uuid, side(change).clone());
        }
        for (&(table, uuid), difference) in &self.reference_changes {
            let references = &mut store.tables[table].references;
            match references.get(&uuid).unwrap_or(&0) + sign * difference {
                0 => references.remove(&uuid),
                count => references.insert(uuid, count),
            };
        }
    }

    /// Adds the commit that followed this one.
    pub(crate) fn merge(&mut self, next: Self) {
        next.changes.into_entries().for_each(|(table, change)| self.changes.record(table, change));
        for (row, difference) in next.reference_changes {
            *self.reference_changes.entry(row).or_default() += difference;
        }
    }
}

fn integrity(details: String) -> Error {
    Error::new("referential integrity violation", details)
}

struct Preparation<'a> {
    transaction: Transaction<'a>,
    reference_changes: HashMap<RowId, i64>,
    /// Rows that may have no reference left.
    suspects: Vec<RowId>,
}

impl Transaction<'_> {
    pub(crate) fn prepare(self) -> Result<Commit, Error> {
        let store = self.store;
        let written = self.written_rows();
        let mut preparation =
            Preparation { transaction: self, reference_changes: HashMap::new(), suspects: Vec::new() };
        for &(table, uuid) in &written {
            let new = preparation.transaction.get(table, uuid).cloned();
            preparation.count_references(store.get(table, uuid), new.as_ref())?;
        }
        for &(table, uuid) in &written {
            let count = preparation.references((table, uuid));
            if count > 0 && preparation.transaction.get(table, uuid).is_none() {
                let table = &store.schema.tables[table].name;
                return Err(integrity(format!(
                    "cannot delete {table} row {uuid} because of {count} remaining reference(s)"
                )));
            }
        }
        preparation.suspects.extend(written);
        // Dropping a pair with a weak key can drop a strong value, and so make more garbage.
        while !preparation.suspects.is_empty() {
            preparation.collect_garbage()?;
            preparation.drop_dangling_weak_references()?;
        }
        let Preparation { transaction, reference_changes, .. } = preparation;
        (0..store.tables.len()).try_for_each(|table| transaction.check_table(table))?;
        Ok(Commit { changes: transaction.into_changes(), reference_changes })
    }

    /// Takes out of the rows written their references to rows that do not exist, and drops new rows that cannot do
    /// without them. Says whether there were any.
    pub(crate) fn drop_dangling_references(&mut self) -> Result<bool, Error> {
        let mut has_dropped = false;
        loop {
            let mut is_stable = true;
            for (table, uuid) in self.written_rows() {
                let Some(mut row) = self.get(table, uuid).cloned() else { continue };
                for (position, column) in self.store.schema.tables[table].columns.iter().enumerate() {
                    let leads_somewhere = |(atom, reference): (Option<&Atom>, Option<&Reference>)| {
                        let target = reference.and_then(|reference| self.store.schema.position(&reference.table));
                        target
                            .zip(atom.and_then(Atom::as_uuid))
                            .is_none_or(|(table, uuid)| self.get(table, uuid).is_some())
                    };
                    let references = column.kind.references();
                    let kept = (row.at(position))
                        .filtered(|(key, value)| [Some(key), value].into_iter().zip(references).all(leads_somewhere));
                    if kept.len() == row.at(position).len() {
                        continue;
                    }
                    has_dropped = true;
                    if kept.len() < column.kind.min && self.store.get(table, uuid).is_none() {
                        self.delete(table, uuid);
                        is_stable = false;
                        break;
                    }
                    column.kind.check_size(&kept)?;
                    row.set_at(position, kept);
                    self.put(table, row.clone());
                }
            }
            if is_stable {
                return Ok(has_dropped);
            }
        }
    }

    fn written_rows(&self) -> Vec<RowId> {
        let tables = self.written.iter().enumerate();
        tables.flat_map(|(table, rows)| rows.keys().map(move |&uuid| (table, uuid))).collect()
    }

    fn check_table(&self, table: usize) -> Result<(), Error> {
        let (schema, written) = (&self.store.schema.tables[table], &self.written[table]);
        if let Some(limit) = schema.max_rows.filter(|&limit| !written.is_empty() && self.rows(table).count() > limit) {
            return Err(Error::constraint(format!("table {} may hold at most {limit} row(s)", schema.name)));
        }
        for (columns, committed) in schema.indexes.iter().zip(&self.store.tables[table].indexes) {
            let mut seen = HashMap::new();
            for row in written.values().flatten() {
                let key = row.project(columns);
                let untouched = committed.get(&key).filter(|&uuid| !written.contains_key(uuid)).copied();
                if let Some(other) = seen.insert(key, row.uuid()).or(untouched) {
                    let mut values = String::new();
                    row.write_json(columns.iter().copied(), &mut values);
                    let (table, uuid) = (&schema.name, row.uuid());
                    return Err(Error::constraint(format!(
                        "{table} rows {other} and {uuid} would both have {values}, which must be unique"
                    )));
                }
            }
        }
        Ok(())
    }

    fn into_changes(self) -> ChangeSet {
        let mut changes = ChangeSet::default();
        for (table, rows) in self.written.into_iter().enumerate() {
            for (uuid, mut new) in rows {
                let old = self.store.get(table, uuid).cloned();
                match (&old, &mut new) {
                    (Some(old), Some(new)) if old.same_data(new) => continue,
                    // The owner brings its own versions.
                    (Some(old), Some(new)) if old.at(VERSION_COLUMN) == new.at(VERSION_COLUMN) => new.renew_version(),
                    _ => {}
                }
                changes.record(table, Change { uuid, old, new });
            }
        }
        changes
    }
}

impl Preparation<'_> {
    fn references(&self, id: RowId) -> i64 {
        let committed = self.transaction.store.tables[id.0].references.get(&id.1);
        committed.unwrap_or(&0) + self.reference_changes.get(&id).unwrap_or(&0)
    }

    /// Accounts for the strong references that a row gains and loses.
    fn count_references(&mut self, old: Option<&Row>, new: Option<&Row>) -> Result<(), Error> {
        let (Some(row), schema) = (new.or(old), &self.transaction.store.schema) else { return Ok(()) };
        for (position, column) in row.table().columns.iter().enumerate() {
            for (side, reference) in column.kind.references().into_iter().enumerate() {
                let Some(reference) = reference.filter(|reference| !reference.weak) else { continue };
                let [before, after] = [old, new].map(|row| row.map_or(Datum::EMPTY, |row| row.at(position).clone()));
                if before == after {
                    continue;
                }
                let table = schema.require(&reference.table)?;
                let differences = before.align(&after).filter(|(before, after)| before != after);
                for (member, step) in differences.flat_map(|(before, after)| [(before, -1), (after, 1)]) {
                    let target = member.and_then(|(key, value)| [Some(key), value][side]).and_then(Atom::as_uuid);
                    // A row does not keep itself alive.
                    let Some(target) = target.filter(|&uuid| uuid != row.uuid() || reference.table != row.table().name)
                    else {
                        continue;
                    };
                    if step > 0 && !self.transaction.is_taken(table, target) {
                        let (from, to) = (&row.table().name, &reference.table);
                        return Err(integrity(format!(
                            "{from} column {} references nonexistent {to} row {target}",
                            column.name
                        )));
                    }
                    *self.reference_changes.entry((table, target)).or_default() += step;
                    self.suspects.push((table, target));
                }
            }
        }
        Ok(())
    }

    fn collect_garbage(&mut self) -> Result<(), Error> {
        while let Some((table, uuid)) = self.suspects.pop() {
            if !self.transaction.store.schema.tables[table].is_root
                && self.references((table, uuid)) == 0
                && let Some(row) = self.transaction.get(table, uuid).cloned()
            {
                self.transaction.delete(table, uuid);
                self.count_references(Some(&row), None)?;
            }
        }
        Ok(())
    }

    fn drop_dangling_weak_references(&mut self) -> Result<(), Error> {
        let schema = &self.transaction.store.schema;
        for (table, table_schema) in schema.tables.iter().enumerate() {
            for (position, column) in table_schema.columns.iter().enumerate() {
                for (side, reference) in column.kind.references().into_iter().enumerate() {
                    if let Some(reference) = reference.filter(|reference| reference.weak) {
                        self.prune_column(table, position, side, schema.require(&reference.table)?)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Drops the members of one column whose key (`side` 0) or value names no row of `target`.
    fn prune_column(&mut self, table: usize, column: usize, side: usize, target: usize) -> Result<(), Error> {
        let transaction = &self.transaction;
        let rows: Vec<Row> = if transaction.written[target].values().any(Option::is_none) {
            transaction.rows(table).cloned().collect()
        } else {
            transaction.written[table].values().flatten().cloned().collect()
        };
        for old in rows {
            let exists = |atom: &Atom| atom.as_uuid().is_some_and(|uuid| self.transaction.get(target, uuid).is_some());
            let kept = old.at(column).filtered(|(key, value)| [Some(key), value][side].is_some_and(exists));
            if kept.len() < old.at(column).len() {
                old.table().columns[column].kind.check_size(&kept)?;
                let mut new = old.clone();
                new.set_at(column, kept);
                self.count_references(Some(&old), Some(&new))?;
                self.transaction.put(table, new);
            }
        }
        Ok(())
    }
}
