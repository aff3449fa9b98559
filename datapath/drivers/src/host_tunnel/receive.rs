//! Reads tunnel packets from a socket, and gives them back the outer headers that the kernel took off.
#![allow(unsafe_code)]

use std::io::IoSliceMut;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use nix::sys::socket::{self, ControlMessageOwned, MsgFlags, SockaddrStorage, sockopt};
use packet::protocol::{SEGMENT_ROUTING, ether_type, ip_protocol};
use packet::rewrite::ip_end;
use packet::{FlowKey, MAX_VLANS, Network, Offload, Segmentation, be16, checksum, put16};

use crate::scratch::Scratch;
use datapath::{Frame, RxQueue, TunnelKind, inner_packet};

/// Packets read in one burst, so that other ports get their turn.
const BATCH: usize = 32;
const MAX_DATAGRAM_LEN: usize = 65_535;
/// Room for the ancillary data that the socket was asked for.
const CONTROL_LEN: usize = 160;
/// A socket does not tell an aggregate's segment size, so it is cut into packets that any link carries.
const SEGMENT_PACKET_LEN: usize = 1280;

pub(super) struct Reader {
    socket: Arc<OwnedFd>,
    /// The socket's IP protocol.
    protocol: u8,
    kind: TunnelKind,
    udp_port: u16,
    /// Empty until the first packet.
    datagram: Vec<u8>,
    headers: Vec<u8>,
    scratch: Scratch,
}

/// What the kernel reports of a packet's outer headers.
struct Envelope {
    source: IpAddr,
    source_port: u16,
    destination: IpAddr,
    tos: u8,
    ttl: u8,
    by_ipsec: bool,
}

impl Reader {
    pub(super) fn new(socket: Arc<OwnedFd>, protocol: u8, kind: TunnelKind, udp_port: u16) -> Self {
        Self {
            socket,
            protocol,
            kind,
            udp_port,
            datagram: Vec::new(),
            headers: Vec::new(),
            scratch: Scratch::default(),
        }
    }

    /// Reads one datagram, and returns its length.
    fn read(&mut self) -> Option<(usize, Envelope)> {
        self.datagram.resize(MAX_DATAGRAM_LEN, 0);
        let (mut parts, mut control) = ([IoSliceMut::new(&mut self.datagram)], [0_u64; CONTROL_LEN / 8]);
        let control = Some(zerocopy::IntoBytes::as_mut_bytes(&mut control[..]));
        let message =
            socket::recvmsg::<SockaddrStorage>(self.socket.as_raw_fd(), &mut parts, control, MsgFlags::empty());
        let message = message.ok()?;
        let from = message.address?;
        let (source, source_port) = match from.as_sockaddr_in() {
            Some(from) => (from.ip().into(), from.port()),
            None => from.as_sockaddr_in6().map(|from| (from.ip().into(), from.port()))?,
        };
        let mut envelope = Envelope { source, source_port, destination: source, tos: 0, ttl: 0, by_ipsec: false };
        for each in message.cmsgs().ok()? {
            match each {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    envelope.destination = Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()).into();
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    envelope.destination = Ipv6Addr::from(info.ipi6_addr.s6_addr).into();
                }
                ControlMessageOwned::Ipv4Tos(tos) => envelope.tos = tos,
                ControlMessageOwned::Ipv6TClass(tos) => envelope.tos = tos.to_le_bytes()[0],
                ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                    envelope.ttl = ttl.to_le_bytes()[0];
                }
                ControlMessageOwned::Unknown(data) => envelope.by_ipsec |= super::ipsec::shows_protection(&data),
                _ => {}
            }
        }
        Some((message.bytes, envelope))
    }

    /// Makes a frame of the datagram just read. The kernel has verified its UDP checksum.
    fn wrap(&mut self, len: usize, envelope: &Envelope) -> Option<Frame> {
        let is_udp = self.protocol == ip_protocol::UDP;
        // A raw IPv4 socket delivers the IP header too.
        let start = if !is_udp && envelope.source.is_ipv4() { usize::from(self.datagram[0] & 0xf) * 4 } else { 0 };
        let (protocol, payload) = match (self.protocol, self.datagram.get(start..len)?) {
            (ip_protocol::ROUTING, header) => after_last_segment(header)?,
            other => other,
        };
        let udp_len = if is_udp { 8 } else { 0 };
        let transport_len = u16::try_from(payload.len() + udp_len).ok()?;
        let (headers, &Envelope { tos, ttl, .. }) = (&mut self.headers, envelope);
        headers.clear();
        headers.extend(if envelope.by_ipsec { datapath::CAME_BY_IPSEC.0 } else { [0; 6] });
        headers.resize(12, 0);
        match (envelope.source, envelope.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let [high, low] = transport_len.checked_add(20)?.to_be_bytes();
                headers.extend(ether_type::IPV4.to_be_bytes());
                headers.extend([0x45, tos, high, low, 0, 0, 0, 0, ttl, protocol, 0, 0]);
                headers.extend([source.octets(), destination.octets()].as_flattened());
                let sum = checksum::of(&headers[14..]);
                put16(headers, 24, sum);
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let [high, low] = transport_len.to_be_bytes();
                headers.extend(ether_type::IPV6.to_be_bytes());
                headers.extend([0x60 | tos >> 4, tos << 4, 0, 0, high, low, protocol, ttl]);
                headers.extend([source.octets(), destination.octets()].as_flattened());
            }
            _ => return None,
        }
        if is_udp {
            headers
                .extend([envelope.source_port, self.udp_port, transport_len, 0].map(u16::to_be_bytes).as_flattened());
        }
        // SAFETY: the scratch memory is released with the burst.
        let mut frame = unsafe { self.scratch.allocate(headers.len() + payload.len()) }?;
        let (front, back) = frame.bytes_mut().split_at_mut(headers.len());
        front.copy_from_slice(headers);
        back.copy_from_slice(payload);
        if protocol == ip_protocol::GRE {
            finish_gre_checksum(back);
        }
        if let Some((header_len, packet_type)) = inner_packet(self.kind, payload) {
            let start = headers.len() + header_len;
            frame.offload = unfinished_work(frame.bytes(), start, packet_type).unwrap_or(Offload::NONE);
        }
        Some(frame)
    }
}

/// The IP packet behind a segment routing header that has no segments left, with its protocol. Any other packet with a
/// routing header is the host's own business.
fn after_last_segment(header: &[u8]) -> Option<(u8, &[u8])> {
    let &[next, len, SEGMENT_ROUTING, 0] = header.first_chunk()? else { return None };
    Some((next, header.get(8 + 8 * usize::from(len)..)?)).filter(|_| TunnelKind::Srv6.uses(next))
}

/// A sender on this machine leaves zero there for a NIC to fill in. If zero is right, computing it gives the same.
fn finish_gre_checksum(gre: &mut [u8]) {
    const HAS_CHECKSUM: u16 = 0x8000;
    if be16(gre, 0).is_some_and(|flags| flags & HAS_CHECKSUM != 0) && be16(gre, 4) == Some(0) {
        put16(gre, 4, checksum::of(gre));
    }
}

/// The work that a sender on this machine left undone in the inner packet at `start`, which a socket does not report.
///
/// Such a packet's checksum field holds exactly the sum of its pseudo-header. If a finished checksum happens to have
/// that value, computing it again gives the same.
fn unfinished_work(frame: &[u8], start: usize, packet_type: u32) -> Option<Offload> {
    let (packet, mut key) = (frame.get(start..)?, FlowKey::ZERO);
    let layout = packet::parse_headers(packet, packet_type, MAX_VLANS, &mut key);
    let checksum_offset = match layout.protocol {
        _ if layout.l4 == 0 || key.ip_fragment() != 0 => return None,
        ip_protocol::TCP => 16,
        ip_protocol::UDP => 6,
        _ => return None,
    };
    let (l3, l4) = (usize::from(layout.l3), usize::from(layout.l4));
    let segment = packet.get(l4..ip_end(packet, layout)?)?;
    let pseudo = checksum::pseudo_header_of(packet.get(layout.l3.into()..)?, layout.protocol, segment.len())?;
    (be16(segment, usize::from(checksum_offset))? == checksum::fold(pseudo)).then_some(())?;
    let mut offload = Offload { checksum_start: u16::try_from(start + l4).ok()?, checksum_offset, ..Offload::NONE };
    if layout.protocol == ip_protocol::TCP && l4 - l3 + segment.len() > SEGMENT_PACKET_LEN {
        let headers_len = l4 - l3 + usize::from(segment.get(12)? >> 4) * 4;
        offload.segment_size =
            u16::try_from(SEGMENT_PACKET_LEN.checked_sub(headers_len)?).ok().filter(|&len| len > 0)?;
        offload.segmentation = if layout.network == Network::Ipv4 { Segmentation::Tcp4 } else { Segmentation::Tcp6 };
    }
    Some(offload)
}

impl RxQueue for Reader {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        for _ in 0..BATCH {
            let Some((len, envelope)) = (!self.scratch.is_full()).then(|| self.read()).flatten() else { break };
            frames.extend(self.wrap(len, &envelope));
        }
        if frames.is_empty() {
            self.scratch.release();
        }
    }

    fn release(&mut self, _frames: &[Frame]) {
        self.scratch.release();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    /// Reading a socket's error clears it.
    fn recover(&mut self) -> bool {
        socket::getsockopt(&self.socket, sockopt::SocketError).is_ok()
    }
}

#[cfg(test)]
#[test]
fn only_a_gre_checksum_that_was_left_for_a_nic_is_finished() {
    let finished = |flags: u8, sum: u8| {
        let mut gre = [flags, 0, 0x65, 0x58, 0, sum, 0, 0, 0, 1];
        finish_gre_checksum(&mut gre);
        be16(&gre, 4)
    };
    assert_eq!([finished(0x80, 0), finished(0x80, 7), finished(0x20, 0)], [Some(!0xe559), Some(7), Some(0)]);
}
