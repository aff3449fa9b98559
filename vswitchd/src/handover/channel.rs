//! The messages between two daemons.
//!
//! Each is eight bytes: `TNTO`, the sender's version (16 bits, little-endian), its kind, and a zero. A body travels as
//! a file in memory, so sending never waits for the other side.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::time::Instant;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

const MAGIC: [u8; 4] = *b"TNTO";
/// A daemon writes its own version, and reads that and all earlier ones.
pub(super) const VERSION: u16 = 1;
/// Linux passes no more in one message.
pub(super) const MAX_DESCRIPTORS: usize = 253;
/// Enough for ten million connections.
const MAX_BODY: u64 = (2 << 30) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Hello = 1,
    /// The successor sends it all the while.
    Alive = 2,
    Update = 3,
    Pause = 4,
    Ready = 5,
    /// Its body is the reason, as text.
    Refused = 6,
    Descriptors = 7,
    Welcome = 8,
    State = 9,
    Resumed = 10,
    /// It has the sockets of OpenFlow connections, and their state as its body.
    Commit = 11,
    Counters = 12,
}

impl Kind {
    fn from_wire(number: u8) -> Option<Self> {
        use Kind::*;
        let all = [Hello, Alive, Update, Pause, Ready, Refused, Descriptors, Welcome, State, Resumed, Commit, Counters];
        all.into_iter().find(|kind| *kind as u8 == number)
    }
}

pub(super) struct Message {
    pub version: u16,
    pub kind: Kind,
    pub descriptors: Vec<OwnedFd>,
}

impl Message {
    /// Takes it out of the descriptors, of which it is the last.
    pub(super) fn body(&mut self) -> io::Result<Vec<u8>> {
        let file = File::from(self.descriptors.pop().ok_or(ErrorKind::InvalidData)?);
        let length = Some(file.metadata()?.len()).filter(|&length| length <= MAX_BODY);
        let length = length.and_then(|length| usize::try_from(length).ok()).ok_or(ErrorKind::FileTooLarge)?;
        let mut body = Vec::new();
        body.try_reserve_exact(length)?;
        body.resize(length, 0);
        file.read_exact_at(&mut body, 0).map(|()| body)
    }
}

pub(super) struct Channel(pub UnixStream);

fn has_gone() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the other daemon has gone")
}

impl Channel {
    pub(super) fn send(&self, kind: Kind) -> io::Result<()> {
        self.send_descriptors(kind, &[])
    }

    pub(super) fn send_body(&self, kind: Kind, body: &[u8]) -> io::Result<()> {
        self.send_both(kind, Vec::new(), body)
    }

    /// The body counts towards [`MAX_DESCRIPTORS`].
    pub(super) fn send_both(&self, kind: Kind, mut descriptors: Vec<RawFd>, body: &[u8]) -> io::Result<()> {
        let mut file = File::from(memfd_create(c"take-over", MFdFlags::MFD_CLOEXEC)?);
        file.write_all(body)?;
        descriptors.push(file.as_raw_fd());
        self.send_descriptors(kind, &descriptors)
    }

    pub(super) fn send_descriptors(&self, kind: Kind, descriptors: &[RawFd]) -> io::Result<()> {
        let header = [&MAGIC[..], &VERSION.to_le_bytes(), &[kind as u8, 0]].concat();
        let rights = (!descriptors.is_empty()).then_some(ControlMessage::ScmRights(descriptors));
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        match sendmsg::<()>(self.0.as_raw_fd(), &[IoSlice::new(&header)], rights.as_slice(), flags, None) {
            Err(Errno::EPIPE | Errno::ECONNRESET) => Err(has_gone()),
            sent => Ok(sent.map(drop)?),
        }
    }

    /// The next message, unless none has come by `deadline`.
    pub(super) fn receive(&self, deadline: Instant) -> io::Result<Option<Message>> {
        loop {
            match self.read() {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return Err(has_gone()),
                outcome => return outcome.map(Some),
            }
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { return Ok(None) };
            let timeout = PollTimeout::try_from(left.as_millis() + 1).unwrap_or(PollTimeout::MAX);
            // The next read meets any lasting error.
            let _ = poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], timeout);
        }
    }

    #[allow(unsafe_code)]
    fn read(&self) -> io::Result<Message> {
        let (mut header, mut control) = ([0; 8], nix::cmsg_space!([RawFd; MAX_DESCRIPTORS]));
        let (mut parts, flags) = ([IoSliceMut::new(&mut header)], MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC);
        let received = recvmsg::<()>(self.0.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
        let mut descriptors = Vec::new();
        for each in received.cmsgs().map_err(|_| Errno::EMFILE)? {
            if let ControlMessageOwned::ScmRights(passed) = each {
                // SAFETY: the kernel has just made these descriptors, so nothing else owns them.
                descriptors.extend(passed.into_iter().map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) }));
            }
        }
        let length = received.bytes;
        let [magic @ .., low, high, kind, _] = header;
        match Kind::from_wire(kind) {
            _ if length == 0 => Err(has_gone()),
            Some(kind) if length == header.len() && magic == MAGIC => {
                Ok(Message { version: u16::from_le_bytes([low, high]), kind, descriptors })
            }
            _ => Err(io::Error::new(ErrorKind::InvalidData, "the other side does not speak the take-over protocol")),
        }
    }
}
