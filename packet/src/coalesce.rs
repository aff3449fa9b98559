//! Joins consecutive TCP segments into one aggregate, as a NIC's receive offload does. Cutting the aggregate again
//! gives exactly the same segments.

use crate::protocol::{ether_type, ip_protocol, tcp_flag};
use crate::view::{be16, be32, put16, put32};
use crate::{Offload, Segmentation, checksum};

/// Ethernet, IPv6 and the longest TCP header.
const MAX_HEADERS_LEN: usize = 14 + 40 + 60;
const L3: usize = 14;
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

impl Coalesced {
    /// Joins as many leading `frames`, whose checksums must be finished, as it can. `None` if that is fewer than two.
    pub fn new<'a>(mut frames: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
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
        if first.is_ipv4() {
            put16(&mut headers, L3 + 2, u16::try_from(len - L3).ok()?);
            let sum = checksum::of(&headers[L3..l4]);
            put16(&mut headers, L3 + 10, sum);
        } else {
            put16(&mut headers, L3 + 4, u16::try_from(len - l4).ok()?);
        }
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

    pub fn headers(&self) -> &[u8] {
        &self.headers[..self.headers_len]
    }
}
