//! What a megaflow can depend on. Translation records these, and a change names the one that it touches.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use datapath::Invalidation;
use openflow::{GroupId, Match, MeterId, PortNo, TableId};

use crate::id::BridgeId;

/// A part of the switch that a translation consulted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DependsOn {
    /// Anything rare: the fragment mode, miss behaviour, the TLV table, in-band control, the bridge's removal.
    /// Every translation that enters the bridge depends on it.
    Bridge(BridgeId),
    /// A flow table. A change to one flow spares the megaflows that its match and priority rule out.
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
    /// All the flows that `learn` actions put in a table.
    LearnedFlows(BridgeId, TableId),
    /// One learned flow, by [`DependsOn::learned_flow`]. If it goes or changes, its packets must learn it again.
    LearnedFlow(BridgeId, u64),
    /// Room in a table that refused a learned flow.
    Vacancy(BridgeId, TableId),
    /// The kinds of tunnel in use, and their datapath ports.
    Listeners,
    /// The tunnel ports for one far end, by [`DependsOn::tunnel_peer`].
    TunnelPeer(u64),
    /// Anything rare about the way out of a tunnel. All output to one depends on it.
    Routes,
    /// The route to one far end, by [`DependsOn::route`].
    Route(u64),
    /// One next hop's Ethernet address, by [`DependsOn::neighbor`].
    Neighbor(u64),
}

impl From<DependsOn> for datapath::DependencyId {
    /// Kinds from 64 up belong to the layer 2 features.
    #[inline]
    fn from(on: DependsOn) -> Self {
        let (BridgeId(owner), kind, detail) = match on {
            DependsOn::Unattached => (BridgeId(0), 0, 0),
            DependsOn::Bridge(bridge) => (bridge, 1, 0),
            DependsOn::Table(bridge, table) => (bridge, 2, table.0.into()),
            DependsOn::Group(bridge, group) => (bridge, 3, group.0.into()),
            DependsOn::Meter(bridge, meter) => (bridge, 4, meter.0.into()),
            DependsOn::Port(bridge, port) => (bridge, 5, port.0.into()),
            DependsOn::Ports(bridge) => (bridge, 6, 0),
            DependsOn::LearnedFlows(bridge, table) => (bridge, 7, table.0.into()),
            DependsOn::LearnedFlow(bridge, hash) => (bridge, 8, hash),
            DependsOn::Vacancy(bridge, table) => (bridge, 9, table.0.into()),
            DependsOn::Listeners => (BridgeId(0), 32, 0),
            DependsOn::TunnelPeer(hash) => (BridgeId(0), 33, hash),
            DependsOn::Routes => (BridgeId(0), 34, 0),
            DependsOn::Route(hash) => (BridgeId(0), 35, hash),
            DependsOn::Neighbor(hash) => (BridgeId(0), 36, hash),
        };
        Self { owner, kind, detail }
    }
}

/// Dependencies that share a hash cost each other a needless translation, and nothing more.
fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

impl DependsOn {
    /// `None` stands for the ports that take packets from any far end.
    pub(crate) fn tunnel_peer(address: Option<std::net::IpAddr>) -> Self {
        Self::TunnelPeer(hash(address))
    }

    pub(crate) fn route(destination: &impl Hash) -> Self {
        Self::Route(hash(destination))
    }

    pub(crate) fn neighbor(hop: &impl Hash) -> Self {
        Self::Neighbor(hash(hop))
    }

    pub(crate) fn learned_flow(bridge: BridgeId, table: TableId, matcher: &Match, priority: u32) -> Self {
        Self::LearnedFlow(bridge, hash((table, matcher.words(), priority)))
    }

    /// What drops every megaflow that depends on any part of this.
    pub(crate) fn invalidations(self) -> impl Iterator<Item = Invalidation> {
        let learned =
            if let Self::Table(bridge, table) = self { Some(Self::LearnedFlows(bridge, table)) } else { None };
        [self].into_iter().chain(learned).map(|on| Invalidation::Dependents(on.into()))
    }
}

/// The datapath's priorities stop at 65,535, where the hidden rules are put too.
pub(crate) fn dependency_priority(priority: u32) -> u16 {
    u16::try_from(priority).unwrap_or(u16::MAX)
}
