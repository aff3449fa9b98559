//! `dpctl`, the datapath's `appctl` commands and dummy ports. The expected texts follow Open vSwitch 3.1.

use e2e::{Host, Outcome, Switch, wait_for};

const UDP: &str = "'eth(src=50:54:00:00:00:05,dst=50:54:00:00:00:07),eth_type(0x0800),\
    ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17,tos=0,ttl=64,frag=no),udp(src=1,dst=2)'";

fn sandbox() -> Switch {
    let switch = Switch::sandbox();
    switch.add_bridge("br0", "datapath_type=dummy fail_mode=secure");
    (1..=2).for_each(|number| switch.add_dummy(number, "br0"));
    switch.add_flows("br0", &["udp,in_port=1,nw_dst=10.0.0.0/8,actions=mod_tp_dst:7,2"]);
    switch.appctl("time/stop");
    switch
}

#[test]
fn dump_flows_shows_the_megaflow_with_its_counts_until_it_is_idle() {
    let switch = sandbox();
    switch.appctl(&format!("netdev-dummy/receive p1 {UDP} {UDP} {UDP} --len 200"));
    let dump = switch.dpctl("--names dump-flows");
    assert!(
        dump.contains(
            "recirc_id(0),in_port(p1),packet_type(ns=0,id=0),eth_type(0x0800),ipv4(dst=10.0.0.2/255.0.0.0,proto=17"
        ),
        "{dump}"
    );
    assert!(dump.ends_with("packets:2, bytes:306, used:0.000s, actions:set(udp(dst=7)),p2\n"), "{dump}");
    assert_eq!(switch.dpctl("--names dump-flows filter=udp,in_port=p1,tp_dst=2 type=ovs pmd=-1"), dump);
    assert_eq!(switch.dpctl("dump-flows filter=tcp"), "");
    assert!(dump.ends_with(&switch.appctl("dpif/dump-flows --names br0")));
    let verbose = switch.dpctl("-m dump-flows").lines().last().unwrap().to_owned();
    assert_eq!(switch.dpctl(&format!("-m get-flow {}", verbose.split(',').next().unwrap())), verbose + "\n");
    assert!(switch.dpctl("show").starts_with("dummy@ovs-dummy:\n  lookups: hit:2 missed:1 lost:0\n  flows: 1\n"));
    switch.appctl("time/warp 11000");
    switch.appctl("revalidator/wait");
    assert_eq!(switch.dpctl("dump-flows"), "");
    switch.appctl(&format!("netdev-dummy/receive p1 {UDP}"));
    assert_ne!(switch.dpctl("dump-flows"), "");
    switch.appctl("dpif/del-flows br0");
    assert_eq!(switch.dpctl("dump-flows"), "");
}

#[test]
fn counters_name_each_drop_and_thread_statistics_clear() {
    let switch = sandbox();
    switch.appctl(&format!("netdev-dummy/receive p2 {UDP} 0102 in_port=2,arp"));
    assert_eq!(switch.appctl("coverage/read-counter datapath_drop_rx_invalid_packet"), "1\n");
    assert_eq!(switch.appctl("coverage/read-counter drop_action_of_pipeline"), "2\n");
    assert!(
        switch
            .appctl("coverage/show")
            .contains("drop_action_of_pipeline    0.4/sec     0.033/sec        0.0006/sec   total: 2\n")
    );
    assert!(switch.appctl("dpif-netdev/pmd-stats-show").contains("  packets received: 3\n"));
    switch.appctl("dpif-netdev/pmd-stats-clear");
    assert!(!switch.appctl("dpif-netdev/pmd-stats-show").contains("  packets received: 3\n"));
    assert!(switch.dpctl("-s show").contains("RX packets:3 "));
}

#[test]
fn disabling_megaflows_makes_flows_exact() {
    let switch = sandbox();
    assert_eq!(switch.appctl("upcall/disable-megaflows"), "megaflows disabled\n");
    switch.appctl(&format!("netdev-dummy/receive p1 {UDP}"));
    assert!(
        switch
            .dpctl("dump-flows")
            .contains("ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17,tos=0,ttl=64,frag=no),udp(src=1,dst=2)")
    );
    switch.appctl("upcall/enable-megaflows");
    switch.appctl("upcall/set-flow-limit 0");
    switch.appctl(&format!("netdev-dummy/receive p1 {UDP}"));
    assert!(switch.appctl("upcall/show").contains("(current 0)"));
    assert!(switch.ofctl("dump-ports br0 2").contains("tx pkts=2,"));
}

#[test]
fn every_report_is_also_json() {
    let switch = sandbox();
    switch.appctl(&format!("netdev-dummy/receive p1 {UDP}"));
    let json = |text: String| serde_json::from_str::<serde_json::Value>(&text).unwrap();
    assert_eq!(json(switch.dpctl("--json --names dump-flows"))[0]["actions"], "set(udp(dst=7)),p2");
    assert_eq!(json(switch.dpctl("--json show"))["dummy@ovs-dummy"]["flows"], 1);
    assert_eq!(json(switch.appctl("--json dpif/show"))["dummy@ovs-dummy"]["bridges"]["br0"]["p2"]["ofport"], 2);
    assert_eq!(json(switch.appctl("--json coverage/show"))["datapath_sent"], 1);
    assert!(json(switch.appctl("--json dpif-netdev/pmd-perf-show"))[0]["core"].is_u64());
}

#[test]
fn mistakes_get_answers() {
    let switch = sandbox();
    for (tool, arguments, answer) in [
        ("dpctl", "dump-flow", "did you mean \"dump-flows\""),
        ("dpctl", "show nowhere", "opening datapath nowhere failed"),
        ("dpctl", "--read-only del-flows", "read only"),
        ("dpctl", "del-dp ovs-dummy", "vsctl"),
        ("dpctl", "add-flow 'eth_type(0x800)' 1", "needs in_port"),
        ("dpctl", "add-flow 'in_port(p1)' p9", "no port named p9"),
        ("appctl", "netdev-dummy/receive p9 00", "no such dummy netdev"),
        ("appctl", "netdev-dummy/receive p1 --qid 1 00", "bad rx queue id"),
        ("appctl", "netdev-dummy/set-admin-state p1 sideways", "Invalid Admin State"),
    ] {
        let error = switch.attempt(tool, arguments).failure();
        assert!(error.contains(answer), "{arguments}: {error}");
    }
}

#[test]
fn dummy_ports_are_cabled_by_streams_and_write_captures() {
    let switch = sandbox();
    let capture = switch.dir().join("out.pcap");
    switch.add_bridge("br1", "datapath_type=dummy");
    switch.vsctl(&format!(
        "set interface p2 options:pstream=punix:cable -- add-port br1 far -- set interface far type=dummy options:stream=unix:cable \
         -- add-port br1 out -- set interface out type=dummy-pmd options:tx_pcap={}",
        capture.display()
    ));
    wait_for("the stream", || switch.appctl("netdev-dummy/conn-state") == "far: connected\n");
    wait_for("a captured frame", || {
        switch.appctl(&format!("netdev-dummy/receive p1 {UDP}"));
        capture.metadata().unwrap().len() > 24
    });
    assert!(
        switch.sh(&format!("tcpdump -nr - <{}", capture.display())).contains("10.0.0.1.1 > 10.0.0.2.7: UDP, length 64")
    );
    assert_eq!(switch.appctl("netdev-dummy/set-admin-state out down"), "OK\n");
    wait_for("the link to be down", || switch.get("interface out link_state") == "down");
}

#[test]
fn a_datapath_without_a_bridge_forwards_by_its_own_flows() {
    let switch = Switch::start();
    let (a, b) = (Host::new(1, switch.namespace()), Host::new(2, switch.namespace()));
    switch.dpctl("add-dp lab p1");
    switch.dpctl("add-if lab p2,port_no=7");
    assert!(switch.dpctl("show").ends_with("  port 0: lab (tap)\n  port 1: p1\n  port 7: p2\n"));
    assert!(!a.reaches(&b.ip));
    let flows = "# ARP, then IP\nin_port(1),eth(),eth_type(0x0806),arp() 7\nin_port(7),eth(),eth_type(0x0806),arp() p1\n\
        add in_port(p1),eth(),eth_type(0x800),ipv4(dst=10.0.0.2) 7\nin_port(7),eth(),eth_type(0x800),ipv4() drop\n";
    Outcome::of(switch.tool("dpctl", "add-flows lab -"), flows.as_bytes()).success();
    assert!(switch.attempt("dpctl", "add-flow 'in_port(7),eth_type(0x800)' 1").failure().contains("File exists"));
    switch.dpctl("mod-flow 'in_port(7),eth_type(0x800)' 1");
    switch.dpctl("set-if lab p1,n_rxq=2");
    wait_for("a ping", || a.reaches(&b.ip));
    let counters = switch.dpctl("-s del-flow 'in_port(7),eth_type(0x800)'");
    assert!(counters.starts_with("packets:") && !counters.contains("used:never"), "{counters}");
    assert!(!a.reaches(&b.ip));
    switch.dpctl("del-if lab p2");
    switch.dpctl("del-dp lab");
    assert_eq!(switch.dpctl("dump-dps"), "");
    assert!(!switch.namespace().try_sh("ip link show lab").succeeded());
}

#[test]
fn flow_files_open_as_editors_save_them() {
    let switch = Switch::start();
    let _host = Host::new(1, switch.namespace());
    switch.dpctl("add-dp lab p1");
    let text = "\u{feff}in_port(1),eth_type(0x806) drop\r\nin_port(1),eth_type(0x800) drop\r\n";
    let utf16: Vec<u8> = text.replace('\n', "").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let file = switch.dir().join("flows");
    for (tool, command, bytes) in [("dpctl", "add-flows", utf16), ("appctl", "dpctl/add-flows", text.into())] {
        std::fs::write(&file, bytes).unwrap();
        switch.attempt(tool, &format!("{command} lab {}", file.display())).success();
        assert!(switch.dpctl("show").contains("flows: 2\n"), "{tool}");
        switch.dpctl("del-flows lab");
    }
}
