//! DPDK ports on virtual devices. DPDK runs without hugepages here, so the tests change nothing on the machine.

mod drivers;
mod offloads;

use std::io::Write;
use std::process::Stdio;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use e2e::{Host, Process, Switch, TEST_ETHERTYPE, broadcast, hex, program, wait_for};

fn bridge() -> Switch {
    with_bridge(Switch::start())
}

fn with_bridge(switch: Switch) -> Switch {
    let built_in = switch.get("Open_vSwitch . iface_types").contains("dpdk");
    assert!(built_in, "this test needs `cargo build -p vswitchd --features dpdk`");
    switch.add_bridge("br0", "");
    switch
}

fn start_dpdk(switch: &Switch) {
    switch.vsctl(
        "set Open_vSwitch . other_config:dpdk-init=true other_config:dpdk-extra='--no-pci --no-huge --no-shconf -m 64'",
    );
}

fn add_device(switch: &Switch, number: u8, devargs: &str) {
    let settings = format!("type=dpdk ofport_request={number} options:dpdk-devargs={devargs}");
    switch.attempt("vsctl", &format!("add-port br0 dpdk{number} -- set interface dpdk{number} {settings}"));
}

fn add_dpdk_host(switch: &Switch, number: u8) -> Host {
    let host = Host::new(number, switch.namespace());
    host.disable_offloads();
    add_device(switch, number, &format!("net_af_packet{number},iface={}", host.port));
    assert_eq!(switch.get(&format!("interface dpdk{number} error")), "[]");
    host
}

fn sent(switch: &Switch, port: u16) -> u64 {
    let dump = switch.ofctl(&format!("dump-ports br0 {port}"));
    dump.split_once("tx pkts=").unwrap().1.split(',').next().unwrap().parse().unwrap()
}

#[test]
fn dpdk_is_not_loaded_until_asked_for_and_then_waiting_ports_open() {
    let mut switch = bridge();
    add_device(&switch, 1, "net_null1,no-rx=1");
    assert!(switch.get("interface dpdk1 error").contains("dpdk-init"));
    let maps = format!("/proc/{}/maps", switch.daemon().id());
    assert!(!std::fs::read_to_string(maps).unwrap().contains("librte"));
    start_dpdk(&switch);
    assert_eq!(switch.get("interface dpdk1 error"), "[]");
    assert_eq!(switch.get("interface dpdk1 status:driver_name"), "net_null");
    assert!(switch.appctl("dpdk/lcore-list").contains("lcore 0"));
    assert!(switch.appctl("netdev-dpdk/get-mempool-info dpdk1").contains("mempool <turnout-"));
}

#[test]
fn a_wrong_or_taken_device_is_named_and_a_freed_one_can_be_used_again() {
    let switch = bridge();
    start_dpdk(&switch);
    add_device(&switch, 1, "net_nonsense0");
    assert!(switch.get("interface dpdk1 error").contains("Error attaching device 'net_nonsense0'"));
    add_device(&switch, 2, "net_null2,no-rx=1");
    add_device(&switch, 3, "net_null2,no-rx=1");
    assert!(switch.get("interface dpdk3 error").contains("another interface uses it"));
    switch.vsctl("del-port dpdk2 -- del-port dpdk3");
    add_device(&switch, 4, "net_null2,no-rx=1");
    switch.vsctl("set interface dpdk4 mtu_request=2000 options:n_rxq=2");
    assert_eq!((switch.get("interface dpdk4 error"), switch.get("interface dpdk4 mtu")), ("[]".into(), "2000".into()));
    assert_eq!(switch.appctl("dpif-netdev/pmd-rxq-show").matches("port: dpdk4").count(), 2);
}

#[test]
fn a_device_that_was_missing_is_attached_once_it_is_there() {
    let switch = bridge();
    start_dpdk(&switch);
    add_device(&switch, 1, "net_af_packet1,iface=p1");
    add_device(&switch, 2, "0fff:ff:1f.7");
    assert!(switch.get("interface dpdk1 error").contains("Error attaching device"));
    assert!(switch.attempt("vsctl", "doctor").stdout.contains("dpdk-devbind.py --status"));
    let _host = Host::new(1, switch.namespace());
    wait_for("the port to attach", || switch.get("interface dpdk1 error") == "[]");
}

#[test]
fn dpdk_waits_for_the_hugepages_that_its_settings_ask_for() {
    let switch = bridge();
    switch.vsctl("set Open_vSwitch . other_config:dpdk-init=true other_config:dpdk-socket-mem=1000000000");
    add_device(&switch, 1, "net_null1,no-rx=1");
    assert!(switch.get("interface dpdk1 error").contains("vm.nr_hugepages"));
    switch
        .vsctl("remove Open_vSwitch . other_config dpdk-socket-mem -- set Open_vSwitch . other_config:dpdk-init=false");
    start_dpdk(&switch);
    assert_eq!(switch.get("interface dpdk1 error"), "[]");
}

#[test]
fn each_core_may_have_its_own_longest_sleep() {
    let switch = bridge();
    start_dpdk(&switch);
    switch.vsctl("set Open_vSwitch . other_config:pmd-cpu-mask=3 other_config:pmd-sleep-max=50,1:100");
    add_device(&switch, 1, "net_null1,no-rx=1 options:n_rxq=2");
    let expected = "Default max sleep:   50 us\npmd thread numa_id 0 core_id 0:\n  max sleep:   50 us\n\
                    pmd thread numa_id 0 core_id 1:\n  max sleep:  100 us\n";
    assert_eq!(switch.appctl("dpif-netdev/pmd-sleep-show"), expected);
}

#[test]
fn dpdk_and_kernel_ports_share_a_bridge() {
    let switch = bridge();
    start_dpdk(&switch);
    let (a, b, c) = (add_dpdk_host(&switch, 1), add_dpdk_host(&switch, 2), switch.add_host(3, "br0"));
    for (client, server) in [(&a, &b), (&a, &c), (&c, &b)] {
        client.transfer_to(server, &server.ip, 1 << 18);
    }
}

#[test]
fn shared_buffers_return_to_the_pool() {
    let switch = bridge();
    start_dpdk(&switch);
    switch.ofctl("del-flows br0");
    (2..=4).for_each(|number| add_device(&switch, number, &format!("net_null{number},no-rx=1")));
    switch.vsctl(
        "set port dpdk4 qos=@q -- --id=@q create qos type=egress-policer other_config:cir=1 other_config:cbs=500",
    );
    switch.add_flows("br0", &["in_port=1,actions=2,3,4,mod_vlan_vid:5,2"]);
    add_device(&switch, 1, "net_null1");
    // The pool has at most 16,384 buffers, so a leak would stop the traffic long before this.
    wait_for("traffic", || sent(&switch, 3) > 50_000);
    // The policer's bucket holds ten packets of 50 bytes.
    assert_eq!(sent(&switch, 4), 10);
}

/// A ring hands back the very buffer that it was given, while another ring still holds it.
#[test]
fn a_buffer_that_arrives_shared_is_not_changed_under_its_other_user() {
    let switch = bridge();
    start_dpdk(&switch);
    switch.ofctl("del-flows br0");
    let (sender, host) = (add_dpdk_host(&switch, 1), switch.add_host(4, "br0"));
    (2..=3).for_each(|number| add_device(&switch, number, &format!("net_ring{number}")));
    let address = "02:00:00:00:00:99";
    let changes =
        [format!("in_port=2,actions=mod_dl_dst:{address},4"), format!("in_port=3,actions=mod_dl_src:{address},4")];
    switch.add_flows("br0", &["in_port=1,actions=2,3", &changes[0], &changes[1]]);
    let (receiver, frame) = (host.tap(), broadcast("", 46));
    sender.tap().send(&frame);
    let mut received = receiver.expect(&TEST_ETHERTYPE, 2);
    received.sort();
    assert_eq!(received, [0, 6].map(|at| [&frame[..at], &hex("020000000099"), &frame[at + 6..]].concat()));
}

#[test]
fn the_two_rate_policer_passes_both_bursts_of_a_queue_and_counts_them() {
    let switch = bridge();
    start_dpdk(&switch);
    switch.ofctl("del-flows br0");
    (2..=3).for_each(|number| add_device(&switch, number, &format!("net_null{number},no-rx=1")));
    let rates = |cbs, ebs| format!("other_config={{cir=1,eir=1,cbs={cbs},ebs={ebs}}}");
    switch.vsctl(&format!(
        "set port dpdk2 qos=@q -- --id=@q create qos type=trtcm-policer {} queues:7=@d -- --id=@d create queue {}",
        rates(5000, 5000),
        rates(500, 250)
    ));
    switch.add_flows("br0", &["in_port=1,actions=3,set_queue:7,2"]);
    add_device(&switch, 1, "net_null1");
    wait_for("traffic", || sent(&switch, 3) > 1000);
    // Ten green and five yellow packets of 50 bytes.
    assert_eq!(sent(&switch, 2), 15);
    assert!(switch.ofctl("queue-stats br0 2 7").contains("bytes=750, pkts=15,"));
    switch.vsctl("clear port dpdk2 qos");
    wait_for("unpoliced traffic", || sent(&switch, 2) > 1000);
}

#[test]
fn a_capture_file_replays_through_a_memif_pair() {
    let switch = bridge();
    start_dpdk(&switch);
    let (host, dir) = (switch.add_host(1, "br0"), switch.dir().display().to_string());
    let frame = broadcast("", 46);
    let headers = hex("d4c3b2a1 02000400 00000000 00000000 ffff0000 01000000  00000000 00000000 3c000000 3c000000");
    std::fs::write(format!("{dir}/in.pcap"), [headers, frame.clone()].concat()).unwrap();
    switch.add_flows("br0", &["in_port=2,actions=3", "in_port=3,actions=1"]);
    add_device(&switch, 3, &format!("net_memif3,role=server,socket-abstract=no,socket={dir}/memif"));
    let far = bridge();
    start_dpdk(&far);
    add_device(&far, 1, &format!("net_memif1,role=client,socket-abstract=no,socket={dir}/memif"));
    far.add_flows("br0", &["in_port=1,actions=in_port"]);
    let receiver = host.tap();
    add_device(&switch, 2, &format!("net_pcap2,rx_pcap={dir}/in.pcap,infinite_rx=1"));
    assert_eq!(receiver.expect(&TEST_ETHERTYPE, 2), [frame.clone(), frame]);
}

/// A VM that sends every frame back out of the port that it came in by.
fn start_guest(switch: &Switch, socket: &str, options: &str) -> Process {
    let mut command = switch.command("dpdk-testpmd");
    let device = format!("net_virtio_user0,path={}/{socket},queues=2{options}", switch.dir().display());
    command.args([
        "--lcores",
        "0@0,1@0",
        "--no-pci",
        "--no-huge",
        "--no-shconf",
        "--no-telemetry",
        "-m",
        "64",
        "--vdev",
        &device,
    ]);
    command.args(["--", "-i", "--forward-mode=io", "--rxq=2", "--txq=2", "--total-num-mbufs", "4096", "--no-mlockall"]);
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    let mut guest = Process::spawn(command);
    guest.child.stdin.as_mut().unwrap().write_all(b"start\n").unwrap();
    guest
}

fn wait_for_echo(host: &Host) {
    let (socket, frame) = (host.tap(), broadcast("", 1000));
    wait_for("the guest to echo a frame", || {
        socket.send(&frame);
        socket.frames(&TEST_ETHERTYPE).contains(&frame)
    });
}

fn vhost_bridge(settings: &str) -> (Switch, Host) {
    let switch = bridge();
    start_dpdk(&switch);
    let host = switch.add_host(1, "br0");
    let settings = settings.replace("DIR", &switch.dir().display().to_string());
    switch.vsctl(&format!("add-port br0 vm -- set interface vm ofport_request=2 {settings}"));
    switch.add_flows("br0", &["in_port=1,actions=2", "in_port=2,actions=1"]);
    (switch, host)
}

#[test]
fn a_vhost_server_serves_one_guest_after_another() {
    let (switch, host) = vhost_bridge("type=dpdkvhostuser");
    for _ in 0..2 {
        let guest = start_guest(&switch, "vm", "");
        wait_for_echo(&host);
        wait_for("the link to be up", || switch.get("interface vm link_state") == "up");
        drop(guest);
        wait_for("the link to be down", || switch.get("interface vm link_state") == "down");
    }
}

#[test]
fn a_vhost_client_reconnects_after_the_switch_restarts() {
    let (mut switch, host) = vhost_bridge("type=dpdkvhostuserclient options:vhost-server-path=DIR/guest");
    let _guest = start_guest(&switch, "guest", ",server=1");
    wait_for_echo(&host);
    switch.stop();
    switch.launch();
    switch.add_flows("br0", &["in_port=1,actions=2", "in_port=2,actions=1"]);
    wait_for_echo(&host);
}

/// Sends a frame each millisecond around a take-over, and gives the longest wait for one to arrive.
fn gap_in_a_take_over(switch: &mut Switch, from: &Host, to: &Host) -> Duration {
    let (sender, socket, frame) = (from.tap(), to.tap(), broadcast("", 100));
    let is_over = std::sync::atomic::AtomicBool::new(false);
    let probe = || {
        let (mut last, mut gap, mut since) = (Instant::now(), Duration::ZERO, 0);
        let deadline = last + e2e::PATIENCE;
        while since < 100 {
            sender.send(&frame);
            std::thread::sleep(Duration::from_millis(1));
            while let Some(received) = socket.receive(Duration::ZERO) {
                if received == frame {
                    (gap, last) = (gap.max(last.elapsed()), Instant::now());
                    since += u32::from(is_over.load(Relaxed));
                }
            }
            assert!(Instant::now() < deadline, "the port did not come back");
        }
        gap
    };
    std::thread::scope(|scope| {
        let probe = scope.spawn(probe);
        // A daemon dies with the thread that started it.
        switch.take_over();
        is_over.store(true, Relaxed);
        probe.join().unwrap()
    })
}

#[test]
fn a_vhost_guest_reattaches_after_a_take_over_with_the_flows_and_counters() {
    let (mut switch, host) = vhost_bridge("type=dpdkvhostuserclient options:vhost-server-path=DIR/guest");
    let _guest = start_guest(&switch, "guest", ",server=1");
    wait_for_echo(&host);
    let socket = host.tap();
    wait_for("many frames to be counted", || {
        (0..100).for_each(|_| socket.send(&broadcast("", 60)));
        sent(&switch, 2) > 2000
    });
    println!("vhost-user guest: a gap of {} ms", gap_in_a_take_over(&mut switch, &host, &host).as_millis());
    assert!(sent(&switch, 2) > 2000);
}

#[test]
fn a_device_reattaches_after_a_take_over_with_its_stations_settings_and_bfd_session() {
    let mut switch = bridge();
    start_dpdk(&switch);
    let (a, b) = (switch.add_host(1, "br0"), add_dpdk_host(&switch, 2));
    wait_for("a ping", || a.reaches(&b.ip));
    switch.vsctl("set interface dpdk2 bfd:enable=true");
    switch.ofctl("mod-port br0 2 no-packet-in");
    add_device(&switch, 3, "net_null3,no-rx=1");
    switch.ofctl("mod-port br0 3 down");
    switch.appctl("fdb/add br0 dpdk2 0 02:00:00:00:00:55");
    let session = |switch: &Switch| switch.sh(&format!("{} bfd/show | grep 'Local Disc'", program("appctl").display()));
    let before = session(&switch);
    println!("DPDK's virtual AF_PACKET device: a gap of {} ms", gap_in_a_take_over(&mut switch, &a, &b).as_millis());
    assert_eq!(session(&switch), before);
    assert!(switch.ofctl("show br0").contains("NO_PACKET_IN"));
    wait_for("the shut port", || switch.get("interface dpdk3 admin_state") == "down");
    assert!(switch.ofctl("-O OpenFlow15 dump-ports-desc br0 3").contains("PORT_DOWN"));
    let stations = switch.appctl("fdb/show br0");
    assert!(stations.contains(&b.mac) && stations.contains("2     0  02:00:00:00:00:55"), "{stations}");
}

#[test]
fn a_vhost_client_follows_a_guest_that_restarts_and_reads_all_its_queues() {
    let (switch, host) = vhost_bridge("type=dpdkvhostuserclient options:vhost-server-path=DIR/guest");
    let guest = start_guest(&switch, "guest", ",server=1");
    wait_for_echo(&host);
    drop(guest);
    wait_for("the link to be down", || switch.get("interface vm link_state") == "down");
    std::fs::remove_file(switch.dir().join("guest")).unwrap();
    let mut guest = start_guest(&switch, "guest", ",server=1");
    wait_for_echo(&host);

    // This sends one burst on each queue, and nothing more.
    let input = guest.child.stdin.as_mut().unwrap();
    let receiver = host.tap();
    input.write_all(b"stop\nset fwd rxonly\nset burst 8\nstart tx_first\n").unwrap();
    receiver.expect(&hex("c6120001 c6120002"), 16);
}
