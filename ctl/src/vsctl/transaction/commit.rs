//! Turns what the commands read and wrote into one request.

use ovsdb_lite::{Atom, TableSchema, Uuid};
use serde_json::{Map, Value, json};

use super::Transaction;
use super::cache::{CachedRow, Edit};
use crate::common::{self, Result};
use crate::vsctl::command_line::CommandLine;
use crate::vsctl::server::where_uuid;

const ROOT: &str = "Open_vSwitch";

/// What is left to do after a commit.
#[derive(Debug, Default)]
pub(in crate::vsctl) struct Committed {
    /// The configuration number to wait for.
    pub(in crate::vsctl) next_cfg: Option<i64>,
    /// The interfaces that were added, or whose type or options changed.
    pub(in crate::vsctl) interfaces: Vec<Uuid>,
    /// The bridges whose datapath type changed.
    pub(in crate::vsctl) bridges: Vec<Uuid>,
}

/// An operation that fails unless the rows which meet `condition` are `rows`.
fn verify(table: &TableSchema, condition: Value, columns: Value, rows: Value) -> Value {
    json!({"op": "wait", "timeout": 0, "table": table.name, "where": condition, "columns": columns, "until": "==", "rows": rows})
}

impl CachedRow {
    /// The columns whose values differ from the server's.
    fn changed_columns(&self) -> impl Iterator<Item = usize> {
        let changed = self
            .cells
            .iter()
            .map(|cell| cell.edit.is_some() && (cell.fetched.is_none() || cell.value() != cell.fetched));
        changed.enumerate().filter(|(_, changed)| *changed).map(|(column, _)| column)
    }

    fn operations(&self, table: &TableSchema, uuid: Uuid) -> Vec<Value> {
        let operation = |op: &str, member: &str, value: Value| json!({"op": op, "table": table.name, "where": where_uuid(uuid), member: value});
        if self.is_deleted {
            let delete = json!({"op": "delete", "table": table.name, "where": where_uuid(uuid)});
            return Vec::from_iter((table.is_root && !self.is_new).then_some(delete));
        }
        let (mut values, mut mutations) = (Map::new(), Vec::new());
        for position in self.changed_columns() {
            let (cell, column) = (&self.cells[position], &table.columns[position]);
            match &cell.edit {
                Some(Edit::Adjust { added, removed }) if !self.is_new => {
                    let parts =
                        [("insert", added), ("delete", removed)].into_iter().filter(|(_, part)| !part.is_empty());
                    mutations
                        .extend(parts.map(|(mutator, part)| json!([column.name, mutator, part.to_json(&column.kind)])));
                }
                _ => drop(values.insert(column.name.clone(), cell.value().unwrap_or_default().to_json(&column.kind))),
            }
        }
        if self.is_new {
            return vec![json!({"op": "insert", "table": table.name, "uuid": uuid.to_string(), "row": values})];
        }
        let update = (!values.is_empty()).then(|| operation("update", "row", values.into()));
        update
            .into_iter()
            .chain((!mutations.is_empty()).then(|| operation("mutate", "mutations", mutations.into())))
            .collect()
    }
}

impl Transaction<'_> {
    fn cached_rows(&self) -> impl Iterator<Item = (usize, Uuid, &CachedRow)> {
        let tables = self.tables.iter().enumerate();
        tables.flat_map(|(table, cache)| cache.rows.iter().map(move |(&uuid, row)| (table, uuid, row)))
    }

    /// Checks that every search would find the same rows again.
    fn verify_answers(&self) -> impl Iterator<Item = Value> {
        self.schema.tables.iter().zip(&self.tables).flat_map(|(table, cache)| {
            cache.answers.values().map(|(condition, rows)| {
                let rows = rows.iter().map(|&uuid| json!({"_uuid": Atom::Uuid(uuid).to_json()})).collect();
                verify(table, condition.clone(), json!(["_uuid"]), rows)
            })
        })
    }

    /// Checks that the rows written still exist, and that the settings read are unchanged. Status may change.
    fn verify_values(&self) -> impl Iterator<Item = Value> {
        self.cached_rows().filter(|(.., row)| !row.is_new).filter_map(|(position, uuid, row)| {
            let table = self.table_schema(position);
            let mut values = Map::new();
            for (at, (cell, column)) in row.cells.iter().zip(&table.columns).enumerate() {
                let matters = cell.was_read && column.mutable && !column.ephemeral && self.is_on_server(position, at);
                values.extend(
                    cell.fetched
                        .as_ref()
                        .filter(|_| matters)
                        .map(|value| (column.name.clone(), value.to_json(&column.kind))),
                );
            }
            (!values.is_empty() || row.changed_columns().next().is_some()).then(|| {
                values.insert("_uuid".into(), Atom::Uuid(uuid).to_json());
                verify(table, where_uuid(uuid), values.keys().cloned().collect(), json!([values]))
            })
        })
    }

    /// Whether another client has changed something that was read.
    pub(in crate::vsctl) fn is_outdated(&mut self) -> bool {
        let checks = self.verify_answers().chain(self.verify_values()).collect();
        !self.is_snapshot && matches!(self.server.transact(checks), Ok(None))
    }

    /// The rows of table `name` in which one of `watched` changed.
    fn changed_rows(&self, name: &str, watched: &[&str]) -> Vec<Uuid> {
        let is_changed = |&(table, _, row): &(usize, Uuid, &CachedRow)| {
            let table = self.table_schema(table);
            let mut columns = row.changed_columns().map(|column| table.columns[column].name.as_str());
            table.name == name && columns.any(|column| watched.contains(&column))
        };
        self.cached_rows().filter(is_changed).map(|(_, uuid, _)| uuid).collect()
    }

    /// Commits, or gives `None` if another client got in between.
    pub(in crate::vsctl) fn commit(self, line: &CommandLine) -> Result<Option<Committed>> {
        let writes = self.cached_rows().flat_map(|(table, uuid, row)| row.operations(self.table_schema(table), uuid));
        let writes: Vec<_> = writes.collect();
        if writes.is_empty() {
            let checks = self.verify_answers().filter(|_| !self.is_snapshot).collect();
            return Ok(self.server.transact(checks)?.map(|_| Committed::default()));
        }
        let lacks_column =
            |(table, _, row): (usize, Uuid, &CachedRow)| row.changed_columns().any(|at| !self.is_on_server(table, at));
        if self.cached_rows().any(lacks_column) {
            if line.dry_run {
                return Ok(Some(Committed::default()));
            }
            self.server.convert(self.schema)?;
            common::warn("added a column to the database's schema; Open vSwitch 3.1 stores it but does not act on it");
        }

        let mut operations: Vec<_> = self.verify_answers().chain(self.verify_values()).chain(writes).collect();
        operations.push(json!({"op": "comment", "comment": line.text}));
        if line.dry_run {
            // A wait that cannot be met undoes the transaction, after the server has checked each operation.
            operations
                .push(json!({"op": "wait", "timeout": 0, "table": ROOT, "where": [false], "until": "!=", "rows": []}));
            return self.server.transact(operations).map(|_| Some(Committed::default()));
        }
        if line.wait {
            operations.push(json!({"op": "mutate", "table": ROOT, "where": [], "mutations": [["next_cfg", "+=", 1]]}));
            operations.push(json!({"op": "select", "table": ROOT, "where": [], "columns": ["next_cfg"]}));
        }
        let Some(results) = self.server.transact(operations)? else { return Ok(None) };
        log::info!("Called as {}", line.text);
        let next_cfg = results.last().and_then(|result| result["rows"][0]["next_cfg"].as_i64());
        let interfaces = self.changed_rows("Interface", &["name", "type", "options"]);
        Ok(Some(Committed { next_cfg, interfaces, bridges: self.changed_rows("Bridge", &["datapath_type"]) }))
    }
}
