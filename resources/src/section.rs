//! Reads a file on a disk that has bad sectors.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// How much is lost at once, in bytes.
pub const SECTOR: u64 = 4096;

/// A part of a file. A sector that the disk cannot read gives zeros, so that all the rest can be used. Positions count
/// from the start of the file.
#[derive(Debug)]
pub struct Section<'a, F = File> {
    file: &'a F,
    unread: Range<u64>,
}

impl<'a, F> Section<'a, F> {
    pub fn new(file: &'a F, range: Range<u64>) -> Self {
        Self { file, unread: range }
    }
}

impl<F: FileExt> Read for Section<'_, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Range { start, end }, room) = (self.unread.clone(), buffer.len());
        let up_to = |end: u64| usize::try_from(end.saturating_sub(start)).unwrap_or(usize::MAX).min(room);
        let is_bad = |error: &io::Error| error.raw_os_error() == Some(nix::libc::EIO);
        let count = match self.file.read_at(&mut buffer[..up_to(end)], start) {
            Err(error) if is_bad(&error) => {
                let count = up_to(end.min((start / SECTOR + 1) * SECTOR));
                buffer[..count].fill(0);
                count
            }
            other => other?,
        };
        self.unread.start += count as u64;
        Ok(count)
    }
}

impl<F> Seek for Section<'_, F> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(offset) => self.unread.start.checked_add_signed(offset),
            SeekFrom::End(offset) => self.unread.end.checked_add_signed(offset),
        };
        self.unread.start = position.ok_or(ErrorKind::InvalidInput)?;
        Ok(self.unread.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ones without end, but for the second sector. As Linux does, it gives what comes before that first.
    struct BadDisk;

    impl FileExt for BadDisk {
        fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize> {
            match at {
                4096..8192 => Err(io::Error::from_raw_os_error(nix::libc::EIO)),
                _ => io::repeat(1).take(SECTOR - at % SECTOR).read(buffer),
            }
        }

        fn write_at(&self, _: &[u8], _: u64) -> io::Result<usize> {
            Err(ErrorKind::ReadOnlyFilesystem.into())
        }
    }

    #[test]
    fn an_unreadable_sector_reads_as_zeros_and_costs_nothing_else() {
        let (mut section, mut bytes) = (Section::new(&BadDisk, 4000..9000), Vec::new());
        section.read_to_end(&mut bytes).unwrap();
        assert_eq!(bytes, [vec![1; 96], vec![0; 4096], vec![1; 808]].concat());
        assert_eq!(section.seek(SeekFrom::End(-810)).unwrap(), 8190);
        section.read_exact(&mut bytes[..4]).unwrap();
        assert_eq!(bytes[..4], [0, 0, 1, 1]);
    }
}
