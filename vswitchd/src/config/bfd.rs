//! An Interface row's BFD settings.

use std::time::Duration;

use bridging::bfd::BfdConfig;
use ovsdb_lite::Row;
use settings::bfd;

use super::string_map;

pub(super) fn read(row: &Row) -> Option<BfdConfig> {
    let keys = &string_map(row, "bfd");
    let config = BfdConfig {
        min_rx: Duration::from_millis(bfd::MIN_RX.get(keys)),
        min_tx: Duration::from_millis(bfd::MIN_TX.get(keys)),
        decay_min_rx: Some(Duration::from_millis(bfd::DECAY_MIN_RX.get(keys))).filter(|interval| !interval.is_zero()),
        multiplier: bfd::MULT.get(keys),
        forwarding_if_rx: bfd::FORWARDING_IF_RX.get(keys),
        concatenated_path_down: bfd::CPATH_DOWN.get(keys),
        check_tunnel_key: bfd::CHECK_TNL_KEY.get(keys),
        oam: bfd::OAM.get(keys),
        source_mac: bfd::BFD_LOCAL_SRC_MAC.get(keys),
        destination_mac: bfd::BFD_LOCAL_DST_MAC.get(keys),
        expected_mac: bfd::BFD_REMOTE_DST_MAC.get(keys),
        source_ip: bfd::BFD_SRC_IP.get(keys),
        destination_ip: bfd::BFD_DST_IP.get(keys),
    };
    bfd::ENABLE.get(keys).then_some(config)
}
