//! Connection tracking timeouts and limits, from the Datapath, CT_Zone and CT_Timeout_Policy tables.

use std::collections::BTreeMap;

use datapath::conntrack::TimeoutPolicy;
use ovsdb_lite::{Database, Row};

use super::{Warnings, integer};

/// There is one tracker, so the zones of all Datapath rows are its zones.
fn datapaths(database: &Database) -> impl Iterator<Item = &Row> {
    let datapaths = super::root(database).into_iter().flat_map(|root| root.get("datapaths").pairs());
    datapaths.filter_map(|(_, uuid)| database.row("Datapath", uuid.as_uuid()?))
}

fn zones(database: &Database) -> impl Iterator<Item = (u16, &Row)> {
    let zones = datapaths(database).flat_map(|datapath| datapath.numbered_references("ct_zones"));
    zones.filter_map(|(zone, uuid)| Some((u16::try_from(zone).ok()?, database.row("CT_Zone", uuid)?)))
}

/// The most connections of each zone that has a limit, and under `None` of every other. Zero is no limit.
pub(crate) type ZoneLimits = BTreeMap<Option<u16>, u32>;

pub(crate) fn zone_limits(database: &Database, warnings: &mut Warnings) -> ZoneLimits {
    let defaults = datapaths(database).filter_map(|row| Some((None, integer(row, "ct_zone_default_limit")?)));
    let own = zones(database).filter_map(|(zone, row)| Some((Some(zone), integer(row, "limit")?)));
    let mut limits = ZoneLimits::new();
    for (zone, limit) in defaults.chain(own) {
        if limits.insert(zone, limit).is_some_and(|other| other != limit) {
            let zone = zone.map_or("the default".to_owned(), |zone| format!("zone {zone}"));
            warnings.add(format!("{zone} has a limit in two Datapath rows, and only {limit} is used"));
        }
    }
    limits
}

/// The policy of each zone that has one.
pub(crate) fn timeout_policies(database: &Database, warnings: &mut Warnings) -> BTreeMap<u16, TimeoutPolicy> {
    let mut policies = BTreeMap::new();
    for (zone, row) in zones(database) {
        let Some(row) = super::referenced(database, row, "timeout_policy", "CT_Timeout_Policy").next() else {
            continue;
        };
        let mut policy = TimeoutPolicy::default();
        for (name, seconds) in row.get("timeouts").pairs() {
            let name = name.as_str().unwrap_or_default();
            if !policy.set(name, seconds.as_integer().and_then(|seconds| seconds.try_into().ok()).unwrap_or(0)) {
                warnings.add(format!("timeout {name} has no effect: the connection tracker has no such state"));
            }
        }
        if policies.insert(zone, policy).is_some() {
            warnings.add(format!("zone {zone} has a timeout policy in two Datapath rows, and only one is used"));
        }
    }
    policies
}
