//! LLDP against lldpd, and Auto Attach against frames that Open vSwitch 3.5 was given too.

use e2e::{Namespace, Process, Switch, wait_for};

use crate::sandbox::{BROADCAST, Sandbox, frame};

/// lldpd on one interface. It has a process namespace of its own, so that both its halves end with the shell there.
struct Lldpd {
    _process: Process,
    namespace: Namespace,
    socket: String,
}

impl Lldpd {
    fn start(switch: &Switch, namespace: &Namespace, interface: &str, name: &str) -> Self {
        let dir = switch.dir().display();
        let settings =
            format!("configure system hostname {name}\nconfigure lldp tx-interval 1\nconfigure lldp tx-hold 100\n");
        std::fs::write(format!("{dir}/{name}.conf"), settings).unwrap();
        namespace.sh("lldpd -v");
        let (socket, files) = (format!("{dir}/{name}.sock"), format!("-O {dir}/{name}.conf -p {dir}/{name}.pid"));
        let lldpd = format!("lldpd -d -I {interface} -u {socket} {files} >/dev/null 2>&1");
        let line = format!("unshare --pid --fork --kill-child sh -c '{lldpd} & wait'");
        Self { _process: namespace.spawn(&line), namespace: namespace.clone(), socket }
    }

    /// `None` until it answers.
    fn neighbors(&self) -> Option<String> {
        let outcome = self.namespace.try_sh(&format!("lldpcli -u {} -f keyvalue show neighbors", self.socket));
        outcome.succeeded().then_some(outcome.stdout)
    }

    #[track_caller]
    fn await_neighbor(&self, line: &str) {
        wait_for(line, || self.neighbors().is_some_and(|all| all.contains(line)));
    }
}

#[test]
fn lldpd_and_the_switch_find_each_other_and_a_second_lldpd_works_on_a_member() {
    let mut switch = Switch::start();
    switch.add_bridge("br0", "auto_attach=@a -- --id=@a create AutoAttach system_name=turnout");
    let [a, b] = [1, 2].map(|number| switch.add_host(number, "br0"));
    let [far, other] = [(&a, "far"), (&b, "other")].map(|(host, name)| Lldpd::start(&switch, host, "eth0", name));
    let beside = Lldpd::start(&switch, switch.namespace(), "p2", "beside");
    switch.vsctl("set interface p1 lldp:enable=true");
    far.await_neighbor("lldp.eth0.chassis.name=turnout");
    far.await_neighbor("lldp.eth0.port.ifname=p1");
    wait_for("the neighbour", || switch.appctl("lldp/show").contains("system name: far"));
    let shown = switch.appctl("lldp/show br0");
    assert!(shown.starts_with(&format!("LLDP: p1\n  chassis {0}, port {0}\n", a.mac)), "{shown}");
    assert!(shown.contains("port description: eth0\n"), "{shown}");
    beside.await_neighbor("lldp.p2.chassis.name=other");
    other.await_neighbor("lldp.eth0.chassis.name=beside");

    switch.take_over();
    assert!(switch.appctl("lldp/show").contains("system name: far"));
    switch.vsctl("set interface p1 lldp:enable=false");
    wait_for("lldpd to forget the switch", || far.neighbors().is_some_and(|all| !all.contains("turnout")));
    assert_eq!(switch.appctl("lldp/show"), "");
}

#[test]
fn auto_attach_trunks_the_mapped_vlans_and_shows_the_answers_of_a_server() {
    let switch = Sandbox::new(2, "");
    switch.vsctl("set interface p1 lldp:enable=true -- add-aa-mapping br0 100 10 -- add-aa-mapping br0 200 20");
    let reaches_p1 = |vlan: u16| switch.outputs(2, &frame(2, BROADCAST, &format!("8100{vlan:04x}"))) == [1];
    assert_eq!([10, 20, 30].map(reaches_p1), [true, true, false]);

    let digest = "00".repeat(32);
    let server = format!(
        "0180c200000e 020000000099 88cc 020704020000000099 04050565746839 06020078 0c0773727664657363 \
         fe3200040d0b{digest} 08000500 020000000077 20010203 fe2e00040d0c{digest} 200a000064 30140000c8 0000"
    );
    switch.ofctl("add-flow br0 priority=9,dl_type=0x88cc,actions=2");
    assert_eq!(switch.outputs(1, &server.replace(' ', "")), [], "a flow was given an LLDP frame");
    let status = "LLDP: p1\n  Auto Attach Primary Server Id: 02:00:00:00:00:99\n  \
                  Auto Attach Primary Server Descr: srvdesc\n  \
                  Auto Attach Primary Server System Id: 02:00:00:00:00:77:01:00:01:00:02:03\n";
    wait_for("the server", || switch.appctl("autoattach/status") == status);
    let heading = "LLDP: p1\nI-SID    VLAN Source      Status  \n-------- ---- ----------- --------\n";
    let rows = "100      10   Switch      Active     \n200      20   Switch      Reject (Generic)\n";
    assert_eq!(switch.appctl("autoattach/show-isid"), format!("{heading}{rows}"));

    switch.warp(121);
    switch.vsctl("del-aa-mapping br0 100 10");
    assert_eq!(switch.appctl("autoattach/show-isid br0"), format!("{heading}200      20   Switch      Pending    \n"));
    assert!(switch.appctl("autoattach/statistics").contains("ageout cnt: 1\n  insert cnt: 1\n"));
    assert_eq!([10, 20].map(reaches_p1), [false, true]);
    switch.vsctl("clear bridge br0 auto_attach");
    assert!(reaches_p1(30));
}
