//! The socket filters that share a NIC's frames between a ring and its [aggregate socket](super::aggregates). They
//! take Linux 5.8 and CAP_BPF.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;

use packet::protocol::{ether_type, ip_protocol};
use zerocopy::FromBytes;

use crate::kernel::bpf::{self, EXIT, Instruction, call_helper, instruction, load_field, load_map, set, skip_unless};
use crate::sys;

/// Where the words are that tell aggregates of one length apart: for IPv4, its identification and the ports.
pub(super) const FINGERPRINT_OFFSETS: [u8; 2] = [18, 34];
const ATTACH_BPF: i32 = 50;
/// Offsets in `struct __sk_buff`.
const LEN: i16 = 0;
const PACKET_TYPE: i16 = 4;
const SEGMENTS: i16 = 164;
const SEGMENT_SIZE: i16 = 176;
const REJECT: i32 = 0;
const ACCEPT: i32 = i32::MAX;
/// A load from the packet wants the context in this register, and overwrites those below.
const CONTEXT: u8 = 6;
const STACK: u8 = 10;

/// What the filter notes of an aggregate.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub(super) struct Note {
    /// On the monotonic clock.
    pub nanos: u64,
    pub len: u32,
    pub fingerprint: u32,
    pub segment_size: u16,
    /// Zero for what a guest wrote to a TAP, where the only kind without a header is UFO.
    pub segments: u16,
    _padding: u32,
}

/// Ends with `verdict` unless the frame is an aggregate of anything but TCP directly over IP. Outgoing frames are
/// rejected first, since before Linux 6.2 a fanout group gets them even if its sockets ask not to.
fn unless_unusual(verdict: i32) -> [Instruction; 16] {
    let (load_half, load_byte) = (|at| instruction(0x28, 0, 0, 0, at), |at| instruction(0x30, 0, 0, 0, at));
    [
        instruction(0xbf, CONTEXT, 1, 0, 0),
        load_field(0, CONTEXT, PACKET_TYPE),
        skip_unless(0, libc::PACKET_OUTGOING.into(), 2),
        set(0, REJECT),
        EXIT,
        load_field(0, CONTEXT, SEGMENT_SIZE),
        // If it is zero, go to the verdict.
        instruction(0x15, 0, 0, 7, 0),
        load_half(12),
        skip_unless(0, ether_type::IPV4.into(), 2),
        load_byte(14 + 9),
        // Skip IPv6.
        instruction(0x05, 0, 0, 2, 0),
        skip_unless(0, ether_type::IPV6.into(), 4),
        load_byte(14 + 6),
        skip_unless(0, ip_protocol::TCP.into(), 2),
        set(0, verdict),
        EXIT,
    ]
}

/// One program serves every ring.
pub(super) fn for_rings() -> io::Result<BorrowedFd<'static>> {
    static PROGRAM: OnceLock<OwnedFd> = OnceLock::new();
    if let Some(program) = PROGRAM.get() {
        return Ok(program.as_fd());
    }
    let program = bpf::load_socket_filter(&[&unless_unusual(ACCEPT)[..], &[set(0, REJECT), EXIT]].concat())?;
    Ok(PROGRAM.get_or_init(|| program).as_fd())
}

/// Accepts the incoming frames that rings do not, and writes a [`Note`] on each to the ring buffer `log`.
pub(super) fn for_aggregates(log: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    const MONOTONIC_NANOS: i32 = 5;
    const RING_BUFFER_OUTPUT: i32 = 130;
    const NO_WAKEUP: i32 = 1;
    const NOTE_LEN: i16 = 24;
    // Without CAP_PERFMON, Linux 6.1 refuses two stores to one slot of the stack. So fields are joined, low one first.
    let store = |at: i16| instruction(0x7b, STACK, 0, at - NOTE_LEN, 0);
    let (shift_r7, add_r7) = (|bits| instruction(0x67, 7, 0, 0, bits), instruction(0x0f, 0, 7, 0, 0));
    let [first, second] = FINGERPRINT_OFFSETS.map(|at| instruction(0x20, 0, 0, 0, at.into()));
    let [map_low, map_high] = load_map(1, log);
    let note = [
        call_helper(MONOTONIC_NANOS),
        store(0),
        // r7 = first ^ second
        first,
        instruction(0xbf, 7, 0, 0, 0),
        second,
        instruction(0xaf, 7, 0, 0, 0),
        shift_r7(32),
        load_field(0, CONTEXT, LEN),
        add_r7,
        store(8),
        load_field(7, CONTEXT, SEGMENTS),
        shift_r7(16),
        load_field(0, CONTEXT, SEGMENT_SIZE),
        add_r7,
        store(16),
        map_low,
        map_high,
        // r2 = the note
        instruction(0xbf, 2, STACK, 0, 0),
        instruction(0x07, 2, 0, 0, (-NOTE_LEN).into()),
        set(3, NOTE_LEN.into()),
        set(4, NO_WAKEUP),
        call_helper(RING_BUFFER_OUTPUT),
        set(0, ACCEPT),
        EXIT,
    ];
    bpf::load_socket_filter(&[&unless_unusual(REJECT)[..], &note].concat())
}

pub(super) fn attach(socket: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    sys::set_option(socket, libc::SOL_SOCKET, ATTACH_BPF, &program.as_raw_fd())
}

carry::record!(Note { nanos, len, fingerprint, segment_size, segments, _padding });
