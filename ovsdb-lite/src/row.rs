//! Rows, and their columns by name.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use uuid::Uuid;

use crate::json::write_name;
use crate::schema::{UUID_COLUMN, VERSION_COLUMN};
use crate::{Atom, Datum, TableSchema};

#[derive(Clone)]
struct Contents {
    table: Arc<TableSchema>,
    uuid: Uuid,
    values: Box<[Datum]>,
}

/// One version of a row. It never changes, and cloning is cheap.
///
/// A column that the database's schema lacks, or has with another type, reads as empty.
#[derive(Clone)]
pub struct Row(Arc<Contents>);

/// What a row takes besides its columns, in bytes: its header, and its entries in tables, indexes and lists of changes.
const ROW_OVERHEAD: usize = 400;

/// Tells whether anyone still holds a row.
#[derive(Debug)]
pub(crate) struct WeakRow(Weak<Contents>);

impl WeakRow {
    pub(crate) fn is_alive(&self) -> bool {
        self.0.strong_count() > 0
    }
}

impl std::fmt::Debug for Row {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut text = String::new();
        self.write_json(self.filled_columns(), &mut text);
        write!(f, "{} {} {text}", self.table().name, self.uuid())
    }
}

impl Row {
    /// A row of default values.
    pub(crate) fn new(table: &Arc<TableSchema>, uuid: Uuid) -> Self {
        let mut values: Box<[Datum]> = table.columns.iter().map(|column| column.default.clone()).collect();
        values[UUID_COLUMN] = uuid.into();
        let mut row = Self(Arc::new(Contents { table: table.clone(), uuid, values }));
        row.renew_version();
        row
    }

    pub fn uuid(&self) -> Uuid {
        self.0.uuid
    }

    pub fn table(&self) -> &TableSchema {
        &self.0.table
    }

    pub fn get(&self, column: &str) -> &Datum {
        static EMPTY: Datum = Datum::EMPTY;
        self.table().position(column).map_or(&EMPTY, |position| self.at(position))
    }

    /// A string column; empty if it is optional and unset.
    pub fn string(&self, column: &str) -> &str {
        self.optional_string(column).unwrap_or_default()
    }

    pub fn optional_string(&self, column: &str) -> Option<&str> {
        self.get(column).first()?.as_str()
    }

    pub fn integer(&self, column: &str) -> Option<i64> {
        self.get(column).first()?.as_integer()
    }

    /// A boolean column; false if it is optional and unset.
    pub fn boolean(&self, column: &str) -> bool {
        self.optional_boolean(column).unwrap_or(false)
    }

    pub fn optional_boolean(&self, column: &str) -> Option<bool> {
        self.get(column).first()?.as_boolean()
    }

    /// The row that a column of at most one reference points to.
    pub fn reference(&self, column: &str) -> Option<Uuid> {
        self.get(column).first()?.as_uuid()
    }

    /// A set of references, in order.
    pub fn references<'a>(&'a self, column: &str) -> impl Iterator<Item = Uuid> + use<'a> {
        self.get(column).keys().filter_map(Atom::as_uuid)
    }

    pub fn strings<'a>(&'a self, column: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        self.get(column).keys().filter_map(Atom::as_str)
    }

    pub fn integers<'a>(&'a self, column: &str) -> impl Iterator<Item = i64> + use<'a> {
        self.get(column).keys().filter_map(Atom::as_integer)
    }

    /// One value of a map of strings, such as `other_config`.
    pub fn option(&self, column: &str, key: &str) -> Option<&str> {
        self.get(column).get_by_str(key)?.as_str()
    }

    /// A whole map of strings, by key.
    pub fn options<'a>(&'a self, column: &str) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        self.get(column).pairs().iter().filter_map(|(key, value)| Some((key.as_str()?, value.as_str()?)))
    }

    /// A map from numbers to references, such as `flow_tables` or `queues`.
    pub fn numbered_references<'a>(&'a self, column: &str) -> impl Iterator<Item = (i64, Uuid)> + use<'a> {
        self.get(column).pairs().iter().filter_map(|(key, value)| Some((key.as_integer()?, value.as_uuid()?)))
    }

    pub(crate) fn at(&self, position: usize) -> &Datum {
        &self.0.values[position]
    }

    /// Changes this copy only.
    pub(crate) fn set_at(&mut self, position: usize, value: Datum) {
        if *self.at(position) != value {
            Arc::make_mut(&mut self.0).values[position] = value;
        }
    }

    /// A copy with these columns set, as far as they fit its table.
    pub(crate) fn with_values(&self, values: &BTreeMap<String, Datum>) -> Self {
        let mut row = self.clone();
        for (column, value) in values {
            let fits = |&position: &usize| self.table().columns[position].kind.check(value).is_ok();
            if let Some(position) = self.table().position(column).filter(fits) {
                row.set_at(position, value.clone());
            }
        }
        row
    }

    pub(crate) fn renew_version(&mut self) {
        self.set_at(VERSION_COLUMN, Uuid::new_v4().into());
    }

    /// This row under another schema for its table. The values are not checked.
    pub(crate) fn converted(&self, table: &Arc<TableSchema>) -> Self {
        let mut row = Self::new(table, self.uuid());
        for position in table.data_columns() {
            let old = self.table().position(&table.columns[position].name);
            if let Some(old) = old.filter(|&old| !self.is_default(old)) {
                row.set_at(position, self.at(old).clone());
            }
        }
        row
    }

    pub(crate) fn is_default(&self, position: usize) -> bool {
        *self.at(position) == self.table().columns[position].default
    }

    /// The names of the columns that hold something other than their default.
    pub fn filled_column_names(&self) -> impl Iterator<Item = &str> {
        self.filled_columns().map(|position| self.table().columns[position].name.as_str())
    }

    pub(crate) fn filled_columns(&self) -> impl Iterator<Item = usize> {
        self.table().data_columns().filter(|&position| !self.is_default(position))
    }

    /// Whether both hold the same data under the same schema.
    pub(crate) fn same_data(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0.table, &other.0.table) && self.table().data_columns().all(|at| self.at(at) == other.at(at))
    }

    /// Roughly the memory held, in bytes, as if nothing were shared.
    pub(crate) fn size(&self) -> usize {
        Self::bare_size(self.table()) + self.0.values.iter().map(Datum::size).sum::<usize>()
    }

    /// The memory that a row takes apart from its values, in bytes.
    pub(crate) fn bare_size(table: &TableSchema) -> usize {
        ROW_OVERHEAD + table.columns.len() * size_of::<Datum>()
    }

    pub(crate) fn downgrade(&self) -> WeakRow {
        WeakRow(Arc::downgrade(&self.0))
    }

    pub(crate) fn project(&self, columns: &[usize]) -> Vec<Datum> {
        columns.iter().map(|&position| self.at(position).clone()).collect()
    }

    /// Writes these columns as a `<row>`.
    pub(crate) fn write_json(&self, columns: impl Iterator<Item = usize>, out: &mut String) {
        out.push('{');
        for position in columns {
            let column = &self.table().columns[position];
            write_name(out, &column.name);
            self.at(position).write_json(&column.kind, out);
        }
        out.push('}');
    }

    /// Writes, as a `<row>`, how these columns differ from `old`'s.
    pub(crate) fn write_differences(&self, old: &Self, columns: impl Iterator<Item = usize>, out: &mut String) {
        out.push('{');
        for position in columns {
            let column = &self.table().columns[position];
            write_name(out, &column.name);
            old.at(position).difference_to(self.at(position), &column.kind).write_json(&column.kind, out);
        }
        out.push('}');
    }
}
