//! OpenFlow 1.0-1.5 and Nicira messages, on the wire and as text.
//!
//! Versions differ only in here: the rest of the switch sees one model.

mod error;
mod ids;
pub mod text;
mod version;
mod wire;

pub use error::{Error, WireError};
pub use ids::{GroupId, MeterId, PortNo, TableId};
pub use text::{Names, ParseError, Style};
pub use version::{Protocol, Protocols, Version};
pub use wire::{NICIRA_VENDOR, ONF_VENDOR, Reader, Writer};
