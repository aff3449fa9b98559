//! Moves frames through an AF_XDP socket. Received ones are used where they lie; sent ones are copied.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags, sockopt};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use packet::Offload;
use parking_lot::Mutex;

use super::socket::{CHUNK_LEN, Descriptor, RING_LEN, Ring, Rings, Socket, chunks};
use datapath::{Frame, Refused, RxQueue, TxQueue};

const BATCH: u32 = 64;
/// In copy mode the kernel sends at most this many frames for each system call, and none without one.
const FRAMES_PER_KICK: u32 = 32;
/// How long frames that a busy NIC has not taken wait for another try, if no further ones are sent.
const RETRY_DELAY: Duration = Duration::from_micros(500);
/// Ethernet's shortest frame, without its checksum. Far shorter ones hang some NICs.
const PADDED_LEN: u32 = 60;

/// With `zero_copy` frames reach the NIC as they are, past the driver's own padding.
pub(super) fn split(
    socket: &Arc<Socket>,
    rings: Rings,
    number: usize,
    zero_copy: bool,
) -> io::Result<(Receiver, Transmitter)> {
    let Rings { received, fill, transmit, completed } = rings;
    let sending = Sending { transmit, completed, free: chunks(1).collect(), refused_by_driver: 0 };
    let sender = Arc::new(Sender {
        sending: Mutex::new(sending),
        socket: socket.clone(),
        number,
        shortest: if zero_copy { PADDED_LEN } else { 0 },
        retrying: AtomicBool::new(false),
        timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK)?,
    });
    let receiver = Receiver { received, fill, in_flight: Vec::new(), socket: socket.clone(), sender: sender.clone() };
    Ok((receiver, Transmitter(sender)))
}

pub(super) struct Receiver {
    received: Ring<Descriptor>,
    fill: Ring<u64>,
    /// The chunks of the burst in flight.
    in_flight: Vec<u64>,
    socket: Arc<Socket>,
    sender: Arc<Sender>,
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
        if self.sender.retrying.load(Ordering::Relaxed)
            && self.sender.timer.get().is_ok_and(|remaining| remaining.is_none())
            && let Some(mut sending) = self.sender.sending.try_lock()
        {
            self.sender.kick(&mut sending);
        }
        self.received.pop_each(BATCH, |Descriptor { address, len, .. }| {
            let headroom = address % u64::from(CHUNK_LEN);
            self.in_flight.push(address - headroom);
            let (data, headroom) = (self.socket.frame(address), headroom.try_into().unwrap_or(0));
            // SAFETY: the whole chunk is ours until `release` puts it on the fill ring.
            frames.push(unsafe { Frame::new(data, len, headroom, std::ptr::null_mut(), Offload::NONE) });
        });
        if frames.is_empty() {
            self.wake_driver();
        }
    }

    fn release(&mut self, _frames: &[Frame]) {
        self.fill.push_all(self.in_flight.drain(..));
        self.wake_driver();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn second_descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.sender.timer.as_fd())
    }

    fn export(&self, out: &mut carry::Writer) {
        out.put(&self.sender.sending.lock().free);
    }

    fn import(&mut self, input: &mut carry::Reader<'_>) -> carry::Result<()> {
        let free: std::collections::BTreeSet<u64> = input.get()?;
        if self.socket.is_inherited {
            let sending = &mut *self.sender.sending.lock();
            sending.free = chunks(1).filter(|chunk| free.contains(chunk)).collect();
            self.received.resume(false);
            self.fill.resume(true);
            sending.transmit.resume(true);
            sending.completed.resume(false);
            self.sender.retrying.store(sending.transmit.backlog() > 0, Ordering::Relaxed);
        }
        Ok(())
    }

    fn recover(&mut self) -> bool {
        socket::getsockopt(&*self.socket, sockopt::SocketError).is_ok_and(|error| error != 0)
    }
}

struct Sending {
    transmit: Ring<Descriptor>,
    completed: Ring<u64>,
    free: Vec<u64>,
    refused_by_driver: u64,
}

struct Sender {
    sending: Mutex<Sending>,
    socket: Arc<Socket>,
    number: usize,
    shortest: u32,
    /// Frames wait for the NIC, and the timer will wake the socket's receiver to try again.
    retrying: AtomicBool,
    timer: TimerFd,
}

impl Sender {
    /// Has the kernel send what is on the ring. Older kernels do not show their progress until the ring is empty, so
    /// only the error tells that more remain.
    fn kick(&self, sending: &mut Sending) {
        let (mut tries, mut busy) = (sending.transmit.backlog().div_ceil(FRAMES_PER_KICK), false);
        while tries > 0 && sending.transmit.needs_wakeup() {
            let outcome = socket::send(self.socket.as_fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
            busy = matches!(outcome, Err(Errno::EAGAIN | Errno::ENOBUFS));
            match outcome {
                // The driver has dropped one frame, and the rest wait behind it.
                Err(Errno::EBUSY) if sending.transmit.backlog() > 0 => sending.refused_by_driver += 1,
                Err(Errno::EBUSY) => (sending.refused_by_driver, tries) = (sending.refused_by_driver + 1, 0),
                _ => tries = if busy { tries - 1 } else { 0 },
            }
        }
        let retry = busy && sending.transmit.backlog() > 0;
        // Setting the timer, which cannot fail, also takes back its last expiry.
        if self.retrying.swap(retry, Ordering::Relaxed) || retry {
            let delay = if retry { RETRY_DELAY } else { Duration::ZERO };
            let _ = self.timer.set(Expiration::OneShot(delay.into()), TimerSetTimeFlags::empty());
        }
    }
}

/// Threads share a socket when there are more of them than queues.
#[derive(Clone)]
pub(super) struct Transmitter(Arc<Sender>);

impl Transmitter {
    pub(super) fn users(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    pub(super) fn refused_by_driver(&self) -> u64 {
        self.0.sending.lock().refused_by_driver
    }
}

impl TxQueue for Transmitter {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        let (sender, sending) = (&*self.0, &mut *self.0.sending.lock());
        for batch in picks.chunks(BATCH as usize) {
            sending.completed.pop_each(RING_LEN, |address| sending.free.push(address));
            sending.transmit.push_all(batch.iter().map(|&pick| &frames[pick as usize]).filter_map(|frame| {
                let len = u32::try_from(frame.len()).ok().filter(|&len| len <= CHUNK_LEN);
                let Some((len, address)) = len.and_then(|len| Some((len, sending.free.pop()?))) else {
                    refused.add(frame.bytes());
                    return None;
                };
                let (chunk, padding) = (sender.socket.frame(address), sender.shortest.saturating_sub(len));
                // SAFETY: a free chunk is ours alone, and the frame and its padding fit in it.
                unsafe {
                    chunk.copy_from_nonoverlapping(frame.as_ptr(), frame.len());
                    chunk.add(frame.len()).write_bytes(0, padding as usize);
                }
                Some(Descriptor { address, len: len + padding, options: 0 })
            }));
            sender.kick(sending);
        }
    }

    fn number(&self) -> usize {
        self.0.number
    }
}
