//! The bodies of a dump's entries and of flow-removed messages.

use std::borrow::Cow;

use super::statistics::{decode_duration, encode_duration};
use super::{FlowFlags, FlowRemoved, FlowRemovedReason, FlowStats, Statistics};
use crate::action::{decode_instructions, encode_instructions};
use crate::{Error, Match, Protocol, Reader, TableId, Version, Writer};

/// Nicira sends an age plus one, so that zero can mean unknown.
fn encode_age(age: Option<u32>) -> u16 {
    age.map_or(0, |age| u16::try_from(age.saturating_add(1)).unwrap_or(u16::MAX))
}

fn decode_age(age: u16) -> Option<u32> {
    age.checked_sub(1).map(u32::from)
}

/// A counter as a statistic, which is left out if unknown.
fn known(count: u64) -> Option<u64> {
    Some(count).filter(|&count| count != u64::MAX)
}

impl FlowStats<'_> {
    /// Reads one entry.
    pub fn decode(reader: &mut Reader<'_>, protocol: Protocol) -> Result<FlowStats<'static>, Error> {
        let version = protocol.version();
        let length = usize::from(reader.u16()?).checked_sub(2).ok_or(Error::OFPBRC_BAD_LEN)?;
        let body = &mut reader.sub(length)?;
        let mut entry = FlowStats::default();
        body.skip(if version == Version::Of15 { 2 } else { 0 })?;
        entry.table = TableId(body.array::<2>()?[0]);
        let early_match = version == Version::Of10 && !protocol.is_nxm();
        let early_match = early_match.then(|| Match::decode_loose(body, version)).transpose()?;
        if version < Version::Of15 {
            entry.duration = decode_duration(body)?;
        }
        (entry.priority, entry.idle_timeout, entry.hard_timeout) = (body.u16()?, body.u16()?, body.u16()?);
        // Two or three words, whose meaning depends on the protocol.
        let words = [body.u16()?, body.u16()?, if version < Version::Of15 { body.u16()? } else { 0 }];
        if protocol.is_nxm() {
            (entry.idle_age, entry.hard_age) = (decode_age(words[1]), decode_age(words[2]));
        } else if version >= Version::Of13 {
            entry.flags = FlowFlags::from_wire(words[0], version)?;
            entry.importance = if version >= Version::Of14 { words[1] } else { 0 };
        }
        entry.cookie = body.u64()?;
        if version < Version::Of15 {
            (entry.packets, entry.bytes) = (body.u64()?, body.u64()?);
        }
        entry.matching = Cow::Owned(match early_match {
            Some(matching) => matching,
            None if protocol.is_nxm() => Match::decode_nxm(body, words[0].into())?,
            None => Match::decode(body, version)?,
        });
        if version == Version::Of15 {
            let statistics = Statistics::decode(body)?;
            (entry.duration, entry.idle_age) = (statistics.duration.unwrap_or_default(), statistics.idle_age);
            (entry.packets, entry.bytes) =
                (statistics.packets.unwrap_or(u64::MAX), statistics.bytes.unwrap_or(u64::MAX));
        }
        entry.actions = Cow::Owned(decode_instructions(body.rest(), version)?.into_vec());
        Ok(entry)
    }

    /// Writes one entry.
    pub fn encode(&self, writer: &mut Writer, protocol: Protocol) {
        let (version, start) = (protocol.version(), writer.len());
        writer.zeros(if version == Version::Of15 { 4 } else { 2 }).u8(self.table.0).u8(0);
        if version == Version::Of10 && !protocol.is_nxm() {
            self.matching.encode(writer, version);
        }
        if version < Version::Of15 {
            encode_duration(writer, self.duration);
        }
        let at = writer.u16(self.priority).u16(self.idle_timeout).u16(self.hard_timeout).len();
        let flags = if version >= Version::Of13 { self.flags.to_wire(version) } else { 0 };
        let importance = if version >= Version::Of14 { self.importance } else { 0 };
        if protocol.is_nxm() {
            writer.u16(0).u16(encode_age(self.idle_age)).u16(encode_age(self.hard_age));
            let length = self.matching.encode_nxm(writer.u64(self.cookie).u64(self.packets).u64(self.bytes));
            writer.set_u16(at, length);
        } else if version == Version::Of15 {
            self.matching.encode(writer.u16(flags).u16(importance).u64(self.cookie), version);
            let (duration, packets, bytes) = (Some(self.duration), known(self.packets), known(self.bytes));
            Statistics { duration, idle_age: self.idle_age, flow_count: None, packets, bytes }.encode(writer);
        } else {
            writer.u16(flags).u16(importance).u16(0).u64(self.cookie).u64(self.packets).u64(self.bytes);
            if version > Version::Of10 {
                self.matching.encode(writer, version);
            }
        }
        encode_instructions(&self.actions, writer, version);
        writer.set_length(start, start);
    }
}

impl FlowRemovedReason {
    const ALL: [Self; 6] =
        [Self::IdleTimeout, Self::HardTimeout, Self::Delete, Self::GroupDelete, Self::MeterDelete, Self::Eviction];

    pub fn name(self) -> &'static str {
        ["idle", "hard", "delete", "group_delete", "meter_delete", "eviction"][self as usize]
    }

    pub fn from_wire(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number)).copied()
    }

    pub fn to_wire(self, version: Version) -> u8 {
        let last = match version {
            Version::Of10 => Self::Delete,
            Version::Of11 | Version::Of12 | Version::Of13 => Self::GroupDelete,
            _ => Self::Eviction,
        };
        (if self as u8 <= last as u8 { self } else { Self::Delete }) as u8
    }
}

impl FlowRemoved {
    /// Reads the body, to its end.
    pub fn decode(reader: &mut Reader<'_>, protocol: Protocol) -> Result<Self, Error> {
        let version = protocol.version();
        let reason = |number| FlowRemovedReason::from_wire(number).ok_or(Error::NXBRC_BAD_REASON);
        let mut removed = Self::default();
        if version == Version::Of15 {
            (removed.table, removed.reason, removed.priority) =
                (TableId(reader.u8()?), reason(reader.u8()?)?, reader.u16()?);
            (removed.idle_timeout, removed.hard_timeout, removed.cookie) =
                (reader.u16()?, reader.u16()?, reader.u64()?);
            removed.matching = Match::decode(reader, version)?;
            let statistics = Statistics::decode(reader)?;
            removed.duration = statistics.duration.unwrap_or_default();
            (removed.packets, removed.bytes) =
                (statistics.packets.unwrap_or(u64::MAX), statistics.bytes.unwrap_or(u64::MAX));
            return Ok(removed);
        }
        if version == Version::Of10 && !protocol.is_nxm() {
            removed.matching = Match::decode_loose(reader, version)?;
        }
        (removed.cookie, removed.priority, removed.reason) = (reader.u64()?, reader.u16()?, reason(reader.u8()?)?);
        let table = reader.u8()?;
        (removed.duration, removed.idle_timeout) = (decode_duration(reader)?, reader.u16()?);
        let word = reader.u16()?;
        (removed.packets, removed.bytes) = (reader.u64()?, reader.u64()?);
        if version > Version::Of10 {
            (removed.table, removed.hard_timeout, removed.matching) =
                (TableId(table), word, Match::decode(reader, version)?);
        } else if protocol.is_nxm() {
            // Nicira sends the table plus one, so that zero can mean unknown.
            (removed.table, removed.matching) =
                (TableId(table.wrapping_sub(1)), Match::decode_nxm(reader, word.into())?);
        } else {
            removed.table = TableId::ALL;
        }
        reader.finish().map(|()| removed)
    }

    pub fn encode(&self, writer: &mut Writer, protocol: Protocol) {
        let version = protocol.version();
        let reason = self.reason.to_wire(version);
        if version == Version::Of15 {
            writer.u8(self.table.0).u8(reason).u16(self.priority).u16(self.idle_timeout).u16(self.hard_timeout);
            self.matching.encode(writer.u64(self.cookie), version);
            let (duration, packets, bytes) = (Some(self.duration), known(self.packets), known(self.bytes));
            return Statistics { duration, packets, bytes, ..Statistics::default() }.encode(writer);
        }
        let (table, hard_timeout) = match version {
            Version::Of10 if protocol.is_nxm() => (self.table.0.wrapping_add(1), 0),
            Version::Of10 => {
                self.matching.encode(writer, version);
                (0, 0)
            }
            _ => (self.table.0, self.hard_timeout),
        };
        writer.u64(self.cookie).u16(self.priority).u8(reason).u8(table);
        let at = encode_duration(writer, self.duration).u16(self.idle_timeout).len();
        writer.u16(hard_timeout).u64(self.packets).u64(self.bytes);
        if protocol.is_nxm() {
            let length = self.matching.encode_nxm(writer);
            writer.set_u16(at, length);
        } else if version > Version::Of10 {
            self.matching.encode(writer, version);
        }
    }
}
