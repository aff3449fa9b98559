//! How saves are framed in a file, so that a power cut loses only the save in progress and a bad byte nothing.
//!
//! After the line `Turnout saved flows 2` come the saves, oldest first, cut into blocks. A block is three big-endian
//! 32-bit words and then its data: the data's length, with the top bit set in a save's last block; the data's CRC-32;
//! and the CRC-32 of those two words. Every block is written twice in a row.

use std::borrow::Cow;
use std::io::{self, Read, Seek, SeekFrom, Write};

pub(super) const HEADER: &[u8] = b"Turnout saved flows 2\n";
const BLOCK_HEADER: usize = 12;
const MAX_DATA: usize = 64 << 10;
const LAST: u32 = 1 << 31;

/// Frames one save. It counts only once [`SaveWriter::finish`] has ended it.
pub(super) struct SaveWriter<W> {
    out: W,
    data: Vec<u8>,
}

impl<W: Write> SaveWriter<W> {
    pub(super) fn new(out: W) -> Self {
        Self { out, data: Vec::new() }
    }

    fn write_block(&mut self, flags: u32) -> io::Result<()> {
        let length = u32::try_from(self.data.len()).map_err(io::Error::other)?;
        let mut block = [length | flags, crc32fast::hash(&self.data)].map(u32::to_be_bytes).concat();
        block.extend(crc32fast::hash(&block).to_be_bytes());
        block.append(&mut self.data);
        self.out.write_all(&block.repeat(2))
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.write_block(LAST)
    }
}

impl<W: Write> Write for SaveWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.data.len() == MAX_DATA {
            self.write_block(0)?;
        }
        self.data.write(&bytes[..bytes.len().min(MAX_DATA - self.data.len())])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What a file holds.
#[derive(Debug, Default)]
pub(super) struct Saves {
    /// The data of the whole saves, up to the first that is not.
    pub data: Vec<u8>,
    /// The bytes of the file that follow those.
    pub lost: u64,
    /// Whether there is damage before that, which lost nothing.
    pub repaired: bool,
}

/// The length of the data and whether the block ends a save, if `block` starts with a whole header.
fn open(block: &[u8]) -> Option<(usize, bool)> {
    let (words, checksum) = block.get(..BLOCK_HEADER)?.split_last_chunk()?;
    let first = u32::from_be_bytes(*words.first_chunk()?);
    let length = (first & !LAST) as usize;
    (crc32fast::hash(words) == u32::from_be_bytes(*checksum) && length <= MAX_DATA).then_some((length, first >= LAST))
}

fn whole_data(block: &[u8]) -> Option<(&[u8], bool)> {
    let (length, is_last) = open(block)?;
    let data = block[BLOCK_HEADER..].get(..length)?;
    (block[4..8] == crc32fast::hash(data).to_be_bytes()).then_some((data, is_last))
}

/// A bad sector where the copies meet spares the start of the first and the end of the second.
fn whole_copy<'a>(first: &'a [u8], second: &'a [u8]) -> Option<Cow<'a, [u8]>> {
    let middle = first.len() / 2;
    let joined = || Some(Cow::Owned([&first[..middle], second.get(middle..)?].concat()));
    [first, second].into_iter().find(|copy| whole_data(copy).is_some()).map(Cow::Borrowed).or_else(joined)
}

/// Reads both copies of a block, or more, and gives the length of one.
fn read_copies(file: &mut impl Read, copies: &mut Vec<u8>) -> io::Result<Option<usize>> {
    copies.clear();
    file.take(BLOCK_HEADER as u64).read_to_end(copies)?;
    let length = open(copies).map(|(length, _)| length);
    file.take((BLOCK_HEADER + 2 * length.unwrap_or(MAX_DATA)) as u64).read_to_end(copies)?;
    // The second copy's header is the one that states its own distance from the first.
    let is_second =
        |length: &usize| copies.get(BLOCK_HEADER + length..).and_then(open).is_some_and(|it| it.0 == *length);
    Ok(length.or_else(|| (0..=MAX_DATA).find(is_second)).map(|length| BLOCK_HEADER + length))
}

/// A power cut can leave any number of zeros at the end, which need no memory this way.
pub(super) fn read(mut file: impl Read + Seek) -> io::Result<Saves> {
    let (length, mut copies) = (file.seek(SeekFrom::End(0))?, Vec::new());
    file.rewind()?;
    (&mut file).take(HEADER.len() as u64).read_to_end(&mut copies)?;
    let mut saves = Saves { lost: length, repaired: copies != HEADER, ..Saves::default() };
    let (mut position, mut whole) = (HEADER.len() as u64, 0);
    while position < length
        && let Some(block) = read_copies(&mut file, &mut copies)?
        && let Some((first, second)) = copies.split_at_checked(block)
        && let Some(copy) = whole_copy(first, second)
        && let Some((data, is_last)) = whole_data(&copy)
    {
        saves.data.try_reserve(data.len())?;
        saves.data.extend_from_slice(data);
        position += 2 * block as u64;
        if first != second {
            saves.repaired = true;
            file.seek(SeekFrom::Start(position))?;
        }
        if is_last {
            (whole, saves.lost) = (saves.data.len(), length.saturating_sub(position));
        }
    }
    saves.data.truncate(whole);
    Ok(saves)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file_of(saves: &[&[u8]]) -> Vec<u8> {
        let mut file = HEADER.to_vec();
        for save in saves {
            let mut writer = SaveWriter::new(&mut file);
            writer.write_all(save).and_then(|()| writer.finish()).unwrap();
        }
        file
    }

    #[test]
    fn an_unreadable_sector_loses_nothing_that_has_a_second_copy() {
        let mut file = file_of(&[&[7; 20_000], b"later"]);
        file[4096..8192].fill(0);
        let saves = read_all(&file);
        assert_eq!((saves.data, saves.lost, saves.repaired), ([&[7; 20_000][..], b"later"].concat(), 0, true));
    }

    fn read_all(file: &[u8]) -> Saves {
        read(io::Cursor::new(file)).unwrap()
    }

    #[test]
    fn the_format_is_fixed() {
        // The checksums are zlib's.
        let block = b"\x80\x00\x00\x03\x35\x24\x41\xc2\x15\x00\x1b\x14abc";
        assert_eq!(file_of(&[b"abc"]), [b"Turnout saved flows 2\n", &block[..], block].concat());
    }

    #[test]
    fn a_cut_at_any_byte_leaves_the_saves_that_have_a_whole_copy() {
        let file = file_of(&[b"one", b"two"]);
        for cut in 0..=file.len() {
            let (saves, whole) = (read_all(&file[..cut]), [37, 67].iter().filter(|end| **end <= cut).count());
            assert_eq!(saves.data, b"onetwo"[..3 * whole]);
            assert_eq!(saves.lost > 0 || saves.repaired, ![52, 82].contains(&cut), "{cut}");
        }
    }

    #[test]
    fn one_bad_byte_or_sector_loses_nothing_and_is_noticed() {
        let long: Vec<u8> = (0..=250).cycle().take(MAX_DATA + 5000).collect();
        for (saves, size, step) in [([&b"one"[..], b"two"], 1, 1), ([&long, &long], 512, 512 * 32)] {
            let file = file_of(&saves);
            for at in (0..file.len() - size).step_by(step) {
                let mut damaged = file.clone();
                damaged[at..at + size].iter_mut().for_each(|byte| *byte ^= 0x11);
                let read = read_all(&damaged);
                assert!(read.data == saves.concat() && read.repaired && read.lost == 0, "{at}");
            }
        }
    }

    #[test]
    fn a_long_save_that_is_cut_counts_for_nothing() {
        let file = file_of(&[b"one", &[7; 2 * MAX_DATA]]);
        assert_eq!(read_all(&file[..3 * MAX_DATA]).data, b"one");
    }
}
