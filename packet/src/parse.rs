//! From a packet's bytes to its flow key. A header that is cut short or inconsistent leaves its fields zero.

use std::net::Ipv6Addr;

use crate::protocol::{
    ETHERNET_HEADER_LEN, NEIGHBOR_ADVERTISEMENT, NEIGHBOR_SOLICITATION, VLAN_PRESENT, VLAN_TAG_LEN, ether_type,
    fragment, ip_protocol, mpls, packet_type,
};
use crate::view::{array, be16, be32, be64, number};
use crate::{ExtensionHeaders, FlowKey, KeyField, MacAddr};

/// The most VLAN tags that a key holds. A further tag's TPID becomes the Ethernet type.
pub const MAX_VLANS: u8 = 2;
/// The most label stack entries that a key holds. Further ones cannot be matched.
pub const MAX_MPLS_LABELS: usize = 3;

/// The sound header, if any, that follows the link layer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Network {
    #[default]
    Other,
    Ipv4,
    Ipv6,
    Arp,
    Mpls,
    Nsh,
    Pbb,
}

/// Where a packet's headers are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Layout {
    /// The offset of what follows the link layer; zero for a packet without an Ethernet header.
    pub l3: u16,
    /// The offset of the transport header. Zero if there is none, or if it is in another fragment or cut short.
    pub l4: u16,
    pub network: Network,
    /// The IP protocol at `l4`.
    pub protocol: u8,
    /// Whether parsing wrote any of [`FlowKey::RARE_HEADER_WORDS`].
    pub rare: bool,
    /// An IPv6 routing header has segments left, so checksums cover another destination than the IPv6 header's.
    pub source_routed: bool,
}

/// The key and layout of an Ethernet frame, with both VLAN tags parsed.
pub fn parse(frame: &[u8]) -> (FlowKey, Layout) {
    let mut key = FlowKey::ZERO;
    let layout = parse_headers(frame, packet_type::ETHERNET, MAX_VLANS, &mut key);
    (key, layout)
}

/// The layout of the IP packet that an ICMP error quotes, whose lengths cannot be checked since it is cut short.
/// `None` for a later fragment, which has no transport header.
pub fn quoted_layout(quote: &[u8]) -> Option<Layout> {
    let (network, l4, protocol, source_routed) = match quote.first()? >> 4 {
        4 if be16(quote, 6)? & 0x1fff == 0 => {
            (Network::Ipv4, Some(u16::from(quote[0] & 15) * 4).filter(|&len| len >= 20)?, *quote.get(9)?, false)
        }
        6 => {
            let headers = ExtensionHeaders::walk(quote).filter(|headers| !headers.is_later_fragment())?;
            (Network::Ipv6, headers.end.try_into().ok()?, headers.protocol, headers.is_source_routed())
        }
        _ => return None,
    };
    Some(Layout { l4, network, protocol, source_routed, ..Layout::default() })
}

/// Fills in the header fields of `key` and leaves its metadata alone. At most `vlan_limit` tags (1 or 2) are parsed.
///
/// [`FlowKey::RARE_HEADER_WORDS`] must be zero beforehand; [`Layout::rare`] says when they no longer are.
#[inline(always)]
pub fn parse_headers(packet: &[u8], packet_type: u32, vlan_limit: u8, key: &mut FlowKey) -> Layout {
    if packet_type == packet_type::ETHERNET
        && let Some(layout) = parse_usual(packet, key)
    {
        return layout;
    }
    parse_any(packet, packet_type, vlan_limit, key)
}

/// Whole TCP and UDP packets with at most one tag and no IP options, a word at a time. A property test holds this
/// equal to [`parse_any`].
#[inline(always)]
fn parse_usual(frame: &[u8], key: &mut FlowKey) -> Option<Layout> {
    let head: &[u8; 42] = frame.first_chunk()?;
    match be16(head, 12)? {
        ether_type::IPV4 => usual_ipv4::<14>(frame, key),
        ether_type::IPV6 => usual_ipv6::<14>(frame, key),
        ether_type::VLAN | ether_type::SERVICE_VLAN => match be16(head, 16)? {
            ether_type::IPV4 => usual_ipv4::<18>(frame, key),
            ether_type::IPV6 => usual_ipv6::<18>(frame, key),
            _ => None,
        },
        _ => None,
    }
}

// The offset `L3` is a constant in each of these, so that one check of the length covers every read.

#[inline(always)]
fn usual_ipv4<const L3: u16>(frame: &[u8], key: &mut FlowKey) -> Option<Layout> {
    let ip = frame.get(usize::from(L3)..)?;
    let header: &[u8; 28] = ip.first_chunk()?;
    // Version 4, five words of header, and neither a fragment offset nor more fragments.
    if be64(header, 0)? & 0xff00_0000_0000_3fff != 0x4500_0000_0000_0000 {
        return None;
    }
    let tcp_flags = usual_transport(header[9], ip.get(20..usize::from(be16(header, 2)?))?)?;
    usual_link::<L3>(frame, ether_type::IPV4, tcp_flags, key)?;
    key.words[2] = be64(header, 12)?;
    key.words[3] = u64::from(be32(header, 20)?) << 32 | u64::from(header[1]) << 24 | u64::from(be16(header, 8)?);
    Some(Layout { l3: L3, l4: L3 + 20, network: Network::Ipv4, protocol: header[9], ..Layout::default() })
}

#[inline(always)]
fn usual_ipv6<const L3: u16>(frame: &[u8], key: &mut FlowKey) -> Option<Layout> {
    let ip = frame.get(usize::from(L3)..)?;
    let header: &[u8; 48] = ip.first_chunk()?;
    let tcp_flags = usual_transport(header[6], ip.get(40..40 + usize::from(be16(header, 4)?))?)?;
    usual_link::<L3>(frame, ether_type::IPV6, tcp_flags, key)?;
    let first = u64::from(be32(header, 0)?);
    key.words[2] = 0;
    key.words[3] =
        u64::from(be32(header, 40)?) << 32 | (first >> 20 & 0xff) << 24 | u64::from(be16(header, 6)?.swap_bytes());
    for word in 0..4 {
        key.words[8 + word] = be64(header, 8 + 8 * word)?;
    }
    key.words[12] = (first & 0xf_ffff) << 32;
    Some(Layout { l3: L3, l4: L3 + 40, network: Network::Ipv6, protocol: header[6], rare: true, source_routed: false })
}

#[inline(always)]
fn usual_link<const L3: u16>(frame: &[u8], kind: u16, tcp_flags: u16, key: &mut FlowKey) -> Option<()> {
    let (tpid, tci) = if L3 == 14 { (0, 0) } else { (be16(frame, 12)?, be16(frame, 14)? | VLAN_PRESENT) };
    key.words[0] = be64(frame, 0)? & !0xffff | u64::from(kind);
    key.words[1] = be64(frame, 6)? & !0xffff | u64::from(tci);
    key.words[4] = u64::from(tpid) << 16 | u64::from(tcp_flags);
    Some(())
}

/// The TCP flags, if this is a whole TCP or UDP header.
#[inline(always)]
fn usual_transport(protocol: u8, transport: &[u8]) -> Option<u16> {
    match protocol {
        ip_protocol::UDP if transport.len() >= 8 => Some(0),
        ip_protocol::TCP => tcp_flags(transport),
        _ => None,
    }
}

/// `None` unless the whole TCP header is there.
#[inline(always)]
fn tcp_flags(segment: &[u8]) -> Option<u16> {
    let control = be16(segment, 12)?;
    (20..=segment.len()).contains(&(usize::from(control >> 12) * 4)).then_some(control & 0xfff)
}

#[inline(never)]
fn parse_any(packet: &[u8], packet_type: u32, vlan_limit: u8, key: &mut FlowKey) -> Layout {
    key.words[FlowKey::COMMON_HEADER_WORDS].fill(0);
    key.set_packet_type(packet_type);
    let mut parser = Parser { packet, key, layout: Layout::default() };
    if packet_type == packet_type::ETHERNET {
        parser.ethernet(vlan_limit);
    } else if packet_type >> 16 == 1 {
        parser.key.set(KeyField::EthType, packet_type.into());
    }
    parser.network();
    parser.layout
}

/// Each step returns `None` where the packet stops making sense.
struct Parser<'a> {
    packet: &'a [u8],
    key: &'a mut FlowKey,
    layout: Layout,
}

impl Parser<'_> {
    fn ethernet(&mut self, vlan_limit: u8) -> Option<()> {
        let frame = self.packet;
        let mut kind = be16(frame, 12)?;
        self.key.set_eth_dst(MacAddr::read(frame, 0)?);
        self.key.set_eth_src(MacAddr::read(frame, 6)?);
        let mut at = ETHERNET_HEADER_LEN;
        let tags = [(KeyField::VlanTpid, KeyField::VlanTci), (KeyField::InnerVlanTpid, KeyField::InnerVlanTci)];
        for (depth, (tpid_field, tci_field)) in tags.into_iter().enumerate().take(vlan_limit.max(1).into()) {
            let (true, Some(tci), Some(next)) = (ether_type::is_vlan(kind), be16(frame, at), be16(frame, at + 2))
            else {
                break;
            };
            self.key.set(tpid_field, kind.into());
            self.key.set(tci_field, (tci | VLAN_PRESENT).into());
            self.layout.rare |= depth > 0;
            (kind, at) = (next, at + VLAN_TAG_LEN);
        }
        if kind < ether_type::MIN {
            // 802.2 with SNAP and a zero organization carries an Ethernet type (RFC 1042).
            kind = match (array(frame, at), be16(frame, at + 6)) {
                (Some([0xaa, 0xaa, 3, 0, 0, 0]), Some(inner)) => {
                    at += 8;
                    if inner >= ether_type::MIN { inner } else { ether_type::NONE }
                }
                _ => ether_type::NONE,
            };
        }
        self.key.set_eth_type(kind);
        self.layout.l3 = u16::try_from(at).ok()?;
        Some(())
    }

    fn network(&mut self) -> Option<()> {
        let body = self.packet.get(usize::from(self.layout.l3)..)?;
        match self.key.eth_type() {
            ether_type::IPV4 => self.ipv4(body),
            ether_type::IPV6 => self.ipv6(body),
            ether_type::ARP | ether_type::RARP => self.arp(body),
            ether_type::MPLS | ether_type::MPLS_MULTICAST => self.mpls(body),
            ether_type::NSH => self.nsh(body),
            ether_type::PBB => self.pbb(body),
            _ => None,
        }
    }

    fn found_rare(&mut self, network: Network) {
        self.layout.network = network;
        self.layout.rare = true;
    }

    fn ipv4(&mut self, body: &[u8]) -> Option<()> {
        let header: &[u8; 20] = body.first_chunk()?;
        let header_len = usize::from(header[0] & 15) * 4;
        let payload = body.get(header_len..usize::from(be16(header, 2)?)).filter(|_| header_len >= 20)?;
        self.layout.network = Network::Ipv4;
        self.key.words[KeyField::Ipv4Src.word()] = be64(header, 12)?;
        self.key.set_ip_tos(header[1]);
        self.key.set_ip_ttl(header[8]);
        self.key.set_ip_protocol(header[9]);
        let fragment = be16(header, 6)?;
        if fragment & 0x1fff != 0 {
            self.key.set_ip_fragment(fragment::ANY | fragment::LATER);
            return None;
        } else if fragment & 0x2000 != 0 {
            self.key.set_ip_fragment(fragment::ANY);
        }
        self.transport(payload, header_len)
    }

    fn ipv6(&mut self, body: &[u8]) -> Option<()> {
        let header: &[u8; 40] = body.first_chunk()?;
        let packet = body.get(..40 + usize::from(be16(header, 4)?))?;
        self.found_rare(Network::Ipv6);
        self.key.set_ipv6_src(Ipv6Addr::from(*array::<16>(header, 8)?));
        self.key.set_ipv6_dst(Ipv6Addr::from(*array::<16>(header, 24)?));
        let first = be32(header, 0)?;
        let headers = ExtensionHeaders::walk(packet)?;
        self.layout.source_routed = headers.is_source_routed();
        self.key.set_ipv6_extension_headers(headers.flags);
        self.key.set(KeyField::IpTos, (first >> 20).into());
        self.key.set_ipv6_label(first & 0xf_ffff);
        self.key.set_ip_ttl(header[7]);
        self.key.set_ip_protocol(headers.protocol);
        if headers.is_later_fragment() {
            self.key.set_ip_fragment(fragment::ANY | fragment::LATER);
            return None;
        } else if headers.fragment.is_some() {
            self.key.set_ip_fragment(fragment::ANY);
        }
        self.transport(&packet[headers.end..], headers.end)
    }

    /// `offset` is that of `payload` within the IP packet.
    fn transport(&mut self, payload: &[u8], offset: usize) -> Option<()> {
        let protocol = self.key.ip_protocol();
        let ports = || Some((be16(payload, 0)?, be16(payload, 2)?));
        let type_and_code = |least: usize| (payload.len() >= least).then(|| (payload[0].into(), payload[1].into()));
        let (source, destination) = match protocol {
            ip_protocol::TCP => {
                self.key.set_tcp_flags(tcp_flags(payload)?);
                ports()?
            }
            ip_protocol::UDP => ports().filter(|_| payload.len() >= 8)?,
            ip_protocol::SCTP => ports().filter(|_| payload.len() >= 12)?,
            ip_protocol::ICMP | ip_protocol::IGMP => type_and_code(8)?,
            ip_protocol::ICMPV6 => type_and_code(4)?,
            _ => (0, 0),
        };
        self.key.set_l4_src(source);
        self.key.set_l4_dst(destination);
        self.layout.l4 = u16::try_from(usize::from(self.layout.l3) + offset).ok()?;
        self.layout.protocol = protocol;
        if protocol == ip_protocol::ICMPV6 && self.layout.network == Network::Ipv6 {
            self.neighbor_discovery(payload);
        }
        Some(())
    }

    /// RFC 4861, 4.3 and 4.4.
    fn neighbor_discovery(&mut self, message: &[u8]) -> Option<()> {
        let header: &[u8; 24] = message.first_chunk().filter(|_| is_neighbor_discovery(message))?;
        self.key.set_nd_reserved(be32(header, 4)?);
        let mut addresses = [None; 2];
        for (at, kind) in link_layer_options(message) {
            if addresses[usize::from(kind - 1)].replace(MacAddr::read(message, at + 2)?).is_some() {
                // An option given twice could mean one thing here and another to the host.
                self.key.set_nd_options_type(0);
                return None;
            }
            if self.key.nd_options_type() == 0 {
                self.key.set_nd_options_type(kind);
            }
        }
        self.key.set(KeyField::NdTarget, number(&header[8..]));
        self.key.set_arp_sha(addresses[0].unwrap_or_default());
        self.key.set_arp_tha(addresses[1].unwrap_or_default());
        Some(())
    }

    fn arp(&mut self, body: &[u8]) -> Option<()> {
        let header: &[u8; 28] = body.first_chunk().filter(|header| header.starts_with(&[0, 1, 8, 0, 6, 4]))?;
        self.found_rare(Network::Arp);
        self.key.set_ip_protocol(if header[6] == 0 { header[7] } else { 0 });
        self.key.set(KeyField::ArpSha, number(&header[8..14]));
        self.key.set(KeyField::Ipv4Src, number(&header[14..18]));
        self.key.set(KeyField::ArpTha, number(&header[18..24]));
        self.key.set(KeyField::Ipv4Dst, number(&header[24..28]));
        Some(())
    }

    fn mpls(&mut self, body: &[u8]) -> Option<()> {
        for (index, field) in [KeyField::Mpls0, KeyField::Mpls1, KeyField::Mpls2].into_iter().enumerate() {
            let entry = be32(body, index * 4)?;
            self.found_rare(Network::Mpls);
            self.key.set(field, entry.into());
            if entry & mpls::BOTTOM != 0 {
                break;
            }
        }
        Some(())
    }

    /// RFC 8300, 2.2 to 2.5.
    fn nsh(&mut self, body: &[u8]) -> Option<()> {
        let base = be16(body, 0)?;
        let header = body.get(..usize::from(base & 0x3f) * 4).filter(|header| base >> 14 == 0 && header.len() >= 8)?;
        let md_type = header[2] & 15;
        if md_type == 1 {
            let context = header.get(8..).filter(|context| context.len() == 16)?;
            self.key.words[KeyField::NshC1.word()] = be64(context, 0)?;
            self.key.words[KeyField::NshC3.word()] = be64(context, 8)?;
        }
        self.found_rare(Network::Nsh);
        self.key.set(KeyField::NshFlags, (base >> 12 & 3).into());
        self.key.set(KeyField::NshTtl, (base >> 6 & 0x3f).into());
        self.key.set_nsh_md_type(md_type);
        self.key.set_nsh_next_protocol(header[3]);
        self.key.set(KeyField::NshSpi, number(&header[4..7]));
        self.key.set_nsh_si(header[7]);
        Some(())
    }

    /// The I-TAG of IEEE 802.1ah.
    fn pbb(&mut self, body: &[u8]) -> Option<()> {
        let tag = be32(body, 0)?;
        self.found_rare(Network::Pbb);
        self.key.set(KeyField::PbbUca, (tag >> 27 & 1).into());
        self.key.set_pbb_isid(tag);
        Some(())
    }
}

pub(crate) fn is_neighbor_discovery(message: &[u8]) -> bool {
    message.len() >= 24 && matches!(message, [NEIGHBOR_SOLICITATION | NEIGHBOR_ADVERTISEMENT, 0, ..])
}

/// The offset and type (1 for source, 2 for target) of each link-layer address option of a neighbor discovery message.
pub(crate) fn link_layer_options(message: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let len =
        |at: usize| Some(usize::from(*message.get(at + 1)?) * 8).filter(|&len| len > 0 && at + len <= message.len());
    std::iter::successors(Some(24), move |&at| Some(at + len(at)?))
        .filter(move |&at| len(at) == Some(8) && matches!(message[at], 1 | 2))
        .map(|at| (at, message[at]))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 4000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_quick_parser_agrees_with_the_general_one(
            mut frame in proptest::collection::vec(any::<u8>(), 100),
            (tagged, six, tcp) in any::<(bool, bool, bool)>(),
            length in 0..90u8,
            cut in 40..140usize,
        ) {
            let l3 = if tagged { 18 } else { 14 };
            frame[12..14].copy_from_slice(&[0x81, 0]);
            let protocol = if tcp { 6 } else { 17 };
            if six {
                frame[l3 - 2..l3].copy_from_slice(&[0x86, 0xdd]);
                frame[l3 + 4..l3 + 7].copy_from_slice(&[0, length / 2, protocol]);
            } else {
                frame[l3 - 2..l3 + 1].copy_from_slice(&[8, 0, 0x45]);
                frame[l3 + 2..l3 + 4].copy_from_slice(&[0, length]);
                frame[l3 + 6] &= 0xc0 | frame[0] & frame[1] & 0x20;
                frame[l3 + 7] = 0;
                frame[l3 + 9] = protocol;
            }
            frame.truncate(cut);
            let (mut quick, mut general) = (FlowKey::ZERO, FlowKey::ZERO);
            prop_assert_eq!(parse_headers(&frame, 0, 1, &mut quick), parse_any(&frame, 0, 1, &mut general));
            prop_assert_eq!(quick, general);
        }
    }
}
