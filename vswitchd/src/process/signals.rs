//! Signals, delivered through a descriptor so that the event loop handles them like any other input.

use std::os::fd::{AsRawFd, RawFd};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// The signals that the daemon acts on. SIGXFSZ is among them so that a file size limit fails the write instead.
pub(super) fn handled() -> SigSet {
    [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGXFSZ].into_iter().collect()
}

pub(crate) struct Signals(SignalFd);

impl Signals {
    /// Must run before any thread starts, so that all inherit the mask.
    pub(crate) fn capture() -> nix::Result<Self> {
        let set = handled();
        set.thread_set_mask()?;
        SignalFd::with_flags(&set, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC).map(Self)
    }

    /// A waiting signal that asks the daemon to exit. Any others are dropped.
    pub(crate) fn take_termination(&self) -> Option<Signal> {
        std::iter::from_fn(|| self.take()).find(|signal| matches!(signal, Signal::SIGTERM | Signal::SIGINT))
    }

    pub(crate) fn take(&self) -> Option<Signal> {
        let number = self.0.read_signal().ok()??.ssi_signo;
        Signal::try_from(i32::try_from(number).ok()?).ok()
    }
}

impl AsRawFd for Signals {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
