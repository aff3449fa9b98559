//! Memory for frames that a driver copies in. Each thread keeps one arena and lends it to the queue whose burst is
//! in flight, so an idle port holds none.
#![allow(unsafe_code)]

use std::cell::Cell;

use datapath::Arena;
use datapath::{Frame, HEADROOM};

/// A burst stops growing once it has copied this much, which keeps it in the processor's cache.
const BURST_BYTES: usize = 180 << 10;

thread_local!(static SPARE: Cell<Option<Arena>> = const { Cell::new(None) });

#[derive(Default)]
pub(super) struct Scratch {
    arena: Option<Arena>,
    used: usize,
}

impl Scratch {
    /// A frame of `len` stale bytes, with [`HEADROOM`]. `None` if no frame can be so long.
    ///
    /// # Safety
    ///
    /// The frame must not be used after [`Scratch::release`], or after this is dropped.
    pub(super) unsafe fn allocate(&mut self, len: usize) -> Option<Frame> {
        self.used = self.used.saturating_add(len);
        let arena = self.arena.get_or_insert_with(|| SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default());
        // SAFETY: only `release` resets the arena.
        unsafe { arena.allocate(len, HEADROOM) }
    }

    pub(super) fn is_full(&self) -> bool {
        self.used >= BURST_BYTES
    }

    #[inline]
    pub(super) fn release(&mut self) {
        if let Some(mut arena) = self.arena.take() {
            self.used = 0;
            arena.trim();
            // A thread that is ending frees the arena instead.
            let _ = SPARE.try_with(|spare| spare.set(Some(arena)));
        }
    }
}
