//! A bridge's NetFlow, sFlow and IPFIX exporters, and the UDP sockets that carry what they export.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Instant;

use drivers::netlink;
use ofproto::export::{Collectors, Delivery, Exporters, SflowConfig};
use ovsdb_lite::{Database, Datum, Row};
use problems::{Problems, problem};

use super::collector_names::CollectorNames;
use crate::config::flow_export::{self, bridge_sampling, ipfix, netflow};
use crate::config::{Warnings, integer};

/// The rows that one bridge's exporters follow. An exporter whose row has not changed keeps its cache.
#[derive(Default)]
pub(super) struct Applied {
    netflow: Version,
    sflow: Version,
    ipfix: Version,
    collector_sets: BTreeMap<u32, Version>,
    /// Whether sFlow is waiting for its agent to get an address.
    pub lacks_agent: bool,
}

/// A row's settings, and the addresses that its targets stand for.
type Version = Option<(Vec<Datum>, Vec<SocketAddr>)>;

/// `_version` cannot stand for these, since the rows of another server come without it.
fn settings(row: &Row) -> Vec<Datum> {
    let names = row.table().columns.iter().map(|column| column.name.as_str());
    names.filter(|name| !name.starts_with('_') && *name != "external_ids").map(|name| row.get(name).clone()).collect()
}

/// The targets whose addresses are known.
fn addresses(row: &Row, names: &CollectorNames, warnings: &mut Warnings) -> Vec<SocketAddr> {
    let targets = flow_export::targets(row, warnings).into_iter();
    targets.filter_map(|(host, port)| Some((names.address(&host)?, port).into())).collect()
}

impl Applied {
    pub(super) fn update(
        &mut self,
        database: &Database,
        bridge: &Row,
        names: &CollectorNames,
        exporters: &mut Exporters,
        warnings: &mut Warnings,
        now: Instant,
    ) {
        let name = bridge.string("name");
        // Records a row's version, and says whether it has changed.
        let renew = |applied: &mut Version, row: Option<&Row>| {
            let version = row.map(|row| (settings(row), addresses(row, names, &mut Warnings::default())));
            std::mem::replace(applied, version.clone()) != version
        };
        let collectors = |row| -> Box<dyn Collectors> { Box::new(UdpCollectors::open(row, name, names)) };
        let linked = |row: &Row, column, table| database.row(table, row.reference(column)?);
        let row = linked(bridge, "netflow", "NetFlow");
        if renew(&mut self.netflow, row) {
            exporters.set_netflow(row.map(|row| (netflow(row), collectors(row))), now);
        }
        let row = linked(bridge, "sflow", "sFlow");
        if renew(&mut self.sflow, row) || self.lacks_agent {
            let sflow = row.and_then(|row| sflow(row, UdpCollectors::open(row, name, names)));
            self.lacks_agent = row.is_some() && sflow.is_none();
            exporters.set_sflow(sflow, now);
        }
        if self.lacks_agent {
            warnings.add_as("collector", "sFlow is off until its agent has an address or a target can be reached");
        }
        let row = linked(bridge, "ipfix", "IPFIX");
        if renew(&mut self.ipfix, row) {
            exporters.set_bridge_ipfix(row.map(|row| (ipfix(row), bridge_sampling(row), collectors(row))), now);
        }

        let sets =
            database.rows("Flow_Sample_Collector_Set").filter(|set| set.reference("bridge") == Some(bridge.uuid()));
        let sets: Vec<&Row> = sets.collect();
        exporters
            .set_local_groups(sets.iter().filter_map(|set| integer(set, "id").zip(integer(set, "local_group_id"))));
        let sets: BTreeMap<u32, &Row> =
            sets.into_iter().filter_map(|set| Some((integer(set, "id")?, linked(set, "ipfix", "IPFIX")?))).collect();
        for id in sets.keys() {
            self.collector_sets.entry(*id).or_default();
        }
        self.collector_sets.retain(|id, applied| {
            let row = sets.get(id).copied();
            if renew(applied, row) {
                exporters.set_collector_set(*id, row.map(|row| (ipfix(row), collectors(row))), now);
            }
            row.is_some()
        });
    }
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

fn sflow(row: &Row, collectors: UdpCollectors) -> Option<(SflowConfig, Box<dyn Collectors>)> {
    let agent = row.optional_string("agent").and_then(agent_address).or_else(|| collectors.local_address())?;
    Some((flow_export::sflow(row, agent), Box::new(collectors)))
}

/// The sockets are not connected, so an absent collector's ICMP errors cannot fail a later datagram.
struct UdpCollectors {
    /// Each with its target, and why its last datagram could not be sent.
    sockets: Vec<(UdpSocket, SocketAddr, Problems)>,
    _unusable_targets: Problems,
}

impl UdpCollectors {
    /// Opens a socket for each of the row's usable `targets`.
    fn open(row: &Row, bridge: &str, names: &CollectorNames) -> Self {
        let (mut warnings, mut unusable) = (Warnings::default(), Problems::default());
        let sockets = addresses(row, names, &mut warnings).into_iter().filter_map(|target| {
            let warn = |error| warnings.add(format!("{} target {target} is ignored: {error}", row.table().name));
            Some((socket_for(target).map_err(warn).ok()?, target, Problems::default()))
        });
        let sockets = sockets.collect();
        unusable.set(warnings.problems(format_args!("bridge {bridge}")));
        Self { sockets, _unusable_targets: unusable }
    }

    /// The address from which the first collector is reached. Nothing is sent to find it.
    fn local_address(&self) -> Option<IpAddr> {
        let target = self.sockets.first()?.1;
        let probe = socket_for(target).ok()?;
        probe.connect(target).ok()?;
        probe.local_addr().ok().map(|address| address.ip())
    }
}

impl Collectors for UdpCollectors {
    fn send(&mut self, datagram: &[u8]) -> Delivery {
        let mut delivery = Delivery::default();
        for (socket, target, problems) in &mut self.sockets {
            match socket.send_to(datagram, *target) {
                Ok(_) => {
                    delivery.sent += 1;
                    problems.clear();
                }
                Err(error) => {
                    delivery.failed += 1;
                    problems.set([problem!("collector", "cannot send to the collector {target}: {error}")]);
                }
            }
        }
        delivery
    }
}

fn socket_for(target: SocketAddr) -> std::io::Result<UdpSocket> {
    let any = if target.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}
