//! What the drivers for kernel interfaces share.

pub(super) mod background;
pub(super) mod bpf;
pub(super) mod ethtool;
mod interface;
mod loan;
mod shield;
pub(super) mod virtio;

pub(super) use interface::{Interface, interface_methods};
pub(super) use loan::Loan;
