//! The MAC learning table: where each station was last seen, with ageing, static entries and a size
//! limit that is fair between ports.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use packet::{MacAddr, VlanId};
use resources::{Budget, MEMORY, Purpose, Share};

pub const DEFAULT_AGEING: Duration = Duration::from_secs(300);
/// At this size a new station replaces the oldest one of the port that has the most.
pub const DEFAULT_CAPACITY: usize = 8192;
/// What an entry takes with its indexes and their slack, in bytes. A table that the memory budget refuses is full.
const ENTRY_SIZE: usize = 256;
/// Sightings closer together than this do not reorder the table.
const RESOLUTION: Duration = Duration::from_millis(100);
/// How long a gratuitous ARP pins a station against its own reflection on an SLB bond.
const ANNOUNCEMENT_LOCK: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Station {
    pub vlan: VlanId,
    pub address: MacAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<P> {
    pub port: P,
    /// `None` for a static entry.
    pub seen: Option<Instant>,
    locked_until: Option<Instant>,
}

impl<P> Entry<P> {
    /// Whether the station announced itself so recently that a copy of that frame may still return.
    pub fn is_locked(&self, now: Instant) -> bool {
        self.locked_until.is_some_and(|until| now < until)
    }
}

/// What a sighting did to the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Learned {
    Nothing,
    New { evicted: Option<Station> },
    Moved,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the MAC table is full of static entries")]
pub struct TableFull;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub learned: u64,
    pub expired: u64,
    pub evicted: u64,
    pub moved: u64,
}

type ByAge = BTreeSet<(Instant, Station)>;

/// `P` names a port.
#[derive(Debug)]
pub struct MacTable<P> {
    entries: HashMap<Station, Entry<P>>,
    // The three indexes hold dynamic entries only.
    by_age: ByAge,
    by_port: HashMap<P, ByAge>,
    ports_by_size: BTreeSet<(usize, P)>,
    ageing: Duration,
    capacity: usize,
    memory: Share,
    pub counters: Counters,
}

impl<P> Default for MacTable<P> {
    fn default() -> Self {
        Self::within(&MEMORY)
    }
}

impl<P> MacTable<P> {
    pub fn within(budget: &'static Budget) -> Self {
        Self {
            entries: HashMap::new(),
            by_age: BTreeSet::new(),
            by_port: HashMap::new(),
            ports_by_size: BTreeSet::new(),
            ageing: DEFAULT_AGEING,
            capacity: DEFAULT_CAPACITY,
            memory: budget.share(Purpose::Stations),
            counters: Counters::default(),
        }
    }
}

impl<P: Copy + Ord + std::hash::Hash> MacTable<P> {
    /// Changes the limits and returns the stations that no longer fit.
    pub fn configure(&mut self, ageing: Duration, capacity: usize) -> Vec<Station> {
        (self.ageing, self.capacity) = (ageing, capacity);
        let excess = self.entries.len().saturating_sub(capacity);
        let evicted = (0..excess).map_while(|_| self.evict(None)).collect();
        self.settle_memory();
        evicted
    }

    pub fn get(&self, station: Station) -> Option<&Entry<P>> {
        self.entries.get(&station)
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn dynamic_count(&self) -> usize {
        self.by_age.len()
    }

    pub fn static_count(&self) -> usize {
        self.entries.len() - self.by_age.len()
    }

    /// Every entry: dynamic ones from the oldest, then static ones.
    pub fn entries(&self) -> Vec<(Station, Entry<P>)> {
        let mut all: Vec<_> = self.entries.iter().map(|(station, entry)| (*station, *entry)).collect();
        all.sort_unstable_by_key(|(station, entry)| (entry.seen.is_none(), entry.seen, *station));
        all
    }

    /// Holds exactly these from now on, as far as they fit.
    pub fn replace(&mut self, entries: impl Iterator<Item = (Station, Entry<P>)>) {
        (self.entries, self.by_age, self.by_port, self.ports_by_size) = Default::default();
        for (station, entry) in entries.take(self.capacity) {
            self.remove(station);
            self.entries.insert(station, entry);
            entry.seen.into_iter().for_each(|seen| self.index(entry.port, (seen, station), true));
        }
        self.settle_memory();
    }

    /// Records a frame from `station` on `port`.
    pub fn learn(&mut self, station: Station, port: P, now: Instant) -> Learned {
        let learned = match self.entries.get(&station) {
            Some(entry) if entry.port == port => {
                self.refresh(station, port, now);
                return Learned::Nothing;
            }
            Some(Entry { seen: None, .. }) => {
                coverage::Event::StaticMacNotMoved.count();
                return Learned::Nothing;
            }
            Some(_) => {
                self.remove(station);
                self.counters.moved += 1;
                coverage::Event::MacMoved.count();
                Learned::Moved
            }
            None => {
                let Ok(evicted) = self.make_room(port) else { return Learned::Nothing };
                self.counters.learned += 1;
                coverage::Event::MacLearned.count();
                Learned::New { evicted }
            }
        };
        self.entries.insert(station, Entry { port, seen: Some(now), locked_until: None });
        self.index(port, (now, station), true);
        learned
    }

    /// Records traffic at `when` from a station, if that is still known on `port`.
    pub fn refresh(&mut self, station: Station, port: P, when: Instant) {
        let Some(entry) = self.entries.get_mut(&station).filter(|entry| entry.port == port) else { return };
        let Some(before) = entry.seen.filter(|seen| when >= *seen + RESOLUTION) else { return };
        entry.seen = Some(when);
        for index in std::iter::once(&mut self.by_age).chain(self.by_port.get_mut(&port)) {
            index.remove(&(before, station));
            index.insert((when, station));
        }
    }

    /// Records a gratuitous ARP from a known station.
    pub fn lock(&mut self, station: Station, now: Instant) {
        if let Some(entry) = self.entries.get_mut(&station) {
            entry.locked_until = Some(now + ANNOUNCEMENT_LOCK);
        }
    }

    /// Pins a station to a port, and returns the station that was evicted for it, if any.
    pub fn add_static(&mut self, station: Station, port: P) -> Result<Option<Station>, TableFull> {
        let evicted = if self.remove(station).is_some() { None } else { self.make_room(port)? };
        self.entries.insert(station, Entry { port, seen: None, locked_until: None });
        Ok(evicted)
    }

    pub fn remove(&mut self, station: Station) -> Option<Entry<P>> {
        let entry = self.entries.remove(&station)?;
        if let Some(seen) = entry.seen {
            self.index(entry.port, (seen, station), false);
        }
        Some(entry)
    }

    /// Forgets the dynamic entries of one port, or of all, and returns them.
    pub fn flush(&mut self, port: Option<P>) -> Vec<Station> {
        let index = port.map_or(Some(&self.by_age), |port| self.by_port.get(&port));
        let stations = index.into_iter().flatten().map(|(_, station)| *station).collect();
        self.remove_all(stations)
    }

    /// Forgets everything about a port that has gone, static entries too.
    pub fn remove_port(&mut self, port: P) -> Vec<Station> {
        if self.static_count() == 0 {
            return self.flush(Some(port));
        }
        let stations =
            self.entries.iter().filter(|(_, entry)| entry.port == port).map(|(station, _)| *station).collect();
        self.remove_all(stations)
    }

    /// Forgets the stations that have been silent for the ageing time, and returns them.
    pub fn expire(&mut self, now: Instant) -> Vec<Station> {
        let old = self.by_age.iter().take_while(|(seen, _)| *seen + self.ageing <= now);
        let stations: Vec<_> = old.map(|(_, station)| *station).collect();
        self.counters.expired += stations.len() as u64;
        coverage::Event::MacExpired.add(stations.len());
        self.remove_all(stations)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.by_age.first().map(|(seen, _)| *seen + self.ageing)
    }

    fn remove_all(&mut self, stations: Vec<Station>) -> Vec<Station> {
        for station in &stations {
            self.remove(*station);
        }
        self.settle_memory();
        stations
    }

    /// Gives back what removed entries took.
    fn settle_memory(&mut self) {
        if self.entries.len() < self.entries.capacity() / 3 {
            self.entries.shrink_to_fit();
        }
        self.memory.set(self.entries.len() * ENTRY_SIZE);
    }

    fn make_room(&mut self, port: P) -> Result<Option<Station>, TableFull> {
        let count = self.entries.len() + 1;
        if count <= self.capacity && self.memory.resize(count * ENTRY_SIZE).is_ok() {
            Ok(None)
        } else {
            self.evict(Some(port)).map(Some).ok_or(TableFull)
        }
    }

    /// Takes the oldest station from the port with the most, so that a flood of addresses on one port
    /// displaces only its own. In a tie the port that wants the room pays.
    fn evict(&mut self, wanted_by: Option<P>) -> Option<Station> {
        let &(most, largest) = self.ports_by_size.last()?;
        let victim = wanted_by.filter(|port| self.ports_by_size.contains(&(most, *port))).unwrap_or(largest);
        let &(_, station) = self.by_port.get(&victim)?.first()?;
        self.remove(station);
        self.counters.evicted += 1;
        coverage::Event::MacEvicted.count();
        Some(station)
    }

    fn index(&mut self, port: P, item: (Instant, Station), present: bool) {
        let of_port = self.by_port.entry(port).or_default();
        self.ports_by_size.remove(&(of_port.len(), port));
        for index in [&mut self.by_age, &mut *of_port] {
            if present {
                index.insert(item);
            } else {
                index.remove(&item);
            }
        }
        if of_port.is_empty() {
            self.by_port.remove(&port);
        } else {
            self.ports_by_size.insert((of_port.len(), port));
        }
    }
}

carry::record!(Station { vlan, address });
carry::record!(Entry<P> { port, seen, locked_until });
carry::record!(Counters { learned, expired, evicted, moved });
