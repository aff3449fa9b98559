//! Builds the outer headers that the datapath puts on a packet.

use std::net::{IpAddr, Ipv6Addr};

use datapath::{BarePayload, PortId, TunnelHeader, TunnelKind};
use packet::protocol::{
    ETHERNET_HEADER_LEN, GTPU_USER_DATA, SEGMENT_ROUTING, ether_type, extension_header, ip_protocol, packet_type,
};
use packet::{FlowKey, MacAddr};

use super::Tunnel;

/// Geneve's length field counts up to 63 words (RFC 8926, 3.4).
const MAX_GENEVE_OPTIONS_LEN: usize = 252;
/// Marks a Geneve option that a receiver must understand.
const CRITICAL_OPTION: u8 = 0x80;
/// Asks the datapath for a UDP checksum.
const CHECKSUM_WANTED: u16 = 0xffff;
/// GTP-U of version 1, without optional fields.
const GTPU_FLAGS: u8 = 0x30;
/// VXLAN-GPE's next protocols, from 1 up.
const GENERIC_PROTOCOLS: [u16; 4] =
    [ether_type::IPV4, ether_type::IPV6, ether_type::TRANSPARENT_BRIDGING, ether_type::NSH];

#[derive(Clone, Copy)]
pub(crate) enum ErspanFields {
    Version1 { index: u32 },
    Version2 { direction: u32, hardware_id: u32 },
}

/// What a flow decides about its outer headers.
pub(crate) struct Outer {
    /// Source, then destination.
    pub macs: [MacAddr; 2],
    /// Source, then destination, of one family.
    pub addresses: [IpAddr; 2],
    pub tos: u8,
    pub ttl: u8,
    pub key: Option<u64>,
    /// The packet is for the tunnel's far end itself.
    pub oam: bool,
    /// VXLAN's group policy flags and ID.
    pub policy: (u8, u16),
    pub options: Vec<u8>,
    /// `None` if the flow names no version that exists.
    pub erspan: Option<ErspanFields>,
    pub inner_packet_type: u32,
    pub source_ports: (u16, u16),
    pub max_len: Option<u32>,
    /// As in [`TunnelHeader::ports`].
    pub ports: [PortId; 2],
}

fn has_critical_option(mut options: &[u8]) -> bool {
    while let Some((&[_, _, kind, words], rest)) = options.split_first_chunk() {
        if kind & CRITICAL_OPTION != 0 {
            return true;
        }
        options = rest.get(usize::from(words) * 4..).unwrap_or_default();
    }
    false
}

impl Outer {
    /// `None` if the tunnel cannot carry the packet's type, or the flow's values do not suit it.
    pub fn header(&self, tunnel: &Tunnel) -> Option<TunnelHeader> {
        let (config, [source, destination]) = (&tunnel.config, self.addresses);
        let kind = config.listener.kind;
        let (protocol, label) = match kind {
            TunnelKind::Srv6 => (ip_protocol::ROUTING, config.flow_label as u8),
            _ => (self.protocol(kind), 0),
        };
        let mut bytes = [&self.macs[1].0[..], &self.macs[0].0, &self.ether_type().to_be_bytes()].concat();
        match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let flags = if config.dont_fragment { 0x40 } else { 0 };
                bytes.extend([0x45, self.tos, 0, 0, 0, 0, flags, 0, self.ttl, protocol, 0, 0]);
                bytes.extend([source, destination].iter().flat_map(|address| address.octets()));
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                bytes.extend([0x60 | self.tos >> 4, self.tos << 4, 0, label, 0, 0, protocol, self.ttl]);
                bytes.extend([source, destination].iter().flat_map(|address| address.octets()));
            }
            _ => return None,
        }
        let l4 = u16::try_from(bytes.len()).ok()?;
        if kind.is_udp() {
            let checksum = if config.checksum.unwrap_or(source.is_ipv6()) { CHECKSUM_WANTED } else { 0 };
            bytes.extend([0, config.listener.udp_port, 0, checksum].map(u16::to_be_bytes).as_flattened());
        }
        let inner = match self.inner_packet_type {
            packet_type::ETHERNET => ether_type::TRANSPARENT_BRIDGING,
            bare => u16::try_from(bare ^ packet_type::bare(0)).ok().filter(|&inner| inner >= ether_type::MIN)?,
        };
        match kind {
            TunnelKind::Vxlan => self.write_vxlan(tunnel, inner, &mut bytes)?,
            TunnelKind::Geneve => self.write_geneve(inner, &mut bytes)?,
            TunnelKind::Gre => self.write_gre(tunnel, inner, &mut bytes),
            TunnelKind::Erspan if inner == ether_type::TRANSPARENT_BRIDGING => self.write_erspan(&mut bytes)?,
            TunnelKind::Gtpu if ether_type::is_ip(inner) => self.write_gtpu(&mut bytes),
            TunnelKind::Srv6 if ether_type::is_ip(inner) => self.write_segments(&config.segments, &mut bytes)?,
            TunnelKind::Bareudp(BarePayload::Ip) if ether_type::is_ip(inner) => {}
            TunnelKind::Bareudp(BarePayload::Mpls) if ether_type::is_mpls(inner) => {}
            TunnelKind::Bareudp(BarePayload::EtherType(only)) if inner == only => {}
            TunnelKind::Erspan | TunnelKind::Gtpu | TunnelKind::Srv6 | TunnelKind::Bareudp(_) => return None,
        }
        Some(TunnelHeader {
            kind,
            bytes: bytes.into(),
            l3: u16::try_from(ETHERNET_HEADER_LEN).ok()?,
            l4,
            sequence: (config.sequence || kind == TunnelKind::Erspan).then(|| tunnel.sequence.clone()),
            source_ports: self.source_ports,
            max_len: self.max_len,
            limit: None,
            ports: self.ports,
        })
    }

    /// The header fields of the outer packet. Its UDP source port and flow label differ from flow to flow, and are left zero.
    pub fn key(&self, tunnel: &Tunnel) -> FlowKey {
        let mut key = FlowKey::ZERO;
        key.set_eth_src(self.macs[0]);
        key.set_eth_dst(self.macs[1]);
        key.set_eth_type(self.ether_type());
        match self.addresses {
            [IpAddr::V4(source), IpAddr::V4(destination)] => {
                key.set_ipv4_src(source);
                key.set_ipv4_dst(destination);
            }
            [IpAddr::V6(source), IpAddr::V6(destination)] => {
                key.set_ipv6_src(source);
                key.set_ipv6_dst(destination);
            }
            _ => {}
        }
        key.set_ip_tos(self.tos);
        key.set_ip_ttl(self.ttl);
        key.set_ip_protocol(self.protocol(tunnel.config.listener.kind));
        if tunnel.config.listener.kind == TunnelKind::Srv6 {
            key.set_ipv6_extension_headers(extension_header::ROUTING);
        }
        key.set_l4_dst(tunnel.config.listener.udp_port);
        key
    }

    fn ether_type(&self) -> u16 {
        if self.addresses[0].is_ipv4() { ether_type::IPV4 } else { ether_type::IPV6 }
    }

    /// What follows the IP header and any routing header.
    fn protocol(&self, kind: TunnelKind) -> u8 {
        match kind {
            TunnelKind::Gre | TunnelKind::Erspan => ip_protocol::GRE,
            TunnelKind::Srv6 if self.inner_packet_type == packet_type::bare(ether_type::IPV4) => ip_protocol::IPV4,
            TunnelKind::Srv6 => ip_protocol::IPV6,
            _ => ip_protocol::UDP,
        }
    }

    /// The low 32 bits of the key.
    fn short_key(&self) -> Option<[u8; 4]> {
        let [_, _, _, _, low @ ..] = self.key?.to_be_bytes();
        Some(low)
    }

    /// The low 24 bits of the key, and a reserved byte.
    fn network_identifier(&self) -> [u8; 4] {
        let [.., high, middle, low] = self.key.unwrap_or(0).to_be_bytes();
        [high, middle, low, 0]
    }

    /// RFC 7348, 5.
    fn write_vxlan(&self, tunnel: &Tunnel, inner: u16, bytes: &mut Vec<u8>) -> Option<()> {
        let (flags, [high, low]) = (self.policy.0, self.policy.1.to_be_bytes());
        bytes.extend(if tunnel.config.generic_protocol {
            let (_, next) = GENERIC_PROTOCOLS.into_iter().zip(1..).find(|&(each, _)| each == inner)?;
            [0x0c, 0, 0, next]
        } else if inner != ether_type::TRANSPARENT_BRIDGING {
            return None;
        } else if self.policy != (0, 0) {
            [0x88, flags, high, low]
        } else {
            [0x08, 0, 0, 0]
        });
        bytes.extend(self.network_identifier());
        Some(())
    }

    /// RFC 8926, 3.4.
    fn write_geneve(&self, inner: u16, bytes: &mut Vec<u8>) -> Option<()> {
        let len = u8::try_from(self.options.len()).ok().filter(|&len| usize::from(len) <= MAX_GENEVE_OPTIONS_LEN)?;
        bytes.extend([len / 4, u8::from(self.oam) << 7 | u8::from(has_critical_option(&self.options)) << 6]);
        bytes.extend(inner.to_be_bytes());
        bytes.extend(self.network_identifier());
        bytes.extend(&self.options);
        Some(())
    }

    /// RFC 2890, 2.
    fn write_gre(&self, tunnel: &Tunnel, inner: u16, bytes: &mut Vec<u8>) {
        let (checksum, sequence) = (tunnel.config.checksum == Some(true), tunnel.config.sequence);
        bytes.extend([u8::from(checksum) << 7 | u8::from(self.key.is_some()) << 5 | u8::from(sequence) << 4, 0]);
        bytes.extend(inner.to_be_bytes());
        let fields = [checksum.then_some([0; 4]), self.short_key(), sequence.then_some([0; 4])];
        bytes.extend(fields.into_iter().flatten().flatten());
    }

    /// draft-foschiano-erspan-03, 4.2 and 4.3, with the GRE header. A frame's VLAN tag stays in the frame.
    fn write_erspan(&self, bytes: &mut Vec<u8>) -> Option<()> {
        const NUMBERED: u32 = 0x1000_0000;
        let session = u32::from_be_bytes(self.short_key().unwrap_or_default()) & 0x3ff;
        let words = match self.erspan? {
            ErspanFields::Version1 { index } => {
                vec![NUMBERED | u32::from(ether_type::ERSPAN_1), 0, 1 << 28 | session, index & 0xf_ffff]
            }
            ErspanFields::Version2 { direction, hardware_id } => {
                let last = (hardware_id & 0x3f) << 4 | (direction & 1) << 3;
                vec![NUMBERED | u32::from(ether_type::ERSPAN_2), 0, 2 << 28 | session, 0, last]
            }
        };
        bytes.extend(words.into_iter().flat_map(u32::to_be_bytes));
        Some(())
    }

    /// 3GPP TS 29.281, 5.1.
    fn write_gtpu(&self, bytes: &mut Vec<u8>) {
        bytes.extend([GTPU_FLAGS, GTPU_USER_DATA, 0, 0]);
        bytes.extend(self.short_key().unwrap_or_default());
    }

    /// RFC 8754, 2. The list is in reverse, and the packet is addressed to the first segment.
    fn write_segments(&self, segments: &[Ipv6Addr], bytes: &mut Vec<u8>) -> Option<()> {
        let IpAddr::V6(first) = self.addresses[1] else { return None };
        let segments = if segments.is_empty() { &[first] } else { segments };
        let len = u8::try_from(2 * segments.len()).ok().filter(|_| segments[0] == first)?;
        let last = len / 2 - 1;
        bytes.extend([self.protocol(TunnelKind::Srv6), len, SEGMENT_ROUTING, last, last, 0, 0, 0]);
        bytes.extend(segments.iter().rev().flat_map(Ipv6Addr::octets));
        Some(())
    }
}
