//! Insertions into a large set or map, and deletions from it, gathered so that many cost one copy of it.

use std::collections::BTreeMap;

use crate::datum::Member;
use crate::{Atom, Datum};

#[derive(Debug)]
pub(super) struct Draft {
    base: Datum,
    /// Keys of `base`.
    deleted: hashbrown::HashSet<Atom>,
    inserted: BTreeMap<Atom, Option<Atom>>,
}

impl Draft {
    /// A value with fewer members is simply copied for each change.
    pub(super) const MIN_MEMBERS: usize = 32;

    pub(super) fn new(base: Datum) -> Self {
        Self { base, deleted: Default::default(), inserted: BTreeMap::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.base.len() - self.deleted.len() + self.inserted.len()
    }

    fn get(&self, key: &Atom) -> Option<Option<&Atom>> {
        let in_base = || (self.base.contains(key) && !self.deleted.contains(key)).then(|| self.base.get(key));
        self.inserted.get(key).map(Option::as_ref).or_else(in_base)
    }

    /// A key that is there keeps its value.
    pub(super) fn insert(&mut self, (key, value): Member<'_>) {
        if self.get(key).is_none() {
            self.inserted.insert(key.clone(), value.cloned());
        }
    }

    /// With a value, only that very pair goes.
    pub(super) fn delete(&mut self, (key, value): Member<'_>) {
        if self.get(key).is_some_and(|found| value.is_none() || found == value) && self.inserted.remove(key).is_none() {
            self.deleted.insert(key.clone());
        }
    }

    pub(super) fn finish(self) -> Datum {
        let inserted = Datum::from_sorted(self.inserted.iter().map(|(key, value)| (key, value.as_ref())));
        let members = inserted.align(&self.base);
        Datum::from_sorted(members.filter_map(|(new, old)| new.or(old.filter(|(key, _)| !self.deleted.contains(*key)))))
    }
}
