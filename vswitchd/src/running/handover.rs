//! What the running switch does before, while and after it changes hands.

use std::collections::BTreeMap;
use std::os::fd::{OwnedFd, RawFd};

use carry::{Reader, Writer};
use ovsdb_lite::Database;

use super::Running;
use super::interfaces::{Cause, Interface};
use super::underlay::routes::{AddedRoute, Network};

/// Configuration that is not in the database, and what the database's has come to.
pub(crate) struct Unsaved {
    /// From `ovsdb-server/add-remote`.
    remotes: Vec<String>,
    routes: Vec<AddedRoute>,
    simulated_addresses: BTreeMap<String, Vec<Network>>,
    restoring: bool,
    /// The OpenFlow number of each interface that is in the switch.
    numbers: BTreeMap<String, u16>,
}

carry::record!(Unsaved { remotes, routes, simulated_addresses, restoring, numbers });

impl Running {
    pub(crate) fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    pub(crate) fn set_frozen(&mut self, frozen: bool) {
        self.is_frozen = frozen;
        if frozen {
            self.saved_flows.settle();
        }
    }

    pub(crate) fn unsaved(&self) -> Unsaved {
        let number = |interface: &Interface| Some((interface.name.clone(), interface.attached?.0));
        Unsaved {
            remotes: self.managers.extra.iter().filter(|each| !self.options.remotes.contains(each)).cloned().collect(),
            routes: self.underlay.routes.added(),
            simulated_addresses: self.underlay.simulated_addresses.clone(),
            restoring: self.restoring,
            numbers: self.interfaces.iter().filter_map(number).collect(),
        }
    }

    /// Call it before the first rows are applied.
    pub(crate) fn stand_by(&mut self, unsaved: &Unsaved, database: &mut Database) {
        self.switch.datapath().hold();
        self.switch.datapath().set_muted(true);
        self.restoring = unsaved.restoring;
        let added = unsaved.remotes.iter().filter(|each| !self.options.remotes.contains(each));
        self.managers.extra.extend(added.cloned());
        self.managers.serve(database, self.now());
        unsaved.routes.iter().for_each(|route| _ = self.underlay.routes.add(route.clone()));
        self.underlay.simulated_addresses.clone_from(&unsaved.simulated_addresses);
    }

    /// Completes what applying the rows has begun, and checks that no interface would be lost or renumbered.
    pub(crate) fn finish_standing_by(&mut self, unsaved: &Unsaved) -> Result<(), String> {
        self.run_switch();
        let now = self.now();
        self.underlay.run(&mut self.switch, &self.interfaces, now);
        self.run_switch();
        let mut needs_dpdk = false;
        for (name, number) in &unsaved.numbers {
            let Some(interface) = self.interfaces.get(name) else { continue };
            match &interface.fault {
                Some(fault) if fault.cause == Cause::NoDpdk && self.settings.dpdk.enabled => needs_dpdk = true,
                Some(fault) => return Err(format!("interface {name}: {}", fault.message)),
                None if interface.attached.is_some_and(|ours| ours.0 == *number) => {}
                None => return Err(format!("interface {name} would lose its port number, {number}")),
            }
        }
        if needs_dpdk { drivers::dpdk::preload() } else { Ok(()) }
    }

    /// Writes at most `limit` OpenFlow connections, and gives their sockets.
    pub(crate) fn export_connections(&self, limit: usize, out: &mut Writer) -> Vec<RawFd> {
        let (states, sockets) = self.connections.export(&self.switch, limit);
        out.put(&states);
        sockets
    }

    /// Starts to forward, and goes on with the OpenFlow connections in `input`. Without them, their peers call again.
    pub(crate) fn take_charge(&mut self, input: &mut Reader<'_>, sockets: Vec<OwnedFd>) {
        let (now, connections) = (self.now(), input.get::<Vec<_>>().unwrap_or_default().into_iter().zip(sockets));
        let import = |switch: &mut _| {
            connections.for_each(|(state, socket)| self.connections.import(state, socket, switch, now));
        };
        self.switch.take_charge(import, now);
    }

    /// Call it once the predecessor has exited.
    pub(crate) fn start_dpdk(&mut self) {
        let now = self.now();
        self.dpdk.attempt(&mut self.interfaces, &mut self.switch, now);
    }

    pub(crate) fn export_port_counters(&self, out: &mut Writer) {
        self.switch.datapath().export_counters(out);
        out.list(self.interfaces.iter(), |out, interface| {
            let resets = interface.earlier_resets + interface.device.as_ref().map_or(0, |open| open.state.link_resets);
            out.put(&interface.name).put(&resets);
        });
    }

    pub(crate) fn import_port_counters(&mut self, input: &mut Reader<'_>) -> carry::Result<()> {
        self.switch.datapath().import_counters(input)?;
        input
            .list(|input| input.get().map(|(name, resets): (String, _)| self.interfaces.add_link_resets(&name, resets)))
    }
}
