//! The Rapid Spanning Tree Protocol. Section numbers are those of IEEE 802.1D-2004. Every link is taken
//! to be point-to-point, and roles are selected in one step, so the standard's `selected` and
//! `updtInfo` handshake between machines is not needed.

mod port;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use port::{ChangeState, Origin, Port, seconds};

use super::bpdu::{Bpdu, SECOND, Times};
use super::{BridgeId, Effect, PortSettings, Protocol, Role, RoleAndState, RootPath, State, TreeConfig, Vector};

const TICK: Duration = Duration::from_secs(1);
/// After a jump of the clock, this many ticks are made up: enough to run every timer out.
const MAX_MISSED_TICKS: u32 = 120;
/// The machines settle in a few rounds. Should they ever not, the rest waits for the next tick.
const MAX_ROUNDS: usize = 32;

#[derive(Debug)]
pub(super) struct Rapid {
    id: BridgeId,
    times: Times,
    hold_count: u16,
    /// False in STP compatibility mode.
    rapid: bool,
    root: RootPath,
    ports: BTreeMap<u16, Port>,
    next_tick: Instant,
    effects: Vec<Effect>,
}

impl Rapid {
    pub fn new(now: Instant) -> Self {
        Self {
            id: BridgeId::default(),
            times: Times::default(),
            hold_count: 1,
            rapid: true,
            root: RootPath::default(),
            ports: BTreeMap::new(),
            next_tick: now + TICK,
            effects: Vec::new(),
        }
    }

    fn is_idle(&self) -> bool {
        !self.ports.values().any(|port| port.settings.up)
    }

    /// Runs every machine but port transmit until none has anything to do.
    fn settle(&mut self) {
        self.select_roles();
        let numbers: Vec<u16> = self.ports.keys().copied().collect();
        for _ in 0..MAX_ROUNDS {
            if !numbers.iter().fold(false, |moved, number| self.step(*number) | moved) {
                break;
            }
        }
        self.track_topology_changes();
    }

    /// 17.21.25.
    fn select_roles(&mut self) {
        for port in self.ports.values_mut() {
            if port.origin == Origin::Received && port.timers.received_info == 0 {
                port.origin = Origin::Aged;
            }
        }
        let paths = self.ports.iter().filter(|(_, port)| {
            port.origin == Origin::Received
                && port.vector.bridge.address != self.id.address
                && port.vector.root < self.id
        });
        let paths = paths.map(|(number, port)| {
            let vector = Vector { cost: port.vector.cost.saturating_add(port.settings.cost), ..port.vector };
            let message_age = (seconds(port.times.message_age) + 1).saturating_mul(SECOND);
            let times = Times { message_age, hello: self.times.hello, ..port.times };
            (port.settings.id, RootPath { vector, port: Some(*number), times })
        });
        let best = paths.min_by_key(|(id, path)| (path.vector, *id));
        self.root = best.map_or(RootPath::own(self.id, self.times), |(_, path)| path);

        for (number, port) in &mut self.ports {
            let offer = self.root.offer(self.id, port.settings.id);
            port.role = match port.origin {
                Origin::Disabled => Role::Disabled,
                Origin::Received if self.root.port == Some(*number) => Role::Root,
                Origin::Received if port.vector <= offer && port.vector.bridge.address == self.id.address => {
                    Role::Backup
                }
                Origin::Received if port.vector <= offer => Role::Alternate,
                _ => {
                    port.offer(offer, self.root.times);
                    Role::Designated
                }
            };
            if !matches!(port.role, Role::Root | Role::Designated) {
                (port.learn, port.forward) = (false, false);
            }
        }
    }

    /// One role transition of one port (17.29); false when it is at rest.
    fn step(&mut self, number: u16) -> bool {
        let times = self.root.times;
        let Some(port) = self.ports.get_mut(&number) else { return false };
        match port.role {
            Role::Designated => port.step_designated(times),
            Role::Root => {
                port.timers.recent_root = seconds(times.forward_delay);
                self.step_agreement(number) || self.step_root(number)
            }
            Role::Disabled | Role::Alternate | Role::Backup => {
                let moved = !port.synced || port.timers.recent_root != 0;
                (port.synced, port.sync, port.re_root, port.timers.recent_root) = (true, false, false, 0);
                port.timers.forward_delay = port.delay(times);
                if port.role == Role::Backup {
                    port.timers.recent_backup = 2 * seconds(times.hello);
                }
                moved || (port.role != Role::Disabled && self.step_agreement(number))
            }
        }
    }

    /// Answers a proposal once every designated port is known not to close a loop.
    fn step_agreement(&mut self, number: u16) -> bool {
        let Some(&Port { proposed, agree, .. }) = self.ports.get(&number) else { return false };
        let all_synced = || self.ports.values().all(|port| port.synced || port.role == Role::Root);
        let agrees = if agree { proposed } else { !proposed && all_synced() };
        if proposed && !agree {
            self.ports.values_mut().for_each(|port| port.sync = true);
        }
        let Some(port) = self.ports.get_mut(&number) else { return false };
        port.proposed = false;
        if agrees {
            (port.agree, port.sync, port.new_info) = (true, false, true);
        }
        proposed || agrees
    }

    /// Opens the root port once no earlier root port can still be forwarding (17.29.2).
    fn step_root(&mut self, number: u16) -> bool {
        let re_rooted = self.ports.iter().all(|(each, port)| *each == number || port.timers.recent_root == 0);
        let Some(port) = self.ports.get_mut(&number) else { return false };
        let at_once = self.rapid && re_rooted && port.timers.recent_backup == 0;
        if port.forward {
            return std::mem::take(&mut port.re_root);
        } else if !port.re_root {
            self.ports.values_mut().for_each(|port| port.re_root = true);
        } else if at_once || port.timers.forward_delay == 0 {
            port.open(self.root.times);
        } else {
            return false;
        }
        true
    }

    /// 17.31.
    fn track_topology_changes(&mut self) {
        let times = self.root.times;
        let mut sources = Vec::new();
        for (number, port) in &mut self.ports {
            let notified = std::mem::take(&mut port.received_notification);
            let changed = std::mem::take(&mut port.received_change);
            let acknowledged = std::mem::take(&mut port.received_acknowledgement);
            if !matches!(port.role, Role::Root | Role::Designated) {
                if std::mem::take(&mut port.change_state) != ChangeState::Inactive {
                    self.effects.push(Effect::Flush(Some(*number)));
                }
                (port.timers.topology_change, port.acknowledge_change) = (0, false);
            } else if port.edge || (port.change_state != ChangeState::Active && !port.forward) {
                if port.learn {
                    port.change_state = ChangeState::Learning;
                }
            } else if port.change_state != ChangeState::Active {
                port.change_state = ChangeState::Active;
                port.announce_change(times);
                sources.push(*number);
            } else {
                if acknowledged {
                    port.timers.topology_change = 0;
                }
                if notified {
                    port.announce_change(times);
                }
                if notified || changed {
                    port.acknowledge_change = port.role == Role::Designated;
                    sources.push(*number);
                }
            }
        }
        for (number, port) in &mut self.ports {
            let told = std::mem::take(&mut port.propagate_change) || sources.iter().any(|source| source != number);
            if told && port.change_state == ChangeState::Active {
                port.announce_change(times);
                self.effects.push(Effect::Flush(Some(*number)));
            }
        }
    }
}

impl Protocol for Rapid {
    fn configure(&mut self, id: BridgeId, config: &TreeConfig, _now: Instant) {
        (self.id, self.times, self.hold_count) = (id, config.times(), config.transmit_hold_count.max(1).into());
        if self.rapid == config.stp_compatible {
            self.rapid = !config.stp_compatible;
            self.ports.values_mut().for_each(|port| port.speak(self.rapid));
        }
        self.select_roles();
    }

    fn set_port(&mut self, number: u16, settings: PortSettings, now: Instant) {
        if self.next_tick < now && self.is_idle() {
            self.next_tick = now + TICK;
        }
        let port = self.ports.entry(number).or_default();
        let before = std::mem::replace(&mut port.settings, settings);
        if before.up != settings.up {
            port.restart(settings, self.rapid, self.root.times);
        }
        if before.admin_edge != settings.admin_edge {
            port.edge = settings.admin_edge;
        }
        if settings.migration_check && !before.migration_check {
            port.speak(self.rapid);
        }
    }

    fn remove_port(&mut self, number: u16, _now: Instant) {
        self.ports.remove(&number);
    }

    fn receive(&mut self, number: u16, bpdu: Bpdu, _now: Instant) {
        // The BPDU is judged against the port's vector, which a port that has just come up still lacks.
        self.select_roles();
        if let Some(port) = self.ports.get_mut(&number).filter(|port| port.settings.up) {
            port.receive(bpdu, self.rapid);
            self.settle();
        }
    }

    fn signal_topology_change(&mut self, _now: Instant) {
        self.ports.values_mut().for_each(|port| port.propagate_change = true);
        self.effects.push(Effect::Flush(None));
    }

    fn run(&mut self, now: Instant) -> Vec<Effect> {
        self.settle();
        for _ in 0..MAX_MISSED_TICKS {
            if now < self.next_tick {
                break;
            }
            self.next_tick += TICK;
            self.ports.values_mut().for_each(Port::tick);
            self.settle();
        }
        if self.next_tick <= now {
            self.next_tick = now + TICK;
        }
        for (number, port) in &mut self.ports {
            let bpdu = port.transmit(self.root.offer(self.id, port.settings.id), self.root.times, self.hold_count);
            self.effects.extend(bpdu.map(|bpdu| Effect::Send(*number, bpdu)));
        }
        std::mem::take(&mut self.effects)
    }

    fn next_deadline(&self) -> Option<Instant> {
        (!self.is_idle()).then_some(self.next_tick)
    }

    fn root(&self) -> RootPath {
        self.root
    }

    fn settings(&self, number: u16) -> PortSettings {
        self.ports.get(&number).map(|port| port.settings).unwrap_or_default()
    }

    fn role_and_state(&self, number: u16) -> RoleAndState {
        let Some(port) = self.ports.get(&number) else { return RoleAndState::default() };
        let state = match (port.forward, port.learn) {
            _ if port.role == Role::Disabled => State::Disabled,
            (true, _) => State::Forwarding,
            (_, true) => State::Learning,
            _ => State::Blocking,
        };
        RoleAndState { role: port.role, state, designated: port.vector }
    }
}

carry::record!(Rapid { id, times, hold_count, rapid, root, ports, next_tick, effects });
