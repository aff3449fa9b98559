//! The methods of RFC 7047 section 4.1 and of ovsdb-server(7).

use std::time::Instant;

use mio::Token;
use serde_json::{Value, json};
use transport::jsonrpc::Message;

use super::Server;
use super::client::Client;
use super::monitor::{Flavor, Monitor, UPDATE_SIZE};
use crate::output::Output;
use crate::peer::{Incoming, SMALL};
use crate::writer::{MAIN, META, Origin, Request, Work, check_room};
use crate::{Error, json, memory, parse_uuid};

/// How many of a client's transactions share one sync at most. More wait their turn.
const MAX_IN_PROGRESS: usize = 256;

type Answer = Result<Output, Refusal>;

/// The `error` member of a reply.
struct Refusal(Value);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error.to_json())
    }
}

fn text(result: impl ToString) -> Answer {
    Ok(result.to_string().into())
}

fn done() -> Answer {
    text("{}")
}

/// A client that is out of the server's table while it is served.
pub(super) struct Session<'a> {
    pub(super) server: &'a mut Server,
    pub(super) client: &'a mut Client,
    pub(super) token: Token,
    pub(super) now: Instant,
}

impl Session<'_> {
    /// Transactions follow one another into the writer. Anything else waits for them, so that replies keep their order.
    pub(super) fn is_ready_for(&self, message: &Message) -> bool {
        let in_progress = self.client.in_progress;
        match message {
            Message::Reply { .. } => true,
            Message::Request { method, params, .. } if in_progress > 0 => {
                method == "transact"
                    && self.database(params).is_ok()
                    && in_progress < MAX_IN_PROGRESS
                    && memory::has_room(0)
            }
            Message::Request { method, .. } if method.starts_with("monitor") => {
                let size = self.server.stores[MAIN].row_count() * UPDATE_SIZE;
                size <= SMALL || memory::has_room(size)
            }
            _ => in_progress == 0,
        }
    }

    pub(super) fn handle(&mut self, Incoming { message, memory }: Incoming) {
        let (id, work) = match message {
            Message::Request { id, method, params } if method == "transact" => (id, self.transaction(params)),
            Message::Request { id, method, params } if method == "convert" => (id, self.conversion(params)),
            Message::Request { id, method, params } => {
                let answer = self.answer(&method, &params);
                return self.client.respond(id, answer.map_err(|Refusal(error)| error));
            }
            Message::Notification { method, params } if method == "cancel" => {
                (params.into_iter().next().unwrap_or_default(), Ok(Work::Cancel))
            }
            Message::Notification { .. } | Message::Reply { .. } => return,
        };
        match work {
            Ok(work) => {
                let origin = Origin { token: self.token, session: self.client.session };
                self.server.commits.requests.push_back(Request { origin, id, work, since: self.now, memory });
                self.client.in_progress += 1;
            }
            Err(error) => self.client.respond(id, Err(error.to_json())),
        }
    }

    fn transaction(&self, mut params: Vec<Value>) -> Result<Work, Error> {
        let database = self.database(&params)?;
        params.remove(0);
        Ok(Work::Transact { database, operations: params, read_only: self.client.read_only || database != MAIN })
    }

    fn conversion(&self, mut params: Vec<Value>) -> Result<Work, Error> {
        if params.len() != 2 {
            return Err(Error::syntax("invalid parameters for \"convert\""));
        }
        if self.database(&params)? != MAIN || self.client.read_only {
            return Err(Error::new("not allowed", "a read-only database cannot be converted"));
        }
        Ok(Work::Convert(params.swap_remove(1)))
    }

    fn answer(&mut self, method: &str, params: &[Value]) -> Answer {
        let stores = &self.server.stores;
        match (method, params) {
            ("echo", _) => text(serde_json::to_string(params).unwrap_or_default()),
            ("list_dbs", _) => text(stores.iter().map(|store| store.schema.name.as_str()).collect::<Value>()),
            ("get_schema", _) => {
                let name = &stores[self.database(params)?].schema.name;
                let described = stores[META].rows().find(|(_, row)| row.string("name") == name);
                text(described.map_or("null", |(_, row)| row.string("schema")))
            }
            ("get_server_id", _) => text(format_args!("\"{}\"", self.server.id)),
            ("monitor", [_, id, requests]) => self.monitor(params, id, requests, Flavor::Update),
            ("monitor_cond", [_, id, requests]) => self.monitor(params, id, requests, Flavor::Update2),
            ("monitor_cond_since", [_, id, requests, Value::String(last)]) if parse_uuid(last).is_some() => {
                self.monitor(params, id, requests, Flavor::Update3)
            }
            ("monitor_cond_change", [old, new, changes]) => self.change_conditions(old, new, changes),
            ("monitor_cancel", [id]) => {
                let position = self.find_monitor(id).ok_or(Refusal(json!("unknown monitor")))?;
                self.client.monitors.remove(position);
                done()
            }
            ("lock" | "steal", [Value::String(name)]) if json::is_id(name) => self.lock(name, method == "steal"),
            ("unlock", [Value::String(name)]) if self.client.locks.remove(name) => {
                self.server.release_lock(name, self.token);
                done()
            }
            ("unlock", _) => Err(Error::syntax("\"unlock\" needs an earlier \"lock\" or \"steal\"").into()),
            ("set_db_change_aware", [Value::Bool(aware)]) => {
                self.client.change_aware = *aware;
                done()
            }
            (
                "monitor"
                | "monitor_cond"
                | "monitor_cond_since"
                | "monitor_cond_change"
                | "monitor_cancel"
                | "lock"
                | "steal"
                | "set_db_change_aware",
                _,
            ) => Err(Error::syntax(format!("invalid parameters for \"{method}\"")).into()),
            _ => Err(Refusal(json!("unknown method"))),
        }
    }

    /// The database that the first parameter names.
    fn database(&self, params: &[Value]) -> Result<usize, Error> {
        let name = json::string(params.first().unwrap_or(&Value::Null), "the database's name")?;
        let position = self.server.stores.iter().position(|store| store.schema.name == name);
        position.ok_or_else(|| Error::new("unknown database", format!("no database named {name}")))
    }

    fn find_monitor(&self, id: &Value) -> Option<usize> {
        let id = id.to_string();
        self.client.monitors.iter().position(|monitor| monitor.id == id)
    }

    fn monitor(&mut self, params: &[Value], id: &Value, requests: &Value, flavor: Flavor) -> Answer {
        let database = self.database(params)?;
        if self.find_monitor(id).is_some() {
            return Err(Error::syntax("duplicate monitor ID").into());
        }
        check_room(self.client.monitors.len(), "monitors")?;
        let store = &self.server.stores[database];
        let monitor = Monitor::new(id.to_string(), database, &store.schema, flavor, requests)?;
        let initial = monitor.initial(store);
        self.client.monitors.push(monitor);
        Ok(initial)
    }

    fn change_conditions(&mut self, old: &Value, new: &Value, changes: &Value) -> Answer {
        let position = self.find_monitor(old).ok_or_else(|| Error::syntax("unknown monitor session"))?;
        if self.find_monitor(new).is_some_and(|other| other != position) {
            return Err(Error::syntax("duplicate monitor ID").into());
        }
        self.client.send_updates();
        let monitor = &mut self.client.monitors[position];
        self.client.peer.send(monitor.change_conditions(
            new.to_string(),
            &self.server.stores[monitor.database],
            changes,
        )?);
        done()
    }

    fn lock(&mut self, name: &str, steal: bool) -> Answer {
        check_room(self.client.locks.len(), "locks")?;
        if !self.client.locks.insert(name.into()) {
            return Err(Error::syntax("\"unlock\" must come before asking for the lock again").into());
        }
        if !steal {
            self.server.locks.lock(name, self.token);
        } else if let Some(victim) = self.server.locks.steal(name, self.token) {
            self.server.notify(victim, "stolen", name);
        }
        text(json!({"locked": self.server.locks.owner(name) == Some(self.token)}))
    }
}
