//! A second socket for the aggregates that must stay out of the ring.
//!
//! A ring that meets an aggregate which no virtio-net header describes loses it, and on most kernels the slot too, for
//! good. Those are UFO, SCTP and, before Linux 6.2, UDP segmentation; a tunnel may hold any of them. So a filter sends
//! every aggregate but plain TCP's here. Without a ring a socket can try the header first and then do without. What
//! the header would have said comes from a log that the filter keeps, and arrival times keep both sockets in order.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::time::{ClockId, clock_gettime};
use packet::{Offload, be32};
use resources::inheritance::{self, Offer};
use zerocopy::{FromBytes, IntoBytes};

use super::filter::{self, FINGERPRINT_OFFSETS, Note};
use super::{Tag, complete_frame, receiving_socket, set, stripped_tag};
use crate::kernel::background::DropInBackground;
use crate::kernel::bpf::RingBuffer;
use crate::kernel::virtio;
use crate::scratch::Scratch;
use crate::sys;
use datapath::Frame;

/// `SO_TIMESTAMPING_NEW`, whose times are 64-bit on every machine.
const TIMESTAMPING: i32 = 65;
/// Reports the time that the kernel has stamped on a frame, without making it stamp every frame.
const REPORT_SOFTWARE_TIME: u32 = 1 << 4;
/// Room for the notes on 512 aggregates.
const LOG_LEN: u32 = 16 << 10;
/// A note whose aggregate was dropped for lack of room is forgotten after this long, or after so many others.
const NOTE_LIFETIME: Duration = Duration::from_secs(1);
const MAX_NOTES: usize = 2048;
/// A note is written just before its aggregate is queued, so the socket is tried a few times.
const TRIES: u8 = 8;
/// It is also tried once in so many receives, in case an aggregate was held up for longer or has no note.
const POLLS_PER_TRY: u32 = 256;

pub(super) struct AggregateSocket {
    _offers: [Offer; 2],
    socket: DropInBackground<OwnedFd>,
    log: RingBuffer,
    _map: OwnedFd,
}

impl AggregateSocket {
    /// One for a ring that `is_inherited` is inherited too.
    pub(super) fn new(ring: &str, is_inherited: bool) -> io::Result<Self> {
        let may_open = || if is_inherited { Err(io::Error::other("the last daemon had none")) } else { Ok(()) };
        let new_log = || may_open().and_then(|()| RingBuffer::create(LOG_LEN));
        let (map, log_offer) = inheritance::claim_or(&format!("{ring} log"), new_log)?;
        let new_socket = || may_open().and_then(|()| Self::open(&map));
        let (socket, offer) = inheritance::claim_or(&format!("{ring} aggregates"), new_socket)?;
        let log = RingBuffer::open(&map, LOG_LEN)?;
        Ok(Self { _offers: [log_offer, offer], socket: DropInBackground::new(socket), log, _map: map })
    }

    fn open(map: &OwnedFd) -> io::Result<OwnedFd> {
        let program = filter::for_aggregates(map.as_fd())?;
        let socket = receiving_socket()?;
        set(socket.as_fd(), libc::PACKET_AUXDATA, 1)?;
        sys::set_option(socket.as_fd(), libc::SOL_SOCKET, TIMESTAMPING, &REPORT_SOFTWARE_TIME)?;
        filter::attach(socket.as_fd(), program.as_fd())?;
        Ok(socket)
    }
}

impl AsFd for AggregateSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// The aggregate at the head of the socket's queue.
struct Next {
    len: usize,
    /// On the clock of the ring's slots.
    arrival: Duration,
    /// `None` if the kernel has none for it.
    header: Option<virtio::Header>,
    note: Option<Note>,
    tag: Option<Tag>,
}

pub(super) struct AggregateReader {
    source: Arc<AggregateSocket>,
    notes: VecDeque<Note>,
    next: Option<Next>,
    tries: u8,
    polls: u32,
}

fn now(clock: ClockId) -> Duration {
    clock_gettime(clock).map(Duration::from).unwrap_or_default()
}

/// What the real-time clock is ahead of the monotonic one, from the least disturbed of a few readings.
fn clock_offset() -> Duration {
    let reading = |_| {
        let [before, real, after] =
            [ClockId::CLOCK_MONOTONIC, ClockId::CLOCK_REALTIME, ClockId::CLOCK_MONOTONIC].map(now);
        (after - before, real.saturating_sub((before + after) / 2))
    };
    (0..3).map(reading).min().unwrap_or_default().1
}

impl AggregateReader {
    pub(super) fn new(source: Arc<AggregateSocket>) -> Self {
        Self { source, notes: VecDeque::new(), next: None, tries: 0, polls: 0 }
    }

    pub(super) fn socket(&self) -> BorrowedFd<'_> {
        self.source.as_fd()
    }

    /// The notes that have left the log, on aggregates that are still in the socket.
    pub(super) fn unused_notes(&self) -> Vec<Note> {
        self.next.iter().filter_map(|next| next.note).chain(self.notes.iter().copied()).collect()
    }

    pub(super) fn resume(&mut self, notes: Vec<Note>) {
        (self.notes, self.tries) = (notes.into_iter().take(MAX_NOTES).collect(), TRIES);
    }

    /// Call it once for each receive.
    #[inline]
    pub(super) fn may_have_one(&mut self) -> bool {
        self.polls = (self.polls + 1) % POLLS_PER_TRY;
        self.tries |= u8::from(self.polls == 0);
        self.tries > 0 || self.next.is_some() || self.source.log.has_entries()
    }

    /// When the first of the waiting aggregates arrived.
    #[inline]
    pub(super) fn next_arrival(&mut self) -> Option<Duration> {
        if self.next.is_none() && (self.tries > 0 || self.source.log.has_entries()) {
            self.peek();
        }
        self.next.as_ref().map(|next| next.arrival)
    }

    fn read_log(&mut self) {
        self.source.log.drain(|entry| {
            if self.notes.len() == MAX_NOTES {
                self.notes.pop_front();
            }
            self.notes.extend(Note::read_from_bytes(entry).ok());
            self.tries = TRIES;
        });
    }

    #[cold]
    fn peek(&mut self) {
        let (mut header, mut head) = (Some(virtio::Header::default()), [0; 64]);
        let mut peeked = self.read(header.as_mut(), &mut head, libc::MSG_PEEK);
        if matches!(peeked, Err(Errno::EINVAL)) {
            header = None;
            peeked = self.read(None, &mut head, libc::MSG_PEEK);
        }
        self.read_log();
        let Ok((len, tag, stamp)) = peeked else {
            self.tries = self.tries.saturating_sub(1);
            if !self.notes.is_empty() {
                let oldest = now(ClockId::CLOCK_MONOTONIC).saturating_sub(NOTE_LIFETIME);
                self.notes.retain(|note| Duration::from_nanos(note.nanos) > oldest);
            }
            return;
        };
        let fingerprint = FINGERPRINT_OFFSETS.iter().fold(0, |all, &at| all ^ be32(&head, at.into()).unwrap_or(0));
        let place = self.notes.iter().position(|note| (note.len as usize, note.fingerprint) == (len, fingerprint));
        let note = place.and_then(|place| self.notes.remove(place));
        let arrival = stamp.or_else(|| Some(Duration::from_nanos(note?.nanos) + clock_offset())).unwrap_or_default();
        self.next = Some(Next { len, arrival, header, note, tag });
    }

    /// Takes the aggregate that [`next_arrival`](Self::next_arrival) told of. `None` if it is lost.
    ///
    /// # Safety
    ///
    /// As for [`Scratch::allocate`].
    pub(super) unsafe fn take(&mut self, scratch: &mut Scratch) -> Option<Frame> {
        let Next { len, mut header, note, tag, .. } = self.next.take()?;
        self.tries = self.tries.max(1);
        // SAFETY: the caller's promise.
        let mut frame = unsafe { scratch.allocate(len) };
        let read = self.read(header.as_mut(), frame.as_mut().map(Frame::bytes_mut).unwrap_or_default(), 0);
        let mut frame = frame.filter(|_| read.is_ok_and(|(read, ..)| read == len))?;
        frame.offload = match header {
            Some(header) => header.offload()?,
            None => Offload::of_aggregate(frame.bytes_mut(), note?.segment_size, note?.segments)?,
        };
        complete_frame(&mut frame, tag);
        Some(frame)
    }

    /// Reads the start of the first frame. Returns its whole length, its tag and the time stamped on it.
    fn read(
        &self,
        header: Option<&mut virtio::Header>,
        bytes: &mut [u8],
        flags: i32,
    ) -> nix::Result<(usize, Option<Tag>, Option<Duration>)> {
        let header = header.map(IntoBytes::as_mut_bytes).unwrap_or_default();
        let header_len = header.len();
        let part = |bytes: &mut [u8]| libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        let (mut parts, mut control) = ([part(header), part(bytes)], [0_u64; 16]);
        let mut message = sys::message(parts.as_mut_ptr(), 2).msg_hdr;
        (message.msg_control, message.msg_controllen) = (control.as_mut_ptr().cast(), 128);
        // Only a socket with a ring refuses this.
        let use_header = |on: u32| drop(set(self.socket(), libc::PACKET_VNET_HDR, on));
        if header_len == 0 {
            use_header(0);
        }
        let len = loop {
            // SAFETY: the message points to live buffers of the lengths given.
            match Errno::result(unsafe {
                libc::recvmsg(self.socket().as_raw_fd(), &raw mut message, flags | libc::MSG_TRUNC)
            }) {
                // A link that went down is reported once, ahead of the frames.
                Err(Errno::ENETDOWN | Errno::EINTR) => {}
                outcome => break outcome,
            }
        };
        if header_len == 0 {
            use_header(1);
        }
        let (len, mut tag, mut stamp) = (len?.unsigned_abs().saturating_sub(header_len), None, None);
        // SAFETY: the kernel has filled `control` with whole messages, each as long as its type says.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(&raw const message);
            while let Some(control) = next.as_ref() {
                let data = libc::CMSG_DATA(next);
                if (control.cmsg_level, control.cmsg_type) == (libc::SOL_PACKET, libc::PACKET_AUXDATA) {
                    let found = data.cast::<libc::tpacket_auxdata>().read_unaligned();
                    tag = stripped_tag(found.tp_status, found.tp_vlan_tpid, found.tp_vlan_tci);
                } else if (control.cmsg_level, control.cmsg_type) == (libc::SOL_SOCKET, TIMESTAMPING) {
                    let [seconds, nanos] = data.cast::<[u64; 2]>().read_unaligned();
                    stamp = Some(Duration::from_secs(seconds) + Duration::from_nanos(nanos));
                }
                next = libc::CMSG_NXTHDR(&raw const message, next);
            }
        }
        Ok((len, tag, stamp))
    }
}
