//! Quality of service on a port's output: the kernel's queueing disciplines, or a policer for DPDK ports.
//!
//! A frame's [`priority`](datapath::Frame::priority) is the number of its queue.

mod config;
pub(super) mod linux;
mod policer;
mod policing;

pub use config::{QosConfig, Rates, ShapedQueue, Shaper};
pub use linux::ClassLimits;
pub(crate) use policing::Policing;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueStats {
    pub queue: u32,
    pub packets: u64,
    pub bytes: u64,
    /// Packets that the queue dropped.
    pub errors: u64,
}
