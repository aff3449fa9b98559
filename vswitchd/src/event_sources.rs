//! How the event loop's tokens are divided among the parts of the daemon.

use std::io;
use std::os::fd::RawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

/// The bits of a token that its owner chooses; the rest name the owner. Together they fit a 32-bit machine.
const SERIAL_BITS: u32 = 28;
const LAST_SERIAL: usize = (1 << SERIAL_BITS) - 1;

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
    Successor,
}

impl Source {
    const ALL: [Self; 12] = [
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
        Self::Successor,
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
