//! Layer 2 tables and protocols. Nothing here does I/O or reads a clock: the caller passes frames and
//! the time in, and polls for frames to send and for the next deadline.

pub mod bfd;
pub mod bond;
pub mod cfm;
mod frame;
pub mod lacp;
pub mod lldp;
pub mod mac_table;
pub mod snooping;
pub mod spanning;
pub mod vlan;

pub use frame::{Malformed, is_reserved_address};
