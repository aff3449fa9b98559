//! Storage for megaflows, split so that a hit touches one cache line of it.

use packet::FlowKey;
use smallvec::SmallVec;

use super::interner::Interner;
use super::mask::{HOT_WORDS, Key, Mask};
use crate::program::Program;
use crate::slab::Slab;
use crate::tag_table::Tag;
use crate::{Account, Traffic};

pub(crate) type FlowId = u32;

/// The number of a placeholder that matches nothing, which spares lookups a branch.
pub(crate) const NO_FLOW: FlowId = 0;

pub(crate) type ProgramId = u32;

/// Stands for a key that has no megaflow.
pub(crate) const NO_PROGRAM: ProgramId = u32::MAX;

/// Roots are numbered from one, so that the default `Hot` belongs to none.
pub(super) const NO_ROOT: u32 = 0;

/// Megaflows with a lower number keep the key of the packet that made them. That covers a switch that a person debugs.
const FIRST_KEYS: usize = 1024;

/// What a cache hit reads and writes.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub(super) struct Hot {
    pub value: [u64; HOT_WORDS],
    /// Since the last credit.
    pub traffic: Traffic,
    /// In milliseconds, wrapping.
    pub used: u32,
    pub masks: u32,
    pub program: ProgramId,
    pub root: u32,
}

#[derive(Default)]
pub(super) struct Cold {
    pub account: Option<Box<dyn Account>>,
    pub credited: Traffic,
    pub dependencies: usize,
    pub missed_len: u32,
    /// Out of its tree, and waiting for the end of the batch to be freed.
    pub doomed: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[repr(C, align(64))]
pub(super) struct Masks {
    /// What a packet is compared in. It leaves out what the root implies.
    pub lookup: Mask,
    /// A [`LinkKey`](packet::LinkKey) is enough both to find the megaflow and to run its actions.
    pub by_link: bool,
    /// The bits that every table saw as the key has them.
    pub stable: Mask,
}

/// Values for the words in a lookup mask's `rest`.
#[repr(align(64))]
pub(super) struct Rest(SmallVec<[u64; 7]>);

pub(super) struct Flows {
    pub hot: Slab<Hot>,
    pub rest: Vec<Rest>,
    pub cold: Vec<Cold>,
    pub first_keys: Vec<FlowKey>,
    /// Changes when a number is freed. It may wrap: a stale reference that passes costs one needless upcall.
    pub generations: Vec<u16>,
    pub masks: Interner<Masks>,
    pub programs: Interner<Program>,
}

impl Default for Flows {
    fn default() -> Self {
        let mut flows = Self {
            hot: Slab::default(),
            rest: Vec::new(),
            cold: Vec::new(),
            first_keys: Vec::new(),
            generations: Vec::new(),
            masks: Interner::default(),
            programs: Interner::default(),
        };
        let masks = flows.masks.acquire(&Masks::default(), |_| false, Masks::default);
        flows.add(Hot { masks, ..Hot::default() }, &FlowKey::ZERO, Cold::default());
        flows
    }
}

impl Flows {
    pub fn len(&self) -> usize {
        self.hot.len() - 1
    }

    /// Takes the flow's values from `key`.
    pub fn add(&mut self, hot: Hot, key: &FlowKey, cold: Cold) -> FlowId {
        let mask = &self.masks[hot.masks].lookup;
        let value = std::array::from_fn(|word| key.words[word] & mask.hot[word]);
        let rest = Rest(mask.rest.iter().map(|&(word, bits)| key.words[word] & bits).collect());
        let id = self.hot.insert(Hot { value, ..hot });
        if id as usize == self.cold.len() {
            self.rest.push(rest);
            self.cold.push(cold);
            self.generations.push(0);
            self.first_keys.extend((self.first_keys.len() < FIRST_KEYS).then(|| key.clone()));
        } else {
            (self.rest[id as usize], self.cold[id as usize]) = (rest, cold);
            if let Some(first) = self.first_keys.get_mut(id as usize) {
                first.clone_from(key);
            }
        }
        id
    }

    pub fn free(&mut self, id: FlowId) {
        let hot = self.hot.remove(id);
        self.masks.release(hot.masks);
        self.programs.release(hot.program);
        self.cold[id as usize] = Cold::default();
        self.generations[id as usize] = self.generations[id as usize].wrapping_add(1);
    }

    pub fn is_live(&self, id: FlowId) -> bool {
        self.hot[id].root != NO_ROOT && !self.cold[id as usize].doomed
    }

    pub fn mask(&self, id: FlowId) -> &Mask {
        &self.masks[self.hot[id].masks].lookup
    }

    /// The flow's value in one word of the key.
    pub fn word(&self, id: FlowId, word: usize) -> u64 {
        let rest = || self.mask(id).position(word).map_or(0, |at| self.rest[id as usize].0[at]);
        self.hot[id].value.get(word).copied().unwrap_or_else(rest)
    }

    /// The tag that the flow's packets have under `mask`, which must lie within the flow's own.
    pub fn tag(&self, id: FlowId, mask: &Mask, seed: u64) -> Tag {
        mask.tag_of(seed, self.hot[id].value, |word| self.word(id, word))
    }

    pub fn agree(&self, a: FlowId, b: FlowId, mask: &Mask) -> bool {
        mask.words().all(|(word, bits)| (self.word(a, word) ^ self.word(b, word)) & bits == 0)
    }

    /// Any number that was ever given out may be tried, even a freed one.
    #[inline(always)]
    pub fn matcher(&self, id: FlowId, root: u32) -> impl Fn(&FlowKey) -> bool {
        let (hot, mask, rest) = (&self.hot[id], self.mask(id), self.rest[id as usize].0.as_slice());
        #[inline(always)]
        move |key| hot.matches(mask, || rest, root, key)
    }

    #[inline(always)]
    pub fn tally(&mut self, root: u32, now: u32) -> Tally<'_> {
        Tally { hot: self.hot.as_mut_slice(), rest: &self.rest, masks: self.masks.as_slice(), root, now }
    }
}

impl Hot {
    #[inline(always)]
    fn matches<'a>(&self, mask: &Mask, rest: impl FnOnce() -> &'a [u64], root: u32, key: &impl Key) -> bool {
        let words = key.hot_words();
        let differences: [u64; HOT_WORDS] = std::array::from_fn(|word| words[word] & mask.hot[word] ^ self.value[word]);
        differences.into_iter().fold(0, |all, each| all | each) == 0
            && self.root == root
            && (mask.rest.is_empty()
                || mask.rest.iter().zip(rest()).all(|(&(word, bits), &value)| key.word(word) & bits == value))
    }
}

/// The last step of a batch's lookups, in which each key's likely megaflow is verified and counts the packet.
pub(super) struct Tally<'a> {
    hot: &'a mut [Hot],
    rest: &'a [Rest],
    masks: &'a [Masks],
    root: u32,
    now: u32,
}

impl Tally<'_> {
    /// The actions of `flow`, which counts a packet of so many `bytes`, if `key` matches it and its masks are `usable`.
    #[inline(always)]
    pub fn hit(
        &mut self,
        flow: FlowId,
        key: &impl Key,
        bytes: u64,
        usable: impl Fn(&Masks) -> bool,
    ) -> Option<ProgramId> {
        let hot = self.hot.get_mut(flow as usize)?;
        let masks = self.masks.get(hot.masks as usize)?;
        if !(usable(masks) && hot.matches(&masks.lookup, || &self.rest[flow as usize].0, self.root, key)) {
            return None;
        }
        hot.traffic.add(1, bytes);
        hot.used = self.now;
        Some(hot.program)
    }
}
