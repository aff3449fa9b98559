//! Applies changed rows to the running switch. Only the bridges and interfaces that they concern are read.
//!
//! A change is a list of [`Step`]s. A large one is applied in slices, between which the switch runs.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use ofproto::{BridgeId, SwitchConfig};
use ovsdb_lite::{Change, Database, Uuid};
use problems::problem;

use super::bridges::{self, Bridge};
use super::default_mac::default_mac;
use super::interfaces::Wanted;
use super::setting_problems::Subject;
use super::{Running, layer2, tls};
use crate::config::{self, BridgeSettings, GlobalSettings, InterfaceSettings, Warnings};

/// A change that begins with no more steps than this, as one of a dozen ports does, is not sliced.
const FEW_STEPS: usize = 48;
/// A slice ends after this long, or after this many steps.
const SLICE_TIME: Duration = Duration::from_millis(10);
const SLICE_STEPS: usize = 256;

/// What a change has done that the status columns must show.
#[derive(Default)]
pub(crate) struct Applied {
    /// The bridges that were configured, refused or deleted.
    pub bridges: BTreeSet<String>,
    /// The Interface rows that can be on no bridge, and why.
    pub unusable_interfaces: Vec<(Uuid, String)>,
    pub datapaths_changed: bool,
}

/// In their order. Packets and controllers may see the switch between any two, so a port has its VLANs and protocols
/// before its interface opens, and a new bridge has its flows and ports before anyone can connect to it.
enum Step {
    CheckKeys(Change),
    Bridge(String),
    Interface(String),
    CloseDevices,
    RemoveBridge(String, BridgeId),
    ListPorts,
    ReadPort(Uuid),
    /// The ports' settings all take effect together, or stations of different VLANs could meet.
    SetPorts,
    NumberInterfaces,
    Open(String),
    RetryTunnels,
    ListQos,
    Qos(Uuid),
    Connect(String),
}

/// A change that is being applied.
#[derive(Default)]
pub(super) struct Reconfiguration {
    changes: Vec<Change>,
    steps: VecDeque<Step>,
    is_sliced: bool,
    /// What default addresses are made from.
    salt: String,
    has_interfaces: bool,
    layer2: layer2::Plan,
    /// The bridges whose local port has another IP address.
    addressed: BTreeSet<String>,
    applied: Applied,
}

impl Reconfiguration {
    fn do_next(&mut self, steps: impl DoubleEndedIterator<Item = Step>) {
        steps.rev().for_each(|step| self.steps.push_front(step));
    }
}

impl Running {
    /// The rows must stay as they are until [`Self::continue_applying`] is done with them.
    pub(crate) fn start_applying(&mut self, database: &mut Database, changes: Vec<Change>) {
        let mut affected = self.membership.update(&changes, database);
        coverage::Event::Reconfiguration.count();
        let touched = |table: &str| changes.iter().any(|change| change.table() == table);
        let root_touched =
            |column| changes.iter().any(|change| change.table() == "Open_vSwitch" && change.touches(column));
        self.reload_tls(database);
        let mut concerns_all_bridges = root_touched("other_config") && self.apply_global_settings(database);
        if root_touched("manager_options") || touched("Manager") {
            self.managers.configure(database, self.now());
            concerns_all_bridges = true;
        }
        if concerns_all_bridges {
            affected.bridges.extend(self.bridges.iter().map(|(name, _)| name.to_owned()));
        }
        if changes.iter().any(|change| !matches!(change.table(), "Open_vSwitch" | "Manager" | "SSL")) {
            coverage::Event::BridgeChange.count();
        }
        let datapaths_changed = root_touched("datapaths") || touched("Datapath");
        if datapaths_changed || touched("CT_Zone") || touched("CT_Timeout_Policy") {
            self.apply_zones(database);
        }
        let mut steps: VecDeque<Step> = changes.iter().cloned().map(Step::CheckKeys).collect();
        steps.extend(affected.bridges.iter().cloned().map(Step::Bridge));
        steps.extend(affected.interfaces.into_iter().map(Step::Interface));
        steps.push_back(Step::CloseDevices);
        self.reconfiguration = Some(Reconfiguration {
            // The first change is the whole configuration, and nobody is served before it is in effect.
            is_sliced: std::mem::replace(&mut self.is_configured, true) && steps.len() > FEW_STEPS,
            steps,
            salt: config::root(database).map(|root| root.uuid().to_string()).unwrap_or_default(),
            applied: Applied { bridges: affected.bridges, datapaths_changed, ..Applied::default() },
            changes,
            ..Reconfiguration::default()
        });
    }

    pub(crate) fn is_applying(&self) -> bool {
        self.reconfiguration.is_some()
    }

    /// Does a slice of the change, and gives the outcome if that was the last.
    pub(crate) fn continue_applying(&mut self, database: &Database) -> Option<Applied> {
        let mut work = self.reconfiguration.take()?;
        let (end, mut count) = (Instant::now() + SLICE_TIME, 0);
        while self.saved_flows.collect_restored(&mut self.switch)
            && !(work.is_sliced && (count == SLICE_STEPS || Instant::now() >= end))
        {
            let Some(step) = work.steps.pop_front() else { return Some(self.finish_change(work)) };
            self.take_step(step, &mut work, database);
            count += 1;
        }
        self.reconfiguration = Some(work);
        None
    }

    fn take_step(&mut self, step: Step, work: &mut Reconfiguration, database: &Database) {
        let now = self.now();
        match step {
            Step::CheckKeys(change) => self.setting_problems.check_keys(&change),
            Step::Bridge(name) => self.apply_bridge(database, name, work),
            Step::Interface(name) => {
                let wanted = self.read_interface(database, &name, &work.salt, &mut work.applied);
                self.interfaces.want(name, wanted, &mut self.switch);
                work.has_interfaces = true;
            }
            Step::CloseDevices if self.interfaces.release_some(&mut self.switch, now) => {
                work.steps.push_front(Step::CloseDevices);
            }
            // The bridges that are to go have been listed behind this step.
            Step::CloseDevices => {
                work.steps.extend([
                    Step::ListPorts,
                    Step::SetPorts,
                    Step::NumberInterfaces,
                    Step::RetryTunnels,
                    Step::ListQos,
                ]);
                work.steps.extend(work.applied.bridges.iter().cloned().map(Step::Connect));
            }
            Step::RemoveBridge(name, id) => {
                self.connections.configure(id, Vec::new(), &mut self.switch, now);
                self.interfaces.remove_bridge(id);
                self.switch.remove_bridge(id);
                log::info!("bridge {name}: deleted");
            }
            Step::ListPorts => {
                work.layer2 = self.layer2.plan(database, &std::mem::take(&mut work.changes), &self.switch, now);
                work.do_next(work.layer2.ports.clone().into_iter().map(Step::ReadPort));
            }
            Step::ReadPort(port) => self.layer2.read_port(database, port, &mut work.layer2),
            Step::SetPorts => self.layer2.carry_out(database, &mut work.layer2, &mut self.switch, now),
            Step::NumberInterfaces => {
                work.do_next(self.interfaces.number(&mut self.switch).into_iter().map(Step::Open))
            }
            Step::Open(name) => self.interfaces.bring_up(&name, &mut self.switch, now),
            Step::RetryTunnels => work.do_next(self.interfaces.refused_tunnels().into_iter().map(Step::Open)),
            Step::ListQos => {
                let ports = std::mem::take(&mut work.layer2.ports);
                work.do_next(ports.into_iter().map(Step::Qos));
            }
            Step::Qos(port) => self.layer2.apply_qos(database, port, &mut self.switch),
            Step::Connect(name) => {
                let Some(bridge) = self.bridges.get(&name) else { return };
                let remotes = bridge.remotes(&name, &self.options, self.restoring);
                self.connections.configure(bridge.id, remotes, &mut self.switch, now);
                self.switch.hold_fail_open_timer(bridge.id, false, now);
                if work.addressed.contains(&name) {
                    self.interfaces.set_local_address(&name, bridge.local_address().as_ref());
                }
            }
        }
    }

    fn finish_change(&mut self, work: Reconfiguration) -> Applied {
        let now = self.now();
        self.saved_flows.note_refused(self.bridges.refused.keys());
        self.underlay.reconfigured |= work.has_interfaces;
        // The transaction is confirmed next, so its settings must be in effect for packets.
        self.layer2.publish(&mut self.switch, now);
        work.applied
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
            self.megaflows.configure(new.datapath, self.switch.datapath());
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

    fn apply_bridge(&mut self, database: &Database, name: String, work: &mut Reconfiguration) {
        let old = self.bridges.remove(&name);
        let Some(mut settings) = self.read_bridge(database, &name) else {
            if self.bridges.refused.contains_key(&name) {
                self.saved_flows.suspend(&name, &mut self.switch);
            } else {
                self.saved_flows.delete(&name);
            }
            return work.steps.extend(old.map(|bridge| Step::RemoveBridge(name, bridge.id)));
        };
        bridges::identify(&mut settings, default_mac(&work.salt, &name));
        let bridge = self.configure_bridge(&name, old.as_ref(), settings);
        if bridge.local_address() != old.as_ref().and_then(Bridge::local_address) {
            work.addressed.insert(name.clone());
        }
        self.bridges.insert(&name, bridge);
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
        // New controllers are called in the last step, and cannot answer before it.
        if old.is_none_or(|old| old.settings.switch.controllers != settings.switch.controllers) {
            self.switch.hold_fail_open_timer(id, true, now);
        }
        let bridge = Bridge { id, settings };
        self.switch.configure_bridge(id, bridge.switch_config(&self.managers.rows, &self.connections), now);
        self.saved_flows.configure(name, &bridge, old.is_none(), &mut self.switch, now);
        if old.is_none() {
            self.interfaces.add_bridge(id, name);
        }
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
