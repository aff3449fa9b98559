use e2e::{Switch, wait_for};

use crate::sandbox::{Sandbox, checksummed, ipv4};

const GROUP: (&str, &str) = ("01005e010101", "ef010101");

fn igmp(message_type: &str) -> String {
    ipv4(GROUP.0, GROUP.1, 2, &checksummed(&format!("{message_type}00____{}", GROUP.1)))
}

fn data((mac, ip): (&str, &str)) -> String {
    ipv4(mac, ip, 17, "0001000200080000")
}

#[test]
fn a_group_goes_to_its_listeners_and_the_routers() {
    let switch = Sandbox::new(4, "mcast_snooping_enable=true");
    assert_eq!(switch.outputs(1, &data(GROUP)), [2, 3, 4]);
    assert_eq!(switch.outputs(4, &igmp("11")), [1, 2, 3]);
    assert_eq!(switch.outputs(2, &igmp("16")), [4]);
    assert_eq!(switch.outputs(1, &data(GROUP)), [2, 4]);
    let table = " port  VLAN  GROUP                Age\n    2     0  239.1.1.1           0\n    4     0  querier               0\n";
    assert_eq!(switch.appctl("mdb/show br0"), table);
    switch.vsctl("set port p3 other_config:mcast-snooping-flood=true");
    assert_eq!(switch.outputs(1, &data(GROUP)), [2, 3, 4]);

    switch.vsctl(
        "clear port p3 other_config -- set bridge br0 other_config:mcast-snooping-disable-flood-unregistered=true",
    );
    switch.outputs(2, &igmp("17"));
    assert_eq!(switch.outputs(1, &data(GROUP)), [4]);
    assert_eq!(switch.outputs(1, &data(("01005e0000fb", "e00000fb"))), [2, 3, 4]);
    switch.warp(181);
    assert!(switch.outputs(1, &data(GROUP)).is_empty());
}

#[test]
fn a_report_with_a_bad_checksum_teaches_nothing() {
    let switch = Sandbox::new(3, "mcast_snooping_enable=true");
    switch.outputs(2, &ipv4(GROUP.0, GROUP.1, 2, "16001234ef010101"));
    assert_eq!(switch.outputs(1, &data(GROUP)), [2, 3]);
}

#[test]
fn the_reports_of_linux_hosts_are_understood() {
    let switch = Switch::start();
    switch.add_bridge("br0", "mcast_snooping_enable=true");
    let host = switch.add_host(1, "br0");
    host.sh("sysctl -qw net.ipv6.conf.eth0.disable_ipv6=0");
    host.sh("ip addr add 239.1.2.3/32 dev eth0 autojoin; ip addr add ff05::9/128 dev eth0 autojoin");
    wait_for("both groups", || {
        ["239.1.2.3", "ff05::9"].iter().all(|group| switch.appctl("mdb/show br0").contains(group))
    });
    host.sh("ip addr del 239.1.2.3/32 dev eth0");
    wait_for("the leave", || !switch.appctl("mdb/show br0").contains("239.1.2.3"));
}
