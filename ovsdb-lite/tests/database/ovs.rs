//! Against Open vSwitch's own schema, files, server and client.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use ovsdb_lite::{Database, Datum, Schema};
use serde_json::{Value, json};
use transport::{Endpoint, SocketOptions};

use crate::support::*;

fn installed_schema() -> Value {
    serde_json::from_str(&std::fs::read_to_string(OVS_SCHEMA).expect("openvswitch-switch is installed")).unwrap()
}

fn tool(directory: &Path, arguments: &[&str]) -> String {
    let output =
        Command::new("ovsdb-tool").current_dir(directory).args(arguments).output().expect("ovsdb-tool is installed");
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Has ovsdb-tool run operations on `conf.db`.
fn tool_transact(directory: &Path, operations: Value) -> Value {
    let params: Value = [json!(DB)].into_iter().chain(operations.as_array().unwrap().clone()).collect();
    serde_json::from_str(&tool(directory, &["transact", "conf.db", &params.to_string()])).unwrap()
}

fn created_by_ovs(schema: &Value) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("schema"), schema.to_string()).unwrap();
    tool(directory.path(), &["create", "conf.db", "schema"]);
    tool_transact(directory.path(), json!([{"op": "insert", "table": DB, "row": {}}]));
    tool_transact(directory.path(), add_bridge("br0"));
    directory
}

/// Adds to Open vSwitch 3.1's schema what the server of 3.5 reports beyond it.
fn with_later_columns(mut schema: Value) -> Value {
    if schema["version"] == "8.3.1" {
        let integer = |low, high| json!({"type": "integer", "minInteger": low, "maxInteger": high});
        for (table, column, key, max) in [
            ("CT_Zone", "limit", integer(0, u32::MAX), 1),
            ("Datapath", "ct_zone_default_limit", integer(0, u32::MAX), 1),
            ("Flow_Sample_Collector_Set", "local_group_id", integer(0, u32::MAX), 1),
            ("Flow_Table", "prefixes", json!("string"), 4),
            ("IPFIX", "stats_interval", integer(1, 3600), 1),
            ("IPFIX", "template_interval", integer(1, 3600), 1),
            ("Mirror", "filter", json!("string"), 1),
        ] {
            schema["tables"][table]["columns"][column] = json!({"type": {"key": key, "min": 0, "max": max}});
        }
        schema["version"] = json!("8.8.0");
    }
    schema
}

#[test]
fn the_schema_equals_the_installed_one_column_by_column() {
    let (ours, theirs) = (Schema::open_vswitch(), Schema::from_json(&with_later_columns(installed_schema())).unwrap());
    assert_eq!(ours.version, Schema::OPEN_VSWITCH_VERSION);
    assert_eq!((&ours.name, &ours.version, ours.tables.len()), (&theirs.name, &theirs.version, theirs.tables.len()));
    for (ours, theirs) in ours.tables.iter().zip(&theirs.tables) {
        ours.columns.iter().zip(&theirs.columns).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
        assert_eq!(ours, theirs);
    }
}

#[test]
fn difference_records_are_read_both_ways() {
    let (mut directory, mut random) = (created_by_ovs(&installed_schema()), fastrand::Rng::with_seed(2));
    let select = json!([{"op": "select", "table": "Bridge", "where": [], "columns": ["flood_vlans", "external_ids", "fail_mode", "datapath_type"]}]);
    for _ in 0..8 {
        let mut change = || {
            let vlans: Vec<_> = (1..5).filter(|_| random.bool()).collect();
            let pairs: Vec<_> = ["a", "b\"\n", "é"]
                .into_iter()
                .filter_map(|key| Some(json!([key, random.choice([Some("x"), Some("y"), None])??])))
                .collect();
            let mode = random.choice([json!("secure"), json!("standalone"), json!(["set", []])]);
            update(
                "Bridge",
                json!({"flood_vlans": ["set", vlans], "external_ids": ["map", pairs], "fail_mode": mode, "datapath_type": random.choice(["", "netdev"])}),
            )
        };
        tool_transact(directory.path(), change());
        let theirs = tool_transact(directory.path(), select.clone());
        let mut bench = Bench::in_directory(directory);
        assert_eq!(bench.client.transact(&mut bench.database, select.clone()), theirs);
        bench.commit(change());
        let ours = bench.client.transact(&mut bench.database, select.clone());
        directory = bench.stop();
        assert_eq!(tool_transact(directory.path(), select.clone()), ours);
    }
}

#[test]
fn a_newer_schemas_columns_and_tables_survive() {
    let mut schema = installed_schema();
    schema["version"] = json!("9.1.0");
    schema["tables"]["Bridge"]["columns"]["novel"] = json!({"type": "real"});
    schema["tables"]["Novel"] = json!({"isRoot": true, "columns": {"name": {"type": "string"}}});
    let directory = created_by_ovs(&schema);
    tool_transact(directory.path(), update("Bridge", json!({"novel": 1.5})));
    tool_transact(directory.path(), json!([{"op": "insert", "table": "Novel", "row": {"name": "n"}}]));
    let mut bench = Bench::in_directory(directory);
    bench.commit(add_port("p1"));
    bench.compact();
    let directory = bench.stop();
    assert_eq!(tool(directory.path(), &["db-version", "conf.db"]), "9.1.0\n");
    let select = |table, column| json!({"op": "select", "table": table, "where": [], "columns": [column]});
    let rows = tool_transact(directory.path(), json!([select("Bridge", "novel"), select("Novel", "name")]));
    assert_eq!(rows, json!([{"rows": [{"novel": 1.5}]}, {"rows": [{"name": "n"}]}]));
}

#[test]
fn an_older_file_is_upgraded_and_kept() {
    let mut schema = installed_schema();
    schema["version"] = json!("7.0.0");
    schema["tables"]["Bridge"]["columns"].as_object_mut().unwrap().remove("auto_attach");
    schema["tables"].as_object_mut().unwrap().remove("AutoAttach");
    schema["tables"]["Bridge"]["columns"]["protocols"]["type"]["key"]["enum"] = json!("OpenFlow10");
    let mut bench = Bench::in_directory(created_by_ovs(&schema));
    bench.commit(update("Bridge", json!({"protocols": "OpenFlow15", "auto_attach": ["set", []]})));
    assert_eq!(names(&bench.database, "Bridge"), ["br0"]);
    let directory = bench.stop();
    let versions = ["conf.db", "conf.db.backup-1"].map(|file| tool(directory.path(), &["db-version", file]));
    assert_eq!(versions, ["8.8.0\n", "7.0.0\n"]);
}

#[test]
fn ovsdb_client_reads_the_server() {
    let mut bench = Bench::new();
    bench.commit(add_bridge("br0"));
    let socket = format!("unix:{}/db.sock", bench.directory.path().display());
    for (command, expected) in
        [("list-dbs", "_Server"), ("list-columns", "fail_mode"), ("dump", "br0"), ("backup", "OVSDB JSON")]
    {
        let mut client = Command::new("ovsdb-client");
        let output = std::thread::spawn({
            client.args([command, &socket]);
            move || client.output().expect("ovsdb-client is installed")
        });
        eventually(|| {
            bench.database.run(Instant::now());
            output.is_finished().then_some(())
        });
        let output = output.join().unwrap();
        assert!(
            output.status.success() && String::from_utf8_lossy(&output.stdout).contains(expected),
            "{command}: {output:?}"
        );
    }
}

struct OvsdbServer(Child);

impl OvsdbServer {
    fn start(directory: &Path) -> Self {
        let mut command = Command::new("ovsdb-server");
        command.args(["conf.db", "--remote=punix:db.sock"]).current_dir(directory).env("OVS_RUNDIR", directory);
        Self(command.stderr(Stdio::null()).spawn().expect("ovsdb-server is installed"))
    }
}

impl Drop for OvsdbServer {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

#[test]
fn a_replica_follows_ovsdb_server_through_a_restart() {
    let directory = created_by_ovs(&installed_schema());
    let (path, server) = (directory.path(), OvsdbServer::start(directory.path()));
    let endpoint = Endpoint::unix(path.join("db.sock"));
    let mut replica =
        Database::connect(endpoint, SocketOptions::default(), &Schema::open_vswitch(), Some("l"), Instant::now())
            .unwrap();
    let next_changes = |replica: &mut Database| {
        let changes = eventually(|| {
            replica.run(Instant::now());
            Some(replica.take_changes()).filter(|changes| !changes.is_empty())
        });
        changes.iter().map(|change| change.table().to_owned()).collect::<Vec<_>>()
    };
    let await_status = |replica: &mut Database| {
        let wait = json!([{"op": "wait", "table": "Bridge", "where": [], "columns": ["datapath_id"], "until": "==", "rows": [{"datapath_id": "1"}]}]);
        assert_eq!(Client::connect(path).outcome(replica, wait), "");
    };
    assert_eq!(next_changes(&mut replica), ["Bridge", DB]);

    let bridge = replica.find("Bridge", "name", "br0").unwrap().uuid();
    replica.set("Bridge", bridge, "datapath_id", "1");
    replica.set("Bridge", bridge, "status", Datum::map([("a", "b")]));
    replica.commit();
    await_status(&mut replica);
    Client::connect(path).transact(&mut replica, json!([{"op": "insert", "table": "Queue", "row": {}}]));
    assert_eq!(next_changes(&mut replica), ["Queue"]);

    drop(server);
    replica.run(Instant::now());
    assert_eq!(names(&replica, "Bridge"), ["br0"]);
    tool_transact(path, json!([{"op": "delete", "table": "Queue", "where": []}]));
    let _server = OvsdbServer::start(path);
    assert_eq!(next_changes(&mut replica), ["Queue"]);
    await_status(&mut replica);
    assert_eq!(replica.row("Bridge", bridge).unwrap().option("status", "a"), Some("b"));
}

#[test]
fn an_ephemeral_column_that_keeps_rows_alive_is_stored() {
    let mut schema = installed_schema();
    schema["tables"]["Bridge"]["columns"]["ports"]["ephemeral"] = json!(true);
    let mut bench = Bench::in_directory(created_by_ovs(&schema));
    bench.commit(add_port("p1"));
    assert_eq!(names(&Bench::in_directory(bench.stop()).database, "Port"), ["p1"]);
}
