//! What passes between translation and the layer 2 hooks.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use bridging::mac_table::Station;
use bridging::vlan::Retag;
use datapath::{BucketLoads, Dependency, PortId, PuntClass, Shared, Usage};
use flow_export::{Conversation, ConversationTable, IpfixPoint};
use openflow::{Match, PortNo};
use packet::{KeyField, VlanId};
use parking_lot::Mutex;

use super::PortKey;
use super::exporters::Outputs;
use super::fdb::Fdb;

/// A translation in progress on one bridge.
pub trait Context {
    /// The field's current value under `mask`. Those bits are recorded as consulted.
    fn read(&mut self, field: KeyField, mask: u128) -> u128;
    /// The field's current value, for a use that decides nothing.
    fn peek(&self, field: KeyField) -> u128;
    /// Whether the packet matches. The bits that decide it are recorded as consulted.
    fn matches(&mut self, filter: &Match) -> bool;
    fn in_port(&mut self) -> PortNo;
    fn now(&self) -> Instant;
    /// False in a trace without a packet.
    fn may_learn(&self) -> bool;
    /// Fresh for each bridge entered, kept across recirculation, and never rolled back.
    fn progress(&mut self) -> &mut Progress;
    /// Fresh for each bridge entered and after recirculation, and never rolled back.
    fn egress(&mut self) -> &mut Egress;
    fn depend(&mut self, dependency: Dependency);
    /// Asks for [`Credit::add`] to be called with the megaflow's traffic.
    fn credit(&mut self, credit: Credit);
    /// The outcome holds for this packet alone.
    fn uncacheable(&mut self);
    /// Outputs a retagged copy in the ordinary way, output hooks included, even to the input port.
    fn output(&mut self, port: PortNo, retag: Retag, max_len: Option<u16>);
    /// Outputs a retagged copy to the one of `ports` that its hash picks, calling no hooks. False, with
    /// nothing done, unless all of them are datapath ports that forward.
    fn output_by_hash(&mut self, ports: &[PortNo], basis: u32, loads: &Shared<BucketLoads>, retag: Retag) -> bool;
    /// False if a controller has excluded the port from flooding.
    fn floods(&self, port: PortNo) -> bool;
    /// Sends `probability` in `u32::MAX` of the packets, as they are now, to [`super::Bridge::receive`].
    fn punt(&mut self, punt: Punt, probability: u32);
    /// Adds a line to the trace.
    fn note(&mut self, kind: Note, text: fmt::Arguments<'_>);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    Detail,
    Warning,
    Error,
}

/// What becomes of a packet that enters a bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Forward,
    /// Run the tables for what they learn, then discard their actions.
    LearnOnly,
    /// Keep the actions so far and do nothing more.
    Stop,
}

/// What has been done for a packet on one bridge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Progress {
    /// A bit for each mirror whose destination already has its copy.
    pub(super) mirrored: u32,
}

impl Progress {
    /// The state as a paused packet's continuation carries it.
    pub fn mirrors(self) -> u32 {
        self.mirrored
    }

    pub fn resumed(mirrors: u32) -> Self {
        Self { mirrored: mirrors }
    }
}

/// Where a packet has been sent, if an exporter wants to know.
#[derive(Clone, Debug, Default)]
pub struct Egress(pub(super) Option<Arc<Outputs>>);

/// OpenFlow's `sample` action.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SampleAction {
    /// Packets sampled out of 65,535.
    pub probability: u16,
    pub collector_set: u32,
    pub domain: u32,
    pub point: u32,
    pub port: Option<PortNo>,
    pub egress: Option<bool>,
}

/// What a capture is told of a packet that a collector set samples locally.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocalSample {
    pub action: SampleAction,
    pub group: u32,
    /// The device that the packet came to the bridge by.
    pub input: Option<PortId>,
}

impl fmt::Display for LocalSample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (group, SampleAction { probability, domain, point, .. }) = (self.group, self.action);
        write!(f, "group={group},probability={probability},obs_domain_id={domain},obs_point_id={point}")
    }
}

/// Why a packet goes to the control thread.
#[derive(Clone, Debug)]
pub struct Punt(pub(super) Reason);

#[derive(Clone, Debug)]
pub(super) enum Reason {
    Control(PortNo, Protocol),
    Membership(PortKey, VlanId),
    Sflow {
        input: PortNo,
        outputs: Arc<Outputs>,
        header_length: u32,
        tci: u16,
    },
    /// With the datapath's number for the point's output port.
    Ipfix(IpfixPoint, Option<PortId>),
    /// With the reason for IPFIX, if the collector set has that too. The two then get the same packets.
    Local(LocalSample, Option<Box<Punt>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    SpanningTree,
    Lacp,
    Bfd,
    Cfm,
    Lldp,
}

impl Protocol {
    fn abbreviation(self) -> &'static str {
        ["STP", "LACP", "BFD", "CFM", "LLDP"][self as usize]
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["spanning tree", "LACP", "BFD", "CFM", "LLDP"][*self as usize])
    }
}

impl Punt {
    pub fn class(&self) -> PuntClass {
        match self.0 {
            Reason::Control(..) => PuntClass::Protocol,
            // Any host can send these in bulk, so they stay out of the queue that keeps links up.
            Reason::Membership(..) => PuntClass::Controller,
            Reason::Sflow { .. } | Reason::Ipfix(..) | Reason::Local(..) => PuntClass::Sample,
        }
    }

    pub fn local_sample(&self) -> Option<LocalSample> {
        if let Reason::Local(sample, _) = self.0 { Some(sample) } else { None }
    }

    /// The switch's own protocol that the frame belongs to, if any.
    pub fn protocol(&self) -> Option<&'static str> {
        if let Reason::Control(_, protocol) = self.0 { Some(protocol.abbreviation()) } else { None }
    }

    /// How much of the packet is needed.
    pub fn max_len(&self) -> u32 {
        match self.0 {
            // The longest LLDPDU, behind two tags.
            Reason::Control(_, Protocol::Lldp) => 1522,
            Reason::Control(..) => 256,
            Reason::Sflow { header_length, .. } => header_length,
            // A capture has had its copy by then, and the control thread only counts.
            Reason::Local(_, None) => 0,
            Reason::Membership(..) | Reason::Ipfix(..) | Reason::Local(..) => u32::MAX,
        }
    }
}

impl fmt::Display for Punt {
    /// As Open vSwitch shows it within `userspace(...)`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Reason::Control(_, protocol) => {
                write!(f, "slow_path({})", protocol.abbreviation().to_lowercase())
            }
            Reason::Membership(..) => f.write_str("snooping"),
            Reason::Local(sample, None) => write!(f, "local_sample({sample})"),
            Reason::Local(sample, Some(ipfix)) => write!(f, "local_sample({sample}),{ipfix}"),
            Reason::Sflow { outputs, tci, .. } => {
                write!(f, "sFlow(vid={},pcp={},output={}),actions", tci & 0xfff, tci >> 13, outputs.sflow_code())
            }
            &Reason::Ipfix(IpfixPoint { collector_set, domain, point, probability, egress, .. }, output) => {
                let output = output.map_or(u32::MAX, |port| port.0);
                let Some(set) = collector_set else { return write!(f, "ipfix(output_port={output})") };
                write!(f, "flow_sample(probability={},collector_set_id={set},", probability >> 16)?;
                let direction = if egress { ",egress" } else { "" };
                write!(f, "obs_domain_id={domain},obs_point_id={point},output_port={output}{direction})")
            }
        }
    }
}

/// When an interface last received data.
pub(super) type LastData = Mutex<Option<Instant>>;

#[derive(Debug, Default)]
pub(super) struct MirrorCounters {
    pub packets: AtomicU64,
    pub bytes: AtomicU64,
}

/// Something that is credited with the packets that hit a megaflow.
#[derive(Clone)]
pub struct Credit(pub(super) CreditTarget);

#[derive(Clone)]
pub(super) enum CreditTarget {
    Station(Arc<Fdb>, Station, PortKey),
    Bucket(Arc<BucketLoads>, usize),
    Mirror(Arc<MirrorCounters>),
    LastData(Arc<LastData>),
    Netflow(Arc<ConversationTable>, Box<Conversation>, Arc<Outputs>),
}

impl Credit {
    pub fn add(&self, usage: &Usage) {
        match &self.0 {
            CreditTarget::Station(fdb, station, port) => fdb.stations.lock().refresh(*station, *port, usage.used),
            CreditTarget::Bucket(loads, bucket) => loads.add(*bucket, usage.bytes),
            CreditTarget::Mirror(counters) => {
                counters.packets.fetch_add(usage.packets, Relaxed);
                counters.bytes.fetch_add(usage.bytes, Relaxed);
            }
            CreditTarget::LastData(last_data) => {
                let mut last_data = last_data.lock();
                *last_data = (*last_data).max(Some(usage.used));
            }
            CreditTarget::Netflow(table, conversation, outputs) => {
                table.add(**conversation, outputs.get(), usage.packets, usage.bytes, usage.used)
            }
        }
    }
}
