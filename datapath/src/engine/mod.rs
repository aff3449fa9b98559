//! A packet's way through one thread: admit a burst, then for each batch of it parse, look up and act, then transmit.

mod actions;
mod batch;
mod encapsulation;
mod headers;
mod keys;
mod order;
mod stages;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod tracking;
mod transmit;

use std::sync::Arc;

use packet::protocol::ETHERNET_HEADER_LEN;
use packet::{FlowKey, Layout};

use self::keys::Keys;
use self::order::HeldOutputs;
use self::tracking::Waiting;
use self::transmit::{Outputs, PlainBurst};
use crate::cache::{BATCH, Cache, NO_PROGRAM, ProgramId};
use crate::clock::Nanos;
use crate::common::{Common, Inbox};
use crate::frame::Frames;
use crate::program::Program;
use crate::{
    Account, Action, BURST, DropReason, Event, Frame, Meter, Observer, PmdStats, PortCounters, PortId, RxQueue,
    Settings, SlowPath, Translation, cpu,
};

/// How many frames ahead of the parser their bytes are prefetched.
const PREFETCH_DISTANCE: usize = 12;

/// One packet on its way through lookups and actions.
#[derive(Debug, Clone, Copy, Default)]
struct Lane {
    layout: Layout,
    frame: u32,
    /// Its slot in [`Keys`].
    key: u16,
    /// Recirculations so far.
    depth: u8,
    flags: u8,
}

impl Lane {
    /// The frame is queued for output or belongs to another lane too, so it must be copied before a change.
    const SHARED: u8 = 1;
    /// The frame has changed since the key's header fields were parsed.
    const STALE: u8 = 2;
    /// The tracker has found its checksums sound, and they have only been adjusted since.
    const VERIFIED: u8 = 4;
}

/// A step of a program.
#[derive(Debug, Clone, Copy)]
struct Place {
    /// `NO_PROGRAM` if the lane cannot be left for a later stage: the cache does not hold its steps, or other steps of
    /// the same packet wait for these.
    program: ProgramId,
    step: u32,
}

impl Place {
    const UNCACHED: Self = Self::start(NO_PROGRAM);

    #[inline(always)]
    const fn start(program: ProgramId) -> Self {
        Self { program, step: 0 }
    }

    #[inline(always)]
    fn next(self) -> Self {
        Self { step: self.step + 1, ..self }
    }
}

pub(crate) struct Engine {
    pub cache: Cache,
    /// As in `work`, to be borrowed while that changes.
    common: Arc<Common>,
    pub inbox: Arc<Inbox>,
    pub slow_path: Option<Arc<dyn SlowPath>>,
    pub settings: Settings,
    translation: Translation,
    /// The burst's frames that passed admission.
    admitted: Vec<u32>,
    /// Empty lists, kept for their memory.
    spare_waiting: Vec<Waiting>,
    spare_lanes: Vec<Lane>,
    spent_accounts: Vec<Box<dyn Account>>,
    pub work: Work,
}

/// All that running actions can change. It is apart from the cache, which holds the actions.
pub(crate) struct Work {
    common: Arc<Common>,
    frames: Frames,
    keys: Keys,
    /// Lanes that wait for another lookup.
    recirculating: Vec<Lane>,
    /// Lanes that wait for the connection tracker.
    tracking: Vec<Waiting>,
    /// The same, once an earlier packet of their connection has had its chance to commit it.
    postponed: Vec<Waiting>,
    /// The batch's packets that began a connection and did not commit it at once.
    uncommitted: Vec<u32>,
    /// Packets are postponed again only if that has led to a commit, or a flood that is never committed would go
    /// through one packet at a time.
    may_postpone: bool,
    has_committed: bool,
    held: HeldOutputs,
    outputs: Outputs,
    random: fastrand::Rng,
    now: Nanos,
    pub stats: PmdStats,
    pub observer: Option<Arc<dyn Observer>>,
}

impl Engine {
    pub fn new(common: Arc<Common>, settings: Settings) -> Self {
        Self {
            cache: Cache::new(common.clock.clone(), settings.flow_limit, settings.exact_match),
            inbox: Arc::default(),
            slow_path: None,
            settings,
            translation: Translation::default(),
            admitted: Vec::with_capacity(BURST),
            common: Arc::clone(&common),
            spare_waiting: Vec::new(),
            spare_lanes: Vec::new(),
            spent_accounts: Vec::new(),
            work: Work {
                common,
                frames: Frames::default(),
                keys: Keys::default(),
                recirculating: Vec::new(),
                tracking: Vec::new(),
                postponed: Vec::new(),
                uncommitted: Vec::new(),
                may_postpone: true,
                has_committed: false,
                held: HeldOutputs::default(),
                outputs: Outputs::default(),
                random: fastrand::Rng::new(),
                now: 0,
                stats: PmdStats::default(),
                observer: None,
            },
        }
    }

    /// Returns how many frames now wait for [`forward`](Self::forward).
    #[inline]
    pub fn receive(&mut self, queue: &mut dyn RxQueue) -> usize {
        self.work.frames.list.reserve(BURST);
        queue.receive(&mut self.work.frames.list);
        self.work.frames.list.len()
    }

    /// Takes the frames just received from `queue` all the way.
    pub fn forward(&mut self, port: PortId, queue: &mut dyn RxQueue, policers: &[Arc<Meter>], now: Nanos) {
        let received = self.work.frames.list.len();
        self.work.now = now;
        let mut admitted = std::mem::take(&mut self.admitted);
        let bytes = self.work.admit(port, policers, &mut admitted);
        self.apply_invalidations(now);
        if !self.forward_unparsed(port, &admitted, bytes) {
            for picks in admitted.chunks(BATCH) {
                self.forward_batch(port, picks);
                self.finish_batch();
            }
        }
        self.admitted = admitted;
        self.work.transmit(|frames| queue.share(&frames[..received]));
        queue.release(&self.work.frames.list[..received]);
        self.work.frames.clear();
    }

    /// Runs `actions` on a packet that no port received.
    pub fn execute(&mut self, packet: &[u8], metadata: &FlowKey, actions: &[Action], now: Nanos) {
        self.work.now = now;
        match self.work.frames.add(packet).zip(self.work.keys.add(metadata)) {
            Some((frame, key)) => {
                let mut lane = Lane { frame, key, ..Lane::default() };
                self.work.reparse(&mut lane, packet::MAX_VLANS);
                self.work.run(&Program::compile(actions).steps, Place::UNCACHED, lane);
            }
            None => self.work.stats.count_drops(DropReason::TooLong, 1),
        }
        self.finish_batch();
        self.work.transmit(|_| {});
        self.work.frames.clear();
    }

    #[inline]
    pub fn apply_invalidations(&mut self, now: Nanos) {
        if let Some(invalidations) = self.inbox.collect() {
            self.cache.invalidate(invalidations, now);
        }
    }

    /// Takes the packets that wait to their end, and lets the cache change again.
    #[inline]
    fn finish_batch(&mut self) {
        if self.work.held.active {
            self.run_stages();
        }
        self.work.keys.release_all();
        self.spent_accounts.clear();
        self.cache.reap(self.work.now);
        self.apply_invalidations(self.work.now);
    }

    /// Frees what an unusual burst left behind.
    pub fn trim(&mut self) {
        self.work.frames.trim();
        self.work.keys.trim();
    }

    /// Closes this thread's way to a port, and returns what it counted there.
    pub fn close_port(&mut self, port: PortId, now: Nanos) -> PortCounters {
        self.cache.forget_port(port, now);
        self.work.outputs.close(port)
    }

    /// By port number.
    pub fn port_counters(&self) -> impl Iterator<Item = PortCounters> {
        self.work.outputs.all_counters()
    }
}

/// The packets that a frame stands for, and their bytes.
fn wire_size(frame: &Frame) -> (u64, u64) {
    let segments = frame.offload.is_aggregate().then(|| packet::Segments::new(frame.bytes(), frame.offload)).flatten();
    segments.map_or((1, frame.len() as u64), |segments| {
        (segments.count() as u64, (0..segments.count()).map(|index| segments.len_of(index) as u64).sum())
    })
}

impl Work {
    /// Counts the received frames, lists those that may go on, and returns their bytes.
    #[inline]
    fn admit(&mut self, port: PortId, policers: &[Arc<Meter>], admitted: &mut Vec<u32>) -> u64 {
        let frames = &self.frames.list;
        frames.iter().take(PREFETCH_DISTANCE).for_each(|frame| cpu::prefetch(frame.as_ptr()));
        let (mut bytes, mut longest, mut plain) = (0, 0, 0);
        for frame in frames.iter().take_while(|frame| frame.len() >= ETHERNET_HEADER_LEN && frame.offload.is_none()) {
            (bytes, longest, plain) = (bytes + frame.len() as u64, longest.max(frame.len()), plain + 1);
        }
        let others = &frames[plain..];
        bytes += others.iter().map(|frame| frame.len() as u64).sum::<u64>();
        self.outputs.counters(port).rx.add(frames.len() as u64, bytes);
        self.stats.received += frames.len() as u64;
        self.stats.rx_bursts += 1;
        admitted.clear();
        admitted.extend(0..u32::try_from(frames.len()).unwrap_or(0));
        if policers.is_empty() && self.observer.is_none() {
            self.outputs.burst = others.is_empty().then(|| PlainBurst::new(plain, bytes, longest));
            if others.iter().all(|frame| frame.len() >= ETHERNET_HEADER_LEN) {
                return bytes;
            }
        }
        admitted.retain(|&frame| self.admits(port, policers, frame));
        admitted.iter().map(|&frame| self.frames[frame].len() as u64).sum()
    }

    fn admits(&mut self, port: PortId, policers: &[Arc<Meter>], index: u32) -> bool {
        self.observe(Event::Received, port, index);
        let frame = &self.frames[index];
        let (packets, bytes) = wire_size(frame);
        let reason = if frame.len() < ETHERNET_HEADER_LEN {
            DropReason::Runt
        } else if policers.iter().any(|policer| policer.measure(packets, bytes, self.now).is_some()) {
            DropReason::Policed
        } else {
            return true;
        };
        self.outputs.counters(port).rx_dropped += 1;
        self.outputs.counters(port).rx_policed += u64::from(reason == DropReason::Policed);
        self.count_drop(port, index, reason);
        false
    }

    fn observe(&self, event: Event, port: PortId, frame: u32) {
        if let Some(observer) = &self.observer {
            observer.observe(event, port, self.frames[frame].bytes());
        }
    }

    #[inline]
    fn count_drop(&mut self, port: PortId, frame: u32, reason: DropReason) {
        self.stats.count_drops(reason, 1);
        self.observe(Event::Dropped(reason), port, frame);
    }

    #[inline]
    fn discard(&mut self, lane: Lane, reason: DropReason) {
        self.count_drop(PortId(self.keys[lane.key].in_port()), lane.frame, reason);
    }
}
