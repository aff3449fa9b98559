//! One thread's megaflows, with both ways of finding them.
//!
//! A lookup's results stay valid until [`Cache::reap`]: a megaflow that must go is first only doomed.

mod dependents;
mod exact;
mod flows;
mod interner;
mod lookup;
mod mask;
#[cfg(test)]
mod tests;
mod tree;
mod upkeep;

use hashbrown::HashMap;
use packet::{FlowKey, KeyField, LinkKey};

use self::dependents::Dependents;
use self::exact::ExactMatch;
use self::flows::{Cold, Flows, Hot, Masks, NO_ROOT};
pub(crate) use self::flows::{FlowId, NO_PROGRAM, ProgramId};
pub(crate) use self::lookup::{BATCH, Batch};
use self::mask::Mask;
use self::tree::{Forest, Link};
pub use self::upkeep::FlowDump;
use crate::clock::Nanos;
use crate::program::Program;
use crate::slab::Slab;
use crate::{Clock, PortId, Translation};

pub(crate) type RootId = u32;

/// What every megaflow matches exactly. Each value has a classifier of its own, so one port's traffic cannot slow
/// down lookups for another's.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct RootKey {
    pub in_port: u32,
    pub recirc_id: u32,
    pub packet_type: u32,
    /// The packet comes straight from a driver, so all its metadata is zero and need not be compared.
    pub fresh: bool,
}

impl RootKey {
    pub fn received(port: PortId) -> Self {
        Self { in_port: port.0, fresh: true, ..Self::default() }
    }

    #[inline(always)]
    pub fn of(key: &FlowKey, fresh: bool) -> Self {
        Self { in_port: key.in_port(), recirc_id: key.recirc_id(), packet_type: key.packet_type(), fresh }
    }

    /// Two of the three fields, as one number.
    #[inline(always)]
    pub fn port_and_recirculation(key: &FlowKey) -> u64 {
        key.words[KeyField::InPort.word()]
    }

    const FIELDS: [KeyField; 3] = [KeyField::InPort, KeyField::RecircId, KeyField::PacketType];

    /// The root's part of one word of the key.
    fn word(self, word: usize) -> u64 {
        let fields = Self::FIELDS.into_iter().zip([self.in_port, self.recirc_id, self.packet_type]);
        fields.filter(|(field, _)| field.word() == word).map(|(field, value)| u64::from(value) << field.shift()).sum()
    }
}

#[derive(Default)]
struct Root {
    key: RootKey,
    top: Link,
    len: usize,
    exact: ExactMatch,
    /// Batches that are still to do without link keys.
    link_rest: u16,
}

pub(crate) struct Cache {
    flows: Flows,
    forest: Forest,
    /// Entry `NO_ROOT` is an empty tree.
    roots: Slab<Root>,
    root_ids: HashMap<RootKey, RootId>,
    dependents: Dependents,
    doomed: Vec<FlowId>,
    /// A root that had the most megaflows when it last gained one.
    largest: RootId,
    /// Where the search for a megaflow to evict goes on.
    hand: FlowId,
    clock: Clock,
    pub limit: usize,
    pub exact_match: bool,
}

/// A time as megaflows store it.
#[inline(always)]
#[allow(clippy::cast_possible_truncation)] // It wraps after 49 days, far beyond any idle timeout.
pub(crate) fn millis(time: Nanos) -> u32 {
    (time / 1_000_000) as u32
}

impl Cache {
    pub fn new(clock: Clock, limit: usize, exact_match: bool) -> Self {
        let mut roots = Slab::default();
        roots.insert(Root::default());
        Self {
            flows: Flows::default(),
            forest: Forest::default(),
            roots,
            root_ids: HashMap::new(),
            dependents: Dependents::default(),
            doomed: Vec::new(),
            largest: NO_ROOT,
            hand: 0,
            clock,
            limit,
            exact_match,
        }
    }

    pub fn len(&self) -> usize {
        self.flows.len() - self.doomed.len()
    }

    pub fn mask_count(&self) -> usize {
        self.flows.masks.len() - 1
    }

    #[inline]
    pub fn root(&self, key: RootKey) -> Option<RootId> {
        self.root_ids.get(&key).copied()
    }

    /// The megaflow that every packet of this root hits, if there is one.
    #[inline]
    pub fn sole_flow(&self, root: RootId) -> Option<FlowId> {
        let top = self.roots[root].top;
        (!top.is_node() && top != Link::NONE && self.flows.mask(top.0).words().all(|(_, bits)| bits == 0))
            .then_some(top.0)
    }

    #[inline(always)]
    pub fn program(&self, program: ProgramId) -> &Program {
        &self.flows.programs[program]
    }

    #[inline(always)]
    pub fn program_of(&self, flow: FlowId) -> &Program {
        self.program(self.flows.hot[flow].program)
    }

    /// Counts traffic for a megaflow and returns its actions.
    #[inline(always)]
    pub fn hit(&mut self, flow: FlowId, packets: u64, bytes: u64, now: u32) -> ProgramId {
        let hot = &mut self.flows.hot[flow];
        hot.traffic.add(packets, bytes);
        hot.used = now;
        hot.program
    }

    /// Makes a megaflow, taking the translation's account and changing its masks. `None` if there is no room.
    pub fn install(
        &mut self,
        root_key: RootKey,
        key: &FlowKey,
        translation: &mut Translation,
        now: u32,
    ) -> Option<FlowId> {
        if self.len() >= self.limit && !self.make_room(root_key) {
            return None;
        }
        let root = *self
            .root_ids
            .entry(root_key)
            .or_insert_with(|| self.roots.insert(Root { key: root_key, ..Root::default() }));
        let actions = translation.actions.as_slice();
        let program =
            self.flows.programs.acquire(actions, |each| *each.actions == *actions, || Program::compile(actions));
        let mut masks = split_mask(&mut translation.mask, &mut translation.rewritten, root_key.fresh);
        masks.by_link = self.program(program).shape.only_switches()
            && masks.lookup.words().all(|(word, bits)| bits & !LinkKey::known_bits(word) == 0);
        let hot = Hot {
            used: now,
            masks: self.flows.masks.acquire(&masks, |each| *each == masks, || masks.clone()),
            program,
            root,
            ..Hot::default()
        };
        let cold = Cold {
            account: translation.account.take(),
            dependencies: translation.dependencies.len(),
            missed_len: translation.missed_len,
            ..Cold::default()
        };
        let flow = self.flows.add(hot, key, cold);
        self.dependents.add(&self.flows, flow, &translation.dependencies);

        let entry = &mut self.roots[root];
        entry.top = self.forest.insert(&self.flows, entry.top, flow, 0);
        entry.exact.widen(&masks.lookup);
        entry.len += 1;
        if entry.len > self.roots[self.largest].len {
            self.largest = root;
        }
        while let Some(displaced) = self.forest.displaced.pop() {
            self.mark_doomed(displaced);
        }
        Some(flow)
    }

    /// A full cache takes from the root that has the most, unless that is about the one that asks. So a port that
    /// floods new flows cannot push out another's.
    fn make_room(&mut self, for_root: RootKey) -> bool {
        let asking = self.root(for_root).map_or(0, |root| self.roots[root].len);
        if self.roots[self.largest].len <= asking * 2 + 1 {
            return false;
        }
        let end = self.flows.hot.end();
        let mut around = (self.hand..end).chain(0..self.hand.min(end));
        let Some(victim) = around.find(|&flow| self.flows.hot[flow].root == self.largest && self.flows.is_live(flow))
        else {
            return false;
        };
        self.hand = victim;
        self.doom(victim);
        true
    }

    fn doom(&mut self, flow: FlowId) {
        if self.flows.is_live(flow) {
            let root = &mut self.roots[self.flows.hot[flow].root];
            root.top = self.forest.remove(&self.flows, root.top, flow).unwrap_or(root.top);
            self.mark_doomed(flow);
        }
    }

    fn mark_doomed(&mut self, flow: FlowId) {
        self.flows.cold[flow as usize].doomed = true;
        self.doomed.push(flow);
    }

    /// Credits and frees the doomed megaflows.
    #[inline]
    pub fn reap(&mut self, now: Nanos) {
        if !self.doomed.is_empty() {
            self.reap_doomed(now);
        }
    }

    fn reap_doomed(&mut self, now: Nanos) {
        while let Some(flow) = self.doomed.pop() {
            self.credit(flow, now);
            let root = self.flows.hot[flow].root;
            self.dependents.forget(self.flows.cold[flow as usize].dependencies);
            self.flows.free(flow);
            self.roots[root].len -= 1;
            if self.roots[root].len == 0 {
                self.root_ids.remove(&self.roots.remove(root).key);
            }
        }
        if self.flows.len() == 0 {
            // Gives the memory back.
            *self = Self::new(self.clock.clone(), self.limit, self.exact_match);
        } else {
            self.dependents.compact(&self.flows);
        }
    }
}

/// Uses both arguments as scratch space.
fn split_mask(mask: &mut FlowKey, rewritten: &mut FlowKey, fresh: bool) -> Masks {
    RootKey::FIELDS.into_iter().for_each(|field| mask.cover(field));
    rewritten.words.iter_mut().zip(&mask.words).for_each(|(rewritten, mask)| *rewritten = mask & !*rewritten);
    RootKey::FIELDS.into_iter().for_each(|field| mask.set(field, 0));
    if fresh {
        mask.words[FlowKey::COMMON_HEADER_WORDS.end..FlowKey::RARE_HEADER_WORDS.start].fill(0);
        mask.words[FlowKey::RARE_HEADER_WORDS.end..].fill(0);
    }
    Masks { lookup: Mask::new(mask), by_link: false, stable: Mask::new(rewritten) }
}
