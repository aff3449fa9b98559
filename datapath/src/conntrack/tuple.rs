//! What identifies one direction of a connection, and reading it from a packet.

// Addresses and ports are narrowed back to the width that they were stored from.
#![allow(clippy::cast_possible_truncation)]

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use packet::protocol::ip_protocol::{ICMP, ICMPV6, SCTP, TCP, UDP};
use packet::rewrite::{Editor, ip_addresses, ip_end};
use packet::{FlowKey, KeyField, Layout, Network, be16, be32, checksum};

use super::packed::Packed;
use crate::hash::{finish, mix_seeded};

/// For an ICMP query, `source_port` is the identifier and `destination_port` the type above the code.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Tuple {
    pub(super) addresses: [Address; 2],
    pub source_port: u16,
    pub destination_port: u16,
    pub zone: u16,
    pub protocol: u8,
    pub ipv6: bool,
}

/// Two words rather than a `u128`, whose alignment would pad every connection.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Address([u64; 2]);

impl Address {
    #[inline(always)]
    pub fn new(bits: u128) -> Self {
        Self([(bits >> 64) as u64, bits as u64])
    }

    #[inline(always)]
    pub fn bits(self) -> u128 {
        u128::from(self.0[0]) << 64 | u128::from(self.0[1])
    }

    pub fn to_ip(self, ipv6: bool) -> IpAddr {
        if ipv6 { Ipv6Addr::from_bits(self.bits()).into() } else { Ipv4Addr::from_bits(self.0[1] as u32).into() }
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        Self::new(match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        })
    }
}

/// Requests with their replies: echo, timestamp, information (RFC 792) and address mask (RFC 950); echo (RFC 4443)
/// and node information (RFC 4620).
fn queries(protocol: u8) -> &'static [(u8, u8)] {
    if protocol == ICMP { &[(8, 0), (13, 14), (15, 16), (17, 18)] } else { &[(128, 129), (139, 140)] }
}

pub(super) fn is_icmp_error(protocol: u8, kind: u16) -> bool {
    matches!((protocol, kind), (ICMP, 3 | 4 | 5 | 11 | 12) | (ICMPV6, 0..128))
}

impl Tuple {
    pub fn source(&self) -> IpAddr {
        self.addresses[0].to_ip(self.ipv6)
    }

    pub fn destination(&self) -> IpAddr {
        self.addresses[1].to_ip(self.ipv6)
    }

    #[inline(always)]
    pub fn is_icmp(&self) -> bool {
        self.protocol == if self.ipv6 { ICMPV6 } else { ICMP }
    }

    #[inline(always)]
    pub fn has_ports(&self) -> bool {
        matches!(self.protocol, TCP | UDP | SCTP)
    }

    /// The type and code of an ICMP query.
    pub fn icmp(&self) -> Option<(u8, u8)> {
        self.is_icmp().then(|| self.destination_port.to_be_bytes().into())
    }

    pub(super) fn is_request(&self) -> bool {
        self.icmp().is_some_and(|(kind, _)| queries(self.protocol).iter().any(|query| query.0 == kind))
    }

    /// The tuple of an answer.
    #[inline(always)]
    pub(super) fn reversed(&self) -> Self {
        let (source_port, destination_port) = match self.icmp() {
            None => (self.destination_port, self.source_port),
            Some((kind, code)) => {
                let pair = queries(self.protocol).iter().find(|query| query.0 == kind || query.1 == kind);
                (self.source_port, u16::from_be_bytes([pair.map_or(kind, |query| query.0 ^ query.1 ^ kind), code]))
            }
        };
        Self { addresses: [self.addresses[1], self.addresses[0]], source_port, destination_port, ..*self }
    }

    /// What NAT picks addresses and ports by. It must not change, or persistent clients would change address.
    pub(super) fn hash(&self, seed: u64) -> u32 {
        let [Address(source), Address(destination)] = self.addresses;
        let ports = u64::from(self.source_port) << 48 | u64::from(self.destination_port) << 32;
        let rest = ports | u64::from(self.zone) << 16 | u64::from(self.protocol);
        let addresses = mix_seeded(source[1], destination[1], seed) ^ mix_seeded(source[0], destination[0], !seed);
        finish(mix_seeded(addresses, rest, seed))
    }

    /// `None` unless the packet is IP with a sound transport header.
    #[inline(always)]
    pub(super) fn of(packet: &[u8], layout: Layout, key: &FlowKey, zone: u16) -> Option<Self> {
        let (ipv6, fields) = match layout.network {
            Network::Ipv4 if layout.l4 != 0 => (false, [key.get(KeyField::Ipv4Src), key.get(KeyField::Ipv4Dst)]),
            Network::Ipv6 if layout.l4 != 0 => (true, [key.get(KeyField::Ipv6Src), key.get(KeyField::Ipv6Dst)]),
            _ => return None,
        };
        let tuple =
            Self { addresses: fields.map(Address::new), zone, protocol: layout.protocol, ipv6, ..Self::default() };
        tuple.with_ports(packet.get(usize::from(layout.l4)..)?)
    }

    #[inline(always)]
    fn with_ports(mut self, transport: &[u8]) -> Option<Self> {
        if self.has_ports() {
            (self.source_port, self.destination_port) = (be16(transport, 0)?, be16(transport, 2)?);
        } else if self.is_icmp() {
            (self.source_port, self.destination_port) = (be16(transport, 4)?, be16(transport, 0)?);
        }
        Some(self)
    }

    /// The tuple and layout of the packet that an ICMP error quotes, which is cut short and so cannot be parsed.
    pub(super) fn quoted(&self, quote: &[u8]) -> Option<(Self, Layout)> {
        let layout = packet::quoted_layout(quote).filter(|layout| (layout.network == Network::Ipv6) == self.ipv6)?;
        let Layout { l4, protocol, .. } = layout;
        let both = ip_addresses(quote, layout)?;
        let read = |bytes: &[u8]| Address::new(bytes.iter().fold(0, |bits, &byte| bits << 8 | u128::from(byte)));
        let addresses = [read(&both[..both.len() / 2]), read(&both[both.len() / 2..])];
        let tuple = Self { addresses, protocol, source_port: 0, destination_port: 0, ..*self };
        Some((tuple.with_ports(quote.get(l4.into()..)?)?, layout))
    }

    /// Gives a packet this tuple's addresses.
    #[inline(always)]
    pub(super) fn write_addresses(&self, editor: &mut Editor<'_>) {
        if self.ipv6 {
            editor.set(KeyField::Ipv6Src, self.addresses[0].bits(), !0);
            editor.set(KeyField::Ipv6Dst, self.addresses[1].bits(), !0);
        } else {
            editor.ipv4_address(12, self.addresses[0].0[1] as u32, !0);
            editor.ipv4_address(16, self.addresses[1].0[1] as u32, !0);
        }
    }

    /// Gives a packet this tuple.
    #[inline(always)]
    pub(super) fn write(&self, editor: &mut Editor<'_>) {
        self.write_addresses(editor);
        if self.has_ports() {
            editor.port(0, self.source_port, !0);
            editor.port(1, self.destination_port, !0);
        } else if self.is_icmp() {
            editor.icmp_identifier(self.source_port);
        }
    }

    /// As a key shows it, which is with an ICMP query's type and code for ports.
    fn shown(&self) -> Packed {
        let ports = self.icmp().map(|(kind, code)| (kind.into(), code.into()));
        let (source_port, destination_port) = ports.unwrap_or((self.source_port, self.destination_port));
        Packed::new(&Self { source_port, destination_port, ..*self })
    }

    /// Sets the key's original-direction fields.
    pub(crate) fn describe_in(&self, key: &mut FlowKey) {
        self.shown().describe_in(key, self.ipv6);
    }

    pub(super) fn is_described_in(&self, key: &FlowKey) -> bool {
        self.shown().is_described_in(key, self.ipv6)
    }
}

/// The checksum over the transport header and data. It is zero in a sound packet.
pub(super) fn transport_checksum(packet: &[u8], layout: Layout) -> Option<u16> {
    let transport = packet.get(usize::from(layout.l4)..ip_end(packet, layout)?)?;
    let pseudo = match layout.protocol {
        ICMP => 0,
        protocol => checksum::pseudo_header_of(packet.get(layout.l3.into()..)?, protocol, transport.len())?,
    };
    Some(checksum::finish(checksum::add(pseudo, transport)))
}

/// Whether a host would accept the packet's checksums and UDP length. `unfinished` checksums never crossed a wire, and
/// are trusted.
#[inline(always)]
pub(crate) fn is_intact(packet: &[u8], layout: Layout, unfinished: bool) -> bool {
    if layout.network == Network::Ipv4
        && layout.l4.wrapping_sub(layout.l3) == 20
        && !unfinished
        && let Some(intact) = is_usual_intact(packet, layout)
    {
        return intact;
    }
    is_any_intact(packet, layout, unfinished) == Some(true)
}

/// For TCP and UDP after an IPv4 header without options. The pseudo-header's addresses stand right before them.
#[inline(always)]
fn is_usual_intact(packet: &[u8], layout: Layout) -> Option<bool> {
    let ip = packet.get(usize::from(layout.l3)..)?;
    let header: &[u8; 28] = ip.first_chunk()?;
    let covered = ip.get(12..usize::from(be16(header, 2)?))?;
    let len = covered.len().checked_sub(8)?;
    let unchecked = match layout.protocol {
        TCP => false,
        UDP if usize::from(be16(header, 24)?) == len => be16(header, 26)? == 0,
        _ => return None,
    };
    let sum = || checksum::add(u64::from(layout.protocol) + len as u64, covered);
    Some(checksum::is_sound_ipv4_header(&header[..20]) && (unchecked || checksum::finish(sum()) == 0))
}

#[inline(never)]
fn is_any_intact(packet: &[u8], layout: Layout, unfinished: bool) -> Option<bool> {
    let (l3, l4) = (usize::from(layout.l3), usize::from(layout.l4));
    let transport = packet.get(l4..ip_end(packet, layout)?)?;
    if layout.network == Network::Ipv4 && !checksum::is_sound_ipv4_header(packet.get(l3..l4)?) {
        return Some(false);
    }
    Some(match layout.protocol {
        UDP if !(8..=transport.len()).contains(&be16(transport, 4)?.into()) => false,
        _ if unfinished => true,
        UDP if be16(transport, 6)? == 0 => true,
        // Only the last hop can check what a routing header of an unknown type hides.
        TCP | UDP | ICMP | ICMPV6 => transport_checksum(packet, layout).map_or(layout.source_routed, |sum| sum == 0),
        SCTP => checksum::sctp(transport)? == be32(transport, 8)?,
        _ => true,
    })
}

carry::record!(Tuple { addresses, source_port, destination_port, zone, protocol, ipv6 });
carry::wrapper!(Address);
