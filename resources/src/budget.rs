//! The one memory budget.
//!
//! Whatever grows at a peer's request holds a [`Share`], and is refused when that cannot grow. The purposes share the
//! memory as a switch's queues share its buffer, by dynamic thresholds: each may hold a multiple of what is still
//! free. So one alone can have most of the memory, and none can take the last of it from the others.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The process's budget. It has no limit until one is set.
pub static MEMORY: Budget = Budget::new(usize::MAX);

/// One part in this many is for messages alone, so that a full switch can still be asked, and told to make room.
const MESSAGE_RESERVE: usize = 8;

/// What memory is held for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The database's rows, with the bridges and ports that they stand for.
    Rows,
    /// The rings and buffers of devices.
    Ports,
    /// Flows, groups, buckets and meters, on all bridges and in open bundles.
    Flows,
    /// Tracked connections.
    Connections,
    /// The entries of MAC and multicast tables.
    Stations,
    /// Requests that are not yet whole, and replies that are not yet read.
    Messages,
}

impl Purpose {
    pub const ALL: [Self; 6] =
        [Self::Rows, Self::Ports, Self::Flows, Self::Connections, Self::Stations, Self::Messages];

    pub fn name(self) -> &'static str {
        match self {
            Self::Rows => "rows",
            Self::Ports => "ports",
            Self::Flows => "flows",
            Self::Connections => "connections",
            Self::Stations => "stations",
            Self::Messages => "messages",
        }
    }

    /// How many times the free memory it may hold.
    fn weight(self) -> usize {
        match self {
            // Anyone who can send a packet can make the first two. Rows are held twice while they are being changed.
            Self::Connections | Self::Stations | Self::Rows => 1,
            Self::Flows => 3,
            Self::Messages => 7,
            // A NIC that is plugged in again should find its ring.
            Self::Ports => 15,
        }
    }
}

/// A refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the memory budget of {} MiB has no room for more {}", limit >> 20, purpose.name())]
pub struct Exhausted {
    pub purpose: Purpose,
    limit: usize,
}

/// Bytes, by purpose. Threads that draw at the same moment can pass the limit by what they draw.
#[derive(Debug)]
pub struct Budget {
    limit: AtomicUsize,
    held: [AtomicUsize; Purpose::ALL.len()],
    refusals: [AtomicUsize; Purpose::ALL.len()],
}

impl Budget {
    pub const fn new(limit: usize) -> Self {
        Self {
            limit: AtomicUsize::new(limit),
            held: [const { AtomicUsize::new(0) }; Purpose::ALL.len()],
            refusals: [const { AtomicUsize::new(0) }; Purpose::ALL.len()],
        }
    }

    pub fn set_limit(&self, bytes: usize) {
        self.limit.store(bytes, Relaxed);
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub fn held(&self, purpose: Purpose) -> usize {
        self.held[purpose as usize].load(Relaxed)
    }

    /// How often `purpose` has been refused.
    pub fn refusals(&self, purpose: Purpose) -> usize {
        self.refusals[purpose as usize].load(Relaxed)
    }

    /// The bytes that nothing holds, and that are not kept for another purpose. What was acknowledged before a restart
    /// may have all of them: it did fit, but perhaps only in the order in which it came.
    pub fn free(&self, purpose: Purpose) -> usize {
        let (limit, messages) = (self.limit(), self.held(Purpose::Messages));
        let total = Purpose::ALL.into_iter().fold(0, |sum: usize, purpose| sum.saturating_add(self.held(purpose)));
        let reserved =
            if purpose == Purpose::Messages { 0 } else { (limit / MESSAGE_RESERVE).saturating_sub(messages) };
        limit.saturating_sub(total).saturating_sub(reserved)
    }

    /// How many more bytes `purpose` could have now.
    pub fn room(&self, purpose: Purpose) -> usize {
        let (free, weight) = (self.free(purpose), purpose.weight());
        // The most for which `held + room <= weight * (free - room)`.
        (free / (weight + 1) * weight).saturating_sub(self.held(purpose) / (weight + 1))
    }

    /// Refuses `bytes` more if there is no room for them, but draws nothing.
    pub fn check(&self, purpose: Purpose, bytes: usize) -> Result<(), Exhausted> {
        if bytes <= self.room(purpose) {
            return Ok(());
        }
        self.refusals[purpose as usize].fetch_add(1, Relaxed);
        Err(Exhausted { purpose, limit: self.limit() })
    }

    /// An empty share.
    pub const fn share(&'static self, purpose: Purpose) -> Share {
        Share { budget: self, purpose, bytes: 0 }
    }
}

/// A part of a budget, which goes back on drop. Keep one for a table, not one for each entry.
pub struct Share {
    budget: &'static Budget,
    purpose: Purpose,
    bytes: usize,
}

impl Share {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn grow(&mut self, bytes: usize) -> Result<(), Exhausted> {
        self.resize(self.bytes.saturating_add(bytes))
    }

    pub fn shrink(&mut self, bytes: usize) {
        self.set(self.bytes.saturating_sub(bytes));
    }

    /// Becomes `bytes` large if there is room. Shrinking never fails.
    pub fn resize(&mut self, bytes: usize) -> Result<(), Exhausted> {
        self.budget.check(self.purpose, bytes.saturating_sub(self.bytes)).map(|()| self.set(bytes))
    }

    /// Becomes `bytes` large, room or not. This is for memory that is already taken.
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.budget.held[self.purpose as usize].fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// The share of one flow, group or meter in the process's budget. It is small enough for each to have its own, so one
/// that a slow reader keeps alive counts until it is really gone.
#[derive(Debug)]
pub struct FlowShare(u32);

impl FlowShare {
    /// Draws `bytes`, room or not.
    pub fn new(bytes: usize) -> Self {
        let share = Self(u32::try_from(bytes).unwrap_or(u32::MAX));
        MEMORY.held[Purpose::Flows as usize].fetch_add(share.bytes(), Relaxed);
        share
    }

    pub fn bytes(&self) -> usize {
        self.0 as usize
    }
}

impl Drop for FlowShare {
    fn drop(&mut self) {
        MEMORY.held[Purpose::Flows as usize].fetch_sub(self.bytes(), Relaxed);
    }
}

impl fmt::Debug for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes for {}", self.bytes, self.purpose.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(budget: &'static Budget, purpose: Purpose) -> Share {
        let mut share = budget.share(purpose);
        while share.grow(1000).is_ok() {}
        share
    }

    #[test]
    fn one_purpose_alone_gets_its_fraction_and_gives_it_back() {
        static BUDGET: Budget = Budget::new(8_000_000);
        assert_eq!(fill(&BUDGET, Purpose::Flows).bytes(), 5_250_000);
        assert_eq!(fill(&BUDGET, Purpose::Connections).bytes(), 3_500_000);
        assert_eq!((BUDGET.held(Purpose::Flows), BUDGET.refusals(Purpose::Flows)), (0, 1));
    }

    #[test]
    fn full_purposes_leave_room_for_the_others_and_stay_within_the_limit() {
        static BUDGET: Budget = Budget::new(8_000_000);
        let mut shares = Purpose::ALL.map(|purpose| fill(&BUDGET, purpose));
        assert!(shares.iter().all(|share| share.bytes() > 5_000), "{shares:?}");
        assert!(shares.iter().map(Share::bytes).sum::<usize>() <= 8_000_000);
        assert!(shares[Purpose::Messages as usize].bytes() >= 875_000);
        assert_eq!(shares[0].resize(5), Ok(()));
    }
}
