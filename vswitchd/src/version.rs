//! This release, and the release of Open vSwitch that it stands in for.

pub(crate) use openflow::OVS_VERSION;

pub(crate) const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What follows the program's name in `--version`. Under Open vSwitch's name it has only Open vSwitch's line.
pub(crate) fn text(program: &str) -> String {
    let own = if program.starts_with("ovs-") { String::new() } else { format!("\nTurnout {VERSION}") };
    format!("(Open vSwitch) {OVS_VERSION}{own}")
}
