//! Carries out what a session asks for.
//!
//! Changes to flows and groups gather unpublished. They are published before any other kind of request is looked at,
//! so a barrier, a packet-out or a dump always follows the changes that came before it.

mod bundles;
mod capabilities;
mod connection;
mod packets;
mod statistics;
mod table_features;
mod unsupported;

use std::time::Instant;

use openflow::message::{AsyncKind, CtFlush, Envelope, GroupMod, Header, Kind, Message, Role, TlvTableReply, describe};
use openflow::{Error, FlowMod, Reader, TlvTable, action};

use crate::bridge::Bridge;
use crate::session::{Peer, Session};
use crate::tables::Origin;

/// Plain requests that one session may make before the others have their turn. One that walks or changes many flows
/// counts for more.
const REQUESTS_PER_RUN: usize = 512;
/// A request for statistics counts for this many besides, because it stops the PMD threads for their counters.
const MULTIPART_COST: usize = 32;

/// The type of an error message, in every version.
const ERROR_TYPE: u8 = 1;

/// One request being served.
struct Request<'a> {
    bridge: &'a mut Bridge,
    /// The requester's place among the bridge's sessions.
    index: usize,
    xid: u32,
    bytes: &'a [u8],
    now: Instant,
    /// How many plain requests its work outside the tables is worth.
    cost: usize,
}

/// Gives each of a bridge's sessions its turn.
pub(crate) fn serve(bridge: &mut Bridge, now: Instant) {
    bridge.choose_snooped();
    bridge.continue_commit(now);
    for index in 0..bridge.sessions.len() {
        bridge.sessions[index].output.fill(now);
        bridge.serve_session(index, now);
    }
}

impl Bridge {
    /// Serves the waiting requests of the session at `index`, for as long as it is its turn and it reads the replies.
    fn serve_session(&mut self, index: usize, now: Instant) {
        if !self.sessions[index].has_request() {
            return;
        }
        let (input, mut spent) = (self.sessions[index].take_input(), 0);
        while spent < REQUESTS_PER_RUN
            && let Some((header, bytes)) = self.sessions[index].next_request(&input, self.committing.is_some())
        {
            spent += 1;
            if self.sessions[index].peer == Peer::Snoop {
                continue;
            }
            let mut request = Request { bridge: self, index, xid: header.xid, bytes, now, cost: 0 };
            let result = request.decode(header).and_then(|message| message.map_or(Ok(()), |it| request.dispatch(it)));
            spent += request.cost + self.store.take_cost();
            // An error is never answered with another.
            if let Err(error) = result
                && header.type_code != ERROR_TYPE
            {
                self.sessions[index].refuse(error, bytes, now);
            }
            self.sessions[index].output.fill(now);
        }
        self.sessions[index].return_input(input);
    }
}

/// Whether a controller in the secondary role may not send it.
fn changes_switch(kind: Kind) -> bool {
    use Kind::*;
    matches!(
        kind,
        FlowMod
            | NxFlowMod
            | GroupMod
            | MeterMod
            | PortMod
            | TableMod
            | TlvTableMod
            | PacketOut
            | BundleControl
            | BundleAdd
    )
}

/// Whether only a switch sends it, other than as a reply.
fn is_notification(kind: Kind) -> bool {
    use Kind::*;
    matches!(
        kind,
        PacketIn
            | NxPacketIn
            | NxPacketIn2
            | FlowRemoved
            | NxFlowRemoved
            | PortStatus
            | RoleStatus
            | TableStatus
            | RequestForward
    )
}

impl Request<'_> {
    fn session(&mut self) -> &mut Session {
        &mut self.bridge.sessions[self.index]
    }

    fn origin(&self) -> Origin {
        Origin { session: self.bridge.sessions[self.index].id, xid: self.xid }
    }

    /// The reply goes behind any long output that publishing has queued.
    fn reply(&mut self, message: Message) -> Result<(), Error> {
        let xid = self.xid;
        self.session().send_in_turn(message, xid)
    }

    /// `None` for a part that leaves its request unfinished.
    fn decode(&mut self, header: Header) -> Result<Option<Message>, Error> {
        let (bytes, now) = (self.bytes, self.now);
        let (envelope, session) = (Envelope::open(bytes), self.session());
        let versionless =
            envelope.is_ok_and(|each| matches!(each.kind, Kind::Error | Kind::EchoRequest | Kind::EchoReply));
        if header.version != session.version().wire() && !versionless {
            return Err(Error::OFPBRC_BAD_VERSION);
        }
        let envelope = envelope?;
        if is_notification(envelope.kind) {
            return Err(Error::OFPBRC_BAD_TYPE);
        }
        if session.role == Role::Secondary && changes_switch(envelope.kind) {
            return Err(Error::OFPBRC_IS_SECONDARY);
        }
        session.admitted |= !matches!(envelope.kind, Kind::Hello | Kind::Error);
        if !session.is_part(&envelope) {
            return envelope.decode(session.protocol).map(Some);
        }
        let Some(body) = session.add_part(&envelope, bytes, now)? else { return Ok(None) };
        let mut whole = envelope;
        whole.body = Reader::new(&body);
        whole.decode(session.protocol).map(Some)
    }

    fn dispatch(&mut self, message: Message) -> Result<(), Error> {
        if let Some(warning) = unsupported::warning(&message) {
            self.bridge.sessions[self.index].warn(&warning, self.now);
        }
        match message {
            Message::FlowMod(request) => self.flow_mod(request),
            Message::BundleAdd { id, flags, message } => self.add_to_bundle(id, flags, *message),
            Message::GroupMod(request) => {
                self.prepare_group(&request)?;
                let (origin, mut store) = (self.origin(), self.bridge.store.lock());
                store.on_behalf_of(origin, |store| store.group_mod(&request, self.now.into()))?;
                drop(store);
                self.forward(Message::GroupMod(request));
                Ok(())
            }
            // Only echoes get here during a commit, and they are no barrier to it.
            message if self.bridge.committing.is_some() => self.dispatch_published(message),
            message => {
                self.bridge.publish_changes(self.now);
                self.dispatch_published(message)
            }
        }
    }

    fn dispatch_published(&mut self, message: Message) -> Result<(), Error> {
        match message {
            Message::EchoReply(_) | Message::FlowAge => Ok(()),
            Message::Error(_) => {
                let (bytes, now) = (self.bytes, self.now);
                if self.session().may_log_error(now) {
                    log::info!(
                        "{}: received {}",
                        self.session().name,
                        describe(bytes).lines().next().unwrap_or_default()
                    );
                }
                Ok(())
            }
            Message::EchoRequest(data) if self.bytes[0] == self.session().version().wire() => {
                self.reply(Message::EchoReply(data))
            }
            // An echo is the same in every version, known or not, and its reply has the request's.
            Message::EchoRequest(data) => {
                let mut reply = Message::EchoReply(data).to_bytes(self.session().protocol, self.xid)?;
                reply[0] = self.bytes[0];
                self.session().output.writer().bytes(&reply);
                Ok(())
            }
            Message::BarrierRequest => self.reply(Message::BarrierReply),
            Message::FeaturesRequest => self.features(),
            Message::GetConfigRequest => self.get_config(),
            Message::SetConfig(config) => {
                self.set_config(config);
                Ok(())
            }
            Message::RoleRequest(request) => self.role(request),
            Message::GetAsyncRequest => {
                let config = self.session().async_config;
                self.reply(Message::GetAsyncReply(config))
            }
            Message::PacketOut(mut request) => self.packet_out(&mut request),
            Message::Resume(packet_in) => self.resume(&packet_in),
            Message::CtFlushZone(zone) => {
                self.dispatch_published(Message::CtFlush(CtFlush { zone: Some(zone), ..CtFlush::default() }))
            }
            Message::CtFlush(request) => {
                self.flush_connections(&request);
                Ok(())
            }
            Message::PortMod(request) => self.bridge.check_port_mod(&request).map(|()| self.bridge.port_mod(&request)),
            Message::TableMod(request) => self.bridge.store.lock().table_mod(&request),
            Message::MeterMod(request) => {
                let origin = self.origin();
                self.bridge.store.lock().on_behalf_of(origin, |store| store.meter_mod(&request, self.now.into()))?;
                self.forward(Message::MeterMod(request));
                Ok(())
            }
            Message::TlvTableMod(request) => self.bridge.store.lock().tlv_table_mod(&request),
            Message::TlvTableRequest => {
                let mappings = self.bridge.store.lock().tlv_table().mappings().collect();
                let (max_option_space, max_fields) = (TlvTable::MAX_BYTES, TlvTable::MAX_FIELDS);
                self.reply(Message::TlvTableReply(TlvTableReply { max_option_space, max_fields, mappings }))
            }
            Message::BundleControl(control) => self.control_bundle(control),
            Message::Request(request) => {
                self.cost += MULTIPART_COST;
                self.multipart(request)
            }
            Message::QueueConfigRequest { port, queue } => self.queue_config(port, queue),
            Message::FlowMonitorCancel(id) => self.session().monitors.cancel(id),
            setting => self.change_setting(setting),
        }
    }

    fn flow_mod(&mut self, mut request: FlowMod) -> Result<(), Error> {
        let (origin, protocol, mut store) = (self.origin(), self.session().protocol, self.bridge.store.lock());
        store.prepare(&mut request, protocol.version())?;
        store.on_behalf_of(origin, |store| store.flow_mod(&mut request, self.now.into()))
    }

    /// Ports are checked only here, since a saved group may have a bad one and must still be restored.
    fn prepare_group(&self, request: &GroupMod) -> Result<(), Error> {
        request.group.buckets.iter().try_for_each(|bucket| action::check_ports(&bucket.actions))?;
        self.bridge.store.lock().prepare_group(request)
    }

    /// Shows a group or meter change to the other controllers that asked to see them.
    fn forward(&mut self, request: Message) {
        let reason = u8::from(matches!(request, Message::MeterMod(_)));
        let message = Message::RequestForward { xid: self.xid, request: Box::new(request) };
        self.bridge.broadcast(AsyncKind::RequestForward, reason, &message, Some(self.index));
    }
}
