//! NAT between real hosts, and the tracker's commands. Their expected text is what Open vSwitch prints.

use e2e::{Switch, wait_for};

use crate::sandbox::Sandbox;

#[test]
fn a_gateway_translates_both_families_and_lets_only_replies_in() {
    let switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    let (inside, outside) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    for (host, number, other, addresses) in
        [(&inside, 1, &outside, "10.0.0.9 fc00::9"), (&outside, 2, &inside, "10.0.0.200 fc00::200")]
    {
        host.sh(&format!(
            "sysctl -qw net.ipv6.conf.eth0.disable_ipv6=0; ip addr add fc00::{number}/64 dev eth0 nodad
             for address in {addresses} {}; do ip neigh replace $address lladdr {} dev eth0; done",
            other.ip, other.mac
        ));
    }
    switch.add_flows(
        "br0",
        &[
            "ip,in_port=1,actions=ct(commit,zone=1,nat(dst=10.0.0.2)),ct(commit,zone=2,nat(src=10.0.0.200:2000-2999)),2",
            "ipv6,in_port=1,actions=ct(commit,zone=1,nat(dst=fc00::2)),ct(commit,zone=2,nat(src=fc00::200)),2",
            "ip,in_port=2,actions=ct(zone=2,nat),ct(zone=1,nat,table=1)",
            "ipv6,in_port=2,actions=ct(zone=2,nat),ct(zone=1,nat,table=1)",
            "table=1,ct_state=+trk+est,actions=1",
        ],
    );
    for (address, seen) in [("10.0.0.9", "10.0.0.200"), ("fc00::9", "fc00::200")] {
        assert_eq!(inside.transfer_to(&outside, address, 1 << 20), seen);
        wait_for("fragments to pass", || inside.try_sh(&format!("ping -n -c1 -W2 -s 4000 {address}")).succeeded());
    }
    assert!(!outside.reaches(&inside.ip));
    assert!(switch.dpctl("dump-conntrack zone=2").contains("reply=(src=10.0.0.2,dst=10.0.0.200,"));
    assert!(!switch.dpctl("ipf-get-status").contains("frags completed: 0"));
}

/// Commits a connection from 1.1.1.1 to 2.2.2.2 in zone 3.
fn send(switch: &Switch, transport: &str) {
    let header = "eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x0800),ipv4(src=1.1.1.1,dst=2.2.2.2,tos=0,ttl=64,frag=no";
    switch.appctl(&format!("netdev-dummy/receive p1 {header},proto={transport}"));
}

fn with_connections() -> Sandbox {
    let switch = Sandbox::new();
    switch.add_flows(
        "br0",
        &["ip,actions=ct(commit,zone=3,nat(src=9.9.9.9),exec(set_field:5->ct_mark,set_field:7->ct_label)),2"],
    );
    for transport in ["17),udp(src=1,dst=2)", "6),tcp(src=1,dst=2),tcp_flags(syn)", "1),icmp(type=8,code=0)"] {
        send(&switch, transport);
    }
    switch
}

#[test]
fn connections_are_listed_counted_and_flushed() {
    let switch = with_connections();
    let ports = "orig=(src=1.1.1.1,dst=2.2.2.2,sport=1,dport=2),reply=(src=2.2.2.2,dst=9.9.9.9,sport=2,dport=1)";
    let echo = "orig=(src=1.1.1.1,dst=2.2.2.2,id=0,type=8,code=0),reply=(src=2.2.2.2,dst=9.9.9.9,id=0,type=0,code=0)";
    let rest = "zone=3,mark=5,labels=0x7";
    let dump = switch.appctl("dpctl/dump-conntrack");
    let mut lines: Vec<&str> = dump.lines().collect();
    lines.sort_unstable();
    let tcp = format!("tcp,{ports},{rest},protoinfo=(state=SYN_SENT)");
    assert_eq!(lines, [format!("icmp,{echo},{rest}"), tcp, format!("udp,{ports},{rest}")]);
    assert_eq!(switch.dpctl("dump-conntrack system@ovs-system zone=0"), "");
    assert!(switch.dpctl("-s dump-conntrack").contains("zone=3,timeout=30,mark=5"));
    assert_eq!(
        switch.dpctl("-m ct-stats-show"),
        "Connections Stats:\n    Total: 3\n  TCP: 1\n    Conn per TCP states:\n\t  [SYN_SENT]=1\n  UDP: 1\n  ICMP: 1\n"
    );
    switch.dpctl("flush-conntrack zone=3 ct_nw_src=1.1.1.1,ct_nw_proto=17");
    assert_eq!(switch.dpctl("ct-get-nconns"), "2\n");
    assert!(switch.attempt("dpctl", "flush-conntrack foo=1").failure().contains("foo"));
    switch.appctl("time/warp 31000");
    assert_eq!(switch.dpctl("ct-get-nconns"), "1\n");
    switch.dpctl("flush-conntrack");
    assert!(switch.dpctl("ct-bkts").contains("Current Connections: 0\n"));
}

#[test]
fn limits_refuse_new_connections_until_they_are_lifted() {
    let switch = with_connections();
    switch.dpctl("ct-set-limits default=10 zone=3,limit=3");
    send(&switch, "17),udp(src=5,dst=2)");
    assert_eq!(
        switch.dpctl("ct-get-limits zone=3,4"),
        "default limit=10\nzone=3,limit=3,count=3\nzone=4,limit=10,count=0\n"
    );
    switch.dpctl("ct-del-limits zone=3");
    assert_eq!(switch.dpctl("ct-set-maxconns 4").trim(), "setting maxconns successful");
    send(&switch, "17),udp(src=5,dst=2)");
    send(&switch, "17),udp(src=6,dst=2)");
    assert_eq!(switch.dpctl("ct-get-nconns"), "4\n");
    assert_eq!(switch.dpctl("ct-get-maxconns"), "4\n");
    assert!(switch.attempt("dpctl", "ct-set-limits zone=3").failure().contains("failed to parse zone limit"));
}

#[test]
fn window_checks_and_reassembly_can_be_set() {
    let switch = Sandbox::new();
    switch.dpctl("ct-disable-tcp-seq-chk");
    assert_eq!(switch.dpctl("ct-get-tcp-seq-chk"), "TCP sequence checking: disabled\n");
    for command in ["ipf-set-disabled v6", "ipf-set-min-frag v4 500", "ipf-set-max-nfrags 600"] {
        switch.dpctl(command);
    }
    for command in ["ipf-set-enabled v5", "ipf-set-min-frag v4 399", "ipf-set-max-nfrags 5001"] {
        switch.attempt("dpctl", command).failure();
    }
    let status = switch.dpctl("ipf-get-status").replace("        ", "");
    let expected = "v4 enabled: 1\nv6 enabled: 0\nmax num frags (v4/v6): 600\nnum frag: 0\nmin v4 frag size: 500\n";
    assert!(status.contains(expected), "{status}");
}

#[test]
fn a_closed_connection_reads_as_time_wait() {
    let switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    let (a, b) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    switch.add_flows("br0", &["arp,actions=normal", "ip,actions=ct(commit),normal"]);
    a.transfer_to(&b, &b.ip, 100);
    wait_for("the close", || switch.dpctl("dump-conntrack").contains("protoinfo=(state=TIME_WAIT)"));
}

#[test]
fn an_sctp_association_is_listed_with_its_state_and_tags() {
    let switch = Sandbox::new();
    switch.add_flows("br0", &["ip,actions=ct(commit),2"]);
    let headers = "020000000002 020000000001 0800 4500 0024 0000 0000 4084 7451 01010101 02020202";
    let mut heartbeat = e2e::hex("0001 0002 00000007 00000000 04000004");
    let crc = packet::checksum::sctp(&heartbeat).unwrap();
    packet::put32(&mut heartbeat, 8, crc);
    let frame: String = [e2e::hex(headers), heartbeat].concat().iter().map(|byte| format!("{byte:02x}")).collect();
    switch.appctl(&format!("netdev-dummy/receive p1 {frame}"));
    assert!(switch.dpctl("dump-conntrack").ends_with(",protoinfo=(state=HEARTBEAT_SENT,vtag_orig=7,vtag_reply=0)\n"));
}
