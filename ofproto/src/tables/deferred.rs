//! What packets change while the control thread has the store, as during a bundle's commit.
//!
//! A PMD thread must not wait for that. It puts a learned flow straight into the published tables, where it serves at
//! once, and leaves the change here. The store makes it when it is next published, as if it had come just then.

use std::collections::BTreeSet;
use std::sync::Arc;

use openflow::{FlowMod, TableId};

use super::{Change, Rule, Store, Table, VISIBLE_TABLES};
use crate::dependency::DependsOn;
use crate::time::Moment;

/// Changes that may wait. A flow beyond them is learned from its next packet after the store has caught up.
const MAX_DEFERRED: usize = 65_536;
/// The serial number of a learned flow that is not in the store yet.
pub(super) const PROVISIONAL: u64 = u64::MAX;

enum Request {
    Learn { request: FlowMod, limit: u32, provisional: Arc<Rule> },
    FinTimeout { rule: Rule, idle: u16, hard: u16 },
}

#[derive(Default)]
pub(crate) struct Deferred {
    requests: Vec<Request>,
    /// The tables whose megaflows may depend on a provisional flow or refusal.
    tables: BTreeSet<TableId>,
}

/// What comes of learning a flow provisionally.
pub(crate) enum Learned {
    Refused,
    Refreshed(Arc<Rule>),
    /// The caller publishes it.
    Changed(Change),
}

impl Deferred {
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    /// As [`Store::learn`], against the published `table`. A full table evicts nothing.
    pub fn learn(&mut self, table: &Table, request: FlowMod, limit: u32, now: Moment) -> Learned {
        let (flows, cookie) = (&table.classifier, request.new_cookie.unwrap_or(0));
        let old = flows.find(&request.matching, request.priority.into());
        if let Some(old) = old.filter(|old| old.is_learned_by(&request)) {
            old.modified.advance(now);
            return Learned::Refreshed(old.clone());
        }
        self.tables.insert(request.table);
        let mut set = flows.iter().filter(|rule| rule.cookie == cookie && !rule.is_hidden());
        if self.requests.len() >= MAX_DEFERRED
            || request.table.0 == VISIBLE_TABLES
            || old.is_none() && table.limit.is_some_and(|most| flows.len() >= most)
            || (1..=flows.len()).contains(&(limit as usize)) && set.nth(limit as usize - 1).is_some()
        {
            return Learned::Refused;
        }
        let change = match old {
            Some(old) => Change::Modified { old: old.clone(), new: Arc::new(old.modified_by(&request, now)) },
            None => {
                let new = Arc::new(Rule::requested(PROVISIONAL, request.table, &mut request.clone(), now));
                Change::Added { old: None, new }
            }
        };
        self.requests.push(Request::Learn { request, limit, provisional: change.rule().clone() });
        Learned::Changed(change)
    }

    /// As [`Store::reduce_timeouts`].
    pub fn reduce_timeouts(&mut self, rule: &Rule, idle: u16, hard: u16) {
        self.tables.insert(rule.table);
        if self.requests.len() < MAX_DEFERRED {
            self.requests.push(Request::FinTimeout { rule: rule.successor(), idle, hard });
        }
    }

    /// Forgets the changes, as their flows have been flushed.
    pub(super) fn discard(&mut self) {
        self.requests.clear();
    }
}

impl Store {
    pub fn apply_deferred(&mut self, deferred: Deferred) {
        for request in deferred.requests {
            match request {
                Request::Learn { request, limit, provisional } => {
                    self.learn(request, limit, Some(provisional.counters.clone()), provisional.modified.get());
                }
                Request::FinTimeout { rule, idle, hard } => self.reduce_timeouts(&rule, idle, hard),
            }
        }
        deferred.tables.into_iter().for_each(|table| self.touch(DependsOn::Table(self.bridge, table)));
    }
}
