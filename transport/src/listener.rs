//! Listening sockets.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use nix::sys::stat::{Mode, fchmod};
use resources::inheritance::{self, Offer};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::unix::with_short_path;
use crate::{Address, Endpoint, SocketOptions, Stream, Tls};

/// Connections that may wait to be accepted. Beyond it the kernel refuses or delays them.
const BACKLOG: i32 = 1024;
/// A successor finds a listener under this and its endpoint.
const OFFERED_AS: &str = "listener ";

/// A non-blocking listening socket. A socket file is private to its owner and group, and is removed on drop.
#[derive(Debug)]
pub struct Listener {
    _offer: Offer,
    socket: Socket,
    endpoint: Endpoint,
    options: SocketOptions,
    /// The socket file's inode, so that a successor's file is not removed.
    inode: Option<u64>,
}

impl Listener {
    /// Listens on `endpoint`, waiting for its name to be looked up if need be. A stale socket file is replaced; a
    /// live one, or any other file, is an error.
    pub fn bind(endpoint: &Endpoint, options: &SocketOptions) -> io::Result<Self> {
        let addresses = match &endpoint.address {
            Address::Unix(_) => Vec::new(),
            Address::Inet { host, port } => (host.as_str(), *port).to_socket_addrs()?.collect(),
        };
        Self::bind_to(endpoint, &addresses, options)
    }

    /// Listens on the first of the host's `addresses` that is this machine's.
    pub(crate) fn bind_to(endpoint: &Endpoint, addresses: &[SocketAddr], options: &SocketOptions) -> io::Result<Self> {
        if endpoint.tls {
            options.required_tls()?.check()?;
        }
        let bind_inet = |&address: &SocketAddr| {
            let socket = options.inet_socket(address)?;
            socket.set_reuse_address(true)?;
            socket.bind(&address.into()).map(|()| socket)
        };
        let name = format!("{OFFERED_AS}{endpoint}");
        let inherited = inheritance::claim(&name).map(Socket::from);
        let (socket, inode) = match (&endpoint.address, inherited) {
            (Address::Unix(path), Some(socket)) if path.exists() => (socket, Some(path.metadata()?.ino())),
            (Address::Unix(path), _) => (with_short_path(path, bind_unix)?, Some(path.metadata()?.ino())),
            (Address::Inet { .. }, Some(socket)) => (socket, None),
            (Address::Inet { .. }, None) => {
                let is_ours =
                    |bound: &io::Result<_>| !bound.as_ref().is_err_and(|it| it.kind() == ErrorKind::AddrNotAvailable);
                (addresses.iter().map(bind_inet).find(is_ours).ok_or(nix::Error::EADDRNOTAVAIL)??, None)
            }
        };
        socket.listen(BACKLOG)?;
        coverage::Event::Listening.count();
        Ok(Self {
            _offer: Offer::new(&name, &socket),
            socket,
            endpoint: endpoint.clone(),
            options: options.clone(),
            inode,
        })
    }

    /// Removes the file of an inherited descriptor that nothing has claimed, if that was a Unix listener.
    pub fn remove_unclaimed(name: &str) {
        if let Some(path) = name.strip_prefix(OFFERED_AS).and_then(|endpoint| endpoint.strip_prefix("punix:"))
            && Path::new(path).symlink_metadata().is_ok_and(|file| file.file_type().is_socket())
        {
            let _ = std::fs::remove_file(path);
        }
    }

    /// The next waiting connection, not yet registered. After an event, call this until it gives `None`.
    pub fn accept(&self) -> io::Result<Option<Stream>> {
        let (socket, peer) = loop {
            match self.socket.accept() {
                Ok(accepted) => break accepted,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        };
        socket.set_nonblocking(true)?;
        let tls = if self.endpoint.tls { Some(self.options.required_tls()?.server()?) } else { None };
        let name = match peer.as_socket() {
            Some(peer) => format!("{}:{peer}", if tls.is_some() { "ssl" } else { "tcp" }),
            None => Endpoint { passive: false, ..self.endpoint.clone() }.to_string(),
        };
        Ok(Some(Stream::new(socket, tls, name)))
    }

    /// Uses other keys for connections accepted from now on.
    pub fn set_tls(&mut self, tls: Option<Tls>) {
        self.options.tls = tls;
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// The bound address, which tells the port that the kernel chose for port 0.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.socket.local_addr().ok()?.as_socket()
    }
}

fn bind_unix(path: &Path) -> io::Result<Socket> {
    let address = SockAddr::unix(path)?;
    let new_socket = || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
    if let Ok(metadata) = path.symlink_metadata() {
        if !metadata.file_type().is_socket() {
            return Err(io::Error::new(ErrorKind::AlreadyExists, "a file that is no socket is in the way"));
        }
        if new_socket()?.connect(&address).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
            std::fs::remove_file(path)?;
        }
    }
    let socket = new_socket()?;
    // Linux gives the file the socket's own mode, so it is never open to others.
    fchmod(&socket, Mode::S_IRWXU | Mode::S_IRWXG)?;
    socket.bind(&address)?;
    Ok(socket)
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.endpoint.address
            && !inheritance::is_on_loan()
            && path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket() && Some(file.ino()) == self.inode)
        {
            // A file left behind is replaced by the next `bind`.
            let _ = std::fs::remove_file(path);
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl mio::event::Source for Listener {
    fn register(&mut self, registry: &Registry, token: Token, interests: Interest) -> io::Result<()> {
        SourceFd(&self.socket.as_raw_fd()).register(registry, token, interests)
    }

    fn reregister(&mut self, registry: &Registry, token: Token, interests: Interest) -> io::Result<()> {
        SourceFd(&self.socket.as_raw_fd()).reregister(registry, token, interests)
    }

    fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        SourceFd(&self.socket.as_raw_fd()).deregister(registry)
    }
}
