//! The engine's side of tunnels: putting packets in and taking them out.

use packet::protocol::packet_type;

use super::actions::{Next, Outcome};
use super::{Engine, Lane, Work};
use crate::program::Shape;
use crate::{DropReason, HashAlgorithm, PortId, TunnelHeader, TunnelKind, flow_hash, tunnel};

impl Engine {
    /// Runs the lanes that only go into a tunnel. They were held back while their headroom was prefetched.
    #[inline(never)]
    pub(super) fn encapsulate_batch(&mut self) {
        let work = &mut self.work;
        for &(lane, flow) in &self.encapsulating {
            let program = self.cache.program(flow);
            let frame = &mut work.frames[lane.frame];
            match program.shape {
                Shape::Encapsulate { ref header, port }
                    if lane.flags == 0 && frame.offload.is_none() && frame.headroom() >= header.bytes.len() =>
                {
                    match tunnel::push(frame, header, flow_hash(&work.keys[lane.key], HashAlgorithm::L4, 0)) {
                        Some(_) => work.outputs.queue(port, lane.frame),
                        None => work.discard(lane, DropReason::TunnelPush),
                    }
                }
                _ => work.run(&program.steps, lane),
            }
        }
        self.encapsulating.clear();
    }
}

impl Work {
    pub(super) fn push_tunnel(&mut self, lane: &mut Lane, header: &TunnelHeader) -> Outcome<Next> {
        let offload = self.frames[lane.frame].offload;
        if !offload.is_none() {
            let packets = self.finished(lane.frame)?;
            if offload.is_aggregate() {
                return Ok(Next::Retry(packets));
            }
        }
        let hash = self.hash(lane, HashAlgorithm::L4, 0);
        let frame = self.writable(lane, header.bytes.len())?;
        lane.layout = tunnel::push(frame, header, hash).ok_or(DropReason::TunnelPush)?;
        let slot = self.keys.slot(lane.key);
        slot.clear_connection();
        slot.key.set_packet_type(packet_type::ETHERNET);
        Ok(Next::Continue)
    }

    pub(super) fn pop_tunnel(&mut self, lane: &mut Lane, kind: TunnelKind, port: PortId) -> Outcome {
        self.refresh(lane);
        let layout = lane.layout;
        self.writable(lane, 0)?;
        let (frame, key) = (&mut self.frames[lane.frame], self.keys.slot(lane.key).for_tunnel());
        tunnel::pop(frame, layout, kind, key).ok_or(DropReason::TunnelPop)?;
        key.set_in_port(port.0);
        key.set_dp_hash(0);
        self.outputs.counters(port).rx.add(1, frame.len() as u64);
        Ok(())
    }
}
