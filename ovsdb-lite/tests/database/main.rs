//! The database through its public face. The `ovs` tests need Debian's openvswitch-switch package.

mod file;
mod ovs;
mod protocol;
#[path = "../support/mod.rs"]
mod support;
