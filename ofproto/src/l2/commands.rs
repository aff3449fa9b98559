//! What run-time commands ask of a bridge. A change takes effect at the next [`Bridge::run`] at the latest.

use std::net::IpAddr;
use std::time::Instant;

use bridging::bfd::Bfd;
use bridging::bond::Bond;
use bridging::cfm::Cfm;
use bridging::lacp::Lacp;
use bridging::lldp::Lldp;
use bridging::mac_table::{Counters, Station, TableFull};
use bridging::spanning::SpanningTree;
use openflow::PortNo;
use packet::VlanId;

use super::PortKey;
use super::control::Bridge;
use super::port::Member;

pub struct FdbRow {
    pub port: PortNo,
    pub station: Station,
    /// `None` for a static entry.
    pub seen: Option<Instant>,
}

pub struct FdbStatistics {
    pub dynamic: usize,
    pub fixed: usize,
    pub capacity: usize,
    pub counters: Counters,
}

pub struct MdbRow {
    pub port: PortNo,
    pub vlan: VlanId,
    /// `None` for a router.
    pub group: Option<IpAddr>,
    pub seen: Instant,
}

#[derive(Debug, thiserror::Error)]
pub enum StaticEntryError {
    #[error("no port named {0} on this bridge")]
    NoSuchPort(String),
    #[error(transparent)]
    Full(#[from] TableFull),
}

impl Bridge {
    pub fn fdb(&self) -> Vec<FdbRow> {
        self.fdb.datapath.sync_counters();
        let entries = self.fdb.stations.lock().entries();
        entries
            .into_iter()
            .map(|(station, entry)| FdbRow { port: self.number_of(entry.port), station, seen: entry.seen })
            .collect()
    }

    /// Adds a static entry for a station on the port with this name or interface. Returns the entry that
    /// this overrides, unless that said the same.
    pub fn add_static_station(&mut self, port: &str, station: Station) -> Result<Option<FdbRow>, StaticEntryError> {
        let key = self.owners.get(port).or_else(|| self.keys.get(port));
        let key = *key.ok_or_else(|| StaticEntryError::NoSuchPort(port.to_owned()))?;
        let mut stations = self.fdb.stations.lock();
        let before = stations.get(station).copied().filter(|entry| entry.port != key || entry.seen.is_some());
        let evicted = stations.add_static(station, key)?;
        drop(stations);
        self.fdb.stations_changed(evicted.into_iter().chain([station]));
        Ok(before.map(|entry| FdbRow { port: self.number_of(entry.port), station, seen: entry.seen }))
    }

    /// False if the station has no static entry.
    pub fn remove_static_station(&mut self, station: Station) -> bool {
        let mut stations = self.fdb.stations.lock();
        let was_full = stations.static_count() >= stations.capacity();
        let removed =
            stations.get(station).is_some_and(|entry| entry.seen.is_none()) && stations.remove(station).is_some();
        drop(stations);
        if removed {
            self.fdb.stations_changed([station]);
            // Cached traffic from the stations that found no room must be learned from again.
            self.fdb
                .invalidate(was_full.then(|| crate::dependency::DependsOn::Bridge(self.fdb.bridge).into()).into_iter());
        }
        removed
    }

    pub fn flush_fdb(&mut self) {
        self.fdb.change_stations(|stations| stations.flush(None));
    }

    pub fn fdb_statistics(&self) -> FdbStatistics {
        let stations = self.fdb.stations.lock();
        let (dynamic, fixed) = (stations.dynamic_count(), stations.static_count());
        FdbStatistics { dynamic, fixed, capacity: stations.capacity(), counters: stations.counters }
    }

    pub fn clear_fdb_statistics(&mut self) {
        self.fdb.stations.lock().counters = Counters::default();
    }

    pub fn is_snooping(&self) -> bool {
        self.settings.config.snooping.is_some()
    }

    pub fn mdb(&self) -> Vec<MdbRow> {
        let groups = self.fdb.groups.lock();
        let rows = groups.entries().map(|(seen, audience, port)| MdbRow {
            port: self.number_of(port),
            vlan: audience.vlan,
            group: audience.group,
            seen,
        });
        rows.collect()
    }

    pub fn flush_mdb(&mut self) {
        self.fdb.change_groups(|groups| groups.flush(None));
    }

    pub fn tree(&self) -> Option<&SpanningTree<PortNo>> {
        self.tree.as_ref()
    }

    pub fn tree_mut(&mut self) -> Option<&mut SpanningTree<PortNo>> {
        self.pending.tree = true;
        self.tree.as_mut()
    }

    /// Every bond by its port's name, with its loads up to date.
    pub fn bonds_mut(&mut self) -> impl Iterator<Item = (&str, &mut Bond<PortNo>)> {
        self.fdb.datapath.sync_counters();
        self.ports.iter_mut().filter_map(|(key, port)| {
            port.collect_loads();
            let (bond, _) = port.bond.as_mut()?;
            self.pending.run.insert(*key);
            Some((port.config.name.as_str(), bond))
        })
    }

    /// Every port that runs LACP, by name.
    pub fn lacp_ports(&self) -> impl Iterator<Item = (&str, &Lacp<PortNo>)> {
        self.ports.values().filter_map(|port| Some((port.config.name.as_str(), port.lacp.as_ref()?)))
    }

    /// Every BFD session, by its interface's name.
    pub fn bfd_sessions_mut(&mut self) -> impl Iterator<Item = (&str, &mut Bfd)> {
        self.monitored().filter_map(|member| Some((member.link.name.as_str(), member.bfd.as_mut()?)))
    }

    /// Every CFM maintenance point, by its interface's name.
    pub fn cfm_points_mut(&mut self) -> impl Iterator<Item = (&str, &mut Cfm)> {
        self.monitored().filter_map(|member| Some((member.link.name.as_str(), member.cfm.as_mut()?)))
    }

    /// Every LLDP agent, by its interface's name.
    pub fn lldp_agents(&self) -> impl Iterator<Item = (&str, &Lldp)> {
        let members = self.ports.values().flat_map(|port| port.members.values());
        members.filter_map(|member| Some((member.link.name.as_str(), member.lldp.as_ref()?)))
    }

    /// The agent of the interface with this name.
    pub fn lldp(&self, name: &str) -> Option<&Lldp> {
        self.ports.get(self.owners.get(name)?)?.members.get(&self.interface(name)?.number)?.lldp.as_ref()
    }

    fn monitored(&mut self) -> impl Iterator<Item = &mut Member> {
        let members =
            self.ports.iter_mut().flat_map(|(key, port)| port.members.values_mut().map(move |member| (*key, member)));
        members.filter(|(_, member)| member.bfd.is_some() || member.cfm.is_some()).map(|(key, member)| {
            self.pending.run.insert(key);
            member
        })
    }

    /// The OpenFlow port that stands for a port: for a bond, its first member.
    fn number_of(&self, key: PortKey) -> PortNo {
        self.ports.get(&key).and_then(|port| port.members.keys().next().copied()).unwrap_or(PortNo::NONE)
    }
}
