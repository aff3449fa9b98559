//! A tunnel that asks for IPsec, on a host that has no keys. `scripts/test-guest ipsec` has one that gets them.

use e2e::{Host, Switch, broadcast, wait_for};

use crate::{add_tunnel, underlay_addresses};

/// Sends a frame with `words` in it from `host`.
fn say(host: &Host, words: &str) {
    host.tap().send(&[&broadcast("", 60), words.as_bytes()].concat());
}

/// The number after `key` in the line of `dpctl show -s` that follows the port's name and starts with `direction`.
fn datapath_counter(switch: &Switch, port: &str, direction: &str, key: &str) -> u64 {
    let shown = switch.dpctl("show -s");
    let rest = [port, direction, key].iter().fold(shown.as_str(), |text, mark| text.split_once(mark).unwrap().1);
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

fn clear_packets_dropped(switch: &Switch) -> u64 {
    switch.appctl("coverage/read-counter drop_action_no_tunnel_port").trim().parse().unwrap()
}

/// The far end has no IPsec. A plain tunnel to it beside the other shows that the way is open.
fn check_nothing_passes_in_clear(on_a_bridge: bool, tunnels: [(&str, &str, &str); 2]) {
    let switches @ [ours, theirs] = &[Switch::start(), Switch::start()];
    ours.namespace().cable("wire", theirs.namespace(), "wire");
    if on_a_bridge {
        ours.add_bridge("under", "");
        ours.vsctl("add-port under wire");
    }
    ours.sh(&underlay_addresses(if on_a_bridge { "under" } else { "wire" }, 1));
    theirs.sh(&underlay_addresses("wire", 2));
    let [near, far] = [1, 2].map(|number| {
        let switch = &switches[usize::from(number) - 1];
        switch.add_bridge("br0", "fail_mode=secure");
        let host = switch.add_host(number, "br0");
        let to_host = format!("priority=1,actions={number}");
        switch.add_flows("br0", &[&format!("priority=2,in_port={number},dl_type=0x88b5,actions=8,9"), &to_host]);
        host
    });
    for (settings, secret, sender) in tunnels {
        for (switch, peer) in switches.iter().zip(["2", "1"]) {
            switch.vsctl("--if-exists del-port secret -- --if-exists del-port plain");
            add_tunnel(switch, "secret", 8, &format!("{} key=8", settings.replace("PEER", peer)));
            add_tunnel(switch, "plain", 9, &format!("{} key=9", settings.replace("PEER", peer)));
        }
        let (at_near, at_far, wire) = (near.tap(), far.tap(), theirs.namespace().raw_socket("wire"));
        // Both tunnels work, and have megaflows.
        say(&near, "before");
        at_far.expect(b"before", 2);
        say(&far, "before");
        at_near.expect(b"before", 2);

        ours.vsctl(&format!("set interface secret options:{secret}"));
        assert_eq!(ours.get("interface secret error"), "[]");
        // A firewall that is reloaded must not take the guard with it.
        ours.sh("nft flush ruleset");
        let dropped = clear_packets_dropped(ours);
        say(&near, "outward");
        say(&far, "inward");
        wait_for("the packet to be refused", || datapath_counter(ours, sender, "TX", "dropped:") == 1);
        wait_for("the clear packet to be dropped", || clear_packets_dropped(ours) > dropped);
        at_near.expect(b"inward", 1);
        wire.expect(b"outward", 1);
        assert_eq!((at_near.frames(b"inward").len(), wire.frames(b"outward").len()), (0, 0), "{settings}");
    }
}

#[test]
fn without_keys_nothing_passes_in_clear_when_the_address_is_on_a_nic() {
    let tunnels = [
        ("vxlan remote_ip=192.0.2.PEER tos=0x10", "psk=swordfish", "vxlan_host_4789_ipsec"),
        ("gre remote_ip=fc00::PEER", "remote_name=far", "gre_host_ipsec"),
    ];
    check_nothing_passes_in_clear(false, tunnels);
}

#[test]
fn without_keys_nothing_passes_in_clear_when_the_address_is_on_a_bridge() {
    let tunnels = [
        ("geneve remote_ip=fc00::PEER tos=0x10", "remote_cert=far.pem", "genev_host_6081_ipsec"),
        ("gre remote_ip=192.0.2.PEER egress_pkt_mark=1", "psk=swordfish", "gre_host_ipsec"),
    ];
    check_nothing_passes_in_clear(true, tunnels);
}
