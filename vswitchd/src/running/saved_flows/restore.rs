//! Reads a bridge's file into its tables, and says what is to become of the file.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::Path;
use std::time::Instant;

use ofproto::{BridgeId, RestoreError, Restored, SavedTables, Switch};
use ovsdb_lite::Uuid;
use problems::{Problem, problem};
use resources::{MEMORY, Purpose, SECTOR, Section};

use super::file::Contents;
use super::{Aside, blocks, format1};

/// How the file starts in every format.
const TITLE: &[u8; 20] = b"Turnout saved flows ";

/// Whether there is a file that the daemon wrote. A user's own file may well be called `br0.flows` too.
pub(super) fn is_saved_flows(path: &Path) -> bool {
    let mut start = [0; TITLE.len()];
    path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == *TITLE
}

/// What a restore found.
#[derive(Default)]
pub(super) struct Found {
    /// If the file is whole, current and all restored.
    pub contents: Option<Contents>,
    /// Why the file must be kept before it is replaced.
    pub aside: Option<Aside>,
    /// If flows are missing that should be there.
    pub loss: Option<Problem>,
}

impl Found {
    fn aside(aside: Aside) -> Self {
        Self { aside: Some(aside), ..Self::default() }
    }
}

/// Gives a repaired bridge the tables that it had when it was suspended.
pub(super) fn resume(tables: SavedTables, bridge: BridgeId, switch: &mut Switch, now: Instant) -> Found {
    let mut bytes = Vec::new();
    let is_written = tables.write(&mut bytes).is_ok();
    // The old rules would hold their share of the memory budget beside the new.
    drop(tables);
    crate::process::memory::release_unused();
    let is_whole = is_written && switch.restore_tables(bridge, &bytes, now).is_ok_and(|it| it.refused.is_none());
    if is_whole { Found::default() } else { Found::aside(Aside::Unused) }
}

pub(super) struct Restore<'a> {
    pub name: &'a str,
    pub bridge: BridgeId,
    pub owner: Uuid,
    /// Whether the bridge's row is older than this process. A file in format 1 does not say whose it is.
    pub is_old: bool,
    pub path: &'a Path,
    pub switch: &'a mut Switch,
    pub now: Instant,
}

impl Restore<'_> {
    pub(super) fn run(mut self) -> Found {
        match self.read() {
            Ok(found) => found,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                log::info!("bridge {}: no flows were saved in {} yet", self.name, self.path.display());
                Found::default()
            }
            Err(error) => self.lost(
                Aside::Unused,
                &format!("cannot be read ({}), so no flows are restored", transport::describe(&error)),
            ),
        }
    }

    fn read(&mut self) -> io::Result<Found> {
        let opened = File::open(self.path)?;
        let length = opened.metadata()?.len();
        let (mut file, mut header) = (BufReader::new(Section::new(&opened, 0..length)), Vec::new());
        (&mut file).take(blocks::HEADER.len() as u64).read_to_end(&mut header)?;
        if header == format1::HEADER {
            return self.read_format_1();
        }
        let mut saves = blocks::read(file)?;
        saves.data.shrink_to_fit();
        // What was saved in this memory fits beside the budget. A file from a larger one must leave less for flows.
        let mut memory = MEMORY.share(Purpose::Messages);
        memory.set(saves.data.len().saturating_sub(MEMORY.limit() / 3));
        let Some((owner, entries)) = saves.data.split_first_chunk() else {
            return Ok(match header.strip_prefix(TITLE) {
                Some(&[digit @ b'3'..=b'9', b'\n']) => self.refused(&RestoreError::NewerFormat((digit - b'0').into())),
                _ => self.refused(&RestoreError::Damaged),
            });
        };
        if owner != self.owner.as_bytes() {
            return Ok(self.foreign());
        }
        Ok(match self.switch.restore_tables(self.bridge, entries, self.now) {
            Ok(restored) => {
                let mut found = self.restored(&restored, saves.lost, saves.repaired);
                // Each block is there twice.
                let (owner, compact_length) = (self.owner, 2 * restored.live_bytes as u64);
                let tables = self.switch.save_tables(self.bridge).filter(|_| found.aside.is_none());
                found.contents = tables.map(|tables| Contents { owner, tables, length, compact_length });
                found
            }
            Err(error) => self.refused(&error),
        })
    }

    /// Loads the newest whole snapshot.
    fn read_format_1(&mut self) -> io::Result<Found> {
        if !self.is_old {
            return Ok(self.foreign());
        }
        let (bytes, length) = format1::read(self.path)?;
        for (snapshot, end) in format1::records(&bytes).into_iter().rev() {
            match self.switch.restore_format_1(self.bridge, snapshot, self.now) {
                Ok(restored) => {
                    let found = self.restored(&restored, length - end as u64, false);
                    return Ok(Found { aside: Some(found.aside.unwrap_or(Aside::Format1)), ..found });
                }
                Err(RestoreError::Damaged) => {}
                Err(error) => return Ok(self.refused(&error)),
            }
        }
        Ok(self.refused(&RestoreError::Damaged))
    }

    /// `lost` bytes follow the last whole save.
    fn restored(&self, restored: &Restored, lost: u64, repaired: bool) -> Found {
        let (name, path, usage) = (self.name, self.path.display(), self.switch.usage(self.bridge));
        let (flows, groups, meters) = (usage.flows, usage.groups, usage.meters);
        log::info!("bridge {name}: restored {flows} flows, {groups} groups and {meters} meters from {path}");
        if lost > 0 {
            log::error!(
                "bridge {name}: {path} is damaged: any changes in its last {lost} bytes are lost, and the flows are \
                 those of the last whole save"
            );
        } else if repaired {
            log::warn!("bridge {name}: {path} is damaged, but has a whole copy of every save");
        }
        match restored.refused {
            Some((count, error)) => self.lost(
                Aside::Unused,
                &format!("has {count} flows, groups or meters that were not restored, the first because of {error}"),
            ),
            // More than a small save that a power cut has torn.
            None if lost > SECTOR => self.lost(Aside::Damaged, "is damaged, so its later changes are lost"),
            None if lost > 0 || repaired => Found::aside(Aside::Damaged),
            None => Found::default(),
        }
    }

    fn foreign(&self) -> Found {
        log::warn!("bridge {}: {} is not restored, as an earlier bridge saved it", self.name, self.path.display());
        Found::aside(Aside::Unused)
    }

    fn refused(&self, error: &RestoreError) -> Found {
        match error {
            RestoreError::Damaged => {
                self.lost(Aside::Damaged, "is damaged and holds no whole save: all its flows are lost")
            }
            // A running switch would have flushed them.
            RestoreError::OtherMode => {
                log::warn!("bridge {}: {} is not restored, as {error}", self.name, self.path.display());
                Found::aside(Aside::Unused)
            }
            _ => self.lost(Aside::Unused, &format!("is not restored, as {error}")),
        }
    }

    fn lost(&self, aside: Aside, what: &str) -> Found {
        let (name, path) = (self.name, self.path.display());
        let problem = problem!("saved-flows", "bridge {name}: {path} {what}").error();
        let remedy = format!("load the bridge's flows again; the file is kept as {path}.{}-N", aside.label());
        Found { loss: Some(problem.remedy(remedy)), ..Found::aside(aside) }
    }
}
