//! What the daemon tells the switch: typed settings for bridges, interfaces, flow tables and controllers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use openflow::{PortNo, Subfield, TableId, Version};
use packet::MacAddr;

/// Settings that hold for every bridge.
#[derive(Clone, Debug, PartialEq)]
pub struct SwitchConfig {
    /// How long a bundle may stay untouched before it is discarded.
    pub bundle_idle_timeout: Duration,
    /// While set, received packets are dropped and no fail mode takes over.
    pub flow_restore_wait: bool,
}

impl Default for SwitchConfig {
    fn default() -> Self {
        Self { bundle_idle_timeout: Duration::from_secs(10), flow_restore_wait: false }
    }
}

/// What a bridge does without a primary controller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FailMode {
    /// Act as a learning switch.
    #[default]
    Standalone,
    /// Forward by the flow tables alone.
    Secure,
}

/// Everything about a bridge except its interfaces and its layer 2 features.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BridgeConfig {
    pub datapath_id: u64,
    /// What the user calls the datapath, for messages.
    pub datapath_type: &'static str,
    pub fail_mode: FailMode,
    /// The local port's address.
    pub mac: MacAddr,
    /// Empty allows every version.
    pub protocols: Vec<Version>,
    pub description: Description,
    pub controllers: Vec<ControllerConfig>,
    pub tables: BTreeMap<TableId, TableConfig>,
    /// The controllers and managers to keep reachable in band, resolved. Empty turns in-band control off.
    pub in_band_remotes: Vec<SocketAddr>,
    pub in_band_queue: Option<u32>,
    /// Packet-ins that may wait for a management connection.
    pub controller_queue_size: Option<usize>,
}

/// Who is in charge of a bridge's tables. They are flushed when this changes. Saved flows hold the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ControlMode {
    Controller = 0,
    Standalone = 1,
    Secure = 2,
}

impl ControlMode {
    pub fn of(config: &BridgeConfig) -> Self {
        match config.fail_mode {
            _ if config.controllers.iter().any(|controller| controller.primary) => Self::Controller,
            FailMode::Standalone => Self::Standalone,
            FailMode::Secure => Self::Secure,
        }
    }
}

/// Overrides for the strings in the description reply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    pub manufacturer: Option<String>,
    pub hardware: Option<String>,
    pub software: Option<String>,
    pub serial_number: Option<String>,
    pub datapath: Option<String>,
}

/// A controller, as far as its sessions are concerned. Connecting and backing off are the daemon's work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControllerConfig {
    /// Names the controller in [`crate::Peer::Controller`] and in the log.
    pub target: String,
    /// The fail mode applies to primary controllers; the others are service controllers.
    pub primary: bool,
    /// `None` turns probes off.
    pub inactivity_probe: Option<Duration>,
    pub enable_async_messages: bool,
    /// Packet-ins that may wait for the socket.
    pub queue_size: Option<usize>,
    /// Packet-ins per second.
    pub rate_limit: Option<u32>,
    pub burst_limit: Option<u32>,
}

impl Default for ControllerConfig {
    fn default() -> Self {
        Self {
            target: String::new(),
            primary: true,
            inactivity_probe: Some(Duration::from_secs(5)),
            enable_async_messages: true,
            queue_size: None,
            rate_limit: None,
            burst_limit: None,
        }
    }
}

/// One flow table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableConfig {
    pub name: Option<String>,
    pub flow_limit: Option<usize>,
    /// Whether a full table evicts a flow; otherwise it refuses the new one.
    pub evict: bool,
    /// The fields that divide flows into eviction groups.
    pub eviction_groups: Vec<Subfield>,
}

/// One interface of a bridge: an OpenFlow port.
#[derive(Clone, Debug, PartialEq)]
pub struct InterfaceConfig {
    /// Unique among all bridges.
    pub name: String,
    pub kind: InterfaceKind,
    pub number: PortNo,
}

/// What is behind an interface.
#[derive(Clone, Debug, PartialEq)]
pub enum InterfaceKind {
    /// A port that the daemon has added to the datapath, and removes from it after the switch has let go of it.
    Device(datapath::PortId),
    /// One end of a cable between two bridges. `peer` names the interface at the other end.
    Patch {
        peer: String,
    },
    Tunnel(crate::tunnel::TunnelConfig),
}

/// The state of the device behind an interface, which the daemon reports whenever it changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkState {
    pub mac: MacAddr,
    pub admin_up: bool,
    pub carrier: bool,
    /// Whether the host itself is at the other end.
    pub internal: bool,
    pub ifindex: u32,
    /// `None` when the device does not say.
    pub megabits_per_second: Option<u32>,
    pub half_duplex: bool,
    /// The medium, auto-negotiation and pause bits of OpenFlow 1.1's `ofp_port_features`, if known. The bit for
    /// the speed is added from the fields above.
    pub current_features: u32,
    pub advertised_features: u32,
    pub supported_features: u32,
}
