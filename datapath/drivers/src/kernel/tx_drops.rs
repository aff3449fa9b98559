//! Counts the frames that the kernel accepted for sending and then dropped: in the queueing discipline, while cutting
//! an aggregate, or in the NIC's driver.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::netlink::{Link, tc};

pub(crate) struct TxDrops {
    /// Frames that the switch has counted already, and that the kernel's counters include.
    reported: AtomicU64,
    totals: Mutex<Totals>,
}

struct Totals {
    /// The driver's and the discipline's counters, as last read.
    last: [u64; 2],
    dropped: u64,
    unreported: u64,
}

fn read(link: &Link) -> [u64; 2] {
    [link.stats.tx_dropped, if link.has_queue { tc::root_drops(link.index).unwrap_or(0) } else { 0 }]
}

impl TxDrops {
    pub(crate) fn new(link: &Link) -> Self {
        let totals = Totals { last: read(link), dropped: 0, unreported: 0 };
        Self { reported: AtomicU64::new(0), totals: Mutex::new(totals) }
    }

    pub(crate) fn note_reported(&self, frames: usize) {
        self.reported.fetch_add(frames as u64, Relaxed);
    }

    /// The drops that no send has told of. `link` is `None` once the NIC has gone.
    pub(crate) fn unreported(&self, link: Option<&Link>) -> u64 {
        let totals = &mut *self.totals.lock();
        let now = link.map_or(totals.last, read);
        // A new discipline counts from zero.
        let growth = now.into_iter().zip(totals.last).map(|(now, last)| now.checked_sub(last).unwrap_or(now));
        (totals.dropped, totals.last) = (totals.dropped + growth.sum::<u64>(), now);
        totals.unreported = totals.unreported.max(totals.dropped.saturating_sub(self.reported.load(Relaxed)));
        totals.unreported
    }
}
