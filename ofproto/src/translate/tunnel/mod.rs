//! Packets that enter and leave tunnels.

mod receive;
mod send;

pub(super) use receive::{Arrival, classify};

/// The ECN field within the traffic class, and its values (RFC 3168, 5).
const ECN: u8 = 0x03;
const NOT_ECN_CAPABLE: u8 = 0;
const ECN_CAPABLE: u8 = 2;
const CONGESTION: u8 = 3;
