//! Where connections are kept. Each has a lock of its own, and is found through an index that is sharded by tuple.
//! Both directions hash alike unless NAT sets them apart, so most connections are in the index once. A shard's lock is
//! taken before a connection's.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::Ordering::Release;

use parking_lot::{Mutex, MutexGuard};
use resources::{MEMORY, Purpose, Share};

use super::entry::Entry;
use super::index::{Index, Locked, Probe, shard_of};
use super::packed::Packed;
use crate::cpu;
use crate::huge_pages::{HUGE_PAGE, Mapped};

/// The highest limit that can be set on the number of connections.
pub const MAX_CONNECTIONS: u32 = 1 << 24;

#[allow(clippy::cast_possible_truncation)] // It is about ten thousand.
const CHUNK_LEN: u32 = (HUGE_PAGE / size_of::<Slot>()) as u32;
/// A shard takes so many unused numbers at a time.
const NUMBERS_TAKEN: u32 = 2;
/// The index is at least 5/16 full, and its outgrown generations double it. Each of two tuples takes eight bytes.
const INDEX_BYTES: usize = 2 * 8 * 2 * 16 / 5;

#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Slot(Mutex<Entry>);

impl Slot {
    /// The entry, in use or not.
    #[inline(always)]
    pub(super) fn lock(&self) -> MutexGuard<'_, Entry> {
        self.0.lock()
    }
}

/// An entry, and whether the tuple that found it is that of replies.
pub(super) struct Found<'a> {
    pub id: u32,
    pub entry: MutexGuard<'a, Entry>,
    pub reply: bool,
}

pub(super) enum NotInserted {
    /// Another entry has one of its tuples.
    Clash,
    NoMemory,
}

pub(super) struct Table {
    index: Index,
    chunks: Box<[OnceLock<Mapped<Slot>>]>,
    /// Numbers below this have been given to shards.
    end: AtomicU32,
    /// It is held while `end` moves.
    memory: Mutex<Share>,
    seed: u64,
}

impl Table {
    pub fn new(seed: u64) -> Self {
        Self {
            index: Index::new(),
            // More than the limit needs, since a shard keeps the numbers that it has used.
            chunks: (0..(MAX_CONNECTIONS + MAX_CONNECTIONS / 8) / CHUNK_LEN).map(|_| OnceLock::new()).collect(),
            end: AtomicU32::new(0),
            memory: Mutex::new(MEMORY.share(Purpose::Connections)),
            seed,
        }
    }

    pub fn end(&self) -> u32 {
        self.end.load(Acquire)
    }

    /// `None` for a number that was never given out.
    #[inline(always)]
    pub fn slot(&self, id: u32) -> Option<&Slot> {
        self.chunks.get((id / CHUNK_LEN) as usize)?.get()?.get((id % CHUNK_LEN) as usize)
    }

    /// Starts loading the part of the index that [`guess`](Self::guess) reads.
    #[inline(always)]
    pub fn probe(&self, hash: u32) -> Probe<'_> {
        let probe = self.index.probe(hash);
        probe.prefetch();
        probe
    }

    /// A likely entry for the probe's tuple. Its first cache line is prefetched, and the others as they are wanted.
    #[inline(always)]
    pub fn guess(&self, probe: Probe<'_>, second_line: bool, third_line: bool) -> Option<&Slot> {
        let slot = self.slot(probe.find(|_| true)?.1)?;
        let start: *const u8 = std::ptr::from_ref(slot).cast();
        for offset in [0, 64 * usize::from(second_line), 128 * usize::from(third_line)] {
            cpu::prefetch(start.wrapping_add(offset));
        }
        Some(slot)
    }

    #[inline]
    fn search(&self, index: &Locked<'_>, hash: u32, tuple: &Packed) -> Option<Found<'_>> {
        let mut found = None;
        index.find(hash, |id| {
            found = self.open(id, tuple);
            found.is_some()
        });
        found
    }

    #[inline]
    fn open(&self, id: u32, tuple: &Packed) -> Option<Found<'_>> {
        let entry = self.slot(id)?.lock();
        Some(Found { id, reply: entry.direction_of(tuple, tuple.is_ipv6())?, entry })
    }

    /// The entry, expired or not, that has this tuple in either direction.
    pub fn find(&self, tuple: &Packed) -> Option<Found<'_>> {
        let hash = tuple.hash(self.seed);
        self.search(&self.index.lock(hash), hash, tuple)
    }

    /// The entry's tuples and their hashes.
    fn keys(&self, entry: &Entry) -> ([Packed; 2], [u32; 2]) {
        let ipv6 = entry.packed(false, false).is_ipv6();
        let tuples = [entry.packed(false, ipv6), entry.packed(true, ipv6)];
        let hash = tuples[0].hash(self.seed);
        (tuples, [hash, if entry.is_rewritten() { tuples[1].hash(self.seed) } else { hash }])
    }

    pub fn insert(&self, entry: &Entry) -> Result<Found<'_>, NotInserted> {
        let (tuples, hashes) = self.keys(entry);
        let (low, high) = (hashes[0].min(hashes[1]), hashes[0].max(hashes[1]));
        let mut low_index = self.index.lock(low);
        let mut high_index = (shard_of(low) != shard_of(high)).then(|| self.index.lock(high));
        let is_high = |hash: u32| shard_of(hash) == shard_of(high);
        for (tuple, hash) in tuples.iter().zip(hashes) {
            let index = high_index.as_ref().filter(|_| is_high(hash)).unwrap_or(&low_index);
            if self.search(index, hash, tuple).is_some() {
                return Err(NotInserted::Clash);
            }
        }
        low_index.reserve().and(high_index.as_mut().map_or(Some(()), Locked::reserve)).ok_or(NotInserted::NoMemory)?;
        let home = high_index.as_mut().filter(|_| is_high(hashes[0])).unwrap_or(&mut low_index);
        let id = self.unused_number(home.free_numbers()).ok_or(NotInserted::NoMemory)?;
        let mut stored = self.slot(id).ok_or(NotInserted::NoMemory)?.lock();
        stored.overwrite(entry);
        home.add(hashes[0], id);
        if hashes[1] != hashes[0] {
            high_index.as_mut().filter(|_| is_high(hashes[1])).unwrap_or(&mut low_index).add(hashes[1], id);
        }
        Ok(Found { id, entry: stored, reply: false })
    }

    /// Takes one of a shard's `free` numbers, and starts loading the entry that the shard will fill next.
    fn unused_number(&self, free: &mut Vec<u32>) -> Option<u32> {
        if free.len() < 2 {
            self.extend(free);
        }
        let id = free.pop()?;
        if let Some(next) = free.last().and_then(|&next| self.slot(next)) {
            let start: *const u8 = std::ptr::from_ref(next).cast();
            [0, 64].into_iter().for_each(|offset| cpu::prefetch(start.wrapping_add(offset)));
        }
        Some(id)
    }

    /// Adds numbers that were never used, if there is memory for them.
    fn extend(&self, free: &mut Vec<u32>) -> Option<()> {
        let mut memory = self.memory.lock();
        let start = self.end();
        let chunk = self.chunks.get(((start + NUMBERS_TAKEN - 1) / CHUNK_LEN) as usize)?;
        if chunk.get().is_none() {
            let mut more = MEMORY.share(Purpose::Connections);
            more.grow(CHUNK_LEN as usize * (size_of::<Slot>() + INDEX_BYTES)).ok()?;
            chunk.set(Mapped::new(CHUNK_LEN as usize)?).ok()?;
            let total = memory.bytes() + more.bytes();
            memory.set(total);
        }
        self.end.store(start + NUMBERS_TAKEN, Release);
        free.splice(..0, (start..start + NUMBERS_TAKEN).rev());
        Some(())
    }

    /// `entry` is number `id` and is in use.
    pub fn remove(&self, id: u32, mut entry: MutexGuard<'_, Entry>) {
        let (_, hashes) = self.keys(&entry);
        (entry.expires, entry.alg) = (0, None);
        drop(entry);
        if hashes[1] != hashes[0] {
            self.index.lock(hashes[1]).remove(hashes[1], id);
        }
        let mut home = self.index.lock(hashes[0]);
        home.remove(hashes[0], id);
        home.free_numbers().push(id);
    }
}

#[cfg(test)]
#[test]
fn a_million_connections_take_under_300_megabytes() {
    assert!(size_of::<Slot>() + INDEX_BYTES < 300);
}
