//! Keys, masks and actions in Open vSwitch's datapath notation, as `dpctl` and `ofproto/trace` show them:
//! `in_port(1),eth_type(0x0800),ipv4(dst=10.0.0.0/255.0.0.0)` and `pop_vlan,2`.

mod attributes;
mod format_actions;
mod format_flow;
mod parse_actions;
mod parse_flow;
mod term;
#[cfg(test)]
mod tests;
mod tunnel_header;
mod value;

pub use format_actions::format_actions;
pub use format_flow::format_flow;
pub use packet::{compose, compose_with};
pub use parse_actions::parse_actions;
pub use parse_flow::{parse_flow, parse_packet};

use crate::{Cookie, PortId};

/// Gives the text for a port: its name or its number.
pub type PortNames<'a> = &'a dyn Fn(PortId) -> String;
/// Says what a punt is for, if the cookie is one that the caller knows.
pub type CookieNames<'a> = &'a dyn Fn(&Cookie) -> Option<String>;
/// Finds a port by its name. A number that it does not know is taken as the port's ID.
pub type PortLookup<'a> = &'a dyn Fn(&str) -> Option<PortId>;

fn parse_port(text: &str, lookup: PortLookup<'_>) -> Result<PortId, String> {
    let found = lookup(text.trim_matches('"')).or_else(|| text.parse().ok().map(PortId));
    found.ok_or_else(|| format!("no port named {text}"))
}
