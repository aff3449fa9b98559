//! Storage for megaflows, split so that a hit touches one cache line of it.

use packet::FlowKey;
use smallvec::SmallVec;

use super::interner::Interner;
use super::mask::{HOT_WORDS, Mask, hot_words};
use crate::program::Program;
use crate::slab::Slab;
use crate::tag_table::Tag;
use crate::{Account, Traffic};

pub(crate) type FlowId = u32;

/// The number of a placeholder that matches nothing, which spares lookups a branch.
pub(crate) const NO_FLOW: FlowId = 0;

/// Roots are numbered from one, so that the default `Hot` belongs to none.
pub(super) const NO_ROOT: u32 = 0;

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
    pub program: u32,
    pub root: u32,
}

#[derive(Default)]
pub(super) struct Cold {
    pub account: Option<Box<dyn Account>>,
    pub credited: Traffic,
    pub dependencies: usize,
    /// Out of its tree, and waiting for the end of the batch to be freed.
    pub doomed: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[repr(C, align(64))]
pub(super) struct Masks {
    /// What a packet is compared in. It leaves out what the root implies.
    pub lookup: Mask,
    /// The bits that every table saw as the key has them.
    pub stable: Mask,
}

pub(super) struct Flows {
    pub hot: Slab<Hot>,
    /// Values for the words in each lookup mask's `rest`.
    pub rest: Vec<SmallVec<[u64; 7]>>,
    pub cold: Vec<Cold>,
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
        let rest = mask.rest.iter().map(|&(word, bits)| key.words[word] & bits).collect();
        let id = self.hot.insert(Hot { value, ..hot });
        if id as usize == self.cold.len() {
            self.rest.push(rest);
            self.cold.push(cold);
            self.generations.push(0);
        } else {
            (self.rest[id as usize], self.cold[id as usize]) = (rest, cold);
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
        let rest = || self.mask(id).position(word).map_or(0, |at| self.rest[id as usize][at]);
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
    pub fn matches(&self, id: FlowId, root: u32, key: &FlowKey) -> bool {
        let hot = &self.hot[id];
        let mask = &self.masks[hot.masks].lookup;
        let words = hot_words(key);
        let mut difference = u64::from(hot.root ^ root);
        for ((word, bits), value) in words.into_iter().zip(mask.hot).zip(hot.value) {
            difference |= word & bits ^ value;
        }
        if !mask.rest.is_empty() {
            for (&(word, bits), value) in mask.rest.iter().zip(&self.rest[id as usize]) {
                difference |= key.words[word] & bits ^ value;
            }
        }
        difference == 0
    }
}
