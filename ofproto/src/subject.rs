//! What a megaflow can depend on. Translation records these, and a change names the one that it touches.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use datapath::{Invalidation, WordMatch};
use openflow::{GroupId, Match, MeterId, PortNo, TableId};
use packet::{FlowKey, KeyField};
use smallvec::SmallVec;

use crate::snapshot::{BridgeId, BridgeSnapshot, PortKind};
use crate::tables::Rule;
use crate::tunnel::{Destination, NextHop};

/// A part of a bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    /// Anything rare: the fragment mode, miss behaviour, the TLV table, in-band control, the bridge's removal.
    /// Every translation that enters the bridge depends on it.
    Bridge(BridgeId),
    /// A flow table. For a change to one flow, [`rule_invalidations`] spares more megaflows.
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
    /// One learned flow, by [`Subject::learned_flow`]. If it goes or changes, its packets must learn it again.
    LearnedFlow(BridgeId, u64),
    /// Room in a table that refused a learned flow.
    Vacancy(BridgeId, TableId),
    /// The kinds of tunnel in use, and their datapath ports.
    Listeners,
    /// The tunnel ports for one far end, by [`Subject::tunnel_peer`].
    TunnelPeer(u64),
    /// Anything rare about the way out of a tunnel. All output to one depends on it.
    Routes,
    /// The route to one far end, by [`Subject::route`].
    Route(u64),
    /// One next hop's Ethernet address, by [`Subject::neighbor`].
    Neighbor(u64),
}

impl From<Subject> for datapath::Subject {
    /// Kinds from 64 up belong to the layer 2 features.
    #[inline]
    fn from(subject: Subject) -> Self {
        let (BridgeId(owner), kind, detail) = match subject {
            Subject::Unattached => (BridgeId(0), 0, 0),
            Subject::Bridge(bridge) => (bridge, 1, 0),
            Subject::Table(bridge, table) => (bridge, 2, table.0.into()),
            Subject::Group(bridge, group) => (bridge, 3, group.0.into()),
            Subject::Meter(bridge, meter) => (bridge, 4, meter.0.into()),
            Subject::Port(bridge, port) => (bridge, 5, port.0.into()),
            Subject::Ports(bridge) => (bridge, 6, 0),
            Subject::LearnedFlows(bridge, table) => (bridge, 7, table.0.into()),
            Subject::LearnedFlow(bridge, hash) => (bridge, 8, hash),
            Subject::Vacancy(bridge, table) => (bridge, 9, table.0.into()),
            Subject::Listeners => (BridgeId(0), 32, 0),
            Subject::TunnelPeer(hash) => (BridgeId(0), 33, hash),
            Subject::Routes => (BridgeId(0), 34, 0),
            Subject::Route(hash) => (BridgeId(0), 35, hash),
            Subject::Neighbor(hash) => (BridgeId(0), 36, hash),
        };
        Self { owner, kind, detail }
    }
}

/// Subjects that share a hash cost each other a needless translation, and nothing more.
fn hash(value: impl std::hash::Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

impl Subject {
    /// `None` stands for the ports that take packets from any far end.
    pub(crate) fn tunnel_peer(address: Option<std::net::IpAddr>) -> Self {
        Self::TunnelPeer(hash(address))
    }

    pub(crate) fn route(destination: &Destination) -> Self {
        Self::Route(hash(destination))
    }

    pub(crate) fn neighbor(hop: &NextHop) -> Self {
        Self::Neighbor(hash(hop))
    }

    pub(crate) fn learned_flow(bridge: BridgeId, table: TableId, matcher: &Match, priority: u32) -> Self {
        Self::LearnedFlow(bridge, hash((table, matcher.words(), priority)))
    }

    /// What drops every megaflow that depends on any part of the subject.
    pub(crate) fn invalidations(self) -> impl Iterator<Item = Invalidation> {
        let learned =
            if let Self::Table(bridge, table) = self { Some(Self::LearnedFlows(bridge, table)) } else { None };
        [self].into_iter().chain(learned).map(|subject| Invalidation::Subject(subject.into()))
    }
}

/// The datapath's priorities stop at 65,535, where the hidden rules are put too.
pub(crate) fn dependency_priority(priority: u32) -> u16 {
    u16::try_from(priority).unwrap_or(u16::MAX)
}

/// What drops the megaflows that `rule` can affect by coming or, if `gone`, by going.
pub(crate) fn rule_invalidations(
    bridge: &BridgeSnapshot,
    rule: &Rule,
    gone: bool,
) -> impl Iterator<Item = Invalidation> + use<> {
    let key_words = rule.matcher.words().iter().filter(|word| usize::from(word.index) < FlowKey::WORDS);
    let mut tests: SmallVec<_> =
        key_words.map(|word| WordMatch { word: word.index.into(), value: word.value, mask: word.mask }).collect();
    if let Some(port) = rule.matcher.in_port() {
        // A lookup with any input port but the datapath's own marks that as rewritten, and so passes this test.
        let device = match bridge.ports.get(&port).map(|port| &port.kind) {
            Some(PortKind::Device(device)) => device.0,
            _ => u32::MAX,
        };
        let place = |bits: u32| u64::from(bits) << KeyField::InPort.shift();
        tests.push(WordMatch { word: KeyField::InPort.word(), value: place(device), mask: place(u32::MAX) });
    }
    let subject = Subject::Table(bridge.id, rule.table).into();
    let lookups = Invalidation::Rule { subject, priority: dependency_priority(rule.priority), tests };
    let learners = gone.then(|| {
        let flow = Subject::learned_flow(bridge.id, rule.table, &rule.matcher, rule.priority);
        [flow, Subject::Vacancy(bridge.id, rule.table)].map(|subject| Invalidation::Subject(subject.into()))
    });
    [lookups].into_iter().chain(learners.into_iter().flatten())
}
