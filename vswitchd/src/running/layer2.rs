//! Applies the settings of `ofproto::l2` as their rows change: VLANs, bonds, spanning trees, mirrors, QoS, flow export.

use std::collections::BTreeSet;
use std::time::Instant;

use hashbrown::HashMap;
use ofproto::l2::PortConfig;
use ofproto::{BridgeId, Switch};
use ovsdb_lite::{Atom, Change, Database, Datum, Row, Uuid};
use problems::Problems;

use super::collector_names::{self, CollectorNames};
use super::{flow_export, qos};
use crate::config::{self, Warnings, interfaces_of};

/// The Bridge columns that [`Layer2::configure_bridge`] reads.
const BRIDGE_COLUMNS: [&str; 9] = [
    "other_config",
    "flood_vlans",
    "stp_enable",
    "rstp_enable",
    "mcast_snooping_enable",
    "mirrors",
    "netflow",
    "sflow",
    "ipfix",
];

/// What has been applied, so that a change costs in proportion to the rows that it touches.
pub(crate) struct Layer2 {
    /// By name.
    bridges: HashMap<String, AppliedBridge>,
    ports: HashMap<Uuid, AppliedPort>,
    /// The port of each interface.
    owners: HashMap<Uuid, Uuid>,
    ports_with_qos: BTreeSet<Uuid>,
    collector_names: CollectorNames,
}

struct AppliedBridge {
    id: BridgeId,
    row: Uuid,
    exports: flow_export::Applied,
    problems: Problems,
}

struct AppliedPort {
    bridge: String,
    name: String,
    interfaces: Vec<Uuid>,
    problems: Problems,
    qos_problems: Problems,
}

/// What a change is to do, gathered so that it takes effect at one moment.
#[derive(Default)]
pub(super) struct Plan {
    /// The Port rows that need [`Layer2::read_port`] and, once their devices are open, [`Layer2::apply_qos`].
    pub ports: BTreeSet<Uuid>,
    bridges: BTreeSet<Uuid>,
    /// Each with the name of its bridge.
    departed: Vec<(String, String)>,
    read: Vec<(String, PortConfig)>,
}

impl Layer2 {
    pub(crate) fn new(registry: mio::Registry) -> Self {
        let (bridges, ports, owners, ports_with_qos) = Default::default();
        Self { bridges, ports, owners, ports_with_qos, collector_names: CollectorNames::new(registry) }
    }

    /// Follows the collectors' names.
    pub(crate) fn run(&mut self, database: &Database, switch: &mut Switch, now: Instant) {
        if self.collector_names.run(now) {
            let rows = self.bridges.values().filter_map(|bridge| database.row("Bridge", bridge.row));
            rows.collect::<Vec<_>>().into_iter().for_each(|row| self.configure_bridge(database, row, switch, now));
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.collector_names.deadline()
    }

    /// Finds what changed rows concern. The switch must already have the bridges that they describe.
    pub(super) fn plan(&mut self, database: &Database, changes: &[Change], switch: &Switch, now: Instant) -> Plan {
        let (mut bridges, mut ports, mut departed) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
        if changes.iter().any(|change| collector_names::TABLES.contains(&change.table())) {
            self.collector_names.configure(database, now);
        }
        // Every port leaves before any joins, since one may have moved between bridges.
        for change in changes.iter().filter(|change| change.table() == "Bridge") {
            self.remove_departed_ports(change, switch, &mut departed);
        }
        for change in changes {
            match change.table() {
                "Bridge" => {
                    let (is_new, added) = self.place_arrived_ports(change, switch);
                    ports.extend(added);
                    bridges.extend(
                        (is_new || BRIDGE_COLUMNS.iter().any(|column| change.touches(column))).then_some(change.uuid),
                    );
                }
                "Port" => ports.extend([change.uuid]),
                "Interface" => ports.extend(self.owners.get(&change.uuid)),
                "QoS" | "Queue" => ports.extend(&self.ports_with_qos),
                "Mirror" | "NetFlow" | "sFlow" | "IPFIX" | "Flow_Sample_Collector_Set" => {
                    bridges.extend(self.bridges.values().map(|bridge| bridge.row));
                }
                _ => {}
            }
        }
        if changes.iter().any(config::lldp::concerns_auto_attach) {
            ports.extend(self.ports.keys());
        }
        Plan { ports, bridges, departed, read: Vec::new() }
    }

    pub(super) fn carry_out(&mut self, database: &Database, plan: &mut Plan, switch: &mut Switch, now: Instant) {
        for (bridge, port) in plan.departed.drain(..) {
            switch.l2_mut(&bridge).into_iter().for_each(|l2| l2.remove_port(&port));
        }
        for (bridge, config) in plan.read.drain(..) {
            if let Some(l2) = switch.l2_mut(&bridge) {
                l2.set_port(config);
            }
        }
        for row in plan.bridges.iter().filter_map(|uuid| database.row("Bridge", *uuid)) {
            self.configure_bridge(database, row, switch, now);
        }
    }

    /// Makes the settings take effect for packets.
    pub(super) fn publish(&self, switch: &mut Switch, now: Instant) {
        for name in self.bridges.keys() {
            if let Some(l2) = switch.l2_mut(name) {
                l2.run(now);
            }
        }
    }

    /// Starts sFlow on the bridges where its agent has gained an address.
    pub(crate) fn retry_sflow(&mut self, database: &Database, switch: &mut Switch, now: Instant) {
        let waiting = self.bridges.values().filter(|bridge| bridge.exports.lacks_agent);
        for row in waiting.filter_map(|bridge| database.row("Bridge", bridge.row)).collect::<Vec<_>>() {
            self.configure_bridge(database, row, switch, now);
        }
    }

    fn remove_departed_ports(&mut self, change: &Change, switch: &Switch, departed: &mut Vec<(String, String)>) {
        let Some(old) = &change.old else { return };
        let bridge = old.string("name");
        for uuid in old.get("ports").keys_not_in(ports_of(change.new.as_ref())).filter_map(Atom::as_uuid) {
            if self.ports.get(&uuid).is_some_and(|port| port.bridge == bridge)
                && let Some(port) = self.ports.remove(&uuid)
            {
                self.forget_interfaces(uuid, &port.interfaces);
                self.ports_with_qos.remove(&uuid);
                departed.push((port.bridge, port.name));
            }
        }
        if switch.bridge_id(bridge).is_none() {
            self.bridges.remove(bridge);
        }
    }

    /// Returns whether the switch's bridge is new, and the ports that need configuring.
    fn place_arrived_ports(&mut self, change: &Change, switch: &Switch) -> (bool, Vec<Uuid>) {
        let Some(row) = &change.new else { return (false, Vec::new()) };
        let name = row.string("name");
        let Some(id) = switch.bridge_id(name) else { return (false, Vec::new()) };
        let is_new = match self.bridges.get_mut(name).filter(|bridge| bridge.id == id) {
            Some(bridge) => std::mem::replace(&mut bridge.row, change.uuid) != change.uuid,
            None => {
                let bridge =
                    AppliedBridge { id, row: change.uuid, exports: Default::default(), problems: Problems::default() };
                self.bridges.insert(name.to_owned(), bridge);
                true
            }
        };
        let before = ports_of(change.old.as_ref().filter(|_| !is_new));
        let added: Vec<Uuid> = row.get("ports").keys_not_in(before).filter_map(Atom::as_uuid).collect();
        for uuid in &added {
            let new = || AppliedPort {
                bridge: name.to_owned(),
                name: String::new(),
                interfaces: Vec::new(),
                problems: Problems::default(),
                qos_problems: Problems::default(),
            };
            self.ports.entry(*uuid).or_insert_with(new);
        }
        (is_new, added)
    }

    pub(super) fn read_port(&mut self, database: &Database, port: Uuid, plan: &mut Plan) {
        let Some(row) = database.row("Port", port) else { return };
        let Some(mut applied) = self.ports.remove(&row.uuid()) else { return };
        self.forget_interfaces(row.uuid(), &applied.interfaces);
        let interfaces: Vec<&Row> = interfaces_of(database, row).collect();
        applied.interfaces = interfaces.iter().map(|interface| interface.uuid()).collect();
        self.owners.extend(applied.interfaces.iter().map(|interface| (*interface, row.uuid())));

        let mut warnings = Warnings::default();
        let qos = row.reference("qos").and_then(|uuid| database.row("QoS", uuid));
        if qos.is_some() {
            self.ports_with_qos.insert(row.uuid());
        } else {
            self.ports_with_qos.remove(&row.uuid());
        }
        let mut config = config::port::read(row, &interfaces, &mut warnings);
        config.queue_dscp = qos.map(|qos| config::qos::dscp_marks(database, qos)).unwrap_or_default();
        config::lldp::auto_attach(database, &applied.bridge, &mut config, &mut warnings);
        applied.name.clone_from(&config.name);
        plan.read.push((applied.bridge.clone(), config));
        applied.problems.set(warnings.problems(format_args!("port {}", applied.name)));
        self.ports.insert(row.uuid(), applied);
    }

    pub(super) fn apply_qos(&mut self, database: &Database, port: Uuid, switch: &mut Switch) {
        let (Some(row), Some(applied)) = (database.row("Port", port), self.ports.get_mut(&port)) else { return };
        let (interfaces, mut warnings) = (Vec::from_iter(interfaces_of(database, row)), Warnings::default());
        let qos = row.reference("qos").and_then(|uuid| database.row("QoS", uuid));
        qos::apply(database, qos, &interfaces, &applied.bridge, switch, &mut warnings);
        applied.qos_problems.set(warnings.problems(format_args!("port {}", applied.name)));
    }

    /// The Port row that an Interface row belongs to.
    pub(super) fn owner(&self, interface: Uuid) -> Option<Uuid> {
        self.owners.get(&interface).copied()
    }

    fn configure_bridge(&mut self, database: &Database, row: &Row, switch: &mut Switch, now: Instant) {
        let name = row.string("name");
        let (Some(applied), Some(l2)) = (self.bridges.get_mut(name), switch.l2_mut(name)) else { return };
        let mut warnings = Warnings::default();
        l2.configure(config::layer2::read(row, &mut warnings));
        l2.set_mirrors(config::mirror::read_all(database, row, &mut warnings));
        applied.exports.update(database, row, &self.collector_names, l2.exporters_mut(), &mut warnings, now);
        applied.problems.set(warnings.problems(format_args!("bridge {name}")));
    }

    fn forget_interfaces(&mut self, port: Uuid, interfaces: &[Uuid]) {
        for interface in interfaces {
            if self.owners.get(interface) == Some(&port) {
                self.owners.remove(interface);
            }
        }
    }
}

fn ports_of(bridge: Option<&Row>) -> &Datum {
    static NONE: Datum = Datum::EMPTY;
    bridge.map_or(&NONE, |row| row.get("ports"))
}
