//! The database as the commands see it. Rows are fetched when they are asked for, so that adding a port to a
//! bridge of thousands costs what adding the first did. The commit verifies that what was read still holds.

mod cache;
mod commit;

use std::collections::BTreeSet;

use ovsdb_lite::{Atom, Column, Datum, Schema, TableSchema, Uuid};
use serde_json::{Value, json};

pub(super) use commit::Committed;

use self::cache::{CachedRow, CachedTable, Cell, Edit};
use super::server::{Server, where_uuid};
use crate::bail;
use crate::common::{Error, Result};

/// After this many single requests to one table, a whole column is fetched at a time.
const SINGLE_FETCHES: usize = 16;
/// The column that grows with the switch, and so is fetched only when it is read.
const LARGE_COLUMN: &str = "ports";

/// A row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Record {
    /// The table's position in the schema.
    pub(super) table: usize,
    pub(super) uuid: Uuid,
}

#[derive(Debug)]
pub(super) struct Transaction<'a> {
    pub(super) server: &'a mut Server,
    /// It may have optional columns that the server's lacks.
    pub(super) schema: &'a Schema,
    tables: Vec<CachedTable>,
    saw_conflict: bool,
    is_snapshot: bool,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(server: &'a mut Server, schema: &'a Schema) -> Self {
        Self {
            server,
            schema,
            tables: schema.tables.iter().map(|_| CachedTable::default()).collect(),
            saw_conflict: false,
            is_snapshot: false,
        }
    }

    /// Whether a row vanished while it was being read, so that the commands must run again.
    pub(super) fn saw_conflict(&self) -> bool {
        self.saw_conflict
    }

    pub(super) fn has_edits(&self) -> bool {
        let mut rows = self.tables.iter().flat_map(|cache| cache.rows.values());
        rows.any(|row| row.is_new || row.is_deleted || row.cells.iter().any(|cell| cell.edit.is_some()))
    }

    /// The position of the table with exactly this name.
    pub(super) fn table(&self, name: &str) -> Result<usize> {
        self.schema.position(name).ok_or_else(|| Error::new(format!("the database has no table {name}")))
    }

    pub(super) fn table_schema(&self, table: usize) -> &'a TableSchema {
        &self.schema.tables[table]
    }

    fn column(&self, table: usize, name: &str) -> Result<(usize, &'a Column)> {
        let table = self.table_schema(table);
        let Some(position) = table.position(name) else {
            bail!("the database's {} table has no column {name}", table.name)
        };
        Ok((position, &table.columns[position]))
    }

    fn is_on_server(&self, table: usize, column: usize) -> bool {
        let table = self.table_schema(table);
        self.server
            .schema
            .table(&table.name)
            .is_some_and(|served| served.position(&table.columns[column].name).is_some())
    }

    fn usual_columns(&self, table: usize) -> Vec<usize> {
        let table = self.table_schema(table);
        table.data_columns().filter(|&column| table.columns[column].name != LARGE_COLUMN).collect()
    }

    fn select_operation(&self, table: usize, condition: &Value, columns: &[usize]) -> Value {
        let schema = self.table_schema(table);
        let served = columns.iter().filter(|&&column| self.is_on_server(table, column));
        let names: BTreeSet<_> = served.map(|&column| schema.columns[column].name.as_str()).chain(["_uuid"]).collect();
        json!({"op": "select", "table": schema.name, "where": condition, "columns": names})
    }

    /// Caches the result of a `select`, and lists its rows. A value already fetched stays as it was.
    fn absorb(&mut self, table: usize, columns: &[usize], result: &Value) -> Result<BTreeSet<Uuid>> {
        let (schema, cache, mut found) = (self.table_schema(table), &mut self.tables[table], BTreeSet::new());
        for json in result["rows"].as_array().into_iter().flatten() {
            let Some(uuid) = json["_uuid"][1].as_str().and_then(ovsdb_lite::parse_uuid) else {
                bail!("the database sent a row without a UUID")
            };
            let blank =
                || CachedRow { cells: vec![Cell::default(); schema.columns.len()], is_new: false, is_deleted: false };
            for &column in columns {
                let Column { name, kind, .. } = &schema.columns[column];
                let value =
                    json.get(name).map_or_else(|| Ok(kind.default_datum()), |json| Datum::from_json(json, kind))?;
                cache.index(uuid, column, &value);
                cache.rows.entry(uuid).or_insert_with(blank).cells[column].fetched.get_or_insert(value);
            }
            cache.rows.entry(uuid).or_insert_with(blank);
            found.insert(uuid);
        }
        Ok(found)
    }

    /// Fetches these columns of the rows that meet `condition`.
    fn fetch(&mut self, table: usize, condition: &Value, columns: &[usize]) -> Result<BTreeSet<Uuid>> {
        let select = self.select_operation(table, condition, columns);
        let result = self.server.transact(vec![select])?.and_then(|mut results| results.pop()).unwrap_or_default();
        self.tables[table].fetches += 1;
        self.absorb(table, columns, &result)
    }

    /// Fetches these columns of every row, unless that has been done.
    fn fetch_whole(&mut self, table: usize, columns: &[usize]) -> Result<()> {
        let cache = &self.tables[table];
        if cache.listing.is_none() || !columns.iter().all(|column| cache.whole_columns.contains(column)) {
            let found = self.fetch(table, &json!([]), columns)?;
            self.tables[table].listing.get_or_insert(found);
            self.tables[table].whole_columns.extend(columns);
        }
        Ok(())
    }

    /// Fetches the whole database in one request. That is slow, but no other client can get in between.
    pub(super) fn take_snapshot(&mut self) -> Result<()> {
        let columns: Vec<Vec<_>> = self.schema.tables.iter().map(|table| table.data_columns().collect()).collect();
        let selects = columns
            .iter()
            .enumerate()
            .map(|(table, columns)| self.select_operation(table, &json!([]), columns))
            .collect();
        let results = self.server.transact(selects)?.unwrap_or_default();
        for (table, (columns, result)) in columns.into_iter().zip(results).enumerate() {
            self.tables[table].listing = Some(self.absorb(table, &columns, &result)?);
            self.tables[table].whole_columns.extend(columns);
        }
        self.is_snapshot = true;
        Ok(())
    }

    /// Every row of a table, with these columns fetched in the same request.
    pub(super) fn all(&mut self, table: &str, columns: &[&str]) -> Result<Vec<Record>> {
        let (table, condition) = (self.table(table)?, json!([]));
        let columns: Vec<_> = columns.iter().filter_map(|name| self.table_schema(table).position(name)).collect();
        self.fetch_whole(table, &columns)?;
        let cache = &mut self.tables[table];
        let (_, listed) = cache
            .answers
            .entry(condition.to_string())
            .or_insert_with(|| (condition, cache.listing.clone().unwrap_or_default()));
        let rows = cache.rows.iter().filter(|(uuid, row)| !row.is_deleted && (row.is_new || listed.contains(uuid)));
        Ok(rows.map(|(&uuid, _)| Record { table, uuid }).collect())
    }

    /// The rows whose column is, or includes, `atom`. A new row counts only once the column has been set.
    pub(super) fn find(&mut self, table: &str, column: &str, atom: impl Into<Atom>) -> Result<Vec<Record>> {
        let (table, atom) = (self.table(table)?, atom.into());
        let (position, column) = self.column(table, column)?;
        // The server can use an index only for "==".
        let condition = json!([[column.name, if column.kind.is_scalar() { "==" } else { "includes" }, atom.to_json()]]);
        let (key, cache) = (condition.to_string(), &self.tables[table]);
        if !cache.answers.contains_key(&key) {
            let found = if cache.fetches < SINGLE_FETCHES && !cache.whole_columns.contains(&position) {
                self.fetch(table, &condition, &self.usual_columns(table))?
            } else {
                self.fetch_whole(table, &[position])?;
                let had_it = |row: &CachedRow| {
                    !row.is_new && row.cells[position].fetched.as_ref().is_some_and(|value| value.contains(&atom))
                };
                let mut found = self.tables[table].candidates(position, &atom);
                found.retain(|uuid| self.tables[table].rows.get(uuid).is_some_and(had_it));
                found
            };
            self.tables[table].answers.insert(key.clone(), (condition, found));
        }
        let (candidates, cache) = (self.tables[table].candidates(position, &atom), &self.tables[table]);
        let listed = &cache.answers[&key].1;
        let has_it = |uuid: &&Uuid| {
            cache
                .rows
                .get(uuid)
                .is_some_and(|row| !row.is_deleted && row.cells[position].contains(&atom, listed.contains(uuid)))
        };
        Ok(candidates.union(listed).filter(has_it).map(|&uuid| Record { table, uuid }).collect())
    }

    /// The row with this UUID, if it exists.
    pub(super) fn by_uuid(&mut self, table: usize, uuid: Uuid) -> Result<Option<Record>> {
        if !self.tables[table].rows.contains_key(&uuid) {
            self.fetch(table, &where_uuid(uuid), &self.usual_columns(table))?;
        }
        Ok(self.tables[table].rows.get(&uuid).filter(|row| !row.is_deleted).map(|_| Record { table, uuid }))
    }

    /// A row's cell, with its value fetched if `with_value`.
    fn cell(&mut self, record: Record, column: usize, with_value: bool) -> Result<&mut Cell> {
        let is_ready = |row: &CachedRow| {
            let cell = &row.cells[column];
            !with_value || cell.fetched.is_some() || matches!(cell.edit, Some(Edit::Replace(_)))
        };
        if !self.tables[record.table].rows.get(&record.uuid).is_some_and(is_ready) {
            let cache = &self.tables[record.table];
            if cache.fetches < SINGLE_FETCHES || cache.whole_columns.contains(&column) {
                let mut columns = self.usual_columns(record.table);
                columns.extend(Some(column).filter(|column| with_value && !columns.contains(column)));
                self.fetch(record.table, &where_uuid(record.uuid), &columns)?;
            } else {
                self.fetch_whole(record.table, &[column])?;
            }
        }
        let row = self.tables[record.table].rows.get_mut(&record.uuid).filter(|row| is_ready(row));
        self.saw_conflict |= row.is_none();
        let missing =
            || Error::new(format!("no row {} in table {}", record.uuid, self.schema.tables[record.table].name));
        row.map(|row| &mut row.cells[column]).ok_or_else(missing)
    }

    /// A value whose change by another client does not spoil this transaction.
    pub(super) fn peek(&mut self, record: Record, column: &str) -> Result<Datum> {
        let position = self.column(record.table, column)?.0;
        Ok(self.cell(record, position, true)?.value().unwrap_or_default())
    }

    pub(super) fn get(&mut self, record: Record, column: &str) -> Result<Datum> {
        let position = self.column(record.table, column)?.0;
        let cell = self.cell(record, position, true)?;
        cell.was_read |= !matches!(cell.edit, Some(Edit::Replace(_)));
        Ok(cell.value().unwrap_or_default())
    }

    /// A string column; empty if it is unset.
    pub(super) fn string(&mut self, record: Record, column: &str) -> Result<String> {
        Ok(self.get(record, column)?.first().and_then(Atom::as_str).unwrap_or_default().to_owned())
    }

    pub(super) fn integer(&mut self, record: Record, column: &str) -> Result<Option<i64>> {
        Ok(self.get(record, column)?.first().and_then(Atom::as_integer))
    }

    pub(super) fn boolean(&mut self, record: Record, column: &str) -> Result<bool> {
        Ok(self.get(record, column)? == true.into())
    }

    /// One value of a map of strings.
    pub(super) fn option(&mut self, record: Record, column: &str, key: &str) -> Result<Option<String>> {
        Ok(self.get(record, column)?.get_by_str(key).and_then(Atom::as_str).map(str::to_owned))
    }

    /// The rows that a set of references points to.
    pub(super) fn children(&mut self, record: Record, column: &str) -> Result<Vec<Record>> {
        let (position, column) = self.column(record.table, column)?;
        let Some(reference) = &column.kind.key.reference else { return Ok(Vec::new()) };
        let (table, value) = (self.table(&reference.table)?, self.get(record, &column.name)?);
        let stored = self.cell(record, position, false)?.fetched.clone().unwrap_or_default();
        let mut children = Vec::new();
        for (atom, uuid) in value.keys().filter_map(|atom| Some((atom, atom.as_uuid()?))) {
            // The server vouches for its own references; one from the command line may dangle.
            let is_unseen = !self.tables[table].rows.contains_key(&uuid) && stored.contains(atom);
            children.extend(if is_unseen { Some(Record { table, uuid }) } else { self.by_uuid(table, uuid)? });
        }
        Ok(children)
    }

    pub(super) fn is_new(&self, record: Record) -> bool {
        self.tables[record.table].rows.get(&record.uuid).is_some_and(|row| row.is_new)
    }

    pub(super) fn set(&mut self, record: Record, column: &str, value: impl Into<Datum>) -> Result<()> {
        let ((position, column), value) = (self.column(record.table, column)?, value.into());
        if !column.mutable && !self.is_new(record) {
            bail!("cannot modify read-only column {} in table {}", column.name, self.table_schema(record.table).name);
        }
        column.kind.check(&value).map_err(|error| Error::new(format!("{error} (column {})", column.name)))?;
        self.tables[record.table].index(record.uuid, position, &value);
        self.cell(record, position, false)?.edit = Some(Edit::Replace(value));
        Ok(())
    }

    /// Sets or removes one key of a map.
    pub(super) fn set_key(&mut self, record: Record, column: &str, key: Atom, value: Option<Atom>) -> Result<()> {
        let others = self.get(record, column)?.without(&key.clone().into());
        self.set(record, column, others.union(&Datum::map(value.map(|value| (key, value)))))
    }

    /// Adds `child` to a set of references, or removes it, without reading the set.
    pub(super) fn set_member(&mut self, record: Record, column: &str, child: Record, present: bool) -> Result<()> {
        let (position, member) = (self.column(record.table, column)?.0, Datum::from(child.uuid));
        self.tables[record.table].index(record.uuid, position, &member);
        let update = |set: &mut Datum, present| *set = if present { set.union(&member) } else { set.without(&member) };
        match self
            .cell(record, position, false)?
            .edit
            .get_or_insert(Edit::Adjust { added: Datum::EMPTY, removed: Datum::EMPTY })
        {
            Edit::Replace(value) => update(value, present),
            Edit::Adjust { added, removed } => {
                update(added, present);
                update(removed, !present);
            }
        }
        Ok(())
    }

    pub(super) fn insert_with_uuid(&mut self, table: usize, uuid: Uuid) -> Result<Record> {
        let schema = self.table_schema(table);
        if self.tables[table].rows.contains_key(&uuid) {
            bail!("table {} already has a row {uuid}", schema.name);
        }
        let cell = |column: &Column| Cell { fetched: Some(column.kind.default_datum()), ..Cell::default() };
        let row = CachedRow { cells: schema.columns.iter().map(cell).collect(), is_new: true, is_deleted: false };
        self.tables[table].rows.insert(uuid, row);
        Ok(Record { table, uuid })
    }

    /// A new row with these values.
    pub(super) fn insert(&mut self, table: &str, values: &[(&str, Datum)]) -> Result<Record> {
        let record = self.insert_with_uuid(self.table(table)?, Uuid::new_v4())?;
        values.iter().try_for_each(|(column, value)| self.set(record, column, value.clone())).map(|()| record)
    }

    /// Deletes a row of a root table. Any other is only hidden: the server deletes it with its last reference.
    pub(super) fn delete(&mut self, record: Record) {
        let cells = vec![Cell::default(); self.table_schema(record.table).columns.len()];
        let unseen = CachedRow { cells, is_new: false, is_deleted: true };
        self.tables[record.table].rows.entry(record.uuid).or_insert(unseen).is_deleted = true;
    }
}
