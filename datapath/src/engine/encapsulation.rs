//! The engine's side of tunnels: putting packets in and taking them out.

use packet::protocol::packet_type;

use super::actions::{Next, Outcome};
use super::{Lane, Place, Work};
use crate::program::Step;
use crate::tunnel::{HeaderTemplate, too_big};
use crate::{DropReason, HashAlgorithm, Piece, PortId, TunnelHeader, TunnelKind, TunnelLimit, flow_hash, tunnel};

impl Work {
    /// Puts the first lanes into a tunnel, as far as `template` suits them, and returns how many. Those are then good only
    /// for output.
    #[inline(always)]
    pub(super) fn push_template(&mut self, lanes: &[Lane], template: &HeaderTemplate) -> usize {
        let (frames, slots) = (self.frames.list.as_mut_slice(), self.keys.all());
        for (done, lane) in lanes.iter().enumerate() {
            let frame = &mut frames[lane.frame as usize];
            if lane.flags & (Lane::SHARED | Lane::STALE) != 0 || !template.suits(frame) {
                return done;
            }
            template.apply(frame, flow_hash(&slots[usize::from(lane.key)].key, HashAlgorithm::L4, 0));
        }
        lanes.len()
    }

    /// As [`push_tunnel`](Self::push_tunnel) before a last output. Returns whether `template` suited the lane.
    #[inline(always)]
    pub(super) fn push_template_on_one(&mut self, lane: &Lane, template: &HeaderTemplate) -> bool {
        self.push_template(std::slice::from_ref(lane), template) == 1
    }

    pub(super) fn push_tunnel(&mut self, lane: &mut Lane, header: &TunnelHeader) -> Outcome<Next> {
        let offload = self.frames[lane.frame].offload;
        let longest = offload.longest_packet(self.frames[lane.frame].bytes());
        if let Some(limit) = header.limit.filter(|limit| longest > limit.len.into()) {
            self.refresh(lane);
            self.report_too_big(*lane, header, limit);
            return Err(DropReason::TooLong);
        }
        if offload.is_aggregate() {
            return self.cut(lane, Piece::Encapsulated);
        } else if !offload.is_none() {
            self.finished(lane.frame)?;
        }
        let (hash, now) = (self.hash(lane, HashAlgorithm::L4, 0), self.now);
        let frame = self.writable(lane, header.bytes.len())?;
        lane.layout = tunnel::push(frame, header, hash, now).ok_or(DropReason::TunnelPush)?;
        lane.flags = Lane::STALE;
        let slot = self.keys.slot(lane.key);
        slot.clear_connection();
        slot.key.set_packet_type(packet_type::ETHERNET);
        Ok(Next::Continue)
    }

    /// Whether the lane's frame stands for several datagrams, each with a tunnel's header of its own.
    pub(super) fn holds_datagrams(&mut self, lane: &mut Lane) -> bool {
        let offload = self.frames[lane.frame].offload;
        offload.is_aggregate() && {
            self.refresh(lane);
            offload.is_partial(lane.layout)
        }
    }

    /// Cuts an aggregate, for each piece to do the present step.
    pub(super) fn cut(&mut self, lane: &Lane, piece: Piece) -> Outcome<Next> {
        let pieces = self.finished(lane.frame)?;
        pieces.clone().for_each(|frame| self.frames[frame].piece = Some(piece));
        Ok(Next::Retry(pieces))
    }

    /// Has an ICMP error for the lane's packet come out of the tunnel.
    #[cold]
    fn report_too_big(&mut self, lane: Lane, header: &TunnelHeader, limit: TunnelLimit) -> Option<()> {
        let packet = self.frames[lane.frame].bytes();
        let error = too_big::error_for(packet, &self.keys[lane.key], lane.layout, limit.len.into())?;
        let frame = self.frames.allocate(error.len(), header.bytes.len())?;
        self.frames[frame].bytes_mut().copy_from_slice(&error);
        let layout = tunnel::push(&mut self.frames[frame], &too_big::reversed(header)?, 0, self.now)?;
        let key = self.keys.copy(lane.key)?;
        self.keys[key].set_packet_type(packet_type::ETHERNET);
        let pop = Step::PopTunnel { kind: header.kind, port: limit.port, erspan: None };
        self.run(&[pop], Place::UNCACHED, Lane { layout, frame, key, flags: Lane::STALE, ..lane });
        Some(())
    }

    pub(super) fn pop_tunnel(
        &mut self,
        lane: &mut Lane,
        kind: TunnelKind,
        port: PortId,
        erspan: Option<PortId>,
    ) -> Outcome {
        self.refresh(lane);
        let layout = lane.layout;
        self.writable(lane, 0)?;
        lane.flags = Lane::STALE;
        let (frame, key) = (&mut self.frames[lane.frame], self.keys.slot(lane.key).for_tunnel());
        let erspan = erspan.filter(|_| frame.bytes().get(layout.l4.into()..).is_some_and(tunnel::is_erspan));
        let (kind, port) = erspan.map_or((kind, port), |port| (TunnelKind::Erspan, port));
        tunnel::pop(frame, layout, kind, key).ok_or(DropReason::TunnelPop)?;
        key.set_in_port(port.0);
        key.set_dp_hash(0);
        self.outputs.counters(port).rx.add(1, frame.len() as u64);
        Ok(())
    }
}
