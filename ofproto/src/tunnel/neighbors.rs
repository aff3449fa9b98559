//! The Ethernet addresses of the tunnels' next hops: those that the kernel reports, that were snooped, or that a
//! user set.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datapath::Datapath;
use hashbrown::HashMap;
use packet::MacAddr;
use parking_lot::Mutex;

use crate::counters::Counters;
use crate::dependency::DependsOn;
use crate::time::Moment;

/// Neighbours that are known. Further ones are not learned, and their packets go through the host's IP stack.
const MAX_NEIGHBORS: usize = 65_536;
/// Neighbours that may be asked for within one [`REQUEST_INTERVAL`]. Further ones wait for a later packet.
const MAX_REQUESTS: usize = 4096;
/// One neighbour is asked for at most this often.
const REQUEST_INTERVAL: Duration = Duration::from_secs(1);
/// The kernel cannot see the tunnels' traffic, so it is asked to confirm a neighbour that was used this recently.
const RECENT_USE: Duration = Duration::from_secs(30);
const DEFAULT_LIFETIME: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub device: Arc<str>,
    pub address: IpAddr,
}

#[derive(Clone, Copy)]
enum Origin {
    /// It lasts until the kernel says otherwise.
    Kernel { stale: bool },
    /// It was snooped or set at this time, and ages.
    Learned(Instant),
}

struct Entry {
    mac: MacAddr,
    origin: Origin,
    traffic: Arc<Counters>,
}

struct State {
    entries: HashMap<NextHop, Entry>,
    lifetime: Duration,
    /// No entry that ages was learned before this.
    oldest: Option<Instant>,
    asked: HashMap<NextHop, Instant>,
    requests: Vec<NextHop>,
}

pub struct Neighbors {
    datapath: Datapath,
    state: Mutex<State>,
}

impl Neighbors {
    pub(crate) fn new(datapath: Datapath) -> Self {
        let (entries, asked) = Default::default();
        let state = State { entries, lifetime: DEFAULT_LIFETIME, oldest: None, asked, requests: Vec::new() };
        Self { datapath, state: Mutex::new(state) }
    }

    /// A neighbour's address, and the counters to credit with its traffic. An unknown or stale one is asked for.
    pub(crate) fn resolve(&self, hop: &NextHop, now: Instant) -> Option<(MacAddr, Arc<Counters>)> {
        let state = &mut *self.state.lock();
        let found = state.entries.get(hop).map(|entry| (entry.mac, Arc::clone(&entry.traffic), entry.origin));
        if matches!(found, None | Some((_, _, Origin::Kernel { stale: true }))) {
            self.request(state, hop, now);
        }
        found.map(|(mac, traffic, _)| (mac, traffic))
    }

    fn request(&self, state: &mut State, hop: &NextHop, now: Instant) {
        let is_recent = |asked: &Instant| now < *asked + REQUEST_INTERVAL;
        if state.asked.get(hop).is_some_and(is_recent) || state.requests.len() >= MAX_REQUESTS {
            return;
        }
        if state.asked.len() >= MAX_REQUESTS {
            state.asked.retain(|_, asked| is_recent(asked));
        }
        if state.asked.len() < MAX_REQUESTS {
            state.asked.insert(hop.clone(), now);
            state.requests.push(hop.clone());
            self.datapath.wake();
        }
    }

    /// The neighbours to resolve or confirm.
    pub fn take_requests(&self) -> Vec<NextHop> {
        std::mem::take(&mut self.state.lock().requests)
    }

    fn insert(&self, state: &mut State, hop: &NextHop, mac: MacAddr, origin: Origin) {
        if state.entries.len() >= MAX_NEIGHBORS && !state.entries.contains_key(hop) {
            return;
        }
        let old = state.entries.remove(hop).filter(|old| old.mac == mac);
        if old.is_none() {
            self.datapath.invalidate(DependsOn::neighbor(hop).invalidations());
        }
        state
            .entries
            .insert(hop.clone(), Entry { mac, origin, traffic: old.map(|old| old.traffic).unwrap_or_default() });
    }

    /// Notes an address that was snooped or that a user gave.
    pub fn learn(&self, hop: &NextHop, mac: MacAddr, now: Instant) {
        let state = &mut *self.state.lock();
        if !state
            .entries
            .get(hop)
            .is_some_and(|entry| entry.mac == mac && matches!(entry.origin, Origin::Kernel { .. }))
        {
            state.oldest.get_or_insert(now);
            self.insert(state, hop, mac, Origin::Learned(now));
        }
    }

    /// Notes what the kernel knows of a neighbour. It is `stale` if nothing has confirmed it lately.
    pub fn follow(&self, hop: &NextHop, mac: Option<MacAddr>, stale: bool, now: Instant) {
        let state = &mut *self.state.lock();
        let old = state.entries.get(hop).map(|entry| (entry.origin, entry.traffic.used()));
        match (mac, old) {
            (None, Some((Origin::Kernel { .. }, _))) => {
                state.entries.remove(hop);
                self.datapath.invalidate(DependsOn::neighbor(hop).invalidations());
            }
            (None, _) => {}
            (Some(_), Some((Origin::Learned(_), _))) if stale => {}
            (Some(mac), _) => {
                self.insert(state, hop, mac, Origin::Kernel { stale });
                if stale && old.is_some_and(|(_, used)| Moment::from(now).since(used) < RECENT_USE) {
                    self.request(state, hop, now);
                }
            }
        }
    }

    fn retain(&self, state: &mut State, mut keep: impl FnMut(&NextHop, Origin) -> bool) {
        let gone = state.entries.extract_if(|hop, entry| !keep(hop, entry.origin));
        self.datapath.invalidate(gone.flat_map(|(hop, _)| DependsOn::neighbor(&hop).invalidations()));
        let learned = |entry: &Entry| if let Origin::Learned(at) = entry.origin { Some(at) } else { None };
        state.oldest = state.entries.values().filter_map(learned).min();
        state.asked.clear();
    }

    /// Forgets what came from the kernel, because its notifications were or will be missed.
    pub fn forget_followed(&self) {
        self.retain(&mut self.state.lock(), |_, origin| matches!(origin, Origin::Learned(_)));
    }

    /// Forgets those behind an interface that has gone.
    pub(crate) fn forget_device(&self, name: &str) {
        self.retain(&mut self.state.lock(), |hop, _| &*hop.device != name);
    }

    pub fn flush(&self) {
        self.retain(&mut self.state.lock(), |_, _| false);
    }

    /// When [`Neighbors::expire`] next has work.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let state = self.state.lock();
        state.oldest.map(|oldest| oldest + state.lifetime)
    }

    pub(crate) fn expire(&self, now: Instant) {
        if self.deadline().is_some_and(|due| due <= now) {
            let state = &mut *self.state.lock();
            let lifetime = state.lifetime;
            self.retain(state, |_, origin| !matches!(origin, Origin::Learned(at) if at + lifetime <= now));
        }
    }

    /// How long a snooped or set address lasts.
    pub fn lifetime(&self) -> Duration {
        self.state.lock().lifetime
    }

    pub fn set_lifetime(&self, lifetime: Duration) {
        self.state.lock().lifetime = lifetime;
    }

    /// Every neighbour, in order.
    pub fn list(&self) -> Vec<(NextHop, MacAddr)> {
        let mut all: Vec<_> = self.state.lock().entries.iter().map(|(hop, entry)| (hop.clone(), entry.mac)).collect();
        all.sort_by(|a, b| a.0.cmp(&b.0));
        all
    }
}

impl carry::Carry for Origin {
    fn put(&self, out: &mut carry::Writer) {
        out.put(&match *self {
            Self::Kernel { stale } => (None, stale),
            Self::Learned(when) => (Some(when), false),
        });
    }

    fn get(input: &mut carry::Reader<'_>) -> carry::Result<Self> {
        let (learned, stale): (Option<_>, _) = input.get()?;
        Ok(learned.map_or(Self::Kernel { stale }, Self::Learned))
    }
}

impl Neighbors {
    pub(crate) fn export(&self, out: &mut carry::Writer) {
        let state = self.state.lock();
        out.put(&state.lifetime).list(&state.entries, |out, (hop, entry)| {
            out.put(&hop.device.to_string()).put(&hop.address).put(&entry.mac).put(&entry.origin);
        });
    }

    pub(crate) fn import(&self, input: &mut carry::Reader<'_>) -> carry::Result<()> {
        let state = &mut *self.state.lock();
        self.retain(state, |_, _| false);
        state.lifetime = input.get()?;
        for (device, address, mac, origin) in input.get::<Vec<(String, _, _, _)>>()? {
            self.insert(state, &NextHop { device: device.into(), address }, mac, origin);
        }
        self.retain(state, |_, _| true);
        Ok(())
    }
}
