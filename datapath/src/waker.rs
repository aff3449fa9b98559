//! Wakes a thread that waits on descriptors, with at most one system call until it answers.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::sys::eventfd::{EfdFlags, EventFd};

pub struct Waker {
    event: EventFd,
    signalled: AtomicBool,
}

impl Waker {
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { event, signalled: AtomicBool::new(false) })
    }

    pub fn wake(&self) {
        if !self.signalled.swap(true, SeqCst) {
            // The counter is far from full, which is the only way for this to fail.
            let _ = self.event.write(1);
        }
    }

    /// Call this before looking for the work that a wake-up announces.
    pub fn reset(&self) {
        // If the read finds nothing, the write is still to come, and will bring the waiter back here.
        if self.signalled.load(SeqCst) && self.event.read().is_ok() {
            self.signalled.store(false, SeqCst);
        }
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}
