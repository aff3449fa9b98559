//! One shard of the way from a tuple's hash to its connection. Changes and sure answers need the lock; a likely answer
//! does not.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::{Mutex, MutexGuard};

use crate::cpu;

const FIRST_LEN: usize = 8;
/// Enough doublings for both tuples of every connection in one shard.
const GENERATIONS: usize = 24;

/// A hash, made odd, above its value. Zero is a free place. Probing is linear.
type Place = AtomicU64;

#[derive(Default)]
struct Contents {
    len: usize,
    /// Numbers of unused entries, for connections whose original tuple belongs here.
    free: Vec<u32>,
}

#[derive(Default)]
#[repr(C)]
pub(super) struct Index {
    current: AtomicUsize,
    contents: Mutex<Contents>,
    /// Each is twice as long as the last. Outgrown ones stay, since a reader may still be in one.
    generations: [OnceLock<Box<[Place]>>; GENERATIONS],
}

/// Where to look for one hash.
#[derive(Clone, Copy, Default)]
pub(crate) struct Probe<'a> {
    places: &'a [Place],
    tag: u32,
}

#[inline(always)]
#[allow(clippy::cast_possible_truncation)] // The casts split the word.
fn split(word: u64) -> (u32, u32) {
    ((word >> 32) as u32, word as u32)
}

#[inline(always)]
fn home(tag: u32, places: &[Place]) -> usize {
    (tag >> 1) as usize & places.len().wrapping_sub(1)
}

impl Probe<'_> {
    #[inline(always)]
    pub(super) fn prefetch(self) {
        cpu::prefetch(self.places.as_ptr().wrapping_add(home(self.tag, self.places)));
    }

    /// The first value with this hash that `wanted` accepts, and its position. Without the lock, it may be stale or missed.
    #[inline(always)]
    pub(super) fn find(self, mut wanted: impl FnMut(u32) -> bool) -> Option<(usize, u32)> {
        let start = home(self.tag, self.places);
        for position in (start..start + self.places.len()).map(|position| position & (self.places.len() - 1)) {
            match split(self.places[position].load(Relaxed)) {
                (tag, value) if tag == self.tag && wanted(value) => return Some((position, value)),
                (0, _) => break,
                _ => {}
            }
        }
        None
    }
}

impl Index {
    #[inline(always)]
    fn places(&self) -> &[Place] {
        self.generations[self.current.load(Acquire)].get().map_or(&[], |places| places)
    }

    #[inline(always)]
    pub fn probe(&self, hash: u32) -> Probe<'_> {
        Probe { places: self.places(), tag: hash | 1 }
    }

    pub fn lock(&self) -> Locked<'_> {
        Locked { index: self, contents: self.contents.lock() }
    }
}

pub(super) struct Locked<'a> {
    index: &'a Index,
    contents: MutexGuard<'a, Contents>,
}

/// `places` has a free one.
fn place(places: &[Place], word: u64) {
    let (before, after) = places.split_at(home(split(word).0, places));
    if let Some(free) = after.iter().chain(before).find(|place| place.load(Relaxed) == 0) {
        free.store(word, Relaxed);
    }
}

impl Locked<'_> {
    pub fn free_numbers(&mut self) -> &mut Vec<u32> {
        &mut self.contents.free
    }

    pub fn find(&self, hash: u32, wanted: impl FnMut(u32) -> bool) -> Option<u32> {
        self.index.probe(hash).find(wanted).map(|(_, value)| value)
    }

    /// Adds an entry, even if another has this hash.
    pub fn add(&mut self, hash: u32, value: u32) {
        let old = self.index.places();
        if self.contents.len * 8 >= old.len() * 5 {
            let generation = self.index.current.load(Relaxed) + usize::from(!old.is_empty());
            let new = self.index.generations[generation]
                .get_or_init(|| (0..FIRST_LEN << generation).map(|_| Place::new(0)).collect());
            old.iter().map(|place| place.load(Relaxed)).filter(|&word| word != 0).for_each(|word| place(new, word));
            self.index.current.store(generation, Release);
        }
        place(self.index.places(), u64::from(hash | 1) << 32 | u64::from(value));
        self.contents.len += 1;
    }

    pub fn remove(&mut self, hash: u32, value: u32) {
        let probe = self.index.probe(hash);
        let Some((mut hole, _)) = probe.find(|each| each == value) else { return };
        // Later entries of the run move up, unless that would put them before their homes.
        let (places, wrap, mut position) = (probe.places, probe.places.len() - 1, hole);
        loop {
            position = (position + 1) & wrap;
            let word = places[position].load(Relaxed);
            if word == 0 {
                break;
            }
            if position.wrapping_sub(home(split(word).0, places)) & wrap >= position.wrapping_sub(hole) & wrap {
                places[hole].store(word, Relaxed);
                hole = position;
            }
        }
        places[hole].store(0, Relaxed);
        self.contents.len -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn behaves_as_a_set_even_when_hashes_repeat_and_runs_wrap_around() {
        let (mut random, index, mut model) = (fastrand::Rng::with_seed(3), Index::default(), BTreeSet::new());
        for _ in 0..20_000 {
            let (hash, value) = ((random.u32(..40) << 20 | 1).wrapping_sub(2 * random.u32(..6)), random.u32(..2));
            let mut locked = index.lock();
            let present = locked.find(hash, |each| each == value).is_some();
            assert_eq!(present, !model.insert((hash, value)));
            if present {
                locked.remove(hash, value);
                model.remove(&(hash, value));
            } else {
                locked.add(hash, value);
            }
            assert_eq!(locked.contents.len, model.len());
        }
    }
}
