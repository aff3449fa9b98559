//! What the control thread shares with PMD threads: the current snapshot, and the way to publish the next.

use std::collections::BTreeSet;
use std::mem;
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
use crate::tables::{Change, Deferred, Learned, Rule, Store};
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
        // Most is caught up with while PMD threads can still add to it. None may be missing from the new snapshot.
        let queue = store.deferred.clone();
        let most = mem::take(&mut *queue.lock());
        store.apply_deferred(most);
        let mut rest = queue.lock();
        store.apply_deferred(mem::take(&mut rest));
        let Some((changes, dependencies)) = store.take_changes() else { return false };
        let id = store.bridge();
        let old = self.update_bridge(id, |bridge| {
            bridge.tables = store.tables().clone();
            bridge.tlv_table = store.tlv_table().clone();
        });
        drop(rest);
        self.invalidate(dependencies);
        if changes.len() > MAX_PRECISE_CHANGES {
            let tables: BTreeSet<_> = changes.iter().map(|change| change.rule().table).collect();
            self.invalidate(tables.into_iter().map(|table| DependsOn::Table(id, table)));
            self.retire(old);
        } else {
            self.invalidate_flows(id, &changes);
        }
        true
    }

    fn invalidate_flows(&self, bridge: BridgeId, changes: &[Change]) {
        if let Some(bridge) = self.snapshot().bridges.get(&bridge) {
            let gone = changes.iter().filter_map(|change| Some((change.before()?, true)));
            let added = changes.iter().filter_map(|change| Some((change.after()?, false)));
            self.datapath.invalidate(gone.chain(added).flat_map(|(rule, gone)| rule_invalidations(bridge, rule, gone)));
        }
    }

    pub(crate) fn retire(&self, snapshot: Arc<Snapshot>) {
        self.retired.lock().push(snapshot);
    }

    /// Frees the retired snapshots that nobody reads any more, and says whether others remain.
    pub(crate) fn collect(&self) -> bool {
        let mut retired = mem::take(&mut *self.retired.lock());
        retired.retain(|snapshot| Arc::strong_count(snapshot) > 1);
        let remain = !retired.is_empty();
        self.retired.lock().append(&mut retired);
        remain
    }

    /// Changes a bridge's flows from any thread, in effect before the datapath's next batch. If the store is busy,
    /// `defer` stands in for `change`. Either is given `request`.
    fn change_flows<R, T>(
        &self,
        bridge: BridgeId,
        request: R,
        change: impl FnOnce(&mut Store, R) -> T,
        defer: impl FnOnce(&mut Deferred, R) -> T,
    ) -> Option<T> {
        let store = self.snapshot().bridges.get(&bridge)?.store.clone();
        let (result, changed) = match store.lock_unless_busy() {
            Some(mut store) => (change(&mut store, request), self.publish(&mut store)),
            None => (defer(&mut store.deferred.lock(), request), true),
        };
        if changed {
            // The control thread has timers to set and controllers to tell.
            self.datapath.wake();
        }
        Some(result)
    }

    /// Carries out a `learn` action. Returns the flow now in the table, or `None` if `limit` or the table refused it.
    pub fn learn(&self, bridge: BridgeId, request: FlowMod, limit: u32, now: Instant) -> Option<Arc<Rule>> {
        let provisionally = |deferred: &mut Deferred, request: FlowMod| {
            let table = self.snapshot().bridges.get(&bridge)?.tables.flows.get(&request.table)?.clone();
            match deferred.learn(&table, request, limit, now.into()) {
                Learned::Refused => None,
                Learned::Refreshed(rule) => Some(rule),
                Learned::Changed(change) => Some(self.publish_provisional(bridge, change)),
            }
        };
        self.change_flows(
            bridge,
            request,
            |store, request| store.learn(request, limit, None, now.into()),
            provisionally,
        )?
    }

    fn publish_provisional(&self, bridge: BridgeId, change: Change) -> Arc<Rule> {
        let rule = change.rule().clone();
        self.update_bridge(bridge, |bridge| {
            if let Some(table) = bridge.tables.flows.get_mut(&rule.table) {
                Arc::make_mut(table).classifier.insert(rule.clone());
            }
        });
        self.invalidate_flows(bridge, &[change]);
        rule
    }

    /// Carries out a `fin_timeout` action.
    pub fn fin_timeout(&self, bridge: BridgeId, rule: &Rule, idle: u16, hard: u16) {
        self.change_flows(
            bridge,
            rule,
            |store, rule| store.reduce_timeouts(rule, idle, hard),
            |deferred, rule| deferred.reduce_timeouts(rule, idle, hard),
        );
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
