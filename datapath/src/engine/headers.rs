//! Actions that add or remove a header.

use packet::protocol::{ETHERNET_HEADER_LEN, VLAN_TAG_LEN, ether_type, mpls, packet_type};
use packet::rewrite::Editor;
use packet::{KeyField, Layout, MAX_VLANS, Network, be16, be32, put16, put32};

use super::actions::Outcome;
use super::{Lane, Work};
use crate::retag::Retag;
use crate::{Action, DropReason, Frame};

/// Two addresses, the Ethernet type and the I-TAG.
const PBB_HEADER_LEN: usize = 18;

impl Work {
    #[inline(always)]
    pub(super) fn retag(&mut self, lane: &mut Lane, retag: Retag) -> Outcome {
        let Layout { l3, l4, .. } = lane.layout;
        if l3 == 0 {
            return if matches!(retag, Retag::Push(_)) { Err(DropReason::BadHeader) } else { Ok(()) };
        }
        let shift = retag.apply(self.writable(lane, VLAN_TAG_LEN)?).ok_or(DropReason::BadHeader)?;
        // Tags shift the other headers, which stay reachable even beyond the number of tags that parsing follows.
        lane.layout.l3 = l3.saturating_add_signed(shift).max(if shift < 0 { 14 } else { 0 });
        lane.layout.l4 = if l4 == 0 { 0 } else { l4.saturating_add_signed(shift) };
        Ok(())
    }

    pub(super) fn restructure(&mut self, lane: &mut Lane, action: &Action) -> Outcome {
        let (layout, kind) = (lane.layout, self.keys[lane.key].packet_type());
        let room = if let Action::PushNsh(header) = action { header.len() } else { PBB_HEADER_LEN };
        let kind = change(self.writable(lane, room)?, layout, kind, action).ok_or(DropReason::BadHeader)?;
        self.keys[lane.key].set_packet_type(kind);
        lane.flags &= !Lane::VERIFIED;
        self.reparse(lane, MAX_VLANS);
        Ok(())
    }
}

/// Returns the packet's new type, or `None` if the packet cannot take the action.
fn change(frame: &mut Frame, layout: Layout, kind: u32, action: &Action) -> Option<u32> {
    let (l3, ethernet) = (usize::from(layout.l3), kind == packet_type::ETHERNET);
    let retype = |frame: &mut Frame, ether_type: u16| {
        if ethernet {
            put16(frame.bytes_mut(), l3.checked_sub(2)?, ether_type);
        }
        Some(if ethernet { kind } else { packet_type::bare(ether_type) })
    };
    match *action {
        Action::PushMpls { ether_type, entry } => {
            put32(frame.insert(l3, 4)?, 0, entry);
            retype(frame, ether_type)
        }
        Action::PopMpls { ether_type } if layout.network == Network::Mpls => {
            frame.remove(l3, 4)?;
            retype(frame, ether_type)
        }
        Action::EncapMpls { ether_type, entry } => {
            put32(frame.insert(0, 4)?, 0, entry);
            Some(packet_type::bare(ether_type))
        }
        Action::DecapMpls { packet_type } if !ethernet => frame.remove(0, 4).map(|()| packet_type),
        Action::PushEthernet { source, destination } if !ethernet => {
            let header = frame.insert(0, ETHERNET_HEADER_LEN)?;
            header[..6].copy_from_slice(&destination.0);
            header[6..12].copy_from_slice(&source.0);
            header[12..].copy_from_slice(&kind.to_be_bytes()[2..]);
            Some(packet_type::ETHERNET)
        }
        Action::PopEthernet if ethernet => {
            let ether_type = be16(frame.bytes(), l3.checked_sub(2)?)?;
            frame.remove(0, l3).map(|()| packet_type::bare(ether_type))
        }
        Action::PushNsh(ref header) => {
            frame.insert(0, header.len())?.copy_from_slice(header);
            Some(packet_type::bare(ether_type::NSH))
        }
        Action::PopNsh if !ethernet && layout.network == Network::Nsh => {
            // RFC 8300, 9.1.6.
            let inner = match frame.bytes()[3] {
                1 => packet_type::bare(ether_type::IPV4),
                2 => packet_type::bare(ether_type::IPV6),
                3 => packet_type::ETHERNET,
                4 => packet_type::bare(ether_type::NSH),
                5 => packet_type::bare(ether_type::MPLS),
                _ => return None,
            };
            frame.remove(0, usize::from(frame.bytes()[1] & 0x3f) * 4).map(|()| inner)
        }
        Action::PushPbb { tag } if ethernet => {
            let addresses: [u8; 12] = *frame.bytes().first_chunk()?;
            let header = frame.insert(0, PBB_HEADER_LEN)?;
            header[..12].copy_from_slice(&addresses);
            put16(header, 12, ether_type::PBB);
            put32(header, 14, tag);
            Some(kind)
        }
        Action::PopPbb if layout.network == Network::Pbb && frame.len() >= l3 + 4 + ETHERNET_HEADER_LEN => {
            frame.remove(0, l3 + 4).map(|()| kind)
        }
        Action::CopyTtlIn | Action::CopyTtlOut => {
            copy_ttl(frame.bytes_mut(), layout, *action == Action::CopyTtlIn);
            Some(kind)
        }
        // There is no such header to take off.
        Action::PopMpls { .. } | Action::PopEthernet | Action::PushEthernet { .. } => Some(kind),
        _ => None,
    }
}

fn copy_ttl(packet: &mut [u8], layout: Layout, inwards: bool) -> Option<()> {
    let outer = usize::from(layout.l3);
    let entry = be32(packet, outer).filter(|_| layout.network == Network::Mpls)?;
    let (network, offset) = match (entry & mpls::BOTTOM != 0, packet.get(outer + 4)? >> 4) {
        (false, _) => (Network::Mpls, 3),
        (true, 4) => (Network::Ipv4, 8),
        (true, 6) => (Network::Ipv6, 7),
        _ => return None,
    };
    let inner_ttl = *packet.get(outer + 4 + offset)?;
    if inwards {
        let field = if network == Network::Mpls { KeyField::Mpls0 } else { KeyField::IpTtl };
        let inner = Layout { l3: layout.l3.checked_add(4)?, network, ..Layout::default() };
        Editor::new(packet, inner, false).set(field, entry.into(), mpls::TTL.into());
    } else {
        packet[outer + 3] = inner_ttl;
    }
    Some(())
}
