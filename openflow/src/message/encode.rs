//! From the model to a message's bytes.

use super::queue::encode_port;
use super::table_features::CapabilitiesCache;
use super::table_stats::TableStatsCodec;
use super::*;
use crate::{Error, Protocol, Version, Writer};

/// Where a message goes, and how.
struct Sink<'a> {
    version: Version,
    xid: u32,
    writer: &'a mut Writer,
}

impl Sink<'_> {
    /// A message whose body `body` writes.
    fn put(self, kind: Kind, body: impl FnOnce(&mut Writer)) -> Result<(), Error> {
        self.try_put(kind, |writer| {
            body(writer);
            Ok(())
        })
    }

    fn try_put(self, kind: Kind, body: impl FnOnce(&mut Writer) -> Result<(), Error>) -> Result<(), Error> {
        kind.write(self.version, self.xid, self.writer, body)
    }

    fn empty(self, kind: Kind) -> Result<(), Error> {
        self.bytes(kind, &[])
    }

    fn bytes(self, kind: Kind, body: &[u8]) -> Result<(), Error> {
        self.put(kind, |writer| _ = writer.bytes(body))
    }

    /// A body of one number and four bytes of padding.
    fn id(self, kind: Kind, id: u32) -> Result<(), Error> {
        self.put(kind, |writer| _ = writer.u32(id).zeros(4))
    }

    fn list<T>(self, kind: Kind, more: bool, items: &[T], mut item: impl FnMut(&T, &mut Writer)) -> Result<(), Error> {
        let (mut parts, mut outcome) = (MultipartWriter::new(kind, self.version, self.xid)?, Ok(()));
        parts.part.use_tlv_table_of(self.writer);
        for each in items {
            outcome = outcome.and(parts.push(self.writer, |writer| item(each, writer)));
        }
        parts.close(self.writer, more);
        outcome
    }
}

impl Message {
    /// Appends the message, in several parts if it is a long multipart one. On an error nothing is appended:
    /// `OFPBRC_BAD_TYPE` if the version has no such message, `OFPBRC_BAD_LEN` if it is too long. The exception
    /// is a multipart list, which lacks only its overlong entries, so that its reader still sees it end.
    pub fn encode(&self, protocol: Protocol, xid: u32, writer: &mut Writer) -> Result<(), Error> {
        let (version, start) = (protocol.version(), writer.len());
        let sink = Sink { version, xid, writer };
        match self {
            Self::Hello(hello) => sink.put(Kind::Hello, |writer| hello.encode(version, writer)),
            Self::Error(ErrorMessage { error, data }) => sink.put(Kind::Error, |writer| {
                error.encode(version, writer);
                writer.bytes(data);
            }),
            Self::EchoRequest(data) => sink.bytes(Kind::EchoRequest, data),
            Self::EchoReply(data) => sink.bytes(Kind::EchoReply, data),
            Self::FeaturesRequest => sink.empty(Kind::FeaturesRequest),
            Self::FeaturesReply(features) => sink.put(Kind::FeaturesReply, |writer| features.encode(version, writer)),
            Self::GetConfigRequest => sink.empty(Kind::GetConfigRequest),
            Self::GetConfigReply(config) => sink.put(Kind::GetConfigReply, |writer| config.encode(version, writer)),
            Self::SetConfig(config) => sink.put(Kind::SetConfig, |writer| config.encode(version, writer)),
            Self::BarrierRequest => sink.empty(Kind::BarrierRequest),
            Self::BarrierReply => sink.empty(Kind::BarrierReply),

            Self::PacketIn(PacketInFormat::Nxt2, packet) => {
                sink.put(Kind::NxPacketIn2, |writer| packet.encode_properties(version, writer))
            }
            Self::PacketIn(format, packet) => {
                let nicira = *format == PacketInFormat::Nxt;
                let kind = if nicira { Kind::NxPacketIn } else { Kind::PacketIn };
                sink.put(kind, |writer| packet.encode_fixed(version, nicira, start, writer))
            }
            Self::Resume(packet) => sink.put(Kind::Resume, |writer| packet.encode_properties(version, writer)),
            Self::PacketOut(packet) => sink.put(Kind::PacketOut, |writer| packet.encode(version, writer)),
            Self::FlowMod(change) => {
                let kind = if protocol.is_nxm() { Kind::NxFlowMod } else { Kind::FlowMod };
                sink.put(kind, |writer| change.encode(writer, protocol))
            }
            Self::FlowRemoved(flow) => {
                let kind = if protocol.is_nxm() { Kind::NxFlowRemoved } else { Kind::FlowRemoved };
                sink.put(kind, |writer| flow.encode(writer, protocol))
            }
            Self::GroupMod(change) => sink.try_put(Kind::GroupMod, |writer| change.encode(version, writer)),
            Self::MeterMod(change) => sink.put(Kind::MeterMod, |writer| change.encode(writer)),
            Self::PortStatus(reason, port) => {
                sink.put(Kind::PortStatus, |writer| port.encode(version, writer.u8(*reason as u8).zeros(7)))
            }
            Self::PortMod(change) => sink.put(Kind::PortMod, |writer| change.encode(version, writer)),
            Self::TableMod(change) => sink.put(Kind::TableMod, |writer| change.encode(version, writer)),
            Self::TableStatus(reason, table) => {
                sink.put(Kind::TableStatus, |writer| table.encode(writer.u8(*reason as u8).zeros(7)))
            }

            Self::Request(request) => request.encode(sink),
            Self::Reply { body, more } => body.encode(*more, sink),
            Self::QueueConfigRequest { port, queue } => sink.put(Kind::QueueConfigRequest, |writer| {
                encode_port(*port, version, writer);
                if version != Version::Of10 {
                    writer.u32(if version >= Version::Of14 { *queue } else { 0 });
                }
            }),
            Self::QueueConfigReply { queues, more, .. } if version >= Version::Of14 => {
                sink.list(Kind::QueueConfigReply, *more, queues, |queue, writer| queue.encode(version, writer))
            }
            Self::QueueConfigReply { port, queues, .. } => sink.put(Kind::QueueConfigReply, |writer| {
                encode_port(*port, version, writer).zeros(4);
                queues.iter().for_each(|queue| queue.encode(version, writer));
            }),

            Self::RoleRequest(role) => sink
                .put(if role.nicira { Kind::NxRoleRequest } else { Kind::RoleRequest }, |writer| role.encode(writer)),
            Self::RoleReply(role) => {
                sink.put(if role.nicira { Kind::NxRoleReply } else { Kind::RoleReply }, |writer| role.encode(writer))
            }
            Self::RoleStatus(status) => sink.put(Kind::RoleStatus, |writer| status.encode(writer)),
            Self::GetAsyncRequest => sink.empty(Kind::GetAsyncRequest),
            Self::GetAsyncReply(config) => sink.put(Kind::GetAsyncReply, |writer| match version {
                Version::Of13 => AsyncUpdate::from(*config).encode_masks(version, writer),
                _ => AsyncUpdate::from(*config).encode_properties(version, writer),
            }),
            Self::SetAsync(update) if version < Version::Of14 && update.fits_masks() => {
                sink.put(Kind::SetAsyncMasks, |writer| update.encode_masks(version, writer))
            }
            Self::SetAsync(update) => {
                sink.put(Kind::SetAsyncProperties, |writer| update.encode_properties(version, writer))
            }
            Self::RequestForward { xid, request } => {
                sink.try_put(Kind::RequestForward, |writer| request.encode(protocol, *xid, writer))
            }
            Self::BundleControl(control) => sink.put(Kind::BundleControl, |writer| control.encode(writer)),
            Self::BundleAdd { id, flags, message } => message.encode_bundled(*id, *flags, protocol, xid, sink.writer),

            Self::SetFlowFormat { nxm } => sink.bytes(Kind::SetFlowFormat, &[0, 0, 0, 2 * u8::from(*nxm)]),
            Self::FlowModTableId(enable) => sink.id(Kind::FlowModTableId, u32::from(*enable) << 24),
            Self::SetPacketInFormat(format) => sink.bytes(Kind::SetPacketInFormat, &[0, 0, 0, *format as u8]),
            Self::SetControllerId(id) => sink.bytes(Kind::SetControllerId, &u64::from(*id).to_be_bytes()),
            Self::FlowAge => sink.empty(Kind::FlowAge),
            Self::FlowMonitorCancel(id) => sink.bytes(Kind::FlowMonitorCancel, &id.to_be_bytes()),
            Self::FlowMonitorPaused if version < Version::Of14 => sink.empty(Kind::FlowMonitorPaused),
            Self::FlowMonitorResumed if version < Version::Of14 => sink.empty(Kind::FlowMonitorResumed),
            Self::FlowMonitorPaused => Reply::FlowMonitor(vec![FlowUpdate::Paused]).encode(false, sink),
            Self::FlowMonitorResumed => Reply::FlowMonitor(vec![FlowUpdate::Resumed]).encode(false, sink),
            Self::TlvTableMod(change) => sink.put(Kind::TlvTableMod, |writer| change.encode(writer)),
            Self::TlvTableRequest => sink.empty(Kind::TlvTableRequest),
            Self::TlvTableReply(table) => sink.put(Kind::TlvTableReply, |writer| table.encode(writer)),
            Self::CtFlushZone(zone) => sink.bytes(Kind::CtFlushZone, &u64::from(*zone).to_be_bytes()),
            Self::CtFlush(flush) => sink.put(Kind::CtFlush, |writer| flush.encode(writer)),
        }
    }

    /// Appends the message as an addition to bundle `id`.
    pub fn encode_bundled(
        &self,
        id: u32,
        flags: BundleFlags,
        protocol: Protocol,
        xid: u32,
        writer: &mut Writer,
    ) -> Result<(), Error> {
        Kind::BundleAdd.write(protocol.version(), xid, writer, |writer| {
            self.encode(protocol, xid, writer.u32(id).u16(0).u16(flags.bits()))
        })
    }

    /// The message's bytes, as [`Message::encode`] writes them.
    pub fn to_bytes(&self, protocol: Protocol, xid: u32) -> Result<Vec<u8>, Error> {
        let mut writer = Writer::new();
        self.encode(protocol, xid, &mut writer).map(|()| writer.into_bytes())
    }
}

fn table_features(kind: Kind, more: bool, tables: &[TableFeatures], sink: Sink<'_>) -> Result<(), Error> {
    let (version, mut cache) = (sink.version, CapabilitiesCache::default());
    sink.list(kind, more, tables, |table, writer| table.encode(version, &mut cache, writer))
}

impl Request {
    fn encode(&self, sink: Sink<'_>) -> Result<(), Error> {
        let version = sink.version;
        let format = |nxm| Protocol::standard(version).with_nxm(nxm);
        match *self {
            Self::Description => sink.empty(Kind::DescriptionRequest),
            Self::Flows { ref filter, nxm } => {
                let kind = if nxm { Kind::NxFlowsRequest } else { Kind::FlowsRequest };
                sink.put(kind, |writer| filter.encode(writer, format(nxm)))
            }
            Self::Aggregate { ref filter, nxm } => {
                let kind = if nxm { Kind::NxAggregateRequest } else { Kind::AggregateRequest };
                sink.put(kind, |writer| filter.encode(writer, format(nxm)))
            }
            Self::TableStats => sink.empty(Kind::TableStatsRequest),
            Self::TableFeatures { ref tables, more } => table_features(Kind::TableFeaturesRequest, more, tables, sink),
            Self::TableDesc => sink.empty(Kind::TableDescRequest),
            Self::PortStats(port) => {
                sink.put(Kind::PortStatsRequest, |writer| _ = encode_port(port, version, writer).zeros(4))
            }
            Self::PortDesc(port) if version >= Version::Of15 => sink.id(Kind::PortDescRequest, port.to_u32()),
            Self::PortDesc(_) => sink.empty(Kind::PortDescRequest),
            Self::QueueStats { port, queue } => {
                let port = if version == Version::Of10 && port == PortNo::ANY { PortNo::ALL } else { port };
                sink.put(Kind::QueueStatsRequest, |writer| _ = encode_port(port, version, writer).u32(queue))
            }
            Self::GroupStats(group) => sink.id(Kind::GroupStatsRequest, group.0),
            Self::GroupDesc(group) if group::is_extensible(version) => sink.id(Kind::GroupDescRequest, group.0),
            Self::GroupDesc(_) => sink.empty(Kind::GroupDescRequest),
            Self::GroupFeatures => sink.empty(Kind::GroupFeaturesRequest),
            Self::MeterStats(meter) => sink.id(Kind::MeterStatsRequest, meter.0),
            Self::MeterConfig(meter) => sink.id(Kind::MeterConfigRequest, meter.0),
            Self::MeterFeatures => sink.empty(Kind::MeterFeaturesRequest),
            Self::FlowMonitor(ref monitors) => {
                sink.list(Kind::FlowMonitorRequest, false, monitors, |monitor, writer| monitor.encode(version, writer))
            }
            Self::IpfixBridge => sink.empty(Kind::IpfixBridgeRequest),
            Self::IpfixFlow => sink.empty(Kind::IpfixFlowRequest),
        }
    }
}

impl Reply {
    fn encode(&self, more: bool, sink: Sink<'_>) -> Result<(), Error> {
        let version = sink.version;
        match self {
            Self::Description(description) => sink.put(Kind::DescriptionReply, |writer| description.encode(writer)),
            Self::Flows { flows, nxm } => {
                let kind = if *nxm { Kind::NxFlowsReply } else { Kind::FlowsReply };
                let format = Protocol::standard(version).with_nxm(*nxm);
                sink.list(kind, more, flows, |flow, writer| flow.encode(writer, format))
            }
            Self::Aggregate { totals, nxm } => {
                let kind = if *nxm { Kind::NxAggregateReply } else { Kind::AggregateReply };
                sink.put(kind, |writer| totals.encode(version, writer))
            }
            Self::TableStats(tables) => {
                let codec = TableStatsCodec::new(version);
                sink.list(Kind::TableStatsReply, more, tables, |table, writer| codec.encode(table, writer))
            }
            Self::TableFeatures(tables) => table_features(Kind::TableFeaturesReply, more, tables, sink),
            Self::TableDesc(tables) => sink.list(Kind::TableDescReply, more, tables, TableDesc::encode),
            Self::PortStats(ports) => {
                sink.list(Kind::PortStatsReply, more, ports, |port, writer| port.encode(version, writer))
            }
            Self::PortDesc(ports) => {
                sink.list(Kind::PortDescReply, more, ports, |port, writer| port.encode(version, writer))
            }
            Self::QueueStats(queues) => {
                sink.list(Kind::QueueStatsReply, more, queues, |queue, writer| queue.encode(version, writer))
            }
            Self::GroupStats(groups) => {
                sink.list(Kind::GroupStatsReply, more, groups, |group, writer| group.encode(version, writer))
            }
            Self::GroupDesc(groups) => {
                sink.list(Kind::GroupDescReply, more, groups, |group, writer| group.encode(version, writer))
            }
            Self::GroupFeatures(features) => {
                sink.put(Kind::GroupFeaturesReply, |writer| features.encode(version, writer))
            }
            Self::MeterStats(meters) => sink.list(Kind::MeterStatsReply, more, meters, MeterStats::encode),
            Self::MeterConfig(meters) => sink.list(Kind::MeterConfigReply, more, meters, Meter::encode),
            Self::MeterFeatures(features) => sink.put(Kind::MeterFeaturesReply, |writer| features.encode(writer)),
            Self::FlowMonitor(updates) => {
                sink.list(Kind::FlowMonitorReply, more, updates, |update, writer| update.encode(version, writer))
            }
            Self::IpfixBridge(stats) => sink.put(Kind::IpfixBridgeReply, |writer| stats.encode(writer)),
            Self::IpfixFlow(sets) => sink.list(Kind::IpfixFlowReply, more, sets, IpfixStats::encode),
        }
    }
}
