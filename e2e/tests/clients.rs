//! What other people's scripts, controllers and monitoring agents expect of the daemon. The values are Open vSwitch's.

use e2e::{Outcome, Switch, wait_for};
use serde_json::{Value, json};

fn sandbox() -> Switch {
    let switch = Switch::sandbox();
    switch.appctl("time/stop");
    switch.add_bridge("br0", "datapath_type=dummy");
    (1..=2).for_each(|number| switch.add_dummy(number, "br0"));
    switch
}

/// A UDP datagram from the station and the port with this number.
fn receive(switch: &Switch, port: &str, number: u8) {
    switch.appctl(&format!(
        "netdev-dummy/receive {port} eth(src=02:00:00:00:00:{number:02x},dst=02:00:00:00:00:63),eth_type(0x0800),\
         ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17,tos=0,ttl=64,frag=no),udp(src={number},dst=2)"
    ));
}

fn counter(switch: &Switch, name: &str) -> u64 {
    switch.appctl(&format!("coverage/read-counter {name}")).trim().parse().unwrap()
}

#[test]
fn coverage_counters_follow_their_events() {
    let switch = sandbox();
    let gains = |name, action: &dyn Fn()| {
        let before = counter(&switch, name);
        action();
        counter(&switch, name) - before
    };
    assert_eq!(gains("mac_learning_learned", &|| (1..=3).for_each(|number| receive(&switch, "p1", number))), 3);
    assert_eq!(gains("mac_learning_moved", &|| receive(&switch, "p2", 1)), 1);
    assert_eq!(gains("xlate_actions", &|| receive(&switch, "p1", 4)), 1);
    assert_eq!(gains("netdev_received", &|| receive(&switch, "p1", 4)), 1);
    assert_eq!(gains("netdev_sent", &|| receive(&switch, "p1", 4)), 2);
    switch.appctl("fdb/add br0 p2 0 02:00:00:00:00:05");
    assert_eq!(gains("mac_learning_static_none_move", &|| receive(&switch, "p1", 5)), 1);
    assert_eq!(gains("mac_learning_expired", &|| drop(switch.appctl("time/warp 400000"))), 4);
    assert_eq!(gains("dpif_port_add", &|| switch.add_dummy(3, "br0")), 1);
    assert_eq!(gains("dpif_port_del", &|| drop(switch.vsctl("del-port p3"))), 1);
    assert_eq!(gains("ofproto_flush", &|| drop(switch.vsctl("set-fail-mode br0 secure"))), 1);
    assert_eq!(gains("bridge_reconfigure", &|| drop(switch.vsctl("show"))), 0);
    assert_eq!(gains("rev_reconfigure", &|| drop(switch.vsctl("set port p1 tag=5"))), 1);
    // Each side says hello, and then there is one echo.
    for (name, count) in [("vconn_open", 1), ("vconn_sent", 2), ("vconn_received", 2), ("ofproto_recv_openflow", 1)] {
        assert_eq!(gains(name, &|| drop(switch.ofctl("probe br0"))), count, "{name}");
    }
    for name in ["rconn_queued", "rconn_sent"] {
        assert_eq!(gains(name, &|| drop(switch.ofctl("probe br0"))), 2, "{name}");
    }
    assert_eq!(gains("unixctl_replied", &|| ()), 1);
    assert_eq!(gains("pstream_open", &|| switch.add_bridge("br1", "")), 2);
    assert!(gains("txn_success", &|| drop(switch.vsctl("set port p1 tag=6"))) > 0);
    assert!(gains("txn_unchanged", &|| drop(switch.vsctl("--no-wait set bridge br1 external_ids:a=b"))) > 0);
    assert!(counter(&switch, "netlink_sent") > 0 && counter(&switch, "netlink_received") > 0);
    let memory = || serde_json::from_str::<Value>(&switch.appctl("--json memory/show")).unwrap();
    let cells = memory()["idl-cells-Open_vSwitch"].as_u64().unwrap();
    switch.vsctl("create queue dscp=1");
    assert_eq!(memory()["idl-cells-Open_vSwitch"], cells + 3);
}

#[test]
fn debug_logging_shows_json_rpc_in_both_directions() {
    let switch = sandbox();
    switch.appctl("vlog/set jsonrpc:console:dbg");
    switch.vsctl("set port p1 tag=77");
    switch.appctl("ofproto/list");
    for (way, text) in
        [("received", r#""tag":77"#), ("send", "cur_cfg"), ("received", "ofproto/list"), ("send", "br0\\n")]
    {
        let is_it = |line: &str| line.contains("|jsonrpc|DBG|") && line.contains(way) && line.contains(text);
        e2e::wait_for(text, || switch.log().lines().any(is_it));
    }
}

#[test]
fn paused_revalidation_keeps_idle_megaflows() {
    let switch = sandbox();
    switch.add_flows("br0", &["actions=2"]);
    receive(&switch, "p1", 1);
    for (command, is_kept) in [("pause", true), ("resume", false)] {
        switch.appctl(&format!("revalidator/{command}"));
        switch.appctl("time/warp 20000");
        switch.appctl("revalidator/wait");
        assert_eq!(switch.dpctl("dump-flows").contains("in_port"), is_kept, "{command}");
    }
}

#[test]
fn format_json_has_the_shapes_of_ovs_and_json_has_ours() {
    let switch = sandbox();
    let parse = |text: String| serde_json::from_str::<Value>(&text).unwrap();
    let datapath = |options| parse(switch.appctl(&format!("{options} dpif/show")))["dummy@ovs-dummy"].clone();
    assert_eq!(
        datapath("--format json")["bridges"]["br0"]["p1"],
        json!({"ofport": "1", "port_no": "1", "type": "dummy"})
    );
    assert_eq!(datapath("--format json")["stats"], json!({"hit": "0", "missed": "0"}));
    assert_eq!(datapath("--json")["bridges"]["br0"]["p1"]["ofport"], 1);
    assert_eq!(parse(switch.appctl("--format json list-commands"))["fdb/show"], "bridge");

    let link = switch.dir().join("ovs-appctl");
    std::os::unix::fs::symlink(e2e::program("appctl"), &link).unwrap();
    let mut command = switch.command(link);
    command.args(["--format", "json", "version"]);
    assert_eq!(parse(Outcome::of(command, b"").success())["reply-format"], "plain");
    assert!(parse(switch.appctl("--format json version"))["ovs_version"].is_string());
}

#[test]
fn zone_limits_come_from_the_database_and_go_with_it() {
    let switch = sandbox();
    switch.dpctl("ct-set-limits zone=9,limit=5");
    switch.vsctl("-- --id=@d create Datapath datapath_version=0 -- set Open_vSwitch . datapaths:dummy=@d");
    switch.vsctl("set-zone-limit dummy 7 3 -- set-zone-limit dummy default 2");
    switch.add_flows("br0", &["udp,actions=ct(commit,zone=7),ct(commit,zone=8),2"]);
    (1..=5).for_each(|number| receive(&switch, "p1", number));
    let limits = "default limit=2\nzone=7,limit=3,count=3\nzone=8,limit=2,count=2\n";
    assert_eq!(switch.dpctl("ct-get-limits zone=7,8"), limits);
    assert!(switch.attempt("dpctl", "ct-del-limits zone=7").failure().contains("set via database"));
    switch.vsctl("del-zone-limit dummy 7 -- del-zone-limit dummy default");
    assert_eq!(switch.dpctl("ct-get-limits"), "default limit=0\nzone=9,limit=5,count=0\n");
}

#[test]
fn expected_connections_are_listed_and_the_sweep_and_the_default_limit_can_be_set() {
    let switch = sandbox();
    switch
        .add_flows("br0", &["udp,actions=ct(commit,zone=3,alg=tftp,exec(set_field:5->ct_mark,set_field:9->ct_label))"]);
    switch.appctl("netdev-dummy/receive p1 udp,nw_src=10.0.0.1,nw_dst=10.0.0.2,udp_src=1,udp_dst=69");
    let expected = "udp,orig=(src=10.0.0.2,dst=10.0.0.1,sport=0,dport=1),zone=3,mark=5,labels=0x9,\
                    parent=(src=10.0.0.1,dst=10.0.0.2,sport=1,dport=69)\n";
    let dump = |zone| switch.dpctl(&format!("dump-conntrack-exp {zone}"));
    assert_eq!(["", "zone=3", "zone=4"].map(dump), [expected, expected, ""]);

    assert_eq!(switch.appctl("dpctl/ct-set-sweep-interval 7000"), "setting sweep interval successful\n");
    assert!(switch.attempt("dpctl", "ct-set-sweep-interval 0").failure().contains("invalid sweep value"));
    assert_eq!(switch.dpctl("ct-get-sweep-interval"), "7000\n");
    switch.dpctl("ct-set-limits default=5 zone=1,limit=2");
    switch.dpctl("ct-del-limits default");
    assert_eq!(switch.dpctl("ct-get-limits"), "default limit=0\nzone=1,limit=2,count=0\n");
}

#[test]
fn a_packet_out_without_a_frame_sends_nothing_and_draws_no_error() {
    let switch = sandbox();
    for version in ["10", "13"] {
        for packet in ["", "0011"] {
            switch.ofctl(&format!("-O OpenFlow{version} packet-out br0 'in_port=1 packet={packet} actions=2'"));
        }
    }
    assert_eq!((counter(&switch, "ofproto_packet_out"), counter(&switch, "netdev_sent")), (4, 0));
}

#[test]
fn a_dump_states_a_tunnel_options_mapped_length() {
    let switch = sandbox();
    switch.ofctl("add-tlv-map br0 {class=0xffff,type=0,len=4}->tun_metadata0");
    switch.add_flows("br0", &["actions=move:tun_metadata0[0..31]->reg0[]"]);
    assert!(switch.ofctl("-O OpenFlow10 -mmmm dump-flows br0").contains("00 01 50 04 00 01 00 04"));
}

#[test]
fn the_debugging_actions_recirculate_and_bypass_the_cache() {
    let switch = sandbox();
    switch.add_flows("br0", &["udp,in_port=1,actions=mod_tp_dst:9,debug_recirc,2", "in_port=2,actions=debug_slow,1"]);
    (0..2).for_each(|_| receive(&switch, "p2", 1));
    assert_eq!((switch.dpctl("dump-flows").as_str(), counter(&switch, "netdev_sent")), ("", 2));
    receive(&switch, "p1", 1);
    let dump = switch.dpctl("dump-flows");
    assert!(dump.contains("actions:set(udp(dst=9)),recirc(0x1)") && dump.contains("actions:2\n"), "{dump}");
}

#[test]
fn a_link_local_controller_gets_in_band_flows() {
    let switch = Switch::start();
    switch.add_bridge("br0", "");
    switch.vsctl("set-controller br0 tcp:[fe80::1%br0]:6653");
    assert!(switch.appctl("bridge/dump-flows br0").contains("tcp6,ipv6_dst=fe80::1,tp_dst=6653"));
}

#[test]
fn a_patch_ports_error_names_its_datapath() {
    let switch = sandbox();
    switch.vsctl("add-port br0 a -- set interface a type=patch options:peer=b");
    assert_eq!(switch.get("interface a error"), "No usable peer 'b' exists in 'dummy' datapath.");
}

#[test]
fn the_debug_log_shows_both_directions() {
    let switch = sandbox();
    switch.appctl("vlog/set vconn:console:dbg");
    switch.ofctl("probe br0");
    wait_for("both messages", || {
        let log = switch.log();
        log.contains(": received: OFPT_ECHO_REQUEST") && log.contains(": sent: OFPT_ECHO_REPLY")
    });
}
