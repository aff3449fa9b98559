//! Lets a capture see packets as they enter, leave or are dropped.

use crate::{Cookie, DropReason, PortId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Received,
    Sent,
    /// The port is the one that could not send the packet, or else the one that received it.
    Dropped(DropReason),
}

pub trait Observer: Send + Sync {
    /// Runs on PMD threads for every packet of every port, so it must be quick and must never wait.
    fn observe(&self, event: Event, port: PortId, frame: &[u8]);

    /// Is offered each sample punt first, and says whether it has taken it.
    fn intercept(&self, cookie: &Cookie, packet_type: u32, packet: &[u8]) -> bool;
}
