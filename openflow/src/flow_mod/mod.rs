//! Flow mods, flow statistics and flow removals: their bodies on the wire, and their text.

mod model;

pub use model::*;
