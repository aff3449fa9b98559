//! Multipart requests, and the older requests for queue configuration.

use std::collections::HashMap;
use std::sync::Arc;

use openflow::message::{
    self, ALL_QUEUES, Aggregate, Counts, Description, GroupFeatures, GroupStats, Message, MeterFeatures, MeterFlags,
    QueueConfig, QueueStats, Reply,
};
use openflow::{Error, FlowStatsRequest, GroupId, MeterId, PortNo, TableId};
use resources::{MEMORY, Purpose};

use super::{Request, capabilities};
use crate::bridge::QueueStatus;
use crate::tables::{Group, MAX_BANDS, MAX_GROUPS, MAX_METERS, Meter, Rule, VISIBLE_TABLES};
use crate::time::Moment;

/// Drop and DSCP remark.
const BAND_TYPES: u32 = 0b110;
/// All four types of group.
const GROUP_TYPES: u32 = 0b1111;
/// Weights, liveness and chaining, but no check for loops.
const GROUP_CAPABILITIES: u32 = 0b0111;

impl Request<'_> {
    pub(super) fn multipart(&mut self, request: message::Request) -> Result<(), Error> {
        use message::Request as Asks;
        let (xid, now) = (self.xid, self.now);
        let is_long = matches!(
            request,
            Asks::Flows { .. }
                | Asks::FlowMonitor(_)
                | Asks::GroupStats(_)
                | Asks::GroupDesc(_)
                | Asks::MeterStats(_)
                | Asks::MeterConfig(_)
        );
        // Its list of entries draws on the budget as soon as it is made.
        if is_long && MEMORY.check(Purpose::Messages, 1).is_err() {
            return Err(Error::OFPBRC_MULTIPART_BUFFER_OVERFLOW);
        }
        let body = match request {
            Asks::Flows { filter, nxm } => {
                let mut rules = self.counted_flows(&filter)?;
                rules.sort_by_cached_key(|rule| rule.dump_order());
                let options = self.bridge.store.lock().tlv_table().clone();
                return self.session().stream_flows(xid, nxm, rules, &options);
            }
            Asks::GroupStats(id) => return self.group_stats(id),
            Asks::GroupDesc(id) => {
                let (groups, version) = (self.groups(id), self.session().version());
                self.session().stream_reply(xid, groups, move |groups, _| {
                    Reply::GroupDesc(groups.iter().flat_map(|group| group.definition.pieces(version)).collect())
                });
                return Ok(());
            }
            Asks::MeterConfig(id) => {
                let meters = self.meters(id)?;
                let describe = |meter: &Arc<Meter>| meter.definition.clone();
                self.session()
                    .stream_reply(xid, meters, move |each, _| Reply::MeterConfig(each.iter().map(describe).collect()));
                return Ok(());
            }
            Asks::MeterStats(id) => {
                let (meters, store) = (self.meters(id)?, self.bridge.store.clone());
                self.session().stream_reply(xid, meters, move |meters, now| {
                    let store = store.lock();
                    Reply::MeterStats(meters.iter().map(|meter| store.meter_stats(meter, now.into())).collect())
                });
                return Ok(());
            }
            Asks::TableFeatures { tables, .. } => return self.table_features(tables),
            Asks::FlowMonitor(monitors) => {
                let mut store = self.bridge.store.lock();
                store.set_monitored(true);
                return self.bridge.sessions[self.index].monitor(xid, monitors, &store);
            }

            Asks::Description => Reply::Description(self.description()),
            Asks::Aggregate { filter, nxm } => Reply::Aggregate { totals: total(&self.counted_flows(&filter)?), nxm },
            Asks::TableStats => Reply::TableStats(self.table_stats()),
            Asks::TableDesc => {
                let store = self.bridge.store.lock();
                Reply::TableDesc((0..VISIBLE_TABLES).map(|id| store.table_description(TableId(id))).collect())
            }
            Asks::PortStats(port) => {
                let datapath = self.bridge.shared.datapath();
                datapath.sync_counters();
                let devices: HashMap<_, _> = datapath.all_port_counters().into_iter().collect();
                let counters = |device| devices.get(&device).copied().unwrap_or_default();
                let stats = |port| {
                    let mut stats = self.bridge.port_stats(port, counters, now)?;
                    // As in OVS, only the database has a kernel interface's further counters.
                    if self.bridge.ports[&port].is_kernel_interface() {
                        stats.custom.clear();
                    }
                    Some(stats)
                };
                Reply::PortStats(self.ports(port).filter_map(stats).collect())
            }
            Asks::PortDesc(port) => Reply::PortDesc(
                self.ports(port).filter_map(|port| self.bridge.ports[&port].description().cloned()).collect(),
            ),
            Asks::QueueStats { port, queue } => {
                let stats = |(port, queue): (PortNo, QueueStatus)| QueueStats {
                    port,
                    queue: queue.id,
                    tx_bytes: queue.bytes,
                    tx_packets: queue.packets,
                    tx_errors: queue.errors,
                    duration: queue.created.map(|created| Moment::from(now).since(created.into())),
                };
                Reply::QueueStats(self.queues(port, queue)?.into_iter().map(stats).collect())
            }
            Asks::GroupFeatures => Reply::GroupFeatures(GroupFeatures {
                types: GROUP_TYPES,
                capabilities: GROUP_CAPABILITIES,
                max_groups: [MAX_GROUPS; 4],
                actions: [capabilities::ACTIONS; 4],
            }),
            Asks::MeterFeatures => Reply::MeterFeatures(MeterFeatures {
                max_meters: MAX_METERS,
                band_types: BAND_TYPES,
                capabilities: MeterFlags::all(),
                max_bands: MAX_BANDS,
                max_colors: 0,
            }),
            Asks::IpfixBridge => {
                Reply::IpfixBridge(self.bridge.l2.ipfix_bridge_stats().ok_or(Error::NXST_NOT_CONFIGURED)?)
            }
            Asks::IpfixFlow => match self.bridge.l2.ipfix_flow_stats() {
                sets if sets.is_empty() => return Err(Error::NXST_NOT_CONFIGURED),
                sets => Reply::IpfixFlow(sets),
            },
        };
        self.reply(Message::Reply { body, more: false })
    }

    /// Controllers choose their drivers by the manufacturer and hardware, so those default to Open vSwitch's.
    fn description(&self) -> Description {
        let configured = &self.bridge.config.description;
        let or = |text: &Option<String>, default: &str| text.as_deref().unwrap_or(default).to_owned();
        Description {
            manufacturer: or(&configured.manufacturer, "Nicira, Inc."),
            hardware: or(&configured.hardware, "Open vSwitch"),
            software: or(
                &configured.software,
                &format!("{} (Turnout {})", openflow::OVS_VERSION, env!("CARGO_PKG_VERSION")),
            ),
            serial_number: or(&configured.serial_number, "None"),
            datapath: or(&configured.datapath, "None"),
        }
    }

    /// The flows that `filter` selects, with current counters.
    fn counted_flows(&self, filter: &FlowStatsRequest) -> Result<Vec<Arc<Rule>>, Error> {
        self.bridge.shared.datapath().sync_counters();
        self.bridge.store.lock().select_for(filter)
    }

    /// One port if it exists, or all.
    fn ports(&self, port: PortNo) -> impl Iterator<Item = PortNo> {
        let first = if port == PortNo::ANY { PortNo(0) } else { port };
        self.bridge.ports.range(first..=port).map(|(number, _)| *number)
    }

    fn groups(&self, id: GroupId) -> Vec<Arc<Group>> {
        let first = if id == GroupId::ALL { GroupId(0) } else { id };
        self.bridge.store.lock().tables().groups.range(first..=id).map(|(_, group)| group.clone()).collect()
    }

    fn group_stats(&mut self, id: GroupId) -> Result<(), Error> {
        self.bridge.shared.datapath().sync_counters();
        let (groups, store, xid) = (self.groups(id), self.bridge.store.clone(), self.xid);
        self.session().stream_reply(xid, groups, move |groups, now| {
            let store = store.lock();
            let stats = |group: &Arc<Group>| GroupStats {
                id: group.definition.id,
                references: u32::try_from(store.group_references(group.definition.id)).unwrap_or(u32::MAX),
                counts: group.counters.counts(),
                duration: Some(Moment::from(now).since(group.created)),
                buckets: group.bucket_counters.iter().map(|counters| counters.counts()).collect(),
            };
            Reply::GroupStats(groups.iter().map(stats).collect())
        });
        Ok(())
    }

    fn meters(&self, id: MeterId) -> Result<Vec<Arc<Meter>>, Error> {
        let store = self.bridge.store.lock();
        let meters = &store.tables().meters;
        if id == MeterId::ALL {
            return Ok(meters.values().cloned().collect());
        }
        Ok(vec![meters.get(&id).ok_or(Error::OFPMMFC_UNKNOWN_METER)?.clone()])
    }

    fn queues(&self, port: PortNo, wanted: u32) -> Result<Vec<(PortNo, QueueStatus)>, Error> {
        if port != PortNo::ANY && !self.bridge.ports.contains_key(&port) {
            return Err(Error::OFPQOFC_BAD_PORT);
        }
        let mut found = Vec::new();
        for port in self.ports(port) {
            let queues = self.bridge.ports[&port].queues.iter().flat_map(|source| source());
            found.extend(queues.filter(|queue| wanted == ALL_QUEUES || queue.id == wanted).map(|queue| (port, queue)));
        }
        if found.is_empty() && wanted != ALL_QUEUES { Err(Error::OFPQOFC_BAD_QUEUE) } else { Ok(found) }
    }

    /// Rates are in the database, and as in Open vSwitch the reply only lists the queues.
    pub(super) fn queue_config(&mut self, port: PortNo, queue: u32) -> Result<(), Error> {
        let config = |(port, queue): (PortNo, QueueStatus)| QueueConfig {
            port,
            queue: queue.id,
            min_rate: None,
            max_rate: None,
        };
        let queues = self.queues(port, queue)?.into_iter().map(config).collect();
        self.reply(Message::QueueConfigReply { port, queues, more: false })
    }
}

fn total(rules: &[Arc<Rule>]) -> Aggregate {
    let sum = |count: fn(&Rule) -> u64| rules.iter().fold(0, |sum: u64, rule| sum.wrapping_add(count(rule)));
    let counts = Counts { packets: sum(|rule| rule.counters.packets()), bytes: sum(|rule| rule.counters.bytes()) };
    Aggregate { counts, flows: u32::try_from(rules.len()).unwrap_or(u32::MAX) }
}
