//! Writes the tables, or what has changed in them.

use std::io::{self, Write};
use std::sync::{Arc, LazyLock};

use imbl::OrdMap;
use openflow::message::{FragmentMode, Message, MeterCommand, MeterMod, TableMod, TlvCommand, TlvTableMod, Vacancy};
use openflow::{Protocol, Stored, TableId, Writer};

use super::{FORMAT, FRAGMENT_MODES, MISSES, kind};
use crate::config::ControlMode;
use crate::tables::{Rule, SharedStore, Store, Table, Tables};
use crate::time::Moment;

/// A bridge's permanent flows, its groups and meters, and what controllers have set about its tables, at one moment.
/// Taking it copies none of the flows, and any thread can write it.
#[derive(Clone, Default)]
pub struct SavedTables {
    tables: Tables,
    /// The values of the bridge's entry and the tables' entries, by kind and key.
    pub(super) settings: OrdMap<(u8, u8), Vec<u8>>,
    /// For a successor, which gets timed flows too: what times count from.
    pub(super) origin: Option<Moment>,
}

fn number_in<T: PartialEq>(choices: &[T], choice: T) -> u8 {
    (0..).zip(choices).find(|(_, each)| **each == choice).map_or(0, |(number, _)| number)
}

fn put_request(request: Message, out: &mut Writer) {
    request.encode(Protocol::Of15, 0, out).unwrap_or_else(|error| log::error!("cannot save a setting: {error}"));
}

impl SharedStore {
    pub fn save(&self, mode: ControlMode, fragments: FragmentMode) -> SavedTables {
        self.read(|store, tables, _| {
            let mut bridge = Writer::new();
            bridge.u16(FORMAT).u8(mode as u8).u8(number_in(&FRAGMENT_MODES, fragments));
            let mappings = store.tlv_table.mappings().collect();
            put_request(Message::TlvTableMod(TlvTableMod { command: TlvCommand::Add, mappings }), &mut bridge);
            let entry = |(id, table): (&TableId, &Arc<Table>)| Some(((kind::TABLE, id.0), store.settings(*id, table)?));
            let settings = tables.flows.iter().filter_map(entry).chain([((kind::BRIDGE, 0), bridge.into_bytes())]);
            SavedTables { tables: tables.clone(), settings: settings.collect(), origin: None }
        })
    }
}

impl Store {
    /// `None` if no controller has set anything.
    fn settings(&self, id: TableId, table: &Table) -> Option<Vec<u8>> {
        let (description, name) =
            (self.table_description(id), self.policy(id).and_then(|it| it.requested_name.as_ref()));
        if table.miss.is_none() && !description.eviction && description.vacancy.is_none() && name.is_none() {
            return None;
        }
        let vacancy = description.vacancy.map(|vacancy| Vacancy { current: 0, ..vacancy });
        let request =
            TableMod { table: id, eviction: Some(description.eviction), vacancy: Some(vacancy), ..TableMod::default() };
        let mut out = Writer::new();
        put_request(Message::TableMod(request), out.u8(number_in(&MISSES, table.miss)));
        out.bytes(name.map_or(&[], String::as_bytes)).u8(0);
        Some(out.into_bytes())
    }
}

struct ByteCount(u64);

impl Write for ByteCount {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Entries<W> {
    out: W,
    value: Writer,
    origin: Option<Moment>,
}

fn put_times(origin: Option<Moment>, times: &[Moment], out: &mut Writer) {
    origin.into_iter().for_each(|origin| times.iter().for_each(|time| _ = out.u64(time.offset_from(origin))));
}

impl<W: Write> Entries<W> {
    fn put(&mut self, kind: u8, key: u64, value: impl FnOnce(&mut Writer)) -> io::Result<()> {
        self.value.truncate(0);
        value(&mut self.value);
        let length = u32::try_from(self.value.len()).map_err(io::Error::other)?;
        let parts: [&[u8]; 4] = [&[kind], &key.to_be_bytes(), &length.to_be_bytes(), self.value.as_slice()];
        parts.into_iter().try_for_each(|part| self.out.write_all(part))
    }

    /// Deletes what `new` lacks, and puts what differs.
    fn update<K: Ord + Copy, V>(
        &mut self,
        [old, new]: [&OrdMap<K, V>; 2],
        name: impl Fn(K) -> (u8, u64),
        is_same: impl Fn(&V, &V) -> bool,
        value: impl Fn(&V, &mut Writer),
    ) -> io::Result<()> {
        if old.ptr_eq(new) {
            return Ok(());
        }
        for (kind, key) in old.keys().filter(|key| !new.contains_key(*key)).map(|key| name(*key)) {
            self.put(kind, key, |_| {})?;
        }
        for (key, each) in new.iter().filter(|(key, each)| old.get(*key).is_none_or(|old| !is_same(old, each))) {
            let (kind, key) = name(*key);
            self.put(kind, key, |out| value(each, out))?;
        }
        Ok(())
    }

    fn update_flows(&mut self, old: &Tables, new: &Tables) -> io::Result<()> {
        let origin = self.origin;
        let is_wanted = |(_, rule): &(u64, &Arc<Rule>)| rule.is_permanent() || origin.is_some();
        for (_, rule) in flows_not_in(old, new).filter(is_wanted) {
            self.put(kind::FLOW, rule.serial, |_| {})?;
        }
        for (age, rule) in flows_not_in(new, old).filter(is_wanted) {
            self.put(kind::FLOW, rule.serial, |out| {
                out.u8(rule.table.0).u16(rule.wire_priority()).u64(age).u64(rule.cookie).u8(rule.flags.0);
                rule.matcher.store(out.u16(rule.importance).u16(rule.idle_timeout).u16(rule.hard_timeout));
                rule.actions.store(out);
                put_times(origin, &[rule.created, rule.modified.get(), rule.counters.used()], out);
            })?;
        }
        Ok(())
    }
}

/// The visible flows that `other` lacks, each with the age of its mask.
fn flows_not_in<'a>(tables: &'a Tables, other: &'a Tables) -> impl Iterator<Item = (u64, &'a Arc<Rule>)> {
    static EMPTY: LazyLock<Arc<Table>> = LazyLock::new(Arc::default);
    let pairs = tables.flows.iter().map(|(id, table)| (table, other.flows.get(id).unwrap_or(&EMPTY)));
    let flows = pairs.flat_map(|(table, other)| table.classifier.not_in(&other.classifier, Arc::ptr_eq));
    flows.filter(|(_, rule)| !rule.is_hidden())
}

impl SavedTables {
    /// Writes all of it.
    pub fn write(&self, out: impl Write) -> io::Result<()> {
        self.write_changes(&Self::default(), out)
    }

    /// Writes what to append to the bytes of `earlier`, which the same bridge saved or was restored from.
    pub fn write_changes(&self, earlier: &Self, out: impl Write) -> io::Result<()> {
        let origin = self.origin;
        let (mut entries, old, new) = (Entries { out, value: Writer::new(), origin }, &earlier.tables, &self.tables);
        entries.update(
            [&earlier.settings, &self.settings],
            |(kind, key)| (kind, key.into()),
            Vec::eq,
            |value, out| _ = out.bytes(value),
        )?;
        entries.update(
            [&old.meters, &new.meters],
            |id| (kind::METER, id.0.into()),
            Arc::ptr_eq,
            |meter, out| {
                put_request(
                    Message::MeterMod(MeterMod { command: MeterCommand::Add, meter: meter.definition.clone() }),
                    out,
                );
                put_times(origin, &[meter.created], out);
            },
        )?;
        entries.update(
            [&old.groups, &new.groups],
            |id| (kind::GROUP, id.0.into()),
            Arc::ptr_eq,
            |group, out| {
                group.definition.store(out);
                put_times(origin, &[group.created], out);
            },
        )?;
        entries.update_flows(old, new)
    }

    /// How many bytes [`Self::write_changes`] would write.
    pub fn length_of_changes(&self, earlier: &Self) -> u64 {
        let mut count = ByteCount(0);
        self.write_changes(earlier, &mut count).map_or(0, |()| count.0)
    }

    /// Whether it would write any.
    pub fn differs_from(&self, earlier: &Self) -> bool {
        let no_room: &mut [u8] = &mut [];
        self.write_changes(earlier, no_room).is_err()
    }
}
