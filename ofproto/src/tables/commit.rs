//! A bundle's changes to the tables, made a slice at a time so that a long commit does not hold up echoes.
//!
//! Nobody can see a commit half made: [`SharedStore::lock`] finishes it first, and packets do without the store.

use std::sync::Arc;
use std::time::Duration;
use std::{mem, vec};

use openflow::message::Message;
use openflow::{Error, FlowMod};
use parking_lot::{Mutex, MutexGuard};

use super::journal::Checkpoint;
use super::{Deferred, Origin, Store, Tables};
use crate::id::SessionId;
use crate::time::Moment;

/// How long a PMD thread waits for the store.
const MAX_WAIT: Duration = Duration::from_millis(1);
/// The most changes of the control thread's that a PMD thread publishes along with its own.
const MAX_UNPUBLISHED: usize = 1024;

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
    now: Moment,
}

impl Store {
    /// Starts to commit prepared requests. The last commit's outcome must have been taken.
    pub fn begin_commit(&mut self, requests: Vec<(u32, Bundled)>, session: SessionId, now: Moment) {
        let (requests, checkpoint) = (requests.into_iter(), self.checkpoint());
        let staging = Staging { requests, deferred: Vec::new(), checkpoint, session, now };
        self.commit = Commit::Staging(Box::new(staging));
    }

    /// Makes one request's change. A packet-out is only checked and a port-mod left alone: they cannot be undone.
    fn stage(&mut self, request: &mut Bundled, now: Moment) -> Result<(), Error> {
        match request {
            Bundled::Flow(request) => self.flow_mod(request, now),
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
        let (session, now) = (staging.session, staging.now);
        let mut left = count;
        while left > 0 {
            let Some((xid, mut request)) = staging.requests.next() else {
                return Commit::Done(Ok(staging.deferred));
            };
            let staged = self.on_behalf_of(Origin { session, xid }, |store| store.stage(&mut request, now));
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
pub(crate) struct SharedStore {
    store: Mutex<Store>,
    pub deferred: Arc<Mutex<Deferred>>,
}

impl SharedStore {
    pub fn new(store: Store) -> Self {
        Self { deferred: store.deferred.clone(), store: Mutex::new(store) }
    }

    /// The store with all of any bundle that is being committed, or none of it. For the control thread.
    pub fn lock(&self) -> MutexGuard<'_, Store> {
        let mut store = self.store.lock();
        while matches!(store.commit, Commit::Staging(_)) {
            store.advance_commit(usize::MAX);
        }
        store
    }

    /// The store, unless taking it and publishing what it has would hold up packets.
    pub fn lock_unless_busy(&self) -> Option<MutexGuard<'_, Store>> {
        // Changes keep their order.
        if !self.deferred.lock().is_empty() {
            return None;
        }
        let store = self.store.try_lock_for(MAX_WAIT)?;
        (matches!(store.commit, Commit::None) && store.journal.changes.len() <= MAX_UNPUBLISHED).then_some(store)
    }

    /// Reads the store, with its tables and its number of flows as they were before any commit that is under way.
    pub fn read<T>(&self, read: impl FnOnce(&Store, &Tables, usize) -> T) -> T {
        let store = self.store.lock();
        match &store.commit {
            Commit::Staging(staging) => read(&store, &staging.checkpoint.tables, staging.checkpoint.flows),
            _ => read(&store, &store.tables, store.flows),
        }
    }

    /// How many plain requests the work since the last call is worth, beyond the requests themselves.
    pub fn take_cost(&self) -> usize {
        self.store.lock().take_cost()
    }

    /// Carries out up to `count` plain requests' worth of the commit, and gives its outcome if that ends it.
    pub fn continue_commit(&self, count: usize) -> Option<Outcome> {
        let mut store = self.store.lock();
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
