//! A Bridge row's MAC table, spanning tree and snooping settings.

use std::time::Duration;

use bridging::spanning::{TreeConfig, Version};
use ofproto::l2::{BridgeConfig, SnoopingConfig};
use ovsdb_lite::Row;

use super::{address, choice, keys, vlans};
use crate::config::{Keys, Warnings};

pub(crate) fn read(row: &Row, warnings: &mut Warnings) -> BridgeConfig {
    if row.boolean("stp_enable") && row.boolean("rstp_enable") {
        warnings.add("stp_enable and rstp_enable are both set; RSTP is used");
    }
    let keys = &mut keys(row, "other_config", warnings);
    let default = BridgeConfig::default();
    let mut mac_ageing = ageing(keys, "mac-aging-time");
    let tree = if row.boolean("rstp_enable") {
        mac_ageing = mac_ageing.or(keys.number("rstp-ageing-time", 10..=1_000_000).map(Duration::from_secs));
        Some(rstp(keys))
    } else {
        row.boolean("stp_enable").then(|| stp(keys))
    };
    BridgeConfig {
        mac_ageing: mac_ageing.unwrap_or(default.mac_ageing),
        mac_table_size: table_size(keys, "mac-table-size").unwrap_or(default.mac_table_size),
        flood_vlans: vlans(row, "flood_vlans"),
        forward_bpdu: keys.flag("forward-bpdu"),
        tree,
        snooping: row.boolean("mcast_snooping_enable").then(|| snooping(keys)),
    }
}

// The manual has both of these forced into range rather than refused.
fn ageing(keys: &mut Keys, key: &str) -> Option<Duration> {
    keys.number(key, 0..=u64::MAX).map(|seconds| Duration::from_secs(seconds.clamp(15, 3600)))
}

fn table_size(keys: &mut Keys, key: &str) -> Option<usize> {
    keys.number(key, 0..=usize::MAX).map(|size| size.clamp(10, 1_000_000))
}

fn snooping(keys: &mut Keys) -> SnoopingConfig {
    let default = SnoopingConfig::default();
    SnoopingConfig {
        ageing: ageing(keys, "mcast-snooping-aging-time").unwrap_or(default.ageing),
        table_size: table_size(keys, "mcast-snooping-table-size").unwrap_or(default.table_size),
        flood_unregistered: !keys.flag("mcast-snooping-disable-flood-unregistered"),
    }
}

fn stp(keys: &mut Keys) -> TreeConfig {
    let default = TreeConfig::new(Version::Stp);
    TreeConfig {
        priority: keys.number("stp-priority", 0..=u16::MAX).unwrap_or(default.priority),
        address: address(keys, "stp-system-id"),
        hello_time: keys.number("stp-hello-time", 1..=10).unwrap_or(default.hello_time),
        max_age: keys.number("stp-max-age", 6..=40).unwrap_or(default.max_age),
        forward_delay: keys.number("stp-forward-delay", 4..=30).unwrap_or(default.forward_delay),
        ..default
    }
}

fn rstp(keys: &mut Keys) -> TreeConfig {
    let default = TreeConfig::new(Version::Rstp);
    TreeConfig {
        priority: keys.number("rstp-priority", 0..=61_440).unwrap_or(default.priority),
        address: address(keys, "rstp-address"),
        max_age: keys.number("rstp-max-age", 6..=40).unwrap_or(default.max_age),
        forward_delay: keys.number("rstp-forward-delay", 4..=30).unwrap_or(default.forward_delay),
        transmit_hold_count: keys.number("rstp-transmit-hold-count", 1..=10).unwrap_or(default.transmit_hold_count),
        stp_compatible: choice(keys, "rstp-force-protocol-version", &[("0", true), ("2", false)]).unwrap_or(false),
        ..default
    }
}
