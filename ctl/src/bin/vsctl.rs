//! Queries and configures the switch through its database.

fn main() -> std::process::ExitCode {
    ctl::common::run(ctl::vsctl::main)
}
