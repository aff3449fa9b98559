//! Take-overs under traffic.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use e2e::{Host, RawSocket, Switch, TEST_ETHERTYPE, hex, wait_for};

/// The most frames that are on their way at once. They fit any ring, so a slow machine loses none.
const WINDOW: u32 = 200;

/// Numbered frames from one interface to host 2.
pub struct Stream {
    sender: RawSocket,
    receiver: RawSocket,
    source: u8,
}

impl Stream {
    pub fn new(sender: RawSocket, source: u8, receiver: &Host) -> Self {
        Self { sender, receiver: receiver.tap(), source }
    }

    /// Some are too long for a ring's slot.
    fn frame(&self, number: u32) -> Vec<u8> {
        let addresses = hex(&format!("020000000002 0200000000{:02x}", self.source));
        let padding = vec![0; if number.is_multiple_of(7) { 1400 } else { 42 }];
        [addresses, TEST_ETHERTYPE.to_vec(), number.to_be_bytes().to_vec(), padding].concat()
    }

    /// Each frame must arrive, once and in order. Gives their number.
    fn run(&self, stop: &AtomicBool) -> u32 {
        let (sent, arrived, done) = (AtomicU32::new(0), AtomicU32::new(0), AtomicBool::new(false));
        thread::scope(|scope| {
            let listener = scope.spawn(|| {
                while !done.load(Relaxed) {
                    let frame = self.receiver.receive(Duration::from_millis(50));
                    if let Some(frame) = frame.filter(|frame| frame[11..14] == [self.source, 0x88, 0xb5]) {
                        let (due, number) =
                            (arrived.load(Relaxed), u32::from_be_bytes(frame[14..18].try_into().unwrap()));
                        assert!(frame == self.frame(due), "frame {number} from {} came in place of {due}", self.source);
                        arrived.store(due + 1, Relaxed);
                    }
                }
            });
            let _done = SetOnDrop(&done);
            while !stop.load(Relaxed) && !listener.is_finished() {
                for _ in 0..10.min(WINDOW + arrived.load(Relaxed) - sent.load(Relaxed)) {
                    self.sender.send(&self.frame(sent.fetch_add(1, Relaxed)));
                }
                thread::sleep(Duration::from_millis(5));
            }
            wait_for("the last frame", || arrived.load(Relaxed) == sent.load(Relaxed) || listener.is_finished());
        });
        sent.into_inner()
    }
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Gives the number of frames that passed during `work`.
pub fn under_traffic(streams: &[Stream], work: impl FnOnce()) -> u32 {
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let threads: Vec<_> = streams.iter().map(|stream| scope.spawn(|| stream.run(&stop))).collect();
        let stopper = SetOnDrop(&stop);
        work();
        drop(stopper);
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

/// Streams from a system port, an AF_XDP port, an internal port and a tunnel.
pub fn every_kind_of_port(switch: &Switch) -> ([Host; 4], [Stream; 4]) {
    switch.add_bridge("br0", "");
    let [a, b] = [1, 2].map(|number| switch.add_host(number, "br0"));
    let [c, d] = [3, 4].map(|number| Host::new(number, switch.namespace()));
    c.disable_offloads();
    switch.vsctl(
        "add-port br0 p3 -- set interface p3 type=afxdp options:xdp-mode=generic \
         -- add-port br0 vx -- set interface vx type=vxlan options:remote_ip=10.0.0.4 options:key=7",
    );
    switch.sh("ip link set br0 up; ip address add 10.0.0.9/24 dev p4");
    d.sh("ip link add vx up type vxlan id 7 remote 10.0.0.9 dstport 4789; ip link set vx mtu 1450");
    wait_for("the hosts and the tunnel's way", || a.reaches(&b.ip) && c.reaches(&b.ip) && d.reaches("10.0.0.9"));
    let senders = [(a.tap(), 1), (c.tap(), 3), (switch.namespace().raw_socket("br0"), 5), (d.raw_socket("vx"), 6)];
    let streams = senders.map(|(sender, source)| Stream::new(sender, source, &b));
    ([a, b, c, d], streams)
}

fn setting(name: &str, default: u32) -> u32 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn connections(switch: &Switch) -> u32 {
    switch.dpctl("ct-get-nconns").trim().parse().unwrap()
}

/// Adds as many flows as connections.
fn fill_tables(switch: &Switch, host: &Host, count: u32) {
    switch.vsctl("-- --id=@d create datapath datapath_version=0 -- set Open_vSwitch . datapaths:netdev=@d");
    switch.vsctl("add-zone-tp netdev zone=1 udp_first=36000 udp_single=36000");
    let flow = |n: u32| format!("table=1,udp,nw_src=10.8.{}.0,tp_dst={},actions=drop", n / 50_000, n % 50_000);
    let mut flows: Vec<String> = (0..count).map(flow).collect();
    flows.push("udp,nw_dst=10.9.0.0/16,actions=ct(commit,zone=1,nat(src=10.7.0.1))".into());
    switch.add_flows("br0", &flows.iter().map(String::as_str).collect::<Vec<_>>());
    host.sh("ip neighbour add 10.0.0.250 lladdr 02:00:00:00:00:fa dev eth0; ip route add 10.9.0.0/16 via 10.0.0.250");
    let socket = host.enter(|| UdpSocket::bind("0.0.0.0:4000")).unwrap();
    for n in 0..count {
        socket.send_to(b"x", format!("10.9.{}.1:{}", n / 50_000, 1 + n % 50_000)).unwrap();
        if (n + 1) % WINDOW == 0 || n + 1 == count {
            wait_for("the connections", || connections(switch) == n + 1);
        }
    }
}

/// What a leak would add to.
pub fn holdings(switch: &Switch) -> (usize, BTreeSet<String>, String) {
    let pid = switch.pid().to_string();
    let links = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let files = switch.dir().read_dir().unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    let kernel = "ip -details link | grep -o 'promiscuity [0-9]*'; grep -c ' 0003 ' /proc/net/packet";
    (links.count(), files.map(|name| name.replace(&pid, "PID")).collect(), switch.sh(kernel))
}

#[test]
fn take_overs_in_a_row_lose_nothing_and_leak_nothing() {
    let (rounds, entries) = (setting("TURNOUT_TAKE_OVERS", 3), setting("TURNOUT_TAKE_OVER_ENTRIES", 1000));
    let mut switch = Switch::start();
    let (hosts, streams) = every_kind_of_port(&switch);
    fill_tables(&switch, &hosts[0], entries);
    let flooded = hosts[2].tap();
    let frames = under_traffic(&streams, || {
        switch.take_over();
        thread::sleep(Duration::from_millis(200));
        let before = holdings(&switch);
        (1..rounds).for_each(|_| switch.take_over());
        wait_for(&format!("the daemon to hold no more than {before:?}"), || {
            let after = holdings(&switch);
            after.0 <= before.0 && (&after.1, &after.2) == (&before.1, &before.2)
        });
    });
    assert_eq!(flooded.frames(&TEST_ETHERTYPE).len(), 0, "the MAC table was lost");
    assert!(switch.ofctl("dump-aggregate br0").contains(&format!("flow_count={}", entries + 2)));
    assert_eq!(connections(&switch), entries);
    hosts[0].transfer(&hosts[1]);

    let log = switch.log();
    let pause = |line: &str| line.split_once("paused for ")?.1.strip_suffix(" ms")?.parse().ok();
    let mut pauses: Vec<f64> = log.lines().filter_map(pause).collect();
    pauses.sort_by(f64::total_cmp);
    assert_eq!(pauses.len(), rounds as usize);
    println!(
        "{rounds} take-overs with {entries} flows and {entries} connections: {frames} frames, none lost; \
         pause: median {} ms, longest {} ms; {} pauses were given up and tried again",
        pauses[pauses.len() / 2],
        pauses[pauses.len() - 1],
        log.matches("so forwarding goes on here").count()
    );
}

#[test]
fn a_translated_connection_goes_on_and_the_host_does_not_hear_the_nic() {
    use std::io::{Read, Write};

    let mut switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    let [inside, outside] = [1, 2].map(|number| switch.add_host(number, "br0"));
    outside.sh(&format!("ip neighbour add 10.0.0.200 lladdr {} dev eth0", inside.mac));
    switch.add_flows(
        "br0",
        &[
            "arp,actions=flood",
            "ip,actions=ct(nat,table=1)",
            "table=1,ip,ct_state=+trk+est,actions=flood",
            "table=1,tcp,tcp_flags=+syn,in_port=1,ct_state=+trk+new,actions=ct(commit,nat(src=10.0.0.200:3000-9000,random)),2",
        ],
    );
    let listener = outside.enter(|| std::net::TcpListener::bind("0.0.0.0:80")).unwrap();
    let mut client = inside.enter(|| std::net::TcpStream::connect("10.0.0.2:80")).unwrap();
    let mut server = listener.accept().unwrap().0;
    client.set_read_timeout(Some(e2e::PATIENCE)).unwrap();
    let ear = switch.namespace().enter(|| UdpSocket::bind("0.0.0.0:4000")).unwrap();
    let shouter = inside.enter(|| UdpSocket::bind("10.0.0.1:0")).unwrap();
    shouter.set_broadcast(true).unwrap();
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stopper = SetOnDrop(&stop);
        scope.spawn(|| {
            while !stop.load(Relaxed) {
                shouter.send_to(b"x", "255.255.255.255:4000").unwrap();
                thread::sleep(Duration::from_millis(1));
            }
        });
        for round in 0..2 {
            switch.take_over();
            let mut received = vec![0; 30_000];
            server.write_all(&[round; 30_000]).unwrap();
            client.read_exact(&mut received).unwrap();
            assert!(received == [round; 30_000]);
        }
    });
    ear.set_nonblocking(true).unwrap();
    assert!(ear.recv(&mut [0]).is_err(), "the host's stack heard a member");
}
