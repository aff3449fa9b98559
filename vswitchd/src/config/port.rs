//! A Port row's VLAN, bond, LACP and spanning tree settings.

use std::time::Duration;

use bridging::bond::{BondConfig, BondMode};
use bridging::spanning::TreePortConfig;
use bridging::vlan::{PriorityTags, VlanConfig, VlanFilter, VlanMode};
use ofproto::l2::{InterfaceConfig, LacpPortConfig, PortConfig};
use ovsdb_lite::Row;
use packet::VlanId;

use super::{address, bfd, cfm, choice, flag_or_true, integer, keys, vlans};
use crate::config::{Keys, Warnings};

/// Keys that need no action: the interval matters only with `miimon`, and `balance-tcp` never recirculates.
const WITHOUT_EFFECT: [&str; 3] = ["bond-miimon-interval", "lb-output-action", "transient"];

pub(crate) fn read(row: &Row, interfaces: &[&Row], warnings: &mut Warnings) -> PortConfig {
    let interfaces = interfaces.iter().map(|interface| read_interface(interface, warnings)).collect();
    let mut keys = keys(row, "other_config", warnings);
    let config = PortConfig {
        name: row.string("name").to_owned(),
        interfaces,
        vlans: read_vlans(row, &mut keys),
        protected: row.boolean("protected"),
        bond: read_bond(row, &mut keys),
        lacp: read_lacp(row, &mut keys),
        stp: read_stp(&mut keys),
        rstp: read_rstp(&mut keys),
        flood_multicast: keys.flag("mcast-snooping-flood"),
        flood_reports: keys.flag("mcast-snooping-flood-reports"),
        ..PortConfig::default()
    };
    keys.without_effect("bond-detect-mode", "carrier", "a member follows its carrier; for more, use BFD or LACP");
    keys.finish(&WITHOUT_EFFECT);
    check(row, &config, warnings);
    config
}

/// Complains of settings that are each valid but do not work together.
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
    if config
        .bond
        .primary
        .as_ref()
        .is_some_and(|name| config.interfaces.iter().all(|interface| interface.name != *name))
    {
        warnings.add("other_config:bond-primary names none of the port's interfaces");
    }
    if config.bond.mode == BondMode::BalanceTcp
        && config.bond.rebalance_interval.is_some()
        && row.option("other_config", "bond-rebalance-interval").is_some()
    {
        warnings.add("other_config:bond-rebalance-interval has no effect: balance-tcp is not rebalanced by load");
    }
    if row.boolean("bond_fake_iface") {
        warnings.add("bond_fake_iface is not supported; add an internal port instead");
    }
}

fn read_vlans(row: &Row, keys: &mut Keys) -> VlanConfig {
    let tag = integer(row, "tag").and_then(VlanId::new);
    let mode = match row.string("vlan_mode") {
        "access" => VlanMode::Access,
        "native-tagged" => VlanMode::NativeTagged,
        "native-untagged" => VlanMode::NativeUntagged,
        "dot1q-tunnel" => VlanMode::Dot1qTunnel,
        "" if tag.is_some() => VlanMode::Access,
        _ => VlanMode::Trunk,
    };
    // Databases from before OVS 2.12 have true and false here.
    let priority_tags = [
        ("never", PriorityTags::Never),
        ("if-nonzero", PriorityTags::IfNonzero),
        ("always", PriorityTags::Always),
        ("false", PriorityTags::Never),
        ("true", PriorityTags::IfNonzero),
    ];
    VlanConfig {
        mode,
        tag: tag.unwrap_or_default(),
        trunks: VlanFilter(vlans(row, "trunks")),
        customer_vlans: VlanFilter(vlans(row, "cvlans")),
        service_tag_is_dot1q: choice(keys, "qinq-ethtype", &[("802.1ad", false), ("802.1q", true)]).unwrap_or(false),
        priority_tags: choice(keys, "priority-tags", &priority_tags).unwrap_or_default(),
    }
}

fn read_bond(row: &Row, keys: &mut Keys) -> BondConfig {
    let delay =
        |column| Duration::from_millis(row.integer(column).unwrap_or(0).clamp(0, u32::MAX.into()).unsigned_abs());
    let rebalance = keys.number("bond-rebalance-interval", 0..=u32::MAX).unwrap_or(10_000);
    BondConfig {
        mode: match row.string("bond_mode") {
            "balance-slb" => BondMode::BalanceSlb,
            "balance-tcp" => BondMode::BalanceTcp,
            _ => BondMode::ActiveBackup,
        },
        basis: keys.number("bond-hash-basis", 0..=u32::MAX).unwrap_or(0),
        primary: keys.text("bond-primary"),
        last_active: row.string("bond_active_slave").parse().ok(),
        all_members_active: keys.flag("all-members-active"),
        up_delay: delay("bond_updelay"),
        down_delay: delay("bond_downdelay"),
        rebalance_interval: (rebalance != 0).then(|| Duration::from_millis(rebalance.max(1000).into())),
        fallback_to_active_backup: keys.flag("lacp-fallback-ab"),
    }
}

fn read_lacp(row: &Row, keys: &mut Keys) -> Option<LacpPortConfig> {
    let config = LacpPortConfig {
        active: row.string("lacp") == "active",
        fast: choice(keys, "lacp-time", &[("fast", true), ("slow", false)]).unwrap_or(false),
        system: address(keys, "lacp-system-id"),
        system_priority: keys.number("lacp-system-priority", 1..=u16::MAX),
    };
    matches!(row.string("lacp"), "active" | "passive").then_some(config)
}

fn read_stp(keys: &mut Keys) -> Option<TreePortConfig> {
    let default = TreePortConfig::default();
    let config = TreePortConfig {
        number: keys.number("stp-port-num", 1..=255),
        priority: keys.number("stp-port-priority", 0..=255).unwrap_or(default.priority),
        cost: keys.number("stp-path-cost", 0..=65_535),
        ..default
    };
    flag_or_true(keys, "stp-enable").then_some(config)
}

fn read_rstp(keys: &mut Keys) -> Option<TreePortConfig> {
    let config = TreePortConfig {
        number: keys.number("rstp-port-num", 1..=4095),
        priority: keys.number("rstp-port-priority", 0..=240).unwrap_or(TreePortConfig::default().priority),
        cost: keys.number("rstp-path-cost", 1..=200_000_000),
        admin_edge: keys.flag("rstp-port-admin-edge"),
        auto_edge: flag_or_true(keys, "rstp-port-auto-edge"),
        migration_check: keys.flag("rstp-port-mcheck"),
    };
    flag_or_true(keys, "rstp-enable").then_some(config)
}

fn read_interface(row: &Row, warnings: &mut Warnings) -> InterfaceConfig {
    let (bfd, cfm) = (bfd::read(row, warnings), cfm::read(row, warnings));
    let keys = &mut keys(row, "other_config", warnings);
    InterfaceConfig {
        name: row.string("name").to_owned(),
        bfd,
        cfm,
        lacp_port: keys.number("lacp-port-id", 1..=u16::MAX),
        lacp_priority: keys.number("lacp-port-priority", 1..=u16::MAX),
        lacp_key: keys.number("lacp-aggregation-key", 1..=u16::MAX),
    }
}
