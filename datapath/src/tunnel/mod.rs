//! Puts on and takes off the outer headers of every kind of tunnel.

mod read;
pub(crate) mod too_big;

use std::sync::atomic::Ordering::Relaxed;

use packet::protocol::{ETHERNET_HEADER_LEN, GTPU_USER_DATA, ether_type, ip_protocol, packet_type, tunnel_flag};
use packet::rewrite::ip_end;
use packet::{FlowKey, KeyField, Layout, Network, Offload, be16, be32, checksum, put16, put32};

use crate::clock::Nanos;
use crate::{FlowLabel, Frame, TunnelHeader, TunnelKind};
pub(crate) use read::is_erspan;
use read::{GRE_CHECKSUM, GRE_KEY, GRE_SEQUENCE};

const FLOW_LABEL: u32 = 0xf_ffff;
const ERSPAN_TRUNCATED: u16 = 0x0400;
/// The unit of ERSPAN's timestamps, at granularity 0.
const ERSPAN_TICK: Nanos = 100_000;

/// The usual header, ready to put on: untagged IPv4, UDP and VXLAN or Geneve, with at most eight bytes of options.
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
        let udp = matches!(header.kind, TunnelKind::Vxlan | TunnelKind::Geneve) && (header.l3, header.l4) == (14, 34);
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
pub(crate) fn push(frame: &mut Frame, header: &TunnelHeader, hash: u32, now: Nanos) -> Option<Layout> {
    let cut = header.max_len.map(|max_len| max_len as usize).filter(|&max_len| max_len < frame.len());
    if let Some(max_len) = cut {
        frame.truncate(max_len);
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
    let mut layout = Layout { l3: header.l3, l4: header.l4, network, protocol: ip_protocol::UDP, ..Layout::default() };
    match header.kind {
        TunnelKind::Gre | TunnelKind::Erspan => {
            if header.kind == TunnelKind::Erspan {
                finish_erspan(packet.get_mut(l4 + 8..template.len())?, cut.is_some(), now)?;
            }
            finish_gre(packet.get_mut(l4..)?, header)?;
            return Some(Layout { protocol: ip_protocol::GRE, ..layout });
        }
        TunnelKind::Srv6 => {
            (layout.l4, layout.protocol) = (template.len().try_into().ok()?, *template.get(l4)?);
            return finish_flow_label(packet, layout, hash).map(|()| layout);
        }
        // Its length leaves out its first eight bytes.
        TunnelKind::Gtpu => put16(packet, l4 + 10, packet.len().checked_sub(l4 + 16)?.try_into().ok()?),
        TunnelKind::Vxlan | TunnelKind::Geneve | TunnelKind::Bareudp(_) => {}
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

fn finish_erspan(erspan: &mut [u8], is_cut: bool, now: Nanos) -> Option<()> {
    if is_cut {
        put16(erspan, 2, be16(erspan, 2)? | ERSPAN_TRUNCATED);
    }
    if erspan.first()? >> 4 == 2 {
        put32(erspan, 4, u32::try_from((now / ERSPAN_TICK) & u64::from(u32::MAX)).ok()?);
    }
    Some(())
}

fn finish_flow_label(packet: &mut [u8], outer: Layout, hash: u32) -> Option<()> {
    const COPY: u32 = FlowLabel::Copy as u32;
    const COMPUTE: u32 = FlowLabel::Compute as u32;
    let first = be32(packet, outer.l3.into())?;
    let label = match first & FLOW_LABEL {
        COPY if outer.protocol == ip_protocol::IPV6 => be32(packet, outer.l4.into()).unwrap_or(0),
        COMPUTE => hash,
        _ => 0,
    };
    put32(packet, outer.l3.into(), first & !FLOW_LABEL | label & FLOW_LABEL);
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
    if l4 == 0 || key.ip_fragment() != 0 || !kind.uses(layout.protocol) {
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
    let start = if kind.is_udp() { l4 + 8 } else { l4 };
    if kind.is_udp() && be16(packet, l4 + 6)? != 0 {
        flags |= tunnel_flag::CHECKSUM;
        (trusted || udp_checksum(packet, layout)? == 0).then_some(())?;
    }
    let (len, inner) = read::header(kind, packet.get(start..)?, trusted, key, &mut flags)?;
    key.set_tunnel_flags(flags);
    match kind {
        // This is not the packet's last segment, or it is not what its outer header says.
        TunnelKind::Srv6
            if layout.source_routed || (layout.protocol == ip_protocol::IPV4) != (inner == ether_type::IPV4) =>
        {
            return None;
        }
        // Signalling stays whole, for a controller to answer.
        TunnelKind::Gtpu if key.tunnel_gtpu_type() != GTPU_USER_DATA => return Some(()),
        _ => {}
    }
    let end = start + len;
    let ethernet = inner == ether_type::TRANSPARENT_BRIDGING;
    if ethernet && frame.len() < end + ETHERNET_HEADER_LEN || inner < ether_type::MIN {
        return None;
    }
    key.set_packet_type(packet_type_of(inner));
    if usize::from(frame.offload.checksum_start) < end {
        // Whatever was left undone belonged to the outer headers.
        (!frame.offload.is_aggregate()).then_some(())?;
        frame.offload = Offload::NONE;
    }
    frame.remove(0, end)
}

/// The Ethernet destination with which the port to the host's IP stack delivers a packet that came through IPsec.
pub const CAME_BY_IPSEC: packet::MacAddr = packet::MacAddr([0, 0, 0, 0, 0, 1]);

/// The Ethernet source that has the port to the host's IP stack send a packet with a firewall mark.
pub fn source_for_mark(mark: u32) -> packet::MacAddr {
    packet::MacAddr::from_u64(mark.into())
}

/// Where the inner packet starts in what follows the outer IP and UDP headers, and its packet type.
pub fn inner_packet(kind: TunnelKind, header: &[u8]) -> Option<(usize, u32)> {
    let kind = if kind.is_gre() { if is_erspan(header) { TunnelKind::Erspan } else { TunnelKind::Gre } } else { kind };
    let (len, inner) = read::header(kind, header, true, &mut FlowKey::default(), &mut 0)?;
    (len <= header.len() && inner >= ether_type::MIN).then_some((len, packet_type_of(inner)))
}

fn packet_type_of(inner: u16) -> u32 {
    if inner == ether_type::TRANSPARENT_BRIDGING { packet_type::ETHERNET } else { packet_type::bare(inner) }
}
