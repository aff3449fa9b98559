//! The file of one bridge's saved flows.
//!
//! After the line `Turnout saved flows 1` come records, oldest first: a 32-bit big-endian length, then that many
//! bytes of a complete snapshot, which carries its own version and checksum. A save appends a record, so a power cut
//! can damage only the newest. A file that has grown too long is replaced atomically by one that holds the newest
//! snapshot twice, so that there is always a record to fall back on.

use std::fs::{self, File, OpenOptions};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const HEADER: &[u8] = b"Turnout saved flows 1\n";
/// A file is rewritten when it would hold more than this many times its newest snapshot...
const GROWTH: usize = 4;
/// ...and more than this many bytes.
const SMALL: usize = 64 << 10;
/// The most damaged copies kept of one file. After that the last is overwritten.
const MAX_DAMAGED_COPIES: u32 = 9;

/// The snapshots in a file's bytes, oldest first, each with the offset of its end. They may yet prove damaged.
pub(super) fn records(bytes: &[u8]) -> Vec<(&[u8], usize)> {
    let mut records = Vec::new();
    let mut rest = bytes.strip_prefix(HEADER).unwrap_or_default();
    while let Some((length, after)) = rest.split_first_chunk()
        && let Some((record, after)) = after.split_at_checked(u32::from_be_bytes(*length) as usize)
        && !record.is_empty()
    {
        rest = after;
        records.push((record, bytes.len() - rest.len()));
    }
    records
}

/// The start of a file, up to its first record of no length, and the length of the whole file. A power cut can leave
/// any number of zeros at the end, which need no memory this way.
pub(super) fn read(path: &Path) -> io::Result<(Vec<u8>, u64)> {
    let (mut file, mut bytes) = (io::BufReader::new(File::open(path)?), Vec::new());
    let total = file.get_ref().metadata()?.len();
    let mut read_more = |bytes: &mut Vec<u8>, count: u64| {
        let is_there = bytes.len() as u64 + count <= total;
        if is_there {
            bytes.try_reserve_exact(usize::try_from(count).unwrap_or(usize::MAX))?;
            (&mut file).take(count).read_to_end(bytes)?;
        }
        io::Result::Ok(is_there && count > 0)
    };
    let mut goes_on = read_more(&mut bytes, HEADER.len() as u64)? && bytes == HEADER;
    while goes_on && read_more(&mut bytes, 4)? {
        let length = bytes.last_chunk().map_or(0, |length| u32::from_be_bytes(*length));
        goes_on = read_more(&mut bytes, length.into())?;
    }
    Ok((bytes, total))
}

fn fingerprint(snapshot: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(snapshot);
    hasher.finish()
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

#[derive(Clone, Debug)]
pub(super) struct FlowFile {
    pub path: PathBuf,
    /// The file's length and its newest snapshot's fingerprint, if it is known to be whole.
    intact: Option<(usize, u64)>,
}

impl FlowFile {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, intact: None }
    }

    /// Notes that the file is `length` bytes long, all whole, and ends with `snapshot`.
    pub(super) fn found_intact(&mut self, length: usize, snapshot: &[u8]) {
        self.intact = Some((length, fingerprint(snapshot)));
    }

    /// Makes `snapshot` the newest, durably. If it already is, nothing is written.
    pub(super) fn save(&mut self, snapshot: &[u8]) -> io::Result<()> {
        let prefix = u32::try_from(snapshot.len()).map_err(io::Error::other)?.to_be_bytes();
        let (record, fingerprint) = (prefix.len() + snapshot.len(), fingerprint(snapshot));
        // Taken, so that after a failure the next save starts afresh.
        let on_disk =
            self.intact.take().filter(|(length, _)| self.path.metadata().is_ok_and(|it| it.len() == *length as u64));
        let length = match on_disk {
            Some((length, newest)) if newest == fingerprint => length,
            Some((length, _)) if length + record <= SMALL.max(record.saturating_mul(GROWTH)) => {
                write_durably(OpenOptions::new().append(true).open(&self.path)?, &[&prefix, snapshot])?;
                length + record
            }
            _ => {
                self.replace(&[HEADER, &prefix, snapshot, &prefix, snapshot])?;
                HEADER.len() + 2 * record
            }
        };
        self.intact = Some((length, fingerprint));
        Ok(())
    }

    fn replace(&self, parts: &[&[u8]]) -> io::Result<()> {
        let temporary = with_suffix(&self.path, ".tmp");
        let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o640).open(&temporary)?;
        if let Err(error) = write_durably(file, parts).and_then(|()| fs::rename(&temporary, &self.path)) {
            let _ = fs::remove_file(&temporary);
            return Err(error);
        }
        self.sync_folder()
    }

    fn sync_folder(&self) -> io::Result<()> {
        File::open(self.path.parent().unwrap_or(Path::new("/")))?.sync_all()
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| self.sync_folder()),
        }
    }

    /// Keeps the file's present contents under another name, which it returns.
    pub(super) fn keep_damaged_copy(&self) -> io::Result<PathBuf> {
        let name = |number| with_suffix(&self.path, &format!(".damaged-{number}"));
        let copy = (1..MAX_DAMAGED_COPIES).map(name).find(|path| !path.exists()).unwrap_or(name(MAX_DAMAGED_COPIES));
        let _ = fs::remove_file(&copy);
        // A link needs no space. It is safe because a damaged file is replaced, never appended to.
        fs::hard_link(&self.path, &copy).or_else(|_| fs::copy(&self.path, &copy).map(drop))?;
        Ok(copy)
    }
}

fn write_durably(mut file: File, parts: &[&[u8]]) -> io::Result<()> {
    parts.iter().try_for_each(|part| file.write_all(part))?;
    file.sync_data()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn saved(name: &str, snapshots: &[&[u8]]) -> Vec<u8> {
        let mut file = FlowFile::new(std::env::temp_dir().join(format!("turnout-{}-{name}", std::process::id())));
        snapshots.iter().for_each(|snapshot| file.save(snapshot).unwrap());
        let bytes = fs::read(&file.path).unwrap();
        file.remove().unwrap();
        bytes
    }

    #[test]
    fn the_format_is_fixed_and_a_repeated_snapshot_is_not_written() {
        assert_eq!(
            saved("format", &[b"a", b"bc", b"bc"]),
            b"Turnout saved flows 1\n\0\0\0\x01a\0\0\0\x01a\0\0\0\x02bc"
        );
    }

    #[test]
    fn a_cut_at_any_byte_leaves_the_records_before_it() {
        let bytes = saved("cut", &[b"one", b"two"]);
        for cut in 0..=bytes.len() {
            let whole = [29, 36, 43].iter().filter(|end| **end <= cut).count();
            let found: Vec<_> = records(&bytes[..cut]).into_iter().map(|(record, _)| record).collect();
            assert_eq!(found, [b"one", b"one", b"two"][..whole]);
        }
    }

    #[test]
    fn many_saves_keep_the_file_short() {
        let snapshots: Vec<Vec<u8>> = (0..20).map(|fill| vec![fill; 30_000]).collect();
        let bytes = saved("growth", &snapshots.iter().map(Vec::as_slice).collect::<Vec<_>>());
        assert!(bytes.len() < 125_000);
        assert_eq!(records(&bytes).last().unwrap().0, snapshots[19]);
    }
}
