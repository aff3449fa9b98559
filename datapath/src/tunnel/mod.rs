//! Puts on and takes off the outer headers of VXLAN (RFC 7348), Geneve (RFC 8926) and GRE (RFC 2784 and 2890).

pub(crate) mod too_big;

use std::sync::atomic::Ordering::Relaxed;

use packet::protocol::{ETHERNET_HEADER_LEN, ether_type, ip_protocol, packet_type, tunnel_flag};
use packet::rewrite::ip_end;
use packet::{FlowKey, KeyField, Layout, Network, Offload, be16, be32, checksum, put16, put32};

use crate::{Frame, TunnelHeader, TunnelKind};

const GRE_CHECKSUM: u16 = 0x8000;
const GRE_KEY: u16 = 0x2000;
const GRE_SEQUENCE: u16 = 0x1000;

const VXLAN_POLICY: u8 = 0x80;
const VXLAN_HAS_ID: u8 = 0x08;
const VXLAN_NEXT_PROTOCOL: u8 = 0x04;

/// The usual header, ready to put on: untagged IPv4 and UDP, and at most eight bytes of options.
#[derive(Debug, Clone)]
pub(crate) struct HeaderTemplate {
    pub len: usize,
    /// A longer frame needs [`push`].
    longest_frame: usize,
    /// The header's first and last bytes, which overlap. Fixed sizes make the copy a few moves.
    head: [u8; 48],
    tail: [u8; 16],
    ipv4_sum: u64,
    /// If there is to be a UDP checksum, the running sum of all under it that is the same for every packet.
    udp_sum: Option<u64>,
    source_ports: (u16, u16),
}

impl HeaderTemplate {
    pub fn new(header: &TunnelHeader) -> Option<Self> {
        let bytes = &*header.bytes;
        let udp = header.kind != TunnelKind::Gre && (header.l3, header.l4) == (14, 34);
        let fixed = checksum::pseudo_header(bytes.get(26..34)?, ip_protocol::UDP, 0) + u64::from(be16(bytes, 36)?);
        (udp && bytes.len() <= 64 && header.max_len.is_none()).then_some(Self {
            len: bytes.len(),
            longest_frame: header.limit.map_or(usize::MAX, |limit| limit.len.into()).min(65_000),
            head: *bytes.first_chunk()?,
            tail: *bytes.last_chunk()?,
            ipv4_sum: ipv4_sum(bytes, 14)?,
            udp_sum: (be16(bytes, 40)? != 0).then_some(checksum::add(fixed, bytes.get(42..)?)),
            source_ports: header.source_ports,
        })
    }

    /// Whether [`apply`](Self::apply) can do for this frame what [`push`] would.
    #[inline(always)]
    pub fn suits(&self, frame: &Frame) -> bool {
        frame.offload.is_none() && frame.headroom() >= self.len && frame.len() <= self.longest_frame
    }

    #[inline(always)]
    pub fn apply(&self, frame: &mut Frame, hash: u32) -> Option<()> {
        let ip_len = u16::try_from(frame.len() + self.len - 14).ok()?;
        let (port, udp_len) = (source_port(self.source_ports, hash), ip_len - 20);
        let udp_checksum = match self.udp_sum {
            // The length is in the pseudo-header too.
            Some(sum) => {
                nonzero(checksum::finish(checksum::add(sum + u64::from(port) + 2 * u64::from(udp_len), frame.bytes())))
            }
            None => 0,
        };
        let header = frame.insert(0, self.len)?;
        *header.last_chunk_mut()? = self.tail;
        let head: &mut [u8; 48] = header.first_chunk_mut()?;
        *head = self.head;
        put16(head, 16, ip_len);
        put16(head, 24, checksum::finish(self.ipv4_sum + u64::from(ip_len)));
        put16(head, 34, port);
        put16(head, 38, udp_len);
        put16(head, 40, udp_checksum);
        Some(())
    }
}

/// Zero means that there is no UDP checksum, so a computed zero is sent as all ones (RFC 768).
#[inline(always)]
fn nonzero(checksum: u16) -> u16 {
    if checksum == 0 { 0xffff } else { checksum }
}

/// The running sum of a template's IPv4 header, without its length and checksum.
fn ipv4_sum(template: &[u8], l3: usize) -> Option<u64> {
    let words = (0..20).step_by(2).filter(|&at| at != 2 && at != 10).map(|at| be16(template, l3 + at).map(u64::from));
    words.sum()
}

#[inline(always)]
fn source_port((first, last): (u16, u16), hash: u32) -> u16 {
    let step = (u64::from(hash) * (u64::from(last.wrapping_sub(first)) + 1)) >> 32;
    first.wrapping_add(u16::try_from(step & 0xffff).unwrap_or(0))
}

/// Encapsulates a finished packet whose flow has `hash`, and returns the outer layout.
pub(crate) fn push(frame: &mut Frame, header: &TunnelHeader, hash: u32) -> Option<Layout> {
    if let Some(max_len) = header.max_len {
        frame.truncate(max_len as usize);
    }
    frame.insert(0, header.bytes.len())?.copy_from_slice(&header.bytes);
    let (l3, l4, template) = (usize::from(header.l3), usize::from(header.l4), &*header.bytes);
    let packet = frame.bytes_mut();
    let ip_len = u16::try_from(packet.len().checked_sub(l3)?).ok()?;
    let network = if template.get(l3)? >> 4 == 4 {
        put16(packet, l3 + 2, ip_len);
        put16(packet, l3 + 10, checksum::finish(ipv4_sum(template, l3)? + u64::from(ip_len)));
        Network::Ipv4
    } else {
        put16(packet, l3 + 4, ip_len.checked_sub(40)?);
        Network::Ipv6
    };
    let protocol = if header.kind == TunnelKind::Gre { ip_protocol::GRE } else { ip_protocol::UDP };
    let layout = Layout { l3: header.l3, l4: header.l4, network, protocol, ..Layout::default() };
    if header.kind == TunnelKind::Gre {
        finish_gre(packet.get_mut(l4..)?, header)?;
        return Some(layout);
    }
    put16(packet, l4, source_port(header.source_ports, hash));
    put16(packet, l4 + 4, ip_len.checked_sub(u16::try_from(l4.checked_sub(l3)?).ok()?)?);
    if be16(template, l4 + 6)? != 0 {
        put16(packet, l4 + 6, 0);
        let sum = udp_checksum(packet, layout)?;
        put16(packet, l4 + 6, nonzero(sum));
    }
    Some(layout)
}

fn finish_gre(gre: &mut [u8], header: &TunnelHeader) -> Option<()> {
    let flags = be16(gre, 0)?;
    if flags & GRE_SEQUENCE != 0 {
        let number = header.sequence.as_ref().map_or(0, |next| next.fetch_add(1, Relaxed));
        put32(gre, 4 + 4 * (flags & (GRE_CHECKSUM | GRE_KEY)).count_ones() as usize, number);
    }
    if flags & GRE_CHECKSUM != 0 {
        put16(gre, 4, 0);
        put16(gre, 4, checksum::of(gre));
    }
    Some(())
}

fn udp_checksum(packet: &[u8], layout: Layout) -> Option<u16> {
    let datagram = packet.get(usize::from(layout.l4)..)?;
    let pseudo = checksum::pseudo_header_of(packet.get(layout.l3.into()..)?, ip_protocol::UDP, datagram.len())?;
    Some(checksum::finish(checksum::add(pseudo, datagram)))
}

/// Strips the outer headers, which `key` and `layout` describe, and sets the key's tunnel fields and packet type.
pub(crate) fn pop(frame: &mut Frame, layout: Layout, kind: TunnelKind, key: &mut FlowKey) -> Option<()> {
    let (l3, l4) = (usize::from(layout.l3), usize::from(layout.l4));
    if l4 == 0 || key.ip_fragment() != 0 {
        return None;
    }
    frame.truncate(ip_end(frame.bytes(), layout)?);
    let (packet, mut flags) = (frame.bytes(), 0);
    // An unfinished checksum shows that the packet never crossed a wire, and makes those over it look wrong.
    let trusted = frame.offload.checksum_start != 0;
    if layout.network == Network::Ipv4 {
        if !checksum::is_sound_ipv4_header(packet.get(l3..l4)?) {
            return None;
        }
        key.words[KeyField::TunnelIpv4Src.word()] = key.words[KeyField::Ipv4Src.word()];
    } else {
        key.set_tunnel_ipv6_src(key.ipv6_src());
        key.set_tunnel_ipv6_dst(key.ipv6_dst());
    }
    key.set_tunnel_tos(key.ip_tos());
    key.set_tunnel_ttl(key.ip_ttl());
    let (len, inner) = match (kind, layout.protocol) {
        (TunnelKind::Gre, ip_protocol::GRE) => read_gre(packet.get(l4..)?, trusted, key, &mut flags)?,
        (TunnelKind::Vxlan | TunnelKind::Geneve, ip_protocol::UDP) => {
            flags |= tunnel_flag::KEY;
            if be16(packet, l4 + 6)? != 0 {
                flags |= tunnel_flag::CHECKSUM;
                (trusted || udp_checksum(packet, layout)? == 0).then_some(())?;
            }
            let header = packet.get(l4 + 8..)?;
            key.set_tunnel_id((be32(header, 4)? >> 8).into());
            let (len, inner) = if kind == TunnelKind::Vxlan {
                read_vxlan(header, key)?
            } else {
                read_geneve(header, key, &mut flags)?
            };
            (8 + len, inner)
        }
        _ => return None,
    };
    let ethernet = inner == ether_type::TRANSPARENT_BRIDGING;
    if ethernet && frame.len() < l4 + len + ETHERNET_HEADER_LEN || inner < ether_type::MIN {
        return None;
    }
    key.set_tunnel_flags(flags);
    key.set_packet_type(packet_type_of(inner));
    if usize::from(frame.offload.checksum_start) < l4 + len {
        // Whatever was left undone belonged to the outer headers.
        (!frame.offload.is_aggregate()).then_some(())?;
        frame.offload = Offload::NONE;
    }
    frame.remove(0, l4 + len)
}

/// The Ethernet source that has the port to the host's IP stack send a packet with a firewall mark.
pub fn source_for_mark(mark: u32) -> packet::MacAddr {
    packet::MacAddr::from_u64(mark.into())
}

/// Where the inner packet starts in what follows a UDP header or in a GRE packet, and its packet type.
pub fn inner_packet(kind: TunnelKind, header: &[u8]) -> Option<(usize, u32)> {
    let (mut key, mut flags) = (FlowKey::ZERO, 0);
    let (len, inner) = match kind {
        TunnelKind::Vxlan => read_vxlan(header, &mut key)?,
        TunnelKind::Geneve => read_geneve(header, &mut key, &mut flags)?,
        TunnelKind::Gre => read_gre(header, true, &mut key, &mut flags)?,
    };
    Some((len, packet_type_of(inner)))
}

fn packet_type_of(inner: u16) -> u32 {
    if inner == ether_type::TRANSPARENT_BRIDGING { packet_type::ETHERNET } else { packet_type::bare(inner) }
}

// Each of these returns its header's length and the Ethernet type of what follows.

fn read_vxlan(header: &[u8], key: &mut FlowKey) -> Option<(usize, u16)> {
    let &[flags, policy_flags, _, next] = header.first_chunk().filter(|first| first[0] & VXLAN_HAS_ID != 0)?;
    if flags & VXLAN_NEXT_PROTOCOL != 0 {
        let types = [ether_type::IPV4, ether_type::IPV6, ether_type::TRANSPARENT_BRIDGING, ether_type::NSH];
        return Some((8, *types.get(usize::from(next.checked_sub(1)?))?));
    }
    if flags & VXLAN_POLICY != 0 {
        key.set_tunnel_gbp_flags(policy_flags);
        key.set_tunnel_gbp_id(be16(header, 2)?);
    }
    Some((8, ether_type::TRANSPARENT_BRIDGING))
}

fn read_geneve(header: &[u8], key: &mut FlowKey, flags: &mut u16) -> Option<(usize, u16)> {
    let &[version_and_len, control] = header.first_chunk().filter(|first| first[0] >> 6 == 0)?;
    let len = 8 + usize::from(version_and_len) * 4;
    key.set_tunnel_options(header.get(8..len)?);
    *flags |= if control & 0x80 != 0 { tunnel_flag::OAM } else { 0 };
    Some((len, be16(header, 2)?))
}

fn read_gre(gre: &[u8], trusted: bool, key: &mut FlowKey, flags: &mut u16) -> Option<(usize, u16)> {
    let present = be16(gre, 0).filter(|present| present & !(GRE_CHECKSUM | GRE_KEY | GRE_SEQUENCE) == 0)?;
    if present & GRE_CHECKSUM != 0 {
        *flags |= tunnel_flag::CHECKSUM;
        (trusted || checksum::of(gre) == 0).then_some(())?;
    }
    if present & GRE_KEY != 0 {
        *flags |= tunnel_flag::KEY;
        key.set_tunnel_id(be32(gre, if present & GRE_CHECKSUM != 0 { 8 } else { 4 })?.into());
    }
    Some((4 + 4 * present.count_ones() as usize, be16(gre, 2)?))
}
