//! What a megaflow can depend on. Translation records these, and a change names the one that it touches.

use openflow::{GroupId, MeterId, PortNo, TableId};

use crate::BridgeId;

/// A part of a bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    /// Anything rare: the fragment mode, miss behaviour, the TLV table, in-band control, the bridge's removal.
    /// Every translation that enters the bridge depends on it.
    Bridge(BridgeId),
    /// A flow table. Changes come with the rule's match and priority.
    Table(BridgeId, TableId),
    /// A group, present or not.
    Group(BridgeId, GroupId),
    Meter(BridgeId, MeterId),
    /// One port, present or not: its kind, configuration and liveness.
    Port(BridgeId, PortNo),
    /// The set of ports, for flooding. Changes whenever any port does.
    Ports(BridgeId),
    /// Packets that entered no bridge: their port was on none, or flows were being restored.
    Unattached,
}
