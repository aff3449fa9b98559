//! Controllers talking to a switch, without sockets and on a stopped clock. Expected values are from the OpenFlow
//! specifications, or are what Open vSwitch 3.1 answered.

mod asynchronous;
mod bench;
mod bundles;
mod connection;
mod conntrack;
mod flows;
mod groups;
mod handover;
mod model;
mod multipart;
mod mutations;
mod patches;
mod saved;
mod successor;
mod timeouts;
mod turns;
