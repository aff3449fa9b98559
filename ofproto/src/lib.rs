//! Flow tables, groups, translation to datapath actions and controller sessions.
//!
//! The daemon drives a [`Switch`] from its control thread. Each module uses only those in the rows below its own:
//!
//! | Module | Its job |
//! | --- | --- |
//! | `switch` | All bridges, as the daemon sees them |
//! | `requests`, `trace` | Carry out OpenFlow requests; explain a translation |
//! | `bridge` | One bridge on the control thread: ports, sessions, fail mode, in-band control |
//! | `session`, `translate` | One OpenFlow connection; the slow path, which runs on PMD threads |
//! | `shared` | Publishes snapshots, and invalidates the megaflows that a change affects |
//! | `snapshot` | Every bridge at one moment, immutable |
//! | `tables`, `l2` | Flows, groups and meters; NORMAL, mirrors, bonds and the other layer 2 features |
//! | `config` | Typed settings |
//! | `classifier`, `tunnel` | Finds a packet's flow; tunnel ports, routes and neighbours |
//! | `dependency`, `counters`, `event`, `conntrack_flush` | What megaflows depend on and count; events; `ct-flush` |
//! | `id`, `time`, `timers` | Identifiers, timestamps and deadlines |

mod bridge;
pub mod classifier;
mod config;
mod conntrack_flush;
mod counters;
mod dependency;
mod event;
mod id;
pub mod l2;
mod requests;
mod session;
mod shared;
mod snapshot;
mod switch;
mod tables;
mod time;
mod timers;
pub mod trace;
mod translate;
pub mod tunnel;

/// The settings of a bridge's flow exporters.
pub mod export {
    pub use flow_export::{BridgeSampling, Collectors, Delivery, IpfixConfig, NetflowConfig, SflowConfig};

    pub use crate::l2::Exporters;
}

pub use bridge::{ControllerStatus, ImportError, QueueSource, QueueStatus, Usage};
pub use config::{
    BridgeConfig, ControllerConfig, Description, FailMode, InterfaceConfig, InterfaceKind, LinkState, SwitchConfig,
    TableConfig,
};
pub use conntrack_flush::flush_connections;
pub use counters::Counters;
pub use event::Event;
pub use id::{BridgeId, SessionId};
pub use openflow::message::Role;
pub use session::{Peer, SessionState};
pub use shared::Shared;
pub use snapshot::{BridgeSnapshot, Port, PortKind, Snapshot};
pub use switch::{Received, Sent, Switch};
pub use tables::{Group, Meter, RestoreError, Restored, Rule, SavedTables, Table, Tables};
pub use translate::{CapturePoint, Translator, describe_cookie, local_sample};
