//! Counters. Each thread keeps its own, and readers add them up.

use std::ops::AddAssign;
use std::time::Duration;

use crate::{DropReason, Traffic};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PortCounters {
    pub rx: Traffic,
    pub tx: Traffic,
    pub rx_dropped: u64,
    pub tx_dropped: u64,
    pub rx_errors: u64,
    pub tx_errors: u64,
}

impl AddAssign for PortCounters {
    fn add_assign(&mut self, other: Self) {
        self.rx.add(other.rx.packets, other.rx.bytes);
        self.tx.add(other.tx.packets, other.tx.bytes);
        self.rx_dropped += other.rx_dropped;
        self.tx_dropped += other.tx_dropped;
        self.rx_errors += other.rx_errors;
        self.tx_errors += other.tx_errors;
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
