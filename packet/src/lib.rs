//! Header views, the flow key and mask, checksums and segmentation. Nothing here does I/O.

mod address;
pub mod checksum;
mod coalesce;
mod compose;
mod ipv6;
mod key;
mod link;
mod offload;
mod parse;
pub mod protocol;
pub mod rewrite;
mod segments;
mod view;

pub use address::{BadMacAddr, MacAddr, VlanId};
pub use coalesce::Coalesced;
pub use compose::{compose, compose_with, is_neighbor_discovery};
pub use ipv6::{ExtensionHeaders, FragmentHeader};
pub use key::{FlowKey, KeyField};
pub use link::LinkKey;
pub use offload::{Offload, Offloads, Segmentation};
pub use parse::{Layout, MAX_MPLS_LABELS, MAX_VLANS, Network, parse, parse_headers, quoted_layout};
pub use segments::Segments;
pub use view::{be16, be32, put16, put32};
