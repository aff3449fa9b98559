//! Flow export: NetFlow v5, sFlow v5 and IPFIX. The exporters build datagrams; whoever configures one
//! supplies the [`Collectors`] that carry them away.

mod ipfix;
mod netflow;
mod sflow;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use datapath::{Datapath, Punt, Shared};
use openflow::PortNo;
use openflow::message::IpfixStats;

pub(crate) use ipfix::IpfixPoint;
pub use ipfix::{BridgeSampling, IpfixConfig};
pub use netflow::NetflowConfig;
pub(crate) use netflow::{Conversation, ConversationTable};
pub use sflow::SflowConfig;

use crate::BridgeId;
use crate::l2::Interface;

/// Datagrams are filled up to this size, which crosses most paths whole.
const MAX_DATAGRAM: usize = 1400;

/// The destinations of one exporter.
pub trait Collectors: Send {
    /// Sends to each collector without blocking.
    fn send(&mut self, datagram: &[u8]) -> Delivery;
}

/// For how many collectors a datagram left, and for how many it did not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    pub sent: u64,
    pub failed: u64,
}

type Interfaces = BTreeMap<PortNo, Interface>;

/// Where a translation sent a packet. It is filled in before any packet can use it.
#[derive(Debug, Default)]
pub(crate) struct Outputs {
    count: AtomicU32,
    last: AtomicU32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Dropped,
    One(PortNo),
    Several(u32),
}

impl Outputs {
    pub fn add(&self, port: PortNo) {
        self.count.fetch_add(1, Relaxed);
        self.last.store(port.0.into(), Relaxed);
    }

    pub fn get(&self) -> Fate {
        match self.count.load(Relaxed) {
            0 => Fate::Dropped,
            1 => Fate::One(u16::try_from(self.last.load(Relaxed)).map_or(PortNo::NONE, PortNo)),
            count => Fate::Several(count),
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
    pub collector_sets: BTreeSet<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SflowSampling {
    pub probability: u32,
    pub header_length: u32,
}

impl Sampling {
    pub fn watches_outputs(&self) -> bool {
        self.netflow.is_some() || self.sflow.is_some() || self.ipfix_output.is_some()
    }
}

/// A bridge's exporters. Replacing or removing one first sends what it holds.
pub struct Exporters {
    datapath: Datapath,
    bridge: BridgeId,
    netflow: Option<netflow::Netflow>,
    sflow: Option<sflow::Sflow>,
    /// By collector set; the bridge's own sampling has none.
    ipfix: BTreeMap<Option<u32>, ipfix::Ipfix>,
    bridge_sampling: Option<BridgeSampling>,
}

impl Exporters {
    pub(crate) fn new(datapath: Datapath, bridge: BridgeId) -> Self {
        Self { datapath, bridge, netflow: None, sflow: None, ipfix: BTreeMap::new(), bridge_sampling: None }
    }

    pub fn set_netflow(&mut self, netflow: Option<(NetflowConfig, Box<dyn Collectors>)>, now: Instant) {
        let new = netflow.map(|(config, collectors)| {
            netflow::Netflow::new(config, collectors, self.bridge, self.datapath.clone(), now)
        });
        if let Some(mut old) = std::mem::replace(&mut self.netflow, new) {
            old.export(true, now);
        }
    }

    pub fn set_sflow(&mut self, sflow: Option<(SflowConfig, Box<dyn Collectors>)>, now: Instant) {
        let new = sflow.map(|(config, collectors)| sflow::Sflow::new(config, collectors, self.bridge, now));
        if let Some(mut old) = std::mem::replace(&mut self.sflow, new) {
            old.flush(now);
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

    fn set_ipfix(&mut self, set: Option<u32>, ipfix: Option<(IpfixConfig, Box<dyn Collectors>)>, now: Instant) {
        if let Some(mut old) = self.ipfix.remove(&set) {
            old.finish(now);
        }
        self.ipfix.extend(ipfix.map(|(config, collectors)| (set, ipfix::Ipfix::new(config, collectors))));
    }

    pub(crate) fn sampling(&self) -> Sampling {
        let point = |egress| self.bridge_sampling.and_then(|sampling| sampling.point(egress));
        Sampling {
            netflow: self.netflow.as_ref().map(netflow::Netflow::table),
            sflow: self.sflow.as_ref().map(sflow::Sflow::sampling),
            ipfix_input: point(false),
            ipfix_output: point(true),
            collector_sets: self.ipfix.keys().flatten().copied().collect(),
        }
    }

    pub(crate) fn sflow_sample(
        &mut self,
        interfaces: &Interfaces,
        input: PortNo,
        fate: Fate,
        punt: &Punt,
        now: Instant,
    ) {
        if let Some(sflow) = &mut self.sflow {
            sflow.sample(interfaces, input, fate, punt, now);
        }
    }

    pub(crate) fn ipfix_sample(&mut self, interfaces: &Interfaces, point: &IpfixPoint, punt: &Punt, now: Instant) {
        if let Some(ipfix) = self.ipfix.get_mut(&point.collector_set) {
            ipfix.sample(interfaces, point, punt, now);
        }
    }

    pub(crate) fn run(&mut self, interfaces: &Interfaces, now: Instant) {
        if let Some(netflow) = &mut self.netflow {
            netflow.run(now);
        }
        if let Some(sflow) = &mut self.sflow {
            sflow.run(&self.datapath, interfaces, now);
        }
        self.ipfix.values_mut().for_each(|ipfix| ipfix.run(now));
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let netflow = self.netflow.as_ref().and_then(netflow::Netflow::next_deadline);
        let sflow = self.sflow.as_ref().and_then(sflow::Sflow::next_deadline);
        self.ipfix.values().map(ipfix::Ipfix::next_deadline).chain([netflow, sflow]).flatten().min()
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

/// The probability, in `u32::MAX`, of sampling one packet in `rate`.
fn probability(rate: u32) -> u32 {
    u32::MAX / rate.max(1)
}

fn unix_time() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// The low 32 bits, for counters and clocks that wrap on the wire.
fn wrapped(value: impl Into<u128>) -> u32 {
    u32::try_from(value.into() & u128::from(u32::MAX)).unwrap_or_default()
}
