//! The samples behind `dpctl top`. Flows' rates are worked out here, because there can be too many flows to send.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ofproto::{BridgeId, Snapshot};
use serde_json::{Value, json};

use super::flows::{self, FlowRow};

/// How many flows a sample names.
const BUSIEST: usize = 50;
/// Samples that come sooner after another share its rates, which so short a time would measure badly.
const SHORTEST_PERIOD: Duration = Duration::from_millis(90);
/// Counts are forgotten when nobody has asked for this long. It is above the longest interval of `dpctl top`.
const RETENTION: Duration = Duration::from_secs(70);

#[derive(Default)]
pub(crate) struct FlowRates {
    taken: Option<Instant>,
    /// The packets and bytes of each flow that had any, by its serial number.
    counts: HashMap<(BridgeId, u64), (u64, u64)>,
    pub busiest: Vec<Value>,
}

impl FlowRates {
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.taken.map(|taken| taken + RETENTION)
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        if self.deadline().is_some_and(|due| due <= now) {
            *self = Self::default();
        }
    }

    pub(crate) fn measure(&mut self, snapshot: &Snapshot, now: Instant) {
        let period = self.taken.map(|taken| now - taken);
        if period.is_some_and(|period| period < SHORTEST_PERIOD) {
            return;
        }
        let (earlier, mut active) = (std::mem::take(&mut self.counts), Vec::new());
        for bridge in snapshot.bridges.values() {
            for rule in flows::visible(bridge).filter(|rule| rule.counters.packets() > 0) {
                let (key, packets, bytes) = ((bridge.id, rule.serial), rule.counters.packets(), rule.counters.bytes());
                self.counts.insert(key, (packets, bytes));
                // Counts that have fallen were reset.
                let before = earlier.get(&key).copied().filter(|before| before.0 <= packets).unwrap_or_default();
                if packets > before.0 {
                    active.push((packets - before.0, bytes.saturating_sub(before.1), bridge, rule));
                }
            }
        }
        self.taken = Some(now);
        let Some(seconds) = period.map(|period| period.as_secs_f64()) else { return };
        active.sort_unstable_by_key(|&(packets, _, bridge, rule)| (Reverse(packets), bridge.id, rule.serial));
        let mut names = HashMap::new();
        let rows = active.into_iter().take(BUSIEST).map(|(packets, bytes, bridge, rule)| {
            let names = names.entry(bridge.id).or_insert_with(|| flows::port_names(bridge));
            let mut row = FlowRow::new(rule, names).to_json();
            row["bridge"] = json!(&*bridge.name);
            row["packets_per_second"] = json!(packets as f64 / seconds);
            row["bytes_per_second"] = json!(bytes as f64 / seconds);
            row
        });
        self.busiest = rows.collect();
    }
}
