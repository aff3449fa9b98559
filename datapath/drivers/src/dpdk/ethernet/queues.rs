//! The receive and transmit queues of a `dpdk` port.
#![allow(unsafe_code)]

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use datapath::{BURST, Frame, Refused, RxQueue, TxQueue};
use dpdk_sys::{self as ffi, Mbuf};

use super::Shared;
use super::hardware::{QueueLock, Started};
use crate::dpdk::mbuf::{self, Intake, Mbufs};
use crate::dpdk::offload;
use crate::dpdk::pool::register_thread;

/// NICs pad short frames themselves, but some hang on one that is shorter than any IP packet.
const SHORTEST_SAFE_LEN: usize = 34;
const PADDED_LEN: usize = 60;

/// One hardware queue, which `shared` keeps in being.
pub(super) struct Queue {
    pub shared: Arc<Shared>,
    pub number: u16,
    pub lock: Arc<QueueLock>,
}

pub(super) struct Receiver {
    pub queue: Queue,
    pub intake: Intake,
}

impl RxQueue for Receiver {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        let Queue { shared, number, lock } = &self.queue;
        let Some(_started) = lock.try_lock().filter(|started| started.is_some()) else { return };
        register_thread(shared.running);
        // SAFETY: the port is started, the lock makes the queue ours, and a burst hands its mbufs over.
        unsafe {
            self.intake
                .receive(frames, &shared.too_long, |mbufs, room| ffi::shim_rx_burst(shared.port, *number, mbufs, room));
        }
    }

    fn share(&mut self, frames: &[Frame]) {
        mbuf::share(frames);
    }

    fn release(&mut self, frames: &[Frame]) {
        self.intake.release(frames);
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

pub(super) struct Transmitter {
    pub queue: Queue,
    /// For packets that are finished in software.
    pub buffer: Vec<u8>,
}

/// Spends the reference that came with a pick.
fn spend(frame: &Frame) {
    if !frame.native().is_null() {
        // SAFETY: each pick of a native frame carries one reference.
        unsafe { mbuf::free(&[frame.native().cast()]) };
    }
}

#[cold]
fn refuse(refused: &mut Refused<'_>, frame: &Frame) {
    refused.add(frame.bytes());
    spend(frame);
}

/// The mbufs on their way to a queue whose lock is held.
struct Burst<'a, 'b> {
    port: u16,
    queue: u16,
    started: Started,
    mbufs: Mbufs<BURST>,
    refused: &'a mut Refused<'b>,
}

impl Burst<'_, '_> {
    #[inline(always)]
    fn push(&mut self, mbuf: *mut Mbuf) {
        if self.mbufs.is_full() {
            self.flush();
        }
        self.mbufs.push(mbuf);
    }

    /// Returns false if the pool is empty, or the offloads are beyond the device.
    fn push_copy(&mut self, packet: &ffi::Packet) -> bool {
        // SAFETY: the pool exists for good, the packet's bytes outlive the call, and the new mbuf is ours.
        unsafe {
            let mbuf = ffi::shim_mbuf_from(self.started.pool.raw(), packet);
            if mbuf.is_null() {
                return false;
            }
            let is_fit = packet.offload.work == 0 || ffi::shim_tx_prepare(self.port, self.queue, mbuf);
            if is_fit {
                self.push(mbuf)
            } else {
                mbuf::free(&[mbuf])
            }
            is_fit
        }
    }

    fn push_finished(&mut self, bytes: &[u8]) -> bool {
        if bytes.len() >= SHORTEST_SAFE_LEN {
            return self.push_copy(&offload::packet(bytes, ffi::Offload::default()));
        }
        let mut padded = [0; PADDED_LEN];
        padded[..bytes.len()].copy_from_slice(bytes);
        self.push_finished(&padded)
    }

    /// For a frame that is in no mbuf, or that needs a change which the mbuf's other users must not see.
    #[inline(never)]
    fn push_by_copy(&mut self, frame: &Frame, buffer: &mut Vec<u8>) {
        let is_queued = if frame.offload.is_none() {
            self.push_finished(frame.bytes())
        } else {
            offload::whole(frame, self.started.offloads).is_some_and(|packet| self.push_copy(&packet))
                || offload::finish(frame, buffer, |bytes| self.push_finished(bytes))
        };
        if is_queued { spend(frame) } else { refuse(self.refused, frame) }
    }

    fn flush(&mut self) {
        let mut rest = self.mbufs.take();
        // Some drivers take only part of a long burst at a time.
        while !rest.is_empty() {
            let offered = rest.len().try_into().unwrap_or(0);
            // SAFETY: the port is started, the lock makes the queue ours, and we have a reference to each mbuf.
            match unsafe { ffi::shim_tx_burst(self.port, self.queue, rest.as_mut_ptr(), offered) } {
                0 => break,
                sent => rest = &mut rest[usize::from(sent.min(offered))..],
            }
        }
        // SAFETY: the driver did not take these references.
        unsafe {
            for &mbuf in &*rest {
                let Mbuf { buffer, data_offset, data_len, packet_len, .. } = *mbuf;
                if packet_len == data_len.into() {
                    self.refused.add(std::slice::from_raw_parts(buffer.add(data_offset.into()), data_len.into()));
                } else {
                    let mut bytes = vec![0; packet_len as usize];
                    ffi::shim_mbuf_read(mbuf, bytes.as_mut_ptr(), packet_len);
                    self.refused.add(&bytes);
                }
            }
            mbuf::free(rest);
        }
    }
}

impl TxQueue for Transmitter {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        let Queue { shared, number, lock } = &self.queue;
        register_thread(shared.running);
        let picks = shared.policing.admit(frames, picks, |frame| {
            refused.add_policed(frame.bytes());
            spend(frame);
        });
        let frames = picks.iter().map(|&pick| &frames[pick as usize]);
        let lock = lock.lock();
        let Some(started) = *lock else { return frames.for_each(|frame| refuse(refused, frame)) };
        let mut burst = Burst { port: shared.port, queue: *number, started, mbufs: Mbufs::new(), refused };
        for frame in frames {
            let mbuf = frame.native().cast::<Mbuf>();
            if mbuf.is_null() || frame.len() < SHORTEST_SAFE_LEN || !frame.offload.is_none() {
                burst.push_by_copy(frame, &mut self.buffer);
                continue;
            }
            // SAFETY: a native frame's headroom starts its mbuf's buffer, which is under 64 KiB, and its claim keeps that alive.
            #[allow(clippy::cast_possible_truncation)]
            unsafe {
                (*mbuf).data_offset = frame.headroom() as u16;
                ((*mbuf).data_len, (*mbuf).packet_len) = (frame.len() as u16, frame.len() as u32);
            }
            burst.push(mbuf);
        }
        burst.flush();
    }

    fn takes_buffers(&self) -> bool {
        true
    }

    fn offloads(&self) -> packet::Offloads {
        crate::dpdk::offloads_taken(self.queue.lock.lock().is_some_and(|started| started.offloads != 0))
    }

    fn number(&self) -> usize {
        self.queue.number.into()
    }
}
