//! What each flow table can match and do, as OpenFlow 1.3 and later describe it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::parts::{entry, properties, property};
use super::table::{EVICTION, VACANCY_EVENTS};
use super::{ActionKinds, InstructionKinds, TableMiss};
use crate::{Error, Field, OxmHeader, Reader, TableId, Version, Writer};

pub(super) const TABLE_NAME_LEN: usize = 32;

// Each of these is followed by its twin for the table-miss flow, except the two about matching.
const INSTRUCTIONS: u16 = 0;
const NEXT_TABLES: u16 = 2;
const WRITE_ACTIONS: u16 = 4;
const APPLY_ACTIONS: u16 = 6;
const MATCH: u16 = 8;
const WILDCARDS: u16 = 10;
const WRITE_SET_FIELDS: u16 = 12;
const APPLY_SET_FIELDS: u16 = 14;

/// The actions that one instruction may hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ActionFeatures {
    pub actions: ActionKinds,
    pub set_fields: BTreeSet<Field>,
}

/// What a table's flows can do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InstructionFeatures {
    pub instructions: InstructionKinds,
    pub write: ActionFeatures,
    pub apply: ActionFeatures,
}

/// What a table can match and do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableCapabilities {
    pub regular: InstructionFeatures,
    /// For the table-miss flow.
    pub miss: InstructionFeatures,
    pub matchable: BTreeSet<Field>,
    pub maskable: BTreeSet<Field>,
    pub wildcardable: BTreeSet<Field>,
}

/// What a request does with a table's features. Before OpenFlow 1.5 it always replaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TableFeaturesCommand {
    #[default]
    Replace,
    Modify,
    Enable,
    Disable,
}

/// One table's description.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableFeatures {
    pub table: TableId,
    pub command: TableFeaturesCommand,
    pub name: String,
    pub metadata_match: u64,
    pub metadata_write: u64,
    /// OpenFlow 1.1 and 1.2 only.
    pub miss: Option<TableMiss>,
    /// Needs OpenFlow 1.4.
    pub supports_eviction: Option<bool>,
    /// Needs OpenFlow 1.4.
    pub supports_vacancy_events: Option<bool>,
    pub max_entries: u32,
    pub next_tables: Vec<u8>,
    /// `None` if the table-miss flow can go to the same tables.
    pub miss_next_tables: Option<Vec<u8>>,
    /// `None` if the message has no properties. Neighbours that share one `Arc` are encoded faster.
    pub capabilities: Option<Arc<TableCapabilities>>,
}

/// A list of action or instruction headers, as a bitmap of their types.
fn decode_types(reader: &mut Reader<'_>) -> Result<u32, Error> {
    let mut bitmap = 0;
    while !reader.is_empty() {
        let (kind, length) = (reader.u16()?, reader.u16()?);
        reader.skip(usize::from(length).saturating_sub(4))?;
        bitmap |= 1_u32.checked_shl(kind.into()).unwrap_or(0);
    }
    Ok(bitmap)
}

fn encode_types(writer: &mut Writer, bitmap: u32) -> &mut Writer {
    (0..32).filter(|kind| bitmap >> kind & 1 != 0).fold(writer, |writer, kind| writer.u16(kind).u16(4))
}

/// The known fields of a list of headers, and those of them that have the mask bit.
fn decode_fields(reader: &mut Reader<'_>) -> Result<(BTreeSet<Field>, BTreeSet<Field>), Error> {
    let (mut fields, mut maskable) = (BTreeSet::new(), BTreeSet::new());
    while !reader.is_empty() {
        let header = OxmHeader::decode(reader)?;
        if let Some(field) = header.field() {
            fields.insert(field);
            maskable.extend(header.masked.then_some(field));
        }
    }
    Ok((fields, maskable))
}

fn encode_fields(writer: &mut Writer, kind: u16, version: Version, fields: &BTreeSet<Field>, masked: &BTreeSet<Field>) {
    property(writer, kind, |writer| {
        let headers = fields.iter().filter_map(|field| field.header(version, masked.contains(field)));
        headers.for_each(|header| header.encode(writer));
        writer
    });
}

impl InstructionFeatures {
    fn decode_property(&mut self, kind: u16, payload: &mut Reader<'_>, version: Version) -> Result<(), Error> {
        match kind {
            INSTRUCTIONS => self.instructions = InstructionKinds::from_bits_truncate(decode_types(payload)?),
            WRITE_ACTIONS => self.write.actions = ActionKinds::from_wire(decode_types(payload)?, version),
            APPLY_ACTIONS => self.apply.actions = ActionKinds::from_wire(decode_types(payload)?, version),
            WRITE_SET_FIELDS => self.write.set_fields = decode_fields(payload)?.0,
            APPLY_SET_FIELDS => self.apply.set_fields = decode_fields(payload)?.0,
            _ => {}
        }
        Ok(())
    }

    fn encode(&self, miss: bool, version: Version, writer: &mut Writer) {
        let miss = u16::from(miss);
        property(writer, INSTRUCTIONS + miss, |writer| encode_types(writer, self.instructions.to_wire(version)));
        for (features, actions, set_fields) in
            [(&self.write, WRITE_ACTIONS, WRITE_SET_FIELDS), (&self.apply, APPLY_ACTIONS, APPLY_SET_FIELDS)]
        {
            property(writer, actions + miss, |writer| encode_types(writer, features.actions.to_wire(version)));
            encode_fields(writer, set_fields + miss, version, &features.set_fields, &BTreeSet::new());
        }
    }
}

impl TableCapabilities {
    /// A table-miss property that is left out equals its regular twin.
    fn encode(&self, version: Version, writer: &mut Writer) {
        self.regular.encode(false, version, writer);
        if self.miss != self.regular {
            self.miss.encode(true, version, writer);
        }
        encode_fields(writer, MATCH, version, &self.matchable, &self.maskable);
        encode_fields(writer, WILDCARDS, version, &self.wildcardable, &BTreeSet::new());
    }
}

/// The wire form of the last table's capabilities, which the next table usually shares.
#[derive(Default)]
pub(super) struct CapabilitiesCache(Option<Arc<TableCapabilities>>, Writer);

impl TableFeatures {
    /// The fixed part alone, and the properties that follow it.
    pub(super) fn decode_head<'a>(reader: &mut Reader<'a>, version: Version) -> Result<(Self, Reader<'a>), Error> {
        use TableFeaturesCommand::{Disable, Enable, Modify, Replace};
        let mut reader = entry(&mut reader.sub(entry(&mut { *reader }, 0)?.remaining().next_multiple_of(8))?, 0)?;
        let [_, _, table, command, ..] = reader.array::<8>()?;
        if TableId(table) == TableId::ALL {
            return Err(Error::OFPTFFC_BAD_TABLE);
        }
        let command = if version >= Version::Of15 { usize::from(command) } else { 0 };
        let command = *[Replace, Modify, Enable, Disable].get(command).ok_or(Error::OFPTFFC_BAD_COMMAND)?;
        let (name, metadata_match, metadata_write) = (reader.string(TABLE_NAME_LEN)?, reader.u64()?, reader.u64()?);
        let capabilities = reader.u32()?;
        let supports = |flag| (version >= Version::Of14).then_some(capabilities & flag != 0);
        let head = Self {
            table: TableId(table),
            command,
            name,
            metadata_match,
            metadata_write,
            supports_eviction: supports(EVICTION),
            supports_vacancy_events: supports(VACANCY_EVENTS),
            max_entries: reader.u32()?,
            ..Self::default()
        };
        Ok((head, reader))
    }

    pub(super) fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        let (mut table, rest) = Self::decode_head(reader, version)?;
        if rest.is_empty() {
            return Ok(table);
        }
        let mut capabilities = TableCapabilities::default();
        properties(&mut { rest }, |kind, payload| {
            match kind {
                NEXT_TABLES => table.next_tables = payload.rest().to_vec(),
                MATCH => (capabilities.matchable, capabilities.maskable) = decode_fields(payload)?,
                WILDCARDS => capabilities.wildcardable = decode_fields(payload)?.0,
                _ => capabilities.regular.decode_property(kind, payload, version)?,
            }
            Ok(())
        })?;
        capabilities.miss = capabilities.regular.clone();
        properties(&mut { rest }, |kind, payload| match kind ^ 1 {
            NEXT_TABLES => {
                table.miss_next_tables = Some(payload.rest().to_vec()).filter(|next| *next != table.next_tables);
                Ok(())
            }
            twin => capabilities.miss.decode_property(twin, payload, version),
        })?;
        Ok(Self { capabilities: Some(Arc::new(capabilities)), ..table })
    }

    pub(super) fn encode(&self, version: Version, cache: &mut CapabilitiesCache, writer: &mut Writer) {
        let start = writer.len();
        let command = if version >= Version::Of15 { self.command as u8 } else { 0 };
        let flag = |supported, flag| if version >= Version::Of14 && supported == Some(true) { flag } else { 0 };
        writer.u16(0).u8(self.table.0).u8(command).zeros(4).string(&self.name, TABLE_NAME_LEN);
        writer.u64(self.metadata_match).u64(self.metadata_write);
        writer.u32(flag(self.supports_eviction, EVICTION) | flag(self.supports_vacancy_events, VACANCY_EVENTS));
        writer.u32(self.max_entries);
        if let Some(capabilities) = &self.capabilities {
            property(writer, NEXT_TABLES, |writer| writer.bytes(&self.next_tables));
            if let Some(next) = &self.miss_next_tables {
                property(writer, NEXT_TABLES + 1, |writer| writer.bytes(next));
            }
            if cache.0.as_ref() != Some(capabilities) {
                *cache = CapabilitiesCache(Some(capabilities.clone()), Writer::new());
                capabilities.encode(version, &mut cache.1);
            }
            writer.bytes(cache.1.as_slice());
        }
        writer.set_length(start, start);
    }
}
