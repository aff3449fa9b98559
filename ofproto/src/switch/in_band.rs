//! What the daemon tells the switch about the way to in-band controllers.

use std::net::Ipv4Addr;
use std::time::Instant;

use packet::MacAddr;

use super::Switch;

impl Switch {
    pub fn has_in_band_control(&self) -> bool {
        !self.bridges.in_band.is_empty()
    }

    /// `next_hop` gives the Ethernet address to which the host sends packets for a remote.
    pub fn follow_in_band_next_hops(&mut self, next_hop: impl Fn(Ipv4Addr) -> Option<MacAddr>, now: Instant) {
        self.bridges.values_mut().for_each(|bridge| bridge.follow_next_hops(&next_hop, now));
    }
}
