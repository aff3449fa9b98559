use e2e::{TEST_ETHERTYPE, broadcast, wait_for, wait_for_value};

use crate::sandbox::{BROADCAST, Sandbox, frame};
use crate::{Pair, wait_for_column};

const QUICK_STP: &str = "stp_enable=true other_config:stp-forward-delay=4 other_config:stp-max-age=6";

/// Two cables between the switches, which make a loop unless the tree breaks it.
fn looped(our_settings: &str, peer_settings: &str) -> Pair {
    let pair = Pair::new(2, our_settings, peer_settings);
    pair.peer.vsctl("add-port br0 d1 -- add-port br0 d2");
    pair.ours.vsctl("add-port br0 c1 -- add-port br0 c2");
    pair.wait_for_traffic();
    // A tree that is still taking shape may lose a broadcast, but must never repeat one.
    let (sender, listener, mut size) = (pair.near.tap(), pair.far.tap(), 46);
    let mut arrived = wait_for_value("a broadcast", || {
        size += 1;
        sender.send(&broadcast("", size));
        Some(listener.frames(&TEST_ETHERTYPE)).filter(|frames| !frames.is_empty())
    });
    arrived.sort();
    assert!(arrived.windows(2).all(|pair| pair[0] != pair[1]), "the broadcast looped");
    pair
}

#[test]
fn a_ports_state_applies_to_cached_flows_at_once() {
    let switch = Sandbox::new(2, "");
    let trace = || switch.appctl(&format!("ofproto/trace br0 in_port=1 {}", frame(1, BROADCAST, "")));
    assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), [2]);
    switch.vsctl("set bridge br0 stp_enable=true");
    for (state, learns) in [("listening", false), ("learning", true)] {
        wait_for_column(&switch, "port p1 status:stp_state", state);
        assert!(switch.outputs(1, &frame(1, BROADCAST, "")).is_empty());
        assert_eq!(switch.appctl("fdb/show br0").contains("02:00:00:00:00:01"), learns);
        assert!(trace().contains(">> STP"), "{}", trace());
        switch.warp(15);
    }
    assert_eq!(switch.ofctl("show br0").matches("STP_FORWARD").count(), 2);
    assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), [2]);
    // RSTP opens the port while the megaflow that drops its frames is still cached.
    switch.vsctl("set bridge br0 rstp_enable=true");
    assert!(switch.outputs(1, &frame(1, BROADCAST, "")).is_empty());
    switch.warp(4);
    assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), [2]);
    switch.vsctl("set bridge br0 stp_enable=false rstp_enable=false");
    wait_for_column(&switch, "port p1 status", "{}");
    assert!(!switch.ofctl("show br0").contains("STP_"));
}

#[test]
fn stp_blocks_a_link_towards_an_ovs_root() {
    let pair = looped(QUICK_STP, &format!("{QUICK_STP} other_config:stp-priority=4096"));
    assert_eq!(
        pair.ours.get("bridge br0 status:stp_designated_root"),
        pair.peer.get("bridge br0 status:stp_bridge_id")
    );
    assert_eq!(pair.ours.ofctl("show br0").matches("STP_BLOCK").count(), 1);
    assert!(pair.ours.appctl("stp/show br0").contains("alternate  blocking   2     128."));
}

#[test]
fn rstp_fails_over_whichever_switch_is_the_root() {
    for (ours, theirs) in [(4096, 8192), (8192, 4096)] {
        let settings = |priority| format!("rstp_enable=true other_config:rstp-priority={priority}");
        let pair = looped(&settings(ours), &settings(theirs));
        let (lesser, end) = if ours > theirs { (&pair.ours, "c") } else { (&pair.peer, "d") };
        let root_id = |switch: &e2e::Switch| switch.get("bridge br0 rstp_status:rstp_root_id");
        wait_for("both to name one root", || root_id(&pair.ours) == root_id(&pair.peer));
        let role = |n: u8| lesser.get(&format!("port {end}{n} rstp_status:rstp_port_role"));
        let root = wait_for_value("a root port and an alternate", || {
            (1..=2).find(|&n| role(n) == "Root" && role(3 - n) == "Alternate")
        });
        pair.ours.sh(&format!("ip link set c{root} down"));
        pair.wait_for_traffic();
    }
}

#[test]
fn rstp_falls_back_for_a_classic_neighbour() {
    let rstp = "rstp_enable=true other_config:rstp-priority=4096 other_config:rstp-forward-delay=4 other_config:rstp-max-age=6";
    let pair = looped(rstp, QUICK_STP);
    wait_for("the peer to block a link", || pair.peer.ofctl("show br0").matches("STP_BLOCK").count() == 1);
}
