//! Shows and changes the switch's datapaths.

fn main() -> std::process::ExitCode {
    ctl::common::run(ctl::dpctl::main)
}
