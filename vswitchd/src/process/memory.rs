//! The process's memory: locking it, and handing freed memory back to the kernel.

use nix::sys::mman::{MlockAllFlags, mlockall};

pub(crate) fn lock_all() {
    if let Err(error) = mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE) {
        log::error!("mlockall failed: {error}");
    }
}

/// Returns free pages in the middle of the heap, which glibc otherwise keeps for good after a burst of work.
#[allow(unsafe_code)]
pub(crate) fn release_unused() {
    // SAFETY: malloc_trim takes the allocator's own locks and touches only free memory.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
