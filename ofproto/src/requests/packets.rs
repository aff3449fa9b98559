//! Requests that go to the datapath: packet-out, resume, and flushing tracked connections.

use openflow::action::Checker;
use openflow::message::{CtFlush, PacketIn, PacketOut};
use openflow::{Error, Flow, Match, TableId};

use super::Request;

/// Steps of translation that are worth one plain request.
const STEPS_PER_REQUEST: usize = 64;

impl Request<'_> {
    /// Checks and completes the actions against the packet, and returns its flow.
    pub(super) fn prepare_packet_out(&mut self, request: &mut PacketOut) -> Result<Flow, Error> {
        if request.buffer.is_some() {
            return Err(Error::OFPBRC_BUFFER_UNKNOWN);
        }
        let flow = self.bridge.translator.injected_flow(
            self.bridge.id,
            request.in_port,
            &request.metadata,
            &request.packet,
        )?;
        let (version, store) = (self.session().version(), self.bridge.store.lock());
        let checker = Checker { version, table: TableId::ALL, tables: TableId::ALL.0, tlv: Some(store.tlv_table()) };
        checker.check(&mut request.actions, &Match::from_flow(&flow))?;
        Ok(flow)
    }

    pub(super) fn packet_out(&mut self, request: &mut PacketOut) -> Result<(), Error> {
        let flow = self.prepare_packet_out(request)?;
        self.bridge.store.lock().check_actions(&request.actions)?;
        coverage::Event::PacketOut.count();
        let work = self.bridge.translator.packet_out(self.bridge.id, &flow, &request.actions, &request.packet);
        self.cost += work.steps / STEPS_PER_REQUEST;
        // Open vSwitch's choice of error.
        if work.failed { Err(Error::OFPFMFC_UNKNOWN) } else { Ok(()) }
    }

    pub(super) fn resume(&mut self, packet_in: &PacketIn) -> Result<(), Error> {
        self.bridge.translator.resume(packet_in).map(|work| self.cost += work / STEPS_PER_REQUEST)
    }

    pub(super) fn flush_connections(&mut self, request: &CtFlush) {
        self.cost += super::MULTIPART_COST;
        crate::conntrack_flush::flush_connections(self.bridge.shared.datapath().conntrack(), request);
    }
}
