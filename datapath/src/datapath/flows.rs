//! Reading and changing the megaflows of all threads.

use std::ops::Range;

use packet::FlowKey;

use super::Datapath;
use crate::cache::{FlowId, RootKey, millis};
use crate::clock::Nanos;
use crate::engine::Engine;
use crate::{Action, FlowDump, Invalidation, PortId, Translation};

/// Megaflows handled in one visit, which keeps each pause in forwarding to about a tenth of a millisecond.
const SLICE: FlowId = 1024;

impl Datapath {
    /// Calls `act` with each thread's engine, for one slice of its megaflows after another.
    fn each_slice(&self, mut act: impl FnMut(&mut Engine, Range<FlowId>, Nanos)) {
        for thread in self.control.lock().pool.threads() {
            let mut start = 0;
            while thread.visit(|worker, now| {
                act(&mut worker.engine, start..start + SLICE, now);
                worker.engine.cache.numbers().contains(&(start + SLICE))
            }) {
                start += SLICE;
            }
        }
    }

    /// Credits every account with all the traffic so far.
    pub fn sync_counters(&self) {
        self.each_slice(|engine, slice, now| engine.cache.sweep(slice, now, None));
    }

    /// Does now what the threads do each second: credits accounts and drops what has expired.
    pub fn sweep(&self) {
        self.conntrack().expire();
        self.each_slice(|engine, slice, now| engine.cache.sweep(slice, now, Some(engine.settings.max_idle)));
    }

    /// The megaflows, a slice at a time. One that comes or goes meanwhile may be left out.
    pub fn flow_slices(&self) -> impl Iterator<Item = Vec<FlowDump>> + use<> {
        let (datapath, mut position, mut start) = (self.clone(), 0, 0);
        std::iter::from_fn(move || {
            let control = datapath.control.lock();
            let thread = control.pool.threads().nth(position)?;
            let (flows, has_more) = thread.visit(|worker, now| {
                let cache = &mut worker.engine.cache;
                let flows = Vec::from_iter(cache.dump(start..start + SLICE, (thread.core, thread.is_polled()), now));
                (flows, cache.numbers().contains(&(start + SLICE)))
            });
            (position, start) = if has_more { (position, start + SLICE) } else { (position + 1, 0) };
            Some(flows)
        })
    }

    pub fn flows(&self) -> Vec<FlowDump> {
        self.flow_slices().flatten().collect()
    }

    pub fn flow_count(&self) -> usize {
        let mut count = 0;
        self.each_engine(|engine, _| count += engine.cache.len());
        count
    }

    pub fn flush_flows(&self) {
        coverage::Event::MegaflowsFlushed.count();
        self.each_engine(|engine, now| engine.cache.invalidate([Invalidation::All], now));
    }

    fn root_key(&self, key: &FlowKey) -> RootKey {
        let has_driver = self.port(PortId(key.in_port())).is_some_and(|port| port.driver.is_some());
        RootKey::of(key, has_driver && key.recirc_id() == 0)
    }

    /// Gives each thread this megaflow, in place of the one that `key` hits. Returns whether any took it.
    pub fn put_flow(&self, key: &FlowKey, mask: &FlowKey, actions: &[Action]) -> bool {
        let (root, mut installed) = (self.root_key(key), false);
        for thread in self.control.lock().pool.threads() {
            thread.visit(|worker, now| {
                let cache = &mut worker.engine.cache;
                let mut translation =
                    Translation { actions: actions.to_vec(), mask: mask.clone(), ..Translation::default() };
                cache.delete(root, key, now);
                installed |= cache.install(root, key, &mut translation, millis(now)).is_some();
                cache.reap(now);
            });
            thread.wake();
        }
        installed
    }

    /// Drops the megaflows that `key` hits. Returns whether there was one.
    pub fn delete_flow(&self, key: &FlowKey) -> bool {
        let (root, mut deleted) = (self.root_key(key), false);
        self.each_engine(|engine, now| deleted |= engine.cache.delete(root, key, now));
        deleted
    }
}
