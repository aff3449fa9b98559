//! Cables dummy ports together over a stream socket. Each frame follows its length, as two bytes in network order.

use std::fs::File;
use std::io::{self, Read};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, MsgFlags};
use parking_lot::Mutex;

use super::RxSide;
use datapath::Waker;

/// Bytes that may wait for a peer to read them. More frames are dropped and counted.
const MAX_UNSENT: usize = 1 << 20;
/// Peers of one listening port. More are hung up on.
const MAX_PEERS: usize = 64;
const REDIAL_MILLISECONDS: u16 = 100;
const DIAL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Address {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Endpoint {
    pub text: String,
    pub listens: bool,
    address: Address,
}

impl Endpoint {
    pub(super) fn parse(text: &str, listens: bool) -> Result<Self, String> {
        let in_run_folder =
            |path| PathBuf::from(std::env::var_os("OVS_RUNDIR").unwrap_or("/var/run/openvswitch".into())).join(path);
        let address = match (text.split_once(':').unwrap_or_default(), listens) {
            (("unix", path), false) | (("punix", path), true) => Some(Address::Unix(in_run_folder(path))),
            (("tcp", address), false) => address.parse().ok().map(Address::Tcp),
            (("ptcp", address), true) => {
                let (port, host) = address.split_once(':').unwrap_or((address, "0.0.0.0"));
                format!("{host}:{port}").parse().ok().map(Address::Tcp)
            }
            _ => None,
        };
        let forms = if listens { "punix:PATH or ptcp:PORT[:IP]" } else { "unix:PATH or tcp:IP:PORT" };
        Ok(Self { text: text.to_owned(), listens, address: address.ok_or_else(|| format!("{text} is not {forms}"))? })
    }
}

enum Source {
    Unix(UnixListener),
    Tcp(TcpListener),
    Dial(Address),
}

impl Source {
    fn open(endpoint: &Endpoint) -> io::Result<Self> {
        Ok(match &endpoint.address {
            address if !endpoint.listens => Self::Dial(address.clone()),
            _ if resources::inheritance::is_on_loan() => {
                return Err(io::Error::other("a pstream cannot be taken over"));
            }
            Address::Unix(path) => {
                if path.metadata().is_ok_and(|stale| stale.file_type().is_socket()) {
                    std::fs::remove_file(path)?;
                }
                let listener = UnixListener::bind(path)?;
                listener.set_nonblocking(true)?;
                Self::Unix(listener)
            }
            Address::Tcp(address) => {
                let listener = TcpListener::bind(address)?;
                listener.set_nonblocking(true)?;
                Self::Tcp(listener)
            }
        })
    }

    fn connect(&self) -> io::Result<OwnedFd> {
        let unix = |stream: UnixStream| stream.set_nonblocking(true).map(|()| stream.into());
        let tcp =
            |stream: TcpStream| stream.set_nonblocking(true).and(stream.set_nodelay(true)).map(|()| stream.into());
        match self {
            Self::Unix(listener) => unix(listener.accept()?.0),
            Self::Tcp(listener) => tcp(listener.accept()?.0),
            Self::Dial(Address::Unix(path)) => unix(UnixStream::connect(path)?),
            Self::Dial(Address::Tcp(address)) => tcp(TcpStream::connect_timeout(address, DIAL_TIMEOUT)?),
        }
    }
}

struct Peer {
    socket: Arc<File>,
    unread: Vec<u8>,
    unsent: Vec<u8>,
}

impl Peer {
    /// False if the peer has gone.
    fn flush(&mut self) -> bool {
        if self.unsent.is_empty() {
            return true;
        }
        let sent = socket::send(self.socket.as_raw_fd(), &self.unsent, MsgFlags::MSG_NOSIGNAL);
        self.unsent.drain(..sent.unwrap_or(0));
        matches!(sent, Ok(_) | Err(Errno::EAGAIN))
    }

    /// False if the peer has gone.
    fn read(&mut self, rx_side: &RxSide) -> bool {
        let mut chunk = [0; 16 << 10];
        match (&*self.socket).read(&mut chunk) {
            Ok(0) => return false,
            Ok(len) => self.unread.extend_from_slice(&chunk[..len]),
            Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
        }
        let mut rest = &self.unread[..];
        while let Some((len, after)) = rest.split_first_chunk()
            && let Some((frame, after)) = after.split_at_checked(u16::from_be_bytes(*len).into())
        {
            rx_side.push(0, frame.to_vec());
            rest = after;
        }
        self.unread = rest.to_vec();
        true
    }
}

struct Shared {
    peers: Mutex<Vec<Peer>>,
    waker: Waker,
    stopping: AtomicBool,
}

impl Shared {
    fn serve(&self, source: &Source, rx_side: &RxSide) {
        loop {
            self.waker.reset();
            if self.stopping.load(Ordering::SeqCst) {
                return;
            }
            if (!matches!(source, Source::Dial(_)) || self.peers.lock().is_empty())
                && let Ok(socket) = source.connect()
                && self.peers.lock().len() < MAX_PEERS
            {
                self.peers.lock().push(Peer {
                    socket: Arc::new(socket.into()),
                    unread: Vec::new(),
                    unsent: Vec::new(),
                });
            }
            self.peers.lock().retain_mut(|peer| peer.read(rx_side) && peer.flush());
            self.wait(source);
        }
    }

    fn wait(&self, source: &Source) {
        let interest = |peer: &Peer| {
            if peer.unsent.is_empty() { PollFlags::POLLIN } else { PollFlags::POLLIN | PollFlags::POLLOUT }
        };
        let peers: Vec<_> = self.peers.lock().iter().map(|peer| (peer.socket.clone(), interest(peer))).collect();
        let listener = match source {
            Source::Unix(listener) => Some(listener.as_fd()),
            Source::Tcp(listener) => Some(listener.as_fd()),
            Source::Dial(_) => None,
        };
        let mut watched: Vec<_> =
            peers.iter().map(|(socket, interest)| PollFd::new(socket.as_fd(), *interest)).collect();
        watched.extend(listener.into_iter().chain([self.waker.as_fd()]).map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        let redials = listener.is_none() && peers.is_empty();
        // An interrupted wait only makes the loop look again.
        let _ = poll(&mut watched, PollTimeout::from(redials.then_some(REDIAL_MILLISECONDS)));
    }
}

/// The connections of one port, and the thread that serves them.
pub(super) struct Stream {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Stream {
    pub(super) fn start(endpoint: &Endpoint, rx_side: Arc<RxSide>) -> io::Result<Self> {
        let source = Source::open(endpoint).map_err(|error| io::Error::other(format!("{}: {error}", endpoint.text)))?;
        let shared =
            Arc::new(Shared { peers: Mutex::default(), waker: Waker::new()?, stopping: AtomicBool::new(false) });
        let served = shared.clone();
        let thread =
            std::thread::Builder::new().name("dummy-stream".into()).spawn(move || served.serve(&source, &rx_side))?;
        Ok(Self { shared, thread: Some(thread) })
    }

    pub(super) fn is_connected(&self) -> bool {
        !self.shared.peers.lock().is_empty()
    }

    /// Sends to every peer. False if some peer had no room.
    pub(super) fn send(&self, frame: &[u8]) -> bool {
        let Ok(len) = u16::try_from(frame.len()) else { return false };
        let mut peers = self.shared.peers.lock();
        let all_have_room = peers.iter().all(|peer| peer.unsent.len() < MAX_UNSENT);
        for peer in peers.iter_mut().filter(|peer| peer.unsent.len() < MAX_UNSENT) {
            peer.unsent.extend(len.to_be_bytes().iter().chain(frame));
            if !peer.flush() || !peer.unsent.is_empty() {
                self.shared.waker.wake();
            }
        }
        all_have_room
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::SeqCst);
        self.shared.waker.wake();
        drop(self.thread.take().map(JoinHandle::join));
    }
}
