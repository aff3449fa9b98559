//! One deadline for each of many owners.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

pub(crate) struct Timers<K> {
    by_owner: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K: Copy + Ord> Timers<K> {
    pub fn new() -> Self {
        Self { by_owner: BTreeMap::new(), by_time: BTreeSet::new() }
    }

    pub fn set(&mut self, owner: K, deadline: Option<Instant>) {
        if let Some(before) = self.by_owner.remove(&owner) {
            self.by_time.remove(&(before, owner));
        }
        if let Some(deadline) = deadline {
            self.by_owner.insert(owner, deadline);
            self.by_time.insert((deadline, owner));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|(deadline, _)| *deadline)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        let &(_, owner) = self.by_time.first().filter(|(deadline, _)| *deadline <= now)?;
        self.set(owner, None);
        Some(owner)
    }
}
