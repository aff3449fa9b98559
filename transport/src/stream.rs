//! One connected, non-blocking socket, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use socket2::Socket;

/// A connected socket. Reads and writes fail with `WouldBlock` and never wait.
///
/// Register it for reading and writing alike. Under TLS a write may leave bytes behind, which `flush` sends.
#[derive(Debug)]
pub struct Stream {
    socket: NoSignal,
    tls: Option<Box<rustls::Connection>>,
    name: String,
}

/// A socket that does not raise SIGPIPE.
#[derive(Debug)]
struct NoSignal(Socket);

impl Write for NoSignal {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send_with_flags(bytes, nix::libc::MSG_NOSIGNAL)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream {
    pub(crate) fn new(socket: Socket, tls: Option<rustls::Connection>, name: String) -> Self {
        Self { socket: NoSignal(socket), tls: tls.map(Box::new), name }
    }

    /// A plain connection that another process has made. `name` is what [`name`](Self::name) gave there.
    pub fn inherited(socket: OwnedFd, name: String) -> Self {
        Self::new(socket.into(), None, name)
    }

    /// Whether its socket is all there is to it, so that another process could go on with it.
    pub fn is_plain(&self) -> bool {
        self.tls.is_none()
    }

    /// The other end, for logs: `tcp:10.0.0.1:40000`, or `unix:FILE`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// This end's address, unless it is a Unix socket.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.socket.0.local_addr().ok()?.as_socket()
    }

    /// The other end's address, unless it is a Unix socket.
    pub fn peer_address(&self) -> Option<SocketAddr> {
        self.socket.0.peer_addr().ok()?.as_socket()
    }

    /// Lets twice `bytes` wait in the kernel for the other end of a Unix socket, if this process may ask for that.
    pub fn widen_local_buffer(&self, bytes: usize) {
        if self.local_address().is_none() {
            let _ = nix::sys::socket::setsockopt(&self.socket.0, nix::sys::socket::sockopt::SndBufForce, &bytes);
        }
    }

    /// The process at the other end of a Unix socket.
    pub fn peer_process(&self) -> Option<i32> {
        let credentials = nix::sys::socket::getsockopt(&self.socket.0, nix::sys::socket::sockopt::PeerCredentials);
        credentials.ok().map(|credentials| credentials.pid()).filter(|&pid| pid > 0)
    }

    /// Whether the other end has proved that it holds a certificate that was accepted.
    pub(crate) fn has_peer_certificate(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| !tls.is_handshaking() && tls.peer_certificates().is_some())
    }

    /// Advances the connection and the TLS handshake, and says whether both are done.
    pub(crate) fn establish(&mut self) -> io::Result<bool> {
        if let Some(error) = self.socket.0.take_error()? {
            return Err(error);
        }
        match self.socket.0.peer_addr() {
            Err(error) if error.kind() == ErrorKind::NotConnected => return Ok(false),
            other => other?,
        };
        while self.tls.as_ref().is_some_and(|tls| tls.is_handshaking()) {
            match self.receive_records() {
                Ok(0) => return Err(io::Error::other("the peer hung up during the TLS handshake")),
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    pub(crate) fn wants_flush(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    fn flush_what_fits(&mut self) -> io::Result<()> {
        self.flush().or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) })
    }

    /// Reads TLS records once, and sends whatever they call for.
    fn receive_records(&mut self) -> io::Result<usize> {
        self.flush_what_fits()?;
        let Some(tls) = &mut self.tls else { return Ok(0) };
        let count = tls.read_tls(&mut self.socket.0)?;
        let processed = tls.process_new_packets();
        // After a failure this sends the alert that tells the peer why.
        let flushed = self.flush_what_fits();
        processed.map_err(|error| io::Error::new(ErrorKind::InvalidData, crate::tls::describe(&error)))?;
        flushed.map(|()| count)
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let Some(tls) = &mut self.tls else { return self.socket.0.read(buffer) };
            match tls.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.receive_records()?,
                // Messages carry their own lengths, so a close without notice hides nothing.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(0),
                other => return other,
            };
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        let Some(tls) = &mut self.tls else { return self.socket.write(bytes) };
        let count = tls.writer().write(bytes)?;
        self.flush_what_fits()?;
        if count == 0 && !bytes.is_empty() { Err(ErrorKind::WouldBlock.into()) } else { Ok(count) }
    }

    fn flush(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            tls.write_tls(&mut self.socket)?;
        }
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            // A courtesy only: the peer may be gone.
            let _ = self.flush();
        }
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.0.as_fd()
    }
}

impl mio::event::Source for Stream {
    fn register(&mut self, registry: &Registry, token: Token, interests: Interest) -> io::Result<()> {
        SourceFd(&self.socket.0.as_raw_fd()).register(registry, token, interests)
    }

    fn reregister(&mut self, registry: &Registry, token: Token, interests: Interest) -> io::Result<()> {
        SourceFd(&self.socket.0.as_raw_fd()).reregister(registry, token, interests)
    }

    fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        SourceFd(&self.socket.0.as_raw_fd()).deregister(registry)
    }
}
