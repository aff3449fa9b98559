//! The hash buckets of a bond, and the load on each.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::port_id::PortId;
use crate::shared::Shared;

const BUCKETS: usize = 256;
/// Threads beyond this many share a row, and may then lose a few counts, which only guide rebalancing.
const ROWS: usize = 16;

/// One thread's totals, on cache lines of their own.
#[repr(align(64))]
struct Row([AtomicU64; BUCKETS]);

/// The bytes sent through each bucket.
pub struct BucketLoads {
    rows: Box<[Row]>,
    taken: Mutex<[u64; BUCKETS]>,
}

impl Default for BucketLoads {
    fn default() -> Self {
        let rows = (0..ROWS).map(|_| Row(std::array::from_fn(|_| AtomicU64::new(0)))).collect();
        Self { rows, taken: Mutex::new([0; BUCKETS]) }
    }
}

impl BucketLoads {
    #[inline]
    pub fn add(&self, bucket: usize, bytes: u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static ROW: usize = THREADS.fetch_add(1, Relaxed) % ROWS);
        let total = &self.rows[ROW.with(|row| *row)].0[bucket % BUCKETS];
        total.store(total.load(Relaxed).wrapping_add(bytes), Relaxed);
    }

    /// Each bucket's bytes since the last call.
    pub fn take(&self) -> [u64; BUCKETS] {
        let mut taken = self.taken.lock();
        std::array::from_fn(|bucket| {
            let total = self.rows.iter().fold(0_u64, |sum, row| sum.wrapping_add(row.0[bucket].load(Relaxed)));
            total.saturating_sub(std::mem::replace(&mut taken[bucket], total))
        })
    }
}

/// The port of each bucket.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Buckets {
    pub ports: Arc<[PortId]>,
    pub loads: Shared<BucketLoads>,
}

impl Buckets {
    /// The port for a packet with this hash, whose bucket counts its bytes.
    #[inline]
    pub fn pick(&self, hash: u32, bytes: usize) -> Option<PortId> {
        let bucket = (hash as usize).checked_rem(self.ports.len())?;
        self.loads.add(bucket, bytes as u64);
        Some(self.ports[bucket])
    }
}

impl Deref for Buckets {
    type Target = [PortId];

    fn deref(&self) -> &[PortId] {
        &self.ports
    }
}
