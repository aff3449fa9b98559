//! `other_config:persist-flows`: saving a bridge's flows, groups and meters, and restoring them at start.
//!
//! Each file has at most one task that changes it, so a slow card delays nothing else, and the next save takes all
//! that has gathered meanwhile. Timers here run on real time, which `time/stop` does not hold.

mod blocks;
mod file;
mod format1;
mod restore;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use ofproto::{BridgeId, Switch};
use ovsdb_lite::Uuid;
use problems::{Problems, problem};
use resources::{Task, Waker};

use super::bridges::Bridge;
use file::FlowFile;
use restore::Restore;

/// How long a change waits for others to join it.
const SAVE_DELAY: Duration = Duration::from_millis(250);
/// How long to wait after a failed save.
const RETRY: Duration = Duration::from_secs(2);

/// Why a file is kept under another name.
#[derive(Clone, Copy)]
enum Aside {
    Damaged,
    /// It has flows that the bridge does not.
    Unused,
    Format1,
}

impl Aside {
    fn label(self) -> &'static str {
        ["damaged", "unused", "format1"][self as usize]
    }
}

/// What a file should hold.
enum Wanted {
    Running(BridgeId),
    /// The last tables of a bridge whose row has a fault that keeps it from running.
    Suspended(ofproto::SavedTables),
    Nothing,
}

pub(crate) struct SavedFlows {
    folder: PathBuf,
    waker: Waker,
    /// By the bridge's name. While there is one, the file is never read: it may be behind.
    savers: BTreeMap<String, Saver>,
    /// Those that have a save due or under way.
    active: BTreeSet<String>,
    /// Once the daemon has started, the bridges that were in the database then and have not run yet.
    refused_at_start: Option<BTreeSet<String>>,
}

struct Saver {
    owner: Uuid,
    wanted: Wanted,
    path: PathBuf,
    contents: Option<file::Contents>,
    aside: Option<Aside>,
    /// When to bring the file into line; `None` if nothing has changed since that last began.
    due: Option<Instant>,
    task: Option<Task<Outcome>>,
    failure: Problems,
    /// What the restore lost. It stands until the flows next change.
    loss: Problems,
}

struct Outcome {
    file: FlowFile,
    /// What the task was to keep the file for.
    aside: Option<Aside>,
    /// Whether the flows had changed.
    result: io::Result<bool>,
}

impl SavedFlows {
    /// `waker` fires when there is work for [`Self::run`].
    pub(crate) fn new(folder: PathBuf, waker: Waker) -> Self {
        Self { folder, waker, savers: BTreeMap::new(), active: BTreeSet::new(), refused_at_start: None }
    }

    /// Call it after each change of configuration, with the bridges that cannot run.
    pub(crate) fn note_refused<'a>(&mut self, names: impl Iterator<Item = &'a String>) {
        self.refused_at_start.get_or_insert_with(|| names.cloned().collect());
    }

    /// Follows a running bridge's setting. One that `is_new` to the switch gets what it saved.
    pub(crate) fn configure(&mut self, name: &str, bridge: &Bridge, is_new: bool, switch: &mut Switch, now: Instant) {
        let (id, owner, path) = (bridge.id, bridge.settings.uuid, self.folder.join(format!("{name}.flows")));
        let is_old = self.refused_at_start.as_mut().is_none_or(|refused| refused.remove(name));
        let saver = self.savers.get(name);
        let has_file = match saver {
            Some(saver) => !matches!(saver.wanted, Wanted::Nothing),
            None => is_new && restore::is_saved_flows(&path),
        };
        let persists = bridge.settings.persist_flows.unwrap_or(has_file);
        let is_current = |saver: &Saver| matches!(saver.wanted, Wanted::Running(_)) && saver.owner == owner;
        if if persists { saver.is_some_and(is_current) } else { !has_file } {
            return;
        }
        let is_unread = saver.is_none();
        let saver = self.savers.entry(name.to_owned()).or_insert_with(|| Saver::new(owner, path));
        let old = std::mem::replace(&mut saver.wanted, if persists { Wanted::Running(id) } else { Wanted::Nothing });
        match old {
            // The setting may have gone by mistake.
            _ if !persists => saver.aside = saver.aside.or(Some(Aside::Unused)),
            // The predecessor has newer flows than its file.
            _ if resources::inheritance::is_on_loan() => {}
            _ if is_unread && is_new => {
                let found = Restore { name, bridge: id, owner, is_old, path: &saver.path, switch, now }.run();
                (saver.contents, saver.aside) = (found.contents, found.aside);
                saver.loss.set(found.loss);
            }
            _ if is_unread => saver.aside = Some(Aside::Unused),
            Wanted::Suspended(tables) => {
                let mut bytes = Vec::new();
                let is_written = saver.owner == owner && tables.write(&mut bytes).is_ok();
                // The old rules would hold their share of the memory budget beside the new.
                drop(tables);
                saver.contents = None;
                let is_restored = is_written
                    && switch.restore_tables(id, &bytes, now).is_ok_and(|restored| restored.refused.is_none());
                saver.aside = saver.aside.or((!is_restored).then_some(Aside::Unused));
            }
            Wanted::Running(_) | Wanted::Nothing => {}
        }
        saver.owner = owner;
        self.schedule(name, Duration::ZERO);
    }

    /// The bridge is about to stop because of a fault in its row. Its flows wait for the repair.
    pub(crate) fn suspend(&mut self, name: &str, switch: &mut Switch) {
        if let Some(saver) = self.savers.get_mut(name)
            && let Wanted::Running(id) = saver.wanted
            && let Some(tables) = switch.save_tables(id)
        {
            saver.wanted = Wanted::Suspended(tables);
            self.schedule(name, Duration::ZERO);
        }
    }

    /// The bridge's row has been deleted.
    pub(crate) fn delete(&mut self, name: &str) {
        self.refused_at_start.iter_mut().for_each(|refused| _ = refused.remove(name));
        if let Some(saver) = self.savers.get_mut(name) {
            saver.wanted = Wanted::Nothing;
            self.schedule(name, Duration::ZERO);
        }
    }

    pub(crate) fn flows_changed(&mut self, name: &str) {
        self.schedule(name, SAVE_DELAY);
    }

    fn schedule(&mut self, name: &str, delay: Duration) {
        if let Some(saver) = self.savers.get_mut(name) {
            let due = Instant::now() + delay;
            saver.due = Some(saver.due.map_or(due, |earlier| earlier.min(due)));
            self.active.insert(name.to_owned());
        }
    }

    /// In real time.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let savers = self.active.iter().filter_map(|name| self.savers.get(name));
        savers.filter(|saver| saver.task.is_none()).filter_map(|saver| saver.due).min()
    }

    pub(crate) fn run(&mut self, switch: &mut Switch) {
        self.active.retain(|name| {
            let Some(saver) = self.savers.get_mut(name) else { return false };
            if let Some(outcome) = saver.task.as_ref().and_then(Task::poll) {
                saver.finish(name, outcome);
            }
            if saver.task.is_none() && saver.due.is_some_and(|due| due <= Instant::now()) {
                saver.start(name, switch, &self.waker);
            }
            let is_active = saver.task.is_some() || saver.due.is_some();
            if !is_active && matches!(saver.wanted, Wanted::Nothing) {
                self.savers.remove(name);
            }
            is_active
        });
    }

    /// Saves whatever is unsaved, and waits for it.
    pub(crate) fn flush(&mut self, switch: &mut Switch) {
        for (name, saver) in &mut self.savers {
            saver.wait(name);
            // A change that the switch has not announced yet is saved too.
            saver.start(name, switch, &self.waker);
        }
        self.settle();
    }

    /// Waits for the saves that are under way.
    pub(crate) fn settle(&mut self) {
        self.savers.iter_mut().for_each(|(name, saver)| saver.wait(name));
    }
}

impl Saver {
    fn new(owner: Uuid, path: PathBuf) -> Self {
        let (contents, aside, due, task, failure, loss) = Default::default();
        Self { owner, wanted: Wanted::Nothing, path, contents, aside, due, task, failure, loss }
    }

    fn start(&mut self, name: &str, switch: &mut Switch, waker: &Waker) {
        self.due = None;
        let tables = match &self.wanted {
            Wanted::Running(id) => {
                let Some(tables) = switch.save_tables(*id) else { return };
                Some(tables)
            }
            Wanted::Suspended(tables) => Some(tables.clone()),
            Wanted::Nothing => None,
        };
        let (name, owner, aside) = (name.to_owned(), self.owner, self.aside.take());
        let mut file = FlowFile { path: self.path.clone(), contents: self.contents.take() };
        self.task = Some(Task::spawn("saved-flows", waker, move || {
            let result = aside.map_or(Ok(None), |aside| file.keep_copy(aside.label())).and_then(|copy| {
                let changed = match tables {
                    Some(tables) => file.save(owner, tables)?,
                    None => file.remove().map(|()| false)?,
                };
                copy.inspect(|copy| {
                    log::info!("bridge {name}: the flows saved earlier are kept in {}", copy.display())
                });
                Ok(changed)
            });
            Outcome { file, aside, result }
        }));
    }

    fn wait(&mut self, name: &str) {
        if let Some(outcome) = self.task.take().and_then(Task::wait) {
            self.finish(name, outcome);
        }
    }

    fn finish(&mut self, name: &str, Outcome { file, aside, result }: Outcome) {
        (self.task, self.contents) = (None, file.contents);
        match result {
            Ok(changed) => {
                if self.failure.clear() {
                    log::info!("bridge {name}: flows are being saved again");
                }
                if changed {
                    self.loss.clear();
                }
            }
            Err(error) => {
                let (path, error) = (self.path.display(), transport::describe(&error));
                let problem = match self.wanted {
                    Wanted::Nothing => problem!("saved-flows", "bridge {name}: cannot remove {path} ({error})"),
                    _ => problem!(
                        "saved-flows",
                        "bridge {name}: cannot save flows in {path} ({error}); a restart now would lose changes"
                    ),
                };
                self.failure.set([problem.remedy("see that the disk is writable and has free space").error()]);
                (self.aside, self.due) = (aside.or(self.aside), Some(Instant::now() + RETRY));
                // What the file holds keeps deleted flows alive. Without it, the next save writes the file afresh.
                let memory = &resources::MEMORY;
                self.contents.take_if(|_| memory.room(resources::Purpose::Flows) < memory.limit() / 8);
            }
        }
    }
}
