//! A bridge as a managed layer 2 switch: NORMAL, VLANs, mirrors, bonds, spanning trees, snooping, BFD,
//! CFM, LLDP and flow export.
//!
//! The control thread owns a [`Bridge`], which runs the protocols of the `bridging` crate and publishes
//! an immutable [`View`]. Translation calls that view's hooks, which reach the packet through [`Context`].

mod commands;
mod config;
mod context;
mod control;
mod exporters;
mod fdb;
mod hooks;
mod port;
mod view;

pub use bridging::vlan::{Retag, VlanTag};
pub use commands::{FdbRow, FdbStatistics, MdbRow, StaticEntryError};
pub use config::{
    BridgeConfig, Interface, InterfaceConfig, LacpPortConfig, MAX_MIRRORS, MirrorConfig, MirrorOutput, PortConfig,
    SnoopingConfig,
};
pub use context::{Admission, Context, Credit, Egress, LocalSample, Note, Progress, Punt, SampleAction};
pub use control::{Bridge, Event};
pub use exporters::{Exporters, LocalGroup};
pub use port::{InterfaceStatus, PortState, PortStatus, StpState};
pub use view::{Handle, View};

/// Names a port, which may be a bond of several interfaces, for as long as it is configured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct PortKey(u64);

carry::wrapper!(PortKey);
