//! Changes to files that a power cut leaves either done or not begun. They wait for the disk, so a daemon makes them
//! in a [`Task`](crate::Task).

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

/// A new file is readable by its owner and its group only.
const NEW_FILE_MODE: u32 = 0o640;
/// The most copies kept under one label. After that the last is overwritten, so the oldest stay.
const MAX_COPIES: u32 = 9;

/// `path` with `suffix` added to its name.
pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = OsString::from(path);
    name.push(suffix);
    name.into()
}

/// The file that `path` leads to, which need not exist yet.
pub fn follow_links(path: &Path) -> io::Result<PathBuf> {
    fs::canonicalize(path)
        .or_else(|_| std::path::absolute(fs::read_link(path).map_or(path.into(), |to| path.with_file_name(to))))
}

/// A file's whole successor, on the disk under another name. Dropping it removes it.
#[derive(Debug)]
pub struct Draft {
    path: PathBuf,
    temporary: PathBuf,
    file: File,
}

impl Draft {
    /// Writes and syncs the contents. They get the mode and owner of the file at `path`, if there is one.
    pub fn write(path: &Path, fill: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>) -> io::Result<Self> {
        let path = follow_links(path)?;
        let temporary = with_suffix(&path, ".tmp");
        let old = path.metadata().ok();
        // What a crash left there may be a link, or have any mode.
        let _ = fs::remove_file(&temporary);
        let mode = if old.is_some() { 0o600 } else { NEW_FILE_MODE };
        let file = File::options().read(true).write(true).create_new(true).mode(mode).open(&temporary)?;
        let draft = Self { path, temporary, file };
        if let Some(old) = old {
            // Only root can give a file away, and some file systems have no modes.
            let _ = fchown(&draft.file, Some(old.uid()), Some(old.gid()))
                .or_else(|_| fchown(&draft.file, None, Some(old.gid())));
            let _ = draft.file.set_permissions(old.permissions());
        }
        let mut out = BufWriter::with_capacity(64 << 10, &draft.file);
        fill(&mut out)?;
        out.into_inner().map_err(io::IntoInnerError::into_error)?.sync_all()?;
        Ok(draft)
    }

    /// Puts it in the file's place, and gives it open for reading and writing. After an error either may be there.
    pub fn install(self) -> io::Result<File> {
        let file = self.file.try_clone()?;
        fs::rename(&self.temporary, &self.path)?;
        sync_folder(&self.path).map(|()| file)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}

/// Creates or replaces a file. Its mode, its owner and a link to it stay.
pub fn replace(path: &Path, fill: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>) -> io::Result<File> {
    Draft::write(path, fill)?.install()
}

/// Removes a file, if it is there.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| sync_folder(path)),
    }
}

/// Syncs the folder that holds `path`, which makes its name durable.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
}

/// Gives the file a second name, or else copies it. A link needs no space, which matters on a full disk; but the file
/// must afterwards be replaced or removed, never written to.
pub fn link_or_copy(path: &Path, copy: &Path) -> io::Result<()> {
    let _ = fs::remove_file(copy);
    fs::hard_link(path, copy).or_else(|_| {
        let (mut original, permissions) = (File::open(path)?, path.metadata()?.permissions());
        let copy = replace(copy, |out| io::copy(&mut original, out).map(drop))?;
        let _ = copy.set_permissions(permissions);
        Ok(())
    })
}

/// Keeps the file as `PATH.LABEL-N` too, in the way of [`link_or_copy`], and gives that name.
pub fn keep_copy(path: &Path, label: &str) -> io::Result<PathBuf> {
    let path = follow_links(path)?;
    let name = |number| with_suffix(&path, &format!(".{label}-{number}"));
    let identity = |path: &Path| path.symlink_metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    // An earlier start may have kept this very file, and then been unable to replace it.
    let is_usable = |copy: &PathBuf| identity(copy).is_none_or(|found| Some(found) == identity(&path));
    let copy = (1..MAX_COPIES).map(name).find(is_usable).unwrap_or_else(|| name(MAX_COPIES));
    link_or_copy(&path, &copy).map(|()| copy)
}

#[cfg(test)]
mod tests {
    use std::fs::Permissions;
    use std::io::Write;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_replaced_file_keeps_its_mode_and_its_link_and_a_failure_changes_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let [real, link] = ["real", "link"].map(|name| folder.path().join(name));
        std::os::unix::fs::symlink("real", &link).unwrap();
        replace(&link, |out| out.write_all(b"one")).unwrap();
        for mode in [0o600, 0o664] {
            fs::set_permissions(&real, Permissions::from_mode(mode)).unwrap();
            replace(&link, |out| out.write_all(b"two")).unwrap();
            assert_eq!(real.metadata().unwrap().mode() & 0o777, mode);
        }
        assert!(replace(&link, |out| out.write_all(b"three").and(Err(ErrorKind::StorageFull.into()))).is_err());
        assert!(link.is_symlink());
        assert_eq!((fs::read(&real).unwrap(), fs::read_dir(&folder).unwrap().count()), (b"two".to_vec(), 2));
    }

    #[test]
    fn each_version_of_a_file_is_kept_once() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        for (contents, name) in [("a", "file.damaged-1"), ("b", "file.damaged-2")] {
            replace(&path, |out| out.write_all(contents.as_bytes())).unwrap();
            for _ in 0..2 {
                assert_eq!(keep_copy(&path, "damaged").unwrap().file_name().unwrap(), name);
            }
        }
        assert_eq!(fs::read(folder.path().join("file.damaged-1")).unwrap(), b"a");
    }
}
