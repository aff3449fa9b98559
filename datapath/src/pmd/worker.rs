//! One PMD thread's queues and its loop. It polls queues while traffic flows, and otherwise sleeps in epoll.

use std::sync::Arc;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags, EpollTimeout};
use parking_lot::MutexGuard;

use super::Pmd;
use super::turns::{Cost, Turn, Turns};
use crate::cache::FlowId;
use crate::clock::{Nanos, nanos};
use crate::common::Common;
use crate::engine::Engine;
use crate::slab::Slab;
use crate::stats::QueueCounter;
use crate::{Meter, PmdStats, PortId, RxQueue};

/// How long a queue is polled after its last packet: briefly, or for longer once it has delivered `STREAK` packets
/// without a pause, since a wake-up costs more than that much polling saves.
const LINGER: Nanos = 50_000;
const BUSY_LINGER: Nanos = 1_000_000;
const STREAK: usize = 64;
/// How often a busy thread asks epoll about its other queues.
const GLANCE_INTERVAL: Nanos = 30_000;
const SWEEP_INTERVAL: Nanos = 1_000_000_000;
/// Megaflows swept between two rounds of polling.
const SWEEP_SLICE: FlowId = 256;
/// With `max_sleep`, a round with fewer packets than this lengthens the nap.
const LIGHT_ROUND: usize = 16;

pub(super) const WAKE_TOKEN: u64 = u64::MAX;

pub(crate) struct Queue {
    pub port: PortId,
    pub number: usize,
    pub driver: Box<dyn RxQueue>,
    pub policers: Vec<Arc<Meter>>,
    pub affinity: Option<u32>,
    pub numa_node: Option<u32>,
    pub received: Arc<QueueCounter>,
    /// Time spent on its packets since it was last placed.
    pub busy: Nanos,
    pub problems: problems::Problems,
}

struct Polled {
    queue: Queue,
    /// It is in `Worker::active`.
    active: bool,
    /// Its descriptor is in the epoll set. A busy one is taken out, which spares its sender a callback per packet.
    watched: bool,
    had_packets: bool,
    streak: usize,
    last_packet: Nanos,
    turn: Turn,
}

pub(crate) struct Worker {
    pub engine: Engine,
    common: Arc<Common>,
    epoll: Arc<Epoll>,
    queues: Slab<Option<Polled>>,
    /// The queues that each round polls.
    active: Vec<u32>,
    /// How many queues have a descriptor.
    waitable: usize,
    turns: Turns,
    next_sweep: Nanos,
    sweep_cursor: Option<FlowId>,
    /// When the statistics were last cleared.
    pub since: Nanos,
    pub stopping: bool,
}

impl Worker {
    pub(super) fn new(common: Arc<Common>, engine: Engine, epoll: Arc<Epoll>) -> Self {
        Self {
            engine,
            since: common.clock.real_nanos(),
            common,
            epoll,
            queues: Slab::default(),
            active: Vec::new(),
            waitable: 0,
            turns: Turns::default(),
            next_sweep: 0,
            sweep_cursor: None,
            stopping: false,
        }
    }

    pub(super) fn now(&self) -> Nanos {
        self.common.clock.nanos()
    }

    pub fn add_queue(&mut self, queue: Queue) {
        self.waitable += usize::from(queue.driver.descriptor().is_some());
        let polled = Polled {
            queue,
            active: true,
            watched: false,
            had_packets: false,
            streak: 0,
            last_packet: 0,
            turn: Turn::default(),
        };
        self.active.push(self.queues.insert(Some(polled)));
    }

    pub fn take_queues(&mut self, wanted: impl Fn(&Queue) -> bool) -> Vec<Queue> {
        let mut taken = Vec::new();
        for index in 0..self.queues.end() {
            if self.queues[index].as_ref().is_some_and(|polled| wanted(&polled.queue))
                && let Some(mut polled) = self.queues.remove(index)
            {
                polled.unwatch(&self.epoll);
                self.waitable -= usize::from(polled.queue.driver.descriptor().is_some());
                self.active.retain(|&each| each != index);
                taken.push(polled.queue);
            }
        }
        taken
    }

    pub fn for_each_queue(&mut self, mut visit: impl FnMut(&mut Queue)) {
        for index in 0..self.queues.end() {
            if let Some(polled) = &mut self.queues[index] {
                visit(&mut polled.queue);
            }
        }
    }

    /// Forwards what waits on a port's queues, up to `bursts` from each.
    pub fn drain(&mut self, port: PortId, bursts: usize) {
        for index in 0..self.queues.end() {
            if self.queues[index].as_ref().is_some_and(|polled| polled.queue.port == port) {
                (0..bursts).any(|_| self.poll(index).packets == 0);
            }
        }
    }

    /// Receives and forwards one burst.
    #[inline]
    fn poll(&mut self, index: u32) -> Cost {
        let Some(polled) = &mut self.queues[index] else { return Cost::default() };
        let queue = &mut polled.queue;
        // Receiving is much of a busy queue's cost. An idle one is spared the reading of the clock.
        let start = polled.had_packets.then(|| self.common.clock.real_nanos());
        let packets = self.engine.receive(&mut *queue.driver);
        polled.had_packets = packets != 0;
        if packets == 0 {
            return Cost::default();
        }
        // The exact-match cache serves only trees that take about two probes or more.
        let effort = |stats: &PmdStats| [stats.upcalls, stats.lookups, stats.probes + 2 * stats.exact_hits];
        let (clock, before) = (&self.common.clock, effort(&self.engine.work.stats));
        let start = start.unwrap_or_else(|| clock.real_nanos());
        let bytes = self.engine.work.received_bytes(queue.port);
        self.engine.forward(queue.port, &mut *queue.driver, &queue.policers, clock.adjusted(start));
        queue.received.add(packets as u64, self.engine.work.received_bytes(queue.port) - bytes);
        let (end, after) = (clock.real_nanos(), effort(&self.engine.work.stats));
        let [upcalls, lookups, probes] = std::array::from_fn(|each| after[each] - before[each]);
        queue.busy += end - start;
        self.engine.work.stats.busy += Duration::from_nanos(end - start);
        polled.last_packet = end;
        polled.streak = polled.streak.saturating_add(packets);
        Cost { packets, time: end - start, end, upcalls, deep: probes * 2 > lookups * 3 }
    }

    /// Polls each active queue whose turn it is, and returns the number of packets.
    #[inline]
    fn round(&mut self, now: Nanos) -> usize {
        let mut packets = 0;
        for position in 0..self.active.len() {
            let index = self.active[position];
            if self.queues[index].as_ref().is_some_and(|polled| self.turns.is_due(polled.turn, now)) {
                let cost = self.poll(index);
                self.queues[index].iter_mut().for_each(|polled| self.turns.charge(&mut polled.turn, cost));
                packets += cost.packets;
            }
        }
        self.turns.end_round();
        packets
    }

    /// Hands quiet queues over to epoll, and takes busy ones from it.
    fn review_active(&mut self, now: Nanos) {
        self.active.retain(|&index| {
            let Some(polled) = &mut self.queues[index] else { return false };
            let busy = polled.streak >= STREAK;
            if now.saturating_sub(polled.last_packet) < if busy { BUSY_LINGER } else { LINGER } {
                if busy {
                    polled.unwatch(&self.epoll);
                }
            } else if polled.watch(&self.epoll, index) {
                (polled.active, polled.streak) = (false, 0);
            }
            polled.active
        });
    }

    fn activate(&mut self, events: &[EpollEvent], now: Nanos) {
        for event in events {
            let Some(index) = u32::try_from(event.data()).ok().filter(|&index| index < self.queues.end()) else {
                continue;
            };
            // A queue that is not watched has taken the place of the one that the event was for.
            let Some(polled) = self.queues[index].as_mut().filter(|polled| polled.watched) else { continue };
            if event.events().intersects(EpollFlags::EPOLLERR | EpollFlags::EPOLLHUP) && !polled.queue.driver.recover()
            {
                polled.unwatch(&self.epoll);
                polled.active = false;
                self.active.retain(|&each| each != index);
            } else if !polled.active {
                (polled.active, polled.last_packet) = (true, now);
                self.active.push(index);
            }
        }
    }

    /// Does a slice of the periodic sweep if one is due.
    #[inline]
    fn upkeep(&mut self, real: Nanos) {
        if real < self.next_sweep {
            return;
        }
        let (now, start) = (self.common.clock.adjusted(real), self.sweep_cursor.unwrap_or(0));
        self.engine.apply_invalidations(now);
        self.engine.cache.sweep(start..start + SWEEP_SLICE, now, Some(self.engine.settings.max_idle));
        let more =
            self.common.conntrack.sweep_slice(now) || self.engine.cache.numbers().contains(&(start + SWEEP_SLICE));
        self.sweep_cursor = more.then_some(start + SWEEP_SLICE);
        if self.sweep_cursor.is_none() {
            self.next_sweep = real + SWEEP_INTERVAL;
            self.engine.trim();
        }
    }

    /// With nothing to credit or expire, nothing needs waking for.
    fn sleep_limit(&self, now: Nanos) -> EpollTimeout {
        let wait = if self.engine.cache.len() > 0 || self.sweep_cursor.is_some() {
            self.next_sweep.saturating_sub(now)
        } else if self.common.conntrack.needs_sweeping() {
            nanos(self.common.conntrack.sweep_interval()).max(SWEEP_INTERVAL)
        } else {
            return EpollTimeout::NONE;
        };
        u16::try_from(wait.div_ceil(1_000_000)).unwrap_or(u16::MAX).into()
    }
}

impl Polled {
    /// Returns whether epoll now watches the queue.
    fn watch(&mut self, epoll: &Epoll, index: u32) -> bool {
        let add = |descriptor| epoll.add(descriptor, EpollEvent::new(EpollFlags::EPOLLIN, index.into())).is_ok();
        let driver = &self.queue.driver;
        if !self.watched && driver.descriptor().is_some_and(add) {
            self.watched = true;
            if !driver.second_descriptor().is_none_or(add) {
                self.unwatch(epoll);
            }
        }
        self.watched
    }

    fn unwatch(&mut self, epoll: &Epoll) {
        if std::mem::take(&mut self.watched) {
            for descriptor in self.queue.driver.descriptor().into_iter().chain(self.queue.driver.second_descriptor()) {
                // It fails only if the descriptor is not in the set.
                let _ = epoll.delete(descriptor);
            }
        }
    }
}

/// The thread's life. It holds the lock except while it sleeps, and offers it to visitors between rounds.
pub(super) fn run(pmd: &Pmd) {
    let mut worker = pmd.worker.lock();
    let (epoll, clock) = (Arc::clone(&worker.epoll), worker.common.clock.clone());
    let mut events = [EpollEvent::empty(); 64];
    let (mut now, mut next_glance, mut nap): (Nanos, Nanos, Nanos) = (0, 0, 0);
    while !worker.stopping {
        let packets = worker.round(now);
        now = clock.real_nanos();
        worker.upkeep(now);
        if worker.active.is_empty() || worker.waitable > 0 && (packets == 0 || now >= next_glance) {
            worker.review_active(now);
            let ready = if worker.active.is_empty() {
                let limit = worker.sleep_limit(now);
                let ready = MutexGuard::unlocked_fair(&mut worker, || epoll.wait(&mut events, limit));
                now = clock.real_nanos();
                ready
            } else {
                epoll.wait(&mut events, EpollTimeout::ZERO)
            };
            pmd.waker.reset();
            worker.activate(&events[..ready.unwrap_or(0)], now);
            next_glance = now + GLANCE_INTERVAL;
        }
        let max_sleep = if pmd.polled { nanos(worker.engine.settings.max_sleep.on(pmd.core)) } else { 0 };
        nap = if packets < LIGHT_ROUND { (nap + 1000).min(max_sleep) } else { 0 };
        if nap > 0 {
            MutexGuard::unlocked_fair(&mut worker, || std::thread::sleep(Duration::from_nanos(nap)));
        }
        MutexGuard::bump(&mut worker);
    }
}
