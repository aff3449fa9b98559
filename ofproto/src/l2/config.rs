//! Typed settings of a bridge's layer 2 features.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bridging::bfd::BfdConfig;
use bridging::bond::BondConfig;
use bridging::cfm::CfmConfig;
use bridging::lldp::LldpConfig;
use bridging::spanning::{TreeConfig, TreePortConfig};
use bridging::vlan::{VlanConfig, VlanFilter};
use bridging::{mac_table, snooping};
use datapath::PortId;
use openflow::{Match, PortNo};
use packet::{MacAddr, VlanId};

/// A bridge runs this many mirrors; further ones are left out with a warning.
pub const MAX_MIRRORS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BridgeConfig {
    pub mac_ageing: Duration,
    pub mac_table_size: usize,
    /// VLANs in which nothing is learned.
    pub flood_vlans: BTreeSet<VlanId>,
    /// Whether NORMAL forwards frames to reserved addresses.
    pub forward_bpdu: bool,
    pub tree: Option<TreeConfig>,
    pub snooping: Option<SnoopingConfig>,
}

impl Default for BridgeConfig {
    fn default() -> Self {
        Self {
            mac_ageing: mac_table::DEFAULT_AGEING,
            mac_table_size: mac_table::DEFAULT_CAPACITY,
            flood_vlans: BTreeSet::new(),
            forward_bpdu: false,
            tree: None,
            snooping: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnoopingConfig {
    pub ageing: Duration,
    pub table_size: usize,
    /// Whether a group that nobody has joined is flooded, or goes to routers alone.
    pub flood_unregistered: bool,
}

impl Default for SnoopingConfig {
    fn default() -> Self {
        Self { ageing: snooping::DEFAULT_AGEING, table_size: snooping::DEFAULT_CAPACITY, flood_unregistered: true }
    }
}

/// A port: one interface, or a bond of several.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortConfig {
    pub name: String,
    pub interfaces: Vec<InterfaceConfig>,
    pub vlans: VlanConfig,
    pub protected: bool,
    /// Used when there are several interfaces.
    pub bond: BondConfig,
    pub lacp: Option<LacpPortConfig>,
    /// The port's settings under each protocol; `None` keeps it out of that tree.
    pub stp: Option<TreePortConfig>,
    pub rstp: Option<TreePortConfig>,
    /// Whether the port gets all multicast data, and all membership reports, despite snooping.
    pub flood_multicast: bool,
    pub flood_reports: bool,
    /// The DSCP with which each queue marks its packets.
    pub queue_dscp: BTreeMap<u32, u8>,
}

impl PortConfig {
    /// A trunk port with one interface of the same name.
    pub fn single(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            interfaces: vec![InterfaceConfig { name: name.to_owned(), ..InterfaceConfig::default() }],
            stp: Some(TreePortConfig::default()),
            rstp: Some(TreePortConfig::default()),
            ..Self::default()
        }
    }

    pub(super) fn is_bond(&self) -> bool {
        self.interfaces.len() > 1
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LacpPortConfig {
    pub active: bool,
    pub fast: bool,
    /// Defaults to the bridge's address.
    pub system: Option<MacAddr>,
    pub system_priority: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InterfaceConfig {
    pub name: String,
    pub bfd: Option<BfdConfig>,
    pub cfm: Option<CfmConfig>,
    pub lldp: Option<LldpConfig>,
    /// Defaults to the OpenFlow port number.
    pub lacp_port: Option<u16>,
    pub lacp_priority: Option<u16>,
    pub lacp_key: Option<u16>,
}

/// What the switch knows of an interface that is present.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub number: PortNo,
    pub name: String,
    pub mac: MacAddr,
    /// Whether it is up and has a link.
    pub carrier: bool,
    /// In bit/s; 0 if unknown.
    pub speed: u64,
    pub admin_up: bool,
    /// It means nothing without a speed.
    pub half_duplex: bool,
    pub internal: bool,
    pub tunnel: bool,
    /// The kernel's index; 0 if there is none.
    pub ifindex: u32,
    pub datapath_port: Option<PortId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MirrorOutput {
    Port(String),
    Vlan(VlanId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MirrorConfig {
    /// Identifies the mirror, whose counters last as long as this does.
    pub id: u128,
    pub select_all: bool,
    /// The names of the ports whose arriving, and departing, packets are selected.
    pub sources: BTreeSet<String>,
    pub destinations: BTreeSet<String>,
    pub vlans: VlanFilter,
    pub filter: Option<Match>,
    pub output: MirrorOutput,
    pub snap_length: Option<u16>,
}
