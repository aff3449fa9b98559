//! Output to a tunnel port.
//!
//! If the route leaves by one of the switch's internal ports and the next hop is known, the outer packet goes straight
//! through that port's bridge. Otherwise, and always for IPsec, the host's IP stack gets it, and routes, resolves and
//! queues it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use datapath::{Action, DropReason, PortId, TunnelHeader, TunnelKind, TunnelLimit};
use openflow::{PortNo, Prerequisite};
use packet::protocol::{packet_type, tunnel_flag};
use packet::{KeyField, MacAddr};

use super::run::{Run, note};
use super::working::Working;
use crate::dependency::DependsOn;
use crate::id::BridgeId;
use crate::snapshot::Port;
use crate::tunnel::ecn::{CONGESTION, ECN, ECN_CAPABLE};
use crate::tunnel::{
    Destination, Endpoint, Erspan, ErspanFields, Key, LocalAddress, NextHop, Outer, Payload, Route, Tunnel,
    TunnelConfig, addresses_of,
};

/// What ESP adds at least, with AES-GCM (RFC 4106). The host fragments a packet that grows by more and does not fit.
const ESP_OVERHEAD: u32 = 34;

/// Where an outer packet goes.
struct Path {
    underlay: Underlay,
    /// The outer Ethernet source and destination.
    macs: [MacAddr; 2],
    /// A longer outer packet would be lost.
    mtu: u32,
}

enum Underlay {
    Bridge(BridgeId, PortNo),
    Host(PortId),
}

fn erspan_fields(erspan: Erspan, packet: &mut Working<'_>) -> Option<ErspanFields> {
    let mut value = |fixed: Option<u32>, field| fixed.unwrap_or_else(|| packet.read_as(field));
    match value(erspan.version, KeyField::TunnelErspanVersion) {
        1 => Some(ErspanFields::Version1 { index: value(erspan.index, KeyField::TunnelErspanIndex) }),
        2 => Some(ErspanFields::Version2 {
            direction: value(erspan.direction, KeyField::TunnelErspanDirection),
            hardware_id: value(erspan.hardware_id, KeyField::TunnelErspanHardwareId),
        }),
        _ => None,
    }
}

impl<'a> Run<'a> {
    pub fn output_to_tunnel(&mut self, port: &'a Port, tunnel: &Tunnel, max_len: Option<u32>) {
        let config = &tunnel.config;
        let Some(destination) = self.destination(config) else { return };
        note!(self, Detail, "output to native tunnel");
        self.depend(DependsOn::Routes);
        self.depend(DependsOn::route(&destination));
        let Some(route) = self.translator.shared().routes().get(&destination) else {
            note!(self, Warning, "native tunnel routing failed");
            return self.lose_copy(DropReason::NoRoute);
        };
        let Some(Path { underlay, macs, mtu }) = self.find_path(config, &destination, &route) else { return };
        let addresses = [destination.source.unwrap_or(route.source), destination.address];

        self.capture_sent(port.number);
        let mut checkpoint = self.packet.checkpoint();
        if config.payload == Payload::Network && self.packet.packet_type() == packet_type::ETHERNET {
            self.packet.strip_ethernet();
        }
        let outer = self.outer(config, macs, addresses, max_len, self.datapath_port(&underlay));
        if let Some(mut header) = outer.header(tunnel) {
            self.limit(config, &mut header, mtu);
            self.stats.count(&port.sent);
            let overhead = header.bytes.len();
            self.packet.encapsulate(Arc::new(header), &outer.key(tunnel));
            match underlay {
                Underlay::Host(port) => self.packet.emit(Action::Output(port)),
                Underlay::Bridge(bridge, port) => {
                    note!(self, Detail, "tunneling from {} {} to {} {}", macs[0], addresses[0], macs[1], addresses[1]);
                    self.packet.assume(KeyField::PacketMark, destination.mark.into());
                    let (start, conntracked) = (self.stats.position(), std::mem::take(&mut self.conntracked));
                    self.cross_patch(bridge, port);
                    self.stats.lengthen_since(start, overhead);
                    self.conntracked = conntracked;
                }
            }
        } else {
            note!(self, Error, "the tunnel cannot carry this type of packet, or with these tunnel fields");
            self.lose_copy(DropReason::UnsupportedPacketType);
        }
        self.packet.restore(&mut checkpoint);
    }

    fn datapath_port(&self, underlay: &Underlay) -> PortId {
        match underlay {
            Underlay::Host(port) => *port,
            Underlay::Bridge(bridge, port) => {
                let mut endpoints = self.snapshot.tunnels.endpoints.iter();
                let found = endpoints.find(|(_, endpoint)| (endpoint.bridge, endpoint.port) == (*bridge, *port));
                found.map_or(PortId::NONE, |(device, _)| *device)
            }
        }
    }

    /// Counts a drop for this output alone. The packet's other outputs stand.
    fn lose_copy(&mut self, reason: DropReason) {
        self.packet.emit(Action::Clone(vec![Action::Drop(reason)]));
    }

    /// Keeps outer packets within `mtu`.
    fn limit(&self, config: &TunnelConfig, header: &mut TunnelHeader, mtu: u32) {
        let overhead = header.bytes.len() - usize::from(header.l3);
        let Ok(len) = u16::try_from((mtu as usize).saturating_sub(overhead)) else { return };
        if header.kind == TunnelKind::Erspan {
            // A mirror's copy is cut, as Linux does. The original may have arrived, so its sender must get no error.
            header.max_len = Some(header.max_len.unwrap_or(u32::MAX).min(len.into()));
        } else if header.max_len.is_none() {
            let ports = self.snapshot.tunnels.listeners.get(&config.listener);
            header.limit = ports.map(|ports| TunnelLimit { len, port: ports.inner });
        }
    }

    /// A flow's IPv4 tunnel address, or else its IPv6 one.
    fn flow_address(&mut self, ipv4: KeyField, ipv6: KeyField) -> Option<IpAddr> {
        let address = match self.packet.read_as::<u32>(ipv4) {
            0 => IpAddr::from(Ipv6Addr::from_bits(self.packet.read(ipv6))),
            bits => Ipv4Addr::from_bits(bits).into(),
        };
        Some(address).filter(|address| !address.is_unspecified())
    }

    fn destination(&mut self, config: &TunnelConfig) -> Option<Destination> {
        let address = config.remote.or_else(|| {
            let address = self.flow_address(KeyField::TunnelIpv4Dst, KeyField::TunnelIpv6Dst)?;
            // A packet from a tunnel starts with this end as its `tun_dst`.
            let (_, own) = addresses_of(self.packet.original());
            if !own.is_unspecified() {
                let mask = &mut self.packet.out.mask;
                mask.cover(if own.is_ipv4() { KeyField::TunnelIpv4Dst } else { KeyField::TunnelIpv6Dst });
            }
            Some(address).filter(|&address| address != own)
        });
        if address.is_none() {
            note!(self, Warning, "Not tunneling to our own address");
        }
        let address = address?;
        let source = match config.local {
            LocalAddress::Any => None,
            LocalAddress::Flow => self.flow_address(KeyField::TunnelIpv4Src, KeyField::TunnelIpv6Src),
            LocalAddress::Fixed(source) => Some(source),
        };
        let source = source.filter(|source| source.is_ipv4() == address.is_ipv4());
        Some(Destination {
            address,
            source,
            mark: config.mark.unwrap_or_else(|| self.packet.read_as(KeyField::PacketMark)),
        })
    }

    /// Whether the packet comes from the tunnel's own address and goes to its far end. A bridge that has both the
    /// tunnel and its address would wrap such a packet again each time that it floods it.
    fn is_underlay_traffic(&mut self, endpoint: &Endpoint, remote: IpAddr) -> bool {
        (self.in_bridge.bridge.id, self.packet.flow().in_port()) == (endpoint.bridge, endpoint.port)
            && match remote {
                IpAddr::V4(remote) => {
                    self.holds(Prerequisite::Ipv4) && self.packet.equals(KeyField::Ipv4Dst, remote.to_bits().into())
                }
                IpAddr::V6(remote) => {
                    self.holds(Prerequisite::Ipv6) && self.packet.equals(KeyField::Ipv6Dst, remote.to_bits())
                }
            }
    }

    fn find_path(&mut self, config: &TunnelConfig, to: &Destination, route: &Route) -> Option<Path> {
        let (snapshot, device) = (self.snapshot, &route.device);
        let hop = NextHop { device: Arc::clone(device), address: route.gateway.unwrap_or(to.address) };
        note!(self, Detail, "tunneling to {} via {device}", hop.address);
        let endpoint = snapshot.tunnels.endpoint_named(device);
        if let Some(endpoint) = endpoint {
            self.depend(DependsOn::Port(endpoint.bridge, endpoint.port));
            if self.is_underlay_traffic(endpoint, to.address) {
                note!(self, Warning, "the packet is on its way to the tunnel's far end already, skipping output");
                return None;
            }
        }
        if let Some(endpoint) = endpoint.filter(|_| !config.listener.is_ipsec) {
            self.depend(DependsOn::neighbor(&hop));
            let own = snapshot.bridges.get(&endpoint.bridge)?.ports.get(&endpoint.port)?;
            if let Some((mac, traffic)) = self.translator.shared().neighbors().resolve(&hop, self.now) {
                self.stats.count(&traffic);
                let underlay = Underlay::Bridge(endpoint.bridge, endpoint.port);
                return Some(Path { underlay, macs: [own.mac, mac], mtu: endpoint.largest_mtu });
            }
            let request = if hop.address.is_ipv4() { "ARP" } else { "ND" };
            note!(
                self,
                Detail,
                "neighbor cache miss for {} on bridge {device}, sending {request} request",
                hop.address
            );
        }
        let host = snapshot.tunnels.listeners.get(&config.listener).and_then(|ports| ports.host);
        let Some((host, mtu)) = host.zip(route.host_mtu) else {
            // Only a packet makes the switch ask for the neighbour again.
            self.packet.out.uncacheable = true;
            note!(self, Warning, "the host's IP stack cannot take the packet, dropping");
            self.lose_copy(if endpoint.is_some() { DropReason::NoNeighbor } else { DropReason::NoRoute });
            return None;
        };
        note!(self, Detail, "the host's IP stack sends the packet");
        let mtu = mtu.saturating_sub(if config.listener.is_ipsec { ESP_OVERHEAD } else { 0 });
        let mtu = if to.address.is_ipv4() && !config.dont_fragment { u32::MAX } else { mtu };
        Some(Path { underlay: Underlay::Host(host), macs: [datapath::source_for_mark(to.mark), MacAddr::ZERO], mtu })
    }

    fn outer(
        &mut self,
        config: &TunnelConfig,
        macs: [MacAddr; 2],
        addresses: [IpAddr; 2],
        max_len: Option<u32>,
        out_port: PortId,
    ) -> Outer {
        let is_ip = self.holds(Prerequisite::Ip);
        let inherited = if !is_ip {
            0
        } else if config.tos.is_some() {
            ECN
        } else {
            u8::MAX
        };
        let inner_tos = u8::try_from(self.packet.read_bits(KeyField::IpTos, inherited.into())).unwrap_or(0);
        // A mark on the outer header must mean congestion within the tunnel (RFC 3168, 9.1.1).
        let ecn = if inner_tos & ECN == CONGESTION { ECN_CAPABLE } else { inner_tos & ECN };
        let is_geneve = config.listener.kind == TunnelKind::Geneve;
        let packet = &mut self.packet;
        Outer {
            macs,
            addresses,
            tos: config.tos.unwrap_or(inner_tos) & !ECN | ecn,
            ttl: config
                .ttl
                .or_else(|| is_ip.then(|| packet.read_as(KeyField::IpTtl)))
                .unwrap_or(TunnelConfig::DEFAULT_TTL),
            key: match config.out_key {
                Key::None => None,
                Key::Flow => Some(packet.read_as(KeyField::TunnelId)),
                Key::Fixed(key) => Some(key),
            },
            oam: is_geneve && packet.read_bits(KeyField::TunnelFlags, tunnel_flag::OAM.into()) != 0,
            policy: if config.group_policy {
                (packet.read_as(KeyField::TunnelGbpFlags), packet.read_as(KeyField::TunnelGbpId))
            } else {
                (0, 0)
            },
            options: if is_geneve { self.in_bridge.bridge.tlv_table.options(packet.flow()) } else { Vec::new() },
            erspan: (config.listener.kind == TunnelKind::Erspan)
                .then(|| erspan_fields(config.erspan, packet))
                .flatten(),
            inner_packet_type: packet.packet_type(),
            source_ports: self.snapshot.tunnels.source_ports(),
            max_len,
            ports: [
                self.snapshot.tunnels.listeners.get(&config.listener).map_or(PortId::NONE, |ports| ports.inner),
                out_port,
            ],
        }
    }
}
