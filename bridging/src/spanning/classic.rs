//! The classic Spanning Tree Protocol. Section numbers are those of IEEE 802.1D-1998.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::bpdu::{Bpdu, Message, SECOND, Times};
use super::{BridgeId, Effect, PortSettings, Protocol, Role, RoleAndState, RootPath, State, TreeConfig, Vector};

/// The least time between two configuration BPDUs on a port.
const HOLD_TIME: Duration = Duration::from_secs(1);

fn duration(time: u16) -> Duration {
    Duration::from_secs(time.into()) / SECOND.into()
}

/// Another bridge's offer on a port's link.
#[derive(Clone, Copy, Debug)]
struct Offer {
    message: Message,
    received: Instant,
}

impl Offer {
    fn expires(&self) -> Instant {
        self.received + duration(self.message.times.max_age.saturating_sub(self.message.times.message_age))
    }
}

#[derive(Debug, Default)]
struct Port {
    settings: PortSettings,
    state: State,
    /// An offer better than our own; without one the port is designated.
    offer: Option<Offer>,
    /// When listening or learning began.
    waiting_since: Option<Instant>,
    held_until: Option<Instant>,
    must_send: bool,
    must_acknowledge: bool,
}

impl Port {
    fn is_designated(&self) -> bool {
        self.settings.up && self.offer.is_none()
    }
}

#[derive(Debug, Default)]
pub(super) struct Classic {
    id: BridgeId,
    times: Times,
    root: RootPath,
    ports: BTreeMap<u16, Port>,
    /// At the root: when to send the next hello, and until when to announce a topology change.
    next_hello: Option<Instant>,
    change_ends: Option<Instant>,
    /// Elsewhere: when to tell the root again of a change that it has not acknowledged.
    next_notification: Option<Instant>,
    effects: Vec<Effect>,
}

impl Classic {
    fn root_offer(&self) -> Option<Offer> {
        self.ports.get(&self.root.port?)?.offer
    }

    /// Chooses the root port, the designated ports and the ports' states (8.6.7 to 8.6.11).
    fn select(&mut self, now: Instant) {
        let paths = self.ports.iter().filter_map(|(number, port)| {
            let Message { vector, times, .. } = port.offer?.message;
            let path = Vector { cost: vector.cost.saturating_add(port.settings.cost), ..vector };
            let usable = vector.root < self.id && vector.bridge.address != self.id.address;
            usable.then_some((port.settings.id, RootPath { vector: path, port: Some(*number), times }))
        });
        let best = paths.min_by_key(|(id, path)| (path.vector, *id)).map(|(_, path)| path);
        let lost_root = self.root.port.is_some() && best.is_none();
        self.root = best.unwrap_or(RootPath::own(self.id, self.times));

        let mut changed = lost_root;
        if self.root.port.is_some() {
            self.next_hello = None;
            // A change that we were announcing as the root is now the new root's to announce.
            changed |= self.change_ends.take().is_some();
        } else {
            self.next_notification = None;
            self.next_hello.get_or_insert(now);
        }
        for (number, port) in &mut self.ports {
            let is_root = self.root.port == Some(*number);
            port.offer.take_if(|offer| !is_root && self.root.offer(self.id, port.settings.id) <= offer.message.vector);
            if is_root || port.is_designated() {
                if matches!(port.state, State::Disabled | State::Blocking) {
                    (port.state, port.waiting_since) = (State::Listening, Some(now));
                }
            } else {
                changed |= matches!(port.state, State::Learning | State::Forwarding);
                (port.state, port.waiting_since) =
                    (if port.settings.up { State::Blocking } else { State::Disabled }, None);
            }
            if !port.is_designated() {
                (port.must_send, port.must_acknowledge) = (false, false);
            }
        }
        if changed {
            self.signal_topology_change(now);
        }
    }

    fn send_on_designated_ports(&mut self) {
        for port in self.ports.values_mut() {
            port.must_send = port.is_designated();
        }
    }

    /// 8.7.1.
    fn receive_configuration(&mut self, number: u16, message: Message, now: Instant) {
        let Some(port) = self.ports.get_mut(&number) else { return };
        let own = self.root.offer(self.id, port.settings.id);
        let held = port.offer.map_or(own, |offer| offer.message.vector);
        // The designated bridge may move to another of its ports, unless it is this bridge (8.6.2.2).
        let same_offer = Vector { port: held.port, ..message.vector } == held && held.bridge != self.id;
        if message.vector == own || (message.vector > held && !same_offer) {
            port.must_send |= port.is_designated() && message.vector != own;
            return;
        }
        port.offer = Some(Offer { message, received: now });
        self.select(now);
        if self.root.port == Some(number) {
            self.send_on_designated_ports();
            if message.acknowledges_change {
                self.next_notification = None;
            }
            if message.topology_change {
                self.effects.push(Effect::Flush(None));
            }
        }
    }

    /// Moves ports from listening to learning to forwarding (8.7.5).
    fn advance_states(&mut self, now: Instant) {
        let delay = duration(self.root.times.forward_delay);
        let mut opened = false;
        for port in self.ports.values_mut() {
            if port.waiting_since.take_if(|since| *since + delay <= now).is_none() {
                continue;
            }
            if port.state == State::Listening {
                (port.state, port.waiting_since) = (State::Learning, Some(now));
            } else {
                port.state = State::Forwarding;
                opened = true;
            }
        }
        if opened && self.ports.values().any(Port::is_designated) {
            self.signal_topology_change(now);
        }
    }

    /// 8.6.1.
    fn transmit(&mut self, now: Instant) {
        let mut times = self.root.times;
        let mut topology_change = self.change_ends.is_some();
        if let Some(offer) = self.root_offer() {
            let waited = now.saturating_duration_since(offer.received) * SECOND.into();
            let waited = u16::try_from(waited.as_secs()).unwrap_or(u16::MAX);
            times.message_age = times.message_age.saturating_add(waited).saturating_add(1);
            topology_change = offer.message.topology_change;
        }
        for (number, port) in &mut self.ports {
            if port.held_until.is_some_and(|until| now < until) || !std::mem::take(&mut port.must_send) {
                continue;
            }
            if times.message_age < times.max_age {
                let vector = self.root.offer(self.id, port.settings.id);
                let acknowledges_change = std::mem::take(&mut port.must_acknowledge);
                let message = Message { vector, times, topology_change, acknowledges_change, rapid: None };
                self.effects.push(Effect::Send(*number, Bpdu::Message(message)));
                port.held_until = Some(now + HOLD_TIME);
            }
        }
    }
}

impl Protocol for Classic {
    fn configure(&mut self, id: BridgeId, config: &TreeConfig, now: Instant) {
        if (self.id, self.times) != (id, config.times()) {
            (self.id, self.times, self.next_hello) = (id, config.times(), None);
            self.select(now);
        }
    }

    fn set_port(&mut self, number: u16, settings: PortSettings, _now: Instant) {
        let port = self.ports.entry(number).or_default();
        port.must_send |= settings.up && !port.settings.up;
        port.settings = settings;
        port.offer.take_if(|_| !settings.up);
    }

    fn remove_port(&mut self, number: u16, now: Instant) {
        if self.ports.remove(&number).is_some_and(|port| port.state == State::Forwarding) {
            self.signal_topology_change(now);
        }
    }

    fn receive(&mut self, number: u16, bpdu: Bpdu, now: Instant) {
        let Some(port) = self.ports.get_mut(&number).filter(|port| port.settings.up) else { return };
        match bpdu {
            Bpdu::Message(message) if message.rapid.is_none() => self.receive_configuration(number, message, now),
            Bpdu::ChangeNotification if port.is_designated() => {
                (port.must_acknowledge, port.must_send) = (true, true);
                self.signal_topology_change(now);
            }
            // A rapid neighbour falls back to this protocol when it hears from us.
            Bpdu::Message(_) => port.must_send |= port.is_designated(),
            Bpdu::ChangeNotification => {}
        }
    }

    /// 8.6.14.
    fn signal_topology_change(&mut self, now: Instant) {
        if self.root.port.is_none() {
            self.change_ends = Some(now + duration(self.times.max_age) + duration(self.times.forward_delay));
        } else {
            self.next_notification.get_or_insert(now);
        }
        self.effects.push(Effect::Flush(None));
    }

    fn run(&mut self, now: Instant) -> Vec<Effect> {
        for port in self.ports.values_mut() {
            port.offer.take_if(|offer| offer.expires() <= now);
        }
        self.change_ends.take_if(|ends| *ends <= now);
        self.select(now);
        self.advance_states(now);
        let next = Some(now + duration(self.times.hello));
        if self.next_hello.is_some_and(|due| due <= now) {
            self.next_hello = next;
            self.send_on_designated_ports();
        }
        if let Some(root_port) = self.root.port.filter(|_| self.next_notification.is_some_and(|due| due <= now)) {
            self.next_notification = next;
            self.effects.push(Effect::Send(root_port, Bpdu::ChangeNotification));
        }
        self.transmit(now);
        std::mem::take(&mut self.effects)
    }

    fn next_deadline(&self) -> Option<Instant> {
        let delay = duration(self.root.times.forward_delay);
        let of_ports = self.ports.values().flat_map(|port| {
            [
                port.offer.map(|offer| offer.expires()),
                port.waiting_since.map(|since| since + delay),
                port.held_until.filter(|_| port.must_send),
            ]
        });
        let hello = self.next_hello.filter(|_| self.ports.values().any(Port::is_designated));
        of_ports.chain([hello, self.next_notification]).flatten().min()
    }

    fn root(&self) -> RootPath {
        self.root
    }

    fn settings(&self, number: u16) -> PortSettings {
        self.ports.get(&number).map(|port| port.settings).unwrap_or_default()
    }

    fn role_and_state(&self, number: u16) -> RoleAndState {
        let Some(port) = self.ports.get(&number) else { return RoleAndState::default() };
        let (role, designated) = match port.offer {
            Some(offer) if self.root.port == Some(number) => (Role::Root, offer.message.vector),
            Some(offer) => (Role::Alternate, offer.message.vector),
            None => (Role::Designated, self.root.offer(self.id, port.settings.id)),
        };
        RoleAndState { role, state: port.state, designated }
    }
}

carry::record!(Offer { message, received });
carry::record!(Port { settings, state, offer, waiting_since, held_until, must_send, must_acknowledge });
carry::record!(Classic { id, times, root, ports, next_hello, change_ends, next_notification, effects });
