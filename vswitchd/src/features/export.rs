//! NetFlow, sFlow, IPFIX and Flow_Sample_Collector_Set rows.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use drivers::netlink;
use ofproto::export::{BridgeSampling, Collectors, Exporters, IpfixConfig, NetflowConfig, SflowConfig};
use ovsdb_lite::{Database, Datum, Row};

use super::collectors::UdpCollectors;
use super::{flag_or_true, integer, keys};
use crate::config::Complaints;

const DEFAULT_SAMPLING: u32 = 400;

/// The version of each row that one bridge's exporters were made from. An exporter whose row has not
/// changed keeps its cache and its sequence numbers.
#[derive(Default)]
pub(super) struct Applied {
    netflow: Option<Datum>,
    sflow: Option<Datum>,
    ipfix: Option<Datum>,
    collector_sets: BTreeMap<u32, Option<Datum>>,
    /// Whether sFlow is waiting for its agent to get an address.
    pub lacks_agent: bool,
}

/// Records a row's version, and returns whether it is news.
fn renew(applied: &mut Option<Datum>, row: Option<&Row>) -> bool {
    let version = row.map(|row| row.get("_version").clone());
    std::mem::replace(applied, version.clone()) != version
}

impl Applied {
    pub(super) fn update(
        &mut self,
        database: &Database,
        bridge: &Row,
        exporters: &mut Exporters,
        complaints: &mut Complaints,
        now: Instant,
    ) {
        let linked = |row: &Row, column, table| database.row(table, row.reference(column)?);
        let row = linked(bridge, "netflow", "NetFlow");
        if renew(&mut self.netflow, row) {
            exporters.set_netflow(row.map(|row| netflow(row, complaints)), now);
        }
        let row = linked(bridge, "sflow", "sFlow");
        if renew(&mut self.sflow, row) || self.lacks_agent {
            let sflow = row.and_then(|row| sflow(row, complaints));
            self.lacks_agent = row.is_some() && sflow.is_none();
            exporters.set_sflow(sflow, now);
        }
        let row = linked(bridge, "ipfix", "IPFIX");
        if renew(&mut self.ipfix, row) {
            exporters.set_bridge_ipfix(row.map(|row| bridge_ipfix(row, complaints)), now);
        }

        let sets =
            database.rows("Flow_Sample_Collector_Set").filter(|set| set.reference("bridge") == Some(bridge.uuid()));
        let sets: BTreeMap<u32, &Row> =
            sets.filter_map(|set| Some((integer(set, "id")?, linked(set, "ipfix", "IPFIX")?))).collect();
        for id in sets.keys() {
            self.collector_sets.entry(*id).or_default();
        }
        self.collector_sets.retain(|id, applied| {
            let row = sets.get(id).copied();
            if renew(applied, row) {
                exporters.set_collector_set(*id, row.map(|row| ipfix(row, complaints)), now);
            }
            row.is_some()
        });
    }
}

/// A column of seconds in which zero or less means never. It is capped so that it can be added to a time.
fn period(seconds: i64) -> Option<Duration> {
    (seconds > 0).then(|| Duration::from_secs(seconds.min(u32::MAX.into()).unsigned_abs()))
}

fn netflow(row: &Row, complaints: &mut Complaints) -> (NetflowConfig, Box<dyn Collectors>) {
    let config = NetflowConfig {
        engine_type: integer(row, "engine_type"),
        engine_id: integer(row, "engine_id"),
        active_timeout: period(row.integer("active_timeout").filter(|seconds| *seconds != 0).unwrap_or(600)),
        add_id_to_interface: row.boolean("add_id_to_interface"),
    };
    (config, Box::new(UdpCollectors::open(row, 2055, complaints)))
}

fn sflow(row: &Row, complaints: &mut Complaints) -> Option<(SflowConfig, Box<dyn Collectors>)> {
    let collectors = UdpCollectors::open(row, 6343, complaints);
    let Some(agent) = row.optional_string("agent").and_then(agent_address).or_else(|| collectors.local_address())
    else {
        complaints.add("sFlow is off until its agent has an address or a target can be reached");
        return None;
    };
    let config = SflowConfig {
        agent,
        sampling: integer(row, "sampling").unwrap_or(DEFAULT_SAMPLING),
        header_length: integer(row, "header").unwrap_or(128),
        polling: period(row.integer("polling").unwrap_or(30)),
    };
    Some((config, Box::new(collectors)))
}

/// An agent is an address, or a device whose address, IPv4 for preference, is meant.
fn agent_address(agent: &str) -> Option<IpAddr> {
    agent.parse().ok().or_else(|| {
        let link = netlink::link_by_name(agent).ok()??;
        netlink::addresses(Some(link.index))
            .ok()?
            .into_iter()
            .min_by_key(|address| (address.ip.is_ipv6(), !address.global))
            .map(|address| address.ip)
    })
}

fn ipfix(row: &Row, complaints: &mut Complaints) -> (IpfixConfig, Box<dyn Collectors>) {
    let mut keys = keys(row, "other_config", complaints);
    let config = IpfixConfig {
        cache_timeout: row.integer("cache_active_timeout").and_then(period).unwrap_or_default(),
        cache_size: integer(row, "cache_max_flows").unwrap_or(0),
        tunnels: flag_or_true(&mut keys, "enable-tunnel-sampling"),
        virtual_observation_id: keys
            .parsed("virtual_obs_id", "at most 254 bytes", |id| (id.len() <= 254).then(|| id.to_owned())),
    };
    keys.finish(&["enable-input-sampling", "enable-output-sampling"]);
    (config, Box::new(UdpCollectors::open(row, 4739, complaints)))
}

fn bridge_ipfix(row: &Row, complaints: &mut Complaints) -> (IpfixConfig, BridgeSampling, Box<dyn Collectors>) {
    let (config, collectors) = ipfix(row, complaints);
    let keys = &mut keys(row, "other_config", complaints);
    let sampling = BridgeSampling {
        rate: integer(row, "sampling").unwrap_or(DEFAULT_SAMPLING),
        domain: integer(row, "obs_domain_id").unwrap_or(0),
        point: integer(row, "obs_point_id").unwrap_or(0),
        input: flag_or_true(keys, "enable-input-sampling"),
        output: flag_or_true(keys, "enable-output-sampling"),
    };
    (config, sampling, collectors)
}
