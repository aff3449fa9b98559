//! What is carried over. The clock is stopped, so it must read the same afterwards.

use std::fs::File;
use std::os::unix::net::UnixListener;
use std::path::Path;

use e2e::{Switch, program, wait_for};

use crate::failures::relay;
use crate::wire::{self, ALIVE, COMMIT, COUNTERS, DESCRIPTORS, HELLO, PAUSE, READY, STATE, WELCOME};

/// What a daemon that `setup.sh` had filled sent in version 1. It never changes.
const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/take_over/version-1");

fn sandbox(part: &str) -> Switch {
    let switch = Switch::sandbox();
    switch.sh(&format!("PATH={}:$PATH sh {SAMPLE}/setup.sh {part}", program("vsctl").parent().unwrap().display()));
    switch
}

fn everything(switch: &Switch) -> Vec<String> {
    let tables = ["dump-flows", "dump-groups", "dump-group-stats", "dump-meters", "meter-stats", "dump-ports-desc"];
    let tables =
        tables.into_iter().chain(["dump-ports"]).map(|dump| switch.ofctl(&format!("-O OpenFlow15 {dump} br0")));
    let protocols = ["lacp/show", "lacp/show-stats", "bond/show", "bfd/show", "cfm/show", "rstp/show", "stp/show"];
    let others = ["fdb/show br0", "fdb/stats-show br0", "mdb/show br0", "tnl/neigh/show", "dpctl/dump-conntrack -m -s"];
    let commands = protocols.into_iter().chain(["lldp/show", "autoattach/statistics"]).chain(others);
    tables.chain(commands.map(|command| switch.appctl(command))).collect()
}

#[test]
fn tables_counters_timers_and_protocols_read_the_same_afterwards() {
    let mut switch = sandbox("all");
    switch.vsctl("set interface p6 lldp:enable=true");
    switch.appctl("netdev-dummy/receive p6 0180c200000e02000000000988cc02070402000000000904030565310602ffff0000");
    wait_for("the neighbour", || switch.appctl("lldp/show").contains("port e1"));
    let before = everything(&switch);
    switch.take_over();
    everything(&switch).into_iter().zip(before).for_each(|(after, before)| assert_eq!(after, before));
    check_contents(&switch);
}

fn check_contents(switch: &Switch) {
    let flows = || switch.ofctl("-O OpenFlow15 dump-flows br0");
    assert!(flows().lines().any(|flow| flow.contains("n_packets=1,") && flow.contains("group:1")), "{}", flows());
    assert!(switch.ofctl("-O OpenFlow15 meter-stats br0").contains("packet_in_count:1 "));
    assert!(switch.ofctl("dump-ports br0 p4").contains("rx pkts=2,"));
    assert!(switch.ofctl("show br0").contains("NO_FLOOD"));
    for (command, wanted) in [
        ("fdb/show br0", "02:00:00:00:00:01"),
        ("fdb/show br0", "02:00:00:00:00:55  static"),
        ("mdb/show br0", "239.1.1.1"),
        ("tnl/neigh/show", "02:00:00:00:00:07"),
        ("dpctl/dump-conntrack", "dst=10.0.0.200,sport=6,dport=3000"),
        ("dpctl/dump-conntrack", "SYN_SENT"),
        ("stp/show", "forwarding"),
        ("rstp/show", "Forwarding"),
    ] {
        let answer = switch.appctl(command);
        assert!(answer.contains(wanted), "{wanted} is not in {answer}");
    }
    // Five seconds of each timeout had passed.
    for (milliseconds, left) in [(44_000, 3), (2000, 2), (48_000, 2), (2000, 1)] {
        switch.appctl(&format!("time/warp {milliseconds} 1000"));
        assert_eq!(flows().matches("actions=").count(), left);
    }
}

#[test]
fn version_1_is_taken_over() {
    let mut switch = sandbox("configure");
    switch.stop();
    let listener = UnixListener::bind(switch.dir().join("ovs-vswitchd.take-over")).unwrap();
    let _successor = switch.start_successor(&[]);
    let stream = wire::accept(&listener);
    drop(listener);
    let send = |kind, file| wire::send(&stream, kind, &[File::open(Path::new(SAMPLE).join(file)).unwrap().into()]);
    loop {
        match wire::receive(&stream).expect("the successor to go on").kind {
            ALIVE => {}
            HELLO => {
                // It names nine sockets and files of another folder, which nothing claims.
                wire::send(&stream, DESCRIPTORS, &[(); 9].map(|()| File::open("/dev/null").unwrap().into()));
                send(WELCOME, "welcome");
            }
            READY => break,
            _ => send(STATE, "state"),
        }
    }
    wire::send(&stream, COMMIT, &[]);
    send(COUNTERS, "counters");
    wait_for("the daemon to answer", || switch.attempt("appctl", "version").succeeded());
    check_contents(&switch);
}

#[test]
fn what_changes_while_the_successor_gets_ready_is_carried_too() {
    let switch = sandbox("all");
    let mut expected = None;
    let change = || {
        switch.ofctl("-O OpenFlow15 del-groups br0");
        switch.ofctl("-O OpenFlow15 add-group br0 group_id=2,type=all,bucket=normal");
        switch.ofctl("-O OpenFlow15 mod-meter br0 'meter=1 pktps bands=type=drop rate=7'");
        switch.ofctl("--strict mod-flows br0 priority=0,actions=group:2");
        switch.ofctl("--strict del-flows br0 priority=9,tcp");
        switch.ofctl("add-flow br0 priority=9,tcp,idle_timeout=9,actions=ct(commit,zone=8)");
        switch.appctl("dpctl/flush-conntrack zone=7");
        switch.appctl("netdev-dummy/receive p5 tcp,dl_src=02:00:00:00:00:09,nw_src=10.0.0.9,nw_dst=10.0.0.2,tcp_src=9,tcp_dst=9,tcp_flags=syn");
        everything(&switch)
    };
    let listener = switch.dir().join("ovs-vswitchd.take-over");
    let _successor = relay(&switch, |kind, _| {
        if kind == PAUSE && expected.is_none() {
            expected = Some(change());
        }
        true
    });
    wait_for("the successor's pidfile", || {
        std::fs::rename(switch.dir().join("relay.pid"), listener.with_extension("pid")).is_ok()
    });
    everything(&switch).into_iter().zip(expected.unwrap()).for_each(|(after, before)| assert_eq!(after, before));
}

#[test]
fn a_port_that_is_shut_stays_shut() {
    let mut switch = Switch::builder().flag("--enable-dummy").start();
    switch.add_bridge("br0", "");
    let _host = switch.add_host(1, "br0");
    switch.add_dummy(2, "br0");
    switch.vsctl(
        "add-port br0 a -- set interface a type=patch options:peer=b -- add-port br0 b \
         -- set interface b type=patch options:peer=a \
         -- add-port br0 t -- set interface t type=gre options:remote_ip=192.0.2.1",
    );
    for port in ["br0", "p1", "p2", "a", "t"] {
        switch.ofctl(&format!("mod-port br0 {port} down"));
    }
    for _ in 0..2 {
        switch.take_over();
        assert_eq!(switch.ofctl("dump-ports-desc br0").matches("PORT_DOWN").count(), 5);
    }
    for port in ["p1", "p2"] {
        wait_for("the device to be down", || switch.get(&format!("interface {port} admin_state")) == "down");
    }
}

#[test]
fn a_bridge_keeps_an_address_that_udev_or_a_person_has_given_it() {
    let mut switch = Switch::start();
    switch.add_bridge("br0", "");
    switch.sh("ip link set br0 address 02:00:00:00:00:77");
    switch.take_over();
    assert!(switch.sh("ip link show br0").contains("02:00:00:00:00:77"));
    switch.vsctl("set bridge br0 other_config:hwaddr=02:00:00:00:00:78");
    assert!(switch.sh("ip link show br0").contains("02:00:00:00:00:78"));
}
