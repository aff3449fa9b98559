//! The rules that share one mask, in the order of their keys.
//!
//! The order makes each subtable its own staged index and prefix trie: whatever tells a packet
//! from its two neighbours tells it from every other rule.

use std::cell::Cell;
use std::sync::Arc;

use openflow::{Flow, Match};

use super::shape::{Key, Shape, Unwildcarder};
use super::tree::{Position, Tree, priority_of, priority_word};
use super::{Classified, Observer, add_effort};

/// In a subtable of several leaves, how many neighbours on each side are weighed one by one before
/// the rest are excluded together. More would consult fewer bits and take longer.
const NEIGHBOURS: usize = 12;

#[derive(Clone)]
pub(super) struct Subtable<R> {
    pub shape: Arc<Shape>,
    tree: Tree<R>,
    pub len: usize,
    /// How many of the rules are clauses of conjunctions.
    pub conjunctive: usize,
}

/// Where a packet falls in a subtable.
pub(super) struct Probe<'a, R> {
    key: Key,
    position: Position<'a, R>,
}

pub(super) fn is_conjunctive(rule: &impl Classified) -> bool {
    rule.clauses().next().is_some()
}

impl<R: Classified> Subtable<R> {
    pub fn new(shape: Shape) -> Self {
        Subtable { tree: Tree::new(shape.stride()), shape: Arc::new(shape), len: 0, conjunctive: 0 }
    }

    pub fn max_priority(&self) -> u32 {
        self.tree.max_priority()
    }

    fn key(&self, matcher: &Match, priority: u32) -> Key {
        let mut key = self.shape.pack(|word| matcher.word(word).0);
        key[self.shape.stride() - 1] = priority_word(priority);
        key
    }

    pub fn insert(&mut self, rule: R) -> Option<R> {
        self.len += 1;
        self.conjunctive += usize::from(is_conjunctive(&rule));
        self.tree.insert(&self.key(rule.matcher(), rule.priority()), rule).inspect(|replaced| self.forget(replaced))
    }

    pub fn remove(&mut self, matcher: &Match, priority: u32) -> Option<R> {
        self.tree.remove(&self.key(matcher, priority)).inspect(|removed| self.forget(removed))
    }

    fn forget(&mut self, rule: &R) {
        self.len -= 1;
        self.conjunctive -= usize::from(is_conjunctive(rule));
    }

    /// The rule with the values of `matcher` under this mask, and `priority`.
    pub fn find(&self, matcher: &Match, priority: u32) -> Option<&R> {
        let key = self.key(matcher, priority);
        self.tree.after(self.tree.seek(&key)).next().filter(|(found, _)| **found == *key).map(|(_, rule)| rule)
    }

    pub fn iter(&self) -> impl Iterator<Item = &R> {
        self.entries().map(|(_, rule)| rule)
    }

    fn entries(&self) -> impl Iterator<Item = (&[u64], &R)> {
        self.tree.after(self.tree.seek(&self.shape.pack(|_| 0)))
    }

    /// The rules for which `other` has no rule with the same key that `is_same`.
    pub fn not_in<'a>(&'a self, other: Option<&'a Self>, is_same: fn(&R, &R) -> bool) -> impl Iterator<Item = &'a R> {
        let mut others = other.into_iter().flat_map(Self::entries).peekable();
        self.entries().filter_map(move |(key, rule)| {
            while others.next_if(|(other, _)| *other < key).is_some() {}
            others.peek().is_none_or(|(_, other)| !is_same(rule, other)).then_some(rule)
        })
    }

    /// The rules that agree with `matcher` in every bit that both care about, and whose priority
    /// passes `wanted`. Only the range that the leading common bits select is read, which adds to `effort`.
    pub fn agreeing<'a, F: Fn(u32) -> bool>(
        &'a self,
        matcher: &Match,
        effort: &'a Cell<usize>,
        wanted: F,
    ) -> impl Iterator<Item = &'a R> + use<'a, R, F> {
        let value = self.shape.pack(|word| matcher.word(word).0);
        let mask = self.shape.pack(|word| matcher.word(word).1);
        let (mut last, whole) = (value.clone(), self.shape.pack(|_| u64::MAX));
        (0..last.len()).for_each(|index| last[index] |= whole[index] & !mask[index]);
        last[self.shape.stride() - 1] = u64::MAX;
        let range = self.tree.after(self.tree.seek(&value)).take_while(move |&(key, _)| *key <= *last);
        range.filter_map(move |(key, rule)| {
            add_effort(effort);
            let agrees = (0..key.len()).all(|index| key[index] & mask[index] == value[index]);
            (agrees && wanted(priority_of(key))).then_some(rule)
        })
    }

    #[inline]
    pub fn probe(&self, flow: &Flow) -> Probe<'_, R> {
        let key = self.shape.pack(|word| flow.word(word));
        Probe { position: self.tree.seek(&key), key }
    }

    /// The rules that match the probed packet, with their priorities, highest first.
    #[inline]
    pub fn matching<'a>(&'a self, probe: &Probe<'a, R>) -> impl Iterator<Item = (u32, &'a R)> {
        let packet = &probe.key[..probe.key.len() - 1];
        let same = move |key: &[u64]| packet.iter().zip(key).all(|(packet, rule)| packet == rule);
        let entries = self.tree.after(probe.position).take_while(move |(key, _)| same(key));
        entries.map(|(key, rule)| (priority_of(key), rule))
    }

    /// Consults enough of the probed packet that no packet which agrees with it in those bits
    /// matches a rule of at least priority `floor` that this one does not match.
    pub fn exclude_others(&self, probe: &Probe<'_, R>, floor: u32, observer: &mut impl Observer) {
        let Position { keys, index, next, .. } = probe.position;
        let stride = probe.key.len();
        let (before, after) = keys.split_at(index * stride);
        let mut unwildcarder = Unwildcarder::new(&self.shape, &probe.key, observer);
        if self.tree.is_flat() {
            Self::exclude_all(&mut unwildcarder, after.chunks_exact(stride), floor);
            Self::exclude_all(&mut unwildcarder, before.rchunks_exact(stride), floor);
            return;
        }
        let near = NEIGHBOURS * stride;
        let (after, further) = after.split_at(near.min(after.len()));
        if !Self::exclude_in_order(&mut unwildcarder, after.chunks_exact(stride), floor)
            && let Some(boundary) = further.get(..stride).or(next)
        {
            unwildcarder.exclude_beyond(boundary);
        }
        // The leaf's first key stands for the leaves before it. If the packet sorts before that key
        // there are none, and if it sorts at that key its priority word is the least possible.
        let (further, before) = before.split_at(before.len().saturating_sub(near).max(stride).min(before.len()));
        if !Self::exclude_in_order(&mut unwildcarder, before.rchunks_exact(stride), floor)
            && let Some(boundary) = further.rchunks_exact(stride).next()
        {
            unwildcarder.exclude_beyond(boundary);
        }
    }

    /// Excludes each of `rules`, nearest first, by whichever field is cheapest.
    #[inline]
    fn exclude_all<'k>(
        unwildcarder: &mut Unwildcarder<'_, impl Observer>,
        rules: impl Iterator<Item = &'k [u64]>,
        floor: u32,
    ) {
        for rule in rules {
            if priority_of(rule) >= floor && !unwildcarder.excludes(rule) {
                unwildcarder.exclude(rule);
            }
        }
    }

    /// Excludes `rules`, nearest first, by prefixes of the key. Returns whether all beyond them are excluded too.
    #[inline]
    fn exclude_in_order<'k>(
        unwildcarder: &mut Unwildcarder<'_, impl Observer>,
        rules: impl Iterator<Item = &'k [u64]>,
        floor: u32,
    ) -> bool {
        for rule in rules {
            if unwildcarder.excludes(rule) {
                if unwildcarder.excludes_beyond(rule) {
                    return true;
                }
            } else if priority_of(rule) >= floor && !unwildcarder.is_match(rule) {
                unwildcarder.exclude_beyond(rule);
                return true;
            }
        }
        false
    }
}
