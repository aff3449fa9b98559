//! Runs the operations of a `transact` request.

use std::time::Duration;

use hashbrown::HashSet;
use serde_json::Value;
use uuid::Uuid;

use super::mutation::Mutation;
use super::{Commit, Condition, Results, Transaction};
use crate::json::{self, Members, Symbols};
use crate::schema::UUID_COLUMN;
use crate::store::Store;
use crate::{Datum, Error, Row, TableSchema, parse_uuid};

/// What writing a row takes besides the row, in bytes: its entries in the transaction and in the lists of changes.
const WRITE_SIZE: usize = 300;
/// Comments are cut off at this many bytes in the file.
const MAX_COMMENT: usize = 4096;

/// Who is asking.
pub(crate) struct Caller<'a> {
    pub(crate) read_only: bool,
    pub(crate) holds_lock: &'a dyn Fn(&str) -> bool,
    /// How long the request has been waiting.
    pub(crate) waited: Duration,
}

pub(crate) enum Outcome {
    /// A `wait` is unmet. Try again after a change, or once the request is this old.
    Blocked(Option<Duration>),
    Done {
        results: Results,
        commit: Option<Commit>,
        comment: String,
    },
}

enum Stop {
    Blocked(Option<Duration>),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

struct Executor<'a> {
    transaction: Transaction<'a>,
    caller: &'a Caller<'a>,
    symbols: Symbols,
    /// The `uuid-name`s that an insert has used.
    inserted: HashSet<&'a str>,
    results: Results,
    comment: String,
}

pub(crate) fn execute(store: &Store, operations: &[Value], caller: &Caller<'_>) -> Outcome {
    // A name may be used before the insert that ties it to a chosen UUID.
    let chosen = |op: &Value| Some((op.get("uuid-name")?.as_str()?.to_owned(), parse_uuid(op.get("uuid")?.as_str()?)?));
    let mut executor = Executor {
        transaction: Transaction::new(store),
        caller,
        symbols: operations.iter().filter_map(chosen).collect(),
        inserted: HashSet::new(),
        results: Results::new(),
        comment: String::new(),
    };
    for (index, operation) in operations.iter().enumerate() {
        match executor.run(operation) {
            Ok(()) => {}
            Err(Stop::Blocked(timeout)) => return Outcome::Blocked(timeout),
            Err(Stop::Failed(error)) => {
                let mut results = executor.results;
                results.fail(&error);
                (index + 1..operations.len()).for_each(|_| results.push("null"));
                return Outcome::Done { results, commit: None, comment: String::new() };
            }
        }
    }
    let Executor { mut transaction, mut results, comment, .. } = executor;
    transaction.settle_all();
    let commit = transaction.prepare().inspect_err(|error| results.fail(error));
    Outcome::Done { results, commit: commit.ok(), comment }
}

pub(super) fn check_mutable(table: &TableSchema, column: usize) -> Result<(), Error> {
    let column = &table.columns[column];
    if column.mutable {
        return Ok(());
    }
    Err(Error::constraint(format!("column {} in table {} cannot be changed", column.name, table.name)))
}

impl<'a> Executor<'a> {
    fn run(&mut self, operation: &'a Value) -> Result<(), Stop> {
        let name = json::string(json::object(operation, "an operation")?.get("op").unwrap_or(&Value::Null), "\"op\"")?;
        let members = |allowed| Members::new(operation, name, allowed);
        if self.caller.read_only && matches!(name, "insert" | "update" | "mutate" | "delete") {
            return Err(Error::new("not allowed", format!("{name} is not allowed on a read-only database")).into());
        }
        match name {
            "insert" => return Ok(self.insert(members(&["op", "table", "row", "uuid-name", "uuid"])?)?),
            "select" => return Ok(self.select(members(&["op", "table", "where", "columns"])?)?),
            "update" => return Ok(self.update(members(&["op", "table", "where", "row"])?)?),
            "mutate" => return Ok(self.mutate(members(&["op", "table", "where", "mutations"])?)?),
            "delete" => return Ok(self.delete(members(&["op", "table", "where"])?)?),
            "wait" => self.wait(members(&["op", "table", "where", "columns", "until", "rows", "timeout"])?)?,
            // Every commit is durable, asked for or not.
            "commit" => {
                let durable = members(&["op", "durable"])?.required("durable")?.as_bool();
                durable.ok_or_else(|| Error::syntax("\"durable\" must be a boolean"))?;
            }
            "abort" => members(&["op"]).and(Err(Error::new("aborted", "aborted by request")))?,
            "comment" => {
                self.add_comment(json::string(members(&["op", "comment"])?.required("comment")?, "a comment")?)
            }
            "assert" => {
                let lock = json::string(members(&["op", "lock"])?.required("lock")?, "a lock")?;
                if !(self.caller.holds_lock)(lock) {
                    return Err(Error::new("not owner", format!("lock {lock} is not held")).into());
                }
            }
            _ => return Err(Error::syntax(format!("no operation \"{name}\"")).into()),
        }
        self.results.push("{}");
        Ok(())
    }

    /// Draws the memory for changing `rows` by `bytes` each, before the copies are made.
    fn reserve(&mut self, table: usize, rows: &[Row], bytes: usize) -> Result<(), Error> {
        let first_write = |row: &&Row| !self.transaction.written[table].contains_key(&row.uuid());
        let copies: usize = rows.iter().filter(first_write).map(|row| WRITE_SIZE + Row::bare_size(row.table())).sum();
        self.results.reserve(copies.saturating_add(bytes.saturating_mul(rows.len())))
    }

    fn add_comment(&mut self, text: &str) {
        let separator = Some('\n').filter(|_| !self.comment.is_empty());
        let room = MAX_COMMENT.saturating_sub(self.comment.len());
        self.comment.extend(separator.into_iter().chain(text.chars().filter(|&c| c != '\0')).take(room));
    }

    fn table(&self, members: Members<'_>) -> Result<(usize, &'a std::sync::Arc<TableSchema>), Error> {
        let schema = &self.transaction.store.schema;
        let table = schema.require(json::string(members.required("table")?, "\"table\"")?)?;
        Ok((table, &schema.tables[table]))
    }

    /// In these rows, only `columns` are sure to be current.
    fn matching_rows(&mut self, members: Members<'_>, columns: &[usize]) -> Result<Vec<Row>, Error> {
        let (table, schema) = self.table(members)?;
        let condition = Condition::parse(members.required("where")?, schema, Some(&mut self.symbols))?;
        self.transaction.settle(table, condition.columns().chain(columns.iter().copied()));
        Ok(self.transaction.select(table, &condition))
    }

    fn parse_row(&mut self, json: &Value, table: &TableSchema) -> Result<Vec<(usize, Datum)>, Error> {
        let parse = |(name, value): (&String, _)| {
            let column = table.require(name)?;
            Ok((column, Datum::parse(value, &table.columns[column].kind, Some(&mut self.symbols))?))
        };
        json::object(json, "a row")?.iter().map(parse).collect()
    }

    fn columns(members: Members<'_>, table: &TableSchema) -> Result<Vec<usize>, Error> {
        members.get("columns").map_or_else(|| Ok((0..table.columns.len()).collect()), |json| table.parse_columns(json))
    }

    fn report_count(&mut self, count: usize) {
        self.results.push(format_args!(r#"{{"count":{count}}}"#));
    }

    fn insert(&mut self, members: Members<'a>) -> Result<(), Error> {
        let (table, schema) = self.table(members)?;
        let chosen = members.typed("uuid", |json| parse_uuid(json.as_str()?))?;
        let uuid = match members.typed("uuid-name", |json| json.as_str().filter(|name| json::is_id(name)))? {
            Some(name) if !self.inserted.insert(name) => {
                return Err(Error::new("duplicate uuid-name", format!("an earlier insert is also named {name}")));
            }
            Some(name) => *self.symbols.entry_ref(name).or_insert_with(Uuid::new_v4),
            None => chosen.unwrap_or_else(Uuid::new_v4),
        };
        if self.transaction.is_taken(table, uuid) {
            return Err(Error::new("duplicate uuid", format!("table {} already has row {uuid}", schema.name)));
        }
        let mut row = Row::new(schema, uuid);
        for (column, value) in self.parse_row(members.required("row")?, schema)? {
            if !schema.data_columns().contains(&column) {
                check_mutable(schema, column)?;
            }
            row.set_at(column, value);
        }
        // A default can itself be outside a column's constraints.
        for column in schema.data_columns().filter(|&column| row.is_default(column)) {
            schema.columns[column].kind.check(row.at(column))?;
        }
        self.results.reserve(WRITE_SIZE + row.size())?;
        self.transaction.put_indexed(table, row);
        self.results.push(format_args!(r#"{{"uuid":["uuid","{uuid}"]}}"#));
        Ok(())
    }

    fn select(&mut self, members: Members<'_>) -> Result<(), Error> {
        let (table, schema) = self.table(members)?;
        let (columns, mut seen) = (Self::columns(members, schema)?, HashSet::new());
        let mut rows = self.matching_rows(members, &columns)?;
        if !columns.contains(&UUID_COLUMN) {
            rows.retain(|row| seen.insert(row.project(&columns)));
        }
        let written = rows.iter().filter(|row| self.transaction.written[table].contains_key(&row.uuid()));
        let own_size = written.map(Row::size).sum();
        self.results.push_rows(rows, columns, own_size)
    }

    fn update(&mut self, members: Members<'_>) -> Result<(), Error> {
        let (table, schema) = self.table(members)?;
        let values = self.parse_row(members.required("row")?, schema)?;
        values.iter().try_for_each(|&(column, _)| check_mutable(schema, column))?;
        let rows = self.matching_rows(members, &Vec::from_iter(values.iter().map(|(column, _)| *column)))?;
        self.reserve(table, &rows, values.iter().map(|(_, value)| value.size()).sum())?;
        self.report_count(rows.len());
        for mut row in rows {
            values.iter().for_each(|(column, value)| row.set_at(*column, value.clone()));
            self.transaction.put_indexed(table, row);
        }
        Ok(())
    }

    fn mutate(&mut self, members: Members<'_>) -> Result<(), Error> {
        let (table, schema) = self.table(members)?;
        let mutations = json::array(members.required("mutations")?, "\"mutations\"")?.iter();
        let mutations = mutations.map(|json| Mutation::parse(json, schema, &mut self.symbols));
        let mutations = mutations.collect::<Result<Vec<_>, _>>()?;
        let rows = self.matching_rows(members, &[])?;
        let (count, growth) = (rows.len(), mutations.iter().map(Mutation::growth).sum());
        self.reserve(table, &rows, growth)?;
        for mut row in rows {
            mutations.iter().try_for_each(|mutation| mutation.apply(&mut row, &mut self.transaction.drafts[table]))?;
            self.transaction.put_indexed(table, row);
        }
        self.report_count(count);
        Ok(())
    }

    fn delete(&mut self, members: Members<'_>) -> Result<(), Error> {
        let (table, rows) = (self.table(members)?.0, self.matching_rows(members, &[])?);
        self.report_count(rows.len());
        rows.iter().for_each(|row| self.transaction.delete(table, row.uuid()));
        Ok(())
    }

    fn wait(&mut self, members: Members<'_>) -> Result<(), Stop> {
        let schema = self.table(members)?.1;
        let timeout = members.typed("timeout", json::count)?.map(Duration::from_millis);
        let until_equal = match members.required("until")?.as_str() {
            Some("==") => true,
            Some("!=") => false,
            _ => return Err(Error::syntax("\"until\" must be \"==\" or \"!=\"").into()),
        };
        let columns = Self::columns(members, schema)?;
        let mut expected = HashSet::new();
        for json in json::array(members.required("rows")?, "\"rows\"")? {
            let given = self.parse_row(json, schema)?;
            let value = |&column: &usize| {
                given.iter().find(|(at, _)| *at == column).map_or(&schema.columns[column].default, |(_, value)| value)
            };
            expected.insert(columns.iter().map(|column| value(column).clone()).collect::<Vec<_>>());
        }
        let actual: HashSet<_> =
            self.matching_rows(members, &columns)?.iter().map(|row| row.project(&columns)).collect();
        match timeout {
            _ if (actual == expected) == until_equal => Ok(()),
            Some(timeout) if self.caller.waited >= timeout => {
                Err(Error::new("timed out", "\"wait\" was not met").into())
            }
            _ => Err(Stop::Blocked(timeout)),
        }
    }
}
