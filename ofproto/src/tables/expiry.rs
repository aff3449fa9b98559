//! Idle and hard timeouts. Each flow with one waits in a queue until the earliest time at which it could expire, so
//! nothing is polled.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::{Rule, Store};
use crate::time::Moment;

/// Flows examined in one go, so that a mass expiry does not hold up echoes. The rest are still due afterwards.
const SLICE: usize = 10_000;

#[derive(Default)]
pub(super) struct Timers {
    queue: BTreeMap<(Moment, u64), Arc<Rule>>,
    /// Each rule's place in the queue, by serial number.
    due: HashMap<u64, Moment>,
}

impl Timers {
    pub fn insert(&mut self, rule: &Arc<Rule>) {
        let (due, _) = rule.expiry();
        self.due.insert(rule.serial, due);
        self.queue.insert((due, rule.serial), rule.clone());
    }

    pub fn remove(&mut self, rule: &Rule) {
        if let Some(due) = self.due.remove(&rule.serial) {
            self.queue.remove(&(due, rule.serial));
        }
    }
}

impl Store {
    /// The earliest time at which a flow could expire.
    pub fn next_expiry(&self) -> Option<Moment> {
        self.timers.queue.first_key_value().map(|((due, _), _)| *due)
    }

    /// Removes flows that have timed out. Counters must be current.
    pub fn expire(&mut self, now: Moment) {
        for _ in 0..SLICE {
            let Some(first) = self.timers.queue.first_entry().filter(|first| first.key().0 <= now) else { return };
            let rule = first.remove();
            match rule.expiry() {
                (due, reason) if due <= now => {
                    coverage::Event::FlowExpired.count();
                    self.remove(&rule, reason);
                }
                _ => self.timers.insert(&rule),
            }
        }
    }
}
