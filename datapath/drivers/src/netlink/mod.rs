//! Talks to the kernel's network configuration: links, addresses, routes, neighbours and queueing disciplines.
//!
//! Messages are built and read by hand. Only a few attributes matter here, HTB and nftables need raw ones anyway, and
//! a reader that skips what it does not know cannot be broken by a newer kernel.

mod link;
mod message;
mod monitor;
mod route;
mod socket;
pub(crate) mod tc;

pub use link::{Address, Link, LinkStats, addresses, link_by_name, links, set_link_mtu, set_link_up};
pub(crate) use link::{link_by_index, link_in_namespace, namespace_id, set_link_mac, veth_peer};
pub(crate) use message::text;
pub use message::{Attributes, Message, Request};
pub use monitor::{LinkEvent, LinkMonitor};
pub use route::{Neighbor, Route, matching_prefix_len, neighbor, route_to, routes, use_neighbor};
pub use socket::{Socket, route_request};
