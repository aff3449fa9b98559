//! Traffic while flows, ports, the controller and the database all change. `scripts/soak` runs it for ten minutes.
//! For a last quarter of that time, one daemon after another takes over.
//!
//! Every frame names the one host that may receive it, and every host checks each frame that it gets.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use e2e::{Host, PATIENCE, RawSocket, Switch, hex, wait_for, wait_for_value};

/// UDP destination ports, which choose a frame's flow.
const STEADY: u16 = 1;
const MOVING: u16 = 2;
const DENIED: u16 = 3;
const FLAKY: u16 = 4;
const PUNTED: u16 = 5;
const FLOWS: &[&str] = &[
    "priority=0,actions=output:4",
    "priority=10,udp,tp_dst=1,actions=resubmit(,1)",
    "table=1,priority=0,actions=output:2",
    "priority=10,udp,tp_dst=3,actions=drop",
    "priority=10,udp,tp_dst=4,actions=output:5",
    "priority=10,udp,tp_dst=5,actions=controller",
];
/// Host 1 sends, 2 gets the steady stream, and 5 comes and goes. Host 4 gets only what falls through the flows.
const NOBODY: u8 = 0;
const PAYLOAD: usize = 42;
const BURST: u32 = 32;
const TRAFFIC_PAUSE: Duration = Duration::from_millis(20);
const CHURN_PAUSE: Duration = Duration::from_millis(200);
/// How much the daemon's heap may grow between the second quarter of the run and the last.
const MAX_GROWTH_KB: u64 = 1024;
/// The caches and the allocator are still filling in a run shorter than this, which is allowed more.
const WARM_UP: Duration = Duration::from_secs(120);
const MAX_WARM_UP_GROWTH_KB: u64 = 8192;
/// The tools' and the controller's connections and the two changing ports, which a sample may or may not catch.
const PASSING_DESCRIPTORS: u64 = 12;

fn frame(flow: u16, host: u8, serial: u32) -> Vec<u8> {
    let source = serial.wrapping_mul(0x9e37_79b9) >> 16;
    hex(&format!(
        "0200000000fe 020000000001 0800 4500002e 00000000 40110000 0a01{source:04x} 0a0000fe
         {source:04x} {flow:04x} 001a 0000 {host:02x} {flow:04x} {serial:08x} 0000000000000000000000"
    ))
}

/// The flow of a frame that `host` received, which must be one that was meant for it, unchanged.
fn check(received: &[u8], host: u8) -> u16 {
    let flow = u16::from_be_bytes(received[PAYLOAD + 1..][..2].try_into().unwrap());
    let serial = u32::from_be_bytes(received[PAYLOAD + 3..][..4].try_into().unwrap());
    assert_eq!(received, frame(flow, host, serial), "host {host} got a frame that was not meant for it");
    flow
}

/// Repeats `step` on a thread until `stop` is set. The thread returns its number of rounds.
fn repeat<'s>(
    scope: &'s Scope<'s, '_>,
    stop: &'s AtomicBool,
    pause: Duration,
    mut step: impl FnMut(u32) + Send + 's,
) -> ScopedJoinHandle<'s, u32> {
    scope.spawn(move || {
        let mut rounds = 0;
        while !stop.load(Relaxed) {
            step(rounds);
            rounds += 1;
            thread::sleep(pause);
        }
        rounds
    })
}

struct Soak<'a> {
    switch: &'a Switch,
    sender: RawSocket,
    /// Frames received, by flow.
    arrived: [AtomicU32; 6],
}

impl Soak<'_> {
    fn listen(&self, tap: &RawSocket, host: u8) {
        while let Some(received) = tap.receive(Duration::from_millis(5)) {
            self.arrived[usize::from(check(&received, host))].fetch_add(1, Relaxed);
        }
    }

    /// Sends a burst, all of which must arrive, once.
    fn deliver(&self, flow: u16, host: u8, round: u32) {
        let (arrived, expected) = (&self.arrived[usize::from(flow)], (round + 1) * BURST);
        (round * BURST..expected).for_each(|serial| self.sender.send(&frame(flow, host, serial)));
        wait_for(&format!("burst {round} of flow {flow}"), || arrived.load(Relaxed) >= expected);
        assert_eq!(arrived.load(Relaxed), expected, "flow {flow} was duplicated");
    }

    fn traffic(&self, round: u32) {
        for (flow, host) in [(DENIED, NOBODY), (FLAKY, 5), (PUNTED, NOBODY)] {
            self.sender.send(&frame(flow, host, round));
        }
        self.deliver(STEADY, 2, round);
    }

    /// Replaces flows under the steady stream, and moves one, which must hold for the very next frame.
    fn churn_flows(&self, round: u32) {
        let (cookie, host) = (1 + round % 2, if round.is_multiple_of(2) { 2 } else { 3 });
        let mut changes = vec![
            format!("delete table=1,cookie={cookie}/-1"),
            format!("add priority=10,udp,tp_dst={MOVING},actions=output:{host}"),
        ];
        changes.extend((0..100).map(|index| {
            let (subnet, length, timeout) = ((round * 7 + index) % 256, 24 + index % 5, index % 3);
            format!(
                "add table=1,cookie={cookie},priority={length},hard_timeout={timeout},ip,nw_src=10.1.{subnet}.0/{length},\
                 actions=load:{round}->reg0,output:2"
            )
        }));
        self.switch.add_flows("br0", &changes.iter().map(String::as_str).collect::<Vec<_>>());
        self.deliver(MOVING, host, round);
    }

    /// Unplugs or removes host 5's port and brings it back, beside an internal port whose name is always new.
    fn churn_ports(&self, flaky: &Host, round: u32) {
        if round.is_multiple_of(2) {
            flaky.unplug();
            flaky.plug();
        } else {
            self.switch.vsctl(&format!("del-port p5 -- add-port br0 t{round} -- set interface t{round} type=internal"));
            self.switch.vsctl(&format!("del-port t{round} -- add-port br0 p5 -- set interface p5 ofport_request=5"));
        }
        check(&flaky.tap().receive(PATIENCE).expect("traffic on the port that came back"), 5);
    }

    fn transact(&self, round: u32) {
        self.switch.vsctl(&format!(
            "set bridge br0 external_ids:round={round} -- set interface p2 external_ids:round={round} \
             -- --all destroy queue -- create queue external_ids:round={round}"
        ));
        assert_eq!(self.switch.get("bridge br0 external_ids:round"), round.to_string());
    }
}

/// Takes the switch's call, waits for a packet-in, and hangs up in the middle of a message.
fn flap(listener: &TcpListener) {
    const PACKET_IN: u8 = 10;
    // The call may be from a daemon that has handed over since.
    wait_for("the switch to call", || {
        let mut stream = wait_for_value("a call", || listener.accept().ok()).0;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut talk = || {
            stream.write_all(&hex("04 00 0008 00000001"))?;
            let mut header = [0; 8];
            while header[1] != PACKET_IN {
                stream.read_exact(&mut header)?;
                stream.read_exact(&mut vec![0; usize::from(u16::from_be_bytes([header[2], header[3]])) - 8])?;
            }
            stream.write_all(&hex("04 0e 0100 00000002 0000"))
        };
        talk().is_ok()
    });
}

fn descriptors(process: &Path) -> Option<u64> {
    Some(process.join("fd").read_dir().ok()?.count() as u64)
}

/// `None` once the daemon has died, which the other threads report.
fn heap_kb(process: &Path) -> Option<u64> {
    let status = std::fs::read_to_string(process.join("status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
    line.split_whitespace().next()?.parse().ok()
}

/// The median of each quarter of the samples.
fn quarters(samples: &[u64]) -> Vec<u64> {
    let median = |quarter: &[u64]| {
        let mut sorted = quarter.to_vec();
        sorted.sort_unstable();
        sorted[sorted.len() / 2]
    };
    samples.chunks(samples.len() / 4).map(median).collect()
}

#[test]
fn churn_leaks_nothing_and_misdirects_nothing() {
    const SAMPLES: u32 = 40;
    let length = Duration::from_secs(std::env::var("TURNOUT_SOAK_SECONDS").map_or(10, |text| text.parse().unwrap()));
    let mut switch = Switch::start();
    let process = Path::new("/proc").join(switch.daemon().id().to_string());
    switch.add_bridge("br0", "fail_mode=secure");
    let hosts = [1, 2, 3, 4, 5].map(|number| switch.add_host(number, "br0"));
    let listener = switch.namespace().enter(|| TcpListener::bind("127.0.0.1:6653")).unwrap();
    listener.set_nonblocking(true).unwrap();
    switch.vsctl("set-controller br0 tcp:127.0.0.1:6653");
    switch.vsctl("set controller br0 connection_mode=out-of-band max_backoff=1000");
    switch.add_flows("br0", FLOWS);

    // Traffic outlasts the churn, which waits for it, and the hosts listen longest.
    let [churn, traffic, listeners] = [(); 3].map(|()| AtomicBool::new(false));
    let soak = &Soak { switch: &switch, sender: hosts[0].tap(), arrived: Default::default() };
    let (mut heap, mut open) = (Vec::new(), Vec::new());
    // A take-over cuts the tools' connections, so it comes between two of their rounds.
    let (tools, mut successor, mut take_overs) = (RwLock::new(()), None, 0);
    let undisturbed = |step: &dyn Fn()| {
        let _turn = tools.read();
        step();
    };
    thread::scope(|scope| {
        let ears = [1, 2, 3, 4].map(|host| {
            let tap = hosts[usize::from(host) - 1].tap();
            repeat(scope, &listeners, TRAFFIC_PAUSE, move |_| soak.listen(&tap, host))
        });
        let stream = repeat(scope, &traffic, TRAFFIC_PAUSE, |round| soak.traffic(round));
        let changes = [
            repeat(scope, &churn, CHURN_PAUSE, |round| undisturbed(&|| soak.churn_flows(round))),
            repeat(scope, &churn, CHURN_PAUSE, |round| undisturbed(&|| soak.churn_ports(&hosts[4], round))),
            repeat(scope, &churn, CHURN_PAUSE, |_| undisturbed(&|| flap(&listener))),
            repeat(scope, &churn, CHURN_PAUSE, |round| undisturbed(&|| soak.transact(round))),
        ];
        let start = Instant::now();
        for sample in 1..=SAMPLES {
            if ears.iter().chain([&stream]).chain(&changes).any(ScopedJoinHandle::is_finished) {
                break;
            }
            thread::sleep((length * sample / SAMPLES).saturating_sub(start.elapsed()));
            heap.extend(heap_kb(&process));
            open.extend(descriptors(&process));
        }
        let start = Instant::now();
        while start.elapsed() < length / 4 && !changes.iter().any(ScopedJoinHandle::is_finished) {
            let turn = tools.write();
            let relieved = catch_unwind(AssertUnwindSafe(|| switch.relieve()));
            (successor, take_overs) = (relieved.ok(), take_overs + 1);
            drop(turn);
            if successor.is_none() {
                break;
            }
            thread::sleep(5 * CHURN_PAUSE);
        }
        churn.store(true, Relaxed);
        let changes = changes.map(ScopedJoinHandle::join);
        traffic.store(true, Relaxed);
        let stream = stream.join();
        listeners.store(true, Relaxed);
        let [flows, ports, flaps, transactions] = changes.map(Result::unwrap);
        println!(
            "{length:?}: {} frames, {flows} flow bundles, {ports} port changes, {flaps} controller flaps, \
             {transactions} database rounds, {take_overs} take-overs",
            (stream.unwrap() + flows) * BURST
        );
    });

    assert!(successor.is_some(), "a take-over failed");
    let (heap, open) = (quarters(&heap), quarters(&open));
    println!("by quarter: heap {heap:?} KB, descriptors {open:?}");
    let allowed = if length < WARM_UP { MAX_WARM_UP_GROWTH_KB } else { MAX_GROWTH_KB };
    assert!(heap[3] <= heap[1] + allowed, "memory grew");
    assert!(open[3] <= open[1] + PASSING_DESCRIPTORS, "descriptors leaked");
}
