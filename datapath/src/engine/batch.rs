//! A batch's way from its frames' bytes to their actions: parse, look up, and act on what was found.

use packet::{LinkKey, MAX_VLANS};

use super::tracking::Waiting;
use super::{Engine, Lane, PREFETCH_DISTANCE, Place, Work};
use crate::cache::{BATCH, Batch, FlowId, NO_PROGRAM, ProgramId, RootId, RootKey, millis};
use crate::program::{Program, Shape, Step};
use crate::tunnel::HeaderTemplate;
use crate::{DropReason, Frame, PortId, Upcall, Usage, cpu};

/// The frame at `pick`, after starting to load a later one.
#[inline(always)]
fn in_turn(frames: &[Frame], pick: u32) -> &Frame {
    if let Some(ahead) = frames.get(pick as usize + PREFETCH_DISTANCE) {
        cpu::prefetch(ahead.as_ptr());
    }
    &frames[pick as usize]
}

/// The actions of the whole batch, if all of it has the same.
#[inline(always)]
fn common_program(found: &[ProgramId]) -> Option<ProgramId> {
    let first = *found.first().filter(|&&first| first != NO_PROGRAM)?;
    (found.iter().fold(0, |difference, program| difference | program ^ first) == 0).then_some(first)
}

impl Engine {
    /// Where one megaflow takes all of a port's traffic and only outputs it, no packet need be read.
    #[inline]
    pub(super) fn forward_unparsed(&mut self, port: PortId, picks: &[u32], bytes: u64) -> bool {
        let root = self.cache.root(RootKey::received(port));
        let Some(flow) = root.and_then(|root| self.cache.sole_flow(root)) else { return false };
        let Some(ports) = self.cache.program_of(flow).shape.only_outputs() else { return false };
        ports.iter().for_each(|&port| self.work.outputs.queue_all(port, picks.iter().copied()));
        self.cache.hit(flow, picks.len() as u64, bytes, millis(self.work.now));
        self.work.stats.lookups += picks.len() as u64;
        self.work.stats.probes += picks.len() as u64;
        true
    }

    /// Takes at most a batch of received frames to their outputs or their next lookup.
    #[inline]
    pub(super) fn forward_batch(&mut self, port: PortId, mut picks: &[u32]) {
        let root = self.cache.root(RootKey::received(port));
        if let Some(root) = root.filter(|&root| self.cache.favours_link_keys(root)) {
            let done = cpu::tuned(
                #[inline(always)]
                || self.forward_by_link(port, root, picks),
            );
            picks = &picks[done..];
        }
        if !picks.is_empty() {
            let mut lanes = [Lane::default(); BATCH];
            cpu::tuned(
                #[inline(always)]
                || self.work.parse(port, picks, self.settings.vlan_limit, &mut lanes),
            );
            let (lanes, mut found) = (&lanes[..picks.len()], [NO_PROGRAM; BATCH]);
            if let Some(root) = root {
                cpu::tuned(
                    #[inline(always)]
                    || self.look_up(root, lanes, &mut found),
                );
            }
            self.work.stats.lookups += lanes.len() as u64;
            self.act(true, lanes, &found[..lanes.len()]);
        }
    }

    /// Switching examines only the link layer. Forwards the first frames for which that is enough, and returns how many.
    #[inline(always)]
    fn forward_by_link(&mut self, in_port: PortId, root: RootId, picks: &[u32]) -> usize {
        let (work, mut packets, mut len) = (&mut self.work, [(LinkKey::default(), 0); BATCH], 0);
        for (packet, &pick) in packets.iter_mut().zip(picks) {
            let frame = in_turn(&work.frames.list, pick);
            let Some(key) = LinkKey::parse(frame.bytes()) else { break };
            (*packet, len) = ((key, frame.len() as u64), len + 1);
        }
        let packet = |at: usize| (&packets[at % BATCH].0, packets[at % BATCH].1);
        let (batch, mut found) = (Batch { root, len, packet, now: millis(work.now) }, [NO_PROGRAM; BATCH]);
        let done = self.cache.lookup_by_link(&batch, &mut found, &mut work.stats);
        work.stats.lookups += done as u64;
        let (picks, found) = (&picks[..done], &found[..done]);
        if let Some(&Shape::Output(port)) = common_program(found).map(|program| &self.cache.program(program).shape) {
            work.outputs.queue_all(port, picks.iter().copied());
            return done;
        }
        for (&pick, &program) in picks.iter().zip(found) {
            work.outputs.burst = None;
            let program = self.cache.program(program);
            match program.shape {
                Shape::Output(port) => work.outputs.queue(port, pick),
                Shape::Outputs(ref ports) => ports.iter().for_each(|&port| work.outputs.queue(port, pick)),
                Shape::Retag(retag, port) if retag.apply(&mut work.frames[pick]).is_some() => {
                    work.outputs.queue(port, pick)
                }
                _ => work.parse_and_run(in_port, pick, program),
            }
        }
        done
    }

    /// Looks up lanes that have just been parsed.
    #[inline(always)]
    fn look_up(&mut self, root: RootId, lanes: &[Lane], found: &mut [ProgramId; BATCH]) {
        let Work { keys, frames, stats, now, .. } = &mut self.work;
        let (frames, slots) = (frames.list.as_slice(), &*keys.received());
        let packet = |at: usize| (&slots[at % BATCH].key, frames[lanes[at].frame as usize].len() as u64);
        self.cache.lookup(&Batch { root, len: lanes.len(), packet, now: millis(*now) }, found, stats);
    }

    /// Starts the programs that were `found` for at most a batch of lanes, which are `fresh` from a driver or not.
    #[inline(never)]
    pub(super) fn act(&mut self, fresh: bool, lanes: &[Lane], found: &[ProgramId]) {
        cpu::tuned(
            #[inline(always)]
            || {
                let done = if self.work.held.active { 0 } else { self.act_on_all(lanes, found) };
                if done < lanes.len() {
                    self.act_on_each(fresh, &lanes[done..], &found[done..]);
                }
            },
        );
    }

    /// Often a whole batch only goes out of one port, into one tunnel or to the tracker, and then its actions are looked
    /// at once. Returns how many of the first lanes that has dealt with.
    #[inline(always)]
    fn act_on_all(&mut self, lanes: &[Lane], found: &[ProgramId]) -> usize {
        let (work, frames) = (&mut self.work, lanes.iter().map(|lane| lane.frame));
        let Some(id) = common_program(found) else { return 0 };
        let program = self.cache.program(id);
        if let Some(&Step::Track { lookup, recirculation, .. }) = program.steps.first() {
            (work.held.active, work.outputs.burst) = (true, None);
            work.tracking.extend(lanes.iter().map(|&lane| Waiting {
                lane,
                place: Place::start(id),
                lookup,
                recirculation,
            }));
            return lanes.len();
        }
        let (port, done) = match &program.shape {
            &Shape::Output(port) => (port, lanes.len()),
            Shape::Metered(meter, port) if work.all_conform(lanes, meter) => (*port, lanes.len()),
            Shape::Encapsulate { template, port } => {
                // A copy of its own stays in registers.
                let done = work.push_template(lanes, &HeaderTemplate::clone(template));
                work.outputs.burst.iter_mut().for_each(|burst| burst.grow(done, template.len));
                (*port, done)
            }
            _ => return 0,
        };
        work.outputs.queue_all(port, frames.take(done));
        done
    }

    #[inline(always)]
    fn act_on_each(&mut self, fresh: bool, lanes: &[Lane], found: &[ProgramId]) {
        self.work.outputs.burst = None;
        for (lane, &id) in lanes.iter().zip(found) {
            let Some(id) = (id != NO_PROGRAM).then_some(id).or_else(|| self.miss(fresh, *lane)) else { continue };
            self.work.run_inline(&self.cache.program(id).steps, Place::start(id), *lane);
        }
    }

    /// Counts the lane in the megaflow that it lacked, and returns that one's actions.
    #[cold]
    #[inline(never)]
    fn miss(&mut self, fresh: bool, lane: Lane) -> Option<ProgramId> {
        let flow = self.find_or_make(RootKey::of(&self.work.keys[lane.key], fresh), lane)?;
        Some(self.cache.hit(flow, 1, self.work.frames[lane.frame].len() as u64, millis(self.work.now)))
    }

    /// If the lane can have no megaflow, its actions are run here instead.
    fn find_or_make(&mut self, root_key: RootKey, lane: Lane) -> Option<FlowId> {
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
        work.run(&Program::compile(&out.actions).steps, Place::UNCACHED, lane);
        None
    }
}

impl Work {
    /// For a received frame that its program's shape does not suit.
    #[cold]
    fn parse_and_run(&mut self, port: PortId, pick: u32, program: &Program) {
        let mut lanes = [Lane::default(); BATCH];
        self.parse(port, &[pick], MAX_VLANS, &mut lanes);
        self.run(&program.steps, Place::UNCACHED, lanes[0]);
    }

    /// Makes a lane and a key for each of `picks`.
    #[inline(always)]
    fn parse(&mut self, port: PortId, picks: &[u32], vlan_limit: u8, lanes: &mut [Lane; BATCH]) {
        let frames = self.frames.list.as_slice();
        for (((lane, slot), key), &frame) in lanes.iter_mut().zip(self.keys.received()).zip(0..).zip(picks) {
            let layout = slot.parse_received(in_turn(frames, frame).bytes(), port, vlan_limit);
            *lane = Lane { layout, frame, key, depth: 0, flags: 0 };
        }
    }
}
