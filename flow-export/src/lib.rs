//! Flow export: NetFlow v5, sFlow v5 and IPFIX. An exporter takes samples or counts and builds datagrams; whoever
//! configures it supplies the [`Collectors`] that carry them away.

mod ipfix;
mod netflow;
mod sflow;

use std::time::{Duration, SystemTime};

use openflow::PortNo;

pub use ipfix::{BridgeSampling, Ipfix, IpfixConfig, IpfixPoint};
pub use netflow::{Conversation, ConversationTable, Netflow, NetflowConfig};
pub use sflow::{DirectionCounters, InterfaceCounters, Sflow, SflowConfig, SflowSampling};

/// Datagrams are filled up to this size, which crosses most paths whole.
const MAX_DATAGRAM: usize = 1400;

/// The destinations of one exporter.
pub trait Collectors: Send {
    /// Sends to each collector without blocking.
    fn send(&mut self, datagram: &[u8]) -> Delivery;
}

/// For how many collectors a datagram left, and for how many it did not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    pub sent: u64,
    pub failed: u64,
}

/// Where a packet was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forwarding {
    Dropped,
    One(PortNo),
    Several(u32),
}

/// What records say about an interface.
#[derive(Clone, Copy, Debug)]
pub struct Interface<'a> {
    pub number: PortNo,
    pub name: &'a str,
    /// The kernel's index; 0 if there is none.
    pub ifindex: u32,
    /// In bit/s; 0 if unknown.
    pub speed: u64,
    /// It means nothing without a speed.
    pub half_duplex: bool,
    pub admin_up: bool,
    pub carrier: bool,
    pub tunnel: bool,
}

/// A sampled packet.
#[derive(Clone, Copy)]
pub struct Sample<'a> {
    pub key: &'a packet::FlowKey,
    /// Its first bytes, or all of them.
    pub packet: &'a [u8],
    pub original_len: usize,
    /// Those of its interfaces that still exist.
    pub input: Option<Interface<'a>>,
    pub output: Option<Interface<'a>>,
}

/// The probability, in `u32::MAX`, of sampling one packet in `rate`.
fn probability(rate: u32) -> u32 {
    u32::MAX / rate.max(1)
}

fn unix_time() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// The low 32 bits, for counters and clocks that wrap on the wire.
fn wrapped(value: impl Into<u128>) -> u32 {
    u32::try_from(value.into() & u128::from(u32::MAX)).unwrap_or_default()
}
