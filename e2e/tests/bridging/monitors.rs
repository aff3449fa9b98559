use e2e::{TEST_ETHERTYPE, broadcast, wait_for};

use crate::{Pair, wait_for_column};

/// c1 is monitored and preferred by a fast-failover group; c2 is the spare.
fn monitored(our_settings: &str, peer_settings: &str) -> Pair {
    let pair = Pair::new(2, "fail_mode=secure", "fail_mode=secure");
    pair.ours.vsctl(&format!("add-port br0 c1 -- set interface c1 ofport_request=11 {our_settings}"));
    pair.ours.vsctl("add-port br0 c2 -- set interface c2 ofport_request=12");
    pair.peer.vsctl(&format!("add-port br0 d1 -- set interface d1 {peer_settings}"));
    pair.ours.ofctl(
        "-O OpenFlow13 add-group br0 group_id=1,type=ff,bucket=watch_port:11,output:11,bucket=watch_port:12,output:12",
    );
    pair.ours.add_flows("br0", &["in_port=1,actions=group:1"]);
    pair
}

#[track_caller]
fn wait_for_traffic_on(pair: &Pair, link: &str) {
    let (sender, listener) = (pair.near.tap(), pair.peer.namespace().raw_socket(link));
    wait_for(&format!("traffic on {link}"), || {
        sender.send(&broadcast("", 46));
        !listener.frames(&TEST_ETHERTYPE).is_empty()
    });
}

#[test]
fn bfd_with_ovs_drives_a_fast_failover_group() {
    let settings = "bfd:enable=true bfd:min_rx=300";
    let pair = monitored(settings, settings);
    wait_for_column(&pair.peer, "interface d1 bfd_status:forwarding", "true");
    wait_for_traffic_on(&pair, "d1");
    wait_for("the negotiated rate", || pair.ours.appctl("bfd/show c1").contains("TX Interval: Approx 300ms"));
    pair.ours.appctl("bfd/set-forwarding c1 false");
    wait_for_traffic_on(&pair, "d2");
    pair.ours.appctl("bfd/set-forwarding normal");
    wait_for_traffic_on(&pair, "d1");
    pair.peer.vsctl("del-port d1");
    wait_for_column(&pair.ours, "interface c1 bfd_status:state", "down");
    wait_for_traffic_on(&pair, "d2");
    pair.ours.vsctl("clear interface c1 bfd");
    wait_for_column(&pair.ours, "interface c1 bfd_status", "{}");
    wait_for_traffic_on(&pair, "d1");
}

#[test]
fn extended_cfm_with_ovs_drives_a_fast_failover_group() {
    let settings = |mpid: u64| {
        format!(
            "cfm_mpid={mpid} other_config:cfm_extended=true other_config:cfm_interval=300 other_config:cfm_ccm_vlan=5"
        )
    };
    let pair = monitored(&settings(1 << 40), &settings(2));
    wait_for_column(&pair.peer, "interface d1 cfm_remote_mpids", "[1099511627776]");
    wait_for_column(&pair.ours, "interface c1 cfm_remote_mpids", "[2]");
    wait_for_column(&pair.peer, "interface d1 cfm_fault", "false");
    wait_for_traffic_on(&pair, "d1");
    pair.peer.vsctl("set interface d1 other_config:cfm_opstate=down");
    wait_for_column(&pair.ours, "interface c1 cfm_remote_opstate", "down");
    wait_for_traffic_on(&pair, "d2");
    pair.peer.vsctl("del-port d1");
    wait_for_column(&pair.ours, "interface c1 cfm_fault_status", "[recv]");
}
