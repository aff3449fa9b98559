//! Groups: their definitions, and changes to them.

use std::ops::Range;

use super::MAX_ENTRY_LEN;
use super::parts::{EXPERIMENTER_PROPERTY, entry, list, numbered, properties, property, unknown_property};
use crate::action::{decode_actions, encode_actions};
use crate::{Actions, Error, Field, GroupId, PortNo, Reader, Version, Writer};

/// How a group uses its buckets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum GroupType {
    #[default]
    All,
    Select,
    Indirect,
    FastFailover,
}

/// One alternative or copy within a group.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bucket {
    /// The bucket's position, in versions that carry no ID.
    pub id: u32,
    pub weight: u16,
    pub watch_port: Option<PortNo>,
    pub watch_group: Option<GroupId>,
    pub actions: Actions,
}

/// A field, and the mask of its bits that count.
pub type HashedField = (Field, u128);

/// How a select group picks a bucket.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Selection {
    #[default]
    Default,
    /// A hash of these fields, or of the usual ones if there are none.
    Hash { basis: u64, fields: Vec<HashedField> },
    /// The datapath's hash: the algorithm in the upper half, the basis in the lower.
    DpHash { parameter: u64 },
}

/// A group's definition.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Group {
    pub id: GroupId,
    pub kind: GroupType,
    pub selection: Selection,
    pub buckets: Vec<Bucket>,
}

/// The buckets that an insertion or a removal refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BucketPosition {
    First,
    Last,
    /// For removal only.
    All,
    Id(u32),
}

/// What a [`GroupMod`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupCommand {
    Add,
    Modify,
    AddOrModify,
    Delete,
    InsertBuckets(BucketPosition),
    RemoveBuckets(BucketPosition),
}

/// A change to the group table. Decoding checks all that needs no knowledge of the table.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupMod {
    pub command: GroupCommand,
    pub group: Group,
}

/// The last number that a bucket can have.
pub(crate) const MAX_BUCKET_ID: u32 = 0xffff_ff00;

const NETRONOME_VENDOR: u32 = 0x154d;
/// The number that OVS 2.4 used by mistake, and controllers written for it still do.
const OLD_NETRONOME_VENDOR: u32 = 0x1540;
const SELECTION_SUBTYPE: u32 = 1;
const METHOD_LEN: usize = 16;
const WEIGHT: u16 = 0;
const WATCH_PORT: u16 = 1;
const WATCH_GROUP: u16 = 2;
const ADD_OR_MODIFY: u16 = 0x8000;

/// Whether buckets have IDs and groups have properties. The OpenFlow 1.0 extension borrows 1.5's layout.
pub(super) fn is_extensible(version: Version) -> bool {
    matches!(version, Version::Of10 | Version::Of15)
}

impl GroupType {
    pub const ALL: [Self; 4] = [Self::All, Self::Select, Self::Indirect, Self::FastFailover];

    pub fn name(self) -> &'static str {
        ["all", "select", "indirect", "ff"][self as usize]
    }
}

impl BucketPosition {
    fn from_wire(number: u32) -> Result<Self, Error> {
        match number {
            0xffff_fffd => Ok(Self::First),
            0xffff_fffe => Ok(Self::Last),
            u32::MAX => Ok(Self::All),
            0..=MAX_BUCKET_ID => Ok(Self::Id(number)),
            _ => Err(Error::OFPGMFC_BAD_BUCKET),
        }
    }

    fn to_wire(self) -> u32 {
        match self {
            Self::First => 0xffff_fffd,
            Self::Last => 0xffff_fffe,
            Self::All => u32::MAX,
            Self::Id(number) => number,
        }
    }
}

fn decode_watch_port(reader: &mut Reader<'_>) -> Result<Option<PortNo>, Error> {
    let port = PortNo::from_u32(reader.u32()?).map_err(|_| Error::OFPGMFC_BAD_WATCH)?;
    Ok((port != PortNo::ANY).then_some(port))
}

fn decode_watch_group(reader: &mut Reader<'_>) -> Result<Option<GroupId>, Error> {
    Ok(Some(GroupId(reader.u32()?)).filter(|&group| group != GroupId::ANY))
}

impl Bucket {
    fn decode_fixed(reader: &mut Reader<'_>, version: Version, id: u32) -> Result<Self, Error> {
        let (weight, watch_port, watch_group) =
            (reader.u16()?, decode_watch_port(reader)?, decode_watch_group(reader)?);
        reader.skip(4)?;
        Ok(Self { id, weight, watch_port, watch_group, actions: decode_actions(reader.rest(), version)? })
    }

    fn decode_extensible(reader: &mut Reader<'_>, version: Version, kind: GroupType) -> Result<Self, Error> {
        let (actions_len, id) = (reader.u16()?, reader.u32()?);
        if id > MAX_BUCKET_ID {
            return Err(Error::OFPGMFC_BAD_BUCKET);
        }
        let actions = decode_actions(reader.take(actions_len.into())?, version)?;
        let mut bucket = Self { id, weight: (kind == GroupType::Select).into(), actions, ..Self::default() };
        properties(reader, |kind, payload| {
            match kind {
                WEIGHT => bucket.weight = payload.u16()?,
                WATCH_PORT => bucket.watch_port = decode_watch_port(payload)?,
                WATCH_GROUP => bucket.watch_group = decode_watch_group(payload)?,
                _ => return Err(unknown_property(kind)),
            }
            Ok(())
        })?;
        Ok(bucket)
    }

    fn decode_list(reader: &mut Reader<'_>, version: Version, kind: GroupType) -> Result<Vec<Self>, Error> {
        let mut position = 0;
        let buckets = list(&mut reader.with_error(Error::OFPGMFC_BAD_BUCKET), |reader| {
            let reader = &mut entry(reader, 0)?;
            reader.skip(2)?;
            position += 1;
            if is_extensible(version) {
                Self::decode_extensible(reader, version, kind)
            } else {
                Self::decode_fixed(reader, version, position - 1)
            }
        })?;
        let mut ids = hashbrown::HashSet::new();
        if buckets.iter().all(|bucket| ids.insert(bucket.id)) { Ok(buckets) } else { Err(Error::OFPGMFC_BAD_BUCKET) }
    }

    fn encode(&self, version: Version, kind: GroupType, writer: &mut Writer) {
        let start = writer.len();
        if is_extensible(version) {
            encode_actions(&self.actions, writer.u32(0).u32(self.id), version);
            writer.set_length(start + 2, start + 8);
            if kind == GroupType::Select || self.weight != 0 {
                property(writer, WEIGHT, |writer| writer.u16(self.weight).zeros(2));
            }
            if let Some(port) = self.watch_port {
                property(writer, WATCH_PORT, |writer| writer.u32(port.to_u32()));
            }
            if let Some(group) = self.watch_group {
                property(writer, WATCH_GROUP, |writer| writer.u32(group.0));
            }
        } else {
            writer.u16(0).u16(self.weight).u32(self.watch_port.unwrap_or(PortNo::ANY).to_u32());
            encode_actions(&self.actions, writer.u32(self.watch_group.unwrap_or(GroupId::ANY).0).zeros(4), version);
        }
        writer.set_length(start, start);
    }
}

impl Selection {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        reader.skip(4)?;
        let (method, parameter) = (reader.string(METHOD_LEN)?, reader.u64()?);
        let mut fields = list(reader, |reader| {
            let field = Field::decode(reader)?;
            Ok((field, reader.uint(field.bytes())?))
        })?;
        fields.sort_unstable();
        if fields.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(Error::OFPBMC_DUP_FIELD);
        }
        match method.as_str() {
            "hash" => Ok(Self::Hash { basis: parameter, fields }),
            "dp_hash" if fields.is_empty() => Ok(Self::DpHash { parameter }),
            _ => Err(Error::OFPBPC_BAD_VALUE),
        }
    }

    /// The method's name, parameter and fields, unless it is the default.
    pub fn parts(&self) -> Option<(&'static str, u64, &[HashedField])> {
        match self {
            Self::Default => None,
            Self::Hash { basis, fields } => Some(("hash", *basis, fields)),
            Self::DpHash { parameter } => Some(("dp_hash", *parameter, &[])),
        }
    }

    fn encode(&self, version: Version, writer: &mut Writer) {
        let Some((method, parameter, fields)) = self.parts() else { return };
        property(writer, EXPERIMENTER_PROPERTY, |writer| {
            writer.u32(NETRONOME_VENDOR).u32(SELECTION_SUBTYPE).zeros(4).string(method, METHOD_LEN).u64(parameter);
            for &(field, mask) in fields {
                field.encode_entry(writer, version, mask, None);
            }
            writer
        });
    }
}

impl Group {
    /// The runs of buckets that each fit one message of `version`, as a description or as a change. There is at least one.
    fn runs(&self, version: Version) -> Vec<Range<usize>> {
        let (mut runs, mut scratch, mut first) = (Vec::new(), Writer::new(), 0);
        self.with_buckets(0..0).encode(version, &mut scratch);
        let head = scratch.len();
        for (index, bucket) in self.buckets.iter().enumerate() {
            let start = scratch.len();
            bucket.encode(version, self.kind, &mut scratch);
            if scratch.len() > MAX_ENTRY_LEN && index > first {
                runs.push(first..index);
                first = index;
                scratch.truncate(head + scratch.len() - start);
            }
        }
        runs.push(first..self.buckets.len());
        runs
    }

    fn with_buckets(&self, range: Range<usize>) -> Self {
        Self { buckets: self.buckets[range].to_vec(), selection: self.selection.clone(), ..*self }
    }

    /// The group as one or more with its ID, each with as many of its buckets as fit a message of `version`.
    pub fn pieces(&self, version: Version) -> impl Iterator<Item = Self> {
        self.runs(version).into_iter().map(|run| self.with_buckets(run))
    }

    /// The OpenFlow 1.5 requests that make the group: an addition, and insertions of the buckets that do not fit it.
    pub fn additions(&self) -> impl Iterator<Item = GroupMod> {
        let commands = std::iter::repeat(GroupCommand::InsertBuckets(BucketPosition::Last));
        let commands = std::iter::once(GroupCommand::Add).chain(commands);
        commands.zip(self.pieces(Version::Of15)).map(|(command, group)| GroupMod { command, group })
    }

    /// All that follows the first two bytes of a change or a description, and the word that a change uses for its
    /// bucket position.
    fn decode_fields(reader: &mut Reader<'_>, version: Version) -> Result<(Self, u32), Error> {
        let kind = numbered(&GroupType::ALL, reader.array::<2>()?[0], Error::OFPGMFC_BAD_TYPE)?;
        let mut group = Self { id: GroupId(reader.u32()?), kind, ..Self::default() };
        if !is_extensible(version) {
            group.buckets = Bucket::decode_list(reader, version, kind)?;
            return Ok((group, u32::MAX));
        }
        let (buckets_len, _padding, position) = (reader.u16()?, reader.u16()?, reader.u32()?);
        group.buckets = Bucket::decode_list(&mut reader.sub(buckets_len.into())?, version, kind)?;
        properties(reader, |property, payload| {
            if property != EXPERIMENTER_PROPERTY || !matches!(payload.u32()?, NETRONOME_VENDOR | OLD_NETRONOME_VENDOR) {
                return Err(unknown_property(property));
            }
            if payload.u32()? != SELECTION_SUBTYPE {
                return Err(Error::OFPBPC_BAD_EXP_TYPE);
            }
            if kind != GroupType::Select {
                return Err(Error::OFPBPC_BAD_VALUE);
            }
            Selection::decode(payload).map(|selection| group.selection = selection)
        })?;
        Ok((group, position))
    }

    fn encode_fields(&self, position: u32, version: Version, writer: &mut Writer) {
        let at = writer.u8(self.kind as u8).u8(0).u32(self.id.0).len();
        if is_extensible(version) {
            writer.u32(0).u32(position);
        }
        self.buckets.iter().for_each(|bucket| bucket.encode(version, self.kind, writer));
        if is_extensible(version) {
            self.selection.encode(version, writer.set_length(at, at + 8));
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let reader = &mut entry(reader, 0)?;
        reader.skip(2)?;
        Self::decode_fields(reader, version).map(|(group, _)| group)
    }

    pub(super) fn encode(&self, version: Version, writer: &mut Writer) {
        let start = writer.len();
        self.encode_fields(0, version, writer.u16(0));
        writer.set_length(start, start);
    }
}

impl GroupMod {
    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let command = reader.u16()?;
        let (mut group, position) = Group::decode_fields(reader, version)?;
        let position = BucketPosition::from_wire(position)?;
        let command = match command {
            0 => GroupCommand::Add,
            1 => GroupCommand::Modify,
            2 => GroupCommand::Delete,
            3 if is_extensible(version) => GroupCommand::InsertBuckets(position),
            5 if is_extensible(version) => GroupCommand::RemoveBuckets(position),
            ADD_OR_MODIFY => GroupCommand::AddOrModify,
            _ => return Err(Error::OFPGMFC_BAD_COMMAND),
        };
        let position_fits = match command {
            GroupCommand::InsertBuckets(_) => position != BucketPosition::All,
            GroupCommand::RemoveBuckets(_) => true,
            _ => position == BucketPosition::All,
        };
        if command == GroupCommand::Delete && is_extensible(version) {
            // Open vSwitch minds a deletion's buckets only in the older layout.
            group.buckets.clear();
        }
        let change = Self { command, group };
        if position_fits { change.check().map(|()| change) } else { Err(Error::OFPGMFC_BAD_BUCKET) }
    }

    fn check(&self) -> Result<(), Error> {
        let Group { kind, ref buckets, .. } = self.group;
        match self.command {
            GroupCommand::Delete if !buckets.is_empty() => Err(Error::OFPGMFC_INVALID_GROUP),
            GroupCommand::RemoveBuckets(_) if !buckets.is_empty() => Err(Error::OFPGMFC_BAD_BUCKET),
            // The type that matters to an insertion is the existing group's: the switch calls `check_buckets`.
            GroupCommand::Delete | GroupCommand::RemoveBuckets(_) | GroupCommand::InsertBuckets(_) => Ok(()),
            _ => kind.check_buckets(buckets),
        }
    }

    pub(super) fn encode(&self, version: Version, writer: &mut Writer) -> Result<(), Error> {
        let (command, position) = match self.command {
            GroupCommand::Add => (0, BucketPosition::All),
            GroupCommand::Modify => (1, BucketPosition::All),
            GroupCommand::Delete => (2, BucketPosition::All),
            GroupCommand::AddOrModify => (ADD_OR_MODIFY, BucketPosition::All),
            _ if !is_extensible(version) => return Err(Error::OFPGMFC_BAD_COMMAND),
            GroupCommand::InsertBuckets(position) => (3, position),
            GroupCommand::RemoveBuckets(position) => (5, position),
        };
        self.group.encode_fields(position.to_wire(), version, writer.u16(command));
        Ok(())
    }
}

impl GroupType {
    /// Whether a group of this type may have exactly these buckets.
    pub fn check_buckets(self, buckets: &[Bucket]) -> Result<(), Error> {
        if self == Self::Indirect && buckets.len() != 1 {
            return Err(Error::OFPGMFC_INVALID_GROUP);
        }
        buckets.iter().try_for_each(|bucket| {
            let watches = bucket.watch_port.is_some() || bucket.watch_group.is_some();
            match self {
                Self::Select => Ok(()),
                _ if bucket.weight != 0 => Err(Error::OFPGMFC_INVALID_GROUP),
                Self::All | Self::Indirect if watches => Err(Error::OFPGMFC_WATCH_UNSUPPORTED),
                Self::FastFailover if !watches => Err(Error::OFPGMFC_INVALID_GROUP),
                _ => Ok(()),
            }
        })
    }
}
