//! A bundle's changes to the tables, made a slice at a time so that a long commit does not hold up echoes.
//!
//! Nobody can see a commit half made: [`SharedStore::lock`] finishes it first.

use std::{mem, vec};

use openflow::message::Message;
use openflow::{Error, FlowMod, Protocol};
use parking_lot::{Mutex, MutexGuard};

use super::journal::Checkpoint;
use super::{Origin, Store};
use crate::id::SessionId;
use crate::time::Moment;

/// A request in a bundle. A flow change, the usual one, is held inline, and its match and actions become the rule's.
pub(crate) enum Bundled {
    Flow(FlowMod),
    Other(Box<Message>),
}

/// A request and its transaction ID.
pub(crate) type Numbered = (u32, Box<Message>);

/// The requests other than flow changes, which have effects outside the tables; or the one that undid the bundle.
pub(crate) type Outcome = Result<Vec<Numbered>, (Error, Numbered)>;

#[derive(Default)]
pub(super) enum Commit {
    #[default]
    None,
    Staging(Box<Staging>),
    Done(Outcome),
}

pub(super) struct Staging {
    requests: vec::IntoIter<(u32, Bundled)>,
    deferred: Vec<Numbered>,
    checkpoint: Checkpoint,
    session: SessionId,
    protocol: Protocol,
    now: Moment,
}

impl Store {
    /// Starts to commit prepared requests. The last commit's outcome must have been taken.
    pub fn begin_commit(&mut self, requests: Vec<(u32, Bundled)>, session: SessionId, protocol: Protocol, now: Moment) {
        let (requests, checkpoint) = (requests.into_iter(), self.checkpoint());
        let staging = Staging { requests, deferred: Vec::new(), checkpoint, session, protocol, now };
        self.commit = Commit::Staging(Box::new(staging));
    }

    /// Makes one request's change. A packet-out is only checked and a port-mod left alone: they cannot be undone.
    fn stage(&mut self, request: &mut Bundled, protocol: Protocol, now: Moment) -> Result<(), Error> {
        match request {
            Bundled::Flow(request) => self.flow_mod(request, protocol, now),
            Bundled::Other(message) => match &**message {
                Message::GroupMod(request) => self.group_mod(request, now),
                Message::PacketOut(request) => self.check_actions(&request.actions),
                Message::PortMod(_) => Ok(()),
                _ => Err(Error::OFPBFC_MSG_UNSUP),
            },
        }
    }

    fn advance_commit(&mut self, count: usize) {
        self.commit = match mem::take(&mut self.commit) {
            Commit::Staging(staging) => self.stage_some(staging, count),
            other => other,
        };
    }

    fn stage_some(&mut self, mut staging: Box<Staging>, count: usize) -> Commit {
        let (session, protocol, now) = (staging.session, staging.protocol, staging.now);
        let mut left = count;
        while left > 0 {
            let Some((xid, mut request)) = staging.requests.next() else {
                return Commit::Done(Ok(staging.deferred));
            };
            let staged = self.on_behalf_of(Origin { session, xid }, |store| store.stage(&mut request, protocol, now));
            left = left.saturating_sub(1 + self.take_cost());
            let message = match request {
                Bundled::Flow(_) if staged.is_ok() => continue,
                Bundled::Flow(request) => Box::new(Message::FlowMod(request)),
                Bundled::Other(message) => message,
            };
            if let Err(error) = staged {
                self.roll_back(staging.checkpoint);
                return Commit::Done(Err((error, (xid, message))));
            }
            staging.deferred.push((xid, message));
        }
        Commit::Staging(staging)
    }
}

/// A bridge's [`Store`], as the control thread and learning PMD threads share it.
pub(crate) struct SharedStore(Mutex<Store>);

impl SharedStore {
    pub fn new(store: Store) -> Self {
        Self(Mutex::new(store))
    }

    /// The store with all of any bundle that is being committed, or none of it.
    pub fn lock(&self) -> MutexGuard<'_, Store> {
        let mut store = self.0.lock();
        while matches!(store.commit, Commit::Staging(_)) {
            store.advance_commit(usize::MAX);
        }
        store
    }

    /// How many flows, groups and meters there are, hidden flows included and a commit that is under way left out.
    pub fn sizes(&self) -> [usize; 3] {
        let store = self.0.lock();
        let (flows, tables) = match &store.commit {
            Commit::Staging(staging) => (staging.checkpoint.flows, &staging.checkpoint.tables),
            _ => (store.flows, &store.tables),
        };
        [flows, tables.groups.len(), tables.meters.len()]
    }

    /// How many plain requests the work since the last call is worth, beyond the requests themselves.
    pub fn take_cost(&self) -> usize {
        self.0.lock().take_cost()
    }

    /// Carries out up to `count` plain requests' worth of the commit, and gives its outcome if that ends it.
    pub fn continue_commit(&self, count: usize) -> Option<Outcome> {
        let mut store = self.0.lock();
        store.advance_commit(count);
        match mem::take(&mut store.commit) {
            Commit::Done(outcome) => Some(outcome),
            unfinished => {
                store.commit = unfinished;
                None
            }
        }
    }
}
