//! The ECN field within the traffic class, and its values (RFC 3168, 5).

pub const ECN: u8 = 0x03;
pub const NOT_ECN_CAPABLE: u8 = 0;
pub const ECN_CAPABLE: u8 = 2;
pub const CONGESTION: u8 = 3;
