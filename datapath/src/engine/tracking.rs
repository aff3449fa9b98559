//! The engine's side of connection tracking: batching the lookups, and applying what the tracker says.

use std::sync::Arc;

use packet::protocol::ct_state;
use packet::{MAX_VLANS, Network, Offload};
use smallvec::SmallVec;

use super::actions::{MAX_RECIRCULATIONS, Next, Outcome};
use super::{Engine, Lane, Place, Work};
use crate::cache::{BATCH, Cache};
use crate::conntrack::{
    Gathered, Inspected, Lookup, Probe, Slot, Tracked, Tracker, Writable, is_intact, was_tracked_in,
};
use crate::program::Step;
use crate::{ConntrackAction, DropReason, cpu};

/// A lane that has come to a [`Step::Track`].
#[derive(Debug, Clone, Copy)]
pub(super) struct Waiting {
    pub lane: Lane,
    pub place: Place,
    pub lookup: Lookup,
    pub recirculation: Option<u32>,
}

impl Engine {
    /// Tracks all the lanes that wait for it, and lets them go on.
    pub(super) fn tracking_stage(&mut self) {
        let mut waiting = std::mem::replace(&mut self.work.tracking, std::mem::take(&mut self.spare_waiting));
        self.work.begin_stage(waiting.iter().map(|each| &each.lane));
        let tracker = self.common.conntrack.at(self.work.now);
        waiting.chunks_mut(BATCH).for_each(|batch| self.work.track_batch(&tracker, &self.cache, batch));
        waiting.clear();
        self.spare_waiting = waiting;
    }
}

impl Work {
    /// One pass prefetches each lane's part of the index, the next its connection, and only the last reads that. Each
    /// is compiled apart, so that its values fit the registers.
    fn track_batch(&mut self, tracker: &Tracker<'_>, cache: &Cache, waiting: &mut [Waiting]) {
        waiting.iter_mut().for_each(|each| self.refresh(&mut each.lane));
        let (mut probes, mut guesses) = (SmallVec::<[Probe<'_>; BATCH]>::new(), [None; BATCH]);
        cpu::tuned(
            #[inline(always)]
            || {
                let slots = self.keys.all();
                for Waiting { lane, lookup, .. } in &*waiting {
                    probes.push(tracker.probe(lane.layout, &slots[usize::from(lane.key)].key, lookup.zone));
                }
            },
        );
        cpu::tuned(
            #[inline(always)]
            || {
                for ((Waiting { lane, .. }, guess), &probe) in waiting.iter_mut().zip(&mut guesses).zip(&*probes) {
                    *guess = tracker.guess(probe, lane.layout);
                    self.verify(lane);
                }
            },
        );
        let mut at = 0;
        while let Some(&next) = waiting.get(at) {
            at += match (guesses[at].and(next.recirculation), next.lane.layout.network) {
                (None, _) => 0,
                (_, Network::Ipv6) => self.look_up_all::<true>(tracker, &waiting[at..], &mut guesses[at..]),
                _ => self.look_up_all::<false>(tracker, &waiting[at..], &mut guesses[at..]),
            };
            if let Some(&other) = waiting.get(at) {
                self.track_one(tracker, &cache.program(other.place.program).steps, other, guesses[at]);
                at += 1;
            }
        }
    }

    /// Takes the first lanes through the tracker to their recirculation, as far as they only look up a known
    /// connection. Returns how many. A guess that has been tried is used up.
    #[inline(always)]
    fn look_up_all<const IPV6: bool>(
        &mut self,
        tracker: &Tracker<'_>,
        waiting: &[Waiting],
        guesses: &mut [Option<&Slot>],
    ) -> usize {
        let (frames, slots, next_stage) =
            (self.frames.list.as_mut_slice(), self.keys.all_mut(), &mut self.recirculating);
        let before = next_stage.len();
        cpu::tuned(
            #[inline(always)]
            || {
                for (&Waiting { ref lane, lookup, recirculation, .. }, guess) in waiting.iter().zip(guesses) {
                    let (frame, key) =
                        (&mut frames[lane.frame as usize], slots[usize::from(lane.key)].for_connection());
                    let is_usual = lane.flags & (Lane::VERIFIED | Lane::SHARED) == Lane::VERIFIED
                        && (lane.layout.network == Network::Ipv6) == IPV6
                        && lane.depth < MAX_RECIRCULATIONS
                        && !was_tracked_in(key, lookup.zone);
                    let id = recirculation.filter(|_| is_usual)?;
                    tracker.look_up::<IPV6>(guess.take()?, Writable { frame, layout: lane.layout, key }, lookup)?;
                    key.set_recirc_id(id);
                    next_stage.push(Lane { depth: lane.depth + 1, ..*lane });
                }
                Some(())
            },
        );
        self.held.active |= next_stage.len() > before;
        next_stage.len() - before
    }

    fn track_one(&mut self, tracker: &Tracker<'_>, steps: &[Step], waiting: Waiting, guess: Option<&Slot>) {
        let Some(Step::Track { action, .. }) = steps.get(waiting.place.step as usize) else { return };
        if guess.is_some() && self.resume(tracker, &waiting.lane, action, guess) {
            self.run(steps, waiting.place.next(), waiting.lane);
        } else {
            self.track_in_turn(tracker, action, steps, waiting);
        }
    }

    /// Marks the lane if its checksums are sound.
    #[inline(always)]
    fn verify(&self, lane: &mut Lane) {
        if lane.flags & Lane::VERIFIED == 0 {
            let frame = &self.frames[lane.frame];
            let intact = lane.layout.l4 != 0 && is_intact(frame.bytes(), lane.layout, !frame.offload.is_none());
            lane.flags |= if intact { Lane::VERIFIED } else { 0 };
        }
    }

    /// Takes the tracker's fast path, if the packet can.
    #[inline(never)]
    fn resume(&mut self, tracker: &Tracker<'_>, lane: &Lane, action: &ConntrackAction, guess: Option<&Slot>) -> bool {
        let in_place = lane.flags & Lane::SHARED == 0 || action.nat.is_none();
        let Some(guess) = guess.filter(|_| in_place && lane.flags & Lane::VERIFIED != 0) else { return false };
        let (frame, key) = (&mut self.frames[lane.frame], self.keys.slot(lane.key).for_connection());
        tracker.resume(guess, Writable { frame, layout: lane.layout, key }, action).is_some()
    }

    /// Takes the general path. A packet whose connection was begun by an earlier one of the batch is postponed, since
    /// that one may be on its way to commit it.
    #[inline(never)]
    fn track_in_turn(&mut self, tracker: &Tracker<'_>, action: &ConntrackAction, steps: &[Step], waiting: Waiting) {
        let Waiting { mut lane, place, .. } = waiting;
        let conversation = tracker.conversation(lane.layout, &self.keys[lane.key], action.zone) << u8::BITS;
        let position = u32::from(self.keys.position(lane.key));
        let is_earlier = |other: &u32| other.wrapping_sub(conversation) < position;
        if self.may_postpone && self.uncommitted.iter().fold(false, |any, other| any | is_earlier(other)) {
            self.held.active = true;
            return self.postponed.push(waiting);
        }
        let mut tracked = Tracked::default();
        let outcome = self.track(tracker, &mut lane, action, &mut tracked);
        self.has_committed |= action.commit && tracked.state & ct_state::NEW != 0;
        if tracked.uncommitted {
            self.uncommitted.push(conversation | position);
        }
        if let Some(lane) = self.conclude(outcome, steps, place, lane) {
            self.run(steps, place.next(), lane);
        }
    }

    /// For a lane that cannot wait for the stage.
    #[inline(never)]
    pub(super) fn track_at_once(&mut self, lane: &mut Lane, action: &ConntrackAction) -> Outcome<Next> {
        let common = Arc::clone(&self.common);
        let tracker = common.conntrack.at(self.now);
        self.refresh(lane);
        let probe = tracker.probe(lane.layout, &self.keys[lane.key], action.zone);
        self.verify(lane);
        if self.resume(&tracker, lane, action, tracker.guess(probe, lane.layout)) {
            return Ok(Next::Continue);
        }
        self.track(&tracker, lane, action, &mut Tracked::default())
    }

    fn track(
        &mut self,
        tracker: &Tracker<'_>,
        lane: &mut Lane,
        action: &ConntrackAction,
        out: &mut Tracked,
    ) -> Outcome<Next> {
        if self.keys[lane.key].ip_fragment() != 0 {
            return self.track_fragment(tracker, lane, action, out);
        }
        self.consult(tracker, lane, action, out);
        self.apply(lane, out, action.zone).map(|()| Next::Continue)
    }

    fn consult(&mut self, tracker: &Tracker<'_>, lane: &Lane, action: &ConntrackAction, out: &mut Tracked) {
        let (packet, key) = (self.frames[lane.frame].bytes(), &self.keys[lane.key]);
        let seen = Inspected { packet, layout: lane.layout, key, action };
        if lane.flags & Lane::VERIFIED == 0 || tracker.track(&seen, out).is_none() {
            *out = Tracked::INVALID;
        }
    }

    fn apply(&mut self, lane: &mut Lane, tracked: &Tracked, zone: u16) -> Outcome {
        if let Some(packet) = &tracked.replacement {
            let (priority, offload) = (self.frames[lane.frame].priority, self.frames[lane.frame].offload);
            lane.frame = self.frames.add(packet).ok_or(DropReason::NoMemory)?;
            lane.flags = Lane::STALE;
            // Its checksum is finished, but an aggregate still needs cutting.
            let frame = &mut self.frames[lane.frame];
            (frame.priority, frame.offload) = (
                priority,
                if offload.is_aggregate() { Offload { checksum_start: 0, ..offload } } else { Offload::NONE },
            );
        }
        if let Some(rewrite) = &tracked.rewrite {
            let layout = lane.layout;
            let frame = self.writable(lane, 0)?;
            let partial = frame.offload.is_partial(layout);
            rewrite.apply(frame.bytes_mut(), layout, partial);
        }
        let slot = self.keys.slot(lane.key);
        slot.clear_connection();
        let key = slot.for_connection();
        key.set_ct_state(tracked.state);
        key.set_ct_zone(zone);
        key.set_ct_mark(tracked.mark);
        key.set_ct_label(tracked.label);
        if let Some(original) = &tracked.original {
            original.describe_in(key);
        }
        Ok(())
    }

    /// Tracks the datagram once it is whole, and lets its fragments go on with that outcome.
    #[cold]
    fn track_fragment(
        &mut self,
        tracker: &Tracker<'_>,
        lane: &mut Lane,
        action: &ConntrackAction,
        tracked: &mut Tracked,
    ) -> Outcome<Next> {
        let (frame, recirculation) = (&self.frames[lane.frame], self.keys[lane.key].recirc_id());
        let priority = frame.priority;
        let (whole, fragments) = match tracker.gather(frame.bytes(), lane.layout, action.zone, recirculation) {
            Gathered::Held => return Ok(Next::Stop),
            Gathered::Refused => return self.apply(lane, &Tracked::INVALID, action.zone).map(|()| Next::Continue),
            Gathered::Whole(whole, fragments) => (whole, fragments),
        };
        (lane.frame, lane.flags) = (self.frames.add(&whole).ok_or(DropReason::Fragment)?, 0);
        self.reparse(lane, MAX_VLANS);
        self.verify(lane);
        self.consult(tracker, lane, action, tracked);
        // A helper's change of length would not fit the fragments.
        tracked.replacement = None;
        self.apply(lane, tracked, action.zone)?;
        let (start, mut pieces) = (fragments[0].payload.start, None);
        for mut fragment in fragments {
            if let Some(rewrite) = &tracked.rewrite {
                let share = &self.frames[lane.frame].bytes()[start + fragment.offset..][..fragment.payload.len()];
                fragment.frame[fragment.payload].copy_from_slice(share);
                rewrite.apply_to_fragment(&mut fragment.frame, fragment.layout);
            }
            let piece = self.frames.add(&fragment.frame).ok_or(DropReason::NoMemory)?;
            self.frames[piece].priority = priority;
            pieces.get_or_insert(piece..piece).end = piece + 1;
        }
        Ok(pieces.map_or(Next::Stop, Next::Split))
    }
}
