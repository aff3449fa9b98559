//! Memory for large tables, in transparent huge pages. Reading such a table at random otherwise misses the TLB for
//! every packet, which prefetching does not hide, least of all in a virtual machine.

// A measured hot spot: no safe type has this alignment, or gives advice before its memory is touched.
#![allow(unsafe_code)]

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap_anonymous, munmap};

pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// A boxed slice in a mapping of its own. If it is small, or the kernel has no huge pages to give, it is in ordinary
/// ones.
pub(crate) struct Mapped<T> {
    values: NonNull<[T]>,
    bytes: usize,
}

// SAFETY: it owns its values, as a box does.
unsafe impl<T: Send> Send for Mapped<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Mapped<T> {}

/// Zeroed memory for `len` values, and its size.
fn map<T>(len: usize) -> Option<(NonNull<T>, usize)> {
    let wanted = len.checked_mul(size_of::<T>())?;
    let slack = if wanted > HUGE_PAGE / 2 { HUGE_PAGE } else { 0 };
    let bytes = wanted.checked_next_multiple_of(slack.max(1))?;
    let (access, total) = (ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, bytes.checked_add(slack)?.try_into().ok()?);
    // SAFETY: the mapping is new, and all that is advised on or unmapped lies within it.
    unsafe {
        let mapping = mmap_anonymous(None, total, access, MapFlags::MAP_PRIVATE).ok()?;
        if slack == 0 {
            return Some((mapping.cast(), bytes));
        }
        let before = mapping.addr().get().wrapping_neg() % HUGE_PAGE;
        let start = mapping.byte_add(before);
        // The first fails if there is nothing before.
        _ = munmap(mapping, before);
        _ = munmap(start.byte_add(bytes), slack - before);
        _ = madvise(start, bytes, MmapAdvise::MADV_HUGEPAGE);
        Some((start.cast(), bytes))
    }
}

impl<T: Default> Mapped<T> {
    /// `None` if the process is out of memory.
    pub fn new(len: usize) -> Option<Self> {
        let (start, bytes) = map::<T>(len)?;
        // SAFETY: there is room for `len` values, at the start of a page.
        (0..len).for_each(|index| unsafe { start.add(index).write(T::default()) });
        Some(Self { values: NonNull::slice_from_raw_parts(start, len), bytes })
    }
}

impl Mapped<AtomicU64> {
    /// As `new`, but a page costs nothing until it is touched.
    pub fn zeroed(len: usize) -> Option<Self> {
        map(len).map(|(start, bytes)| Self { values: NonNull::slice_from_raw_parts(start, len), bytes })
    }
}

impl<T> Deref for Mapped<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: both constructors leave valid values.
        unsafe { self.values.as_ref() }
    }
}

impl<T> Drop for Mapped<T> {
    fn drop(&mut self) {
        // SAFETY: the values are valid, and the mapping is this one's alone.
        unsafe {
            self.values.drop_in_place();
            _ = munmap(self.values.cast(), self.bytes);
        }
    }
}
