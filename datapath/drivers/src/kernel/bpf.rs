//! The few uses of bpf(2): tiny programs, links that detach them when the process ends, and two kinds of map.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use nix::errno::Errno;
use nix::sys::mman::ProtFlags;
use zerocopy::{Immutable, IntoBytes};

use crate::sys::{self, Mapping};

const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEMENT: i32 = 2;
const PROGRAM_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const MAP_OF_XDP_SOCKETS: u32 = 17;
const MAP_RING_BUFFER: u32 = 27;
const PROGRAM_SOCKET_FILTER: u32 = 1;
const PROGRAM_CLASSIFIER: u32 = 3;
const PROGRAM_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const ATTACH_TCX_INGRESS: u32 = 46;

/// One instruction (RFC 9669).
#[derive(Clone, Copy, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

pub(crate) const fn instruction(opcode: u8, destination: u8, source: u8, offset: i16, immediate: i32) -> Instruction {
    let registers = if cfg!(target_endian = "little") { source << 4 | destination } else { destination << 4 | source };
    Instruction { opcode, registers, offset, immediate }
}

pub(crate) const fn set(register: u8, value: i32) -> Instruction {
    instruction(0xb7, register, 0, 0, value)
}

/// Loads a word of the context.
pub(crate) const fn load_field(register: u8, context: u8, offset: i16) -> Instruction {
    instruction(0x61, register, context, offset, 0)
}

pub(crate) fn load_map(register: u8, map: BorrowedFd<'_>) -> [Instruction; 2] {
    [instruction(0x18, register, 1, 0, map.as_raw_fd()), instruction(0, 0, 0, 0, 0)]
}

/// Skips `count` instructions unless the register holds `value`.
pub(crate) const fn skip_unless(register: u8, value: i32, count: i16) -> Instruction {
    instruction(0x55, register, 0, count, value)
}

pub(crate) const fn call_helper(number: i32) -> Instruction {
    instruction(0x85, 0, 0, 0, number)
}

pub(crate) const EXIT: Instruction = instruction(0x95, 0, 0, 0, 0);

fn address_of<T: ?Sized>(value: &T) -> [u8; 8] {
    (std::ptr::from_ref(value).cast::<u8>().expose_provenance() as u64).to_ne_bytes()
}

fn call(command: i32, attributes: &[u8]) -> io::Result<libc::c_long> {
    // SAFETY: each command used here only reads `attributes` and the live memory whose addresses they hold.
    Ok(Errno::result(unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), attributes.len()) })?)
}

fn create(command: i32, attributes: &[u8]) -> io::Result<OwnedFd> {
    let fd = RawFd::try_from(call(command, attributes)?).map_err(io::Error::other)?;
    // SAFETY: these commands return a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

fn load(kind: u32, program: &[Instruction]) -> io::Result<OwnedFd> {
    let count = u32::try_from(program.len()).map_err(io::Error::other)?;
    let licence = c"";
    create(PROGRAM_LOAD, &[[kind, count].as_bytes(), &address_of(program), &address_of(licence)].concat())
}

fn link(program: BorrowedFd<'_>, interface: u32, attach_type: u32, flags: u32) -> io::Result<OwnedFd> {
    create(LINK_CREATE, [program.as_raw_fd().cast_unsigned(), interface, attach_type, flags].as_bytes())
}

pub(crate) fn load_socket_filter(program: &[Instruction]) -> io::Result<OwnedFd> {
    load(PROGRAM_SOCKET_FILTER, program)
}

/// Drops all but the `spared` Ethernet types at the interface's tc ingress hook, until the result is closed. Needs
/// Linux 6.6.
pub(super) fn drop_at_ingress(interface: u32, spared: &[u16]) -> io::Result<OwnedFd> {
    const PROTOCOL_IN_CONTEXT: i16 = 16;
    const TCX_NEXT: i32 = -1;
    const TCX_DROP: i32 = 2;
    let mut program = vec![set(0, TCX_DROP), load_field(2, 1, PROTOCOL_IN_CONTEXT)];
    program.extend(spared.iter().flat_map(|kind| [skip_unless(2, kind.to_be().into(), 1), set(0, TCX_NEXT)]));
    program.push(EXIT);
    link(load(PROGRAM_CLASSIFIER, &program)?.as_fd(), interface, ATTACH_TCX_INGRESS, 0)
}

/// Entries that a program writes, for one reader who needs no system call to see them.
pub(crate) struct RingBuffer {
    consumer: Mapping,
    /// The producer's page, and then the entries twice over, so that none wraps around.
    producer: Mapping,
    page_len: usize,
    len: u32,
}

impl RingBuffer {
    const BUSY: u32 = 1 << 31;
    const ENTRY_HEADER_LEN: u32 = 8;

    /// `len` is a power of two.
    pub(crate) fn create(len: u32) -> io::Result<OwnedFd> {
        create(MAP_CREATE, [MAP_RING_BUFFER, 0, 0, len.max(sys::page_len())].as_bytes())
    }

    /// Reads a `map` that was created with this `len`.
    pub(crate) fn open(map: &OwnedFd, len: u32) -> io::Result<Self> {
        let (page, len) = (sys::page_len(), len.max(sys::page_len()));
        let consumer = Mapping::of(map.as_fd(), 0, page as usize)?;
        let producer = Mapping::with_access(map.as_fd(), page.into(), (page + 2 * len) as usize, ProtFlags::PROT_READ)?;
        Ok(Self { consumer, producer, page_len: page as usize, len })
    }

    /// A position is one of the kernel's longs, which may be wider than this program's. Its low half comes first.
    fn consumed(&self) -> &AtomicU64 {
        // SAFETY: the page starts with the position, which the kernel too treats as atomic.
        unsafe { AtomicU64::from_ptr(self.consumer.at(0).cast()) }
    }

    #[inline]
    fn word(&self, offset: usize) -> u32 {
        // SAFETY: the word is aligned and in the mapping, and a relaxed load of it may read read-only memory.
        let word = unsafe { AtomicU32::from_ptr(self.producer.at(offset).cast()) }.load(Ordering::Relaxed);
        std::sync::atomic::fence(Ordering::Acquire);
        word
    }

    #[inline]
    pub(crate) fn has_entries(&self) -> bool {
        u64::from(self.word(0)) != self.consumed().load(Ordering::Relaxed) & u64::from(u32::MAX)
    }

    pub(crate) fn drain(&self, mut each: impl FnMut(&[u8])) {
        while self.has_entries() {
            let position = self.consumed().load(Ordering::Relaxed);
            let at = self.page_len + usize::try_from(position % u64::from(self.len)).unwrap_or(0);
            let len = self.word(at);
            if len & Self::BUSY != 0 {
                break;
            }
            // SAFETY: the kernel has finished this entry, and leaves it alone until the position has passed it.
            each(unsafe {
                std::slice::from_raw_parts(self.producer.at(at + Self::ENTRY_HEADER_LEN as usize), len as usize)
            });
            let taken = (Self::ENTRY_HEADER_LEN + len).next_multiple_of(8);
            self.consumed().store(position + u64::from(taken), Ordering::Release);
        }
    }
}

/// XDP sockets by receive queue.
pub(crate) struct SocketMap(OwnedFd);

impl SocketMap {
    pub(crate) fn new(queues: u32) -> io::Result<Self> {
        create(MAP_CREATE, [MAP_OF_XDP_SOCKETS, 4, 4, queues].as_bytes()).map(Self)
    }

    pub(crate) fn insert(&self, queue: u32, socket: BorrowedFd<'_>) -> io::Result<()> {
        let (map, socket) = ([self.0.as_raw_fd(), 0], socket.as_raw_fd());
        call(MAP_UPDATE_ELEMENT, &[map.as_bytes(), &address_of(&queue), &address_of(&socket)].concat()).map(drop)
    }

    /// Sends each of the interface's frames to its queue's socket, or else drops it, until the result is closed.
    /// `flags` are `XDP_FLAGS_*`.
    pub(crate) fn attach(&self, interface: u32, flags: u32) -> io::Result<OwnedFd> {
        const QUEUE_IN_CONTEXT: i16 = 16;
        const XDP_DROP: i32 = 1;
        const REDIRECT_MAP: i32 = 51;
        let [map_low, map_high] = load_map(1, self.0.as_fd());
        let program =
            [load_field(2, 1, QUEUE_IN_CONTEXT), map_low, map_high, set(3, XDP_DROP), call_helper(REDIRECT_MAP), EXIT];
        link(load(PROGRAM_XDP, &program)?.as_fd(), interface, ATTACH_XDP, flags)
    }
}
