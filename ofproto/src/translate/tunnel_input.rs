//! Outer packets that have reached their tunnel's end, and the inner packets that come out of them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use datapath::{Action, DropReason, PortId, Translation, TunnelKind};
use openflow::{PortNo, Prerequisite};
use packet::protocol::{ether_type, fragment, ip_protocol, packet_type};
use packet::{FlowKey, KeyField, MacAddr};

use super::run::{Run, note};
use crate::dependency::DependsOn;
use crate::id::BridgeId;
use crate::snapshot::{Port, PortKind, Snapshot};
use crate::tunnel::ecn::{CONGESTION, ECN, NOT_ECN_CAPABLE};
use crate::tunnel::{Endpoint, Input, NextHop, Payload, addresses_of};

const ARP_REPLY: u8 = 2;

/// What becomes of a packet from one of a listener's datapath ports.
pub(super) enum Arrival {
    /// It enters a bridge on this tunnel port.
    Port(BridgeId, PortNo),
    /// This one action is all that it needs.
    Action(Action),
}

/// `None` if the packet's port is no listener's.
#[cold]
pub(super) fn classify(snapshot: &Snapshot, key: &FlowKey, out: &mut Translation) -> Option<Arrival> {
    let input = snapshot.tunnels.input(PortId(key.in_port()))?;
    let mut depend = |on| out.dependencies.push(datapath::DependencyId::from(on).into());
    depend(DependsOn::Listeners);
    Some(match input {
        Input::Outer(listener, mut pop) => {
            let ipsec = snapshot.tunnels.ipsec_input(listener).inspect(|_| out.mask.cover(KeyField::EthDst));
            if let (Some(inner), Action::PopTunnel { port, .. }) = (ipsec, &mut pop)
                && key.eth_dst() == datapath::CAME_BY_IPSEC
            {
                *port = inner;
            }
            Arrival::Action(pop)
        }
        Input::Inner(listener) => {
            depend(DependsOn::tunnel_peer(Some(addresses_of(key).0)));
            depend(DependsOn::tunnel_peer(None));
            let found = snapshot.tunnels.find(listener, key, &mut out.mask);
            let found = found.filter(|&place| listener.is_ipsec || takes_clear(snapshot, place));
            found.map_or(Arrival::Action(Action::Drop(DropReason::NoTunnelPort)), |(bridge, port)| {
                Arrival::Port(bridge, port)
            })
        }
    })
}

fn takes_clear(snapshot: &Snapshot, (bridge, port): (BridgeId, PortNo)) -> bool {
    let tunnel = snapshot.bridges.get(&bridge).and_then(|bridge| bridge.ports.get(&port)?.tunnel());
    tunnel.is_some_and(|tunnel| !tunnel.config.listener.is_ipsec)
}

impl<'a> Run<'a> {
    /// Readies an inner packet for the flow tables, and says whether it may go on.
    pub fn leave_tunnel(&mut self, number: PortNo) -> bool {
        let Some(port @ Port { kind: PortKind::Tunnel(tunnel), .. }) = self.port(number) else { return false };
        self.stats.count(&port.received);
        if tunnel.config.listener.kind == TunnelKind::Geneve && !self.load_tunnel_options() {
            self.fail(DropReason::InvalidTunnelMetadata);
        }
        if tunnel.config.listener.kind == TunnelKind::Vxlan && !tunnel.config.group_policy {
            self.packet.assume(KeyField::TunnelGbpId, 0);
            self.packet.assume(KeyField::TunnelGbpFlags, 0);
        }
        if let Some(trace) = &mut self.trace {
            // Now it has its options as fields.
            trace.initial_flow = self.packet.flow().clone();
        }
        self.apply_tunnel_congestion();
        if tunnel.config.payload == Payload::Network
            && let Err(reason) = self.packet.encap_ethernet()
        {
            self.fail(reason);
        }
        self.capture_received(number);
        self.error.is_none()
    }

    /// Passes the outer header's mark of congestion on (RFC 6040, 4.2), and says whether the packet may go on.
    pub fn apply_tunnel_congestion(&mut self) -> bool {
        let is_tunneled = !addresses_of(&self.packet.flow().key).1.is_unspecified();
        if is_tunneled
            && self.packet.read_bits(KeyField::TunnelTos, ECN.into()) == CONGESTION.into()
            && self.holds(Prerequisite::Ip)
        {
            if self.packet.read_bits(KeyField::IpTos, ECN.into()) == NOT_ECN_CAPABLE.into() {
                note!(self, Warning, "the tunnel met congestion and the packet cannot carry ECN, dropping");
                self.fail(DropReason::Congestion);
                return false;
            }
            self.packet.write_bits(KeyField::IpTos, CONGESTION.into(), ECN.into());
        }
        true
    }

    fn load_tunnel_options(&mut self) -> bool {
        let len: u8 = self.packet.read_as(KeyField::TunnelOptionsLen);
        for word in FlowKey::TUNNEL_OPTION_WORDS.take(len.div_ceil(8).into()) {
            self.packet.consult_word(word, u64::MAX);
        }
        self.in_bridge.bridge.tlv_table.load_options(self.packet.pipeline_mut())
    }

    /// Looks at a packet on its way to an internal port that has addresses. Takes it, and says so, if it is a tunnel's.
    pub fn end_tunnel(&mut self, endpoint: &Endpoint, port: &Port) -> bool {
        self.depend(DependsOn::Listeners);
        let address = match self.packet.eth_type() {
            ether_type::IPV4 => KeyField::Ipv4Dst,
            ether_type::IPV6 if self.holds(Prerequisite::Nd) && self.packet.read(KeyField::ArpTha) != 0 => {
                let neighbor = Ipv6Addr::from_bits(self.packet.read(KeyField::NdTarget));
                self.snoop(endpoint, neighbor.into(), KeyField::ArpTha);
                return false;
            }
            ether_type::IPV6 => KeyField::Ipv6Dst,
            ether_type::ARP if self.is_arp_news(endpoint) => {
                let neighbor = Ipv4Addr::from_bits(self.packet.read_as(KeyField::Ipv4Src));
                self.snoop(endpoint, neighbor.into(), KeyField::ArpSha);
                return false;
            }
            _ => return false,
        };
        // Fragments are left to the host, which hands the whole packet back.
        let (protocol, is_ipv6) = (self.packet.ip_protocol(), address == KeyField::Ipv6Dst);
        if !(matches!(protocol, ip_protocol::UDP | ip_protocol::GRE) || is_ipv6 && TunnelKind::Srv6.uses(protocol))
            || self.packet.read_bits(KeyField::IpFragment, fragment::ANY.into()) != 0
            || self.packet.packet_type() != packet_type::ETHERNET
            || self.packet.has_vlan()
            || !self.packet.equals(KeyField::EthDst, port.mac.to_u64().into())
            || !self.is_for(endpoint, address)
        {
            return false;
        }
        let found = self.snapshot.tunnels.pop(is_ipv6, |listener| {
            listener.kind.uses(protocol)
                && (protocol != ip_protocol::UDP || self.packet.equals(KeyField::L4Dst, listener.udp_port.into()))
        });
        let Some((listener, pop)) = found else { return false };
        note!(self, Detail, "the tunnel ends here, and the inner packet arrives on {listener}");
        self.packet.emit(pop);
        true
    }

    /// Whether an ARP packet answers the endpoint, or is gratuitous, as a gateway's is after a fail-over.
    fn is_arp_news(&mut self, endpoint: &Endpoint) -> bool {
        if self.packet.ip_protocol() == ARP_REPLY && self.is_for(endpoint, KeyField::Ipv4Dst) {
            return true;
        }
        let sender = self.packet.read(KeyField::Ipv4Src);
        sender != 0 && self.packet.equals(KeyField::Ipv4Dst, sender) && !self.is_for(endpoint, KeyField::Ipv4Dst)
    }

    /// Whether an address field holds one of the endpoint's addresses.
    fn is_for(&mut self, endpoint: &Endpoint, field: KeyField) -> bool {
        endpoint.addresses.iter().any(|address| match (address, field) {
            (IpAddr::V4(address), KeyField::Ipv4Dst) => self.packet.equals(field, address.to_bits().into()),
            (IpAddr::V6(address), KeyField::Ipv6Dst) => self.packet.equals(field, address.to_bits()),
            _ => false,
        })
    }

    /// Learns from a neighbour's answer. Each answer renews the entry, so none is cached.
    fn snoop(&mut self, endpoint: &Endpoint, address: IpAddr, mac: KeyField) {
        self.packet.out.uncacheable = true;
        let mac = MacAddr::from_u64(self.packet.read_as(mac));
        if self.has_side_effects() && !self.packet.has_vlan() && !mac.is_zero() && !mac.is_multicast() {
            let shared = self.translator.shared();
            shared.neighbors().learn(&NextHop { device: endpoint.name.clone(), address }, mac, self.now);
            // The control thread has a timer to set.
            shared.datapath().wake();
        }
    }
}
