//! A slow or failing disk, and a slow name server. strace plays the disk.

use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixStream;
use std::process::Command;

use e2e::{Outcome, PATIENCE, Process, Switch, wait_for};
use serde_json::{Deserializer, Value, json};

use crate::{assert_still_serves, capped, connect};

/// Makes `fault` happen to the daemon's syncs, until the result is dropped.
fn tamper_with_syncs(switch: &mut Switch, fault: &str) -> Process {
    let pid = switch.daemon().id();
    let mut strace = Command::new("strace");
    strace.args(["-qqf", "-etrace=fdatasync", &format!("-einject=fdatasync:{fault}"), "-p", &pid.to_string(), "-o"]);
    strace.arg(switch.dir().join("syncs"));
    let tracer = Process::spawn(strace);
    let status = || std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    wait_for("strace to attach", || !status().contains("TracerPid:\t0\n"));
    tracer
}

/// Sends this many transactions at once, each of which adds a queue.
fn send_commits(switch: &Switch, count: usize) -> UnixStream {
    let insert = json!({"op": "insert", "table": "Queue", "row": {}});
    let request = json!({"id": 1, "method": "transact", "params": ["Open_vSwitch", insert]});
    let mut client = connect(switch, "db.sock");
    client.write_all(request.to_string().repeat(count).as_bytes()).unwrap();
    client
}

fn replies(client: &UnixStream, count: usize) -> Vec<Value> {
    Deserializer::from_reader(client).into_iter().take(count).map(Result::unwrap).collect()
}

fn queues(switch: &Switch) -> usize {
    switch.vsctl("--bare --columns=_uuid list queue").split_whitespace().count()
}

#[test]
fn commits_share_a_sync_and_nothing_else_waits_for_it() {
    let mut switch = capped(256);
    let tracer = tamper_with_syncs(&mut switch, "delay_enter=600s");
    let client = send_commits(&switch, 40);
    let syncs = || std::fs::read_to_string(switch.dir().join("syncs")).unwrap();
    wait_for("the sync to begin", || syncs().contains("fdatasync("));
    assert!(switch.ofctl("show br0").contains("LOCAL(br0)"));
    let mut watcher = connect(&switch, "db.sock");
    watcher.write_all(br#"{"id":1,"method":"monitor","params":["Open_vSwitch",1,{"Queue":{}}]}"#).unwrap();
    assert_eq!(replies(&watcher, 1)[0]["result"], json!({}));
    client.set_nonblocking(true).unwrap();
    assert!(std::io::Read::read(&mut &client, &mut [0]).is_err(), "a commit was acknowledged before it was durable");
    client.set_nonblocking(false).unwrap();
    drop(tracer);
    assert!(replies(&client, 40).iter().all(|reply| reply["result"][0].get("uuid").is_some()));
    assert_eq!(replies(&watcher, 1)[0]["params"][1]["Queue"].as_object().unwrap().len(), 40);
}

#[test]
fn lacp_and_stp_keep_their_partners_while_a_sync_takes_for_ever() {
    let mut switch = capped(256);
    switch.appctl("time/stop");
    for (bridge, here, there) in [("left", "a", "b"), ("right", "b", "a")] {
        let patch = |n| format!("-- set interface {here}{n} type=patch options:peer={there}{n} ");
        switch.vsctl(&format!(
            "add-br {bridge} -- set bridge {bridge} stp_enable=true fail_mode=secure -- add-port {bridge} {here}0 \
             -- add-bond {bridge} {here} {here}1 {here}2 lacp=active other_config:lacp-time=fast {}",
            (0..3).map(patch).collect::<String>()
        ));
    }
    switch.appctl("time/warp 40000 500");
    let tracer = tamper_with_syncs(&mut switch, "delay_enter=600s");
    let client = send_commits(&switch, 1);
    wait_for("a sync", || std::fs::read_to_string(switch.dir().join("syncs")).unwrap().contains("fdatasync("));
    let (tree, log) = (switch.appctl("stp/show"), switch.log());
    switch.appctl("time/warp 60000 500");
    assert_eq!(switch.appctl("lacp/show").matches("current attached").count(), 4);
    assert!(tree.matches("forwarding").count() == 2 && tree.matches("This bridge is the root").count() == 1, "{tree}");
    assert_eq!(switch.appctl("stp/show"), tree);
    assert!(!switch.log()[log.len()..].contains("bond"));
    drop(tracer);
    assert!(replies(&client, 1)[0]["result"][0].get("uuid").is_some());
}

#[test]
fn a_ports_number_shares_the_next_commits_sync_or_soon_gets_its_own() {
    let mut switch = capped(256);
    switch.appctl("time/stop");
    switch.appctl("time/warp 1000");
    let _tracer = tamper_with_syncs(&mut switch, "delay_enter=1us");
    let syncs = || std::fs::read_to_string(switch.dir().join("syncs")).unwrap().matches("fdatasync(").count();
    (1..=10).for_each(|number| switch.add_dummy(number, "br0"));
    // The bridge's own port may have had one.
    let before = syncs();
    assert!((10..=11).contains(&before), "{before}");
    wait_for("the last number's sync", || switch.appctl("time/warp 1000") == "warped\n" && syncs() > before);
}

#[test]
fn a_large_change_is_applied_in_slices_and_confirmed_after_the_last() {
    let switch = capped(256);
    let mut watcher = connect(&switch, "db.sock");
    let changes = |column| json!({"columns": [column], "select": {"initial": false, "insert": false}});
    let tables = json!({"Interface": changes("ofport"), "Open_vSwitch": changes("cur_cfg")});
    let request = json!({"id": 1, "method": "monitor", "params": ["Open_vSwitch", 1, tables]});
    watcher.write_all(request.to_string().as_bytes()).unwrap();
    let mut messages = Deserializer::from_reader(std::io::BufReader::new(&watcher)).into_iter::<Value>();
    messages.next();
    switch.vsctl(&(1..=300).map(|n| format!("-- add-port br0 p{n} tag=7 ")).collect::<String>());
    assert_eq!(switch.ofctl("dump-ports-desc br0").matches("(p").count(), 300);
    let mut slices = Vec::new();
    for message in messages {
        let update = message.unwrap()["params"][1].take();
        slices.extend(update["Interface"].as_object().map(|rows| rows.len()));
        if update.get("Open_vSwitch").is_some() {
            break;
        }
    }
    assert!(slices.len() > 1 && slices.iter().sum::<usize>() == 300, "{slices:?}");
    assert_eq!(switch.get("interface p300 ofport"), "300");
    switch.vsctl("del-br br0 -- add-br br1");
    assert_eq!(switch.dpctl("show").matches("port ").count(), 1);
}

/// Makes a change that also adds `br1`, and that stays half applied until [`let_finish`]: the bridge's saved flows are in
/// a pipe. Bridges are taken in the order of their names.
fn stall_change(switch: &Switch, commands: &str) -> Process {
    switch.sh(r#"mkfifo "$OVS_DBDIR/br1.flows""#);
    let commands = format!("{commands} -- add-br br1 -- set bridge br1 other_config:persist-flows=true");
    let changing = Process::spawn(switch.tool("vsctl", &commands));
    wait_for("the change to begin", || switch.log().contains("bridge br1: using datapath ID"));
    changing
}

fn let_finish(switch: &Switch) {
    switch.sh(r#": > "$OVS_DBDIR/br1.flows""#);
}

#[test]
fn a_controllers_time_runs_from_when_it_is_called() {
    let switch = capped(256);
    switch.appctl("time/stop");
    let mut changing = stall_change(&switch, "del-fail-mode br0 -- set-controller br0 unix:absent");
    switch.appctl("time/warp 60000 10000");
    let_finish(&switch);
    assert!(changing.wait().success());
    switch.appctl("time/warp 14000");
    assert!(!switch.log().contains("failing open"));
    switch.appctl("time/warp 2000");
    wait_for("the bridge to fail open", || switch.log().contains("failing open"));
}

#[test]
fn a_successor_waits_for_a_change_and_the_switch_does_not_wait_with_it() {
    let switch = capped(256);
    let _changing = stall_change(&switch, "");
    let successor = switch.start_successor(&[]);
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", successor.id())).unwrap().flatten();
    let is_socket = |path| std::fs::read_link(path).is_ok_and(|to| to.to_string_lossy().starts_with("socket:"));
    wait_for("the successor to call", || descriptors().any(|entry| is_socket(entry.path())));
    (0..3).for_each(|_| assert!(switch.ofctl("show br0").contains("LOCAL(br0)")));
    assert!(!switch.log().contains("is getting ready"));
    let_finish(&switch);
    wait_for("the take-over to begin", || switch.log().contains("is getting ready"));
}

#[test]
fn a_change_that_has_begun_is_finished_before_an_exit() {
    let mut switch = Switch::start();
    switch.add_bridge("gone", "");
    let _changing = stall_change(&switch, "del-br gone");
    switch.daemon().signal(nix::sys::signal::Signal::SIGTERM);
    wait_for("the signal", || switch.log().contains("terminating with signal"));
    let_finish(&switch);
    assert!(switch.daemon().wait().success());
    let links = switch.sh("ip link");
    assert!(links.contains(" br1: ") && !links.contains(" gone: "), "{links}");
}

#[test]
fn a_new_bridge_waits_for_its_saved_flows_and_nothing_else_does() {
    let switch = capped(256);
    let mut adding = stall_change(&switch, "");
    assert!(switch.ofctl("show br0").contains("LOCAL(br0)"));
    let mut client = connect(&switch, "db.sock");
    client.write_all(br#"{"id":1,"method":"echo","params":[]}"#).unwrap();
    assert_eq!(replies(&client, 1)[0]["result"], json!([]));
    let later = send_commits(&switch, 1);
    assert!(!switch.dir().join("br1.mgmt").exists());
    let_finish(&switch);
    assert!(adding.wait().success() && replies(&later, 1)[0]["result"][0].get("uuid").is_some());
    assert!(switch.ofctl("show br1").contains("LOCAL(br1)"));
}

#[test]
fn a_failed_sync_refuses_its_whole_group_for_good() {
    let mut switch = capped(256);
    let tracer = tamper_with_syncs(&mut switch, "error=EIO");
    assert!(replies(&send_commits(&switch, 5), 5).iter().all(|reply| reply["result"][1]["error"] == "I/O error"));
    drop(tracer);
    assert_eq!(queues(&switch), 0);
    assert_eq!(replies(&send_commits(&switch, 1), 1)[0]["result"].as_array().unwrap().len(), 1);
    switch.kill();
    switch.launch();
    assert_eq!(queues(&switch), 1);
    assert_still_serves(&switch);
}

#[test]
fn a_read_only_disk_serves_what_it_holds_and_takes_changes_once_it_can() {
    let switch = Switch::builder().prepare();
    // The mount lives in a namespace that ends with the script.
    let script = format!(
        r#"mkdir "$OVS_RUNDIR/card"; export OVS_DBDIR=$OVS_RUNDIR/card; mount -t tmpfs none "$OVS_DBDIR"
        {daemon} & {vsctl} --retry --timeout=30 add-br br0; kill $!; wait
        printf torn >> "$OVS_DBDIR/conf.db"; mount -o remount,ro "$OVS_DBDIR"
        {daemon} & trap "kill $!" EXIT
        {vsctl} --retry --timeout=30 list-br
        {vsctl} add-br br1 2>&1 || echo refused
        mount -o remount,rw "$OVS_DBDIR"
        {vsctl} add-br br2 -- list-br; tail -c 4 "$OVS_DBDIR/conf.db.damaged-1""#,
        daemon = format_args!("{} --enable-dummy=override", e2e::program("vswitchd").display()),
        vsctl = e2e::program("vsctl").display(),
    );
    let mut command = switch.command("unshare");
    command.args(["--mount", "sh", "-ec", &script]);
    let output = Outcome::of(command, b"").success();
    assert!(output.starts_with("br0\n") && output.contains("Read-only file system"), "{output}");
    assert!(output.ends_with("refused\nbr0\nbr2\ntorn"), "{output}");
}

#[test]
fn names_are_looked_up_aside_and_get_the_time_that_they_need() {
    let switch = Switch::builder().prepare();
    let (name_server, controller, collector) = switch.namespace().enter(|| {
        let udp = |port: u16| UdpSocket::bind(("127.0.0.1", port)).unwrap();
        (udp(53), TcpListener::bind("127.0.0.1:6653").unwrap(), udp(6343))
    });
    let script = format!(
        r#"cd "$OVS_RUNDIR"; printf 'nameserver 127.0.0.1\noptions timeout:30\n' > resolv.conf
        mount --bind resolv.conf /etc/resolv.conf; exec {} --enable-dummy=override 2>log"#,
        e2e::program("vswitchd").display()
    );
    let mut command = switch.command("unshare");
    command.args(["--mount", "sh", "-ec", &script]);
    let _daemon = Process::spawn(command);
    switch.vsctl(
        "--retry add-br br0 -- set-controller br0 tcp:a.example -- set-manager ptcp:6640:b.example \
         -- --id=@s create sflow targets=c.example polling=1 -- set bridge br0 sflow=@s",
    );
    // Far longer than an attempt to connect is given. The name server has yet to answer anything.
    switch.appctl("time/warp 60000 1000");
    assert_eq!(switch.vsctl("--if-exists get controller br0 status:last_error").trim(), "");
    assert_still_serves(&switch);

    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, asker)) = name_server.recv_from(&mut query) {
            let question = &query[12..12 + query[12..].iter().position(|&byte| byte == 0).unwrap() + 5];
            let wants_ipv4 = question.ends_with(&[0, 1, 0, 1]);
            let header = [query[0], query[1], 0x81, 0x80, 0, 1, 0, wants_ipv4.into(), 0, 0, 0, 0];
            let record: &[u8] = if wants_ipv4 { &[0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 127, 0, 0, 1] } else { &[] };
            name_server.send_to(&[&header, question, record].concat(), asker).unwrap();
        }
    });
    controller.set_nonblocking(true).unwrap();
    wait_for("the switch to call", || controller.accept().is_ok());
    wait_for("the manager's socket", || switch.attempt("vsctl", "--db=tcp:127.0.0.1:6640 list-br").succeeded());
    collector.set_read_timeout(Some(PATIENCE)).unwrap();
    collector.recv(&mut [0; 2000]).unwrap();
}
