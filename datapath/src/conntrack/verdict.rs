//! What a protocol's tracker says about a packet of a known connection.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// It passes, and the connection now lasts for so many seconds.
    Valid(u32),
    /// It passes, since its receiver is the better judge, but it does not keep the connection alive.
    Tolerated,
    /// It passes, and there is no connection after it.
    Last,
    Invalid,
    /// The connection is over, and the packet is judged as if there were none.
    Reopens,
}
