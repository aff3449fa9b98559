//! The tables for a successor: all of them, then what has changed since, and last their counters.

use std::sync::Arc;

use hashbrown::HashMap;
use openflow::message::{FragmentMode, GroupCommand, GroupMod, Message, MeterCommand, MeterMod};
use openflow::{Error, FlowRemovedReason, GroupId, MeterId, Reader, Stored, TableId};

use super::restore::{MALFORMED, MAX_COUNT, last_entries, take_request};
use super::{RestoreError, Restored, SavedTables, kind};
use crate::config::ControlMode;
use crate::counters::Counters;
use crate::tables::{Rule, SharedStore, Store};
use crate::time::{AtomicMoment, Moment};

/// The flows that have come from a predecessor, by serial number.
#[derive(Default)]
pub(crate) struct Imported(HashMap<u64, Arc<Rule>>);

impl SharedStore {
    /// Writes what has changed since `sent`, and brings that up to date.
    pub fn export(&self, mode: ControlMode, fragments: FragmentMode, sent: &mut SavedTables, out: &mut carry::Writer) {
        let mut tables = self.save(mode, fragments);
        tables.origin = Some(out.origin.into());
        // Settings are rarely changed, and may bear on every flow.
        let earlier = Some(std::mem::take(sent)).filter(|sent| sent.settings == tables.settings).unwrap_or_default();
        out.put(&self.read(|store, _, _| store.next_serial));
        // Writing to memory does not fail.
        out.section(|out| drop(tables.write_changes(&earlier, &mut out.bytes)));
        *sent = tables;
    }

    /// The counters must be current.
    pub fn export_counters(&self, out: &mut carry::Writer) {
        let tables = self.read(|_, tables, _| tables.clone());
        let used = tables.flows.iter().filter(|(_, table)| table.matched.packets() + table.missed.packets() > 0);
        out.list(used, |out, (id, table)| _ = out.put(&id.0).put(&*table.matched).put(&*table.missed));
        let flows = tables.flows.values().flat_map(|table| table.classifier.iter()).filter(|rule| !rule.is_hidden());
        out.list(flows.filter(|rule| rule.counters.packets() > 0 || !rule.is_permanent()), |out, rule| {
            out.put(&rule.serial).put(&*rule.counters).put(&rule.modified.get());
        });
        out.list(&tables.groups, |out, (id, group)| {
            out.put(&id.0).put(&*group.counters).list(&group.bucket_counters, |out, bucket| _ = out.put(&**bucket));
        });
        out.list(&tables.meters, |out, (id, meter)| {
            _ = out.put(&id.0).section(|out| meter.limiter.export_counters(out))
        });
    }

    pub fn import_counters(&self, imported: &Imported, input: &mut carry::Reader<'_>) -> carry::Result<()> {
        let tables = self.read(|_, tables, _| tables.clone());
        for (id, matched, missed) in input.get::<Vec<_>>()? {
            if let Some(table) = tables.flows.get(&TableId(id)) {
                table.matched.add(&matched);
                table.missed.add(&missed);
            }
        }
        input.list(|input| {
            let (serial, counters, modified): (u64, _, _) = input.get()?;
            if let Some(rule) = imported.0.get(&serial) {
                rule.counters.add(&counters);
                rule.modified.advance(modified);
            }
            Ok(())
        })?;
        for (id, counters, buckets) in input.get::<Vec<(_, _, Vec<_>)>>()? {
            if let Some(group) = tables.groups.get(&GroupId(id)) {
                group.counters.add(&counters);
                group.bucket_counters.iter().zip(&buckets).for_each(|(ours, theirs)| ours.add(theirs));
            }
        }
        input.list(|input| {
            let (meter, mut counters) = (tables.meters.get(&MeterId(input.get()?)), input.section()?);
            meter.map_or(Ok(()), |meter| meter.limiter.import_counters(&mut counters))
        })
    }
}

impl Store {
    /// Applies one export. The fragment mode stays `fragments` unless that says otherwise.
    pub fn import(
        &mut self,
        mode: ControlMode,
        fragments: FragmentMode,
        imported: &mut Imported,
        input: &mut carry::Reader<'_>,
    ) -> Result<Restored, RestoreError> {
        let next_serial = input.get::<u64>().ok().filter(|&serial| serial <= MAX_COUNT).ok_or(RestoreError::Damaged)?;
        let entries = input.section().ok().and_then(|entries| last_entries(entries.rest).ok());
        let entries = entries.ok_or(RestoreError::Damaged)?;
        if let Some(entry) = entries.get(&(kind::BRIDGE, 0)) {
            self.start_restore(entry, mode)?;
            imported.0.clear();
        }
        // A new flow may have the match and priority of one that has gone.
        for ((_, serial), _) in entries.range((kind::FLOW, 0)..=(kind::FLOW, u64::MAX)) {
            imported.0.remove(serial).inspect(|rule| self.remove(rule, FlowRemovedReason::Delete));
        }
        let mut restored = Restored { fragments, ..Restored::default() };
        self.is_restoring = true;
        for (name, value) in entries {
            let result = self.import_entry(name, &mut Reader::new(value), input.origin.into(), imported, &mut restored);
            restored.note(result);
        }
        self.is_restoring = false;
        self.next_serial = self.next_serial.max(next_serial);
        Ok(restored)
    }

    fn import_entry(
        &mut self,
        (kind, key): (u8, u64),
        value: &mut Reader<'_>,
        origin: Moment,
        imported: &mut Imported,
        restored: &mut Restored,
    ) -> Result<(), Error> {
        let time = |value: &mut Reader<'_>| value.u64().map(|offset| Moment::at_offset(origin, offset));
        let id = || u32::try_from(key).map_err(|_| MALFORMED);
        match (kind, value.is_empty()) {
            (kind::BRIDGE, false) => self.restore_bridge(value, restored)?,
            (kind::TABLE, false) => self.restore_table(value)?,
            (kind::METER, true) => self.delete_meters(MeterId(id()?)),
            (kind::METER, false) => {
                let Message::MeterMod(MeterMod { meter, .. }) = take_request(value)? else { return Err(MALFORMED) };
                let is_known = self.tables.meters.contains_key(&meter.id);
                let command = if is_known { MeterCommand::Modify } else { MeterCommand::Add };
                self.meter_mod(&MeterMod { command, meter }, time(value)?)?;
            }
            (kind::GROUP, true) => self.delete_groups(GroupId(id()?)),
            (kind::GROUP, false) => {
                let request = GroupMod { command: GroupCommand::AddOrModify, group: Stored::load(value)? };
                self.group_mod(&request, time(value)?)?;
            }
            (kind::FLOW, true) => {}
            (kind::FLOW, false) => {
                let rule = self.restore_flow(key, value, origin, |rule, value| {
                    (rule.created, rule.modified) = (time(value)?, AtomicMoment::new(time(value)?));
                    rule.counters = Arc::new(Counters::idle_since(time(value)?));
                    Ok(())
                })?;
                imported.0.insert(key, rule);
            }
            _ => return Err(MALFORMED),
        }
        Ok(())
    }
}
