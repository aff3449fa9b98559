//! A bridge's NetFlow, sFlow, IPFIX and local sampling, and what they need from translation and the datapath.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use datapath::{Datapath, PortCounters, Punt, Shared};
use flow_export::{
    BridgeSampling, Collectors, ConversationTable, DirectionCounters, Forwarding, InterfaceCounters, Ipfix,
    IpfixConfig, IpfixPoint, Netflow, NetflowConfig, Sample, Sflow, SflowConfig, SflowSampling,
};
use openflow::PortNo;
use openflow::message::IpfixStats;

use super::Interface;
use crate::id::BridgeId;

type Interfaces = BTreeMap<PortNo, Interface>;

/// Where a translation sent a packet. It is filled in before any packet can use it.
#[derive(Debug, Default)]
pub(crate) struct Outputs {
    count: AtomicU32,
    last: AtomicU32,
    last_ifindex: AtomicU32,
}

impl Outputs {
    pub fn add(&self, port: PortNo, ifindex: u32) {
        self.count.fetch_add(1, Relaxed);
        self.last.store(port.0.into(), Relaxed);
        self.last_ifindex.store(ifindex, Relaxed);
    }

    /// As sFlow encodes an output: the one interface's index, the number of interfaces, or a drop.
    pub fn sflow_code(&self) -> u32 {
        match (self.count.load(Relaxed), self.last_ifindex.load(Relaxed)) {
            (0, _) => 0x4000_0100,
            (1, ifindex @ 1..) => ifindex,
            (count, _) => 0x8000_0000 | count,
        }
    }

    pub fn get(&self) -> Forwarding {
        match self.count.load(Relaxed) {
            0 => Forwarding::Dropped,
            1 => Forwarding::One(u16::try_from(self.last.load(Relaxed)).map_or(PortNo::NONE, PortNo)),
            count => Forwarding::Several(count),
        }
    }
}

/// What the exporters need translation to do.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Sampling {
    pub netflow: Option<Shared<ConversationTable>>,
    pub sflow: Option<SflowSampling>,
    pub ipfix_input: Option<IpfixPoint>,
    pub ipfix_output: Option<IpfixPoint>,
    /// Those that export IPFIX.
    pub collector_sets: BTreeSet<u32>,
    /// By collector set.
    pub local_groups: BTreeMap<u32, u32>,
}

impl Sampling {
    pub fn watches_outputs(&self) -> bool {
        self.netflow.is_some() || self.sflow.is_some() || self.ipfix_output.is_some()
    }
}

/// The group in which a collector set samples locally, and what it has sampled.
#[derive(Clone, Copy, Debug)]
pub struct LocalGroup {
    pub id: u32,
    pub packets: u64,
    pub bytes: u64,
}

/// A bridge's exporters. Removing one first sends what it holds.
pub struct Exporters {
    datapath: Datapath,
    bridge: BridgeId,
    netflow: Option<Netflow>,
    sflow: Option<Sflow>,
    /// By collector set; the bridge's own sampling has none.
    ipfix: BTreeMap<Option<u32>, Ipfix>,
    bridge_sampling: Option<BridgeSampling>,
    /// By collector set.
    pub(super) local_groups: BTreeMap<u32, LocalGroup>,
}

impl Exporters {
    pub(crate) fn new(datapath: Datapath, bridge: BridgeId) -> Self {
        let (ipfix, local_groups) = Default::default();
        Self { datapath, bridge, netflow: None, sflow: None, ipfix, bridge_sampling: None, local_groups }
    }

    pub fn set_netflow(&mut self, netflow: Option<(NetflowConfig, Box<dyn Collectors>)>, now: Instant) {
        match (&mut self.netflow, netflow) {
            (Some(running), Some((config, collectors))) => running.reconfigure(config, collectors),
            (None, Some((config, collectors))) => {
                let datapath = self.datapath.clone();
                let wake = Box::new(move || datapath.wake());
                self.netflow = Some(Netflow::new(config, collectors, self.bridge.0, wake, now));
            }
            (running, None) => {
                if let Some(mut old) = running.take() {
                    self.datapath.sync_counters();
                    old.export(true, now);
                }
            }
        }
    }

    pub fn set_sflow(&mut self, sflow: Option<(SflowConfig, Box<dyn Collectors>)>, now: Instant) {
        match (&mut self.sflow, sflow) {
            (Some(running), Some((config, collectors))) => running.reconfigure(config, collectors, now),
            (None, Some((config, collectors))) => self.sflow = Some(Sflow::new(config, collectors, self.bridge.0, now)),
            (running, None) => running.take().into_iter().for_each(|mut old| old.flush(now)),
        }
    }

    /// Sets up IPFIX for a share of all packets that cross the bridge.
    pub fn set_bridge_ipfix(
        &mut self,
        ipfix: Option<(IpfixConfig, BridgeSampling, Box<dyn Collectors>)>,
        now: Instant,
    ) {
        self.bridge_sampling = ipfix.as_ref().map(|(_, sampling, _)| *sampling);
        self.set_ipfix(None, ipfix.map(|(config, _, collectors)| (config, collectors)), now);
    }

    /// Sets up IPFIX for the `sample` actions that name a collector set.
    pub fn set_collector_set(&mut self, id: u32, ipfix: Option<(IpfixConfig, Box<dyn Collectors>)>, now: Instant) {
        self.set_ipfix(Some(id), ipfix, now);
    }

    /// Names the collector sets that sample locally, each with its group. One that stays as it is keeps its counters.
    pub fn set_local_groups(&mut self, groups: impl Iterator<Item = (u32, u32)>) {
        let group = |(set, id)| {
            let kept = self.local_groups.get(&set).filter(|group| group.id == id);
            (set, kept.copied().unwrap_or(LocalGroup { id, packets: 0, bytes: 0 }))
        };
        self.local_groups = groups.map(group).collect();
    }

    pub(crate) fn count_local_samples(&mut self, set: u32, packets: u64, bytes: u64) {
        if let Some(group) = self.local_groups.get_mut(&set) {
            (group.packets, group.bytes) = (group.packets.wrapping_add(packets), group.bytes.wrapping_add(bytes));
        }
    }

    fn set_ipfix(&mut self, set: Option<u32>, ipfix: Option<(IpfixConfig, Box<dyn Collectors>)>, now: Instant) {
        match (self.ipfix.get_mut(&set), ipfix) {
            (Some(running), Some((config, collectors))) => running.reconfigure(config, collectors, now),
            (None, Some((config, collectors))) => _ = self.ipfix.insert(set, Ipfix::new(config, collectors)),
            (_, None) => self.ipfix.remove(&set).into_iter().for_each(|mut old| old.finish(now)),
        }
    }

    pub(crate) fn sampling(&self) -> Sampling {
        let point = |egress| self.bridge_sampling.and_then(|sampling| sampling.point(egress));
        Sampling {
            netflow: self.netflow.as_ref().map(|netflow| Shared(netflow.table())),
            sflow: self.sflow.as_ref().map(Sflow::sampling),
            ipfix_input: point(false),
            ipfix_output: point(true),
            collector_sets: self.ipfix.keys().flatten().copied().collect(),
            local_groups: self.local_groups.iter().map(|(set, group)| (*set, group.id)).collect(),
        }
    }

    pub(crate) fn sflow_sample(
        &mut self,
        interfaces: &Interfaces,
        input: PortNo,
        forwarding: Forwarding,
        punt: &Punt,
        now: Instant,
    ) {
        if let Some(sflow) = &mut self.sflow {
            let output = if let Forwarding::One(port) = forwarding { Some(port) } else { None };
            sflow.sample(&sample(interfaces, input, output, punt), forwarding, now);
        }
    }

    pub(crate) fn ipfix_sample(&mut self, interfaces: &Interfaces, point: &IpfixPoint, punt: &Punt, now: Instant) {
        if let Some(ipfix) = self.ipfix.get_mut(&point.collector_set) {
            ipfix.sample(point, &sample(interfaces, point.input, point.output, punt), now);
        }
    }

    pub(crate) fn run(&mut self, interfaces: &Interfaces, now: Instant) {
        if let Some(netflow) = &mut self.netflow
            && netflow.next_deadline().is_some_and(|due| due <= now)
        {
            self.datapath.sync_counters();
            netflow.export(false, now);
        }
        if let Some(sflow) = &mut self.sflow {
            let poll = || {
                let devices: BTreeMap<_, _> = self.datapath.all_port_counters().into_iter().collect();
                let counters = |interface: &Interface| {
                    let port = interface.datapath_port?;
                    Some(sflow_counters(&self.datapath, port, devices.get(&port)?))
                };
                interfaces.values().map(|interface| (describe(interface), counters(interface))).collect()
            };
            sflow.run(poll, now);
        }
        self.ipfix.values_mut().for_each(|ipfix| ipfix.run(now));
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let netflow = self.netflow.as_ref().and_then(Netflow::next_deadline);
        let sflow = self.sflow.as_ref().and_then(Sflow::next_deadline);
        self.ipfix.values().map(Ipfix::next_deadline).chain([netflow, sflow]).flatten().min()
    }

    pub(crate) fn ipfix_bridge_stats(&self) -> Option<IpfixStats> {
        self.ipfix.get(&None).map(|ipfix| ipfix.stats(u32::MAX))
    }

    pub(crate) fn ipfix_flow_stats(&self) -> Vec<IpfixStats> {
        self.ipfix.iter().filter_map(|(set, ipfix)| Some(ipfix.stats((*set)?))).collect()
    }
}

impl Drop for Exporters {
    fn drop(&mut self) {
        let now = self.datapath.clock().now();
        self.set_netflow(None, now);
        self.set_sflow(None, now);
        self.ipfix.values_mut().for_each(|ipfix| ipfix.finish(now));
    }
}

fn describe(interface: &Interface) -> flow_export::Interface<'_> {
    let Interface { number, ref name, ifindex, speed, half_duplex, admin_up, carrier, tunnel, .. } = *interface;
    flow_export::Interface { number, name, ifindex, speed, half_duplex, admin_up, carrier, tunnel }
}

fn sample<'a>(interfaces: &'a Interfaces, input: PortNo, output: Option<PortNo>, punt: &'a Punt) -> Sample<'a> {
    let find = |number| interfaces.get(&number).map(describe);
    let (input, output) = (find(input), output.and_then(find));
    Sample { key: &punt.key, packet: &punt.packet, original_len: punt.original_len, input, output }
}

fn sflow_counters(datapath: &Datapath, id: datapath::PortId, port: &PortCounters) -> InterfaceCounters {
    let direction =
        |datapath::Traffic { packets, bytes }, dropped, errors| DirectionCounters { packets, bytes, dropped, errors };
    let details = datapath.detailed_counters(id, port);
    let [frame_errors, crc_errors, collisions] =
        ["rx_frame_err", "rx_crc_err", "collisions"].map(|name| details.get(name).copied());
    let (rx, tx) =
        (direction(port.rx, port.rx_dropped, port.rx_errors), direction(port.tx, port.tx_dropped, port.tx_errors));
    InterfaceCounters { rx, tx, frame_errors, crc_errors, collisions }
}
