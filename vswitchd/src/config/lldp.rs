//! An Interface row's LLDP setting, and what its bridge's AutoAttach row adds to that.

use std::collections::BTreeMap;

use bridging::lldp::{LldpConfig, MAX_MAPPINGS};
use bridging::vlan::VlanMode;
use ofproto::l2::PortConfig;
use ovsdb_lite::{Change, Database, Row};
use packet::VlanId;
use settings::lldp;

use super::{Warnings, referenced, string_map};
use crate::version::{OVS_VERSION, VERSION};

pub(super) fn read(row: &Row) -> Option<LldpConfig> {
    lldp::ENABLE.get(&string_map(row, "lldp")).then(|| LldpConfig {
        port_name: row.string("name").to_owned(),
        system_description: format!("openvswitch {OVS_VERSION} (Turnout {VERSION})"),
        ..LldpConfig::default()
    })
}

/// Whether a change bears on what [`auto_attach`] does.
pub(crate) fn concerns_auto_attach(change: &Change) -> bool {
    let link = |row: &Option<Row>| row.as_ref()?.reference("auto_attach");
    change.table() == "AutoAttach" || change.table() == "Bridge" && link(&change.old) != link(&change.new)
}

/// Gives a port's LLDP agents their bridge's names and mappings, and has the port trunk the mapped VLANs.
pub(crate) fn auto_attach(database: &Database, bridge: &str, port: &mut PortConfig, warnings: &mut Warnings) {
    let mut agents = port.interfaces.iter_mut().filter_map(|interface| interface.lldp.as_mut()).peekable();
    let bridge = agents.peek().and_then(|_| database.find("Bridge", "name", bridge));
    let Some(row) = bridge.and_then(|bridge| referenced(database, bridge, "auto_attach", "AutoAttach").next()) else {
        return;
    };
    let pairs = row.get("mappings").pairs();
    if pairs.len() > MAX_MAPPINGS {
        warnings.add(format!("Auto Attach asks for only the first {MAX_MAPPINGS} of {} mappings", pairs.len()));
    }
    let mappings = pairs.iter().take(MAX_MAPPINGS).filter_map(|(isid, vlan)| {
        Some((isid.as_integer()?.try_into().ok()?, VlanId::new(vlan.as_integer()?.try_into().ok()?)?))
    });
    let mappings: BTreeMap<u32, VlanId> = mappings.collect();
    for agent in agents {
        row.string("system_name").clone_into(&mut agent.system_name);
        if !row.string("system_description").is_empty() {
            row.string("system_description").clone_into(&mut agent.system_description);
        }
        agent.mappings.clone_from(&mappings);
    }
    if !mappings.is_empty() && matches!(port.vlans.mode, VlanMode::Access | VlanMode::Dot1qTunnel) {
        warnings.add("tag is ignored, since Auto Attach makes the port a trunk; use vlan_mode=native-untagged");
        port.vlans.mode = VlanMode::Trunk;
    }
    port.vlans.trunks.0.extend(mappings.values());
}
