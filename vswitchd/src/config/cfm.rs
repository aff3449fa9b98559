//! An Interface row's CFM settings.

use bridging::cfm::{CcmVlan, CfmConfig};
use ovsdb_lite::Row;

use super::{Warnings, choice, keys};

pub(super) fn read(row: &Row, warnings: &mut Warnings) -> Option<CfmConfig> {
    let mpid = row.integer("cfm_mpid")?.cast_unsigned();
    let mut keys = keys(row, "other_config", warnings);
    let vlan = keys.parsed("cfm_ccm_vlan", "random or a number from 1 to 4095", |text| match text {
        "random" => Some(CcmVlan::Random),
        _ => text.parse().ok().filter(|vid| (1..=4095).contains(vid)).map(CcmVlan::Fixed),
    });
    let in_key = row.option("options", "in_key").or(row.option("options", "key"));
    let config = CfmConfig {
        mpid,
        interval_ms: keys.number("cfm_interval", 1..=u32::MAX).unwrap_or(1000),
        extended: keys.flag("cfm_extended"),
        demand: keys.flag("cfm_demand"),
        operationally_down: choice(&mut keys, "cfm_opstate", &[("up", false), ("down", true)]).unwrap_or(false),
        vlan: vlan.unwrap_or_default(),
        priority: keys.number("cfm_ccm_pcp", 0..=7).unwrap_or(0),
        check_tunnel_key: in_key == Some("flow"),
    };
    if !config.extended && !(1..=8191).contains(&mpid) {
        warnings.add("CFM is off: cfm_mpid must be from 1 to 8191 unless other_config:cfm_extended is true");
        return None;
    }
    Some(config)
}
