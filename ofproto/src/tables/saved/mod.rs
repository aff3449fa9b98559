//! A bridge's tables as bytes that outlive the daemon, and come back behaving the same.
//!
//! The bytes are a log of entries: a kind (8 bits), a key (64), a length (32) and that many bytes of value, all
//! big-endian. An entry replaces any earlier one of its kind and key, and an empty value deletes it. So a change is
//! saved by appending what differs. A reader ignores whatever follows the fields that it knows in a value.
//!
//! A daemon that hands over writes the same entries, of timed flows too. Each meter, group and flow then ends with when
//! it was made (64 bits), and a flow also with when it was last modified and used.
//!
//! | Kind | Key | Value |
//! | --- | --- | --- |
//! | 0, bridge | 0 | The format (16 bits), who is in charge (8), fragment mode (8), and the TLV table as a request |
//! | 1, table | Its ID | Its miss behaviour (8), a table-mod for eviction and vacancy events, and its name |
//! | 2, meter | Its ID | A meter-mod |
//! | 3, group | Its ID | Its [`Stored`](openflow::Stored) form |
//! | 4, flow | Its serial number | Table (8), priority (16), the age of its mask, which decides between equal priorities (64), cookie (64), flags (8), importance, idle and hard timeout (16 each), and its stored match and actions |
//!
//! Requests are whole OpenFlow 1.5 messages.

mod format1;
mod handover;
mod restore;
mod save;

use openflow::Error;
use openflow::message::{FragmentMode, TableMiss};

pub(crate) use handover::Imported;
pub use save::SavedTables;

const FORMAT: u16 = 2;

/// In the order in which they must be restored.
mod kind {
    pub const BRIDGE: u8 = 0;
    pub const TABLE: u8 = 1;
    pub const METER: u8 = 2;
    pub const GROUP: u8 = 3;
    pub const FLOW: u8 = 4;
}

/// These two are in the order of their numbers.
const FRAGMENT_MODES: [FragmentMode; 3] = [FragmentMode::Normal, FragmentMode::Drop, FragmentMode::NxMatch];
const MISSES: [Option<TableMiss>; 4] =
    [None, Some(TableMiss::Controller), Some(TableMiss::Continue), Some(TableMiss::Drop)];

/// Why nothing was restored.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RestoreError {
    #[error("it is cut short or damaged")]
    Damaged,
    #[error("it was saved in format {0}, by a newer release")]
    NewerFormat(u16),
    #[error("the controllers or the fail mode changed after it was saved")]
    OtherMode,
    #[error("there is no such bridge")]
    NoBridge,
}

/// How a restore went.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Restored {
    /// How many flows, groups and meters were left out, and why the first was.
    pub refused: Option<(usize, Error)>,
    /// The bytes of the entries that no later one replaced.
    pub live_bytes: usize,
    pub(crate) fragments: FragmentMode,
}

impl Restored {
    fn note(&mut self, result: Result<(), Error>) {
        if let Err(error) = result {
            self.refused.get_or_insert((0, error)).0 += 1;
        }
    }
}
