//! What can be set about the tracker. Threads read it as a snapshot, once for a batch.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbrown::HashMap;

use super::TimeoutPolicy;

/// When a limit is reached, a packet that would commit a connection is invalid and is counted. The old ones stay.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Limits {
    /// At most [`MAX_CONNECTIONS`](super::MAX_CONNECTIONS).
    pub total: u32,
    /// For zones that have none of their own. Zero is no limit, here and in `zones`.
    pub per_zone: u32,
    pub zones: BTreeMap<u16, u32>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { total: 3_000_000, per_zone: 0, zones: BTreeMap::new() }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub limits: Limits,
    /// By zone.
    pub timeouts: HashMap<u16, TimeoutPolicy>,
    pub checks_windows: bool,
    pub sweep_interval: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            limits: Limits::default(),
            timeouts: HashMap::new(),
            checks_windows: true,
            sweep_interval: Duration::from_secs(5),
        }
    }
}

carry::record!(Limits { total, per_zone, zones });
