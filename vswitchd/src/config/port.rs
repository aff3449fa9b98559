//! A Port row's VLAN, bond, LACP and spanning tree settings.

use std::time::Duration;

use bridging::bond::{BondConfig, BondMode};
use bridging::spanning::TreePortConfig;
use bridging::vlan::{PriorityTags, VlanConfig, VlanFilter, VlanMode};
use ofproto::l2::{InterfaceConfig, LacpPortConfig, PortConfig};
use ovsdb_lite::Row;
use packet::VlanId;
use settings::{Map, interface, port};

use super::{Warnings, bfd, cfm, integer, lldp, string_map, vlans};

pub(crate) fn read(row: &Row, interfaces: &[&Row], warnings: &mut Warnings) -> PortConfig {
    let interfaces = interfaces.iter().map(|interface| read_interface(interface, warnings)).collect();
    let keys = &string_map(row, "other_config");
    let config = PortConfig {
        name: row.string("name").to_owned(),
        interfaces,
        vlans: read_vlans(row, keys),
        protected: row.boolean("protected"),
        bond: read_bond(row, keys),
        lacp: read_lacp(row, keys),
        stp: read_stp(keys),
        rstp: read_rstp(keys),
        flood_multicast: port::MCAST_SNOOPING_FLOOD.get(keys),
        flood_reports: port::MCAST_SNOOPING_FLOOD_REPORTS.get(keys),
        ..PortConfig::default()
    };
    check(row, &config, warnings);
    config
}

/// Warns of settings that are each valid but do not work together.
fn check(row: &Row, config: &PortConfig, warnings: &mut Warnings) {
    if config.vlans.mode == VlanMode::Access && !row.get("trunks").is_empty() {
        warnings.add("trunks is ignored on an access port");
    }
    if config.vlans.mode == VlanMode::Trunk && row.integer("tag").is_some() {
        warnings.add("tag is ignored on a trunk port; use vlan_mode=native-untagged for a native VLAN");
    }
    if config.interfaces.len() > 1 && config.bond.mode == BondMode::BalanceTcp && config.lacp.is_none() {
        warnings.add("bond_mode=balance-tcp carries nothing without LACP; set lacp=active");
    }
    if config.bond.primary.as_ref().is_some_and(|name| {
        config.interfaces.len() > 1 && config.interfaces.iter().all(|interface| interface.name != *name)
    }) {
        warnings.add("other_config:bond-primary names none of the port's interfaces");
    }
    if config.bond.mode == BondMode::BalanceTcp
        && config.bond.rebalance_interval.is_some()
        && row.option("other_config", "bond-rebalance-interval").is_some()
    {
        warnings.add("other_config:bond-rebalance-interval has no effect: balance-tcp is not rebalanced by load");
    }
    if row.optional_string("mac").is_some() {
        warnings.add("mac has no effect; set the Interface's mac, or the bridge's other_config:hwaddr");
    }
    if row.boolean("bond_fake_iface") {
        warnings.add("bond_fake_iface is not supported; add an internal port instead");
    }
}

fn read_vlans(row: &Row, keys: &Map) -> VlanConfig {
    let tag = integer(row, "tag").and_then(VlanId::new);
    let mode = match row.string("vlan_mode") {
        "access" => VlanMode::Access,
        "native-tagged" => VlanMode::NativeTagged,
        "native-untagged" => VlanMode::NativeUntagged,
        "dot1q-tunnel" => VlanMode::Dot1qTunnel,
        "" if tag.is_some() => VlanMode::Access,
        _ => VlanMode::Trunk,
    };
    let priority_tags = match port::PRIORITY_TAGS.get(keys).as_str() {
        "always" => PriorityTags::Always,
        "if-nonzero" | "true" => PriorityTags::IfNonzero,
        _ => PriorityTags::Never,
    };
    VlanConfig {
        mode,
        tag: tag.unwrap_or_default(),
        trunks: VlanFilter(vlans(row, "trunks")),
        customer_vlans: VlanFilter(vlans(row, "cvlans")),
        service_tag_is_dot1q: port::QINQ_ETHTYPE.get(keys) == "802.1q",
        priority_tags,
    }
}

fn read_bond(row: &Row, keys: &Map) -> BondConfig {
    let delay =
        |column| Duration::from_millis(row.integer(column).unwrap_or(0).clamp(0, u32::MAX.into()).unsigned_abs());
    let rebalance = port::BOND_REBALANCE_INTERVAL.get(keys);
    BondConfig {
        mode: match row.string("bond_mode") {
            "balance-slb" => BondMode::BalanceSlb,
            "balance-tcp" => BondMode::BalanceTcp,
            _ => BondMode::ActiveBackup,
        },
        basis: port::BOND_HASH_BASIS.get(keys),
        primary: port::BOND_PRIMARY.get(keys),
        last_active: row.string("bond_active_slave").parse().ok(),
        all_members_active: port::ALL_MEMBERS_ACTIVE.get(keys),
        up_delay: delay("bond_updelay"),
        down_delay: delay("bond_downdelay"),
        rebalance_interval: (rebalance != 0).then(|| Duration::from_millis(rebalance.max(1000))),
        fallback_to_active_backup: port::LACP_FALLBACK_AB.get(keys),
    }
}

fn read_lacp(row: &Row, keys: &Map) -> Option<LacpPortConfig> {
    let config = LacpPortConfig {
        active: row.string("lacp") == "active",
        fast: port::LACP_TIME.get(keys) == "fast",
        system: port::LACP_SYSTEM_ID.get(keys),
        system_priority: port::LACP_SYSTEM_PRIORITY.get(keys),
    };
    matches!(row.string("lacp"), "active" | "passive").then_some(config)
}

fn read_stp(keys: &Map) -> Option<TreePortConfig> {
    let default = TreePortConfig::default();
    let config = TreePortConfig {
        number: port::STP_PORT_NUM.get(keys),
        priority: port::STP_PORT_PRIORITY.get(keys),
        cost: port::STP_PATH_COST.get(keys),
        ..default
    };
    port::STP_ENABLE.get(keys).then_some(config)
}

fn read_rstp(keys: &Map) -> Option<TreePortConfig> {
    let config = TreePortConfig {
        number: port::RSTP_PORT_NUM.get(keys),
        priority: port::RSTP_PORT_PRIORITY.get(keys),
        cost: port::RSTP_PATH_COST.get(keys),
        admin_edge: port::RSTP_PORT_ADMIN_EDGE.get(keys),
        auto_edge: port::RSTP_PORT_AUTO_EDGE.get(keys),
        migration_check: port::RSTP_PORT_MCHECK.get(keys),
    };
    port::RSTP_ENABLE.get(keys).then_some(config)
}

fn read_interface(row: &Row, warnings: &mut Warnings) -> InterfaceConfig {
    let (bfd, cfm) = (bfd::read(row), cfm::read(row, warnings));
    let keys = &string_map(row, "other_config");
    InterfaceConfig {
        name: row.string("name").to_owned(),
        bfd,
        cfm,
        lldp: lldp::read(row),
        lacp_port: interface::LACP_PORT_ID.get(keys),
        lacp_priority: interface::LACP_PORT_PRIORITY.get(keys),
        lacp_key: interface::LACP_AGGREGATION_KEY.get(keys),
    }
}
