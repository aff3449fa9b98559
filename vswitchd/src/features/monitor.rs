//! An Interface row's BFD and CFM settings.

use std::net::Ipv4Addr;
use std::time::Duration;

use bridging::bfd::BfdConfig;
use bridging::cfm::{CcmVlan, CfmConfig};
use ovsdb_lite::Row;

use super::{address, choice, keys};
use crate::config::{Complaints, Keys};

pub(super) fn read_bfd(row: &Row, complaints: &mut Complaints) -> Option<BfdConfig> {
    // The wire has 32 bits of microseconds.
    let interval = |keys: &mut Keys, key, least| keys.number(key, least..=4_294_967).map(Duration::from_millis);
    let ip = |keys: &mut Keys, key| keys.parsed(key, "an IPv4 address", |text| text.parse::<Ipv4Addr>().ok());
    let default = BfdConfig::default();
    let mut keys = keys(row, "bfd", complaints);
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

pub(super) fn read_cfm(row: &Row, complaints: &mut Complaints) -> Option<CfmConfig> {
    let mpid = row.integer("cfm_mpid")?.cast_unsigned();
    let mut keys = keys(row, "other_config", complaints);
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
        complaints.add("CFM is off: cfm_mpid must be from 1 to 8191 unless other_config:cfm_extended is true");
        return None;
    }
    Some(config)
}
