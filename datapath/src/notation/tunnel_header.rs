//! Prints the outer headers that `tnl_push` adds.

use std::net::{Ipv4Addr, Ipv6Addr};

use packet::protocol::{ETHERNET_HEADER_LEN, ether_type};
use packet::{MacAddr, be16, be32};

use super::format_flow::geneve_options;
use crate::{TunnelHeader, TunnelKind};

const UDP_HEADER_LEN: usize = 8;

fn ip(header: &[u8]) -> Option<String> {
    if header.first()? >> 4 == 4 {
        let (source, destination) = (Ipv4Addr::from(be32(header, 12)?), Ipv4Addr::from(be32(header, 16)?));
        let (tos, ttl, protocol, fragment) = (header[1], header[8], header[9], be16(header, 6)?);
        let tos = super::value::hex(tos);
        return Some(format!(
            "ipv4(src={source},dst={destination},proto={protocol},tos={tos},ttl={ttl},frag={fragment:#x})"
        ));
    }
    let address = |at: usize| header.get(at..)?.first_chunk().map(|bytes: &[u8; 16]| Ipv6Addr::from(*bytes));
    let (source, destination, first) = (address(8)?, address(24)?, be32(header, 0)?);
    let (label, class, protocol, limit) = (first & 0xf_ffff, first >> 20 & 0xff, header[6], header[7]);
    Some(format!(
        "ipv6(src={source},dst={destination},label={label},proto={protocol},tclass={class:#x},hlimit={limit})"
    ))
}

fn udp(header: &[u8]) -> Option<String> {
    Some(format!("udp(src={},dst={},csum={:#x})", be16(header, 0)?, be16(header, 2)?, be16(header, 6)?))
}

fn geneve(header: &[u8]) -> Option<String> {
    let flags = [(0x80, "oam,"), (0x40, "crit,")]
        .into_iter()
        .filter(|(bit, _)| header.get(1).is_some_and(|flags| flags & bit != 0));
    let options = geneve_options(header.get(8..)?, None);
    let options = if options.is_empty() { options } else { format!(",options({options})") };
    Some(format!(
        "geneve({}vni={:#x}{options})",
        flags.map(|(_, name)| name).collect::<String>(),
        be32(header, 4)? >> 8
    ))
}

fn gre(header: &[u8]) -> Option<String> {
    let flags = be16(header, 0)?;
    let mut text = format!("gre((flags={flags:#x},proto={:#x})", be16(header, 2)?);
    let present =
        [(0x8000, "csum", 16), (0x2000, "key", 0), (0x1000, "seq", 0)].into_iter().filter(|(bit, ..)| flags & bit != 0);
    for (position, (_, name, shift)) in present.enumerate() {
        text += &format!(",{name}={:#x}", be32(header, 4 + 4 * position)? >> shift);
    }
    Some(text + ")")
}

/// `header` follows GRE's.
fn erspan(header: &[u8]) -> Option<String> {
    let (version, session) = (header.first()? >> 4, be16(header, 2)? & 0x3ff);
    let rest = match version {
        1 => format!("idx={:#x}", be32(header, 4)?),
        _ => be16(header, 10).map(|last| format!("dir={},hwid={:#x}", last >> 3 & 1, last >> 4 & 0x3f))?,
    };
    Some(format!("erspan(ver={version},sid={session:#x},{rest})"))
}

fn gtpu(header: &[u8]) -> Option<String> {
    let [flags, message] = header.first_chunk()?;
    Some(format!("gtpu(flags={flags:#x},msgtype={message},teid={:#x})", be32(header, 4)?))
}

fn srv6(header: &[u8]) -> Option<String> {
    let segments = header.get(8..)?.as_chunks::<16>().0.iter().rev();
    let segments: Vec<_> = segments.map(|bytes| Ipv6Addr::from(*bytes).to_string()).collect();
    Some(format!("srv6(segments_left={},segs({}))", header[3], segments.join(",")))
}

/// `None` if the header is cut short.
pub(super) fn format(header: &TunnelHeader) -> Option<String> {
    let (bytes, l3) = (&header.bytes, usize::from(header.l3));
    let transport = bytes.get(header.l4.into()..)?;
    let after_udp = transport.get(UDP_HEADER_LEN..).unwrap_or_default();
    let is_ipv4 = bytes.get(l3)? >> 4 == 4;
    // The numbers are Open vSwitch's, for its types of port.
    let (kind, tunnel) = match header.kind {
        TunnelKind::Gre => (if is_ipv4 { 3 } else { 109 }, gre(transport)?),
        TunnelKind::Erspan => (if is_ipv4 { 107 } else { 108 }, erspan(transport.get(8..)?)?),
        TunnelKind::Gtpu => (110, format!("{},{}", udp(transport)?, gtpu(after_udp)?)),
        TunnelKind::Bareudp(_) => (111, udp(transport)?),
        TunnelKind::Srv6 => (112, srv6(transport)?),
        TunnelKind::Vxlan => (
            4,
            format!("{},vxlan(flags={:#x},vni={:#x})", udp(transport)?, be32(after_udp, 0)?, be32(after_udp, 4)? >> 8),
        ),
        TunnelKind::Geneve => (5, format!("{},{}", udp(transport)?, geneve(after_udp)?)),
    };
    let (destination, source) = (MacAddr::read(bytes, 0)?, MacAddr::read(bytes, 6)?);
    let network = be16(bytes, l3.max(ETHERNET_HEADER_LEN) - 2).unwrap_or(ether_type::NONE);
    let ethernet = format!("eth(dst={destination},src={source},dl_type={network:#06x})");
    Some(format!("header(size={},type={kind},{ethernet},{},{tunnel})", bytes.len(), ip(bytes.get(l3..)?)?))
}
