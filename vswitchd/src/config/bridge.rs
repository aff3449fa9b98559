//! A Bridge row, with its controllers and flow tables. Its layer 2 features are read in `layer2`.

use std::collections::BTreeMap;

use drivers::DummyMode;
use ofproto::{BridgeConfig, Description, FailMode, TableConfig};
use openflow::{Subfield, TableId, Version};
use ovsdb_lite::{Database, Row, Uuid};
use packet::MacAddr;
use settings::bridge;

use super::Warnings;
use super::remote::ControllerSettings;
use crate::process::options::{Dummy, Options};

/// All mean the one userspace datapath. They differ only in which ports the sandbox simulates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DatapathType {
    System,
    Netdev,
    Dummy,
}

impl DatapathType {
    pub(crate) fn name(self) -> &'static str {
        ["system", "netdev", "dummy"][self as usize]
    }

    /// The types that a daemon with these options accepts.
    pub(crate) fn available(options: &Options) -> impl Iterator<Item = Self> {
        [Self::Dummy, Self::Netdev, Self::System].into_iter().filter(|kind| match kind {
            Self::System => !options.disable_system || kind.dummies(options) == DummyMode::Override,
            Self::Netdev => true,
            Self::Dummy => options.dummy.is_some(),
        })
    }

    pub(crate) fn dummies(self, options: &Options) -> DummyMode {
        match (options.dummy, self) {
            (None, _) => DummyMode::Off,
            (Some(Dummy::Override), _) | (Some(Dummy::System), Self::System) => DummyMode::Override,
            (_, Self::Dummy) => DummyMode::Internal,
            _ => DummyMode::Available,
        }
    }

    fn parse(text: &str, options: &Options) -> Result<Self, String> {
        let name = if text.is_empty() { "system" } else { text };
        Self::available(options).find(|kind| kind.name() == name).ok_or_else(|| {
            let names: Vec<_> = Self::available(options).map(Self::name).collect();
            format!("datapath type {name:?} is not available; use one of {}", names.join(", "))
        })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct BridgeSettings {
    pub uuid: Uuid,
    pub datapath_type: DatapathType,
    pub hwaddr: Option<MacAddr>,
    pub datapath_id: Option<u64>,
    /// `None` for a mistyped value, which leaves things as they are.
    pub persist_flows: Option<bool>,
    pub in_band: bool,
    pub controllers: Vec<ControllerSettings>,
    /// Lacks the bridge's identity and its in-band remotes, which depend on more than its row.
    pub switch: BridgeConfig,
    pub warnings: Warnings,
}

impl BridgeSettings {
    /// Fails if there can be no such bridge.
    pub(crate) fn read(row: &Row, database: &Database, options: &Options) -> Result<Self, String> {
        // The name becomes part of file names.
        if row.string("name").is_empty() || row.string("name").contains(['/', '\\', '\0']) {
            return Err("a bridge's name must not be empty or contain a slash".to_owned());
        }
        let datapath_type = DatapathType::parse(row.string("datapath_type"), options)?;
        let mut warnings = Warnings::default();
        let controllers = read_controllers(row, database, options, &mut warnings);
        let tables = read_tables(row, database, &mut warnings);
        let keys = &super::string_map(row, "other_config");
        let switch = BridgeConfig {
            fail_mode: if row.string("fail_mode") == "secure" { FailMode::Secure } else { FailMode::Standalone },
            protocols: row.strings("protocols").filter_map(Version::from_name).collect(),
            description: Description {
                serial_number: bridge::DP_SN.get(keys),
                datapath: bridge::DP_DESC.get(keys),
                ..Description::default()
            },
            controllers: controllers.iter().map(|controller| controller.session.clone()).collect(),
            tables,
            in_band_queue: bridge::IN_BAND_QUEUE.get(keys),
            controller_queue_size: bridge::CONTROLLER_QUEUE_SIZE.get(keys),
            ..BridgeConfig::default()
        };
        let (hwaddr, datapath_id) = (bridge::HWADDR.get(keys), bridge::DATAPATH_ID.get(keys).map(|id| id.0));
        let (persist_flows, in_band) = (bridge::PERSIST_FLOWS.require(keys).ok(), !bridge::DISABLE_IN_BAND.get(keys));
        let uuid = row.uuid();
        Ok(Self { uuid, datapath_type, hwaddr, datapath_id, persist_flows, in_band, controllers, switch, warnings })
    }
}

fn read_controllers(
    row: &Row,
    database: &Database,
    options: &Options,
    warnings: &mut Warnings,
) -> Vec<ControllerSettings> {
    let mut controllers = BTreeMap::new();
    for row in super::referenced(database, row, "controller", "Controller") {
        let target = row.string("target");
        if controllers.insert(target, ControllerSettings::read(row, options, warnings)).is_some() {
            warnings.add(format!("controller {target} is listed twice, and one of its rows is ignored"));
        }
    }
    controllers.into_values().collect()
}

fn read_tables(row: &Row, database: &Database, warnings: &mut Warnings) -> BTreeMap<TableId, TableConfig> {
    let mut read = |(id, uuid): (i64, Uuid)| {
        let table = database.row("Flow_Table", uuid)?;
        let group = |text| {
            let warn = |error: &_| warnings.add(format!("flow table {id}: eviction group {text} is ignored: {error}"));
            Subfield::parse(text).inspect_err(warn).ok()
        };
        let config = TableConfig {
            name: table.optional_string("name").map(str::to_owned),
            flow_limit: super::count(table, "flow_limit").map(|limit| limit as usize),
            evict: table.string("overflow_policy") == "evict",
            eviction_groups: table.strings("groups").filter_map(group).collect(),
        };
        Some((TableId(id.try_into().ok()?), config))
    };
    row.numbered_references("flow_tables").filter_map(&mut read).collect()
}
