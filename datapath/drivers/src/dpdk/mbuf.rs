//! Pools of DPDK's packet buffers, and the way between those and frames. This is the per-packet work of DPDK ports.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use dpdk_sys::{self as ffi, Mbuf};
use packet::Offload;
use parking_lot::Mutex;

use super::runtime::{Running, c_string};
use datapath::{BURST, Frame};

/// Buffers in a pool where memory allows. It is halved until it fits, down to the smallest size.
const LARGEST_POOL: u32 = 262_144;
const SMALLEST_POOL: u32 = 4096;
pub(super) const DEFAULT_MTU: u16 = 1500;
const MTU_RANGE: std::ops::RangeInclusive<u16> = 68..=9702;
/// An Ethernet header, two tags and a checksum.
const FRAME_OVERHEAD: u16 = 26;

static POOLS: Mutex<Vec<Pool>> = Mutex::new(Vec::new());

pub(super) fn checked_mtu(request: Option<u32>) -> Result<u16, String> {
    let mtu = request.map_or(Some(DEFAULT_MTU), |mtu| mtu.try_into().ok()).filter(|mtu| MTU_RANGE.contains(mtu));
    mtu.ok_or_else(|| format!("the MTU of a DPDK port must be from {} to {}", MTU_RANGE.start(), MTU_RANGE.end()))
}

/// Ports with one NUMA node and buffer size share a pool. It is never freed, since its buffers may sit in any
/// device's transmit ring.
#[derive(Clone, Copy)]
pub(super) struct Pool {
    raw: NonNull<ffi::Mempool>,
    numa_node: i32,
    capacity: u16,
}

// SAFETY: DPDK's pools are made for use from many threads.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    /// A negative `numa_node` means any.
    pub(super) fn for_mtu(_: Running, mtu: u16, numa_node: i32) -> Result<Self, String> {
        // NICs take buffer sizes in whole kilobytes.
        let (capacity, numa_node) = ((mtu + FRAME_OVERHEAD).next_multiple_of(1024).max(2048), numa_node.max(0));
        let mut pools = POOLS.lock();
        if let Some(pool) = pools.iter().find(|pool| (pool.capacity, pool.numa_node) == (capacity, numa_node)) {
            return Ok(*pool);
        }
        let name = c_string(format!("turnout-{numa_node}-{capacity}"))?;
        let sizes =
            std::iter::successors(Some(LARGEST_POOL), |count| Some(count / 2).filter(|&half| half >= SMALLEST_POOL));
        for count in sizes {
            // SAFETY: DPDK is running, and copies the name.
            let raw = unsafe { ffi::shim_pool_create(name.as_ptr(), count, capacity + ffi::HEADROOM, numa_node) };
            if let Some(raw) = NonNull::new(raw) {
                log::info!("made a pool of {count} buffers of {capacity} bytes on NUMA node {numa_node}");
                pools.push(Self { raw, numa_node, capacity });
                return Ok(Self { raw, numa_node, capacity });
            }
        }
        Err(format!("too few hugepages on NUMA node {numa_node} for a buffer pool; raise vm.nr_hugepages"))
    }

    pub(super) fn all() -> Vec<Self> {
        POOLS.lock().clone()
    }

    pub(super) fn raw(self) -> *mut ffi::Mempool {
        self.raw.as_ptr()
    }

    /// The mbuf that holds `frame`, made to agree with it, or else a new one with a copy. `None` if there is no room.
    #[inline(always)]
    pub(super) fn mbuf_for(self, frame: &Frame) -> Option<NonNull<Mbuf>> {
        let Some(mbuf) = NonNull::new(frame.native().cast::<Mbuf>()) else { return self.copy(frame) };
        let header = mbuf.as_ptr();
        // SAFETY: a native frame's headroom starts its mbuf's buffer, which is under 64 KiB, and its claim keeps that alive.
        #[allow(clippy::cast_possible_truncation)]
        unsafe {
            (*header).data_offset = frame.headroom() as u16;
            ((*header).data_len, (*header).packet_len) = (frame.len() as u16, frame.len() as u32);
        }
        Some(mbuf)
    }

    #[inline(never)]
    fn copy(self, frame: &Frame) -> Option<NonNull<Mbuf>> {
        let len = u16::try_from(frame.len()).ok().filter(|&len| len <= self.capacity)?;
        // SAFETY: the pool exists for good, and a new mbuf is ours, with room for `capacity` bytes after its headroom.
        unsafe {
            let mbuf = NonNull::new(ffi::shim_mbuf_alloc(self.raw()))?;
            let header = &mut *mbuf.as_ptr();
            header.buffer.add(header.data_offset.into()).copy_from_nonoverlapping(frame.as_ptr(), len.into());
            (header.data_len, header.packet_len) = (len, len.into());
            Some(mbuf)
        }
    }

    /// Frees a received mbuf that is chained or has other users, as one from a ring device may. Returns a copy of one
    /// that is not chained, since actions change frames in place.
    ///
    /// # Safety
    ///
    /// The caller hands over one reference to `mbuf`.
    #[cold]
    unsafe fn replace(self, mbuf: *mut Mbuf) -> Option<NonNull<Mbuf>> {
        // SAFETY: the reference keeps the bytes alive while they are read, and their other users do not change them.
        unsafe {
            let copy = if (*mbuf).segments == 1 { self.copy(&frame_of(mbuf)) } else { None };
            ffi::shim_mbuf_free(mbuf);
            copy
        }
    }
}

/// # Safety
///
/// `mbuf` must outlive the frame, and have no other user if the frame is changed.
#[inline(always)]
unsafe fn frame_of(mbuf: *mut Mbuf) -> Frame {
    // SAFETY: an mbuf has its data after its headroom.
    unsafe {
        let Mbuf { buffer, data_offset, data_len, .. } = *mbuf;
        Frame::new(buffer.add(data_offset.into()), data_len.into(), data_offset, mbuf.cast(), Offload::NONE)
    }
}

/// Gives the thread its own cache in each pool, for as long as it lives.
#[inline]
pub(super) fn register_thread(_: Running) {
    struct Registration(bool);
    impl Drop for Registration {
        fn drop(&mut self) {
            if self.0 {
                // SAFETY: this thread was registered.
                unsafe { ffi::shim_thread_unregister() };
            }
        }
    }
    thread_local! {
        static REGISTRATION: Registration = {
            // SAFETY: DPDK is running.
            Registration(unsafe { ffi::shim_thread_register() })
        };
    }
    // A thread that is ending does without a cache.
    let _ = REGISTRATION.try_with(|_| ());
}

/// Room for the mbufs of one burst.
pub(super) type Burst = [MaybeUninit<*mut Mbuf>; BURST];
pub(super) const EMPTY_BURST: Burst = [MaybeUninit::uninit(); BURST];

/// Adds a frame for each mbuf that `receive` delivers, and returns how many it dropped instead: chained ones, and
/// shared ones that `pool` has no room to copy.
///
/// # Safety
///
/// `receive` must write as many mbufs as it returns, at most as many as it is offered room for, and hand them over.
#[inline(always)]
pub(super) unsafe fn receive_into(
    frames: &mut Vec<Frame>,
    pool: Pool,
    receive: impl FnOnce(*mut *mut Mbuf, u16) -> u16,
) -> u64 {
    let mut mbufs = EMPTY_BURST;
    let places = frames.spare_capacity_mut();
    let count = usize::from(receive(mbufs.as_mut_ptr().cast(), places.len().min(BURST).try_into().unwrap_or(0)));
    let mut kept = 0;
    // SAFETY: the first `count` mbufs are ours, a frame is made only of one that is ours alone, and there is a place for each.
    unsafe {
        for mut mbuf in mbufs.get_unchecked(..count).iter().map(|mbuf| mbuf.assume_init()) {
            // The two counts are neighbours, so this is one comparison.
            if u32::from((*mbuf).references) | u32::from((*mbuf).segments) << 16 != 0x1_0001 {
                let Some(copy) = pool.replace(mbuf) else { continue };
                mbuf = copy.as_ptr();
            }
            places.get_unchecked_mut(kept).write(frame_of(mbuf));
            kept += 1;
        }
        frames.set_len(frames.len() + kept);
    }
    (count - kept) as u64
}

/// Gives each mbuf of a received burst a reference for each claim on its frame.
#[inline]
pub(super) fn share(frames: &[Frame]) {
    for frame in frames.iter().filter(|frame| frame.claims() > 1 && !frame.native().is_null()) {
        // SAFETY: no queue has been given the mbuf yet, so it is ours alone.
        unsafe { (*frame.native().cast::<Mbuf>()).references += frame.claims() - 1 };
    }
}

/// Frees the mbufs of a received burst that no queue took.
#[inline]
pub(super) fn release(frames: &[Frame]) {
    for frame in frames.iter().filter(|frame| frame.claims() == 0 && !frame.native().is_null()) {
        // SAFETY: without claims, the reference that came with the mbuf is still ours.
        unsafe { ffi::shim_mbuf_free(frame.native().cast()) };
    }
}
