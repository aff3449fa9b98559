//! What a megaflow's traffic is credited to, and what it keeps alive.

use std::sync::Arc;

use datapath::{Account, Usage};
use smallvec::SmallVec;

use super::freeze::Frozen;
use crate::counters::Counters;
use crate::l2;
use crate::tables::Rule;

/// The rarer things that a megaflow holds.
pub(super) enum Entry {
    L2(l2::Credit),
    /// Each packet would learn this flow again, which restarts its hard timeout.
    Learned(Arc<Rule>),
    /// These see each packet with a tunnel's headers, which add so many bytes.
    Encapsulated(Arc<Counters>, u64),
    /// The state keeps its recirculation ID while a megaflow sets or matches that.
    Frozen {
        _state: Arc<Frozen>,
    },
}

#[derive(Default)]
pub(super) struct StatsTargets {
    /// One for each time that a packet passes a rule, table, group, bucket or patch port.
    counters: SmallVec<[Arc<Counters>; 4]>,
    entries: Vec<Entry>,
}

impl StatsTargets {
    #[inline]
    pub fn count(&mut self, counters: &Arc<Counters>) {
        if self.counters.len() == self.counters.inline_size() {
            self.counters.reserve_exact(8);
        }
        self.counters.push(Arc::clone(counters));
    }

    /// How much has been recorded so far.
    pub fn position(&self) -> (usize, usize) {
        (self.counters.len(), self.entries.len())
    }

    /// Notes that whatever was counted since `position` sees packets that are longer by `bytes`.
    pub fn lengthen_since(&mut self, (counters, entries): (usize, usize), bytes: usize) {
        self.entries.extend(self.counters.drain(counters..).map(|counters| Entry::Encapsulated(counters, 0)));
        for entry in &mut self.entries[entries..] {
            if let Entry::Encapsulated(_, overhead) = entry {
                *overhead += bytes as u64;
            }
        }
    }

    pub fn add(&mut self, entry: Entry) {
        self.entries.reserve_exact(usize::from(self.entries.is_empty()));
        self.entries.push(entry);
    }
}

impl Account for StatsTargets {
    fn credit(&mut self, usage: &Usage) {
        let &Usage { packets, bytes, used } = usage;
        for counters in &self.counters {
            counters.credit(packets, bytes, used);
        }
        for entry in &self.entries {
            match entry {
                Entry::L2(credit) => credit.add(usage),
                Entry::Learned(rule) => rule.modified.advance(used.into()),
                Entry::Encapsulated(counters, overhead) => counters.credit(packets, bytes + packets * overhead, used),
                Entry::Frozen { .. } => {}
            }
        }
    }
}
