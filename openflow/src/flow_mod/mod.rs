//! Flow mods, flow statistics and flow removals: their bodies on the wire, and their text.

mod model;
mod parse;
mod print;
mod report;
mod request;
mod statistics;

pub use model::*;
pub(crate) use parse::KEYWORDS;
pub use statistics::Statistics;
