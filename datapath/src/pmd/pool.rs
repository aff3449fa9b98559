//! Decides which thread serves which receive queue, and starts and stops threads as queues need them.
//!
//! Busy-polled queues go to threads pinned to the cores of `pmd-cpu-mask`. Queues that can wait in epoll have threads
//! of their own, so that their system calls never hold up a poller. Those use the same cores while no poller does.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use problems::{Problems, problem};

use super::numa::{node_of, polling_cores};
use super::{Queue, Thread};
use crate::cache::Cache;
use crate::clock::Nanos;
use crate::common::Common;
use crate::engine::Engine;
use crate::{Observer, PmdStats, PortCounters, PortId, Settings, SlowPath};

#[derive(Debug, Clone)]
pub struct PmdInfo {
    pub core: u32,
    pub numa_node: u32,
    /// Its longest nap when it has little to do.
    pub max_sleep: Duration,
    /// It busy-polls, as opposed to sleeping until a kernel port has traffic.
    pub polled: bool,
    /// It serves a queue that is tied to its core.
    pub isolated: bool,
    pub stats: PmdStats,
    pub flows: usize,
    pub masks: usize,
    pub queues: Vec<QueueInfo>,
}

#[derive(Debug, Clone, Copy)]
pub struct QueueInfo {
    pub port: PortId,
    pub queue: usize,
    /// Time spent on its packets since it was placed or the statistics were cleared.
    pub busy: Duration,
}

struct Member {
    thread: Thread,
    queues: usize,
    tied: usize,
    /// The load of the queues that the last rebalance put here.
    load: Nanos,
    pinned: Option<bool>,
    problems: Problems,
}

pub(crate) struct Pool {
    common: Arc<Common>,
    members: Vec<Member>,
    /// The cores that the process could use when it started.
    allowed: Vec<u32>,
    pub settings: Settings,
    pub slow_path: Option<Arc<dyn SlowPath>>,
    pub observer: Option<Arc<dyn Observer>>,
    /// What stopped threads counted, and what has been cleared.
    pub past_stats: PmdStats,
    /// What stopped threads counted, by port number.
    pub past_counters: Vec<PortCounters>,
    /// While it is there, queues wait in it and no thread gets them.
    pub held: Option<Vec<Queue>>,
}

impl Pool {
    pub fn new(common: Arc<Common>) -> io::Result<Self> {
        let set = sched_getaffinity(Pid::from_raw(0))?;
        let cores = (0..CpuSet::count()).filter(|&core| set.is_set(core).unwrap_or(false));
        Ok(Self {
            common,
            members: Vec::new(),
            allowed: cores.filter_map(|core| u32::try_from(core).ok()).collect(),
            settings: Settings::default(),
            slow_path: None,
            observer: None,
            past_stats: PmdStats::default(),
            past_counters: Vec::new(),
            held: None,
        })
    }

    pub fn threads(&self) -> impl Iterator<Item = &Thread> {
        self.members.iter().map(|member| &member.thread)
    }

    /// The cores whose threads may serve a queue that is tied to none.
    fn cores_for(&self, queue: &Queue) -> Vec<u32> {
        match self.settings.pmd_cores.as_slice() {
            configured if queue.driver.is_polled() => {
                polling_cores(configured, &self.allowed, queue.numa_node, node_of)
            }
            [] => self.allowed[1.min(self.allowed.len() - 1)..].to_vec(),
            configured => configured.to_vec(),
        }
    }

    fn position(&self, core: u32, polled: bool) -> Option<usize> {
        self.members.iter().position(|member| member.thread.core == core && member.thread.pmd.polled == polled)
    }

    /// Gives each queue to the thread with the least to do, keeping the queues of one port apart.
    pub fn place(&mut self, queues: Vec<Queue>) -> io::Result<()> {
        if let Some(held) = &mut self.held {
            held.extend(queues);
            return Ok(());
        }
        let mut placed: Vec<(PortId, u32)> = Vec::new();
        let result = queues.into_iter().try_for_each(|mut queue| {
            let polled = queue.driver.is_polled();
            let cores = self.cores_for(&queue);
            let tie = queue.affinity.filter(|core| cores.contains(core) || self.settings.pmd_cores.contains(core));
            queue.problems.set(queue.affinity.filter(|_| tie.is_none()).map(|core| {
                let name = self.common.port(queue.port).map(|port| port.name.clone()).unwrap_or_default();
                let number = queue.number;
                problem!(
                    "pmd",
                    "{name}: core {core} of pmd-rxq-affinity is not in pmd-cpu-mask; another serves queue {number}"
                )
            }));
            placed.retain(|&(port, _)| port == queue.port);
            let burden = |&core: &u32| {
                let siblings = placed.iter().filter(|&&(_, each)| each == core).count();
                let member = self.position(core, polled).map(|at| &self.members[at]);
                member.map_or((false, 0, 0, 0), |member| {
                    (member.tied > 0, if queue.busy > 0 { member.load } else { 0 }, siblings, member.queues)
                })
            };
            let core = tie.or_else(|| cores.iter().copied().min_by_key(burden)).unwrap_or(0);
            placed.push((queue.port, core));
            let member = self.member(core, polled)?;
            member.queues += 1;
            member.tied += usize::from(queue.affinity == Some(core));
            member.load += std::mem::take(&mut queue.busy);
            member.thread.visit(|worker, _| worker.add_queue(queue));
            member.thread.wake();
            Ok(())
        });
        self.tidy();
        result
    }

    fn member(&mut self, core: u32, polled: bool) -> io::Result<&mut Member> {
        if let Some(at) = self.position(core, polled) {
            return Ok(&mut self.members[at]);
        }
        let mut engine = Engine::new(Arc::clone(&self.common), self.settings.clone());
        engine.slow_path = self.slow_path.clone();
        engine.work.observer = self.observer.clone();
        let inbox = Arc::clone(&engine.inbox);
        let thread = Thread::spawn(&self.common, engine, core, polled)?;
        self.common.inboxes.rcu(|inboxes| [inboxes.as_slice(), std::slice::from_ref(&inbox)].concat());
        let at = self.members.len();
        self.members.push(Member { thread, queues: 0, tied: 0, load: 0, pinned: None, problems: Problems::default() });
        Ok(&mut self.members[at])
    }

    /// Takes queues from their threads. Follow it with `place` or `tidy`.
    pub fn take(&mut self, wanted: impl Fn(&Queue) -> bool) -> Vec<Queue> {
        let mut all: Vec<Queue> =
            self.held.iter_mut().flat_map(|held| held.extract_if(.., |queue| wanted(queue))).collect();
        for member in &mut self.members {
            let taken = member.thread.visit(|worker, _| worker.take_queues(&wanted));
            member.queues -= taken.len();
            member.tied -= taken.iter().filter(|queue| queue.affinity == Some(member.thread.core)).count();
            all.extend(taken);
        }
        all
    }

    /// Stops the threads that have no queue, and puts the others on the right cores.
    pub fn tidy(&mut self) {
        for member in self.members.extract_if(.., |member| member.queues == 0) {
            member.thread.visit(|worker, now| {
                let engine = &mut worker.engine;
                engine.cache.invalidate([crate::Invalidation::All], now);
                self.past_stats += &engine.work.stats;
                add_counters(&mut self.past_counters, engine);
                let others = |inboxes: &Arc<Vec<_>>| {
                    inboxes.iter().filter(|&each| !Arc::ptr_eq(each, &engine.inbox)).cloned().collect::<Vec<_>>()
                };
                self.common.inboxes.rcu(others);
            });
            member.thread.stop();
        }
        let pollers: Vec<u32> = self.threads().filter(|thread| thread.pmd.polled).map(|thread| thread.core).collect();
        let spare: Vec<u32> = self.allowed.iter().copied().filter(|core| !pollers.contains(core)).collect();
        for member in &mut self.members {
            let thread = &member.thread;
            let pin = thread.pmd.polled || pollers.is_empty() && !self.settings.pmd_cores.is_empty();
            if !pin {
                member.problems.clear();
                thread.confine(if spare.is_empty() { &self.allowed } else { &spare });
            } else if member.pinned != Some(true) && !thread.confine(&[thread.core]) {
                let core = thread.core;
                member.problems.set([problem!(
                    "pmd",
                    "cannot pin a PMD thread to core {core}, which this process may not use; it floats"
                )]);
            }
            member.pinned = Some(pin);
        }
    }

    /// Places every queue anew: tied ones first, and then the busiest.
    pub fn rebalance(&mut self) -> io::Result<()> {
        let mut queues = self.take(|_| true);
        queues.sort_by_key(|queue| (queue.affinity.is_none(), std::cmp::Reverse(queue.busy), queue.port, queue.number));
        self.members.iter_mut().for_each(|member| member.load = 0);
        self.place(queues)
    }

    /// Whether a rebalance would take at least a quarter off the busiest polling thread of some NUMA node.
    pub fn is_uneven(&self) -> bool {
        let mut threads: Vec<PmdInfo> =
            self.describe().into_iter().filter(|info| info.polled && !info.isolated).collect();
        threads.sort_by_key(|info| info.numa_node);
        threads.chunk_by(|a, b| a.numa_node == b.numa_node).any(Self::are_uneven)
    }

    fn are_uneven(threads: &[PmdInfo]) -> bool {
        let busiest = threads.iter().map(|info| info.queues.iter().map(|queue| queue.busy).sum::<Duration>()).max();
        let mut queues: Vec<Duration> = threads.iter().flat_map(|info| &info.queues).map(|queue| queue.busy).collect();
        queues.sort_unstable();
        let mut loads = vec![Duration::ZERO; threads.len()];
        for busy in queues.into_iter().rev() {
            loads.iter_mut().min().into_iter().for_each(|lightest| *lightest += busy);
        }
        loads.into_iter().max().zip(busiest).is_some_and(|(balanced, busiest)| balanced * 4 < busiest * 3)
    }

    pub fn describe(&self) -> Vec<PmdInfo> {
        let describe = |member: &Member| {
            member.thread.visit(|worker, _| {
                let mut queues = Vec::new();
                worker.for_each_queue(|queue| {
                    queues.push(QueueInfo {
                        port: queue.port,
                        queue: queue.number,
                        busy: Duration::from_nanos(queue.busy),
                    });
                });
                let mut stats = worker.engine.work.stats.clone();
                stats.elapsed = Duration::from_nanos(self.common.clock.real_nanos() - worker.since);
                let (cache, thread): (&Cache, _) = (&worker.engine.cache, &member.thread);
                let (flows, masks) = (cache.len(), cache.mask_count());
                PmdInfo {
                    core: thread.core,
                    numa_node: node_of(thread.core),
                    max_sleep: self.settings.max_sleep.on(thread.core),
                    polled: thread.pmd.polled,
                    isolated: member.tied > 0,
                    stats,
                    flows,
                    masks,
                    queues,
                }
            })
        };
        let mut threads: Vec<PmdInfo> = self.members.iter().map(describe).collect();
        threads.sort_by_key(|info| (!info.polled, info.core));
        threads
    }

    pub fn clear_stats(&mut self) {
        for member in &self.members {
            member.thread.visit(|worker, _| {
                self.past_stats += &std::mem::take(&mut worker.engine.work.stats);
                worker.since = self.common.clock.real_nanos();
                worker.for_each_queue(|queue| queue.busy = 0);
            });
        }
    }
}

/// Adds what `engine` has counted to totals by port number.
pub(crate) fn add_counters(totals: &mut Vec<PortCounters>, engine: &Engine) {
    for (index, counters) in engine.port_counters().enumerate() {
        if index == totals.len() {
            totals.push(PortCounters::default());
        }
        totals[index] += counters;
    }
}
