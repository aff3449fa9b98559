//! Internal and TAP ports: an interface of the host's own, whose other end is the switch.
//!
//! A TAP outlives the daemon, with its addresses and routes, so that a restart does not cut the host off.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;
use zerocopy::IntoBytes;

use super::kernel::{Interface, interface_methods, virtio};
use super::scratch::Scratch;
use super::{Driver, sys};
use crate::netlink;
use datapath::{Frame, Losses, MAX_FRAME_LEN, Refused, RxQueue, TxQueue};

const CLONE_DEVICE: &str = "/dev/net/tun";
/// Frames read in one burst, each with a system call.
const BATCH: usize = 32;
/// A frame up to this long is copied out of the buffer for the longest one, which then serves again.
const SHORT_LEN: usize = 4096;

static KEEP_TAPS: AtomicBool = AtomicBool::new(false);

/// From now on a dropped TAP stays in the kernel, for the next run of the daemon to take over.
pub fn keep_taps() {
    KEEP_TAPS.store(true, Ordering::Relaxed);
}

pub(super) struct Tap {
    interface: Interface,
    file: Arc<File>,
}

fn control(file: &File, request: libc::Ioctl, value: libc::c_uint) -> io::Result<()> {
    // SAFETY: the requests used with this function take their argument by value.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, libc::c_ulong::from(value)) })?;
    Ok(())
}

fn control_interface(file: &File, request: libc::Ioctl, interface: &mut libc::ifreq) -> nix::Result<()> {
    // SAFETY: the requests used with this function read or write one ifreq.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(interface)) }).map(drop)
}

impl Tap {
    pub(super) fn open(name: &str) -> io::Result<Self> {
        // Linux would take a name with % as a pattern.
        if name.is_empty() || name.contains(['%', '/', ':']) || name.contains(char::is_whitespace) {
            return Err(io::Error::other("Linux does not allow that name for an interface"));
        }
        let mut request = sys::interface_request(name)?;
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR).try_into().unwrap_or(0);
        let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(CLONE_DEVICE);
        let file = file.map_err(|error| io::Error::other(format!("{CLONE_DEVICE}: {error}; try `modprobe tun`")))?;
        control_interface(&file, libc::TUNSETIFF, &mut request).map_err(|errno| match errno {
            Errno::EINVAL => io::Error::other("another kind of interface has that name"),
            Errno::EBUSY => io::Error::other("another program has that TAP open"),
            _ => errno.into(),
        })?;
        let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
        control(&file, libc::TUNSETOFFLOAD, tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6)
            .or_else(|_| control(&file, libc::TUNSETOFFLOAD, tcp))?;
        let link = netlink::link_by_name(name)?.ok_or(Errno::ENODEV)?;
        control(&file, libc::TUNSETPERSIST, 1)?;
        Ok(Self { interface: Interface::new(&link, None), file: Arc::new(file) })
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        // Errors mean that someone has deleted the interface already.
        let _ = if KEEP_TAPS.load(Ordering::Relaxed) {
            // Whoever opens it next may not expect offloads.
            control(&self.file, libc::TUNSETOFFLOAD, 0)
        } else {
            control(&self.file, libc::TUNSETPERSIST, 0)
        };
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

    /// What the host failed to send, the switch failed to receive.
    fn losses(&self) -> Losses {
        Losses { rx_dropped: self.interface.growth()(|stats| stats.tx_dropped), ..Losses::default() }
    }

    fn status(&self) -> Vec<(&'static str, String)> {
        self.interface.status()
    }

    fn is_gone(&self) -> bool {
        sys::interface_request("")
            .is_ok_and(|mut request| control_interface(&self.file, libc::TUNGETIFF, &mut request).is_err())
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
        for frame in picks.iter().map(|&pick| &frames[pick as usize]) {
            let header = virtio::Header::of(frame);
            if (&*self.0).write_vectored(&[IoSlice::new(header.as_bytes()), IoSlice::new(frame.bytes())]).is_err() {
                refused.add(frame.bytes());
            }
        }
    }

    fn takes_offloads(&self) -> bool {
        true
    }
}
