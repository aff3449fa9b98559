//! The process's memory: locking it, and handing freed memory back to the kernel.

use std::time::{Duration, Instant};

use nix::sys::mman::{MlockAllFlags, mlockall};

/// Fewer flows than this leave too little free memory to bother with.
const MANY_FLOWS: usize = 5000;
/// How long deleted flows are given to be freed, which happens once the PMD threads have let go of them.
const GRACE: Duration = Duration::from_millis(500);

/// Notices when most of a large number of flows have gone.
#[derive(Default)]
pub(crate) struct Shrinkage {
    peak: usize,
    due: Option<Instant>,
}

impl Shrinkage {
    /// Whether it is time for [`release_unused`], now that there are this many `flows`.
    pub(crate) fn is_due(&mut self, flows: usize, now: Instant) -> bool {
        self.peak = self.peak.max(flows);
        if self.peak >= MANY_FLOWS && flows < self.peak / 2 {
            (self.peak, self.due) = (flows, Some(now + GRACE));
        }
        self.due.take_if(|due| *due <= now).is_some()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.due
    }
}

pub(crate) fn lock_all() {
    if let Err(error) = mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE) {
        log::error!("mlockall failed: {error}");
    }
}

/// Returns free pages in the middle of the heap, which glibc otherwise keeps for good after a burst of work.
#[allow(unsafe_code)]
pub(crate) fn release_unused() {
    // SAFETY: malloc_trim takes the allocator's own locks and touches only free memory.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
