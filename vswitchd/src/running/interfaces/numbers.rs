//! OpenFlow port numbers on one bridge. An interface keeps its number until it is removed or a request claims it.

use std::collections::{BTreeMap, BTreeSet};

/// The highest number given automatically; controllers have free use of the rest.
const LAST_AUTOMATIC: u16 = 32_767;

#[derive(Debug, Default)]
pub(super) struct Numbers {
    holders: BTreeMap<u16, String>,
    held: BTreeMap<String, u16>,
    requests: BTreeMap<String, u16>,
    requesters: BTreeSet<(u16, String)>,
    /// Numbers whose holder or requesters have changed since the last `grant_requests`.
    contested: BTreeSet<u16>,
    /// The last automatic number. Counting on from it keeps flows for a deleted port off the next new one.
    cursor: u16,
}

impl Numbers {
    pub(super) fn get(&self, name: &str) -> Option<u16> {
        self.held.get(name).copied()
    }

    /// Records an `ofport_request`, which takes effect in `grant_requests`.
    pub(super) fn request(&mut self, name: &str, number: Option<u16>) {
        if let Some(old) = self.requests.remove(name) {
            self.requesters.remove(&(old, name.to_owned()));
            self.contested.insert(old);
        }
        if let Some(number) = number {
            self.requests.insert(name.to_owned(), number);
            self.requesters.insert((number, name.to_owned()));
            self.contested.insert(number);
        }
    }

    pub(super) fn remove(&mut self, name: &str) {
        self.request(name, None);
        self.release(name);
    }

    /// Gives each requested number to a requester. Returns the interfaces that gained or lost a number.
    pub(super) fn grant_requests(&mut self) -> BTreeSet<String> {
        let mut moved = BTreeSet::new();
        while let Some(number) = self.contested.pop_first() {
            let holder = self.holders.get(&number).cloned();
            let first = self.requesters.range((number, String::new())..).next().filter(|(wanted, _)| *wanted == number);
            let Some((_, requester)) = first.cloned() else { continue };
            if holder.as_ref().is_some_and(|holder| self.requests.get(holder) == Some(&number)) {
                continue;
            }
            for name in holder.into_iter().chain([requester.clone()]) {
                self.release(&name);
                moved.insert(name);
            }
            self.hold(&requester, number);
        }
        moved
    }

    /// Gives an interface that has no number the one that it had before a restart, if that is free.
    pub(super) fn reclaim(&mut self, name: &str, number: u16) {
        if !self.held.contains_key(name) && !self.holders.contains_key(&number) {
            self.hold(name, number);
        }
    }

    /// The interface's number, which is chosen now if it has none. `None` if all are taken.
    pub(super) fn assign(&mut self, name: &str) -> Option<u16> {
        self.get(name).or_else(|| {
            let mut candidates = (self.cursor + 1..=LAST_AUTOMATIC).chain(1..=self.cursor);
            self.cursor = candidates.find(|number| !self.holders.contains_key(number))?;
            self.hold(name, self.cursor);
            Some(self.cursor)
        })
    }

    fn hold(&mut self, name: &str, number: u16) {
        self.holders.insert(number, name.to_owned());
        self.held.insert(name.to_owned(), number);
    }

    fn release(&mut self, name: &str) {
        if let Some(number) = self.held.remove(name) {
            self.holders.remove(&number);
            self.contested.insert(number);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn requested(numbers: &mut Numbers, requests: &[(&str, u16)]) -> Vec<String> {
        requests.iter().for_each(|(name, number)| numbers.request(name, Some(*number)));
        numbers.grant_requests().into_iter().collect()
    }

    #[test]
    fn a_deleted_ports_number_is_not_reused_at_once() {
        let mut numbers = Numbers::default();
        numbers.reclaim("kept", 2);
        assert_eq!([numbers.assign("a"), numbers.assign("b"), numbers.assign("kept")], [Some(1), Some(3), Some(2)]);
        numbers.remove("a");
        assert_eq!(numbers.assign("c"), Some(4));
    }

    #[test]
    fn a_request_displaces_an_automatic_number_but_waits_for_a_requested_one() {
        let mut numbers = Numbers::default();
        numbers.assign("automatic");
        assert_eq!(requested(&mut numbers, &[("second", 1)]), ["automatic", "second"]);
        assert_eq!(numbers.assign("automatic"), Some(2));
        assert!(requested(&mut numbers, &[("first", 1)]).is_empty());
        assert_eq!(numbers.assign("first"), Some(3));
        numbers.remove("second");
        assert_eq!(requested(&mut numbers, &[]), ["first"]);
        assert_eq!(numbers.get("first"), Some(1));
    }

    #[test]
    fn two_ports_swap_numbers_in_one_change() {
        let mut numbers = Numbers::default();
        requested(&mut numbers, &[("a", 1), ("b", 2)]);
        requested(&mut numbers, &[("a", 2), ("b", 1)]);
        assert_eq!([numbers.get("a"), numbers.get("b")], [Some(2), Some(1)]);
    }

    #[test]
    fn automatic_numbers_run_out_at_32767_and_then_wrap() {
        let mut numbers = Numbers::default();
        assert_eq!((0..32_770).filter_map(|n| numbers.assign(&n.to_string())).max(), Some(32_767));
        numbers.remove("4");
        assert_eq!(numbers.assign("late"), Some(5));
    }
}
