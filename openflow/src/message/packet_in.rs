//! Packets sent to a controller, in three formats, and the state of a paused pipeline.

use super::MAX_MESSAGE_LEN;
use super::parts::{padded, properties, property, unknown_property};
use crate::action::{decode_actions, decode_instructions, encode_actions, encode_instructions, exact_protocols};
use crate::{
    Action, Actions, DenseMatch, Error, Match, PacketInReason, PortNo, Protocols, Reader, TableId, Version, Writer,
};

/// The buffer ID of a message that carries its packet.
pub(crate) const NO_BUFFER: u32 = u32::MAX;

/// The message that carries a packet-in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PacketInFormat {
    #[default]
    Standard,
    Nxt,
    /// The only one with user data and continuations.
    Nxt2,
}

/// What a paused pipeline needs to go on. Controllers hand it back untouched.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Continuation {
    pub bridge: [u8; 16],
    /// Bottom first.
    pub stack: Vec<Vec<u8>>,
    pub mirrors: u32,
    pub conntracked: bool,
    /// What is left to do, innermost flow first.
    pub frames: Vec<Frame>,
    pub action_set: Actions,
    pub datapath_port: Option<u32>,
}

/// The rest of one flow's actions.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Frame {
    pub table: TableId,
    pub cookie: u64,
    pub actions: Actions,
}

/// A packet for the controller.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PacketIn {
    /// Cut if the message would be too long.
    pub packet: Vec<u8>,
    /// The packet's length before any cut, if there was one.
    pub total_len: Option<u32>,
    pub buffer: Option<u32>,
    pub reason: PacketInReason,
    pub table: TableId,
    /// `None` if no flow sent the packet.
    pub cookie: Option<u64>,
    /// The input port and the other pipeline fields that are not zero.
    pub metadata: Match,
    pub userdata: Vec<u8>,
    pub continuation: Option<Continuation>,
}

// The properties of `NXT_PACKET_IN2`.
const PACKET: u16 = 0;
const FULL_LEN: u16 = 1;
const BUFFER_ID: u16 = 2;
const TABLE_ID: u16 = 3;
const COOKIE: u16 = 4;
const REASON: u16 = 5;
const METADATA: u16 = 6;
const USERDATA: u16 = 7;
const CONTINUATION: u16 = 8;

// The properties within a continuation.
const BRIDGE: u16 = 0x8000;
const STACK: u16 = 0x8001;
const MIRRORS: u16 = 0x8002;
const CONNTRACKED: u16 = 0x8003;
const FRAME_TABLE: u16 = 0x8004;
const FRAME_COOKIE: u16 = 0x8005;
const FRAME_ACTIONS: u16 = 0x8006;
const ACTION_SET: u16 = 0x8007;
const DATAPATH_PORT: u16 = 0x8008;
/// Ours: a frame that is no plain action list in the connection's version, as OpenFlow 1.5 instructions.
const FRAME_INSTRUCTIONS: u16 = 0x8100;

impl PacketInFormat {
    pub const ALL: [Self; 3] = [Self::Standard, Self::Nxt, Self::Nxt2];

    pub fn name(self) -> &'static str {
        ["standard", "nxt_packet_in", "nxt_packet_in2"][self as usize]
    }
}

fn decode_reason(reader: &mut Reader<'_>) -> Result<PacketInReason, Error> {
    PacketInReason::from_wire(reader.u8()?).ok_or(Error::NXBRC_BAD_REASON)
}

/// Before OpenFlow 1.4, the reasons after `InvalidTtl` are all `Action`.
fn reason_number(reason: PacketInReason, version: Version) -> u8 {
    let later = reason.wire() > PacketInReason::InvalidTtl.wire();
    if version < Version::Of14 && later { PacketInReason::Action } else { reason }.wire()
}

fn only_in_port(port: PortNo) -> Match {
    DenseMatch::default().set_in_port(port).compact()
}

/// A property's payload after the padding that aligns it to 8 bytes.
fn aligned<'a, 'b>(payload: &'b mut Reader<'a>) -> Result<&'b mut Reader<'a>, Error> {
    payload.skip(4).map(|()| payload)
}

impl Frame {
    fn encode_actions(&self, version: Version, writer: &mut Writer) {
        use Action::{ClearActions, GotoTable, Meter, WriteActions, WriteMetadata};
        let is_instruction = |action: &Action| {
            matches!(action, Meter(_) | ClearActions | WriteActions(_) | WriteMetadata { .. } | GotoTable(_))
        };
        let plain = !self.actions.iter().any(is_instruction)
            && !(exact_protocols(&self.actions) & Protocols::of_version(version)).is_empty();
        property(writer, if plain { FRAME_ACTIONS } else { FRAME_INSTRUCTIONS }, |writer| {
            if plain {
                encode_actions(&self.actions, writer.zeros(4), version);
            } else {
                encode_instructions(&self.actions, writer.zeros(4), Version::Of15);
            }
            writer
        });
    }
}

impl Continuation {
    fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let (mut state, mut table, mut cookie) = (Self::default(), TableId(0), 0);
        properties(reader, |kind, payload| {
            match kind {
                BRIDGE => state.bridge = payload.array()?,
                STACK => state.stack.push(payload.rest().to_vec()),
                MIRRORS => state.mirrors = payload.u32()?,
                CONNTRACKED => state.conntracked = true,
                FRAME_TABLE => table = TableId(payload.u8()?),
                FRAME_COOKIE => cookie = aligned(payload)?.u64()?,
                FRAME_ACTIONS => {
                    state.frames.push(Frame {
                        table,
                        cookie,
                        actions: decode_actions(aligned(payload)?.rest(), version)?,
                    });
                }
                FRAME_INSTRUCTIONS => {
                    let actions = decode_instructions(aligned(payload)?.rest(), Version::Of15)?;
                    state.frames.push(Frame { table, cookie, actions });
                }
                ACTION_SET => state.action_set = decode_actions(aligned(payload)?.rest(), version)?,
                DATAPATH_PORT => state.datapath_port = Some(payload.u32()?),
                _ => return Err(unknown_property(kind)),
            }
            Ok(())
        })?;
        Ok(state)
    }

    fn encode<'a>(&self, version: Version, writer: &'a mut Writer) -> &'a mut Writer {
        property(writer, BRIDGE, |writer| writer.bytes(&self.bridge));
        for value in &self.stack {
            property(writer, STACK, |writer| writer.bytes(value));
        }
        if self.mirrors != 0 {
            property(writer, MIRRORS, |writer| writer.u32(self.mirrors));
        }
        if self.conntracked {
            property(writer, CONNTRACKED, |writer| writer);
        }
        let (mut table, mut cookie) = (TableId(0), 0);
        for frame in &self.frames {
            if std::mem::replace(&mut table, frame.table) != frame.table {
                property(writer, FRAME_TABLE, |writer| writer.u8(frame.table.0));
            }
            if std::mem::replace(&mut cookie, frame.cookie) != frame.cookie {
                property(writer, FRAME_COOKIE, |writer| writer.zeros(4).u64(frame.cookie));
            }
            frame.encode_actions(version, writer);
        }
        if !self.action_set.is_empty() {
            property(writer, ACTION_SET, |writer| {
                encode_actions(&self.action_set, writer.zeros(4), version);
                writer
            });
        }
        if let Some(port) = self.datapath_port {
            property(writer, DATAPATH_PORT, |writer| writer.u32(port));
        }
        writer
    }
}

pub(super) fn decode_buffer(reader: &mut Reader<'_>) -> Result<Option<u32>, Error> {
    Ok(Some(reader.u32()?).filter(|&buffer| buffer != NO_BUFFER))
}

fn decode_cookie(reader: &mut Reader<'_>) -> Result<Option<u64>, Error> {
    Ok(Some(reader.u64()?).filter(|&cookie| cookie != u64::MAX))
}

impl PacketIn {
    /// The packet's length before any cut.
    pub fn full_len(&self) -> u32 {
        self.total_len.unwrap_or(u32::try_from(self.packet.len()).unwrap_or(u32::MAX))
    }

    fn with_total_len(self, total_len: u32) -> Self {
        Self { total_len: (total_len as usize != self.packet.len()).then_some(total_len), ..self }
    }

    /// The standard and the first Nicira format.
    pub(super) fn decode_fixed(reader: &mut Reader<'_>, version: Version, nicira: bool) -> Result<Self, Error> {
        let mut message = Self { buffer: decode_buffer(reader)?, ..Self::default() };
        let total_len;
        if version == Version::Of10 && !nicira {
            total_len = reader.u16()?;
            message.metadata = only_in_port(PortNo(reader.u16()?));
            message.reason = decode_reason(&mut reader.sub(2)?)?;
        } else if version == Version::Of11 && !nicira {
            message.metadata = only_in_port(PortNo::from_u32(reader.u32()?)?);
            reader.skip(4)?;
            (total_len, message.reason) = (reader.u16()?, decode_reason(reader)?);
            message.table = TableId(reader.u8()?);
        } else {
            (total_len, message.reason) = (reader.u16()?, decode_reason(reader)?);
            message.table = TableId(reader.u8()?);
            if nicira || version >= Version::Of13 {
                message.cookie = decode_cookie(reader)?;
            }
            message.metadata = if nicira {
                let length = reader.sub(8)?.u16()?;
                Match::decode_entries(padded(reader, length.into())?.rest(), false)?
            } else {
                Match::decode_loose(reader, version)?
            };
            reader.skip(2)?;
        }
        message.packet = reader.rest().to_vec();
        Ok(message.with_total_len(total_len.into()))
    }

    /// `start` is the message's offset.
    pub(super) fn encode_fixed(&self, version: Version, nicira: bool, start: usize, writer: &mut Writer) {
        let (total_len, reason) =
            (u16::try_from(self.full_len()).unwrap_or(u16::MAX), reason_number(self.reason, version));
        let in_port = self.metadata.in_port().unwrap_or(PortNo::NONE);
        writer.u32(self.buffer.unwrap_or(NO_BUFFER));
        if version == Version::Of10 && !nicira {
            writer.u16(total_len).u16(in_port.0).u8(reason).u8(0);
        } else if version == Version::Of11 && !nicira {
            writer.u32(in_port.to_u32()).u32(in_port.to_u32()).u16(total_len).u8(reason).u8(self.table.0);
        } else {
            writer.u16(total_len).u8(reason).u8(self.table.0);
            if nicira || version >= Version::Of13 {
                writer.u64(self.cookie.unwrap_or(u64::MAX));
            }
            if nicira {
                let at = writer.len();
                let length = self.metadata.encode_nxm(writer.zeros(8));
                writer.set_u16(at, length);
            } else {
                self.metadata.encode(writer, version);
            }
            writer.zeros(2);
        }
        let room = MAX_MESSAGE_LEN.saturating_sub(writer.len() - start);
        writer.bytes(&self.packet[..self.packet.len().min(room)]);
    }

    /// `NXT_PACKET_IN2` and `NXT_RESUME`. Only the latter refuses an unknown property.
    pub(super) fn decode_properties(reader: &mut Reader<'_>, version: Version, resume: bool) -> Result<Self, Error> {
        let mut message = Self { reason: PacketInReason::NoMatch, ..Self::default() };
        let (mut packet, mut total_len) = (None, 0);
        properties(reader, |kind, payload| {
            match kind {
                PACKET => packet = Some(payload.rest().to_vec()),
                FULL_LEN => total_len = payload.u32()?,
                BUFFER_ID => message.buffer = decode_buffer(payload)?,
                TABLE_ID => message.table = TableId(payload.u8()?),
                COOKIE => message.cookie = decode_cookie(aligned(payload)?)?,
                REASON => message.reason = decode_reason(payload)?,
                METADATA => message.metadata = Match::decode_entries(payload.rest(), false)?,
                USERDATA => message.userdata = payload.rest().to_vec(),
                CONTINUATION => message.continuation = Some(Continuation::decode(aligned(payload)?, version)?),
                _ if resume => return Err(unknown_property(kind)),
                _ => {}
            }
            Ok(())
        })?;
        message.packet = packet.ok_or(Error::OFPBRC_BAD_LEN)?;
        Ok(if total_len == 0 { message } else { message.with_total_len(total_len) })
    }

    pub(super) fn encode_properties(&self, version: Version, writer: &mut Writer) {
        /// The message's headers, the packet's property header and padding, and the property for its full length.
        const OVERHEAD: usize = 16 + 4 + 7 + 8;
        let rest = &mut Writer::new();
        if let Some(buffer) = self.buffer {
            property(rest, BUFFER_ID, |writer| writer.u32(buffer));
        }
        property(rest, TABLE_ID, |writer| writer.u8(self.table.0));
        if let Some(cookie) = self.cookie {
            property(rest, COOKIE, |writer| writer.zeros(4).u64(cookie));
        }
        property(rest, REASON, |writer| writer.u8(reason_number(self.reason, version)));
        property(rest, METADATA, |writer| {
            self.metadata.encode_entries(writer, version.max(Version::Of12));
            writer
        });
        if let Some(continuation) = &self.continuation {
            property(rest, CONTINUATION, |writer| continuation.encode(version, writer.zeros(4)));
        }
        if !self.userdata.is_empty() {
            property(rest, USERDATA, |writer| writer.bytes(&self.userdata));
        }
        let packet = &self.packet[..self.packet.len().min(MAX_MESSAGE_LEN.saturating_sub(OVERHEAD + rest.len()))];
        property(writer, PACKET, |writer| writer.bytes(packet));
        if self.full_len() as usize != packet.len() {
            property(writer, FULL_LEN, |writer| writer.u32(self.full_len()));
        }
        writer.bytes(rest.as_slice());
    }
}

carry::choice!(PacketInFormat { 0 = Standard, 1 = Nxt, 2 = Nxt2 });
