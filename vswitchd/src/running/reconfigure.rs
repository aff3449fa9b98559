//! Applies changed rows to the running switch. Only the bridges and interfaces that they concern are read.

use std::collections::BTreeSet;

use ofproto::SwitchConfig;
use ovsdb_lite::{Change, Database, Uuid};
use problems::problem;

use super::bridges::{self, Bridge};
use super::default_mac::default_mac;
use super::interfaces::Wanted;
use super::setting_problems::Subject;
use super::{Running, tls};
use crate::config::{self, Affected, BridgeSettings, GlobalSettings, InterfaceSettings, Warnings};

/// What a change has done that the status columns must show.
#[derive(Default)]
pub(crate) struct Applied {
    /// The bridges that were configured, refused or deleted.
    pub bridges: BTreeSet<String>,
    /// The Interface rows that can be on no bridge, and why.
    pub unusable_interfaces: Vec<(Uuid, String)>,
    pub datapaths_changed: bool,
}

impl Running {
    pub(crate) fn apply(&mut self, database: &mut Database, changes: &[Change]) -> Applied {
        let mut affected = self.membership.update(changes, database);
        coverage::Event::Reconfiguration.count();
        let touched = |table: &str| changes.iter().any(|change| change.table() == table);
        let root_touched =
            |column| changes.iter().any(|change| change.table() == "Open_vSwitch" && change.touches(column));
        self.setting_problems.check_keys(changes);
        self.reload_tls(database);
        let mut concerns_all_bridges = root_touched("other_config") && self.apply_global_settings(database);
        let now = self.now();
        if root_touched("manager_options") || touched("Manager") {
            self.managers.configure(database, now);
            concerns_all_bridges = true;
        }
        if concerns_all_bridges {
            affected.bridges.extend(self.bridges.iter().map(|(name, _)| name.to_owned()));
        }
        let mut applied =
            Applied { datapaths_changed: root_touched("datapaths") || touched("Datapath"), ..Applied::default() };
        self.apply_bridges(database, &affected, &mut applied);
        if changes.iter().any(|change| !matches!(change.table(), "Open_vSwitch" | "Manager" | "SSL")) {
            coverage::Event::BridgeChange.count();
        }
        self.underlay.reconfigured |= !affected.interfaces.is_empty();
        self.layer2.reconfigure(database, changes, &mut self.switch, now);
        if applied.datapaths_changed || touched("CT_Zone") || touched("CT_Timeout_Policy") {
            self.apply_zones(database);
        }
        Applied { bridges: affected.bridges, ..applied }
    }

    fn reload_tls(&mut self, database: &mut Database) {
        let root = config::root(database);
        let row = root.and_then(|root| config::referenced(database, root, "ssl", "SSL").next());
        if let Some(tls) = self.tls.reload(tls::files(row, &self.options.tls)) {
            let now = self.now();
            database.set_tls(tls.clone(), now);
            self.connections.set_tls(tls, now);
        }
    }

    /// Says whether the wait for restored flows has just ended.
    fn apply_global_settings(&mut self, database: &Database) -> bool {
        let now = self.now();
        let new = GlobalSettings::read(config::root(database), &self.options);
        let old = std::mem::replace(&mut self.settings, new.clone());
        self.setting_problems.set(Subject::Switch, new.warnings.problems("Open_vSwitch"));
        // Setting flow-restore-wait prepares for a restart. It must not stop a switch that is already forwarding.
        let was_restoring = self.restoring;
        self.restoring &= new.switch.flow_restore_wait;
        self.switch.configure(SwitchConfig { flow_restore_wait: self.restoring, ..new.switch }, now);
        if new.datapath != old.datapath {
            self.switch.datapath().configure(new.datapath);
        }
        if new.rebalance_interval != old.rebalance_interval {
            self.next_rebalance = new.rebalance_interval.map(|interval| now + interval);
        }
        if new.dpdk != old.dpdk {
            self.dpdk.configure(&new.dpdk, &mut self.interfaces, &mut self.switch, now);
        }
        was_restoring && !self.restoring
    }

    fn apply_zones(&mut self, database: &Database) {
        let mut warnings = Warnings::default();
        let policies = config::timeout_policies(database, &mut warnings);
        let conntrack = self.switch.datapath().conntrack();
        conntrack.set_timeout_policies(policies);
        // Limits that `dpctl` set stay, unless the database has or had one for the same zone.
        let old = std::mem::replace(&mut self.zone_limits, config::zone_limits(database, &mut warnings));
        let mut limits = conntrack.limits();
        limits.zones.retain(|&zone, _| !old.contains_key(&Some(zone)));
        limits.zones.extend(self.zone_limits.iter().filter_map(|(&zone, &limit)| Some((zone?, limit))));
        limits.per_zone = self.zone_limits.get(&None).copied().or(old.get(&None).map(|_| 0)).unwrap_or(limits.per_zone);
        conntrack.set_limits(limits);
        self.setting_problems.set(Subject::Zones, warnings.problems("CT_Zone"));
    }

    /// Bridges are made before their interfaces, and removed after them.
    fn apply_bridges(&mut self, database: &Database, affected: &Affected, applied: &mut Applied) {
        let now = self.now();
        let salt = config::root(database).map(|root| root.uuid().to_string()).unwrap_or_default();
        let (mut removed, mut addressed) = (Vec::new(), BTreeSet::new());
        for name in &affected.bridges {
            let old = self.bridges.remove(name);
            let Some(mut settings) = self.read_bridge(database, name) else {
                if self.bridges.refused.contains_key(name) {
                    self.saved_flows.suspend(name, &mut self.switch);
                } else {
                    self.saved_flows.delete(name);
                }
                removed.extend(old.map(|bridge| (name, bridge.id)));
                continue;
            };
            bridges::identify(&mut settings, default_mac(&salt, name));
            let bridge = self.configure_bridge(name, old.as_ref(), settings);
            if bridge.local_address() != old.as_ref().and_then(Bridge::local_address) {
                addressed.insert(name);
            }
            self.bridges.insert(name, bridge);
        }
        self.saved_flows.note_refused(self.bridges.refused.keys());
        let wanted = affected
            .interfaces
            .iter()
            .map(|name| (name.clone(), self.read_interface(database, name, &salt, applied)))
            .collect();
        self.interfaces.apply(wanted, &mut self.switch, now);
        for (name, id) in removed {
            self.connections.configure(id, Vec::new(), &mut self.switch, now);
            self.interfaces.remove_bridge(id);
            self.switch.remove_bridge(id);
            log::info!("bridge {name}: deleted");
        }
        for name in addressed {
            let address = self.bridges.get(name).and_then(Bridge::local_address);
            self.interfaces.set_local_address(name, address.as_ref());
        }
    }

    fn read_bridge(&mut self, database: &Database, name: &str) -> Option<BridgeSettings> {
        self.bridges.refused.remove(name);
        let row = self.membership.bridge(name, database);
        let read = row.map(|row| BridgeSettings::read(row, database, &self.options));
        let problems = match &read {
            Some(Ok(settings)) => settings.warnings.problems(format_args!("bridge {name}")).collect(),
            Some(Err(refusal)) => {
                self.bridges.refused.insert(name.to_owned(), refusal.clone());
                vec![problem!("bridge-missing", "bridge {name} cannot be created: {refusal}").error()]
            }
            None => Vec::new(),
        };
        self.setting_problems.set(Subject::Bridge(name.to_owned()), problems);
        read?.ok()
    }

    fn configure_bridge(&mut self, name: &str, old: Option<&Bridge>, settings: BridgeSettings) -> Bridge {
        let now = self.now();
        let datapath_id = settings.switch.datapath_id;
        if old.map(|old| old.settings.switch.datapath_id) != Some(datapath_id) {
            log::info!("bridge {name}: using datapath ID {datapath_id:016x}");
        }
        let id = old.map_or_else(|| self.switch.add_bridge(name, settings.switch.clone(), now), |old| old.id);
        let bridge = Bridge { id, settings };
        self.switch.configure_bridge(id, bridge.switch_config(&self.managers.rows, &self.connections), now);
        self.saved_flows.configure(name, &bridge, old.is_none(), &mut self.switch, now);
        if old.is_none() {
            self.interfaces.add_bridge(id, name);
        }
        self.connections.configure(id, bridge.remotes(name, &self.options, self.restoring), &mut self.switch, now);
        bridge
    }

    /// What the database wants of the interface of that name, if it can be on a running bridge.
    fn read_interface(&mut self, database: &Database, name: &str, salt: &str, applied: &mut Applied) -> Option<Wanted> {
        let row = database.find("Interface", "name", name).cloned();
        let owners = row.as_ref().map(|row| self.membership.bridges_of(row.uuid(), database)).unwrap_or_default();
        let local_of = self.bridges.get(name);
        // An interface that is listed twice stays where it is.
        let current = self.interfaces.get(name).map(|interface| interface.bridge);
        let candidates = owners.iter().filter_map(|owner| self.bridges.get(owner));
        let bridge = local_of.or_else(|| candidates.min_by_key(|bridge| Some(bridge.id) != current));
        let own_row = row.as_ref().filter(|_| bridge.is_some() && (local_of.is_none() || owners.contains(&name)));
        let wanted = bridge.map(|bridge| {
            let dummies = bridge.settings.datapath_type.dummies(&self.options);
            let read = |row| InterfaceSettings::read(row, local_of.is_some(), dummies);
            let mut settings = own_row.map_or_else(|| InterfaceSettings::local(dummies), read);
            if owners.len() > 1 {
                settings
                    .warnings
                    .add(format!("it is listed more than once, on {}, and is used once", owners.join(" and ")));
            }
            let mac = local_of.map(|bridge| bridge.settings.switch.mac).or(settings.mac);
            Wanted { bridge: bridge.id, mac: mac.unwrap_or_else(|| default_mac(salt, name)), settings }
        });
        let subject = format!("interface {name}");
        let mut problems: Vec<_> =
            wanted.iter().flat_map(|wanted| wanted.settings.warnings.problems(&subject)).collect();
        if let (Some(row), None, Some(owner)) = (&row, own_row, owners.first()) {
            let error = match self.bridges.refused.get(*owner) {
                Some(refusal) => format!("bridge {owner} cannot be created: {refusal}"),
                None => {
                    problems.push(problem!("missing-interface", "{subject} on {owner} has the name of another bridge"));
                    format!("{name} is the name of another bridge")
                }
            };
            applied.unusable_interfaces.push((row.uuid(), error));
        }
        self.setting_problems.set(Subject::Interface(name.to_owned()), problems);
        wanted
    }
}
