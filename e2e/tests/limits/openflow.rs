//! Clients of a bridge's OpenFlow socket, speaking OpenFlow 1.4.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use e2e::{PATIENCE, Switch, hex, wait_for, wait_for_value};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrIn, sockopt};

use crate::{assert_closed, assert_still_serves, capped, connect};

const HELLO: u8 = 0;
const ERROR: u8 = 1;
const ECHO_REQUEST: u8 = 2;
const EXPERIMENTER: u8 = 4;
const SET_CONFIG: u8 = 9;
const PACKET_OUT: u8 = 13;
const FLOW_MOD: u8 = 14;
const GROUP_MOD: u8 = 15;
const MULTIPART_REQUEST: u8 = 18;
const MULTIPART_REPLY: u8 = 19;
const BARRIER_REQUEST: u8 = 20;
const BARRIER_REPLY: u8 = 21;
const BUNDLE_CONTROL: u8 = 33;
const BUNDLE_ADD: u8 = 34;
/// The types and codes of errors.
const TABLE_FULL: [u8; 4] = [0, 5, 0, 1];
const OUT_OF_GROUPS: [u8; 4] = [0, 6, 0, 3];
const BUFFER_OVERFLOW: [u8; 4] = [0, 1, 0, 13];
const MESSAGES_TOO_MANY: [u8; 4] = [0, 17, 0, 12];

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    let length = u16::try_from(8 + body.len()).unwrap().to_be_bytes();
    [&[5, kind], &length, &[0; 4][..], body].concat()
}

fn session(switch: &Switch) -> UnixStream {
    session_with(switch, "br0")
}

fn session_with(switch: &Switch, bridge: &str) -> UnixStream {
    let mut stream = connect(switch, &format!("{bridge}.mgmt"));
    stream.write_all(&message(HELLO, &[])).unwrap();
    stream
}

/// The next message's type and body.
fn receive(stream: &mut impl Read) -> (u8, Vec<u8>) {
    let mut header = [0; 8];
    stream.read_exact(&mut header).unwrap();
    let mut body = vec![0; usize::from(u16::from_be_bytes([header[2], header[3]])) - 8];
    stream.read_exact(&mut body).unwrap();
    (header[1], body)
}

/// Sends requests, and gives the type and code of each error that they meet.
fn errors(mut stream: &UnixStream, requests: &[u8]) -> Vec<[u8; 4]> {
    std::thread::scope(|scope| {
        scope.spawn(move || stream.write_all(&[requests, &message(BARRIER_REQUEST, &[])].concat()).unwrap());
        let mut errors = Vec::new();
        loop {
            let (kind, body) = receive(&mut stream);
            match kind {
                ERROR => errors.push(*body.first_chunk().unwrap()),
                BARRIER_REPLY => return errors,
                _ => {}
            }
        }
    })
}

#[test]
fn the_quietest_session_makes_way_for_the_257th() {
    let switch = capped(128);
    let mut first = connect(&switch, "br0.mgmt");
    let _others: Vec<_> = (0..256).map(|_| session(&switch)).collect();
    assert_closed(&mut first);
    assert_still_serves(&switch);
}

#[test]
fn sessions_that_never_read_are_made_to_wait() {
    let switch = capped(256);
    let echo = message(ECHO_REQUEST, &[0; 60_000]);
    let flood = |mut stream: UnixStream| {
        stream.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        assert!((0..1000).any(|_| stream.write_all(&echo).is_err()), "60 MB of replies are held");
        stream
    };
    let _stuck: Vec<_> = std::thread::scope(|scope| {
        let floods: Vec<_> = (0..32).map(|_| scope.spawn(|| flood(session(&switch)))).collect();
        floods.into_iter().map(|flood| flood.join().unwrap()).collect()
    });
    assert_still_serves(&switch);
}

#[test]
fn a_multipart_request_that_never_ends_is_refused() {
    let switch = capped(64);
    // Table features, with OFPMPF_REQ_MORE: parts that together outgrow the memory.
    let table = [hex("000c 0001 00000000  ea60"), vec![0; 62], hex("fffe ea20"), vec![0; 59_932]].concat();
    assert!(errors(&session(&switch), &message(MULTIPART_REQUEST, &table).repeat(1200)).contains(&BUFFER_OVERFLOW));
    assert_still_serves(&switch);
}

#[test]
fn endless_bundles_share_one_budget() {
    let packet_out = message(PACKET_OUT, &[hex("ffffffff fffffffd 0000 000000000000"), vec![0; 60_000]].concat());
    let add = "0000000000000000 0000000000000000 00 00 0000 0000 0001 ffffffff ffffffff ffffffff 0000 0000";
    let flow_mod = message(FLOW_MOD, &hex(&format!("{add} 0001 0004 00000000")));
    for request in [packet_out, flow_mod] {
        let switch = capped(64);
        switch.vsctl("set Open_vSwitch . other_config:bundle-idle-timeout=600");
        let part = message(BUNDLE_ADD, &[hex("00000001 0000 0000"), request].concat());
        let (sessions, batch) = ([(); 8].map(|()| session(&switch)), part.repeat(250_000 / part.len()));
        // Without a common limit, the daemon runs out of memory before this ends.
        let refusal = sessions.iter().cycle().find_map(|session| errors(session, &batch).pop());
        assert_eq!(refusal, Some(MESSAGES_TOO_MANY));
        // The bundle that outgrew the memory has lost its requests, so it must not commit the rest.
        let commit = message(BUNDLE_CONTROL, &hex("00000001 0004 0000"));
        let overflowed = sessions.iter().find(|session| !errors(session, &part).is_empty()).unwrap();
        assert_eq!(errors(overflowed, &commit), [MESSAGES_TOO_MANY]);
        assert_still_serves(&switch);
    }
}

/// A flow-mod for the flows with this metadata, or for all, whose actions are this many outputs.
fn flow_mod(command: u8, metadata: Option<u64>, outputs: usize) -> Vec<u8> {
    let head = format!("{} 00 {command:02x} 0000 0000 0001 ffffffff ffffffff ffffffff 0000 0000", "00".repeat(16));
    let matching = metadata.map_or("0001 0004 00000000".into(), |value| format!("0001 0010 80000408 {value:016x}"));
    let actions = hex("0000 0010 00000001 0000 000000000000").repeat(outputs);
    message(FLOW_MOD, &[hex(&format!("{head} {matching} 0004 {:04x} 00000000", 8 + actions.len())), actions].concat())
}

/// Sends requests a hundred at a time until one is refused, and gives the refusal.
fn fill(stream: &UnixStream, request: impl Fn(u64) -> Vec<u8>) -> [u8; 4] {
    let batch = |at| (at..at + 100).flat_map(&request).collect::<Vec<_>>();
    (0..).step_by(100).find_map(|at| errors(stream, &batch(at)).pop()).unwrap()
}

fn flow_count(switch: &Switch, bridge: &str) -> usize {
    switch.ofctl(&format!("dump-aggregate {bridge}")).trim().rsplit('=').next().unwrap().parse().unwrap()
}

#[test]
fn all_bridges_flows_share_one_budget_and_those_accepted_start_again() {
    let mut switch = capped(96);
    switch.vsctl("set bridge br0 other_config:persist-flows=true");
    switch.add_bridge("br1", "fail_mode=secure");
    let sessions = ["br0", "br1"].map(|bridge| session_with(&switch, bridge));
    for stream in &sessions {
        assert_eq!(fill(stream, |number| flow_mod(0, Some(number), 20)), TABLE_FULL);
    }
    let accepted = flow_count(&switch, "br0");
    assert!(accepted > 30_000 && flow_count(&switch, "br1") < 100, "{accepted}");
    assert!(switch.appctl("problems/show").contains("no room for more flows"));
    // A flow can be replaced by one of its size, but none can grow, alone or with the others.
    assert!(errors(&sessions[0], &flow_mod(0, Some(1), 20)).is_empty());
    for request in [flow_mod(0, Some(1), 4000), flow_mod(1, Some(1), 4000), flow_mod(1, None, 4000)] {
        assert_eq!(errors(&sessions[0], &request), [TABLE_FULL]);
    }
    switch.stop();
    switch.launch();
    assert_eq!(flow_count(&switch, "br0"), accepted);
    assert_eq!(switch.appctl("bridge/dump-flows br0").lines().count(), accepted);

    // In less memory some are refused, and the file is kept.
    let mut smaller = Switch::builder().sandbox().memory_cap(64 * crate::MIB).prepare();
    for name in ["conf.db", "br0.flows"] {
        std::fs::copy(switch.dir().join(name), smaller.dir().join(name)).unwrap();
    }
    smaller.launch();
    let (restored, problems) = (flow_count(&smaller, "br0"), smaller.appctl("problems/show"));
    let refusal = format!("has {} flows, groups or meters that were not restored", accepted - restored);
    assert!(restored > 10_000 && problems.contains(&refusal), "{restored}: {problems}");
    let contents = |switch: &Switch, name| std::fs::read(switch.dir().join(name)).ok();
    wait_for("the kept file", || contents(&smaller, "br0.flows.unused-1") == contents(&switch, "br0.flows"));
    drop(smaller);

    switch.ofctl("del-flows br0");
    wait_for("room for a flow", || errors(&session_with(&switch, "br1"), &flow_mod(0, None, 4000)).is_empty());
}

#[test]
fn groups_are_refused_by_the_size_of_their_buckets() {
    let switch = capped(64);
    let buckets = hex("0020 0000 ffffffff ffffffff 00000000  0000 0010 00000001 0000 000000000000").repeat(200);
    let add = |id| message(GROUP_MOD, &[hex(&format!("0000 00 00 {id:08x}")), buckets.clone()].concat());
    assert_eq!(fill(&session(&switch), add), OUT_OF_GROUPS);
    assert_still_serves(&switch);
}

#[test]
fn readers_that_stop_in_a_dump_make_way_for_one_that_reads() {
    let switch = capped(64);
    let flows: Vec<u8> = (0..20_000).flat_map(|number| flow_mod(0, Some(number), 20)).collect();
    assert!(errors(&session(&switch), &flows).is_empty());
    let all = hex(&format!("0001 0000 00000000 ff000000 ffffffff ffffffff {} 0001 0004 00000000", "00".repeat(20)));
    let mut stuck = Vec::new();
    while !switch.log().contains("for want of memory") {
        let mut stream = session(&switch);
        stream.write_all(&message(MULTIPART_REQUEST, &all)).unwrap();
        stream.read_exact(&mut [0; 24]).unwrap();
        stuck.push(stream);
    }
    let dump = || errors(&session(&switch), &message(MULTIPART_REQUEST, &all));
    wait_for("a whole dump", || dump().is_empty());
}

#[test]
fn a_packet_in_that_fits_no_message_is_dropped_with_a_warning() {
    let switch = capped(128);
    let mut stream = session(&switch);
    // Asks for packet-ins, as NXT_PACKET_IN2.
    let settings = [message(SET_CONFIG, &hex("0000 ffff")), message(EXPERIMENTER, &hex("00002320 00000010 00000002"))];
    assert!(errors(&stream, &settings.concat()).is_empty());
    // A continuation carries the stack, which these flows nearly fill.
    let pushes = format!("table=1,actions={}", ["push:xxreg0"; 60].join(","));
    let pause = format!("actions={},controller(pause),2", ["resubmit(,1)"; 60].join(","));
    switch.add_flows("br0", &[&pushes, &format!("in_port=1,{pause}"), "in_port=2,actions=controller(userdata=ab.cd)"]);
    for port in [1, 2] {
        switch.ofctl(&format!("packet-out br0 {port} table ffffffffffff02000000000188b5"));
    }
    let (kind, body) = receive(&mut stream);
    assert!(kind == EXPERIMENTER && body.windows(2).any(|bytes| bytes == [0xab, 0xcd]));
    wait_for("the warning", || switch.log().contains("dropping a packet-in"));
}

#[test]
fn a_slow_reader_gets_all_of_a_long_dump_and_holds_nobody_up() {
    const FLOWS: u64 = 100_000;
    let switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    switch.vsctl("set-controller br0 ptcp:6653:127.0.0.1 -- set controller br0 inactivity_probe=0");
    let add = |id: u64| {
        let rest = "0000000000000000 00 00 0000 0000 0001 ffffffff ffffffff ffffffff 0000 0000";
        message(FLOW_MOD, &hex(&format!("{id:016x} {rest} 0001 0010 80000408 {id:016x}")))
    };
    assert!(errors(&session(&switch), &(0..FLOWS).flat_map(add).collect::<Vec<_>>()).is_empty());

    // With buffers of one page at both ends, nearly every write is short.
    switch.namespace().sh("sysctl -qw net.ipv4.tcp_wmem='4096 4096 4096' && ip link set lo mtu 1500");
    let connect = || {
        let socket = socket::socket(AddressFamily::Inet, SockType::Stream, SockFlag::SOCK_CLOEXEC, None).unwrap();
        socket::setsockopt(&socket, sockopt::RcvBuf, &4096).unwrap();
        let address = SockaddrIn::from(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 6653));
        socket::connect(socket.as_raw_fd(), &address).ok().map(|()| TcpStream::from(socket))
    };
    let mut stream = wait_for_value("the listener", || switch.namespace().enter(connect));
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let all = hex(&format!("0001 0000 00000000 ff000000 ffffffff ffffffff {} 0001 0004 00000000", "00".repeat(20)));
    let requests = [message(HELLO, &[]), message(MULTIPART_REQUEST, &all), message(BARRIER_REQUEST, &[])];
    stream.write_all(&requests.concat()).unwrap();

    let mut start = vec![0; 100_000];
    start.chunks_mut(7).for_each(|few| stream.read_exact(few).unwrap());
    assert_still_serves(&switch);
    switch.ofctl("del-flows br0");

    let (mut stream, mut cookies, mut more) = (start.chain(stream), Vec::new(), true);
    assert_eq!(receive(&mut stream).0, HELLO);
    while more {
        let (kind, body) = receive(&mut stream);
        assert_eq!(kind, MULTIPART_REPLY);
        more = body[3] & 1 != 0;
        let mut entries = &body[8..];
        while let Some(length) = entries.first_chunk().map(|bytes| usize::from(u16::from_be_bytes(*bytes))) {
            cookies.push(u64::from_be_bytes(*entries[24..].first_chunk().unwrap()));
            entries = &entries[length..];
        }
    }
    assert!(cookies.into_iter().eq(0..FLOWS));
    assert_eq!(receive(&mut stream).0, BARRIER_REPLY);
}
