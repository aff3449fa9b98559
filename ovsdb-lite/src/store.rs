//! The committed rows of one database, with their indexes.

use hashbrown::HashMap;
use uuid::Uuid;

use crate::changes::ChangeSet;
use crate::{Change, Datum, Row, Schema};

#[derive(Debug, Default)]
pub(crate) struct Table {
    pub(crate) rows: HashMap<Uuid, Row>,
    /// One for each index in the schema.
    pub(crate) indexes: Vec<HashMap<Vec<Datum>, Uuid>>,
    /// How many strong references each row has, if any.
    pub(crate) references: HashMap<Uuid, i64>,
}

#[derive(Debug)]
pub(crate) struct Store {
    pub(crate) schema: Schema,
    /// In the order of the schema's tables.
    pub(crate) tables: Vec<Table>,
    /// The sum of the rows' sizes.
    pub(crate) size: usize,
}

impl Store {
    pub(crate) fn new(schema: Schema) -> Self {
        let table = |indexes| Table { indexes: vec![HashMap::new(); indexes], ..Table::default() };
        Self { tables: schema.tables.iter().map(|schema| table(schema.indexes.len())).collect(), schema, size: 0 }
    }

    /// A copy for reading, which shares the rows. It follows this one through [`put`](Self::put).
    pub(crate) fn without_references(&self) -> Self {
        let copy =
            |table: &Table| Table { rows: table.rows.clone(), indexes: table.indexes.clone(), ..Table::default() };
        Self { schema: self.schema.clone(), tables: self.tables.iter().map(copy).collect(), size: self.size }
    }

    pub(crate) fn row_count(&self) -> usize {
        self.tables.iter().map(|table| table.rows.len()).sum()
    }

    pub(crate) fn get(&self, table: usize, uuid: Uuid) -> Option<&Row> {
        self.tables[table].rows.get(&uuid)
    }

    /// Every row, with its table's position.
    pub(crate) fn rows(&self) -> impl Iterator<Item = (usize, &Row)> {
        self.tables.iter().enumerate().flat_map(|(position, table)| table.rows.values().map(move |row| (position, row)))
    }

    /// The answer of the index on exactly this column, if there is one.
    pub(crate) fn look_up(&self, table: usize, column: usize, value: &Datum) -> Option<Option<&Row>> {
        let index = self.schema.tables[table].indexes.iter().position(|index| *index == [column])?;
        let uuid = self.tables[table].indexes[index].get(std::slice::from_ref(value));
        Some(uuid.and_then(|&uuid| self.get(table, uuid)))
    }

    /// Stores or removes a row, unchecked, and returns the old one.
    pub(crate) fn put(&mut self, table: usize, uuid: Uuid, new: Option<Row>) -> Option<Row> {
        let Table { rows, indexes, .. } = &mut self.tables[table];
        for (index, columns) in indexes.iter_mut().zip(&self.schema.tables[table].indexes) {
            let keeps_key = |(old, new): (&Row, &Row)| columns.iter().all(|&column| old.at(column) == new.at(column));
            if rows.get(&uuid).zip(new.as_ref()).is_some_and(keeps_key) {
                continue;
            }
            // Another row of the same transaction may already have taken the old key.
            if let Some(key) =
                rows.get(&uuid).map(|old| old.project(columns)).filter(|key| index.get(key) == Some(&uuid))
            {
                index.remove(&key);
            }
            index.extend(new.as_ref().map(|new| (new.project(columns), uuid)));
        }
        self.size += new.as_ref().map_or(0, Row::size);
        let old = match new {
            Some(new) => rows.insert(uuid, new),
            None => rows.remove(&uuid),
        };
        self.size -= old.as_ref().map_or(0, Row::size);
        old
    }

    /// What a reader must hear when this store, with `unread` changes, is replaced by `next`.
    pub(crate) fn changes_to(&self, next: &Self, unread: ChangeSet) -> ChangeSet {
        let mut changes = ChangeSet::default();
        let removals = self.rows().map(|(_, row)| Change { uuid: row.uuid(), old: Some(row.clone()), new: None });
        let insertions = next.rows().map(|(_, row)| Change { uuid: row.uuid(), old: None, new: Some(row.clone()) });
        for change in unread.into_changes().chain(removals).chain(insertions) {
            // Tables that have gone are gathered after the last one.
            changes.record(next.schema.position(change.table()).unwrap_or(next.tables.len()), change);
        }
        changes
    }
}
