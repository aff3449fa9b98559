//! Chooses the flow that a full table gives up: of the largest group, the least important, and of those the one
//! that expires first. Permanent flows are never in here.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::Arc;

use hashbrown::HashMap;
use openflow::Subfield;

use super::Rule;
use crate::time::Moment;

/// Importance, expiry when last examined, and serial number.
type Rank = (u16, Moment, u64);

/// One table's candidates for eviction.
pub(super) struct Eviction {
    fields: Vec<Subfield>,
    hasher: RandomState,
    /// By the hash of the fields' values.
    groups: HashMap<u64, BTreeMap<Rank, Arc<Rule>>>,
    /// Each group's size, first rank and hash. The first entry has the victim.
    order: BTreeSet<(Reverse<usize>, Rank, u64)>,
    /// Each rule's group and rank, by serial number.
    places: HashMap<u64, (u64, Rank)>,
}

impl Eviction {
    pub fn new(fields: Vec<Subfield>) -> Self {
        Self {
            fields,
            hasher: RandomState::new(),
            groups: HashMap::new(),
            order: BTreeSet::new(),
            places: HashMap::new(),
        }
    }

    fn group_of(&self, rule: &Rule) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        for subfield in self.fields.iter().filter(|subfield| subfield.field.tunnel_option().is_none()) {
            (rule.matcher.get(subfield.field).0 & subfield.mask()).hash(&mut hasher);
        }
        hasher.finish()
    }

    fn change_group(&mut self, hash: u64, change: impl FnOnce(&mut BTreeMap<Rank, Arc<Rule>>) -> Option<Arc<Rule>>) {
        let place = |group: &BTreeMap<Rank, _>| Some((Reverse(group.len()), *group.first_key_value()?.0, hash));
        let group = self.groups.entry(hash).or_default();
        if let Some(old) = place(group) {
            self.order.remove(&old);
        }
        change(group);
        if let Some(new) = place(group) {
            self.order.insert(new);
        } else {
            self.groups.remove(&hash);
        }
    }

    pub fn insert(&mut self, rule: &Arc<Rule>) {
        let (hash, rank) = (self.group_of(rule), (rule.importance, rule.expiry().0, rule.serial));
        self.places.insert(rule.serial, (hash, rank));
        self.change_group(hash, |group| group.insert(rank, rule.clone()));
    }

    pub fn remove(&mut self, rule: &Rule) {
        if let Some((hash, rank)) = self.places.remove(&rule.serial) {
            self.change_group(hash, |group| group.remove(&rank));
        }
    }

    pub fn victim(&mut self) -> Option<Arc<Rule>> {
        // Traffic puts expiries off behind our back, so a candidate is ranked afresh before it is believed.
        let mut retries = self.places.len();
        loop {
            let (_, rank, hash) = self.order.first()?;
            let rule = self.groups.get(hash)?.get(rank)?.clone();
            if rule.expiry().0 == rank.1 || retries == 0 {
                return Some(rule);
            }
            retries -= 1;
            self.remove(&rule);
            self.insert(&rule);
        }
    }
}
