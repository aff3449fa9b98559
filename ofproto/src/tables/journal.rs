//! What has changed since the tables were last published: the source of invalidations, of notifications for
//! controllers, and of the way back from a bundle that fails.

use std::mem;
use std::sync::Arc;

use openflow::{FlowFlags, FlowRemovedReason};

use super::Tables;
use super::{Rule, Store};
use crate::dependency::DependsOn;
use crate::id::SessionId;

/// A change is as much work as looking at this many flows.
const CHANGE_EFFORT: usize = 32;

/// What happened to one flow.
#[derive(Clone)]
pub(crate) enum Change {
    /// An addition, with the flow that it overwrote.
    Added {
        old: Option<Arc<Rule>>,
        new: Arc<Rule>,
    },
    Modified {
        old: Arc<Rule>,
        new: Arc<Rule>,
    },
    Removed(Arc<Rule>, FlowRemovedReason),
}

impl Change {
    pub fn before(&self) -> Option<&Arc<Rule>> {
        match self {
            Self::Added { old, .. } => old.as_ref(),
            Self::Modified { old, .. } | Self::Removed(old, _) => Some(old),
        }
    }

    pub fn after(&self) -> Option<&Arc<Rule>> {
        match self {
            Self::Added { new, .. } | Self::Modified { new, .. } => Some(new),
            Self::Removed(..) => None,
        }
    }

    /// The flow as it now is, or as it last was.
    pub fn rule(&self) -> &Arc<Rule> {
        match self {
            Self::Added { new: rule, .. } | Self::Modified { new: rule, .. } | Self::Removed(rule, _) => rule,
        }
    }
}

/// The request behind a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Origin {
    pub session: SessionId,
    pub xid: u32,
}

#[derive(Default)]
pub(super) struct Journal {
    pub changes: Vec<Change>,
    pub dependencies: Vec<DependsOn>,
    /// Changes that some session must hear of.
    pub notifications: Vec<(Change, Option<Origin>)>,
    origin: Option<Origin>,
    /// Whether any session monitors flows. If none does, only flow-removed messages are sent.
    monitored: bool,
    /// Whether something that is saved across restarts has changed.
    pub unsaved: bool,
}

/// The tables, and the lengths of the journal's lists, before a bundle.
pub(super) struct Checkpoint {
    pub tables: Tables,
    pub flows: usize,
    changes: usize,
    dependencies: usize,
    notifications: usize,
}

impl Store {
    pub(super) fn record(&mut self, change: Change) {
        self.add_effort(CHANGE_EFFORT);
        let journal = &mut self.journal;
        if !change.rule().is_hidden() {
            journal.unsaved |= change.before().into_iter().chain(change.after()).any(|rule| rule.is_permanent());
            let reported = matches!(&change, Change::Removed(rule, _) if rule.flags.contains(FlowFlags::SEND_FLOW_REM));
            if journal.monitored || reported {
                journal.notifications.push((change.clone(), journal.origin));
            }
        }
        journal.changes.push(change);
    }

    /// Runs `change` on behalf of a request.
    pub fn on_behalf_of<T>(&mut self, origin: Origin, change: impl FnOnce(&mut Self) -> T) -> T {
        self.journal.origin = Some(origin);
        let result = change(self);
        self.journal.origin = None;
        result
    }

    pub(super) fn checkpoint(&mut self) -> Checkpoint {
        self.delete_orphans();
        let Journal { changes, dependencies, notifications, .. } = &self.journal;
        Checkpoint {
            tables: self.tables.clone(),
            flows: self.flows,
            changes: changes.len(),
            dependencies: dependencies.len(),
            notifications: notifications.len(),
        }
    }

    /// Undoes the changes to flows and groups since a checkpoint. None of them may have been published.
    pub(super) fn roll_back(&mut self, to: Checkpoint) {
        self.tables = to.tables;
        self.journal.dependencies.truncate(to.dependencies);
        self.journal.notifications.truncate(to.notifications);
        for change in self.journal.changes.split_off(to.changes).iter().rev() {
            if let Some(new) = change.after() {
                self.forget(new);
            }
            if let Some(old) = change.before() {
                self.remember(old);
            }
        }
        self.spare_orphans();
    }

    /// What must be published, if anything.
    pub fn take_changes(&mut self) -> Option<(Vec<Change>, Vec<DependsOn>)> {
        self.delete_orphans();
        let journal = &mut self.journal;
        journal.unsaved |= !journal.dependencies.is_empty();
        let any = !journal.changes.is_empty() || !journal.dependencies.is_empty();
        any.then(|| (mem::take(&mut journal.changes), mem::take(&mut journal.dependencies)))
    }

    pub fn take_notifications(&mut self) -> Vec<(Change, Option<Origin>)> {
        mem::take(&mut self.journal.notifications)
    }

    pub fn take_unsaved(&mut self) -> bool {
        mem::take(&mut self.journal.unsaved)
    }

    pub fn set_monitored(&mut self, monitored: bool) {
        self.journal.monitored = monitored;
    }
}
