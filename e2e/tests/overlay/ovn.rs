//! Debian's OVN on a cluster of Turnout (chassis 1) and Open vSwitch (chassis 2).
//!
//! Hosts 1 and 3 are on chassis 1 and host 2 on chassis 2, all on the logical switch `inside`. Host 9 is outside,
//! behind a distributed router whose gateway port prefers chassis 1.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use e2e::{Host, Outcome, PATIENCE, Process, Stream, Switch, hex, under_traffic, wait_for};

use crate::join_underlay;
use crate::sandbox::{UDP, ipv4, udp};

const TOPOLOGY: &str = "ls-add inside -- ls-add outside -- lr-add router
    -- lrp-add router router-inside 02:00:00:00:01:01 10.0.0.254/24 fd00::254/64
    -- lrp-add router router-outside 02:00:00:00:01:02 198.51.100.1/24
    -- lrp-set-gateway-chassis router-outside chassis1 2 -- lrp-set-gateway-chassis router-outside chassis2 1
    -- lr-nat-add router snat 198.51.100.1 10.0.0.0/24
    -- lsp-add outside uplink -- lsp-set-type uplink localnet -- lsp-set-addresses uplink unknown
    -- lsp-set-options uplink network_name=provider";

struct Cluster {
    /// OVN's daemons, which go before the switches.
    daemons: Vec<Process>,
    chassis: [Switch; 2],
}

impl Cluster {
    fn spawn(&mut self, chassis: usize, line: &str) {
        let switch = &self.chassis[chassis];
        let mut command = switch.command("sh");
        command.envs(["OVN_RUNDIR", "OVN_SYSCONFDIR"].map(|name| (name, switch.dir())));
        command.args(["-c", &format!("cd \"$OVN_RUNDIR\"; exec {line} 2>>ovn.log")]);
        self.daemons.push(Process::spawn(command));
    }

    fn start() -> Self {
        let mut cluster = Self { daemons: Vec::new(), chassis: [Switch::start(), Switch::ovs()] };
        join_underlay([&cluster.chassis[0], &cluster.chassis[1]]);
        let central = cluster.chassis[0].dir().to_owned();
        for name in ["nb", "sb"] {
            cluster.chassis[0]
                .sh(&format!("ovsdb-tool create \"$OVS_DBDIR/{name}.db\" /usr/share/ovn/ovn-{name}.ovsschema"));
            cluster.spawn(0, &format!("ovsdb-server ./{name}.db --remote=punix:{name}.sock"));
            wait_for("OVN's database", || central.join(format!("{name}.sock")).exists());
        }
        let central = central.display();
        cluster.spawn(0, &format!("ovn-northd --ovnnb-db=unix:{central}/nb.sock --ovnsb-db=unix:{central}/sb.sock"));
        for (index, extra) in [(0, "ovn-bridge-mappings=provider:provider"), (1, "ovn-bridge-datapath-type=netdev")] {
            let (switch, number) = (&cluster.chassis[index], index + 1);
            let settings = format!(
                " system-id=chassis{number} ovn-remote=unix:{central}/sb.sock ovn-encap-type=geneve \
                 ovn-encap-ip=192.0.2.{number} {extra}"
            );
            switch.vsctl(&format!("set Open_vSwitch . {}", settings.replace(' ', " external_ids:")));
            cluster.spawn(index, "ovn-controller \"unix:$OVS_RUNDIR/db.sock\"");
            wait_for("br-int", || cluster.chassis[index].attempt("vsctl", "br-exists br-int").succeeded());
        }
        cluster.apply(TOPOLOGY);
        for name in ["inside", "outside"] {
            cluster.apply(&format!(
                "lsp-add {name} to-{name} -- lsp-set-type to-{name} router -- lsp-set-addresses to-{name} router \
                 -- lsp-set-options to-{name} router-port=router-{name}"
            ));
        }
        cluster
    }

    /// Changes the logical network, and waits until each chassis has its flows.
    fn apply(&self, arguments: &str) {
        let mut command = self.chassis[0].command("ovn-nbctl");
        command
            .arg(format!("--db=unix:{}/nb.sock", self.chassis[0].dir().display()))
            .args(["--wait=hv", "--timeout=60"]);
        command.args(shlex::split(arguments).unwrap());
        Outcome::of(command, b"").success();
    }

    fn add_host(&self, number: u8, chassis: usize) -> Host {
        let host = self.chassis[chassis].add_host(number, "br-int");
        host.sh(&format!(
            "ip link set eth0 mtu 1400; ip route add default via 10.0.0.254
             sysctl -qw net.ipv6.conf.eth0.disable_ipv6=0; ip addr add fd00::{number}/64 dev eth0 nodad"
        ));
        self.chassis[chassis].vsctl(&format!("set interface {} external_ids:iface-id=h{number}", host.port));
        let addresses = format!("h{number} '{} {} fd00::{number}'", host.mac, host.ip);
        self.apply(&format!("lsp-add inside h{number} -- lsp-set-addresses {addresses}"));
        wait_for("the router", || host.reaches("10.0.0.254"));
        host
    }
}

#[test]
fn ovn_drives_a_mixed_cluster() {
    let mut cluster = Cluster::start();
    let [one, two, three] = [(1, 0), (2, 1), (3, 0)].map(|(number, chassis)| cluster.add_host(number, chassis));
    for address in ["10.0.0.2", "fd00::2"] {
        wait_for("the other chassis", || one.reaches(address));
        one.transfer_to(&two, address, 200_000);
    }

    // DHCP, which ovn-controller answers by resuming a paused packet.
    cluster.apply(
        "--id=@o create DHCP_Options cidr=10.0.0.0/24 options:server_id=10.0.0.254 options:router=10.0.0.254 \
         options:lease_time=60 'options:server_mac=\"02:00:00:00:01:01\"' \
         -- set Logical_Switch_Port h1 dhcpv4_options=@o",
    );
    let discover =
        format!("01010600 7e577e57 {} 020000000001 {} 63825363 350101 ff", "00".repeat(20), "00".repeat(202));
    let packet = ipv4(0, 64, UDP, "00000000ffffffff", &udp(68, 67, &discover));
    let client = one.tap();
    client.send(&hex(&format!("ffffffffffff 020000000001 0800 {packet}")));
    assert_eq!(client.expect(&hex("7e577e57"), 1)[0][58..62], [10, 0, 0, 1]);

    // Port security, which stops an address that is not the port's.
    cluster.apply(&format!("lsp-set-port-security h3 '{} {}'", three.mac, three.ip));
    let spoofed = ipv4(0, 64, UDP, "0a0000210a000001", &udp(1, 2, "5b00f5b00f"));
    let honest = ipv4(0, 64, UDP, "0a0000030a000001", &udp(1, 2, "5b00f5b00f"));
    let sender = three.tap();
    [spoofed, honest].iter().for_each(|packet| sender.send(&hex(&format!("020000000001 020000000003 0800 {packet}"))));
    assert_eq!(client.expect(&hex("5b00f5b00f"), 1)[0][26..30], [10, 0, 0, 3]);

    // A load balancer, which sends one of its clients back to itself.
    cluster.apply("lb-add pool 10.0.9.9 10.0.0.3 -- ls-lb-add inside pool");
    assert_eq!(one.transfer_to(&three, "10.0.9.9", 200_000), one.ip);
    assert_eq!(three.transfer_to(&three, "10.0.9.9", 200_000), "10.0.9.9");

    // Stateful ACLs, whose rejections ovn-controller sends.
    cluster.apply(
        "acl-add inside to-lport 2 'outport == \"h1\" && tcp.dst == 81' reject \
         -- acl-add inside to-lport 1 'outport == \"h1\" && ip' allow-related",
    );
    let _listener = one.enter(|| std::net::TcpListener::bind("10.0.0.1:81")).unwrap();
    let refusal = two.enter(|| TcpStream::connect_timeout(&"10.0.0.1:81".parse().unwrap(), PATIENCE)).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);
    two.transfer_to(&one, &one.ip, 200_000);
    wait_for("fragments to pass", || two.try_sh("ping -n -c1 -W2 -s 3000 10.0.0.1").succeeded());

    // The gateway, which the chassis agree on through BFD.
    let turnout = &cluster.chassis[0];
    turnout.add_bridge("provider", "");
    let outside = turnout.add_host(9, "provider");
    outside.sh("ip addr flush dev eth0; ip addr add 198.51.100.9/24 dev eth0; ip link set eth0 mtu 1400");
    for host in [&one, &two] {
        wait_for("the outside", || host.reaches("198.51.100.9"));
        assert_eq!(host.transfer_to(&outside, "198.51.100.9", 200_000), "198.51.100.1");
    }
    cluster.apply("lr-nat-add router dnat_and_snat 198.51.100.3 10.0.0.3");
    assert_eq!(outside.transfer_to(&three, "198.51.100.3", 200_000), "198.51.100.9");

    // A take-over, through which a connection from the other chassis keeps its tunnel and its translation.
    let listener = outside.enter(|| std::net::TcpListener::bind("198.51.100.9:80")).unwrap();
    let mut near = two.enter(|| TcpStream::connect_timeout(&listener.local_addr().unwrap(), PATIENCE)).unwrap();
    let mut far = listener.accept().unwrap().0;
    near.set_read_timeout(Some(PATIENCE)).unwrap();
    under_traffic(&[Stream::new(one.tap(), 1, &three)], || {
        cluster.chassis[0].take_over();
        far.write_all(b"x").unwrap();
        near.read_exact(&mut [0]).unwrap();
        // ovn-controller is back at the database if it finds a new port.
        cluster.add_host(4, 0);
    });

    let log = std::fs::read_to_string(cluster.chassis[0].dir().join("ovn.log")).unwrap();
    assert!(!log.contains("OFPT_ERROR"), "{log}");
}
