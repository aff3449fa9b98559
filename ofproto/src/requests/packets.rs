//! Requests that go to the datapath: packet-out, resume, and flushing tracked connections.

use datapath::conntrack::Tuple;
use openflow::action::Checker;
use openflow::message::{CtFlush, CtTuple, PacketIn, PacketOut};
use openflow::{Error, Flow, Match, PortNo, TableId};

use super::Request;

impl Request<'_> {
    /// Checks and completes the actions against the packet, and returns its flow.
    pub(super) fn prepare_packet_out(&mut self, request: &mut PacketOut) -> Result<Flow, Error> {
        if request.in_port.is_reserved()
            && ![PortNo::LOCAL, PortNo::CONTROLLER, PortNo::NONE].contains(&request.in_port)
        {
            return Err(Error::OFPBRC_BAD_PORT);
        }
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
        self.bridge.translator.packet_out(self.bridge.id, &flow, &request.actions, &request.packet);
        Ok(())
    }

    pub(super) fn resume(&mut self, packet_in: &PacketIn) -> Result<(), Error> {
        self.bridge.translator.resume(packet_in)
    }

    pub(super) fn flush_connections(&mut self, request: &CtFlush) {
        let conntrack = self.bridge.shared.datapath().conntrack();
        match request.zone {
            Some(zone) if *request == (CtFlush { zone: Some(zone), ..CtFlush::default() }) => {
                conntrack.flush_zone(zone)
            }
            _ => conntrack.flush(|connection| {
                request.zone.is_none_or(|zone| zone == connection.original.zone)
                    && agrees(request.ip_protocol, connection.original.protocol)
                    && selects(&request.original, &connection.original)
                    && selects(&request.reply, &connection.reply)
            }),
        }
    }
}

/// Zero matches anything.
fn agrees<T: Default + PartialEq>(wanted: T, actual: T) -> bool {
    wanted == T::default() || wanted == actual
}

fn selects(wanted: &CtTuple, tuple: &Tuple) -> bool {
    wanted.source.is_none_or(|address| address == tuple.source())
        && wanted.destination.is_none_or(|address| address == tuple.destination())
        && match tuple.icmp() {
            Some((kind, code)) => {
                agrees(wanted.icmp_id, tuple.source_port)
                    && agrees(wanted.icmp_type, kind)
                    && agrees(wanted.icmp_code, code)
            }
            None => {
                agrees(wanted.source_port, tuple.source_port) && agrees(wanted.destination_port, tuple.destination_port)
            }
        }
}
