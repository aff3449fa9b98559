//! What a megaflow's traffic is credited to, and what it keeps alive.

use std::sync::Arc;

use datapath::{Account, Usage};
use smallvec::SmallVec;

use super::freeze::Frozen;
use crate::l2;
use crate::tables::{Counters, Rule};

/// The rarer things that a megaflow holds.
pub(super) enum Entry {
    L2(l2::Credit),
    /// Each packet would learn this flow again, which restarts its hard timeout.
    Learned(Arc<Rule>),
    /// The state keeps its recirculation ID while a megaflow sets or matches that.
    Frozen {
        _state: Arc<Frozen>,
    },
}

#[derive(Default)]
pub(super) struct Ledger {
    /// One for each time that a packet passes a rule, table, group, bucket or patch port.
    counters: SmallVec<[Arc<Counters>; 4]>,
    entries: Vec<Entry>,
}

impl Ledger {
    #[inline]
    pub fn count(&mut self, counters: &Arc<Counters>) {
        if self.counters.len() == self.counters.inline_size() {
            self.counters.reserve_exact(8);
        }
        self.counters.push(Arc::clone(counters));
    }

    pub fn add(&mut self, entry: Entry) {
        self.entries.reserve_exact(usize::from(self.entries.is_empty()));
        self.entries.push(entry);
    }
}

impl Account for Ledger {
    fn credit(&mut self, usage: &Usage) {
        let &Usage { packets, bytes, used } = usage;
        for counters in &self.counters {
            counters.credit(packets, bytes, used);
        }
        for entry in &self.entries {
            match entry {
                Entry::L2(credit) => credit.add(usage),
                Entry::Learned(rule) => rule.modified.advance(used.into()),
                Entry::Frozen { .. } => {}
            }
        }
    }
}
