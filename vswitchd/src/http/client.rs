//! One connection: a request, its answer, and the end.

use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use nix::sys::socket::{Shutdown, shutdown};
use transport::Stream;

use super::answer::Answer;
use super::listing::FlowSearch;
use super::message::{Request, Response};
use super::routes::{self, Routed};
use crate::running::Running;

/// A connection is closed this long after it was opened, whatever its state.
const LIFETIME: Duration = Duration::from_secs(30);
/// The most bytes read from a client in one turn.
const READ_SIZE: usize = 4096;

pub(super) struct Client {
    stream: Stream,
    state: State,
    pub opened: Instant,
    /// Whether the socket may allow progress.
    pub is_ready: bool,
}

enum State {
    Reading(Vec<u8>),
    Waiting(Request),
    Searching {
        search: Box<FlowSearch>,
        with_body: bool,
    },
    Writing(Answer),
    /// Closing with input unread would reset the connection, and could lose the answer (RFC 9112, 9.6).
    Lingering,
}

impl State {
    fn answering(response: Response, with_body: bool) -> Self {
        let mut answer = Answer::new(response, with_body);
        answer.work();
        Self::Writing(answer)
    }
}

impl Client {
    pub(super) fn new(stream: Stream, now: Instant) -> Self {
        Self { stream, state: State::Reading(Vec::new()), opened: now, is_ready: true }
    }

    pub(super) fn deadline(&self) -> Instant {
        if self.is_ready { self.opened } else { self.opened + LIFETIME }
    }

    pub(super) fn awaits_answer(&self) -> bool {
        match &self.state {
            State::Writing(answer) => answer.needs_work(),
            state => matches!(state, State::Waiting(_) | State::Searching { .. }),
        }
    }

    pub(super) fn is_being_served(&self) -> bool {
        !matches!(self.state, State::Reading(_) | State::Lingering)
    }

    /// The memory that its unfinished answer holds.
    pub(super) fn size(&self) -> usize {
        match &self.state {
            State::Writing(answer) => answer.size(),
            State::Searching { search, .. } => search.size(),
            _ => 0,
        }
    }

    /// Reads or writes once, and says whether the connection goes on.
    pub(super) fn transfer(&mut self, now: Instant) -> bool {
        if self.is_ready {
            match self.step() {
                Ok(progress) => self.is_ready = progress,
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.is_ready = false,
                Err(_) => return false,
            }
        }
        now < self.opened + LIFETIME
    }

    /// Says whether another step may do more.
    fn step(&mut self) -> io::Result<bool> {
        let mut buffer = [0; READ_SIZE];
        match &mut self.state {
            State::Reading(head) => {
                head.extend_from_slice(read(&mut self.stream, &mut buffer)?);
                match Request::parse(head) {
                    Ok(Some(request)) => self.state = State::Waiting(request),
                    Ok(None) => {}
                    Err(refusal) => self.state = State::answering(refusal, true),
                }
            }
            State::Writing(answer) if answer.needs_work() => return Ok(false),
            State::Writing(answer) => {
                if answer.write(&mut self.stream)? {
                    shutdown(self.stream.as_fd().as_raw_fd(), Shutdown::Write)?;
                    self.state = State::Lingering;
                }
            }
            State::Lingering => _ = read(&mut self.stream, &mut buffer)?,
            State::Waiting(_) | State::Searching { .. } => return Ok(false),
        }
        Ok(true)
    }

    /// Does a bounded part of the work on its answer.
    pub(super) fn work(&mut self, running: &Running) {
        self.state = match &mut self.state {
            State::Waiting(request) => match routes::route(running, request) {
                Routed::Answer(response) => State::answering(response, request.wants_body),
                Routed::Search(search) => State::Searching { search, with_body: request.wants_body },
            },
            State::Searching { search, with_body } => match search.advance() {
                Some(page) => State::answering(Response::json(&page), *with_body),
                None => return,
            },
            State::Writing(answer) => {
                answer.work();
                self.is_ready = true;
                return;
            }
            _ => return,
        };
        self.is_ready = true;
    }
}

/// The end of input is an error.
fn read<'a>(stream: &mut Stream, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
    match stream.read(buffer)? {
        0 => Err(ErrorKind::UnexpectedEof.into()),
        count => Ok(&buffer[..count]),
    }
}
