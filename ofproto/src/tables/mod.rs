//! A bridge's flows, groups and meters, and the rules by which they change.
//!
//! A [`Store`] holds the working copy of the persistent [`Tables`], the indexes that keep a change's cost in
//! proportion to the change, and a journal of what has not been published yet. The control thread and learning PMD
//! threads share it behind a lock.

mod commit;
mod deferred;
mod eviction;
mod expiry;
mod flow_mod;
mod group;
mod index;
mod journal;
mod learning;
mod meter;
mod policy;
mod rule;
mod saved;
mod select;
mod table;
mod tlv;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use openflow::{FlowRemovedReason, GroupId, Match, MeterId, TableId, TlvTable};
use parking_lot::Mutex;
use resources::{MEMORY, Purpose};

pub(crate) use commit::{Bundled, Numbered, SharedStore};
pub(crate) use deferred::{Deferred, Learned};
pub use group::Group;
pub(crate) use group::MAX_GROUPS;
pub(crate) use journal::{Change, Origin};
pub use meter::Meter;
pub(crate) use meter::{MAX_BANDS, MAX_METERS};
pub(crate) use policy::Policy;
pub use rule::Rule;
pub(crate) use saved::Imported;
pub use saved::{RestoreError, Restored, SavedTables};
pub(crate) use select::Filter;
pub use table::{Table, Tables};

use crate::classifier::Classifier;
use crate::dependency::DependsOn;
use crate::id::BridgeId;

/// Controllers have tables 0 to 253. Open vSwitch keeps table 254 to itself, so here it stays empty.
pub(crate) const VISIBLE_TABLES: u8 = 254;

/// Work that counts as one plain request towards the end of a session's turn, in flows looked at.
const EFFORT_PER_REQUEST: usize = 256;

/// One bridge's tables, open to change.
pub(crate) struct Store {
    bridge: BridgeId,
    tables: Tables,
    tlv_table: Arc<TlvTable>,
    /// Only for the tables that have been configured.
    policies: BTreeMap<TableId, Policy>,
    indexes: index::Indexes,
    timers: expiry::Timers,
    learning: learning::Learning,
    journal: journal::Journal,
    commit: commit::Commit,
    /// Locked after the store, or without it.
    pub deferred: Arc<Mutex<Deferred>>,
    flows: usize,
    /// Whether saved tables are being loaded.
    is_restoring: bool,
    next_serial: u64,
    /// The work done since it was last taken, in flows looked at.
    effort: Cell<usize>,
}

impl Store {
    pub fn new(bridge: BridgeId) -> Self {
        let flows = (0..=TableId::MAX.0).map(|id| (TableId(id), Arc::<Table>::default())).collect();
        Self {
            bridge,
            tables: Tables { flows, ..Tables::default() },
            tlv_table: Arc::default(),
            policies: BTreeMap::new(),
            indexes: index::Indexes::default(),
            timers: expiry::Timers::default(),
            learning: learning::Learning::default(),
            journal: journal::Journal::default(),
            commit: commit::Commit::None,
            deferred: Arc::default(),
            flows: 0,
            is_restoring: false,
            next_serial: 0,
            effort: Cell::new(0),
        }
    }

    pub fn bridge(&self) -> BridgeId {
        self.bridge
    }

    pub fn tables(&self) -> &Tables {
        &self.tables
    }

    /// Every rule made from now on has at least this serial number.
    pub fn next_serial(&self) -> u64 {
        self.next_serial
    }

    /// Whether the memory budget lets something of `new` bytes take the place of one of `old`.
    fn has_memory(&self, new: usize, old: usize) -> bool {
        new <= old
            || if self.is_restoring {
                new <= MEMORY.free(Purpose::Flows)
            } else {
                MEMORY.check(Purpose::Flows, new).is_ok()
            }
    }

    /// Notes work that is worth looking at `flows` flows.
    fn add_effort(&self, flows: usize) {
        self.effort.set(self.effort.get().saturating_add(flows));
    }

    /// How many plain requests the work since the last call is worth.
    fn take_cost(&self) -> usize {
        self.effort.take() / EFFORT_PER_REQUEST
    }

    fn classifier(&self, table: TableId) -> Option<&Classifier<Arc<Rule>>> {
        self.tables.flows.get(&table).map(|table| &table.classifier)
    }

    fn table_mut(&mut self, table: TableId) -> Option<&mut Table> {
        self.tables.flows.get_mut(&table).map(Arc::make_mut)
    }

    fn find(&self, table: TableId, matcher: &Match, priority: u32) -> Option<&Arc<Rule>> {
        self.classifier(table)?.find(matcher, priority)
    }

    fn table_len(&self, table: TableId) -> usize {
        self.classifier(table).map_or(0, Classifier::len)
    }

    /// Puts `rule` in its table, and returns the one that it replaces. The caller writes the journal.
    fn link(&mut self, rule: &Arc<Rule>) -> Option<Arc<Rule>> {
        let old = self.table_mut(rule.table)?.classifier.insert(rule.clone());
        if let Some(old) = &old {
            self.forget(old);
        }
        self.remember(rule);
        old
    }

    fn remove(&mut self, rule: &Rule, reason: FlowRemovedReason) {
        let removed =
            self.table_mut(rule.table).and_then(|table| table.classifier.remove(&rule.matcher, rule.priority));
        if let Some(old) = removed {
            self.forget(&old);
            self.record(Change::Removed(old, reason));
        }
    }

    /// Enters a rule everywhere but in its classifier.
    fn remember(&mut self, rule: &Arc<Rule>) {
        self.flows += 1;
        self.indexes.insert(rule);
        self.learning.insert(rule);
        if !rule.is_permanent() {
            self.timers.insert(rule);
            if let Some(eviction) = self.eviction_mut(rule.table) {
                eviction.insert(rule);
            }
        }
    }

    fn forget(&mut self, rule: &Rule) {
        self.flows -= 1;
        self.indexes.remove(rule);
        self.learning.remove(rule);
        if !rule.is_permanent() {
            self.timers.remove(rule);
            if let Some(eviction) = self.eviction_mut(rule.table) {
                eviction.remove(rule);
            }
        }
    }

    /// Deletes every flow that controllers can see, every group and every meter.
    pub fn flush(&mut self) {
        coverage::Event::TablesFlushed.count();
        self.deferred.lock().discard();
        for rule in self.select(&Filter::new(TableId::ALL, &Match::default())) {
            self.remove(&rule, FlowRemovedReason::Delete);
        }
        self.delete_groups(GroupId::ALL);
        self.delete_meters(MeterId::ALL);
    }

    /// Notes a change to something other than a flow.
    fn touch(&mut self, on: DependsOn) {
        self.journal.dependencies.push(on);
    }
}
