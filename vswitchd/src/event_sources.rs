//! How the event loop's tokens are divided among the parts of the daemon, and listening sockets that use them.

use std::io;
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use transport::{Endpoint, Listener, SocketOptions, Stream};

/// The bits of a token that its owner chooses; the rest name the owner. Together they fit a 32-bit machine.
const SERIAL_BITS: u32 = 28;
const LAST_SERIAL: usize = (1 << SERIAL_BITS) - 1;
/// How long a listener rests after failing to accept, which means that descriptors or memory have run out.
const ACCEPT_RETRY: Duration = Duration::from_secs(1);

/// A part of the daemon that has descriptors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Signals,
    Links,
    StalledPorts,
    Datapath,
    Database,
    Appctl,
    Connections,
    Captures,
    Http,
    Underlay,
    /// Work beside the control thread that has finished.
    Tasks,
}

impl Source {
    const ALL: [Self; 11] = [
        Self::Signals,
        Self::Links,
        Self::StalledPorts,
        Self::Datapath,
        Self::Database,
        Self::Appctl,
        Self::Connections,
        Self::Captures,
        Self::Http,
        Self::Underlay,
        Self::Tasks,
    ];

    pub(crate) fn of(token: Token) -> Option<Self> {
        Self::ALL.into_iter().find(|source| *source as usize == token.0 >> SERIAL_BITS)
    }

    pub(crate) const fn token(self, serial: usize) -> Token {
        Token((self as usize) << SERIAL_BITS | serial & LAST_SERIAL)
    }

    /// Reports to this source whenever `descriptor` becomes readable.
    pub(crate) fn watch(self, registry: &Registry, descriptor: RawFd) -> io::Result<()> {
        registry.register(&mut SourceFd(&descriptor), self.token(0), Interest::READABLE)
    }
}

/// Hands out one source's tokens.
pub(crate) struct Tokens {
    source: Source,
    serial: usize,
}

impl Tokens {
    pub(crate) fn new(source: Source) -> Self {
        Self { source, serial: 0 }
    }

    /// Serial numbers wrap around in time, so the caller says which are still in use. Serial 0 is never given.
    pub(crate) fn next(&mut self, in_use: impl Fn(Token) -> bool) -> Token {
        loop {
            self.serial = self.serial % LAST_SERIAL + 1;
            let token = self.source.token(self.serial);
            if !in_use(token) {
                return token;
            }
        }
    }
}

/// A registered listening socket.
pub(crate) struct Acceptor {
    pub listener: Listener,
    /// When to try again after a failure, since connections that are already waiting bring no new event.
    pub retry_at: Option<Instant>,
}

impl Acceptor {
    pub(crate) fn bind(
        endpoint: &Endpoint,
        options: &SocketOptions,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        let mut listener = Listener::bind(endpoint, options)?;
        registry.register(&mut listener, token, Interest::READABLE)?;
        Ok(Self { listener, retry_at: None })
    }

    pub(crate) fn accept(&mut self, now: Instant) -> Option<Stream> {
        self.retry_at = None;
        self.listener.accept().unwrap_or_else(|error| {
            log::warn!("{}: cannot accept a connection ({})", self.listener.endpoint(), transport::describe(&error));
            self.retry_at = Some(now + ACCEPT_RETRY);
            None
        })
    }
}
