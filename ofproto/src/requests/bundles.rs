//! Bundles: requests that take effect together or not at all.

use std::sync::Arc;
use std::time::Instant;
use std::vec;

use openflow::message::{BundleCommand, BundleControl, BundleFlags, Message};
use openflow::{Error, Writer, action};

use super::{REQUESTS_PER_RUN, Request};
use crate::bridge::{Bridge, Committing};
use crate::session::Bundle;
use crate::tables::{Bundled, Numbered};

/// How many plain requests' worth of a bundle is committed in one run. Between such slices only echoes are answered.
const COMMIT_SLICE: usize = 4096;

impl Bridge {
    /// Carries a commit further, and answers it at its end. Returns how many plain requests its effects were worth.
    pub(super) fn continue_commit(&mut self, now: Instant) -> usize {
        let Some(index) = self.committing.as_ref().and_then(|commit| self.session_index(commit.session)) else {
            return 0;
        };
        let Some(mut commit) = self.committing.take() else { return 0 };
        let mut request = Request { bridge: self, index, xid: commit.xid, bytes: &commit.bytes, now, cost: 0 };
        let (outcome, cost) = (request.advance_commit(commit.control, &mut commit.effects), request.cost);
        match outcome {
            Ok(true) => {}
            Ok(false) => self.committing = Some(commit),
            Err(error) => self.sessions[index].refuse(error, &commit.bytes, now),
        }
        cost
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
                return self.commit(control, bundle);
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
            Message::GroupMod(request) => self.prepare_group(request)?,
            Message::PacketOut(request) => _ = self.prepare_packet_out(request)?,
            _ => {}
        }
        let bound = matches!(&message, Message::FlowMod(request) if !request.matching.options().is_empty());
        let tlv_table = bound.then(|| self.bridge.store.lock().tlv_table().clone());
        let bundle = self.session().bundle_for(id, flags, bytes, footprint(&message, bytes.len()), now)?;
        bundle.tlv_table = bundle.tlv_table.take().or(tlv_table);
        bundle.requests.push(match message {
            Message::FlowMod(request) => (xid, Bundled::Flow(request)),
            other => (xid, Bundled::Other(Box::new(other))),
        });
        Ok(())
    }

    fn commit(&mut self, control: BundleControl, bundle: Bundle) -> Result<(), Error> {
        let (session, now) = (self.session().id, self.now);
        if bundle.tlv_table.is_some_and(|table| !Arc::ptr_eq(&table, self.bridge.store.lock().tlv_table())) {
            return Err(Error::OFPBFC_MSG_CONFLICT);
        }
        for (xid, request) in &bundle.requests {
            if let Bundled::Other(message) = request
                && let Message::PortMod(request) = &**message
                && let Err(error) = self.bridge.check_port_mod(request)
            {
                self.refuse_bundled(control, error, *xid, message);
                return Err(Error::OFPBFC_MSG_FAILED);
            }
        }
        self.bridge.store.lock().begin_commit(bundle.requests, session, now.into());
        self.bridge.committing = Some(Committing {
            began: now,
            session,
            control,
            xid: self.xid,
            bytes: self.bytes.to_vec(),
            effects: None,
            _reservation: bundle.reservation,
        });
        self.cost += self.bridge.continue_commit(now);
        Ok(())
    }

    /// Does a slice of a commit, and says whether that ended it. A failure is reported twice: its cause against the
    /// request in the bundle, then against the commit.
    fn advance_commit(
        &mut self,
        control: BundleControl,
        effects: &mut Option<vec::IntoIter<Numbered>>,
    ) -> Result<bool, Error> {
        let effects = match effects {
            Some(effects) => effects,
            None => {
                let Some(outcome) = self.bridge.store.continue_commit(COMMIT_SLICE) else { return Ok(false) };
                let deferred = outcome.map_err(|(error, (xid, message))| {
                    self.refuse_bundled(control, error, xid, &message);
                    Error::OFPBFC_MSG_FAILED
                })?;
                self.bridge.publish_changes(self.now);
                effects.insert(deferred.into_iter())
            }
        };
        while self.cost < REQUESTS_PER_RUN
            && let Some((xid, mut message)) = effects.next()
        {
            self.cost += 1;
            match &mut *message {
                Message::PortMod(request) => self.bridge.port_mod(request),
                Message::PacketOut(request) => {
                    if let Err(error) = self.packet_out(request) {
                        self.refuse_bundled(control, error, xid, &message);
                    }
                }
                _ => Request { bridge: self.bridge, xid, ..*self }.forward(*message),
            }
        }
        if effects.len() > 0 {
            return Ok(false);
        }
        let (id, command) = (control.id, BundleCommand::CommitReply);
        self.reply(Message::BundleControl(BundleControl { id, command, flags: BundleFlags::empty() })).map(|()| true)
    }

    /// The error quotes the request as it was added to the bundle.
    fn refuse_bundled(
        &mut self,
        BundleControl { id, flags, .. }: BundleControl,
        error: Error,
        xid: u32,
        message: &Message,
    ) {
        let (now, session, mut request) = (self.now, self.session(), Writer::new());
        if message.encode_bundled(id, flags, session.protocol, xid, &mut request).is_ok() {
            session.refuse(error, request.as_slice(), now);
        }
    }
}

/// Roughly the memory that a bundle needs for `message`, which took `length` bytes on the wire. Its list grows by doubling.
fn footprint(message: &Message, length: usize) -> usize {
    2 * size_of::<(u32, Bundled)>()
        + length
        + match message {
            Message::FlowMod(request) => action::footprint(&request.actions),
            Message::PacketOut(request) => size_of::<Message>() + action::footprint(&request.actions),
            Message::GroupMod(request) => {
                let buckets = request.group.buckets.iter();
                size_of::<Message>()
                    + buckets.map(|each| size_of_val(each) + action::footprint(&each.actions)).sum::<usize>()
            }
            _ => size_of::<Message>(),
        }
}
