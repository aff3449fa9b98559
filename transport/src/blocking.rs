//! A stream that waits, for command-line tools.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};
use nix::poll::{PollFd, PollFlags, PollTimeout};

use crate::connecting::Connecting;
use crate::{Endpoint, SocketOptions, Stream};

/// A [`Stream`] whose reads and writes wait, and fail with `TimedOut` if nothing moves for the time-out.
#[derive(Debug)]
pub struct BlockingStream {
    stream: Stream,
    timeout: Option<Duration>,
}

impl BlockingStream {
    /// Connects within `timeout`, which then also applies to each read and write.
    pub fn connect(endpoint: &Endpoint, options: &SocketOptions, timeout: Option<Duration>) -> io::Result<Self> {
        let (mut poll, mut events, start) = (Poll::new()?, Events::with_capacity(2), Instant::now());
        let mut connecting = Connecting::start(endpoint, options, poll.registry(), Token(0))?;
        loop {
            if let Some(mut stream) = connecting.poll(poll.registry(), 0)? {
                poll.registry().deregister(&mut stream)?;
                return Ok(Self { stream, timeout });
            }
            let left = timeout.map(|timeout| timeout.checked_sub(start.elapsed()).ok_or_else(timed_out)).transpose()?;
            match poll.poll(&mut events, left) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }

    /// Makes an accepted stream blocking.
    pub fn new(stream: Stream, timeout: Option<Duration>) -> Self {
        Self { stream, timeout }
    }

    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.timeout = timeout;
    }

    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    /// The stream inside, to read without waiting or to register with mio.
    pub fn stream_mut(&mut self) -> &mut Stream {
        &mut self.stream
    }

    pub fn into_stream(self) -> Stream {
        self.stream
    }

    /// Waits until the socket can be read or, if `or_writable`, written.
    pub fn wait(&self, or_writable: bool) -> io::Result<()> {
        let writable = or_writable || self.stream.wants_flush();
        self.wait_for(if writable { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN })
    }

    fn wait_for(&self, flags: PollFlags) -> io::Result<()> {
        let timeout = self.timeout.map_or(PollTimeout::NONE, |time| time.try_into().unwrap_or(PollTimeout::MAX));
        match nix::poll::poll(&mut [PollFd::new(self.stream.as_fd(), flags)], timeout) {
            Ok(0) => Err(timed_out()),
            Ok(_) | Err(nix::Error::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn retry_write<T>(&mut self, mut act: impl FnMut(&mut Stream) -> io::Result<T>) -> io::Result<T> {
        loop {
            match act(&mut self.stream) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.wait_for(PollFlags::POLLOUT)?,
                other => return other,
            }
        }
    }
}

fn timed_out() -> io::Error {
    nix::Error::ETIMEDOUT.into()
}

impl Read for BlockingStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.wait(false)?,
                other => return other,
            }
        }
    }
}

impl Write for BlockingStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry_write(|stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.retry_write(Stream::flush)
    }
}
