//! The daemon's parts, and the order in which they get their turns.

use std::time::Instant;

use mio::Registry;
use ofproto::{Event, Switch};
use ovsdb_lite::{Change, Database};

use crate::bridges::Bridges;
use crate::config::{Complaints, GlobalSettings, ManagerSettings, Membership};
use crate::connections::Connections;
use crate::features::Features;
use crate::insight::{self, Insight};
use crate::interfaces::Interfaces;
use crate::options::Options;
use crate::overlay::{self, Overlay};
use crate::persist::Persistence;
use crate::process::{Launcher, memory};
use crate::tls::TlsLoader;
use crate::{datapath_commands, reconfigure, status};

/// How the daemon is to exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    /// Internal ports stay in the kernel with their addresses, for the next daemon to take over.
    KeepInternalPorts,
    CleanUp,
}

pub(crate) struct Daemon {
    pub options: Options,
    pub launcher: Launcher,
    pub registry: Registry,
    pub database: Database,
    pub switch: Switch,
    pub bridges: Bridges,
    pub interfaces: Interfaces,
    pub connections: Connections,
    pub persistence: Persistence,
    pub features: Features,
    pub overlay: Overlay,
    pub datapath_commands: datapath_commands::State,
    pub insight: Insight,
    pub membership: Membership,
    pub settings: GlobalSettings,
    pub managers: Vec<ManagerSettings>,
    pub manager_complaints: Complaints,
    pub zone_complaints: Complaints,
    pub tls: TlsLoader,
    /// Whether `flow-restore-wait` has been set ever since the start.
    pub restoring: bool,
    pub next_statistics: Instant,
    pub next_rebalance: Option<Instant>,
    /// Whether the database's descriptor has had an event.
    pub database_ready: bool,
    pub exit: Option<Exit>,
    shrinkage: memory::Shrinkage,
}

impl Daemon {
    pub(crate) fn new(
        options: Options,
        launcher: Launcher,
        registry: &Registry,
        database: Database,
        switch: Switch,
    ) -> std::io::Result<Self> {
        let settings = GlobalSettings::read(None, &options);
        switch.datapath().configure(settings.datapath.clone());
        Ok(Self {
            next_statistics: switch.datapath().clock().now(),
            overlay: Overlay::new(&options),
            options,
            launcher,
            registry: registry.try_clone()?,
            database,
            switch,
            bridges: Bridges::default(),
            interfaces: Interfaces::new()?,
            connections: Connections::new(registry.try_clone()?),
            persistence: Persistence::default(),
            features: Features::default(),
            datapath_commands: datapath_commands::State::default(),
            insight: Insight::default(),
            membership: Membership::default(),
            settings,
            managers: Vec::new(),
            manager_complaints: Complaints::default(),
            zone_complaints: Complaints::default(),
            tls: TlsLoader::default(),
            restoring: true,
            next_rebalance: None,
            database_ready: true,
            exit: None,
            shrinkage: memory::Shrinkage::default(),
        })
    }

    /// The time on the switch's clock, which the sandbox can stop and warp.
    pub(crate) fn now(&self) -> Instant {
        self.switch.datapath().clock().now()
    }

    /// Reads a device's state again, after something changed it that the kernel does not report.
    pub(crate) fn refresh_device(&mut self, name: &str) {
        self.interfaces.refresh(name, &mut self.switch);
    }

    /// Does a bounded amount of all the work that is due.
    pub(crate) fn run(&mut self) {
        self.run_database();
        let now = self.now();
        self.connections.run(&mut self.switch, now);
        self.interfaces.run(&mut self.switch, now);
        self.report_reopened();
        self.overlay.reconfigured |= self.interfaces.has_changed();
        self.run_switch();
        overlay::run(self);
        if self.next_rebalance.is_some_and(|due| due <= now) {
            self.switch.datapath().rebalance_if_uneven();
            self.next_rebalance = self.settings.rebalance_interval.map(|interval| now + interval);
        }
        self.persistence.run(&mut self.switch);
        status::write_changes(self, false);
        insight::run(self);
        let flows = self.bridges.iter().map(|(_, bridge)| self.switch.usage(bridge.id).flows).sum();
        if self.shrinkage.is_due(flows, now) | self.connections.take_bulk_ended() {
            memory::release_unused();
        }
    }

    /// When `run` next has work without an event, on the switch's clock.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.database.deadline(),
            self.switch.next_deadline(),
            self.connections.deadline(self.now()),
            self.interfaces.deadline(),
            self.next_rebalance,
            self.shrinkage.deadline(),
            Some(self.next_statistics).filter(|_| self.has_audience()),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Whether anyone could read fresh statistics. If not, they wait for the next client, and the daemon sleeps.
    fn has_audience(&self) -> bool {
        !self.database.is_built_in() || self.database.client_count() > 0 || self.database_ready
    }

    fn run_database(&mut self) {
        let now = self.now();
        if self.next_statistics <= now && self.has_audience() {
            self.next_statistics = now + self.settings.statistics_interval;
            status::write_changes(self, true);
        }
        if std::mem::take(&mut self.database_ready) || self.database.deadline().is_some_and(|due| due <= now) {
            self.database.run(now);
        }
        let changes = self.database.take_changes();
        if !changes.is_empty() {
            reconfigure::apply(self, &changes);
        }
    }

    /// Presents interfaces that were opened again as if their rows were new, so that QoS and the like are reapplied.
    fn report_reopened(&mut self) {
        let row = |name: String| self.database.find("Interface", "name", name).cloned();
        let rows = self.interfaces.take_reopened().into_iter().filter_map(row);
        let changes: Vec<Change> = rows.map(|row| Change { uuid: row.uuid(), old: None, new: Some(row) }).collect();
        if !changes.is_empty() {
            let now = self.now();
            self.features.reconfigure(&self.database, &changes, &mut self.switch, now);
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
                        let config = bridge.switch_config(&self.managers, &self.connections);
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
                Event::SavedFlowsChanged(bridge) => self.persistence.flows_changed(bridge),
            }
        }
    }
}
