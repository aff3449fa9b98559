//! Work that a sender left for the hardware, as a virtio-net header describes it, and doing that work in software.

use crate::protocol::{ip_protocol, packet_type, tcp_flag};
use crate::rewrite::set_ip_length;
use crate::view::{be16, be32, put16, put32};
use crate::{ExtensionHeaders, FlowKey, Layout, MAX_VLANS, Network, checksum, parse_headers};

/// How an aggregate is cut into packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Segmentation {
    #[default]
    None,
    Tcp4,
    Tcp6,
    Udp,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Offload {
    /// Where the bytes under an unfinished checksum start. Zero if every checksum is finished.
    pub checksum_start: u16,
    /// Where that checksum is, from `checksum_start`. It holds the sum of the pseudo-header.
    pub checksum_offset: u16,
    /// Payload bytes in each segment of an aggregate.
    pub segment_size: u16,
    pub segmentation: Segmentation,
    /// The aggregate has TCP's CWR flag set.
    pub ecn: bool,
}

/// How far before its transport header an encapsulated IP header is looked for.
const MAX_IP_HEADERS_LEN: usize = 256;
/// SCTP's checksum is a CRC, and the only one that Linux leaves at this offset.
const SCTP_CHECKSUM_OFFSET: u16 = 8;

impl Offload {
    pub const NONE: Self =
        Self { checksum_start: 0, checksum_offset: 0, segment_size: 0, segmentation: Segmentation::None, ecn: false };

    /// Whether the packet is fit for a wire as it is.
    #[inline(always)]
    pub fn is_none(self) -> bool {
        self.checksum_start == 0 && !self.is_aggregate()
    }

    #[inline(always)]
    pub fn is_aggregate(self) -> bool {
        self.segmentation != Segmentation::None
    }

    /// Whether the checksum of the transport header in `layout` is the unfinished one.
    #[inline(always)]
    pub fn is_partial(self, layout: Layout) -> bool {
        self.checksum_start != 0 && self.checksum_start == layout.l4
    }

    /// Accounts for `bytes` inserted before the transport header, or removed if negative.
    #[inline(always)]
    pub fn shift(&mut self, bytes: i16) {
        if self.checksum_start != 0 {
            self.checksum_start = self.checksum_start.saturating_add_signed(bytes);
        }
    }

    /// Whether a virtio-net header can ask the kernel for this work. It cannot describe SCTP's checksum, nor an
    /// aggregate inside a tunnel or under MPLS labels.
    pub fn suits_kernel(self, frame: &[u8]) -> bool {
        if !self.is_aggregate() {
            return self.checksum_offset != SCTP_CHECKSUM_OFFSET;
        }
        let layout = layout_of(frame);
        layout.l4 != 0 && (self.checksum_start == 0 || self.checksum_start == layout.l4)
    }

    /// Finishes the checksum of a packet, leaving an aggregate whole.
    pub fn finish_checksum(&mut self, packet: &mut [u8]) {
        let (start, offset) = (usize::from(std::mem::take(&mut self.checksum_start)), self.checksum_offset);
        let Some(covered) = packet.get_mut(start..).filter(|_| start != 0) else { return };
        if offset != SCTP_CHECKSUM_OFFSET {
            let sum = checksum::of(covered);
            put16(covered, offset.into(), if sum == 0 { 0xffff } else { sum });
        } else if let Some(crc) = checksum::sctp(covered) {
            put32(covered, offset.into(), crc);
        }
    }

    /// The length of the longest packet that `frame` puts on a wire.
    #[inline]
    pub fn longest_packet(self, frame: &[u8]) -> usize {
        if !self.is_aggregate() {
            return frame.len();
        }
        Segments::new(frame, self).map_or(frame.len(), |segments| segments.len_of(0))
    }
}

fn layout_of(frame: &[u8]) -> Layout {
    let mut key = FlowKey::ZERO;
    parse_headers(frame, packet_type::ETHERNET, MAX_VLANS, &mut key)
}

/// The packets that an aggregate stands for, each with finished checksums.
pub struct Segments<'a> {
    frame: &'a [u8],
    /// The headers of a tunnel that carries the aggregate.
    outer: Option<Layout>,
    l3: usize,
    l4: usize,
    payload: usize,
    size: usize,
    protocol: u8,
}

impl<'a> Segments<'a> {
    /// `None` if `frame` is no aggregate, or its headers disagree with `offload`.
    pub fn new(frame: &'a [u8], offload: Offload) -> Option<Self> {
        let layout = layout_of(frame);
        let l4 = usize::from(if offload.checksum_start != 0 { offload.checksum_start } else { layout.l4 });
        let (protocol, header_len) = match offload.segmentation {
            Segmentation::None => return None,
            Segmentation::Udp => (ip_protocol::UDP, 8),
            Segmentation::Tcp4 | Segmentation::Tcp6 => {
                (ip_protocol::TCP, Some(usize::from(frame.get(l4 + 12)? >> 4) * 4).filter(|&len| len >= 20)?)
            }
        };
        let (l3, outer) = if l4 == usize::from(layout.l4) {
            (usize::from(layout.l3), None)
        } else {
            (
                inner_ip_header(frame, l4)?,
                Some(layout).filter(|_| matches!(layout.network, Network::Ipv4 | Network::Ipv6)),
            )
        };
        let (payload, size) = (l4 + header_len, usize::from(offload.segment_size));
        (l4 != 0 && size != 0 && payload <= frame.len()).then_some(Self {
            frame,
            outer,
            l3,
            l4,
            payload,
            size,
            protocol,
        })
    }

    pub fn count(&self) -> usize {
        (self.frame.len() - self.payload).div_ceil(self.size).max(1)
    }

    /// The length of segment `index`.
    pub fn len_of(&self, index: usize) -> usize {
        self.payload + (self.frame.len() - self.payload).saturating_sub(index * self.size).min(self.size)
    }

    /// Writes segment `index` to `out`, which must be [`len_of`](Self::len_of) bytes long.
    pub fn write(&self, index: usize, out: &mut [u8]) -> Option<()> {
        let (headers, data) = out.split_at_mut_checked(self.payload)?;
        headers.copy_from_slice(&self.frame[..self.payload]);
        data.copy_from_slice(self.frame[self.payload..].get(index * self.size..)?.get(..data.len())?);
        let (l3, l4, len) = (self.l3, self.l4, out.len() - self.l4);
        renew_ip_header(out, l3, index)?;
        if self.protocol == ip_protocol::TCP {
            let sequence = be32(out, l4 + 4)?.wrapping_add(u32::try_from(index * self.size).ok()?);
            put32(out, l4 + 4, sequence);
            let first_only = if index == 0 { 0 } else { tcp_flag::CWR };
            let last_only = if index + 1 == self.count() { 0 } else { tcp_flag::FIN | tcp_flag::PSH };
            let control = be16(out, l4 + 12)? & !(first_only | last_only);
            put16(out, l4 + 12, control);
        } else {
            put16(out, l4 + 4, u16::try_from(len).ok()?);
        }
        renew_transport_checksum(out, l3, l4, self.protocol)?;
        self.outer.map_or(Some(()), |outer| renew_tunnel_headers(out, outer, index))
    }
}

/// Finds the IP header that ends at `l4` and covers the rest of `frame`, for packets where parsing stops earlier.
fn inner_ip_header(frame: &[u8], l4: usize) -> Option<usize> {
    (20..=MAX_IP_HEADERS_LEN).step_by(4).filter_map(|len| l4.checked_sub(len)).find(|&l3| {
        let says = |at: usize, less: usize| {
            be16(frame, l3 + at).is_some_and(|len| l3 + less + usize::from(len) == frame.len())
        };
        match frame.get(l3).map(|byte| (byte >> 4, usize::from(byte & 15) * 4)) {
            Some((4, header_len)) => l3 + header_len == l4 && says(2, 0),
            Some((6, _)) => {
                says(4, 40) && ExtensionHeaders::walk(&frame[l3..]).is_some_and(|found| l3 + found.end == l4)
            }
            _ => false,
        }
    })
}

fn renew_ip_header(segment: &mut [u8], l3: usize, index: usize) -> Option<()> {
    if segment.get(l3)? >> 4 == 4 {
        let id = be16(segment, l3 + 4)?.wrapping_add(u16::try_from(index).ok()?);
        put16(segment, l3 + 4, id);
    }
    set_ip_length(segment, l3)
}

fn renew_transport_checksum(segment: &mut [u8], l3: usize, l4: usize, protocol: u8) -> Option<()> {
    let at = l4 + if protocol == ip_protocol::TCP { 16 } else { 6 };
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
