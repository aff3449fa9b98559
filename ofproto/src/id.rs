//! The identifiers of bridges and sessions.

/// Names a bridge for as long as it exists. Never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BridgeId(pub u32);

/// Names a session. Never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId {
    pub(crate) bridge: BridgeId,
    pub(crate) serial: u64,
}
