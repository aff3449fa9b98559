//! Flow monitors, in their Nicira (1.0 to 1.2), ONF (1.3) and standard (1.4) forms.

use bitflags::bitflags;

use super::parts::{entry, numbered};
use crate::action::{decode_actions, decode_instructions, encode_actions, encode_instructions};
use crate::{Actions, Error, FlowRemovedReason, GroupId, Match, PortNo, Reader, TableId, Version, Writer};

bitflags! {
    /// What a monitor reports.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MonitorFlags: u16 {
        const INITIAL = 1 << 0;
        const ADD = 1 << 1;
        const DELETE = 1 << 2;
        const MODIFY = 1 << 3;
        const ACTIONS = 1 << 4;
        /// The connection's own changes in full, not abbreviated.
        const OWN = 1 << 5;
    }
}

/// What a [`MonitorRequest`] does. Before OpenFlow 1.4 it always adds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MonitorCommand {
    #[default]
    Add,
    Modify,
    Delete,
}

/// Asks to hear of changes to some flows.
#[derive(Clone, Debug, PartialEq)]
pub struct MonitorRequest {
    pub id: u32,
    pub command: MonitorCommand,
    pub flags: MonitorFlags,
    pub table: TableId,
    pub out_port: Option<PortNo>,
    pub out_group: Option<GroupId>,
    pub matching: Match,
}

/// What happened to a flow. Before OpenFlow 1.4, `Initial` is sent as `Added`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowEvent {
    Initial,
    Added,
    Removed(FlowRemovedReason),
    Modified,
}

/// A flow, and what happened to it.
#[derive(Clone, Debug, PartialEq)]
pub struct FlowChange {
    pub event: FlowEvent,
    pub table: TableId,
    pub priority: u16,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub cookie: u64,
    pub matching: Match,
    /// Empty unless the monitor asked for them.
    pub actions: Actions,
}

/// One entry of a monitor's reply.
#[derive(Clone, Debug, PartialEq)]
pub enum FlowUpdate {
    Change(FlowChange),
    /// The connection's own request with this transaction ID took effect.
    Abbreviated(u32),
    Paused,
    Resumed,
}

/// OpenFlow 1.4 names this flag "only own", but Open vSwitch and its tools use it for [`MonitorFlags::OWN`].
const OF14_OWN: u16 = 1 << 6;

/// Writes the match of the Nicira or ONF form, and its length at `length_at`.
fn encode_match(matching: &Match, version: Version, length_at: usize, writer: &mut Writer) {
    let start = writer.len();
    if version == Version::Of13 {
        matching.encode(writer, version);
        writer.as_mut_slice().copy_within(start + 2..start + 4, length_at);
    } else {
        let length = matching.encode_nxm(writer);
        writer.set_u16(length_at, length);
    }
}

fn decode_match(reader: &mut Reader<'_>, version: Version, length: u16) -> Result<Match, Error> {
    if version == Version::Of13 { Match::decode(reader, version) } else { Match::decode_nxm(reader, length.into()) }
}

impl MonitorRequest {
    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        use MonitorCommand::{Add, Delete, Modify};
        let id = reader.u32()?;
        let (mut command, mut out_group) = (Add, GroupId::ANY);
        let (mut flags, out_port, table, matching);
        if version >= Version::Of14 {
            (out_port, out_group) = (PortNo::from_u32(reader.u32()?)?, GroupId(reader.u32()?));
            (flags, table) = (reader.u16()?, reader.u8()?);
            if flags & OF14_OWN != 0 {
                flags = flags & !OF14_OWN | MonitorFlags::OWN.bits();
            }
            command = numbered(&[Add, Modify, Delete], reader.u8()?, Error::OFPMOFC_BAD_COMMAND)?;
            matching = Match::decode(reader, version)?;
        } else {
            flags = reader.u16()?;
            let length;
            (out_port, length) = if version == Version::Of13 {
                let length = reader.u16()?;
                (PortNo::from_u32(reader.u32()?)?, length)
            } else {
                (PortNo(reader.u16()?), reader.u16()?)
            };
            table = reader.u8()?;
            reader.zeros(if version == Version::Of13 { 3 } else { 5 }, Error::NXBRC_MUST_BE_ZERO)?;
            matching = decode_match(reader, version, length)?;
        }
        let events = MonitorFlags::ADD | MonitorFlags::DELETE | MonitorFlags::MODIFY;
        let flags = MonitorFlags::from_bits(flags).filter(|flags| command == Delete || flags.intersects(events));
        Ok(Self {
            id,
            command,
            flags: flags.ok_or(Error::OFPMOFC_BAD_FLAGS)?,
            table: TableId(table),
            out_port: (out_port != PortNo::ANY).then_some(out_port),
            out_group: (out_group != GroupId::ANY).then_some(out_group),
            matching,
        })
    }

    pub(super) fn encode(&self, version: Version, writer: &mut Writer) {
        let (start, out_port, flags) = (writer.len(), self.out_port.unwrap_or(PortNo::ANY), self.flags.bits());
        writer.u32(self.id);
        if version >= Version::Of14 {
            let own = if self.flags.contains(MonitorFlags::OWN) { OF14_OWN } else { 0 };
            writer.u32(out_port.to_u32()).u32(self.out_group.unwrap_or(GroupId::ANY).0);
            writer.u16((self.flags - MonitorFlags::OWN).bits() | own).u8(self.table.0).u8(self.command as u8);
            self.matching.encode(writer, version);
        } else if version == Version::Of13 {
            writer.u16(flags).u16(0).u32(out_port.to_u32()).u8(self.table.0).zeros(3);
            encode_match(&self.matching, version, start + 6, writer);
        } else {
            writer.u16(flags).u16(out_port.0).u16(0).u8(self.table.0).zeros(5);
            encode_match(&self.matching, version, start + 8, writer);
        }
    }
}

// Event numbers in OpenFlow 1.4. The extensions have no initial event, so theirs are one less.
const INITIAL: u16 = 0;
const ADDED: u16 = 1;
const REMOVED: u16 = 2;
const MODIFIED: u16 = 3;
const ABBREVIATED: u16 = 4;
const PAUSED: u16 = 5;
const RESUMED: u16 = 6;

impl FlowChange {
    fn decode(reader: &mut Reader<'_>, version: Version, event: u16) -> Result<Self, Error> {
        let (table, reason, priority, idle_timeout, hard_timeout, cookie, matching);
        if version >= Version::Of14 {
            [table, reason] = reader.array()?;
            (idle_timeout, hard_timeout, priority) = (reader.u16()?, reader.u16()?, reader.u16()?);
            reader.skip(4)?;
            (cookie, matching) = (reader.u64()?, Match::decode(reader, version)?);
        } else {
            [_, reason] = reader.array()?;
            (priority, idle_timeout, hard_timeout) = (reader.u16()?, reader.u16()?, reader.u16()?);
            let length = reader.u16()?;
            [table, _] = reader.array()?;
            (cookie, matching) = (reader.u64()?, decode_match(reader, version, length)?);
        }
        let event = match event {
            INITIAL => FlowEvent::Initial,
            ADDED => FlowEvent::Added,
            MODIFIED => FlowEvent::Modified,
            _ => FlowEvent::Removed(FlowRemovedReason::from_wire(reason).ok_or(Error::NXBRC_BAD_REASON)?),
        };
        let actions = if version >= Version::Of13 {
            decode_instructions(reader.rest(), version)?
        } else {
            decode_actions(reader.rest(), version)?
        };
        Ok(Self { event, table: TableId(table), priority, idle_timeout, hard_timeout, cookie, matching, actions })
    }

    fn encode(&self, version: Version, writer: &mut Writer) {
        let start = writer.len();
        let (event, reason) = match self.event {
            FlowEvent::Initial => (INITIAL, 0),
            FlowEvent::Added => (ADDED, 0),
            FlowEvent::Removed(reason) => (REMOVED, reason.to_wire(version)),
            FlowEvent::Modified => (MODIFIED, 0),
        };
        if version >= Version::Of14 {
            writer.u16(0).u16(event).u8(self.table.0).u8(reason).u16(self.idle_timeout).u16(self.hard_timeout);
            self.matching.encode(writer.u16(self.priority).zeros(4).u64(self.cookie), version);
        } else {
            writer.u16(0).u16(event.saturating_sub(1)).u16(reason.into()).u16(self.priority).u16(self.idle_timeout);
            writer.u16(self.hard_timeout).u16(0).u8(self.table.0).u8(0).u64(self.cookie);
            encode_match(&self.matching, version, start + 12, writer);
        }
        if version >= Version::Of13 {
            encode_instructions(&self.actions, writer, version);
        } else {
            encode_actions(&self.actions, writer, version);
        }
        writer.set_length(start, start);
    }
}

impl FlowUpdate {
    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let reader = &mut entry(reader, 0)?;
        reader.skip(2)?;
        let standard = version >= Version::Of14;
        match reader.u16()?.saturating_add((!standard).into()) {
            event @ INITIAL..=MODIFIED => FlowChange::decode(reader, version, event).map(Self::Change),
            ABBREVIATED => reader.u32().map(Self::Abbreviated),
            PAUSED if standard => Ok(Self::Paused),
            RESUMED if standard => Ok(Self::Resumed),
            _ => Err(Error::NXBRC_FM_BAD_EVENT),
        }
    }

    /// Before OpenFlow 1.4 a pause is a message of its own, so nothing is written for one here.
    pub(super) fn encode(&self, version: Version, writer: &mut Writer) {
        let standard = version >= Version::Of14;
        let (event, xid) = match self {
            Self::Change(change) => return change.encode(version, writer),
            Self::Abbreviated(xid) => (ABBREVIATED - u16::from(!standard), *xid),
            _ if !standard => return,
            Self::Paused => (PAUSED, 0),
            Self::Resumed => (RESUMED, 0),
        };
        writer.u16(8).u16(event).u32(xid);
    }
}
