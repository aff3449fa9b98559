//! A port that exchanges one kind of tunnel's outer packets with the host's IP stack.
//!
//! It serves tunnels whose address is on no bridge, next hops that are not resolved yet, and outer packets that arrive
//! in fragments. Its frames have an Ethernet header like any others, but no wire ever sees that.

mod ipsec;
mod receive;
mod send;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockProtocol, SockType, SockaddrStorage, sockopt};
use packet::protocol::ip_protocol;

use super::sys;
pub use super::sys::interface_mtu;
use datapath::{Port, RxQueue, TunnelKind, TxQueue};
pub use ipsec::IpsecTunnel;

/// Bytes that may wait in a socket, either way. Beyond it packets are dropped.
const BUFFER_LEN: usize = 4 << 20;
/// Lets a UDP socket take IPv6 datagrams that have no checksum (RFC 6935).
const UDP_NO_CHECK6_RX: i32 = 102;

pub struct HostTunnel {
    kind: TunnelKind,
    udp_port: u16,
    /// Each with its IP protocol. They are for IPv4 and, if the kernel has it, IPv6.
    sockets: Vec<(u8, Arc<OwnedFd>)>,
    _offers: Vec<resources::inheritance::Offer>,
}

fn open_socket(family: AddressFamily, kind: SockType, protocol: SockProtocol) -> io::Result<OwnedFd> {
    let fd = socket::socket(family, kind, SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK, protocol)?;
    // Without the privilege to exceed them, the system's limits do.
    let _ = socket::setsockopt(&fd, sockopt::RcvBufForce, &BUFFER_LEN);
    let _ = socket::setsockopt(&fd, sockopt::SndBufForce, &BUFFER_LEN);
    Ok(fd)
}

fn listen(any: IpAddr, protocol: u8, udp_port: u16) -> io::Result<OwnedFd> {
    let (family, level, options): (_, _, &[i32]) = if any.is_ipv4() {
        (AddressFamily::Inet, libc::IPPROTO_IP, &[libc::IP_PKTINFO, libc::IP_RECVTOS, libc::IP_RECVTTL])
    } else {
        (
            AddressFamily::Inet6,
            libc::IPPROTO_IPV6,
            &[libc::IPV6_RECVPKTINFO, libc::IPV6_RECVTCLASS, libc::IPV6_RECVHOPLIMIT],
        )
    };
    let fd = match protocol {
        ip_protocol::UDP => open_socket(family, SockType::Datagram, SockProtocol::Udp)?,
        _ => sys::raw_ip_socket(family as i32, protocol.into())?,
    };
    options.iter().try_for_each(|&option| sys::set_option(fd.as_fd(), level, option, &1_i32))?;
    // Only IPsec needs it, and says so.
    let _ = ipsec::report_protection(fd.as_fd());
    if protocol != ip_protocol::UDP {
        let _ = socket::setsockopt(&fd, sockopt::RcvBufForce, &BUFFER_LEN);
        return Ok(fd);
    }
    if any.is_ipv6() {
        socket::setsockopt(&fd, sockopt::Ipv6V6Only, &true)?;
        sys::set_option(fd.as_fd(), libc::IPPROTO_UDP, UDP_NO_CHECK6_RX, &1_i32)?;
    }
    socket::bind(fd.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(any, udp_port)))?;
    Ok(fd)
}

impl HostTunnel {
    /// Takes `udp_port` on all of the host's addresses, if the kind has one. GRE and ERSPAN can share a port.
    pub fn open(kind: TunnelKind, udp_port: u16) -> io::Result<Self> {
        let (ipv4, ipv6) = (IpAddr::from(Ipv4Addr::UNSPECIFIED), IpAddr::from(Ipv6Addr::UNSPECIFIED));
        let wanted = match kind {
            // A socket for routing headers gets a packet before the kernel drops or unwraps it. The other two are for
            // senders that leave that header out.
            TunnelKind::Srv6 => {
                [ip_protocol::ROUTING, ip_protocol::IPV4, ip_protocol::IPV6].map(|each| (ipv6, each)).to_vec()
            }
            _ => {
                [ipv4, ipv6].map(|any| (any, if kind.is_gre() { ip_protocol::GRE } else { ip_protocol::UDP })).to_vec()
            }
        };
        let (mut sockets, mut offers) = (Vec::new(), Vec::new());
        for (any, protocol) in wanted {
            let name = match kind {
                TunnelKind::Srv6 => format!("tunnel {any} protocol {protocol}"),
                _ => format!("tunnel {any} {udp_port}"),
            };
            match resources::inheritance::claim_or(&name, || listen(any, protocol, udp_port)) {
                Ok((socket, offer)) => {
                    sockets.push((protocol, Arc::new(socket)));
                    offers.push(offer);
                }
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) && !sockets.is_empty() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self { kind, udp_port, sockets, _offers: offers })
    }
}

impl Port for HostTunnel {
    fn kind(&self) -> &'static str {
        "host"
    }

    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        let reader = |(protocol, socket): &(u8, Arc<OwnedFd>)| {
            receive::Reader::new(socket.clone(), *protocol, self.kind, self.udp_port)
        };
        Ok(self.sockets.iter().map(|socket| Box::new(reader(socket)) as Box<dyn RxQueue>).collect())
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        Ok(Box::new(send::Writer::default()))
    }
}
