//! NORMAL and the managed-switch features. Protocols run against Open vSwitch on real links; the rest
//! runs on dummy ports with a stopped clock.

mod bonds;
mod export;
mod learning;
mod lldp;
mod mirrors;
mod monitors;
mod qos;
mod sandbox;
mod snooping;
mod trees;

use e2e::{Host, Switch};

/// Turnout with host 1 and Open vSwitch with host 2, joined by cables that are on no bridge yet. Our
/// ends are c1, c2 and so on, and the peer's are d1, d2.
struct Pair {
    ours: Switch,
    peer: Switch,
    near: Host,
    far: Host,
}

impl Pair {
    fn new(cables: u8, our_settings: &str, peer_settings: &str) -> Self {
        let (ours, peer) = (Switch::start(), Switch::ovs());
        ours.add_bridge("br0", our_settings);
        peer.add_bridge("br0", peer_settings);
        let (near, far) = (ours.add_host(1, "br0"), peer.add_host(2, "br0"));
        near.disable_offloads();
        far.disable_offloads();
        for n in 1..=cables {
            ours.namespace().cable(&format!("c{n}"), peer.namespace(), &format!("d{n}"));
        }
        Self { ours, peer, near, far }
    }

    #[track_caller]
    fn wait_for_traffic(&self) {
        e2e::wait_for("traffic between the switches", || self.near.reaches(&self.far.ip));
    }
}

#[track_caller]
fn wait_for_column(switch: &Switch, what: &str, value: &str) {
    e2e::wait_for(&format!("{what} to be {value}"), || {
        let outcome = switch.attempt("vsctl", &format!("get {what}"));
        outcome.succeeded() && outcome.success().trim().trim_matches('"') == value
    });
}
