//! Whole OpenFlow messages: one model for every version and extension, its wire format and its text.
//!
//! [`Header::peek`] finds a message's end in a stream, [`Message::decode`] and [`Message::encode`] convert it, and
//! [`describe`] prints it. Long replies are split by [`MultipartWriter`].

mod asynchronous;
mod bundle;
mod capabilities;
mod connection;
mod conntrack;
mod decode;
mod encode;
mod group;
mod group_stats;
mod header;
mod kinds;
mod meter;
mod monitor;
mod multipart;
mod packet_in;
mod packet_out;
mod parse;
mod parts;
mod port;
mod port_stats;
mod print;
mod queue;
mod role;
mod splitter;
mod table;
mod table_features;
mod table_stats;
mod tlv;

pub use asynchronous::*;
pub use bundle::*;
pub use capabilities::*;
pub use connection::*;
pub use conntrack::*;
pub use group::*;
pub use group_stats::*;
pub use header::*;
pub use kinds::Kind;
pub use meter::*;
pub use monitor::*;
pub use multipart::*;
pub use packet_in::*;
pub use packet_out::*;
pub use parse::{parse_bundle_entry, parse_ct_flush, parse_tlv_mappings};
pub use parts::Counts;
pub use port::*;
pub use port_stats::*;
pub use print::{describe, hex_dump, print_message, print_packet, print_table_features};
pub use queue::*;
pub use role::*;
use splitter::MAX_ENTRY_LEN;
pub use splitter::MultipartWriter;
pub use table::*;
pub use table_features::*;
pub use tlv::*;

use crate::{FlowMod, FlowRemoved, PortNo};

/// A message without its header. Where a version lacks a standard message, its extension stands in.
#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Hello(Hello),
    Error(ErrorMessage),
    EchoRequest(Vec<u8>),
    EchoReply(Vec<u8>),
    FeaturesRequest,
    FeaturesReply(Features),
    GetConfigRequest,
    GetConfigReply(SwitchConfig),
    SetConfig(SwitchConfig),
    BarrierRequest,
    BarrierReply,

    PacketIn(PacketInFormat, Box<PacketIn>),
    /// A paused packet-in, handed back to the switch.
    Resume(Box<PacketIn>),
    PacketOut(PacketOut),
    FlowMod(FlowMod),
    FlowRemoved(FlowRemoved),
    GroupMod(GroupMod),
    MeterMod(MeterMod),
    PortStatus(PortReason, PortDesc),
    PortMod(PortMod),
    TableMod(TableMod),
    TableStatus(TableReason, TableDesc),

    Request(Request),
    /// One part of a reply. Encoding splits a body that does not fit one message.
    Reply {
        body: Reply,
        more: bool,
    },
    /// OpenFlow 1.4 turned this into a multipart request, which also names the queue (or [`ALL_QUEUES`]).
    QueueConfigRequest {
        port: PortNo,
        queue: u32,
    },
    /// `port` is the request's. Only OpenFlow 1.4 and later split this reply and set `more`.
    QueueConfigReply {
        port: PortNo,
        queues: Vec<QueueConfig>,
        more: bool,
    },

    RoleRequest(RoleMessage),
    RoleReply(RoleMessage),
    RoleStatus(RoleStatus),
    GetAsyncRequest,
    GetAsyncReply(AsyncConfig),
    SetAsync(AsyncUpdate),
    /// Another controller's group or meter change, with its transaction ID.
    RequestForward {
        xid: u32,
        request: Box<Message>,
    },
    BundleControl(BundleControl),
    /// The inner message has the outer one's transaction ID.
    BundleAdd {
        id: u32,
        flags: BundleFlags,
        message: Box<Message>,
    },

    /// Chooses NXM (true) or the standard match for an OpenFlow 1.0 connection.
    SetFlowFormat {
        nxm: bool,
    },
    /// Puts a table number in the command field of OpenFlow 1.0 and NXM flow changes.
    FlowModTableId(bool),
    SetPacketInFormat(PacketInFormat),
    SetControllerId(u16),
    /// Asks for nothing; a switch that reports flow ages accepts it.
    FlowAge,
    FlowMonitorCancel(u32),
    /// OpenFlow 1.4 and later send this as [`FlowUpdate::Paused`].
    FlowMonitorPaused,
    /// OpenFlow 1.4 and later send this as [`FlowUpdate::Resumed`].
    FlowMonitorResumed,
    TlvTableMod(TlvTableMod),
    TlvTableRequest,
    TlvTableReply(TlvTableReply),
    CtFlushZone(u16),
    CtFlush(CtFlush),
}
