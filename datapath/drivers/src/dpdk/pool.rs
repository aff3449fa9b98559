//! Pools of DPDK's packet buffers.
#![allow(unsafe_code)]

use std::ptr::NonNull;

use dpdk_sys as ffi;
use parking_lot::Mutex;

use super::runtime::{Running, c_string};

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

/// The numbers of buffers to try. A pool leaves half of the hugepages, so that another MTU can have a pool too.
fn sizes(capacity: u16, hugepage_megabytes: Option<u64>) -> impl Iterator<Item = u32> {
    /// Headroom, and DPDK's own headers.
    const BUFFER_OVERHEAD: u64 = 320;
    let megabytes = move |count| (u64::from(count) * (u64::from(capacity) + BUFFER_OVERHEAD)) >> 20;
    std::iter::successors(Some(LARGEST_POOL), |count| Some(count / 2).filter(|&half| half >= SMALLEST_POOL)).filter(
        move |&count| count == SMALLEST_POOL || hugepage_megabytes.is_none_or(|all| megabytes(count) <= all / 2),
    )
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
    pub(super) fn for_mtu(running: Running, mtu: u16, numa_node: Option<u32>) -> Result<Self, String> {
        // NICs take buffer sizes in whole kilobytes.
        let (capacity, numa_node) =
            ((mtu + FRAME_OVERHEAD).next_multiple_of(1024).max(2048), numa_node.unwrap_or(0).cast_signed());
        let mut pools = POOLS.lock();
        if let Some(pool) = pools.iter().find(|pool| (pool.capacity, pool.numa_node) == (capacity, numa_node)) {
            return Ok(*pool);
        }
        let name = c_string(format!("turnout-{numa_node}-{capacity}"))?;
        for count in sizes(capacity, super::host::hugepage_megabytes(running.0)) {
            // SAFETY: DPDK is running, and copies the name.
            let raw = unsafe { ffi::shim_pool_create(name.as_ptr(), count, capacity + ffi::HEADROOM, numa_node) };
            if let Some(raw) = NonNull::new(raw) {
                log::info!("made a pool of {count} buffers of {capacity} bytes on NUMA node {numa_node}");
                pools.push(Self { raw, numa_node, capacity });
                return Ok(Self { raw, numa_node, capacity });
            }
        }
        Err(format!("too few hugepages for a buffer pool; {}", super::host::hugepages_remedy(numa_node)))
    }

    pub(super) fn all() -> Vec<Self> {
        POOLS.lock().clone()
    }

    pub(super) fn raw(self) -> *mut ffi::Mempool {
        self.raw.as_ptr()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_leaves_half_of_the_hugepages_for_other_mtus() {
        let first = |capacity, megabytes| sizes(capacity, megabytes).next();
        assert_eq!(first(2048, Some(2048)), Some(LARGEST_POOL));
        assert_eq!(first(2048, Some(320)), Some(65_536));
        assert_eq!(first(9216, Some(2)), Some(SMALLEST_POOL));
        assert_eq!(first(9216, None), Some(LARGEST_POOL));
    }
}
