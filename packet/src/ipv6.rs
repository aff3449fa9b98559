//! The walk over IPv6 extension headers (RFC 8200, 4). Whatever needs to know what lies behind them asks here, so
//! that parsing, checksums, segmentation, reassembly and ICMP quotes cannot disagree about a packet.

use crate::protocol::{extension_header as flag, ip_protocol};
use crate::view::{array, be16, be32};

const HEADER_LEN: usize = 40;
const DESTINATION: usize = 24;

/// What stands between an IPv6 header and its payload. Offsets count from the start of the IPv6 header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ExtensionHeaders {
    /// The payload's protocol. In a later fragment it is the fragment header's number.
    pub protocol: u8,
    /// Where the byte is that names it.
    pub protocol_at: usize,
    /// Where the payload starts.
    pub end: usize,
    /// Bits of [`extension_header`](crate::protocol::extension_header).
    pub flags: u16,
    /// `None` also for an atomic fragment, which is a whole packet (RFC 6946).
    pub fragment: Option<FragmentHeader>,
    /// Where the address is that transport checksums cover: a routing header's last hop while it has segments left
    /// (RFC 8200, 8.1). `None` if that header is of a type that does not spell it out.
    pub final_destination: Option<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FragmentHeader {
    /// Where the header is.
    pub at: usize,
    /// Where the fragment's data belongs in the datagram, in bytes.
    pub offset: u16,
    pub more: bool,
    pub identification: u32,
}

impl ExtensionHeaders {
    /// `None` if a header runs beyond `packet`. The payload may be cut short, as in an ICMP error's quote.
    pub fn walk(packet: &[u8]) -> Option<Self> {
        let protocol = array::<HEADER_LEN>(packet, 0)?[6];
        let mut found = Self {
            protocol,
            protocol_at: 6,
            end: HEADER_LEN,
            flags: 0,
            fragment: None,
            final_destination: Some(DESTINATION),
        };
        let (mut rank, mut destinations) = (0, 0);
        loop {
            let (bit, place) = match found.protocol {
                ip_protocol::HOP_BY_HOP => (flag::HOP_BY_HOP, 1),
                // Destination options may stand before a routing header and again at the end.
                ip_protocol::DESTINATION_OPTIONS => (flag::DESTINATION, if rank < 2 { 2 } else { 7 }),
                ip_protocol::ROUTING => (flag::ROUTING, 3),
                ip_protocol::FRAGMENT => (flag::FRAGMENT, 4),
                ip_protocol::AH => (flag::AUTHENTICATION, 5),
                ip_protocol::ESP => (flag::ESP, 6),
                ip_protocol::NO_NEXT_HEADER => (flag::NO_NEXT, 8),
                _ => return Some(found),
            };
            destinations += u32::from(bit == flag::DESTINATION);
            if found.flags & bit != 0 && (bit != flag::DESTINATION || destinations > 2) {
                found.flags |= flag::UNEXPECTED_REPEAT;
            }
            if place < rank {
                found.flags |= flag::UNEXPECTED_ORDER;
            }
            (found.flags, rank) = (found.flags | bit, place);
            if matches!(found.protocol, ip_protocol::ESP | ip_protocol::NO_NEXT_HEADER) {
                return Some(found);
            }
            let (at, next) = (found.end, found.step(packet)?);
            if found.is_later_fragment() {
                return Some(found);
            }
            (found.protocol, found.protocol_at) = (next, at);
        }
    }

    /// Reads the header at `end`, moves past it, and returns the protocol that follows.
    fn step(&mut self, packet: &[u8]) -> Option<u8> {
        let (at, header): (_, &[u8; 8]) = (self.end, array(packet, self.end)?);
        let len = match self.protocol {
            ip_protocol::AH => (usize::from(header[1]) + 2) * 4,
            ip_protocol::FRAGMENT => 8,
            _ => (usize::from(header[1]) + 1) * 8,
        };
        self.end = Some(at + len).filter(|&end| end <= packet.len())?;
        if self.protocol == ip_protocol::ROUTING && header[3] > 0 {
            self.final_destination = match header[2] {
                _ if len < 24 => None,
                // Source routes (RFC 2460, 4.4) and Mobile IPv6 (RFC 6275, 6.4) list the last hop last.
                0 | 2 => Some(self.end - 16),
                // Segment routing lists it first (RFC 8754, 2).
                4 => Some(at + 8),
                _ => None,
            };
        }
        let word = be16(header, 2)?;
        if self.protocol == ip_protocol::FRAGMENT && word != 0 {
            self.fragment =
                Some(FragmentHeader { at, offset: word & !7, more: word & 1 != 0, identification: be32(header, 4)? });
        }
        Some(header[0])
    }

    /// Whether the transport header is in another fragment.
    pub fn is_later_fragment(&self) -> bool {
        self.fragment.is_some_and(|fragment| fragment.offset != 0)
    }

    /// Whether transport checksums cover another destination than the IPv6 header's.
    pub fn is_source_routed(&self) -> bool {
        self.final_destination != Some(DESTINATION)
    }
}
