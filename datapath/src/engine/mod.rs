//! A packet's way through one thread: admit a burst, then for each batch of it parse, look up and act, then transmit.

mod actions;
mod encapsulation;
mod headers;
mod keys;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod tracking;
mod transmit;

use std::sync::Arc;

use packet::protocol::ETHERNET_HEADER_LEN;
use packet::rewrite::Editor;
use packet::{FlowKey, Layout};

use self::keys::Keys;
use self::transmit::Outputs;
use crate::cache::{BATCH, Cache, FlowId, NO_FLOW, RootKey, millis};
use crate::clock::Nanos;
use crate::common::{Common, Inbox};
use crate::conntrack::Handle;
use crate::frame::Frames;
use crate::program::{Program, Shape};
use crate::{
    Account, Action, BURST, DropReason, Event, Frame, Meter, Observer, PmdStats, PortCounters, PortId, RxQueue,
    Settings, SlowPath, Translation, Upcall, Usage, cpu,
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
}

pub(crate) struct Engine {
    pub cache: Cache,
    pub inbox: Arc<Inbox>,
    pub slow_path: Option<Arc<dyn SlowPath>>,
    pub settings: Settings,
    translation: Translation,
    /// The burst's frames that passed admission.
    admitted: Vec<u32>,
    /// Lanes whose actions start with connection tracking, held back to the end of the batch.
    tracked: Vec<(Lane, FlowId)>,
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
    outputs: Outputs,
    random: fastrand::Rng,
    /// The likely connection of the lane that runs next.
    guess: Option<Handle>,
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
            tracked: Vec::new(),
            spare_lanes: Vec::new(),
            spent_accounts: Vec::new(),
            work: Work {
                common,
                frames: Frames::default(),
                keys: Keys::default(),
                recirculating: Vec::new(),
                outputs: Outputs::default(),
                random: fastrand::Rng::new(),
                guess: None,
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
        self.read_mail(now);
        if !self.forward_unparsed(port, &admitted, bytes) {
            let mut lanes = [Lane::default(); BATCH];
            for start in (0..admitted.len()).step_by(BATCH) {
                let len = self.work.parse(port, &admitted[start..], self.settings.vlan_limit, &mut lanes);
                self.classify(RootKey::received(port), &lanes[..len]);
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
                self.work.run(&Program::compile(actions).steps, lane);
            }
            None => self.work.stats.count_drops(DropReason::TooLong, 1),
        }
        self.finish_batch();
        self.work.transmit(|_| {});
        self.work.frames.clear();
    }

    #[inline]
    pub fn read_mail(&mut self, now: Nanos) {
        if let Some(invalidations) = self.inbox.collect() {
            self.cache.invalidate(invalidations, now);
        }
    }

    /// Where one megaflow takes all of a port's traffic and only outputs it, no packet need be read.
    #[inline]
    fn forward_unparsed(&mut self, port: PortId, frames: &[u32], bytes: u64) -> bool {
        let root = self.cache.root(RootKey::received(port));
        let Some(flow) = root.and_then(|root| self.cache.sole_flow(root)) else { return false };
        let ports = match &self.cache.program(flow).shape {
            Shape::Output(port) => std::slice::from_ref(port),
            Shape::Outputs(ports) => ports,
            _ => return false,
        };
        ports.iter().for_each(|&port| self.work.outputs.queue_all(port, frames.iter().copied()));
        self.cache.hit(flow, frames.len() as u64, bytes, millis(self.work.now));
        self.work.stats.lookups += frames.len() as u64;
        self.work.stats.probes += frames.len() as u64;
        true
    }

    /// Looks up at most a batch of lanes that share a root, and runs their actions.
    #[inline(never)]
    fn classify(&mut self, root_key: RootKey, lanes: &[Lane]) {
        let mut found = [NO_FLOW; BATCH];
        if let Some(root) = self.cache.root(root_key) {
            let (keys, stats) = (&mut self.work.keys, &mut self.work.stats);
            if let Some(flow) = self.cache.sole_flow(root) {
                found.fill(flow);
                stats.probes += lanes.len() as u64;
            } else if root_key.fresh {
                let slots = &*keys.received();
                self.cache.lookup(root, lanes.len(), |at| &slots[at % BATCH].key, &mut found, stats);
            } else {
                self.cache.lookup(root, lanes.len(), |at| &keys[lanes[at].key], &mut found, stats);
            }
        }
        self.work.stats.lookups += lanes.len() as u64;
        let found = &found[..lanes.len()];
        if !self.output_together(lanes, found) {
            self.act_on_each(root_key, lanes, found);
        }
    }

    /// Often a whole batch only goes out of one port or into one tunnel, and then its actions are looked at once.
    #[inline(never)]
    fn output_together(&mut self, lanes: &[Lane], found: &[FlowId]) -> bool {
        let port = match self.cache.common_program(found).map(|program| &program.shape) {
            Some(&Shape::Output(port)) => port,
            Some(Shape::Encapsulate { stamp, port }) if lanes.iter().all(|lane| self.work.can_stamp(lane, stamp)) => {
                *port
            }
            _ => return false,
        };
        let frames = self.work.frames.list.as_slice();
        let sizes = lanes.iter().map(|lane| frames[lane.frame as usize].len() as u64);
        self.cache.hit_each(found.iter().copied().zip(sizes), millis(self.work.now));
        if let Shape::Encapsulate { stamp, .. } = &self.cache.program(found[0]).shape {
            lanes.iter().for_each(|lane| self.work.stamp(lane, stamp));
        }
        self.work.outputs.queue_all(port, lanes.iter().map(|lane| lane.frame));
        true
    }

    #[inline(never)]
    fn act_on_each(&mut self, root_key: RootKey, lanes: &[Lane], found: &[FlowId]) {
        let now = millis(self.work.now);
        for (&lane, &flow) in lanes.iter().zip(found) {
            let Some(flow) = (flow != NO_FLOW).then_some(flow).or_else(|| self.miss(root_key, lane)) else { continue };
            let work = &mut self.work;
            let frame = &mut work.frames[lane.frame];
            let program = self.cache.hit(flow, 1, frame.len() as u64, now);
            match program.shape {
                Shape::Output(port) => work.outputs.queue(port, lane.frame),
                Shape::Route { ref addresses, decrement_ttl, port }
                    if lane.flags & Lane::SHARED == 0 && lane.layout.l3 != 0 =>
                {
                    addresses.apply(frame.bytes_mut());
                    if decrement_ttl {
                        Editor::new(frame.bytes_mut(), lane.layout, false).decrement_ttl();
                    }
                    work.outputs.queue(port, lane.frame);
                }
                Shape::Outputs(ref ports) => ports.iter().for_each(|&port| work.outputs.queue(port, lane.frame)),
                Shape::Encapsulate { ref stamp, port } if work.can_stamp(&lane, stamp) => {
                    work.stamp(&lane, stamp);
                    work.outputs.queue(port, lane.frame);
                }
                Shape::Track(_) => self.tracked.push((lane, flow)),
                _ => work.run(&program.steps, lane),
            }
        }
        if !self.tracked.is_empty() {
            self.track_batch();
        }
    }

    /// Finds or makes the lane's megaflow. If it can have none, the lane's actions are run here instead.
    #[cold]
    #[inline(never)]
    fn miss(&mut self, root_key: RootKey, lane: Lane) -> Option<FlowId> {
        let (work, out) = (&mut self.work, &mut self.translation);
        let key = &work.keys[lane.key];
        // An earlier packet of this batch may have brought it in.
        if let found @ Some(_) = self.cache.root(root_key).and_then(|root| self.cache.search(root, key, &mut 0)) {
            return found;
        }
        work.stats.upcalls += 1;
        let Some(slow_path) = &self.slow_path else {
            work.discard(lane, DropReason::NoSlowPath);
            return None;
        };
        let (packet, used) = (work.frames[lane.frame].bytes(), work.common.clock.instant(work.now));
        out.clear();
        slow_path.translate(&Upcall { key, packet, layout: lane.layout, now: used }, out);
        if self.settings.vlan_limit < 2 {
            // No key has these, and leaving them out keeps the megaflow within one cache line.
            out.mask.set_inner_vlan_tci(0);
            out.mask.set_inner_vlan_tpid(0);
        }
        if !out.uncacheable {
            if let installed @ Some(_) = self.cache.install(root_key, key, out, millis(work.now)) {
                return installed;
            }
            work.stats.not_cached += 1;
        }
        // The account may be what keeps a recirculation's state alive, so it is kept to the end of the batch.
        if let Some(mut account) = out.account.take() {
            account.credit(&Usage { packets: 1, bytes: packet.len() as u64, used });
            self.spent_accounts.push(account);
        }
        work.run(&Program::compile(&out.actions).steps, lane);
        None
    }

    /// Follows recirculations to their end, and lets the cache change again.
    #[inline]
    fn finish_batch(&mut self) {
        if !self.work.recirculating.is_empty() {
            self.recirculate();
        }
        self.work.keys.release_all();
        self.spent_accounts.clear();
        self.cache.reap(self.work.now);
        self.read_mail(self.work.now);
    }

    fn recirculate(&mut self) {
        let mut lanes = std::mem::take(&mut self.spare_lanes);
        while !self.work.recirculating.is_empty() {
            std::mem::swap(&mut lanes, &mut self.work.recirculating);
            self.work.stats.recirculated += lanes.len() as u64;
            lanes.iter_mut().for_each(|lane| self.work.prepare_lookup(lane, self.settings.vlan_limit));
            let mut rest = lanes.as_slice();
            while let Some(first) = rest.first() {
                let root = |lane: &Lane| RootKey::of(&self.work.keys[lane.key], false);
                let root_key = root(first);
                let alike = rest.iter().take(BATCH).take_while(|lane| root(lane) == root_key).count();
                self.classify(root_key, &rest[..alike]);
                rest = &rest[alike..];
            }
            lanes.clear();
        }
        self.spare_lanes = lanes;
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
        let (mut bytes, mut runts) = (0, false);
        for frame in frames {
            bytes += frame.len() as u64;
            runts |= frame.len() < ETHERNET_HEADER_LEN;
        }
        self.outputs.counters(port).rx.add(frames.len() as u64, bytes);
        self.stats.received += frames.len() as u64;
        self.stats.rx_bursts += 1;
        admitted.clear();
        admitted.extend(0..u32::try_from(frames.len()).unwrap_or(0));
        if !runts && policers.is_empty() && self.observer.is_none() {
            return bytes;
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
        self.count_drop(port, index, reason);
        false
    }

    /// Makes lanes and keys for the first batch of `picks`, and returns how many.
    #[inline(never)]
    fn parse(&mut self, port: PortId, picks: &[u32], vlan_limit: u8, lanes: &mut [Lane; BATCH]) -> usize {
        let frames = self.frames.list.as_slice();
        for (((lane, slot), key), &frame) in lanes.iter_mut().zip(self.keys.received()).zip(0..).zip(picks) {
            if let Some(ahead) = frames.get(frame as usize + PREFETCH_DISTANCE) {
                cpu::prefetch(ahead.as_ptr());
            }
            let layout = slot.parse_received(frames[frame as usize].bytes(), port, vlan_limit);
            *lane = Lane { layout, frame, key, depth: 0, flags: 0 };
        }
        picks.len().min(BATCH)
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
