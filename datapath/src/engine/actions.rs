//! Runs compiled actions on one packet, until they end or the packet must wait for a later stage.

use std::ops::Range;

use packet::rewrite::{Editor, ip_end};
use packet::{KeyField, MAX_VLANS, Network, Offload};

use super::tracking::Waiting;
use super::{Lane, Place, Work, wire_size};
use crate::cache::NO_PROGRAM;
use crate::meter::remarked;
use crate::program::{Route, Step, TtlChange};
use crate::{
    Action, BandEffect, Cookie, DropReason, Frame, HashAlgorithm, Meter, Piece, PortId, Punt, PuntClass, flow_hash,
};

/// Lookups that one packet may go through after its first. At one more it is dropped and counted.
pub(super) const MAX_RECIRCULATIONS: u8 = 24;

/// What becomes of a lane after an action.
pub(super) enum Next {
    Continue,
    Stop,
    /// The packet has become these frames, and the remaining actions are for each of them.
    Split(Range<u32>),
    /// The same, starting with this action again.
    Retry(Range<u32>),
}

pub(super) type Outcome<T = ()> = Result<T, DropReason>;

impl Work {
    #[inline(never)]
    pub(super) fn run(&mut self, steps: &[Step], place: Place, lane: Lane) {
        self.run_inline(steps, place, lane);
    }

    /// The usual steps are done here, with the lane in registers.
    #[inline(always)]
    pub(super) fn run_inline(&mut self, steps: &[Step], mut place: Place, mut lane: Lane) {
        while let Some(step) = steps.get(place.step as usize) {
            let outcome = match *step {
                Step::End => return,
                Step::LastOutput(port) => return self.output(&mut lane, port),
                Step::Output(port) => {
                    self.output(&mut lane, port);
                    Ok(())
                }
                Step::Track { lookup, recirculation, .. } if place.program != NO_PROGRAM => {
                    self.held.active = true;
                    return self.tracking.push(Waiting { lane, place, lookup, recirculation });
                }
                Step::Recirculate(id) => return self.recirculate(lane, id),
                Step::Route(ref route) => self.route(&mut lane, route),
                Step::Retag(retag) => self.retag(&mut lane, retag),
                Step::ClearConnection => {
                    self.keys.slot(lane.key).clear_connection();
                    Ok(())
                }
                _ => {
                    let Some(changed) = self.run_unusual(steps, place, lane) else { return };
                    lane = changed;
                    Ok(())
                }
            };
            if let Err(reason) = outcome {
                return self.discard(lane, reason);
            }
            place = place.next();
        }
    }

    /// Does one step. Returns the lane if it is to go on.
    #[inline(never)]
    fn run_unusual(&mut self, steps: &[Step], place: Place, mut lane: Lane) -> Option<Lane> {
        let outcome = self.step(steps, place, &mut lane);
        self.conclude(outcome, steps, place, lane)
    }

    /// Acts on the outcome of the step at `place`. Returns the lane if it is to go on.
    #[inline]
    pub(super) fn conclude(
        &mut self,
        outcome: Outcome<Next>,
        steps: &[Step],
        place: Place,
        lane: Lane,
    ) -> Option<Lane> {
        match outcome {
            Ok(Next::Continue) => return Some(lane),
            Ok(Next::Stop) => {}
            Ok(Next::Split(frames)) => self.run_pieces(frames, steps, place.next(), lane),
            Ok(Next::Retry(frames)) => self.run_pieces(frames, steps, place, lane),
            Err(reason) => self.discard(lane, reason),
        }
        None
    }

    fn run_pieces(&mut self, frames: Range<u32>, steps: &[Step], place: Place, whole: Lane) {
        for frame in frames {
            self.run_on_copy(Lane { frame, flags: 0, ..whole }, |work, mut piece| {
                work.reparse(&mut piece, MAX_VLANS);
                work.run(steps, place, piece);
            });
        }
    }

    /// Gives `act` the lane with a key of its own.
    fn run_on_copy(&mut self, lane: Lane, act: impl FnOnce(&mut Self, Lane)) {
        let Some(key) = self.keys.copy(lane.key) else { return self.discard(lane, DropReason::NoMemory) };
        let waiting = self.waiting();
        act(self, Lane { key, ..lane });
        if self.waiting() == waiting {
            self.keys.release_from(key);
        }
    }

    /// Runs the steps from `start` for the branch at `place`. Whatever follows the branch does not notice.
    fn branch(&mut self, steps: &[Step], place: Place, start: u32, lane: &mut Lane) {
        if let Some(Step::End) = steps.get(place.next().step as usize) {
            self.run(steps, Place { step: start, ..place }, *lane);
        } else {
            lane.flags |= Lane::SHARED;
            self.run_on_copy(*lane, |work, copy| work.run(steps, Place { program: NO_PROGRAM, step: start }, copy));
        }
    }

    #[inline(always)]
    fn step(&mut self, steps: &[Step], place: Place, lane: &mut Lane) -> Outcome<Next> {
        match steps[place.step as usize] {
            Step::Ipv4Address { offset, value, mask } if lane.layout.network == Network::Ipv4 => {
                self.editor(lane)?.ipv4_address(offset, value, mask);
            }
            Step::Ipv4Address { offset, value, mask } => {
                let field = if offset == 12 { KeyField::Ipv4Src } else { KeyField::Ipv4Dst };
                self.editor(lane)?.set(field, value.into(), mask.into());
            }
            Step::Port { index, value, mask } => self.editor(lane)?.port(index, value, mask),
            Step::Track { ref action, .. } => return self.track_at_once(lane, action),
            Step::PopTunnel { .. } if self.holds_datagrams(lane) => return self.cut(lane, Piece::Decapsulated),
            Step::PushTunnel { ref template, .. }
                if template.as_ref().is_some_and(|template| self.push_template_on_one(lane, template)) => {}
            Step::PushTunnel { ref header, .. } => return self.push_tunnel(lane, header),
            Step::PopTunnel { kind, port, erspan } => {
                self.pop_tunnel(lane, kind, port, erspan)?;
                self.recirculate(*lane, 0);
                return Ok(Next::Stop);
            }
            Step::Branch { probability, start } => {
                if probability == u32::MAX || self.random.u32(..) < probability {
                    self.branch(steps, place, start, lane);
                }
            }
            Step::CheckLength { len, longer, other } => {
                let frame = &self.frames[lane.frame];
                let unpadded = ip_end(frame.bytes(), lane.layout).unwrap_or(usize::MAX);
                let is_longer = frame.offload.longest_packet(frame.bytes()).min(unpadded) > len;
                self.branch(steps, place, if is_longer { longer } else { other }, lane);
            }
            Step::Other(ref action) => self.act(action, lane)?,
            // `run_inline` has done these.
            Step::End
            | Step::LastOutput(_)
            | Step::Output(_)
            | Step::Recirculate(_)
            | Step::Route(_)
            | Step::Retag(_)
            | Step::ClearConnection => {}
        }
        Ok(Next::Continue)
    }

    #[inline(always)]
    fn act(&mut self, action: &Action, lane: &mut Lane) -> Outcome {
        match *action {
            Action::Drop(reason) => return Err(reason),
            Action::OutputTruncated { port, max_len } => self.output_truncated(lane, port, max_len as usize)?,
            Action::OutputByHash { algorithm, basis, ref ports } => {
                let port = ports.pick(self.hash(lane, algorithm, basis), self.frames[lane.frame].bytes().len());
                self.output(lane, port.ok_or(DropReason::NoPort)?);
            }
            Action::Punt { ref cookie, class, max_len } => {
                if let Err(reason) = self.punt(lane, cookie, class, max_len as usize) {
                    self.discard(*lane, reason);
                }
            }
            Action::Set { field, value, mask } => self.set(lane, field, value, mask)?,
            Action::Meter(ref meter) => self.meter(lane, meter)?,
            Action::Hash { algorithm, basis } => {
                let hash = self.hash(lane, algorithm, basis).max(1);
                self.keys[lane.key].set_dp_hash(hash);
            }
            _ => self.restructure(lane, action)?,
        }
        Ok(())
    }

    #[inline(always)]
    fn output(&mut self, lane: &mut Lane, port: PortId) {
        if self.held.active {
            self.held.hold(self.keys.position(lane.key), port, lane.frame);
        } else {
            self.outputs.queue(port, lane.frame);
        }
        lane.flags |= Lane::SHARED;
    }

    /// Changes the key along with the frame, which spares the next lookup a parse.
    #[inline(always)]
    fn route(&mut self, lane: &mut Lane, route: &Route) -> Outcome {
        let (layout, stale) = (lane.layout, lane.flags & Lane::STALE);
        let packet = self.writable(lane, 0)?.bytes_mut();
        if layout.l3 != 0 {
            route.rewrite_addresses(packet);
        }
        match route.ttl {
            Some(TtlChange::Decrement) => Editor::new(packet, layout, false).decrement_ttl(),
            Some(TtlChange::Set(ttl)) => Editor::new(packet, layout, false).set_ttl(ttl),
            None => {}
        }
        if route.precedes_lookup && layout.l3 != 0 && layout.l4 != 0 {
            route.rewrite_key(&mut self.keys[lane.key]);
            lane.flags = lane.flags & !Lane::STALE | stale;
        }
        Ok(())
    }

    /// The lane's frame, made its own and given `headroom`, for a change.
    #[inline(always)]
    pub(super) fn writable(&mut self, lane: &mut Lane, headroom: usize) -> Outcome<&mut Frame> {
        if lane.flags & Lane::SHARED != 0 || self.frames[lane.frame].headroom() < headroom {
            lane.frame = self.frames.copy(lane.frame, headroom).ok_or(DropReason::NoMemory)?;
        }
        lane.flags = lane.flags & Lane::VERIFIED | Lane::STALE;
        Ok(&mut self.frames[lane.frame])
    }

    #[inline(always)]
    pub(super) fn editor(&mut self, lane: &mut Lane) -> Outcome<Editor<'_>> {
        let layout = lane.layout;
        let frame = self.writable(lane, 0)?;
        let partial = frame.offload.is_partial(layout);
        Ok(Editor::new(frame.bytes_mut(), layout, partial))
    }

    #[inline]
    pub(super) fn reparse(&mut self, lane: &mut Lane, vlan_limit: u8) {
        lane.layout = self.keys.slot(lane.key).reparse(self.frames[lane.frame].bytes(), vlan_limit);
        lane.flags &= !Lane::STALE;
    }

    /// Brings the key's header fields up to date, for an action that reads them.
    #[inline(always)]
    pub(super) fn refresh(&mut self, lane: &mut Lane) {
        if lane.flags & Lane::STALE != 0 {
            self.reparse(lane, MAX_VLANS);
        }
    }

    /// As `refresh`, but a lookup must not see more tags than the limit.
    #[inline(always)]
    pub(super) fn prepare_lookup(&mut self, lane: &mut Lane, vlan_limit: u8) {
        if lane.flags & Lane::STALE != 0 || lane.layout.rare && self.keys[lane.key].inner_vlan_tci() != 0 {
            self.reparse(lane, vlan_limit);
        }
    }

    #[inline(always)]
    pub(super) fn hash(&mut self, lane: &mut Lane, algorithm: HashAlgorithm, basis: u32) -> u32 {
        self.refresh(lane);
        flow_hash(&self.keys[lane.key], algorithm, basis)
    }

    fn set(&mut self, lane: &mut Lane, field: KeyField, value: u128, mask: u128) -> Outcome {
        if field.is_header() && field != KeyField::PacketType {
            self.editor(lane)?.set(field, value, mask);
            if matches!(field, KeyField::EthType | KeyField::IpProtocol) {
                lane.flags &= !Lane::VERIFIED;
                self.reparse(lane, MAX_VLANS);
            }
            return Ok(());
        }
        let key = self.keys.slot(lane.key).for_metadata();
        key.set_masked(field, value, mask);
        let priority = key.priority();
        if priority != self.frames[lane.frame].priority {
            self.writable(lane, 0)?.priority = priority;
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn recirculate(&mut self, lane: Lane, id: u32) {
        if lane.depth >= MAX_RECIRCULATIONS {
            return self.discard(lane, DropReason::Recirculation);
        }
        self.keys[lane.key].set_recirc_id(id);
        self.held.active = true;
        self.recirculating.push(Lane { depth: lane.depth + 1, ..lane });
    }

    /// Measures the lanes in one step, if they are single packets and none exceeds the meter.
    pub(super) fn all_conform(&self, lanes: &[Lane], meter: &Meter) -> bool {
        let frames = || lanes.iter().map(|lane| &self.frames[lane.frame]);
        !frames().any(|frame| frame.offload.is_aggregate())
            && meter.pass_all(lanes.len() as u64, frames().map(|frame| frame.len() as u64).sum(), self.now)
    }

    fn meter(&mut self, lane: &mut Lane, meter: &Meter) -> Outcome {
        let (packets, bytes) = wire_size(&self.frames[lane.frame]);
        match meter.measure(packets, bytes, self.now) {
            None => Ok(()),
            Some(BandEffect::Drop) => Err(DropReason::Meter),
            Some(BandEffect::RemarkDscp(levels)) => {
                self.refresh(lane);
                let tos = remarked(self.keys[lane.key].ip_tos(), levels);
                self.set(lane, KeyField::IpTos, tos.into(), 0xff)
            }
        }
    }

    /// The packets that the lane's frame puts on a wire. Finishing a checksum changes nothing that another user of
    /// the frame can tell, so it needs no copy.
    pub(super) fn finished(&mut self, index: u32) -> Outcome<Range<u32>> {
        let frame = &mut self.frames[index];
        let mut offload = frame.offload;
        if offload.is_aggregate() {
            return self.frames.segment(index).ok_or(DropReason::BadOffload);
        }
        offload.finish_checksum(frame.bytes_mut());
        frame.offload = Offload::NONE;
        Ok(index..index + 1)
    }

    fn output_truncated(&mut self, lane: &mut Lane, port: PortId, max_len: usize) -> Outcome {
        for whole in self.finished(lane.frame)? {
            let len = self.frames[whole].len().min(max_len);
            let cut =
                self.frames.derive(whole, len, 0, |whole, cut| cut.bytes_mut().copy_from_slice(&whole.bytes()[..len]));
            self.output(&mut Lane { frame: cut.ok_or(DropReason::NoMemory)?, ..*lane }, port);
        }
        Ok(())
    }

    fn punt(&mut self, lane: &mut Lane, cookie: &Cookie, class: PuntClass, max_len: usize) -> Outcome {
        if class == PuntClass::Sample
            && let Some(observer) = &self.observer
            && observer.intercept(cookie, self.keys[lane.key].packet_type(), self.frames[lane.frame].bytes())
        {
            return Ok(());
        }
        self.refresh(lane);
        let whole = class == PuntClass::Sample && self.frames[lane.frame].offload.is_aggregate();
        for frame in if whole { lane.frame..lane.frame + 1 } else { self.finished(lane.frame)? } {
            let (bytes, slot) = (self.frames[frame].bytes(), self.keys.slot(lane.key));
            let make = || Punt {
                cookie: cookie.clone(),
                key: Box::new(slot.export()),
                packet: bytes[..bytes.len().min(max_len)].to_vec(),
                original_len: bytes.len(),
            };
            if !self.common.punts.push(class, make) {
                return Err(DropReason::PuntQueueFull);
            }
        }
        Ok(())
    }
}
