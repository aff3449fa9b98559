//! Describes a sampled packet in information elements. A record and its template are written together,
//! so they cannot disagree. Elements are numbered as in the IANA registry.

use std::time::Instant;

use packet::protocol::{ETHERNET_HEADER_LEN, VLAN_PRESENT, ip_protocol, packet_type};
use packet::{Network, be16};

use super::{IpfixConfig, IpfixPoint};
use crate::{Interface, Sample, unix_time};

/// The enterprise under which OVS's collectors expect tunnels and the virtual observation point.
const VMWARE: u32 = 6876;
const ENTERPRISE_BIT: u16 = 0x8000;
const VARIABLE_LENGTH: u16 = 0xffff;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Record {
    pub field_count: u16,
    /// The field specifiers of the record's template.
    pub template: Vec<u8>,
    pub data: Vec<u8>,
}

impl Record {
    fn specify(&mut self, element: u16, length: u16) {
        self.field_count += 1;
        self.template.extend([element, length].into_iter().flat_map(u16::to_be_bytes));
        if element & ENTERPRISE_BIT != 0 {
            self.template.extend(VMWARE.to_be_bytes());
        }
    }

    fn fixed<const N: usize>(&mut self, element: u16, value: [u8; N]) {
        self.specify(element, u16::try_from(N).unwrap_or_default());
        self.data.extend(value);
    }

    /// Longer values are cut to the 254 bytes that a short length allows.
    fn variable(&mut self, element: u16, value: &[u8]) {
        let length = u8::try_from(value.len()).unwrap_or(u8::MAX).min(254);
        self.specify(element, VARIABLE_LENGTH);
        self.data.push(length);
        self.data.extend(&value[..length.into()]);
    }
}

/// The part of a record that all of a flow's packets share.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FlowKey {
    pub domain: u32,
    fields: Record,
}

/// The part that is added up. Counts are scaled by the sampling rate, to estimate the whole traffic.
pub struct Totals {
    pub network: Network,
    first: Instant,
    last: Instant,
    packets: u64,
    frame_bytes: u64,
    ip_bytes: u64,
    ip_bytes_squared: u64,
    shortest: u64,
    longest: u64,
    tcp_flags: Option<u16>,
}

impl Totals {
    pub fn add(&mut self, later: &Self) {
        self.last = later.last;
        self.packets = self.packets.wrapping_add(later.packets);
        self.frame_bytes = self.frame_bytes.wrapping_add(later.frame_bytes);
        self.ip_bytes = self.ip_bytes.wrapping_add(later.ip_bytes);
        self.ip_bytes_squared = self.ip_bytes_squared.wrapping_add(later.ip_bytes_squared);
        (self.shortest, self.longest) = (self.shortest.min(later.shortest), self.longest.max(later.longest));
        self.tcp_flags = self.tcp_flags.map(|flags| flags | later.tcp_flags.unwrap_or(0));
    }
}

#[derive(Clone, Copy)]
pub enum EndReason {
    ActiveTimeout = 2,
    Forced = 4,
    LackOfResources = 5,
}

impl FlowKey {
    pub fn record(&self, totals: &Totals, reason: EndReason, now: Instant) -> Record {
        let mut record = self.fields.clone();
        let wall = unix_time();
        let milliseconds =
            |when| u64::try_from(wall.saturating_sub(now.saturating_duration_since(when)).as_millis()).unwrap_or(0);
        record.fixed(152, milliseconds(totals.first).to_be_bytes()); // flowStartMilliseconds
        record.fixed(153, milliseconds(totals.last).to_be_bytes()); // flowEndMilliseconds
        record.fixed(2, totals.packets.to_be_bytes()); // packetDeltaCount
        record.fixed(352, totals.frame_bytes.to_be_bytes()); // layer2OctetDeltaCount
        record.fixed(136, [reason as u8]); // flowEndReason
        if matches!(totals.network, Network::Ipv4 | Network::Ipv6) {
            record.fixed(1, totals.ip_bytes.to_be_bytes()); // octetDeltaCount
            record.fixed(198, totals.ip_bytes_squared.to_be_bytes()); // octetDeltaSumOfSquares
            record.fixed(25, totals.shortest.to_be_bytes()); // minimumIpTotalLength
            record.fixed(26, totals.longest.to_be_bytes()); // maximumIpTotalLength
        }
        if let Some(flags) = totals.tcp_flags {
            record.fixed(6, flags.to_be_bytes()); // tcpControlBits
        }
        record
    }
}

pub fn describe(config: &IpfixConfig, point: &IpfixPoint, sample: &Sample<'_>, now: Instant) -> (FlowKey, Totals) {
    let mut key = packet::FlowKey::ZERO;
    let layout = packet::parse_headers(sample.packet, sample.key.packet_type(), packet::MAX_VLANS, &mut key);
    let input = sample.input;

    let mut fields = Record::default();
    fields.fixed(138, point.point.to_be_bytes()); // observationPointId
    fields.fixed(61, [u8::from(point.egress)]); // flowDirection
    if sample.key.packet_type() == packet_type::ETHERNET {
        describe_ethernet(&mut fields, &key, layout.l3);
    }
    // ingressInterface and interfaceName, then egressInterface.
    fields.fixed(10, input.map_or(0, index).to_be_bytes());
    fields.variable(82, input.map_or("", |interface| interface.name).as_bytes());
    if point.egress {
        let output = sample.output;
        fields.fixed(14, output.map_or(0, index).to_be_bytes());
        fields.variable(82, output.map_or("", |interface| interface.name).as_bytes());
    }
    let ip_length = describe_ip(&mut fields, &key, layout, sample.packet);
    if config.tunnels
        && input.is_some_and(|interface| interface.tunnel)
        && !sample.key.tunnel_ipv4_dst().is_unspecified()
    {
        fields.fixed(ENTERPRISE_BIT | 893, sample.key.tunnel_ipv4_src().octets()); // tunnelSourceIPv4Address
        fields.fixed(ENTERPRISE_BIT | 894, sample.key.tunnel_ipv4_dst().octets()); // tunnelDestinationIPv4Address
        let id = sample.key.tunnel_id();
        let unused_bytes =
            [(1 << 24, 5), (1 << 32, 4)].iter().find(|(limit, _)| id < *limit).map_or(0, |(_, unused)| *unused);
        fields.variable(ENTERPRISE_BIT | 892, &id.to_be_bytes()[unused_bytes..]); // tunnelKey
    }
    if let Some(id) = &config.virtual_observation_id {
        fields.variable(ENTERPRISE_BIT | 898, id.as_bytes()); // virtualObsID
    }

    let scale = (u64::from(u32::MAX) + u64::from(point.probability / 2)) / u64::from(point.probability.max(1));
    let is_tcp = ip_length != 0 && key.ip_protocol() == ip_protocol::TCP;
    let totals = Totals {
        network: layout.network,
        first: now,
        last: now,
        packets: scale,
        frame_bytes: scale * sample.original_len as u64,
        ip_bytes: scale * ip_length,
        ip_bytes_squared: scale.wrapping_mul(ip_length * ip_length),
        shortest: ip_length,
        longest: ip_length,
        tcp_flags: is_tcp.then(|| key.tcp_flags()),
    };
    (FlowKey { domain: point.domain, fields }, totals)
}

/// The kernel's index, or else the OpenFlow port number.
fn index(interface: Interface<'_>) -> u32 {
    if interface.ifindex == 0 { interface.number.0.into() } else { interface.ifindex }
}

fn describe_ethernet(fields: &mut Record, key: &packet::FlowKey, header_length: u16) {
    fields.fixed(56, key.eth_src().0); // sourceMacAddress
    fields.fixed(80, key.eth_dst().0); // destinationMacAddress
    fields.fixed(256, key.eth_type().to_be_bytes()); // ethernetType
    let header_length = usize::from(header_length).max(ETHERNET_HEADER_LEN);
    fields.fixed(240, [u8::try_from(header_length).unwrap_or(u8::MAX)]); // ethernetHeaderLength
    let tci = key.vlan_tci();
    if tci & VLAN_PRESENT != 0 {
        fields.fixed(58, (tci & 0xfff).to_be_bytes()); // vlanId
        fields.fixed(243, (tci & 0xfff).to_be_bytes()); // dot1qVlanId
        fields.fixed(244, [tci.to_be_bytes()[0] >> 5]); // dot1qPriority
    }
}

/// Returns the IP packet's length, or zero if there is none.
fn describe_ip(fields: &mut Record, key: &packet::FlowKey, layout: packet::Layout, packet: &[u8]) -> u64 {
    let length_at = |offset: usize| u64::from(be16(packet, usize::from(layout.l3) + offset).unwrap_or(0));
    let (version, length) = match layout.network {
        Network::Ipv4 => (4, length_at(2)),
        Network::Ipv6 => (6, 40 + length_at(4)),
        _ => return 0,
    };
    fields.fixed(60, [version]); // ipVersion
    fields.fixed(192, [key.ip_ttl()]); // ipTTL
    fields.fixed(4, [key.ip_protocol()]); // protocolIdentifier
    fields.fixed(195, [key.ip_tos() >> 2]); // ipDiffServCodePoint
    fields.fixed(196, [key.ip_tos() >> 5]); // ipPrecedence
    fields.fixed(5, [key.ip_tos()]); // ipClassOfService
    if version == 4 {
        fields.fixed(8, key.ipv4_src().octets()); // sourceIPv4Address
        fields.fixed(12, key.ipv4_dst().octets()); // destinationIPv4Address
    } else {
        fields.fixed(27, key.ipv6_src().octets()); // sourceIPv6Address
        fields.fixed(28, key.ipv6_dst().octets()); // destinationIPv6Address
        fields.fixed(31, key.ipv6_label().to_be_bytes()); // flowLabelIPv6
    }
    let (source, destination) = (key.l4_src().to_be_bytes(), key.l4_dst().to_be_bytes());
    match (version, key.ip_protocol()) {
        (_, ip_protocol::TCP | ip_protocol::UDP | ip_protocol::SCTP) => {
            fields.fixed(7, source); // sourceTransportPort
            fields.fixed(11, destination); // destinationTransportPort
        }
        (4, ip_protocol::ICMP) | (6, ip_protocol::ICMPV6) => {
            // icmpTypeIPv4 and icmpCodeIPv4, or the two for IPv6.
            let element = if version == 4 { 176 } else { 178 };
            fields.fixed(element, [source[1]]);
            fields.fixed(element + 1, [destination[1]]);
        }
        _ => {}
    }
    length
}
