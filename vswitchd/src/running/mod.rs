//! The switch as it is running, and the code that brings it into line with its settings.

pub(crate) mod bridges;
mod collector_names;
pub(crate) mod connections;
mod default_mac;
mod dpdk;
mod flow_export;
mod handover;
pub(crate) mod interfaces;
mod layer2;
pub(crate) mod managers;
mod megaflows;
mod memory;
mod qos;
pub(crate) mod queue_usage;
mod reconfigure;
mod saved_flows;
mod setting_problems;
pub(crate) mod standalone;
pub(crate) mod tls;
pub(crate) mod underlay;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::Registry;
use ofproto::{Event, Switch};
use ovsdb_lite::Database;

use crate::config::{GlobalSettings, Membership, ZoneLimits};
use crate::event_sources::Source;
use crate::process::options::Options;
use bridges::Bridges;
use connections::Connections;
pub(crate) use handover::Unsaved;
use interfaces::Interfaces;
use layer2::Layer2;
use managers::Managers;
use megaflows::Megaflows;
use queue_usage::QueueUsage;
pub(crate) use reconfigure::Applied;
use reconfigure::Reconfiguration;
use saved_flows::SavedFlows;
use setting_problems::SettingProblems;
use standalone::Standalone;
use tls::TlsLoader;
use underlay::Underlay;

const PROBE_REPLY_PATIENCE: Duration = Duration::from_millis(250);

pub(crate) struct Running {
    pub options: Options,
    pub settings: GlobalSettings,
    pub switch: Switch,
    pub bridges: Bridges,
    pub interfaces: Interfaces,
    pub connections: Connections,
    pub managers: Managers,
    pub underlay: Underlay,
    pub queue_usage: QueueUsage,
    pub megaflows: Megaflows,
    /// The datapaths that `dpctl add-dp` made, by `type@name`.
    pub standalone: BTreeMap<String, Standalone>,
    /// Those that the database sets.
    pub zone_limits: ZoneLimits,
    saved_flows: SavedFlows,
    layer2: Layer2,
    membership: Membership,
    reconfiguration: Option<Reconfiguration>,
    /// Whether it has been given any rows.
    is_configured: bool,
    setting_problems: SettingProblems,
    tls: TlsLoader,
    shortages: memory::Shortages,
    /// Whether `flow-restore-wait` has been set ever since the start.
    restoring: bool,
    next_rebalance: Option<Instant>,
    dpdk: dpdk::Dpdk,
    /// Whether a successor is getting ready. Files and the configuration stay as they are meanwhile.
    is_frozen: bool,
}

impl Running {
    pub(crate) fn new(options: Options, switch: Switch, registry: &Registry) -> io::Result<Self> {
        let settings = GlobalSettings::read(None, &options);
        let megaflows = Megaflows::new(settings.datapath.clone(), switch.datapath());
        let tasks = resources::Waker::new()?;
        Source::Tasks.watch(registry, tasks.as_raw_fd())?;
        Ok(Self {
            settings,
            switch,
            bridges: Bridges::default(),
            interfaces: Interfaces::new()?,
            connections: Connections::new(registry.try_clone()?),
            managers: Managers::new(&options),
            underlay: Underlay::new(&options, registry.try_clone()?),
            queue_usage: QueueUsage::default(),
            megaflows,
            standalone: BTreeMap::new(),
            zone_limits: ZoneLimits::new(),
            saved_flows: SavedFlows::new(options.database_dir.clone(), tasks),
            layer2: Layer2::new(registry.try_clone()?),
            membership: Membership::default(),
            reconfiguration: None,
            is_configured: false,
            setting_problems: SettingProblems::default(),
            tls: TlsLoader::default(),
            shortages: memory::Shortages::default(),
            restoring: true,
            next_rebalance: None,
            dpdk: dpdk::Dpdk::default(),
            is_frozen: false,
            options,
        })
    }

    /// The time on the switch's clock, which the sandbox can stop and warp.
    pub(crate) fn now(&self) -> Instant {
        self.switch.datapath().clock().now()
    }

    /// Does a bounded amount of all the work that is due.
    pub(crate) fn run(&mut self, database: &Database) {
        let now = self.now();
        self.connections.run(&mut self.switch, now);
        self.interfaces.run(&mut self.switch, now);
        self.dpdk.run(&mut self.interfaces, &mut self.switch, now);
        self.configure_reopened(database);
        self.layer2.run(database, &mut self.switch, now);
        self.underlay.reconfigured |= self.interfaces.has_changed();
        self.queue_usage.run(self.switch.datapath(), self.underlay.reconfigured, now);
        self.megaflows.follow_threads(self.switch.datapath());
        self.run_switch();
        self.shortages.check();
        self.underlay.run(&mut self.switch, &self.interfaces, now);
        if self.next_rebalance.is_some_and(|due| due <= now) {
            self.switch.datapath().rebalance_if_uneven();
            self.next_rebalance = self.settings.rebalance_interval.map(|interval| now + interval);
        }
        if !self.is_frozen {
            self.saved_flows.run(&mut self.switch);
        }
    }

    /// When `run` next has work without an event, on the switch's clock.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let connections = self.connections.deadline(self.now());
        [
            self.switch.next_deadline(),
            connections,
            self.interfaces.deadline(),
            self.dpdk.deadline(),
            self.layer2.deadline(),
            self.next_rebalance,
            self.queue_usage.deadline(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Likewise in real time.
    pub(crate) fn real_deadline(&self) -> Option<Instant> {
        let next_slice = (self.is_applying() && !self.saved_flows.is_restoring()).then(Instant::now);
        let saves = self.saved_flows.deadline().filter(|_| !self.is_frozen);
        [next_slice, saves, self.underlay.deadline()].into_iter().flatten().min()
    }

    /// Tries again what no event announces. Call it every few seconds.
    pub(crate) fn retry(&mut self, database: &Database) {
        let now = self.now();
        self.layer2.retry_sflow(database, &mut self.switch, now);
        self.tls.check();
    }

    /// Gives the peers that were probed at `since` or later a moment of real time to answer. A warp of the clock would
    /// otherwise run past their timeouts before they could.
    pub(crate) fn await_probe_replies(&mut self, since: Instant) {
        let give_up = Instant::now() + PROBE_REPLY_PATIENCE;
        while let probed @ [_, ..] = &self.switch.probed_sessions(since)[..]
            && Instant::now() < give_up
        {
            probed.iter().for_each(|session| self.connections.session_ready(*session));
            let now = self.now();
            self.connections.run(&mut self.switch, now);
            self.run_switch();
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Waits for the saved flows that a change is restoring, if any.
    pub(crate) fn await_restore(&mut self) {
        self.saved_flows.await_restored(&mut self.switch);
    }

    /// Saves whatever is unsaved, before the daemon exits.
    pub(crate) fn flush(&mut self) {
        self.saved_flows.flush(&mut self.switch);
    }

    /// Gives interfaces that were opened again their QoS.
    fn configure_reopened(&mut self, database: &Database) {
        for name in self.interfaces.take_reopened() {
            if let Some(port) = database.find("Interface", "name", name).and_then(|row| self.layer2.owner(row.uuid())) {
                self.layer2.apply_qos(database, port, &mut self.switch);
            }
        }
    }

    /// Lets the switch work and publish its changes, and acts on what it reports.
    pub(crate) fn run_switch(&mut self) {
        let now = self.now();
        self.switch.run(now);
        while let Some(event) = self.switch.poll_event() {
            match event {
                Event::SessionReady(session) => self.connections.session_ready(session),
                Event::SessionEstablished(session) => {
                    // A controller that is given by name has an address now, which in-band control needs.
                    let bridge = self.connections.session_established(session).and_then(|id| self.bridges.by_id(id));
                    if let Some(bridge) = bridge {
                        let config = bridge.switch_config(&self.managers.rows, &self.connections);
                        self.switch.configure_bridge(bridge.id, config, now);
                    }
                }
                Event::SessionEnded { session, reason, last_output } => {
                    self.connections.session_ended(session, &reason, &last_output);
                }
                Event::ControllerChanged(bridge) => self.connections.mark_changed(bridge),
                Event::SetAdminState { interface, up } => {
                    self.interfaces.set_admin_state(&interface, up, &mut self.switch);
                    self.switch.run(now);
                }
                Event::SavedFlowsChanged(bridge) => {
                    if let Some(name) = self.bridges.name(bridge) {
                        self.saved_flows.flows_changed(name);
                    }
                }
            }
        }
    }
}
