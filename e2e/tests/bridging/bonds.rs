use std::collections::BTreeSet;

use e2e::{hex, wait_for};

use crate::sandbox::{BROADCAST, Sandbox, frame, ipv4, station};
use crate::{Pair, wait_for_column};

/// p1 is a plain port, and p2 and p3 are bonded.
fn bonded(settings: &str) -> Sandbox {
    let switch = Sandbox::new(3, "");
    let members = "-- set interface p2 type=dummy ofport_request=2 -- set interface p3 type=dummy ofport_request=3";
    switch.vsctl(&format!("del-port p2 -- del-port p3 -- add-bond br0 bond0 p2 p3 {settings} {members}"));
    switch
}

#[test]
fn active_backup_uses_one_member_and_honours_the_delays() {
    let switch = bonded("other_config:bond-primary=p3 bond_updelay=5000");
    let hello = frame(1, BROADCAST, "");
    assert_eq!(switch.outputs(1, &hello), [3]);
    assert_eq!(
        (switch.outputs(2, &frame(9, BROADCAST, "")), switch.outputs(3, &frame(9, BROADCAST, ""))),
        (vec![], vec![1])
    );
    switch.appctl("netdev-dummy/set-admin-state p3 down");
    assert_eq!(switch.outputs(1, &hello), [2]);
    switch.appctl("netdev-dummy/set-admin-state p3 up");
    switch.warp(4);
    assert_eq!(switch.outputs(1, &hello), [2]);
    switch.warp(2);
    assert_eq!(switch.outputs(1, &hello), [3]);
    assert_eq!(switch.appctl("bond/disable-member bond0 p3"), "disabled\n");
    assert_eq!(switch.outputs(1, &hello), [2]);
    assert!(
        switch
            .attempt("appctl", "bond/set-active-member bond0 p3")
            .failure()
            .contains("cannot make disabled member active")
    );
}

#[test]
fn slb_spreads_sources_and_drops_its_own_reflections() {
    let switch = bonded("bond_mode=balance-slb");
    let members: BTreeSet<_> = (1..=12).map(|source| switch.outputs(1, &frame(source, BROADCAST, ""))).collect();
    assert_eq!(members, [vec![2], vec![3]].into());
    let bucket = switch.appctl("bond/hash 02:00:00:00:00:01");
    for member in [2, 3] {
        switch.appctl(&format!("bond/migrate bond0 {} p{member}", bucket.trim()));
        assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")), [member]);
        assert!(switch.outputs(member, &frame(1, &station(2), "")).is_empty());
    }
    // Only a gratuitous ARP moves a station onto the bond.
    let announcement = format!("{BROADCAST}{0}08060001080006040001{0}0a0000010000000000000a000001", station(1));
    assert_eq!([2, 3].map(|member| switch.outputs(member, &announcement)).concat(), [1]);
    assert_eq!(switch.outputs(3, &frame(1, &station(2), "")), [1]);
}

#[test]
fn slb_moves_load_off_a_busy_member() {
    let switch = bonded("bond_mode=balance-slb other_config:bond-rebalance-interval=1000");
    let big = |source| format!("{}{}", frame(source, BROADCAST, ""), "00".repeat(1400));
    for source in [1, 2] {
        let bucket = switch.appctl(&format!("bond/hash 02:00:00:00:00:0{source}"));
        switch.appctl(&format!("bond/migrate bond0 {} p2", bucket.trim()));
        assert_eq!(switch.outputs(1, &vec![big(source); 40].join(" ")), [2; 40]);
    }
    switch.warp(2);
    assert_ne!(switch.outputs(1, &big(1)), switch.outputs(1, &big(2)));
}

#[test]
fn a_bond_without_an_lacp_partner_stops_or_falls_back() {
    let switch = bonded("bond_mode=balance-tcp lacp=passive");
    switch.warp(4);
    assert!(switch.outputs(1, &frame(1, BROADCAST, "")).is_empty());
    switch.vsctl("set port bond0 other_config:lacp-fallback-ab=true");
    assert_eq!(switch.outputs(1, &frame(1, BROADCAST, "")).len(), 1);
}

#[test]
fn a_fail_over_announces_the_stations_behind_the_bond() {
    let pair = Pair::new(2, "", "");
    pair.ours.vsctl("set port p1 tag=7 -- add-bond br0 bond0 c1 c2 other_config:bond-primary=c1");
    pair.peer.vsctl("set port p2 tag=7 -- add-port br0 d1 -- add-port br0 d2");
    pair.wait_for_traffic();
    let backup = pair.peer.namespace().raw_socket("d2");
    pair.ours.sh("ip link set c1 down");
    backup.expect(&hex("ffffffffffff 020000000001 81000007 8035"), 1);
    wait_for("traffic from the far side", || pair.far.reaches(&pair.near.ip));
    wait_for_column(&pair.ours, "port bond0 bond_active_slave", &pair.ours.get("interface c2 mac_in_use"));
}

#[test]
fn lacp_agrees_with_ovs_spreads_conversations_and_survives_changes() {
    let pair = Pair::new(3, "", "");
    let settings = "bond_mode=balance-tcp other_config:lacp-time=fast";
    pair.ours.vsctl(&format!("add-bond br0 bond0 c1 c2 lacp=passive {settings}"));
    pair.peer.vsctl(&format!("add-bond br0 bond0 d1 d2 d3 lacp=active {settings}"));
    let wait_for_members = |count| {
        for switch in [&pair.ours, &pair.peer] {
            wait_for("the members", || switch.appctl("bond/show").matches("may_enable: true").count() == count);
        }
    };
    wait_for_members(2);
    wait_for_column(&pair.ours, "interface c1 lacp_current", "true");
    pair.wait_for_traffic();

    let (links, sender) = (["d1", "d2"].map(|link| pair.peer.namespace().raw_socket(link)), pair.near.tap());
    for port in 0..64 {
        sender.send(&hex(&ipv4(&station(99), "0a000063", 17, &format!("{port:04x}0009000c00005e115e11"))));
    }
    let mut counts = [0; 2];
    wait_for("the frames", || {
        counts.iter_mut().zip(&links).for_each(|(count, link)| *count += link.frames(&hex("5e115e11")).len());
        counts[0] + counts[1] >= 64
    });
    assert!(counts[0] + counts[1] == 64 && counts[0] > 8 && counts[1] > 8, "{counts:?}");

    for (change, members) in
        [("add-bond-iface bond0 c3", 3), ("del-bond-iface c1", 2), ("set port bond0 bond_mode=balance-slb", 2)]
    {
        pair.ours.vsctl(change);
        wait_for_members(members);
        pair.near.transfer(&pair.far);
    }
    // The last LACPDU of the member that left is neither synchronized, collecting nor distributing.
    let lacpdus = std::iter::from_fn(|| links[0].receive(std::time::Duration::ZERO))
        .filter(|frame| frame[12..14] == [0x88, 0x09]);
    assert_eq!(lacpdus.last().map(|frame| frame[32] & 0x38), Some(0));
    assert_eq!(pair.ours.appctl("lacp/show-stats").matches("Link Defaulted: 0").count(), 2);
}

#[test]
fn links_rejoin_a_passive_slow_bond_with_ovs() {
    let pair = Pair::new(2, "", "");
    pair.ours.vsctl("add-bond br0 bond0 c1 c2 bond_mode=balance-tcp lacp=passive");
    pair.peer.vsctl("add-bond br0 bond0 d1 d2 bond_mode=balance-tcp lacp=active");
    let wait_for_both_links = || {
        for switch in [&pair.ours, &pair.peer] {
            wait_for("both links", || switch.appctl("bond/show").matches("may_enable: true").count() == 2);
        }
    };
    wait_for_both_links();
    pair.ours.vsctl("del-bond-iface c1");
    pair.ours.vsctl("add-bond-iface bond0 c1");
    wait_for_both_links();
    pair.ours.vsctl("del-port bond0");
    pair.ours.vsctl("add-bond br0 bond0 c1 c2 bond_mode=balance-tcp lacp=passive");
    wait_for_both_links();
    pair.ours.sh("ip link set c2 down");
    pair.wait_for_traffic();
}

#[test]
fn a_bond_announces_its_last_link_and_keeps_to_it_when_it_grows_again() {
    let switch = bonded("");
    let hello = frame(1, BROADCAST, "");
    assert_eq!(switch.outputs(1, &hello), [2]);
    assert!(switch.ofctl("dump-ports br0 3").contains("tx pkts=0,"));
    switch.vsctl("del-bond-iface p2");
    wait_for("a learning frame", || switch.ofctl("dump-ports br0 3").contains("tx pkts=1,"));
    switch.vsctl("add-bond-iface bond0 p2 -- set interface p2 type=dummy ofport_request=2");
    assert!(switch.appctl("bond/show").contains("member p3: enabled\n  active member"));
}

#[test]
fn settings_that_do_nothing_are_named_in_the_log() {
    let keys = "other_config:bond-detect-mode=miimon other_config:bond-rebalance-interval=2000";
    let switch = bonded(&format!("bond_mode=balance-tcp lacp=active bond_fake_iface=true {keys}"));
    for setting in ["bond-detect-mode", "bond-rebalance-interval"] {
        wait_for(setting, || switch.log().contains(&format!("{setting} has no effect")));
    }
    wait_for("bond_fake_iface", || switch.log().contains("bond_fake_iface is not supported"));
}

#[test]
fn a_passive_bond_that_is_made_anew_in_one_change_greets_its_partner() {
    let switch = bonded("lacp=passive");
    let active_partner = "0180c2000002 020000000009 8809 0101 0114 fffe aa5500000001 0001 ffff 0001 05000000 0214";
    switch.appctl(&format!("netdev-dummy/receive p2 {:0<248}", active_partner.replace(' ', "")));
    wait_for("the partner", || switch.appctl("lacp/show").contains("p2: current"));
    let members = "-- set interface p2 type=dummy -- set interface p3 type=dummy";
    switch.vsctl(&format!("del-port bond0 -- add-bond br0 bond0 p2 p3 lacp=passive {members}"));
    assert!(!switch.appctl("lacp/show-stats").contains("TX PDUs: 0"));
}
