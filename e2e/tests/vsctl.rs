//! vsctl, compared with ovs-vsctl, and where it is meant to be kinder.

use e2e::{Implementation, Outcome, Switch};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

/// Commands whose output depends on no UUID and no order of rows.
const SCRIPT: &str = r#"add-br br0 -- add-br br1 -- add-port br1 p6 ¶ add-br br0 ¶ --may-exist add-br br0 ¶ br-exists br9 ¶ bogus
add-br fake br0 10 ¶ add-br other br0 10 ¶ add-br other fake 11 ¶ --may-exist add-br fake br1 10 ¶ add-br p6 ¶ list-br ¶ --fake list-br
add-port fake p2 -- add-port br0 p3 tag=20 -- add-port br0 p1 trunks=1,5-7 ¶ list-ports br0 ¶ list-ports fake ¶ port-to-br p2
port-to-br br0 ¶ br-to-vlan fake -- br-to-parent fake ¶ br-set-external-id fake c 3 -- br-get-external-id fake ¶ set-fail-mode fake secure
add-bond br0 bond0 p4 p5 lacp=active ¶ --may-exist add-bond br0 bond0 p5 p4 ¶ --may-exist add-port br0 bond0 ¶ add-port br0 p4
add-bond-iface bond0 x3 -- list-ifaces br0 ¶ del-bond-iface x3 ¶ del-bond-iface p1 ¶ iface-to-br p5 ¶ --with-iface del-port p5
del-port br0 p2 ¶ del-port br0 ¶ --if-exists del-port p9 ¶ del-port p6 -- add-port br0 p6 -- port-to-br p6
set-controller br1 tcp:127.0.0.1:1 ptcp:2 -- get-controller br1 ¶ set-controller br1 tcp:127.0.0.1 -- get controller br1 target
--bootstrap set-ssl /k /c /a -- get-ssl ¶ add-aa-mapping br1 100 10 -- get-aa-mapping br1 ¶ del-aa-mapping br1 100 10 -- get-aa-mapping br1 ¶ --dry-run add-br br2 ¶ br-exists br2
set port p3 'external_ids={a=1,b="x,y",c=true,d="",e="\\\"\n",f=a-b.c,"g h"="<é&>"}' -- get po p3 external-ids external_ids:a
set port p3 'external_ids:k=a b:c' -- get port p3 external_ids:k ¶ set port p3 mac=a:b ¶ set port p3 name=x ¶ set port p3 tag=5000
add port p1 trunks 9 -- remove port p1 trunks 5-6 -- get port p1 trunks ¶ remove port p3 external_ids a=9 k -- get port p3 external_ids
-f table --columns=name,tag,external_ids list port p3 p1 ¶ -f csv --columns=name,trunks,external_ids list port p3 p1
-f html --columns=name,external_ids list port p3 ¶ -f json --pretty --columns=name,trunks,tag list port p1 ¶ --bare --columns=trunks list port p1
--columns=name list port p1 -- --columns=tag list port p3 ¶ -f table --max-column-width=3 --columns=external_ids list port p3
--columns=name find port 'tag>=20' ¶ --columns=name find port 'trunks{>=}1,7' ¶ --columns=name find port external_ids:a=1 'trunks{in}1-30'
--oneline list-ports br0 -- comment -- get port p3 external_ids:e ¶ --if-exists get port p3 external_ids:z ¶ get port p3 bond ¶ list f
--id=11111111-2222-4333-8444-555555555555 create queue dscp=3 ¶ get queue 1111 dscp ¶ set port p1 qos=@nowhere ¶ clear port p1 interfaces
--all destroy queue -- list queue ¶ wait-until port p3 'tag>5' ¶ emer-reset -- get-ssl -- get-controller br1 ¶ del-br fake -- list-ports br0
set port p3 'mac=02\:00\,a\ b\\' -- get port p3 mac ¶ set port p3 'mac=a"b:c"d' -- get port p3 mac ¶ set port p3 'mac=a\' ¶ set port p3 'mac=a"b'
set port p3 'external_ids={k\:1=v\=1}' 'external_ids:k\=2=v\:2' -- get port p3 external_ids ¶ --columns=name find port 'external_ids:k\:1=v\=1'
add port p3 external_ids 'x=\[y\]' -- remove port p3 external_ids 'k\:1=v\=1' -- get port p3 external_ids
del-br br0 -- list-br ¶ --columns=name list interface"#;

fn transcript(switch: &Switch, tools: Implementation) -> Vec<(&'static str, Option<i32>, String)> {
    let run = |command| {
        let outcome = Outcome::of(switch.tool_of(tools, "vsctl", &format!("--no-wait {command}")), b"");
        (command, outcome.code, outcome.stdout)
    };
    SCRIPT.split(['¶', '\n']).map(run).collect()
}

fn only_ovsdb_server() -> Switch {
    let mut switch = Switch::builder().sandbox().prepare();
    switch.launch_ovsdb_server();
    switch
}

#[test]
fn output_and_exit_status_are_those_of_ovs_vsctl_on_either_server() {
    let expected = transcript(&only_ovsdb_server(), Implementation::Ovs);
    for switch in [only_ovsdb_server(), Switch::sandbox()] {
        transcript(&switch, Implementation::Turnout)
            .iter()
            .zip(&expected)
            .for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    }
}

#[test]
fn adding_a_port_moves_no_more_data_on_a_large_bridge() {
    let switch = only_ovsdb_server();
    let traffic = |port| switch.attempt("vsctl", &format!("-vconsole:dbg --no-wait add-port br0 {port}")).stderr.len();
    switch.vsctl("--no-wait add-br br0");
    let small = traffic("a");
    switch.vsctl(&(0..200).fold("--no-wait".to_owned(), |line, number| format!("{line} -- add-port br0 p{number}")));
    assert_eq!(traffic("b"), small);
    assert_eq!(switch.vsctl("list-ifaces br0").lines().count(), 202);
}

#[test]
fn runs_at_the_same_time_lose_no_change() {
    let switch = Switch::sandbox();
    switch.vsctl("add-br br0");
    let lines = (0..12)
        .map(|n| format!("set bridge br0 external_ids:k{n}=v -- --may-exist add-port br0 shared -- add-port br0 p{n}"));
    let commands: Vec<_> = lines.flat_map(|line| [switch.tool("vsctl", &line), switch.tool("vsctl", "show")]).collect();
    let runs: Vec<_> =
        commands.into_iter().map(|command| std::thread::spawn(|| Outcome::of(command, b"").success())).collect();
    runs.into_iter().for_each(|run| drop(run.join().unwrap()));
    assert_eq!(switch.vsctl("br-get-external-id br0").lines().count(), 12);
    assert_eq!(switch.vsctl("list-ports br0").lines().count(), 13);
}

#[test]
fn wait_until_ends_with_another_clients_change() {
    let switch = Switch::sandbox();
    let command = switch.tool("vsctl", "wait-until bridge br0 external_ids:go=1 -- list-br");
    let waiter = std::thread::spawn(|| Outcome::of(command, b"").success());
    assert_eq!(switch.attempt("vsctl", "--timeout=1 wait-until bridge br0").code, None);
    switch.vsctl("add-br br0");
    switch.vsctl("br-set-external-id br0 go 1");
    assert_eq!(waiter.join().unwrap(), "br0\n");
}

#[test]
fn mistakes_get_a_suggestion() {
    let switch = Switch::sandbox();
    switch.vsctl("add-br uplink");
    for (line, hint) in [
        ("add-prot uplink p", "add-port"),
        ("list-ports uplnik", "uplink"),
        ("list brigde", "Bridge"),
        ("get br uplink fail_mdoe", "fail_mode"),
    ] {
        let message = switch.attempt("vsctl", line).failure();
        assert!(message.contains(&format!("did you mean \"{hint}\"")), "{message}");
    }
}

#[test]
fn json_holds_plain_values() {
    let switch = Switch::sandbox();
    switch.vsctl("add-br br0 -- set port br0 trunks=1 other_config:a=b");
    let output = switch
        .vsctl("--json list-br -- --columns=name,tag,trunks,other_config list port -- get port br0 protected -- show");
    let values: Vec<Value> = output.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        values[..3],
        [
            json!(["br0"]),
            json!([{"name": "br0", "tag": null, "trunks": [1], "other_config": {"a": "b"}}]),
            json!(false)
        ]
    );
    assert_eq!(values[3]["bridges"][0]["ports"][0]["interfaces"][0]["type"], "internal");
}

#[test]
fn a_stopped_or_absent_daemon_is_named() {
    let mut switch = Switch::sandbox();
    switch.daemon().signal(Signal::SIGSTOP);
    let messages = [("vsctl", "show"), ("appctl", "version")].map(|(tool, line)| switch.attempt(tool, line).failure());
    switch.kill();
    assert!(messages.iter().all(|message| message.contains("kill -CONT")), "{messages:?}");
    for (tool, line) in [("vsctl", "doctor"), ("appctl", "version")] {
        assert!(switch.attempt(tool, line).failure().contains("Is vswitchd running?"));
    }
    switch.launch_ovsdb_server();
    assert!(switch.attempt("vsctl", "add-br br0").failure().contains("no vswitchd is running"));
    assert!(switch.attempt("vsctl", "doctor").stdout.contains("no vswitchd"));
}

#[test]
fn the_mirror_filter_column_appears_in_an_older_server_when_first_set() {
    let switch = only_ovsdb_server();
    switch.vsctl("--no-wait add-br br0 -- --id=@m create mirror name=m output_vlan=5 -- set bridge br0 mirrors=@m");
    assert_eq!(switch.get("mirror m filter"), "[]");
    switch.vsctl("--no-wait set mirror m filter=udp");
    assert!(switch.vsctl("list mirror").contains("filter              : udp"));
}

/// The output is that of `ovs-vsctl` 3.5.
#[test]
fn a_zone_has_a_limit_and_a_policy_apart_and_goes_with_the_last_of_them() {
    let switch = Switch::sandbox();
    switch.vsctl("-- --id=@d create Datapath datapath_version=0 -- set Open_vSwitch . datapaths:netdev=@d");
    let zones = || switch.vsctl("list-zone-limits netdev -- list-zone-tp netdev");
    switch.vsctl("set-zone-limit netdev 7 1 -- set-zone-limit netdev 7 3 -- set-zone-limit netdev default 9");
    assert_eq!(zones(), "Default, Limit: 9\nZone: 7, Limit: 3\nZone:7, Timeout Policies: system default\n");
    for (command, complaint) in [
        ("del-zone-tp netdev zone=7", "zone id 7 does not have a policy"),
        ("del-zone-limit netdev 2", "zone_id 2 does not have a limit"),
        ("set-zone-limit netdev 70000 1", "zone_id (70000) out of range"),
        ("set-zone-limit netdev 5 4294967296", "limit (4294967296) out of range"),
    ] {
        assert!(switch.attempt("vsctl", command).failure().contains(complaint), "{command}");
    }
    switch.vsctl("add-zone-tp netdev zone=7 udp_first=3 -- del-zone-limit netdev default");
    assert_eq!(zones(), "Zone: 7, Limit: 3\nZone:7, Timeout Policies: udp_first=3\n");
    switch.vsctl("del-zone-limit netdev 7 -- --if-exists del-zone-limit netdev 7");
    assert_eq!(zones(), "Zone:7, Timeout Policies: udp_first=3\n");
    switch.vsctl("del-zone-tp netdev zone=7");
    assert_eq!(zones(), "");
}

#[test]
fn doctor_finds_each_trap() {
    let switch = Switch::start();
    let checks = || {
        let findings: Vec<Value> = serde_json::from_str(&switch.attempt("vsctl", "--json doctor").stdout).unwrap();
        findings.iter().map(|finding| finding["check"].as_str().unwrap().to_owned()).collect::<Vec<_>>().join(" ")
    };
    switch.vsctl("add-br br0");
    let _hosts = [1, 2].map(|number| switch.add_host(number, "br0"));
    e2e::wait_for("a clean bill", || checks().is_empty());
    assert_eq!(switch.vsctl("doctor"), "No problems found.\n");

    switch.sh("ip addr add 192.0.2.1/24 dev p1; ip link set p2 mtu 1400; ip link add q type veth peer name far");
    switch.vsctl(
        "add-port br0 absent -- add-port br0 q -- set-fail-mode br0 secure -- set-controller br0 tcp:127.0.0.1:1",
    );
    let expected = "missing-interface address-on-member no-carrier mtu-mismatch controller-unreachable no-flows";
    e2e::wait_for(expected, || checks() == expected);
    switch.ofctl("add-flow br0 in_port=1,actions=output:77");
    assert!(checks().ends_with("controller-unreachable unsaved-flows flow-names-missing-port"));
    switch.ofctl("add-group br0 group_id=1,type=ff,bucket=watch_port:78,output:79");
    let report = switch.attempt("vsctl", "doctor");
    assert_eq!(report.code, Some(1));
    for number in [78, 79] {
        assert!(report.stdout.contains(&format!("groups on br0 use port {number},")), "{}", report.stdout);
    }
}

#[test]
fn a_setting_that_cannot_work_is_reported_on_the_terminal() {
    let switch = Switch::sandbox();
    switch.add_bridge("br0", "");
    for (command, complaint) in [
        ("--no-leader-only set-ssl /absent/key /absent/cert none", "/absent/cert does not exist"),
        ("set bridge br0 datapath_type=netdv", "datapath type \"netdv\" is not available"),
    ] {
        let outcome = switch.attempt("vsctl", command);
        assert!(outcome.code == Some(0) && outcome.stderr.contains(complaint), "{}", outcome.stderr);
    }
}

#[test]
fn half_a_patch_pair_is_no_error_but_a_patch_without_a_peer_is() {
    let switch = Switch::sandbox();
    switch.add_bridge("br0", "");
    let add = |line: &str| switch.attempt("vsctl", &format!("-vPATTERN:console:%m add-port br0 {line}")).stderr;
    assert_eq!(add("a -- set interface a type=patch options:peer=b"), "");
    assert!(add("c -- set interface c type=patch").starts_with("vsctl: Error detected while setting up 'c': "));
}
