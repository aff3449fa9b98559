//! Shows and changes an OpenFlow switch.

fn main() -> std::process::ExitCode {
    ctl::common::run(ctl::ofctl::main)
}
