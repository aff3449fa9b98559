//! A token bucket for each place in the code that logs, so that no event can flood the log.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Messages that one place may log in a row. Further ones are dropped, and counted in its next message.
const BURST: u32 = 30;
/// The time that earns one more message.
const REFILL: Duration = Duration::from_secs(2);

/// A source file and a line.
pub(super) type Site = (&'static str, u32);

struct Bucket {
    /// When the bucket will be full again.
    full_at: Instant,
    dropped: u64,
}

pub(super) struct RateLimits(BTreeMap<Site, Bucket>);

impl RateLimits {
    pub(super) const fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// `None` to drop the message; otherwise how many were dropped since the last one from `site`.
    pub(super) fn admit(&mut self, site: Site, now: Instant) -> Option<u64> {
        let bucket = self.0.entry(site).or_insert(Bucket { full_at: now, dropped: 0 });
        let full_at = bucket.full_at.max(now) + REFILL;
        if full_at > now + REFILL * BURST {
            bucket.dropped += 1;
            return None;
        }
        bucket.full_at = full_at;
        Some(std::mem::take(&mut bucket.dropped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_off_and_counted_without_silencing_others() {
        let (mut limits, start) = (RateLimits::new(), Instant::now());
        assert_eq!((0..100).filter_map(|_| limits.admit(("a.rs", 1), start)).count(), 30);
        assert_eq!(limits.admit(("a.rs", 2), start), Some(0));
        assert_eq!(limits.admit(("a.rs", 1), start + Duration::from_secs(2)), Some(70));
    }
}
