//! What the drivers for kernel interfaces share.

pub(super) mod background;
pub(super) mod bpf;
pub(super) mod ethtool;
pub(super) mod host_filter;
mod interface;
pub(super) mod ipsec_guard;
mod member;
mod namespace;
mod nftables;
pub(super) mod restart;
pub(super) mod stall;
pub(super) mod tun;
pub(super) mod tx_drops;
pub(super) mod udev;
pub(super) mod virtio;

pub(super) use interface::{Interface, interface_methods};
pub(super) use member::{Member, TAG_STRIPPING};
