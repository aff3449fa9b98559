//! Runs a `Database` and a client in one thread, taking turns.
#![allow(dead_code, reason = "each test program uses a part")]

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ovsdb_lite::{Database, Remote, Schema};
use serde_json::{Value, json};
use transport::jsonrpc::{Decoder, Message};

pub const DB: &str = "Open_vSwitch";
pub const OVS_SCHEMA: &str = "/usr/share/openvswitch/vswitch.ovsschema";

pub fn serve(directory: &Path) -> Database {
    let mut database = Database::open(&directory.join("conf.db"), &Schema::open_vswitch(), Instant::now()).unwrap();
    let target = format!("punix:{}", directory.join("db.sock").display());
    database.set_remotes(&[Remote { target, ..Remote::default() }], Instant::now());
    database
}

/// Calls `step` until it gives something.
pub fn eventually<T>(mut step: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    for round in 0.. {
        if let Some(value) = step() {
            return value;
        }
        if start.elapsed() > Duration::from_secs(60) {
            break;
        }
        std::thread::sleep(Duration::from_millis(u64::from(round > 20)));
    }
    panic!("timed out");
}

pub struct Client {
    pub socket: UnixStream,
    decoder: Decoder,
    pub notifications: Vec<(String, Value)>,
}

impl Client {
    pub fn connect(directory: &Path) -> Self {
        let socket = eventually(|| UnixStream::connect(directory.join("db.sock")).ok());
        socket.set_nonblocking(true).unwrap();
        Self { socket, decoder: Decoder::new(1 << 30), notifications: Vec::new() }
    }

    pub fn send(&mut self, database: &mut Database, method: &str, params: Value) {
        let bytes = json!({"id": method, "method": method, "params": params}).to_string().into_bytes();
        let mut rest = &bytes[..];
        eventually(|| {
            rest = &rest[self.socket.write(rest).unwrap_or(0)..];
            database.run(Instant::now());
            rest.is_empty().then_some(())
        });
    }

    /// A reply, if one has arrived.
    pub fn poll(&mut self) -> Option<Result<Value, Value>> {
        let mut buffer = [0; 65536];
        loop {
            match self.decoder.next_message().unwrap() {
                Some(Message::Reply { result, .. }) => return Some(result),
                Some(Message::Notification { method, params }) => self.notifications.push((method, params.into())),
                Some(request) => panic!("{request:?}"),
                None => {
                    let count = self.socket.read(&mut buffer).ok().filter(|&count| count > 0)?;
                    self.decoder.push(&buffer[..count]);
                }
            }
        }
    }

    pub fn call(&mut self, database: &mut Database, method: &str, params: Value) -> Result<Value, Value> {
        self.send(database, method, params);
        self.reply(database)
    }

    pub fn reply(&mut self, database: &mut Database) -> Result<Value, Value> {
        eventually(|| {
            database.run(Instant::now());
            self.poll()
        })
    }

    pub fn transact(&mut self, database: &mut Database, operations: Value) -> Value {
        let params = [json!(DB)].into_iter().chain(operations.as_array().unwrap().iter().cloned()).collect();
        self.call(database, "transact", params).unwrap()
    }

    /// The tag of the transaction's error, or "".
    pub fn outcome(&mut self, database: &mut Database, operations: Value) -> String {
        let results = self.transact(database, operations);
        results.as_array().unwrap().iter().find_map(|result| result["error"].as_str()).unwrap_or_default().into()
    }

    /// The notifications since the last call.
    pub fn heard(&mut self, database: &mut Database) -> Vec<(String, Value)> {
        self.call(database, "echo", json!([])).unwrap();
        std::mem::take(&mut self.notifications)
    }
}

/// A fresh database with one client.
pub struct Bench {
    pub database: Database,
    pub client: Client,
    pub directory: tempfile::TempDir,
}

impl Bench {
    pub fn new() -> Self {
        Self::in_directory(tempfile::tempdir().unwrap())
    }

    pub fn in_directory(directory: tempfile::TempDir) -> Self {
        Self { database: serve(directory.path()), client: Client::connect(directory.path()), directory }
    }

    pub fn stop(self) -> tempfile::TempDir {
        self.directory
    }

    pub fn file(&self) -> PathBuf {
        self.directory.path().join("conf.db")
    }

    pub fn outcome(&mut self, operations: Value) -> String {
        self.client.outcome(&mut self.database, operations)
    }

    pub fn commit(&mut self, operations: Value) {
        assert_eq!(self.outcome(operations), "");
    }

    pub fn compact(&mut self) {
        let compaction = self.database.compact();
        self.database.finish_work();
        assert_eq!(compaction.poll(), Some(Ok(())));
    }

    pub fn another_client(&self) -> Client {
        Client::connect(self.directory.path())
    }
}

pub fn names(database: &Database, table: &str) -> Vec<String> {
    let mut names: Vec<_> = database.rows(table).map(|row| row.string("name").to_owned()).collect();
    names.sort();
    names
}

pub fn add_bridge(name: &str) -> Value {
    json!([
        {"op": "insert", "table": "Bridge", "row": {"name": name}, "uuid-name": "b"},
        {"op": "mutate", "table": DB, "where": [], "mutations": [["bridges", "insert", ["named-uuid", "b"]]]},
    ])
}

pub fn add_port(name: &str) -> Value {
    json!([
        {"op": "insert", "table": "Interface", "row": {"name": name}, "uuid-name": "i"},
        {"op": "insert", "table": "Port", "row": {"name": name, "interfaces": ["named-uuid", "i"]}, "uuid-name": "p"},
        {"op": "mutate", "table": "Bridge", "where": [], "mutations": [["ports", "insert", ["named-uuid", "p"]]]},
    ])
}

pub fn update(table: &str, row: Value) -> Value {
    json!([{"op": "update", "table": table, "where": [], "row": row}])
}
