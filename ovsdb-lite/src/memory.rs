//! How the database draws on the memory budget.

use resources::{Exhausted, MEMORY, Purpose, Share};

use crate::row::WeakRow;
use crate::store::Store;
use crate::{Error, Row};

/// One part in this many of the budget is the most that a row may take, and is also what large messages leave free
/// for small ones. So there is always room to send a row, once other messages have gone.
const PARTS: usize = 32;

pub(crate) fn max_row_size() -> usize {
    MEMORY.limit() / PARTS
}

pub(crate) fn share() -> Share {
    MEMORY.share(Purpose::Messages)
}

/// Whether a message may take this many more bytes.
pub(crate) fn has_room(bytes: usize) -> bool {
    bytes.saturating_add(max_row_size()) <= MEMORY.room(Purpose::Messages)
}

/// Whether what could not be refused has taken the last of the memory.
pub(crate) fn is_overdrawn() -> bool {
    MEMORY.room(Purpose::Messages) == 0
}

/// How many messages, and how many rows, have been refused.
pub(crate) fn refusals() -> usize {
    MEMORY.refusals(Purpose::Messages).wrapping_add(MEMORY.refusals(Purpose::Rows))
}

/// Adds to a message's share, if it [has room](has_room).
pub(crate) fn draw(share: &mut Share, bytes: usize) -> Result<(), Error> {
    MEMORY.check(Purpose::Messages, bytes.saturating_add(max_row_size()))?;
    share.set(share.bytes() + bytes);
    Ok(())
}

impl From<Exhausted> for Error {
    fn from(refusal: Exhausted) -> Self {
        Self::exhausted(refusal.to_string())
    }
}

/// The bytes that the owner needs for each row of some tables.
#[derive(Debug, Default)]
pub(crate) struct RowCosts(pub(crate) &'static [(&'static str, usize)]);

impl RowCosts {
    pub(crate) fn of_row(&self, table: &str) -> usize {
        self.0.iter().find(|(name, _)| *name == table).map_or(0, |(_, bytes)| *bytes)
    }

    /// The memory that the rows and what they stand for take, in bytes.
    pub(crate) fn of_store(&self, store: &Store) -> usize {
        let tables = store.schema.tables.iter().zip(&store.tables);
        store.size + tables.map(|(schema, table)| self.of_row(&schema.name) * table.rows.len()).sum::<usize>()
    }
}

/// Rows that have been replaced, and that slow clients may be keeping alive. They count once, however many do.
#[derive(Debug)]
pub(crate) struct Retired {
    rows: Vec<(WeakRow, usize)>,
    memory: Share,
    prune_above: usize,
}

impl Retired {
    pub(crate) fn new() -> Self {
        Self { rows: Vec::new(), memory: share(), prune_above: 0 }
    }

    pub(crate) fn size(&self) -> usize {
        self.memory.bytes()
    }

    pub(crate) fn add(&mut self, row: &Row) {
        let size = row.size();
        self.rows.push((row.downgrade(), size));
        self.memory.set(self.size() + size);
        if self.size() > self.prune_above {
            self.prune();
        }
    }

    /// Forgets the rows that have been freed.
    pub(crate) fn prune(&mut self) {
        self.rows.retain(|(row, _)| row.is_alive());
        self.memory.set(self.rows.iter().map(|(_, size)| size).sum());
        self.prune_above = self.size().saturating_mul(2);
    }
}
