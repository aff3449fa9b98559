//! The `vswitchd` program.

fn main() -> std::process::ExitCode {
    vswitchd::main()
}
