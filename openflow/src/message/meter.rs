//! Meters: changes, descriptions, statistics and features.

use std::time::Duration;

use bitflags::bitflags;

use super::parts::{Counts, decode_duration, encode_duration, entry, list, numbered};
use crate::{Error, MeterId, Reader, Writer};

bitflags! {
    /// A meter's unit and options.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MeterFlags: u16 {
        const KBPS = 1 << 0;
        const PKTPS = 1 << 1;
        const BURST = 1 << 2;
        const STATS = 1 << 3;
    }
}

/// What a band does to traffic above its rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BandType {
    Drop,
    /// Raises the drop precedence by this many levels.
    DscpRemark(u8),
}

/// One rate of a meter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Band {
    pub kind: BandType,
    pub rate: u32,
    pub burst_size: u32,
}

/// A meter's definition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Meter {
    pub id: MeterId,
    pub flags: MeterFlags,
    pub bands: Vec<Band>,
}

/// What a [`MeterMod`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MeterCommand {
    Add,
    Modify,
    Delete,
}

/// A change to the meter table. The switch checks the ID, and that there is a unit and a band.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MeterMod {
    pub command: MeterCommand,
    pub meter: Meter,
}

/// A meter's use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MeterStats {
    pub id: MeterId,
    pub flows: u32,
    pub counts: Counts,
    pub duration: Duration,
    pub bands: Vec<Counts>,
}

/// What meters can do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MeterFeatures {
    pub max_meters: u32,
    /// Drop 2, DSCP remark 4.
    pub band_types: u32,
    pub capabilities: MeterFlags,
    pub max_bands: u8,
    pub max_colors: u8,
}

const DROP: u16 = 1;
const DSCP_REMARK: u16 = 2;

impl Band {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let mut band = entry(reader, 2)?;
        let (kind, _length, rate, burst_size) = (band.u16()?, band.u16()?, band.u32()?, band.u32()?);
        let [precedence, ..] = band.array::<4>()?;
        let kind = match kind {
            DROP => BandType::Drop,
            DSCP_REMARK => BandType::DscpRemark(precedence),
            _ => return Err(Error::OFPMMFC_BAD_BAND),
        };
        Ok(Self { kind, rate, burst_size })
    }

    fn encode(self, writer: &mut Writer) {
        let (kind, precedence) = match self.kind {
            BandType::Drop => (DROP, 0),
            BandType::DscpRemark(precedence) => (DSCP_REMARK, precedence),
        };
        writer.u16(kind).u16(16).u32(self.rate).u32(self.burst_size).u8(precedence).zeros(3);
    }
}

impl Meter {
    fn decode_fields(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (flags, id) = (MeterFlags::from_bits_retain(reader.u16()?), MeterId(reader.u32()?));
        Ok(Self { id, flags, bands: list(reader, Band::decode)? })
    }

    fn encode_fields(&self, writer: &mut Writer) {
        writer.u16(self.flags.bits()).u32(self.id.0);
        self.bands.iter().for_each(|band| band.encode(writer));
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let mut meter = entry(reader, 0)?;
        meter.skip(2)?;
        Self::decode_fields(&mut meter)
    }

    pub(super) fn encode(&self, writer: &mut Writer) {
        let start = writer.len();
        self.encode_fields(writer.u16(0));
        writer.set_length(start, start);
    }
}

impl MeterMod {
    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        const COMMANDS: [MeterCommand; 3] = [MeterCommand::Add, MeterCommand::Modify, MeterCommand::Delete];
        let command = numbered(&COMMANDS, reader.u16()?, Error::OFPMMFC_BAD_COMMAND)?;
        if command == MeterCommand::Delete {
            reader.skip(2)?;
            return Ok(Self { command, meter: Meter { id: MeterId(reader.u32()?), ..Meter::default() } });
        }
        let meter = Meter::decode_fields(reader)?;
        if meter.flags.contains(MeterFlags::KBPS | MeterFlags::PKTPS) {
            return Err(Error::OFPMMFC_BAD_FLAGS);
        }
        Ok(Self { command, meter })
    }

    pub(super) fn encode(&self, writer: &mut Writer) {
        self.meter.encode_fields(writer.u16(self.command as u16));
    }
}

impl MeterStats {
    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let reader = &mut entry(reader, 4)?;
        let id = MeterId(reader.u32()?);
        reader.skip(8)?;
        let (flows, counts) = (reader.u32()?, Counts::decode(reader)?);
        let duration = decode_duration(reader)?.unwrap_or_default();
        Ok(Self { id, flows, counts, duration, bands: list(reader, Counts::decode)? })
    }

    pub(super) fn encode(&self, writer: &mut Writer) {
        let start = writer.len();
        self.counts.encode(writer.u32(self.id.0).zeros(8).u32(self.flows));
        encode_duration(writer, Some(self.duration));
        self.bands.iter().for_each(|band| band.encode(writer));
        writer.set_length(start + 4, start);
    }
}

impl MeterFeatures {
    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (max_meters, band_types) = (reader.u32()?, reader.u32()?);
        reader.skip(2)?;
        let capabilities = MeterFlags::from_bits_retain(reader.u16()?);
        Ok(Self { max_meters, band_types, capabilities, max_bands: reader.u8()?, max_colors: reader.u8()? })
    }

    pub(super) fn encode(self, writer: &mut Writer) {
        writer.u32(self.max_meters).u32(self.band_types).u32(self.capabilities.bits().into());
        writer.u8(self.max_bands).u8(self.max_colors).zeros(2);
    }
}
