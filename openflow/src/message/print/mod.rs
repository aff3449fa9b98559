//! Messages as `ovs-ofctl` prints them.

/// Appends formatted text to a `String`, which cannot fail.
macro_rules! put {
    ($out:expr, $($format:tt)+) => {{
        let _ = std::fmt::Write::write_fmt(&mut *$out, format_args!($($format)+));
    }};
}

mod connection;
mod groups;
mod packets;
mod ports;
mod replies;
mod tables;

pub use packets::print_packet;
pub use tables::print_table_features;

use super::header::MORE;
use super::{Envelope, Header, Kind, Message, QueueConfig, Request};
use crate::{Error, Match, Protocol, Style, Version};

/// A message on one or more lines, for a log.
pub fn describe(bytes: &[u8]) -> String {
    let mut text = String::new();
    print_message(&mut text, bytes, Style::default(), 1);
    text.truncate(text.trim_end().len());
    text
}

/// Prints any bytes that claim to be a message, ending with a new line. `verbosity` 1 suits a reply, 2 adds the bytes
/// of echoes, 3 those of packets and 5 those of the whole message.
pub fn print_message(out: &mut String, bytes: &[u8], style: Style<'_>, verbosity: u8) {
    Printer { out, style, verbosity, depth: 0 }.message(bytes);
}

/// Errors quote messages, which may be errors. Those nested deeper than this are shown as bytes.
const MAX_DEPTH: u8 = 4;

struct Printer<'a> {
    out: &'a mut String,
    style: Style<'a>,
    verbosity: u8,
    depth: u8,
}

impl Printer<'_> {
    fn message(&mut self, bytes: &[u8]) {
        match Header::peek(bytes) {
            _ if bytes.is_empty() => return self.out.push_str("OpenFlow message is empty\n"),
            _ if self.depth > MAX_DEPTH => {}
            None => put!(self.out, "OpenFlow packet too short (only {} bytes):\n", bytes.len()),
            Some(header) if header.length > bytes.len() => {
                if let Ok(envelope) = Envelope::identify(bytes) {
                    self.heading(&envelope, header.version);
                    self.out.push('\n');
                }
                put!(self.out, "(***truncated to {} bytes from {}***)\n", bytes.len(), header.length);
            }
            Some(header) if header.length < bytes.len() => {
                put!(self.out, "(***only uses {} bytes out of {}***)\n", header.length, bytes.len());
            }
            Some(header) => {
                let outcome = self.whole(bytes, header);
                if let Err(error) = outcome {
                    let gap = if self.out.is_empty() || self.out.ends_with(char::is_whitespace) { "" } else { " " };
                    put!(self.out, "{gap}***decode error: {error}***");
                }
                if !self.out.ends_with('\n') {
                    self.out.push('\n');
                }
                if outcome.is_ok() && self.verbosity < 5 {
                    return;
                }
            }
        }
        hex_dump(self.out, bytes, true);
    }

    fn nested(&mut self, bytes: &[u8], verbosity: u8) {
        Printer { out: self.out, style: self.style, verbosity, depth: self.depth + 1 }.message(bytes);
    }

    fn heading(&mut self, envelope: &Envelope<'_>, version: u8) {
        self.out.push_str(envelope.name());
        match Version::from_wire(version) {
            Some(Version::Of10) => {}
            Some(known) => put!(self.out, " (OF{})", known.number()),
            None => put!(self.out, " (OF {version:#04x})"),
        }
        put!(self.out, " (xid={:#x}):", envelope.xid);
    }

    fn whole(&mut self, bytes: &[u8], header: Header) -> Result<(), Error> {
        // Tools call a message of an unknown version one of an unknown type.
        let envelope = Envelope::open(bytes)
            .map_err(|error| if error == Error::OFPBRC_BAD_VERSION { Error::OFPBRC_BAD_TYPE } else { error })?;
        self.heading(&envelope, header.version);
        if envelope.flags != 0 {
            put!(self.out, " flags={}", if envelope.more() { "[more]" } else { "" });
            if envelope.flags & !MORE != 0 {
                put!(self.out, "[***unknown flags {:#06x}***]", envelope.flags & !MORE);
            }
        }
        match envelope.kind {
            Kind::Hello => self.hello(&envelope, bytes),
            Kind::FlowsReply | Kind::NxFlowsReply => {
                for flow in envelope.flows() {
                    let flow = flow?;
                    self.out.push('\n');
                    flow.print(self.out, self.style, true);
                }
            }
            Kind::BundleAdd => {
                let (id, flags, _) = envelope.bundled()?;
                self.bundle(id, None, flags);
                self.out.push('\n');
                let inner = &envelope.body.peek()[8..];
                self.nested(super::split_messages(inner).next().unwrap_or(inner), self.verbosity);
            }
            _ => self.body(&self.decode(&envelope)?, &envelope)?,
        }
        Ok(())
    }

    /// A switch ignores the fields that an OpenFlow 1.0 match rules out. Tools show them, in a flow-mod on demand.
    fn decode(&self, envelope: &Envelope<'_>) -> Result<Message, Error> {
        let mut message = envelope.decode(Protocol::Of10TableId)?;
        let matching = match (envelope.kind, &mut message) {
            _ if envelope.version != Version::Of10 => return Ok(message),
            (Kind::FlowMod, Message::FlowMod(change)) if self.verbosity >= 3 => &mut change.matching,
            (Kind::FlowsRequest, Message::Request(Request::Flows { filter, .. }))
            | (Kind::AggregateRequest, Message::Request(Request::Aggregate { filter, .. })) => &mut filter.matching,
            _ => return Ok(message),
        };
        *matching = Match::decode_loose(&mut { envelope.body }, Version::Of10)?;
        Ok(message)
    }

    fn body(&mut self, message: &Message, envelope: &Envelope<'_>) -> Result<(), Error> {
        let version = envelope.version;
        match message {
            Message::Error(error) => self.error(error, version)?,
            Message::EchoRequest(data) | Message::EchoReply(data) => {
                put!(self.out, " {} bytes of payload\n", data.len());
                if self.verbosity > 1 {
                    hex_dump(self.out, data, true);
                }
            }
            Message::FeaturesReply(features) => self.features(features, version),
            Message::GetConfigReply(config) | Message::SetConfig(config) => self.config(*config),
            Message::PacketIn(_, packet) | Message::Resume(packet) => self.packet_in(packet),
            Message::PacketOut(packet) => self.packet_out(packet),
            Message::FlowMod(change) => {
                let format = Protocol::standard(version).with_table_id(true).with_nxm(envelope.kind == Kind::NxFlowMod);
                self.out.push(' ');
                change.print(self.out, self.style, format, self.verbosity);
            }
            Message::FlowRemoved(flow) => {
                self.out.push(' ');
                flow.print(self.out, self.style);
            }
            Message::GroupMod(change) => self.group_mod(change, version),
            Message::MeterMod(change) => self.meter_mod(change),
            Message::PortStatus(reason, port) => {
                self.out.push_str([" ADD:", " DEL:", " MOD:"][*reason as usize]);
                self.port_desc(port);
            }
            Message::PortMod(change) => self.port_mod(change),
            Message::TableMod(change) => self.table_mod(change),
            Message::TableStatus(reason, table) => self.table_status(*reason, table),
            Message::Request(request) => self.request(request),
            Message::Reply { body, .. } => self.reply(body, version),
            Message::QueueConfigRequest { port, queue } => {
                self.port(" port=", *port);
                if *queue != super::ALL_QUEUES {
                    put!(self.out, " queue={queue}");
                }
            }
            Message::QueueConfigReply { port, queues, .. } => {
                // Before OpenFlow 1.4, tools list the queues under the port that was asked about.
                let listed = |queue: &QueueConfig| {
                    if version < Version::Of14 { QueueConfig { port: *port, ..*queue } } else { *queue }
                };
                self.queue_configs(queues.iter().map(listed).collect());
            }
            Message::RoleRequest(role) | Message::RoleReply(role) => self.role(role.role, role.generation_id),
            Message::RoleStatus(status) => self.role_status(*status),
            Message::GetAsyncReply(config) => self.async_config(config, version),
            Message::SetAsync(update) => self.async_config(&(*update).into(), version),
            Message::RequestForward { request, .. } => {
                let is_group = matches!(**request, Message::GroupMod(_));
                self.out.push_str(if is_group { " reason=group_mod" } else { " reason=meter_mod" });
                self.body(request, envelope)?;
            }
            Message::BundleControl(control) => self.bundle(control.id, Some(control.command), control.flags),
            Message::SetFlowFormat { nxm } => put!(self.out, " format={}", if *nxm { "nxm" } else { "openflow10" }),
            Message::FlowModTableId(enable) => self.out.push_str(if *enable { " enable" } else { " disable" }),
            Message::SetPacketInFormat(format) => put!(self.out, " format={}", format.name()),
            Message::SetControllerId(id) => put!(self.out, " id={id}"),
            Message::FlowMonitorCancel(id) => put!(self.out, " id={id}"),
            Message::TlvTableMod(change) => self.tlv_mod(change),
            Message::TlvTableReply(table) => self.tlv_table(table),
            Message::CtFlushZone(zone) => put!(self.out, " zone_id={zone}"),
            Message::CtFlush(flush) => self.ct_flush(flush),
            // The rest have no body, or were printed from their bytes.
            _ => {}
        }
        Ok(())
    }

    fn port(&mut self, label: &str, port: crate::PortNo) {
        self.out.push_str(label);
        self.style.port(self.out, port);
    }

    fn table(&mut self, label: &str, table: crate::TableId) {
        self.out.push_str(label);
        self.style.table(self.out, table);
    }
}

/// The names of the set bits, or `0`. `names` lists them from bit 0, with `-` for a bit that has none.
fn bit_names(bits: u32, names: &str, separator: &str) -> String {
    let set = names.split(' ').enumerate().filter(|&(bit, name)| bits >> bit & 1 != 0 && name != "-");
    let text = set.map(|(_, name)| name).collect::<Vec<_>>().join(separator);
    if text.is_empty() { "0".to_owned() } else { text }
}

/// Sixteen bytes a line, with their offset and optionally as characters.
pub fn hex_dump(out: &mut String, bytes: &[u8], ascii: bool) {
    for (line, chunk) in bytes.chunks(16).enumerate() {
        put!(out, "{:08x}  ", line * 16);
        for (index, byte) in chunk.iter().enumerate() {
            put!(out, "{byte:02x}{}", if index == 7 { '-' } else { ' ' });
        }
        if ascii {
            let text: String =
                chunk.iter().map(|&byte| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '.' }).collect();
            put!(out, "{:1$}|{text:16}|", "", 3 * (16 - chunk.len()));
        } else {
            out.truncate(out.trim_end_matches(' ').len());
        }
        out.push('\n');
    }
}
