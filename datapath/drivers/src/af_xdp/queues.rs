//! Moves frames through an AF_XDP socket. Received ones are used where they lie; sent ones are copied.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags, sockopt};
use packet::Offload;
use parking_lot::Mutex;

use super::socket::{CHUNK_LEN, Descriptor, RING_LEN, Ring, Rings, Socket, chunks};
use datapath::{Frame, Refused, RxQueue, TxQueue};

const BATCH: u32 = 64;
/// System calls for one batch. What a busy NIC has not taken by then goes with the next batch.
const MAX_KICKS: u32 = BATCH;

pub(super) fn split(socket: &Arc<Socket>, rings: Rings) -> (Receiver, Transmitter) {
    let Rings { received, fill, transmit, completed } = rings;
    let sending = Sending { transmit, completed, free: chunks(1).collect(), socket: socket.clone() };
    (Receiver { received, fill, lent: Vec::new(), socket: socket.clone() }, Transmitter(Arc::new(Mutex::new(sending))))
}

pub(super) struct Receiver {
    received: Ring<Descriptor>,
    fill: Ring<u64>,
    /// The chunks of the burst in flight.
    lent: Vec<u64>,
    socket: Arc<Socket>,
}

impl Receiver {
    /// A driver that ran out of chunks sleeps until it is told of more.
    fn wake_driver(&self) {
        if self.fill.needs_wakeup() {
            let _ = socket::recv(self.socket.as_fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
    }
}

impl RxQueue for Receiver {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        self.received.pop_each(BATCH, |Descriptor { address, len, .. }| {
            let headroom = address % u64::from(CHUNK_LEN);
            self.lent.push(address - headroom);
            let (data, headroom) = (self.socket.frame(address), headroom.try_into().unwrap_or(0));
            // SAFETY: the whole chunk is ours until `release` puts it on the fill ring.
            frames.push(unsafe { Frame::new(data, len, headroom, std::ptr::null_mut(), Offload::NONE) });
        });
        if frames.is_empty() {
            self.wake_driver();
        }
    }

    fn release(&mut self, _frames: &[Frame]) {
        self.fill.push_all(self.lent.drain(..));
        self.wake_driver();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn recover(&mut self) -> bool {
        socket::getsockopt(&*self.socket, sockopt::SocketError).is_ok_and(|error| error != 0)
    }
}

struct Sending {
    transmit: Ring<Descriptor>,
    completed: Ring<u64>,
    free: Vec<u64>,
    socket: Arc<Socket>,
}

impl Sending {
    /// In copy mode the kernel sends at most 32 frames for each call, and none without one. Older kernels do not show
    /// their progress until the ring is empty, so only the error tells that more remain.
    fn kick(&self) {
        for _ in 0..MAX_KICKS {
            if self.transmit.backlog() == 0 || !self.transmit.needs_wakeup() {
                break;
            }
            let outcome = socket::send(self.socket.as_fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
            if !matches!(outcome, Err(Errno::EAGAIN | Errno::EBUSY)) {
                break;
            }
        }
    }
}

/// Threads share a socket when there are more of them than queues.
#[derive(Clone)]
pub(super) struct Transmitter(Arc<Mutex<Sending>>);

impl Transmitter {
    pub(super) fn users(&self) -> usize {
        Arc::strong_count(&self.0)
    }
}

impl TxQueue for Transmitter {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        let sending = &mut *self.0.lock();
        for batch in picks.chunks(BATCH as usize) {
            sending.completed.pop_each(RING_LEN, |address| sending.free.push(address));
            sending.transmit.push_all(batch.iter().map(|&pick| &frames[pick as usize]).filter_map(|frame| {
                let len = u32::try_from(frame.len()).ok().filter(|&len| len <= CHUNK_LEN);
                let Some((len, address)) = len.and_then(|len| Some((len, sending.free.pop()?))) else {
                    refused.add(frame.bytes());
                    return None;
                };
                // SAFETY: a free chunk is ours alone, and the frame fits in it.
                unsafe { sending.socket.frame(address).copy_from_nonoverlapping(frame.as_ptr(), frame.len()) };
                Some(Descriptor { address, len, options: 0 })
            }));
            sending.kick();
        }
    }
}
