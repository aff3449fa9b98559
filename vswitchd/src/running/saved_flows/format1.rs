//! Reads the files of the first release.
//!
//! After the line `Turnout saved flows 1` come records, oldest first: a 32-bit big-endian length, then that many
//! bytes of a complete snapshot, which carries its own checksum.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub(super) const HEADER: &[u8] = b"Turnout saved flows 1\n";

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_at_any_byte_leaves_the_records_before_it() {
        let bytes = b"Turnout saved flows 1\n\0\0\0\x03one\0\0\0\x03one\0\0\0\x03two";
        for cut in 0..=bytes.len() {
            let whole = [29, 36, 43].iter().filter(|end| **end <= cut).count();
            let found: Vec<_> = records(&bytes[..cut]).into_iter().map(|(record, _)| record).collect();
            assert_eq!(found, [b"one", b"one", b"two"][..whole]);
        }
    }
}
