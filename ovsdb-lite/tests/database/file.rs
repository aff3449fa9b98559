//! `conf.db` through restarts, damage and upgrades.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Instant;

use ovsdb_lite::{Database, Datum, OpenError, Schema};
use serde_json::json;

use crate::support::*;

/// A schema so small that a file can be opened thousands of times.
fn small_schema() -> Schema {
    Schema::from_json(
        &json!({"name": DB, "version": "1.0.0", "tables": {"Port": {"columns": {"name": {"type": "string"}}}}}),
    )
    .unwrap()
}

#[test]
fn a_file_cut_or_zeroed_at_any_byte_opens_at_the_last_whole_commit() {
    let directory = tempfile::tempdir().unwrap();
    let (path, copy, schema) =
        (directory.path().join("conf.db"), directory.path().join("conf.db.damaged-1"), small_schema());
    let mut database = Database::open(&path, &schema, Instant::now()).unwrap();
    let target = format!("punix:{}/db.sock", directory.path().display());
    database.set_remotes(&[ovsdb_lite::Remote { target, ..Default::default() }], Instant::now());
    let (mut client, mut ends, all) =
        (Client::connect(directory.path()), vec![fs::read(&path).unwrap().len()], ["a", "b", "c"]);
    for name in all {
        client.transact(&mut database, json!([{"op": "insert", "table": "Port", "row": {"name": name}}]));
        ends.push(fs::read(&path).unwrap().len());
    }
    drop(database);
    let whole = fs::read(&path).unwrap();
    for cut in 0..whole.len() {
        for length in [cut, whole.len()] {
            let mut damaged = whole[..cut].to_vec();
            damaged.resize(length, 0);
            fs::write(&path, &damaged).unwrap();
            let survivors = ends[1..].iter().filter(|&&end| end <= cut).count();
            // The second start finds a sound file.
            for _ in 0..2 {
                assert_eq!(
                    names(&Database::open(&path, &schema, Instant::now()).unwrap(), "Port"),
                    all[..survivors],
                    "cut at {cut}"
                );
            }
            let is_sound = length == cut && ends.contains(&cut);
            assert_eq!(fs::read(&copy).ok(), Some(damaged).filter(|_| !is_sound), "cut at {cut}");
            fs::remove_file(&copy).ok();
        }
    }
    assert!(!directory.path().join("conf.db.damaged-2").exists());
}

#[test]
fn status_and_reads_write_nothing() {
    let mut bench = Bench::new();
    bench.commit(add_bridge("br0"));
    bench.commit(add_port("p1"));
    let (before, interface) =
        (fs::read(bench.file()).unwrap(), bench.database.find("Interface", "name", "p1").unwrap().uuid());
    bench.database.set("Interface", interface, "statistics", Datum::map([("rx_packets", 5)]));
    bench.database.commit();
    bench.commit(update("Bridge", json!({"stp_enable": false, "datapath_id": "1"})));
    let bench = Bench::in_directory(bench.stop());
    assert_eq!(fs::read(bench.file()).unwrap(), before);
    assert!(bench.database.row("Interface", interface).unwrap().get("statistics").is_empty());
}

#[test]
fn a_record_is_as_large_as_its_change() {
    let mut bench = Bench::new();
    bench.commit(add_bridge("br0"));
    let mut growth = Vec::new();
    for number in 100..300 {
        let before = bench.file().metadata().unwrap().len();
        bench.commit(add_port(&format!("p{number}")));
        growth.push(bench.file().metadata().unwrap().len() - before);
    }
    assert_eq!(growth.first(), growth.last());
}

#[test]
fn a_growing_file_is_compacted_and_a_link_to_it_stays() {
    let directory = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("real.db", directory.path().join("conf.db")).unwrap();
    let mut bench = Bench::in_directory(directory);
    for round in 0..40 {
        bench.commit(update(DB, json!({"system_type": format!("{round:50000}")})));
    }
    assert!(bench.file().metadata().unwrap().len() < 1 << 20);
    assert!(bench.file().is_symlink());
    assert_eq!(bench.file().metadata().unwrap().permissions().mode() & 0o007, 0);
    let bench = Bench::in_directory(bench.stop());
    assert_eq!(bench.database.rows(DB).next().unwrap().string("system_type").trim(), "39");
}

#[test]
fn a_file_in_use_or_of_another_kind_is_refused_and_left_alone() {
    let bench = Bench::new();
    let open = |path| Database::open(path, &Schema::open_vswitch(), Instant::now());
    let (file, other) = (bench.file(), bench.directory.path().join("other"));
    assert!(matches!(open(&file), Err(OpenError::Locked(_))));
    for contents in ["my notes", "OVSDB CLUSTER 2 0\n{}"] {
        fs::write(&other, contents).unwrap();
        assert!(matches!(open(&other), Err(OpenError::Unusable { .. })));
        assert_eq!(fs::read_to_string(&other).unwrap(), contents);
    }
}

#[test]
fn a_converted_database_keeps_its_rows_and_its_new_column() {
    let mut bench = Bench::new();
    bench.commit(add_bridge("br0"));
    bench.database.take_changes();
    let mut extended = Schema::open_vswitch().to_json();
    extended["tables"]["Mirror"]["columns"]["novel"] = json!({"type": "string"});
    let extended = Schema::from_json(&extended).unwrap();
    bench.client.call(&mut bench.database, "set_db_change_aware", json!([true])).unwrap();
    bench.client.call(&mut bench.database, "monitor", json!([DB, "m", {"Bridge": {}}])).unwrap();
    bench.client.call(&mut bench.database, "convert", json!([DB, extended.to_json()])).unwrap();
    assert_eq!(bench.client.notifications, [("monitor_canceled".into(), json!(["m"]))]);
    let changes = bench.database.take_changes();
    assert!(changes.len() == 2 && changes.iter().all(|change| change.old.is_some() && change.new.is_some()));
    let bench = Bench::in_directory(bench.stop());
    assert_eq!((bench.database.schema(), names(&bench.database, "Bridge")), (&extended, vec!["br0".to_owned()]));
}

#[test]
fn a_damaged_snapshot_gives_way_to_the_file_that_it_replaced() {
    let mut bench = Bench::new();
    bench.commit(add_bridge("br0"));
    bench.compact();
    bench.commit(add_port("p1"));
    bench.compact();
    let (path, snapshot) = (bench.file(), fs::read(bench.file()).unwrap());
    bench.commit(add_port("p2"));
    let _directory = bench.stop();
    let open = || Database::open(&path, &Schema::open_vswitch(), Instant::now()).unwrap();
    for cut in [0, 100, snapshot.len() - 100, snapshot.len() - 1] {
        fs::write(&path, &snapshot[..cut]).unwrap();
        for _ in 0..2 {
            assert_eq!(names(&open(), "Port"), ["p1"], "cut at {cut}");
        }
    }
    // Deleting the database deletes its past too.
    fs::remove_file(&path).unwrap();
    drop(open());
    fs::write(&path, "").unwrap();
    assert_eq!(open().rows("Bridge").count(), 0);
}

#[test]
fn a_real_number_is_read_back_to_its_last_bit() {
    let mut bench = Bench::new();
    let mut schema = bench.database.schema().to_json();
    schema["tables"]["Bridge"]["columns"]["share"] = json!({"type": "real"});
    bench.client.call(&mut bench.database, "set_db_change_aware", json!([true])).unwrap();
    bench.client.call(&mut bench.database, "convert", json!([DB, schema])).unwrap();
    bench.commit(add_bridge("br0"));
    bench.commit(update("Bridge", json!({"share": 1.2})));
    bench.commit(json!([{"op": "mutate", "table": "Bridge", "where": [], "mutations": [["share", "/=", 3]]}]));
    let mut bench = Bench::in_directory(bench.stop());
    let select = json!([{"op": "select", "table": "Bridge", "where": [], "columns": ["share"]}]);
    // That is one bit below 0.4.
    assert_eq!(bench.client.transact(&mut bench.database, select)[0]["rows"], json!([{"share": 1.2 / 3.0}]));
}

#[test]
fn an_older_file_whose_rows_do_not_fit_the_new_schema_still_opens() {
    let mut bench = Bench::new();
    let mut schema = bench.database.schema().to_json();
    schema["version"] = json!("1.0.0");
    schema["tables"]["Bridge"]["columns"]["fail_mode"] = json!({"type": {"key": "string", "min": 0, "max": 1}});
    bench.client.call(&mut bench.database, "set_db_change_aware", json!([true])).unwrap();
    bench.client.call(&mut bench.database, "convert", json!([DB, schema])).unwrap();
    bench.commit(add_bridge("br0"));
    bench.commit(update("Bridge", json!({"fail_mode": "other"})));
    let bench = Bench::in_directory(bench.stop());
    assert_eq!(
        (&*bench.database.schema().version, names(&bench.database, "Bridge")),
        ("1.0.0", vec!["br0".to_owned()])
    );
}

/// Where each record starts.
fn record_starts(file: &[u8]) -> Vec<usize> {
    (0..file.len()).filter(|&at| file[at..].starts_with(b"OVSDB JSON ")).collect()
}

fn bridges_after(path: &std::path::Path, file: &[u8], damaged_bytes: &[usize]) -> Vec<String> {
    let mut file = file.to_vec();
    damaged_bytes.iter().for_each(|&at| file[at] ^= 1);
    fs::write(path, file).unwrap();
    let open = || Database::open(path, &Schema::open_vswitch(), Instant::now()).unwrap();
    let bridges = names(&open(), "Bridge");
    let repaired = fs::read(path).unwrap();
    // The second start finds a sound file.
    assert_eq!(names(&open(), "Bridge"), bridges);
    assert!(fs::read(path).unwrap() == repaired && path.with_extension("db.damaged-1").exists());
    bridges
}

#[test]
fn damage_costs_only_the_commit_that_it_is_in() {
    let mut bench = Bench::new();
    ["a", "b", "c"].into_iter().for_each(|name| bench.commit(add_bridge(name)));
    // This one speaks of every bridge, lost or not.
    bench.commit(add_port("p"));
    let (path, file, _directory) = (bench.file(), fs::read(bench.file()).unwrap(), bench.stop());
    let [_schema, root, a, b, c, _port] = record_starts(&file)[..] else { panic!() };
    for (at, expected) in [(0, "abc"), (5000, "abc"), (root + 70, "abc"), (a + 70, "bc"), (b + 70, "ac"), (c - 1, "ac")]
    {
        assert_eq!(bridges_after(&path, &file, &[at]).concat(), expected, "damage at {at}");
    }
    for at in [b + 3, b + 11, b + 30, b + 55] {
        assert_eq!(bridges_after(&path, &file, &[at]).concat(), "abc", "damage to the header at {at}");
    }
}

#[test]
fn a_lost_commit_does_not_turn_a_later_removal_into_an_addition() {
    let mut bench = Bench::new();
    bench.commit(add_bridge("br0"));
    bench.commit(update("Bridge", json!({"other_config": ["map", [["a", "1"]]]})));
    bench.commit(update("Bridge", json!({"other_config": ["map", []]})));
    let (path, file, directory) = (bench.file(), fs::read(bench.file()).unwrap(), bench.stop());
    bridges_after(&path, &file, &[record_starts(&file)[3] + 70]);
    assert!(Bench::in_directory(directory).database.rows("Bridge").all(|row| row.get("other_config").is_empty()));
}

#[test]
fn the_previous_copy_and_the_later_commits_replace_a_damaged_snapshot() {
    let mut bench = Bench::new();
    ["a", "b"].into_iter().for_each(|name| bench.commit(add_bridge(name)));
    bench.compact();
    bench.commit(add_bridge("c"));
    let (path, file, directory) = (bench.file(), fs::read(bench.file()).unwrap(), bench.stop());
    let in_snapshot = record_starts(&file)[1] + 70;
    assert_eq!(bridges_after(&path, &file, &[in_snapshot]).concat(), "abc");
    assert_eq!(bridges_after(&path, &file, &[5000, in_snapshot]).concat(), "abc");

    let previous = directory.path().join("conf.db.previous");
    let mut earlier = fs::read(&previous).unwrap();
    for at in [5000, record_starts(&earlier)[2] + 70] {
        earlier[at] ^= 1;
    }
    fs::write(&previous, earlier).unwrap();
    assert_eq!(bridges_after(&path, &file, &[in_snapshot]).concat(), "bc");
}

#[test]
fn the_past_of_a_replaced_file_does_not_come_back() {
    let [mut old, mut new] = [(); 2].map(|()| Bench::new());
    old.commit(add_bridge("old"));
    old.compact();
    new.commit(add_bridge("new"));
    let (path, file, directory) = (old.file(), fs::read(new.file()).unwrap(), old.stop());
    fs::write(&path, &file).unwrap();
    let _directory = Bench::in_directory(directory).stop();
    assert_eq!(bridges_after(&path, &file, &[5000]), ["new"]);
}

#[test]
fn a_file_with_random_damage_opens_with_only_rows_that_were_committed() {
    let (directory, schema, mut random) = (tempfile::tempdir().unwrap(), small_schema(), fastrand::Rng::with_seed(5));
    let path = directory.path().join("conf.db");
    let mut database = Database::open(&path, &schema, Instant::now()).unwrap();
    let target = format!("punix:{}/db.sock", directory.path().display());
    database.set_remotes(&[ovsdb_lite::Remote { target, ..Default::default() }], Instant::now());
    let (mut client, all) = (Client::connect(directory.path()), ["a", "b", "c", "d", "e", "f"]);
    for name in all {
        client.transact(&mut database, json!([{"op": "insert", "table": "Port", "row": {"name": name}}]));
    }
    drop(database);
    let whole = fs::read(&path).unwrap();
    let ends: Vec<_> = record_starts(&whole).into_iter().skip(1).chain([whole.len()]).collect();
    for _ in 0..300 {
        let start = random.usize(..whole.len());
        let damaged = start..whole.len().min(start + random.usize(1..200));
        let filler: Vec<_> =
            (0..random.usize(..300)).map(|_| *random.choice(b"\0\n{\"OVSDB JSON 19").unwrap()).collect();
        fs::write(&path, [&whole[..damaged.start], &filler, &whole[damaged.end..]].concat()).unwrap();
        let found = names(&Database::open(&path, &schema, Instant::now()).unwrap(), "Port");
        assert!(found.iter().all(|name| all.contains(&name.as_str())), "{damaged:?}: {found:?}");
        for (name, record) in all.into_iter().zip(ends.windows(2)) {
            let is_whole = record[1] <= damaged.start || damaged.end <= record[0];
            assert!(!is_whole || found.iter().any(|found| found == name), "{damaged:?} cost {name}");
        }
    }
}

#[test]
fn a_torn_file_becomes_the_previous_copy_which_outlives_the_loss_of_its_successor() {
    let directory = tempfile::tempdir().unwrap();
    let [path, previous, kept] =
        ["conf.db", "conf.db.previous", "conf.db.previous.unused-1"].map(|name| directory.path().join(name));
    let open = || Database::open(&path, &small_schema(), Instant::now()).unwrap();
    let (mut database, target) = (open(), format!("punix:{}/db.sock", directory.path().display()));
    database.set_remotes(&[ovsdb_lite::Remote { target, ..Default::default() }], Instant::now());
    Client::connect(directory.path())
        .transact(&mut database, json!([{"op": "insert", "table": "Port", "row": {"name": "a"}}]));
    drop(database);
    let torn = [fs::read(&path).unwrap(), b"OVSDB JSON 9".to_vec()].concat();
    fs::write(&path, &torn).unwrap();
    assert_eq!(names(&open(), "Port"), ["a"]);
    assert_eq!(fs::read(&previous).unwrap(), torn);
    fs::remove_file(&path).unwrap();
    assert!(names(&open(), "Port").is_empty());
    assert_eq!(fs::read(&kept).unwrap(), torn);
}
