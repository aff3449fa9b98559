//! The database file: appending to it in groups, and compacting it. Everything here waits for the disk.

mod load;
mod open;
pub(crate) mod record;
pub(crate) mod replay;
mod scan;

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Seek, SeekFrom};
use std::path::PathBuf;

use resources::durable::{self, Draft};
use resources::inheritance::{self, Offer};
use transport::describe;

pub use open::OpenError;

use crate::changes::ChangeSet;
use crate::store::Store;
use crate::{Change, Error};

/// The file is compacted once it is larger than this, and [`GROWTH`] times its size when last compacted.
const MIN_COMPACTION_SIZE: u64 = 512 << 10;
const GROWTH: u64 = 3;
const COMPACTION_COMMENT: &str = "compacting the database";

#[derive(Debug)]
pub(crate) struct Storage {
    path: PathBuf,
    /// `None` while the disk has let no lock be made.
    lock: Option<(Offer, File)>,
    file: Option<File>,
    /// Whether the file lags behind memory or has a doubtful tail, so that it must be rewritten before use.
    is_stale: bool,
    /// Whether it must not become the previous copy.
    is_damaged: bool,
    /// The label under which it must be kept before it is replaced.
    keep_as: Option<&'static str>,
    size: u64,
    compact_above: u64,
    /// Where the records start that await [`Storage::sync`].
    group_start: Option<u64>,
    /// Whether the file has facts that should be synced soon, unless a commit does that.
    pub(crate) has_unsynced_notes: bool,
    /// Why the last write failed, until one succeeds.
    fault: Option<Error>,
}

/// A snapshot's comment. It ties the previous copy to it, by its length.
fn compaction_comment(previous_length: u64) -> String {
    format!("{COMPACTION_COMMENT} of {previous_length} bytes")
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

impl Storage {
    /// The name of the file that the last compaction replaced.
    fn previous(&self) -> PathBuf {
        durable::with_suffix(&self.path, ".previous")
    }

    pub(crate) fn fault(&self) -> Option<&Error> {
        self.fault.as_ref()
    }

    fn fail(&mut self, error: &io::Error) -> Error {
        let error = Error::new("I/O error", format!("cannot write {}: {}", self.path.display(), describe(error)));
        self.fault.insert(error).clone()
    }

    /// Adds changes that are about to be applied to `store` to the group. After a failure the file is without them.
    pub(crate) fn append(&mut self, store: &Store, changes: &ChangeSet, comment: &str) -> Result<(), Error> {
        if !changes.iter().any(|(_, change)| record::is_stored(change)) {
            return Ok(());
        }
        // Within a group a snapshot would store commits that the sync may yet refuse.
        if self.group_start.is_none() {
            if self.is_stale {
                self.compact(store, true)?;
            }
            self.compact_if_long(store);
        }
        let start = self.size;
        self.write(changes, comment).map_err(|error| self.fail(&error))?;
        self.group_start.get_or_insert(start);
        Ok(())
    }

    /// Makes the group durable, or else takes it back.
    pub(crate) fn sync(&mut self) -> Result<(), Error> {
        let (Some(start), Some(file)) = (self.group_start.take(), &self.file) else { return Ok(()) };
        if let Err(error) = file.sync_data() {
            let _ = file.set_len(start).and_then(|()| file.sync_data());
            // After a failed sync nothing says which earlier writes reached the disk.
            self.is_stale = true;
            return Err(self.fail(&error));
        }
        self.has_unsynced_notes = false;
        self.fault = self.fault.take().filter(|_| self.is_stale);
        Ok(())
    }

    /// Records facts, which hold whether or not the file takes them, and can be found again after a crash.
    pub(crate) fn note(&mut self, store: &Store, changes: &ChangeSet) {
        if !self.is_stale && changes.iter().any(|(_, change)| record::is_stored(change)) {
            self.compact_if_long(store);
            // Saved flows rely on a port's number, so that needs a sync. The root's `cur_cfg` follows every commit.
            let is_lasting = |(_, change): (_, &Change)| {
                record::is_stored(change) && change.row().is_some_and(|row| row.table().max_rows != Some(1))
            };
            self.has_unsynced_notes |= changes.iter().any(is_lasting);
            let written = self.write(changes, "");
            self.check_note(written);
        }
    }

    pub(crate) fn sync_notes(&mut self) {
        if std::mem::take(&mut self.has_unsynced_notes) && !self.is_stale {
            self.check_note(self.file.as_ref().map_or(Ok(()), File::sync_data));
        }
    }

    fn check_note(&mut self, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            self.is_stale = true;
            self.fail(&error);
        }
    }

    fn write(&mut self, changes: &ChangeSet, comment: &str) -> io::Result<()> {
        let file = self.file.as_ref().filter(|_| !self.is_stale).ok_or(nix::Error::EIO)?;
        let write = || {
            let mut out = BufWriter::new(file);
            out.seek(SeekFrom::Start(self.size))?;
            record::write_changes(&mut out, changes, comment)?;
            out.into_inner().map_err(io::IntoInnerError::into_error)?.stream_position()
        };
        self.size = write().inspect_err(|_| self.is_stale = file.set_len(self.size).is_err())?;
        Ok(())
    }

    fn compact_if_long(&mut self, store: &Store) {
        if self.size > self.compact_above
            && let Err(error) = self.rewrite(store, true)
        {
            log::warn!("cannot compact {}: {}", self.path.display(), describe(&error));
            self.compact_above = self.size + MIN_COMPACTION_SIZE;
        }
    }

    /// Replaces the file, atomically, by one that holds just `store`. If `is_needed`, the previous copy may go first to
    /// make room.
    pub(crate) fn compact(&mut self, store: &Store, is_needed: bool) -> Result<(), Error> {
        self.rewrite(store, is_needed).map_err(|error| self.fail(&error))
    }

    fn rewrite(&mut self, store: &Store, is_needed: bool) -> io::Result<()> {
        if inheritance::is_on_loan() {
            return Err(io::Error::other("the last daemon is still using it"));
        }
        if self.lock.is_none() {
            self.lock = Some(open::lock(&self.path)?.ok_or_else(|| io::Error::other("another process has it open"))?);
        }
        self.set_aside()?;
        let previous = self.previous();
        let predecessor = if self.is_damaged { &previous } else { &self.path };
        let comment = compaction_comment(predecessor.metadata().map_or(0, |file| file.len()));
        let write = || {
            Draft::write(&self.path, |out| {
                record::write_schema(out, &store.schema)?;
                record::write_store(out, store, &comment)
            })
        };
        let draft = match write() {
            Err(error) if is_full(&error) && is_needed && !self.is_damaged && fs::remove_file(&previous).is_ok() => {
                write()
            }
            other => other,
        }?;
        if !self.is_damaged
            && let Err(error) = durable::link_or_copy(&self.path, &previous)
        {
            log::debug!("cannot keep {}: {}", previous.display(), describe(&error));
        }
        self.is_stale = true;
        self.size = self.file.insert(draft.install()?).metadata()?.len();
        self.compact_above = MIN_COMPACTION_SIZE.max(self.size * GROWTH);
        (self.is_stale, self.is_damaged, self.fault) = (false, false, None);
        Ok(())
    }

    /// Keeps the present file under another name, if that is still to do.
    fn set_aside(&mut self) -> io::Result<Option<PathBuf>> {
        if inheritance::is_on_loan() {
            return Ok(None);
        }
        let label = self.keep_as.filter(|_| self.path.exists());
        let copy = label.map(|label| durable::keep_copy(&self.path, label)).transpose()?;
        self.keep_as = None;
        Ok(copy)
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        self.sync_notes();
    }
}
