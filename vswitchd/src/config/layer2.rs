//! A Bridge row's MAC table, spanning tree and snooping settings.

use std::time::Duration;

use bridging::spanning::{TreeConfig, Version};
use ofproto::l2::{BridgeConfig, SnoopingConfig};
use ovsdb_lite::Row;
use settings::{Map, bridge};

use super::{Warnings, string_map, vlans};

pub(crate) fn read(row: &Row, warnings: &mut Warnings) -> BridgeConfig {
    if row.boolean("stp_enable") && row.boolean("rstp_enable") {
        warnings.add("stp_enable and rstp_enable are both set; RSTP is used");
    }
    let keys = &string_map(row, "other_config");
    let tree = if row.boolean("rstp_enable") { Some(rstp(keys)) } else { row.boolean("stp_enable").then(|| stp(keys)) };
    let follows_rstp = row.boolean("rstp_enable") && !bridge::MAC_AGING_TIME.is_set(keys);
    let ageing = if follows_rstp { bridge::RSTP_AGEING_TIME } else { bridge::MAC_AGING_TIME };
    BridgeConfig {
        mac_ageing: Duration::from_secs(ageing.get(keys)),
        mac_table_size: bridge::MAC_TABLE_SIZE.get(keys),
        flood_vlans: vlans(row, "flood_vlans"),
        forward_bpdu: bridge::FORWARD_BPDU.get(keys),
        tree,
        snooping: row.boolean("mcast_snooping_enable").then(|| snooping(keys)),
    }
}

fn snooping(keys: &Map) -> SnoopingConfig {
    SnoopingConfig {
        ageing: Duration::from_secs(bridge::MCAST_SNOOPING_AGING_TIME.get(keys)),
        table_size: bridge::MCAST_SNOOPING_TABLE_SIZE.get(keys),
        flood_unregistered: !bridge::MCAST_SNOOPING_DISABLE_FLOOD_UNREGISTERED.get(keys),
    }
}

fn stp(keys: &Map) -> TreeConfig {
    let default = TreeConfig::new(Version::Stp);
    TreeConfig {
        priority: bridge::STP_PRIORITY.get(keys),
        address: bridge::STP_SYSTEM_ID.get(keys),
        hello_time: bridge::STP_HELLO_TIME.get(keys),
        max_age: bridge::STP_MAX_AGE.get(keys),
        forward_delay: bridge::STP_FORWARD_DELAY.get(keys),
        ..default
    }
}

fn rstp(keys: &Map) -> TreeConfig {
    let default = TreeConfig::new(Version::Rstp);
    TreeConfig {
        priority: bridge::RSTP_PRIORITY.get(keys),
        address: bridge::RSTP_ADDRESS.get(keys),
        max_age: bridge::RSTP_MAX_AGE.get(keys),
        forward_delay: bridge::RSTP_FORWARD_DELAY.get(keys),
        transmit_hold_count: bridge::RSTP_TRANSMIT_HOLD_COUNT.get(keys),
        stp_compatible: bridge::RSTP_FORCE_PROTOCOL_VERSION.get(keys) == 0,
        ..default
    }
}
