//! The engine's side of connection tracking: batching the lookups, and applying what the tracker says.

use std::sync::Arc;

use packet::protocol::ct_state;
use packet::{MAX_VLANS, Offload};

use super::actions::{Next, Outcome};
use super::{Engine, Lane, Place, Work};
use crate::cache::Cache;
use crate::conntrack::{Gathered, Inspected, Probe, Slot, Tracked, Tracker, Writable, is_intact};
use crate::program::Step;
use crate::{ConntrackAction, DropReason, cpu};

/// How many lanes ahead the tracker prefetches.
const LEAD: usize = 8;

/// A lane that has come to a [`Step::Track`].
#[derive(Debug, Clone, Copy)]
pub(super) struct Waiting {
    pub lane: Lane,
    pub place: Place,
    pub zone: u16,
}

impl Engine {
    /// Tracks all the lanes that wait for it, and lets them go on.
    pub(super) fn tracking_stage(&mut self) {
        let mut waiting = std::mem::replace(&mut self.work.tracking, std::mem::take(&mut self.spare_waiting));
        self.work.begin_stage(waiting.iter().map(|each| &each.lane));
        let tracker = self.common.conntrack.at(self.work.now);
        cpu::tuned(
            #[inline(always)]
            || self.work.track_batch(&tracker, &self.cache, &mut waiting),
        );
        waiting.clear();
        self.spare_waiting = waiting;
    }
}

impl Work {
    /// Each lane's part of the index is prefetched, then its connection, and only then is that read. Lanes go through
    /// the three steps a few apart, so that the work on one hides the waits of the next.
    #[inline(always)]
    fn track_batch(&mut self, tracker: &Tracker<'_>, cache: &Cache, waiting: &mut [Waiting]) {
        let (mut probes, mut guesses) = ([Probe::default(); 2 * LEAD], [None; 2 * LEAD]);
        for at in 0..waiting.len() + 2 * LEAD {
            if let Some(Waiting { lane, zone, .. }) = waiting.get_mut(at) {
                self.refresh(lane);
                probes[at % (2 * LEAD)] = tracker.probe(lane.layout, &self.keys[lane.key], *zone);
            }
            let at = at.wrapping_sub(LEAD);
            if let Some(Waiting { lane, .. }) = waiting.get_mut(at) {
                guesses[at % (2 * LEAD)] = tracker.guess(probes[at % (2 * LEAD)], lane.layout);
                self.verify(lane);
            }
            let at = at.wrapping_sub(LEAD);
            let Some(&Waiting { lane, place, .. }) = waiting.get(at) else { continue };
            let steps = &cache.program(place.program).steps;
            let Some(Step::Track { action, recirculation }) = steps.get(place.step as usize) else { continue };
            match (self.resume(tracker, &lane, action, guesses[at % (2 * LEAD)]), *recirculation) {
                (true, Some(id)) => self.recirculate(lane, id),
                (true, None) => self.run(steps, place.next(), lane),
                (false, _) => self.track_in_turn(tracker, action, steps, place, lane),
            }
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
    #[inline(always)]
    fn resume(&mut self, tracker: &Tracker<'_>, lane: &Lane, action: &ConntrackAction, guess: Option<&Slot>) -> bool {
        let in_place = lane.flags & Lane::SHARED == 0 || action.nat.is_none();
        let Some(guess) = guess.filter(|_| in_place && lane.flags & Lane::VERIFIED != 0) else { return false };
        let (frame, key) = (&mut self.frames[lane.frame], self.keys.slot(lane.key).for_connection());
        tracker.resume(guess, Writable { frame, layout: lane.layout, key, action }).is_some()
    }

    /// Takes the general path. A packet whose connection was begun by an earlier one of the batch is postponed, since
    /// that one may be on its way to commit it.
    #[inline(never)]
    fn track_in_turn(
        &mut self,
        tracker: &Tracker<'_>,
        action: &ConntrackAction,
        steps: &[Step],
        place: Place,
        mut lane: Lane,
    ) {
        let conversation = tracker.conversation(lane.layout, &self.keys[lane.key], action.zone) << u8::BITS;
        let position = u32::from(self.keys.position(lane.key));
        let is_earlier = |other: &u32| other.wrapping_sub(conversation) < position;
        if self.may_postpone && self.uncommitted.iter().fold(false, |any, other| any | is_earlier(other)) {
            self.held.active = true;
            return self.postponed.push(Waiting { lane, place, zone: action.zone });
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
