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

    /// When it started.
    pub fn origin(&self) -> Instant {
        self.0.start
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

/// What the system's monotonic clock read at `instant`, which is past. All processes share that clock.
fn monotonic_time(instant: Instant) -> Duration {
    let read = || nix::time::ClockId::CLOCK_MONOTONIC.now().map(Duration::from).unwrap_or_default();
    // The thread may be interrupted between two readings, which can only make the result too early.
    (0..3).map(|_| read().saturating_sub(instant.elapsed())).max().unwrap_or_default()
}

/// A clock that is read back, in any process of this boot, tells the same time and has the same origin.
impl carry::Carry for Clock {
    fn put(&self, out: &mut carry::Writer) {
        let State { start, stopped_at, warped } = &*self.0;
        out.put(&monotonic_time(*start)).put(&stopped_at.load(Relaxed)).put(&warped.load(Relaxed));
    }

    fn get(input: &mut carry::Reader<'_>) -> carry::Result<Self> {
        let ((began, stopped_at, warped), now): ((Duration, u64, u64), _) = (input.get()?, Instant::now());
        let start = now.checked_sub(monotonic_time(now).saturating_sub(began)).ok_or(carry::Damaged)?;
        Ok(Self(Arc::new(State { start, stopped_at: stopped_at.into(), warped: warped.min(MAX_WARP).into() })))
    }
}
