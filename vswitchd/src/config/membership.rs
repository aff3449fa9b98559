//! Which bridges and interfaces a set of changed rows concerns.
//!
//! References in the database point downward only. The way back up is kept here, so that the cost of a change
//! does not depend on how many ports there are.

use std::collections::BTreeSet;

use ovsdb_lite::{Change, Database, Datum, Row, Uuid};

/// The names of the bridges and interfaces that must be read again. They may no longer exist.
#[derive(Debug, Default)]
pub(crate) struct Affected {
    pub bridges: BTreeSet<String>,
    pub interfaces: BTreeSet<String>,
}

/// Pairs of a row and a row that refers to it.
#[derive(Debug, Default)]
struct Parents(BTreeSet<(Uuid, Uuid)>);

impl Parents {
    /// Follows a change to a column of references, and returns the rows that were added to it or removed.
    fn update(&mut self, change: &Change, column: &str) -> Vec<Uuid> {
        let [old, new] =
            [&change.old, &change.new].map(|row| row.as_ref().map(|row| row.get(column).clone()).unwrap_or_default());
        let only_in = |a: &Datum, b: &Datum| a.keys_not_in(b).filter_map(|atom| atom.as_uuid()).collect::<Vec<_>>();
        let (removed, added) = (only_in(&old, &new), only_in(&new, &old));
        for child in &removed {
            self.0.remove(&(*child, change.uuid));
        }
        self.0.extend(added.iter().map(|child| (*child, change.uuid)));
        [removed, added].concat()
    }

    fn of(&self, child: Uuid) -> impl Iterator<Item = Uuid> {
        self.0.range((child, Uuid::nil())..=(child, Uuid::max())).map(|(_, parent)| *parent)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Membership {
    bridges: Parents,
    ports: Parents,
    interfaces: Parents,
}

impl Membership {
    pub(crate) fn update(&mut self, changes: &[Change], database: &Database) -> Affected {
        let mut affected = Affected::default();
        let (mut bridges, mut ports, mut interfaces) = (Vec::new(), Vec::new(), Vec::new());
        let name = |row: &Row| row.string("name").to_owned();
        for change in changes {
            let names = change.old.iter().chain(&change.new).map(name);
            match change.table() {
                "Open_vSwitch" => bridges.extend(self.bridges.update(change, "bridges")),
                "Bridge" => {
                    ports.extend(self.ports.update(change, "ports"));
                    bridges.extend(change.touches("datapath_type").then_some(change.uuid));
                    // The local port takes its address from the bridge.
                    affected.interfaces.extend(names.clone().filter(|_| change.touches("other_config")));
                    affected.bridges.extend(names);
                }
                "Port" => interfaces.extend(self.interfaces.update(change, "interfaces")),
                "Interface" => affected.interfaces.extend(names),
                // A row of these that comes or goes changes its bridge's row too.
                "Controller" | "Flow_Table" if change.old.is_some() && change.new.is_some() => {
                    let uses = |bridge: &&Row| {
                        bridge.references("controller").any(|uuid| uuid == change.uuid)
                            || bridge.numbered_references("flow_tables").any(|(_, uuid)| uuid == change.uuid)
                    };
                    affected.bridges.extend(database.rows("Bridge").filter(uses).map(name));
                }
                _ => {}
            }
        }
        for bridge in bridges.into_iter().filter_map(|uuid| database.row("Bridge", uuid)) {
            affected.bridges.insert(name(bridge));
            affected.interfaces.insert(name(bridge));
            ports.extend(bridge.references("ports"));
        }
        let ports = ports.into_iter().filter_map(|uuid| database.row("Port", uuid));
        interfaces.extend(ports.flat_map(|port| port.references("interfaces")));
        affected.interfaces.extend(interfaces.into_iter().filter_map(|uuid| database.row("Interface", uuid)).map(name));
        affected
    }

    /// The bridge of that name, if the Open_vSwitch row lists it.
    pub(crate) fn bridge<'a>(&self, name: &str, database: &'a Database) -> Option<&'a Row> {
        database.find("Bridge", "name", name).filter(|row| self.is_listed(row.uuid()))
    }

    /// The bridges that an interface is on: one, unless the configuration is at fault.
    pub(crate) fn bridges_of<'a>(&self, interface: Uuid, database: &'a Database) -> Vec<&'a str> {
        let bridges =
            self.interfaces.of(interface).flat_map(|port| self.ports.of(port)).filter(|uuid| self.is_listed(*uuid));
        bridges.filter_map(|uuid| Some(database.row("Bridge", uuid)?.string("name"))).collect()
    }

    fn is_listed(&self, bridge: Uuid) -> bool {
        self.bridges.of(bridge).next().is_some()
    }
}
