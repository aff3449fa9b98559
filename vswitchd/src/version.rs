//! This release, and the release of Open vSwitch that it stands in for.

pub(crate) const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The release of Open vSwitch that this one stands in for. Scripts choose their behaviour by it.
pub(crate) const OVS_VERSION: &str = "3.1.0";

/// What follows the program's name in `--version`.
pub(crate) fn text() -> String {
    format!("(Open vSwitch) {OVS_VERSION}\nTurnout {VERSION}")
}
