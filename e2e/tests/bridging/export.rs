//! Exported datagrams are decoded by Wireshark, and must add up to the traffic sent.

use std::net::UdpSocket;
use std::process::Command;

use e2e::{Host, Outcome, PATIENCE, Switch, hex};

use crate::sandbox::{ipv4, station};

const PACKETS: u64 = 40;
/// The length of each frame, and of its IP packet.
const FRAME: u64 = 100;
const IP_PACKET: u64 = FRAME - 14;

struct Lab {
    switch: Switch,
    hosts: [Host; 2],
}

impl Lab {
    fn new(settings: &str) -> Self {
        let switch = Switch::start();
        switch.add_bridge("br0", "");
        let hosts = [1, 2].map(|number| switch.add_host(number, "br0"));
        switch.vsctl(settings);
        switch.appctl("fdb/add br0 p2 0 02:00:00:00:00:63");
        Self { switch, hosts }
    }

    fn collector(&self, port: u16) -> UdpSocket {
        let socket = self.switch.namespace().enter(|| UdpSocket::bind(("127.0.0.1", port))).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    fn send_traffic(&self) {
        let (sender, listener) = (self.hosts[0].tap(), self.hosts[1].tap());
        let frame = hex(&ipv4(&station(99), "0a000063", 17, &format!("1234567800420000{}", "5e".repeat(58))));
        (0..PACKETS).for_each(|_| sender.send(&frame));
        listener.expect(&[0x5e; 8], PACKETS.try_into().unwrap());
    }

    /// Collects until the values of `fields` are `enough`, and returns them.
    fn decode<const N: usize>(
        &self,
        collector: &UdpSocket,
        fields: [&str; N],
        enough: impl Fn(&[Vec<String>; N]) -> bool,
    ) -> [Vec<String>; N] {
        let port = collector.local_addr().unwrap().port();
        // A capture file of raw IP packets.
        let mut capture = hex("a1b2c3d4 0002 0004 00000000 00000000 0000ffff 00000065");
        let mut datagram = [0; 2000];
        loop {
            let mut received = Some(collector.recv(&mut datagram).expect("an exported datagram"));
            collector.set_nonblocking(true).unwrap();
            while let Some(length) = received {
                let (ip, udp) = (length + 28, length + 8);
                capture.extend(hex(&format!(
                    "{:016}{ip:08x}{ip:08x} 4500{ip:04x}000000004011 0000 7f0000017f000001 c000{port:04x}{udp:04x}0000",
                    0
                )));
                capture.extend(&datagram[..length]);
                received = collector.recv(&mut datagram).ok();
            }
            collector.set_nonblocking(false).unwrap();
            let mut tshark = Command::new("tshark");
            tshark
                .args(["-r", "-", "-T", "fields", "-e", "_ws.malformed"])
                .args(fields.iter().flat_map(|field| ["-e", field]));
            let text = Outcome::of(tshark, &capture).success();
            let column = |index| {
                let cells = text.lines().flat_map(|line| line.split('\t').nth(index).unwrap().split(','));
                cells.filter(|value| !value.is_empty()).map(str::to_owned).collect::<Vec<_>>()
            };
            assert!(column(0).is_empty(), "{text}");
            let values = std::array::from_fn(|index| column(index + 1));
            if enough(&values) {
                return values;
            }
        }
    }
}

fn sum(values: &[String]) -> u64 {
    values.iter().map(|value| value.parse::<u64>().unwrap()).sum()
}

fn all_are(values: &[String], expected: &str) -> bool {
    !values.is_empty() && values.iter().all(|value| value == expected)
}

#[test]
fn netflow_counts_every_packet() {
    let lab = Lab::new("set bridge br0 netflow=@n -- --id=@n create netflow 'targets=\"127.0.0.1:2055\"'");
    let collector = lab.collector(2055);
    lab.send_traffic();
    let fields = ["cflow.packets", "cflow.octets", "cflow.dstaddr", "cflow.srcport", "cflow.outputint"];
    let [packets, bytes, destinations, ports, outputs] =
        lab.decode(&collector, fields, |[packets, ..]| sum(packets) >= PACKETS);
    assert_eq!((sum(&packets), sum(&bytes)), (PACKETS, PACKETS * FRAME));
    assert!(all_are(&destinations, "10.0.0.99") && all_are(&ports, "4660") && all_are(&outputs, "2"));
}

#[test]
fn sflow_sends_samples_and_counters() {
    let lab = Lab::new(
        "set bridge br0 sflow=@s -- --id=@s create sflow 'targets=\"127.0.0.1:6343\"' sampling=1 polling=1 header=64",
    );
    let collector = lab.collector(6343);
    lab.send_traffic();
    let fields = [
        "sflow_245.ifinpkt",
        "sflow_245.header.frame_length",
        "sflow.flow_sample.output_interface_value",
        "sflow_245.agent",
    ];
    let [_, lengths, outputs, agents] = lab.decode(&collector, fields, |[received, lengths, ..]| {
        received.contains(&PACKETS.to_string()) && lengths.len() as u64 >= PACKETS
    });
    assert_eq!(sum(&lengths), PACKETS * (FRAME + 4));
    assert!(
        all_are(&outputs, &lab.switch.get("interface p2 ifindex")) && all_are(&agents, "127.0.0.1"),
        "{outputs:?} {agents:?}"
    );
}

#[test]
fn ipfix_is_whole_for_a_collector_that_starts_late() {
    let lab = Lab::new("set bridge br0 ipfix=@i -- --id=@i create ipfix 'targets=\"127.0.0.1:4739\"' sampling=1");
    lab.hosts[0].tap().send(&hex(&ipv4(&station(99), "0a000063", 17, "1234567800080000")));
    e2e::wait_for("the first export", || !lab.switch.ofctl("dump-ipfix-bridge br0").contains("tx pkts=0"));
    let collector = lab.collector(4739);
    lab.send_traffic();
    let fields = ["cflow.packets", "cflow.octets", "cflow.direction", "cflow.dstaddr"];
    let [packets, bytes, directions, destinations] =
        lab.decode(&collector, fields, |[packets, ..]| sum(packets) >= 2 * PACKETS);
    assert_eq!((sum(&packets), sum(&bytes), sum(&directions)), (2 * PACKETS, 2 * PACKETS * IP_PACKET, PACKETS));
    assert!(all_are(&destinations, "10.0.0.99"));
}

#[test]
fn ipfix_sends_templates_and_statistics_at_their_intervals() {
    let lab = Lab::new("set bridge br0 ipfix=@i -- --id=@i create ipfix 'targets=\"127.0.0.1:4739\"' sampling=1");
    let collector = lab.collector(4739);
    lab.switch.vsctl("set ipfix br0 stats_interval=1 template_interval=1");
    lab.send_traffic();
    // Each message's first set, and whether it is the only one.
    let (mut seen, mut datagram) = (Vec::new(), [0; 2000]);
    while !(seen.contains(&(2, true)) && seen.contains(&(3, false))) {
        let length = collector.recv(&mut datagram).unwrap();
        seen.push((datagram[17], 16 + usize::from(u16::from_be_bytes([datagram[18], datagram[19]])) == length));
    }
    let [not_sent] = lab.decode(&collector, ["cflow.notsent_flows"], |[counts]| !counts.is_empty());
    assert!(all_are(&not_sent, "0"));
}

#[test]
fn the_sample_action_feeds_its_collector_set() {
    let lab = Lab::new(
        "-- --id=@b get bridge br0 -- --id=@i create ipfix 'targets=\"127.0.0.1:4739\"' cache_active_timeout=1 cache_max_flows=10 \
         other_config:virtual_obs_id=attic -- create flow_sample_collector_set id=7 bridge=@b ipfix=@i",
    );
    let collector = lab.collector(4739);
    lab.switch.add_flows(
        "br0",
        &["priority=1,in_port=1,actions=load:0x45->reg0[],\
           sample(probability=65535,collector_set_id=7,obs_domain_id=3,obs_point_id=reg0[4..7]),2"],
    );
    lab.send_traffic();
    let fields = ["cflow.packets", "cflow.od_id", "cflow.observation_point_id"];
    let [packets, domains, points] = lab.decode(&collector, fields, |[packets, ..]| sum(packets) >= PACKETS);
    assert!(sum(&packets) == PACKETS && packets.len() < 10, "{packets:?}");
    assert!(all_are(&domains, "3") && all_are(&points, "4"));
    assert!(lab.switch.ofctl("dump-ipfix-flow br0").contains("sampled pkts=40"));
}
