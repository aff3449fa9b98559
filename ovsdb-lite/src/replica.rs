//! A copy of a database that another process serves.
//!
//! The owner's writes show at once in its view, which is the server's rows plus the writes not yet confirmed.
//! So when they come back from the server, the view does not change and the owner has nothing to do.

use std::collections::BTreeSet;
use std::time::Instant;

use mio::Registry;
use problems::{Problems, problem};
use resources::{MEMORY, Purpose, Share, Waker};
use serde_json::{Map, Value, json};
use transport::jsonrpc::Message;
use transport::{Link, LinkEvent};
use uuid::Uuid;

use crate::changes::{ChangeSet, Writes};
use crate::json::{self, parse_uuid};
use crate::memory::RowCosts;
use crate::peer::Peer;
use crate::store::Store;
use crate::{Change, Datum, Error, Row, Schema};

/// Bytes read in one run, so that a large update does not hold up the owner.
const TURN_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub(crate) struct Replica {
    pub(crate) peer: Peer,
    registry: Registry,
    lock: Option<String>,
    /// The rows as the server has them. `None` until the connection has its schema.
    confirmed: Option<Store>,
    pub(crate) view: Store,
    pub(crate) unread: ChangeSet,
    /// Whether the view has ever been filled, and whether it follows the server now.
    pub(crate) has_loaded: bool,
    is_live: bool,
    /// The one transaction that is on its way, and the writes that wait for it.
    sent: Writes,
    unsent: Writes,
    /// The columns that the owner writes, by table and name.
    owned: BTreeSet<(String, String)>,
    /// A time in the past, while input is left over.
    due: Option<Instant>,
    pub(crate) row_costs: RowCosts,
    memory: Share,
    problems: Problems,
}

impl Replica {
    pub(crate) fn new(link: Link, registry: Registry, waker: Waker, schema: Schema, lock: Option<&str>) -> Self {
        Self {
            peer: Peer::new(link, waker, false),
            registry,
            lock: lock.map(str::to_owned),
            confirmed: None,
            view: Store::new(schema),
            unread: ChangeSet::default(),
            has_loaded: false,
            is_live: false,
            sent: Writes::new(),
            unsent: Writes::new(),
            owned: BTreeSet::new(),
            due: None,
            row_costs: RowCosts::default(),
            memory: MEMORY.share(Purpose::Rows),
            problems: Problems::default(),
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let link = &self.peer.link;
        // The time of connecting is in the past.
        self.due.or(link.status().last_connect.filter(|_| self.peer.can_send_more())).or(link.deadline())
    }

    pub(crate) fn run(&mut self, now: Instant) {
        let mut budget = TURN_BYTES;
        while let Some(incoming) = self.peer.receive(&mut budget, now) {
            if let Err(error) = self.handle(incoming.message) {
                self.peer.close(&error.details);
            }
        }
        self.send_writes();
        self.peer.flush();
        while let Some(event) = self.peer.poll(&self.registry, now) {
            let name = self.peer.link.name();
            match event {
                LinkEvent::Failed(reason) | LinkEvent::Disconnected(reason) => {
                    let text = "keeping the present configuration and trying again";
                    self.problems.set([problem!("database", "database {name}: {reason}; {text}")]);
                    (self.confirmed, self.is_live) = (None, false);
                    coverage::Event::StatusRepeated.add((!self.sent.is_empty()).into());
                    // Whether they arrived is unknown, and repeating them is harmless.
                    let newer = std::mem::replace(&mut self.unsent, std::mem::take(&mut self.sent));
                    self.queue(newer);
                }
                _ => {
                    log::info!("connected to the database {name}");
                    match &self.lock {
                        Some(lock) => self.peer.request("lock", "lock", vec![json!(lock)]),
                        None => self.request_schema(),
                    }
                    self.peer.flush();
                }
            }
        }
        self.due = (budget == 0).then_some(now);
    }

    pub(crate) fn hold_lock(&mut self, name: &str) {
        if self.lock.replace(name.to_owned()).is_none() {
            self.peer.close("connecting again to take the lock");
        }
    }

    fn request_schema(&mut self) {
        self.peer.request("schema", "get_schema", vec![json!(self.view.schema.name)]);
    }

    fn handle(&mut self, message: Message) -> Result<(), Error> {
        match message {
            Message::Request { id, method, params } if method == "echo" => {
                self.peer.reply(&id, json!(params).to_string().into())
            }
            Message::Request { .. } => {}
            Message::Notification { method, params } => match (method.as_str(), &params[..]) {
                ("update2", [_, updates]) => {
                    for (table, uuid) in self.apply_updates(updates)? {
                        self.refresh(table, uuid);
                    }
                }
                ("locked", _) => self.request_schema(),
                ("stolen", _) => return Err(Error::new("not owner", "another process took the lock")),
                _ => {}
            },
            Message::Reply { id, result } if id == "write" => {
                self.finish_writes(&result.unwrap_or_else(|error| json!([{"error": error}])))
            }
            Message::Reply { result: Err(error), .. } => return Err(Error::syntax(format!("the server said {error}"))),
            Message::Reply { id, result: Ok(result) } => match id.as_str() {
                Some("lock") if result["locked"] == true => self.request_schema(),
                Some("lock") => {
                    let text = format!("another switch daemon uses the database {}", self.peer.link.name());
                    self.problems.set([problem!("database", "{text}; waiting for it to exit").error()]);
                }
                Some("schema") => self.start_monitor(Schema::from_json(&result)?),
                Some("monitor") => {
                    self.apply_updates(&result)?;
                    self.go_live();
                }
                _ => {}
            },
        }
        Ok(())
    }

    fn start_monitor(&mut self, schema: Schema) {
        let request = |table: &crate::TableSchema| json!([{"columns": table.data_columns().map(|at| table.columns[at].name.as_str()).collect::<Value>()}]);
        let requests: Map<_, _> = schema.tables.iter().map(|table| (table.name.clone(), request(table))).collect();
        self.peer.request("monitor", "monitor_cond", vec![json!(schema.name), json!("replica"), requests.into()]);
        // Rows compare equal only if they share their schema.
        self.confirmed = Some(Store::new(if schema == self.view.schema { self.view.schema.clone() } else { schema }));
    }

    /// Applies a `<table-updates2>` to the confirmed rows, and lists them.
    fn apply_updates(&mut self, updates: &Value) -> Result<Vec<(usize, Uuid)>, Error> {
        let store = self.confirmed.as_mut().ok_or_else(|| Error::syntax("an update came before the schema"))?;
        let mut touched = Vec::new();
        for (name, rows) in json::object(updates, "an update")? {
            let table = store.schema.require(name)?;
            for (uuid, update) in json::object(rows, "a table's update")? {
                let uuid = parse_uuid(uuid).ok_or_else(|| Error::syntax("an update has an invalid UUID"))?;
                let row = updated_row(store, table, uuid, update)?;
                store.put(table, uuid, row);
                touched.push((table, uuid));
            }
        }
        // The server has accepted the rows, so they may have all that is free. If even that is too little, the view
        // stays as it is.
        let size = self.row_costs.of_store(store);
        if size > self.memory.bytes().saturating_add(MEMORY.free(Purpose::Rows)) {
            self.memory.resize(size)?;
        }
        self.memory.set(size);
        Ok(touched)
    }

    /// Makes the view follow a newly loaded copy.
    fn go_live(&mut self) {
        let Some(confirmed) = &self.confirmed else { return };
        // A restarted server has lost the ephemeral columns.
        for (_, row) in self.view.rows() {
            let table = row.table();
            for column in row.filled_columns().map(|at| &table.columns[at]).filter(|column| column.ephemeral) {
                if self.owned.contains(&(table.name.clone(), column.name.clone())) {
                    let writes = self.unsent.entry((table.name.clone(), row.uuid())).or_default();
                    writes.insert(column.name.clone(), row.get(&column.name).clone());
                }
            }
        }
        let all_rows = |store: &Store| store.rows().map(|(table, row)| (table, row.uuid())).collect::<Vec<_>>();
        let mut rows = all_rows(confirmed);
        if confirmed.schema != self.view.schema {
            let empty = Store::new(confirmed.schema.clone());
            self.unread = self.view.changes_to(&empty, std::mem::take(&mut self.unread));
            self.view = empty;
        }
        rows.extend(all_rows(&self.view));
        (self.has_loaded, self.is_live) = (true, true);
        self.problems.clear();
        rows.into_iter().for_each(|(table, uuid)| self.refresh(table, uuid));
    }

    /// Recomputes one row of the view, and tells the owner if it differs.
    fn refresh(&mut self, table: usize, uuid: Uuid) {
        let Some(confirmed) = self.confirmed.as_ref().filter(|_| self.is_live) else { return };
        let key = (confirmed.schema.tables[table].name.clone(), uuid);
        let writes = [&self.sent, &self.unsent].into_iter().filter_map(|writes| writes.get(&key));
        let new = confirmed.get(table, uuid).map(|row| writes.fold(row.clone(), |row, values| row.with_values(values)));
        let old = self.view.put(table, uuid, new.clone());
        if !old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| old.same_data(new)) {
            self.unread.record(table, Change { uuid, old, new });
        }
    }

    pub(crate) fn write(&mut self, writes: Writes) {
        for ((name, uuid), values) in &writes {
            self.owned.extend(values.keys().map(|column| (name.clone(), column.clone())));
            let Some(table) = self.view.schema.position(name) else { continue };
            if let Some(row) = self.view.get(table, *uuid).map(|row| row.with_values(values)) {
                self.unread.refresh(table, &row);
                self.view.put(table, *uuid, Some(row));
            }
        }
        self.queue(writes);
        self.send_writes();
        self.peer.flush();
    }

    fn queue(&mut self, writes: Writes) {
        for (row, values) in writes {
            self.unsent.entry(row).or_default().extend(values);
        }
    }

    fn send_writes(&mut self) {
        if !self.is_live || !self.sent.is_empty() || self.unsent.is_empty() {
            return;
        }
        self.sent = std::mem::take(&mut self.unsent);
        let mut params = vec![json!(self.view.schema.name)];
        for ((name, uuid), values) in &self.sent {
            let Some(table) = self.view.schema.table(name) else { continue };
            let cell = |(column, value): (&String, &Datum)| {
                Some((column.clone(), value.to_json(&table.columns[table.position(column)?].kind)))
            };
            let row: Map<_, _> = values.iter().filter_map(cell).collect();
            params.push(json!({"op": "update", "table": name, "where": [["_uuid", "==", ["uuid", uuid.to_string()]]], "row": row}));
        }
        coverage::Event::StatusSent.count();
        self.peer.request("write", "transact", params);
    }

    fn finish_writes(&mut self, results: &Value) {
        let sent = std::mem::take(&mut self.sent);
        if let Some(failure) = results.as_array().into_iter().flatten().find(|result| result.get("error").is_some()) {
            coverage::Event::StatusRefused.count();
            // Showing the owner the old values now would only make it write them again, without pause.
            return log::warn!("database {} refused a status update: {failure}", self.peer.link.name());
        }
        coverage::Event::StatusWritten.count();
        for (name, uuid) in sent.into_keys() {
            if let Some(table) = self.view.schema.position(&name) {
                self.refresh(table, uuid);
            }
        }
    }
}

/// A row after a `<row-update2>`.
fn updated_row(store: &Store, table: usize, uuid: Uuid, update: &Value) -> Result<Option<Row>, Error> {
    let schema = &store.schema.tables[table];
    let (old, values) = match (update.get("initial").or(update.get("insert")), update.get("modify")) {
        (Some(values), _) => (None, values),
        (_, Some(values)) => {
            (Some(store.get(table, uuid).ok_or_else(|| Error::syntax("an unknown row was modified"))?), values)
        }
        _ => return Ok(None),
    };
    let mut row = old.cloned().unwrap_or_else(|| Row::new(schema, uuid));
    for (name, json) in json::object(values, "a row")? {
        let column = schema.require(name)?;
        let kind = &schema.columns[column].kind;
        let value =
            old.map_or_else(|| Datum::from_json(json, kind), |old| old.at(column).apply_difference(json, kind))?;
        row.set_at(column, value);
    }
    Ok(Some(row))
}
