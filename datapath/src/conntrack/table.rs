//! Where connections are kept. Each has a lock of its own, and is found through an index that is sharded by tuple, so
//! its two directions can be served by different threads. A shard's lock is taken before a connection's.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crossbeam::queue::SegQueue;
use crossbeam::utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::helpers::Assistance;
use super::tcp::Tcp;
use super::{TimeoutPolicy, Tuple};
use crate::clock::Nanos;
use crate::tag_table::{Tag, TagTable};
use crate::{NatSide, cpu};

const SHARD_BITS: u32 = 6;
const CHUNK_LEN: u32 = 4096;
/// The highest limit that can be set on the number of connections.
pub const MAX_CONNECTIONS: u32 = 1 << 24;

#[derive(Debug, Default)]
pub(super) struct Entry {
    /// The original direction, and what replies look like.
    pub tuples: [Tuple; 2],
    /// Zero while the entry is not in use.
    pub expires: Nanos,
    pub label: [u64; 2],
    pub mark: u32,
    pub nat: Option<NatSide>,
    pub replied: bool,
    pub tcp: Tcp,
    pub policy: Option<Arc<TimeoutPolicy>>,
    pub assistance: Option<Box<Assistance>>,
}

/// An entry's number above a direction bit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Handle(u32);

impl Handle {
    #[inline(always)]
    pub(super) fn id(self) -> u32 {
        self.0 >> 1
    }

    #[inline(always)]
    pub(super) fn is_reply(self) -> bool {
        self.0 & 1 != 0
    }
}

#[derive(Default)]
struct Shard {
    index: Mutex<TagTable>,
    /// A copy of the index's address and size, which is enough to prefetch from it without the lock.
    locator: [AtomicUsize; 2],
}

type Chunk = Box<[Slot]>;

#[derive(Default)]
#[repr(align(64))]
struct Slot(Mutex<Entry>);

pub(super) struct Table {
    seed: u64,
    shards: Box<[CachePadded<Shard>]>,
    chunks: Box<[OnceLock<Chunk>]>,
    /// Numbers below this have been given out.
    end: AtomicU32,
    free: SegQueue<u32>,
}

impl Table {
    pub fn new() -> Self {
        Self {
            seed: fastrand::u64(..),
            shards: (0..1 << SHARD_BITS).map(|_| CachePadded::default()).collect(),
            // One more than the limit needs, for numbers that threads are about to free.
            chunks: (0..=MAX_CONNECTIONS / CHUNK_LEN).map(|_| OnceLock::new()).collect(),
            end: AtomicU32::new(0),
            free: SegQueue::new(),
        }
    }

    pub fn end(&self) -> u32 {
        self.end.load(Relaxed)
    }

    #[inline(always)]
    pub fn hash(&self, tuple: &Tuple) -> u32 {
        tuple.hash(self.seed)
    }

    #[inline(always)]
    fn shard(&self, hash: u32) -> &Shard {
        &self.shards[(hash >> (32 - SHARD_BITS)) as usize]
    }

    #[inline(always)]
    fn slot(&self, id: u32) -> &Mutex<Entry> {
        let chunk =
            self.chunks[(id / CHUNK_LEN) as usize].get_or_init(|| (0..CHUNK_LEN).map(|_| Slot::default()).collect());
        &chunk[(id % CHUNK_LEN) as usize].0
    }

    /// The entry with this number, in use or not.
    #[inline(always)]
    pub fn entry(&self, id: u32) -> MutexGuard<'_, Entry> {
        self.slot(id).lock()
    }

    #[inline(always)]
    pub fn prefetch_index(&self, hash: u32) {
        TagTable::prefetch_at(self.shard(hash).locator.each_ref().map(|word| word.load(Relaxed)), Tag::new(hash));
    }

    /// A likely entry for a tuple with this hash, which is prefetched.
    #[inline(always)]
    pub fn guess(&self, hash: u32) -> Option<Handle> {
        let handle = Handle(self.shard(hash).index.lock().get(Tag::new(hash))?);
        let start: *const u8 = std::ptr::from_ref(self.slot(handle.id())).cast();
        (0..size_of::<Slot>()).step_by(64).for_each(|offset| cpu::prefetch(start.wrapping_add(offset)));
        Some(handle)
    }

    #[inline(always)]
    fn open(&self, handle: Handle, tuple: &Tuple) -> Option<MutexGuard<'_, Entry>> {
        Some(self.entry(handle.id()))
            .filter(|entry| entry.expires != 0 && entry.tuples[usize::from(handle.is_reply())] == *tuple)
    }

    fn search(&self, index: &TagTable, hash: u32, tuple: &Tuple) -> Option<(Handle, MutexGuard<'_, Entry>)> {
        let mut found = None;
        index.find(Tag::new(hash), |value| {
            found = self.open(Handle(value), tuple).map(|entry| (Handle(value), entry));
            found.is_some()
        });
        found
    }

    /// The entry, expired or not, that has this tuple in either direction.
    #[inline(always)]
    pub fn find(&self, tuple: &Tuple, guess: Option<Handle>) -> Option<(Handle, MutexGuard<'_, Entry>)> {
        if let Some(handle) = guess
            && let Some(entry) = self.open(handle, tuple)
        {
            return Some((handle, entry));
        }
        self.find_in_index(*tuple)
    }

    #[inline(never)]
    fn find_in_index(&self, tuple: Tuple) -> Option<(Handle, MutexGuard<'_, Entry>)> {
        let hash = self.hash(&tuple);
        self.search(&self.shard(hash).index.lock(), hash, &tuple)
    }

    /// Takes `entry` unless another has one of its tuples. The caller keeps the count within `MAX_CONNECTIONS`.
    pub fn insert(&self, entry: &mut Entry) -> Option<(Handle, MutexGuard<'_, Entry>)> {
        let hashes = entry.tuples.each_ref().map(|tuple| self.hash(tuple));
        // Locks are taken in the shards' order, which is that of the hashes.
        let (low, high) = (self.shard(hashes[0].min(hashes[1])), self.shard(hashes[0].max(hashes[1])));
        let (mut low_index, mut high_index) = (low.index.lock(), (!std::ptr::eq(low, high)).then(|| high.index.lock()));
        let is_high = |hash: u32| std::ptr::eq(self.shard(hash), high);
        for (tuple, hash) in entry.tuples.iter().zip(hashes) {
            let index = high_index.as_ref().filter(|_| is_high(hash)).unwrap_or(&low_index);
            if self.search(index, hash, tuple).is_some() {
                return None;
            }
        }
        let id = self.free.pop().unwrap_or_else(|| self.end.fetch_add(1, Relaxed));
        for (direction, hash) in (0..).zip(hashes) {
            let index = high_index.as_mut().filter(|_| is_high(hash)).unwrap_or(&mut low_index);
            index.add(Tag::new(hash), id << 1 | direction);
            self.shard(hash).locator.iter().zip(index.locator()).for_each(|(word, value)| word.store(value, Relaxed));
        }
        let mut stored = self.entry(id);
        *stored = std::mem::take(entry);
        Some((Handle(id << 1), stored))
    }

    /// `entry` is number `id` and is in use.
    pub fn remove(&self, id: u32, mut entry: MutexGuard<'_, Entry>) {
        let tuples = std::mem::take(&mut *entry).tuples;
        drop(entry);
        for (direction, tuple) in (0..).zip(&tuples) {
            let hash = self.hash(tuple);
            self.shard(hash).index.lock().remove(Tag::new(hash), |value| value == id << 1 | direction);
        }
        self.free.push(id);
    }
}

#[cfg(test)]
#[test]
fn a_million_connections_take_under_300_megabytes() {
    // The index is at least a quarter full, at eight bytes for each of two tuples.
    assert!(size_of::<Slot>() + 2 * 8 * 4 < 300);
}
