//! Finds the next hops to in-band controllers, whose ARP traffic other in-band switches behind this one need.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use drivers::netlink;
use packet::MacAddr;

use crate::daemon::Daemon;

const INTERVAL: Duration = Duration::from_secs(5);

fn next_hop(remote: Ipv4Addr) -> Option<MacAddr> {
    let route = netlink::route_to(remote.into(), None, 0).filter(|route| !route.local)?;
    netlink::neighbor(route.index, route.gateway.unwrap_or(remote.into()))?.mac
}

pub(super) fn run(daemon: &mut Daemon) {
    if !daemon.switch.has_in_band_control() {
        daemon.overlay.next_in_band = None;
    } else if daemon.overlay.next_in_band.is_none_or(|due| due <= Instant::now()) {
        daemon.overlay.next_in_band = Some(Instant::now() + INTERVAL);
        let now = daemon.now();
        daemon.switch.follow_in_band_next_hops(next_hop, now);
    }
}
