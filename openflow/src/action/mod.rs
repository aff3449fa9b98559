//! Actions and instructions: one model, its wire forms, its text, and its checks.
//!
//! Each file in `families` has the wire forms and the text of a few related actions.

mod check;
mod families;
mod learned;
mod model;
mod query;
mod set_field;
mod structure;
mod support;
mod text;
mod wire;

pub use check::{Checker, check_ports, check_unmatched};
pub(crate) use check::{Fault, find_fault};
pub use model::*;
pub use query::{footprint, outputs_to_group, outputs_to_port, tunnel_options_used, walk};
pub use set_field::{SetField, Spelling};
pub(crate) use support::first_unsupported;
pub use support::{exact_protocols, protocols};
pub(crate) use text::fault_in_text;
pub use text::{parse_actions, parse_instructions, print_actions};
pub use wire::decode_instructions;
pub(crate) use wire::{MAX_DEPTH, decode_actions, decode_one, encode_actions, encode_instructions};
