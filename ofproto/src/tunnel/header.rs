//! Builds the outer headers that the datapath puts on a packet.

use std::net::IpAddr;

use datapath::{PortId, TunnelHeader, TunnelKind};
use packet::protocol::{ETHERNET_HEADER_LEN, ether_type, ip_protocol, packet_type};
use packet::{FlowKey, MacAddr};

use super::Tunnel;

/// Geneve's length field counts up to 63 words (RFC 8926, 3.4).
const MAX_GENEVE_OPTIONS_LEN: usize = 252;
/// Marks a Geneve option that a receiver must understand.
const CRITICAL_OPTION: u8 = 0x80;
/// Asks the datapath for a UDP checksum.
const CHECKSUM_WANTED: u16 = 0xffff;
/// VXLAN-GPE's next protocols, from 1 up.
const GENERIC_PROTOCOLS: [u16; 4] =
    [ether_type::IPV4, ether_type::IPV6, ether_type::TRANSPARENT_BRIDGING, ether_type::NSH];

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
    /// `None` if the tunnel cannot carry the packet's type or its options.
    pub fn header(&self, tunnel: &Tunnel) -> Option<TunnelHeader> {
        let (config, [source, destination]) = (&tunnel.config, self.addresses);
        let (kind, protocol) = (config.listener.kind, Self::protocol(tunnel));
        let mut bytes = [&self.macs[1].0[..], &self.macs[0].0, &self.ether_type().to_be_bytes()].concat();
        match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let flags = if config.dont_fragment { 0x40 } else { 0 };
                bytes.extend([0x45, self.tos, 0, 0, 0, 0, flags, 0, self.ttl, protocol, 0, 0]);
                bytes.extend([source, destination].iter().flat_map(|address| address.octets()));
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                bytes.extend([0x60 | self.tos >> 4, self.tos << 4, 0, 0, 0, 0, protocol, self.ttl]);
                bytes.extend([source, destination].iter().flat_map(|address| address.octets()));
            }
            _ => return None,
        }
        let l4 = u16::try_from(bytes.len()).ok()?;
        if kind != TunnelKind::Gre {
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
        }
        Some(TunnelHeader {
            kind,
            bytes: bytes.into(),
            l3: u16::try_from(ETHERNET_HEADER_LEN).ok()?,
            l4,
            sequence: config.sequence.then(|| tunnel.sequence.clone()),
            source_ports: self.source_ports,
            max_len: self.max_len,
            limit: None,
            ports: self.ports,
        })
    }

    /// The header fields of the outer packet. Its UDP source port differs from flow to flow, and is left zero.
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
        key.set_ip_protocol(Self::protocol(tunnel));
        key.set_l4_dst(tunnel.config.listener.udp_port);
        key
    }

    fn ether_type(&self) -> u16 {
        if self.addresses[0].is_ipv4() { ether_type::IPV4 } else { ether_type::IPV6 }
    }

    fn protocol(tunnel: &Tunnel) -> u8 {
        if tunnel.config.listener.kind == TunnelKind::Gre { ip_protocol::GRE } else { ip_protocol::UDP }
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
        let key = self.key.map(|key| {
            let [_, _, _, _, low @ ..] = key.to_be_bytes();
            low
        });
        bytes.extend([checksum.then_some([0; 4]), key, sequence.then_some([0; 4])].into_iter().flatten().flatten());
    }
}
