//! Successors that fail. The test stands between the two daemons, and so can stop one at any message.

use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use e2e::{Outcome, Process, Switch, program, under_traffic, wait_for};
use nix::sys::signal::Signal;

use crate::traffic::{every_kind_of_port, holdings};
use crate::wire::{self, ALIVE, COMMIT, HELLO, PAUSE, READY, REFUSED, RESUMED, UPDATE};

fn call(switch: &Switch) -> UnixStream {
    UnixStream::connect(switch.dir().join("ovs-vswitchd.take-over")).unwrap()
}

/// Starts a successor, and shows `passes` each of its messages. After the first that does not, none is passed on.
/// Returns when the old daemon has hung up.
pub fn relay(switch: &Switch, mut passes: impl FnMut(u8, &mut Process) -> bool) -> Process {
    let listener = UnixListener::bind(switch.dir().join("relay.take-over")).unwrap();
    let mut successor = switch.start_successor(&["--pidfile=relay.pid"]);
    let (new, old) = (wire::accept(&listener), call(switch));
    std::fs::remove_file(switch.dir().join("relay.take-over")).unwrap();
    let old = &old;
    thread::scope(|scope| {
        scope.spawn(|| {
            while let Some(message) = wire::receive(old) {
                wire::send(&new, message.kind, &message.descriptors);
            }
            let _ = new.shutdown(std::net::Shutdown::Both);
        });
        let mut passes = |kind| {
            // The successor's own heartbeats wait behind this message.
            let (_deciding, decided) = mpsc::channel::<()>();
            scope.spawn(move || {
                while decided.recv_timeout(Duration::from_millis(250)) == Err(RecvTimeoutError::Timeout) {
                    wire::send(old, ALIVE, &[]);
                }
            });
            passes(kind, &mut successor)
        };
        while let Some(message) = wire::receive(&new).filter(|message| passes(message.kind)) {
            wire::send(old, message.kind, &[]);
        }
        // This waits for a successor that is stopped until the old daemon gives up.
        while wire::receive(&new).is_some() {}
        let _ = old.shutdown(std::net::Shutdown::Both);
    });
    successor
}

/// The message that the successor dies or hangs instead of sending.
const STEPS: [u8; 4] = [HELLO, UPDATE, PAUSE, READY];

fn fail_at_each_step(signal: Signal) {
    let mut switch = Switch::start();
    let (hosts, streams) = every_kind_of_port(&switch);
    under_traffic(&streams, || {
        let (pid, before) = (switch.pid(), holdings(&switch));
        for step in STEPS {
            let mut has_failed = false;
            let mut successor = relay(&switch, |kind, successor| {
                has_failed = kind == step;
                has_failed.then(|| successor.signal(signal)).is_none()
            });
            assert!(has_failed, "step {step} was not reached");
            // One that hung now finds itself given up, and leaves in an orderly way.
            successor.signal(Signal::SIGCONT);
            assert!(!successor.wait().success());
            switch.vsctl(&format!("set bridge br0 external_ids:step={step}"));
            switch.ofctl(&format!("add-flow br0 table={step},actions=drop"));
            assert_eq!(switch.pid(), pid);
        }
        wait_for("all to be as before", || {
            let after = holdings(&switch);
            (&after.1, &after.2) == (&before.1, &before.2)
        });
        switch.take_over();
    });
    assert!(switch.sh("ethtool -k br0").contains("tcp-segmentation-offload: on"));
    hosts[0].transfer(&hosts[1]);
    assert_eq!(switch.get("bridge br0 external_ids:step"), READY.to_string());
    assert!(switch.ofctl("dump-aggregate br0").contains("flow_count=5"));
}

#[test]
fn a_successor_that_is_killed_at_any_step_changes_nothing() {
    fail_at_each_step(Signal::SIGKILL);
}

#[test]
fn a_successor_that_hangs_at_any_step_changes_nothing() {
    fail_at_each_step(Signal::SIGSTOP);
}

#[test]
fn a_late_answer_commits_nothing() {
    let switch = Switch::sandbox();
    let stream = call(&switch);
    let ask = |kind, last: &[u8]| {
        wire::send(&stream, kind, &[]);
        std::iter::from_fn(|| wire::receive(&stream)).map(|message| message.kind).find(|kind| last.contains(kind))
    };
    assert_eq!(ask(HELLO, &[wire::WELCOME]), Some(wire::WELCOME));
    assert_eq!(wire::receive(&call(&switch)).unwrap().kind, REFUSED, "there may be only one successor");
    assert_eq!(ask(PAUSE, &[RESUMED, COMMIT]), Some(RESUMED));
    wire::send(&stream, READY, &[]);
    assert_eq!(ask(COMMIT, &[REFUSED, COMMIT]), Some(REFUSED));
    switch.vsctl("add-br br0");
}

#[test]
fn another_user_is_refused() {
    let switch = Switch::sandbox();
    switch.sh("chmod 777 \"$OVS_RUNDIR\" \"$OVS_RUNDIR/ovs-vswitchd.take-over\"");
    std::fs::copy(program("vswitchd"), switch.dir().join("vswitchd")).unwrap();
    let refusal = || {
        let mut command = switch.command("setpriv");
        command.args(["--reuid=65534", "--clear-groups"]).arg(switch.dir().join("vswitchd")).arg("--take-over");
        Outcome::of(command, b"").stderr
    };
    // Another test's child may have the copy open for a moment.
    wait_for("the refusal", || refusal().contains("only root or the daemon's own user"));
    switch.vsctl("add-br br0");
}

#[test]
fn a_successor_that_cannot_open_a_port_gives_up() {
    let switch = Switch::builder().flag("--enable-dummy").start();
    switch.vsctl("add-br br0 -- add-port br0 p1 -- set interface p1 type=dummy");
    let mut command = switch.command(program("vswitchd"));
    command.arg("--take-over");
    assert!(Outcome::of(command, b"").failure().contains("cannot take over: interface p1: type dummy needs"));
    switch.vsctl("del-port p1");
    switch.ofctl("show br0");
    switch.sh("ip link show br0");
}
