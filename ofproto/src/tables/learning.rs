//! Changes that packets make: `learn`, with its limit and `delete_learned`, and `fin_timeout`.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use openflow::{Action, FlowMod, FlowRemovedReason, Match, TableId, action};

use super::deferred::PROVISIONAL;
use super::{Change, Filter, Rule, Store, VISIBLE_TABLES};
use crate::counters::Counters;
use crate::time::Moment;

/// Nothing is learned while the control thread has this many changes still to report, which bounds their queue.
const MAX_UNREPORTED: usize = 100_000;

/// A table and a cookie: how `limit` and `delete_learned` name the flows of one `learn` action.
type LearnedSet = (TableId, u64);

#[derive(Default)]
pub(super) struct Learning {
    /// How many flows each learned set has. A set is counted from the first time that its limit is checked.
    sizes: HashMap<LearnedSet, usize>,
    /// How many `learn` actions with `delete_learned` each learned set has.
    learn_actions: HashMap<LearnedSet, usize>,
    /// Those that have lost their last such action. A later change of the same batch may give them another.
    orphans: BTreeSet<LearnedSet>,
}

fn for_each_set(rule: &Rule, mut visit: impl FnMut(LearnedSet)) {
    action::walk(&rule.actions, &mut |action| {
        if let Action::Learn(learn) = action
            && learn.delete_learned
        {
            visit((learn.table, learn.cookie));
        }
    });
}

/// Counts one less, and says whether that was the last.
fn release(counts: &mut HashMap<LearnedSet, usize>, set: LearnedSet) -> bool {
    let Entry::Occupied(mut count) = counts.entry(set) else { return false };
    *count.get_mut() -= 1;
    let last = *count.get() == 0;
    if last {
        count.remove();
    }
    last
}

impl Learning {
    pub fn insert(&mut self, rule: &Rule) {
        if let Some(size) = self.sizes.get_mut(&(rule.table, rule.cookie)).filter(|_| !rule.is_hidden()) {
            *size += 1;
        }
        for_each_set(rule, |set| *self.learn_actions.entry(set).or_default() += 1);
    }

    pub fn remove(&mut self, rule: &Rule) {
        if !self.sizes.is_empty() && !rule.is_hidden() {
            release(&mut self.sizes, (rule.table, rule.cookie));
        }
        for_each_set(rule, |set| {
            if release(&mut self.learn_actions, set) {
                self.orphans.insert(set);
            }
        });
    }
}

impl Rule {
    /// Whether learning `request` leaves this rule as it is.
    pub(super) fn is_learned_by(&self, request: &FlowMod) -> bool {
        self.cookie == request.new_cookie.unwrap_or(0) && self.actions == request.actions
    }
}

impl Store {
    fn learned_flows(&self, (table, cookie): LearnedSet) -> Vec<Arc<Rule>> {
        self.select(&Filter { cookie, cookie_mask: u64::MAX, ..Filter::new(table, &Match::default()) })
    }

    fn set_size(&mut self, set: LearnedSet) -> usize {
        if let Some(size) = self.learning.sizes.get(&set) {
            return *size;
        }
        let size = self.learned_flows(set).len();
        if size > 0 {
            self.learning.sizes.insert(set, size);
        }
        size
    }

    /// Adds, changes or refreshes a learned flow, and returns it unless `limit` or the table refuses it.
    pub fn learn(
        &mut self,
        mut request: FlowMod,
        limit: u32,
        counters: Option<Arc<Counters>>,
        now: Moment,
    ) -> Option<Arc<Rule>> {
        let cookie = request.new_cookie.unwrap_or(0);
        let old = self.find(request.table, &request.matching, request.priority.into()).cloned();
        if let Some(old) = old.as_ref().filter(|old| old.is_learned_by(&request)) {
            old.modified.advance(now);
            return Some(old.clone());
        }
        if self.journal.notifications.len() >= MAX_UNREPORTED || request.table.0 == VISIBLE_TABLES {
            return None;
        }
        match old {
            // At the limit, not even a flow that exists is changed, as in Open vSwitch.
            _ if limit != 0 && self.set_size((request.table, cookie)) >= limit as usize => None,
            Some(old) => Some(self.modify(&old, &request, now)),
            None => self.add(&mut request, counters, now).ok(),
        }
    }

    /// Shortens a flow's timeouts. Zero leaves one alone.
    pub fn reduce_timeouts(&mut self, rule: &Rule, idle: u16, hard: u16) {
        let Some(old) = self.find(rule.table, &rule.matcher, rule.priority).cloned() else { return };
        let shorter = |old: u16, new: u16| if new != 0 && (old == 0 || new < old) { new } else { old };
        let (idle_timeout, hard_timeout) = (shorter(old.idle_timeout, idle), shorter(old.hard_timeout, hard));
        if [old.serial, PROVISIONAL].contains(&rule.serial)
            && (idle_timeout, hard_timeout) != (old.idle_timeout, old.hard_timeout)
        {
            let new = Arc::new(Rule { idle_timeout, hard_timeout, ..old.successor() });
            self.link(&new);
            self.record(Change::Modified { old, new });
        }
    }

    /// Deletes the flows whose last `learn` action with `delete_learned` has gone.
    pub(super) fn delete_orphans(&mut self) {
        while let Some(set) = self.learning.orphans.pop_first() {
            if !self.learning.learn_actions.contains_key(&set) {
                for rule in self.learned_flows(set) {
                    self.remove(&rule, FlowRemovedReason::Delete);
                }
            }
        }
    }

    /// Keeps the flows of the learned sets that a failed bundle would have learned.
    pub(super) fn spare_orphans(&mut self) {
        self.learning.orphans.clear();
    }
}
