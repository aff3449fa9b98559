//! Changes header fields in place. Checksums are adjusted and never recomputed, so a corrupt packet stays corrupt.

// A field's value is narrowed to the field's width on the wire.
#![allow(clippy::cast_possible_truncation)]

use crate::parse::{is_neighbor_discovery, link_layer_options};
use crate::protocol::{VLAN_PRESENT, ether_type, ip_protocol};
use crate::view::{be16, be32, number, put16, put32};
use crate::{KeyField, Layout, Network, checksum};

/// A parsed packet that is open to change. A field that the packet lacks is left alone.
pub struct Editor<'a> {
    packet: &'a mut [u8],
    layout: Layout,
    partial: bool,
}

impl<'a> Editor<'a> {
    /// `partial` says that the transport checksum holds only the pseudo-header's sum, and is finished later.
    #[inline(always)]
    pub fn new(packet: &'a mut [u8], layout: Layout, partial: bool) -> Self {
        Self { packet, layout, partial }
    }

    /// Gives the bits of `field` that are in `mask` their value in `value`.
    pub fn set(&mut self, field: KeyField, value: u128, mask: u128) {
        use {KeyField as F, Network as N};
        let l3 = usize::from(self.layout.l3);
        let mask = mask & field.all_ones();
        match (field, self.layout.network) {
            _ if l3 == 0 && matches!(field, F::EthDst | F::EthSrc | F::EthType) => {}
            (F::EthDst, _) => self.merge_at(0, 6, value, mask),
            (F::EthSrc, _) => self.merge_at(6, 6, value, mask),
            (F::EthType, _) => self.merge_at(l3 - 2, 2, value, mask),
            (F::VlanTci, _) => self.vlan_tci(0, value, mask),
            (F::InnerVlanTci, _) => self.vlan_tci(1, value, mask),
            (F::Ipv4Src, N::Ipv4) => self.ipv4_address(12, value as u32, mask as u32),
            (F::Ipv4Dst, N::Ipv4) => self.ipv4_address(16, value as u32, mask as u32),
            (F::IpTos, N::Ipv4) => self.ipv4_word(0, value as u16, mask as u16),
            (F::IpTtl, N::Ipv4) => self.ipv4_word(8, (value as u16) << 8, (mask as u16) << 8),
            (F::IpProtocol, N::Ipv4) => self.ipv4_word(8, value as u16, mask as u16),
            (F::Ipv6Src, N::Ipv6) => self.ipv6_address(8, value, mask),
            (F::Ipv6Dst, N::Ipv6) => self.ipv6_address(24, value, mask),
            (F::L4Src, _) => self.port(0, value as u16, mask as u16),
            (F::L4Dst, _) => self.port(1, value as u16, mask as u16),
            (F::NdTarget | F::NdReserved | F::NdOptionsType | F::ArpSha | F::ArpTha, N::Ipv6) => {
                self.neighbor_discovery(field, value, mask);
            }
            (field, network) => {
                if let Some((at, len, shift, bits)) = unchecksummed(field, network) {
                    self.merge_at(l3 + at, len, value << shift, (mask & ((1 << bits) - 1)) << shift);
                }
            }
        }
    }

    /// Subtracts one from the IPv4 TTL or the IPv6 hop limit.
    #[inline(always)]
    pub fn decrement_ttl(&mut self) {
        let l3 = usize::from(self.layout.l3);
        match (self.layout.network, self.packet.get_mut(l3..).and_then(<[u8]>::first_chunk_mut::<20>)) {
            (Network::Ipv4, Some(header)) => {
                header[8] = header[8].wrapping_sub(1);
                let old = u16::from_be_bytes([header[10], header[11]]);
                let gain = if header[8] == 0xff { 0xff00 } else { 0xfeff };
                put16(header, 10, checksum::adjust(old, gain));
            }
            (Network::Ipv6, Some(header)) => header[7] = header[7].wrapping_sub(1),
            _ => {}
        }
    }

    /// Sets the IPv4 TTL or the IPv6 hop limit.
    #[inline(always)]
    pub fn set_ttl(&mut self, ttl: u8) {
        match self.layout.network {
            Network::Ipv4 => self.ipv4_word(8, u16::from(ttl) << 8, 0xff00),
            Network::Ipv6 => _ = self.merge16(usize::from(self.layout.l3) + 6, ttl.into(), 0xff),
            _ => {}
        }
    }

    /// Changes `len` bytes at an even offset, and returns what a sum over them gains if they did change.
    fn merge(&mut self, at: usize, len: usize, value: u128, mask: u128) -> Option<u64> {
        let place = self.packet.get_mut(at..at + len)?;
        let old = number(place);
        let new = old & !mask | value & mask;
        place.copy_from_slice(&new.to_be_bytes()[16 - len..]);
        let gain = [0, 32, 64, 96].map(|shift| checksum::difference((old >> shift) as u32, (new >> shift) as u32));
        (new != old).then(|| gain.iter().sum())
    }

    fn merge_at(&mut self, at: usize, len: usize, value: u128, mask: u128) {
        self.merge(at, len, value, mask);
    }

    fn vlan_tci(&mut self, depth: usize, value: u128, mask: u128) {
        let tagged = |depth: usize| be16(self.packet, 12 + depth * 4).is_some_and(ether_type::is_vlan);
        if self.layout.l3 != 0 && (0..=depth).all(tagged) {
            self.merge(14 + depth * 4, 2, value, mask & !u128::from(VLAN_PRESENT));
        }
    }

    #[inline(always)]
    fn adjust(&mut self, at: usize, gain: u64) {
        if let Some(old) = be16(self.packet, at) {
            put16(self.packet, at, checksum::adjust(old, gain));
        }
    }

    #[inline(always)]
    fn merge16(&mut self, at: usize, value: u16, mask: u16) -> Option<u64> {
        let old = be16(self.packet, at)?;
        let new = old & !mask | value & mask;
        put16(self.packet, at, new);
        (new != old).then(|| checksum::difference(old.into(), new.into()))
    }

    #[inline(always)]
    fn ipv4_word(&mut self, offset: usize, value: u16, mask: u16) {
        let l3 = usize::from(self.layout.l3);
        if let Some(gain) = self.merge16(l3 + offset, value, mask) {
            self.adjust(l3 + 10, gain);
        }
    }

    /// Sets the source (`offset` 12) or destination (16) of a packet that is known to be IPv4.
    #[inline(always)]
    pub fn ipv4_address(&mut self, offset: usize, value: u32, mask: u32) {
        let l3 = usize::from(self.layout.l3);
        let Some(old) = be32(self.packet, l3 + offset) else { return };
        let new = old & !mask | value & mask;
        if new != old {
            put32(self.packet, l3 + offset, new);
            let gain = checksum::difference(old, new);
            self.adjust(l3 + 10, gain);
            self.pseudo_header_gained(gain);
        }
    }

    /// Sets both addresses and both ports, each source above its destination, of a packet that is known to be TCP or
    /// UDP over IPv4.
    #[inline(always)]
    pub fn ipv4_endpoints(&mut self, addresses: u64, ports: u32) -> Option<()> {
        let (l3, l4) = (usize::from(self.layout.l3), usize::from(self.layout.l4));
        let header: &mut [u8; 20] = self.packet.get_mut(l3..)?.first_chunk_mut()?;
        let gain = checksum::difference(be32(header, 12)?, (addresses >> 32) as u32)
            + checksum::difference(be32(header, 16)?, addresses as u32);
        header[12..].copy_from_slice(&addresses.to_be_bytes());
        let sum = checksum::adjust(be16(header, 10)?, gain);
        put16(header, 10, sum);
        let port_gain = checksum::difference(be32(self.packet, l4)?, ports);
        put32(self.packet, l4, ports);
        // An unfinished checksum does not cover the ports yet.
        self.pseudo_header_gained(if self.partial { gain } else { gain + port_gain });
        Some(())
    }

    fn ipv6_address(&mut self, offset: usize, value: u128, mask: u128) {
        if let Some(gain) = self.merge(usize::from(self.layout.l3) + offset, 16, value, mask)
            && !(offset == 24 && self.layout.source_routed)
        {
            self.pseudo_header_gained(gain);
        }
    }

    /// Where the transport header's Internet checksum is.
    #[inline(always)]
    fn transport_checksum(&self) -> Option<usize> {
        let offset = match self.layout.protocol {
            ip_protocol::TCP => 16,
            ip_protocol::UDP => 6,
            ip_protocol::ICMP | ip_protocol::IGMP | ip_protocol::ICMPV6 => 2,
            _ => return None,
        };
        Some(usize::from(self.layout.l4) + offset)
    }

    #[inline(always)]
    fn pseudo_header_gained(&mut self, gain: u64) {
        if matches!(self.layout.protocol, ip_protocol::ICMP | ip_protocol::IGMP) {
            return;
        }
        if !self.partial {
            self.transport_gained(gain);
        } else if let Some(at) = self.transport_checksum()
            && let Some(sum) = be16(self.packet, at)
        {
            put16(self.packet, at, checksum::fold(u64::from(sum) + gain));
        }
    }

    #[inline(always)]
    fn transport_gained(&mut self, gain: u64) {
        let Some(at) = self.transport_checksum().filter(|_| !self.partial) else { return };
        if self.layout.protocol != ip_protocol::UDP {
            self.adjust(at, gain);
        } else if let Some(old @ 1..) = be16(self.packet, at) {
            // Zero means that there is no checksum, so a computed zero is sent as all ones (RFC 768).
            let new = checksum::adjust(old, gain);
            put16(self.packet, at, if new == 0 { 0xffff } else { new });
        }
    }

    /// Sets the source (`index` 0) or destination (1) port, or the ICMP type or code.
    #[inline(always)]
    pub fn port(&mut self, index: usize, value: u16, mask: u16) {
        let l4 = usize::from(self.layout.l4);
        let gain = match self.layout.protocol {
            ip_protocol::TCP | ip_protocol::UDP => self.merge16(l4 + 2 * index, value, mask),
            ip_protocol::ICMP | ip_protocol::ICMPV6 => {
                let shift = 8 - 8 * index;
                self.merge16(l4, (value & 0xff) << shift, (mask & 0xff) << shift)
            }
            ip_protocol::SCTP => self.sctp_port(l4 + 2 * index, value, mask).and(None),
            _ => None,
        };
        if let Some(gain) = gain {
            self.transport_gained(gain);
        }
    }

    /// Sets the identifier of a packet that is known to be an ICMP query.
    pub fn icmp_identifier(&mut self, value: u16) {
        if let Some(gain) = self.merge16(usize::from(self.layout.l4) + 4, value, !0) {
            self.transport_gained(gain);
        }
    }

    fn sctp_port(&mut self, at: usize, value: u16, mask: u16) -> Option<()> {
        let (l4, end) = (usize::from(self.layout.l4), ip_end(self.packet, self.layout)?);
        let error = be32(self.packet, l4 + 8)? ^ checksum::sctp(self.packet.get(l4..end)?)?;
        self.merge16(at, value, mask)?;
        if !self.partial {
            let right = checksum::sctp(self.packet.get(l4..end)?)?;
            put32(self.packet, l4 + 8, right ^ error);
        }
        Some(())
    }

    fn neighbor_discovery(&mut self, field: KeyField, value: u128, mask: u128) -> Option<()> {
        let l4 = usize::from(self.layout.l4);
        let message = self.packet.get(l4..ip_end(self.packet, self.layout)?)?;
        if self.layout.protocol != ip_protocol::ICMPV6 || !is_neighbor_discovery(message) {
            return None;
        }
        let option = |wanted: u8| link_layer_options(message).find(|&(_, kind)| kind == wanted).map(|(at, _)| at);
        let (at, len, shift) = match field {
            KeyField::NdReserved => (4, 4, 0),
            KeyField::NdTarget => (8, 16, 0),
            KeyField::ArpSha => (option(1)? + 2, 6, 0),
            KeyField::ArpTha => (option(2)? + 2, 6, 0),
            _ => (link_layer_options(message).next()?.0, 2, 8),
        };
        let gain = self.merge(l4 + at, len, value << shift, mask << shift)?;
        self.transport_gained(gain);
        Some(())
    }
}

/// The place of a field that no checksum covers: offset from the network header, bytes, shift and bits.
fn unchecksummed(field: KeyField, network: Network) -> Option<(usize, usize, u32, u32)> {
    use {KeyField as F, Network as N};
    Some(match (network, field) {
        (N::Ipv6, F::IpTos) => (0, 4, 20, 8),
        (N::Ipv6, F::Ipv6Label) => (0, 4, 0, 20),
        (N::Ipv6, F::IpTtl) => (7, 1, 0, 8),
        (N::Arp, F::IpProtocol) => (7, 1, 0, 8),
        (N::Arp, F::ArpSha) => (8, 6, 0, 48),
        (N::Arp, F::Ipv4Src) => (14, 4, 0, 32),
        (N::Arp, F::ArpTha) => (18, 6, 0, 48),
        (N::Arp, F::Ipv4Dst) => (24, 4, 0, 32),
        (N::Mpls, F::Mpls0) => (0, 4, 0, 32),
        (N::Mpls, F::Mpls1) => (4, 4, 0, 32),
        (N::Mpls, F::Mpls2) => (8, 4, 0, 32),
        (N::Pbb, F::PbbUca) => (0, 1, 3, 1),
        (N::Pbb, F::PbbIsid) => (1, 3, 0, 24),
        (N::Nsh, F::NshFlags) => (0, 2, 12, 2),
        (N::Nsh, F::NshTtl) => (0, 2, 6, 6),
        (N::Nsh, F::NshSpi) => (4, 3, 0, 24),
        (N::Nsh, F::NshSi) => (7, 1, 0, 8),
        (N::Nsh, F::NshC1) => (8, 4, 0, 32),
        (N::Nsh, F::NshC2) => (12, 4, 0, 32),
        (N::Nsh, F::NshC3) => (16, 4, 0, 32),
        (N::Nsh, F::NshC4) => (20, 4, 0, 32),
        _ => return None,
    })
}

/// Where an IP packet ends, which is before any Ethernet padding.
#[inline]
pub fn ip_end(packet: &[u8], layout: Layout) -> Option<usize> {
    let l3 = usize::from(layout.l3);
    match layout.network {
        Network::Ipv4 => Some(l3 + usize::from(be16(packet, l3 + 2)?)),
        Network::Ipv6 => Some(l3 + 40 + usize::from(be16(packet, l3 + 4)?)),
        _ => None,
    }
}

/// The source address followed by the destination, as a pseudo-header has them.
#[inline]
pub fn ip_addresses(packet: &[u8], layout: Layout) -> Option<&[u8]> {
    let l3 = usize::from(layout.l3);
    match layout.network {
        Network::Ipv4 => packet.get(l3 + 12..l3 + 20),
        Network::Ipv6 => packet.get(l3 + 8..l3 + 40),
        _ => None,
    }
}

/// Makes the IP header at `l3` say that the packet runs to the end of `packet`, and renews an IPv4 header's checksum.
pub fn set_ip_length(packet: &mut [u8], l3: usize) -> Option<()> {
    let ip = packet.get_mut(l3..)?;
    let len = ip.len();
    if ip.first()? >> 4 == 4 {
        put16(ip, 2, u16::try_from(len).ok()?);
        put16(ip, 10, 0);
        let sum = checksum::of(ip.get(..usize::from(ip[0] & 15) * 4)?);
        put16(ip, 10, sum);
    } else {
        put16(ip, 4, u16::try_from(len.checked_sub(40)?).ok()?);
    }
    Some(())
}
