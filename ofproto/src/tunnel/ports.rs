//! Which packets are tunnel packets, and the port on which each arrives.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use datapath::{Action, PortId, TunnelHeader, TunnelKind};
use imbl::OrdMap;
use openflow::PortNo;
use packet::protocol::packet_type;
use packet::{FlowKey, KeyField};

use super::{Key, Listener, LocalAddress, Payload, TunnelConfig};
use crate::id::BridgeId;

/// A listener's ports in the datapath.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenerPorts {
    /// Inner packets seem to come from this one.
    pub inner: PortId,
    /// Exchanges outer packets with the host's IP stack.
    pub host: Option<PortId>,
}

/// An internal port with IP addresses. Tunnel packets to and from those bypass the host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub name: Arc<str>,
    pub bridge: BridgeId,
    pub port: PortNo,
    pub addresses: Vec<IpAddr>,
    /// No port of the bridge takes a longer IP packet.
    pub largest_mtu: u32,
}

/// The packets that a port takes. `None` is any.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Selector {
    protocol: (TunnelKind, u16),
    remote: Option<IpAddr>,
    local: LocalAddress,
    key: Option<u64>,
    payload: Payload,
}

impl From<&TunnelConfig> for Selector {
    fn from(config: &TunnelConfig) -> Self {
        let key = match config.in_key {
            Key::None => Some(0),
            Key::Flow => None,
            Key::Fixed(key) => Some(key),
        };
        let TunnelConfig { listener, remote, local, payload, .. } = *config;
        Self { protocol: listener.protocol(), remote, local, key, payload }
    }
}

/// What a listener's datapath port delivers.
pub(crate) enum Input {
    Inner(Listener),
    /// Packets whose next step is this action, which takes off their outer headers.
    Outer(Listener, Action),
}

/// The tunnels' part of a snapshot.
#[derive(Clone, Default)]
pub struct Tunnels {
    ports: OrdMap<Selector, (BridgeId, PortNo)>,
    users: OrdMap<Listener, usize>,
    pub(crate) listeners: Arc<BTreeMap<Listener, ListenerPorts>>,
    pub(crate) endpoints: Arc<BTreeMap<PortId, Endpoint>>,
    pub(crate) source_ports: Option<(u16, u16)>,
}

/// The source and destination of the tunnel that a packet left.
pub(crate) fn addresses_of(key: &FlowKey) -> (IpAddr, IpAddr) {
    if key.tunnel_ipv4_dst().is_unspecified() {
        (key.tunnel_ipv6_src().into(), key.tunnel_ipv6_dst().into())
    } else {
        (key.tunnel_ipv4_src().into(), key.tunnel_ipv4_dst().into())
    }
}

impl Tunnels {
    /// Does nothing if another port takes the same packets.
    pub(crate) fn add(&mut self, config: &TunnelConfig, place: (BridgeId, PortNo)) {
        if self.holder(config).is_none() {
            self.ports.insert(config.into(), place);
            *self.users.entry(config.listener).or_default() += 1;
        }
    }

    pub(crate) fn remove(&mut self, config: &TunnelConfig, place: (BridgeId, PortNo)) {
        if self.holder(config) == Some(place) {
            self.ports.remove(&Selector::from(config));
            if let Some(others @ 1..) = self.users.remove(&config.listener).map(|users| users - 1) {
                self.users.insert(config.listener, others);
            }
        }
    }

    /// The port that takes the packets which `config` asks for.
    pub(crate) fn holder(&self, config: &TunnelConfig) -> Option<(BridgeId, PortNo)> {
        self.ports.get(&Selector::from(config)).copied()
    }

    /// The Bareudp ports that read the UDP port of `config` as another type of payload.
    pub(crate) fn rivals(&self, config: &TunnelConfig) -> impl Iterator<Item = (BridgeId, PortNo)> {
        let (kind, udp_port) = config.listener.protocol();
        let is_rival = move |other| matches!((kind, other), (TunnelKind::Bareudp(own), (TunnelKind::Bareudp(other), port)) if own != other && port == udp_port);
        let ports = self.users.keys().any(|each| is_rival(each.protocol())).then_some(&self.ports);
        ports.into_iter().flatten().filter(move |(each, _)| is_rival(each.protocol)).map(|(_, place)| *place)
    }

    /// The listeners that ports need, each with the number of those ports.
    pub fn listeners_in_use(&self) -> impl Iterator<Item = (Listener, usize)> {
        self.users.iter().map(|(listener, users)| (*listener, *users))
    }

    /// The first and last UDP source port of outer packets.
    pub fn source_ports(&self) -> (u16, u16) {
        self.source_ports.unwrap_or(TunnelHeader::DEFAULT_SOURCE_PORTS)
    }

    pub(crate) fn input(&self, port: PortId) -> Option<Input> {
        self.listeners.iter().find_map(|(listener, ports)| match port {
            _ if port == ports.inner => Some(Input::Inner(*listener)),
            _ if Some(port) == ports.host => self
                .pop(false, |each| each.shares_sockets_with(*listener))
                .map(|(_, action)| Input::Outer(*listener, action)),
            _ => None,
        })
    }

    /// The action that ends a tunnel for one of the listeners that take a clear packet, and that listener.
    pub(crate) fn pop(&self, is_ipv6: bool, mut takes: impl FnMut(Listener) -> bool) -> Option<(Listener, Action)> {
        let mut best = |is_erspan: bool| {
            let alike = self.listeners.iter().filter(|(each, _)| (each.kind == TunnelKind::Erspan) == is_erspan);
            let found = alike
                .filter(|(each, _)| !each.is_ipsec && takes(**each))
                .min_by_key(|(each, _)| each.is_ip6 != is_ipv6);
            found.map(|(each, ports)| (*each, ports.inner))
        };
        let (other, erspan) = (best(false), best(true));
        let (listener, port) = other.or(erspan)?;
        let erspan = other.and(erspan).map(|(_, port)| port);
        Some((listener, Action::PopTunnel { kind: listener.kind, port, erspan }))
    }

    /// Where inner packets seem to come from if they reached this listener's sockets through IPsec.
    pub(crate) fn ipsec_input(&self, clear: Listener) -> Option<PortId> {
        let mut listeners = self.listeners.iter();
        listeners
            .find(|(each, _)| each.is_ipsec && each.clear().shares_sockets_with(clear))
            .map(|(_, ports)| ports.inner)
    }

    /// Whether inner packets seem to come from this datapath port.
    pub(crate) fn is_listener(&self, port: PortId) -> bool {
        matches!(self.input(port), Some(Input::Inner(_)))
    }

    pub(crate) fn endpoint_named(&self, name: &str) -> Option<&Endpoint> {
        self.endpoints.values().find(|endpoint| &*endpoint.name == name)
    }

    /// The tunnel port on which a packet with this datapath key enters its bridge.
    pub fn arrival(&self, key: &FlowKey) -> Option<(BridgeId, PortNo)> {
        let Input::Inner(listener) = self.input(PortId(key.in_port()))? else { return None };
        self.find(listener, key, &mut key.clone())
    }

    /// The most specific port for an inner packet: the key counts most, then the far end, then this end.
    pub(crate) fn find(&self, listener: Listener, key: &FlowKey, mask: &mut FlowKey) -> Option<(BridgeId, PortNo)> {
        let (source, destination) = addresses_of(key);
        [KeyField::TunnelId, KeyField::TunnelIpv4Src, KeyField::TunnelIpv4Dst]
            .into_iter()
            .for_each(|field| mask.cover(field));
        if source.is_ipv6() {
            [KeyField::TunnelIpv6Src, KeyField::TunnelIpv6Dst].into_iter().for_each(|field| mask.cover(field));
        }
        let payload = if key.packet_type() == packet_type::ETHERNET { Payload::Ethernet } else { Payload::Network };
        let protocol = listener.protocol();
        for key in [Some(key.tunnel_id()), None] {
            for remote in [Some(source), None] {
                for local in [LocalAddress::Fixed(destination), LocalAddress::Any, LocalAddress::Flow] {
                    let port = |payload| self.ports.get(&Selector { protocol, remote, local, key, payload });
                    if let Some(place) = port(payload).or_else(|| port(Payload::Any)) {
                        return Some(*place);
                    }
                }
            }
        }
        None
    }
}
