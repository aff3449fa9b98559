//! One client's subscription to a database: `monitor`, `monitor_cond` and `monitor_cond_since`.

use std::sync::Arc;

use serde_json::Value;
use uuid::Uuid;

use crate::changes::ChangeSet;
use crate::engine::Condition;
use crate::json::{self, Members, TableWriter, write_name};
use crate::output::{Output, RowStream};
use crate::schema::VERSION_COLUMN;
use crate::store::Store;
use crate::{Error, Row, Schema, TableSchema};

/// Which notification a monitor sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flavor {
    Update,
    Update2,
    Update3,
}

#[derive(Clone, Copy, Debug)]
enum Event {
    Initial,
    Insert,
    Delete,
    Modify,
}

const EVENT_NAMES: [&str; 4] = ["initial", "insert", "delete", "modify"];

/// For each [`Event`] that is reported, its columns.
type Columns = [Option<Vec<usize>>; 4];

#[derive(Debug, Default)]
struct Watch {
    columns: Columns,
    condition: Condition,
}

/// A row as the client knew it and as it is to know it, with its table's position.
type Update = (usize, Option<Row>, Option<Row>);

/// What a monitor needs for each row that it reports at once, in bytes. A list that grows may take twice its length.
pub(super) const UPDATE_SIZE: usize = 2 * size_of::<Update>();

/// A table's requests: an array of them, or a single one.
fn requests(json: &Value) -> &[Value] {
    json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice)
}

impl Watch {
    fn parse(json: &Value, table: &TableSchema, flavor: Flavor) -> Result<Self, Error> {
        let (mut watch, mut seen) = (Self::default(), vec![false; table.columns.len()]);
        let allowed: &[&str] =
            if flavor == Flavor::Update { &["columns", "select"] } else { &["columns", "select", "where"] };
        for request in requests(json) {
            let members = Members::new(request, "a monitor request", allowed)?;
            let all = || Ok((VERSION_COLUMN..table.columns.len()).collect());
            let columns = members.get("columns").map_or_else(all, |json| table.parse_columns(json))?;
            if let Some(&column) = columns.iter().find(|&&column| std::mem::replace(&mut seen[column], true)) {
                return Err(Error::syntax(format!(
                    "column {} is mentioned more than once",
                    table.columns[column].name
                )));
            }
            let select =
                members.get("select").map(|json| Members::new(json, "\"select\"", &EVENT_NAMES)).transpose()?;
            for (name, selected) in EVENT_NAMES.into_iter().zip(&mut watch.columns) {
                if select.map_or(Ok(None), |select| select.typed(name, Value::as_bool))? != Some(false) {
                    selected.get_or_insert_default().extend(&columns);
                }
            }
            if let Some(json) = members.get("where") {
                watch.condition.extend(Condition::parse(json, table, None)?);
            }
        }
        Ok(watch)
    }
}

/// A table-updates object, and the text around it.
#[derive(Debug)]
struct Updates {
    flavor: Flavor,
    is_initial: bool,
    /// By table position.
    columns: Arc<[Columns]>,
    rows: std::vec::IntoIter<Update>,
    tables: TableWriter,
    /// Unless it is initial, nothing at all is written if no row concerns the client.
    before: String,
    after: &'static str,
    size: usize,
}

impl Updates {
    /// Writes a row's member of a table update, if the client asked for it.
    fn write(&mut self, (table, old, new): &Update, out: &mut String) {
        let (event, row) = match (old, new) {
            (None, Some(new)) => (if self.is_initial { Event::Initial } else { Event::Insert }, new),
            (Some(old), None) => (Event::Delete, old),
            (Some(_), Some(new)) => (Event::Modify, new),
            (None, None) => return,
        };
        let Some(columns) = &self.columns[*table][event as usize] else { return };
        let columns = columns.iter().copied();
        let changed =
            columns.clone().filter(|&column| old.as_ref().is_some_and(|old| old.at(column) != row.at(column)));
        if matches!(event, Event::Modify) && changed.clone().next().is_none() {
            return;
        }
        out.push_str(&std::mem::take(&mut self.before));
        self.tables.start_row(row, out);
        out.push('{');
        if self.flavor == Flavor::Update {
            write_name(out, if new.is_some() { "new" } else { "old" });
            row.write_json(columns, out);
            if let (Some(old), Some(_)) = (old, new) {
                write_name(out, "old");
                old.write_json(changed, out);
            }
        } else {
            write_name(out, EVENT_NAMES[event as usize]);
            match (old, new) {
                (_, None) => out.push_str("null"),
                (None, _) => row.write_json(columns.filter(|&column| !row.is_default(column)), out),
                (Some(old), _) => row.write_differences(old, changed, out),
            }
        }
        out.push('}');
    }
}

impl RowStream for Updates {
    fn next_size(&self) -> usize {
        self.rows.as_slice().first().map_or(0, |(_, old, new)| old.iter().chain(new).map(Row::size).sum())
    }

    fn write_next(&mut self, out: &mut String) -> bool {
        match self.rows.next() {
            Some(update) => {
                self.write(&update, out);
                return true;
            }
            None if self.tables.has_rows() => out.extend(["}}", self.after]),
            None if self.is_initial => out.extend([&self.before, "{}", self.after]),
            None => {}
        }
        false
    }

    fn size(&self) -> usize {
        self.size
    }
}

#[derive(Debug)]
pub(super) struct Monitor {
    /// The client's name for it, as JSON.
    pub(super) id: String,
    pub(super) database: usize,
    flavor: Flavor,
    /// By table position.
    conditions: Vec<Option<Condition>>,
    columns: Arc<[Columns]>,
    /// Changes wait here, merged, while the client is slow.
    unsent: ChangeSet,
    size: usize,
}

impl Monitor {
    pub(super) fn new(
        id: String,
        database: usize,
        schema: &Schema,
        flavor: Flavor,
        json: &Value,
    ) -> Result<Self, Error> {
        let mut conditions = vec![None; schema.tables.len()];
        let mut columns = vec![Columns::default(); schema.tables.len()];
        for (name, json) in json::object(json, "the monitor requests")? {
            let table = schema.require(name)?;
            let watch = Watch::parse(json, &schema.tables[table], flavor)?;
            (conditions[table], columns[table]) = (Some(watch.condition), watch.columns);
        }
        let mut monitor =
            Self { id, database, flavor, conditions, columns: columns.into(), unsent: ChangeSet::default(), size: 0 };
        monitor.measure();
        Ok(monitor)
    }

    fn measure(&mut self) {
        let columns = self.columns.iter().flatten().flatten().map(|list| size_of_val(&list[..]));
        let conditions = self.conditions.iter().flatten().map(Condition::size);
        self.size = self.id.len() + size_of_val(&*self.columns) + columns.chain(conditions).sum::<usize>();
    }

    /// Roughly the memory held, in bytes.
    pub(super) fn size(&self) -> usize {
        self.size + self.unsent.size()
    }

    fn updates(&self, rows: Vec<Update>, is_initial: bool, before: String, after: &'static str) -> Output {
        let mut output = Output::default();
        if is_initial || !rows.is_empty() {
            let size = size_of::<Updates>() + before.len() + rows.capacity() * size_of::<Update>();
            let (flavor, columns, rows, tables) =
                (self.flavor, self.columns.clone(), rows.into_iter(), TableWriter::default());
            output.push_rows(Box::new(Updates { flavor, is_initial, columns, rows, tables, before, after, size }));
        }
        output
    }

    /// `row`, if the client wants to know of it.
    fn visible(&self, table: usize, row: Option<&Row>) -> Option<Row> {
        row.filter(|row| self.conditions[table].as_ref().is_some_and(|condition| condition.any_holds(row))).cloned()
    }

    /// The result of the request.
    pub(super) fn initial(&self, store: &Store) -> Output {
        let tables = (0..store.tables.len()).filter(|&table| self.columns[table][Event::Initial as usize].is_some());
        let rows = tables.flat_map(|table| store.tables[table].rows.values().map(move |row| (table, row)));
        let rows = rows.filter_map(|(table, row)| Some((table, None, Some(self.visible(table, Some(row))?)))).collect();
        match self.flavor {
            // Like a standalone ovsdb-server, this one keeps no history of transactions.
            Flavor::Update3 => self.updates(rows, true, format!(r#"[false,"{}","#, Uuid::nil()), "]"),
            _ => self.updates(rows, true, String::new(), ""),
        }
    }

    pub(super) fn record(&mut self, changes: &ChangeSet) {
        for (table, change) in changes.iter().filter(|(table, _)| self.conditions[*table].is_some()) {
            self.unsent.record(table, change.clone());
        }
    }

    pub(super) fn has_updates(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// The notification of the changes recorded, if any concerns the client.
    pub(super) fn take_notification(&mut self) -> Output {
        if self.unsent.is_empty() {
            return Output::default();
        }
        let changes = std::mem::take(&mut self.unsent).into_entries();
        let rows = changes
            .map(|(table, it)| (table, self.visible(table, it.old.as_ref()), self.visible(table, it.new.as_ref())));
        self.notification(rows.filter(|(_, old, new)| old.is_some() || new.is_some()).collect())
    }

    fn notification(&self, rows: Vec<Update>) -> Output {
        let (method, since) = match self.flavor {
            Flavor::Update => ("update", String::new()),
            Flavor::Update2 => ("update2", String::new()),
            Flavor::Update3 => ("update3", format!("\"{}\",", Uuid::nil())),
        };
        self.updates(rows, false, format!(r#"{{"id":null,"method":"{method}","params":[{},{since}"#, self.id), "]}")
    }

    /// Serves `monitor_cond_change`, and gives the notification of the rows that come and go. Nothing may be unsent.
    pub(super) fn change_conditions(&mut self, id: String, store: &Store, json: &Value) -> Result<Output, Error> {
        if self.flavor == Flavor::Update {
            return Err(Error::syntax("only a conditional monitor has conditions to change"));
        }
        let mut conditions: Vec<Option<Condition>> = vec![None; self.conditions.len()];
        for (name, json) in json::object(json, "the condition changes")? {
            let table = store.schema.require(name)?;
            self.conditions[table].as_ref().ok_or_else(|| Error::syntax(format!("table {name} is not monitored")))?;
            for request in requests(json) {
                let clauses = Members::new(request, "a condition change", &["where"])?.get("where");
                let parsed =
                    clauses.map(|json| Condition::parse(json, &store.schema.tables[table], None)).transpose()?;
                conditions[table].get_or_insert_default().extend(parsed.unwrap_or_default());
            }
        }
        let mut rows = Vec::new();
        for (table, condition) in conditions.into_iter().enumerate() {
            let Some(condition) = condition else { continue };
            for row in store.tables[table].rows.values() {
                let (old, new) = (self.visible(table, Some(row)), condition.any_holds(row).then(|| row.clone()));
                if old.is_some() != new.is_some() {
                    rows.push((table, old, new));
                }
            }
            self.conditions[table] = Some(condition);
        }
        self.id = id;
        self.measure();
        Ok(self.notification(rows))
    }
}
