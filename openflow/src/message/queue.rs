//! Queue settings and counters.

use std::time::Duration;

use super::parts::{decode_duration, encode_duration, entry, properties, property};
use crate::{Error, PortNo, Reader, Version, Writer};

/// Every queue of a port, in a request.
pub const ALL_QUEUES: u32 = u32::MAX;

/// A queue's rates, in tenths of a percent of the port's speed. Above 1000 means disabled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueConfig {
    pub port: PortNo,
    pub queue: u32,
    pub min_rate: Option<u16>,
    pub max_rate: Option<u16>,
}

/// A queue's counters, each of which may be [`UNKNOWN_COUNT`](super::UNKNOWN_COUNT).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueStats {
    pub port: PortNo,
    pub queue: u32,
    pub tx_bytes: u64,
    pub tx_packets: u64,
    pub tx_errors: u64,
    pub duration: Option<Duration>,
}

const MIN_RATE: u16 = 1;
const MAX_RATE: u16 = 2;

impl QueueConfig {
    /// `port` is the reply's, for the versions whose entries do not name theirs.
    pub(super) fn decode(reader: &mut Reader<'_>, version: Version, port: PortNo) -> Result<Self, Error> {
        let names_port = version >= Version::Of12;
        let reader = &mut entry(reader, if names_port { 8 } else { 4 })?;
        let (first, second) = (reader.u32()?, reader.u32()?);
        let (port, queue) = match version {
            Version::Of10 | Version::Of11 => (port, first),
            Version::Of12 | Version::Of13 => (PortNo::from_u32(second).unwrap_or(port), first),
            _ => (PortNo::from_u32(first)?, second),
        };
        reader.skip(if names_port { 8 } else { 0 })?;
        let mut config = Self { port, queue, min_rate: None, max_rate: None };
        properties(reader, |kind, payload| {
            let rate = match kind {
                MIN_RATE => &mut config.min_rate,
                MAX_RATE => &mut config.max_rate,
                _ => return Ok(()),
            };
            payload.skip(if version < Version::Of14 { 4 } else { 0 })?;
            *rate = Some(payload.u16()?).filter(|&rate| rate != u16::MAX);
            Ok(())
        })?;
        Ok(config)
    }

    pub(super) fn encode(&self, version: Version, writer: &mut Writer) {
        let start = writer.len();
        match version {
            Version::Of10 | Version::Of11 => writer.u32(self.queue).zeros(4),
            Version::Of12 | Version::Of13 => writer.u32(self.queue).u32(self.port.to_u32()).zeros(8),
            _ => writer.u32(self.port.to_u32()).u32(self.queue).zeros(8),
        };
        let padding = if version < Version::Of14 { 4 } else { 0 };
        for (kind, rate) in [(MIN_RATE, self.min_rate), (MAX_RATE, self.max_rate)] {
            if let Some(rate) = rate {
                property(writer, kind, |writer| writer.zeros(padding).u16(rate).zeros(padding + 2));
            }
        }
        writer.set_length(start + if version >= Version::Of12 { 8 } else { 4 }, start);
    }
}

/// A port in four bytes, as queue messages have it in every version.
pub(super) fn decode_port(reader: &mut Reader<'_>, version: Version) -> Result<PortNo, Error> {
    PortNo::decode(&mut reader.sub(4)?, version)
}

pub(super) fn encode_port(port: PortNo, version: Version, writer: &mut Writer) -> &mut Writer {
    port.encode(writer, version);
    writer.zeros(if version == Version::Of10 { 2 } else { 0 })
}

impl QueueStats {
    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let reader = if version >= Version::Of14 { &mut entry(reader, 0)? } else { reader };
        reader.skip(if version >= Version::Of14 { 8 } else { 0 })?;
        Ok(Self {
            port: decode_port(reader, version)?,
            queue: reader.u32()?,
            tx_bytes: reader.u64()?,
            tx_packets: reader.u64()?,
            tx_errors: reader.u64()?,
            duration: if version >= Version::Of13 { decode_duration(reader)? } else { None },
        })
    }

    pub(super) fn encode(&self, version: Version, writer: &mut Writer) {
        if version >= Version::Of14 {
            writer.u16(48).zeros(6);
        }
        encode_port(self.port, version, writer).u32(self.queue).u64(self.tx_bytes).u64(self.tx_packets);
        writer.u64(self.tx_errors);
        if version >= Version::Of13 {
            encode_duration(writer, self.duration);
        }
    }
}
