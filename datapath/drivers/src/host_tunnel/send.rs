//! Hands whole IP packets to the kernel, which routes them and resolves their next hops.

use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4, SocketAddrV6};
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{
    self, AddressFamily, ControlMessage, MsgFlags, SockProtocol, SockType, SockaddrIn, SockaddrIn6, sockopt,
};
use packet::protocol::ETHERNET_HEADER_LEN;
use packet::{be32, put16};

use datapath::{Frame, Refused, TxQueue};

const IPV4_HEADER_LEN: usize = 20;
const DONT_FRAGMENT: u8 = 0x40;
const MORE_FRAGMENTS: u16 = 0x2000;
/// The kernel does not say how much too long a packet was, so fragments have a size that any path carries.
const FRAGMENT_PAYLOAD_LEN: u16 = 1200;

/// A socket for one address family, and the mark that it gives its packets.
struct Sender(OwnedFd, u32);

#[derive(Default)]
pub(super) struct Writer {
    ipv4: Option<Sender>,
    ipv6: Option<Sender>,
}

fn socket_with_mark(slot: &mut Option<Sender>, family: AddressFamily, mark: u32) -> io::Result<&OwnedFd> {
    let Sender(fd, current) = match slot {
        Some(sender) => sender,
        None => slot.insert(Sender(super::open_socket(family, SockType::Raw, SockProtocol::Raw)?, 0)),
    };
    if *current != mark {
        socket::setsockopt(fd, sockopt::Mark, &mark)?;
        *current = mark;
    }
    Ok(fd)
}

/// The source goes with the packet so that the kernel's rules for it apply.
fn send_ipv4(fd: &OwnedFd, header: &[u8; IPV4_HEADER_LEN], payload: &[u8]) -> io::Result<()> {
    let [source, destination] = [12, 16].map(|at| be32(header, at).unwrap_or(0));
    let address = |bits: u32| libc::in_addr { s_addr: bits.to_be() };
    let info = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address(source), ipi_addr: address(0) };
    let to = SockaddrIn::from(SocketAddrV4::new(Ipv4Addr::from_bits(destination), 0));
    let (parts, control) = ([header, payload].map(IoSlice::new), [ControlMessage::Ipv4PacketInfo(&info)]);
    socket::sendmsg(fd.as_raw_fd(), &parts, &control, MsgFlags::empty(), Some(&to))?;
    Ok(())
}

/// The kernel fills in each fragment's length and checksum.
fn send_fragments(fd: &OwnedFd, mut header: [u8; IPV4_HEADER_LEN], payload: &[u8]) -> io::Result<()> {
    put16(&mut header, 4, fastrand::u16(1..));
    let pieces = payload.chunks(FRAGMENT_PAYLOAD_LEN.into());
    let count = pieces.len();
    pieces.zip(0_u16..).try_for_each(|(piece, number)| {
        let more = if usize::from(number) + 1 < count { MORE_FRAGMENTS } else { 0 };
        put16(&mut header, 6, more | (number * (FRAGMENT_PAYLOAD_LEN / 8)));
        send_ipv4(fd, &header, piece)
    })
}

fn send_ipv6(fd: &OwnedFd, packet: &[u8]) -> io::Result<()> {
    let address = |at: usize| packet.get(at..)?.first_chunk::<16>().copied();
    let (source, destination) = address(8).zip(address(24)).ok_or(io::ErrorKind::InvalidInput)?;
    let info = libc::in6_pktinfo { ipi6_addr: libc::in6_addr { s6_addr: source }, ipi6_ifindex: 0 };
    let to = SockaddrIn6::from(SocketAddrV6::new(Ipv6Addr::from(destination), 0, 0, 0));
    let control = [ControlMessage::Ipv6PacketInfo(&info)];
    socket::sendmsg(fd.as_raw_fd(), &[IoSlice::new(packet)], &control, MsgFlags::empty(), Some(&to))?;
    Ok(())
}

impl Writer {
    fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        let (mark, packet) = (be32(frame, 8).unwrap_or(0), frame.get(ETHERNET_HEADER_LEN..).unwrap_or_default());
        let (header, payload) = packet.split_first_chunk::<IPV4_HEADER_LEN>().ok_or(io::ErrorKind::InvalidInput)?;
        if header[0] >> 4 == 6 {
            return send_ipv6(socket_with_mark(&mut self.ipv6, AddressFamily::Inet6, mark)?, packet);
        }
        let fd = socket_with_mark(&mut self.ipv4, AddressFamily::Inet, mark)?;
        match send_ipv4(fd, header, payload) {
            Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) && header[6] & DONT_FRAGMENT == 0 => {
                send_fragments(fd, *header, payload)
            }
            outcome => outcome,
        }
    }
}

impl TxQueue for Writer {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        for frame in picks.iter().map(|&pick| &frames[pick as usize]) {
            if self.write(frame.bytes()).is_err() {
                refused.add(frame.bytes());
            }
        }
    }
}
