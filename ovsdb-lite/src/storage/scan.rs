//! Finds the whole records in a file, before and after any damage, in a fixed amount of memory.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::ops::Range;

use resources::Section;

use super::record::MAGIC;

/// No header is longer than this.
const MAX_HEADER: usize = 128;
const DIGEST_LEN: usize = 40;
/// A checksum with this many right digits was damaged itself; its record was not.
const DIGITS_FOR_A_MATCH: usize = 32;
const BLOCK: usize = 64 << 10;

/// Bytes that belong to no whole record.
#[derive(Debug)]
pub(super) struct Gap {
    pub(super) bytes: Range<u64>,
    pub(super) cause: String,
}

pub(super) struct Scanner<'a> {
    file: &'a File,
    length: u64,
    position: u64,
    pub(super) gaps: Vec<Gap>,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(file: &'a File) -> io::Result<Self> {
        Ok(Self { file, length: file.metadata()?.len(), position: 0, gaps: Vec::new() })
    }

    pub(super) fn reader(&self, range: Range<u64>) -> BufReader<impl Read + use<'a>> {
        let capacity = usize::try_from(range.end - range.start).map_or(BLOCK, |length| length.clamp(1, BLOCK));
        BufReader::with_capacity(capacity, Section::new(self.file, range))
    }

    pub(super) fn bytes(&self, start: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        Section::new(self.file, start..self.length.min(start + length as u64)).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Notes damage. A run of it is one gap.
    pub(super) fn add_gap(&mut self, bytes: Range<u64>, cause: String) {
        match self.gaps.last_mut() {
            Some(last) if last.bytes.end == bytes.start => last.bytes.end = bytes.end,
            _ => self.gaps.push(Gap { bytes, cause }),
        }
    }

    /// Where the next whole record's JSON is.
    pub(super) fn next_record(&mut self) -> io::Result<Option<Range<u64>>> {
        while self.position < self.length {
            let (start, head) = (self.position, self.bytes(self.position, MAX_HEADER)?);
            let cause = match self.read_header(&head)? {
                Ok(body) => {
                    self.position = body.end;
                    return Ok(Some(body));
                }
                Err(cause) => cause.to_owned(),
            };
            if let Some(body) = self.see_through_header(&head)? {
                self.add_gap(start..start, "a record's header is damaged".into());
                self.position = body.end;
                return Ok(Some(body));
            }
            self.position = self.find(MAGIC.as_bytes(), start + 1)?.unwrap_or(self.length);
            self.add_gap(start..self.position, cause);
        }
        Ok(None)
    }

    fn read_header(&self, head: &[u8]) -> io::Result<Result<Range<u64>, &'static str>> {
        let line = head.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
        let fields = std::str::from_utf8(line).ok().and_then(|line| {
            let (length, digest) = line.strip_prefix(MAGIC)?.strip_suffix('\n')?.split_once(' ')?;
            Some((length.parse::<u64>().ok()?, digest))
        });
        let Some((length, digest)) = fields else { return Ok(Err("a record's header is damaged")) };
        let start = self.position + line.len() as u64;
        Ok(if length > self.length - start {
            Err("a record is cut short")
        } else if self.digest(start..start + length)?.eq_ignore_ascii_case(digest) {
            Ok(start..start + length)
        } else {
            Err("a record's checksum is wrong")
        })
    }

    /// The line after a damaged header, if what is left of the checksum shows it to be whole.
    fn see_through_header(&self, head: &[u8]) -> io::Result<Option<Range<u64>>> {
        let offset = head.windows(2).skip(DIGEST_LEN + 1).position(|bytes| bytes == b"{\"");
        let Some(offset) = offset else { return Ok(None) };
        let start = self.position + (offset + DIGEST_LEN + 1) as u64;
        let Some(end) = self.find(b"\n", start)? else { return Ok(None) };
        let digest = self.digest(start..end + 1)?;
        let right = digest.bytes().zip(&head[offset..]).filter(|(computed, stated)| computed == *stated).count();
        Ok((right >= DIGITS_FOR_A_MATCH).then_some(start..end + 1))
    }

    fn digest(&self, range: Range<u64>) -> io::Result<String> {
        let (mut hash, mut reader) = (sha1_smol::Sha1::new(), self.reader(range));
        while let bytes @ [_, ..] = io::BufRead::fill_buf(&mut reader)? {
            hash.update(bytes);
            let count = bytes.len();
            io::BufRead::consume(&mut reader, count);
        }
        Ok(hash.digest().to_string())
    }

    fn find(&self, needle: &[u8], from: u64) -> io::Result<Option<u64>> {
        for start in (from..self.length).step_by(BLOCK - needle.len()) {
            let block = self.bytes(start, BLOCK)?;
            // A power cut can leave gigabytes of zeros, which this passes quickly.
            if block.contains(&needle[0])
                && let Some(offset) = block.windows(needle.len()).position(|bytes| bytes == needle)
            {
                return Ok(Some(start + offset as u64));
            }
        }
        Ok(None)
    }
}
