//! Internal and TAP ports: an interface of the host's own, whose other end is the switch.
//!
//! A TAP outlives the daemon, with its addresses and routes, so that a restart does not cut the host off.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use packet::Offloads;
use zerocopy::IntoBytes;

use super::kernel::tun::Tun;
use super::kernel::{Interface, interface_methods, virtio};
use super::scratch::Scratch;
use super::{Driver, sys};
use datapath::{Frame, Losses, MAX_FRAME_LEN, Refused, RxQueue, TxQueue};

/// Frames read in one burst, each with a system call.
const BATCH: usize = 32;
/// A frame up to this long is copied out of the buffer for the longest one, which then serves again.
const SHORT_LEN: usize = 4096;

pub(super) struct Tap {
    interface: Interface,
    file: Arc<File>,
}

impl Tap {
    pub(super) fn open(name: &str) -> io::Result<Self> {
        let tun = Tun::open(name)?;
        Ok(Self { file: tun.file.clone(), interface: Interface::of_tap(tun)? })
    }
}

impl Driver for Tap {
    interface_methods!();

    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        Ok(vec![Box::new(Reader { file: self.file.clone(), scratch: Scratch::default() })])
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        Ok(Box::new(Writer(self.file.clone())))
    }

    fn set_mtu(&self, mtu: Option<u32>) -> io::Result<()> {
        self.interface.set_mtu(mtu)
    }

    fn losses(&self) -> Losses {
        self.interface.losses(self.interface.link().as_ref())
    }

    fn status(&self) -> Vec<(&'static str, String)> {
        self.interface.status()
    }

    fn is_gone(&self) -> bool {
        self.interface.is_gone()
    }
}

struct Reader {
    file: Arc<File>,
    scratch: Scratch,
}

impl Reader {
    /// Reads one frame, by way of `buffer`, which it takes if the frame is long.
    fn read(&mut self, buffer: &mut Option<Frame>) -> Option<Frame> {
        if buffer.is_none() {
            // SAFETY: the scratch memory is released with the burst, and `buffer` does not outlive the receive.
            *buffer = unsafe { self.scratch.allocate(MAX_FRAME_LEN) };
        }
        let (mut header, bytes) = (virtio::Header::default(), buffer.as_mut()?.bytes_mut());
        let len =
            (&*self.file).read_vectored(&mut [IoSliceMut::new(header.as_mut_bytes()), IoSliceMut::new(bytes)]).ok()?;
        let len = len.checked_sub(virtio::Header::LEN).filter(|&len| len < MAX_FRAME_LEN)?;
        let mut frame = if len <= SHORT_LEN {
            // SAFETY: the scratch memory is released with the burst.
            let mut copy = unsafe { self.scratch.allocate(len) }?;
            copy.bytes_mut().copy_from_slice(&bytes[..len]);
            copy
        } else {
            buffer.take()?
        };
        frame.truncate(len);
        frame.offload = header.offload()?;
        virtio::complete_offload(&mut frame);
        Some(frame)
    }
}

impl RxQueue for Reader {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        let mut buffer = None;
        while frames.len() < BATCH && !self.scratch.is_full() {
            let Some(frame) = self.read(&mut buffer) else { break };
            frames.push(frame);
        }
        if frames.is_empty() {
            self.scratch.release();
        }
    }

    fn release(&mut self, _frames: &[Frame]) {
        self.scratch.release();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.file.as_fd())
    }
}

struct Writer(Arc<File>);

impl TxQueue for Writer {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        // The kernel finds that a TAP is down only once it has copied the frame, and most bridges' own ports are down.
        let mut is_down = false;
        for frame in picks.iter().map(|&pick| &frames[pick as usize]) {
            if !is_down {
                let header = virtio::Header::of(frame);
                let parts = [header.as_bytes(), frame.bytes()].map(IoSlice::new);
                let Err(error) = (&*self.0).write_vectored(&parts) else { continue };
                is_down = error.raw_os_error() == Some(libc::EIO);
            }
            refused.add(frame.bytes());
        }
    }

    fn offloads(&self) -> Offloads {
        virtio::kernel_offloads(sys::kernel_version())
    }
}
