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
