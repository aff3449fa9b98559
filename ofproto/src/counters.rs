//! Packet and byte counts, which outlive the rule, group or table version that they were made for.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use openflow::message::Counts;

use crate::time::{AtomicMoment, Moment};

/// Counts that megaflows credit from any thread. They are current after `Datapath::sync_counters`.
#[derive(Debug, Default)]
pub struct Counters {
    packets: AtomicU64,
    bytes: AtomicU64,
    used: AtomicMoment,
}

impl Counters {
    /// Adds packets, the last of which was seen at `used`.
    pub fn credit(&self, packets: u64, bytes: u64, used: Instant) {
        if packets > 0 {
            self.packets.fetch_add(packets, Ordering::Relaxed);
            self.bytes.fetch_add(bytes, Ordering::Relaxed);
            self.used.advance(used.into());
        }
    }

    /// Counts of zero, for a flow whose idle time counts from `used`.
    pub(crate) fn idle_since(used: Moment) -> Self {
        Self { used: AtomicMoment::new(used), ..Self::default() }
    }

    /// Adds what a predecessor had counted.
    pub(crate) fn add(&self, earlier: &Self) {
        self.packets.fetch_add(earlier.packets(), Ordering::Relaxed);
        self.bytes.fetch_add(earlier.bytes(), Ordering::Relaxed);
        self.used.advance(earlier.used());
    }

    pub(crate) fn counts(&self) -> Counts {
        Counts { packets: self.packets(), bytes: self.bytes() }
    }

    pub fn packets(&self) -> u64 {
        self.packets.load(Ordering::Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// When the last packet was seen; long ago if there was none.
    pub fn used(&self) -> Moment {
        self.used.get()
    }
}

impl carry::Carry for Counters {
    fn put(&self, out: &mut carry::Writer) {
        let Self { packets, bytes, used } = self;
        out.put(&(packets.load(Ordering::Relaxed), bytes.load(Ordering::Relaxed), used.get()));
    }

    fn get(input: &mut carry::Reader<'_>) -> carry::Result<Self> {
        let (packets, bytes, used): (u64, u64, _) = input.get()?;
        Ok(Self { packets: packets.into(), bytes: bytes.into(), used: AtomicMoment::new(used) })
    }
}
