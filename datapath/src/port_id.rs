//! The datapath's port numbers.

use std::fmt;

/// Ports in one datapath. Adding another fails.
pub const MAX_PORTS: usize = 65_535;

/// A port's number within its datapath. Numbers are small and are reused.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub u32);

impl PortId {
    /// No port has this number. It is the input port of a packet that the switch itself made.
    pub const NONE: Self = Self(0);

    /// The number that Open vSwitch's sandbox prefers for a port: the first run of digits in its name, and 100 more if
    /// that looks like a bridge's.
    pub fn in_name(name: &str) -> Option<Self> {
        let digits = name.split(|c: char| !c.is_ascii_digit()).find(|run| !run.is_empty())?;
        let number = digits.parse::<u32>().ok()?.checked_add(if name.starts_with("br") { 100 } else { 0 })?;
        Some(Self(number)).filter(|id| (1..=MAX_PORTS).contains(&id.index()))
    }

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for PortId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
