//! The daemons' messages, for tests that stand between two daemons or in the place of one.
#![allow(unsafe_code)]

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};

use e2e::{PATIENCE, wait_for_value};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

pub const HELLO: u8 = 1;
pub const ALIVE: u8 = 2;
pub const UPDATE: u8 = 3;
pub const PAUSE: u8 = 4;
pub const READY: u8 = 5;
pub const REFUSED: u8 = 6;
pub const DESCRIPTORS: u8 = 7;
pub const WELCOME: u8 = 8;
pub const STATE: u8 = 9;
pub const RESUMED: u8 = 10;
pub const COMMIT: u8 = 11;
pub const COUNTERS: u8 = 12;

pub struct Message {
    pub kind: u8,
    pub descriptors: Vec<OwnedFd>,
}

pub fn accept(listener: &UnixListener) -> UnixStream {
    listener.set_nonblocking(true).unwrap();
    wait_for_value("the successor to call", || listener.accept().ok()).0
}

/// In version 1. The other side may have gone.
pub fn send(stream: &UnixStream, kind: u8, descriptors: &[OwnedFd]) {
    let numbers: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let (header, rights) = ([b'T', b'N', b'T', b'O', 1, 0, kind, 0], [ControlMessage::ScmRights(&numbers)]);
    let _ = sendmsg::<()>(stream.as_raw_fd(), &[IoSlice::new(&header)], &rights, MsgFlags::MSG_NOSIGNAL, None);
}

/// `None` once the other side has gone.
pub fn receive(stream: &UnixStream) -> Option<Message> {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut header, mut control) = ([0; 8], nix::cmsg_space!([RawFd; 253]));
    let mut parts = [IoSliceMut::new(&mut header)];
    let received =
        recvmsg::<()>(stream.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC).ok()?;
    let numbers = received.cmsgs().unwrap().flat_map(|each| match each {
        ControlMessageOwned::ScmRights(numbers) => numbers,
        _ => Vec::new(),
    });
    // SAFETY: the kernel has just made these descriptors, so nothing else owns them.
    let descriptors = numbers.map(|number| unsafe { OwnedFd::from_raw_fd(number) }).collect();
    (received.bytes == 8).then_some(Message { kind: header[6], descriptors })
}
