//! Named locks (RFC 7047 section 4.1.8).

use std::collections::{BTreeMap, VecDeque};

use mio::Token;

#[derive(Clone, Copy, Debug)]
struct Claim {
    client: Token,
    /// A client that stole the lock does not get it back once it is stolen in turn.
    stole: bool,
}

/// For each lock, its owner and then those who wait.
#[derive(Debug, Default)]
pub(super) struct Locks(BTreeMap<String, VecDeque<Claim>>);

impl Locks {
    pub(super) fn owner(&self, name: &str) -> Option<Token> {
        Some(self.0.get(name)?.front()?.client)
    }

    pub(super) fn owners(&self) -> BTreeMap<String, Token> {
        self.0.keys().filter_map(|name| Some((name.clone(), self.owner(name)?))).collect()
    }

    pub(super) fn is_queued(&self, name: &str, client: Token) -> bool {
        self.0.get(name).is_some_and(|queue| queue.iter().any(|claim| claim.client == client))
    }

    pub(super) fn lock(&mut self, name: &str, client: Token) {
        self.0.entry(name.into()).or_default().push_back(Claim { client, stole: false });
    }

    /// Returns the client that lost the lock.
    pub(super) fn steal(&mut self, name: &str, client: Token) -> Option<Token> {
        let queue = self.0.entry(name.into()).or_default();
        let victim = queue.front().copied();
        if victim.is_some_and(|victim| victim.stole) {
            queue.pop_front();
        }
        queue.push_front(Claim { client, stole: true });
        victim.map(|victim| victim.client)
    }

    /// Returns the client that now gets the lock.
    pub(super) fn unlock(&mut self, name: &str, client: Token) -> Option<Token> {
        let was_owner = self.owner(name) == Some(client);
        let queue = self.0.get_mut(name)?;
        queue.retain(|claim| claim.client != client);
        if queue.is_empty() {
            self.0.remove(name);
        }
        self.owner(name).filter(|_| was_owner)
    }
}
