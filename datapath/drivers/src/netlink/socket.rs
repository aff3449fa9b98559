//! A netlink socket: requests with their replies, and multicast notifications.

use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, sockopt};

use super::message::{Message, Request, bytes_at};

/// The kernel fills dump datagrams up to this size and no further.
const DATAGRAM_LEN: usize = 32 * 1024;
/// Notifications that may wait unread. Beyond it the kernel drops them and [`Socket::drain`] says so.
const NOTIFICATION_BACKLOG: usize = 1 << 20;
/// Tries at a dump that changes keep interrupting. The last is used as it is.
const DUMP_ATTEMPTS: usize = 4;
const ERROR: u16 = 2;
const DONE: u16 = 3;

pub struct Socket {
    fd: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Socket {
    /// Opens a socket that listens to the multicast `groups` (`RTMGRP_*` bits), if any.
    pub fn open(protocol: SockProtocol, groups: u32) -> io::Result<Self> {
        let fd = socket::socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
        socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        if groups != 0 && socket::setsockopt(&fd, sockopt::RcvBufForce, &NOTIFICATION_BACKLOG).is_err() {
            socket::setsockopt(&fd, sockopt::RcvBuf, &NOTIFICATION_BACKLOG)?;
        }
        Ok(Self { fd, sequence: 0, buffer: vec![0; DATAGRAM_LEN] })
    }

    /// Opens an rtnetlink socket whose dumps honour the filters in a request's body, so that asking about one
    /// interface costs the same however many there are. Kernels before 4.20 send everything.
    pub(super) fn open_filtering() -> io::Result<Self> {
        let socket = Self::open(SockProtocol::NetlinkRoute, 0)?;
        let _ = crate::sys::set_option(socket.as_fd(), libc::SOL_NETLINK, libc::NETLINK_GET_STRICT_CHK, &1_i32);
        Ok(socket)
    }

    /// Sends `requests` in one datagram and passes each reply to `each`. Returns the first error among them,
    /// or else whether they are consistent: a dump that a change interrupts may skip or repeat entries.
    ///
    /// The kernel handles a request inside `send`, and produces the next part of a dump inside `recv`, so every reply
    /// is in hand once the socket is empty and this never waits.
    pub fn transact(
        &mut self,
        requests: impl IntoIterator<Item = Request>,
        mut each: impl FnMut(Message<'_>),
    ) -> io::Result<bool> {
        self.sequence = self.sequence.wrapping_add(1);
        let sequence = self.sequence;
        let requests = requests.into_iter().inspect(|_| coverage::Event::NetlinkSent.count());
        let datagram: Vec<u8> = requests.flat_map(|request| request.finish(sequence)).collect();
        socket::send(self.fd.as_raw_fd(), &datagram, MsgFlags::empty())?;
        let (mut failure, mut consistent) = (None, true);
        let complete = self.drain(|message| {
            if message.sequence != sequence {
                return;
            }
            consistent &= i32::from(message.flags) & libc::NLM_F_DUMP_INTR == 0;
            if !matches!(message.kind, ERROR | DONE) {
                each(message);
            } else if let Some(code @ ..0) = bytes_at(message.payload, 0).map(i32::from_ne_bytes) {
                failure.get_or_insert(io::Error::from_raw_os_error(code.saturating_neg()));
            }
        })?;
        match failure {
            Some(error) => Err(error),
            None if complete => Ok(consistent),
            None => Err(Errno::ENOBUFS.into()),
        }
    }

    /// Sends one request and collects what `parse` makes of the replies.
    pub(super) fn collect<T>(
        &mut self,
        request: Request,
        mut parse: impl FnMut(Message<'_>) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut replies = Vec::new();
        for request in std::iter::repeat_n(request, DUMP_ATTEMPTS) {
            replies.clear();
            if self.transact([request], |message| replies.extend(parse(message)))? {
                break;
            }
        }
        Ok(replies)
    }

    /// Passes every waiting message to `each`. Returns false if the kernel dropped some for lack of room.
    pub fn drain(&mut self, mut each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        let mut complete = true;
        loop {
            match socket::recv(self.fd.as_raw_fd(), &mut self.buffer, MsgFlags::MSG_DONTWAIT) {
                Ok(len) => {
                    coverage::Event::NetlinkReceived.count();
                    Message::split(&self.buffer[..len]).for_each(&mut each);
                }
                Err(Errno::ENOBUFS) => {
                    coverage::Event::NetlinkOverflow.count();
                    complete = false;
                }
                Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN) => return Ok(complete),
                Err(error) => return Err(error.into()),
            }
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// Sends one rtnetlink request on this thread's socket and collects what `parse` makes of the replies.
pub fn route_request<T>(request: Request, parse: impl FnMut(Message<'_>) -> Option<T>) -> io::Result<Vec<T>> {
    thread_local!(static SOCKET: RefCell<Option<Socket>> = const { RefCell::new(None) });
    let kept = SOCKET.try_with(RefCell::take).ok().flatten();
    let mut socket = kept.map_or_else(|| Socket::open(SockProtocol::NetlinkRoute, 0), Ok)?;
    let replies = socket.collect(request, parse);
    // While the thread is ending there is nowhere to keep the socket, and it is closed instead.
    let _ = SOCKET.try_with(|slot| slot.replace(Some(socket)));
    replies
}
