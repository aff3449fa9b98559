//! A persistent tuple-space classifier: the rules of one flow table.
//!
//! Rules are grouped into subtables by mask. A clone shares everything and costs nothing; a change
//! copies the list of subtables and one path of one subtable, or nothing if they are not shared.

mod lookup;
mod shape;
mod subtable;
#[cfg(test)]
mod tests;
mod tree;

use std::cell::Cell;
use std::cmp::Reverse;
use std::sync::Arc;

use hashbrown::HashMap;
use openflow::Match;

use shape::Shape;
use subtable::Subtable;

/// One `conjunction` action: the rule satisfies one of the clauses of a conjunctive match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clause {
    pub id: u32,
    /// From zero.
    pub clause: u8,
    /// From 2 to 64.
    pub n_clauses: u8,
}

/// What a classifier holds. It is cloned when a shared leaf is copied, so it should be a pointer.
pub trait Classified: Clone {
    fn matcher(&self) -> &Match;
    fn priority(&self) -> u32;
    /// Empty for an ordinary rule.
    fn clauses(&self) -> impl Iterator<Item = Clause>;
}

/// Records which bits of a flow a lookup's result depends on.
pub trait Observer {
    /// The bits of `word` that cost nothing to consult. Leaving some out is safe.
    fn known(&self, word: usize) -> u64;
    fn consult(&mut self, word: usize, bits: u64);
}

/// Orders rules that match the same packet. Among equal priorities the older subtable wins, so
/// that no unrelated change can alter the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    priority: u32,
    age: Reverse<u64>,
}

#[derive(Clone)]
struct Slot<R> {
    /// The rank of the subtable's best rule.
    rank: Rank,
    fingerprint: u64,
    subtable: Arc<Subtable<R>>,
}

/// A set of rules, no two with the same match and priority.
#[derive(Clone)]
pub struct Classifier<R> {
    /// By falling rank.
    slots: Arc<Vec<Slot<R>>>,
    len: usize,
    subtables_made: u64,
}

impl<R> Default for Classifier<R> {
    fn default() -> Self {
        Classifier { slots: Arc::default(), len: 0, subtables_made: 0 }
    }
}

type MaskWords = smallvec::SmallVec<[(usize, u64); 12]>;

fn mask_words(matcher: &Match) -> MaskWords {
    matcher.words().iter().map(|word| (word.index.into(), word.mask)).collect()
}

fn add_effort(effort: &Cell<usize>) {
    effort.set(effort.get().saturating_add(1));
}

impl<R: Classified> Classifier<R> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn slot_for(&self, mask: &[(usize, u64)]) -> Option<usize> {
        let fingerprint = Shape::fingerprint(mask);
        self.slots.iter().position(|slot| slot.fingerprint == fingerprint && slot.subtable.shape.words() == mask)
    }

    /// Changes the subtable at `index`, then moves it to its place in the order or drops it.
    fn change<T>(&mut self, index: usize, change: impl FnOnce(&mut Subtable<R>) -> T) -> T {
        let slots = Arc::make_mut(&mut self.slots);
        let subtable = Arc::make_mut(&mut slots[index].subtable);
        let before = subtable.len;
        let result = change(subtable);
        let (after, priority) = (subtable.len, subtable.max_priority());
        self.len = self.len + after - before;
        if after == 0 {
            slots.remove(index);
        } else if priority != slots[index].rank.priority {
            let mut slot = slots.remove(index);
            slot.rank.priority = priority;
            slots.insert(slots.partition_point(|other| other.rank > slot.rank), slot);
        }
        result
    }

    /// Adds `rule`, and returns the one with the same match and priority that it replaces.
    pub fn insert(&mut self, rule: R) -> Option<R> {
        let mask = mask_words(rule.matcher());
        let index = self.slot_for(&mask).unwrap_or_else(|| {
            self.subtables_made += 1;
            Arc::make_mut(&mut self.slots).push(Slot {
                rank: Rank { priority: 0, age: Reverse(self.subtables_made) },
                fingerprint: Shape::fingerprint(&mask),
                subtable: Arc::new(Subtable::new(Shape::new(mask.to_vec()))),
            });
            self.slots.len() - 1
        });
        self.change(index, |subtable| subtable.insert(rule))
    }

    /// Takes out the rule with exactly this match and priority.
    pub fn remove(&mut self, matcher: &Match, priority: u32) -> Option<R> {
        let index = self.slot_for(&mask_words(matcher))?;
        self.change(index, |subtable| subtable.remove(matcher, priority))
    }

    /// The rule with exactly this match and priority.
    pub fn find(&self, matcher: &Match, priority: u32) -> Option<&R> {
        self.slots[self.slot_for(&mask_words(matcher))?].subtable.find(matcher, priority)
    }

    /// Every rule: subtables by falling priority, and within each by key.
    pub fn iter(&self) -> impl Iterator<Item = &R> {
        self.slots.iter().flat_map(|slot| slot.subtable.iter())
    }

    /// The rules that `other`, an earlier or later version of this classifier, lacks. Each comes with the age of its
    /// subtable. Subtables that the two share cost nothing.
    pub fn not_in<'a>(&'a self, other: &'a Self, is_same: fn(&R, &R) -> bool) -> impl Iterator<Item = (u64, &'a R)> {
        let others: HashMap<_, _> = other.slots.iter().map(|slot| (slot.rank.age, &slot.subtable)).collect();
        let pairs = self.slots.iter().map(move |slot| (slot, others.get(&slot.rank.age).copied()));
        pairs.filter(|(slot, other)| other.is_none_or(|other| !Arc::ptr_eq(other, &slot.subtable))).flat_map(
            move |(slot, other)| {
                slot.subtable.not_in(other.map(Arc::as_ref), is_same).map(|rule| (slot.rank.age.0, rule))
            },
        )
    }

    /// Gives the subtable of `matcher` an age from [`Self::not_in`], so that equal priorities tie as they did there.
    pub fn set_age(&mut self, matcher: &Match, age: u64) {
        let is_other = |index: &usize| self.slots[*index].rank.age.0 != age;
        let index = self.slot_for(&mask_words(matcher)).filter(is_other);
        self.subtables_made = self.subtables_made.max(age);
        let Some(index) = index else { return };
        let slots = Arc::make_mut(&mut self.slots);
        if let Some(namesake) = slots.iter_mut().find(|slot| slot.rank.age.0 == age) {
            self.subtables_made += 1;
            namesake.rank.age = Reverse(self.subtables_made);
        }
        slots[index].rank.age = Reverse(age);
        slots.sort_by_key(|slot| Reverse(slot.rank));
    }

    /// The rules that are at least as specific as `matcher`: OpenFlow's loose match. Each subtable and rule that is
    /// looked at adds one to `effort`.
    pub fn within<'a>(&'a self, matcher: &Match, effort: &'a Cell<usize>) -> impl Iterator<Item = &'a R> {
        let subtables = self.slots.iter().map(|slot| &slot.subtable).inspect(|_| add_effort(effort));
        subtables
            .filter(move |subtable| {
                matcher.words().iter().all(|word| word.mask & !subtable.shape.mask_at(word.index.into()) == 0)
            })
            .flat_map(move |subtable| subtable.agreeing(matcher, effort, |_| true))
    }

    /// Whether a packet could match both `matcher` and a different rule of the same priority. `effort` is as for
    /// [`Self::within`].
    pub fn overlaps(&self, matcher: &Match, priority: u32, effort: &Cell<usize>) -> bool {
        let candidates =
            self.slots.iter().take_while(|slot| slot.rank.priority >= priority).inspect(|_| add_effort(effort));
        let mut rules =
            candidates.flat_map(|slot| slot.subtable.agreeing(matcher, effort, move |other| other == priority));
        rules.any(|rule| rule.matcher() != matcher)
    }
}
