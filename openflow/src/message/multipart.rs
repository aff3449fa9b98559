//! Multipart requests and replies.

use super::{
    Counts, FlowUpdate, Group, GroupFeatures, GroupStats, Meter, MeterFeatures, MeterStats, MonitorRequest, PortDesc,
    PortStats, QueueStats, TableDesc, TableFeatures, TableStats,
};
use crate::{Error, FlowStats, FlowStatsRequest, GroupId, MeterId, PortNo, Reader, Statistics, Version, Writer};

/// A question whose answer may take several messages.
#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    Description,
    /// `nxm` marks the Nicira form in OpenFlow 1.0. The reply takes the same form, whatever the connection's format.
    Flows {
        filter: FlowStatsRequest,
        nxm: bool,
    },
    Aggregate {
        filter: FlowStatsRequest,
        nxm: bool,
    },
    TableStats,
    /// With no tables, only asks. `more` says that further parts follow.
    TableFeatures {
        tables: Vec<TableFeatures>,
        more: bool,
    },
    TableDesc,
    PortStats(PortNo),
    PortDesc(PortNo),
    QueueStats {
        port: PortNo,
        queue: u32,
    },
    GroupStats(GroupId),
    GroupDesc(GroupId),
    GroupFeatures,
    MeterStats(MeterId),
    MeterConfig(MeterId),
    MeterFeatures,
    FlowMonitor(Vec<MonitorRequest>),
    IpfixBridge,
    IpfixFlow,
}

/// The answer to a [`Request`].
#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Description(Description),
    Flows {
        flows: Vec<FlowStats<'static>>,
        nxm: bool,
    },
    Aggregate {
        totals: Aggregate,
        nxm: bool,
    },
    /// Before OpenFlow 1.3 the features travel with the counters; later only their `table` does.
    TableStats(Vec<(TableFeatures, TableStats)>),
    TableFeatures(Vec<TableFeatures>),
    TableDesc(Vec<TableDesc>),
    PortStats(Vec<PortStats>),
    PortDesc(Vec<PortDesc>),
    QueueStats(Vec<QueueStats>),
    GroupStats(Vec<GroupStats>),
    GroupDesc(Vec<Group>),
    GroupFeatures(GroupFeatures),
    MeterStats(Vec<MeterStats>),
    MeterConfig(Vec<Meter>),
    MeterFeatures(MeterFeatures),
    FlowMonitor(Vec<FlowUpdate>),
    IpfixBridge(IpfixStats),
    IpfixFlow(Vec<IpfixStats>),
}

/// Who made the switch. Long texts are cut to fit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    pub manufacturer: String,
    pub hardware: String,
    pub software: String,
    pub serial_number: String,
    pub datapath: String,
}

/// Sums over the flows that match.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Aggregate {
    pub counts: Counts,
    pub flows: u32,
}

/// An IPFIX exporter's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IpfixStats {
    pub collector_set: u32,
    pub total_flows: u64,
    pub current_flows: u64,
    pub packets: u64,
    pub ipv4_packets: u64,
    pub ipv6_packets: u64,
    pub error_packets: u64,
    pub ipv4_error_packets: u64,
    pub ipv6_error_packets: u64,
    pub tx_packets: u64,
    pub tx_errors: u64,
}

impl Description {
    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            manufacturer: reader.string(256)?,
            hardware: reader.string(256)?,
            software: reader.string(256)?,
            serial_number: reader.string(32)?,
            datapath: reader.string(256)?,
        })
    }

    pub(super) fn encode(&self, writer: &mut Writer) {
        writer.string(&self.manufacturer, 256).string(&self.hardware, 256).string(&self.software, 256);
        writer.string(&self.serial_number, 32).string(&self.datapath, 256);
    }
}

impl Aggregate {
    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        if version < Version::Of15 {
            return Ok(Self { counts: Counts::decode(reader)?, flows: reader.u32()? });
        }
        let Statistics { flow_count, packets, bytes, .. } = Statistics::decode(reader)?;
        let counts = Counts { packets: packets.unwrap_or(u64::MAX), bytes: bytes.unwrap_or(u64::MAX) };
        Ok(Self { counts, flows: flow_count.unwrap_or(u32::MAX) })
    }

    pub(super) fn encode(self, version: Version, writer: &mut Writer) {
        if version < Version::Of15 {
            self.counts.encode(writer);
            writer.u32(self.flows).zeros(4);
        } else {
            let (packets, bytes) = (Some(self.counts.packets), Some(self.counts.bytes));
            Statistics { duration: None, idle_age: None, flow_count: Some(self.flows), packets, bytes }.encode(writer);
        }
    }
}

impl IpfixStats {
    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            total_flows: reader.u64()?,
            current_flows: reader.u64()?,
            packets: reader.u64()?,
            ipv4_packets: reader.u64()?,
            ipv6_packets: reader.u64()?,
            error_packets: reader.u64()?,
            ipv4_error_packets: reader.u64()?,
            ipv6_error_packets: reader.u64()?,
            tx_packets: reader.u64()?,
            tx_errors: reader.u64()?,
            collector_set: reader.sub(8)?.u32()?,
        })
    }

    pub(super) fn encode(&self, writer: &mut Writer) {
        writer.u64(self.total_flows).u64(self.current_flows).u64(self.packets).u64(self.ipv4_packets);
        writer.u64(self.ipv6_packets).u64(self.error_packets).u64(self.ipv4_error_packets);
        writer.u64(self.ipv6_error_packets).u64(self.tx_packets).u64(self.tx_errors).u32(self.collector_set).zeros(4);
    }
}
