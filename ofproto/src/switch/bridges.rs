//! The bridges, and which of them have something to do. Only those get a turn, so idle ones cost nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::time::Instant;

use super::Switch;
use crate::bridge::Bridge;
use crate::config::SwitchConfig;
use crate::id::BridgeId;
use crate::timers::Timers;

/// Whoever borrows a bridge to change it thereby gives it a turn.
pub(super) struct Bridges {
    all: BTreeMap<BridgeId, Bridge>,
    changed: BTreeSet<BridgeId>,
    /// This and the rest are as of each bridge's last turn.
    deadlines: Timers<BridgeId>,
    flows: BTreeMap<BridgeId, usize>,
    pub total_flows: usize,
    pub in_band: BTreeSet<BridgeId>,
    l2_status_changed: BTreeSet<BridgeId>,
}

impl Deref for Bridges {
    type Target = BTreeMap<BridgeId, Bridge>;

    fn deref(&self) -> &Self::Target {
        &self.all
    }
}

impl Bridges {
    pub fn new() -> Self {
        let (all, changed, flows, in_band, l2_status_changed) = Default::default();
        Self { all, changed, deadlines: Timers::new(), flows, total_flows: 0, in_band, l2_status_changed }
    }

    pub fn insert(&mut self, id: BridgeId, bridge: Bridge) {
        self.changed.insert(id);
        self.all.insert(id, bridge);
    }

    pub fn remove(&mut self, id: &BridgeId) -> Option<Bridge> {
        self.in_band.remove(id);
        self.deadlines.set(*id, None);
        self.total_flows -= self.flows.remove(id).unwrap_or(0);
        self.all.remove(id)
    }

    pub fn get_mut(&mut self, id: &BridgeId) -> Option<&mut Bridge> {
        self.changed.insert(*id);
        self.all.get_mut(id)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut Bridge> {
        self.wake_all();
        self.all.values_mut()
    }

    pub fn wake_all(&mut self) {
        self.changed.extend(self.all.keys());
    }

    /// Calls `turn` with each bridge that has been changed or is due, oldest first.
    pub fn run(&mut self, config: &SwitchConfig, now: Instant, mut turn: impl FnMut(&mut Bridge)) {
        self.changed.extend(std::iter::from_fn(|| self.deadlines.pop_due(now)));
        while let Some(id) = self.changed.pop_first() {
            let Some(bridge) = self.all.get_mut(&id) else { continue };
            turn(bridge);
            self.deadlines.set(id, bridge.next_deadline(config));
            _ = if bridge.has_in_band_control() { self.in_band.insert(id) } else { self.in_band.remove(&id) };
            self.l2_status_changed.extend(bridge.l2.has_status_changes().then_some(id));
            let flows = bridge.usage().flows;
            self.total_flows = self.total_flows + flows - self.flows.insert(id, flows).unwrap_or(0);
        }
    }

    pub fn next_deadline(&self, config: &SwitchConfig) -> Option<Instant> {
        let changed = self.changed.iter().filter_map(|id| self.all.get(id)?.next_deadline(config));
        changed.chain(self.deadlines.next()).min()
    }
}

impl Switch {
    /// Moves a bridge that has no interfaces or sessions yet into a switch of its own, for long work on another thread.
    /// That switch must not be run.
    pub fn lend_bridge(&mut self, id: BridgeId) -> Self {
        let mut loan = Self::empty(self.shared.clone(), self.translator.clone());
        self.bridges.remove(&id).into_iter().for_each(|bridge| loan.bridges.insert(id, bridge));
        loan
    }

    pub fn take_back(&mut self, loan: Self) {
        loan.bridges.all.into_iter().for_each(|(id, bridge)| self.bridges.insert(id, bridge));
    }

    /// The bridges that have had [status changes](crate::l2::Bridge::has_status_changes) in a run since the last call.
    pub fn take_l2_status_changed(&mut self) -> BTreeSet<BridgeId> {
        std::mem::take(&mut self.bridges.l2_status_changed)
    }
}
