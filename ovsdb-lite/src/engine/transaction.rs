//! Uncommitted rows laid over a store.

use hashbrown::{HashMap, HashSet};
use uuid::Uuid;

use super::Condition;
use super::draft::Draft;
use crate::schema::UUID_COLUMN;
use crate::store::Store;
use crate::{Datum, Error, Row, Schema};

/// The values that are newer than those in a table's rows, by column and row.
pub(super) type Drafts = HashMap<usize, HashMap<Uuid, Draft>>;

#[derive(Debug)]
pub(crate) struct Transaction<'a> {
    pub(super) store: &'a Store,
    /// For each table, the rows written; `None` is a deletion.
    pub(super) written: Vec<HashMap<Uuid, Option<Row>>>,
    /// By table, indexed column and value: the rows that were given that value, which the store's index lacks.
    new_keys: HashMap<(usize, usize, Datum), HashSet<Uuid>>,
    /// For each table. A column must be [settled](Self::settle) before it is read or replaced.
    pub(super) drafts: Vec<Drafts>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(store: &'a Store) -> Self {
        let drafts = store.tables.iter().map(|_| Drafts::new()).collect();
        Self { store, written: vec![HashMap::new(); store.tables.len()], new_keys: HashMap::new(), drafts }
    }

    /// Puts the drafts of these columns into their rows.
    pub(super) fn settle(&mut self, table: usize, columns: impl IntoIterator<Item = usize>) {
        for column in columns {
            for (uuid, draft) in self.drafts[table].remove(&column).unwrap_or_default() {
                if let Some(mut row) = self.get(table, uuid).cloned() {
                    row.set_at(column, draft.finish());
                    self.put_indexed(table, row);
                }
            }
        }
    }

    pub(super) fn settle_all(&mut self) {
        for table in 0..self.drafts.len() {
            self.settle(table, Vec::from_iter(self.drafts[table].keys().copied()));
        }
    }

    pub(crate) fn get(&self, table: usize, uuid: Uuid) -> Option<&Row> {
        self.written[table].get(&uuid).map_or_else(|| self.store.get(table, uuid), Option::as_ref)
    }

    pub(crate) fn put(&mut self, table: usize, row: Row) {
        self.written[table].insert(row.uuid(), Some(row));
    }

    /// Like `put`, for a row that [`select`](Self::select) may have to find.
    pub(super) fn put_indexed(&mut self, table: usize, row: Row) {
        for index in &self.store.schema.tables[table].indexes {
            if let [column] = index[..]
                && self.store.get(table, row.uuid()).is_none_or(|old| old.at(column) != row.at(column))
            {
                self.new_keys.entry((table, column, row.at(column).clone())).or_default().insert(row.uuid());
            }
        }
        self.put(table, row);
    }

    pub(crate) fn delete(&mut self, table: usize, uuid: Uuid) {
        self.written[table].insert(uuid, None);
    }

    /// Whether the UUID is in use, or was until this transaction.
    pub(super) fn is_taken(&self, table: usize, uuid: Uuid) -> bool {
        self.written[table].contains_key(&uuid) || self.store.get(table, uuid).is_some()
    }

    pub(super) fn rows(&self, table: usize) -> impl Iterator<Item = &Row> {
        let written = &self.written[table];
        let untouched = self.store.tables[table].rows.values().filter(|row| !written.contains_key(&row.uuid()));
        untouched.chain(written.values().flatten())
    }

    /// The rows that meet the condition. A UUID or an indexed value is found without a scan.
    pub(super) fn select(&self, table: usize, condition: &Condition) -> Vec<Row> {
        let keep = |rows: &mut dyn Iterator<Item = &Row>| rows.filter(|row| condition.all_hold(row)).cloned().collect();
        for (column, value) in condition.equalities() {
            if column == UUID_COLUMN {
                return keep(&mut value.keys().filter_map(|atom| self.get(table, atom.as_uuid()?)));
            }
            if let Some(found) = self.store.look_up(table, column, value) {
                let written = self.new_keys.get(&(table, column, value.clone())).into_iter().flatten().copied();
                return keep(
                    &mut found.map(Row::uuid).into_iter().chain(written).filter_map(|uuid| self.get(table, uuid)),
                );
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
