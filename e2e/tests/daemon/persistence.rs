//! Flows and transactions that outlive the daemon.

use std::fs;
use std::io::Write;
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
    change_and_wait(&switch, "add-flow br0 ip,actions=drop");
    switch.stop();
    let whole = saved(&switch);
    let zeroed = |from: usize| [&whole[..from], &vec![0; whole.len() - from]].concat();
    let survivor = vec!["arp actions=drop"];
    let cases = [
        (whole[..whole.len() - 1].to_vec(), survivor.clone()),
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

#[test]
fn deleting_the_bridge_or_the_setting_deletes_the_saved_flows() {
    for command in ["del-br br0", "remove bridge br0 other_config persist-flows"] {
        let switch = persistent();
        switch.vsctl(command);
        assert!(!switch.dir().join("br0.flows").exists());
    }
}

#[test]
fn a_failed_save_is_logged_and_tried_again() {
    let switch = Switch::sandbox();
    let obstacle = switch.dir().join("br0.flows.tmp");
    fs::create_dir(&obstacle).unwrap();
    switch.add_bridge("br0", "other_config:persist-flows=true");
    wait_for("the error", || switch.log().contains("cannot save flows"));
    fs::remove_dir(&obstacle).unwrap();
    wait_for("the save", || !saved(&switch).is_empty());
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
