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
use restore::{Found, Restore};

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
    /// The bridge that is getting its flows back, in a task that has borrowed it from the switch.
    restoring: Option<(String, Task<(Switch, Found)>)>,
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
        Self {
            folder,
            waker,
            savers: BTreeMap::new(),
            active: BTreeSet::new(),
            refused_at_start: None,
            restoring: None,
        }
    }

    /// Call it after each change of configuration, with the bridges that cannot run.
    pub(crate) fn note_refused<'a>(&mut self, names: impl Iterator<Item = &'a String>) {
        self.refused_at_start.get_or_insert_with(|| names.cloned().collect());
    }

    /// Follows a running bridge's setting. One that `is_new` to the switch gets what it saved, and may be out
    /// of the switch until [`Self::collect_restored`] says otherwise.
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
        let has_same_owner = std::mem::replace(&mut saver.owner, owner) == owner;
        match old {
            // The setting may have gone by mistake.
            _ if !persists => saver.aside = saver.aside.or(Some(Aside::Unused)),
            // The predecessor has newer flows than its file.
            _ if resources::inheritance::is_on_loan() => {}
            _ if is_unread && is_new => {
                let (own_name, path) = (name.to_owned(), saver.path.clone());
                return self.restore(name, id, switch, move |switch| {
                    Restore { name: &own_name, bridge: id, owner, is_old, path: &path, switch, now }.run()
                });
            }
            Wanted::Suspended(tables) if has_same_owner => {
                saver.contents = None;
                return self.restore(name, id, switch, move |switch| restore::resume(tables, id, switch, now));
            }
            Wanted::Suspended(_) => (saver.contents, saver.aside) = (None, saver.aside.or(Some(Aside::Unused))),
            _ if is_unread => saver.aside = Some(Aside::Unused),
            Wanted::Running(_) | Wanted::Nothing => {}
        }
        self.schedule(name, Duration::ZERO);
    }

    /// At the start nobody waits for the control thread, and the flows are best made in its heap.
    fn restore(
        &mut self,
        name: &str,
        id: BridgeId,
        switch: &mut Switch,
        job: impl FnOnce(&mut Switch) -> Found + Send + 'static,
    ) {
        if self.refused_at_start.is_none() {
            return self.note_restored(name, job(switch));
        }
        let mut loan = switch.lend_bridge(id);
        let task = Task::spawn("saved-flows", &self.waker, move || {
            let found = job(&mut loan);
            (loan, found)
        });
        self.restoring = Some((name.to_owned(), task));
    }

    pub(crate) fn is_restoring(&self) -> bool {
        self.restoring.is_some()
    }

    /// Puts a bridge that has its flows back into the switch. False while one is still out.
    pub(crate) fn collect_restored(&mut self, switch: &mut Switch) -> bool {
        let outcome = self.restoring.as_ref().and_then(|(_, task)| task.poll());
        if let Some((loan, found)) = outcome
            && let Some((name, _)) = self.restoring.take()
        {
            switch.take_back(loan);
            self.note_restored(&name, found);
        }
        !self.is_restoring()
    }

    pub(crate) fn await_restored(&mut self, switch: &mut Switch) {
        if let Some((name, task)) = self.restoring.take()
            && let Some((loan, found)) = task.wait()
        {
            switch.take_back(loan);
            self.note_restored(&name, found);
        }
    }

    fn note_restored(&mut self, name: &str, found: Found) {
        if let Some(saver) = self.savers.get_mut(name) {
            (saver.contents, saver.aside) = (found.contents, saver.aside.or(found.aside));
            found.loss.into_iter().for_each(|loss| saver.loss.set([loss]));
        }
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
