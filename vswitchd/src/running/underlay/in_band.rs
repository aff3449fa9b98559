//! Finds the next hops to in-band controllers, whose ARP traffic other in-band switches behind this one need.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use drivers::netlink;
use ofproto::Switch;
use packet::MacAddr;

const INTERVAL: Duration = Duration::from_secs(5);

fn next_hop(remote: Ipv4Addr) -> Option<MacAddr> {
    let route = netlink::route_to(remote.into(), None, 0).filter(|route| !route.local)?;
    netlink::neighbor(route.index, route.gateway.unwrap_or(remote.into()))?.mac
}

/// `next_look_up` is in real time, and `now` on the switch's clock.
pub(super) fn run(next_look_up: &mut Option<Instant>, switch: &mut Switch, now: Instant) {
    if !switch.has_in_band_control() {
        *next_look_up = None;
    } else if next_look_up.is_none_or(|due| due <= Instant::now()) {
        *next_look_up = Some(Instant::now() + INTERVAL);
        switch.follow_in_band_next_hops(next_hop, now);
    }
}
