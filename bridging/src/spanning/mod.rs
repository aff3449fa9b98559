//! Spanning trees. [`SpanningTree`] numbers ports, counts frames and reports; the classic and the rapid
//! protocol decide roles and states behind one trait.

mod bpdu;
mod classic;
mod rapid;
mod show;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use packet::MacAddr;

pub use bpdu::{BPDU_ADDRESS, BridgeId, Vector};
use bpdu::{Bpdu, SECOND, Times};

use crate::Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// IEEE 802.1D-1998, for up to 255 ports.
    Stp,
    /// IEEE 802.1D-2004, for up to 4,095 ports.
    Rstp,
}

impl Version {
    /// The bits of a port identifier that hold its number; the rest hold its priority.
    fn number_bits(self) -> u16 {
        match self {
            Self::Stp => 0x00ff,
            Self::Rstp => 0x0fff,
        }
    }

    /// The recommended path cost for a speed in bit/s; an unknown speed counts as 10 Gbit/s, as in Open vSwitch.
    fn cost(self, speed: u64) -> u32 {
        let megabits = if speed == 0 { 10_000 } else { u32::try_from(speed / 1_000_000).unwrap_or(u32::MAX).max(1) };
        match (self, megabits) {
            (Self::Rstp, _) => (20_000_000 / megabits).max(1),
            (Self::Stp, 10_000..) => 2,
            (Self::Stp, 1000..) => 4,
            (Self::Stp, 100..) => 19,
            (Self::Stp, 16..) => 62,
            (Self::Stp, 10..) => 100,
            (Self::Stp, _) => 250,
        }
    }
}

/// A bridge's settings. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeConfig {
    pub version: Version,
    pub priority: u16,
    /// Defaults to the bridge's own address.
    pub address: Option<MacAddr>,
    pub hello_time: u8,
    pub max_age: u8,
    pub forward_delay: u8,
    /// RSTP: the most BPDUs that a port sends in a burst.
    pub transmit_hold_count: u8,
    /// RSTP: speak only the classic protocol.
    pub stp_compatible: bool,
}

impl TreeConfig {
    pub fn new(version: Version) -> Self {
        Self {
            version,
            priority: 0x8000,
            address: None,
            hello_time: 2,
            max_age: 20,
            forward_delay: 15,
            transmit_hold_count: 6,
            stp_compatible: false,
        }
    }

    /// The timers, raised where needed to keep the relations of 802.1D-2004 17.14.
    fn times(&self) -> Times {
        let hello = u16::from(self.hello_time.clamp(1, 10));
        let max_age = u16::from(self.max_age).clamp(2 * (hello + 1), 40);
        let forward_delay = u16::from(self.forward_delay).clamp(max_age.div_ceil(2) + 1, 30);
        Times {
            message_age: 0,
            max_age: max_age * SECOND,
            hello: hello * SECOND,
            forward_delay: forward_delay * SECOND,
        }
    }
}

/// A port's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreePortConfig {
    /// Chosen automatically if absent or taken.
    pub number: Option<u16>,
    pub priority: u8,
    /// Follows from the link's speed if absent.
    pub cost: Option<u32>,
    pub admin_edge: bool,
    pub auto_edge: bool,
    /// RSTP: turning this on tests whether classic neighbours have gone.
    pub migration_check: bool,
}

impl Default for TreePortConfig {
    fn default() -> Self {
        Self { number: None, priority: 0x80, cost: None, admin_edge: false, auto_edge: true, migration_check: false }
    }
}

/// The interface under a port.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub name: String,
    pub address: MacAddr,
    pub up: bool,
    /// In bit/s; 0 if unknown.
    pub speed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Disabled,
    Root,
    Designated,
    Alternate,
    Backup,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Disabled,
    /// RSTP calls this discarding.
    Blocking,
    Listening,
    Learning,
    Forwarding,
}

/// Where a port stands in the tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RoleAndState {
    pub role: Role,
    pub state: State,
    /// The best offer on the port's link, which may be our own.
    pub designated: Vector,
}

/// `P` names a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output<P> {
    Send(P, Vec<u8>),
    /// The port's role or state, or the best offer on its link, has changed.
    Changed(P),
    /// Forget the stations learned on one port, or on all.
    Flush(Option<P>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeStatus {
    pub version: Version,
    pub id: BridgeId,
    /// The root, our cost to it, and the bridge and port that offered that path.
    pub root: Vector,
    pub root_port_id: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreePortStatus {
    pub version: Version,
    pub id: u16,
    pub role_and_state: RoleAndState,
    pub in_state_since: Instant,
    pub added: Instant,
    pub sent: u64,
    pub received: u64,
    pub errors: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the spanning tree has no port number left")]
pub struct TooManyPorts;

/// A port as a protocol sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct PortSettings {
    id: u16,
    cost: u32,
    up: bool,
    admin_edge: bool,
    auto_edge: bool,
    migration_check: bool,
}

/// The path to the root that a protocol has chosen.
#[derive(Clone, Copy, Debug, Default)]
struct RootPath {
    vector: Vector,
    port: Option<u16>,
    times: Times,
}

impl RootPath {
    fn own(id: BridgeId, times: Times) -> Self {
        Self { vector: Vector { root: id, cost: 0, bridge: id, port: 0 }, port: None, times }
    }

    /// What this bridge offers on one of its ports.
    fn offer(&self, bridge: BridgeId, port: u16) -> Vector {
        Vector { bridge, port, ..self.vector }
    }
}

#[derive(Debug)]
enum Effect {
    Send(u16, Bpdu),
    Flush(Option<u16>),
}

/// A protocol's state machines. Ports go by their numbers. Only `run` need bring roles up to date.
trait Protocol: std::any::Any + std::fmt::Debug + Send {
    fn configure(&mut self, id: BridgeId, config: &TreeConfig, now: Instant);
    fn set_port(&mut self, number: u16, settings: PortSettings, now: Instant);
    fn remove_port(&mut self, number: u16, now: Instant);
    fn receive(&mut self, number: u16, bpdu: Bpdu, now: Instant);
    fn signal_topology_change(&mut self, now: Instant);
    fn run(&mut self, now: Instant) -> Vec<Effect>;
    fn next_deadline(&self) -> Option<Instant>;
    fn root(&self) -> RootPath;
    fn settings(&self, number: u16) -> PortSettings;
    fn role_and_state(&self, number: u16) -> RoleAndState;
}

#[derive(Debug)]
struct Port {
    number: u16,
    wanted_number: Option<u16>,
    cost: u32,
    link: Link,
    status: TreePortStatus,
}

/// One bridge's spanning tree. Call `run` after any change and at the deadline.
#[derive(Debug)]
pub struct SpanningTree<P> {
    config: TreeConfig,
    id: BridgeId,
    protocol: Box<dyn Protocol>,
    ports: BTreeMap<P, Port>,
    by_number: BTreeMap<u16, P>,
    free_numbers: BTreeSet<u16>,
    outputs: VecDeque<Output<P>>,
}

impl<P: Copy + Ord> SpanningTree<P> {
    pub fn new(config: TreeConfig, bridge_address: MacAddr, now: Instant) -> Self {
        let mut tree = Self {
            config,
            id: BridgeId::default(),
            protocol: match config.version {
                Version::Stp => Box::new(classic::Classic::default()),
                Version::Rstp => Box::new(rapid::Rapid::new(now)),
            },
            ports: BTreeMap::new(),
            by_number: BTreeMap::new(),
            free_numbers: (1..=config.version.number_bits()).collect(),
            outputs: VecDeque::new(),
        };
        tree.configure(config, bridge_address, now);
        tree
    }

    pub fn version(&self) -> Version {
        self.config.version
    }

    /// Changes everything but the version, for which a new tree is needed.
    pub fn configure(&mut self, config: TreeConfig, bridge_address: MacAddr, now: Instant) {
        self.config = TreeConfig { version: self.version(), ..config };
        let priority = if self.version() == Version::Rstp { config.priority & 0xf000 } else { config.priority };
        self.id = BridgeId { priority, address: config.address.unwrap_or(bridge_address) };
        self.protocol.configure(self.id, &self.config, now);
    }

    pub fn set_port(&mut self, key: P, config: TreePortConfig, link: Link, now: Instant) -> Result<(), TooManyPorts> {
        if self
            .ports
            .get(&key)
            .is_some_and(|port| port.wanted_number != config.number && config.number != Some(port.number))
        {
            self.remove_port(key, now);
        }
        let version = self.version();
        let (number, mut status) = match self.ports.get(&key) {
            Some(port) => (port.number, port.status),
            None => {
                let role_and_state = RoleAndState::default();
                let status = TreePortStatus {
                    version,
                    id: 0,
                    role_and_state,
                    in_state_since: now,
                    added: now,
                    sent: 0,
                    received: 0,
                    errors: 0,
                };
                (self.claim_number(config.number, now)?, status)
            }
        };
        status.id = u16::from(config.priority) << 8 & !version.number_bits() | number;
        let cost = config.cost.unwrap_or_else(|| version.cost(link.speed));
        let TreePortConfig { admin_edge, auto_edge, migration_check, .. } = config;
        self.protocol.set_port(
            number,
            PortSettings { id: status.id, cost, up: link.up, admin_edge, auto_edge, migration_check },
            now,
        );
        self.by_number.insert(number, key);
        self.ports.insert(key, Port { number, wanted_number: config.number, cost, link, status });
        Ok(())
    }

    /// Takes the wanted number if no other port was configured with it, or else the lowest free one.
    fn claim_number(&mut self, wanted: Option<u16>, now: Instant) -> Result<u16, TooManyPorts> {
        let holder = wanted.and_then(|number| self.ports.get_mut(self.by_number.get(&number)?));
        if let Some(holder) = holder.filter(|holder| holder.wanted_number != wanted) {
            let spare = self.free_numbers.pop_first().ok_or(TooManyPorts)?;
            let number = std::mem::replace(&mut holder.number, spare);
            holder.status.id = holder.status.id - number + spare;
            let settings = self.protocol.settings(number);
            self.protocol.remove_port(number, now);
            self.protocol.set_port(spare, PortSettings { id: holder.status.id, ..settings }, now);
            let key = self.by_number.remove(&number);
            self.by_number.extend(key.map(|key| (spare, key)));
            return Ok(number);
        }
        wanted
            .and_then(|number| self.free_numbers.take(&number))
            .or_else(|| self.free_numbers.pop_first())
            .ok_or(TooManyPorts)
    }

    pub fn remove_port(&mut self, key: P, now: Instant) {
        if let Some(port) = self.ports.remove(&key) {
            self.by_number.remove(&port.number);
            self.free_numbers.insert(port.number);
            self.protocol.remove_port(port.number, now);
        }
    }

    /// Takes a frame that was sent to [`BPDU_ADDRESS`].
    pub fn receive(&mut self, key: P, frame: &[u8], now: Instant) -> Result<(), Malformed> {
        let Some(port) = self.ports.get_mut(&key) else { return Ok(()) };
        let bpdu = Bpdu::read(frame).inspect_err(|_| port.status.errors += 1)?;
        port.status.received += 1;
        self.protocol.receive(port.number, bpdu, now);
        Ok(())
    }

    pub fn signal_topology_change(&mut self, now: Instant) {
        self.protocol.signal_topology_change(now);
    }

    pub fn run(&mut self, now: Instant) {
        let effects = self.protocol.run(now);
        for (key, Port { number, status, .. }) in &mut self.ports {
            let role_and_state = self.protocol.role_and_state(*number);
            if role_and_state.state != status.role_and_state.state {
                status.in_state_since = now;
            }
            if std::mem::replace(&mut status.role_and_state, role_and_state) != role_and_state {
                self.outputs.push_back(Output::Changed(*key));
            }
        }
        for effect in effects {
            let output = match effect {
                Effect::Flush(None) => Some(Output::Flush(None)),
                Effect::Flush(Some(number)) => self.by_number.get(&number).map(|key| Output::Flush(Some(*key))),
                Effect::Send(number, bpdu) => self.by_number.get(&number).and_then(|key| {
                    let port = self.ports.get_mut(key)?;
                    port.status.sent += 1;
                    Some(Output::Send(*key, bpdu.frame(port.link.address)))
                }),
            };
            self.outputs.extend(output);
        }
    }

    /// Changes of state come before the frames that tell neighbours of them, and must be applied first.
    pub fn poll_output(&mut self) -> Option<Output<P>> {
        self.outputs.pop_front()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.protocol.next_deadline()
    }

    pub fn status(&self) -> TreeStatus {
        let root = self.protocol.root();
        TreeStatus {
            version: self.version(),
            id: self.id,
            root: root.vector,
            root_port_id: self.root_port().map(|port| port.status.id),
        }
    }

    pub fn port_status(&self, key: P) -> Option<TreePortStatus> {
        self.ports.get(&key).map(|port| port.status)
    }

    fn root_port(&self) -> Option<&Port> {
        self.ports.get(self.by_number.get(&self.protocol.root().port?)?)
    }
}

carry::choice!(Version { 0 = Stp, 1 = Rstp });
carry::record!(TreeConfig {
    version,
    priority,
    address,
    hello_time,
    max_age,
    forward_delay,
    transmit_hold_count,
    stp_compatible
});
carry::record!(Link { name, address, up, speed });
carry::choice!(Role { 0 = Disabled, 1 = Root, 2 = Designated, 3 = Alternate, 4 = Backup });
carry::choice!(State { 0 = Disabled, 1 = Blocking, 2 = Listening, 3 = Learning, 4 = Forwarding });
carry::record!(RoleAndState { role, state, designated });
carry::choice!(Output<P> { 0 = Send(first, second), 1 = Changed(value), 2 = Flush(value) });
carry::record!(TreePortStatus { version, id, role_and_state, in_state_since, added, sent, received, errors });
carry::record!(PortSettings { id, cost, up, admin_edge, auto_edge, migration_check });
carry::record!(RootPath { vector, port, times });
carry::choice!(Effect { 0 = Send(first, second), 1 = Flush(value) });
carry::record!(Port { number, wanted_number, cost, link, status });
carry::record!(SpanningTree<P> { config, id, protocol, ports, by_number, free_numbers, outputs });

impl carry::Carry for Box<dyn Protocol> {
    fn put(&self, out: &mut carry::Writer) {
        let protocol: &dyn std::any::Any = &**self;
        if let Some(classic) = protocol.downcast_ref::<classic::Classic>() {
            out.put(&Version::Stp).put(classic);
        } else if let Some(rapid) = protocol.downcast_ref::<rapid::Rapid>() {
            out.put(&Version::Rstp).put(rapid);
        }
    }

    fn get(input: &mut carry::Reader<'_>) -> carry::Result<Self> {
        Ok(match input.get()? {
            Version::Stp => Box::new(input.get::<classic::Classic>()?),
            Version::Rstp => Box::new(input.get::<rapid::Rapid>()?),
        })
    }
}
