//! One AF_XDP socket: its frame memory and the four rings that pass frames to and from the kernel.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{setsockopt, sockopt};
use resources::inheritance::{self, Offer};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::sys::{self, Mapping};

/// Entries in each ring, and frames for each direction. Frames beyond them are dropped and counted.
pub(super) const RING_LEN: u32 = 1024;
pub(super) const CHUNK_LEN: u32 = 4096;
/// What the kernel leaves free before a received frame.
pub(super) const KERNEL_HEADROOM: u32 = 256;

const MAP_OFFSETS: i32 = 1;
const REGISTER_MEMORY: i32 = 4;
const STATISTICS: i32 = 7;
/// The option that sizes each ring, and the offset at which it is mapped, in the order of `MAP_OFFSETS`.
const RINGS: [(i32, i64); 4] = [(2, 0), (3, 0x8000_0000), (5, 0x1_0000_0000), (6, 0x1_8000_0000)];
const BIND_COPY: u16 = 2;
const BIND_ZERO_COPY: u16 = 4;
const BIND_NEED_WAKEUP: u16 = 8;
const RING_NEEDS_WAKEUP: u32 = 1;

/// `struct xdp_desc`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub options: u32,
}

/// `struct xdp_ring_offset`.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Offsets {
    producer: u64,
    consumer: u64,
    entries: u64,
    flags: u64,
}

/// This process's end of a ring: it either pushes or pops, and the kernel does the other.
pub(super) struct Ring<T> {
    mapping: Mapping,
    /// Of the producer, the consumer, the entries and the flags.
    offsets: [usize; 4],
    /// Where the next push or pop is. The kernel sees it once it is published.
    position: u32,
    entry: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    const PRODUCER: usize = 0;
    const CONSUMER: usize = 1;
    const ENTRIES: usize = 2;
    const FLAGS: usize = 3;

    fn map(socket: BorrowedFd<'_>, at: i64, offsets: Offsets) -> io::Result<Self> {
        let offsets = [offsets.producer, offsets.consumer, offsets.entries, offsets.flags];
        let offsets = offsets.map(|offset| usize::try_from(offset).unwrap_or(0));
        let mapping = Mapping::of(socket, at, offsets[Self::ENTRIES] + RING_LEN as usize * size_of::<T>())?;
        Ok(Self { mapping, offsets, position: 0, entry: PhantomData })
    }

    fn word(&self, which: usize) -> &AtomicU32 {
        // SAFETY: the kernel gave the offset of an aligned word in the mapping, which it too treats as atomic.
        unsafe { AtomicU32::from_ptr(self.mapping.at(self.offsets[which]).cast()) }
    }

    fn advance(&mut self) -> *mut T {
        let entry = self.mapping.at(self.offsets[Self::ENTRIES] + (self.position % RING_LEN) as usize * size_of::<T>());
        self.position = self.position.wrapping_add(1);
        entry.cast()
    }

    /// There is always room, since a ring has an entry for every frame that can be on it.
    pub(super) fn push_all(&mut self, entries: impl Iterator<Item = T>) {
        for entry in entries {
            // SAFETY: the entry lies in the mapping, and the kernel does not read it before it is published.
            unsafe { self.advance().write(entry) };
        }
        self.word(Self::PRODUCER).store(self.position, Ordering::Release);
    }

    pub(super) fn pop_each(&mut self, limit: u32, mut each: impl FnMut(T)) {
        let count = self.word(Self::PRODUCER).load(Ordering::Acquire).wrapping_sub(self.position).min(limit);
        if count != 0 {
            // SAFETY: the entries lie in the mapping, and the kernel has published them.
            (0..count).for_each(|_| each(unsafe { self.advance().read() }));
            self.word(Self::CONSUMER).store(self.position, Ordering::Release);
        }
    }

    /// Goes on from where a predecessor has stopped pushing, or else popping.
    pub(super) fn resume(&mut self, pushes: bool) {
        self.position = self.word(if pushes { Self::PRODUCER } else { Self::CONSUMER }).load(Ordering::Acquire);
    }

    /// Entries pushed that the kernel has not taken yet.
    pub(super) fn backlog(&self) -> u32 {
        self.position.wrapping_sub(self.word(Self::CONSUMER).load(Ordering::Acquire))
    }

    pub(super) fn needs_wakeup(&self) -> bool {
        self.word(Self::FLAGS).load(Ordering::Relaxed) & RING_NEEDS_WAKEUP != 0
    }
}

pub(super) struct Rings {
    pub received: Ring<Descriptor>,
    pub fill: Ring<u64>,
    pub transmit: Ring<Descriptor>,
    pub completed: Ring<u64>,
}

/// The first [`RING_LEN`] chunks of its memory are for receiving and the rest for sending.
pub(super) struct Socket {
    _offers: [Offer; 2],
    fd: OwnedFd,
    memory: Mapping,
    /// The memory is a file, so that a successor can map it too.
    _file: OwnedFd,
    pub is_inherited: bool,
    /// What a predecessor has counted.
    dropped_earlier: [u64; 2],
}

/// The address of each chunk in one half of the memory.
pub(super) fn chunks(half: u32) -> impl Iterator<Item = u64> {
    (half * RING_LEN..(half + 1) * RING_LEN).map(|chunk| u64::from(chunk * CHUNK_LEN))
}

impl Socket {
    pub(super) fn open(interface: u32, queue: u32, zero_copy: bool) -> io::Result<(Self, Rings)> {
        #[derive(IntoBytes, Immutable)]
        #[repr(C)]
        struct Region(u64, u64, u32, [u32; 3]);
        #[derive(IntoBytes, Immutable)]
        #[repr(C)]
        struct Address(u16, u16, u32, u32, u32);
        const AF_XDP: u16 = 44;

        let (len, name) = (2 * RING_LEN * CHUNK_LEN, format!("xdp {interface} {queue}"));
        let inherited = inheritance::claim(&name);
        let is_inherited = inherited.is_some();
        let fd = inherited.map_or_else(|| sys::raw_socket(libc::AF_XDP), Ok)?;
        let (file, memory_offer) = inheritance::claim_or(&format!("{name} memory"), || {
            let file = File::from(memfd_create(c"af-xdp", MFdFlags::MFD_CLOEXEC)?);
            file.set_len(len.into()).map(|()| file.into())
        })?;
        let (memory, _offers) = (Mapping::of(file.as_fd(), 0, len as usize)?, [Offer::new(&name, &fd), memory_offer]);
        let mut socket = Self { _offers, fd, memory, _file: file, is_inherited, dropped_earlier: [0; 2] };
        socket.dropped_earlier = socket.dropped();
        let fd = socket.as_fd();
        if !is_inherited {
            // In copy mode each frame counts against this until the NIC has sent it. It holds a whole ring of them.
            let backlog = len as usize;
            setsockopt(&fd, sockopt::SndBufForce, &backlog).or_else(|_| setsockopt(&fd, sockopt::SndBuf, &backlog))?;
            let region = Region(socket.memory.at(0).expose_provenance() as u64, len.into(), CHUNK_LEN, [0; 3]);
            sys::set_option(fd, libc::SOL_XDP, REGISTER_MEMORY, &region)?;
            RINGS.iter().try_for_each(|(option, _)| sys::set_option(fd, libc::SOL_XDP, *option, &RING_LEN))?;
        }
        let offsets: [Offsets; 4] = sys::option(fd, libc::SOL_XDP, MAP_OFFSETS)?;
        let mut rings = Rings {
            received: Ring::map(fd, RINGS[0].1, offsets[0])?,
            transmit: Ring::map(fd, RINGS[1].1, offsets[1])?,
            fill: Ring::map(fd, RINGS[2].1, offsets[2])?,
            completed: Ring::map(fd, RINGS[3].1, offsets[3])?,
        };
        if !is_inherited {
            rings.fill.push_all(chunks(0));
            let flags = BIND_NEED_WAKEUP | if zero_copy { BIND_ZERO_COPY } else { BIND_COPY };
            sys::bind(fd, &Address(AF_XDP, flags, interface, queue, 0))?;
        }
        Ok((socket, rings))
    }

    /// A pointer to the frame at an address that came from [`chunks`] or from the kernel.
    pub(super) fn frame(&self, address: u64) -> *mut u8 {
        self.memory.at(usize::try_from(address).unwrap_or(0))
    }

    /// On the way in, and on the way out.
    pub(super) fn dropped(&self) -> [u64; 2] {
        let [dropped, _, invalid, ring_full, _, _] =
            sys::option::<[u64; 6]>(self.as_fd(), libc::SOL_XDP, STATISTICS).unwrap_or_default();
        [(dropped + ring_full).saturating_sub(self.dropped_earlier[0]), invalid.saturating_sub(self.dropped_earlier[1])]
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
