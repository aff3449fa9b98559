//! A point in time that fits in one word, for the million rules that each hold several.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

/// Only an origin to measure from; its value never shows.
static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// An [`Instant`] as nanoseconds from an arbitrary origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment(i64);

fn nanoseconds(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX)
}

impl Moment {
    pub const NEVER: Self = Self(i64::MAX);

    /// The first millisecond at which more than `seconds` have passed.
    pub fn just_after(self, seconds: u16) -> Self {
        Self(self.0.saturating_add((i64::from(seconds) * 1000 + 1) * 1_000_000))
    }

    /// Where it lies from an origin that another process knows too.
    pub fn offset_from(self, origin: Self) -> u64 {
        self.0.saturating_sub(origin.0).cast_unsigned()
    }

    pub fn at_offset(origin: Self, offset: u64) -> Self {
        Self(origin.0.saturating_add(offset.cast_signed()))
    }

    /// In whole milliseconds, as scripts expect to see durations printed. Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0.saturating_sub(earlier.0) / 1_000_000).unwrap_or(0))
    }
}

impl From<Instant> for Moment {
    fn from(instant: Instant) -> Self {
        Self(match instant.checked_duration_since(*ORIGIN) {
            Some(after) => nanoseconds(after),
            None => -nanoseconds(*ORIGIN - instant),
        })
    }
}

impl From<Moment> for Instant {
    fn from(moment: Moment) -> Self {
        let distance = Duration::from_nanos(moment.0.unsigned_abs());
        if moment.0 < 0 { *ORIGIN - distance } else { *ORIGIN + distance }
    }
}

impl carry::Carry for Moment {
    fn put(&self, out: &mut carry::Writer) {
        out.put(&self.offset_from(out.origin.into()));
    }

    fn get(input: &mut carry::Reader<'_>) -> carry::Result<Self> {
        Ok(Self::at_offset(input.origin.into(), input.get()?))
    }
}

/// A [`Moment`] that several threads move forward.
#[derive(Debug)]
pub struct AtomicMoment(AtomicI64);

impl AtomicMoment {
    pub fn new(moment: Moment) -> Self {
        Self(AtomicI64::new(moment.0))
    }

    pub fn get(&self) -> Moment {
        Moment(self.0.load(Ordering::Relaxed))
    }

    pub fn advance(&self, to: Moment) {
        self.0.fetch_max(to.0, Ordering::Relaxed);
    }
}

impl Default for AtomicMoment {
    fn default() -> Self {
        Self(AtomicI64::new(i64::MIN))
    }
}
