//! What happens to megaflows between batches: invalidation, crediting, expiry and dumps.

use std::ops::Range;
use std::time::Duration;

use packet::FlowKey;

use super::flows::FlowId;
use super::{Cache, RootKey, millis};
use crate::clock::Nanos;
use crate::{Action, Invalidation, PortId, Traffic, Usage, WordMatch};

/// Reading a megaflow to spare it costs about this many times less than translating it again. A run of changes that
/// would read them all more often than that drops every dependent instead.
const EXAMINATIONS_PER_UPCALL: usize = 400;

/// While the cache is nearly full, megaflows that have been idle this long make way.
const CROWDED_IDLE_MILLIS: u32 = 200;

#[derive(Debug, Clone)]
pub struct FlowDump {
    /// The core of the thread that holds the megaflow.
    pub pmd: u32,
    /// Whether that thread busy-polls.
    pub polled: bool,
    /// That of the packet which made it, if that was kept. Otherwise it is zero outside the mask.
    pub key: FlowKey,
    pub mask: FlowKey,
    pub actions: Vec<Action>,
    pub traffic: Traffic,
    /// Since the last packet, or since it was made.
    pub idle: Duration,
}

impl Cache {
    /// The megaflow numbers that may be in use.
    pub fn numbers(&self) -> Range<FlowId> {
        0..self.flows.hot.end()
    }

    fn live(&self, among: Range<FlowId>) -> impl Iterator<Item = FlowId> {
        (among.start..among.end.min(self.flows.hot.end())).filter(|&flow| self.flows.is_live(flow))
    }

    pub fn invalidate(&mut self, invalidations: impl IntoIterator<Item = Invalidation>, now: Nanos) {
        let (mut examined, budget) = (0, self.len() * EXAMINATIONS_PER_UPCALL);
        for invalidation in invalidations {
            let affected = match invalidation {
                Invalidation::All => return self.clear(now),
                Invalidation::Rule { on, priority, tests } if examined <= budget => {
                    let mut flows = self.dependents.candidates(&self.flows, on, priority, &tests, &mut examined);
                    flows.retain(|&flow| self.flows.is_live(flow) && self.can_pass(flow, &tests));
                    flows
                }
                Invalidation::Dependents(on) | Invalidation::Rule { on, .. } => self.dependents.take(&self.flows, on),
            };
            affected.into_iter().for_each(|flow| self.doom(flow));
            self.reap(now);
        }
    }

    fn can_pass(&self, flow: FlowId, tests: &[WordMatch]) -> bool {
        let hot = &self.flows.hot[flow];
        let (stable, root) = (&self.flows.masks[hot.masks].stable, self.roots[hot.root].key);
        tests.iter().all(|test| {
            let known = stable.word(test.word) & test.mask;
            known == 0 || ((self.flows.word(flow, test.word) | root.word(test.word)) ^ test.value) & known == 0
        })
    }

    fn clear(&mut self, now: Nanos) {
        self.numbers().for_each(|flow| self.credit(flow, now));
        *self = Self::new(self.clock.clone(), self.limit, self.exact_match);
    }

    /// Drops the megaflows that receive on `port` or send to it.
    pub fn forget_port(&mut self, port: PortId, now: Nanos) {
        let uses_port = |&flow: &FlowId| {
            self.roots[self.flows.hot[flow].root].key.in_port == port.0 || self.program_of(flow).sends_to(port)
        };
        let affected: Vec<FlowId> = self.live(self.numbers()).filter(uses_port).collect();
        affected.into_iter().for_each(|flow| self.doom(flow));
        self.reap(now);
    }

    /// Drops the megaflow that `key` hits. Returns whether there was one.
    pub fn delete(&mut self, root: RootKey, key: &FlowKey, now: Nanos) -> bool {
        let found = self.root(root).and_then(|root| self.search(root, key, &mut 0));
        found.inspect(|&flow| self.doom(flow));
        self.reap(now);
        found.is_some()
    }

    fn idle_millis(&self, flow: FlowId, now: Nanos) -> u32 {
        millis(now).wrapping_sub(self.flows.hot[flow].used)
    }

    /// Passes a megaflow's new traffic on to its account.
    #[inline]
    pub fn credit(&mut self, flow: FlowId, now: Nanos) {
        if self.flows.hot[flow].traffic.packets == 0 {
            return;
        }
        let Traffic { packets, bytes } = std::mem::take(&mut self.flows.hot[flow].traffic);
        let used = now.saturating_sub(u64::from(self.idle_millis(flow, now)) * 1_000_000);
        let cold = &mut self.flows.cold[flow as usize];
        cold.credited.add(packets, bytes);
        if let Some(account) = &mut cold.account {
            account.credit(&Usage { packets, bytes, used: self.clock.instant(used) });
        }
    }

    /// Credits the megaflows `among` these numbers. With `max_idle`, it also drops those idle for longer.
    pub fn sweep(&mut self, among: Range<FlowId>, now: Nanos, max_idle: Option<Duration>) {
        let mut max_idle = max_idle.map_or(u32::MAX, |idle| u32::try_from(idle.as_millis()).unwrap_or(u32::MAX));
        if max_idle != u32::MAX && self.len() >= self.limit - self.limit / 8 {
            max_idle = max_idle.min(CROWDED_IDLE_MILLIS);
        }
        for flow in among.start..among.end.min(self.flows.hot.end()) {
            self.credit(flow, now);
            if self.idle_millis(flow, now) > max_idle {
                self.doom(flow);
            }
        }
        self.reap(now);
    }

    pub fn dump(&self, among: Range<FlowId>, (pmd, polled): (u32, bool), now: Nanos) -> impl Iterator<Item = FlowDump> {
        self.live(among).map(move |flow| {
            let hot = &self.flows.hot[flow];
            let masks = &self.flows.masks[hot.masks];
            let (mut key, mut mask) = (FlowKey::ZERO, masks.lookup.to_key());
            mask |= &masks.stable.to_key();
            RootKey::FIELDS.into_iter().for_each(|field| mask.cover(field));
            for (word, value) in key.words.iter_mut().enumerate().filter(|&(word, _)| mask.words[word] != 0) {
                *value = self.flows.word(flow, word) | self.roots[hot.root].key.word(word);
            }
            let key = self.flows.first_keys.get(flow as usize).cloned().unwrap_or(key);
            let cold = &self.flows.cold[flow as usize];
            let traffic = Traffic {
                packets: (cold.credited.packets + hot.traffic.packets).saturating_sub((cold.missed_len > 0).into()),
                bytes: (cold.credited.bytes + hot.traffic.bytes).saturating_sub(cold.missed_len.into()),
            };
            let idle = Duration::from_millis(self.idle_millis(flow, now).into());
            FlowDump { pmd, polled, key, mask, actions: self.program_of(flow).actions.to_vec(), traffic, idle }
        })
    }
}
