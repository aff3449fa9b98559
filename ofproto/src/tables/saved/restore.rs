//! Rebuilds the tables from their entries. What the switch once accepted is not judged again.

use std::collections::BTreeMap;
use std::sync::Arc;

use openflow::message::{GroupCommand, GroupMod, Header, Message, TableMod};
use openflow::{Error, FlowFlags, FlowMod, Protocol, Reader, Stored, TableId};

use super::{FORMAT, FRAGMENT_MODES, MISSES, RestoreError, Restored, kind};
use crate::config::ControlMode;
use crate::dependency::DependsOn;
use crate::tables::{Rule, Store, VISIBLE_TABLES};
use crate::time::Moment;

/// The kind, key and length before each value.
const ENTRY_HEADER: usize = 13;
/// No switch counts this far, and counting on from it cannot overflow.
pub(super) const MAX_COUNT: u64 = 1 << 62;
pub(super) const MALFORMED: Error = Error::OFPBRC_BAD_TYPE;

/// The last value of each kind and key, which is empty for what was deleted.
pub(super) fn last_entries(bytes: &[u8]) -> Result<BTreeMap<(u8, u64), &[u8]>, Error> {
    let (mut reader, mut entries) = (Reader::new(bytes), BTreeMap::new());
    while !reader.is_empty() {
        let (name, length) = ((reader.u8()?, reader.u64()?), reader.u32()?);
        entries.insert(name, reader.take(length as usize)?);
    }
    Ok(entries)
}

pub(super) fn take_request(reader: &mut Reader<'_>) -> Result<Message, Error> {
    let header = Header::peek(reader.peek()).ok_or(MALFORMED)?;
    Message::decode(reader.take(header.length)?, Protocol::Of15)
}

fn take_choice<T: Copy>(reader: &mut Reader<'_>, choices: &[T]) -> Result<T, Error> {
    choices.get(usize::from(reader.u8()?)).copied().ok_or(MALFORMED)
}

impl Store {
    /// Replaces the tables with saved ones, unless those are from another mode and so were due to be flushed.
    pub fn restore(&mut self, bytes: &[u8], mode: ControlMode, now: Moment) -> Result<Restored, RestoreError> {
        let mut entries = last_entries(bytes).map_err(|_| RestoreError::Damaged)?;
        entries.retain(|_, value| !value.is_empty());
        self.start_restore(entries.get(&(kind::BRIDGE, 0)).ok_or(RestoreError::Damaged)?, mode)?;
        let mut restored = Restored::default();
        self.is_restoring = true;
        for ((kind, key), value) in entries {
            restored.live_bytes += ENTRY_HEADER + value.len();
            let value = &mut Reader::new(value);
            let result = match kind {
                kind::BRIDGE => self.restore_bridge(value, &mut restored),
                kind::TABLE => self.restore_table(value),
                kind::METER => self.restore_meter(value, now),
                kind::GROUP => Stored::load(value)
                    .and_then(|group| self.group_mod(&GroupMod { command: GroupCommand::Add, group }, now)),
                kind::FLOW => self.restore_flow(key, value, now, |_, _| Ok(())).map(drop),
                _ => Err(MALFORMED),
            };
            restored.note(result);
        }
        self.is_restoring = false;
        Ok(restored)
    }

    /// Clears the tables if the bridge's entry suits them.
    pub(super) fn start_restore(&mut self, entry: &[u8], mode: ControlMode) -> Result<(), RestoreError> {
        let &[high, low, saved_mode] = entry.first_chunk().ok_or(RestoreError::Damaged)?;
        match u16::from_be_bytes([high, low]) {
            FORMAT if saved_mode == mode as u8 => self.clear(),
            FORMAT => return Err(RestoreError::OtherMode),
            other => return Err(RestoreError::NewerFormat(other)),
        }
        Ok(())
    }

    pub(super) fn clear(&mut self) {
        self.flush();
        self.delete_orphans();
        self.tlv_table = Arc::default();
        self.touch(DependsOn::Bridge(self.bridge));
    }

    pub(super) fn restore_bridge(&mut self, value: &mut Reader<'_>, restored: &mut Restored) -> Result<(), Error> {
        value.skip(3)?;
        restored.fragments = take_choice(value, &FRAGMENT_MODES)?;
        let Message::TlvTableMod(request) = take_request(value)? else { return Err(MALFORMED) };
        self.tlv_table_mod(&request)
    }

    pub(super) fn restore_table(&mut self, value: &mut Reader<'_>) -> Result<(), Error> {
        let miss = take_choice(value, &MISSES)?;
        let Message::TableMod(request) = take_request(value)? else { return Err(MALFORMED) };
        self.table_mod(&TableMod { miss, ..request })?;
        let name = value.string(value.remaining())?;
        self.policies.entry(request.table).or_default().requested_name = Some(name).filter(|name| !name.is_empty());
        Ok(())
    }

    fn restore_meter(&mut self, value: &mut Reader<'_>, now: Moment) -> Result<(), Error> {
        let Message::MeterMod(request) = take_request(value)? else { return Err(MALFORMED) };
        self.meter_mod(&request, now)
    }

    /// `complete` may read what follows the flow's definition.
    pub(super) fn restore_flow(
        &mut self,
        serial: u64,
        value: &mut Reader<'_>,
        now: Moment,
        complete: impl FnOnce(&mut Rule, &mut Reader<'_>) -> Result<(), Error>,
    ) -> Result<Arc<Rule>, Error> {
        let (table, priority, age) = (TableId(value.u8()?), value.u16()?, value.u64()?);
        let mut request = FlowMod {
            priority,
            new_cookie: Some(value.u64()?),
            flags: FlowFlags(value.u8()?),
            importance: value.u16()?,
            idle_timeout: value.u16()?,
            hard_timeout: value.u16()?,
            matching: Stored::load(value)?,
            actions: Stored::load(value)?,
            ..FlowMod::default()
        };
        if serial.max(age) > MAX_COUNT {
            return Err(MALFORMED);
        }
        self.next_serial = self.next_serial.max(serial + 1);
        let mut rule = Rule::requested(serial, table, &mut request, now);
        complete(&mut rule, value)?;
        let rule = self.restore_rule(rule)?;
        self.table_mut(table).into_iter().for_each(|table| table.classifier.set_age(&rule.matcher, age));
        Ok(rule)
    }

    /// A table's `flow_limit` is no obstacle: it refuses new flows, and removes no permanent one.
    pub(super) fn restore_rule(&mut self, mut rule: Rule) -> Result<Arc<Rule>, Error> {
        if rule.table.0 >= VISIBLE_TABLES {
            return Err(Error::OFPFMFC_BAD_TABLE_ID);
        }
        if !self.has_memory(1, 0) {
            return Err(Error::OFPFMFC_TABLE_FULL);
        }
        rule.matcher.bind(&self.tlv_table)?;
        self.check_actions(&rule.actions)?;
        Ok(self.insert(rule))
    }
}
