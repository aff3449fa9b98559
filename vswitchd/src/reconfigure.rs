//! Applies changed rows to the running switch. Only the bridges and interfaces that they concern are read.

use std::collections::BTreeSet;

use drivers::dpdk;
use ofproto::SwitchConfig;
use ovsdb_lite::{Change, Remote};

use crate::bridges::{self, Bridge};
use crate::config::{self, Affected, BridgeSettings, Complaints, GlobalSettings, InterfaceSettings, ManagerSettings};
use crate::daemon::Daemon;
use crate::identity::default_mac;
use crate::interfaces::Wanted;
use crate::{status, tls};

/// The `--remote` that OVS's scripts give ovsdb-server. The built-in server always honours the Manager table.
pub(crate) const MANAGER_TABLE_REMOTE: &str = "db:Open_vSwitch,Open_vSwitch,manager_options";

pub(crate) fn apply(daemon: &mut Daemon, changes: &[Change]) {
    let mut affected = daemon.membership.update(changes, &daemon.database);
    let touched = |table: &str| changes.iter().any(|change| change.table() == table);
    let root_touched = |column| changes.iter().any(|change| change.table() == "Open_vSwitch" && change.touches(column));
    reload_tls(daemon);
    let mut concerns_all_bridges = root_touched("other_config") && apply_global_settings(daemon);
    if root_touched("manager_options") || touched("Manager") {
        apply_managers(daemon);
        concerns_all_bridges = true;
    }
    if concerns_all_bridges {
        affected.bridges.extend(daemon.bridges.iter().map(|(name, _)| name.to_owned()));
    }
    apply_bridges(daemon, &affected);
    daemon.overlay.reconfigured |= !affected.interfaces.is_empty();
    let now = daemon.now();
    daemon.features.reconfigure(&daemon.database, changes, &mut daemon.switch, now);
    if root_touched("datapaths") || touched("Datapath") {
        status::write_capabilities(&mut daemon.database);
    }
    if root_touched("datapaths") || ["Datapath", "CT_Zone", "CT_Timeout_Policy"].into_iter().any(touched) {
        apply_timeout_policies(daemon);
    }
    status::write_root(daemon);
}

fn reload_tls(daemon: &mut Daemon) {
    let root = config::root(&daemon.database);
    let row = root.and_then(|root| config::referenced(&daemon.database, root, "ssl", "SSL").next());
    if let Some(tls) = daemon.tls.reload(tls::files(row, &daemon.options.tls)) {
        let now = daemon.now();
        daemon.database.set_tls(tls.clone(), now);
        daemon.connections.set_tls(tls, now);
    }
}

/// Says whether the wait for restored flows has just ended.
fn apply_global_settings(daemon: &mut Daemon) -> bool {
    let now = daemon.now();
    let new = GlobalSettings::read(config::root(&daemon.database), &daemon.options);
    let old = std::mem::replace(&mut daemon.settings, new.clone());
    new.complaints.log("Open_vSwitch", Some(&old.complaints));
    // Setting flow-restore-wait prepares for a restart. It must not stop a switch that is already forwarding.
    let was_restoring = daemon.restoring;
    daemon.restoring &= new.switch.flow_restore_wait;
    daemon.switch.configure(SwitchConfig { flow_restore_wait: daemon.restoring, ..new.switch }, now);
    if new.datapath != old.datapath {
        daemon.switch.datapath().configure(new.datapath);
    }
    if new.rebalance_interval != old.rebalance_interval {
        daemon.next_rebalance = new.rebalance_interval.map(|interval| now + interval);
    }
    if new.statistics_interval != old.statistics_interval || new.system_statistics != old.system_statistics {
        daemon.next_statistics = now;
    }
    if new.dpdk != old.dpdk && dpdk::is_initialized() {
        log::warn!("DPDK is running, so its changed settings take effect at the next restart");
    } else if new.dpdk != old.dpdk && new.dpdk.enabled {
        if let Err(error) = dpdk::init(&new.dpdk) {
            log::error!("DPDK cannot start: {error}");
        }
        daemon.interfaces.retry_dpdk_ports(&mut daemon.switch, now);
    }
    was_restoring && !daemon.restoring
}

fn apply_managers(daemon: &mut Daemon) {
    let (database, mut complaints) = (&daemon.database, Complaints::default());
    let rows = config::root(database)
        .into_iter()
        .flat_map(|root| config::referenced(database, root, "manager_options", "Manager"));
    daemon.managers = rows.map(|row| ManagerSettings::read(row, &mut complaints)).collect();
    complaints.log("Open_vSwitch", Some(&daemon.manager_complaints));
    daemon.manager_complaints = complaints;
    apply_remotes(daemon);
}

pub(crate) fn apply_remotes(daemon: &mut Daemon) {
    let fixed = database_remotes(&daemon.options).into_iter().map(|target| Remote { target, ..Remote::default() });
    let remotes: Vec<Remote> = fixed.chain(daemon.managers.iter().map(|manager| manager.remote.clone())).collect();
    daemon.database.set_remotes(&remotes, daemon.now());
}

fn apply_timeout_policies(daemon: &mut Daemon) {
    let mut complaints = Complaints::default();
    let policies = config::timeout_policies(&daemon.database, &mut complaints);
    daemon.switch.datapath().conntrack().set_timeout_policies(policies);
    complaints.log("CT_Zone", Some(&daemon.zone_complaints));
    daemon.zone_complaints = complaints;
}

/// Where the built-in database is served whatever the Manager table says.
pub(crate) fn database_remotes(options: &crate::options::Options) -> Vec<String> {
    let default = transport::Endpoint::passive_unix(options.run_dir.join("db.sock"));
    let is_default = |target: &str| transport::Endpoint::parse(target, transport::OVSDB_PORT).as_ref() == Ok(&default);
    let extra = options.remotes.iter().filter(|target| *target != MANAGER_TABLE_REMOTE && !is_default(target));
    [default.to_string()].into_iter().chain(extra.cloned()).collect()
}

/// Bridges are made before their interfaces, and removed after them.
fn apply_bridges(daemon: &mut Daemon, affected: &Affected) {
    let now = daemon.now();
    let salt = config::root(&daemon.database).map(|root| root.uuid().to_string()).unwrap_or_default();
    let (mut removed, mut addressed) = (Vec::new(), BTreeSet::new());
    for name in &affected.bridges {
        let old = daemon.bridges.remove(name);
        let Some(mut settings) = read_bridge(daemon, name) else {
            removed.extend(old.map(|bridge| (name, bridge.id)));
            continue;
        };
        bridges::identify(&mut settings, default_mac(&salt, name));
        let bridge = configure_bridge(daemon, name, old.as_ref(), settings);
        if bridge.local_address() != old.as_ref().and_then(Bridge::local_address) {
            addressed.insert(name);
        }
        daemon.bridges.insert(name, bridge);
    }
    let wanted = affected.interfaces.iter().map(|name| (name.clone(), read_interface(daemon, name, &salt))).collect();
    daemon.interfaces.apply(wanted, &mut daemon.switch, now);
    for (name, id) in removed {
        daemon.connections.configure(id, Vec::new(), &mut daemon.switch, now);
        daemon.persistence.disable(id);
        daemon.interfaces.remove_bridge(id);
        daemon.switch.remove_bridge(id);
        log::info!("bridge {name}: deleted");
    }
    for name in addressed {
        if let Some(address) = daemon.bridges.get(name).and_then(Bridge::local_address) {
            daemon.interfaces.set_local_address(name, &address);
        }
    }
}

fn read_bridge(daemon: &mut Daemon, name: &str) -> Option<BridgeSettings> {
    let old_refusal = daemon.bridges.refused.remove(name);
    let row = daemon.membership.bridge(name, &daemon.database)?;
    let refusal = match BridgeSettings::read(row, &daemon.database, &daemon.options) {
        Ok(settings) => return Some(settings),
        Err(refusal) => refusal,
    };
    if old_refusal.as_ref() != Some(&refusal) {
        log::error!("bridge {name} cannot be created: {refusal}");
    }
    daemon.database.set("Bridge", row.uuid(), "datapath_id", None::<&str>);
    daemon.bridges.refused.insert(name.to_owned(), refusal);
    None
}

fn configure_bridge(daemon: &mut Daemon, name: &str, old: Option<&Bridge>, settings: BridgeSettings) -> Bridge {
    let now = daemon.now();
    settings.complaints.log(format_args!("bridge {name}"), old.map(|old| &old.settings.complaints));
    let datapath_id = settings.switch.datapath_id;
    if old.map(|old| old.settings.switch.datapath_id) != Some(datapath_id) {
        log::info!("bridge {name}: using datapath ID {datapath_id:016x}");
    }
    let id = old.map_or_else(|| daemon.switch.add_bridge(name, settings.switch.clone(), now), |old| old.id);
    let bridge = Bridge { id, settings };
    daemon.switch.configure_bridge(id, bridge.switch_config(&daemon.managers, &daemon.connections), now);
    if !bridge.settings.persist_flows {
        daemon.persistence.disable(id);
    } else if !daemon.persistence.is_enabled(id) {
        daemon.persistence.enable(id, name, &daemon.options.database_dir);
    }
    if old.is_none() {
        daemon.interfaces.add_bridge(id, name);
        daemon.persistence.restore(id, &mut daemon.switch, now);
    }
    daemon.connections.configure(id, bridge.remotes(name, &daemon.options, daemon.restoring), &mut daemon.switch, now);
    status::write_bridge(&mut daemon.database, &bridge);
    bridge
}

/// What the database wants of the interface of that name, if it can be on a running bridge.
fn read_interface(daemon: &mut Daemon, name: &str, salt: &str) -> Option<Wanted> {
    let row = daemon.database.find("Interface", "name", name).cloned();
    let owners = row.as_ref().map(|row| daemon.membership.bridges_of(row.uuid(), &daemon.database)).unwrap_or_default();
    let namesake = daemon.bridges.get(name);
    // An interface that is listed twice stays where it is.
    let current = daemon.interfaces.get(name).map(|interface| interface.bridge);
    let candidates = owners.iter().filter_map(|owner| daemon.bridges.get(owner));
    let bridge = namesake.or_else(|| candidates.min_by_key(|bridge| Some(bridge.id) != current));
    let own_row = row.as_ref().filter(|_| bridge.is_some() && (namesake.is_none() || owners.contains(&name)));
    let wanted = bridge.map(|bridge| {
        let dummies = bridge.settings.datapath_type.dummies(&daemon.options);
        let read = |row| InterfaceSettings::read(row, namesake.is_some(), dummies);
        let mut settings = own_row.map_or_else(|| InterfaceSettings::local(dummies), read);
        if owners.len() > 1 {
            settings
                .complaints
                .add(format!("it is listed more than once, on {}, and is used once", owners.join(" and ")));
        }
        let mac = namesake.map(|bridge| bridge.settings.switch.mac).or(settings.mac);
        Wanted { bridge: bridge.id, mac: mac.unwrap_or_else(|| default_mac(salt, name)), settings }
    });
    if let (Some(row), None, Some(owner)) = (&row, own_row, owners.first()) {
        let error = match daemon.bridges.refused.get(*owner) {
            Some(refusal) => format!("bridge {owner} cannot be created: {refusal}"),
            None => format!("{name} is the name of another bridge"),
        };
        status::write_unusable_interface(&mut daemon.database, row.uuid(), &error);
    }
    wanted
}
