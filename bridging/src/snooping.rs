//! IGMP and MLD snooping (RFC 4541): which ports listen to each group, and which lead to routers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use packet::VlanId;
use resources::{MEMORY, Purpose, Share};

use crate::frame::{Malformed, Reader};

pub const DEFAULT_AGEING: Duration = Duration::from_secs(300);
/// At this many groups a new one replaces the group that was reported longest ago.
pub const DEFAULT_CAPACITY: usize = 2048;
/// What a port in an audience takes at most, in bytes. A table that the memory budget refuses is full.
const ENTRY_SIZE: usize = 512;
/// A router is forgotten when it has sent no query for this long.
const ROUTER_AGEING: Duration = Duration::from_secs(180);

const IGMP_QUERY: u8 = 0x11;
const IGMP_V1_REPORT: u8 = 0x12;
const IGMP_V2_REPORT: u8 = 0x16;
const IGMP_LEAVE: u8 = 0x17;
const IGMP_V3_REPORT: u8 = 0x22;
const MLD_QUERY: u8 = 130;
const MLD_V1_REPORT: u8 = 131;
const MLD_DONE: u8 = 132;
const MLD_V2_REPORT: u8 = 143;

/// The two kinds of message, which are forwarded differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageKind {
    Query,
    Report,
}

impl MessageKind {
    /// Classifies an IGMP type, or with `ipv6` an ICMPv6 type.
    pub fn of(ipv6: bool, message_type: u8) -> Option<Self> {
        match (ipv6, message_type) {
            (false, IGMP_QUERY) | (true, MLD_QUERY) => Some(Self::Query),
            (false, IGMP_V1_REPORT | IGMP_V2_REPORT | IGMP_LEAVE | IGMP_V3_REPORT)
            | (true, MLD_V1_REPORT | MLD_DONE | MLD_V2_REPORT) => Some(Self::Report),
            _ => None,
        }
    }
}

/// One thing that a message says about the port it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Announcement {
    Router,
    Join(IpAddr),
    Leave(IpAddr),
}

/// Reads an IGMP or MLD message, without its IP header, that was sent from `source`.
pub fn parse(source: IpAddr, message: &[u8]) -> Result<Vec<Announcement>, Malformed> {
    let ipv6 = source.is_ipv6();
    let group = |reader: &mut Reader| {
        let group = if ipv6 { IpAddr::from(reader.array::<16>()?) } else { IpAddr::from(reader.array::<4>()?) };
        if group.is_multicast() { Ok(group) } else { Err(Malformed("the group is not a multicast address")) }
    };
    let mut reader = Reader(message);
    let [message_type, ..] = reader.array::<4>()?;
    match (ipv6, message_type) {
        // RFC 4541 2.1.1: a query from the zero address is another switch's, not a router's.
        (false, IGMP_QUERY) | (true, MLD_QUERY) if !source.is_unspecified() => Ok(vec![Announcement::Router]),
        (false, IGMP_V1_REPORT | IGMP_V2_REPORT | IGMP_LEAVE) | (true, MLD_V1_REPORT | MLD_DONE) => {
            reader.take(if ipv6 { 4 } else { 0 })?;
            let group = group(&mut reader)?;
            let leaves = matches!(message_type, IGMP_LEAVE | MLD_DONE);
            Ok(vec![if leaves { Announcement::Leave(group) } else { Announcement::Join(group) }])
        }
        (false, IGMP_V3_REPORT) | (true, MLD_V2_REPORT) => {
            const IS_INCLUDE: u8 = 1;
            const TO_INCLUDE: u8 = 3;
            const ALLOW_NEW_SOURCES: u8 = 5;
            reader.take(2)?;
            let mut announcements = Vec::new();
            for _ in 0..reader.u16()? {
                let (record_type, auxiliary_words, sources) = (reader.u8()?, reader.u8()?, reader.u16()?);
                let group = group(&mut reader)?;
                reader.take(usize::from(sources) * if ipv6 { 16 } else { 4 } + usize::from(auxiliary_words) * 4)?;
                // Sources are not tracked: wanting any of them is wanting the group (RFC 3376 4.2.12).
                match record_type {
                    IS_INCLUDE | TO_INCLUDE if sources == 0 => announcements.push(Announcement::Leave(group)),
                    IS_INCLUDE..=ALLOW_NEW_SOURCES => announcements.push(Announcement::Join(group)),
                    _ => {}
                }
            }
            Ok(announcements)
        }
        _ => Ok(Vec::new()),
    }
}

/// A set of ports in the table: a group's listeners or, without a group, a VLAN's routers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Audience {
    pub vlan: VlanId,
    pub group: Option<IpAddr>,
}

/// `P` names a port. Every change returns the audiences whose ports it altered.
#[derive(Debug)]
pub struct SnoopingTable<P> {
    /// When each port was last heard from.
    audiences: BTreeMap<Audience, BTreeMap<P, Instant>>,
    listeners_by_age: BTreeSet<(Instant, Audience, P)>,
    routers_by_age: BTreeSet<(Instant, Audience, P)>,
    groups: usize,
    ageing: Duration,
    capacity: usize,
    memory: Share,
}

impl<P> Default for SnoopingTable<P> {
    fn default() -> Self {
        Self {
            audiences: BTreeMap::new(),
            listeners_by_age: BTreeSet::new(),
            routers_by_age: BTreeSet::new(),
            groups: 0,
            ageing: DEFAULT_AGEING,
            capacity: DEFAULT_CAPACITY,
            memory: MEMORY.share(Purpose::Stations),
        }
    }
}

impl<P: Copy + Ord> SnoopingTable<P> {
    pub fn configure(&mut self, ageing: Duration, capacity: usize) -> Vec<Audience> {
        (self.ageing, self.capacity) = (ageing, capacity);
        self.shrink()
    }

    pub fn ports(&self, audience: Audience) -> impl Iterator<Item = P> {
        self.audiences.get(&audience).into_iter().flat_map(|ports| ports.keys().copied())
    }

    /// Listeners and then routers, each from the oldest, with when they were last heard.
    pub fn entries(&self) -> impl Iterator<Item = (Instant, Audience, P)> {
        self.listeners_by_age.iter().chain(&self.routers_by_age).copied()
    }

    pub fn record(&mut self, announcement: Announcement, vlan: VlanId, port: P, now: Instant) -> Vec<Audience> {
        let group = match announcement {
            Announcement::Router => None,
            Announcement::Join(group) | Announcement::Leave(group) => Some(group),
        };
        let audience = Audience { vlan, group };
        let was_there = self.remove(audience, port);
        let is_there = !matches!(announcement, Announcement::Leave(_));
        if is_there {
            self.groups += usize::from(group.is_some() && !self.audiences.contains_key(&audience));
            self.audiences.entry(audience).or_default().insert(port, now);
            self.by_age(audience).insert((now, audience, port));
        }
        let mut changed = self.shrink();
        changed.extend((was_there != is_there).then_some(audience));
        changed
    }

    /// Holds exactly these [`entries`](Self::entries) from now on, as far as they fit.
    pub fn replace(&mut self, entries: impl Iterator<Item = (Instant, Audience, P)>) {
        self.flush(None);
        for (heard, Audience { vlan, group }, port) in entries {
            self.record(group.map_or(Announcement::Router, Announcement::Join), vlan, port, heard);
        }
    }

    /// Forgets what one port, or every port, has announced.
    pub fn flush(&mut self, port: Option<P>) -> Vec<Audience> {
        let doomed = self.entries().filter(|(_, _, each)| port.is_none_or(|port| port == *each)).collect();
        self.remove_all(doomed)
    }

    pub fn expire(&mut self, now: Instant) -> Vec<Audience> {
        let listeners = self.listeners_by_age.iter().take_while(|(heard, ..)| *heard + self.ageing <= now);
        let routers = self.routers_by_age.iter().take_while(|(heard, ..)| *heard + ROUTER_AGEING <= now);
        self.remove_all(listeners.chain(routers).copied().collect())
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let listener = self.listeners_by_age.first().map(|(heard, ..)| *heard + self.ageing);
        let router = self.routers_by_age.first().map(|(heard, ..)| *heard + ROUTER_AGEING);
        listener.into_iter().chain(router).min()
    }

    fn by_age(&mut self, audience: Audience) -> &mut BTreeSet<(Instant, Audience, P)> {
        if audience.group.is_some() { &mut self.listeners_by_age } else { &mut self.routers_by_age }
    }

    fn size(&self) -> usize {
        (self.listeners_by_age.len() + self.routers_by_age.len()) * ENTRY_SIZE
    }

    /// Drops whole groups, since one with some of its listeners missing would starve those.
    fn shrink(&mut self) -> Vec<Audience> {
        let mut evicted = Vec::new();
        while (self.groups > self.capacity || self.memory.resize(self.size()).is_err())
            && let Some(&(_, audience, _)) = self.listeners_by_age.first()
        {
            for port in self.ports(audience).collect::<Vec<_>>() {
                self.remove(audience, port);
            }
            evicted.push(audience);
        }
        evicted
    }

    fn remove_all(&mut self, entries: Vec<(Instant, Audience, P)>) -> Vec<Audience> {
        let remove = |(_, audience, port)| self.remove(audience, port).then_some(audience);
        let removed = entries.into_iter().filter_map(remove).collect();
        self.memory.set(self.size());
        removed
    }

    fn remove(&mut self, audience: Audience, port: P) -> bool {
        let Some(ports) = self.audiences.get_mut(&audience) else { return false };
        let Some(heard) = ports.remove(&port) else { return false };
        if ports.is_empty() {
            self.audiences.remove(&audience);
            self.groups -= usize::from(audience.group.is_some());
        }
        self.by_age(audience).remove(&(heard, audience, port))
    }
}

carry::record!(Audience { vlan, group });
