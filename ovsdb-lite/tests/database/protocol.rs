//! RFC 7047 and its extensions. Error tags and notifications are those that ovsdb-server 3.1 gave.

use std::io::Write;
use std::time::{Duration, Instant};

use ovsdb_lite::{Datum, Remote};
use serde_json::{Value, json};

use crate::support::*;

const QUEUE: &str = "11111111-2222-4333-8444-555555555555";

fn with_queue() -> Bench {
    let mut bench = Bench::new();
    bench.commit(json!([{"op": "insert", "table": "Queue", "uuid": QUEUE, "row": {"dscp": 1, "other_config": ["map", [["a", "1"], ["b", "2"]]]}}]));
    bench
}

#[test]
fn bad_operations_get_their_error_and_change_nothing() {
    let mut bench = with_queue();
    bench.commit(add_bridge("br0"));
    bench.commit(add_port("p1"));
    bench.database.take_changes();
    let insert = |table, row| json!([{"op": "insert", "table": table, "row": row}]);
    let mutate = |mutation| json!([{"op": "mutate", "table": "Queue", "where": [], "mutations": [mutation]}]);
    for (operations, tag) in [
        (insert("Queue", json!({"dscp": 64})), "constraint violation"),
        (insert("Queue", json!({"dscp": "x"})), "syntax error"),
        (insert("Queue", json!({"dscp": ["set", [1, 2]]})), "syntax error"),
        (insert("Queue", json!({"bogus": 1})), "unknown column"),
        (insert("Queue", json!({"external_ids": ["map", [["a", "1"], ["a", "2"]]]})), "ovsdb error"),
        (insert("Port", json!({"name": "empty"})), "referential integrity violation"),
        (insert(DB, json!({})), "constraint violation"),
        (json!([{"op": "insert", "table": "Queue", "row": {}, "uuid": QUEUE}]), "duplicate uuid"),
        (json!([{"op": "insert", "table": "Queue", "row": {}}, {"op": "abort"}]), "aborted"),
        (json!([{"op": "delete", "table": "Interface", "where": []}]), "referential integrity violation"),
        (json!([{"op": "assert", "lock": "l"}]), "not owner"),
        (json!([5]), "syntax error"),
        (add_port("p1"), "constraint violation"),
        (update("Port", json!({"name": "p2"})), "constraint violation"),
        (mutate(json!(["dscp", "/=", 0])), "domain error"),
        (mutate(json!(["dscp", "+=", i64::MAX])), "range error"),
        (mutate(json!(["dscp", "insert", 9])), "constraint violation"),
    ] {
        assert_eq!(bench.outcome(operations.clone()), tag, "{operations}");
    }
    assert!(bench.database.take_changes().is_empty());
}

#[test]
fn unreferenced_rows_and_weak_references_to_them_go() {
    let mut bench = Bench::new();
    bench.commit(add_bridge("br0"));
    bench.commit(add_port("p1"));
    let port = bench.database.find("Port", "name", "p1").unwrap().uuid().to_string();
    bench.commit(json!([
        {"op": "insert", "table": "Mirror", "uuid-name": "m", "row": {"name": "m", "output_port": ["uuid", port]}},
        {"op": "update", "table": "Bridge", "where": [], "row": {"mirrors": ["named-uuid", "m"]}},
    ]));
    // A name is free for a new row in the transaction that drops the old one.
    let mut replace = update("Bridge", json!({"ports": ["set", []]}));
    replace.as_array_mut().unwrap().extend(add_port("p1").as_array().unwrap().clone());
    bench.commit(replace);
    assert_ne!(bench.database.find("Port", "name", "p1").unwrap().uuid().to_string(), port);
    assert_eq!(names(&bench.database, "Interface"), ["p1"]);
    assert_eq!(bench.database.find("Mirror", "name", "m").unwrap().reference("output_port"), None);
    bench.commit(update(DB, json!({"bridges": ["set", []]})));
    assert!(["Bridge", "Port", "Interface", "Mirror"].iter().all(|table| names(&bench.database, table).is_empty()));
}

#[test]
fn each_kind_of_monitor_reports_a_change_its_own_way() {
    let mut bench = with_queue();
    let (mut watcher, nil) = (bench.another_client(), ovsdb_lite::Uuid::nil().to_string());
    let columns = json!({"Queue": [{"columns": ["dscp", "other_config"]}]});
    watcher.call(&mut bench.database, "monitor", json!([DB, 1, columns])).unwrap();
    watcher.call(&mut bench.database, "monitor_cond_since", json!([DB, 3, columns, nil])).unwrap();
    bench.commit(update("Queue", json!({"other_config": ["map", [["b", "3"], ["c", "4"]]]})));
    let old = json!({"other_config": ["map", [["a", "1"], ["b", "2"]]]});
    let new = json!({"dscp": 1, "other_config": ["map", [["b", "3"], ["c", "4"]]]});
    let difference = json!({"other_config": ["map", [["a", "1"], ["b", "3"], ["c", "4"]]]});
    let expected = [
        ("update".into(), json!([1, {"Queue": {QUEUE: {"old": old, "new": new}}}])),
        ("update3".into(), json!([3, nil, {"Queue": {QUEUE: {"modify": difference}}}])),
    ];
    assert_eq!(watcher.heard(&mut bench.database), expected);
}

#[test]
fn rows_enter_and_leave_a_conditional_monitor() {
    let Bench { mut database, mut client, directory: _kept } = with_queue();
    let request = json!([DB, "m", {"Queue": [{"columns": ["dscp"], "where": [["dscp", "<", 20]]}]}]);
    assert_eq!(
        client.call(&mut database, "monitor_cond", request),
        Ok(json!({"Queue": {QUEUE: {"initial": {"dscp": 1}}}}))
    );
    client.transact(&mut database, update("Queue", json!({"dscp": 30})));
    client.call(&mut database, "monitor_cond_change", json!(["m", "n", {"Queue": [{"where": [true]}]}])).unwrap();
    let heard: Vec<_> = client.notifications.into_iter().map(|(_, params)| params).collect();
    assert_eq!(
        heard,
        [
            json!(["m", {"Queue": {QUEUE: {"delete": null}}}]),
            json!(["n", {"Queue": {QUEUE: {"insert": {"dscp": 30}}}}])
        ]
    );
}

#[test]
fn a_wait_ends_with_the_change_or_with_its_timeout() {
    let mut bench = with_queue();
    let mut waiter = bench.another_client();
    let wait = |dscp| json!([DB, {"op": "wait", "table": "Queue", "where": [], "columns": ["dscp"], "until": "==", "rows": [{"dscp": dscp}], "timeout": 600_000}]);
    waiter.send(&mut bench.database, "transact", wait(2));
    assert_eq!(waiter.poll(), None);
    bench.commit(update("Queue", json!({"dscp": 2})));
    assert_eq!(waiter.reply(&mut bench.database), Ok(json!([{}])));

    waiter.send(&mut bench.database, "transact", wait(3));
    bench.database.finish_work();
    let deadline = bench.database.deadline().unwrap();
    assert!(deadline > Instant::now() + Duration::from_secs(300));
    bench.database.run(deadline);
    assert_eq!(waiter.reply(&mut bench.database).unwrap()[0]["error"], "timed out");
}

#[test]
fn a_lock_passes_on_when_stolen_released_or_abandoned() {
    let mut bench = Bench::new();
    let [mut first, mut second, mut thief] = [(); 3].map(|()| bench.another_client());
    let (database, told) = (&mut bench.database, |what: &str| (what.to_owned(), json!(["l"])));
    assert_eq!(first.call(database, "lock", json!(["l"])), Ok(json!({"locked": true})));
    assert_eq!(second.call(database, "lock", json!(["l"])), Ok(json!({"locked": false})));
    thief.call(database, "steal", json!(["l"])).unwrap();
    thief.call(database, "unlock", json!(["l"])).unwrap();
    assert_eq!(first.heard(database), [told("stolen"), told("locked")]);
    drop(first);
    // A child that another test is starting may hold the socket for a moment.
    assert_eq!(eventually(|| Some(second.heard(database)).filter(|heard| !heard.is_empty())), [told("locked")]);
}

#[test]
fn the_owner_hears_of_others_changes_and_not_of_its_own() {
    let mut bench = Bench::new();
    assert_eq!(bench.database.take_changes().iter().map(|change| change.table()).collect::<Vec<_>>(), [DB]);
    bench.commit(add_bridge("br0"));
    bench.database.take_changes();
    bench.commit(add_port("p1"));
    let changes = bench.database.take_changes();
    assert_eq!(changes.iter().map(|change| change.table()).collect::<Vec<_>>(), ["Bridge", "Interface", "Port"]);
    assert!(changes[0].touches("ports") && !changes[0].touches("name"));

    let interface = changes[1].uuid;
    bench.database.set("Interface", interface, "ofport", 7);
    bench.database.set("Interface", interface, "link_state", "sideways");
    bench.database.commit();
    let row = bench.database.row("Interface", interface).unwrap();
    assert_eq!((row.integer("ofport"), row.get("link_state")), (Some(7), &Datum::EMPTY));
    assert!(bench.database.take_changes().is_empty());
    assert_eq!(bench.database.deadline(), None);
}

#[test]
fn a_client_that_never_reads_gets_one_merged_update_later() {
    let mut bench = with_queue();
    let mut sleeper = bench.another_client();
    sleeper
        .call(&mut bench.database, "monitor_cond", json!([DB, 1, {"Queue": [{"columns": ["external_ids"]}]}]))
        .unwrap();
    let value = |round: usize| json!(["map", [["k", format!("{round:50000}")]]]);
    for round in 0..60 {
        bench.commit(update("Queue", json!({"external_ids": value(round)})));
    }
    let heard = sleeper.heard(&mut bench.database);
    assert!(heard.len() < 30, "{} updates were queued", heard.len());
    assert_eq!(heard.last().unwrap().1[1]["Queue"][QUEUE]["modify"]["external_ids"], value(59));
}

#[test]
fn nonsense_ends_only_its_connection() {
    let mut bench = Bench::new();
    for (start, filler) in [("GET / HTTP/1.1", b' '), ("{\"a\":", b'['), ("{\"method\":\"transact\"}", b' ')] {
        let mut peer = bench.another_client().socket;
        peer.write_all(start.as_bytes()).unwrap();
        eventually(|| {
            bench.database.run(Instant::now());
            peer.write(&[filler; 65536]).err().filter(|error| error.kind() != std::io::ErrorKind::WouldBlock)
        });
    }
    bench.commit(add_bridge("br0"));
    assert_eq!(bench.database.client_count(), 1);
}

/// Replaces one part of a JSON tree by something else.
fn garble(json: &mut Value, random: &mut fastrand::Rng) {
    let children: Vec<_> = match json {
        Value::Array(members) => members.iter_mut().collect(),
        Value::Object(members) => members.values_mut().collect(),
        _ => Vec::new(),
    };
    match random.choice(children).filter(|_| random.u8(..8) > 0) {
        Some(child) => garble(child, random),
        None => {
            let oddities = json!([
                null,
                true,
                -1,
                i64::MIN,
                1e300,
                "",
                "_uuid",
                "_version",
                "é\u{0}",
                [],
                {},
                ["set", []],
                ["map", [[]]],
                ["uuid", QUEUE],
                "Queue",
                "%=",
                "<"
            ]);
            *json = random.choice(oddities.as_array().unwrap()).unwrap().clone();
        }
    }
}

#[test]
fn garbled_requests_are_answered_and_leave_a_readable_file() {
    let (mut bench, mut random) = (with_queue(), fastrand::Rng::with_seed(1));
    bench.commit(add_bridge("br0"));
    let port = add_port("p");
    let requests = [
        ("transact", json!([DB, port[0], port[1], port[2]])),
        (
            "transact",
            json!([DB, {"op": "mutate", "table": "Queue", "where": [["dscp", ">=", 0]], "mutations": [["dscp", "*=", 1], ["other_config", "delete", "a"]]}]),
        ),
        (
            "transact",
            json!([DB, {"op": "wait", "timeout": 0, "table": "Queue", "where": [], "columns": ["dscp"], "until": "!=", "rows": [{"dscp": 1}]}]),
        ),
        (
            "transact",
            json!(["_Server", {"op": "select", "table": "Database", "where": [["name", "==", "x"]], "columns": ["name"]}]),
        ),
        (
            "monitor_cond",
            json!([DB, 1, {"Queue": [{"columns": ["dscp"], "where": [["dscp", "<", 5]], "select": {"initial": true}}]}]),
        ),
        ("monitor_cond_change", json!([1, 1, {"Queue": [{"where": [["dscp", "<", 9]]}]}])),
        ("lock", json!(["l"])),
    ];
    for _ in 0..3000 {
        let (method, mut params) = random.choice(&requests).unwrap().clone();
        garble(&mut params, &mut random);
        if params.is_array() {
            bench.client.call(&mut bench.database, method, params).ok();
        }
    }
    let ports = names(&bench.database, "Port");
    assert_eq!(names(&Bench::in_directory(bench.stop()).database, "Port"), ports);
}

#[test]
fn a_remote_reports_its_port_or_its_error() {
    let (mut bench, now) = (Bench::new(), Instant::now());
    let remotes = ["ptcp:0:127.0.0.1", "pssl:0:127.0.0.1", "bogus"]
        .map(|target| Remote { target: target.into(), ..Remote::default() });
    bench.database.set_remotes(&remotes, now);
    let [tcp, ssl, bogus] = remotes.map(|remote| bench.database.remote_status(&remote.target, now).unwrap().status);
    assert_eq!([tcp[0].0, ssl[0].0, bogus[0].0], ["bound_port", "last_error", "last_error"]);
    let _peer = std::net::TcpStream::connect(format!("127.0.0.1:{}", tcp[0].1)).unwrap();
    eventually(|| {
        bench.database.run(now);
        bench.database.remote_status("ptcp:0:127.0.0.1", now).filter(|status| status.is_connected)
    });
    assert!(!bench.directory.path().join("db.sock").exists());
}

#[test]
fn a_waiting_transaction_sees_a_state_that_the_next_request_undoes() {
    let mut bench = Bench::new();
    let mut waiter = bench.another_client();
    let wait = json!([DB, {"op": "wait", "table": "Queue", "where": [], "columns": ["dscp"], "until": "==", "rows": [{"dscp": 9}]}]);
    waiter.send(&mut bench.database, "transact", wait.clone());
    assert_eq!(waiter.call(&mut bench.database, "transact", wait).unwrap_err()["details"], "duplicate request ID");
    let request = |operation: Value| json!({"id": 1, "method": "transact", "params": [DB, operation]}).to_string();
    let insert = request(json!({"op": "insert", "table": "Queue", "row": {"dscp": 9}}));
    let delete = request(json!({"op": "delete", "table": "Queue", "where": []}));
    bench.client.socket.write_all((insert + &delete).as_bytes()).unwrap();
    let reply = eventually(|| {
        bench.database.run(Instant::now());
        waiter.poll()
    });
    assert_eq!(reply, Ok(json!([{}])));
}

/// ovsdb-server 3.1 refuses each of these with the same tag.
#[test]
fn a_schema_that_breaks_the_rfc_is_not_converted_to() {
    let mut bench = Bench::new();
    let plain = json!({"c": {"type": "integer"}});
    let keys = [
        json!({"type": "integer", "minInteger": 2, "maxInteger": 1}),
        json!({"type": "string", "minInteger": 1}),
        json!({"type": "integer", "enum": 1, "minInteger": 0}),
        json!({"type": "integer", "enum": ["set", []]}),
        json!({"type": "string", "refTable": "T"}),
        json!({"type": "uuid", "refType": "weak"}),
        json!({"type": "uuid", "refTable": "T", "refType": "firm"}),
    ];
    let tables = [
        json!({"columns": {}}),
        json!({"columns": plain, "maxRows": 0}),
        json!({"columns": plain, "indexes": [[]]}),
        json!({"columns": {"c": {"type": "integer", "ephemeral": true}}, "indexes": [["c"]]}),
    ];
    let tables = tables.into_iter().chain(keys.map(|key| json!({"columns": {"c": {"type": {"key": key}}}})));
    for (version, table) in tables.map(|table| ("1.0.0", table)).chain([("1.0", json!({"columns": plain}))]) {
        let schema = json!({"name": DB, "version": version, "tables": {"T": table}});
        let refusal = bench.client.call(&mut bench.database, "convert", json!([DB, schema])).unwrap_err();
        assert_eq!(refusal["error"], "syntax error", "{schema}");
    }
}

#[test]
fn requests_sent_together_are_answered_in_order_even_after_a_half_close() {
    let mut bench = with_queue();
    let request = |method: &str, params: Value| json!({"id": 1, "method": method, "params": params}).to_string();
    let add = request(
        "transact",
        json!([DB, {"op": "mutate", "table": "Queue", "where": [], "mutations": [["dscp", "+=", 1]]}]),
    );
    let monitor = request("monitor_cond", json!([DB, 1, {"Queue": [{"columns": ["dscp"]}]}]));
    bench.client.socket.write_all([add.repeat(40), monitor, add].concat().as_bytes()).unwrap();
    bench.client.socket.shutdown(std::net::Shutdown::Write).unwrap();
    let replies: Vec<_> = (0..42).map(|_| bench.client.reply(&mut bench.database).unwrap()).collect();
    assert_eq!(replies[40], json!({"Queue": {QUEUE: {"initial": {"dscp": 41}}}}));
    assert_eq!((&replies[41], bench.client.notifications.len()), (&json!([{"count": 1}]), 1));
}

#[test]
fn the_owner_and_a_commit_under_way_each_keep_their_keys_of_one_map() {
    let mut bench = with_queue();
    let insert = json!({"op": "mutate", "table": "Queue", "where": [], "mutations": [["other_config", "insert", ["map", [["c", "3"]]]]]});
    bench.client.send(&mut bench.database, "transact", json!([DB, insert]));
    let uuid = QUEUE.parse().unwrap();
    assert_eq!(bench.database.row("Queue", uuid).unwrap().option("other_config", "c"), None);
    bench.database.set_key("Queue", uuid, "other_config", "a", None);
    bench.database.set_key("Queue", uuid, "other_config", "d", Some("4"));
    bench.database.commit();
    bench.client.reply(&mut bench.database).unwrap();
    let expected = Datum::map([("b", "2"), ("c", "3"), ("d", "4")]);
    assert_eq!(bench.database.row("Queue", uuid).unwrap().get("other_config"), &expected);
    assert_eq!(Bench::in_directory(bench.stop()).database.row("Queue", uuid).unwrap().get("other_config"), &expected);
}

#[test]
fn a_name_finds_the_rows_that_the_transaction_has_given_it() {
    let mut bench = Bench::new();
    let insert =
        |target: &str| json!({"op": "insert", "table": "Manager", "uuid-name": target, "row": {"target": target}});
    let keep = json!({"op": "update", "table": DB, "where": [], "row": {"manager_options": ["named-uuid", "a"]}});
    bench.commit(json!([insert("a"), keep]));
    let rename = |old: &str, new: &str| json!({"op": "update", "table": "Manager", "where": [["target", "==", old]], "row": {"target": new}});
    let operations = json!([insert("b"), rename("a", "b"), rename("a", "x"), rename("b", "a"), rename("a", "a")]);
    let results = bench.client.transact(&mut bench.database, operations);
    assert_eq!([1, 2, 3, 4].map(|index| results[index]["count"].as_i64().unwrap()), [1, 0, 2, 2]);
}

#[test]
fn a_slow_reader_gets_the_rows_as_they_were_and_then_the_change() {
    let mut bench = Bench::new();
    let padding = json!(["map", [["k", "v".repeat(1000)]]]);
    bench.commit(
        vec![json!({"op": "insert", "table": "Queue", "row": {"dscp": 1, "external_ids": padding}}); 1000].into(),
    );
    let mut reader = bench.another_client();
    reader.heard(&mut bench.database);
    reader.send(&mut bench.database, "monitor_cond", json!([DB, 1, {"Queue": {}}]));
    bench.commit(update("Queue", json!({"dscp": 2})));
    let count =
        |rows: &Value, event, dscp| rows.as_object().unwrap().values().filter(|row| row[event]["dscp"] == dscp).count();
    assert_eq!(count(&reader.reply(&mut bench.database).unwrap()["Queue"], "initial", 1), 1000);
    assert_eq!(count(&reader.heard(&mut bench.database)[0].1[1]["Queue"], "modify", 2), 1000);
}

/// RFC 7047, 5.1: each mutation sees those before it, and so does every later operation.
#[test]
fn many_small_mutations_of_a_large_map_are_seen_in_order() {
    let (mut bench, mut random) = (Bench::new(), fastrand::Rng::with_seed(1));
    let mut model = std::collections::BTreeMap::new();
    let as_map = |pairs: &std::collections::BTreeMap<String, String>| json!(["map", Vec::from_iter(pairs)]);
    for _ in 0..4 {
        let mut operations = Vec::new();
        for _ in 0..500 {
            let (key, value) = (random.u8(..150).to_string(), random.u8(..2).to_string());
            let mutate = |mutator: &str, operand: Value| json!({"op": "mutate", "table": DB, "where": [], "mutations": [["external_ids", mutator, operand]]});
            let (pair, row) = (json!(["map", [[key, value]]]), json!({"external_ids": as_map(&model)}));
            operations.push(match random.u8(..100) {
                0 => json!({"op": "wait", "table": DB, "where": [], "columns": ["external_ids"], "until": "==",
                            "rows": [row], "timeout": 0}),
                1 => json!({"op": "wait", "table": DB, "where": [["external_ids", "==", as_map(&model)]],
                            "columns": [], "until": "!=", "rows": [], "timeout": 0}),
                2 => {
                    model.insert(key, value);
                    json!({"op": "update", "table": DB, "where": [], "row": {"external_ids": as_map(&model)}})
                }
                3..20 => {
                    model.remove(&key);
                    mutate("delete", json!(key))
                }
                20..40 => {
                    model.retain(|each, its| (each, &*its) != (&key, &value));
                    mutate("delete", pair)
                }
                _ => {
                    model.entry(key).or_insert(value);
                    mutate("insert", pair)
                }
            });
        }
        bench.commit(operations.into());
        let stored = bench.database.rows(DB).next().unwrap().options("external_ids");
        assert!(model.len() > 64 && stored.eq(model.iter().map(|(key, value)| (key.as_str(), value.as_str()))));
    }
}

#[test]
fn a_large_set_is_checked_after_each_mutation_and_takes_arithmetic_between() {
    let mut bench = Bench::new();
    bench.commit(add_bridge("br0"));
    bench.commit(update("Bridge", json!({"flood_vlans": ["set", Vec::from_iter(0..100)]})));
    let mutate = |mutations: Value| json!([{"op": "mutate", "table": "Bridge", "where": [], "mutations": mutations}]);
    bench.commit(mutate(json!([
        ["flood_vlans", "delete", 0],
        ["flood_vlans", "-=", 1],
        ["flood_vlans", "insert", 200]
    ])));
    assert!(bench.database.rows("Bridge").next().unwrap().integers("flood_vlans").eq((0..99).chain([200])));
    let change = |mutation| json!({"op": "mutate", "table": "NetFlow", "where": [], "mutations": [mutation]});
    let targets = json!(["set", Vec::from_iter((0..100).map(|number| number.to_string()))]);
    let emptied = json!([
        {"op": "insert", "table": "NetFlow", "row": {"targets": targets}},
        change(json!(["targets", "delete", targets])),
        change(json!(["targets", "insert", "late"])),
    ]);
    assert_eq!(bench.outcome(emptied), "constraint violation");
}
