//! Host names to addresses, beside the event loop.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::sync::{Arc, LazyLock};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use resources::{Task, Waker};

/// Look-ups under way in the process, those that nobody waits for included. Another fails, and its owner tries again.
const MAX_LOOKUPS: usize = 64;

/// Each look-up's thread holds a reference.
static UNDER_WAY: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// A host's addresses, on their way. It takes as long as the system's resolver is set to allow.
#[derive(Debug)]
pub struct Lookup(Source);

#[derive(Debug)]
enum Source {
    Numeric(SocketAddr),
    Resolver { task: Task<io::Result<Vec<SocketAddr>>>, _waker: Waker },
}

impl Lookup {
    /// An event for `token` announces the answer, unless `poll` has it at once.
    pub fn start(host: &str, port: u16, registry: &Registry, token: Token) -> io::Result<Self> {
        if let Ok(ip) = host.parse::<IpAddr>() {
            return Ok(Self(Source::Numeric((ip, port).into())));
        }
        if Arc::strong_count(&UNDER_WAY) > MAX_LOOKUPS {
            return Err(io::Error::other(format!("{MAX_LOOKUPS} other names are being looked up")));
        }
        let (waker, host, counted) = (Waker::new()?, host.to_owned(), UNDER_WAY.clone());
        registry.register(&mut SourceFd(&waker.as_raw_fd()), token, Interest::READABLE)?;
        let task = Task::spawn("resolver", &waker, move || {
            let answer = (host, port).to_socket_addrs().map(Iterator::collect);
            drop(counted);
            answer
        });
        Ok(Self(Source::Resolver { task, _waker: waker }))
    }

    /// The answer, once it is there. Drop the look-up then.
    pub fn poll(&self) -> Option<io::Result<Vec<SocketAddr>>> {
        match &self.0 {
            Source::Numeric(address) => Some(Ok(vec![*address])),
            Source::Resolver { task, .. } => task.poll(),
        }
    }
}
