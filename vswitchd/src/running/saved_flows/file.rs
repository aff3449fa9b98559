//! Writes one bridge's file. Everything here waits for the disk.
//!
//! The first save is the UUID of the bridge's row and all of its tables. Each later one is appended, and has only what
//! changed. A file that is more than half outdated is replaced.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use ofproto::SavedTables;
use ovsdb_lite::Uuid;
use resources::durable;

use super::blocks::{HEADER, SaveWriter};

/// A file may have this much more that is outdated, so that a small one is not replaced at every other change.
const SLACK: u64 = 256 << 10;

/// What a file is known to hold.
pub(super) struct Contents {
    pub owner: Uuid,
    pub tables: SavedTables,
    pub length: u64,
    /// About how long it would be without what is outdated.
    pub compact_length: u64,
}

pub(super) struct FlowFile {
    pub path: PathBuf,
    /// `None` if the file must be replaced rather than appended to.
    pub contents: Option<Contents>,
}

impl FlowFile {
    /// Keeps what the file holds as `PATH.LABEL-N`, and gives that name if there is a file.
    pub(super) fn keep_copy(&mut self, label: &str) -> io::Result<Option<PathBuf>> {
        self.contents = None;
        match durable::keep_copy(&self.path, label) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            kept => kept.map(Some),
        }
    }

    pub(super) fn remove(&mut self) -> io::Result<()> {
        self.contents = None;
        // On a read-only disk, even removing a file that is not there fails.
        if self.path.symlink_metadata().is_ok() { durable::remove(&self.path) } else { Ok(()) }
    }

    /// Makes the file hold `tables`, durably, and says whether they differ from the last that it held.
    pub(super) fn save(&mut self, owner: Uuid, tables: SavedTables) -> io::Result<bool> {
        let length = self.path.metadata().map(|metadata| metadata.len()).ok();
        let Some(old) = self.contents.as_mut().filter(|old| old.owner == owner && Some(old.length) == length) else {
            self.contents = None;
            let length = replace(&self.path, owner, &tables)?;
            self.contents = Some(Contents { owner, tables, length, compact_length: length });
            return Ok(false);
        };
        let differs = tables.differs_from(&old.tables);
        if differs {
            let length = append(&self.path, old, &tables)?;
            // What would undo the change is about as long as what it has outdated. Each block is there twice.
            let outdated = 2 * old.tables.length_of_changes(&tables);
            old.compact_length = (old.compact_length + length.saturating_sub(old.length)).saturating_sub(outdated);
            old.length = length;
        }
        old.tables = tables;
        // Without room for the new file, the old one serves.
        if differs && old.length > 2 * old.compact_length + SLACK {
            let replaced = replace(&self.path, owner, &old.tables);
            old.length = replaced.unwrap_or(old.length);
            old.compact_length = old.length;
        }
        Ok(differs)
    }
}

/// These two give the file's new length.
fn replace(path: &Path, owner: Uuid, tables: &SavedTables) -> io::Result<u64> {
    let file = durable::replace(path, |out| {
        out.write_all(HEADER)?;
        let mut save = SaveWriter::new(out);
        save.write_all(owner.as_bytes())?;
        tables.write(&mut save)?;
        save.finish()
    })?;
    Ok(file.metadata()?.len())
}

fn append(path: &Path, old: &Contents, tables: &SavedTables) -> io::Result<u64> {
    let file = File::options().append(true).open(path)?;
    let mut save = SaveWriter::new(&file);
    let written = tables.write_changes(&old.tables, &mut save).and_then(|()| save.finish());
    if let Err(error) = written.and_then(|()| file.sync_data()) {
        // If this fails too, the length gives the file away, and it is replaced.
        let _ = file.set_len(old.length);
        return Err(error);
    }
    Ok(file.metadata()?.len())
}
