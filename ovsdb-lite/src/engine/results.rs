//! A transaction's results, and the memory that it takes.

use resources::Share;

use crate::json::append;
use crate::output::{Output, RowStream};
use crate::{Error, Row, memory};

/// The array of results, left open so that a failure to store the commit can be added.
#[derive(Debug)]
pub(crate) struct Results {
    output: Output,
    count: usize,
    has_failed: bool,
    /// For the results, and for the rows written.
    memory: Share,
    working_memory: Share,
}

impl Results {
    pub(super) fn new() -> Self {
        let output = Output::from("[".to_owned());
        Self { output, count: 0, has_failed: false, memory: memory::share(), working_memory: memory::share() }
    }

    /// Draws memory for rows that are about to be written.
    pub(super) fn reserve(&mut self, bytes: usize) -> Result<(), Error> {
        memory::draw(&mut self.working_memory, bytes)
    }

    pub(crate) fn release_working_memory(&mut self) {
        self.working_memory.set(0);
    }

    pub(super) fn push(&mut self, result: impl std::fmt::Display) {
        let mut text = String::from(if self.count == 0 { "" } else { "," });
        append(&mut text, result);
        self.count += 1;
        self.memory.set(self.memory.bytes() + text.len());
        self.output.push_text(text);
    }

    /// Adds the result of a `select`. `own_size` is that of the rows which the database does not hold.
    pub(super) fn push_rows(&mut self, rows: Vec<Row>, columns: Vec<usize>, own_size: usize) -> Result<(), Error> {
        let size = size_of::<Selection>() + size_of_val(&columns[..]) + rows.capacity() * size_of::<Row>() + own_size;
        memory::draw(&mut self.memory, size)?;
        self.push(r#"{"rows":["#);
        self.output.push_rows(Box::new(Selection { rows: rows.into_iter(), columns, size }));
        Ok(())
    }

    /// Adds an error, unless there is one.
    pub(crate) fn fail(&mut self, error: &Error) {
        if !std::mem::replace(&mut self.has_failed, true) {
            self.push(error.to_json());
        }
    }

    pub(crate) fn finish(mut self) -> (Output, Share) {
        self.output.push_text("]");
        (self.output, self.memory)
    }
}

#[derive(Debug)]
struct Selection {
    rows: std::vec::IntoIter<Row>,
    columns: Vec<usize>,
    size: usize,
}

impl RowStream for Selection {
    fn next_size(&self) -> usize {
        self.rows.as_slice().first().map_or(0, |row| self.columns.iter().map(|&column| row.at(column).size()).sum())
    }

    fn write_next(&mut self, out: &mut String) -> bool {
        if let Some(row) = self.rows.next() {
            row.write_json(self.columns.iter().copied(), out);
        }
        let has_more = self.rows.len() > 0;
        out.push_str(if has_more { "," } else { "]}" });
        has_more
    }

    fn size(&self) -> usize {
        self.size
    }
}
