//! A bridge's layer 2 state on the control thread. Changes only mark what they touch; [`Bridge::run`]
//! then does the work, in proportion to what was marked.

mod handover;
mod receive;
mod run;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arc_swap::ArcSwap;
use bridging::lacp::Lacp;
use bridging::mac_table::Station;
use bridging::spanning::{SpanningTree, TreeStatus};
use datapath::{Datapath, Shared};
use hashbrown::HashMap;
use imbl::OrdMap;
use openflow::PortNo;
use openflow::message::IpfixStats;
use packet::MacAddr;
use problems::{Problems, problem};

use super::PortKey;
use super::config::{BridgeConfig, Interface, MAX_MIRRORS, MirrorConfig, PortConfig};
use super::exporters::{Exporters, LocalGroup};
use super::fdb::Fdb;
use super::port::{Port, PortState, PortStatus};
use super::view::{Handle, MirrorView, Settings, View};
use crate::id::BridgeId;
use crate::timers::Timers;

/// Something for the switch to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Send a frame straight out of a port, past the tables, the spanning tree and the mirrors.
    Send { port: PortNo, frame: Vec<u8>, oam: bool },
    /// [`Bridge::port_state`] has a new answer.
    PortChanged(PortNo),
}

/// The work that the next [`Bridge::run`] has to do.
#[derive(Default)]
pub(super) struct Pending {
    pub settings: bool,
    pub tree: bool,
    /// Ports whose configuration or interfaces changed, or which are gone.
    pub configure: BTreeSet<PortKey>,
    /// Ports whose protocols have something new.
    pub run: BTreeSet<PortKey>,
    /// What removed ports knew of their LACP partners, by name, for a port that is made anew in the same change.
    departed: HashMap<String, Lacp<PortNo>>,
}

impl Pending {
    fn is_empty(&self) -> bool {
        !self.settings && !self.tree && self.configure.is_empty() && self.run.is_empty()
    }
}

pub struct Bridge {
    name: String,
    address: MacAddr,
    /// Becomes the view's settings at the next run.
    pub(super) settings: Settings,
    pub(super) fdb: Arc<Fdb>,
    view: View,
    handle: Handle,

    interfaces: BTreeMap<PortNo, Interface>,
    numbers: HashMap<String, PortNo>,
    pub(super) ports: BTreeMap<PortKey, Port>,
    /// Ports by their own names, and by their interfaces' names.
    pub(super) keys: HashMap<String, PortKey>,
    pub(super) owners: HashMap<String, PortKey>,
    next_key: u64,
    slb_bonds: BTreeSet<PortKey>,
    pub(super) tree: Option<SpanningTree<PortNo>>,
    exporters: Exporters,

    pub(super) pending: Pending,
    port_timers: Timers<PortKey>,
    tree_deadline: Option<Instant>,
    last_run: Instant,
    last_ageing: Instant,
    events: VecDeque<Event>,
    /// What the database has yet to hear of.
    changed_ports: BTreeSet<PortKey>,
    changed_tree: bool,
    /// Those that were on ports which have gone.
    departed_stations: Vec<Station>,
    mirror_problems: Problems,
}

impl Bridge {
    pub fn new(id: BridgeId, name: &str, datapath: Datapath, now: Instant) -> Self {
        let fdb = Arc::new(Fdb::new(id, datapath.clone()));
        let view =
            View { fdb: fdb.clone(), settings: Arc::default(), ports: OrdMap::new(), by_interface: OrdMap::new() };
        Self {
            name: name.to_owned(),
            address: MacAddr::ZERO,
            settings: Settings::default(),
            fdb,
            handle: Handle(Arc::new(ArcSwap::from_pointee(view.clone()))),
            view,
            interfaces: BTreeMap::new(),
            numbers: HashMap::new(),
            ports: BTreeMap::new(),
            keys: HashMap::new(),
            owners: HashMap::new(),
            next_key: 0,
            slb_bonds: BTreeSet::new(),
            tree: None,
            exporters: Exporters::new(datapath, id),
            pending: Pending::default(),
            port_timers: Timers::new(),
            tree_deadline: None,
            last_run: now,
            last_ageing: now,
            events: VecDeque::new(),
            changed_ports: BTreeSet::new(),
            changed_tree: false,
            departed_stations: Vec::new(),
            mirror_problems: Problems::default(),
        }
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub fn configure(&mut self, config: BridgeConfig) {
        self.pending.settings |= config != self.settings.config;
        self.settings.config = config;
    }

    /// Sets the address that the spanning tree and LACP use unless they are given their own.
    pub fn set_address(&mut self, address: MacAddr) {
        if std::mem::replace(&mut self.address, address) != address {
            self.pending.settings = true;
            self.pending
                .configure
                .extend(self.ports.iter().filter(|(_, port)| port.lacp.is_some()).map(|(key, _)| key));
        }
    }

    /// Adds an interface that is present, or updates it.
    pub fn attach(&mut self, interface: Interface) {
        if self.interfaces.get(&interface.number) == Some(&interface) {
            return;
        }
        self.detach(interface.number);
        if let Some(&renumbered) = self.numbers.get(&interface.name) {
            self.detach(renumbered);
        }
        self.pending.configure.extend(self.owners.get(&interface.name));
        self.numbers.insert(interface.name.clone(), interface.number);
        self.interfaces.insert(interface.number, interface);
    }

    /// The frames to send on an interface just before it is removed.
    pub fn parting_frames(&self, number: PortNo) -> Vec<Vec<u8>> {
        let port = self.owner_of(number).and_then(|key| self.ports.get(&key));
        port.map(|port| port.parting_frames(number)).unwrap_or_default()
    }

    pub fn detach(&mut self, number: PortNo) {
        if let Some(interface) = self.interfaces.remove(&number) {
            self.numbers.remove(&interface.name);
            self.pending.configure.extend(self.owners.get(&interface.name));
        }
    }

    pub fn interface(&self, name: &str) -> Option<&Interface> {
        self.interfaces.get(self.numbers.get(name)?)
    }

    /// Adds a port, or updates the one of that name. Its interfaces need not be present.
    pub fn set_port(&mut self, config: PortConfig) {
        let key = *self.keys.entry_ref(&config.name).or_insert_with(|| {
            self.next_key += 1;
            PortKey(self.next_key - 1)
        });
        let port = self.ports.entry(key).or_insert_with(|| Port::new(key));
        port.lacp = port.lacp.take().or_else(|| self.pending.departed.remove(&config.name));
        let before = port.config.clone();
        if *before != config {
            self.pending.settings |= !self.settings.mirrors.is_empty() && before.name.is_empty();
            self.assign(key, config);
        }
    }

    pub fn remove_port(&mut self, name: &str) {
        if let Some(key) = self.keys.remove(name) {
            self.pending.settings |= self.settings.mirror_ports.contains(&key);
            let lacp = self.ports.get_mut(&key).and_then(|port| port.lacp.take());
            self.pending.departed.extend(lacp.map(|lacp| (name.to_owned(), lacp)));
            // Nameless and empty, it is dropped at the next run.
            self.assign(key, PortConfig::default());
        }
    }

    fn assign(&mut self, key: PortKey, config: PortConfig) {
        let Some(port) = self.ports.get_mut(&key) else { return };
        for interface in &port.config.interfaces {
            if self.owners.get(&interface.name) == Some(&key) {
                self.owners.remove(&interface.name);
            }
        }
        for interface in &config.interfaces {
            self.pending.configure.extend(self.owners.insert(interface.name.clone(), key));
        }
        port.config = Shared(Arc::new(config));
        self.pending.configure.insert(key);
    }

    pub fn set_mirrors(&mut self, mut mirrors: Vec<MirrorConfig>) {
        let too_many =
            || problem!("mirror", "bridge {}: only {MAX_MIRRORS} of its {} mirrors run", self.name, mirrors.len());
        self.mirror_problems.set((mirrors.len() > MAX_MIRRORS).then(too_many));
        mirrors.truncate(MAX_MIRRORS);
        if self.settings.mirrors.iter().map(|mirror| &*mirror.config).eq(&mirrors) {
            return;
        }
        let view = |config: &MirrorConfig| {
            let before = self.settings.mirrors.iter().find(|mirror| mirror.config.id == config.id);
            let alike = mirrors.iter().enumerate().filter(|(_, other)| other.output == config.output);
            MirrorView {
                config: Shared(Arc::new(config.clone())),
                counters: before.map_or_else(|| Shared(Arc::default()), |mirror| mirror.counters.clone()),
                port: None,
                same_output: alike.map(|(index, _)| 1 << index).sum(),
            }
        };
        self.settings.mirrors = mirrors.iter().map(view).collect();
        self.pending.settings = true;
    }

    /// For changing NetFlow, sFlow, IPFIX and local sampling.
    pub fn exporters_mut(&mut self) -> &mut Exporters {
        self.pending.settings = true;
        &mut self.exporters
    }

    /// By collector set.
    pub fn local_groups(&self) -> &BTreeMap<u32, LocalGroup> {
        &self.exporters.local_groups
    }

    pub fn ipfix_bridge_stats(&self) -> Option<IpfixStats> {
        self.exporters.ipfix_bridge_stats()
    }

    pub fn ipfix_flow_stats(&self) -> Vec<IpfixStats> {
        self.exporters.ipfix_flow_stats()
    }

    /// The stations whose ports have gone since the last call. They may turn up anywhere.
    pub fn take_departed_stations(&mut self) -> Vec<Station> {
        std::mem::take(&mut self.departed_stations)
    }

    /// Forgets where these stations were learned.
    pub fn forget_stations(&mut self, departed: &[Station]) {
        self.fdb.change_stations(|stations| {
            let is_learned = |station: &Station| stations.get(*station).is_some_and(|entry| entry.seen.is_some());
            let learned: Vec<Station> = departed.iter().copied().filter(is_learned).collect();
            learned.iter().for_each(|station| _ = stations.remove(*station));
            learned
        });
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn port_state(&self, number: PortNo) -> PortState {
        let member = self.owner_of(number).and_then(|key| self.ports.get(&key)?.members.get(&number));
        member.map(|member| member.reported).unwrap_or_default()
    }

    pub fn has_status_changes(&self) -> bool {
        self.changed_tree || !self.changed_ports.is_empty()
    }

    /// The names of the ports whose status may have changed since the last call, or of `all`.
    pub fn take_changed_ports(&mut self, all: bool) -> Vec<String> {
        if all {
            self.changed_ports.extend(self.ports.keys());
        }
        let ports = std::mem::take(&mut self.changed_ports).into_iter().filter_map(|key| self.ports.get(&key));
        ports.map(|port| port.config.name.clone()).collect()
    }

    /// Whether [`Self::tree_status`] may have changed since the last call.
    pub fn take_tree_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed_tree)
    }

    pub fn port_status(&self, name: &str) -> Option<PortStatus> {
        Some(self.ports.get(self.keys.get(name)?)?.status(self.tree.as_ref()))
    }

    pub fn tree_status(&self) -> Option<TreeStatus> {
        self.tree.as_ref().map(SpanningTree::status)
    }

    /// Each mirror's identifier, packets and bytes.
    pub fn mirror_counters(&self) -> impl Iterator<Item = (u128, u64, u64)> {
        let mirrors = self.settings.mirrors.iter();
        mirrors.map(|MirrorView { config, counters, .. }| {
            (config.id, counters.packets.load(Relaxed), counters.bytes.load(Relaxed))
        })
    }

    fn owner_of(&self, number: PortNo) -> Option<PortKey> {
        self.owners.get(&self.interfaces.get(&number)?.name).copied()
    }
}
