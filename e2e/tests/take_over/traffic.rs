//! Take-overs under traffic.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use e2e::{Host, SetOnDrop, Stream, Switch, TEST_ETHERTYPE, under_traffic, wait_for};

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

fn use_connection(socket: &UdpSocket, number: u32) {
    socket.send_to(b"x", format!("10.9.{}.1:{}", number / 50_000, 1 + number % 50_000)).unwrap();
}

/// Adds as many flows as translated connections, and gives the socket that those are from.
fn fill_tables(switch: &Switch, host: &Host, count: u32) -> UdpSocket {
    switch.vsctl("-- --id=@d create datapath datapath_version=0 -- set Open_vSwitch . datapaths:netdev=@d");
    switch.vsctl("add-zone-tp netdev zone=1 udp_first=36000 udp_single=36000");
    let flow = |n: u32| format!("table=1,udp,nw_src=10.8.{}.0,tp_dst={},actions=drop", n / 50_000, n % 50_000);
    let mut flows: Vec<String> = (0..count).map(flow).collect();
    flows.push("udp,nw_dst=10.9.0.0/16,actions=ct(commit,zone=1,nat(src=10.7.0.1))".into());
    switch.add_flows("br0", &flows.iter().map(String::as_str).collect::<Vec<_>>());
    host.sh("ip neighbour add 10.0.0.250 lladdr 02:00:00:00:00:fa dev eth0; ip route add 10.9.0.0/16 via 10.0.0.250");
    let socket = host.enter(|| UdpSocket::bind("0.0.0.0:4000")).unwrap();
    for n in 0..count {
        use_connection(&socket, n);
        // So many fit the port's ring.
        if (n + 1) % 400 == 0 || n + 1 == count {
            wait_for("the connections", || connections(switch) == n + 1);
        }
    }
    socket
}

/// What a leak would add to.
pub fn holdings(switch: &Switch) -> (usize, BTreeSet<String>, String) {
    let pid = switch.pid().to_string();
    let links = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let files = switch.dir().read_dir().unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    let kernel = "ip -details link | grep -o 'promiscuity [0-9]*'; grep -c ' 0003 ' /proc/net/packet
                  nft list ruleset | wc -l; tc qdisc | wc -l";
    (links.count(), files.map(|name| name.replace(&pid, "PID")).collect(), switch.sh(kernel))
}

#[test]
fn take_overs_in_a_row_lose_nothing_and_leak_nothing() {
    let (rounds, entries) = (setting("TURNOUT_TAKE_OVERS", 3), setting("TURNOUT_TAKE_OVER_ENTRIES", 1000));
    let mut switch = Switch::start();
    let (hosts, streams) = every_kind_of_port(&switch);
    let client = switch.add_host(7, "br0");
    let (socket, flooded, stop) = (fill_tables(&switch, &client, entries), hosts[2].tap(), AtomicBool::new(false));
    let keep_connections_busy = || {
        for number in (0..entries).cycle().take_while(|_| !stop.load(Relaxed)) {
            use_connection(&socket, number);
            if number % 50 == 0 {
                thread::sleep(Duration::from_millis(5));
            }
        }
    };
    let mut memory = Vec::new();
    let mut take_over = |switch: &mut Switch| {
        switch.take_over();
        memory.push(switch.sh(&format!("awk '/VmRSS/ {{ printf \"%d\", $2 / 1024 }}' /proc/{}/status", switch.pid())));
    };
    let (frames, delay) = thread::scope(|scope| {
        let _stopper = SetOnDrop(&stop);
        scope.spawn(keep_connections_busy);
        under_traffic(&streams, || {
            take_over(&mut switch);
            let before = holdings(&switch);
            (1..rounds).for_each(|_| take_over(&mut switch));
            wait_for(&format!("the daemon to hold no more than {before:?}"), || {
                let after = holdings(&switch);
                after.0 <= before.0 && (&after.1, &after.2) == (&before.1, &before.2)
            });
        })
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
        "{rounds} take-overs with {entries} flows and {entries} connections: {frames} frames, none lost\n\
         pause: median {} ms, longest {} ms; {} were given up and tried again\n\
         longest delay of a frame: {delay:.1?}\n\
         resident: {} MiB after the first, {} MiB after the last",
        pauses[pauses.len() / 2],
        pauses[pauses.len() - 1],
        log.matches("so forwarding goes on here").count(),
        memory[0],
        memory[memory.len() - 1],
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
