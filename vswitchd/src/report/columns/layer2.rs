//! Writes the state of spanning trees, bonds, link monitors and mirrors to the database.

use std::time::Instant;

use bridging::bfd::BfdStatus;
use bridging::spanning::{TreePortStatus, TreeStatus, Version};
use ofproto::l2::{self, InterfaceStatus};
use ovsdb_lite::{Database, Datum, Uuid};

use crate::config::interfaces_of;
use crate::running::Running;

/// Writes what has changed and, with `statistics`, the counters.
pub(super) fn write(database: &mut Database, running: &mut Running, statistics: bool) {
    let now = running.now();
    let mut ids = running.switch.take_l2_status_changed();
    if statistics {
        ids.extend(running.bridges.iter().map(|(_, bridge)| bridge.id));
    }
    for (name, bridge) in ids.into_iter().filter_map(|id| running.bridges.name(id).zip(running.bridges.by_id(id))) {
        let Some(l2) = running.switch.l2_mut(name) else { continue };
        if l2.take_tree_changed() {
            write_tree(database, bridge.settings.uuid, l2.tree_status());
        }
        for port in l2.take_changed_ports(statistics && l2.tree().is_some()) {
            write_port(database, l2, &port, now);
        }
        if statistics {
            for (id, packets, bytes) in l2.mirror_counters() {
                let counters = Datum::map([("tx_packets", packets), ("tx_bytes", bytes)]);
                database.set("Mirror", Uuid::from_u128(id), "statistics", counters);
            }
        }
    }
}

fn write_tree(database: &mut Database, row: Uuid, tree: Option<TreeStatus>) {
    let stp = tree.filter(|tree| tree.version == Version::Stp).map(|TreeStatus { version, id, root, .. }| {
        Datum::map([
            ("stp_bridge_id", id.text(version)),
            ("stp_designated_root", root.root.text(version)),
            ("stp_root_path_cost", root.cost.to_string()),
        ])
    });
    let rstp =
        tree.filter(|tree| tree.version == Version::Rstp).map(|TreeStatus { version, id, root, root_port_id }| {
            Datum::map([
                ("rstp_bridge_id", id.text(version)),
                ("rstp_root_id", root.root.text(version)),
                ("rstp_root_path_cost", root.cost.to_string()),
                ("rstp_designated_id", root.bridge.text(version)),
                ("rstp_designated_port_id", format!("{:04x}", root.port)),
                ("rstp_bridge_port_id", format!("{:04x}", root_port_id.unwrap_or(0))),
            ])
        });
    database.set("Bridge", row, "status", stp.unwrap_or_default());
    database.set("Bridge", row, "rstp_status", rstp.unwrap_or_default());
}

fn write_port(database: &mut Database, l2: &l2::Bridge, name: &str, now: Instant) {
    let (Some(row), Some(status)) = (database.find("Port", "name", name).cloned(), l2.port_status(name)) else {
        return;
    };
    let interfaces: Vec<Uuid> = interfaces_of(database, &row).map(|interface| interface.uuid()).collect();
    let under = |version| status.tree.filter(|tree| tree.version == version);
    let (stp, stp_counters) = under(Version::Stp).map(|port| stp_columns(&port, now)).unwrap_or_default();
    let (rstp, rstp_counters) = under(Version::Rstp).map(|port| rstp_columns(&port, now)).unwrap_or_default();
    for (column, value) in
        [("status", stp), ("statistics", stp_counters), ("rstp_status", rstp), ("rstp_statistics", rstp_counters)]
    {
        database.set("Port", row.uuid(), column, value);
    }
    let active = (interfaces.len() > 1).then(|| status.active_member.unwrap_or_default().to_string());
    database.set("Port", row.uuid(), "bond_active_slave", active);
    for (uuid, status) in interfaces.into_iter().zip(status.interfaces) {
        write_interface(database, uuid, &status);
    }
}

fn stp_columns(port: &TreePortStatus, now: Instant) -> (Datum, Datum) {
    let status = Datum::map([
        // In decimal, as OVS writes it despite its manual.
        ("stp_port_id", port.id.to_string()),
        ("stp_state", port.role_and_state.state.name(port.version).to_owned()),
        ("stp_role", port.role_and_state.role.name(port.version).to_owned()),
        ("stp_sec_in_state", now.saturating_duration_since(port.in_state_since).as_secs().to_string()),
    ]);
    (
        status,
        Datum::map([("stp_tx_count", port.sent), ("stp_rx_count", port.received), ("stp_error_count", port.errors)]),
    )
}

fn rstp_columns(port: &TreePortStatus, now: Instant) -> (Datum, Datum) {
    let designated = port.role_and_state.designated;
    let status = Datum::map([
        ("rstp_port_id", format!("{:04x}", port.id)),
        ("rstp_port_role", port.role_and_state.role.name(port.version).to_owned()),
        ("rstp_port_state", port.role_and_state.state.name(port.version).to_owned()),
        ("rstp_designated_bridge_id", designated.bridge.text(port.version)),
        ("rstp_designated_port_id", format!("{:04x}", designated.port)),
        ("rstp_designated_path_cost", designated.cost.to_string()),
    ]);
    let counters = Datum::map([
        ("rstp_tx_count", port.sent),
        ("rstp_rx_count", port.received),
        ("rstp_error_count", port.errors),
        ("rstp_uptime", now.saturating_duration_since(port.added).as_secs()),
    ]);
    (status, counters)
}

fn write_interface(database: &mut Database, row: Uuid, status: &InterfaceStatus) {
    let cfm = status.cfm.as_ref();
    let columns: [(&str, Datum); 8] = [
        ("lacp_current", status.lacp_current.into()),
        ("bfd_status", status.bfd.map(bfd_column).unwrap_or_default()),
        ("cfm_fault", cfm.map(|cfm| !cfm.faults.is_empty()).into()),
        ("cfm_fault_status", Datum::set(cfm.iter().flat_map(|cfm| &cfm.faults).map(ToString::to_string))),
        ("cfm_flap_count", cfm.map(|cfm| cfm.flap_count).into()),
        ("cfm_health", cfm.and_then(|cfm| cfm.health).into()),
        ("cfm_remote_mpids", Datum::set(cfm.iter().flat_map(|cfm| &cfm.remotes).map(|mpid| mpid.cast_signed()))),
        ("cfm_remote_opstate", cfm.and_then(|cfm| cfm.remote_is_up).map(|up| if up { "up" } else { "down" }).into()),
    ];
    for (column, value) in columns {
        database.set("Interface", row, column, value);
    }
}

fn bfd_column(bfd: BfdStatus) -> Datum {
    Datum::map([
        ("state", bfd.state.to_string()),
        ("diagnostic", bfd.diagnostic.to_string()),
        ("remote_state", bfd.remote_state.to_string()),
        ("remote_diagnostic", bfd.remote_diagnostic.to_string()),
        ("forwarding", bfd.forwarding.to_string()),
        ("flap_count", bfd.flap_count.to_string()),
    ])
}
