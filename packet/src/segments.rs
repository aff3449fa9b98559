//! Cuts an aggregate into the packets that it stands for.

use std::ops::Range;

use crate::offload::{SCTP_CHECKSUM_OFFSET, TCP_CHECKSUM_OFFSET, UDP_CHECKSUM_OFFSET};
use crate::protocol::{ip_protocol, tcp_flag};
use crate::rewrite::set_ip_length;
use crate::view::{be16, be32, put16, put32};
use crate::{ExtensionHeaders, Layout, Network, Offload, Segmentation, checksum, parse};

/// How far before its transport header an encapsulated IP header is looked for.
const MAX_IP_HEADERS_LEN: usize = 256;
/// How far into a frame a tunnel's inner IP header is looked for. Geneve's options alone may take 252 bytes.
const MAX_TUNNEL_HEADERS_LEN: usize = 512;
const UDP_HEADER_LEN: usize = 8;
const SCTP_HEADER_LEN: usize = 12;
const FRAGMENT_HEADER_LEN: usize = 8;
const MORE_FRAGMENTS: u16 = 0x2000;
/// An SCTP chunk that signs those behind it in its packet (RFC 4895, 6.2).
const AUTHENTICATION_CHUNK: u8 = 15;

impl Offload {
    /// Describes an aggregate of which little is known, and leaves its checksum unfinished as a sender would have.
    /// `count` is the number of packets, which is zero for a datagram that is to be fragmented.
    pub fn of_aggregate(frame: &mut [u8], segment_size: u16, count: u16) -> Option<Self> {
        let (l3, l4, protocol) = innermost_transport(frame, segment_size, count)?;
        let (segmentation, checksum_offset) = match protocol {
            ip_protocol::TCP if frame[l3] >> 4 == 4 => (Segmentation::Tcp4, TCP_CHECKSUM_OFFSET),
            ip_protocol::TCP => (Segmentation::Tcp6, TCP_CHECKSUM_OFFSET),
            ip_protocol::UDP if count == 0 => (Segmentation::Fragments, UDP_CHECKSUM_OFFSET),
            ip_protocol::UDP => (Segmentation::Udp, UDP_CHECKSUM_OFFSET),
            _ => (Segmentation::Sctp, SCTP_CHECKSUM_OFFSET),
        };
        let checksum_start = u16::try_from(l4).ok()?;
        let mut offload = Self { checksum_start, checksum_offset, segment_size, segmentation, ecn: false };
        if protocol == ip_protocol::SCTP {
            offload.segment_size = sctp_segment_size(frame.get(l4 + SCTP_HEADER_LEN..)?, count.into());
        } else {
            offload.ecn = protocol == ip_protocol::TCP && be16(frame, l4 + 12)? & tcp_flag::CWR != 0;
            let pseudo = checksum::pseudo_header_of(&frame[l3..], protocol, frame.len().checked_sub(l4)?)?;
            put16(frame, l4 + usize::from(checksum_offset), checksum::fold(pseudo));
        }
        Some(offload)
    }

    /// The length of the longest packet that `frame` puts on a wire.
    #[inline]
    pub fn longest_packet(self, frame: &[u8]) -> usize {
        if !self.is_aggregate() {
            return frame.len();
        }
        Segments::new(frame, self).map_or(frame.len(), |segments| segments.longest())
    }
}

/// The packets that an aggregate stands for, each with finished checksums.
pub struct Segments<'a> {
    frame: &'a [u8],
    kind: Segmentation,
    /// The headers of a tunnel that carries the aggregate.
    outer: Option<Layout>,
    l3: usize,
    l4: usize,
    /// Where the bytes start that are shared out. Those before are repeated.
    payload: usize,
    size: usize,
    /// SCTP's shares, which differ in size.
    bundles: Vec<Range<usize>>,
}

impl<'a> Segments<'a> {
    /// `None` if `frame` is no aggregate, or its headers disagree with `offload`.
    pub fn new(frame: &'a [u8], offload: Offload) -> Option<Self> {
        let (layout, kind, size) = (parse(frame).1, offload.segmentation, usize::from(offload.segment_size));
        let l4 = usize::from(if offload.checksum_start != 0 { offload.checksum_start } else { layout.l4 });
        let (header_len, size) = match kind {
            Segmentation::None => return None,
            Segmentation::Udp => (UDP_HEADER_LEN, size),
            Segmentation::Fragments => (0, size & !7),
            Segmentation::Sctp => (SCTP_HEADER_LEN, size),
            Segmentation::Tcp4 | Segmentation::Tcp6 => {
                (Some(usize::from(frame.get(l4 + 12)? >> 4) * 4).filter(|&len| len >= 20)?, size)
            }
        };
        let (l3, outer) = if l4 == usize::from(layout.l4) {
            (usize::from(layout.l3), None)
        } else {
            let is_ip = matches!(layout.network, Network::Ipv4 | Network::Ipv6);
            (inner_ip_header(frame, l4)?, is_ip.then_some(layout))
        };
        let payload = Some(l4 + header_len).filter(|&payload| l4 != 0 && size != 0 && payload <= frame.len())?;
        let bundles = if kind == Segmentation::Sctp { sctp_bundles(&frame[payload..], size) } else { Vec::new() };
        Some(Self { frame, kind, outer, l3, l4, payload, size, bundles })
    }

    pub fn count(&self) -> usize {
        match self.kind {
            Segmentation::Sctp => self.bundles.len(),
            _ => (self.frame.len() - self.payload).div_ceil(self.size).max(1),
        }
    }

    /// The length of segment `index`.
    pub fn len_of(&self, index: usize) -> usize {
        let added = if self.kind == Segmentation::Fragments && !self.is_ipv4() { FRAGMENT_HEADER_LEN } else { 0 };
        self.payload + added + self.share(index).len()
    }

    fn longest(&self) -> usize {
        (0..self.bundles.len().max(1)).map(|index| self.len_of(index)).max().unwrap_or(0)
    }

    fn is_ipv4(&self) -> bool {
        self.frame[self.l3] >> 4 == 4
    }

    /// The part of the payload that segment `index` carries.
    fn share(&self, index: usize) -> Range<usize> {
        let bound = |index: usize| (index * self.size).min(self.frame.len() - self.payload);
        self.bundles.get(index).cloned().unwrap_or(bound(index)..bound(index + 1))
    }

    /// Writes segment `index` to `out`, which must be [`len_of`](Self::len_of) bytes long.
    pub fn write(&self, index: usize, out: &mut [u8]) -> Option<()> {
        let (share, last) = (self.share(index), index + 1 == self.count());
        let (headers, data) = out.split_at_mut(out.len().checked_sub(share.len())?);
        headers.get_mut(..self.payload)?.copy_from_slice(&self.frame[..self.payload]);
        data.copy_from_slice(&self.frame[self.payload..][share.clone()]);
        let (l3, l4) = (self.l3, self.l4);
        if self.kind == Segmentation::Fragments {
            self.write_fragment_fields(out, u16::try_from(share.start).ok()?, last)?;
        } else {
            renew_ip_header(out, l3, index)?;
        }
        match self.kind {
            Segmentation::Tcp4 | Segmentation::Tcp6 => {
                put32(out, l4 + 4, be32(self.frame, l4 + 4)?.wrapping_add(u32::try_from(share.start).ok()?));
                let first_only = if index == 0 { 0 } else { tcp_flag::CWR };
                let last_only = if last { 0 } else { tcp_flag::FIN | tcp_flag::PSH };
                put16(out, l4 + 12, be16(self.frame, l4 + 12)? & !(first_only | last_only));
                renew_transport_checksum(out, l3, l4, ip_protocol::TCP)?;
            }
            Segmentation::Udp => {
                put16(out, l4 + 4, u16::try_from(UDP_HEADER_LEN + share.len()).ok()?);
                renew_transport_checksum(out, l3, l4, ip_protocol::UDP)?;
            }
            Segmentation::Sctp => {
                let crc = checksum::sctp(&out[l4..])?;
                put32(out, l4 + usize::from(SCTP_CHECKSUM_OFFSET), crc);
            }
            Segmentation::Fragments | Segmentation::None => {}
        }
        self.outer.map_or(Some(()), |outer| renew_tunnel_headers(out, outer, index))
    }

    /// RFC 791, 3.2 and RFC 8200, 4.5. The first fragment gets the whole datagram's checksum.
    fn write_fragment_fields(&self, out: &mut [u8], offset: u16, last: bool) -> Option<()> {
        let (ip, datagram) = (&self.frame[self.l3..], &self.frame[self.l4..]);
        let mut udp = self.l4;
        if self.is_ipv4() {
            put16(out, self.l3 + 6, if last { 0 } else { MORE_FRAGMENTS } | (offset / 8));
        } else {
            *out.get_mut(self.l3 + ExtensionHeaders::walk(ip)?.protocol_at)? = ip_protocol::FRAGMENT;
            put32(out, self.l4, u32::from(ip_protocol::UDP) << 24 | u32::from(offset) | u32::from(!last));
            // The sender chose no identification. Datagrams that get the same one from this are all but surely equal.
            put32(out, self.l4 + 4, crc32c::crc32c(datagram));
            udp += FRAGMENT_HEADER_LEN;
        }
        if offset == 0 {
            let pseudo = checksum::pseudo_header_of(ip, ip_protocol::UDP, datagram.len())?;
            let header = checksum::add(pseudo, datagram.get(..UDP_CHECKSUM_OFFSET.into())?);
            let sum = checksum::finish(checksum::add(header, datagram.get(UDP_HEADER_LEN..)?));
            put16(out, udp + usize::from(UDP_CHECKSUM_OFFSET), if sum == 0 { 0xffff } else { sum });
        }
        set_ip_length(out, self.l3)
    }
}

/// Shares SCTP chunks out over packets that hold `size` bytes of them, or else one chunk (RFC 9260, 6.10).
fn sctp_bundles(chunks: &[u8], size: usize) -> Vec<Range<usize>> {
    let (mut bundles, mut start, mut at) = (Vec::new(), 0, 0);
    while let Some(len) = be16(chunks, at + 2).filter(|&len| len >= 4) {
        let end = (at + usize::from(len).next_multiple_of(4)).min(chunks.len());
        if at > start && (end - start > size || chunks[at] == AUTHENTICATION_CHUNK) {
            bundles.push(start..at);
            start = at;
        }
        at = end;
    }
    bundles.push(start..chunks.len());
    bundles
}

/// The least size that needs no more than the sender's `count` packets, so that none is longer than its longest.
fn sctp_segment_size(chunks: &[u8], count: usize) -> u16 {
    let (mut least, mut most) = (1, u16::MAX);
    while least < most {
        let middle = least.midpoint(most);
        if sctp_bundles(chunks, middle.into()).len() <= count { most = middle } else { least = middle + 1 }
    }
    least
}

/// Where the payload of the IP header at `l3` starts, and its protocol, if that header covers the rest of `frame`.
fn covering_ip_header(frame: &[u8], l3: usize) -> Option<(usize, u8)> {
    let ip = frame.get(l3..)?;
    let says = |at: usize, less: usize| be16(ip, at).is_some_and(|len| less + usize::from(len) == ip.len());
    match (ip.first()? >> 4, usize::from(ip[0] & 15) * 4) {
        (4, header_len @ 20..) if says(2, 0) => Some((l3 + header_len, *ip.get(9)?)),
        (6, _) if says(4, 40) => ExtensionHeaders::walk(ip).map(|found| (l3 + found.end, found.protocol)),
        _ => None,
    }
}

/// Finds the IP header that ends at `l4`, for packets where parsing stops earlier.
fn inner_ip_header(frame: &[u8], l4: usize) -> Option<usize> {
    let mut places = (20..=MAX_IP_HEADERS_LEN).step_by(4).filter_map(|len| l4.checked_sub(len));
    places.find(|&l3| covering_ip_header(frame, l3).is_some_and(|(end, _)| end == l4))
}

/// The IP header, transport header and protocol that an aggregate is cut by. A tunnel may use any UDP port, so its
/// inner packet is known by a sound IP header that covers all the rest, and more than one segment.
fn innermost_transport(frame: &[u8], segment_size: u16, count: u16) -> Option<(usize, usize, u8)> {
    let layout = parse(frame).1;
    let cuttable = |l3: usize| {
        let (l4, protocol) = covering_ip_header(frame, l3)?;
        // IPv6 has no checksum, so encrypted payload would now and then pass for it. In UDP it must follow its
        // Ethernet type or a short tunnel header.
        let is_announced = layout.protocol != ip_protocol::UDP
            || l3 <= usize::from(layout.l4) + 24
            || be16(frame, l3 - 2) == Some(crate::protocol::ether_type::IPV6);
        let sound = if frame[l3] >> 4 == 6 { is_announced } else { checksum::of(frame.get(l3..l4)?) == 0 };
        let whole = match protocol {
            ip_protocol::UDP => usize::from(be16(frame, l4 + 4)?) == frame.len() - l4,
            other => matches!(other, ip_protocol::TCP | ip_protocol::SCTP),
        };
        // Linux gives SCTP's aggregates the largest segment size.
        let several = segment_size == u16::MAX || frame.len() - l3 > segment_size.into();
        (sound && whole && several).then_some((l3, l4, protocol))
    };
    let outer = (layout.l4 != 0).then_some((layout.l3.into(), layout.l4.into(), layout.protocol));
    let is = |protocols: &[u8]| outer.filter(|(.., protocol)| protocols.contains(protocol));
    let inner = || (usize::from(layout.l4.max(layout.l3))..MAX_TUNNEL_HEADERS_LEN).step_by(2).find_map(cuttable);
    // Only a guest leaves a datagram unfragmented, and never inside a tunnel.
    let outer_only = if count == 0 { ip_protocol::UDP } else { ip_protocol::TCP };
    is(&[ip_protocol::TCP, ip_protocol::SCTP, outer_only]).or_else(inner).or(is(&[ip_protocol::UDP]))
}

fn renew_ip_header(segment: &mut [u8], l3: usize, index: usize) -> Option<()> {
    if segment.get(l3)? >> 4 == 4 {
        let id = be16(segment, l3 + 4)?.wrapping_add(u16::try_from(index).ok()?);
        put16(segment, l3 + 4, id);
    }
    set_ip_length(segment, l3)
}

fn renew_transport_checksum(segment: &mut [u8], l3: usize, l4: usize, protocol: u8) -> Option<()> {
    let at = l4 + usize::from(if protocol == ip_protocol::TCP { TCP_CHECKSUM_OFFSET } else { UDP_CHECKSUM_OFFSET });
    put16(segment, at, 0);
    let transport = segment.get(l4..)?;
    let pseudo = checksum::pseudo_header_of(segment.get(l3..)?, protocol, transport.len())?;
    let sum = checksum::finish(checksum::add(pseudo, transport));
    put16(segment, at, if sum == 0 && protocol == ip_protocol::UDP { 0xffff } else { sum });
    Some(())
}

fn renew_tunnel_headers(segment: &mut [u8], outer: Layout, index: usize) -> Option<()> {
    let (l3, l4) = (usize::from(outer.l3), usize::from(outer.l4));
    renew_ip_header(segment, l3, index)?;
    match outer.protocol {
        ip_protocol::UDP => {
            let len = u16::try_from(segment.len().checked_sub(l4)?).ok()?;
            put16(segment, l4 + 4, len);
            if be16(segment, l4 + 6)? != 0 {
                renew_transport_checksum(segment, l3, l4, ip_protocol::UDP)?;
            }
        }
        // The checksum-present bit (RFC 2784, 2.1).
        ip_protocol::GRE if segment.get(l4)? & 0x80 != 0 => {
            put16(segment, l4 + 4, 0);
            let sum = checksum::of(&segment[l4..]);
            put16(segment, l4 + 4, sum);
        }
        _ => {}
    }
    Some(())
}
