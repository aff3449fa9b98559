//! Clients of `db.sock`.

use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use e2e::{Switch, wait_for};
use serde_json::{Deserializer, Value, json};

use crate::{MIB, assert_closed, assert_still_serves, capped, connect, send_until_refused};

const DB: &str = "Open_vSwitch";
const ECHO: &str = r#"{"id":1,"method":"echo","params":["#;
const OVER_BUDGET: &str = "this one holds most";

fn send(mut stream: &UnixStream, method: &str, params: Value) {
    stream.write_all(json!({"id": 1, "method": method, "params": params}).to_string().as_bytes()).unwrap();
}

fn call(stream: &UnixStream, method: &str, params: Value) -> Value {
    send(stream, method, params);
    Deserializer::from_reader(BufReader::new(stream)).into_iter().next().unwrap().unwrap()
}

fn params(operations: impl IntoIterator<Item = Value>) -> Value {
    [json!(DB)].into_iter().chain(operations).collect()
}

/// The details of the transaction's refusal for lack of resources, if it met one.
fn exhaustion(switch: &Switch, operations: impl IntoIterator<Item = Value>) -> Option<String> {
    let reply = call(&connect(switch, "db.sock"), "transact", params(operations));
    let error = reply["result"].as_array().unwrap().iter().find(|result| result.get("error").is_some())?;
    assert_eq!(error["error"], "resources exhausted");
    Some(error["details"].to_string())
}

fn padding(bytes: usize) -> Value {
    json!(["map", [["padding", "x".repeat(bytes)]]])
}

fn insert_queue(row: Value) -> Value {
    json!({"op": "insert", "table": "Queue", "row": row})
}

fn pad_queues(bytes: usize) -> Value {
    json!({"op": "update", "table": "Queue", "where": [], "row": {"external_ids": padding(bytes)}})
}

#[test]
fn endless_and_deeply_nested_requests_end_their_connection() {
    let switch = capped(256);
    send_until_refused(&switch, "db.sock", ECHO, "[", "nested more than 100 deep");
    send_until_refused(&switch, "db.sock", &format!("{ECHO}\""), "x", OVER_BUDGET);
    assert_still_serves(&switch);
}

#[test]
fn an_endless_request_ends_its_connection_however_much_memory_there_is() {
    let switch = capped(2048);
    send_until_refused(&switch, "db.sock", &format!("{ECHO}\""), "x", "exceeds the limit of 67108864 bytes");
    assert_still_serves(&switch);
}

#[test]
fn a_request_that_would_not_fit_once_parsed_is_refused() {
    let switch = capped(64);
    // Values of the kind that takes most memory.
    let list = |count| call(&connect(&switch, "db.sock"), "list_dbs", vec![json!({"a": 0}); count].into());
    assert_eq!(list(40_000)["result"][0], DB);
    assert_eq!(list(100_000)["error"]["error"], "resources exhausted");
    assert_still_serves(&switch);
}

#[test]
fn unfinished_requests_share_one_budget() {
    let switch = capped(64);
    let request = format!("{ECHO}\"{}", "x".repeat(3 * MIB));
    let clients: Vec<_> = (0..12).map(|_| connect(&switch, "db.sock")).collect();
    std::thread::scope(|scope| {
        for (mut client, request) in clients.iter().zip(std::iter::repeat(request.as_bytes())) {
            scope.spawn(move || client.write_all(request));
        }
        wait_for("a client to be dropped", || switch.log().contains(OVER_BUDGET));
        clients.iter().for_each(|client| _ = client.shutdown(std::net::Shutdown::Both));
    });
    assert_still_serves(&switch);
}

#[test]
fn the_quietest_client_makes_way_for_the_501st() {
    let switch = capped(256);
    let mut first = connect(&switch, "db.sock");
    let _others: Vec<_> = (0..500).map(|_| connect(&switch, "db.sock")).collect();
    assert_closed(&mut first);
    assert_still_serves(&switch);
}

#[test]
fn prompt_readers_are_served_beside_many_that_never_read() {
    let switch = capped(64);
    let monitor = || {
        let client = connect(&switch, "db.sock");
        assert_eq!(call(&client, "monitor", json!([DB, 0, {"Queue": {}}]))["result"], json!({}));
        client
    };
    let (_stuck, prompt): (Vec<_>, Vec<_>) =
        ((0..60).map(|_| monitor()).collect(), (0..10).map(|_| monitor()).collect());
    // Together they are sent more than there is memory.
    assert_eq!(exhaustion(&switch, [insert_queue(json!({})), pad_queues(MIB)]), None);
    std::thread::scope(|scope| {
        for client in &prompt {
            scope.spawn(move || {
                let update: Value =
                    Deserializer::from_reader(BufReader::new(client)).into_iter().next().unwrap().unwrap();
                assert_eq!(update["params"][1]["Queue"].as_object().unwrap().len(), 1);
            });
        }
    });
    assert!(switch.log().contains(OVER_BUDGET));
    assert_still_serves(&switch);
}

#[test]
fn a_reader_that_stops_cannot_keep_old_rows_for_ever() {
    let switch = capped(64);
    assert_eq!(exhaustion(&switch, vec![insert_queue(json!({})); 10]), None);
    let mut stuck = Vec::new();
    for round in 0..12 {
        exhaustion(&switch, [pad_queues(MIB / 2 + round)]);
        stuck.push(connect(&switch, "db.sock"));
        send(&stuck[round], "transact", params([json!({"op": "select", "table": "Queue", "where": []})]));
        _ = stuck[round].read(&mut [0]);
    }
    wait_for("room for a change", || exhaustion(&switch, [pad_queues(MIB / 2)]).is_none());
    assert!(switch.log().contains(OVER_BUDGET));
    assert_still_serves(&switch);
}

#[test]
fn a_small_transaction_cannot_multiply_its_values() {
    let switch = capped(256);
    assert_eq!(exhaustion(&switch, vec![insert_queue(json!({})); 1000]), None);
    let mutate =
        json!({"op": "mutate", "table": "Queue", "where": [], "mutations": [["other_config", "insert", padding(MIB)]]});
    let select = json!({"op": "select", "table": "Queue", "where": []});
    for operation in [pad_queues(MIB), mutate] {
        assert!(exhaustion(&switch, [operation]).unwrap().contains("no room for more messages"));
    }
    // The results are half a gigabyte of text.
    assert_eq!(exhaustion(&switch, [pad_queues(10_000)]), None);
    let mut client = connect(&switch, "db.sock");
    send(&client, "transact", params(vec![select; 50]));
    client.read_exact(&mut vec![0; MIB]).unwrap();
    assert_still_serves(&switch);
}

#[test]
fn rows_are_refused_past_the_budget_and_those_accepted_start_again_and_can_be_backed_up() {
    let mut switch = capped(64);
    let add = |bytes| exhaustion(&switch, [insert_queue(json!({"external_ids": padding(bytes)}))]);
    assert!(add(2 * MIB).unwrap().contains("a row may take at most"));
    let accepted = std::iter::repeat_with(|| add(MIB)).take_while(Option::is_none).count();
    assert_eq!((accepted, add(MIB).unwrap().contains("no room for more rows")), (18, true));
    switch.stop();
    switch.launch();
    let backup = switch.sh(&format!("ovsdb-client backup unix:{}/db.sock | wc -c", switch.dir().display()));
    assert_eq!(backup.trim().parse::<usize>().unwrap() / MIB, accepted);
    assert_eq!(exhaustion(&switch, [pad_queues(1)]), None);
    assert_eq!(exhaustion(&switch, [insert_queue(json!({"external_ids": padding(MIB)}))]), None);
    assert_still_serves(&switch);
}

#[test]
fn a_client_holds_at_most_1000_monitors_and_1000_locks() {
    let switch = capped(64);
    let client = connect(&switch, "db.sock");
    for number in 0..=1000 {
        for (method, params) in [("monitor", json!([DB, number, {}])), ("lock", json!([format!("l{number}")]))] {
            assert_eq!(call(&client, method, params)["error"]["error"] == "resources exhausted", number == 1000);
        }
    }
}

#[test]
fn an_external_databases_rows_are_counted_and_too_many_are_not_followed() {
    let mut server = e2e::Switch::builder().sandbox().prepare();
    server.launch_ovsdb_server();
    let socket = format!("unix:{}/db.sock", server.dir().display());
    let switch = e2e::Switch::builder().sandbox().prepare();
    let mut command = switch.command("prlimit");
    command.arg(format!("--data={}", 64 * crate::MIB)).arg(e2e::program("vswitchd"));
    command.args(["--enable-dummy=override", "-vconsole:off", &socket]);
    let _daemon = e2e::Process::spawn(command);
    server.vsctl("--no-wait add-br br0");
    wait_for("the bridge", || switch.dir().join("br0.mgmt").exists());
    assert!(!switch.appctl("memory/budget").contains("rows: holds 0 KiB"));
    let each = |command| (1..400).map(|number| format!("-- {command} br{number} ")).collect::<String>();
    server.vsctl(&format!("--no-wait {}", each("add-br")));
    wait_for("the refusal", || switch.appctl("problems/show").contains("no room for more rows; keeping the present"));
    assert_eq!(switch.appctl("ofproto/list"), "br0\n");
    server.vsctl(&format!("--no-wait {} -- add-br last", each("del-br")));
    wait_for("the next change", || switch.appctl("ofproto/list").contains("last"));
}
