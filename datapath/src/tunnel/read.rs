//! Reads each kind of tunnel's own header into a key. Each reader returns its header's length and the Ethernet type of
//! what follows.

use packet::protocol::{GTPU_USER_DATA, ether_type, tunnel_flag};
use packet::{FlowKey, be16, be32, checksum};

use crate::{BarePayload, TunnelKind};

pub(super) const GRE_CHECKSUM: u16 = 0x8000;
pub(super) const GRE_KEY: u16 = 0x2000;
pub(super) const GRE_SEQUENCE: u16 = 0x1000;

const VXLAN_POLICY: u8 = 0x80;
const VXLAN_HAS_ID: u8 = 0x08;
const VXLAN_NEXT_PROTOCOL: u8 = 0x04;

/// In version 2: the frame type, which is zero for Ethernet, and whether a platform's own eight bytes follow.
const ERSPAN_FRAME_TYPE: u16 = 0x7c00;
const ERSPAN_SUBHEADER: u16 = 0x0001;

const GTPU_EXTENSIONS: u8 = 0x04;
/// Any of these flags adds four bytes: a sequence number, an N-PDU number and the first extension's type.
const GTPU_LONG_HEADER: u8 = 0x07;

/// `bytes` follow the outer IP and UDP headers. With `trusted`, no checksum is verified.
#[inline(always)]
pub(super) fn header(
    kind: TunnelKind,
    bytes: &[u8],
    trusted: bool,
    key: &mut FlowKey,
    flags: &mut u16,
) -> Option<(usize, u16)> {
    match kind {
        TunnelKind::Vxlan | TunnelKind::Geneve => {
            *flags |= tunnel_flag::KEY;
            key.set_tunnel_id((be32(bytes, 4)? >> 8).into());
            if kind == TunnelKind::Vxlan { vxlan(bytes, key) } else { geneve(bytes, key, flags) }
        }
        TunnelKind::Gre => gre(bytes, trusted, key, flags),
        TunnelKind::Erspan => erspan(bytes, trusted, key, flags),
        TunnelKind::Gtpu => gtpu(bytes, key, flags),
        TunnelKind::Srv6 | TunnelKind::Bareudp(BarePayload::Ip) => Some((0, ip_type(bytes)?)),
        TunnelKind::Bareudp(BarePayload::Mpls) => Some((0, ether_type::MPLS)),
        TunnelKind::Bareudp(BarePayload::EtherType(inner)) => {
            (!ether_type::is_ip(inner) || ip_type(bytes) == Some(inner)).then_some((0, inner))
        }
    }
}

fn ip_type(packet: &[u8]) -> Option<u16> {
    match packet.first()? >> 4 {
        4 => Some(ether_type::IPV4),
        6 => Some(ether_type::IPV6),
        _ => None,
    }
}

/// RFC 7348, 5.
fn vxlan(header: &[u8], key: &mut FlowKey) -> Option<(usize, u16)> {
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

/// RFC 8926, 3.4.
fn geneve(header: &[u8], key: &mut FlowKey, flags: &mut u16) -> Option<(usize, u16)> {
    let &[version_and_len, control] = header.first_chunk().filter(|first| first[0] >> 6 == 0)?;
    let len = 8 + usize::from(version_and_len) * 4;
    key.set_tunnel_options(header.get(8..len)?);
    *flags |= if control & 0x80 != 0 { tunnel_flag::OAM } else { 0 };
    Some((len, be16(header, 2)?))
}

/// RFC 2784 and 2890.
fn gre(gre: &[u8], trusted: bool, key: &mut FlowKey, flags: &mut u16) -> Option<(usize, u16)> {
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

pub(crate) fn is_erspan(gre: &[u8]) -> bool {
    matches!(be16(gre, 2), Some(ether_type::ERSPAN_1 | ether_type::ERSPAN_2))
}

/// Types II and III of draft-foschiano-erspan-03, 4.2 and 4.3. Type I has no sequence number, and no header of its own.
fn erspan(bytes: &[u8], trusted: bool, key: &mut FlowKey, flags: &mut u16) -> Option<(usize, u16)> {
    let (start, protocol) =
        gre(bytes, trusted, key, flags).filter(|_| be16(bytes, 0).unwrap_or(0) & GRE_SEQUENCE != 0)?;
    let header = bytes.get(start..)?;
    let version = header.first()? >> 4;
    let len = match (protocol, version) {
        (ether_type::ERSPAN_1, 1) => {
            key.set_tunnel_erspan_index(be32(header, 4)? & 0xf_ffff);
            8
        }
        (ether_type::ERSPAN_2, 2) => {
            let last = be16(header, 10).filter(|last| last & ERSPAN_FRAME_TYPE == 0)?;
            key.set_tunnel_erspan_hardware_id((last >> 4 & 0x3f) as u8);
            key.set_tunnel_erspan_direction((last >> 3 & 1) as u8);
            if last & ERSPAN_SUBHEADER == 0 { 12 } else { 20 }
        }
        _ => return None,
    };
    *flags |= tunnel_flag::KEY;
    key.set_tunnel_id((be16(header, 2)? & 0x3ff).into());
    key.set_tunnel_erspan_version(version);
    Some((start + len, ether_type::TRANSPARENT_BRIDGING))
}

/// 3GPP TS 29.281, 5.1 and 5.2. Extension headers are skipped. Signalling has no packet inside.
fn gtpu(header: &[u8], key: &mut FlowKey, flags: &mut u16) -> Option<(usize, u16)> {
    // Version 1, and not GTP'.
    let &[first, message] = header.first_chunk().filter(|first| first[0] >> 4 == 3)?;
    key.set_tunnel_id(be32(header, 4)?.into());
    *flags |= if key.tunnel_id() != 0 { tunnel_flag::KEY } else { 0 };
    key.set_tunnel_gtpu_flags(first);
    key.set_tunnel_gtpu_type(message);
    if message != GTPU_USER_DATA {
        return Some((0, ether_type::NONE));
    }
    let mut len = if first & GTPU_LONG_HEADER == 0 { 8 } else { 12 };
    // Each extension starts with its length in words, and ends with the type of the next.
    while first & GTPU_EXTENSIONS != 0 && *header.get(len - 1)? != 0 {
        len += 4 * usize::from(*header.get(len).filter(|&&words| words != 0)?);
    }
    Some((len, ip_type(header.get(len..)?)?))
}
