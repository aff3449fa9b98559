//! The engine's side of connection tracking: batching the lookups, and applying what the tracker says.

use packet::{MAX_VLANS, Offload};

use super::actions::{Next, Outcome};
use super::{Engine, Lane, Work};
use crate::cache::BATCH;
use crate::conntrack::{Gathered, Sighting, Tracked};
use crate::program::Shape;
use crate::{ConntrackAction, DropReason};

impl Engine {
    /// Runs the held-back lanes, after two passes that bring their connections into the cache.
    #[inline(never)]
    pub(super) fn track_batch(&mut self) {
        let (work, mut hashes, mut guesses) = (&mut self.work, [None; BATCH], [None; BATCH]);
        let conntrack = &work.common.conntrack;
        for (hash, &(lane, flow)) in hashes.iter_mut().zip(&self.tracked) {
            if let Shape::Track(zone) = self.cache.program(flow).shape {
                *hash = conntrack.prefetch(work.frames[lane.frame].bytes(), lane.layout, &work.keys[lane.key], zone);
            }
        }
        for (guess, hash) in guesses.iter_mut().zip(hashes).take(self.tracked.len()) {
            *guess = hash.and_then(|hash| conntrack.guess(hash));
        }
        for ((lane, flow), guess) in self.tracked.drain(..).zip(guesses) {
            work.guess = guess;
            work.run(&self.cache.program(flow).steps, lane);
        }
    }
}

impl Work {
    #[inline(never)]
    pub(super) fn track(&mut self, lane: &mut Lane, action: &ConntrackAction) -> Outcome<Next> {
        self.refresh(lane);
        if self.keys[lane.key].ip_fragment() != 0 {
            return self.track_fragment(lane, action);
        }
        let mut tracked = Tracked::default();
        self.consult(lane, action, &mut tracked);
        self.apply(lane, &tracked, action.zone).map(|()| Next::Continue)
    }

    #[inline(always)]
    fn consult(&mut self, lane: &Lane, action: &ConntrackAction, out: &mut Tracked) {
        let frame = &self.frames[lane.frame];
        let seen = Sighting {
            packet: frame.bytes(),
            layout: lane.layout,
            key: &self.keys[lane.key],
            unfinished: !frame.offload.is_none(),
            action,
            guess: self.guess.take(),
            now: self.now,
        };
        if self.common.conntrack.track(&seen, out).is_none() {
            *out = Tracked::INVALID;
        }
    }

    #[inline(always)]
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
            if tracked.replacement.is_none() && rewrite.patch(&mut self.keys[lane.key]) {
                lane.flags &= !Lane::STALE;
            }
        }
        let key = self.keys.slot(lane.key).for_connection();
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
    fn track_fragment(&mut self, lane: &mut Lane, action: &ConntrackAction) -> Outcome<Next> {
        let (frame, recirculation) = (&self.frames[lane.frame], self.keys[lane.key].recirc_id());
        let priority = frame.priority;
        let (whole, fragments) =
            match self.common.conntrack.gather(frame.bytes(), lane.layout, action.zone, recirculation, self.now) {
                Gathered::Held => return Ok(Next::Stop),
                Gathered::Refused => return self.apply(lane, &Tracked::INVALID, action.zone).map(|()| Next::Continue),
                Gathered::Whole(whole, fragments) => (whole, fragments),
            };
        (lane.frame, lane.flags) = (self.frames.add(&whole).ok_or(DropReason::Fragment)?, 0);
        self.reparse(lane, MAX_VLANS);
        let mut tracked = Tracked::default();
        self.consult(lane, action, &mut tracked);
        // A helper's change of length would not fit the fragments.
        tracked.replacement = None;
        self.apply(lane, &tracked, action.zone)?;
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
