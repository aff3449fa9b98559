//! Counters. Each thread keeps its own, and readers add them up.

use std::ops::AddAssign;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use crate::{DropReason, Traffic};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PortCounters {
    pub rx: Traffic,
    pub tx: Traffic,
    pub rx_dropped: u64,
    pub tx_dropped: u64,
    pub rx_errors: u64,
    pub tx_errors: u64,
    /// Those of `rx_dropped` and `tx_dropped` that exceeded a policer's rate, or the MTU.
    pub rx_policed: u64,
    pub tx_policed: u64,
    pub tx_too_long: u64,
}

impl AddAssign for PortCounters {
    fn add_assign(&mut self, other: Self) {
        self.rx.add(other.rx.packets, other.rx.bytes);
        self.tx.add(other.tx.packets, other.tx.bytes);
        self.rx_dropped += other.rx_dropped;
        self.tx_dropped += other.tx_dropped;
        self.rx_errors += other.rx_errors;
        self.tx_errors += other.tx_errors;
        self.rx_policed += other.rx_policed;
        self.tx_policed += other.tx_policed;
        self.tx_too_long += other.tx_too_long;
    }
}

/// One thread's count of what passed through a queue. Only its holder writes it.
#[derive(Default)]
pub(crate) struct QueueCounter(CachePadded<[AtomicU64; 2]>);

impl QueueCounter {
    #[inline]
    pub fn add(&self, packets: u64, bytes: u64) {
        self.0.iter().zip([packets, bytes]).for_each(|(count, more)| count.store(count.load(Relaxed) + more, Relaxed));
    }
}

/// The counters of a port's queues in one direction, each with its queue's number.
#[derive(Default)]
pub(crate) struct QueueCounters(Mutex<Vec<(usize, Arc<QueueCounter>)>>);

impl QueueCounters {
    /// A counter for queue `number` that nobody else holds.
    pub fn take(&self, number: usize) -> Arc<QueueCounter> {
        let mut all = self.0.lock();
        let free = all.iter_mut().position(|(queue, counter)| *queue == number && Arc::get_mut(counter).is_some());
        let at = free.unwrap_or_else(|| {
            all.push((number, Arc::default()));
            all.len() - 1
        });
        Arc::clone(&all[at].1)
    }

    /// By queue number. There is always a queue 0.
    pub fn totals(&self) -> Vec<Traffic> {
        let mut totals = vec![Traffic::default()];
        for (number, counter) in self.0.lock().iter() {
            totals.resize(totals.len().max(number + 1), Traffic::default());
            totals[*number].add(counter.0[0].load(Relaxed), counter.0[1].load(Relaxed));
        }
        totals
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PmdStats {
    pub received: u64,
    /// Receives that returned packets.
    pub rx_bursts: u64,
    pub recirculated: u64,
    /// Each is an exact-match hit, a megaflow hit or an upcall.
    pub lookups: u64,
    pub exact_hits: u64,
    /// Hash tables that the megaflow classifier read.
    pub probes: u64,
    pub upcalls: u64,
    /// Upcalls that made no megaflow because the cache was full.
    pub not_cached: u64,
    pub sent: u64,
    pub tx_bursts: u64,
    /// Time spent on packets, from their receipt on.
    pub busy: Duration,
    /// Time over which all this was counted.
    pub elapsed: Duration,
    drops: [u64; DropReason::ALL.len()],
}

impl PmdStats {
    pub fn megaflow_hits(&self) -> u64 {
        self.lookups - self.exact_hits - self.upcalls
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }

    pub(crate) fn count_drops(&mut self, reason: DropReason, packets: u64) {
        self.drops[reason as usize] += packets;
    }
}

impl AddAssign<&Self> for PmdStats {
    fn add_assign(&mut self, other: &Self) {
        self.received += other.received;
        self.rx_bursts += other.rx_bursts;
        self.recirculated += other.recirculated;
        self.lookups += other.lookups;
        self.exact_hits += other.exact_hits;
        self.probes += other.probes;
        self.upcalls += other.upcalls;
        self.not_cached += other.not_cached;
        self.sent += other.sent;
        self.tx_bursts += other.tx_bursts;
        self.busy += other.busy;
        self.elapsed += other.elapsed;
        self.drops.iter_mut().zip(other.drops).for_each(|(drops, more)| *drops += more);
    }
}

carry::record!(PortCounters {
    rx,
    tx,
    rx_dropped,
    tx_dropped,
    rx_errors,
    tx_errors,
    rx_policed,
    tx_policed,
    tx_too_long
});
