//! Values in one transparent huge page. Reading a large table at random otherwise misses the TLB for every packet,
//! which prefetching does not hide, least of all in a virtual machine.

// A measured hot spot: no safe type allocates with this alignment, or gives advice before the memory is touched.
#![allow(unsafe_code)]

use std::alloc::{Layout, alloc, dealloc};
use std::ops::Deref;
use std::ptr::NonNull;

use nix::sys::mman::{MmapAdvise, madvise};

const SIZE: usize = 2 << 20;
const LAYOUT: Layout = match Layout::from_size_align(SIZE, SIZE) {
    Ok(layout) => layout,
    Err(_) => panic!("the size is a power of two"),
};

/// As many values as fit. Where the kernel has no huge page to give, they are in ordinary ones.
pub(crate) struct HugePage<T>(NonNull<T>);

// SAFETY: it owns its values, as a box does.
unsafe impl<T: Send> Send for HugePage<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for HugePage<T> {}

impl<T> HugePage<T> {
    pub const LEN: usize = SIZE / size_of::<T>();
}

impl<T: Default> HugePage<T> {
    /// `None` if the process is out of memory.
    pub fn new() -> Option<Self> {
        // SAFETY: the layout is not empty. The advice changes no contents, and the writes are within the allocation,
        // which is aligned for any type that fits it.
        unsafe {
            let start = NonNull::new(alloc(LAYOUT))?;
            _ = madvise(start.cast(), SIZE, MmapAdvise::MADV_HUGEPAGE);
            (0..Self::LEN).for_each(|index| start.cast::<T>().add(index).write(T::default()));
            Some(Self(start.cast()))
        }
    }
}

impl<T> Deref for HugePage<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: `new` wrote that many values.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr(), Self::LEN) }
    }
}

impl<T> Drop for HugePage<T> {
    fn drop(&mut self) {
        // SAFETY: `new` wrote that many values, in an allocation with this layout.
        unsafe {
            NonNull::slice_from_raw_parts(self.0, Self::LEN).drop_in_place();
            dealloc(self.0.as_ptr().cast(), LAYOUT);
        }
    }
}
