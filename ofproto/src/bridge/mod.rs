//! One bridge as the control thread sees it: its settings, ports, sessions and tables, and the turn that it takes
//! in each run of the switch.

mod commit;
mod fail_mode;
mod handover;
mod in_band;
mod ports;
mod publish;
mod sessions;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openflow::PortNo;
use openflow::message::{FragmentMode, PortConfig};

pub(crate) use commit::Committing;
pub use handover::ImportError;
pub(crate) use ports::Interface;
pub use ports::{QueueSource, QueueStatus};
pub use sessions::ControllerStatus;

use crate::config::{BridgeConfig, ControlMode, SwitchConfig};
use crate::dependency::DependsOn;
use crate::event::Event;
use crate::id::BridgeId;
use crate::l2;
use crate::session::Session;
use crate::shared::Shared;
use crate::snapshot::BridgeSnapshot;
use crate::tables::{RestoreError, Restored, Rule, SavedTables, SharedStore, Store};
use crate::translate::Translator;

/// Flows are checked for expiry at most this often, because each check stops the PMD threads for their counters.
const EXPIRY_INTERVAL: Duration = Duration::from_millis(100);

/// How much a bridge holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub flows: usize,
    pub groups: usize,
    pub meters: usize,
    pub ports: usize,
    pub sessions: usize,
}

pub(crate) struct Bridge {
    pub id: BridgeId,
    pub name: Arc<str>,
    pub config: BridgeConfig,
    pub shared: Arc<Shared>,
    pub translator: Arc<Translator>,
    /// Never held across a call that waits for the datapath, whose threads take it to learn.
    pub store: Arc<SharedStore>,
    /// While a bundle is being committed, nothing else that needs the tables is begun.
    pub committing: Option<Committing>,
    pub ports: BTreeMap<PortNo, Interface>,
    /// Those added since the last run.
    new_ports: Vec<PortNo>,
    /// A predecessor's ports that wait for DPDK: what port-mod had set, and when each was made.
    pub awaited_ports: BTreeMap<PortNo, (PortConfig, Instant)>,
    /// In order of ID. Sessions leave only at the end of a run, so an index holds until then.
    pub sessions: Vec<Session>,
    pub l2: l2::Bridge,
    pub events: Vec<Event>,
    pub fragments: FragmentMode,
    /// The newest generation of any role request.
    pub generation: Option<u64>,
    miss_to_controller: bool,
    has_controller: bool,
    fail_open: fail_mode::FailOpen,
    in_band: Vec<Arc<Rule>>,
    /// Those that lead to in-band remotes.
    next_hops: Vec<packet::MacAddr>,
    /// When to look for expired flows, and the earliest that it could be.
    expiry: Option<Instant>,
    expiry_floor: Instant,
    /// Whether the daemon knows that there is something to save.
    save_announced: bool,
}

impl Bridge {
    pub fn new(
        id: BridgeId,
        name: &str,
        config: BridgeConfig,
        translator: Arc<Translator>,
        shared: Arc<Shared>,
        now: Instant,
    ) -> Self {
        let (store, l2) = (Store::new(id), l2::Bridge::new(id, name, shared.datapath().clone(), now));
        let (tables, tlv_table) = (store.tables().clone(), store.tlv_table().clone());
        let snapshot = BridgeSnapshot {
            id,
            name: name.into(),
            tables,
            ports: imbl::OrdMap::new(),
            fragments: FragmentMode::Normal,
            tlv_table,
            miss_to_controller: false,
            in_band: false,
            has_controller: false,
            l2: l2.handle(),
            store: Arc::new(SharedStore::new(store)),
        };
        let mut bridge = Self {
            id,
            name: snapshot.name.clone(),
            config,
            shared,
            translator,
            store: snapshot.store.clone(),
            committing: None,
            ports: BTreeMap::new(),
            new_ports: Vec::new(),
            awaited_ports: BTreeMap::new(),
            sessions: Vec::new(),
            l2,
            events: Vec::new(),
            fragments: FragmentMode::Normal,
            generation: None,
            miss_to_controller: false,
            has_controller: false,
            fail_open: fail_mode::FailOpen::new(now),
            in_band: Vec::new(),
            next_hops: Vec::new(),
            expiry: None,
            expiry_floor: now,
            save_announced: false,
        };
        bridge.shared.update(|all| drop(all.bridges.insert(id, Arc::new(snapshot))));
        bridge.add_standalone_flow(now);
        bridge.apply_config(now);
        bridge
    }

    pub fn configure(&mut self, config: BridgeConfig, now: Instant) {
        if config != self.config {
            let old = std::mem::replace(&mut self.config, config);
            self.change_control_mode(ControlMode::of(&old), now);
            self.configure_sessions(old.datapath_id, now);
            self.apply_config(now);
        }
    }

    fn apply_config(&mut self, now: Instant) {
        self.l2.set_address(self.config.mac);
        self.store.lock().configure_tables(&self.config.tables);
        self.update_in_band(now);
        self.publish_changes(now);
    }

    /// Publishes a change to something that every translation in the bridge depends on.
    pub fn publish_setting(&self, change: impl FnOnce(&mut BridgeSnapshot)) {
        self.shared.update_bridge(self.id, change);
        self.shared.invalidate([DependsOn::Bridge(self.id)]);
    }

    /// Does what is due once the sessions' requests have been served.
    pub fn run(&mut self, config: &SwitchConfig, now: Instant) {
        self.run_fail_mode(config.flow_restore_wait, now);
        self.run_l2(now);
        if self.committing.is_none() {
            if self.expiry.is_some_and(|due| due <= now) {
                self.expire_flows(now);
            }
            self.publish_changes(now);
        }
        self.run_sessions(config, now);
    }

    fn expire_flows(&mut self, now: Instant) {
        self.shared.datapath().sync_counters();
        let mut store = self.store.lock();
        store.expire(now.into());
        let finished = store.next_expiry().is_none_or(|next| next > now.into());
        self.expiry_floor = if finished { now + EXPIRY_INTERVAL } else { now };
    }

    pub fn next_deadline(&self, config: &SwitchConfig) -> Option<Instant> {
        let sessions = self.sessions.iter().filter_map(|session| session.next_deadline(config.bundle_idle_timeout));
        let fail_open = self.fail_open_deadline().filter(|_| !config.flow_restore_wait);
        let commit = self.committing.as_ref().map(|commit| commit.began);
        sessions.chain(commit).chain(self.expiry).chain(fail_open).chain(self.l2.next_deadline()).min()
    }

    /// All of them are in table 0.
    pub fn hidden_flows(&self) -> usize {
        self.in_band.len() + usize::from(self.fail_open.is_active())
    }

    pub fn usage(&self) -> Usage {
        let [flows, groups, meters] =
            self.store.read(|_, tables, flows| [flows, tables.groups.len(), tables.meters.len()]);
        Usage {
            flows: flows - self.hidden_flows(),
            groups,
            meters,
            ports: self.ports.len(),
            sessions: self.sessions.len(),
        }
    }

    pub fn save(&mut self) -> SavedTables {
        self.save_announced = false;
        self.store.save(ControlMode::of(&self.config), self.fragments)
    }

    pub fn restore(
        &mut self,
        restore: impl FnOnce(&mut Store, ControlMode) -> Result<Restored, RestoreError>,
        now: Instant,
    ) -> Result<Restored, RestoreError> {
        let restored = restore(&mut self.store.lock(), ControlMode::of(&self.config))?;
        self.set_fragments(restored.fragments);
        self.publish_changes(now);
        Ok(restored)
    }

    pub fn set_fragments(&mut self, fragments: FragmentMode) {
        if std::mem::replace(&mut self.fragments, fragments) != fragments {
            self.publish_setting(|bridge| bridge.fragments = fragments);
            self.announce_unsaved();
        }
    }

    /// The protocols that can state the actions of every flow exactly.
    pub fn exact_protocols(&self) -> openflow::Protocols {
        let tables = self.store.read(|_, tables, _| tables.clone());
        let rules = tables.flows.values().flat_map(|table| table.classifier.iter());
        rules.fold(openflow::Protocols::ANY, |all, rule| all & openflow::action::exact_protocols(&rule.actions))
    }

    /// Every flow, hidden ones too, as `bridge/dump-flows` prints them.
    pub fn flows(&self) -> Vec<Arc<crate::Rule>> {
        self.shared.datapath().sync_counters();
        let tables = self.store.read(|_, tables, _| tables.clone());
        let mut rules: Vec<_> = tables.flows.values().flat_map(|table| table.classifier.iter()).cloned().collect();
        rules.sort_by_cached_key(|rule| rule.dump_order());
        rules
    }
}
