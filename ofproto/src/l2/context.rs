//! What passes between translation and the layer 2 hooks.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use bridging::bond::BUCKETS;
use bridging::mac_table::Station;
use bridging::vlan::Retag;
use datapath::{Dependency, PuntClass, Usage};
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
    fn output_by_hash(&mut self, ports: &[PortNo], basis: u32, retag: Retag) -> bool;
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

/// Why a packet goes to the control thread.
#[derive(Clone, Debug)]
pub struct Punt(pub(super) Reason);

#[derive(Clone, Debug)]
pub(super) enum Reason {
    Control(PortNo, Protocol),
    Membership(PortKey, VlanId),
    Sflow { input: PortNo, outputs: Arc<Outputs>, header_length: u32 },
    Ipfix(IpfixPoint),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    SpanningTree,
    Lacp,
    Bfd,
    Cfm,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["spanning tree", "LACP", "BFD", "CFM"][*self as usize])
    }
}

impl Punt {
    pub fn class(&self) -> PuntClass {
        match self.0 {
            Reason::Control(..) => PuntClass::Protocol,
            // Any host can send these in bulk, so they stay out of the queue that keeps links up.
            Reason::Membership(..) => PuntClass::Controller,
            Reason::Sflow { .. } | Reason::Ipfix(_) => PuntClass::Sample,
        }
    }

    /// How much of the packet is needed.
    pub fn max_len(&self) -> u32 {
        match self.0 {
            Reason::Control(..) => 256,
            Reason::Sflow { header_length, .. } => header_length,
            Reason::Membership(..) | Reason::Ipfix(_) => u32::MAX,
        }
    }
}

impl fmt::Display for Punt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Reason::Control(_, Protocol::SpanningTree) => "slow_path(stp)",
            Reason::Control(_, Protocol::Lacp) => "slow_path(lacp)",
            Reason::Control(_, Protocol::Bfd) => "slow_path(bfd)",
            Reason::Control(_, Protocol::Cfm) => "slow_path(cfm)",
            Reason::Membership(..) => "snooping",
            Reason::Sflow { .. } => "sFlow",
            Reason::Ipfix(IpfixPoint { collector_set: None, .. }) => "ipfix",
            Reason::Ipfix(_) => "flow_sample",
        })
    }
}

/// Bytes sent through each of a bond's buckets since the control thread last looked.
pub(super) type Loads = [AtomicU64; BUCKETS];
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
    Bucket(Arc<Loads>, u8),
    Mirror(Arc<MirrorCounters>),
    LastData(Arc<LastData>),
    Netflow(Arc<ConversationTable>, Box<Conversation>, Arc<Outputs>),
}

impl Credit {
    pub fn add(&self, usage: &Usage) {
        match &self.0 {
            CreditTarget::Station(fdb, station, port) => fdb.stations.lock().refresh(*station, *port, usage.used),
            CreditTarget::Bucket(loads, bucket) => {
                loads[usize::from(*bucket)].fetch_add(usage.bytes, Relaxed);
            }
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
