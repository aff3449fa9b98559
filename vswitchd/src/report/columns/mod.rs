//! The status columns that the daemon writes back to the database, which skips values that have not changed.

mod interface;
mod layer2;
mod system;
mod tunnel;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use drivers::{DummyMode, dpdk};
use openflow::message::Role;
use ovsdb_lite::{Database, Datum, Uuid};

use crate::config::{self, DatapathType};
use crate::process::Restarts;
use crate::running::{Applied, Running};

const DATAPATH_VERSION: &str = "<built-in>";

/// The Datapath table's capabilities that are simply true. ovn-controller chooses its flows by them.
const CAPABILITIES: &str = "add_mpls check_pkt_len clone ct_clear ct_eventmask ct_flush ct_label ct_mark \
    ct_orig_tuple ct_orig_tuple6 ct_state ct_state_nat ct_timeout ct_zero_snat ct_zone explicit_drop_action \
    lb_output_action masked_set_action nd_ext recirc sample_nesting tnl_push_pop trunc ufid";
const CAPABILITY_NUMBERS: [(&str, &str); 3] =
    [("max_hash_alg", "1"), ("max_mpls_depth", "3"), ("max_vlan_headers", "2")];

pub(crate) struct StatusColumns {
    restarts: Restarts,
    /// When the counters are next to be written, on the switch's clock.
    pub statistics_due: Instant,
    /// The interval and the choice of system statistics from which that was worked out.
    schedule: Option<(Duration, bool)>,
    /// As last written. DPDK may start long after the change that asked for it.
    dpdk_initialized: bool,
}

impl StatusColumns {
    pub(crate) fn new(restarts: Restarts, now: Instant) -> Self {
        Self { restarts, statistics_due: now, schedule: None, dpdk_initialized: false }
    }

    /// Writes the outcome of a change to the configuration.
    pub(crate) fn write_applied(&mut self, database: &mut Database, running: &Running, applied: &Applied) {
        for name in &applied.bridges {
            write_bridge(database, running, name);
        }
        for (uuid, error) in &applied.unusable_interfaces {
            interface::write_unusable(database, *uuid, error);
        }
        if applied.datapaths_changed {
            write_capabilities(database);
        }
        write_root(database, running);
        self.write_dpdk(database);
        let schedule = (running.settings.statistics_interval, running.settings.system_statistics);
        if self.schedule.replace(schedule) != Some(schedule) {
            self.statistics_due = running.now();
        }
    }

    /// Writes whatever has changed since the last call, and counters too if `statistics` is set, and commits it.
    pub(crate) fn write_changes(&mut self, database: &mut Database, running: &mut Running, statistics: bool) {
        let changed = running.interfaces.take_changed();
        for each in changed.iter().filter_map(|name| running.interfaces.get(name)) {
            interface::write_state(database, each, &running.switch);
        }
        if running.underlay.take_rerouted() {
            tunnel::write_all(database, running);
        } else {
            tunnel::write(database, running, &changed);
        }
        let mut bridges = running.connections.take_changed();
        if statistics {
            bridges.extend(running.bridges.iter().map(|(_, bridge)| bridge.id));
            self.write_statistics(database, running);
        }
        for id in bridges {
            write_controllers(database, running, id);
        }
        if self.dpdk_initialized != dpdk::is_initialized() {
            self.write_dpdk(database);
        }
        write_managers(database, running, statistics);
        layer2::write(database, running, statistics);
        database.commit();
    }

    fn write_dpdk(&mut self, database: &mut Database) {
        let Some(root) = config::root(database).map(|root| root.uuid()) else { return };
        self.dpdk_initialized = dpdk::is_initialized();
        database.set("Open_vSwitch", root, "dpdk_initialized", self.dpdk_initialized);
        database.set("Open_vSwitch", root, "dpdk_version", dpdk::version().unwrap_or_else(|| "none".to_owned()));
    }

    fn write_statistics(&mut self, database: &mut Database, running: &Running) {
        self.statistics_due = running.now() + running.settings.statistics_interval;
        running.switch.datapath().sync_counters();
        for each in running.interfaces.iter() {
            interface::write_statistics(database, each, &running.switch);
        }
        if let Some(root) = config::root(database).map(|root| root.uuid()) {
            let wanted = running.settings.system_statistics;
            let statistics = if wanted { system::statistics(&running.options, self.restarts) } else { BTreeMap::new() };
            database.set("Open_vSwitch", root, "statistics", Datum::map(statistics));
        }
    }
}

fn write_bridge(database: &mut Database, running: &Running, name: &str) {
    let Some(uuid) = database.find("Bridge", "name", name).map(|row| row.uuid()) else { return };
    if let Some(bridge) = running.bridges.get(name) {
        database.set("Bridge", uuid, "datapath_id", format!("{:016x}", bridge.settings.switch.datapath_id));
        database.set("Bridge", uuid, "datapath_version", DATAPATH_VERSION);
    } else if running.bridges.refused.contains_key(name) {
        database.set("Bridge", uuid, "datapath_id", None::<&str>);
    }
}

/// Reports what the switch can do, and that the configuration has been applied.
fn write_root(database: &mut Database, running: &Running) {
    let Some(root) = config::root(database).cloned() else { return };
    let dummies = if running.options.dummy.is_some() { DummyMode::Available } else { DummyMode::Off };
    let interface_types = drivers::types(dummies).into_iter().chain(settings::TUNNELS.iter().copied()).chain(["patch"]);
    let mut values = vec![
        ("cur_cfg", root.get("next_cfg").clone()),
        ("datapath_types", Datum::set(DatapathType::available(&running.options).map(DatapathType::name))),
        ("iface_types", Datum::set(interface_types)),
    ];
    // Beside an ovsdb-server these are for its start-up script to write.
    if database.is_built_in() {
        values.push(("ovs_version", crate::version::OVS_VERSION.into()));
        values.push(("db_version", database.schema().version.as_str().into()));
    }
    for (column, value) in values {
        database.set("Open_vSwitch", root.uuid(), column, value);
    }
}

fn write_capabilities(database: &mut Database) {
    let capabilities = Datum::map(CAPABILITIES.split(' ').map(|name| (name, "true")).chain(CAPABILITY_NUMBERS));
    for uuid in database.rows("Datapath").map(|row| row.uuid()).collect::<Vec<Uuid>>() {
        database.set("Datapath", uuid, "capabilities", capabilities.clone());
    }
}

fn write_controllers(database: &mut Database, running: &Running, id: ofproto::BridgeId) {
    let now = running.now();
    for controller in running.bridges.by_id(id).into_iter().flat_map(|bridge| &bridge.settings.controllers) {
        let target = &controller.session.target;
        let session = running.switch.controller_status(id, target);
        let mut status = running.connections.status(id, target, &session, now);
        status.extend(controller.remote.as_ref().err().map(|error| ("last_error", error.clone())));
        status.extend(session.counters.iter().map(|(name, count)| (*name, count.to_string())));
        let role = session.connected.then_some(match session.role {
            Role::Primary => "master",
            Role::Secondary => "slave",
            _ => "other",
        });
        database.set("Controller", controller.uuid, "is_connected", session.connected);
        database.set("Controller", controller.uuid, "role", role);
        database.set("Controller", controller.uuid, "status", Datum::map(status));
    }
}

/// The seconds in a manager's status change all the time, so alone they are written only with the statistics.
fn write_managers(database: &mut Database, running: &Running, statistics: bool) {
    let now = running.now();
    for manager in &running.managers.rows {
        let Some(remote) = database.remote_status(&manager.remote.target, now) else { continue };
        let Some(row) = database.row("Manager", manager.uuid) else { continue };
        let has_changed =
            |(key, value): &(&str, String)| !key.starts_with("sec_") && row.option("status", key) != Some(value);
        if statistics || row.boolean("is_connected") != remote.is_connected || remote.status.iter().any(has_changed) {
            database.set("Manager", manager.uuid, "is_connected", remote.is_connected);
            database.set("Manager", manager.uuid, "status", Datum::map(remote.status));
        }
    }
}
