//! Paces packet-ins to a controller's configured rate, sharing a short queue fairly among input ports.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use openflow::PortNo;

/// The longest queue, whatever the burst limit says. Beyond it the busiest port's oldest packet is dropped.
const MAX_QUEUED: usize = 16_384;

/// What a [`RateLimiter`] has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RateCounts {
    pub bypassed: u64,
    pub queued: u64,
    pub dropped: u64,
    pub backlog: u64,
}

/// A token bucket in front of one queue for each port.
#[derive(Debug)]
pub struct RateLimiter {
    interval: Duration,
    burst: u32,
    /// When the bucket will be full again.
    full_at: Instant,
    queues: BTreeMap<PortNo, VecDeque<Vec<u8>>>,
    /// The port that was served last.
    turn: PortNo,
    counts: RateCounts,
}

impl RateLimiter {
    /// The burst defaults to a quarter of a second's worth.
    pub fn new(per_second: u32, burst: Option<u32>, now: Instant) -> Self {
        Self {
            interval: Duration::from_secs(1) / per_second.max(1),
            burst: burst.unwrap_or(per_second / 4).max(1),
            full_at: now,
            queues: BTreeMap::new(),
            turn: PortNo(0),
            counts: RateCounts::default(),
        }
    }

    pub fn counts(&self) -> RateCounts {
        self.counts
    }

    /// How far `full_at` may be ahead while a token remains.
    fn slack(&self) -> Duration {
        self.interval * (self.burst - 1)
    }

    fn take_token(&mut self, now: Instant) -> bool {
        let available = self.full_at <= now + self.slack();
        if available {
            self.full_at = self.full_at.max(now) + self.interval;
        }
        available
    }

    /// Gives the message back if it may go at once, and otherwise queues it.
    pub fn admit(&mut self, port: PortNo, message: Vec<u8>, now: Instant) -> Option<Vec<u8>> {
        if self.queues.is_empty() && self.take_token(now) {
            self.counts.bypassed += 1;
            return Some(message);
        }
        if self.counts.backlog >= u64::from(self.burst).min(MAX_QUEUED as u64)
            && let Some((&busiest, _)) = self.queues.iter().max_by_key(|(_, queue)| queue.len())
        {
            self.pop(busiest);
            self.counts.dropped += 1;
        }
        self.queues.entry(port).or_default().push_back(message);
        self.counts.queued += 1;
        self.counts.backlog += 1;
        None
    }

    fn pop(&mut self, port: PortNo) -> Option<Vec<u8>> {
        let queue = self.queues.get_mut(&port)?;
        let message = queue.pop_front();
        if queue.is_empty() {
            self.queues.remove(&port);
        }
        self.counts.backlog -= 1;
        message
    }

    /// The next queued message whose time has come.
    pub fn release(&mut self, now: Instant) -> Option<Vec<u8>> {
        let later = self.queues.range(self.turn..).find(|(port, _)| **port != self.turn);
        let port = *later.or_else(|| self.queues.first_key_value())?.0;
        if !self.take_token(now) {
            return None;
        }
        self.turn = port;
        self.pop(port)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        (!self.queues.is_empty()).then(|| self.full_at.checked_sub(self.slack()).unwrap_or(self.full_at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flooding_port_does_not_crowd_out_a_quiet_one() {
        let start = Instant::now();
        let mut limiter = RateLimiter::new(100, Some(25), start);
        let passed = (0..25).filter_map(|_| limiter.admit(PortNo(1), vec![1], start)).count();
        assert_eq!(passed, 25);
        assert_eq!(limiter.admit(PortNo(2), vec![2], start), None);
        (0..100).for_each(|_| assert_eq!(limiter.admit(PortNo(1), vec![1], start), None));
        assert_eq!(limiter.counts(), RateCounts { bypassed: 25, queued: 101, dropped: 76, backlog: 25 });

        assert_eq!(limiter.next_deadline(), Some(start + Duration::from_millis(10)));
        let later = start + Duration::from_millis(30);
        assert_eq!(std::iter::from_fn(|| limiter.release(later)).collect::<Vec<_>>(), [[1], [2], [1]]);
    }
}
