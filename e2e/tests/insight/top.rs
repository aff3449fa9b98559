//! `dpctl top`.

use std::fs::File;
use std::io::{Read, Write};

use e2e::{Process, Switch, wait_for_value};
use nix::pty::{Winsize, openpty};
use nix::sys::termios::tcgetattr;
use serde_json::Value;

use crate::{add_awkward_port, receive, sandbox};

/// Runs `probe` until it gives a value, while `p1` receives three packets for port 7 to each one for port 8.
fn under_traffic<T: Send>(switch: &Switch, probe: impl FnMut() -> Option<T> + Send) -> T {
    std::thread::scope(|scope| {
        let prober = scope.spawn(|| wait_for_value("traffic to show", probe));
        while !prober.is_finished() {
            receive(switch, "p1", &[7, 7, 7, 8]);
        }
        prober.join().unwrap()
    })
}

#[test]
fn a_frame_fits_80_by_24_and_ranks_ports_drops_and_flows() {
    let switch = sandbox(&["udp,tp_dst=8,actions=drop", "udp,tp_dst=7,actions=2", "tcp,actions=2"]);
    add_awkward_port(&switch);
    let frame = under_traffic(&switch, || Some(switch.dpctl("top -c 1")).filter(|frame| frame.contains("tp_dst=8")));
    assert!(frame.lines().count() <= 24 && frame.lines().all(|line| line.chars().count() <= 80), "{frame}");
    let order =
        ["\np1 ", "\np2 ", "\n<img src=x>\"\\?[2J", "gave it no output", "tp_dst=7 actions=output:p2", "tp_dst=8"];
    assert!(order.map(|part| frame.find(part).expect(&frame)).is_sorted() && !frame.contains("tcp"), "{frame}");

    let sample = || switch.dpctl("--json top -c 1").parse::<Value>().ok().filter(|it| it["lookups_per_second"] != 0.0);
    let received = &under_traffic(&switch, sample)["ports"][0]["rx"];
    let bits_each = received["bits_per_second"].as_f64().unwrap() / received["packets_per_second"].as_f64().unwrap();
    assert!((bits_each - 800.0).abs() < 0.01, "{received}");
}

#[test]
fn on_a_terminal_it_runs_until_q_and_leaves_the_terminal_as_it_was() {
    let switch = sandbox(&["actions=2"]);
    let terminal = openpty(&Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
    let modes = tcgetattr(&terminal.slave).unwrap();
    let mut command = switch.tool("dpctl", "top --timeout 60");
    command.stdin(terminal.slave.try_clone().unwrap()).stdout(terminal.slave);
    let (mut top, mut user, mut shown) = (Process::spawn(command), File::from(terminal.master), Vec::new());
    let mut read_until = |user: &mut File, text: &str| {
        while !shown.ends_with(text.as_bytes()) {
            let mut byte = [0];
            user.read_exact(&mut byte).unwrap_or_else(|_| panic!("no {text:?} in {}", shown.escape_ascii()));
            shown.extend(byte);
        }
    };
    read_until(&mut user, "BUSIEST FLOWS");
    user.write_all(b"q").unwrap();
    read_until(&mut user, "\x1b[?1049l");
    assert!(top.wait().success());
    assert_eq!(tcgetattr(&user).unwrap(), modes);
}
