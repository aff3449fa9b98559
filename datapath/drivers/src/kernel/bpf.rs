//! The few uses of bpf(2): tiny programs, links that detach them when the process ends, and a map of XDP sockets.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use zerocopy::{Immutable, IntoBytes};

const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEMENT: i32 = 2;
const PROGRAM_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const MAP_OF_XDP_SOCKETS: u32 = 17;
const PROGRAM_CLASSIFIER: u32 = 3;
const PROGRAM_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const ATTACH_TCX_INGRESS: u32 = 46;

/// One instruction (RFC 9669).
#[derive(Clone, Copy, IntoBytes, Immutable)]
#[repr(C)]
struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

const fn instruction(opcode: u8, destination: u8, source: u8, offset: i16, immediate: i32) -> Instruction {
    let registers = if cfg!(target_endian = "little") { source << 4 | destination } else { destination << 4 | source };
    Instruction { opcode, registers, offset, immediate }
}

const fn set(register: u8, value: i32) -> Instruction {
    instruction(0xb7, register, 0, 0, value)
}

const EXIT: Instruction = instruction(0x95, 0, 0, 0, 0);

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

/// Drops everything at the interface's tc ingress hook until the result is closed. Needs Linux 6.6.
pub(super) fn drop_at_ingress(interface: u32) -> io::Result<OwnedFd> {
    const TCX_DROP: i32 = 2;
    let program = load(PROGRAM_CLASSIFIER, &[set(0, TCX_DROP), EXIT])?;
    link(program.as_fd(), interface, ATTACH_TCX_INGRESS, 0)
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
        let program = [
            // r2 = context->rx_queue_index
            instruction(0x61, 2, 1, QUEUE_IN_CONTEXT, 0),
            // r1 = the map; this load takes two slots
            instruction(0x18, 1, 1, 0, self.0.as_raw_fd()),
            instruction(0, 0, 0, 0, 0),
            set(3, XDP_DROP),
            instruction(0x85, 0, 0, 0, REDIRECT_MAP),
            EXIT,
        ];
        link(load(PROGRAM_XDP, &program)?.as_fd(), interface, ATTACH_XDP, flags)
    }
}
