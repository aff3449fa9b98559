//! Joins consecutive TCP segments or UDP datagrams into one aggregate, as a NIC's receive offload does.

use crate::offload::{MAX_UDP_SEGMENTS, UDP_CHECKSUM_OFFSET};
use crate::protocol::{ether_type, ip_protocol, tcp_flag};
use crate::rewrite::ip_end;
use crate::view::{be16, be32, put16, put32};
use crate::{Offload, Segmentation, checksum, parse};

/// Ethernet, IPv6 and the longest TCP header.
const MAX_HEADERS_LEN: usize = 14 + 40 + 60;
const L3: usize = 14;
const UDP_HEADER_LEN: usize = 8;
/// The longest aggregate that Linux takes by default.
const MAX_LEN: usize = 65_535;

/// An aggregate: these headers, followed by what comes after as many bytes in each of `count` segments.
pub struct Coalesced {
    headers: [u8; MAX_HEADERS_LEN],
    headers_len: usize,
    pub count: usize,
    pub len: usize,
    pub offload: Offload,
}

/// A data segment in an untagged frame, with no IP options, no padding and no flag but ACK and PSH.
struct Segment<'a> {
    frame: &'a [u8],
    l4: usize,
    payload: usize,
}

impl<'a> Segment<'a> {
    fn new(frame: &'a [u8]) -> Option<Self> {
        let (l4, end, protocol) = match be16(frame, 12)? {
            ether_type::IPV4 if frame.get(L3) == Some(&0x45) && be16(frame, L3 + 6)? & 0x3fff == 0 => {
                (L3 + 20, L3 + usize::from(be16(frame, L3 + 2)?), *frame.get(L3 + 9)?)
            }
            ether_type::IPV6 => (L3 + 40, L3 + 40 + usize::from(be16(frame, L3 + 4)?), *frame.get(L3 + 6)?),
            _ => return None,
        };
        let control = be16(frame, l4 + 12)?;
        let payload = l4 + usize::from(control >> 12) * 4;
        let plain = protocol == ip_protocol::TCP && control & 0xfff & !tcp_flag::PSH == tcp_flag::ACK;
        (plain && end == frame.len() && (l4 + 20..end).contains(&payload)).then_some(Self { frame, l4, payload })
    }

    fn is_ipv4(&self) -> bool {
        self.l4 == L3 + 20
    }

    fn size(&self) -> usize {
        self.frame.len() - self.payload
    }

    fn pushes(&self) -> bool {
        u16::from(self.frame[self.l4 + 13]) & tcp_flag::PSH != 0
    }

    fn pseudo_header(&self, len: usize) -> u64 {
        let addresses = &self.frame[if self.is_ipv4() { L3 + 12 } else { L3 + 8 }..self.l4];
        checksum::pseudo_header(addresses, ip_protocol::TCP, len - self.l4)
    }

    /// The aggregate's checksum is taken on trust, so a corrupt segment must stay out of it.
    fn is_intact(&self) -> bool {
        let sum = checksum::add(self.pseudo_header(self.frame.len()), &self.frame[self.l4..]);
        checksum::finish(sum) == 0 && (!self.is_ipv4() || checksum::of(&self.frame[L3..self.l4]) == 0)
    }

    /// The headers without lengths, checksums and PSH, numbered as if `count` segments of `bytes` had not come before.
    fn template(&self, count: u16, bytes: u32) -> Option<[u8; MAX_HEADERS_LEN]> {
        let mut headers = [0; MAX_HEADERS_LEN];
        headers[..self.payload].copy_from_slice(&self.frame[..self.payload]);
        if self.is_ipv4() {
            put32(&mut headers, L3 + 2, be16(self.frame, L3 + 4)?.wrapping_sub(count).into());
            put16(&mut headers, L3 + 10, 0);
        } else {
            put16(&mut headers, L3 + 4, 0);
        }
        put32(&mut headers, self.l4 + 4, be32(self.frame, self.l4 + 4)?.wrapping_sub(bytes));
        put16(&mut headers, self.l4 + 12, be16(self.frame, self.l4 + 12)? & !tcp_flag::PSH);
        put16(&mut headers, self.l4 + 16, 0);
        Some(headers)
    }
}

/// Makes the IP header at `l3` that of a frame of `len` bytes.
fn set_lengths(headers: &mut [u8], l3: usize, l4: usize, len: usize) -> Option<()> {
    if headers[l3] >> 4 == 4 {
        put16(headers, l3 + 2, u16::try_from(len - l3).ok()?);
        let sum = checksum::of(&headers[l3..l4]);
        put16(headers, l3 + 10, sum);
    } else {
        put16(headers, l3 + 4, u16::try_from(len - l3 - 40).ok()?);
    }
    Some(())
}

impl Coalesced {
    /// Joins as many leading `frames`, whose checksums must be finished, as it can. `None` if that is fewer than two.
    /// Cutting the aggregate again gives exactly the same segments.
    pub fn segments<'a>(mut frames: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let first = Segment::new(frames.next()?)?;
        let mut headers = first.template(0, 0)?;
        let (mut count, mut len, mut pushes) = (1, first.frame.len(), first.pushes());
        for next in frames.map_while(Segment::new) {
            let bytes = u32::try_from(len - first.payload).ok()?;
            let fits = !pushes && next.size() <= first.size() && len + next.size() <= MAX_LEN;
            if !fits || next.template(count, bytes)? != headers || !next.is_intact() {
                break;
            }
            (count, len, pushes) = (count + 1, len + next.size(), next.pushes());
            if next.size() < first.size() {
                break;
            }
        }
        if count < 2 || !first.is_intact() {
            return None;
        }
        let l4 = first.l4;
        set_lengths(&mut headers, L3, l4, len)?;
        put16(&mut headers, l4 + 12, be16(first.frame, l4 + 12)? | if pushes { tcp_flag::PSH } else { 0 });
        put16(&mut headers, l4 + 16, checksum::fold(first.pseudo_header(len)));
        let offload = Offload {
            checksum_start: u16::try_from(l4).ok()?,
            checksum_offset: 16,
            segment_size: u16::try_from(first.size()).ok()?,
            segmentation: if first.is_ipv4() { Segmentation::Tcp4 } else { Segmentation::Tcp6 },
            ecn: false,
        };
        Some(Self { headers, headers_len: first.payload, count: count.into(), len, offload })
    }

    /// The same for datagrams that this switch has made. Their checksums are not read, and whoever cuts the aggregate
    /// gives each datagram a checksum and an IPv4 identification of its own.
    pub fn datagrams<'a>(mut frames: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let first = frames.next()?;
        let (key, layout) = parse(first);
        let (l3, l4) = (usize::from(layout.l3), usize::from(layout.l4));
        let is_whole = layout.protocol == ip_protocol::UDP && l4 != 0 && key.ip_fragment() == 0;
        let headers_len = Some(l4 + UDP_HEADER_LEN).filter(|&len| is_whole && len <= MAX_HEADERS_LEN)?;
        // The headers without lengths and checksums.
        let template = |frame: &[u8]| {
            let mut headers = [0; MAX_HEADERS_LEN];
            headers[..headers_len].copy_from_slice(frame.get(..headers_len)?);
            let varying = if headers[l3] >> 4 == 4 { [l3 + 2, l3 + 10] } else { [l3 + 4; 2] };
            varying.into_iter().chain([l4 + 4, l4 + 6]).for_each(|at| put16(&mut headers, at, 0));
            (frame.len() > headers_len && ip_end(frame, layout)? == frame.len()).then_some(headers)
        };
        let (mut headers, mut count, mut len) = (template(first)?, 1, first.len());
        for next in frames.take(MAX_UDP_SEGMENTS - 1) {
            if next.len() > first.len() || template(next) != Some(headers) || len + next.len() - headers_len > MAX_LEN {
                break;
            }
            (count, len) = (count + 1, len + next.len() - headers_len);
            if next.len() < first.len() {
                break;
            }
        }
        set_lengths(&mut headers, l3, l4, Some(len).filter(|_| count > 1)?)?;
        put16(&mut headers, l4 + 4, u16::try_from(len - l4).ok()?);
        let pseudo = checksum::pseudo_header_of(&headers[l3..], ip_protocol::UDP, len - l4)?;
        put16(&mut headers, l4 + usize::from(UDP_CHECKSUM_OFFSET), checksum::fold(pseudo));
        let offload = Offload {
            checksum_start: layout.l4,
            checksum_offset: UDP_CHECKSUM_OFFSET,
            segment_size: u16::try_from(first.len() - headers_len).ok()?,
            segmentation: Segmentation::Udp,
            ecn: false,
        };
        Some(Self { headers, headers_len, count, len, offload })
    }

    pub fn headers(&self) -> &[u8] {
        &self.headers[..self.headers_len]
    }
}
