//! `dpctl capture`. Wireshark's `tshark` judges the files.

use std::fs::{File, read_to_string};
use std::io::Read;
use std::path::PathBuf;
use std::process::Stdio;

use e2e::{Process, Switch, wait_for};
use nix::sys::signal::Signal;

use crate::{receive, sandbox, udp};

struct Capture {
    process: Process,
    output: PathBuf,
    messages: PathBuf,
}

impl Capture {
    /// Returns once packets are being captured.
    fn start(switch: &Switch, arguments: &str) -> Self {
        Self::start_with(switch, arguments, |path| File::create(path).unwrap().into())
    }

    fn start_with(switch: &Switch, arguments: &str, stdout: impl FnOnce(&PathBuf) -> Stdio) -> Self {
        let files = |number| ["out", "err"].map(|kind| switch.dir().join(format!("capture-{number}.{kind}")));
        let [output, messages] = (0..).map(files).find(|[_, messages]| !messages.exists()).unwrap();
        let mut command = switch.tool("dpctl", &format!("capture {arguments}"));
        command.current_dir(switch.dir()).stdout(stdout(&output)).stderr(File::create(&messages).unwrap());
        let capture = Self { process: Process::spawn(command), output, messages };
        wait_for("the capture to start", || capture.messages().contains("capturing"));
        capture
    }

    fn messages(&self) -> String {
        read_to_string(&self.messages).unwrap()
    }

    /// Waits for the end, and gives the lines without their times.
    fn lines(mut self) -> Vec<String> {
        assert!(self.process.wait().success(), "{}", self.messages());
        let words = |line: &str| line.split_whitespace().skip(1).collect::<Vec<_>>().join(" ");
        read_to_string(&self.output).unwrap().lines().map(words).collect()
    }

    fn interrupt(mut self) -> Vec<String> {
        self.process.signal(Signal::SIGINT);
        self.lines()
    }
}

fn line(start: &str, destination_port: u16) -> String {
    format!(
        "{start} 100 udp,vlan_tci=0x0000,dl_src=50:54:00:00:00:05,dl_dst=50:54:00:00:00:07,nw_src=10.0.0.1,\
         nw_dst=10.0.0.2,nw_tos=0,nw_ecn=0,nw_ttl=64,nw_frag=no,tp_src=1,tp_dst={destination_port}"
    )
}

fn fields(switch: &Switch, file: &str, fields: &str) -> String {
    let fields = fields.replace(' ', " -e ");
    switch.sh(&format!("tshark -r {}/{file} -T fields -e {fields}", switch.dir().display())).replace('\t', " ")
}

#[test]
fn each_capture_sees_its_own_choice_of_a_ports_packets() {
    let switch = sandbox(&["in_port=1,actions=2", "in_port=2,udp,actions=mod_tp_dst:9,1"]);
    let all = Capture::start(&switch, "p1");
    let filtered = Capture::start(&switch, "p1 --filter udp,nw_dst=10.0.0.0/8,tp_dst=8 -c 1");
    let sent = Capture::start(&switch, "p1 --direction out");
    receive(&switch, "p1", &[7, 8, 8]);
    receive(&switch, "p2", &[7]);
    assert_eq!(all.interrupt(), [line("p1 in", 7), line("p1 in", 8), line("p1 in", 8), line("p1 out", 9)]);
    assert_eq!(filtered.lines(), [line("p1 in", 8)]);
    assert_eq!(sent.interrupt(), [line("p1 out", 9)]);
}

#[test]
fn wireshark_reads_the_port_direction_lengths_and_time() {
    let switch = sandbox(&["in_port=1,actions=in_port"]);
    let capture = Capture::start(&switch, "p1 -w seen.pcapng --snaplen 50");
    receive(&switch, "p1", &[7]);
    capture.interrupt();
    let wanted = "frame.interface_name frame.packet_flags_direction frame.len frame.cap_len udp.dstport";
    assert_eq!(fields(&switch, "seen.pcapng", wanted), "p1 0x00000001 100 50 7\np1 0x00000002 100 50 7\n");
    let time: f64 = fields(&switch, "seen.pcapng", "frame.time_epoch").lines().next().unwrap().parse().unwrap();
    assert!((std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() - time).abs() < 600.0, "{time}");
}

#[test]
fn a_patch_port_is_captured_in_cached_flows_and_leaves_no_trace_in_them() {
    let switch = sandbox(&["in_port=1,udp,actions=mod_tp_dst:8,10", "in_port=10,actions=2"]);
    switch.add_bridge("br1", "datapath_type=dummy fail_mode=secure");
    for (bridge, near, far) in [("br0", "near", "far"), ("br1", "far", "near")] {
        let settings = format!("type=patch options:peer={far} ofport_request=10");
        switch.vsctl(&format!("add-port {bridge} {near} -- set interface {near} {settings}"));
    }
    switch.add_flows("br1", &["udp,actions=mod_tp_dst:9,in_port"]);
    receive(&switch, "p1", &[7]);
    let (near, far) = (Capture::start(&switch, "near"), Capture::start(&switch, "far"));
    receive(&switch, "p1", &[7]);
    assert!(switch.dpctl("dump-flows").contains("capture"));
    assert_eq!(near.interrupt(), [line("near out", 8), line("near in", 9)]);
    assert_eq!(far.interrupt(), [line("far in", 8), line("far out", 9)]);
    receive(&switch, "p1", &[7]);
    assert!(!switch.dpctl("dump-flows").contains("capture"));
    assert!(switch.ofctl("dump-ports br0 2").contains("tx pkts=3,"));
}

#[test]
fn drops_come_with_their_port_and_reason() {
    let switch = sandbox(&["in_port=1,udp,tp_dst=7,actions=2"]);
    let (file, second) = (Capture::start(&switch, "--drops -w drops.pcapng"), Capture::start(&switch, "--drops p2"));
    receive(&switch, "p1", &[7, 8]);
    switch.appctl("netdev-dummy/receive p2 0102");
    file.interrupt();
    assert_eq!(
        fields(&switch, "drops.pcapng", "frame.interface_name frame.len frame.comment"),
        "p1 100 drop_action_of_pipeline: the flow tables gave it no output\n\
         p2 2 datapath_drop_rx_invalid_packet: it is shorter than an Ethernet header\n"
    );
    let lines = second.interrupt();
    assert!(matches!(&lines[..], [runt] if runt.starts_with("p2 drop 2 ") && runt.ends_with("header)")), "{lines:?}");
}

#[test]
fn the_part_of_a_burst_that_a_port_refuses_is_shown() {
    let switch = Switch::builder().flag("--enable-dummy").start();
    switch.add_bridge("br0", "fail_mode=secure");
    switch.add_dummy(1, "br0");
    let _host = switch.add_host(2, "br0");
    // The discipline takes short frames only.
    switch.sh("tc qdisc add dev p2 root tbf rate 1gbit burst 200 limit 10000");
    switch.add_flows("br0", &["in_port=1,actions=2"]);
    let capture = Capture::start(&switch, "--drops p2");
    switch.appctl(&format!("netdev-dummy/receive p1 {} {} --len 1000 {}", udp(7), udp(8), udp(9)));
    let lines = capture.interrupt();
    assert!(matches!(&lines[..], [long] if long.contains("tp_dst=8 (datapath_drop_tx_failure")), "{lines:?}");
}

#[test]
fn a_reader_that_stalls_loses_captures_and_no_traffic() {
    let switch = sandbox(&["in_port=1,actions=2"]);
    let mut capture = Capture::start_with(&switch, "p1 -w -", |_| Stdio::piped());
    let burst = vec![udp(7) + " --len 1500"; 500].join(" ");
    (0..10).for_each(|_| drop(switch.appctl(&format!("netdev-dummy/receive p1 {burst}"))));
    assert!(switch.ofctl("dump-ports br0 2").contains("tx pkts=5000,"));
    capture.process.signal(Signal::SIGINT);
    let mut bytes = Vec::new();
    capture.process.child.stdout.take().unwrap().read_to_end(&mut bytes).unwrap();
    assert!(capture.process.wait().success());
    std::fs::write(switch.dir().join("piped.pcapng"), bytes).unwrap();
    let captured = fields(&switch, "piped.pcapng", "frame.len").lines().count();
    let summary = format!("{captured} packets captured, {} missed", 5000 - captured);
    assert!(capture.messages().contains(&summary), "{summary}: {}", capture.messages());
}

#[test]
fn a_capture_follows_a_replugged_nic_and_ends_with_its_port() {
    let switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=standalone");
    let (a, b) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    let mut capture = Capture::start(&switch, &format!("{} --filter icmp,icmp_type=8", a.port));
    a.unplug();
    a.plug();
    wait_for("a ping to cross", || a.reaches(&b.ip));
    switch.vsctl(&format!("del-port {}", a.port));
    assert!(!capture.process.wait().success());
    assert!(capture.messages().ends_with(&format!("{} was removed\n", a.port)), "{}", capture.messages());
    assert!(read_to_string(&capture.output).unwrap().contains(&format!("nw_dst={}", b.ip)));
}

#[test]
fn what_cannot_be_captured_is_refused_before_the_file_is_touched() {
    let mut switch = sandbox(&["actions=2"]);
    let file = switch.dir().join("precious");
    std::fs::write(&file, "earlier").unwrap();
    for (arguments, complaint) in [
        ("capture", "usage: capture PORT"),
        ("capture p9", "no port named p9"),
        ("capture p1 --filter tp_dst=22", "bad filter"),
        ("capture p1 --filter reg0=1", "only a packet's headers"),
        ("capture p1 --snaplen 0", "1 to 262144 bytes"),
        ("capture --drops --direction in", "no direction"),
        ("show", "--write is an option of capture"),
    ] {
        let refusal = switch.attempt("dpctl", &format!("{arguments} -w {}", file.display())).failure();
        assert!(refusal.contains(complaint), "{arguments}: {refusal}");
    }
    assert_eq!(read_to_string(file).unwrap(), "earlier");
    assert!(switch.attempt("dpctl", "capture p1 -w /dev/full").failure().contains("/dev/full: No space"));

    let mut captures: Vec<_> = (0..8).map(|_| Capture::start(&switch, "p1")).collect();
    assert!(switch.attempt("dpctl", "capture p1").failure().contains("8 captures are running"));
    switch.kill();
    assert!(!captures[0].process.wait().success());
    assert!(captures[0].messages().contains("the daemon has gone"));
}

#[test]
fn a_tunnel_port_shows_the_inner_packets_of_both_directions() {
    let switches = [Switch::start(), Switch::start()];
    switches[0].namespace().cable("wire", switches[1].namespace(), "wire");
    let [a, b] = [1, 2].map(|number| {
        let switch = &switches[usize::from(number) - 1];
        switch.sh(&format!("ip addr add 192.0.2.{number}/24 dev wire; ip link set wire up"));
        switch.add_bridge("br0", "");
        switch
            .vsctl(&format!("add-port br0 vx -- set interface vx type=vxlan options:remote_ip=192.0.2.{}", 3 - number));
        switch.add_host(number, "br0")
    });
    wait_for("a ping to cross", || a.reaches(&b.ip));
    let capture = Capture::start(&switches[0], "vx --filter icmp");
    wait_for("a ping", || a.reaches(&b.ip));
    let lines = capture.interrupt();
    for (start, end) in [("vx out 98 ", "icmp_type=8,icmp_code=0"), ("vx in 98 ", "icmp_type=0,icmp_code=0")] {
        assert!(lines.iter().any(|line| line.starts_with(start) && line.ends_with(end)), "{lines:?}");
    }
    assert!(switches[0].attempt("dpctl", "capture --drops vx").failure().contains("vx is a vxlan port"));
}

#[test]
fn a_count_is_exact_on_a_dpdk_port_at_full_speed() {
    let switch = Switch::start();
    let built_in = switch.get("Open_vSwitch . iface_types").contains("dpdk");
    assert!(built_in, "this test needs `cargo build -p vswitchd --features dpdk`");
    switch.add_bridge("br0", "fail_mode=secure");
    switch.vsctl(
        "set Open_vSwitch . other_config:dpdk-init=true other_config:dpdk-extra='--no-pci --no-huge --no-shconf -m 64'",
    );
    for (name, device) in [("source", "net_null1"), ("sink", "net_null2,no-rx=1")] {
        switch.vsctl(&format!("add-port br0 {name} -- set interface {name} type=dpdk options:dpdk-devargs={device}"));
    }
    switch.add_flows("br0", &["in_port=source,actions=sink"]);
    for (port, start) in [("source", "source in 64 "), ("sink", "sink out 64 ")] {
        let lines = Capture::start(&switch, &format!("{port} -c 1000")).lines();
        assert!(lines.len() == 1000 && lines.iter().all(|line| line.starts_with(start)), "{:?}", lines.first());
    }
    // A memif without a peer takes nothing.
    let memif = format!("net_memif3,role=server,socket-abstract=no,socket={}/memif", switch.dir().display());
    switch.vsctl(&format!("add-port br0 full -- set interface full type=dpdk options:dpdk-devargs={memif}"));
    switch.add_flows("br0", &["in_port=source,actions=full"]);
    let lines = Capture::start(&switch, "--drops full -c 100").lines();
    let is_refusal = |line: &String| line.starts_with("full drop 64 ") && line.contains("datapath_drop_tx_failure");
    assert!(lines.len() == 100 && lines.iter().all(is_refusal), "{:?}", lines.first());
}

#[test]
fn local_samples_are_captured_by_group_counted_and_exported_too() {
    let sample =
        |set| format!("sample(probability=65535,collector_set_id={set},obs_domain_id=3,obs_point_id=udp_dst[])");
    let flows = [(5, 1), (6, 2)].map(|(port, set)| format!("udp,tp_dst={port},actions={},2", sample(set)));
    let mut switch = sandbox(&[&flows[0], &flows[1]]);
    assert!(switch.attempt("dpctl", "capture --samples").failure().contains("has a local_group_id"));
    let collector = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    switch.vsctl(&format!(
        "-- --id=@b get bridge br0 -- create flow_sample_collector_set id=1 bridge=@b local_group_id=10 \
         -- --id=@i create ipfix targets='\"{}\"' \
         -- create flow_sample_collector_set id=2 bridge=@b local_group_id=20 ipfix=@i",
        collector.local_addr().unwrap()
    ));
    assert!(switch.attempt("dpctl", "capture --samples 9").failure().contains("has local_group_id=9"));
    receive(&switch, "p1", &[5]);
    let [all, one] = ["--samples -c 2", "--samples 20 -c 1 --json"].map(|arguments| Capture::start(&switch, arguments));
    let traffic = Capture::start(&switch, "p1 -c 3");
    receive(&switch, "p1", &[5, 7, 6]);

    let expected = [(5, 10), (6, 20)].map(|(port, group)| {
        format!("{} (group={group},probability=65535,obs_domain_id=3,obs_point_id={port})", line("p1 sample", port))
    });
    let mut lines = all.lines();
    lines.sort();
    assert_eq!(lines, expected);
    assert_eq!(traffic.lines(), [5, 7, 6].map(|port| line("p1 in", port)));
    let output = one.output.clone();
    one.lines();
    let object: serde_json::Value = serde_json::from_str(&read_to_string(output).unwrap()).unwrap();
    assert_eq!([&object["group"], &object["obs_domain_id"], &object["obs_point_id"]], [20, 3, 6]);
    let counts = "collector set 1: group=10 packets=2 bytes=200\ncollector set 2: group=20 packets=1 bytes=100\n";
    wait_for("the counts", || switch.appctl("lsample/show br0") == counts);
    assert!(switch.ofctl("dump-ipfix-flow br0").contains("sampled pkts=1,"));
    switch.take_over();
    assert_eq!(switch.appctl("lsample/show br0"), counts);
}
