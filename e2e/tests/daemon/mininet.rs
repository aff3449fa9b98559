//! Debian's Mininet, which calls `ovs-vsctl` and `ovs-ofctl` and believes that it drives Open vSwitch.

use e2e::{Outcome, Switch};

const SCRIPT: &str = r#"
from functools import partial
from mininet.net import Mininet
from mininet.node import OVSBridge, OVSController, OVSSwitch
from mininet.topolib import TreeTopo

Mininet.inited = True  # leaves the machine's sysctls alone
for switch, controller in ((OVSBridge, None), (OVSSwitch, partial(OVSController, cargs="ptcp:%d:127.0.0.1"))):
    net = Mininet(TreeTopo(depth=2, fanout=2), switch=switch, controller=controller, waitConnected=True)
    net.start()
    print("lost", net.pingAll(timeout="10"), "learned", "idle_timeout" in net.switches[0].dpctl("dump-flows"))
    net.stop()
"#;

#[test]
fn a_tree_of_bridges_and_then_of_controlled_switches_carries_every_ping() {
    let switch = Switch::start();
    // Mininet writes to /tmp and its shells can outlive it, so it gets a /tmp and a process table of its own.
    let confine = "cd \"$OVS_RUNDIR\"; mount -t tmpfs none /tmp; mkdir -p \"$OVS_RUNDIR\"
                   mount --no-canonicalize --bind . \"$OVS_RUNDIR\"; /usr/bin/python3 -";
    let mut command = switch.command("unshare");
    command.args(["--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec", confine]);
    let report = Outcome::of(command, SCRIPT.as_bytes()).success();
    assert_eq!(report, "lost 0.0 learned False\nlost 0.0 learned True\n");
    assert_eq!(switch.vsctl("list-br"), "");
}
