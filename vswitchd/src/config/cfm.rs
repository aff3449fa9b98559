//! An Interface row's CFM settings.

use bridging::cfm::{CcmVlan, CfmConfig};
use ovsdb_lite::Row;
use settings::{interface, parse_number};

use super::{Warnings, string_map};

pub(super) fn read(row: &Row, warnings: &mut Warnings) -> Option<CfmConfig> {
    let mpid = row.integer("cfm_mpid")?.cast_unsigned();
    let keys = &string_map(row, "other_config");
    // The only value that is not a number is `random`.
    let vlan =
        interface::CFM_CCM_VLAN.get(keys).map(|text| parse_number(&text).map_or(CcmVlan::Random, CcmVlan::Fixed));
    let in_key = row.option("options", "in_key").or(row.option("options", "key"));
    let config = CfmConfig {
        mpid,
        interval_ms: interface::CFM_INTERVAL.get(keys),
        extended: interface::CFM_EXTENDED.get(keys),
        demand: interface::CFM_DEMAND.get(keys),
        operationally_down: interface::CFM_OPSTATE.get(keys) == "down",
        vlan: vlan.unwrap_or_default(),
        priority: interface::CFM_CCM_PCP.get(keys),
        check_tunnel_key: in_key == Some("flow"),
    };
    if !config.extended && !(1..=8191).contains(&mpid) {
        warnings.add("CFM is off: cfm_mpid must be from 1 to 8191 unless other_config:cfm_extended is true");
        return None;
    }
    Some(config)
}
