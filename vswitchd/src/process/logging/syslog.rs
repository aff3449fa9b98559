//! Delivery to a system logger. Datagrams are sent without blocking: a stalled logger loses lines, not packets.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

/// The facilities of RFC 5424, section 6.2.1, in the order of their codes.
const FACILITIES: &str = "kern user mail daemon auth syslog lpr news uucp clock authpriv ftp ntp audit alert clock2 \
                          local0 local1 local2 local3 local4 local5 local6 local7";
pub(super) const DAEMON: u8 = 3;
pub(super) const LOCAL0: u8 = 16;

pub(super) fn parse_facility(name: &str) -> Option<u8> {
    FACILITIES.split(' ').zip(0..).find(|(each, _)| each.eq_ignore_ascii_case(name)).map(|(_, code)| code)
}

pub(super) enum Syslog {
    Null,
    /// The local logger, which adds the host's name itself.
    System(UnixDatagram),
    Unix(UnixDatagram, PathBuf),
    Udp(UdpSocket, SocketAddr),
}

impl Syslog {
    /// Opens a `--syslog-method`.
    pub(super) fn open(method: &str) -> Result<Self, String> {
        let unix = || {
            let socket = UnixDatagram::unbound().and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
            socket.map_err(|error| format!("cannot make a syslog socket: {error}"))
        };
        match method.split_once(':').unwrap_or((method, "")) {
            ("null", "") => Ok(Self::Null),
            ("libc", "") => Ok(Self::System(unix()?)),
            ("unix", path) if !path.is_empty() => {
                Ok(Self::Unix(unix()?, std::path::absolute(path).unwrap_or_else(|_| path.into())))
            }
            ("udp", address) => Self::udp(address),
            _ => Err(format!("unsupported syslog method '{method}' (use libc, unix:FILE, udp:IP:PORT or null)")),
        }
    }

    pub(super) fn udp(address: &str) -> Result<Self, String> {
        let to: SocketAddr = address.parse().map_err(|_| format!("syslog target '{address}' is not IP:PORT"))?;
        let from: SocketAddr =
            if to.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
        let socket = UdpSocket::bind(from).and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
        Ok(Self::Udp(socket.map_err(|error| format!("cannot make a syslog socket: {error}"))?, to))
    }

    /// The pattern that goes before each message.
    pub(super) fn prefix(&self) -> &'static str {
        match self {
            Self::System(_) => "<%B>%d{%h %e %T} %A[%P]: ",
            _ => "<%B> %D{%h %e %T} %E %A: ",
        }
    }

    pub(super) fn send(&self, line: &str) {
        // There is nowhere to report a failure to log.
        let _ = match self {
            Self::Null => return,
            Self::System(socket) => socket.send_to(line.as_bytes(), "/dev/log"),
            Self::Unix(socket, path) => socket.send_to(line.as_bytes(), path),
            Self::Udp(socket, address) => socket.send_to(line.as_bytes(), address),
        };
    }
}
