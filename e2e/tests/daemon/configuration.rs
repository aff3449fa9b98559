//! From database rows to running bridges, and status back again.

use e2e::{Implementation, Process, Switch, program, wait_for};

use crate::flows;

fn numbers(switch: &Switch, names: &[&str]) -> Vec<String> {
    names.iter().map(|name| switch.get(&format!("interface {name} ofport"))).collect()
}

#[test]
fn ports_are_numbered_in_order_and_keep_their_numbers_over_a_restart() {
    let mut switch = Switch::sandbox();
    switch.vsctl("add-br br0 -- add-port br0 eth10 -- add-port br0 eth2 -- add-port br0 eth1");
    assert_eq!(numbers(&switch, &["eth1", "eth2", "eth10", "br0"]), ["1", "2", "3", "65534"]);
    switch.vsctl("del-port eth1");
    switch.vsctl("add-port br0 a -- set interface eth10 ofport_request=2");
    let before = numbers(&switch, &["eth10", "a", "eth2"]);
    assert_eq!(before, ["2", "4", "5"]);
    assert!(switch.ofctl("show br0").contains(" 2(eth10)"));
    switch.kill();
    switch.launch();
    assert_eq!(numbers(&switch, &["eth10", "a", "eth2"]), before);
}

#[test]
fn the_datapath_id_is_kept_unless_configured() {
    let mut switch = Switch::sandbox();
    switch.vsctl("add-br br0 -- add-br br1");
    let chosen = switch.get("bridge br0 datapath_id");
    assert_ne!(switch.get("bridge br1 datapath_id"), chosen);
    assert_eq!(format!("0000{}", switch.get("interface br0 mac_in_use").replace(':', "")), chosen);
    switch.vsctl("del-br br0");
    switch.stop();
    switch.launch();
    switch.vsctl("add-br br0 -- add-port br0 p1");
    assert_eq!(switch.get("bridge br0 datapath_id"), chosen);
    switch.vsctl("set bridge br0 other_config:hwaddr=02:00:00:00:01:00");
    assert!(switch.ofctl("show br0").contains("dpid:0000020000000100"));
    assert_eq!(switch.get("interface br0 mac_in_use"), "02:00:00:00:01:00");
    switch.vsctl("set bridge br0 other_config:datapath-id=0xab");
    assert_eq!(switch.get("bridge br0 datapath_id"), "00000000000000ab");
}

#[test]
fn a_bad_interface_gets_an_error_that_clears_when_it_is_mended() {
    let switch = Switch::sandbox();
    switch.attempt("vsctl", "add-br br0 -- add-port br0 pa -- set interface pa type=bogus");
    assert_eq!(switch.get("interface pa ofport"), "-1");
    assert!(switch.get("interface pa error").contains("bogus"));
    switch.attempt("vsctl", "set interface pa type=patch options:peer=pb");
    assert!(switch.get("interface pa error").contains("'pb'"));
    switch.vsctl("add-br br1 -- add-port br1 pb -- set interface pb type=patch options:peer=pa");
    assert_eq!(switch.get("interface pa error"), "[]");
    switch.vsctl("del-br br1");
    assert!(switch.get("interface pa error").contains("'pb'"));
}

#[test]
fn a_port_moves_between_bridges_in_one_transaction() {
    let switch = Switch::sandbox();
    switch.vsctl("add-br br0 -- add-br br1 -- add-port br0 p1");
    switch.vsctl("-- --id=@p get port p1 -- remove bridge br0 ports @p -- add bridge br1 ports @p");
    assert!(!switch.ofctl("show br0").contains("(p1)") && switch.ofctl("show br1").contains("(p1)"));
    switch.vsctl("del-port p1 -- add-port br0 p1 -- del-br br1 -- add-br br1");
    assert!(switch.ofctl("show br0").contains("(p1)") && !switch.ofctl("show br1").contains("(p1)"));
    assert_eq!(switch.appctl("ofproto/list"), "br0\nbr1\n");
}

#[test]
fn a_setting_without_effect_is_named_in_the_log_once() {
    let switch = Switch::sandbox();
    switch.vsctl("set Open_vSwitch . other_config:hw-offload=true other_config:max-idle=soon");
    switch.vsctl("add-br br0 -- set bridge br0 other_config:datapath-id=xyz other_config:persist_flows=true");
    switch.vsctl("add-port br0 p1");
    for word in ["hw-offload", "max-idle", "datapath-id", "persist_flows"] {
        assert_eq!(
            switch.log().lines().filter(|line| line.contains("|WARN|") && line.contains(word)).count(),
            1,
            "{word}"
        );
    }
}

#[test]
fn internal_ports_follow_the_smallest_mtu_unless_they_ask_for_one() {
    let switch = Switch::start();
    switch.vsctl("add-br br0 -- add-port br0 own -- set interface own type=internal mtu_request=1300");
    let _host = switch.add_host(1, "br0");
    switch.vsctl("set interface p1 mtu_request=9000");
    assert_eq!(["p1", "br0", "own"].map(|name| switch.get(&format!("interface {name} mtu"))), ["9000", "9000", "1300"]);
    switch.vsctl("del-port p1");
    assert_eq!(switch.get("interface br0 mtu"), "1500");
}

#[test]
fn statistics_and_capabilities_are_reported() {
    let switch = Switch::sandbox();
    switch.appctl("time/stop");
    switch.vsctl("add-br br0 -- add-port br0 p1 -- set Open_vSwitch . other_config:enable-statistics=true");
    switch.vsctl("-- --id=@d create datapath datapath_version=0 -- set Open_vSwitch . datapaths:system=@d");
    switch.appctl(&format!("netdev-dummy/receive p1 ffffffffffff02000000000188b5{}", "00".repeat(46)));
    switch.appctl("time/warp 5000");
    assert_eq!(switch.get("interface p1 statistics:rx_bytes"), "60");
    assert_eq!(switch.get("Open_vSwitch . statistics:memory").split(',').count(), 5);
    assert!(switch.vsctl("list-dp-cap system").contains("ct_zero_snat=true"));
    assert!(switch.get("Open_vSwitch . iface_types").contains("patch"));
}

#[test]
fn warped_time_expires_flows() {
    let switch = Switch::sandbox();
    switch.appctl("time/stop");
    switch.add_bridge("br0", "fail_mode=secure");
    switch.add_flows("br0", &["hard_timeout=100,actions=drop"]);
    switch.appctl("time/warp 99000 1000");
    assert_eq!(flows(&switch, "br0").len(), 1);
    switch.appctl("time/warp 2000");
    assert_eq!(flows(&switch, "br0").len(), 0);
}

#[test]
fn a_manager_reaches_the_database_over_tcp() {
    let switch = Switch::start();
    switch.vsctl("add-br br0 -- set-manager ptcp:0:127.0.0.1");
    let manager = "manager ptcp:0:127.0.0.1";
    wait_for("the port", || switch.get(&format!("{manager} status")).contains("bound_port"));
    let port = switch.get(&format!("{manager} status:bound_port"));
    assert_eq!(switch.vsctl(&format!("--db=tcp:127.0.0.1:{port} list-br")), "br0\n");
    switch.vsctl("del-manager");
    assert!(switch.sh("ss -Hltn").is_empty());
}

#[test]
fn forwarding_outlasts_a_restart_of_an_external_database() {
    let mut switch = Switch::builder().tools(Implementation::Ovs).prepare();
    let mut command = switch.command(program("vswitchd"));
    command.arg(format!("unix:{}/db.sock", switch.dir().display())).arg("-vconsole:err");
    let _daemon = Process::spawn(command);
    switch.launch_ovsdb_server();
    switch.add_bridge("br0", "fail_mode=secure");
    let (a, b) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    switch.add_flows("br0", &["in_port=1,actions=2", "in_port=2,actions=1"]);
    switch.stop();
    wait_for("a ping", || a.reaches(&b.ip));
    switch.launch_ovsdb_server();
    switch.vsctl("add-br br1");
    wait_for("status to be written again", || switch.get("interface p1 link_state") == "up");
    assert_eq!(switch.get("bridge br0 datapath_id").len(), 16);
    assert_eq!(flows(&switch, "br0").len(), 2);
}
