//! Database rows as typed settings. Strings stop here; whatever cannot be honoured becomes a [`Complaints`] entry.

mod bridge;
mod global;
mod interface;
mod keys;
mod membership;
mod remote;
mod zones;

pub(crate) use bridge::{BridgeSettings, DatapathType};
pub(crate) use global::GlobalSettings;
pub(crate) use interface::{InterfaceSettings, InterfaceType};
pub(crate) use keys::{Complaints, Keys};
pub(crate) use membership::{Affected, Membership};
pub(crate) use remote::{LocalAddress, ManagerSettings};
pub(crate) use zones::timeout_policies;

use std::collections::BTreeMap;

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
