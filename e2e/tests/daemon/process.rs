//! Starting, stopping, logging and privileges.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::Duration;

use e2e::{Outcome, PATIENCE, Process, Switch, program, wait_for};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{proc_dir, status_value};

fn run_daemon(switch: &Switch, arguments: &[&str]) -> Outcome {
    let mut command = switch.command(program("vswitchd"));
    command.args(arguments);
    Outcome::of(command, b"")
}

fn recorded_pid(switch: &Switch) -> Option<Pid> {
    fs::read_to_string(switch.dir().join("ovs-vswitchd.pid")).ok()?.trim().parse().ok().map(Pid::from_raw)
}

/// Ends the detached daemon of a switch, which is no child of the test.
struct Detached<'a>(&'a Switch);

impl Drop for Detached<'_> {
    fn drop(&mut self) {
        if let Some(pid) = recorded_pid(self.0) {
            let _ = kill(pid, Signal::SIGKILL);
        }
    }
}

#[test]
fn a_second_daemon_is_refused_but_a_dead_ones_files_block_nothing() {
    let mut switch = Switch::sandbox();
    switch.vsctl("add-br br0");
    let pid = switch.daemon().id();
    assert!(run_daemon(&switch, &[]).failure().contains(&format!("already running as pid {pid}")));
    assert!(run_daemon(&switch, &["--pidfile=other.pid"]).failure().contains("conf.db"));
    assert!(switch.ofctl("show br0").contains("LOCAL(br0)"));
    switch.kill();
    switch.launch();
    assert!(switch.ofctl("show br0").contains("LOCAL(br0)"));
    assert!(!switch.dir().join(format!("ovs-vswitchd.{pid}.ctl")).exists());
}

#[test]
fn exit_leaves_no_socket_or_pidfile() {
    let mut switch = Switch::sandbox();
    switch.vsctl("add-br br0");
    switch.appctl("exit");
    assert!(switch.daemon().wait().success());
    let names = fs::read_dir(switch.dir()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let left: Vec<String> = names.filter(|name| !name.contains("conf.db") && name != "console.log").collect();
    assert_eq!(left, [""; 0]);
}

#[test]
fn a_detached_daemon_is_ready_when_its_parent_exits_and_the_monitor_restarts_it() {
    let switch = Switch::builder().sandbox().prepare();
    let _detached = Detached(&switch);
    run_daemon(&switch, &["--detach", "--monitor", "--log-file", "--enable-dummy=override"]).success();
    assert!(switch.dir().join("db.sock").exists());
    switch.vsctl("add-br br0");
    let first = recorded_pid(&switch).unwrap();
    kill(first, Signal::SIGABRT).unwrap();
    wait_for("a new daemon", || recorded_pid(&switch).is_some_and(|pid| pid != first));
    wait_for("the bridge", || switch.attempt("ofctl", "show br0").succeeded());
    assert!(fs::read_to_string(switch.dir().join("ovs-vswitchd.log")).unwrap().contains("restarting"));
    switch.appctl("exit");
    wait_for("the daemon to exit", || recorded_pid(&switch).is_none());
}

#[test]
fn a_failure_to_start_reaches_the_terminal_of_a_detaching_daemon() {
    let switch = Switch::builder().sandbox().prepare();
    let _detached = Detached(&switch);
    assert!(run_daemon(&switch, &["--detach", "--remote=bogus:1"]).failure().contains("bogus:1"));
}

#[test]
fn log_levels_patterns_and_rotation_follow_appctl() {
    let switch = Switch::builder().sandbox().flag("--log-file").flag("-vconsole:err").start();
    let path = switch.dir().join("ovs-vswitchd.log");
    fs::rename(&path, switch.dir().join("rotated.log")).unwrap();
    switch.appctl("vlog/reopen");
    switch.appctl("vlog/set 'PATTERN:file:[%c] %p %m'");
    switch.vsctl("add-br br0");
    assert!(fs::read_to_string(&path).unwrap().contains("[bridge] INFO bridge br0: added interface br0 on port 65534"));
    assert!(!switch.log().contains("added interface"));
    assert!(switch.appctl("vlog/list").contains("\nbridge             ERR       INFO       INFO\n"));
    assert!(switch.attempt("appctl", "vlog/set foo").failure().contains("no destination, level, or module \"foo\""));
}

#[test]
fn the_service_manager_hears_of_readiness_and_gets_keep_alives() {
    let switch = Switch::builder().sandbox().prepare();
    let manager = UnixDatagram::bind(switch.dir().join("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = switch.command("sh");
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" --enable-dummy -voff"]).arg(program("vswitchd"));
    command.env("NOTIFY_SOCKET", switch.dir().join("notify")).env("WATCHDOG_USEC", "300000");
    let _daemon = Process::spawn(command);
    let next = || {
        let mut buffer = [0; 256];
        let length = manager.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    };
    while !next().starts_with("READY=1") {}
    assert!(switch.dir().join("db.sock").exists());
    assert_eq!([next(), next()], ["WATCHDOG=1\n"; 2]);
}

#[test]
fn under_another_user_it_keeps_only_network_capabilities_and_still_switches() {
    let mut switch = Switch::builder().flag("--user=nobody").prepare();
    fs::set_permissions(switch.dir(), fs::Permissions::from_mode(0o777)).unwrap();
    switch.launch();
    switch.vsctl("add-br br0");
    let (a, b) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    wait_for("a ping", || a.reaches(&b.ip));
    let status = proc_dir(&mut switch).join("status");
    assert_eq!(status_value(status.clone(), "Uid"), 65534);
    let text = fs::read_to_string(status).unwrap();
    let permitted =
        text.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapPrm:\t")?, 16).ok()).unwrap();
    // NET_BIND_SERVICE, NET_ADMIN, NET_RAW, IPC_LOCK and BPF, as numbered in capabilities(7).
    assert_eq!(permitted & !(1 << 10 | 1 << 12 | 1 << 13 | 1 << 14 | 1 << 39), 0);
}

#[test]
fn the_control_thread_of_an_idle_switch_sleeps_and_nothing_is_written() {
    let mut switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure other_config:persist-flows=true");
    let _hosts = [switch.add_host(1, "br0"), switch.add_host(2, "br0")];
    switch.add_flows("br0", &["in_port=1,actions=2"]);
    let process = proc_dir(&mut switch);
    let activity = || {
        let wake_ups = status_value(process.join("status"), "voluntary_ctxt_switches");
        (wake_ups, status_value(process.join("io"), "wchar"))
    };
    // Longer than the statistics interval.
    wait_for("six seconds without a wake-up", || {
        let before = activity();
        std::thread::sleep(Duration::from_secs(6));
        activity() == before
    });
}

#[test]
fn nonsense_on_the_control_socket_ends_only_that_connection() {
    let mut switch = Switch::sandbox();
    let path = switch.dir().to_owned().join(format!("ovs-vswitchd.{}.ctl", switch.daemon().id()));
    let _silent: Vec<UnixStream> = (0..100).map(|_| UnixStream::connect(&path).unwrap()).collect();
    for input in ["GET / HTTP/1.1\r\n\r\n".to_owned(), format!("{{\"id\":\"{}", "x".repeat(2 << 20))] {
        let mut client = UnixStream::connect(&path).unwrap();
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = client.write_all(input.as_bytes());
        let ended =
            client.read(&mut [0]).map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |n| n == 0);
        assert!(ended);
    }
    assert!(switch.appctl("list-commands").contains("\n  exit                    [--cleanup]\n"));
    assert!(switch.attempt("appctl", "version 1").failure().contains("\"version\" command takes at most 0 arguments"));
}

#[test]
fn relative_folders_keep_their_meaning_after_detaching() {
    let switch = Switch::builder().sandbox().prepare();
    let _detached = Detached(&switch);
    let mut command = switch.command(program("vswitchd"));
    command
        .args(["--detach", "--enable-dummy=override"])
        .current_dir(switch.dir())
        .envs([("OVS_RUNDIR", "."), ("OVS_DBDIR", ".")]);
    Outcome::of(command, b"").success();
    switch.add_bridge("br0", "other_config:persist-flows=true -- set-controller br0 punix:br0.extra");
    wait_for("the files", || ["br0.extra", "br0.flows"].iter().all(|name| switch.dir().join(name).exists()));
}

#[test]
fn the_manual_page_and_completions_are_printed_without_starting() {
    let switch = Switch::builder().sandbox().prepare();
    assert!(run_daemon(&switch, &["--manual"]).success().contains(".TH vswitchd 8"));
    assert!(run_daemon(&switch, &["--schema"]).success().contains("\"name\": \"Open_vSwitch\""));
    assert!(run_daemon(&switch, &["--completions=bash"]).success().contains("--enable-dummy"));
    assert_eq!(fs::read_dir(switch.dir()).unwrap().count(), 0);
}
