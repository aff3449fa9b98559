//! The MTU of a bridge's internal ports, which is the smallest of its other ports' unless they ask for their own.

use std::collections::{BTreeMap, BTreeSet};

/// The MTU of internal ports on a bridge that has no others.
const ETHERNET_MTU: u32 = 1500;

#[derive(Debug, Default)]
pub(super) struct BridgeMtu {
    leaders: BTreeMap<String, u32>,
    by_size: BTreeSet<(u32, String)>,
    followers: BTreeSet<String>,
    /// Followers that have not been given `applied` yet.
    behind: BTreeSet<String>,
    applied: u32,
}

impl BridgeMtu {
    /// Counts an interface's MTU toward the smallest.
    pub(super) fn lead(&mut self, name: &str, mtu: u32) {
        self.forget(name);
        self.leaders.insert(name.to_owned(), mtu);
        self.by_size.insert((mtu, name.to_owned()));
    }

    /// Makes an interface follow the smallest.
    pub(super) fn follow(&mut self, name: &str) {
        if !self.followers.contains(name) {
            self.forget(name);
            self.followers.insert(name.to_owned());
            self.behind.insert(name.to_owned());
        }
    }

    pub(super) fn forget(&mut self, name: &str) {
        if let Some(mtu) = self.leaders.remove(name) {
            self.by_size.remove(&(mtu, name.to_owned()));
        }
        self.followers.remove(name);
        self.behind.remove(name);
    }

    /// What followers were last given. It is zero at first.
    pub(super) fn applied(&self) -> u32 {
        self.applied
    }

    /// The MTU that followers should have, and those that must now be given it.
    pub(super) fn take_changes(&mut self) -> (u32, BTreeSet<String>) {
        let smallest = self.by_size.first().map_or(ETHERNET_MTU, |(mtu, _)| *mtu);
        let behind = std::mem::take(&mut self.behind);
        (
            smallest,
            if std::mem::replace(&mut self.applied, smallest) == smallest { behind } else { self.followers.clone() },
        )
    }
}
