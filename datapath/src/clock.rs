//! The daemon's one source of time. It is monotonic, so a jump of the wall clock expires nothing, and tests can stop
//! and warp it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

#[derive(Debug, Clone)]
pub struct Clock(Arc<State>);

#[derive(Debug)]
struct State {
    start: Instant,
    /// Real nanoseconds from `start` at which the clock stopped, or `u64::MAX`.
    stopped_at: AtomicU64,
    warped: AtomicU64,
}

/// Nanoseconds since the clock was made: a time that is cheap to store and subtract.
pub(crate) type Nanos = u64;

pub(crate) fn nanos(duration: Duration) -> Nanos {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

/// Warps add up to at most this, about 146 years, which keeps every sum of times in range.
const MAX_WARP: Nanos = 1 << 62;

impl Default for Clock {
    fn default() -> Self {
        Self(Arc::new(State { start: Instant::now(), stopped_at: AtomicU64::new(u64::MAX), warped: AtomicU64::new(0) }))
    }
}

impl Clock {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn now(&self) -> Instant {
        self.instant(self.nanos())
    }

    /// From now on, time moves only by [`warp`](Self::warp).
    pub fn stop(&self) {
        self.0.stopped_at.fetch_min(self.real_nanos(), Relaxed);
    }

    pub fn is_stopped(&self) -> bool {
        self.0.stopped_at.load(Relaxed) != u64::MAX
    }

    pub fn warp(&self, by: Duration) {
        let total = self.0.warped.load(Relaxed).saturating_add(nanos(by));
        self.0.warped.store(total.min(MAX_WARP), Relaxed);
    }

    pub(crate) fn nanos(&self) -> Nanos {
        self.adjusted(self.real_nanos())
    }

    /// Time that neither stops nor warps, for measuring work.
    #[inline]
    pub(crate) fn real_nanos(&self) -> Nanos {
        nanos(self.0.start.elapsed())
    }

    #[inline]
    pub(crate) fn adjusted(&self, real: Nanos) -> Nanos {
        real.min(self.0.stopped_at.load(Relaxed)) + self.0.warped.load(Relaxed)
    }

    pub(crate) fn instant(&self, time: Nanos) -> Instant {
        self.0.start + Duration::from_nanos(time)
    }
}
