//! Connection tracking timeouts, from the Datapath, CT_Zone and CT_Timeout_Policy tables.

use std::collections::BTreeMap;

use datapath::conntrack::TimeoutPolicy;
use ovsdb_lite::Database;

use super::Warnings;

/// The policy of each zone that has one. There is one tracker, so the zones of all Datapath rows are its zones.
pub(crate) fn timeout_policies(database: &Database, warnings: &mut Warnings) -> BTreeMap<u16, TimeoutPolicy> {
    let mut policies = BTreeMap::new();
    let datapaths = super::root(database).into_iter().flat_map(|root| root.get("datapaths").pairs());
    let datapaths = datapaths.filter_map(|(_, uuid)| database.row("Datapath", uuid.as_uuid()?));
    for (zone, uuid) in datapaths.flat_map(|datapath| datapath.numbered_references("ct_zones")) {
        let reference = database.row("CT_Zone", uuid).and_then(|row| row.reference("timeout_policy"));
        let row = reference.and_then(|uuid| database.row("CT_Timeout_Policy", uuid));
        let (Ok(zone), Some(row)) = (u16::try_from(zone), row) else { continue };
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
