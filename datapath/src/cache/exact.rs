//! The exact-match cache: a one-probe shortcut past a deep classifier tree.
//!
//! It maps a hash of every bit that some megaflow of the root examines to the megaflow that such a packet last hit.
//! A hit is verified against that megaflow, so entries never need invalidating. It is used only while it pays.

use super::flows::FlowId;
use super::mask::Mask;
use crate::tag_table::{Tag, TagTable};

/// Entries for one root, which take 4 MiB. Beyond this, a new entry displaces an old one.
const MAX_ENTRIES: usize = 1 << 18;
/// Lookups over which the tree's cost is judged.
const TREE_TRIAL: u64 = 4096;
/// Lookups over which this cache is judged: enough to fill it.
const CACHE_TRIAL: u64 = 1 << 20;
/// Lookups for which it stays off after it has failed to pay.
const REST: u64 = 1 << 25;

#[derive(Debug, Default)]
pub(super) struct ExactMatch {
    pub active: bool,
    /// The union of the masks of the root's megaflows.
    pub mask: Mask,
    pub seed: u64,
    pub table: TagTable,
    lookups: u64,
    /// The tree's probes during those lookups.
    probes: u64,
    hits: u64,
    resting: bool,
}

impl ExactMatch {
    pub fn widen(&mut self, mask: &Mask) {
        if self.mask.unite(mask) {
            self.table = TagTable::default();
        }
    }

    pub fn remember(&mut self, tag: Tag, flow: FlowId) {
        if self.table.len() < MAX_ENTRIES { self.table.set(tag, flow) } else { self.table.displace(tag, flow) }
    }

    /// Accounts for a batch, and at the end of a trial decides whether the cache should be in use.
    #[inline]
    pub fn review(&mut self, lookups: u64, hits: u64, probes: u64, allowed: bool) {
        self.lookups += lookups;
        self.hits += hits;
        self.probes += probes;
        let trial = match (self.active, self.resting) {
            (true, _) if !allowed => 0,
            (true, _) => CACHE_TRIAL,
            (false, true) => REST,
            (false, false) => TREE_TRIAL,
        };
        if self.lookups >= trial {
            self.decide(allowed);
        }
    }

    #[cold]
    fn decide(&mut self, allowed: bool) {
        let pays = if self.active { self.hits * 3 >= self.lookups * 2 } else { self.probes * 5 >= self.lookups * 8 };
        self.resting = self.active && !pays && allowed;
        if self.active != (pays && allowed) {
            (self.active, self.table, self.seed) = (!self.active, TagTable::default(), fastrand::u64(..));
        }
        (self.lookups, self.hits, self.probes) = (0, 0, 0);
    }
}
