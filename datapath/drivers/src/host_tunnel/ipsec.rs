//! A port that sends one kind of tunnel's outer packets through the host's IPsec, and never in clear.
//!
//! IPsec policies name a protocol and a port, which the kernel does not look for in a packet that comes with its IP
//! header. So this sends from ordinary sockets. What arrives is read by the [`HostTunnel`](super::HostTunnel).

use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use nix::sys::socket::{
    self, AddressFamily, ControlMessage, MsgFlags, SockProtocol, SockType, SockaddrStorage, UnknownCmsg, sockopt,
};
use packet::protocol::{ETHERNET_HEADER_LEN, ip_protocol};
use packet::{be16, be32};

use crate::kernel::ipsec_guard::{IpsecGuard, MUST_PROTECT, WAS_PROTECTED};
use crate::sys;
use datapath::{Frame, Port, Refused, RxQueue, TunnelKind, TxQueue};

/// Has each packet's mark reported, since Linux 5.19.
const SO_RCVMARK: i32 = 75;
const UDP_HEADER_LEN: usize = 8;
const DONT_FRAGMENT: u16 = 0x4000;

/// Lets [`shows_protection`] tell what a socket receives apart.
pub(super) fn report_protection(socket: BorrowedFd<'_>) -> io::Result<()> {
    sys::set_option(socket, libc::SOL_SOCKET, SO_RCVMARK, &1_i32)
}

/// Whether this ancillary data says that its packet came through IPsec.
pub(super) fn shows_protection(data: &UnknownCmsg) -> bool {
    (data.cmsg_header.cmsg_level, data.cmsg_header.cmsg_type) == (libc::SOL_SOCKET, libc::SO_MARK)
        && data.data_bytes == WAS_PROTECTED.to_ne_bytes()
}

#[derive(Clone)]
pub struct IpsecTunnel {
    /// `None` for GRE.
    udp_port: Option<u16>,
    /// No socket may outlive it.
    _guard: Arc<IpsecGuard>,
}

impl IpsecTunnel {
    pub fn open(kind: TunnelKind, udp_port: u16) -> io::Result<Self> {
        let udp_port = (kind != TunnelKind::Gre).then_some(udp_port);
        let protocol = udp_port.map_or(ip_protocol::GRE, |_| ip_protocol::UDP);
        let probe = super::open_socket(AddressFamily::Inet, SockType::Datagram, SockProtocol::Udp)?;
        let guard = report_protection(probe.as_fd()).and_then(|()| IpsecGuard::new(protocol, udp_port));
        let explain = |error| io::Error::other(format!("IPsec takes Linux 5.19 with nftables and XFRM: {error}"));
        Ok(Self { udp_port, _guard: Arc::new(guard.map_err(explain)?) })
    }

    fn open_socket(&self, family: AddressFamily) -> io::Result<OwnedFd> {
        let fd = match self.udp_port {
            Some(_) => super::open_socket(family, SockType::Datagram, SockProtocol::Udp)?,
            None => sys::raw_ip_socket(family as i32, libc::IPPROTO_GRE)?,
        };
        // Without the privilege to exceed it, the system's limit does.
        let _ = socket::setsockopt(&fd, sockopt::SndBufForce, &super::BUFFER_LEN);
        // Nobody reads it.
        socket::setsockopt(&fd, sockopt::RcvBuf, &0)?;
        Ok(fd)
    }
}

impl Port for IpsecTunnel {
    fn kind(&self) -> &'static str {
        "host"
    }

    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        Ok(Vec::new())
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        Ok(Box::new(Writer { ipv4: None, ipv6: None, port: self.clone() }))
    }
}

/// The parts of an outer header that are set on the socket.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Settings {
    mark: u32,
    tos: u8,
    ttl: u8,
    dont_fragment: bool,
}

impl Settings {
    fn apply(self, fd: &OwnedFd, family: AddressFamily) -> io::Result<()> {
        let set = |level, name, value: i32| sys::set_option(fd.as_fd(), level, name, &value);
        if family == AddressFamily::Inet {
            // Either way the kernel fragments a packet that ESP makes too long.
            let discovery = if self.dont_fragment { libc::IP_PMTUDISC_WANT } else { libc::IP_PMTUDISC_DONT };
            set(libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, discovery)?;
            set(libc::IPPROTO_IP, libc::IP_TOS, self.tos.into())?;
            set(libc::IPPROTO_IP, libc::IP_TTL, self.ttl.max(1).into())?;
        } else {
            set(libc::IPPROTO_IPV6, libc::IPV6_TCLASS, self.tos.into())?;
            set(libc::IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS, self.ttl.into())?;
        }
        socket::setsockopt(fd, sockopt::Mark, &self.mark)?;
        // This must come last. `IP_TOS` resets the priority, and does so as ancillary data too.
        set(libc::SOL_SOCKET, libc::SO_PRIORITY, MUST_PROTECT.cast_signed())
    }
}

struct Writer {
    ipv4: Option<(OwnedFd, Settings)>,
    ipv6: Option<(OwnedFd, Settings)>,
    port: IpsecTunnel,
}

impl Writer {
    /// `payload` follows the IP header.
    fn send_to(
        &mut self,
        to: SocketAddr,
        from: ControlMessage<'_>,
        settings: Settings,
        payload: &[u8],
    ) -> io::Result<()> {
        let (slot, family) =
            if to.is_ipv4() { (&mut self.ipv4, AddressFamily::Inet) } else { (&mut self.ipv6, AddressFamily::Inet6) };
        // A socket whose settings fail is closed, since it may lack its priority.
        let (fd, applied) = match slot.take() {
            Some((fd, applied)) => (fd, Some(applied)),
            None => (self.port.open_socket(family)?, None),
        };
        if applied != Some(settings) {
            settings.apply(&fd, family)?;
        }
        let (fd, _) = slot.insert((fd, settings));
        let payload = payload.get(self.port.udp_port.map_or(0, |_| UDP_HEADER_LEN)..).unwrap_or_default();
        let to = SockaddrStorage::from(to);
        socket::sendmsg(fd.as_raw_fd(), &[IoSlice::new(payload)], &[from], MsgFlags::empty(), Some(&to))?;
        Ok(())
    }

    fn write(&mut self, frame: &[u8]) -> Option<()> {
        let (mark, packet) = (be32(frame, 8)?, frame.get(ETHERNET_HEADER_LEN..)?);
        let port = self.port.udp_port.unwrap_or(0);
        if packet.first()? >> 4 == 4 {
            let (header, payload) = packet.split_first_chunk::<20>()?;
            let dont_fragment = be16(header, 6)? & DONT_FRAGMENT != 0;
            let settings = Settings { mark, tos: header[1], ttl: header[8], dont_fragment };
            let address = |bits: u32| libc::in_addr { s_addr: bits.to_be() };
            let from =
                libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address(be32(header, 12)?), ipi_addr: address(0) };
            let to = SocketAddr::new(Ipv4Addr::from_bits(be32(header, 16)?).into(), port);
            self.send_to(to, ControlMessage::Ipv4PacketInfo(&from), settings, payload).ok()
        } else {
            let (header, payload) = packet.split_first_chunk::<40>()?;
            let tos = header[0] << 4 | header[1] >> 4;
            let settings = Settings { mark, tos, ttl: header[7], dont_fragment: true };
            let source = libc::in6_addr { s6_addr: *header[8..].first_chunk()? };
            let from = libc::in6_pktinfo { ipi6_addr: source, ipi6_ifindex: 0 };
            let to = SocketAddr::new(Ipv6Addr::from(*header.last_chunk::<16>()?).into(), port);
            self.send_to(to, ControlMessage::Ipv6PacketInfo(&from), settings, payload).ok()
        }
    }
}

impl TxQueue for Writer {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        for frame in picks.iter().map(|&pick| &frames[pick as usize]) {
            if self.write(frame.bytes()).is_none() {
                refused.add(frame.bytes());
            }
        }
    }
}
