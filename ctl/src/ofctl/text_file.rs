//! Text files as editors and word processors save them, reduced to numbered lines.

use std::borrow::Cow;
use std::io::Read;

use crate::common::{Error, Result};

/// The bytes of a file, or of standard input for `-`.
pub fn read_bytes(path: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match path {
        "-" => std::io::stdin().read_to_end(&mut bytes).map(|_| bytes),
        _ => std::fs::read(path),
    }
    .map_err(|error| Error::io(path, &error))
}

/// A file's text.
pub struct TextFile {
    pub name: String,
    text: String,
}

/// A line that holds something, without its comment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line<'a> {
    pub number: usize,
    pub text: &'a str,
}

impl TextFile {
    pub fn read(path: &str) -> Result<Self> {
        Ok(Self::new(path, read_bytes(path)?))
    }

    fn new(name: &str, bytes: Vec<u8>) -> Self {
        let text = decode(bytes);
        let text = if let Cow::Owned(plain) = plain_text(&text) { plain } else { text };
        Self { name: name.to_owned(), text }
    }

    /// Leaves out blank lines, comments, and the headers of a pasted dump.
    pub fn lines(&self) -> Vec<Line<'_>> {
        let lines = self.text.split('\n').zip(1..).map(|(text, number)| Line { number, text: uncommented(text) });
        lines.filter(|line| !line.text.is_empty() && !is_dump_header(line.text.trim_start())).collect()
    }
}

fn is_dump_header(line: &str) -> bool {
    (line.starts_with("NXST_") || line.starts_with("OFPST_")) && line.contains(" reply")
}

/// What precedes the first `#` outside quotes.
fn uncommented(line: &str) -> &str {
    let mut marks = line.match_indices('#').map(|(at, _)| &line[..at]);
    marks.find(|before| before.matches('"').count().is_multiple_of(2)).unwrap_or(line).trim_end()
}

/// UTF-8, UTF-16 or UTF-32, told apart by the byte-order mark or by where the zeros of ASCII fall; failing those,
/// Windows-1252. Only comments and quoted names hold other than ASCII, so a wrong guess cannot change a flow.
fn decode(bytes: Vec<u8>) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>())
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let characters = bytes.as_chunks().0.iter().map(|&quad| char::from_u32(unit(quad)));
        characters.map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).unwrap_or_else(|error| {
            let legacy = |&byte: &u8| if matches!(byte, 0x93 | 0x94) { '"' } else { char::from(byte) };
            let chunks = error.as_bytes().utf8_chunks();
            chunks.flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().map(legacy))).collect()
        }),
    }
}

/// Replaces typographic quotes, spaces and line ends with plain ones, and removes colours and invisible marks.
pub fn plain_text(text: &str) -> Cow<'_, str> {
    if text.is_ascii() && !text.contains(['\r', '\x1a', '\x1b', '\x0c']) {
        return Cow::Borrowed(text);
    }
    let plain = |character| match character {
        '\u{feff}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{ad}' | '\x1a' => None,
        '\u{201c}'..='\u{201f}' | '«' | '»' => Some('"'),
        '\r' | '\n' | '\u{2028}' | '\u{2029}' => Some('\n'),
        _ if character.is_whitespace() => Some(' '),
        _ => Some(character),
    };
    // A dump saved with `--color` has control sequences, each of which ends at a letter.
    let mut pieces = text.split("\x1b[");
    let first = pieces.next().unwrap_or_default().to_owned();
    let text = pieces.fold(first, |text, piece| {
        text + piece.split_once(|end: char| end.is_ascii_alphabetic()).map_or(piece, |(_, rest)| rest)
    });
    Cow::Owned(text.replace("\r\n", "\n").chars().filter_map(plain).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "# café\nin_port=\"a#b\" actions=1 # why\n\ntcp,actions=drop\n";

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_lines() {
        let marked = format!("\u{feff}{CLEAN}");
        let forms = [
            CLEAN.as_bytes().to_vec(),
            marked.as_bytes().to_vec(),
            CLEAN.replace('\n', "\r\n").into_bytes(),
            CLEAN.replace('\n', "\r").into_bytes(),
            CLEAN.replace(' ', "\u{a0}").into_bytes(),
            CLEAN.replace("\"a#b\"", "\u{201c}a#b\u{201d}").into_bytes(),
            CLEAN.replace("# café", "NXST_FLOW reply (xid=0x4): flags=[more]").into_bytes(),
            CLEAN.replace("tcp", "\x1b[32m\x1b[Ktcp\x1b[m\x1b[K").into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(CLEAN, u16::to_le_bytes),
            marked.chars().flat_map(|character| u32::from(character).to_le_bytes()).collect(),
            b"# caf\xe9\nin_port=\x93a#b\x94\xa0actions=1 # why\n\ntcp,actions=drop\r\n\x1a".to_vec(),
        ];
        for form in forms {
            let expected =
                [Line { number: 2, text: "in_port=\"a#b\" actions=1" }, Line { number: 4, text: "tcp,actions=drop" }];
            assert_eq!(TextFile::new("-", form.clone()).lines(), expected, "{form:?}");
        }
    }
}
