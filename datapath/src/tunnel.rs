//! Puts on and takes off the outer headers of VXLAN (RFC 7348), Geneve (RFC 8926) and GRE (RFC 2784 and 2890).

use std::sync::atomic::Ordering::Relaxed;

use packet::protocol::{ETHERNET_HEADER_LEN, ether_type, ip_protocol, packet_type, tunnel_flag};
use packet::rewrite::{ip_addresses, ip_end};
use packet::{FlowKey, KeyField, Layout, Network, Offload, be16, be32, checksum, put16, put32};

use crate::{Frame, TunnelHeader, TunnelKind};

const GRE_CHECKSUM: u16 = 0x8000;
const GRE_KEY: u16 = 0x2000;
const GRE_SEQUENCE: u16 = 0x1000;

const VXLAN_POLICY: u8 = 0x80;
const VXLAN_HAS_ID: u8 = 0x08;
const VXLAN_NEXT_PROTOCOL: u8 = 0x04;

/// Encapsulates a finished packet whose flow has `hash`, and returns the outer layout.
#[inline(always)]
pub(crate) fn push(frame: &mut Frame, header: &TunnelHeader, hash: u32) -> Option<Layout> {
    if let Some(max_len) = header.max_len {
        frame.truncate(max_len as usize);
    }
    frame.insert(0, header.bytes.len())?;
    // The usual sizes are constants here, which turns the copy into a few moves and spares most range checks.
    match (header.l3, header.l4, header.bytes.len()) {
        (14, 34, 50) => fill_in(frame, header, &header.bytes[..50], (14, 34), hash),
        (14, 34, 58) => fill_in(frame, header, &header.bytes[..58], (14, 34), hash),
        (l3, l4, _) => fill_in(frame, header, &header.bytes, (l3.into(), l4.into()), hash),
    }
}

#[inline(always)]
fn fill_in(
    frame: &mut Frame,
    header: &TunnelHeader,
    template: &[u8],
    (l3, l4): (usize, usize),
    hash: u32,
) -> Option<Layout> {
    let packet = frame.bytes_mut();
    packet.get_mut(..template.len())?.copy_from_slice(template);
    let ip_len = u16::try_from(packet.len().checked_sub(l3)?).ok()?;
    let network = if template.get(l3)? >> 4 == 4 {
        // Summed from the template, since reading what was just written would wait for the stores.
        let words: &[u8; 20] = template.get(l3..)?.first_chunk()?;
        let sum: u64 = words.as_chunks::<4>().0.iter().map(|word| u64::from(u32::from_be_bytes(*word))).sum();
        let sum = sum - u64::from(be16(words, 2)?) - u64::from(be16(words, 10)?) + u64::from(ip_len);
        put16(packet, l3 + 2, ip_len);
        put16(packet, l3 + 10, checksum::finish(sum));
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
    let (first, last) = header.source_ports;
    let port = u64::from(first) + ((u64::from(hash) * (u64::from(last.wrapping_sub(first)) + 1)) >> 32);
    put16(packet, l4, u16::try_from(port).ok()?);
    put16(packet, l4 + 4, ip_len.checked_sub(u16::try_from(l4.checked_sub(l3)?).ok()?)?);
    if be16(template, l4 + 6)? != 0 {
        put16(packet, l4 + 6, 0);
        let sum = udp_checksum(packet, layout)?;
        put16(packet, l4 + 6, if sum == 0 { 0xffff } else { sum });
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
    let pseudo = checksum::pseudo_header(ip_addresses(packet, layout)?, ip_protocol::UDP, datagram.len());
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
        if checksum::of(packet.get(l3..l4)?) != 0 {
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
    key.set_packet_type(if ethernet { packet_type::ETHERNET } else { packet_type::bare(inner) });
    if usize::from(frame.offload.checksum_start) < l4 + len {
        // Whatever was left undone belonged to the outer headers.
        (!frame.offload.is_aggregate()).then_some(())?;
        frame.offload = Offload::NONE;
    }
    frame.remove(0, l4 + len)
}

/// Where the inner packet starts in what follows a UDP header or in a GRE packet, and its packet type.
pub(crate) fn inner_packet(kind: TunnelKind, header: &[u8]) -> Option<(usize, u32)> {
    let (mut key, mut flags) = (FlowKey::ZERO, 0);
    let (len, inner) = match kind {
        TunnelKind::Vxlan => read_vxlan(header, &mut key)?,
        TunnelKind::Geneve => read_geneve(header, &mut key, &mut flags)?,
        TunnelKind::Gre => read_gre(header, true, &mut key, &mut flags)?,
    };
    Some((
        len,
        if inner == ether_type::TRANSPARENT_BRIDGING { packet_type::ETHERNET } else { packet_type::bare(inner) },
    ))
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
