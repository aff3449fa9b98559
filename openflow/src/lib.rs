//! OpenFlow 1.0-1.5 and Nicira messages, on the wire and as text.
//!
//! Versions differ only in here: the rest of the switch sees one model.

pub mod action;
mod error;
mod field;
mod flow;
mod flow_mod;
mod ids;
mod matching;
pub mod message;
mod stored;
pub mod text;
mod tlv;
mod version;
mod wire;

pub use action::{Action, Actions, PacketInReason, SetField};
pub use error::{Error, WireError};
pub use field::{Field, OxmEntry, OxmHeader, Place, Prerequisite, Subfield};
pub use flow::Flow;
pub use flow_mod::{
    FlowFlags, FlowMod, FlowModCommand, FlowRemoved, FlowRemovedReason, FlowStats, FlowStatsRequest, Statistics,
};
pub use ids::{GroupId, MeterId, PortNo, TableId};
pub use matching::{DenseMatch, Match, MatchWord, OptionMatch};
pub use packet::MacAddr;
pub use stored::Stored;
pub use text::{Names, ParseError, Style};
pub use tlv::{TlvMapping, TlvTable};
pub use version::{Protocol, Protocols, Version};
use wire::{NICIRA_VENDOR, ONF_VENDOR};
pub use wire::{Reader, Writer};

/// The release of Open vSwitch that Turnout stands in for. Scripts and controllers choose their behaviour by it.
pub const OVS_VERSION: &str = "3.5.0";
