//! Plays each sequence of commands to Turnout's sandbox and to Open vSwitch's, and compares what they print.
//!
//! `play.sh` says how a sequence is written. Both switches are driven by Open vSwitch's tools, and a sequence filters
//! out what the manual lists as a difference.

mod without_oracle;

use std::path::Path;

use e2e::{Builder, Implementation, Switch};

fn sandbox(daemon: Implementation) -> Builder {
    let flags = ["--enable-dummy", "--disable-system", "--disable-system-route", "--dummy-numa=0,0,1,1"];
    flags.into_iter().fold(Switch::builder().daemon(daemon).tools(Implementation::Ovs), Builder::flag)
}

/// Each command, with its output.
fn play(switch: &Switch, sequence: &str) -> Vec<String> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/differential");
    let mut command = switch.command(folder.join("play.sh"));
    command.arg(folder.join(format!("sequences/{sequence}.txt")));
    // Each command in it has a time limit, so the whole needs none.
    let output = command.output().expect("running play.sh");
    let transcript = String::from_utf8_lossy(&output.stdout).replace(&*switch.dir().to_string_lossy(), "DIR");
    transcript.split("\n$ ").map(str::to_owned).collect()
}

#[track_caller]
fn compare(sequence: &str, turnout: &Switch) {
    let expected = play(&sandbox(Implementation::Ovs).start(), sequence);
    let failed: Vec<_> = expected.iter().filter(|step| step.contains("\nFAILED")).collect();
    assert!(expected.len() > 2 && failed.is_empty(), "the sequence does not run on Open vSwitch: {failed:#?}");
    let actual = play(turnout, sequence);
    let unlike = expected.iter().zip(&actual).filter(|(expected, actual)| expected != actual);
    let report: String = unlike.map(|(ovs, own)| format!("\nOpen vSwitch: $ {ovs}\nTurnout: $ {own}\n")).collect();
    assert!(report.is_empty() && actual.len() == expected.len(), "{sequence} differs:\n{report}");
}

macro_rules! sequences {
    ($($test:ident: $sequence:literal,)*) => {$(
        #[test]
        fn $test() {
            compare($sequence, &sandbox(Implementation::Turnout).start());
        }
    )*};
}

sequences! {
    datapath_actions_are_spelled_alike: "actions",
    bonds_choose_the_same_members: "bonds",
    controllers_hear_the_same: "controllers",
    datapath_commands_print_and_take_the_same: "dumps",
    the_same_frames_leave_and_are_counted: "frames",
    learning_and_mirrors_pick_the_same_ports: "learning",
    a_changed_row_takes_effect_and_disturbs_nothing: "live_rows",
    link_monitors_reach_the_same_verdicts: "monitors",
    packets_are_sampled_at_the_same_points: "sampling",
    polling_threads_are_listed_alike: "threads",
    traces_read_alike: "traces",
    spanning_trees_take_the_same_shape: "trees",
    tunnels_push_and_take_the_same_headers: "tunnels",
    erspan_and_gtpu_push_and_take_the_same_headers: "erspan_and_gtpu",
}

#[test]
fn a_changed_row_of_another_server_takes_effect_too() {
    let mut turnout = sandbox(Implementation::Turnout).flag("unix:db.sock").prepare();
    turnout.launch_ovsdb_server();
    turnout.launch();
    compare("live_rows", &turnout);
}
