//! Advances a bridge's protocols and publishes what they decide.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bridging::bond::{self, BondMode};
use bridging::spanning::{Link, Output, SpanningTree, Version};
use bridging::vlan::{Membership, VlanConfig};
use openflow::PortNo;
use problems::problem;

use super::{Bridge, Event};
use crate::dependency::DependsOn;
use crate::l2::PortKey;
use crate::l2::config::MirrorOutput;
use crate::l2::view::PortView;

/// Ageing has to gather counters from every PMD thread, so it runs no more often than this.
const AGEING_PERIOD: Duration = Duration::from_secs(1);

impl Bridge {
    /// Does what is due. Afterwards the changes made so far are in effect for packets.
    pub fn run(&mut self, now: Instant) {
        self.last_run = now;
        self.pending.run.extend(std::iter::from_fn(|| self.port_timers.pop_due(now)));
        self.pending.tree |= self.tree_deadline.is_some_and(|deadline| deadline <= now);
        if !self.pending.is_empty() {
            self.run_protocols(now);
        }
        if self.ageing_deadline().is_some_and(|deadline| deadline <= now) {
            self.last_ageing = now;
            self.fdb.datapath.sync_counters();
            self.fdb.change_stations(|stations| stations.expire(now));
            self.fdb.change_groups(|groups| groups.expire(now));
        }
        self.exporters.run(&self.interfaces, now);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let at_once = (!self.pending.is_empty() || !self.events.is_empty()).then_some(self.last_run);
        let exporters = self.exporters.next_deadline();
        [at_once, self.port_timers.next(), self.tree_deadline, self.ageing_deadline(), exporters]
            .into_iter()
            .flatten()
            .min()
    }

    fn ageing_deadline(&self) -> Option<Instant> {
        let stations = self.fdb.stations.lock().next_deadline();
        let groups = self.fdb.groups.lock().next_deadline();
        Some(stations.into_iter().chain(groups).min()?.max(self.last_ageing + AGEING_PERIOD))
    }

    fn run_protocols(&mut self, now: Instant) {
        self.pending.departed.clear();
        let mut settings_changed = std::mem::take(&mut self.pending.settings);
        if settings_changed {
            self.apply_settings(now);
        }
        let configured = std::mem::take(&mut self.pending.configure);
        // All leave the tree before any joins, since an interface may have moved between two of them.
        let stale: Vec<PortKey> = configured.iter().copied().filter(|key| self.configure_port(*key, now)).collect();
        for key in &configured {
            self.join_tree(*key, now);
        }
        let mut touched = std::mem::take(&mut self.pending.run);
        touched.extend(configured);
        for key in &touched {
            if let Some(port) = self.ports.get_mut(key) {
                port.run(&self.fdb.datapath, &mut self.events, now);
                self.port_timers.set(*key, port.next_deadline(now));
            }
        }
        let flushes = self.run_tree(&mut touched, now);

        let has_slb_bond = !self.slb_bonds.is_empty();
        settings_changed |= std::mem::replace(&mut self.settings.has_slb_bond, has_slb_bond) != has_slb_bond;
        self.publish(&touched, settings_changed);
        // Only now that packets see the new view can they no longer learn by the old one.
        for key in stale {
            let port = self.ports.get(&key);
            self.fdb.change_stations(|stations| {
                let removed = if port.is_none() { stations.remove_port(key) } else { stations.flush(Some(key)) };
                if port.is_none_or(|port| port.members.is_empty()) {
                    self.departed_stations.extend(&removed);
                }
                removed
            });
            self.fdb.change_groups(|groups| groups.flush(Some(key)));
        }
        for port in flushes {
            self.flush_for_tree(port);
        }
        for key in &touched {
            self.announce_stations(*key);
        }
        self.changed_ports.extend(touched.into_iter().filter(|key| self.ports.contains_key(key)));
    }

    fn apply_settings(&mut self, now: Instant) {
        let config = &self.settings.config;
        let flood_vlans_changed = config.flood_vlans != self.view.settings.config.flood_vlans;
        self.fdb.change_stations(|stations| {
            let mut removed = stations.configure(config.mac_ageing, config.mac_table_size);
            removed.extend(if flood_vlans_changed { stations.flush(None) } else { Vec::new() });
            removed
        });
        self.fdb.change_groups(|groups| match config.snooping {
            Some(snooping) => groups.configure(snooping.ageing, snooping.table_size),
            None => groups.flush(None),
        });
        match (&mut self.tree, config.tree) {
            (None, None) => {}
            (Some(tree), Some(config)) if tree.version() == config.version => tree.configure(config, self.address, now),
            (tree, config) => {
                *tree = config.map(|config| SpanningTree::new(config, self.address, now));
                self.pending.configure.extend(self.ports.keys());
                self.fdb.change_stations(|stations| stations.flush(None));
            }
        }
        (self.pending.tree, self.changed_tree) = (true, true);

        for mirror in &mut self.settings.mirrors {
            if let MirrorOutput::Port(name) = &mirror.config.output {
                mirror.port = self.keys.get(name).copied();
            }
        }
        let mirror_ports: BTreeSet<PortKey> = self.settings.mirrors.iter().filter_map(|mirror| mirror.port).collect();
        self.pending.configure.extend(mirror_ports.symmetric_difference(&self.settings.mirror_ports));
        self.settings.mirror_ports = mirror_ports;
        self.settings.sampling = self.exporters.sampling();
    }

    /// Fits a port to its configuration, and returns whether what was learned on it no longer holds.
    fn configure_port(&mut self, key: PortKey, now: Instant) -> bool {
        let Some(port) = self.ports.get_mut(&key) else { return false };
        let before: Vec<PortNo> = port.members.keys().copied().collect();
        let find =
            |name: &str| self.interfaces.get(self.numbers.get(name)?).filter(|_| self.owners.get(name) == Some(&key));
        port.configure(find, self.address, now);
        for number in before.into_iter().filter(|number| !port.members.contains_key(number)) {
            self.tree.iter_mut().for_each(|tree| tree.remove_port(number, now));
            self.events.extend(self.interfaces.contains_key(&number).then_some(Event::PortChanged(number)));
        }
        self.pending.tree = true;
        if port.config.is_bond() && port.config.bond.mode == BondMode::BalanceSlb {
            self.slb_bonds.insert(key);
        } else {
            self.slb_bonds.remove(&key);
        }
        // Priority tags change how frames leave, and not which VLAN a station is in.
        let vlans = &port.config.vlans;
        let new_vlans = self.view.ports.get(&key).is_some_and(|before| {
            VlanConfig { priority_tags: vlans.priority_tags, ..before.config.vlans.clone() } != *vlans
        });
        let stale = new_vlans || port.members.is_empty() || self.settings.mirror_ports.contains(&key);
        if port.config.name.is_empty() {
            self.ports.remove(&key);
            self.port_timers.set(key, None);
            self.changed_ports.remove(&key);
        }
        stale
    }

    /// Bonds, internal ports and mirrors' outputs take no part in the tree, and always forward.
    fn join_tree(&mut self, key: PortKey, now: Instant) {
        let Some(port) = self.ports.get_mut(&key) else { return };
        let Some(tree) = &mut self.tree else {
            return port.members.values_mut().for_each(|member| _ = member.problems.clear());
        };
        let config = if tree.version() == Version::Stp { port.config.stp } else { port.config.rstp };
        let config = config.filter(|_| !port.config.is_bond() && !self.settings.mirror_ports.contains(&key));
        for (number, member) in &mut port.members {
            let interface = &member.link;
            let Some(config) = config.filter(|_| !interface.internal) else {
                tree.remove_port(*number, now);
                member.problems.clear();
                continue;
            };
            let link = Link {
                name: interface.name.clone(),
                address: interface.mac,
                up: interface.carrier,
                speed: interface.speed,
            };
            member.problems.set(tree.set_port(*number, config, link, now).err().map(|error| {
                problem!(
                    "spanning-tree",
                    "bridge {}: port {} stays outside the tree: {error}",
                    self.name,
                    interface.name
                )
            }));
        }
    }

    /// Adds the ports whose role or state changed to `touched`, and returns the flushes that the tree wants.
    fn run_tree(&mut self, touched: &mut BTreeSet<PortKey>, now: Instant) -> BTreeSet<Option<PortNo>> {
        let mut flushes = BTreeSet::new();
        if std::mem::take(&mut self.pending.tree) {
            self.tree.iter_mut().for_each(|tree| tree.run(now));
            self.tree_deadline = self.tree.as_ref().and_then(SpanningTree::next_deadline);
        }
        while let Some(output) = self.tree.as_mut().and_then(SpanningTree::poll_output) {
            match output {
                Output::Send(port, frame) => self.events.push_back(Event::Send { port, frame, oam: false }),
                Output::Flush(port) => flushes.extend([port]),
                Output::Changed(number) => {
                    touched.extend(self.owner_of(number));
                    self.changed_tree = true;
                }
            }
        }
        flushes
    }

    fn flush_for_tree(&mut self, number: Option<PortNo>) {
        let port = number.and_then(|number| self.owner_of(number));
        self.fdb.change_stations(|stations| stations.flush(port));
        // Forgetting a group helps its moved listeners only if the group is then flooded.
        if self.settings.config.snooping.is_some_and(|snooping| snooping.flood_unregistered) {
            self.fdb.change_groups(|groups| groups.flush(port));
        }
    }

    /// Publishes the ports that differ from their views, then drops the megaflows that depend on them.
    fn publish(&mut self, ports: &BTreeSet<PortKey>, check_settings: bool) {
        let bridge = self.fdb.bridge;
        let mut dependencies = Vec::new();
        if check_settings && *self.view.settings != self.settings {
            self.view.settings = Arc::new(self.settings.clone());
            dependencies.push(DependsOn::Bridge(bridge));
        }
        let mut changed: Vec<Arc<PortView>> = Vec::new();
        let mut any_port = false;
        for key in ports {
            let view = self.ports.get_mut(key).map(|port| {
                port.report(self.tree.as_ref(), &mut self.events);
                port.view(self.tree.as_ref())
            });
            if view.as_ref() == self.view.ports.get(key).map(|before| &**before) {
                continue;
            }
            any_port = true;
            for member in self.view.ports.remove(key).iter().flat_map(|before| &before.members) {
                self.view.by_interface.remove(&member.number);
                dependencies.push(DependsOn::Port(bridge, member.number));
            }
            changed.extend(view.map(Arc::new));
        }
        for port in changed {
            for member in &port.members {
                self.view.by_interface.insert(member.number, port.clone());
                dependencies.push(DependsOn::Port(bridge, member.number));
            }
            self.view.ports.insert(port.key, port);
        }
        dependencies.extend(any_port.then_some(DependsOn::Ports(bridge)));
        if !dependencies.is_empty() {
            self.handle.0.store(Arc::new(self.view.clone()));
            self.fdb.invalidate(dependencies.into_iter().map(datapath::DependencyId::from));
        }
    }

    /// After a bond fails over, shows the next switch the new way to every station behind this bridge.
    fn announce_stations(&mut self, key: PortKey) {
        let Some(port) = self.ports.get_mut(&key) else { return };
        let Some((bond, _)) = &mut port.bond else { return };
        if !bond.take_announcement() {
            return;
        }
        let plan = bond.plan();
        let entries = self.fdb.stations.lock().entries();
        for (station, _) in entries.into_iter().filter(|(_, entry)| entry.port != key) {
            let member = match plan.mode {
                Some(BondMode::BalanceSlb) => plan
                    .buckets
                    .get(usize::from(bond::source_bucket(station.address, station.vlan, plan.basis)))
                    .copied(),
                mode => mode.and(plan.active),
            };
            let retag = port.config.vlans.egress(Membership::untagged(station.vlan), |_| None);
            self.events.extend(member.zip(retag).map(|(port, retag)| Event::Send {
                port,
                frame: bond::learning_frame(station.address, retag.push),
                oam: false,
            }));
        }
    }
}
