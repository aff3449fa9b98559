//! Receives through a mapped TPACKET_V2 ring. (V3 holds a lone frame back until its block times out.)
//!
//! The slots are small, so that a port is cheap and still absorbs a long burst. A frame that fits is used where it
//! lies. For a longer one the slot only keeps its place in line, and the frame waits in the socket's ordinary queue,
//! which takes memory only while it is in use.
#![allow(unsafe_code)]

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{self, sockopt};
use parking_lot::Mutex;
use resources::inheritance::{self, Offer};
use smallvec::SmallVec;

use super::aggregates::{AggregateReader, AggregateSocket};
use super::{Tag, complete_frame, receiving_socket, set, stripped_tag};
use crate::kernel::background::{DropInBackground, Preallocated};
use crate::kernel::stall::{Counts, Reception, RefusalWatch};
use crate::kernel::virtio;
use crate::scratch::Scratch;
use crate::sys::{self, Mapping};
use datapath::{Frame, RxQueue};

/// Frames that may wait on one queue. More are dropped and counted. A successor expects a ring of this shape.
const SLOTS: u32 = 512;
const SLOT_LEN: u32 = 512;
/// A multiple of every page size.
const BLOCK_LEN: u32 = 64 << 10;
/// The most slots that one burst holds back from the kernel.
const BATCH: usize = 64;
/// A slot's first bytes hold its status. The rest of its header, once read, serves as headroom.
const STATUS_LEN: u16 = 4;
/// Where `sll_pkttype` is in a slot.
const DIRECTION_OFFSET: usize = 42;
const OUTGOING: u8 = 4;

/// Giving a socket a ring sleeps for a grace period.
static SOCKETS: Preallocated<OwnedFd> = Preallocated::new(socket_with_ring);

fn socket_with_ring() -> io::Result<OwnedFd> {
    let socket = receiving_socket()?;
    set(socket.as_fd(), libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as u32)?;
    set(socket.as_fd(), libc::PACKET_COPY_THRESH, 1)?;
    let shape = [BLOCK_LEN, SLOTS * SLOT_LEN / BLOCK_LEN, SLOT_LEN, SLOTS];
    sys::set_option(socket.as_fd(), libc::SOL_PACKET, libc::PACKET_RX_RING, &shape)?;
    Ok(socket)
}

pub(super) struct Ring {
    /// Declared first, so that the socket's last reference is not the mapping's.
    slots: Mapping,
    _offer: Offer,
    /// Whether it comes from a predecessor, and so is receiving already.
    pub is_inherited: bool,
    socket: DropInBackground<OwnedFd>,
    /// By the switch, or by the aggregate socket.
    dropped: AtomicU64,
    kernel_counts: Mutex<Counts>,
    refusals: Mutex<RefusalWatch>,
}

/// Reading a socket's counts resets them.
fn take_counts(socket: BorrowedFd<'_>) -> Counts {
    let [offered, refused]: [u32; 2] =
        sys::option(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS).unwrap_or_default();
    Counts { accepted: offered.wrapping_sub(refused).into(), refused: refused.into() }
}

impl Ring {
    pub(super) fn new(name: &str) -> io::Result<Self> {
        let inherited = inheritance::claim(name);
        let is_inherited = inherited.is_some();
        let socket = DropInBackground::new(inherited.map_or_else(|| SOCKETS.take(), Ok)?);
        let slots = Mapping::of(socket.as_fd(), 0, (SLOTS * SLOT_LEN) as usize)?;
        Ok(Self {
            slots,
            _offer: Offer::new(name, &*socket),
            is_inherited,
            socket,
            dropped: AtomicU64::new(0),
            kernel_counts: Mutex::default(),
            refusals: Mutex::default(),
        })
    }

    /// With those of its aggregate socket.
    pub(super) fn dropped(&self, aggregates: Option<&AggregateSocket>) -> u64 {
        let overflowed = aggregates.map_or(0, |socket| take_counts(socket.as_fd()).refused);
        self.kernel_counts().refused + self.dropped.fetch_add(overflowed, Ordering::Relaxed) + overflowed
    }

    fn kernel_counts(&self) -> Counts {
        let (mut totals, more) = (self.kernel_counts.lock(), take_counts(self.as_fd()));
        *totals = Counts { accepted: totals.accepted + more.accepted, refused: totals.refused + more.refused };
        *totals
    }

    /// A ring that has lost a slot looks empty, and refuses every frame.
    pub(super) fn reception(&self) -> Reception {
        self.refusals.lock().review(self.kernel_counts(), || self.unread() == 0)
    }

    /// The frames that the receiver has not given back.
    fn unread(&self) -> u64 {
        (0..SLOTS).filter(|&slot| self.status(slot).load(Ordering::Acquire) & libc::TP_STATUS_USER != 0).count() as u64
    }

    fn count_drop(&self) {
        self.dropped.fetch_add(1, Ordering::Relaxed);
    }

    fn slot(&self, position: u32) -> *mut u8 {
        self.slots.at((position % SLOTS * SLOT_LEN) as usize)
    }

    fn status(&self, position: u32) -> &AtomicU32 {
        // SAFETY: a slot starts with an aligned status word, which the kernel too treats as atomic.
        unsafe { AtomicU32::from_ptr(self.slot(position).cast()) }
    }
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// A frame of this burst whose bytes are still in the socket's queue.
struct Queued {
    /// Its place in the burst, or `None` if it is only to be discarded.
    index: Option<usize>,
    tag: Option<Tag>,
}

pub(super) struct Receiver {
    ring: Arc<Ring>,
    /// The slots from `released` up to `next` belong to the burst in flight.
    released: u32,
    next: u32,
    scratch: Scratch,
    aggregates: Option<AggregateReader>,
}

impl Receiver {
    pub(super) fn new(ring: Arc<Ring>, aggregates: Option<Arc<AggregateSocket>>) -> Self {
        Self {
            ring,
            released: 0,
            next: 0,
            scratch: Scratch::default(),
            aggregates: aggregates.map(AggregateReader::new),
        }
    }

    /// Takes the next slot, which the kernel has handed over.
    #[inline]
    fn take_slot(&mut self, frames: &mut Vec<Frame>, queued: &mut SmallVec<[Queued; BATCH]>) {
        let slot = self.ring.slot(self.next);
        self.next = self.next.wrapping_add(1);
        // SAFETY: the slot is ours until its status is reset. The kernel starts it with a header and an address, and
        // puts a virtio-net header just before `tp_mac`.
        let (header, outgoing, data, offload) = unsafe {
            let header = slot.cast::<libc::tpacket2_hdr>().read();
            let data = slot.add(header.tp_mac.into());
            let offload = data.sub(virtio::Header::LEN).cast::<virtio::Header>().read_unaligned().offload();
            (header, slot.add(DIRECTION_OFFSET).read() == OUTGOING, data, offload)
        };
        let offload = offload.filter(|_| !outgoing);
        let tag = stripped_tag(header.tp_status, header.tp_vlan_tpid, header.tp_vlan_tci);
        let mut frame = None;
        if header.tp_status & libc::TP_STATUS_COPY != 0 {
            if let Some(offload) = offload {
                // SAFETY: the scratch memory is released with the burst.
                frame = unsafe { self.scratch.allocate(header.tp_len as usize) };
                frame.iter_mut().for_each(|frame| frame.offload = offload);
            }
            queued.push(Queued { index: frame.is_some().then_some(frames.len()), tag });
        } else if let Some(offload) = offload.filter(|_| header.tp_snaplen == header.tp_len) {
            // SAFETY: the whole frame lies in the slot, which stays ours until the burst is released.
            let whole =
                unsafe { Frame::new(data, header.tp_len, header.tp_mac - STATUS_LEN, ptr::null_mut(), offload) };
            complete_frame(frame.insert(whole), tag);
        }
        match frame {
            Some(frame) => frames.push(frame),
            None if outgoing => {}
            None => self.ring.count_drop(),
        }
    }

    /// Reads the queued frames into their places, and takes out any that did not come whole.
    fn fetch(&self, frames: &mut Vec<Frame>, queued: &[Queued]) {
        let mut parts = [const { MaybeUninit::<libc::iovec>::uninit() }; BATCH];
        let mut messages = SmallVec::<[libc::mmsghdr; BATCH]>::new();
        let mut discarded = [0_u8; virtio::Header::LEN];
        for (entry, part) in queued.iter().zip(&mut parts) {
            // The virtio-net header comes again, and lands in the headroom.
            let (start, len) = entry.index.map_or((discarded.as_mut_ptr(), 0), |index| {
                (frames[index].as_ptr().wrapping_sub(virtio::Header::LEN), frames[index].len())
            });
            messages.push(sys::message(
                part.write(libc::iovec { iov_base: start.cast(), iov_len: virtio::Header::LEN + len }),
                1,
            ));
        }
        let (socket, mut done) = (self.ring.as_fd().as_raw_fd(), 0);
        while let rest @ [_, ..] = &mut messages[done..] {
            let count = rest.len().try_into().unwrap_or(1);
            // SAFETY: each message points to one part, and each part to live memory of its length.
            match Errno::result(unsafe { libc::recvmmsg(socket, rest.as_mut_ptr(), count, 0, ptr::null_mut()) }) {
                Ok(count) => done += count.unsigned_abs() as usize,
                // A link that went down is reported once, ahead of the frames.
                Err(Errno::ENETDOWN | Errno::EINTR) => {}
                Err(_) => break,
            }
        }
        for (entry, message) in queued.iter().zip(&messages).rev() {
            let Some(index) = entry.index else { continue };
            let truncated = message.msg_hdr.msg_flags & libc::MSG_TRUNC != 0;
            if message.msg_len as usize == virtio::Header::LEN + frames[index].len() && !truncated {
                complete_frame(&mut frames[index], entry.tag);
            } else {
                frames.remove(index);
                self.ring.count_drop();
            }
        }
    }

    #[inline(never)]
    fn receive_burst(&mut self, frames: &mut Vec<Frame>) {
        let mut queued = SmallVec::new();
        for _ in 0..BATCH {
            if self.scratch.is_full() {
                break;
            }
            // Whichever socket has something is looked at first, so that nothing older can be missed in the other.
            let ready = self.is_ready();
            if let Some(arrival) = self.aggregates.as_mut().and_then(AggregateReader::next_arrival)
                && self.next_arrival().is_none_or(|slot| arrival < slot)
            {
                // SAFETY: the scratch memory is released with the burst.
                match self.aggregates.as_mut().and_then(|reader| unsafe { reader.take(&mut self.scratch) }) {
                    Some(frame) => frames.push(frame),
                    None => self.ring.count_drop(),
                }
            } else if ready {
                self.take_slot(frames, &mut queued);
            } else {
                break;
            }
        }
        if !queued.is_empty() {
            self.fetch(frames, &queued);
        }
        if frames.is_empty() {
            self.release(&[]);
        }
    }

    /// When the frame in the next slot arrived, if there is one.
    fn next_arrival(&self) -> Option<Duration> {
        // SAFETY: a slot that the kernel has handed over starts with a header.
        let header =
            self.is_ready().then(|| unsafe { self.ring.slot(self.next).cast::<libc::tpacket2_hdr>().read() })?;
        Some(Duration::new(header.tp_sec.into(), header.tp_nsec))
    }

    #[inline]
    fn is_ready(&self) -> bool {
        self.ring.status(self.next).load(Ordering::Acquire) & libc::TP_STATUS_USER != 0
    }
}

impl Drop for Receiver {
    /// The ring is read by no other, so what waits in it is lost.
    fn drop(&mut self) {
        self.ring.dropped.fetch_add(self.ring.unread(), Ordering::Relaxed);
    }
}

impl RxQueue for Receiver {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        if self.aggregates.as_mut().is_some_and(AggregateReader::may_have_one) || self.is_ready() {
            self.receive_burst(frames);
        }
    }

    fn release(&mut self, _frames: &[Frame]) {
        while self.released != self.next {
            self.ring.status(self.released).store(libc::TP_STATUS_KERNEL, Ordering::Release);
            self.released = self.released.wrapping_add(1);
        }
        self.scratch.release();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.ring.as_fd())
    }

    fn second_descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.aggregates.as_ref().map(AggregateReader::socket)
    }

    fn export(&self, out: &mut carry::Writer) {
        out.put(&self.next).put(&self.aggregates.as_ref().map(AggregateReader::unused_notes).unwrap_or_default());
    }

    fn import(&mut self, input: &mut carry::Reader<'_>) -> carry::Result<()> {
        let (next, notes) = input.get()?;
        if self.ring.is_inherited {
            (self.released, self.next) = (next, next);
            if let Some(reader) = &mut self.aggregates {
                reader.resume(notes);
            }
        }
        Ok(())
    }

    /// The link went down. The kernel resumes delivery by itself when it comes back up.
    fn recover(&mut self) -> bool {
        let mut sockets = self.descriptor().into_iter().chain(self.second_descriptor());
        sockets.all(|socket| socket::getsockopt(&socket, sockopt::SocketError).is_ok())
    }
}
