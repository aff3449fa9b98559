//! How busy each polled receive queue has been lately, from readings of the threads' totals.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use datapath::{Datapath, PmdInfo};

const INTERVAL: Duration = Duration::from_secs(5);
/// How far back the readings go.
pub(crate) const LONGEST_WINDOW: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct QueueUsage {
    /// The oldest first.
    readings: VecDeque<(Instant, Vec<PmdInfo>)>,
    /// `None` while no thread polls.
    next: Option<Instant>,
}

impl QueueUsage {
    /// `ports_changed` says that a thread may have begun to poll.
    pub(super) fn run(&mut self, datapath: &Datapath, ports_changed: bool, now: Instant) {
        if self.next.map_or(ports_changed, |due| due <= now) {
            let mut pmds = datapath.pmds();
            pmds.retain(|pmd| pmd.polled);
            self.next = (!pmds.is_empty()).then_some(now + INTERVAL);
            self.readings.retain(|(taken, _)| *taken + LONGEST_WINDOW >= now);
            self.readings.extend(self.next.map(|_| (now, pmds)));
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.next
    }

    /// The share of `pmd`'s time that `busy` has taken within `window`. `None` until there is a reading from an interval
    /// ago that the thread's totals follow on from.
    pub(crate) fn share(
        &self,
        pmd: &PmdInfo,
        busy: impl Fn(&PmdInfo) -> Option<Duration>,
        window: Duration,
        now: Instant,
    ) -> Option<f64> {
        let ages = INTERVAL..window + INTERVAL;
        let readings = self.readings.iter().filter(|(taken, _)| ages.contains(&now.saturating_duration_since(*taken)));
        readings.filter_map(|(_, pmds)| pmds.iter().find(|each| each.core == pmd.core)).find_map(|before| {
            let elapsed = pmd.stats.elapsed.checked_sub(before.stats.elapsed).filter(|elapsed| !elapsed.is_zero())?;
            Some(busy(pmd)?.checked_sub(busy(before)?)?.div_duration_f64(elapsed).min(1.0))
        })
    }
}
