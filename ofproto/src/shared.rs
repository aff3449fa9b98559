//! What the control thread shares with PMD threads: the current snapshot, and the way to publish the next.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::{ArcSwap, Guard};
use datapath::{Datapath, Invalidation, WordMatch};
use openflow::FlowMod;
use packet::{FlowKey, KeyField};
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::dependency::{DependsOn, dependency_priority};
use crate::id::BridgeId;
use crate::snapshot::{BridgeSnapshot, PortKind, Snapshot};
use crate::tables::{Rule, Store};
use crate::tunnel::{Neighbors, Routes};

/// Beyond this many flow changes at once, testing each against the megaflows costs more than dropping the megaflows
/// of the tables concerned.
const MAX_PRECISE_CHANGES: usize = 1024;

/// The published state of every bridge.
pub struct Shared {
    datapath: Datapath,
    current: ArcSwap<Snapshot>,
    /// Held while a snapshot is replaced. Where a bridge's store is locked too, that comes first.
    writer: Mutex<()>,
    /// Snapshots that a PMD thread may still be reading, kept so that freeing many rules does not fall to it.
    retired: Mutex<Vec<Arc<Snapshot>>>,
    routes: Routes,
    neighbors: Neighbors,
}

impl Shared {
    pub(crate) fn new(datapath: Datapath) -> Self {
        let (routes, neighbors) = (Routes::new(datapath.clone()), Neighbors::new(datapath.clone()));
        Self {
            datapath,
            routes,
            neighbors,
            current: ArcSwap::default(),
            writer: Mutex::new(()),
            retired: Mutex::default(),
        }
    }

    pub fn datapath(&self) -> &Datapath {
        &self.datapath
    }

    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    pub fn neighbors(&self) -> &Neighbors {
        &self.neighbors
    }

    pub fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.current.load()
    }

    /// Publishes a change, and returns the snapshot before it. The caller then invalidates what it affects.
    pub(crate) fn update(&self, change: impl FnOnce(&mut Snapshot)) -> Arc<Snapshot> {
        let _writer = self.writer.lock();
        let mut next = Snapshot::clone(&self.current.load());
        change(&mut next);
        self.current.swap(Arc::new(next))
    }

    pub(crate) fn update_bridge(&self, bridge: BridgeId, change: impl FnOnce(&mut BridgeSnapshot)) -> Arc<Snapshot> {
        self.update(|snapshot| {
            if let Some(bridge) = snapshot.bridges.get_mut(&bridge) {
                change(Arc::make_mut(bridge));
            }
        })
    }

    pub(crate) fn invalidate(&self, dependencies: impl IntoIterator<Item = DependsOn>) {
        self.datapath.invalidate(dependencies.into_iter().flat_map(|on| on.invalidations()));
    }

    /// Makes a store's changes take effect, and says whether it had any.
    pub(crate) fn publish(&self, store: &mut Store) -> bool {
        let Some((changes, dependencies)) = store.take_changes() else { return false };
        let id = store.bridge();
        let old = self.update_bridge(id, |bridge| {
            bridge.tables = store.tables().clone();
            bridge.tlv_table = store.tlv_table().clone();
        });
        self.invalidate(dependencies);
        if changes.len() > MAX_PRECISE_CHANGES {
            let tables: BTreeSet<_> = changes.iter().map(|change| change.rule().table).collect();
            self.invalidate(tables.into_iter().map(|table| DependsOn::Table(id, table)));
            self.retire(old);
        } else if let Some(bridge) = self.snapshot().bridges.get(&id) {
            let gone = changes.iter().filter_map(|change| Some((change.before()?, true)));
            let added = changes.iter().filter_map(|change| Some((change.after()?, false)));
            let invalidations =
                |(rule, gone): (&Arc<Rule>, bool)| -> Vec<_> { rule_invalidations(bridge, rule, gone).collect() };
            self.datapath.invalidate(gone.chain(added).flat_map(invalidations));
        }
        true
    }

    pub(crate) fn retire(&self, snapshot: Arc<Snapshot>) {
        self.retired.lock().push(snapshot);
    }

    /// Frees the retired snapshots that nobody reads any more, and says whether others remain.
    pub(crate) fn collect(&self) -> bool {
        let mut retired = std::mem::take(&mut *self.retired.lock());
        retired.retain(|snapshot| Arc::strong_count(snapshot) > 1);
        let remain = !retired.is_empty();
        self.retired.lock().append(&mut retired);
        remain
    }

    /// Changes a bridge's flows from any thread, in effect before the datapath's next batch.
    fn change_flows<T>(&self, bridge: BridgeId, change: impl FnOnce(&mut Store) -> T) -> Option<T> {
        let store = self.snapshot().bridges.get(&bridge)?.store.clone();
        let mut store = store.lock();
        let result = change(&mut store);
        if self.publish(&mut store) {
            // The control thread has timers to set and controllers to tell.
            self.datapath.wake();
        }
        Some(result)
    }

    /// Carries out a `learn` action. Returns the flow now in the table, or `None` if `limit` or the table refused it.
    pub fn learn(&self, bridge: BridgeId, request: FlowMod, limit: u32, now: Instant) -> Option<Arc<Rule>> {
        self.change_flows(bridge, |store| store.learn(request, limit, now.into()))?
    }

    /// Carries out a `fin_timeout` action.
    pub fn fin_timeout(&self, bridge: BridgeId, rule: &Rule, idle_timeout: u16, hard_timeout: u16) {
        self.change_flows(bridge, |store| store.reduce_timeouts(rule, idle_timeout, hard_timeout));
    }
}

/// What drops the megaflows that `rule` can affect by coming or, if `gone`, by going.
fn rule_invalidations(bridge: &BridgeSnapshot, rule: &Rule, gone: bool) -> impl Iterator<Item = Invalidation> + use<> {
    let key_words = rule.matcher.words().iter().filter(|word| usize::from(word.index) < FlowKey::WORDS);
    let mut tests: SmallVec<_> =
        key_words.map(|word| WordMatch { word: word.index.into(), value: word.value, mask: word.mask }).collect();
    if let Some(port) = rule.matcher.in_port() {
        // A lookup with any input port but the datapath's own marks that as rewritten, and so passes this test.
        let device = match bridge.ports.get(&port).map(|port| &port.kind) {
            Some(PortKind::Device(device)) => device.0,
            _ => u32::MAX,
        };
        let place = |bits: u32| u64::from(bits) << KeyField::InPort.shift();
        tests.push(WordMatch { word: KeyField::InPort.word(), value: place(device), mask: place(u32::MAX) });
    }
    let on = DependsOn::Table(bridge.id, rule.table).into();
    let lookups = Invalidation::Rule { on, priority: dependency_priority(rule.priority), tests };
    let learners = gone.then(|| {
        let flow = DependsOn::learned_flow(bridge.id, rule.table, &rule.matcher, rule.priority);
        [flow, DependsOn::Vacancy(bridge.id, rule.table)].map(|on| Invalidation::Dependents(on.into()))
    });
    [lookups].into_iter().chain(learners.into_iter().flatten())
}
