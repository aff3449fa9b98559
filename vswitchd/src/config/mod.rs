//! Database rows as typed settings. Strings stop here.
//!
//! Keys are read through the table in the `settings` crate, by which [`check_keys`] also finds what is wrong with them.
//! A reader adds to its [`Warnings`] only what takes more than one key or column to see.

mod bfd;
mod bridge;
mod cfm;
mod conntrack;
pub(crate) mod flow_export;
mod global;
mod interface;

pub(crate) mod layer2;
pub(crate) mod lldp;
mod membership;
pub(crate) mod mirror;
pub(crate) mod port;
pub(crate) mod qos;
mod remote;
pub(crate) mod tunnel;
mod warnings;

pub(crate) use bridge::{BridgeSettings, DatapathType};
pub(crate) use conntrack::{ZoneLimits, timeout_policies, zone_limits};
pub(crate) use global::GlobalSettings;
pub(crate) use interface::{InterfaceSettings, InterfaceType};
pub(crate) use membership::Membership;
pub(crate) use remote::{LocalAddress, ManagerSettings, Remote};
pub(crate) use warnings::{Warnings, check_keys};

use std::collections::{BTreeMap, BTreeSet};

use ovsdb_lite::{Database, Row};

/// The one row of the Open_vSwitch table.
pub(crate) fn root(database: &Database) -> Option<&Row> {
    database.rows("Open_vSwitch").next()
}

/// The rows of `table` that a column refers to.
pub(crate) fn referenced<'a>(
    database: &'a Database,
    row: &'a Row,
    column: &str,
    table: &'static str,
) -> impl Iterator<Item = &'a Row> + use<'a> {
    row.references(column).filter_map(move |uuid| database.row(table, uuid))
}

fn string_map(row: &Row, column: &str) -> BTreeMap<String, String> {
    row.options(column).map(|(key, value)| (key.to_owned(), value.to_owned())).collect()
}

/// An integer column whose values the schema keeps from being negative. Too large a one counts as the largest.
fn count(row: &Row, column: &str) -> Option<u32> {
    row.integer(column).map(|number| u32::try_from(number.max(0)).unwrap_or(u32::MAX))
}

fn unicast_mac(text: &str) -> Option<packet::MacAddr> {
    text.parse::<packet::MacAddr>().ok().filter(|mac| !mac.is_zero() && !mac.is_multicast())
}

/// A port's interfaces, in the order that its configuration and its status share.
pub(crate) fn interfaces_of<'a>(database: &'a Database, port: &'a Row) -> impl Iterator<Item = &'a Row> {
    port.references("interfaces").filter_map(|uuid| database.row("Interface", uuid))
}

/// An integer column, if it is set and fits.
pub(crate) fn integer<T: TryFrom<i64>>(row: &Row, column: &str) -> Option<T> {
    row.integer(column)?.try_into().ok()
}

fn vlans(row: &Row, column: &str) -> BTreeSet<packet::VlanId> {
    row.integers(column).filter_map(|id| packet::VlanId::new(id.try_into().ok()?)).collect()
}
