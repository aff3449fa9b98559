//! Work that a sender left for the hardware, as a virtio-net header describes it, and which of it a port can be left.

use crate::protocol::{ETHERNET_HEADER_LEN, VLAN_TAG_LEN, ether_type, ip_protocol};
use crate::view::{be16, put16, put32};
use crate::{Layout, MAX_VLANS, checksum};

/// How an aggregate is cut into packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Segmentation {
    #[default]
    None,
    Tcp4,
    Tcp6,
    /// Into datagrams (`UDP_SEGMENT`).
    Udp,
    /// One UDP datagram into IP fragments (UFO).
    Fragments,
    /// Between chunks.
    Sctp,
}

bitflags::bitflags! {
    /// The unfinished work that a port takes. It is only ever that of a frame's own TCP or UDP header, directly behind
    /// its IP header: many NICs find that header by themselves, and nothing tells them of a tunnel.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Offloads: u8 {
        const CHECKSUM = 1;
        const TCP = 2;
        const UDP = 4;
        /// The others hold behind VLAN tags too.
        const TAGGED = 8;
    }
}

impl Offloads {
    pub const NONE: Self = Self::empty();
    pub const ALL: Self = Self::all();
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

/// The most datagrams that every version of Linux takes as one aggregate.
pub(crate) const MAX_UDP_SEGMENTS: usize = 64;
pub(crate) const TCP_CHECKSUM_OFFSET: u16 = 16;
pub(crate) const UDP_CHECKSUM_OFFSET: u16 = 6;
/// SCTP's checksum is a CRC, and the only one that Linux leaves at this offset.
pub(crate) const SCTP_CHECKSUM_OFFSET: u16 = 8;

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

    /// Whether a port that `takes` so much can be given `frame` as it is.
    #[inline]
    pub fn suits(self, frame: &[u8], takes: Offloads) -> bool {
        self.is_none() || self.needs(frame).is_some_and(|needs| takes.contains(needs))
    }

    /// `None` if only software can do the work.
    #[inline]
    fn needs(self, frame: &[u8]) -> Option<Offloads> {
        let type_behind = |tags: usize| be16(frame, 12 + tags * VLAN_TAG_LEN);
        let tags = (0..MAX_VLANS.into()).take_while(|&tags| type_behind(tags).is_some_and(ether_type::is_vlan)).count();
        let (l3, network) = (ETHERNET_HEADER_LEN + tags * VLAN_TAG_LEN, type_behind(tags)?);
        let (l4, protocol) = match network {
            ether_type::IPV4 => (l3 + usize::from(frame.get(l3)? & 15) * 4, *frame.get(l3 + 9)?),
            ether_type::IPV6 => (l3 + 40, *frame.get(l3 + 6)?),
            _ => return None,
        };
        let few_datagrams = || frame.len() <= l4 + 8 + MAX_UDP_SEGMENTS * usize::from(self.segment_size);
        let cutting = match (protocol, self.checksum_offset, self.segmentation, network) {
            (ip_protocol::TCP, TCP_CHECKSUM_OFFSET, Segmentation::None, _)
            | (ip_protocol::UDP, UDP_CHECKSUM_OFFSET, Segmentation::None, _) => Offloads::NONE,
            (ip_protocol::TCP, TCP_CHECKSUM_OFFSET, Segmentation::Tcp4, ether_type::IPV4)
            | (ip_protocol::TCP, TCP_CHECKSUM_OFFSET, Segmentation::Tcp6, ether_type::IPV6) => Offloads::TCP,
            (ip_protocol::UDP, UDP_CHECKSUM_OFFSET, Segmentation::Udp, _) if few_datagrams() => Offloads::UDP,
            _ => return None,
        };
        let tagged = if tags == 0 { Offloads::NONE } else { Offloads::TAGGED };
        (usize::from(self.checksum_start) == l4).then_some(Offloads::CHECKSUM | cutting | tagged)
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
}

#[cfg(test)]
#[test]
fn a_device_is_left_an_aggregate_behind_tags_only_if_it_takes_them() {
    let suits = |tags: u16, takes| {
        let mut ip_and_tcp = [0; 40];
        (ip_and_tcp[0], ip_and_tcp[9]) = (0x45, ip_protocol::TCP);
        let frame = [&[0; 12][..], &[0x81, 0, 0, 7].repeat(tags.into()), &[8, 0], &ip_and_tcp].concat();
        let (checksum_start, checksum_offset) = (34 + 4 * tags, TCP_CHECKSUM_OFFSET);
        Offload { checksum_start, checksum_offset, segment_size: 1000, segmentation: Segmentation::Tcp4, ecn: false }
            .suits(&frame, takes)
    };
    assert_eq!([0, 1, 2].map(|tags| suits(tags, Offloads::ALL)), [true; 3]);
    assert_eq!([0, 1, 2].map(|tags| suits(tags, Offloads::ALL - Offloads::TAGGED)), [true, false, false]);
}
