//! What the daemon writes back to the database. The database skips values that have not changed.

mod interface;
mod system;

use std::collections::BTreeMap;

use drivers::{DummyMode, dpdk};
use openflow::message::Role;
use ovsdb_lite::{Database, Datum, Uuid};

use crate::bridges::Bridge;
use crate::config::{self, DatapathType};
use crate::daemon::Daemon;
use crate::overlay::{self, TUNNEL_TYPES};

pub(crate) use interface::write_unusable as write_unusable_interface;

const DATAPATH_VERSION: &str = "<built-in>";

/// The Datapath table's capabilities that are simply true. ovn-controller chooses its flows by them.
const CAPABILITIES: &str = "add_mpls check_pkt_len clone ct_clear ct_eventmask ct_flush ct_label ct_mark \
    ct_orig_tuple ct_orig_tuple6 ct_state ct_state_nat ct_timeout ct_zero_snat ct_zone explicit_drop_action \
    lb_output_action masked_set_action nd_ext recirc sample_nesting tnl_push_pop trunc ufid";
const CAPABILITY_NUMBERS: [(&str, &str); 3] =
    [("max_hash_alg", "1"), ("max_mpls_depth", "3"), ("max_vlan_headers", "2")];

/// Writes whatever has changed since the last call, and counters too if `statistics` is set, and commits it.
pub(crate) fn write_changes(daemon: &mut Daemon, statistics: bool) {
    let now = daemon.now();
    let changed = daemon.interfaces.take_changed();
    for each in changed.iter().filter_map(|name| daemon.interfaces.get(name)) {
        interface::write_state(&mut daemon.database, each, &daemon.switch);
    }
    overlay::write_status(daemon, &changed);
    let mut bridges = daemon.connections.take_changed();
    if statistics {
        bridges.extend(daemon.bridges.iter().map(|(_, bridge)| bridge.id));
        write_statistics(daemon);
    }
    for id in bridges {
        write_controllers(daemon, id);
    }
    write_managers(daemon, statistics);
    daemon.features.write_status(&mut daemon.database, &mut daemon.switch, statistics, now);
    daemon.database.commit();
}

/// Reports what the switch can do, and that the configuration has been applied.
pub(crate) fn write_root(daemon: &mut Daemon) {
    let Some(root) = config::root(&daemon.database).cloned() else { return };
    let dummies = if daemon.options.dummy.is_some() { DummyMode::Available } else { DummyMode::Off };
    let interface_types = drivers::types(dummies).into_iter().chain(TUNNEL_TYPES).chain(["patch"]);
    let mut values = vec![
        ("cur_cfg", root.get("next_cfg").clone()),
        ("datapath_types", Datum::set(DatapathType::available(&daemon.options).map(DatapathType::name))),
        ("iface_types", Datum::set(interface_types)),
        ("dpdk_initialized", dpdk::is_initialized().into()),
        ("dpdk_version", dpdk::version().unwrap_or_else(|| "none".to_owned()).into()),
    ];
    // Beside an ovsdb-server these are for its start-up script to write.
    if daemon.database.is_built_in() {
        values.push(("ovs_version", crate::OVS_VERSION.into()));
        values.push(("db_version", daemon.database.schema().version.as_str().into()));
    }
    for (column, value) in values {
        daemon.database.set("Open_vSwitch", root.uuid(), column, value);
    }
}

pub(crate) fn write_capabilities(database: &mut Database) {
    let capabilities = Datum::map(CAPABILITIES.split(' ').map(|name| (name, "true")).chain(CAPABILITY_NUMBERS));
    for uuid in database.rows("Datapath").map(|row| row.uuid()).collect::<Vec<Uuid>>() {
        database.set("Datapath", uuid, "capabilities", capabilities.clone());
    }
}

pub(crate) fn write_bridge(database: &mut Database, Bridge { settings, .. }: &Bridge) {
    database.set("Bridge", settings.uuid, "datapath_id", format!("{:016x}", settings.switch.datapath_id));
    database.set("Bridge", settings.uuid, "datapath_version", DATAPATH_VERSION);
}

fn write_controllers(daemon: &mut Daemon, id: ofproto::BridgeId) {
    let now = daemon.now();
    for controller in daemon.bridges.by_id(id).into_iter().flat_map(|bridge| &bridge.settings.controllers) {
        let target = &controller.session.target;
        let session = daemon.switch.controller_status(id, target);
        let mut status = daemon.connections.status(id, target, &session, now);
        status.extend(controller.remote.as_ref().err().map(|error| ("last_error", error.clone())));
        status.extend(session.counters.iter().map(|(name, count)| (*name, count.to_string())));
        let role = session.connected.then_some(match session.role {
            Role::Primary => "master",
            Role::Secondary => "slave",
            _ => "other",
        });
        daemon.database.set("Controller", controller.uuid, "is_connected", session.connected);
        daemon.database.set("Controller", controller.uuid, "role", role);
        daemon.database.set("Controller", controller.uuid, "status", Datum::map(status));
    }
}

/// The seconds in a manager's status change all the time, so alone they are written only with the statistics.
fn write_managers(daemon: &mut Daemon, statistics: bool) {
    let now = daemon.now();
    for manager in &daemon.managers {
        let Some(remote) = daemon.database.remote_status(&manager.remote.target, now) else { continue };
        let Some(row) = daemon.database.row("Manager", manager.uuid) else { continue };
        let is_news =
            |(key, value): &(&str, String)| !key.starts_with("sec_") && row.option("status", key) != Some(value);
        if statistics || row.boolean("is_connected") != remote.is_connected || remote.status.iter().any(is_news) {
            daemon.database.set("Manager", manager.uuid, "is_connected", remote.is_connected);
            daemon.database.set("Manager", manager.uuid, "status", Datum::map(remote.status));
        }
    }
}

fn write_statistics(daemon: &mut Daemon) {
    daemon.switch.datapath().sync_counters();
    crate::datapath_commands::sample_coverage(daemon);
    for each in daemon.interfaces.iter() {
        interface::write_statistics(&mut daemon.database, each, &daemon.switch);
    }
    if let Some(root) = config::root(&daemon.database).map(|root| root.uuid()) {
        let statistics = if daemon.settings.system_statistics { system::statistics(daemon) } else { BTreeMap::new() };
        daemon.database.set("Open_vSwitch", root, "statistics", Datum::map(statistics));
    }
}
