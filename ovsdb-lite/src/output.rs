//! Messages to send. Rows stay rows until the peer is ready for them, so no reply is ever held whole as text.

use std::collections::VecDeque;
use std::fmt::Debug;

/// A long stretch of JSON that is written a row at a time.
pub(crate) trait RowStream: Debug + Send {
    /// Roughly how much `write_next` will write, in bytes.
    fn next_size(&self) -> usize;

    /// Writes the next row or else the end, and says whether more follows.
    fn write_next(&mut self, out: &mut String) -> bool;

    /// Roughly the memory held, in bytes, apart from rows that the database holds too.
    fn size(&self) -> usize;
}

#[derive(Debug)]
enum Part {
    Text(String),
    Rows(Box<dyn RowStream>),
}

/// Texts are joined up to this many bytes.
const JOINED_TEXT: usize = 16 << 10;

#[derive(Debug, Default)]
pub(crate) struct Output {
    parts: VecDeque<Part>,
    size: usize,
    streams: usize,
}

impl From<String> for Output {
    fn from(text: String) -> Self {
        let mut output = Self::default();
        output.push_text(text);
        output
    }
}

impl Output {
    pub(crate) fn push_text(&mut self, text: impl AsRef<str> + Into<String>) {
        self.size += text.as_ref().len();
        match self.parts.back_mut() {
            Some(Part::Text(last)) if last.len() + text.as_ref().len() <= JOINED_TEXT => last.push_str(text.as_ref()),
            _ => self.parts.push_back(Part::Text(text.into())),
        }
    }

    pub(crate) fn push_rows(&mut self, rows: Box<dyn RowStream>) {
        (self.size, self.streams) = (self.size + rows.size(), self.streams + 1);
        self.parts.push_back(Part::Rows(rows));
    }

    pub(crate) fn append(&mut self, other: Self) {
        for part in other.parts {
            match part {
                Part::Text(text) => self.push_text(text),
                Part::Rows(rows) => self.push_rows(rows),
            }
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    pub(crate) fn has_rows(&self) -> bool {
        self.streams > 0
    }

    /// Roughly the memory held, in bytes.
    pub(crate) fn size(&self) -> usize {
        self.size + self.parts.len() * 4 * size_of::<Part>()
    }

    /// How much new memory `write_next` takes, unless there is nothing more.
    pub(crate) fn next_size(&self) -> Option<usize> {
        self.parts.front().map(|part| if let Part::Rows(rows) = part { rows.next_size() } else { 0 })
    }

    pub(crate) fn write_next(&mut self, out: &mut String) {
        if let Some(Part::Rows(rows)) = self.parts.front_mut()
            && rows.write_next(out)
        {
            return;
        }
        match self.parts.pop_front() {
            Some(Part::Text(text)) => {
                self.size -= text.len();
                if out.is_empty() { *out = text } else { out.push_str(&text) }
            }
            Some(Part::Rows(rows)) => (self.size, self.streams) = (self.size - rows.size(), self.streams - 1),
            None => {}
        }
    }
}
