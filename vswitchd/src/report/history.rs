//! Earlier samples of the event counters, from which `coverage/show` and `upcall/show` give rates and averages.

use std::time::{Duration, Instant};

use datapath::{Datapath, DropReason};

#[derive(Default)]
pub(crate) struct History {
    pub coverage: Coverage,
    pub flows: FlowCounts,
}

impl History {
    /// Call it every few seconds.
    pub(crate) fn sample(&mut self, datapath: &Datapath) {
        self.coverage.add(datapath.clock().now(), counters(datapath));
        self.flows.note(datapath.flow_count());
    }
}

const MINUTE: Duration = Duration::from_secs(60);

pub(crate) const WINDOWS: [Duration; 3] = [Duration::from_secs(5), MINUTE, Duration::from_secs(3600)];

/// Earlier totals, oldest first: about one a second at most for the last minute, and one a minute for the hour.
#[derive(Default)]
pub(crate) struct Coverage(Vec<(Instant, Counts)>);

impl Coverage {
    fn add(&mut self, now: Instant, totals: Counts) {
        let age = |then: Instant| now.saturating_duration_since(then);
        self.0.dedup_by(|(later, _), (earlier, _)| {
            age(*later) > 2 * MINUTE && later.saturating_duration_since(*earlier) < MINUTE
        });
        let expired = self.0.iter().take_while(|(then, _)| age(*then) > WINDOWS[2]).count();
        self.0.drain(..expired.saturating_sub(1));
        if self.0.last().is_none_or(|(then, _)| age(*then) >= Duration::from_secs(1)) {
            self.0.push((now, totals));
        }
    }

    /// The seconds that the latest sample from before `window` is old, and its counts. Before the first, all were zero.
    pub(crate) fn before(&self, now: Instant, window: Duration) -> (f64, Counts) {
        let mut ages = self.0.iter().rev().map(|(then, totals)| (now.saturating_duration_since(*then), totals));
        ages.find(|(age, _)| *age >= window)
            .map_or((window.as_secs_f64(), Vec::new()), |(age, totals)| (age.as_secs_f64(), totals.clone()))
    }
}

/// Every event's name and count, always in the same order.
pub(crate) type Counts = Vec<(&'static str, u64)>;

pub(crate) fn counters(datapath: &Datapath) -> Counts {
    let totals = datapath.totals();
    let events = [
        ("datapath_received", totals.received),
        ("datapath_recirculated", totals.recirculated),
        ("datapath_upcall", totals.upcalls),
        ("upcall_flow_limit_hit", totals.not_cached),
        ("datapath_sent", totals.sent),
        ("netdev_received", totals.received),
        ("netdev_sent", totals.sent),
    ];
    let drops = DropReason::ALL.iter().map(|&reason| (reason.name(), totals.dropped(reason)));
    coverage::totals().chain(events).chain(drops).collect()
}

/// The flow counts that `upcall/show` and the periodic samples have seen.
#[derive(Default)]
pub(crate) struct FlowCounts {
    pub average: usize,
    pub highest: usize,
}

impl FlowCounts {
    pub(crate) fn note(&mut self, flows: usize) {
        (self.average, self.highest) = (self.average.midpoint(flows), self.highest.max(flows));
    }
}
