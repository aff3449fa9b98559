//! The daemon's handle on all bridges. Nothing here blocks or reads a clock: the daemon feeds in configuration, bytes
//! and the time, calls [`Switch::run`], and acts on the [`Event`]s that come out.

mod bridges;
mod handover;
mod in_band;
mod interfaces;
mod sessions;
mod underlay;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use datapath::Datapath;
use openflow::PortNo;

use self::bridges::Bridges;
pub use self::handover::{Received, Sent};
use crate::bridge::{Bridge, Usage};
use crate::config::{BridgeConfig, SwitchConfig};
use crate::dependency::DependsOn;
use crate::event::Event;
use crate::id::BridgeId;
use crate::l2;
use crate::requests;
use crate::session::PUNTS_PER_RUN;
use crate::shared::Shared;
use crate::tables::{RestoreError, Restored, SavedTables};
use crate::translate::{Punted, Translator};

/// How soon to try again to free tables that a PMD thread was still reading.
const COLLECT_INTERVAL: Duration = Duration::from_millis(50);

/// All bridges, on one datapath.
pub struct Switch {
    shared: Arc<Shared>,
    translator: Arc<Translator>,
    config: SwitchConfig,
    bridges: Bridges,
    bridge_names: HashMap<String, BridgeId>,
    interfaces: HashMap<String, (BridgeId, PortNo)>,
    events: VecDeque<Event>,
    bridges_made: u32,
    sessions_made: u64,
    collect_at: Option<Instant>,
}

impl Switch {
    /// Becomes the datapath's slow path.
    pub fn new(datapath: Datapath) -> Self {
        let shared = Arc::new(Shared::new(datapath));
        let translator = Arc::new(Translator::new(shared.clone()));
        shared.datapath().set_slow_path(translator.clone());
        Self::empty(shared, translator)
    }

    fn empty(shared: Arc<Shared>, translator: Arc<Translator>) -> Self {
        Self {
            shared,
            translator,
            config: SwitchConfig::default(),
            bridges: Bridges::new(),
            bridge_names: HashMap::new(),
            interfaces: HashMap::new(),
            events: VecDeque::new(),
            bridges_made: 0,
            sessions_made: 0,
            collect_at: None,
        }
    }

    pub fn datapath(&self) -> &Datapath {
        self.shared.datapath()
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub fn translator(&self) -> &Arc<Translator> {
        &self.translator
    }

    pub fn configure(&mut self, config: SwitchConfig, now: Instant) {
        if config.flow_restore_wait != self.config.flow_restore_wait {
            self.shared.update(|snapshot| snapshot.flow_restore_wait = config.flow_restore_wait);
            self.shared.invalidate(self.bridges.keys().map(|id| DependsOn::Bridge(*id)).chain([DependsOn::Unattached]));
            self.bridges.values_mut().for_each(|bridge| bridge.restart_fail_open_timer(now));
        }
        self.config = config;
        self.bridges.wake_all();
    }

    /// The name must be free.
    pub fn add_bridge(&mut self, name: &str, config: BridgeConfig, now: Instant) -> BridgeId {
        self.bridges_made += 1;
        let id = BridgeId(self.bridges_made);
        self.bridges.insert(id, Bridge::new(id, name, config, self.translator.clone(), self.shared.clone(), now));
        self.bridge_names.insert(name.to_owned(), id);
        id
    }

    /// Applies what differs from the last configuration. That may flush the tables and end sessions.
    pub fn configure_bridge(&mut self, bridge: BridgeId, config: BridgeConfig, now: Instant) {
        if let Some(bridge) = self.bridges.get_mut(&bridge) {
            bridge.configure(config, now);
        }
    }

    /// Stops the time that a standalone bridge gives its controllers, or lets it run on.
    pub fn hold_fail_open_timer(&mut self, bridge: BridgeId, is_held: bool, now: Instant) {
        if let Some(bridge) = self.bridges.get_mut(&bridge) {
            bridge.hold_fail_open_timer(is_held, now);
        }
    }

    /// Ends the bridge's sessions and removes its interfaces too.
    pub fn remove_bridge(&mut self, id: BridgeId) {
        let Some(bridge) = self.bridges.get_mut(&id) else { return };
        bridge.sessions.iter_mut().for_each(|session| session.end("the bridge was removed"));
        bridge.signal_sessions();
        self.events.extend(bridge.events.drain(..).filter(|event| matches!(event, Event::SessionEnded { .. })));
        self.bridge_names.remove(&*bridge.name);
        for name in bridge.ports.values().map(|port| port.config.name.clone()).collect::<Vec<_>>() {
            self.remove_interface(&name);
        }
        let stations = self.bridges.get(&id).into_iter().flat_map(|bridge| bridge.l2.fdb());
        let departed: Vec<_> = stations.map(|row| row.station).collect();
        self.bridges.remove(&id);
        self.bridges.values_mut().for_each(|bridge| bridge.l2.forget_stations(&departed));
        self.shared.retire(self.shared.update(|snapshot| drop(snapshot.bridges.remove(&id))));
        self.shared.invalidate([DependsOn::Bridge(id)]);
    }

    pub fn bridge_id(&self, name: &str) -> Option<BridgeId> {
        self.bridge_names.get(name).copied()
    }

    /// Oldest first.
    pub fn bridges(&self) -> impl Iterator<Item = (BridgeId, &str)> {
        self.bridges.values().map(|bridge| (bridge.id, &*bridge.name))
    }

    pub fn l2(&self, bridge: &str) -> Option<&l2::Bridge> {
        self.bridges.get(&self.bridge_id(bridge)?).map(|bridge| &bridge.l2)
    }

    pub fn l2_mut(&mut self, bridge: &str) -> Option<&mut l2::Bridge> {
        self.bridges.get_mut(&self.bridge_id(bridge)?).map(|bridge| &mut bridge.l2)
    }

    /// Does a bounded share of the waiting work. Call it after any other change, when the datapath's punt descriptor
    /// is readable, and at [`Switch::next_deadline`].
    pub fn run(&mut self, now: Instant) {
        for punt in self.shared.datapath().take_punts(PUNTS_PER_RUN) {
            match self.translator.punted(punt) {
                Some(Punted::Controller(packet_in)) => {
                    if let Some(bridge) = self.bridges.get_mut(&packet_in.bridge) {
                        bridge.deliver_packet_in(&packet_in, now);
                    }
                }
                Some(Punted::L2 { bridge, punt, packet }) => {
                    if let Some(bridge) = self.bridges.get_mut(&bridge) {
                        bridge.l2.receive(&punt, &packet, now);
                    }
                }
                None => {}
            }
        }
        // A PMD thread does not say in which bridge it has learned or counted something.
        if self.shared.datapath().take_wake_up() {
            self.bridges.wake_all();
        }
        let mut departed = Vec::new();
        self.bridges.run(&self.config, now, |bridge| {
            requests::serve(bridge, now);
            bridge.run(&self.config, now);
            self.events.extend(bridge.events.drain(..));
            departed.extend(bridge.l2.take_departed_stations());
        });
        if !departed.is_empty() {
            self.bridges.values_mut().for_each(|bridge| bridge.l2.forget_stations(&departed));
        }
        self.shared.neighbors().expire(now);
        self.collect_at = self.shared.collect().then(|| now + COLLECT_INTERVAL);
    }

    /// When to run again: in the past if work is waiting, and never if the switch is idle.
    pub fn next_deadline(&self) -> Option<Instant> {
        let bridges = self.bridges.next_deadline(&self.config);
        [bridges, self.collect_at, self.shared.neighbors().deadline()].into_iter().flatten().min()
    }

    /// The flows of all bridges, as of the last run.
    pub fn total_flows(&self) -> usize {
        self.bridges.total_flows
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn usage(&self, bridge: BridgeId) -> Usage {
        self.bridges.get(&bridge).map(Bridge::usage).unwrap_or_default()
    }

    /// All the bridge's flows, hidden ones too, in the order of a dump and with current counters.
    pub fn flows(&self, bridge: BridgeId) -> Vec<Arc<crate::Rule>> {
        self.bridges.get(&bridge).map(Bridge::flows).unwrap_or_default()
    }

    /// The same as text.
    pub fn dump_flows(&self, bridge: BridgeId, now: Instant) -> String {
        self.flows(bridge).iter().map(|rule| rule.describe(now) + "\n").collect()
    }

    /// The protocols in which a dump of the bridge's flows misstates no action.
    pub fn exact_protocols(&self, bridge: BridgeId) -> openflow::Protocols {
        self.bridges.get(&bridge).map_or(openflow::Protocols::NONE, Bridge::exact_protocols)
    }

    pub fn save_tables(&mut self, bridge: BridgeId) -> Option<SavedTables> {
        self.bridges.get_mut(&bridge).map(Bridge::save)
    }

    /// Replaces a new bridge's tables with what [`SavedTables`] wrote. An error changes nothing.
    pub fn restore_tables(&mut self, bridge: BridgeId, bytes: &[u8], now: Instant) -> Result<Restored, RestoreError> {
        let bridge = self.bridges.get_mut(&bridge).ok_or(RestoreError::NoBridge)?;
        bridge.restore(|store, mode| store.restore(bytes, mode, now.into()), now)
    }

    /// Likewise with a snapshot that the first release saved.
    pub fn restore_format_1(&mut self, bridge: BridgeId, bytes: &[u8], now: Instant) -> Result<Restored, RestoreError> {
        let bridge = self.bridges.get_mut(&bridge).ok_or(RestoreError::NoBridge)?;
        bridge.restore(|store, mode| store.restore_format_1(bytes, mode, now.into()), now)
    }
}
