//! An outgoing connection on its way: name resolution, TCP, then the TLS handshake, none of them blocking.

use std::io;
use std::net::SocketAddr;

use mio::{Interest, Registry, Token};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::unix::with_short_path;
use crate::{Address, Endpoint, Lookup, Stream, Tls};

/// What a socket needs besides its endpoint.
#[derive(Clone, Debug, Default)]
pub struct SocketOptions {
    /// Required by `ssl:` and `pssl:`.
    pub tls: Option<Tls>,
    /// The DSCP of outgoing IP packets.
    pub dscp: Option<u8>,
}

impl SocketOptions {
    pub(crate) fn required_tls(&self) -> io::Result<&Tls> {
        self.tls.as_ref().ok_or_else(|| {
            io::Error::other(
                "SSL needs a private key, a certificate and a CA certificate: \
                 use `vsctl set-ssl`, or --private-key, --certificate and --ca-cert",
            )
        })
    }

    pub(crate) fn inet_socket(&self, address: SocketAddr) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        match self.dscp.map(|dscp| u32::from(dscp & 0x3f) << 2) {
            Some(class) if address.is_ipv4() => socket.set_tos_v4(class)?,
            Some(class) => socket.set_tclass_v6(class)?,
            None => {}
        }
        Ok(socket)
    }
}

#[derive(Debug)]
pub(crate) struct Connecting {
    endpoint: Endpoint,
    options: SocketOptions,
    token: Token,
    lookup: Option<Lookup>,
    /// Addresses yet to try, last first.
    candidates: Vec<SocketAddr>,
    stream: Option<Stream>,
}

impl Connecting {
    /// Starts connecting; events for `token` mean that `poll` has work.
    pub(crate) fn start(
        endpoint: &Endpoint,
        options: &SocketOptions,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        if endpoint.passive {
            return Err(io::Error::other("this endpoint is for listening; use tcp:, ssl: or unix: to connect"));
        }
        if endpoint.tls {
            options.required_tls()?.check()?;
        }
        coverage::Event::Connecting.count();
        let (endpoint, options) = (endpoint.clone(), options.clone());
        let mut this = Self { endpoint, options, token, lookup: None, candidates: Vec::new(), stream: None };
        match &this.endpoint.address {
            Address::Unix(path) => {
                let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
                with_short_path(path, |path| socket.connect(&SockAddr::unix(path)?))?;
                this.stream = Some(this.adopt(socket, registry)?);
            }
            Address::Inet { host, port } => this.lookup = Some(Lookup::start(host, *port, registry, token)?),
        }
        Ok(this)
    }

    pub(crate) fn is_looking_up(&self) -> bool {
        self.lookup.is_some()
    }

    /// The stream, registered under the token, once it is ready. `attempt` counts earlier tries and rotates a
    /// name's addresses, so that a silent one does not hide the rest.
    pub(crate) fn poll(&mut self, registry: &Registry, attempt: usize) -> io::Result<Option<Stream>> {
        if let Some(lookup) = &self.lookup {
            let Some(answer) = lookup.poll() else { return Ok(None) };
            self.candidates = answer?;
            let turn = attempt.checked_rem(self.candidates.len()).unwrap_or(0);
            self.candidates.rotate_left(turn);
            self.candidates.reverse();
            self.lookup = None;
        }
        loop {
            match self.advance(registry) {
                Ok(true) => return Ok(self.stream.take()),
                Ok(false) => return Ok(None),
                Err(error) if self.candidates.is_empty() => return Err(error),
                Err(_) => self.stream = None,
            }
        }
    }

    fn advance(&mut self, registry: &Registry) -> io::Result<bool> {
        if let Some(stream) = &mut self.stream {
            return stream.establish();
        }
        let address = self.candidates.pop().ok_or_else(|| io::Error::other("the host name has no address"))?;
        let socket = self.options.inet_socket(address)?;
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(nix::libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let stream = self.adopt(socket, registry)?;
        self.stream.insert(stream).establish()
    }

    fn adopt(&self, socket: Socket, registry: &Registry) -> io::Result<Stream> {
        let tls = match &self.endpoint.address {
            Address::Inet { host, .. } if self.endpoint.tls => Some(self.options.required_tls()?.client(host)?),
            _ => None,
        };
        let mut stream = Stream::new(socket, tls, self.endpoint.to_string());
        registry.register(&mut stream, self.token, Interest::READABLE | Interest::WRITABLE)?;
        Ok(stream)
    }
}
