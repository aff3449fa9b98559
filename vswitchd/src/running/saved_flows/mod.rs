//! `other_config:persist-flows`: saving a bridge's flows, groups and meters, and restoring them at start.
//!
//! Files are written on a thread that lives for one save, so a slow card delays nothing else. Timers here run on
//! real time, which `time/stop` does not hold.

mod file;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ofproto::{BridgeId, Switch};

use file::FlowFile;

/// How long a change waits for others to join it.
const SAVE_DELAY: Duration = Duration::from_millis(250);
/// How often a save in progress is checked on.
const POLL: Duration = Duration::from_millis(50);
/// How long to wait after a failed save.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct SavedFlows(BTreeMap<BridgeId, Saver>);

struct Saver {
    bridge: String,
    file: FlowFile,
    /// When to save; `None` if nothing has changed since the last save began.
    due: Option<Instant>,
    writer: Option<JoinHandle<io::Result<FlowFile>>>,
    failing: bool,
}

impl SavedFlows {
    pub(crate) fn is_enabled(&self, bridge: BridgeId) -> bool {
        self.0.contains_key(&bridge)
    }

    /// Starts saving a bridge's flows in `folder`.
    pub(crate) fn enable(&mut self, bridge: BridgeId, name: &str, folder: &Path) {
        let file = FlowFile::new(folder.join(format!("{name}.flows")));
        let due = Some(Instant::now() + SAVE_DELAY);
        self.0.insert(bridge, Saver { bridge: name.to_owned(), file, due, writer: None, failing: false });
    }

    /// Stops saving a bridge's flows, and deletes what was saved.
    pub(crate) fn disable(&mut self, bridge: BridgeId) {
        let Some(mut saver) = self.0.remove(&bridge) else { return };
        saver.finish_save();
        if let Err(error) = saver.file.remove() {
            log::error!("bridge {}: cannot remove {}: {error}", saver.bridge, saver.file.path.display());
        }
    }

    /// Loads an enabled bridge's newest whole snapshot, if it has a file.
    pub(crate) fn restore(&mut self, bridge: BridgeId, switch: &mut Switch, now: Instant) {
        if let Some(saver) = self.0.get_mut(&bridge) {
            saver.restore(bridge, switch, now);
        }
    }

    pub(crate) fn flows_changed(&mut self, bridge: BridgeId) {
        if let Some(saver) = self.0.get_mut(&bridge) {
            saver.due.get_or_insert_with(|| Instant::now() + SAVE_DELAY);
        }
    }

    /// In real time.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.0.values().filter_map(|saver| saver.writer.as_ref().map(|_| Instant::now() + POLL).or(saver.due)).min()
    }

    pub(crate) fn run(&mut self, switch: &mut Switch) {
        for (bridge, saver) in &mut self.0 {
            if saver.writer.as_ref().is_some_and(JoinHandle::is_finished) {
                saver.finish_save();
            }
            if saver.writer.is_none() && saver.due.is_some_and(|due| due <= Instant::now()) {
                saver.start_save(*bridge, switch);
            }
        }
    }

    /// Saves whatever is unsaved, and waits for it.
    pub(crate) fn flush(&mut self, switch: &mut Switch) {
        for (bridge, saver) in &mut self.0 {
            saver.finish_save();
            if saver.due.is_some() {
                saver.start_save(*bridge, switch);
                saver.finish_save();
            }
        }
    }
}

impl Saver {
    fn start_save(&mut self, bridge: BridgeId, switch: &mut Switch) {
        let (flows, mut file) = (switch.save_flows(bridge), self.file.clone());
        self.due = None;
        let save = move || file.save(&flows.to_bytes()).map(|()| file);
        match std::thread::Builder::new().name("persist".to_owned()).spawn(save) {
            Ok(writer) => self.writer = Some(writer),
            Err(error) => self.failed(&error),
        }
    }

    fn finish_save(&mut self) {
        match self.writer.take().and_then(|writer| writer.join().ok()) {
            Some(Ok(file)) => {
                if std::mem::take(&mut self.failing) {
                    log::info!("bridge {}: flows are being saved again", self.bridge);
                }
                self.file = file;
            }
            Some(Err(error)) => self.failed(&error),
            None => {}
        }
    }

    fn failed(&mut self, error: &io::Error) {
        if !std::mem::replace(&mut self.failing, true) {
            let (path, error) = (self.file.path.display(), transport::describe(error));
            log::error!(
                "bridge {}: cannot save flows in {path} ({error}); a restart now would lose changes",
                self.bridge
            );
        }
        self.file = FlowFile::new(self.file.path.clone());
        self.due = Some(Instant::now() + RETRY);
    }

    fn restore(&mut self, bridge: BridgeId, switch: &mut Switch, now: Instant) {
        let (name, path) = (self.bridge.clone(), self.file.path.display().to_string());
        let (bytes, length) = match file::read(&self.file.path) {
            Ok(read) => read,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return log::info!("bridge {name}: no flows were saved in {path} yet");
            }
            Err(error) => return self.report_damage(&format!("cannot be read ({error}), so no flows are restored")),
        };
        let mut cause = "a record is cut short".to_owned();
        for (snapshot, end) in file::records(&bytes).into_iter().rev() {
            match switch.restore_flows(bridge, snapshot, now) {
                Ok(usage) => {
                    let (flows, groups, meters) = (usage.flows, usage.groups, usage.meters);
                    log::info!(
                        "bridge {name}: restored {flows} flows, {groups} groups and {meters} meters from {path}"
                    );
                    return match length - end as u64 {
                        0 => self.file.found_intact(end, snapshot),
                        lost => self.report_damage(&format!(
                            "is damaged ({cause}): any changes in its last {lost} bytes are lost, and the flows are \
                             those of the last whole save"
                        )),
                    };
                }
                Err(error) => cause = error.to_string(),
            }
        }
        self.report_damage(&format!("is damaged ({cause}) and holds no whole save: all its flows are lost"));
    }

    fn report_damage(&self, damage: &str) {
        let kept = match self.file.keep_damaged_copy() {
            Ok(copy) => format!("the file is kept as {}", copy.display()),
            Err(error) => format!("no copy of the file could be kept ({error})"),
        };
        log::error!("bridge {}: {} {damage}; {kept}", self.bridge, self.file.path.display());
    }
}
