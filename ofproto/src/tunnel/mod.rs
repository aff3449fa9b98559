//! Tunnel ports: their settings, which of them a packet arrives on, the headers that they add, and the routes and
//! neighbours that lead to their far ends. `translate` turns these into datapath actions.

mod config;
pub(crate) mod ecn;
mod header;
mod neighbors;
mod ports;
mod routes;

pub use config::{Erspan, Key, Listener, LocalAddress, Payload, Tunnel, TunnelConfig};
pub(crate) use header::{ErspanFields, Outer};
pub use neighbors::{Neighbors, NextHop};
pub use ports::{Endpoint, ListenerPorts, Tunnels};
pub(crate) use ports::{Input, addresses_of};
pub use routes::{Destination, Route, Router, Routes};
