//! DPDK ports: NICs and virtual devices through one driver, and vhost-user sockets through another.
//!
//! The settings and entry points exist in every build. Without the `dpdk` feature they say that it is missing.

mod config;
#[cfg(feature = "dpdk")]
mod ethernet;
#[cfg(feature = "dpdk")]
mod host;
#[cfg(feature = "dpdk")]
mod mbuf;
#[cfg(feature = "dpdk")]
mod offload;
#[cfg(feature = "dpdk")]
mod pool;
#[cfg_attr(not(feature = "dpdk"), path = "absent.rs")]
mod runtime;
#[cfg(feature = "dpdk")]
mod vhost;

pub use config::{Config, EthernetSettings};
pub use runtime::{detach, init, is_initialized, preload, report, set_log_level, version};
pub(super) use runtime::{open_ethernet, open_vhost};

/// Whether this build can use DPDK.
pub const BUILT_IN: bool = cfg!(feature = "dpdk");

/// One of DPDK's own reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    Lcores,
    LogLevels,
    Heaps,
    Pools,
}

/// Which end of a vhost-user socket the switch is.
#[derive(Clone, Copy, Debug)]
pub(super) enum VhostRole<'a> {
    Server,
    /// With the VM's socket, if one has been given.
    Client(#[cfg_attr(not(feature = "dpdk"), expect(dead_code))] Option<&'a std::path::Path>),
}

/// An interface index for flow export, the same in every run and far above the kernel's.
#[cfg(feature = "dpdk")]
fn pseudo_ifindex(identity: &str) -> u32 {
    identity.bytes().fold(0_u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into())) & 0x7f_ffff | 0x80_0000
}

/// What a queue is handed. It finishes in software whatever of that its device cannot.
#[cfg(feature = "dpdk")]
fn offloads_taken(enabled: bool) -> packet::Offloads {
    if enabled { packet::Offloads::ALL - packet::Offloads::UDP } else { packet::Offloads::NONE }
}
