//! The datapath's contract with whatever decides the fate of packets that miss the caches.
//!
//! Cached decisions are never revised. Whoever changes what a decision rests on first makes the change visible to
//! [`SlowPath::translate`], and then calls [`Datapath::invalidate`](crate::Datapath::invalidate).

use std::time::Instant;

use packet::{FlowKey, Layout};
use smallvec::SmallVec;

use crate::Action;

pub trait SlowPath: Send + Sync {
    /// Runs on a PMD thread, or on one that called [`Datapath::execute`](crate::Datapath::execute). `out` is clear.
    ///
    /// Of the datapath's methods it may call only `invalidate` and `wake`, and so may an [`Account`].
    fn translate(&self, upcall: &Upcall<'_>, out: &mut Translation);
}

pub struct Upcall<'a> {
    pub key: &'a FlowKey,
    /// An aggregate or a packet with an unfinished checksum is passed as it is.
    pub packet: &'a [u8],
    pub layout: Layout,
    pub now: Instant,
}

#[derive(Default)]
pub struct Translation {
    pub actions: Vec<Action>,
    /// The bits of the key that decided the outcome. `InPort`, `RecircId` and `PacketType` always count.
    pub mask: FlowKey,
    /// The bits in which some lookup may have seen another value than the key's. An [`Invalidation::Rule`] cannot
    /// spare the megaflow for differing in these.
    pub rewritten: FlowKey,
    pub dependencies: Vec<Dependency>,
    /// Credited with every packet, the one that caused the upcall included.
    pub account: Option<Box<dyn Account>>,
    /// The outcome holds for this packet alone, so no megaflow is made.
    pub uncacheable: bool,
    /// The length of the packet that missed. As in Open vSwitch, a dump does not count it among the megaflow's hits.
    pub missed_len: u32,
}

impl Translation {
    pub fn clear(&mut self) {
        self.actions.clear();
        self.mask = FlowKey::ZERO;
        self.rewritten = FlowKey::ZERO;
        self.dependencies.clear();
        self.account = None;
        self.uncacheable = false;
        self.missed_len = 0;
    }
}

/// Whatever must learn of a megaflow's traffic. It is dropped with the megaflow, after a last credit.
pub trait Account: Send {
    /// Called, on any thread, about once a second while there is traffic, and by
    /// [`Datapath::sync_counters`](crate::Datapath::sync_counters).
    fn credit(&mut self, usage: &Usage);
}

/// Traffic since the last credit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Usage {
    pub packets: u64,
    pub bytes: u64,
    /// When the last packet came, to the millisecond.
    pub used: Instant,
}

/// Something that a decision can rest on. The slow path chooses the numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct DependencyId {
    /// Such as a bridge.
    pub owner: u32,
    /// Such as "flow table" or "MAC address".
    pub kind: u32,
    /// Such as the table's number, or the VLAN and address.
    pub detail: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dependency {
    pub on: DependencyId,
    /// Rules below this priority cannot change the outcome: that of the rule found, or zero after a miss.
    pub priority: u16,
}

impl From<DependencyId> for Dependency {
    fn from(on: DependencyId) -> Self {
        Self { on, priority: 0 }
    }
}

/// A test on one word of a [`FlowKey`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WordMatch {
    pub word: usize,
    pub value: u64,
    pub mask: u64,
}

/// Which megaflows to drop.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Invalidation {
    All,
    /// Those that depend on this.
    Dependents(DependencyId),
    /// Those that depend on this table at this priority or a lower one, and that can pass every test. Tests may be
    /// left out, and those on words beyond the key are ignored.
    Rule {
        on: DependencyId,
        priority: u16,
        tests: SmallVec<[WordMatch; 4]>,
    },
}
