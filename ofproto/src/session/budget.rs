//! The memory that all sessions share for requests that are not yet whole: open bundles, and multipart requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Unless the daemon sets another. It holds about two million bundled flows.
const DEFAULT_LIMIT: usize = 1 << 30;

pub(crate) struct Budget {
    limit: AtomicUsize,
    used: AtomicUsize,
}

impl Default for Budget {
    fn default() -> Self {
        Self { limit: DEFAULT_LIMIT.into(), used: 0.into() }
    }
}

impl Budget {
    pub fn set_limit(&self, bytes: usize) {
        self.limit.store(bytes, Ordering::Relaxed);
    }
}

/// A share of the budget, which goes back on drop.
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Reservation {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { budget: budget.clone(), bytes: 0 }
    }

    /// Takes `bytes` more, and says whether there were that many. Only the control thread calls it.
    pub fn grow(&mut self, bytes: usize) -> bool {
        let Budget { limit, used } = &*self.budget;
        let fits = bytes <= limit.load(Ordering::Relaxed).saturating_sub(used.load(Ordering::Relaxed));
        if fits {
            used.fetch_add(bytes, Ordering::Relaxed);
            self.bytes += bytes;
        }
        fits
    }

    pub fn release(&mut self) {
        self.budget.used.fetch_sub(std::mem::take(&mut self.bytes), Ordering::Relaxed);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.release();
    }
}
