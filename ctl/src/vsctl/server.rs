//! vsctl's connection to the database server.

use std::time::Duration;

use ovsdb_lite::{Atom, Schema, Uuid};
use serde_json::{Map, Value, json};
use transport::{Endpoint, OVSDB_PORT, describe};

use super::command_line::CommandLine;
use crate::bail;
use crate::common::unixctl::{self, SWITCH_DAEMON};
use crate::common::{self, Connection, Error, Options, Result, RpcClient};

const DATABASE: &str = "Open_vSwitch";
/// The lock that the switch daemon holds while it runs.
const DAEMON_LOCK: &str = "ovs_vswitchd";
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(super) struct Server {
    client: RpcClient,
    pub(super) schema: Schema,
    /// Whether the server is on this machine.
    pub(super) is_local: bool,
    is_watching: bool,
}

fn open(line: &CommandLine) -> Result<(Connection, bool)> {
    let endpoints = line.database.split(',').map(|text| Endpoint::parse(text.trim(), OVSDB_PORT));
    let endpoints = endpoints.collect::<Result<Vec<_>, _>>()?;
    loop {
        for (index, endpoint) in endpoints.iter().enumerate() {
            match Connection::open(endpoint, &line.options) {
                Ok(connection) => return Ok((connection, endpoint.is_unix())),
                Err(error) if line.retry || index + 1 < endpoints.len() => {
                    log::debug!("{endpoint}: {}", describe(&error))
                }
                Err(error) => bail!(
                    "{}: database connection failed ({}){}",
                    line.database,
                    describe(&error),
                    Connection::remedy(&error)
                ),
            }
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
}

/// An `<error>` as a sentence.
fn explain(error: &Value) -> String {
    match (error["error"].as_str(), error["details"].as_str()) {
        (Some(tag), Some(details)) => format!("{tag}: {details}"),
        _ => error.to_string(),
    }
}

fn call(client: &mut RpcClient, method: &str, params: Vec<Value>) -> Result<Value> {
    client
        .call(method, params)?
        .map_err(|error| Error::new(format!("the database refused \"{method}\": {}", explain(&error))))
}

/// The `where` that selects one row.
pub(super) fn where_uuid(uuid: Uuid) -> Value {
    json!([["_uuid", "==", Atom::Uuid(uuid).to_json()]])
}

impl Server {
    pub(super) fn connect(line: &CommandLine) -> Result<Self> {
        let (connection, is_local) = open(line)?;
        let mut client = RpcClient::new(connection);
        let schema = Schema::from_json(&call(&mut client, "get_schema", vec![json!(DATABASE)])?)?;
        Ok(Self { client, schema, is_local, is_watching: false })
    }

    /// The operations' results, or `None` if a `wait` among them was not met.
    pub(super) fn transact(&mut self, operations: Vec<Value>) -> Result<Option<Vec<Value>>> {
        let params = [json!(DATABASE)].into_iter().chain(operations).collect();
        let Value::Array(results) = call(&mut self.client, "transact", params)? else {
            bail!("the database's reply is malformed")
        };
        match results.iter().find(|result| result.get("error").is_some()) {
            Some(error) if error["error"] == "timed out" => Ok(None),
            Some(error) => bail!("transaction error: {}", explain(error)),
            None => Ok(Some(results)),
        }
    }

    /// Moves the database to a schema with more columns.
    pub(super) fn convert(&mut self, schema: &Schema) -> Result<()> {
        call(&mut self.client, "set_db_change_aware", vec![json!(true)])?;
        call(&mut self.client, "convert", vec![json!(DATABASE), schema.to_json()])?;
        (self.schema, self.is_watching) = (schema.clone(), false);
        Ok(())
    }

    /// Returns when the database may have changed since the last call.
    pub(super) fn wait_for_change(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.is_watching, true) {
            let everything =
                self.schema.tables.iter().map(|table| (table.name.clone(), json!([{"select": {"initial": false}}])));
            let params = vec![json!(DATABASE), json!("changes"), everything.collect::<Map<_, _>>().into()];
            return call(&mut self.client, "monitor_cond", params).map(drop);
        }
        while self.client.next_notification()?.is_none() {
            call(&mut self.client, "echo", Vec::new())?;
        }
        self.client.discard_notifications();
        Ok(())
    }

    /// Whether a switch daemon is using this database.
    pub(super) fn has_daemon(&mut self) -> Result<bool> {
        let was_free = call(&mut self.client, "lock", vec![json!(DAEMON_LOCK)])?["locked"] == true;
        call(&mut self.client, "unlock", vec![json!(DAEMON_LOCK)])?;
        Ok(!was_free)
    }

    /// Waits until the switch reports that it has applied configuration number `next_cfg`.
    pub(super) fn wait_until_applied(&mut self, next_cfg: i64, options: &Options) -> Result<()> {
        let is_applied = |update: &Value| {
            let mut rows = update[DATABASE].as_object().into_iter().flat_map(Map::values);
            rows.any(|row| row["new"]["cur_cfg"].as_i64() >= Some(next_cfg))
        };
        let request = vec![json!(DATABASE), json!("applied"), json!({DATABASE: {"columns": ["cur_cfg"]}})];
        let (mut applied, mut silences) = (is_applied(&call(&mut self.client, "monitor", request)?), 0_u32);
        while !applied {
            if let Some((_, params)) = self.client.next_notification()? {
                applied = params.get(1).is_some_and(is_applied);
                continue;
            }
            silences = silences.saturating_add(1);
            match (self.has_daemon()?, silences) {
                (_, 1) => {}
                (false, _) if !options.has_timeout => bail!(
                    "the change is saved, but no vswitchd is running to apply it\n\
                     Start vswitchd, or use --no-wait to configure it in advance."
                ),
                (false, 2) => common::warn("the change is saved; waiting for vswitchd to start and apply it"),
                (true, 2) => {
                    common::warn("the change is saved; waiting for vswitchd to apply it");
                    // A call to a stopped or stuck daemon fails, and says why.
                    if let Some(Ok(mut daemon)) =
                        self.is_local.then(|| unixctl::Client::connect(SWITCH_DAEMON, options))
                    {
                        daemon.call("version", &[])?.ok();
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The name and error of each of these interfaces that has an error.
    pub(super) fn interface_errors(&mut self, interfaces: &[Uuid], bridges: &[Uuid]) -> Result<Vec<(String, String)>> {
        let mut conditions: Vec<_> = interfaces.iter().copied().map(where_uuid).collect();
        // A bridge's own failure is written to the interface of its name.
        let bridges = self.first_rows("Bridge", &["name"], bridges.iter().copied().map(where_uuid).collect())?;
        conditions.extend(bridges.iter().map(|row| json!([["name", "==", row["name"]]])));
        let failure = |row: &Value| Some((row["name"].as_str()?.to_owned(), row["error"].as_str()?.to_owned()));
        // The halves of a patch pair are often added one at a time.
        let awaits_peer = |row: &Value| row["type"] == "patch" && row["ofport"].as_i64() > Some(0);
        let rows = self.first_rows("Interface", &["name", "error", "type", "ofport"], conditions)?;
        let mut errors: Vec<_> = rows.iter().filter(|row| !awaits_peer(row)).filter_map(failure).collect();
        errors.sort();
        errors.dedup();
        Ok(errors)
    }

    /// The first row that meets each condition, where one does.
    fn first_rows(&mut self, table: &str, columns: &[&str], conditions: Vec<Value>) -> Result<Vec<Value>> {
        let select = |condition| json!({"op": "select", "table": table, "where": condition, "columns": columns});
        let results =
            if conditions.is_empty() { None } else { self.transact(conditions.iter().map(select).collect())? };
        Ok(results.iter().flatten().filter_map(|result| result["rows"].get(0).cloned()).collect())
    }
}
