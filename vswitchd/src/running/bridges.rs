//! The bridges that are running, and what each was last configured with.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use hashbrown::HashMap;
use ofproto::{BridgeConfig, BridgeId};
use packet::MacAddr;

use crate::config::{BridgeSettings, LocalAddress, ManagerSettings, Remote};
use crate::process::options::Options;
use crate::running::connections::Connections;

pub(crate) struct Bridge {
    pub id: BridgeId,
    pub settings: BridgeSettings,
}

/// Fills in the MAC address and datapath ID of a bridge whose row has been read.
pub(crate) fn identify(settings: &mut BridgeSettings, default_mac: MacAddr) {
    settings.switch.mac = settings.hwaddr.unwrap_or(default_mac);
    settings.switch.datapath_id = settings.datapath_id.unwrap_or(settings.switch.mac.to_u64());
}

impl Bridge {
    /// The whole configuration for the switch.
    pub(crate) fn switch_config(&self, managers: &[ManagerSettings], connections: &Connections) -> BridgeConfig {
        let controllers =
            self.settings.controllers.iter().filter(|controller| controller.in_band).filter_map(|controller| {
                controller.literal_address().or_else(|| connections.last_address(self.id, &controller.session.target))
            });
        let managers = managers.iter().filter_map(|manager| manager.in_band_address);
        let in_band_remotes: Vec<SocketAddr> = controllers.chain(managers).filter(|_| self.settings.in_band).collect();
        BridgeConfig {
            in_band_remotes,
            datapath_type: self.settings.datapath_type.name(),
            ..self.settings.switch.clone()
        }
    }

    /// The bridge's listening sockets and controllers. Controllers are left out while flows are being restored.
    pub(crate) fn remotes(&self, name: &str, options: &Options, restoring: bool) -> Vec<Remote> {
        let controllers = self.settings.controllers.iter().filter(|_| !restoring);
        let controllers = controllers.filter_map(|controller| controller.remote.clone().ok());
        Remote::built_in(&options.run_dir, name).into_iter().chain(controllers).collect()
    }

    pub(crate) fn local_address(&self) -> Option<LocalAddress> {
        self.settings.controllers.iter().find_map(|controller| controller.local_address)
    }
}

#[derive(Default)]
pub(crate) struct Bridges {
    by_name: BTreeMap<String, Bridge>,
    names: HashMap<BridgeId, String>,
    /// Why each bridge that the database asks for and that is not running was refused.
    pub refused: BTreeMap<String, String>,
}

impl Bridges {
    pub(crate) fn get(&self, name: &str) -> Option<&Bridge> {
        self.by_name.get(name)
    }

    pub(crate) fn by_id(&self, id: BridgeId) -> Option<&Bridge> {
        self.get(self.names.get(&id)?)
    }

    pub(crate) fn name(&self, id: BridgeId) -> Option<&str> {
        self.names.get(&id).map(String::as_str)
    }

    /// In order of name.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Bridge)> {
        self.by_name.iter().map(|(name, bridge)| (name.as_str(), bridge))
    }

    pub(crate) fn insert(&mut self, name: &str, bridge: Bridge) {
        self.names.insert(bridge.id, name.to_owned());
        self.by_name.insert(name.to_owned(), bridge);
    }

    pub(crate) fn remove(&mut self, name: &str) -> Option<Bridge> {
        self.by_name.remove(name).inspect(|bridge| drop(self.names.remove(&bridge.id)))
    }
}
