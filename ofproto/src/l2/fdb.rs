//! The forwarding database: the MAC and multicast tables, which PMD threads and the control thread share, and the
//! megaflows that depend on each of their entries.

use std::net::IpAddr;
use std::time::Instant;

use bridging::mac_table::{Learned, MacTable, Station};
use bridging::snooping::{Audience, SnoopingTable};
use datapath::{Datapath, DependencyId, Invalidation};
use parking_lot::Mutex;

use super::PortKey;
use crate::id::BridgeId;

/// Kinds of [`DependencyId`], apart from those of [`crate::dependency::DependsOn`].
const SOURCE: u32 = 0x100;
const DESTINATION: u32 = 0x101;
const AUDIENCE: u32 = 0x102;

/// Neither lock may be held across a call that waits for PMD threads.
pub(super) struct Fdb {
    pub bridge: BridgeId,
    pub datapath: Datapath,
    pub stations: Mutex<MacTable<PortKey>>,
    pub groups: Mutex<SnoopingTable<PortKey>>,
}

impl Fdb {
    pub fn new(bridge: BridgeId, datapath: Datapath) -> Self {
        Self { bridge, datapath, stations: Mutex::default(), groups: Mutex::default() }
    }

    /// Megaflows from a station depend on its entry staying where it is: their packets are no longer learned from.
    pub fn source(&self, station: Station) -> DependencyId {
        DependencyId { kind: SOURCE, ..self.destination(station) }
    }

    /// Megaflows to a station depend on its entry, or on the lack of one.
    pub fn destination(&self, station: Station) -> DependencyId {
        let detail = u64::from(station.vlan.get()) << 48 | station.address.to_u64();
        DependencyId { owner: self.bridge.0, kind: DESTINATION, detail }
    }

    /// IPv6 groups that share their last 48 bits share a dependency, which costs only a needless upcall.
    pub fn audience(&self, audience: Audience) -> DependencyId {
        let group = audience.group.map_or(0, |group| match group {
            IpAddr::V4(group) => u64::from(group.to_bits()),
            IpAddr::V6(group) => group.segments()[5..].iter().fold(0, |bits, segment| bits << 16 | u64::from(*segment)),
        });
        DependencyId { owner: self.bridge.0, kind: AUDIENCE, detail: u64::from(audience.vlan.get()) << 48 | group }
    }

    /// Records a frame from `station`, and returns whether that changed the table.
    pub fn learn(&self, station: Station, port: PortKey, now: Instant) -> bool {
        let mut stations = self.stations.lock();
        let was_empty = stations.dynamic_count() == 0;
        let learned = stations.learn(station, port, now);
        drop(stations);
        match learned {
            Learned::Nothing => return false,
            Learned::Moved => self.stations_changed([station]),
            Learned::New { evicted } => {
                self.datapath.invalidate([Invalidation::Dependents(self.destination(station))]);
                self.stations_changed(evicted);
            }
        }
        if was_empty {
            // The control thread has no ageing timer running.
            self.datapath.wake();
        }
        true
    }

    /// Changes the MAC table and drops the megaflows of the stations that `change` returns.
    pub fn change_stations(&self, change: impl FnOnce(&mut MacTable<PortKey>) -> Vec<Station>) {
        let changed = change(&mut self.stations.lock());
        self.stations_changed(changed);
    }

    /// Changes the snooping table and drops the megaflows of the audiences that `change` returns.
    pub fn change_groups(&self, change: impl FnOnce(&mut SnoopingTable<PortKey>) -> Vec<Audience>) {
        let changed = change(&mut self.groups.lock());
        self.invalidate(changed.into_iter().map(|audience| self.audience(audience)));
    }

    pub fn stations_changed(&self, stations: impl IntoIterator<Item = Station>) {
        self.invalidate(stations.into_iter().flat_map(|station| [self.source(station), self.destination(station)]));
    }

    pub fn invalidate(&self, dependencies: impl Iterator<Item = DependencyId>) {
        let mut dependencies = dependencies.peekable();
        if dependencies.peek().is_some() {
            self.datapath.invalidate(dependencies.map(Invalidation::Dependents));
        }
    }
}
