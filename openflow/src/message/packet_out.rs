//! Packets injected by a controller.

use super::NO_BUFFER;
use super::packet_in::decode_buffer;
use crate::action::{decode_actions, encode_actions};
use crate::{Actions, Error, Match, PortNo, Reader, Version, Writer};

/// A packet and the actions to run on it.
#[derive(Clone, Debug, PartialEq)]
pub struct PacketOut {
    pub buffer: Option<u32>,
    /// A physical port, `LOCAL`, `CONTROLLER` or `NONE`.
    pub in_port: PortNo,
    /// Pipeline fields, which need OpenFlow 1.5. `in_port` overrides an input port among them.
    pub metadata: Match,
    pub actions: Actions,
    pub packet: Vec<u8>,
}

impl PacketOut {
    /// Whether a packet may claim to have arrived on `port`.
    pub(super) fn accepts_in_port(port: PortNo) -> bool {
        !port.is_reserved() || matches!(port, PortNo::LOCAL | PortNo::CONTROLLER | PortNo::NONE)
    }

    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let buffer = decode_buffer(reader)?;
        let (in_port, actions_len, metadata);
        if version >= Version::Of15 {
            actions_len = reader.sub(4)?.u16()?;
            metadata = Match::decode_padded(reader, version)?;
            if !metadata.is_pipeline_only() {
                return Err(Error::OFPBRC_PIPELINE_FIELDS_ONLY);
            }
            in_port = metadata.in_port().ok_or(Error::OFPBRC_BAD_PORT)?;
        } else {
            (in_port, actions_len, metadata) = (PortNo::decode(reader, version)?, reader.u16()?, Match::default());
            reader.skip(if version == Version::Of10 { 0 } else { 6 })?;
        }
        let actions = decode_actions(reader.take(actions_len.into())?, version)?;
        if !Self::accepts_in_port(in_port) {
            return Err(Error::OFPBRC_BAD_PORT);
        }
        let packet = if buffer.is_none() { reader.rest().to_vec() } else { Vec::new() };
        Ok(Self { buffer, in_port, metadata, actions, packet })
    }

    /// The input port and the other pipeline fields together.
    pub fn pipeline_fields(&self) -> Match {
        self.metadata.expand().set_in_port(self.in_port).compact()
    }

    pub(super) fn encode(&self, version: Version, writer: &mut Writer) {
        writer.u32(self.buffer.unwrap_or(NO_BUFFER));
        if version < Version::Of15 {
            self.in_port.encode(writer, version);
        }
        let length_at = writer.len();
        match version {
            Version::Of15 => self.pipeline_fields().encode(writer.zeros(4), version),
            _ => _ = writer.zeros(if version == Version::Of10 { 2 } else { 8 }),
        }
        let start = writer.len();
        encode_actions(&self.actions, writer, version);
        writer.set_length(length_at, start).bytes(&self.packet);
    }
}
