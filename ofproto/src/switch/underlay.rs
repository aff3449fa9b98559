//! What the daemon tells the switch about the network under its tunnels.

use std::collections::BTreeMap;
use std::sync::Arc;

use datapath::PortId;

use super::Switch;
use crate::dependency::DependsOn;
use crate::tunnel::{Endpoint, Listener, ListenerPorts, TunnelConfig};

impl Switch {
    /// Whether an interface other than `name` takes the packets that `config` asks for. A second one would get none.
    pub fn is_tunnel_taken(&self, name: &str, config: &TunnelConfig) -> bool {
        let (tunnels, own) = (&self.shared.snapshot().tunnels, self.interface_number(name));
        tunnels.holder(config).into_iter().chain(tunnels.rivals(config)).any(|holder| Some(holder) != own)
    }

    /// The daemon adds these ports to the datapath first, and removes them from it after the switch has let go.
    pub fn set_tunnel_listeners(&mut self, listeners: BTreeMap<Listener, ListenerPorts>) {
        self.shared.update(|snapshot| snapshot.tunnels.listeners = Arc::new(listeners));
        self.shared.invalidate([DependsOn::Listeners, DependsOn::Routes, DependsOn::Unattached]);
    }

    /// Says whether they differ from the last.
    pub fn set_tunnel_endpoints(&mut self, endpoints: BTreeMap<PortId, Endpoint>) -> bool {
        let (old, new) = (self.shared.snapshot().tunnels.endpoints.clone(), Arc::new(endpoints));
        if old == new {
            return false;
        }
        self.shared.update(|snapshot| snapshot.tunnels.endpoints = new.clone());
        let changed = old.iter().chain(&*new).filter(|(port, _)| old.get(port) != new.get(port));
        let ports =
            changed.flat_map(|(_, each)| [DependsOn::Port(each.bridge, each.port), DependsOn::Ports(each.bridge)]);
        self.shared.invalidate(ports.chain([DependsOn::Routes]));
        true
    }

    /// The first and last UDP source port of outer packets.
    pub fn set_tunnel_source_ports(&mut self, range: (u16, u16)) {
        self.shared.update(|snapshot| snapshot.tunnels.source_ports = Some(range));
        self.shared.invalidate([DependsOn::Routes]);
    }
}
