//! Flow tables, groups, translation to datapath actions and controller sessions.
//!
//! The daemon drives a [`Switch`] from its control thread. The switch keeps each bridge's `tables`, serves
//! `requests` from OpenFlow `session`s, and publishes a [`Snapshot`] that `translate` reads on PMD threads.

mod bridge;
pub mod classifier;
mod config;
pub mod export;
mod flush;
pub mod l2;
mod requests;
mod session;
mod shared;
mod snapshot;
mod subject;
mod switch;
mod tables;
mod time;
pub mod trace;
mod translate;
pub mod tunnel;

pub use bridge::{ControllerStatus, QueueSource, QueueStatus, Usage};
pub use config::{
    BridgeConfig, ControllerConfig, Description, FailMode, InterfaceConfig, InterfaceKind, LinkState, SwitchConfig,
    TableConfig,
};
pub use flush::flush_connections;
pub use openflow::message::Role;
pub use session::{Peer, SessionId};
pub use shared::Shared;
pub use snapshot::{BridgeId, BridgeSnapshot, Port, PortKind, Snapshot, Table, Tables};
pub use subject::Subject;
pub use switch::{Event, Switch};
pub use tables::{Counters, Group, Meter, RestoreError, Rule, SavedFlows};
pub use translate::{Crossing, Translator, describe_cookie};
