//! Packets that the control thread puts into the pipeline: packet-outs, resumed ones and the switch's own.

use datapath::{PortId, Translation, Usage};
use openflow::{Action, Error, Flow, Match, PortNo, message};
use packet::protocol::{ETHERNET_HEADER_LEN, packet_type, tunnel_flag};
use packet::{FlowKey, KeyField};

use super::{Start, Translator, Work};
use crate::id::BridgeId;
use crate::snapshot::PortKind;

impl Translator {
    /// The flow of `packet` if it came to `bridge` on `in_port`, with the pipeline fields of `metadata`.
    pub fn injected_flow(
        &self,
        bridge: BridgeId,
        in_port: PortNo,
        metadata: &Match,
        packet: &[u8],
    ) -> Result<Flow, Error> {
        let vlan_limit = self.shared.datapath().settings().vlan_limit;
        let snapshot = self.shared.snapshot();
        let bridge = snapshot.bridges.get(&bridge).ok_or(Error::NXR_STALE)?;
        let mut given = metadata.expand();
        given.bind(&bridge.tlv_table)?;
        let mut flow = given.value;
        let kind = flow.key.packet_type();
        flow.key.words[FlowKey::RARE_HEADER_WORDS].fill(0);
        packet::parse_headers(packet, kind, vlan_limit, &mut flow.key);
        flow.key.set(KeyField::RecircId, 0);
        flow.set_in_port(in_port);
        flow.set_actset_output(PortNo::UNSET);
        let device = match bridge.ports.get(&in_port).map(|port| &port.kind) {
            Some(&PortKind::Device(device)) => device,
            _ => PortId::NONE,
        };
        flow.key.set_in_port(device.0);
        Ok(flow)
    }

    /// Runs `actions` on a packet, whose flow is from [`Self::injected_flow`].
    pub fn packet_out(&self, bridge: BridgeId, flow: &Flow, actions: &[Action], packet: &[u8]) -> Work {
        self.inject(Start::Actions { bridge, flow, actions }, &flow.key, packet)
    }

    /// Takes up the pipeline that `controller(pause)` stopped. Returns the number of steps.
    pub fn resume(&self, packet_in: &message::PacketIn) -> Result<usize, Error> {
        let state = packet_in.continuation.as_ref().and_then(|each| self.frozen(each)).ok_or(Error::NXR_STALE)?;
        let in_port = packet_in.metadata.in_port().unwrap_or(PortNo::NONE);
        let flow = self.injected_flow(state.bridge, in_port, &packet_in.metadata, &packet_in.packet)?;
        Ok(self.inject(Start::Resumed { flow: &flow, state: &state }, &flow.key, &packet_in.packet).steps)
    }

    /// Sends a frame of one of the switch's own protocols out of a port, whatever the port's state. A tunnel marks
    /// it as a control packet if `oam` is set.
    pub fn send(&self, bridge: BridgeId, port: PortNo, frame: &[u8], oam: bool) {
        if let Ok(mut flow) = self.injected_flow(bridge, PortNo::NONE, &Match::default(), frame) {
            flow.key.set_tunnel_flags(if oam { tunnel_flag::OAM } else { 0 });
            self.inject(Start::Own { bridge, port }, &flow.key, frame);
        }
    }

    fn inject(&self, start: Start<'_>, key: &FlowKey, packet: &[u8]) -> Work {
        // Controllers send empty packet-outs as a matter of course, and some hang up on an error.
        if key.packet_type() == packet_type::ETHERNET && packet.len() < ETHERNET_HEADER_LEN {
            return Work::default();
        }
        let datapath = self.shared.datapath();
        let now = datapath.clock().now();
        let mut translation = Translation::default();
        let work = self.run(start, key, now, None, &mut translation);
        if let Some(account) = &mut translation.account {
            account.credit(&Usage { packets: 1, bytes: packet.len() as u64, used: now });
        }
        datapath.execute(packet, key, &translation.actions);
        work
    }
}
