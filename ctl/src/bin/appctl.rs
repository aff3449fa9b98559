//! Sends a run-time command to a daemon.

fn main() -> std::process::ExitCode {
    ctl::common::run(ctl::appctl::main)
}
