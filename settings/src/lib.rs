//! The keys that the switch knows in `other_config`, `options`, `bfd` and `lldp`.
//!
//! One table, in `table.rs`, gives each key's type, range and default. A key can be read only through its row there,
//! and [`Column::check`] reports from the same rows whatever will not be honoured.
//!
//! ```
//! let other_config = settings::Map::from([("stp-priority".into(), "0x1000".into())]);
//! assert_eq!(settings::bridge::STP_PRIORITY.get(&other_config), 4096);
//! assert_eq!(settings::bridge::STP_MAX_AGE.get(&other_config), 20);
//! ```

mod check;
mod key;
mod table;
mod value;

pub use check::{Column, Warning};
pub use key::{Feature, Map, Setting};
pub use table::*;
pub use value::{Affinity, DatapathId, SleepTimes, Value, parse_number};
