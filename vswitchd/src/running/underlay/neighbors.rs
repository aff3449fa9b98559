//! Resolves a next hop's Ethernet address.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Instant;

use datapath::notation::compose;
use drivers::netlink;
use ofproto::Switch;
use ofproto::tunnel::NextHop;
use openflow::{Action, Match, PortNo};
use packet::protocol::{NEIGHBOR_SOLICITATION, ether_type, ip_protocol};
use packet::{FlowKey, MacAddr};

use super::Underlay;
use crate::running::interfaces::Interfaces;

const ARP_REQUEST: u8 = 1;
/// The solicited-node multicast groups, less their last 24 bits (RFC 4291, 2.7.1).
const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);

impl Underlay {
    /// The kernel asks for its own interfaces. For a simulated one the switch does, and snoops the answer.
    pub(super) fn resolve(&self, hop: &NextHop, switch: &Switch, interfaces: &Interfaces, now: Instant) -> Option<()> {
        let interface = interfaces.get(&hop.device)?;
        let state = interface.device.as_ref()?.state;
        if !self.simulated_addresses.contains_key(&*hop.device) {
            let known = netlink::neighbor(state.ifindex, hop.address).filter(|known| known.mac.is_some());
            if let Some(known) = known {
                switch.shared().neighbors().follow(hop, known.mac, known.stale, now);
            }
            if known.is_none_or(|known| known.stale)
                && let Err(error) = netlink::use_neighbor(state.ifindex, hop.address)
            {
                log::debug!("{}: cannot resolve {} ({error})", hop.device, hop.address);
            }
            return Some(());
        }
        let own = self.addresses.get(&*hop.device)?.iter().filter(|own| own.address.is_ipv4() == hop.address.is_ipv4());
        let frame = request(state.mac, own.min_by_key(|own| !own.contains(hop.address))?.address, hop.address)?;
        let translator = switch.translator();
        let flow = translator.injected_flow(interface.bridge, interface.attached?, &Match::default(), &frame).ok()?;
        translator.packet_out(interface.bridge, &flow, &[Action::Output { port: PortNo::TABLE, max_len: 0 }], &frame);
        Some(())
    }
}

/// An ARP request or a neighbour solicitation.
fn request(mac: MacAddr, source: IpAddr, target: IpAddr) -> Option<Vec<u8>> {
    let mut key = FlowKey::ZERO;
    key.set_eth_src(mac);
    key.set_arp_sha(mac);
    match (source, target) {
        (IpAddr::V4(source), IpAddr::V4(target)) => {
            key.set_eth_dst(MacAddr::BROADCAST);
            key.set_eth_type(ether_type::ARP);
            key.set_ip_protocol(ARP_REQUEST);
            key.set_ipv4_src(source);
            key.set_ipv4_dst(target);
        }
        (IpAddr::V6(source), IpAddr::V6(target)) => {
            let group = SOLICITED_NODES | Ipv6Addr::from_bits(target.to_bits() & 0xff_ffff);
            let [.., a, b, c, d] = group.octets();
            key.set_eth_dst(MacAddr([0x33, 0x33, a, b, c, d]));
            key.set_eth_type(ether_type::IPV6);
            key.set_ipv6_src(source);
            key.set_ipv6_dst(group);
            key.set_ip_ttl(u8::MAX);
            key.set_ip_protocol(ip_protocol::ICMPV6);
            key.set_l4_src(NEIGHBOR_SOLICITATION.into());
            key.set_nd_target(target);
        }
        _ => return None,
    }
    Some(compose(&key, None))
}
