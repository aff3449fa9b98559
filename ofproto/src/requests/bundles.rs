//! Bundles: requests that take effect together or not at all.

use std::sync::Arc;

use openflow::message::{BundleCommand, BundleControl, BundleFlags, Message};
use openflow::{Error, Protocol};

use super::Request;
use crate::bridge::Bridge;
use crate::session::{Bundle, Bundled};
use crate::tables::{Origin, Store};
use crate::time::Moment;

/// Makes one request's change to the tables. Other requests are only checked, because they cannot be undone.
fn stage(
    bridge: &Bridge,
    store: &mut Store,
    request: &mut Bundled,
    protocol: Protocol,
    now: Moment,
) -> Result<(), Error> {
    match request {
        Bundled::Flow(request) => store.flow_mod(request, protocol, now),
        Bundled::Other(message) => match &**message {
            Message::GroupMod(request) => store.group_mod(request, now),
            Message::PortMod(request) => bridge.check_port_mod(request),
            Message::PacketOut(request) => store.check_actions(&request.actions),
            _ => Err(Error::OFPBFC_MSG_UNSUP),
        },
    }
}

impl Request<'_> {
    pub(super) fn control_bundle(&mut self, control: BundleControl) -> Result<(), Error> {
        let (BundleControl { id, flags, .. }, bytes, now) = (control, self.bytes, self.now);
        let command = match control.command {
            BundleCommand::OpenRequest => {
                self.session().open_bundle(id, flags, bytes, now).and(Ok(BundleCommand::OpenReply))
            }
            BundleCommand::CloseRequest => {
                self.session().close_bundle(id, flags, now).and(Ok(BundleCommand::CloseReply))
            }
            BundleCommand::CommitRequest => {
                let bundle = self.session().take_bundle(id, flags)?;
                self.commit(bundle).and(Ok(BundleCommand::CommitReply))
            }
            BundleCommand::DiscardRequest => {
                self.session().bundles.remove(&id).map(|_| BundleCommand::DiscardReply).ok_or(Error::OFPBFC_BAD_ID)
            }
            _ => Err(Error::OFPBFC_BAD_TYPE),
        }?;
        self.reply(Message::BundleControl(BundleControl { id, command, flags: BundleFlags::empty() }))
    }

    pub(super) fn add_to_bundle(&mut self, id: u32, flags: BundleFlags, mut message: Message) -> Result<(), Error> {
        let (version, xid, bytes, now) = (self.session().version(), self.xid, self.bytes, self.now);
        match &mut message {
            Message::FlowMod(request) => self.bridge.store.lock().prepare(request, version)?,
            Message::GroupMod(request) => self.bridge.store.lock().prepare_group(request)?,
            Message::PacketOut(request) => _ = self.prepare_packet_out(request)?,
            _ => {}
        }
        let bound = matches!(&message, Message::FlowMod(request) if !request.matching.options().is_empty());
        let tlv_table = bound.then(|| self.bridge.store.lock().tlv_table().clone());
        let bundle = self.session().bundle_for(id, flags, bytes, now)?;
        bundle.tlv_table = bundle.tlv_table.take().or(tlv_table);
        bundle.requests.push(match message {
            Message::FlowMod(request) => (xid, Bundled::Flow(request)),
            other => (xid, Bundled::Other(Box::new(other))),
        });
        Ok(())
    }

    /// A failure is reported twice: its cause against the request in the bundle, then against the commit.
    fn commit(&mut self, bundle: Bundle) -> Result<(), Error> {
        let (session, protocol, now) = (self.session().id, self.session().protocol, self.now);
        let (mut store, mut deferred) = (self.bridge.store.lock(), Vec::new());
        if bundle.tlv_table.is_some_and(|table| !Arc::ptr_eq(&table, store.tlv_table())) {
            return Err(Error::OFPBFC_MSG_CONFLICT);
        }
        let staged = store.atomically(|store| {
            for (xid, mut request) in bundle.requests {
                let change = |store: &mut Store| stage(self.bridge, store, &mut request, protocol, now.into());
                match (store.on_behalf_of(Origin { session, xid }, change), request) {
                    (Ok(()), Bundled::Flow(_)) => {}
                    (Ok(()), Bundled::Other(message)) => deferred.push((xid, message)),
                    (Err(error), Bundled::Flow(request)) => {
                        return Err((error, xid, Box::new(Message::FlowMod(request))));
                    }
                    (Err(error), Bundled::Other(message)) => return Err((error, xid, message)),
                }
            }
            Ok(())
        });
        drop(store);
        if let Err((error, xid, message)) = staged {
            self.refuse_bundled(error, xid, &message);
            return Err(Error::OFPBFC_MSG_FAILED);
        }

        self.bridge.settle(now);
        for (xid, mut message) in deferred {
            match &mut *message {
                Message::PortMod(request) => self.bridge.port_mod(request),
                Message::PacketOut(request) => {
                    if let Err(error) = self.packet_out(request) {
                        self.refuse_bundled(error, xid, &message);
                    }
                }
                _ => Request { bridge: self.bridge, xid, ..*self }.forward(*message),
            }
        }
        Ok(())
    }

    fn refuse_bundled(&mut self, error: Error, xid: u32, message: &Message) {
        let (now, session) = (self.now, self.session());
        if let Ok(bytes) = message.to_bytes(session.protocol, xid) {
            session.refuse(error, &bytes, now);
        }
    }
}
