//! The pidfile. Its `fcntl` lock, which dies with the process, is what says that the daemon is alive.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

/// Removes the file when dropped. Opening it again anywhere in this process would release the lock on close.
pub(crate) struct Pidfile {
    path: PathBuf,
    file: File,
    /// The process that left the file behind, if one did.
    pub predecessor: Option<u32>,
}

#[allow(clippy::cast_possible_truncation, reason = "the lock types are small constants of a wider type")]
fn whole_file() -> libc::flock {
    libc::flock { l_type: libc::F_WRLCK as _, l_whence: libc::SEEK_SET as _, l_start: 0, l_len: 0, l_pid: 0 }
}

/// The process that holds the lock on a pidfile, if another does.
pub(crate) fn lock_holder(file: &File) -> Option<i32> {
    let mut lock = whole_file();
    fcntl(file, FcntlArg::F_GETLK(&mut lock)).ok()?;
    (i32::from(lock.l_type) != libc::F_UNLCK).then_some(lock.l_pid)
}

impl Pidfile {
    /// Takes over a stale file, and refuses a live one unless `overwrite` is set.
    pub(crate) fn create(path: &Path, overwrite: bool) -> Result<Self, String> {
        if overwrite {
            let _ = std::fs::remove_file(path);
        }
        Self::lock(path).map_err(|error| format!("{}: {error}", path.display()))
    }

    /// Replaces the file of the process `predecessor` in one step, so that there is always one with a live lock.
    pub(crate) fn succeed(path: &Path, predecessor: u32) -> Result<Self, String> {
        let holder = File::open(path).ok().as_ref().and_then(lock_holder);
        // A holder in another PID namespace shows as zero.
        if holder.is_some_and(|pid| pid != 0 && pid.cast_unsigned() != predecessor) {
            return Self::create(path, false);
        }
        let replace = || {
            let mut pidfile = Self::lock(&resources::durable::with_suffix(path, ".new"))?;
            std::fs::rename(&pidfile.path, path)?;
            (pidfile.path, pidfile.predecessor) = (path.to_owned(), None);
            Ok(pidfile)
        };
        replace().map_err(|error: io::Error| format!("{}: {error}", path.display()))
    }

    fn lock(path: &Path) -> io::Result<Self> {
        loop {
            let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o644).open(path)?;
            match fcntl(&file, FcntlArg::F_SETLK(&whole_file())) {
                Ok(_) => {}
                Err(Errno::EAGAIN | Errno::EACCES) => {
                    let pid = lock_holder(&file).unwrap_or_default();
                    return Err(io::Error::other(format!("already running as pid {pid}, aborting")));
                }
                Err(error) => return Err(error.into()),
            }
            let mut old = [0; 16];
            let length = file.read_at(&mut old, 0)?;
            let predecessor = String::from_utf8_lossy(&old[..length]).trim().parse().ok();
            let mut pidfile = Self { path: path.to_owned(), file, predecessor };
            // An exiting daemon may have removed the file between the open and the lock.
            if pidfile.is_in_place() {
                pidfile.file.set_len(0)?;
                pidfile.file.write_all(format!("{}\n", std::process::id()).as_bytes())?;
                return Ok(pidfile);
            }
        }
    }

    fn is_in_place(&self) -> bool {
        let identity = |metadata: io::Result<std::fs::Metadata>| metadata.ok().map(|found| (found.dev(), found.ino()));
        identity(std::fs::metadata(&self.path)) == identity(self.file.metadata())
    }
}

impl Drop for Pidfile {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
