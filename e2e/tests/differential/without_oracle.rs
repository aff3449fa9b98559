//! What the installed Open vSwitch may be too old to show, or does in a way of its own. Expected text is that of 3.5.

use e2e::{Switch, wait_for};

fn udp(source_port: u16) -> String {
    format!(
        "'eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17),udp(src={source_port})'"
    )
}

fn bridge_with(flows: &[&str]) -> Switch {
    let switch = Switch::sandbox();
    switch.appctl("time/stop");
    switch.add_bridge("br0", "fail_mode=secure");
    (1..=2).for_each(|number| switch.add_dummy(number, "br0"));
    switch.add_flows("br0", flows);
    switch
}

#[test]
fn a_trace_lists_the_clauses_that_complete_a_conjunction() {
    let switch = bridge_with(&[
        "priority=9,conj_id=7,ip,actions=2",
        "priority=9,ip,nw_src=10.0.0.1,actions=conjunction(7,1/2)",
        "priority=9,ip,nw_src=10.0.0.3,actions=conjunction(7,1/2)",
        "priority=9,ip,nw_dst=10.0.0.2,actions=conjunction(7,2/2),conjunction(8,1/2)",
        "priority=9,in_port=1,actions=conjunction(9,2/2)",
    ]);
    let expected = " 0. conj_id=7,ip, priority 9
     -> conj. priority=9,ip,nw_src=10.0.0.1
     -> conj. priority=9,ip,nw_dst=10.0.0.2
    output:2
";
    let trace = switch.appctl("ofproto/trace br0 in_port=1,ip,nw_src=10.0.0.1,nw_dst=10.0.0.2");
    assert!(trace.contains(expected), "{trace}");
}

#[test]
fn detrace_names_the_flows_and_buckets_behind_a_megaflow() {
    let switch = bridge_with(&["cookie=0x12,priority=5,udp,actions=resubmit(,1)", "table=2,actions=1"]);
    switch.ofctl("-O OpenFlow15 add-group br0 group_id=2,type=ff,bucket=watch_port:9,1,bucket=watch_port:2,2");
    switch.add_flows("br0", &["table=1,ip,actions=group:2"]);
    switch.appctl(&format!("netdev-dummy/receive p1 {0} {0}", udp(1)));
    let dump = switch.appctl("dpctl/dump-flows -m");
    let ufid = dump.lines().nth(1).and_then(|line| line.split(',').next()).unwrap();
    let expected = "cookie=0x12, duration=0s, n_packets=2, n_bytes=212, priority=5,udp,actions=resubmit(,1)
table_id=1, duration=0s, n_packets=2, n_bytes=212, ip,actions=group:2
group_id=2,type=ff,bucket=bucket_id:1,watch_port:2,actions=output:2
";
    assert_eq!(switch.appctl(&format!("ofproto/detrace {ufid} pmd=-1")), expected);
    assert!(switch.appctl("ofproto/detrace ufid:0").starts_with("UFID was not found for "));
}

#[test]
fn debug_logging_shows_a_packets_way() {
    let switch = bridge_with(&["udp,actions=resubmit(,1)", "table=1,actions=2"]);
    switch.appctl("vlog/set ofproto_dpif_xlate:console:dbg");
    switch.appctl(&format!("netdev-dummy/receive p1 {}", udp(1)));
    for step in ["udp(src=1,dst=0)", " 0. udp, priority 32768", " 1. priority 32768", "output:2", "actions:2"] {
        wait_for(step, || switch.log().contains(step));
    }
}

#[test]
fn two_conversations_on_one_member_of_a_bond_are_parted() {
    let switch = bridge_with(&["actions=normal"]);
    switch.add_bridge("br1", "fail_mode=secure");
    for (bridge, name, key) in [("br0", "a", "pstream=punix"), ("br1", "b", "stream=unix")] {
        let member = |n| format!("-- set interface {name}{n} type=dummy options:{key}:{}/{n}", switch.dir().display());
        let members = format!("{name}5 {name}6 lacp=active bond_mode=balance-tcp {} {}", member(5), member(6));
        switch.vsctl(&format!("add-bond {bridge} {name} {members}"));
    }
    wait_for("LACP", || {
        switch.appctl("time/warp 100");
        switch.appctl("bond/show a").matches("may_enable: true").count() == 2
    });
    let sent_by_first = || -> u64 {
        let dump = switch.ofctl("dump-ports br0 a5");
        dump.rsplit_once("bytes=").unwrap().1.split(',').next().unwrap().parse().unwrap()
    };
    let goes_by_first = |port: &u16| {
        let before = sent_by_first();
        switch.appctl(&format!("netdev-dummy/receive p1 {}", udp(*port)));
        // A LACPDU, of 124 bytes, may leave at any time.
        !(sent_by_first() - before).is_multiple_of(124)
    };
    let crowded: Vec<u16> = (1..20).filter(goes_by_first).take(2).collect();
    for &port in &crowded {
        switch.appctl(&format!("netdev-dummy/receive p1 {}", format!("{} --len 1400 ", udp(port)).repeat(100)));
    }
    switch.appctl("time/warp 10000");
    assert_eq!(crowded.into_iter().filter(goes_by_first).count(), 1, "{}", switch.appctl("bond/show a"));
}

#[test]
fn actions_are_normalized_by_vlan() {
    let flow = "in_port(1),eth(),eth_type(0x8100),vlan(vid=9,pcp=1),encap(eth_type(0x1234))";
    let actions = "3,10,2,pop_vlan,7,5,push_vlan(vid=4,pcp=2),1,recirc(1),pop_vlan,4";
    let text = Switch::sandbox().dpctl(&format!("normalize-actions {flow} {actions}"));
    let expected = "no vlan: no mpls: 4,5,7vlan(vid=9,pcp=1): no mpls: 2,3,10vlan(vid=4,pcp=2): no mpls: 1,recirc(0x1)";
    assert!(text.starts_with("input flow: ") && text.lines().nth(1) == Some(expected), "{text}");
}
