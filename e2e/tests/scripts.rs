//! The README's `scripts/run`, on the programs under test.

use std::process::Command;

use e2e::{Host, Namespace, Outcome, Process, program, wait_for};
use nix::sys::signal::Signal;

fn run(namespace: &Namespace) -> Command {
    let mut command = namespace.command(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/run"));
    command.env("TURNOUT_BIN", program("vswitchd").parent().unwrap());
    command
}

#[test]
fn without_nics_it_pings_across_a_bridge_and_shows_what_was_learnt() {
    let output = Outcome::of(run(&Namespace::new()), b"").success();
    // A late answer makes ping ask once more.
    let answers = |line: &str| line.split_once(" received")?.0.rsplit(' ').next()?.parse::<u32>().ok();
    assert_eq!(output.lines().filter_map(answers).filter(|&count| count >= 3).count(), 2, "{output}");
    assert!(output.contains("VLAN  MAC") && output.contains("actions=NORMAL"), "{output}");
}

#[test]
fn with_nics_it_bridges_them_until_it_is_stopped() {
    let namespace = Namespace::new();
    let (a, b) = (Host::new(1, &namespace), Host::new(2, &namespace));
    let mut command = run(&namespace);
    command.args(["p1", "p2"]).stdout(std::process::Stdio::null());
    let mut script = Process::spawn(command);
    wait_for("a ping", || a.reaches(&b.ip));
    // An impatient user's further signals must not cut the cleaning up short.
    wait_for("the script to end", || {
        script.signal(Signal::SIGTERM);
        script.child.try_wait().unwrap().is_some()
    });
    assert!(!a.reaches(&b.ip));
    assert!(!namespace.try_sh("ip link show br0").succeeded());
}
