//! PMD threads, caches, actions, meters, connection tracking and tunnels. It knows neither OpenFlow nor OVSDB, and
//! reaches ports through the traits that the `drivers` crate implements.

mod action;
mod buckets;
mod cache;
mod clock;
mod common;
pub mod conntrack;
mod cpu;
mod datapath;
mod drops;
mod engine;
mod frame;
mod hash;
mod huge_pages;
mod meter;
pub mod notation;
mod observer;
mod pmd;
mod port;
mod port_id;
mod program;
mod punt;
mod retag;
mod settings;
mod shared;
mod slab;
mod slow_path;
mod stats;
mod tag_table;
mod tunnel;
mod waker;

pub use action::{
    Action, BarePayload, ConntrackAction, FlowLabel, HashAlgorithm, Helper, Nat, NatSide, TunnelHeader, TunnelKind,
    TunnelLimit,
};
pub use buckets::{BucketLoads, Buckets};
pub use cache::FlowDump;
pub use clock::Clock;
pub use datapath::{Datapath, PortInfo};
pub use drops::DropReason;
pub use frame::{Arena, BURST, Frame, HEADROOM, MAX_FRAME_LEN, Piece};
pub use hash::flow_hash;
pub use meter::{Band, BandEffect, Meter, MeterStats, RateUnit, Traffic};
pub use observer::{Event, Observer};
pub use pmd::{PmdInfo, QueueInfo};
pub use port::{Losses, Port, Refused, RxQueue, TxQueue};
pub use port_id::{MAX_PORTS, PortId};
pub use punt::{Punt, PuntClass};
pub use settings::{MaxSleep, Policing, PortSettings, Settings};
pub use shared::{Cookie, Shared};
pub use slow_path::{Account, Dependency, DependencyId, Invalidation, SlowPath, Translation, Upcall, Usage, WordMatch};
pub use stats::{PmdStats, PortCounters};
pub use tunnel::{CAME_BY_IPSEC, inner_packet, source_for_mark};
pub use waker::Waker;
