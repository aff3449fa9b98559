//! A packet in flight. It lives for one burst: whatever is received is sent, copied or dropped before the next receive,
//! so a frame can point straight into a driver's ring or mbuf.

// A measured hot spot: frames are passed between drivers without copying or counting references.
#![allow(unsafe_code)]

use std::ffi::c_void;

use packet::Offload;

/// The most frames that one receive may return.
pub const BURST: usize = 256;
/// Room that a driver should leave before each frame. With less, pushing a header costs a copy.
pub const HEADROOM: usize = 128;
/// The longest frame or aggregate. Pushing a header beyond it drops the packet.
pub const MAX_FRAME_LEN: usize = 65_536 + 1024;

#[derive(Debug)]
pub struct Frame {
    data: *mut u8,
    native: *mut c_void,
    len: u32,
    headroom: u16,
    pub(crate) claims: u16,
    pub offload: Offload,
    /// The `skb_priority` that chooses the egress queue; zero for the default.
    pub priority: u32,
    pub piece: Option<Piece>,
}

/// A frame that is one of several which came to a tunnel as one aggregate. A port may join them again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Piece {
    Encapsulated,
    Decapsulated,
}

// SAFETY: a frame is the only way to its bytes for the length of a burst, and a burst stays on one thread.
unsafe impl Send for Frame {}

impl Frame {
    /// `native` is the DPDK mbuf that holds all the bytes, or null.
    ///
    /// # Safety
    ///
    /// The `headroom` bytes before `data` and the `len` bytes from it must be initialized, writable and used by
    /// nothing else until the frame is passed to [`RxQueue::release`](crate::RxQueue::release) or its last claim is
    /// spent.
    #[inline(always)]
    pub unsafe fn new(data: *mut u8, len: u32, headroom: u16, native: *mut c_void, offload: Offload) -> Self {
        Self { data, native, len, headroom, claims: 0, offload, priority: 0, piece: None }
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: `new`'s contract, which `insert`, `remove` and `truncate` keep.
        unsafe { std::slice::from_raw_parts(self.data, self.len()) }
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `&mut self` makes this the only view.
        unsafe { std::slice::from_raw_parts_mut(self.data, self.len()) }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The first byte. Actions move it and change the length, so a driver that sends `native` must set both there.
    #[inline(always)]
    pub fn as_ptr(&self) -> *mut u8 {
        self.data
    }

    #[inline(always)]
    pub fn native(&self) -> *mut c_void {
        self.native
    }

    /// How many times the frame is given to queues that [take buffers](crate::TxQueue::takes_buffers).
    #[inline(always)]
    pub fn claims(&self) -> u16 {
        self.claims
    }

    #[inline(always)]
    pub fn headroom(&self) -> usize {
        self.headroom.into()
    }

    /// Opens a gap of `len` bytes at offset `at`, moving the bytes before it into the headroom.
    #[inline(always)]
    pub fn insert(&mut self, at: usize, len: usize) -> Option<&mut [u8]> {
        let gap = i16::try_from(len).ok().filter(|_| at <= self.len() && self.len() + len <= MAX_FRAME_LEN)?;
        self.headroom = self.headroom.checked_sub(gap.unsigned_abs())?;
        // SAFETY: the headroom had `len` bytes.
        self.data = unsafe { self.data.sub(len) };
        self.len += u32::from(gap.unsigned_abs());
        self.offload.shift(gap);
        let bytes = self.bytes_mut();
        if at > 0 {
            bytes.copy_within(len..len + at, 0);
        }
        Some(&mut bytes[at..at + len])
    }

    /// Takes out `len` bytes at offset `at`.
    #[inline(always)]
    pub(crate) fn remove(&mut self, at: usize, len: usize) -> Option<()> {
        let gap = i16::try_from(len).ok().filter(|_| at + len <= self.len())?;
        self.bytes_mut().copy_within(..at, len);
        // SAFETY: the frame had `len` bytes.
        self.data = unsafe { self.data.add(len) };
        self.len -= u32::from(gap.unsigned_abs());
        self.headroom = self.headroom.saturating_add(gap.unsigned_abs());
        self.offload.shift(-gap);
        Some(())
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(u32::try_from(len).unwrap_or(u32::MAX));
    }
}

/// Memory for frames that no driver's buffer holds. It is reused from one burst to the next.
#[derive(Debug, Default)]
pub struct Arena {
    blocks: Vec<Vec<u8>>,
    block: usize,
    used: usize,
}

impl Arena {
    /// Enough for the longest frame and its headroom.
    const BLOCK_LEN: usize = 256 << 10;
    /// One burst's copies may take 64 MiB. A packet that needs more is dropped and counted.
    const MAX_BLOCKS: usize = 256;
    /// Blocks beyond these go back to the allocator when the arena is trimmed.
    const KEPT_BLOCKS: usize = 2;

    /// A frame of `len` stale bytes with at least `headroom` before it. `None` if the arena is full.
    ///
    /// # Safety
    ///
    /// The frame must not be used after the arena is reset or dropped.
    pub unsafe fn allocate(&mut self, len: usize, headroom: usize) -> Option<Frame> {
        let needed = (headroom + len).next_multiple_of(64);
        if len > MAX_FRAME_LEN || needed > Self::BLOCK_LEN {
            return None;
        }
        if self.used + needed > Self::BLOCK_LEN {
            self.block = Some(self.block + 1).filter(|&next| next < Self::MAX_BLOCKS)?;
            self.used = 0;
        }
        if self.block == self.blocks.len() {
            self.blocks.push(vec![0; Self::BLOCK_LEN]);
        }
        let start = self.used + headroom;
        self.used += needed;
        let (len, headroom) = (u32::try_from(len).ok()?, u16::try_from(headroom).ok()?);
        // SAFETY: the range lies within the block, whose bytes never move, and is handed out once between resets.
        // `as_mut_ptr` makes no reference to the other frames' bytes.
        Some(unsafe {
            let data = self.blocks[self.block].as_mut_ptr().add(start);
            Frame::new(data, len, headroom, std::ptr::null_mut(), Offload::NONE)
        })
    }

    #[inline]
    pub fn reset(&mut self) {
        (self.block, self.used) = (0, 0);
    }

    /// Resets the arena and frees what an unusual burst made it take.
    pub fn trim(&mut self) {
        self.reset();
        self.blocks.truncate(Self::KEPT_BLOCKS);
    }
}

/// The frames of one burst, received ones first, with the arena that holds those made since.
#[derive(Debug, Default)]
pub(crate) struct Frames {
    pub list: Vec<Frame>,
    arena: Arena,
}

impl Frames {
    /// Adds a frame of `len` stale bytes and returns its index.
    pub fn allocate(&mut self, len: usize, headroom: usize) -> Option<u32> {
        let index = u32::try_from(self.list.len()).ok()?;
        // SAFETY: the frame stays in `list`, which `clear` empties whenever the arena is reset.
        self.list.push(unsafe { self.arena.allocate(len, headroom.max(HEADROOM)) }?);
        Some(index)
    }

    pub fn add(&mut self, bytes: &[u8]) -> Option<u32> {
        let index = self.allocate(bytes.len(), HEADROOM)?;
        self[index].bytes_mut().copy_from_slice(bytes);
        Some(index)
    }

    /// Adds a frame that `fill` writes from frame `source`.
    pub fn derive(
        &mut self,
        source: u32,
        len: usize,
        headroom: usize,
        fill: impl FnOnce(&Frame, &mut Frame),
    ) -> Option<u32> {
        let index = self.allocate(len, headroom)?;
        let (new, older) = self.list.split_last_mut()?;
        let source = &older[source as usize];
        new.priority = source.priority;
        fill(source, new);
        Some(index)
    }

    pub fn copy(&mut self, source: u32, headroom: usize) -> Option<u32> {
        self.derive(source, self[source].len(), headroom, |source, copy| {
            copy.bytes_mut().copy_from_slice(source.bytes());
            (copy.offload, copy.piece) = (source.offload, source.piece);
        })
    }

    /// Adds the packets that an aggregate stands for, and returns their indexes.
    pub fn segment(&mut self, source: u32) -> Option<std::ops::Range<u32>> {
        let aggregate = &self[source];
        // SAFETY: the bytes are not in `list`, so they stay put while it grows, and no new frame overlaps them.
        let bytes = unsafe { std::slice::from_raw_parts(aggregate.data, aggregate.len()) };
        let (segments, priority) = (packet::Segments::new(bytes, aggregate.offload)?, aggregate.priority);
        let first = u32::try_from(self.list.len()).ok()?;
        for number in 0..segments.count() {
            let index = self.allocate(segments.len_of(number), HEADROOM)?;
            self[index].priority = priority;
            segments.write(number, self[index].bytes_mut())?;
        }
        Some(first..u32::try_from(self.list.len()).ok()?)
    }

    #[inline]
    pub fn clear(&mut self) {
        self.list.clear();
        self.arena.reset();
    }

    pub fn trim(&mut self) {
        self.clear();
        self.list.shrink_to(2 * BURST);
        self.arena.trim();
    }
}

impl std::ops::Index<u32> for Frames {
    type Output = Frame;

    #[inline(always)]
    fn index(&self, index: u32) -> &Frame {
        &self.list[index as usize]
    }
}

impl std::ops::IndexMut<u32> for Frames {
    #[inline(always)]
    fn index_mut(&mut self, index: u32) -> &mut Frame {
        &mut self.list[index as usize]
    }
}
