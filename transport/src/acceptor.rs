//! A listener for an event loop: it looks its address up without waiting, and tries again after any failure.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::{Interest, Registry, Token};
use problems::{Problems, problem};

use crate::{Address, Endpoint, Link, Listener, Lookup, SocketOptions, Stream, Tls, describe};

/// How soon listening is tried again, and accepting: connections that already wait bring no new event.
const LISTEN_RETRY: Duration = Duration::from_secs(2);
const ACCEPT_RETRY: Duration = Duration::from_millis(250);

#[derive(Debug)]
enum State {
    Closed,
    LookingUp(Lookup),
    Listening(Listener),
}

/// When the token has an event or [`Acceptor::deadline`] passes, call [`Acceptor::accept`] until it gives `None`.
#[derive(Debug)]
pub struct Acceptor {
    endpoint: Endpoint,
    options: SocketOptions,
    token: Token,
    state: State,
    error: Option<String>,
    problems: Problems,
    retry_at: Option<Instant>,
}

impl Acceptor {
    /// Unless the endpoint has a host name, it listens or has its [`error`](Self::error) on return.
    pub fn new(endpoint: Endpoint, options: SocketOptions, registry: &Registry, token: Token, now: Instant) -> Self {
        let (state, problems) = (State::Closed, Problems::default());
        let mut acceptor = Self { endpoint, options, token, state, error: None, problems, retry_at: None };
        acceptor.open(registry, now);
        acceptor
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// Why it is not listening, or could not accept.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    /// The bound address, which tells the port that the kernel chose for port 0.
    pub fn local_address(&self) -> Option<SocketAddr> {
        if let State::Listening(listener) = &self.state { listener.local_address() } else { None }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    /// Uses other keys for connections accepted from now on.
    pub fn set_tls(&mut self, tls: Option<Tls>, now: Instant) {
        if let State::Listening(listener) = &mut self.state {
            listener.set_tls(tls.clone());
        }
        (self.options.tls, self.retry_at) = (tls, self.retry_at.map(|_| now));
    }

    /// The next waiting connection, not yet registered.
    pub fn accept(&mut self, registry: &Registry, now: Instant) -> Option<Stream> {
        if self.retry_at.is_none_or(|time| time <= now) {
            self.open(registry, now);
        }
        let State::Listening(listener) = &self.state else { return None };
        let accepted = listener.accept();
        self.report(accepted.as_ref().err());
        self.retry_at = accepted.is_err().then_some(now + ACCEPT_RETRY);
        accepted.ok()?
    }

    fn open(&mut self, registry: &Registry, now: Instant) {
        self.retry_at = None;
        if let Err(error) = self.advance(registry) {
            (self.state, self.retry_at) = (State::Closed, Some(now + LISTEN_RETRY));
            self.report(Some(&error));
        }
    }

    fn report(&mut self, error: Option<&io::Error>) {
        self.error = error.map(describe);
        self.problems.set(self.error.as_ref().map(|error| {
            let place = match &self.endpoint.address {
                Address::Unix(path) => path.display().to_string(),
                Address::Inet { host, port } if host.contains(':') => format!("[{host}]:{port}"),
                Address::Inet { host, port } => format!("{host}:{port}"),
            };
            problem!("listen", "cannot listen on {place} ({error}); will keep trying").error()
        }));
    }

    fn advance(&mut self, registry: &Registry) -> io::Result<()> {
        let mut listener = match (&self.state, &self.endpoint.address) {
            (State::Listening(_), _) => return Ok(()),
            (State::Closed, Address::Unix(_)) => Listener::bind(&self.endpoint, &self.options)?,
            (State::Closed, Address::Inet { host, port }) => {
                self.state = State::LookingUp(Lookup::start(host, *port, registry, self.token)?);
                return self.advance(registry);
            }
            (State::LookingUp(lookup), _) => match lookup.poll() {
                Some(addresses) => Listener::bind_to(&self.endpoint, &addresses?, &self.options)?,
                None => return Ok(()),
            },
        };
        registry.register(&mut listener, self.token, Interest::READABLE)?;
        if let Some(address) = listener.local_address() {
            log::info!("{}: listening on port {}", self.endpoint, address.port());
        }
        self.state = State::Listening(listener);
        self.report(None);
        Ok(())
    }
}

/// Which of one listener's links has to go, if it has more than `limit`: the one that has been quiet for longest.
///
/// Peers that have shown a certificate and those that have not are counted apart, so neither displaces the other.
pub fn link_to_displace<'a, K>(links: impl Iterator<Item = (K, &'a Link)>, limit: usize) -> Option<K> {
    let is_certified = |link: &Link| link.stream().is_some_and(Stream::has_peer_certificate);
    let (certified, others): (Vec<_>, Vec<_>) = links.partition(|(_, link)| is_certified(link));
    let crowd = [others, certified].into_iter().find(|links| links.len() > limit)?;
    let last_heard = |link: &Link| link.status().last_received.or(link.status().last_connect);
    crowd.into_iter().min_by_key(|(_, link)| last_heard(link)).map(|(key, _)| key)
}
