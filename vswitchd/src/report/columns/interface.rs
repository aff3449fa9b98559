//! The status columns of an Interface row.

use ofproto::Switch;
use ovsdb_lite::{Database, Datum, Uuid};

use crate::running::interfaces::{Cause, Interface};

/// The `ofport` of an interface that could not be set up.
const NO_PORT: i32 = -1;
/// The columns that describe a device, and are empty without one.
const DEVICE_COLUMNS: [&str; 10] = [
    "admin_state",
    "duplex",
    "ifindex",
    "link_resets",
    "link_speed",
    "link_state",
    "mac_in_use",
    "mtu",
    "statistics",
    "status",
];

fn up_or_down(up: bool) -> Datum {
    if up { "up" } else { "down" }.into()
}

pub(super) fn write_unusable(database: &mut Database, uuid: Uuid, error: &str) {
    database.set("Interface", uuid, "ofport", NO_PORT);
    database.set("Interface", uuid, "error", error);
    DEVICE_COLUMNS.into_iter().for_each(|column| database.set("Interface", uuid, column, Datum::EMPTY));
}

pub(super) fn write_state(database: &mut Database, interface: &Interface, switch: &Switch) {
    let Some(uuid) = interface.settings.uuid else { return };
    if let Some(fault) = &interface.fault {
        write_unusable(database, uuid, &fault.message);
        // The column is also what keeps an unplugged NIC's number over a restart.
        if let Some(number) = interface.kept_number.filter(|_| fault.cause != Cause::Invalid) {
            database.set("Interface", uuid, "ofport", number);
            database.set("Interface", uuid, "link_state", up_or_down(false));
            database.set("Interface", uuid, "admin_state", up_or_down(false));
        }
        return;
    }
    // A change that is being applied has yet to open it.
    let Some(number) = interface.attached else { return };
    let state = interface.device.as_ref().map(|open| open.state);
    let speed = state.and_then(|state| state.speed);
    let duplex = state.filter(|_| speed.is_some()).map(|state| if state.full_duplex { "full" } else { "half" });
    let values: [(_, Datum); 10] = [
        ("ofport", number.0.into()),
        ("error", switch.interface_error(&interface.name).into()),
        ("admin_state", up_or_down(state.is_none_or(|state| state.admin_up))),
        ("link_state", up_or_down(state.is_none_or(|state| state.carrier))),
        ("link_resets", (interface.earlier_resets + state.map_or(0, |state| state.link_resets)).into()),
        ("link_speed", speed.into()),
        ("duplex", duplex.into()),
        ("ifindex", state.map_or(0, |state| state.ifindex).into()),
        ("mac_in_use", state.map_or(interface.mac, |state| state.mac).to_string().into()),
        ("mtu", state.map(|state| state.mtu).into()),
    ];
    for (column, value) in values {
        database.set("Interface", uuid, column, value);
    }
    if let Some(open) = &interface.device {
        database.set("Interface", uuid, "status", Datum::map(open.device.status()));
    }
    if database.row("Interface", uuid).is_some_and(|row| row.get("statistics").is_empty()) {
        write_statistics(database, interface, switch);
    }
}

pub(super) fn write_statistics(database: &mut Database, interface: &Interface, switch: &Switch) {
    let (Some(uuid), Some(stats)) = (interface.settings.uuid, switch.interface_stats(&interface.name)) else { return };
    let common = [
        ("collisions", stats.collisions),
        ("rx_bytes", stats.rx_bytes),
        ("rx_crc_err", stats.rx_crc_errors),
        ("rx_dropped", stats.rx_dropped),
        ("rx_errors", stats.rx_errors),
        ("rx_frame_err", stats.rx_frame_errors),
        ("rx_over_err", stats.rx_over_errors),
        ("rx_packets", stats.rx_packets),
        ("tx_bytes", stats.tx_bytes),
        ("tx_dropped", stats.tx_dropped),
        ("tx_errors", stats.tx_errors),
        ("tx_packets", stats.tx_packets),
    ];
    // OpenFlow marks a counter that a port does not have with all ones.
    let common =
        common.into_iter().filter(|(_, count)| *count != u64::MAX).map(|(name, count)| (name.to_owned(), count));
    database.set("Interface", uuid, "statistics", Datum::map(common.chain(stats.custom)));
}
