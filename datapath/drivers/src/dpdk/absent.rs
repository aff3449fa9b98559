//! Stands in for the DPDK runtime in a build without it.

use super::{Config, EthernetSettings, Report, VhostRole};
use crate::{Driver, OpenError};

const MISSING: &str = "this vswitchd was built without DPDK; build it with `cargo build --release --features dpdk`";

pub fn init(_config: &Config) -> Result<(), String> {
    Err(MISSING.into())
}

pub fn preload() -> Result<(), String> {
    Err(MISSING.into())
}

pub fn is_initialized() -> bool {
    false
}

pub fn version() -> Option<String> {
    None
}

pub fn report(_report: Report) -> Result<String, String> {
    Err(MISSING.into())
}

pub fn set_log_level(_pattern: &str, _level: u32) -> Result<(), String> {
    Err(MISSING.into())
}

pub fn detach(_devargs: &str) -> Result<(), String> {
    Err(MISSING.into())
}

pub(crate) fn open_ethernet(_settings: &EthernetSettings, _mtu: Option<u32>) -> Result<Box<dyn Driver>, OpenError> {
    Err(OpenError::NoDpdk(MISSING.into()))
}

pub(crate) fn open_vhost(_name: &str, _role: VhostRole<'_>, _rx_queues: u16) -> Result<Box<dyn Driver>, OpenError> {
    Err(OpenError::NoDpdk(MISSING.into()))
}
