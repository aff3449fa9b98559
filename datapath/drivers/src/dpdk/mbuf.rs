//! From received mbufs to frames, and giving the mbufs back. This is the per-packet work of DPDK's receive queues.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU64, Ordering};

use datapath::{BURST, Frame};
use dpdk_sys::{self as ffi, Mbuf};
use packet::Offload;

use super::{Config, offload};
use crate::scratch::Scratch;

/// What a driver is asked for at a time. Vector drivers refill only so many descriptors in a call, so that a longer
/// request drains their ring; and the vhost library moves no more.
pub(super) const CHUNK: usize = 32;

/// A list of mbufs that costs nothing to make.
pub(super) struct Mbufs<const N: usize> {
    list: [MaybeUninit<*mut Mbuf>; N],
    len: usize,
}

impl<const N: usize> Mbufs<N> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self { list: [MaybeUninit::uninit(); N], len: 0 }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, mbuf: *mut Mbuf) {
        self.list[self.len].write(mbuf);
        self.len += 1;
    }

    pub(super) fn is_full(&self) -> bool {
        self.len == N
    }

    /// Empties the list.
    #[inline(always)]
    pub(super) fn take(&mut self) -> &mut [*mut Mbuf] {
        // SAFETY: `push` wrote the first `len`.
        unsafe { std::slice::from_raw_parts_mut(self.list.as_mut_ptr().cast(), std::mem::take(&mut self.len)) }
    }
}

/// # Safety
///
/// The caller hands over one reference to each.
#[inline(always)]
pub(super) unsafe fn free(mbufs: &[*mut Mbuf]) {
    // SAFETY: the caller's promise.
    unsafe { ffi::shim_mbufs_free(mbufs.as_ptr(), mbufs.len()) }
}

/// Turns one queue's mbufs into frames. Actions change a frame in place and need it in one piece, so an mbuf that is
/// chained, or whose bytes have other users, is copied.
pub(super) struct Intake {
    scratch: Scratch,
    /// The device was asked for offloads. Otherwise its flags about checksums say nothing of use here.
    offloads: bool,
    burst: usize,
}

impl Intake {
    pub(super) fn new(config: &Config, offloads: bool) -> Self {
        Self { scratch: Scratch::default(), offloads, burst: config.rx_burst.map_or(BURST, usize::from).min(BURST) }
    }

    /// Calls `receive` until it comes back short or the burst is full. What is too long to copy adds to `dropped`.
    ///
    /// # Safety
    ///
    /// `receive` must write as many mbufs as it returns, at most as many as it is offered room for, and hand them over.
    #[inline(always)]
    pub(super) unsafe fn receive(
        &mut self,
        frames: &mut Vec<Frame>,
        dropped: &AtomicU64,
        mut receive: impl FnMut(*mut *mut Mbuf, u16) -> u16,
    ) {
        let unusual = Mbuf::BORROWED | if self.offloads { Mbuf::PARTIAL_CHECKSUM } else { 0 };
        let mut mbufs = [MaybeUninit::<*mut Mbuf>::uninit(); CHUNK];
        for _ in 0..frames.capacity().min(self.burst).saturating_sub(frames.len()) / CHUNK {
            let count = usize::from(receive(mbufs.as_mut_ptr().cast(), CHUNK.try_into().unwrap_or(1)));
            let (places, mut kept) = (frames.spare_capacity_mut(), 0);
            // SAFETY: the first `count` mbufs are ours, there is a place for each, and a frame points only into an mbuf
            // that is ours alone, which has its data after its headroom.
            unsafe {
                for mbuf in mbufs.get_unchecked(..count).iter().map(|mbuf| mbuf.assume_init()) {
                    let Mbuf { buffer, data_offset, data_len, offload_flags, .. } = *mbuf;
                    // The two counts are neighbours, so this is one comparison.
                    let is_plain = u32::from((*mbuf).references) | u32::from((*mbuf).segments) << 16 == 0x1_0001
                        && offload_flags & unusual == 0;
                    let frame = if is_plain {
                        Frame::new(
                            buffer.add(data_offset.into()),
                            data_len.into(),
                            data_offset,
                            mbuf.cast(),
                            Offload::NONE,
                        )
                    } else if let Some(copy) = self.copy(mbuf) {
                        copy
                    } else {
                        dropped.fetch_add(1, Ordering::Relaxed);
                        continue;
                    };
                    places.get_unchecked_mut(kept).write(frame);
                    kept += 1;
                }
                frames.set_len(frames.len() + kept);
            }
            if count < CHUNK || self.scratch.is_full() {
                break;
            }
        }
        if frames.is_empty() {
            self.scratch.release();
        }
    }

    /// # Safety
    ///
    /// The caller hands over one reference to `mbuf`, and does not use the frame after [`Intake::release`].
    #[inline(never)]
    unsafe fn copy(&mut self, mbuf: *mut Mbuf) -> Option<Frame> {
        // SAFETY: the reference keeps the bytes alive while they are read, and their other users do not change them.
        unsafe {
            let Mbuf { packet_len, offload_flags, .. } = *mbuf;
            let copy = self.scratch.allocate(packet_len as usize).map(|mut frame| {
                let segment_size = ffi::shim_mbuf_read(mbuf, frame.as_ptr(), packet_len);
                if self.offloads && offload_flags & Mbuf::PARTIAL_CHECKSUM == Mbuf::PARTIAL_CHECKSUM {
                    frame.offload = offload::received(frame.bytes(), segment_size);
                }
                frame
            });
            free(&[mbuf]);
            copy
        }
    }

    /// Frees the mbufs of a received burst that no queue took.
    #[inline]
    pub(super) fn release(&mut self, frames: &[Frame]) {
        let mut unclaimed = Mbufs::<BURST>::new();
        for frame in frames.iter().filter(|frame| frame.claims() == 0 && !frame.native().is_null()) {
            unclaimed.push(frame.native().cast());
        }
        // SAFETY: without claims, the reference that came with an mbuf is still ours.
        unsafe { free(unclaimed.take()) };
        self.scratch.release();
    }
}

/// Gives each mbuf of a received burst a reference for each claim on its frame.
#[inline]
pub(super) fn share(frames: &[Frame]) {
    for frame in frames.iter().filter(|frame| frame.claims() > 1 && !frame.native().is_null()) {
        // SAFETY: no queue has been given the mbuf yet, so it is ours alone.
        unsafe { (*frame.native().cast::<Mbuf>()).references += frame.claims() - 1 };
    }
}
