//! Which change to the database caused which problems, so that `vsctl` can print those of its own.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};

use ovsdb_lite::{Row, Uuid};

/// How many changes are remembered. A client asks as soon as its own is applied.
const MAX_CHANGES: usize = 256;

/// A client that waits for its change raises `next_cfg`, and so knows the change by that number.
#[derive(Default)]
pub(crate) struct Causes {
    /// The Open_vSwitch row, which tells one switch from another, and its `next_cfg`.
    latest: Option<(Uuid, i64)>,
    /// The values of `next_cfg` that were applied together, and the serial numbers of the problems that arose.
    changes: VecDeque<(RangeInclusive<i64>, Range<u64>)>,
}

impl Causes {
    pub(crate) fn record(&mut self, root: &Row, arisen: Range<u64>) {
        let next_cfg = root.integer("next_cfg").unwrap_or(0);
        let previous = self.latest.replace((root.uuid(), next_cfg));
        let numbers = previous.map_or(next_cfg, |(_, previous)| previous.saturating_add(1))..=next_cfg;
        if !numbers.is_empty() && !arisen.is_empty() {
            self.changes.truncate(MAX_CHANGES - 1);
            self.changes.push_front((numbers, arisen));
        }
    }

    /// The serial numbers of the problems that a change caused.
    pub(crate) fn of(&self, root: Uuid, next_cfg: i64) -> Range<u64> {
        let is_this_switch = self.latest.is_some_and(|(own, _)| own == root);
        let change = self.changes.iter().find(|(numbers, _)| is_this_switch && numbers.contains(&next_cfg));
        change.map_or(0..0, |(_, arisen)| arisen.clone())
    }
}
