//! Chooses addresses and ports for a translated connection, and applies them to packets.

use packet::rewrite::Editor;
use packet::{Layout, put16};

use super::Tuple;
use super::tuple::{Address, transport_checksum};
use crate::{Nat, NatSide};

/// Ports tried on each address, and addresses tried, before a connection is refused for want of a free one.
const PORT_ATTEMPTS: u32 = 256;
const ADDRESS_ATTEMPTS: u128 = 16;

/// What `original` may be translated to, best first.
pub(super) fn candidates(original: Tuple, nat: &Nat, side: NatSide) -> impl Iterator<Item = Tuple> {
    let end = usize::from(side == NatSide::Destination);
    let range = nat.addresses.filter(|(first, _)| !first.is_unspecified() && first.is_ipv6() == original.ipv6);
    let (first, last) =
        range.map_or((original.addresses[end], original.addresses[end]), |(first, last)| (first.into(), last.into()));
    let addresses = last.bits().saturating_sub(first.bits()).saturating_add(1);
    // One client keeps one address: towards every server if `persistent`, and otherwise towards each.
    let server = if nat.persistent { Address::default() } else { original.addresses[1] };
    let client = Tuple { addresses: [original.addresses[0], server], ..Tuple::default() }.hash(0);
    let salt = if nat.random { fastrand::u32(..) } else { original.hash(0) };
    let (ports, scatter) = (nat.ports, nat.random || nat.hash);
    (0..addresses.min(ADDRESS_ATTEMPTS)).flat_map(move |step| {
        let mut tuple = original;
        tuple.addresses[end] = Address::new(first.bits() + (u128::from(client) + step) % addresses);
        let destination_ports = ports.filter(|_| side == NatSide::Destination && tuple.has_ports());
        if let Some(range) = destination_ports {
            tuple.destination_port = choices(tuple.destination_port, range, scatter, salt).next().unwrap_or(range.0);
        }
        // Without a range, a source port moves only to avoid a clash, and a privileged one stays privileged.
        let usual = match tuple.source_port {
            _ if tuple.is_icmp() => (0, u16::MAX),
            port if !tuple.has_ports() => (port, port),
            0..512 => (tuple.source_port.min(1), 511),
            512..1024 => (512, 1023),
            _ => (1024, u16::MAX),
        };
        let source = side == NatSide::Source;
        let range = ports.filter(|_| source && tuple.has_ports()).unwrap_or(usual);
        choices(tuple.source_port, range, scatter && source, salt)
            .map(move |source_port| Tuple { source_port, ..tuple })
    })
}

/// The present port first, if it is in range and may be kept, and then others spread over the range.
fn choices(present: u16, (first, last): (u16, u16), scatter: bool, salt: u32) -> impl Iterator<Item = u16> {
    let count = u32::from(last.saturating_sub(first)) + 1;
    // A prime above any count visits each port once.
    let stride = if count <= PORT_ATTEMPTS { 1 } else { 104_729 };
    let others =
        (0..count.min(PORT_ATTEMPTS)).map(move |step| u32::from(first) + (salt % count + step * stride) % count);
    (!scatter && (first..=last).contains(&present))
        .then_some(present)
        .into_iter()
        .chain(others.filter_map(|port| port.try_into().ok()))
}

/// How a packet is to be changed.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Rewrite {
    /// It gets this tuple.
    Tuple(Tuple),
    /// It is an ICMP error, which gets the first tuple's addresses while the packet that it quotes gets the second.
    Error(Tuple, Tuple),
}

impl Rewrite {
    #[inline(always)]
    pub fn apply(&self, packet: &mut [u8], layout: Layout, partial: bool) {
        match self {
            Self::Tuple(tuple) => tuple.write(&mut Editor::new(packet, layout, partial)),
            Self::Error(outer, inner) => _ = rewrite_error(packet, layout, partial, outer, inner),
        }
    }

    /// Changes only the addresses, in a fragment whose payload is dealt with elsewhere.
    pub fn apply_to_fragment(&self, packet: &mut [u8], layout: Layout) {
        let (Self::Tuple(tuple) | Self::Error(tuple, _)) = self;
        tuple.write_addresses(&mut Editor::new(packet, Layout { l4: 0, protocol: 0, ..layout }, false));
    }
}

/// RFC 5508, 4.2.
fn rewrite_error(packet: &mut [u8], layout: Layout, partial: bool, outer: &Tuple, inner: &Tuple) -> Option<()> {
    outer.write_addresses(&mut Editor::new(packet, layout, partial));
    let l4 = usize::from(layout.l4);
    let quote = packet.get_mut(l4 + 8..)?;
    let (_, quoted_layout) = inner.quoted(quote)?;
    inner.write(&mut Editor::new(quote, quoted_layout, false));
    if !partial {
        // The tracker has verified this checksum, so computing it anew repairs nothing.
        put16(packet, l4 + 2, 0);
        let sum = transport_checksum(packet, layout)?;
        put16(packet, l4 + 2, sum);
    }
    Some(())
}
