//! Sends through a socket of the thread's own, and so through the interface's queueing discipline. Nothing polls that
//! socket, which spares the kernel a wake-up check for every frame that it frees.
#![allow(unsafe_code)]

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::socket::{self, sockopt};
use packet::{Coalesced, MacAddr, Offloads};
use parking_lot::Mutex;
use smallvec::SmallVec;
use zerocopy::IntoBytes;

use super::capabilities::{Capabilities, LONGEST_HEADER_LEN};
use super::{bind, set};
use crate::kernel::background::DropInBackground;
use crate::kernel::host_filter::SWITCH_MARK;
use crate::kernel::tx_drops::TxDrops;
use crate::kernel::virtio;
use crate::netlink::{self, Link};
use crate::{SystemSettings, qos, sys};
use datapath::{Frame, Piece, Refused, TxQueue};

/// Frames in one system call.
const BATCH: usize = 64;
/// Bytes that may wait in the interface's queues; the kernel doubles it. It is high so that the queueing discipline
/// decides what to drop, and one slow queue does not starve the others.
const BACKLOG: usize = 8 << 20;
/// A frame up to this long is copied behind its header, since the kernel reads one part faster than two.
const SHORT_LEN: usize = LONGEST_HEADER_LEN;
/// Ethernet's shortest frame, without its checksum.
const PADDED_LEN: usize = 60;
/// Shorter segments are not worth joining.
const JOINED_LEN: usize = 512;
/// An older Linux hands a UDP aggregate to a tunnel device of its own as if it were one packet.
const CUTS_FOR_TUNNELS: [u32; 2] = [6, 9];
/// No event tells of a change at a veth's other end, so that is looked at this often while a tunnel's pieces flow.
const PEER_INTERVAL: Duration = Duration::from_secs(1);

#[repr(C)]
struct Staged {
    header: virtio::Header,
    short_frame: [MaybeUninit<u8>; SHORT_LEN],
    parts: [libc::iovec; 2],
}

impl Staged {
    /// A frame under `shortest` is padded, as it would be on the wire.
    #[inline]
    fn prepare(place: &mut MaybeUninit<Self>, frame: &Frame, shortest: usize) -> libc::mmsghdr {
        let staged = place.as_mut_ptr();
        let short_len = if frame.len() <= SHORT_LEN { frame.len() } else { 0 };
        let mut head = libc::iovec { iov_base: staged.cast(), iov_len: virtio::Header::LEN + short_len };
        let body = libc::iovec { iov_base: frame.as_ptr().cast(), iov_len: frame.len() };
        // SAFETY: each write stays within its field, and the frame has `short_len` bytes.
        unsafe {
            (&raw mut (*staged).header).write(virtio::Header::of(frame));
            (&raw mut (*staged).short_frame).cast::<u8>().copy_from_nonoverlapping(frame.as_ptr(), short_len);
            if frame.len() < shortest && short_len != 0 {
                let padding = shortest.clamp(PADDED_LEN, SHORT_LEN).saturating_sub(short_len);
                (&raw mut (*staged).short_frame).cast::<u8>().add(short_len).write_bytes(0, padding);
                head.iov_len += padding;
            }
            (&raw mut (*staged).parts).write([head, body]);
            sys::message((&raw mut (*staged).parts).cast(), if short_len == 0 { 2 } else { 1 })
        }
    }
}

/// What all of a port's transmitters share.
pub(super) struct Egress {
    pub interface: u32,
    /// TCP segments to this address are joined. It is a host at the other end of a veth pair, whose stack runs within
    /// our system call and costs far more for each segment than the switch does.
    host: Option<MacAddr>,
    /// Whether the pieces into which a tunnel has cut an aggregate are joined.
    joins_pieces: bool,
    /// For a veth: when [`has_raw_reader`] was last asked, and its answer.
    raw_reader: Option<Mutex<Option<(Instant, bool)>>>,
    /// The NIC gets only finished frames, and its egress chain wants them marked.
    exact: bool,
    offloads: AtomicU8,
    shortest: AtomicUsize,
    carrier: AtomicBool,
    pub drops: TxDrops,
}

/// The address of the host at the other end of a veth pair.
fn veth_host(link: &Link) -> Option<MacAddr> {
    netlink::veth_peer(link).ok().flatten().filter(|peer| peer.master.is_none()).map(|peer| peer.mac)
}

/// Whether a veth's other end looks like a port of Open vSwitch's userspace datapath, which would get an aggregate uncut
/// and drop it.
fn has_raw_reader(veth: u32) -> Option<bool> {
    let link = netlink::link_by_index(veth).ok()??;
    let peer = if link.peer.1.is_some() { netlink::veth_peer(&link) } else { netlink::link_by_index(link.peer.0?) };
    peer.ok()?.map(|peer| peer.promiscuous && peer.master.is_none())
}

impl Egress {
    pub(super) fn new(link: &Link, settings: &SystemSettings) -> Self {
        let (offloads, shortest, carrier) = Default::default();
        let (exact, joins_pieces) = (settings.exact_frames, settings.join_segments && !settings.exact_frames);
        let host = joins_pieces.then(|| veth_host(link)).flatten();
        Self {
            interface: link.index,
            host,
            joins_pieces,
            raw_reader: (link.kind.as_deref() == Some("veth")).then(Mutex::default),
            exact,
            offloads,
            shortest,
            carrier,
            drops: TxDrops::new(link),
        }
    }

    pub(super) fn update(&self, Capabilities { offloads, shortest }: Capabilities, carrier: bool) {
        self.offloads.store(if self.exact { Offloads::NONE } else { offloads }.bits(), Relaxed);
        self.shortest.store(shortest, Relaxed);
        self.carrier.store(carrier, Relaxed);
    }

    pub(super) fn offloads(&self) -> Offloads {
        Offloads::from_bits_truncate(self.offloads.load(Relaxed))
    }

    fn peer_takes_aggregates(&self) -> bool {
        let Some(mut last) = self.raw_reader.as_ref().map(Mutex::lock) else { return true };
        last.take_if(|(asked, _)| asked.elapsed() >= PEER_INTERVAL);
        !last.get_or_insert_with(|| (Instant::now(), has_raw_reader(self.interface).unwrap_or(true))).1
    }

    /// The aggregate that the first few of `picks` may be sent as.
    #[inline]
    fn join(&self, frames: &[Frame], picks: &[u32]) -> Option<Coalesced> {
        let picked = || picks.iter().map(|&pick| &frames[pick as usize]);
        let first = picked().next().filter(|first| first.len() >= JOINED_LEN && self.joins_pieces)?;
        let is_for_host = || self.host.is_some() && MacAddr::read(first.bytes(), 0) == self.host;
        let alike =
            picked().take_while(|frame| frame.offload.is_none() && frame.piece == first.piece).map(Frame::bytes);
        let joined = match first.piece.filter(|_| self.peer_takes_aggregates()) {
            Some(Piece::Encapsulated) if sys::kernel_version() >= CUTS_FOR_TUNNELS => Coalesced::datagrams(alike),
            Some(Piece::Decapsulated) => Coalesced::segments(alike),
            _ => is_for_host().then(|| Coalesced::segments(alike))?,
        };
        joined.filter(|joined| joined.offload.suits(joined.headers(), self.offloads()))
    }
}

pub(super) struct Transmitter {
    socket: DropInBackground<OwnedFd>,
    /// The queue that the socket's priority selects.
    queue: u32,
    egress: Arc<Egress>,
}

impl Transmitter {
    pub(super) fn open(egress: Arc<Egress>) -> io::Result<Self> {
        let socket = DropInBackground::new(sys::raw_socket(libc::AF_PACKET)?);
        set(socket.as_fd(), libc::PACKET_VNET_HDR, 1)?;
        socket::setsockopt(&*socket, sockopt::SndBufForce, &BACKLOG)
            .or_else(|_| socket::setsockopt(&*socket, sockopt::SndBuf, &BACKLOG))?;
        if egress.exact {
            socket::setsockopt(&*socket, sockopt::Mark, &SWITCH_MARK)?;
        }
        bind(socket.as_fd(), egress.interface, 0)?;
        Ok(Self { socket, queue: 0, egress })
    }

    fn select_queue(&mut self, queue: u32) {
        if queue != self.queue {
            // If this fails, the frames still go out, through the queue selected before.
            let _ =
                sys::set_option(self.socket.as_fd(), libc::SOL_SOCKET, libc::SO_PRIORITY, &qos::linux::priority(queue));
            self.queue = queue;
        }
    }

    fn send_joining(&self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        let (mut sent, mut next) = (0, 0);
        while next < picks.len() {
            let Some(joined) = self.egress.join(frames, &picks[next..]) else {
                next += 1;
                continue;
            };
            self.send_batch(frames, &picks[sent..next], refused);
            sent = next + joined.count;
            let segments = picks[next..sent].iter().map(|&pick| &frames[pick as usize]);
            let header = virtio::Header::new(joined.offload, joined.len);
            let payloads = segments.clone().map(|frame| &frame.bytes()[joined.headers().len()..]);
            let parts: SmallVec<[IoSlice<'_>; BATCH + 2]> =
                [header.as_bytes(), joined.headers()].into_iter().chain(payloads).map(IoSlice::new).collect();
            if let Err(error) = nix::sys::uio::writev(&*self.socket, &parts) {
                self.egress.drops.note_reported(usize::from(error == Errno::ENOBUFS));
                segments.for_each(|frame| refused.add(frame.bytes()));
            }
            next = sent;
        }
        self.send_batch(frames, &picks[sent..], refused);
    }

    fn send_batch(&self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        let mut staged = [const { MaybeUninit::<Staged>::uninit() }; BATCH];
        let shortest = self.egress.shortest.load(Relaxed);
        let mut messages: SmallVec<[libc::mmsghdr; BATCH]> = picks
            .iter()
            .zip(&mut staged)
            .map(|(&pick, place)| Staged::prepare(place, &frames[pick as usize], shortest))
            .collect();
        let mut done = 0;
        while let rest @ [_, ..] = &mut messages[done..] {
            let count = rest.len().try_into().unwrap_or(1);
            // SAFETY: the messages point into `staged` and `frames`, which the kernel only reads.
            let outcome =
                Errno::result(unsafe { libc::sendmmsg(self.socket.as_raw_fd(), rest.as_mut_ptr(), count, 0) });
            // A short count means that the next frame failed.
            let (sent, failed) = match outcome {
                Ok(sent) => (sent.unsigned_abs() as usize, usize::from(sent.unsigned_abs() < count)),
                Err(Errno::EAGAIN | Errno::ENXIO | Errno::ENETDOWN) => (0, rest.len()),
                Err(_) => (0, 1),
            };
            if failed > 0 && matches!(outcome, Ok(_) | Err(Errno::ENOBUFS)) {
                self.egress.drops.note_reported(failed);
            }
            picks[done + sent..][..failed].iter().for_each(|&pick| refused.add(frames[pick as usize].bytes()));
            done += sent + failed;
        }
    }
}

impl TxQueue for Transmitter {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        // Without a carrier the kernel drops frames and reports success. The last news of it may be out of date.
        if !self.egress.carrier.load(Relaxed) && !sys::is_running(self.socket.as_fd(), self.egress.interface) {
            return picks.iter().for_each(|&pick| refused.add(frames[pick as usize].bytes()));
        }
        let queue_of = |pick: &u32| frames[*pick as usize].priority;
        for run in picks.chunk_by(|a, b| queue_of(a) == queue_of(b)) {
            self.select_queue(queue_of(&run[0]));
            run.chunks(BATCH).for_each(|batch| self.send_joining(frames, batch, refused));
        }
    }

    fn offloads(&self) -> Offloads {
        self.egress.offloads()
    }
}
