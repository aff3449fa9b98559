//! The tracker's state for a successor. After the first export, each has only the connections that have changed.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;

use carry::{Damaged, Reader, Writer};
use hashbrown::{DefaultHashBuilder, HashMap};

use super::Conntrack;
use super::entry::Entry;
use super::table::Found;

/// What a successor has been told.
#[derive(Default)]
pub struct Sent {
    /// Of each entry's bytes, by its number. Zero for one that is not in use.
    digests: Vec<u64>,
    hasher: DefaultHashBuilder,
}

/// Which of this tracker's entries stands for each of the predecessor's, and the reverse.
#[derive(Default)]
pub struct Received {
    ours: HashMap<u32, u32>,
    theirs: HashMap<u32, u32>,
}

impl Conntrack {
    /// It is exact only while no packet is being forwarded.
    pub fn export(&self, sent: &mut Sent, out: &mut Writer) {
        out.put(&self.limits()).put(&self.checks_windows()).put(&self.sweep_interval());
        out.put(&self.reassembly(|reassembly| *reassembly));
        self.expectations.export(out);
        out.section(|out| {
            let (Some(table), now) = (self.table.get(), self.clock.nanos()) else { return };
            sent.digests.resize(table.end() as usize, 0);
            for (id, known) in (0_u32..).zip(&mut sent.digests) {
                let start = out.bytes.len();
                let entry = table.slot(id).map(|slot| slot.lock()).filter(|entry| !entry.is_over(now));
                out.put(&id).put(&entry.is_some());
                let digest = entry.map_or(0, |entry| sent.hasher.hash_one(&out.put(&*entry).bytes[start..]) | 1);
                if std::mem::replace(known, digest) == digest {
                    out.bytes.truncate(start);
                }
            }
        });
    }

    /// The two trackers' clocks must agree, and no packet may have been forwarded here.
    pub fn import(&self, received: &mut Received, input: &mut Reader<'_>) -> carry::Result<()> {
        self.set_limits(input.get()?);
        self.set_window_checks(input.get()?);
        self.set_sweep_interval(input.get()?);
        let settings = input.get()?;
        self.reassembly(|reassembly| *reassembly = settings);
        self.expectations.import(input)?;
        let mut changes = input.section()?;
        while !changes.rest.is_empty() {
            let (id, entry) = changes.get()?;
            self.import_entry(received, id, entry)?;
        }
        Ok(())
    }

    fn import_entry(&self, received: &mut Received, theirs: u32, entry: Option<Entry>) -> carry::Result<()> {
        let table = self.table();
        if entry.as_ref().is_some_and(|entry| entry.expires == 0) {
            return Err(Damaged);
        }
        let identity = |entry: &Entry| (entry.tuple(false), entry.tuple(true), entry.is_rewritten());
        if let Some((id, slot)) = received.ours.get(&theirs).and_then(|&id| Some((id, table.slot(id)?))) {
            let mut old = slot.lock();
            if let Some(entry) = entry.as_ref().filter(|entry| identity(entry) == identity(&old)) {
                old.overwrite(entry);
                return Ok(());
            }
            self.discard(received, Found { id, entry: old, reply: false });
        }
        let Some(entry) = entry else { return Ok(()) };
        let inserted = table.insert(&entry).or_else(|_| {
            // What has one of its tuples has ended there, which a later change will say.
            let ipv6 = entry.packed(false, false).is_ipv6();
            for reply in [false, true] {
                table.find(&entry.packed(reply, ipv6)).into_iter().for_each(|found| self.discard(received, found));
            }
            table.insert(&entry)
        });
        let Ok(Found { id, .. }) = inserted else {
            log::error!("there is no room for the tracked connections");
            return Err(Damaged);
        };
        self.len.fetch_add(1, Relaxed);
        self.zone_counter(entry.packed(false, false).zone()).fetch_add(1, Relaxed);
        received.ours.insert(theirs, id);
        received.theirs.insert(id, theirs);
        Ok(())
    }

    fn discard(&self, received: &mut Received, Found { id, entry, .. }: Found<'_>) {
        if let Some(theirs) = received.theirs.remove(&id) {
            received.ours.remove(&theirs);
        }
        self.remove(id, entry);
    }
}
