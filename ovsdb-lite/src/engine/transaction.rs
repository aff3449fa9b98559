//! Uncommitted rows laid over a store.

use hashbrown::HashMap;
use uuid::Uuid;

use super::Condition;
use crate::schema::UUID_COLUMN;
use crate::store::Store;
use crate::{Error, Row, Schema};

#[derive(Debug)]
pub(crate) struct Transaction<'a> {
    pub(super) store: &'a Store,
    /// For each table, the rows written; `None` is a deletion.
    pub(super) written: Vec<HashMap<Uuid, Option<Row>>>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(store: &'a Store) -> Self {
        Self { store, written: vec![HashMap::new(); store.tables.len()] }
    }

    pub(crate) fn get(&self, table: usize, uuid: Uuid) -> Option<&Row> {
        self.written[table].get(&uuid).map_or_else(|| self.store.get(table, uuid), Option::as_ref)
    }

    pub(crate) fn put(&mut self, table: usize, row: Row) {
        self.written[table].insert(row.uuid(), Some(row));
    }

    pub(crate) fn delete(&mut self, table: usize, uuid: Uuid) {
        self.written[table].insert(uuid, None);
    }

    /// Whether the UUID is in use, or was until this transaction.
    pub(super) fn is_taken(&self, table: usize, uuid: Uuid) -> bool {
        self.written[table].contains_key(&uuid) || self.store.get(table, uuid).is_some()
    }

    pub(super) fn rows(&self, table: usize) -> impl Iterator<Item = &Row> {
        self.overlaid(table, self.store.tables[table].rows.values())
    }

    /// The committed rows given, unless rewritten, and all the rows written.
    fn overlaid<'s>(&'s self, table: usize, committed: impl Iterator<Item = &'s Row>) -> impl Iterator<Item = &'s Row> {
        let written = &self.written[table];
        committed.filter(|row| !written.contains_key(&row.uuid())).chain(written.values().flatten())
    }

    /// The rows that meet the condition. A UUID or an indexed value is found without a scan.
    pub(super) fn select(&self, table: usize, condition: &Condition) -> Vec<Row> {
        let keep = |rows: &mut dyn Iterator<Item = &Row>| rows.filter(|row| condition.all_hold(row)).cloned().collect();
        for (column, value) in condition.equalities() {
            if column == UUID_COLUMN {
                return keep(&mut value.keys().filter_map(|atom| self.get(table, atom.as_uuid()?)));
            }
            if let Some(found) = self.store.look_up(table, column, value) {
                return keep(&mut self.overlaid(table, found.into_iter()));
            }
        }
        keep(&mut self.rows(table))
    }
}

/// The rows of `store` under another schema, whose constraints they must meet.
pub(crate) fn convert(store: &Store, schema: Schema) -> Result<Store, Error> {
    let mut converted = Store::new(schema);
    let mut transaction = Transaction::new(&converted);
    for (_, old) in store.rows() {
        let Some(table) = converted.schema.position(&old.table().name) else { continue };
        let row = old.converted(&converted.schema.tables[table]);
        for position in row.filled_columns() {
            let column = &row.table().columns[position];
            let locate = |error: Error| {
                Error::new(error.tag, format!("{} {}: {}", row.table().name, column.name, error.details))
            };
            column.kind.check(row.at(position)).map_err(locate)?;
        }
        transaction.put(table, row);
    }
    transaction.prepare()?.apply(&mut converted);
    Ok(converted)
}
