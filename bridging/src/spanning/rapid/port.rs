//! One RSTP port: its variables (17.19), and the machines that involve no other port.

use crate::spanning::bpdu::{Bpdu, Message, RapidFlags, SECOND, Times};
use crate::spanning::{PortSettings, Role, Vector};

/// Seconds that a port waits before it changes protocol or takes itself for an edge.
pub const MIGRATE_TIME: u16 = 3;
const PORT_NUMBER_BITS: u16 = 0x0fff;

/// Where a port's priority vector came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    #[default]
    Disabled,
    Aged,
    Mine,
    Received,
}

/// The resting states of the topology change machine (17.31).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ChangeState {
    #[default]
    Inactive,
    Learning,
    Active,
}

/// Seconds left on each timer (17.17).
#[derive(Clone, Copy, Debug, Default)]
pub struct Timers {
    pub edge_delay: u16,
    pub forward_delay: u16,
    pub hello: u16,
    pub migration: u16,
    pub recent_backup: u16,
    pub recent_root: u16,
    pub received_info: u16,
    pub topology_change: u16,
    /// BPDUs sent lately; it runs down like a timer.
    pub transmissions: u16,
}

#[derive(Debug, Default)]
pub struct Port {
    pub settings: PortSettings,
    pub role: Role,
    pub origin: Origin,
    pub vector: Vector,
    pub times: Times,
    pub timers: Timers,
    pub edge: bool,
    pub send_rstp: bool,
    pub new_info: bool,
    pub learn: bool,
    pub forward: bool,
    pub proposing: bool,
    pub proposed: bool,
    pub agree: bool,
    pub agreed: bool,
    pub disputed: bool,
    pub sync: bool,
    pub synced: bool,
    pub re_root: bool,
    pub change_state: ChangeState,
    pub propagate_change: bool,
    pub acknowledge_change: bool,
    pub received_change: bool,
    pub received_notification: bool,
    pub received_acknowledgement: bool,
}

pub fn seconds(time: u16) -> u16 {
    time.saturating_add(SECOND / 2) / SECOND
}

impl Port {
    /// Starts afresh when the link comes up or goes down.
    pub fn restart(&mut self, settings: PortSettings, rapid: bool, times: Times) {
        let timers = Timers { forward_delay: seconds(times.max_age), edge_delay: MIGRATE_TIME, ..Timers::default() };
        let origin = if settings.up { Origin::Aged } else { Origin::Disabled };
        *self = Self {
            settings,
            origin,
            timers,
            edge: settings.admin_edge,
            synced: true,
            change_state: self.change_state,
            ..Self::default()
        };
        self.speak(rapid);
    }

    /// Chooses the protocol to send and holds to it for the migration time (17.24).
    pub fn speak(&mut self, rapid: bool) {
        (self.send_rstp, self.timers.migration, self.new_info) = (rapid, MIGRATE_TIME, true);
    }

    /// One second passes (17.22).
    pub fn tick(&mut self) {
        let Timers {
            edge_delay,
            forward_delay,
            hello,
            migration,
            recent_backup,
            recent_root,
            received_info,
            topology_change,
            transmissions,
        } = &mut self.timers;
        for timer in [
            edge_delay,
            forward_delay,
            hello,
            migration,
            recent_backup,
            recent_root,
            received_info,
            topology_change,
            transmissions,
        ] {
            *timer = timer.saturating_sub(1);
        }
        // 17.25: a proposal that nobody answers means that no bridge is attached.
        self.edge |= self.timers.edge_delay == 0 && self.settings.auto_edge && self.send_rstp && self.proposing;
    }

    /// Port receive and port information (17.23, 17.27). `rapid` is whether the bridge may use RSTP.
    pub fn receive(&mut self, bpdu: Bpdu, rapid: bool) {
        (self.edge, self.timers.edge_delay) = (false, MIGRATE_TIME);
        let neighbour_is_rapid = matches!(bpdu, Bpdu::Message(Message { rapid: Some(_), .. }));
        if self.timers.migration == 0 && self.send_rstp != (rapid && neighbour_is_rapid) {
            self.speak(!self.send_rstp);
        }
        let Bpdu::Message(message) = bpdu else {
            self.received_notification = true;
            return;
        };
        let same_sender = message.vector.bridge.address == self.vector.bridge.address
            && (message.vector.port ^ self.vector.port) & PORT_NUMBER_BITS == 0;
        match message.rapid.map_or(Role::Designated, |flags| flags.role) {
            // Our own BPDU, reflected.
            Role::Designated if same_sender && self.origin == Origin::Mine => return,
            Role::Designated if message.vector <= self.vector || same_sender => self.record(&message),
            Role::Designated => {
                if message.rapid.is_some_and(|flags| flags.learning) {
                    (self.disputed, self.agreed) = (true, false);
                }
                self.new_info |= self.role == Role::Designated;
                return;
            }
            Role::Root | Role::Alternate | Role::Backup if message.vector >= self.vector => {
                self.agreed = rapid && message.rapid.is_some_and(|flags| flags.agreement);
                self.proposing &= !self.agreed;
            }
            _ => return,
        }
        self.received_change |= message.topology_change;
        self.received_acknowledgement |= message.acknowledges_change;
    }

    /// Takes the designated port's information, new or repeated.
    fn record(&mut self, message: &Message) {
        if self.origin != Origin::Received || (message.vector, message.times) != (self.vector, self.times) {
            self.agree &= self.origin == Origin::Received && message.vector <= self.vector;
            (self.agreed, self.proposing, self.disputed) = (false, false, false);
            (self.origin, self.vector, self.times) = (Origin::Received, message.vector, message.times);
        }
        self.proposed |= message.rapid.is_some_and(|flags| flags.proposal);
        let fresh = seconds(self.times.message_age) < seconds(self.times.max_age);
        self.timers.received_info = if fresh { 3 * seconds(self.times.hello) } else { 0 };
    }

    /// Makes the bridge's own information the port's (17.27, UPDATE).
    pub fn offer(&mut self, vector: Vector, times: Times) {
        if self.origin != Origin::Mine || (vector, times) != (self.vector, self.times) {
            self.agreed &= self.origin == Origin::Mine && vector <= self.vector;
            self.synced &= self.agreed;
            (self.proposing, self.proposed, self.agree, self.new_info) = (false, false, false, true);
            (self.origin, self.vector, self.times) = (Origin::Mine, vector, times);
        }
    }

    /// Seconds to spend in each of discarding and learning when nothing shortens them (17.20.5).
    pub fn delay(&self, times: Times) -> u16 {
        seconds(if self.send_rstp { times.hello } else { times.forward_delay })
    }

    /// Takes one step towards forwarding.
    pub fn open(&mut self, times: Times) {
        self.timers.forward_delay = if self.learn { 0 } else { self.delay(times) };
        (self.forward, self.learn) = (self.learn, true);
    }

    /// One transition of a designated port (17.29.3); false when it is at rest.
    pub fn step_designated(&mut self, times: Times) -> bool {
        let recently_root = self.re_root && self.timers.recent_root != 0;
        if !self.forward && !self.agreed && !self.proposing && !self.edge {
            (self.proposing, self.new_info, self.timers.edge_delay) = (true, true, MIGRATE_TIME);
        } else if if self.synced { self.sync } else { !self.learn || self.agreed || self.edge } {
            (self.synced, self.sync, self.timers.recent_root) = (true, false, 0);
        } else if self.re_root && !recently_root {
            self.re_root = false;
        } else if (self.sync || recently_root || self.disputed) && !self.edge && self.learn {
            (self.learn, self.forward, self.disputed) = (false, false, false);
            self.timers.forward_delay = self.delay(times);
        } else if (self.timers.forward_delay == 0 || self.agreed || self.edge)
            && !recently_root
            && !self.sync
            && !self.forward
        {
            self.open(times);
            if self.forward {
                self.agreed = self.send_rstp;
            }
        } else {
            return false;
        }
        true
    }

    /// Starts announcing a topology change (17.21.7).
    pub fn announce_change(&mut self, times: Times) {
        if self.timers.topology_change == 0 {
            let classic = seconds(times.max_age) + seconds(times.forward_delay);
            self.timers.topology_change = if self.send_rstp { seconds(times.hello) + 1 } else { classic };
            self.new_info = true;
        }
    }

    /// Port transmit (17.26).
    pub fn transmit(&mut self, vector: Vector, times: Times, hold_count: u16) -> Option<Bpdu> {
        let topology_change = self.timers.topology_change != 0;
        if self.timers.hello == 0 {
            self.timers.hello = seconds(times.hello);
            self.new_info |= self.role == Role::Designated || (self.role == Role::Root && topology_change);
        }
        if self.timers.transmissions >= hold_count || !std::mem::take(&mut self.new_info) {
            return None;
        }
        let message = Message { vector, times, topology_change, acknowledges_change: false, rapid: None };
        let bpdu = match self.role {
            Role::Disabled => return None,
            role if self.send_rstp => {
                let proposal = self.proposing && !self.forward;
                let flags = RapidFlags {
                    role,
                    proposal,
                    agreement: self.agree,
                    learning: self.learn,
                    forwarding: self.forward,
                };
                Bpdu::Message(Message { rapid: Some(flags), ..message })
            }
            Role::Designated => Bpdu::Message(Message { acknowledges_change: self.acknowledge_change, ..message }),
            Role::Root if topology_change => Bpdu::ChangeNotification,
            _ => return None,
        };
        self.acknowledge_change = false;
        self.timers.transmissions += 1;
        self.timers.hello = seconds(times.hello);
        Some(bpdu)
    }
}

carry::choice!(Origin { 0 = Disabled, 1 = Aged, 2 = Mine, 3 = Received });
carry::choice!(ChangeState { 0 = Inactive, 1 = Learning, 2 = Active });
carry::record!(Timers {
    edge_delay,
    forward_delay,
    hello,
    migration,
    recent_backup,
    recent_root,
    received_info,
    topology_change,
    transmissions
});
carry::record!(Port {
    settings,
    role,
    origin,
    vector,
    times,
    timers,
    edge,
    send_rstp,
    new_info,
    learn,
    forward,
    proposing,
    proposed,
    agree,
    agreed,
    disputed,
    sync,
    synced,
    re_root,
    change_state,
    propagate_change,
    acknowledge_change,
    received_change,
    received_notification,
    received_acknowledgement
});
