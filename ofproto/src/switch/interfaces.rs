//! Interfaces by name, and the patch ports that join bridges.

use std::time::Instant;

use openflow::PortNo;
use openflow::message::PortStats;

use super::Switch;
use crate::bridge::{Interface, QueueSource};
use crate::config::{InterfaceConfig, InterfaceKind, LinkState};
use crate::id::BridgeId;

fn peer_name(config: &InterfaceConfig) -> Option<&str> {
    if let InterfaceKind::Patch { peer } = &config.kind { Some(peer) } else { None }
}

impl Switch {
    pub fn interface_number(&self, name: &str) -> Option<(BridgeId, PortNo)> {
        self.interfaces.get(name).copied()
    }

    fn interface_at(&self, (bridge, number): (BridgeId, PortNo)) -> Option<&Interface> {
        self.bridges.get(&bridge)?.ports.get(&number)
    }

    fn interface_at_mut(&mut self, (bridge, number): (BridgeId, PortNo)) -> Option<&mut Interface> {
        self.bridges.get_mut(&bridge)?.ports.get_mut(&number)
    }

    /// Adds or changes an interface. Controllers see a new number as a deletion and an addition, and an interface
    /// that has the number already is removed.
    pub fn set_interface(&mut self, bridge: BridgeId, config: InterfaceConfig, link: LinkState, now: Instant) {
        let place = (bridge, config.number);
        if self.interface_number(&config.name) != Some(place) {
            self.remove_interface(&config.name);
            if let Some(holder) = self.interface_at(place).map(|holder| holder.config.name.clone()) {
                self.remove_interface(&holder);
            }
            let Some(bridge) = self.bridges.get_mut(&bridge) else { return };
            self.interfaces.insert(config.name.clone(), place);
            bridge.add_port(config.clone(), now);
        }

        let names_back = |peer: &Interface| peer_name(&peer.config) == Some(&config.name);
        let peer = peer_name(&config).and_then(|name| self.interface_number(name));
        let peer = peer.filter(|peer| *peer != place && self.interface_at(*peer).is_some_and(names_back));
        let Some(interface) = self.interface_at_mut(place) else { return };
        interface.config = config;
        let old_peer = std::mem::replace(&mut interface.peer, peer);
        if let Some(bridge) = self.bridges.get_mut(&bridge) {
            bridge.set_link(place.1, link);
        }
        if old_peer != peer {
            self.point_patch(old_peer, None);
            self.point_patch(peer, Some(place));
        }
    }

    fn point_patch(&mut self, patch: Option<(BridgeId, PortNo)>, peer: Option<(BridgeId, PortNo)>) {
        let Some((bridge, number)) = patch else { return };
        if let Some(interface) = self.interface_at_mut((bridge, number)) {
            interface.peer = peer;
        }
        if let Some(bridge) = self.bridges.get_mut(&bridge) {
            bridge.publish_port(number);
        }
    }

    pub fn set_link(&mut self, name: &str, link: LinkState) {
        if let Some((bridge, number)) = self.interface_number(name)
            && let Some(bridge) = self.bridges.get_mut(&bridge)
        {
            bridge.set_link(number, link);
        }
    }

    pub fn remove_interface(&mut self, name: &str) {
        let Some((bridge, number)) = self.interfaces.remove(name) else { return };
        let removed = self.bridges.get_mut(&bridge).and_then(|bridge| bridge.remove_port(number));
        self.shared.neighbors().forget_device(name);
        self.point_patch(removed.and_then(|interface| interface.peer), None);
    }

    /// Why an interface carries no traffic, if the switch knows.
    pub fn interface_error(&self, name: &str) -> Option<String> {
        let interface = self.interface_at(self.interface_number(name)?)?;
        match &interface.config.kind {
            InterfaceKind::Patch { peer } if interface.peer.is_none() => {
                let datapath = self.bridges.get(&self.interfaces.get(name)?.0)?.config.datapath_type;
                Some(format!("No usable peer '{peer}' exists in '{datapath}' datapath."))
            }
            _ => None,
        }
    }

    /// A patch or tunnel port's counters are current after `Datapath::sync_counters`.
    pub fn interface_stats(&self, name: &str) -> Option<PortStats> {
        let (bridge, number) = self.interface_number(name)?;
        self.bridges.get(&bridge)?.port_stats(
            number,
            |device| self.datapath().port_counters(device),
            self.datapath().clock().now(),
        )
    }

    /// Says where controllers' questions about an interface's queues are answered from.
    pub fn set_queues(&mut self, name: &str, queues: Option<QueueSource>) {
        if let Some(interface) = self.interface_number(name).and_then(|place| self.interface_at_mut(place)) {
            interface.queues = queues;
        }
    }
}
