//! Connection tracking and NAT, shared by all PMD threads. Nothing is allocated until a connection is committed.

mod entry;
mod fast_path;
mod fragments;
mod handover;
mod helpers;
mod index;
mod nat;
mod packed;
mod sctp;
mod settings;
mod table;
mod tcp;
#[cfg(test)]
mod tests;
mod timeouts;
mod track;
mod tuple;
mod verdict;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use crossbeam::utils::CachePadded;
use packet::protocol::ct_state::TRACKED;
use packet::{FlowKey, Layout, Network};
use parking_lot::{Mutex, MutexGuard};

use self::entry::{Entry, Protocol};
pub(crate) use self::fast_path::{Lookup, Writable};
pub(crate) use self::fragments::Gathered;
use self::fragments::Reassembler;
pub use self::fragments::{FragmentStatus, Reassembly};
pub use self::handover::{Received, Sent};
use self::helpers::Expectations;
pub use self::helpers::Expected;
pub(crate) use self::index::Probe;
use self::packed::Packed;
pub use self::sctp::{Sctp, SctpState};
pub use self::settings::Limits;
use self::settings::Settings;
pub use self::table::MAX_CONNECTIONS;
pub(crate) use self::table::Slot;
use self::table::{NotInserted, Table};
pub use self::tcp::TcpState;
pub use self::timeouts::TimeoutPolicy;
pub(crate) use self::track::{Inspected, Tracked};
pub use self::tuple::Tuple;
pub(crate) use self::tuple::is_intact;
use crate::clock::{Nanos, nanos};
use crate::{Clock, Helper, NatSide};

/// How many connections a PMD thread looks at between two rounds of polling, while it sweeps.
const SWEEP_SLICE: u32 = 256;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Connection {
    pub original: Tuple,
    pub reply: Tuple,
    pub mark: u32,
    pub label: u128,
    pub nat: Option<NatSide>,
    pub replied: bool,
    /// The original side's state, and the replying side's.
    pub tcp: Option<[TcpState; 2]>,
    pub sctp: Option<Sctp>,
    pub helper: Option<Helper>,
    pub parent: Option<Tuple>,
    pub expires_in: Duration,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Refusals {
    /// The table or the zone was at its limit, or the memory budget was spent.
    pub full: u64,
    /// No address and port was free to tell replies apart.
    pub clashes: u64,
}

/// How far a dump has got. The default is its start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cursor(u32);

pub struct Conntrack {
    clock: Clock,
    /// Hides the hashes of tuples from whoever chooses the tuples.
    seed: u64,
    table: OnceLock<Table>,
    settings: ArcSwap<Settings>,
    len: CachePadded<AtomicU32>,
    zone_lens: OnceLock<Box<[AtomicU32]>>,
    refused_full: AtomicU64,
    clashes: AtomicU64,
    expectations: Expectations,
    fragments: Mutex<Reassembler>,
    /// When the last sweep ended, and the entry that the present one has reached.
    sweep: Mutex<(Nanos, u32)>,
}

/// The tracker as one batch of packets meets it.
pub(crate) struct Tracker<'a> {
    conntrack: &'a Conntrack,
    /// As it was when the batch began.
    table: Option<&'a Table>,
    settings: Guard<Arc<Settings>>,
    now: Nanos,
}

impl Tracker<'_> {
    #[inline(always)]
    fn timeouts(&self, zone: u16) -> &TimeoutPolicy {
        if self.settings.timeouts.is_empty() { TimeoutPolicy::DEFAULT } else { self.zone_timeouts(zone) }
    }

    #[inline(never)]
    fn zone_timeouts(&self, zone: u16) -> &TimeoutPolicy {
        self.settings.timeouts.get(&zone).unwrap_or(TimeoutPolicy::DEFAULT)
    }

    #[inline(always)]
    fn tcp_context(&self, entry: &Entry, reply: bool, zone: u16) -> tcp::Context<'_> {
        let checks_windows = self.settings.checks_windows;
        tcp::Context { reply, replied: entry.replied, checks_windows, timeouts: self.timeouts(zone) }
    }

    /// A hash of the packet's addresses and ports that is the same for its replies.
    pub fn conversation(&self, layout: Layout, key: &FlowKey, zone: u16) -> u32 {
        Packed::of(key, zone, layout.network == Network::Ipv6).hash_of_addresses_or_ports(self.conntrack.seed)
    }

    pub fn gather(&self, frame: &[u8], layout: Layout, zone: u16, recirculation: u32) -> Gathered {
        self.conntrack.fragments.lock().gather(frame, layout, zone, recirculation, self.now)
    }
}

/// Whether the key's connection fields are from this zone.
#[inline(always)]
pub(crate) fn was_tracked_in(key: &FlowKey, zone: u16) -> bool {
    key.ct_state() & TRACKED != 0 && key.ct_zone() == zone
}

impl Conntrack {
    pub(crate) fn new(clock: Clock) -> Self {
        Self {
            clock,
            seed: fastrand::u64(..),
            table: OnceLock::new(),
            settings: ArcSwap::default(),
            len: CachePadded::default(),
            zone_lens: OnceLock::new(),
            refused_full: AtomicU64::new(0),
            clashes: AtomicU64::new(0),
            expectations: Expectations::default(),
            fragments: Mutex::default(),
            sweep: Mutex::default(),
        }
    }

    #[inline]
    pub(crate) fn at(&self, now: Nanos) -> Tracker<'_> {
        Tracker { conntrack: self, table: self.table.get(), settings: self.settings.load(), now }
    }

    fn table(&self) -> &Table {
        self.table.get_or_init(|| Table::new(self.seed))
    }

    fn zone_counter(&self, zone: u16) -> &AtomicU32 {
        &self.zone_lens.get_or_init(|| (0..=u16::MAX).map(|_| AtomicU32::new(0)).collect())[usize::from(zone)]
    }

    /// Counts a new connection against the limits. `None` if one is reached.
    fn reserve(&self, limits: &Limits, zone: u16) -> Option<()> {
        let zone_limit = limits.zones.get(&zone).copied().unwrap_or(limits.per_zone);
        let (total, in_zone) = (self.len.fetch_add(1, Relaxed), self.zone_counter(zone).fetch_add(1, Relaxed));
        if total >= limits.total || zone_limit != 0 && in_zone >= zone_limit {
            self.unreserve(zone);
            self.refused_full.fetch_add(1, Relaxed);
            return None;
        }
        Some(())
    }

    fn unreserve(&self, zone: u16) {
        self.len.fetch_sub(1, Relaxed);
        self.zone_counter(zone).fetch_sub(1, Relaxed);
    }

    fn count_refusal(&self, failure: &NotInserted) {
        match failure {
            NotInserted::Clash => self.clashes.fetch_add(1, Relaxed),
            NotInserted::NoMemory => self.refused_full.fetch_add(1, Relaxed),
        };
    }

    fn remove(&self, id: u32, entry: MutexGuard<'_, Entry>) {
        self.unreserve(entry.packed(false, false).zone());
        self.table().remove(id, entry);
    }

    /// Removes the entries among `ids` that are over or that `keep` rejects. Returns whether entries follow them.
    fn retain(&self, ids: Range<u32>, now: Nanos, mut keep: impl FnMut(&Entry) -> bool) -> bool {
        let Some(table) = self.table.get() else { return false };
        for (id, slot) in (ids.start..ids.end.min(table.end())).filter_map(|id| Some((id, table.slot(id)?))) {
            let entry = slot.lock();
            if entry.expires != 0 && (entry.is_over(now) || !keep(&entry)) {
                self.remove(id, entry);
            }
        }
        ids.end < table.end()
    }

    /// Whether there is anything that could expire.
    pub(crate) fn needs_sweeping(&self) -> bool {
        !self.is_empty() || self.fragments.lock().status.held > 0
    }

    /// Does a slice of the sweep if one is due, and returns whether more remains.
    pub(crate) fn sweep_slice(&self, now: Nanos) -> bool {
        let is_due = |ended: Nanos| now.saturating_sub(ended) >= nanos(self.sweep_interval());
        let Some(mut sweep) = self.sweep.try_lock().filter(|sweep| is_due(sweep.0)) else { return false };
        let slice = sweep.1..sweep.1 + SWEEP_SLICE;
        let more = self.retain(slice.clone(), now, |_| true);
        *sweep = if more { (sweep.0, slice.end) } else { (now, 0) };
        if !more {
            self.expire_others(now);
        }
        more
    }

    fn expire_others(&self, now: Nanos) {
        self.expectations.purge(now, |_, _| false);
        self.fragments.lock().expire(now);
    }

    /// Removes all that has expired now, rather than at the next sweep.
    pub fn expire(&self) {
        let now = self.clock.nanos();
        self.retain(0..u32::MAX, now, |_| true);
        self.expire_others(now);
    }

    pub fn len(&self) -> u32 {
        self.len.load(Relaxed)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn zone_len(&self, zone: u16) -> u32 {
        self.zone_lens.get().map_or(0, |lens| lens[usize::from(zone)].load(Relaxed))
    }

    pub fn refusals(&self) -> Refusals {
        Refusals { full: self.refused_full.load(Relaxed), clashes: self.clashes.load(Relaxed) }
    }

    /// Calls `visit`, which must be quick, with each connection.
    pub fn dump(&self, visit: impl FnMut(&Connection)) {
        self.dump_from(Cursor::default(), u32::MAX, visit);
    }

    /// As `dump`, for at most `count` connections, and perhaps for none. Returns where to go on, unless that was all.
    /// A connection that lasts throughout is visited exactly once.
    pub fn dump_from(&self, Cursor(start): Cursor, count: u32, mut visit: impl FnMut(&Connection)) -> Option<Cursor> {
        let (now, end) = (self.clock.nanos(), start.saturating_add(count));
        let more = self.retain(start..end, now, |entry| {
            visit(&describe(entry, now));
            true
        });
        more.then_some(Cursor(end))
    }

    /// The connections that helpers have seen announced, and that have not begun.
    pub fn expected(&self) -> Vec<Expected> {
        self.expectations.list(self.clock.nanos())
    }

    /// Removes the connections that `unwanted` picks, with what they announced.
    pub fn flush(&self, mut unwanted: impl FnMut(&Connection) -> bool) {
        let (now, mut parents) = (self.clock.nanos(), hashbrown::HashSet::new());
        self.retain(0..u32::MAX, now, |entry| {
            let connection = describe(entry, now);
            let goes = unwanted(&connection);
            parents.extend((goes && connection.helper.is_some()).then_some(connection.original));
            !goes
        });
        self.expectations.purge(now, |_, expected| parents.contains(&expected.parent));
        self.expire_others(now);
    }

    /// As `flush` of a whole zone, but free if the zone is empty.
    pub fn flush_zone(&self, zone: u16) {
        if self.zone_len(zone) > 0 {
            self.flush(|connection| connection.original.zone == zone);
        }
    }

    fn configure(&self, change: impl Fn(&mut Settings)) {
        self.settings.rcu(|old| {
            let mut new = Settings::clone(old);
            change(&mut new);
            new
        });
    }

    pub fn limits(&self) -> Limits {
        self.settings.load().limits.clone()
    }

    pub fn set_limits(&self, limits: Limits) {
        let limits = Limits { total: limits.total.min(MAX_CONNECTIONS), ..limits };
        self.configure(|settings| settings.limits.clone_from(&limits));
    }

    /// Replaces all zones' policies. A connection follows the new one from its next packet.
    pub fn set_timeout_policies(&self, policies: impl IntoIterator<Item = (u16, TimeoutPolicy)>) {
        let policies = policies.into_iter().collect();
        self.configure(|settings| settings.timeouts.clone_from(&policies));
    }

    /// Whether TCP segments outside the window are invalid.
    pub fn checks_windows(&self) -> bool {
        self.settings.load().checks_windows
    }

    pub fn set_window_checks(&self, on: bool) {
        self.configure(|settings| settings.checks_windows = on);
    }

    /// The pause between two sweeps for expired connections. A packet never meets one, but they count until then.
    pub fn sweep_interval(&self) -> Duration {
        self.settings.load().sweep_interval
    }

    /// Less than a second counts as a second, which is how often threads do their upkeep.
    pub fn set_sweep_interval(&self, interval: Duration) {
        self.configure(|settings| settings.sweep_interval = interval);
    }

    /// Reads or changes the settings and counters of fragment reassembly. `held` cannot be changed.
    pub fn reassembly<T>(&self, access: impl FnOnce(&mut Reassembly) -> T) -> T {
        let status = &mut self.fragments.lock().status;
        let held = status.held;
        let result = access(status);
        status.held = held;
        result
    }
}

fn describe(entry: &Entry, now: Nanos) -> Connection {
    let alg = entry.alg.as_deref();
    Connection {
        original: entry.tuple(false),
        reply: entry.tuple(true),
        mark: entry.mark,
        label: entry.label(),
        nat: entry.nat,
        replied: entry.replied,
        tcp: if let Protocol::Tcp(tcp) = &entry.protocol { Some(tcp.states()) } else { None },
        sctp: if let Protocol::Sctp(sctp) = entry.protocol { Some(sctp) } else { None },
        helper: alg.and_then(|alg| alg.helper),
        parent: alg.and_then(|alg| alg.parent),
        expires_in: Duration::from_nanos(entry.expires - now),
    }
}
