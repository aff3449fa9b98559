//! Keeps what is wrong with the settings on the list of problems, for as long as it is wrong.

use hashbrown::HashMap;
use ovsdb_lite::{Change, Uuid};
use problems::{Problem, Problems};

use crate::config;

/// What was read when the problems were found. Reading it again replaces them.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Keys(Uuid),
    Switch,
    Zones,
    Bridge(String),
    Interface(String),
}

#[derive(Default)]
pub(super) struct SettingProblems(HashMap<Subject, Problems>);

impl SettingProblems {
    pub(super) fn set(&mut self, subject: Subject, found: impl IntoIterator<Item = Problem>) {
        let mut problems = self.0.remove(&subject).unwrap_or_default();
        problems.set(found);
        if !problems.is_empty() {
            self.0.insert(subject, problems);
        }
    }

    pub(super) fn check_keys(&mut self, change: &Change) {
        self.set(Subject::Keys(change.uuid), change.new.iter().flat_map(config::check_keys));
    }
}
