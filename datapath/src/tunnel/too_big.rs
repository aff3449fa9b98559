//! The ICMP error for a packet that does not fit its tunnel (RFC 1191, 4 and RFC 4443, 3.2).
//!
//! As with Linux's tunnels, it seems to come through the tunnel from the packet's destination, since a switch has no
//! address of its own on the inner network.

use packet::protocol::{fragment, ip_protocol};
use packet::{FlowKey, KeyField, Layout, Network, be16, checksum, put16, put32};

use crate::notation::compose_with;
use crate::{TunnelHeader, TunnelKind};

const DONT_FRAGMENT: u16 = 0x4000;
const ICMP_HEADER_LEN: usize = 8;
/// ICMP's error messages, which get no error in return (RFC 1122, 3.2.2). ICMPv6's are those below 128.
const ICMP_ERRORS: [u16; 5] = [3, 4, 5, 11, 12];

/// What differs between IPv4 and IPv6.
struct Family {
    protocol: u8,
    kind: u16,
    code: u16,
    least_mtu: usize,
    /// Keeps the error within what every host accepts.
    longest_quote: usize,
}

const IPV4: Family = Family { protocol: ip_protocol::ICMP, kind: 3, code: 4, least_mtu: 68, longest_quote: 548 };
const IPV6: Family = Family { protocol: ip_protocol::ICMPV6, kind: 2, code: 0, least_mtu: 1280, longest_quote: 1232 };

/// `None` if the packet must not be answered.
fn family_of(packet: &[u8], key: &FlowKey, layout: Layout) -> Option<Family> {
    let (family, is_answered) = match layout.network {
        Network::Ipv4 => {
            let is_unicast = [key.ipv4_src(), key.ipv4_dst()]
                .iter()
                .all(|address| !address.is_multicast() && !address.is_broadcast() && !address.is_unspecified());
            let is_error = key.ip_protocol() == IPV4.protocol && ICMP_ERRORS.contains(&key.l4_src());
            let is_whole = be16(packet, usize::from(layout.l3) + 6)? & DONT_FRAGMENT != 0;
            (IPV4, is_unicast && is_whole && !is_error && key.ip_fragment() & fragment::LATER == 0)
        }
        Network::Ipv6 => {
            let is_unicast = [key.ipv6_src(), key.ipv6_dst()]
                .iter()
                .all(|address| !address.is_multicast() && !address.is_unspecified());
            let is_error = key.ip_protocol() == IPV6.protocol && layout.l4 != 0 && key.l4_src() < 128;
            (IPV6, is_unicast && !is_error)
        }
        _ => return None,
    };
    (is_answered && !key.eth_dst().is_multicast()).then_some(family)
}

/// The error for a packet that may have only `max_len` bytes. It has the same packet type and VLAN tags.
pub(crate) fn error_for(packet: &[u8], key: &FlowKey, layout: Layout, max_len: usize) -> Option<Vec<u8>> {
    let (family, l3) = (family_of(packet, key, layout)?, usize::from(layout.l3));
    let mtu = u16::try_from(max_len.checked_sub(l3).filter(|&mtu| mtu >= family.least_mtu)?).ok()?;
    let mut answer = key.clone();
    for (a, b) in [
        (KeyField::EthSrc, KeyField::EthDst),
        (KeyField::Ipv4Src, KeyField::Ipv4Dst),
        (KeyField::Ipv6Src, KeyField::Ipv6Dst),
    ] {
        answer.set(a, key.get(b));
        answer.set(b, key.get(a));
    }
    answer.set_ip_tos(0);
    answer.set_ip_ttl(64);
    answer.set_ip_fragment(0);
    answer.set_ip_protocol(family.protocol);
    answer.set_l4_src(family.kind);
    answer.set_l4_dst(family.code);
    let quote = packet.get(l3..packet.len().min(l3 + family.longest_quote))?;
    let mut error = compose_with(&answer, quote);
    let icmp = error.len().checked_sub(quote.len() + ICMP_HEADER_LEN)?;
    let sum = checksum::adjust(be16(&error, icmp + 2)?, checksum::difference(0, mtu.into()));
    put16(&mut error, icmp + 2, sum);
    put32(&mut error, icmp + 4, mtu.into());
    Some(error)
}

/// The headers that the far end would put on an answer.
pub(crate) fn reversed(header: &TunnelHeader) -> Option<TunnelHeader> {
    let (mut bytes, l3) = (header.bytes.clone(), usize::from(header.l3));
    let (start, len) = if bytes.get(l3)? >> 4 == 4 { (l3 + 12, 4) } else { (l3 + 8, 16) };
    bytes.get_mut(start..start + 2 * len)?.rotate_left(len);
    if header.kind == TunnelKind::Srv6 {
        // No segments are left.
        *bytes.get_mut(usize::from(header.l4) + 3)? = 0;
    }
    Some(TunnelHeader { bytes, sequence: None, limit: None, ..*header })
}
