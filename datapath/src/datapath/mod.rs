//! The handle through which the rest of the daemon drives the datapath.

mod flows;
mod handover;
mod ports;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use packet::FlowKey;
use parking_lot::{Mutex, RwLock};

pub use self::ports::PortInfo;
use self::ports::Registry;
use crate::clock::Nanos;
use crate::common::{Common, Inbox};
use crate::conntrack::Conntrack;
use crate::engine::Engine;
use crate::pmd::Pool;
use crate::punt::PuntQueues;
use crate::{Action, Clock, Invalidation, Observer, PmdInfo, PmdStats, Punt, Settings, SlowPath};

/// Most methods wait for PMD threads to finish a round, so their caller must hold no lock that the slow path or an
/// account takes. Those that never wait say so.
#[derive(Clone)]
pub struct Datapath {
    common: Arc<Common>,
    control: Arc<Mutex<Control>>,
}

struct Control {
    pool: Pool,
    /// Runs packets on the caller's thread. It caches nothing, so it needs no upkeep.
    inline: Engine,
    registry: Registry,
    /// Whether `execute` does nothing.
    is_muted: bool,
}

impl Control {
    /// Visits the inline engine and each thread's.
    fn each_engine(&mut self, now: Nanos, mut act: impl FnMut(&mut Engine, Nanos)) {
        act(&mut self.inline, now);
        self.pool.threads().for_each(|thread| thread.visit(|worker, now| act(&mut worker.engine, now)));
    }

    fn stop_threads(&mut self) {
        drop(self.pool.take(|_| true));
        self.pool.tidy();
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        self.stop_threads();
    }
}

impl Datapath {
    pub fn new(clock: Clock) -> io::Result<Self> {
        let common = Arc::new(Common {
            conntrack: Conntrack::new(clock.clone()),
            clock,
            punts: PuntQueues::new()?,
            ports: RwLock::default(),
            inboxes: ArcSwap::default(),
        });
        let inline = Engine::new(Arc::clone(&common), Settings { flow_limit: 0, ..Settings::default() });
        let control =
            Control { pool: Pool::new(Arc::clone(&common))?, inline, registry: Registry::default(), is_muted: false };
        Ok(Self { common, control: Arc::new(Mutex::new(control)) })
    }

    fn each_engine(&self, act: impl FnMut(&mut Engine, Nanos)) {
        self.control.lock().each_engine(self.common.clock.nanos(), act);
    }

    /// Never waits.
    pub fn clock(&self) -> &Clock {
        &self.common.clock
    }

    /// Never waits for a round.
    pub fn conntrack(&self) -> &Conntrack {
        &self.common.conntrack
    }

    pub fn set_slow_path(&self, slow_path: Arc<dyn SlowPath>) {
        self.each_engine(|engine, _| engine.slow_path = Some(Arc::clone(&slow_path)));
        self.control.lock().pool.slow_path = Some(slow_path);
        self.invalidate([Invalidation::All]);
    }

    pub fn set_observer(&self, observer: Option<Arc<dyn Observer>>) {
        self.each_engine(|engine, _| engine.work.observer.clone_from(&observer));
        self.control.lock().pool.observer = observer;
    }

    /// Stops the threads, closes the ports and lets go of the slow path, which may itself hold this datapath.
    pub fn shutdown(&self) {
        self.control.lock().stop_threads();
        self.ports().into_iter().for_each(|port| self.remove_port(port.id));
        let mut control = self.control.lock();
        let slow_paths = (control.pool.slow_path.take(), control.inline.slow_path.take());
        drop(control);
        drop(slow_paths);
    }

    pub fn settings(&self) -> Settings {
        self.control.lock().pool.settings.clone()
    }

    pub fn configure(&self, mut settings: Settings) {
        settings.flow_limit = settings.flow_limit.min(Settings::MAX_FLOW_LIMIT);
        settings.vlan_limit = settings.vlan_limit.clamp(1, packet::MAX_VLANS);
        let control = &mut *self.control.lock();
        let old = std::mem::replace(&mut control.pool.settings, settings.clone());
        if old == settings {
            return;
        }
        control.inline.settings.vlan_limit = settings.vlan_limit;
        for thread in control.pool.threads() {
            thread.visit(|worker, now| {
                let engine = &mut worker.engine;
                (engine.cache.limit, engine.cache.exact_match) = (settings.flow_limit, settings.exact_match);
                engine.settings = settings.clone();
                if engine.cache.len() > settings.flow_limit || old.vlan_limit != settings.vlan_limit {
                    engine.cache.invalidate([Invalidation::All], now);
                }
            });
        }
        if old.pmd_cores != settings.pmd_cores {
            report(control.pool.rebalance());
        }
    }

    /// Drops the megaflows that a change affects, before any thread looks up another batch. Never waits.
    pub fn invalidate(&self, invalidations: impl IntoIterator<Item = Invalidation>) {
        let some: smallvec::SmallVec<[Invalidation; 2]> = invalidations.into_iter().take(Inbox::CAPACITY + 1).collect();
        if !some.is_empty() {
            self.common.inboxes.load().iter().for_each(|inbox| inbox.post(&some));
        }
    }

    /// Runs `actions` on `packet`, on this thread. The packet type, input port and other metadata come from `metadata`.
    pub fn execute(&self, packet: &[u8], metadata: &FlowKey, actions: &[Action]) {
        coverage::Event::PacketExecuted.count();
        let mut control = self.control.lock();
        if !control.is_muted {
            control.inline.execute(packet, metadata, actions, self.common.clock.nanos());
        }
    }

    /// Readable while punts wait, and after [`wake`](Self::wake), until [`take_punts`](Self::take_punts).
    pub fn punt_descriptor(&self) -> BorrowedFd<'_> {
        self.common.punts.as_fd()
    }

    /// Up to `limit` of each class. Never waits for a round.
    pub fn take_punts(&self, limit: usize) -> Vec<Punt> {
        self.common.punts.take(limit)
    }

    /// Wakes the control thread. Never waits.
    pub fn wake(&self) {
        self.common.punts.wake();
    }

    /// Whether [`Self::wake`] has been called since this last was. Call it after [`Self::take_punts`].
    pub fn take_wake_up(&self) -> bool {
        self.common.punts.take_wake_up()
    }

    /// Never waits for a round.
    pub fn thread_count(&self) -> usize {
        self.control.lock().pool.threads().count()
    }

    pub fn pmds(&self) -> Vec<PmdInfo> {
        self.control.lock().pool.describe()
    }

    /// What all threads have counted since the start. Clearing their statistics does not change it.
    pub fn totals(&self) -> PmdStats {
        let mut control = self.control.lock();
        let mut totals = control.pool.past_stats.clone();
        control.each_engine(0, |engine, _| totals += &engine.work.stats);
        totals
    }

    pub fn clear_pmd_stats(&self) {
        self.control.lock().pool.clear_stats();
    }

    /// Spreads the receive queues over the threads by their measured load.
    pub fn rebalance(&self) {
        report(self.control.lock().pool.rebalance());
    }

    /// Rebalances if that would relieve the busiest polling thread by a quarter. Returns whether it did.
    pub fn rebalance_if_uneven(&self) -> bool {
        let uneven = self.control.lock().pool.is_uneven();
        if uneven {
            self.rebalance();
        }
        uneven
    }

    /// Names a thread that has died, or that does not finish a round within `patience`.
    pub fn check_health(&self, patience: Duration) -> Result<(), String> {
        let control = self.control.try_lock_for(patience);
        let control = control.ok_or_else(|| format!("the control thread has waited {patience:?} for a PMD thread"))?;
        control.pool.threads().try_for_each(|thread| thread.check_health(patience))
    }
}

fn report(placement: io::Result<()>) {
    if let Err(error) = placement {
        log::error!("cannot start a PMD thread, so some ports receive nothing: {error}");
    }
}
