//! An Interface row's BFD settings.

use std::net::Ipv4Addr;
use std::time::Duration;

use bridging::bfd::BfdConfig;
use ovsdb_lite::Row;

use super::{address, keys};
use crate::config::{Keys, Warnings};

pub(super) fn read(row: &Row, warnings: &mut Warnings) -> Option<BfdConfig> {
    // The wire has 32 bits of microseconds.
    let interval = |keys: &mut Keys, key, least| keys.number(key, least..=4_294_967).map(Duration::from_millis);
    let ip = |keys: &mut Keys, key| keys.parsed(key, "an IPv4 address", |text| text.parse::<Ipv4Addr>().ok());
    let default = BfdConfig::default();
    let mut keys = keys(row, "bfd", warnings);
    let config = BfdConfig {
        min_rx: interval(&mut keys, "min_rx", 1).unwrap_or(default.min_rx),
        min_tx: interval(&mut keys, "min_tx", 1).unwrap_or(default.min_tx),
        decay_min_rx: interval(&mut keys, "decay_min_rx", 0).filter(|interval| !interval.is_zero()),
        multiplier: keys.number("mult", 1..=255).unwrap_or(default.multiplier),
        forwarding_if_rx: keys.flag("forwarding_if_rx"),
        concatenated_path_down: keys.flag("cpath_down"),
        check_tunnel_key: keys.flag("check_tnl_key"),
        oam: keys.flag("oam"),
        source_mac: address(&mut keys, "bfd_local_src_mac"),
        destination_mac: address(&mut keys, "bfd_local_dst_mac").unwrap_or(default.destination_mac),
        expected_mac: address(&mut keys, "bfd_remote_dst_mac"),
        source_ip: ip(&mut keys, "bfd_src_ip"),
        destination_ip: ip(&mut keys, "bfd_dst_ip").unwrap_or(default.destination_ip),
    };
    let enabled = keys.flag("enable");
    keys.finish(&[]);
    enabled.then_some(config)
}
