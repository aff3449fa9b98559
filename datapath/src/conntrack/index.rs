//! The way from a tuple's hash to its connection, in shards. Changes and sure answers need a shard's lock; a likely
//! answer does not.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};

use crossbeam::utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use crate::cpu;
use crate::huge_pages::Mapped;

const SHARD_BITS: u32 = 6;
const SHARDS: usize = 1 << SHARD_BITS;
const FIRST_LEN: usize = 8;
/// Enough doublings for both tuples of every connection.
const GENERATIONS: usize = 19;

/// A hash, made odd, above its value. Zero is a free place. Probing is linear.
type Place = AtomicU64;

#[derive(Default)]
struct Shard {
    len: usize,
    /// Numbers of unused entries, for connections whose original tuple belongs here.
    free: Vec<u32>,
}

pub(super) struct Index {
    /// Each has a part for every shard, and is twice as long as the last. Shards move on one at a time, which keeps
    /// each pause short. Outgrown generations stay, since a reader may still be in one.
    generations: [OnceLock<Mapped<Place>>; GENERATIONS],
    /// Each shard's generation.
    current: [AtomicU8; SHARDS],
    shards: Box<[CachePadded<Mutex<Shard>>; SHARDS]>,
}

/// Shards are locked in the order of their numbers.
#[inline(always)]
pub(super) fn shard_of(hash: u32) -> usize {
    (hash >> (32 - SHARD_BITS)) as usize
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
    pub fn new() -> Self {
        Self {
            generations: Default::default(),
            current: std::array::from_fn(|_| AtomicU8::new(0)),
            shards: Box::new(std::array::from_fn(|_| CachePadded::default())),
        }
    }

    #[inline(always)]
    fn part(&self, shard: usize, generation: u8) -> Option<&[Place]> {
        let len = FIRST_LEN << generation;
        self.generations.get(usize::from(generation))?.get()?.get(shard * len..(shard + 1) * len)
    }

    #[inline(always)]
    fn places(&self, shard: usize) -> &[Place] {
        self.part(shard, self.current[shard].load(Acquire)).unwrap_or_default()
    }

    #[inline(always)]
    pub fn probe(&self, hash: u32) -> Probe<'_> {
        Probe { places: self.places(shard_of(hash)), tag: hash | 1 }
    }

    /// Locks the shard of this hash.
    #[inline]
    pub fn lock(&self, hash: u32) -> Locked<'_> {
        Locked { index: self, number: shard_of(hash), shard: self.shards[shard_of(hash)].lock() }
    }
}

pub(super) struct Locked<'a> {
    index: &'a Index,
    number: usize,
    shard: MutexGuard<'a, Shard>,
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
        &mut self.shard.free
    }

    pub fn find(&self, hash: u32, wanted: impl FnMut(u32) -> bool) -> Option<u32> {
        self.index.probe(hash).find(wanted).map(|(_, value)| value)
    }

    /// Makes room for two more entries. `None` if there is no memory for that.
    #[inline]
    pub fn reserve(&mut self) -> Option<()> {
        if self.shard.len * 8 >= self.index.places(self.number).len() * 5 { self.grow() } else { Some(()) }
    }

    #[cold]
    fn grow(&mut self) -> Option<()> {
        let (index, current) = (self.index, &self.index.current[self.number]);
        let (old, generation) = (index.places(self.number), current.load(Relaxed) + u8::from(self.shard.len > 0));
        let memory = index.generations.get(usize::from(generation))?;
        if memory.get().is_none() {
            // Another shard may be quicker.
            _ = memory.set(Mapped::zeroed((SHARDS * FIRST_LEN) << generation)?);
        }
        let new = index.part(self.number, generation)?;
        old.iter().map(|place| place.load(Relaxed)).filter(|&word| word != 0).for_each(|word| place(new, word));
        current.store(generation, Release);
        Some(())
    }

    /// Adds an entry for which there is room, even if another has this hash.
    pub fn add(&mut self, hash: u32, value: u32) {
        place(self.index.places(self.number), u64::from(hash | 1) << 32 | u64::from(value));
        self.shard.len += 1;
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
        self.shard.len -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn behaves_as_a_set_even_when_hashes_repeat_and_runs_wrap_around() {
        let (mut random, index, mut model) = (fastrand::Rng::with_seed(3), Index::new(), BTreeSet::new());
        for _ in 0..20_000 {
            let (hash, value) = ((random.u32(1..40) << 20 | 1).wrapping_sub(2 * random.u32(..6)), random.u32(..2));
            let mut locked = index.lock(hash);
            let present = locked.find(hash, |each| each == value).is_some();
            assert_eq!(present, !model.insert((hash, value)));
            if present {
                locked.remove(hash, value);
                model.remove(&(hash, value));
            } else {
                locked.reserve().unwrap();
                locked.add(hash, value);
            }
            assert_eq!(locked.shard.len, model.len());
        }
    }
}
