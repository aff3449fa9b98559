//! Flows and transactions that outlive the daemon.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use e2e::{Switch, wait_for};
use serde_json::{Deserializer, Value, json};

use crate::flows;

fn persistent() -> Switch {
    let switch = Switch::sandbox();
    switch.add_bridge("br0", "fail_mode=secure other_config:persist-flows=true");
    wait_for("the first save", || !saved(&switch).is_empty());
    switch
}

fn saved(switch: &Switch) -> Vec<u8> {
    fs::read(switch.dir().join("br0.flows")).unwrap_or_default()
}

fn change_and_wait(switch: &Switch, command: &str) {
    let before = saved(switch);
    switch.ofctl(command);
    wait_for("a save", || saved(switch) != before);
}

#[test]
fn flows_groups_and_meters_survive_a_kill_but_timed_and_deleted_flows_do_not() {
    let mut switch = persistent();
    change_and_wait(&switch, "-O OpenFlow13 add-group br0 group_id=1,type=all,bucket=output:2");
    change_and_wait(&switch, "-O OpenFlow13 add-meter br0 meter=3,pktps,band=type=drop,rate=10");
    change_and_wait(&switch, "-O OpenFlow13 add-flow br0 table=2,cookie=7,in_port=1,actions=meter:3,group:1");
    change_and_wait(&switch, "add-flow br0 udp,actions=drop");
    switch.ofctl("add-flow br0 tcp,idle_timeout=999,actions=drop");
    change_and_wait(&switch, "del-flows br0 udp");
    switch.kill();
    let file = saved(&switch);
    switch.launch();
    assert_eq!(flows(&switch, "br0"), ["cookie=0x7, table=2, in_port=1 actions=meter:3,group:1"]);
    switch.stop();
    assert_eq!(saved(&switch), file, "a restart alone must write nothing");
}

#[test]
fn a_clean_exit_saves_the_last_change() {
    let mut switch = persistent();
    switch.ofctl("-O OpenFlow13 add-flow br0 arp,actions=drop");
    switch.stop();
    switch.launch();
    assert_eq!(flows(&switch, "br0"), ["arp actions=drop"]);
}

#[test]
fn a_damaged_file_gives_the_last_whole_save_and_is_kept() {
    let mut switch = persistent();
    change_and_wait(&switch, "-O OpenFlow13 add-flow br0 arp,actions=drop");
    let first_end = saved(&switch).len();
    change_and_wait(&switch, "-O OpenFlow13 add-flow br0 ip,actions=drop");
    switch.stop();
    let whole = saved(&switch);
    let zeroed = |from: usize| [&whole[..from], &vec![0; whole.len() - from]].concat();
    let (survivor, both) = (vec!["arp actions=drop"], vec!["arp actions=drop", "ip actions=drop"]);
    let cases = [
        (whole[..whole.len() - 1].to_vec(), both.clone()),
        ([&whole[..40], &[!whole[40]], &whole[41..]].concat(), both),
        (whole[..first_end + 2].to_vec(), survivor.clone()),
        (zeroed(first_end + 12), survivor.clone()),
        (zeroed(first_end), survivor),
        (whole[..5].to_vec(), vec![]),
        (Vec::new(), vec![]),
    ];
    for ((damaged, expected), number) in cases.into_iter().zip(1..) {
        fs::write(switch.dir().join("br0.flows"), &damaged).unwrap();
        switch.launch();
        assert_eq!(flows(&switch, "br0"), expected);
        switch.stop();
        assert_eq!(fs::read(switch.dir().join(format!("br0.flows.damaged-{number}"))).unwrap(), damaged);
        assert_eq!(switch.log().matches("br0.flows is damaged").count(), number);
    }
}

/// A bridge whose one flow has been saved.
fn with_saved_flow() -> Switch {
    let switch = persistent();
    change_and_wait(&switch, "-O OpenFlow13 add-flow br0 arp,actions=drop");
    switch
}

fn files(switch: &Switch) -> Vec<String> {
    let names = fs::read_dir(switch.dir()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.starts_with("br0.flows")).collect();
    names.sort();
    names
}

#[test]
fn deleting_the_bridge_deletes_the_saved_flows_and_losing_the_setting_sets_them_aside() {
    for (command, left) in
        [("del-br br0", &[][..]), ("remove bridge br0 other_config persist-flows", &["br0.flows.unused-1"])]
    {
        let switch = with_saved_flow();
        switch.vsctl(command);
        wait_for("the file to go", || files(&switch) == left);
    }
}

#[test]
fn a_typo_in_the_bridges_row_loses_no_flow_with_or_without_a_restart() {
    let mut switch = with_saved_flow();
    for (typo, repair) in [
        ("datapath_type=netdv", "datapath_type=netdev"),
        ("other_config:persist-flows=ture", "other_config:persist-flows=true"),
    ] {
        for restarts in [false, true] {
            switch.attempt("vsctl", &format!("set bridge br0 {typo}"));
            if restarts {
                switch.stop();
                switch.launch();
            }
            switch.vsctl(&format!("set bridge br0 {repair}"));
            assert_eq!(flows(&switch, "br0"), ["arp actions=drop"], "{typo}");
        }
    }
    switch.stop();
    assert_eq!(files(&switch), ["br0.flows"]);
}

#[test]
fn a_new_bridge_inherits_no_flows_in_either_format_and_their_file_is_kept() {
    let mut switch = with_saved_flow();
    switch.vsctl("del-br br0");
    switch.add_bridge("br0", "fail_mode=secure other_config:persist-flows=true");
    assert!(flows(&switch, "br0").is_empty());
    switch.ofctl("add-flow br0 arp,actions=drop");
    switch.stop();
    for (file, number) in [saved(&switch), include_bytes!("released/0.1.0/br0.flows").to_vec()].into_iter().zip(1..) {
        fs::write(switch.dir().join("br0.flows"), &file).unwrap();
        fs::remove_file(switch.dir().join("conf.db")).unwrap();
        switch.launch();
        switch.vsctl("--if-exists del-br br0");
        switch.add_bridge("br0", "fail_mode=secure other_config:persist-flows=true");
        assert!(flows(&switch, "br0").is_empty());
        switch.stop();
        assert_eq!(fs::read(switch.dir().join(format!("br0.flows.unused-{number}"))).unwrap(), file);
    }
}

#[test]
fn a_users_own_file_is_left_alone() {
    let mut switch = Switch::sandbox();
    fs::write(switch.dir().join("br0.flows"), "priority=0,actions=normal\n").unwrap();
    switch.add_bridge("br0", "fail_mode=secure");
    switch.vsctl("del-br br0");
    switch.stop();
    assert_eq!(files(&switch), ["br0.flows"]);
}

#[test]
fn a_change_is_appended_and_an_outdated_file_is_replaced_with_its_mode() {
    let mut switch = with_saved_flow();
    let path = switch.dir().join("br0.flows");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o604)).unwrap();
    let note = |fill: &str| format!("-O OpenFlow13 add-flow br0 ip,actions=note:{}", fill.repeat(50_000));
    for fill in ["01", "02", "03", "05", "04"] {
        change_and_wait(&switch, &note(fill));
    }
    switch.stop();
    let before = saved(&switch);
    assert!(before.len() < 300_000 && path.metadata().unwrap().permissions().mode() & 0o777 == 0o604);
    switch.launch();
    switch.ofctl("add-flow br0 udp,actions=drop");
    switch.stop();
    assert!(saved(&switch).strip_prefix(&before[..]).is_some_and(|added| (1..300).contains(&added.len())));
    switch.launch();
    assert!(flows(&switch, "br0").iter().any(|flow| flow.starts_with("ip actions=note:04.04")));
}

#[test]
fn a_failed_save_is_a_problem_until_it_has_been_tried_again() {
    let switch = Switch::sandbox();
    let obstacle = switch.dir().join("br0.flows.tmp");
    fs::create_dir(&obstacle).unwrap();
    switch.add_bridge("br0", "other_config:persist-flows=true");
    let is_reported = || switch.attempt("vsctl", "doctor").stdout.contains("cannot save flows");
    wait_for("the problem", is_reported);
    fs::remove_dir(&obstacle).unwrap();
    wait_for("the save", || !saved(&switch).is_empty() && !is_reported());
}

#[test]
fn flow_restore_wait_holds_packets_and_controllers_until_it_is_cleared() {
    let mut switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure -- set-controller br0 ptcp:6653:127.0.0.1");
    let (a, b) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    switch.vsctl("set Open_vSwitch . other_config:flow-restore-wait=true");
    switch.stop();
    switch.launch();
    switch.add_flows("br0", &["actions=normal"]);
    assert!(!a.reaches(&b.ip) && switch.sh("ss -Hltn").is_empty());
    switch.vsctl("remove Open_vSwitch . other_config flow-restore-wait");
    wait_for("a ping", || a.reaches(&b.ip));
    assert!(switch.ofctl("dump-flows tcp:127.0.0.1:6653").contains("NORMAL"));
}

/// Counts up in the Open_vSwitch row, a transaction at a time, until the daemon dies. Returns the last acknowledged.
fn count_until_killed(socket: &UnixStream, start: u64) -> u64 {
    let mut replies = Deserializer::from_reader(std::io::BufReader::new(socket)).into_iter::<Value>();
    let mut commit = |count: u64| {
        // The padding makes the file grow fast enough for kills to meet compactions too.
        let ids = json!(["map", [["count", count.to_string()], ["padding", format!("{count:02000}")]]]);
        let update = json!({"op": "update", "table": "Open_vSwitch", "where": [], "row": {"external_ids": ids}});
        let request = json!({"id": count, "method": "transact", "params": ["Open_vSwitch", update]});
        (&*socket).write_all(request.to_string().as_bytes()).ok()?;
        assert_eq!(replies.next()?.ok()?["result"], json!([{"count": 1}]));
        Some(count)
    };
    (start + 1..).map_while(&mut commit).last().unwrap_or(start)
}

/// `scripts/kill-test` runs this with 500 kills.
#[test]
fn no_acknowledged_transaction_is_lost_to_a_kill() {
    let kills: u64 = std::env::var("TURNOUT_KILLS").map_or(10, |kills| kills.parse().unwrap());
    let mut switch = persistent();
    change_and_wait(&switch, "-O OpenFlow13 add-flow br0 arp,actions=drop");
    switch.vsctl("set Open_vSwitch . external_ids:count=0");
    let mut stored = 0;
    for kill in 0..kills {
        let socket = UnixStream::connect(switch.dir().join("db.sock")).unwrap();
        let client = std::thread::spawn(move || count_until_killed(&socket, stored));
        std::thread::sleep(Duration::from_micros(kill * 7919 % 80_000));
        switch.kill();
        let acknowledged = client.join().unwrap();
        switch.launch();
        stored = switch.get("Open_vSwitch . external_ids:count").parse().unwrap();
        assert!((acknowledged..=acknowledged + 1).contains(&stored), "{acknowledged} acknowledged, {stored} stored");
    }
    assert_eq!(flows(&switch, "br0"), ["arp actions=drop"]);
    println!("{kills} kills in {stored} transactions");
}
