//! What can be configured about a datapath and its ports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::{Band, BandEffect, Meter, RateUnit};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    /// The cores of `pmd-cpu-mask`. With none, one core polls DPDK ports and kernel ports float.
    pub pmd_cores: Vec<u32>,
    /// Megaflows for each thread. Packets beyond it are translated one by one.
    pub flow_limit: usize,
    pub max_idle: Duration,
    /// How many VLAN tags are parsed: 1 or 2.
    pub vlan_limit: u8,
    pub max_sleep: MaxSleep,
    /// Whether the exact-match cache may be used.
    pub exact_match: bool,
}

impl Settings {
    /// A larger `flow_limit` counts as this.
    pub const MAX_FLOW_LIMIT: usize = 1 << 24;
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            pmd_cores: Vec::new(),
            flow_limit: 200_000,
            max_idle: Duration::from_secs(10),
            vlan_limit: 1,
            max_sleep: MaxSleep::default(),
            exact_match: true,
        }
    }
}

/// The longest nap of a polling thread that has little to do. Zero keeps it polling.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct MaxSleep {
    pub default: Duration,
    pub by_core: BTreeMap<u32, Duration>,
}

impl MaxSleep {
    #[inline]
    pub(crate) fn on(&self, core: u32) -> Duration {
        self.by_core.get(&core).copied().unwrap_or(self.default)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PortSettings {
    /// A frame whose payload is longer is dropped and counted.
    pub mtu: u32,
    /// Receive queues that are tied to a core. That core's thread then serves no untied queue, if another can.
    pub affinity: Vec<(usize, u32)>,
    /// Its other busy-polled queues go to cores of this NUMA node, if there are any.
    pub numa_node: Option<u32>,
    pub policing: Policing,
}

impl Default for PortSettings {
    fn default() -> Self {
        Self { mtu: 1500, affinity: Vec::new(), numa_node: None, policing: Policing::default() }
    }
}

/// Limits on what a port may receive. A rate of zero is no limit, and a burst of zero is 8,000 kb or 16,000 packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Policing {
    pub kbps: u32,
    pub burst_kb: u32,
    pub kpps: u32,
    pub burst_kpkts: u32,
}

impl Policing {
    pub(crate) fn meters(self) -> Vec<Arc<Meter>> {
        let or = |value: u32, default: u32| if value == 0 { default } else { value };
        let limits = [
            (RateUnit::Kilobits, self.kbps, or(self.burst_kb, 8000)),
            (RateUnit::Packets, self.kpps.saturating_mul(1000), or(self.burst_kpkts, 16).saturating_mul(1000)),
        ];
        let meter =
            |(unit, rate, burst)| Arc::new(Meter::new(0, unit, &[Band { rate, burst, effect: BandEffect::Drop }]));
        limits.into_iter().filter(|&(_, rate, _)| rate != 0).map(meter).collect()
    }
}
