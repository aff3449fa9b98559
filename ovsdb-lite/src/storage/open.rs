//! Opening the file: locking, creating, repairing and upgrading it. A disk that takes no writes stops none of this;
//! what could not be written is owed until it can.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use problems::{Problems, problem};
use resources::durable;
use resources::inheritance::{self, Offer};
use transport::describe;

use super::load::{Loaded, load};
use super::{COMPACTION_COMMENT, GROWTH, MIN_COMPACTION_SIZE, Storage, compaction_comment, is_full};
use crate::store::Store;
use crate::{Error, Schema, engine};

/// A held lock is tried again for a second, since its holder may be a daemon that is just exiting.
const LOCK_ATTEMPTS: u32 = 50;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// Why a database file cannot be served.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{}: {}", path.display(), describe(source))]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is in use by another vswitchd or by ovsdb-server; stop that first", .0.display())]
    Locked(PathBuf),
    #[error("{}: {reason}", path.display())]
    Unusable { path: PathBuf, reason: String },
}

/// Passes over a failure that is the disk's, and not the set-up's.
fn unless_disk_refuses<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is_full(&error) || matches!(error.raw_os_error(), Some(libc::EROFS | libc::EIO)) => Ok(None),
        other => other.map(Some),
    }
}

/// `store` with all the tables and columns of `schema`, unless it needs no change. An older one takes their types too,
/// if its rows fit them.
fn upgrade(store: &Store, schema: &Schema) -> Result<Option<Store>, Error> {
    let convert = |to: Schema| (to != store.schema).then(|| engine::convert(store, to)).transpose();
    if store.schema.is_older_than(schema) {
        match schema.extended_by(&store.schema).and_then(convert) {
            Err(error) => {
                log::warn!("the database keeps its own schema, as its rows do not fit {}: {error}", schema.version)
            }
            upgraded => return upgraded,
        }
    }
    store.schema.extended_by(schema).and_then(convert)
}

impl Storage {
    /// Opens the file, or creates it with `schema`. A damaged one is set aside and an older one is upgraded. The
    /// problems are of damage that a user should look into.
    pub(crate) fn open(path: &Path, schema: &Schema) -> Result<(Self, Store, Problems), OpenError> {
        let io_error = |source| OpenError::Io { path: path.into(), source };
        let unusable = |reason| OpenError::Unusable { path: path.into(), reason };
        // Debian's /etc/openvswitch/conf.db is a link.
        let path = durable::follow_links(path).map_err(io_error)?;
        let lock = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| lock(&path));
        let lock = unless_disk_refuses(lock).map_err(io_error)?;
        let lock = lock.map(|lock| lock.ok_or_else(|| OpenError::Locked(path.clone()))).transpose()?;
        let mut storage = Self {
            is_stale: lock.is_none(),
            path,
            lock,
            file: None,
            is_damaged: false,
            keep_as: None,
            size: 0,
            compact_above: 0,
            group_start: None,
            has_unsynced_notes: false,
            fault: None,
        };
        let opened = unless_disk_refuses(File::options().read(true).write(true).open(&storage.path));
        storage.is_stale |= !matches!(opened, Ok(Some(_)));
        let file = match opened.transpose().unwrap_or_else(|| File::open(&storage.path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return storage.create(schema).map_err(io_error),
            other => other.map_err(io_error)?,
        };
        let Loaded { mut store, first, damage, is_only_torn } =
            load(&file, Some(&storage.previous()), schema).map_err(io_error)?.map_err(unusable)?;
        storage.size = storage.file.insert(file).metadata().map_err(io_error)?.len();
        storage.compact_above = MIN_COMPACTION_SIZE.max(first.as_ref().map_or(0, |(end, _)| end * GROWTH));

        // A file that is only torn is still fit to become the previous copy.
        storage.is_damaged = damage.is_some() && !is_only_torn;
        let mut problems = Problems::default();
        if let Some(damage) = damage {
            let kept = storage.retire("damaged");
            let text = format!("{} is damaged {damage}; the damaged file {kept}", storage.path.display());
            let remedy = "check the configuration; `appctl ovsdb-server/compact` then ends this report";
            if is_only_torn {
                log::error!("{text}")
            } else {
                problems.add(problem!("database", "{text}").remedy(remedy).error())
            }
        } else if !inheritance::is_on_loan() {
            storage.check_previous(first.map(|(_, comment)| comment));
        }
        let cannot_upgrade = |error: Error| unusable(format!("cannot upgrade to schema {}: {error}", schema.version));
        if let Some(upgraded) = upgrade(&store, schema).map_err(cannot_upgrade)? {
            let old_version = std::mem::replace(&mut store, upgraded).schema.version;
            let kept = storage.retire("backup");
            log::info!("upgraded the database from schema {old_version}; the old file {kept}");
        }
        // A file on loan is rewritten before its next change.
        if storage.is_stale && !inheritance::is_on_loan() {
            let _ = storage.compact(&store, true);
        }
        Ok((storage, store, problems))
    }

    fn create(mut self, schema: &Schema) -> io::Result<(Self, Store, Problems)> {
        // What led up to a deleted database must not come back in place of its successor, but it may be all that
        // is left of one that was lost.
        let _ = durable::keep_copy(&self.previous(), "unused");
        let _ = fs::remove_file(self.previous());
        let store = Store::new(schema.clone());
        match self.rewrite(&store, true) {
            Ok(()) => log::info!("created the database {}", self.path.display()),
            Err(error) => {
                self.fail(&error);
                unless_disk_refuses::<()>(Err(error))?;
            }
        }
        Ok((self, store, Problems::default()))
    }

    /// Stops writing to the file, and says where it is kept.
    fn retire(&mut self, label: &'static str) -> String {
        (self.is_stale, self.keep_as) = (true, self.keep_as.or(Some(label)));
        match self.set_aside() {
            Ok(Some(copy)) => format!("is now {}", copy.display()),
            _ => "will be kept when the disk allows".into(),
        }
    }

    /// Makes sure that the previous copy, which stands in after damage, is the past of this file and not of one that a
    /// user has replaced. `first_comment` is that of the first transaction.
    fn check_previous(&self, first_comment: Option<String>) {
        let (previous, path) = (self.previous(), self.path.display());
        let Ok(metadata) = previous.metadata() else { return };
        let Some(comment) = first_comment else {
            // A file cut just after its schema looks like one that ovsdb-tool has created.
            let remedy = "if it was not reset on purpose, stop the daemon and replace it with a copy of";
            return log::warn!("{path} holds no configuration; {remedy} {}", previous.display());
        };
        if self.path.metadata().is_ok_and(|file| file.ino() == metadata.ino()) {
            // A compaction was cut short.
            let _ = fs::remove_file(previous);
        } else if comment != COMPACTION_COMMENT
            && comment != compaction_comment(metadata.len())
            && let Ok(copy) = durable::keep_copy(&previous, "unrelated")
        {
            let _ = durable::remove(&previous);
            log::info!("{} did not lead up to {path}, so it is now {}", previous.display(), copy.display());
        }
    }
}

/// Takes the lock that ovsdb-server takes, unless it is held. It belongs to the open file and so survives a fork
/// and passes to a successor.
pub(super) fn lock(path: &Path) -> io::Result<Option<(Offer, File)>> {
    let mut name = std::ffi::OsString::from(".");
    name.extend([path.file_name().unwrap_or_default(), ".~lock~".as_ref()]);
    let open = || File::options().write(true).create(true).truncate(false).mode(0o600).open(path.with_file_name(name));
    let offered_as = format!("lock {}", path.display());
    let file = inheritance::claim(&offered_as).map_or_else(open, |file| Ok(file.into()))?;
    let write_lock = libc::c_short::try_from(libc::F_WRLCK).map_err(io::Error::other)?;
    let whole = libc::flock { l_type: write_lock, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    for _ in 0..LOCK_ATTEMPTS {
        match fcntl(&file, FcntlArg::F_OFD_SETLK(&whole)) {
            Ok(_) => return Ok(Some((Offer::new(&offered_as, &file), file))),
            Err(nix::Error::EAGAIN | nix::Error::EACCES) => std::thread::sleep(LOCK_PAUSE),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(None)
}
