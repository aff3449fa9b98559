//! Packets, ports and a slow path for this crate's tests.

// Frames are made in an arena, as a driver makes them.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use packet::protocol::ip_protocol::{ICMP, TCP, UDP};
use packet::{FlowKey, Offload, checksum, put16};
use parking_lot::Mutex;

use crate::waker::Waker;
use crate::*;

pub const MACS: [u8; 12] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];

/// A frame with correct checksums. `transport` has a zero checksum field.
pub fn ip(from: &str, to: &str, protocol: u8, transport: &[u8]) -> Vec<u8> {
    let octets = |text: &str| match text.parse().unwrap() {
        std::net::IpAddr::V4(address) => address.octets().to_vec(),
        std::net::IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (addresses, mut transport) = ([octets(from), octets(to)].concat(), transport.to_vec());
    let pseudo = if protocol == ICMP { 0 } else { checksum::pseudo_header(&addresses, protocol, transport.len()) };
    let sum = checksum::finish(checksum::add(pseudo, &transport));
    put16(
        &mut transport,
        if protocol == TCP {
            16
        } else if protocol == UDP {
            6
        } else {
            2
        },
        sum,
    );
    let header = match addresses.len() {
        8 => vec![8, 0, 0x45, 0, 0, 0, 0, 7, 0, 0, 64, protocol, 0, 0],
        _ => vec![0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, protocol, 64],
    };
    let mut frame = [&MACS[..], &header, &addresses, &transport].concat();
    packet::rewrite::set_ip_length(&mut frame, 14).unwrap();
    frame
}

fn between(from: &str, to: &str, protocol: u8, rest: &[u8]) -> Vec<u8> {
    let (from, to): (SocketAddr, SocketAddr) = (from.parse().unwrap(), to.parse().unwrap());
    let transport = [&from.port().to_be_bytes()[..], &to.port().to_be_bytes(), rest].concat();
    ip(&from.ip().to_string(), &to.ip().to_string(), protocol, &transport)
}

pub fn udp(from: &str, to: &str, data: &[u8]) -> Vec<u8> {
    between(from, to, UDP, &[&u16::try_from(8 + data.len()).unwrap().to_be_bytes()[..], &[0, 0], data].concat())
}

pub fn tcp(from: &str, to: &str, flags: u16, sequence: u32, acknowledgement: u32, data: &[u8]) -> Vec<u8> {
    let numbers = [sequence.to_be_bytes(), acknowledgement.to_be_bytes()].concat();
    between(from, to, TCP, &[&numbers[..], &(0x5000 | flags).to_be_bytes(), &[0x20, 0, 0, 0, 0, 0], data].concat())
}

type Frames = Arc<Mutex<Vec<(Vec<u8>, Offload)>>>;

#[derive(Default)]
pub struct Wire {
    input: Frames,
    output: Frames,
    takes_offloads: bool,
}

/// What became of a burst's buffers, to hold every test to the rules for claims in `port.rs`.
#[derive(Default)]
struct Ledger {
    /// Each pick of a port that takes buffers.
    taken: Vec<u32>,
    shared: bool,
}

thread_local!(static LEDGER: RefCell<Ledger> = RefCell::default());

struct Receiver(Frames, Arena, Waker);
struct Sender(Frames, bool);

impl Port for Wire {
    fn kind(&self) -> &'static str {
        "test"
    }

    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        Ok(vec![Box::new(Receiver(self.input.clone(), Arena::default(), Waker::new()?))])
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        Ok(Box::new(Sender(self.output.clone(), self.takes_offloads)))
    }
}

impl RxQueue for Receiver {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        LEDGER.take();
        let mut input = self.0.lock();
        let count = input.len().min(BURST);
        for (bytes, offload) in input.drain(..count) {
            // SAFETY: the arena is reset only in `release`.
            let mut frame = unsafe { self.1.allocate(bytes.len(), 64) }.unwrap();
            frame.bytes_mut().copy_from_slice(&bytes);
            frame.offload = offload;
            frames.push(frame);
        }
    }

    fn share(&mut self, _: &[Frame]) {
        LEDGER
            .with_borrow_mut(|ledger| assert!(ledger.taken.is_empty() && !std::mem::replace(&mut ledger.shared, true)));
    }

    fn release(&mut self, frames: &[Frame]) {
        let (Ledger { taken, shared }, mut spent) = (LEDGER.take(), vec![0; frames.len()]);
        taken.into_iter().filter(|&pick| (pick as usize) < frames.len()).for_each(|pick| spent[pick as usize] += 1);
        assert_eq!(frames.iter().map(Frame::claims).collect::<Vec<_>>(), spent);
        assert!(shared || spent.iter().all(|&references| references <= 1));
        self.1.reset();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.2.as_fd())
    }
}

impl TxQueue for Sender {
    fn send(&mut self, frames: &[Frame], picks: &[u32], _: &mut Refused<'_>) {
        let sent =
            picks.iter().map(|&pick| &frames[pick as usize]).map(|frame| (frame.bytes().to_vec(), frame.offload));
        self.0.lock().extend(sent);
        if self.takes_buffers() {
            LEDGER.with_borrow_mut(|ledger| ledger.taken.extend(picks));
        }
    }

    fn takes_buffers(&self) -> bool {
        !self.1
    }

    fn offloads(&self) -> packet::Offloads {
        if self.1 { packet::Offloads::ALL } else { packet::Offloads::NONE }
    }
}

struct Decide<F>(F);

impl<F: Fn(&FlowKey, &mut Translation) + Send + Sync> SlowPath for Decide<F> {
    fn translate(&self, upcall: &Upcall<'_>, out: &mut Translation) {
        self.0(upcall.key, out);
    }
}

/// A datapath with ports 1 to 3, of which the last takes offloads and the others take buffers.
pub struct Rig {
    pub datapath: Datapath,
    wires: Vec<Arc<Wire>>,
}

impl Rig {
    /// Decides on the whole key.
    pub fn new(decide: impl Fn(&FlowKey) -> Vec<Action> + Send + Sync + 'static) -> Self {
        Self::translating(move |key, out| {
            out.actions = decide(key);
            packet::KeyField::ALL.iter().for_each(|&field| out.mask.cover(field));
        })
    }

    pub fn translating(decide: impl Fn(&FlowKey, &mut Translation) + Send + Sync + 'static) -> Self {
        let datapath = Datapath::new(Clock::new()).unwrap();
        datapath.clock().stop();
        datapath.set_slow_path(Arc::new(Decide(decide)));
        let wires: Vec<_> =
            (1..=3).map(|port| Arc::new(Wire { takes_offloads: port == 3, ..Wire::default() })).collect();
        for wire in &wires {
            datapath.add_port("wire", wire.clone(), PortSettings::default()).unwrap();
        }
        Self { datapath, wires }
    }

    /// Gives every packet these actions.
    pub fn with(actions: Vec<Action>) -> Self {
        Self::new(move |_| actions.clone())
    }

    pub fn send_all(&self, port: u32, frames: impl IntoIterator<Item = (Vec<u8>, Offload)>) {
        self.wires[port as usize - 1].input.lock().extend(frames);
        self.datapath.poll_port(PortId(port));
    }

    pub fn send(&self, port: u32, frame: &[u8]) {
        self.send_all(port, [(frame.to_vec(), Offload::NONE)]);
    }

    pub fn sent_with_offloads(&self, port: u32) -> Vec<(Vec<u8>, Offload)> {
        std::mem::take(&mut self.wires[port as usize - 1].output.lock())
    }

    pub fn sent(&self, port: u32) -> Vec<Vec<u8>> {
        self.sent_with_offloads(port).into_iter().map(|(frame, _)| frame).collect()
    }
}

pub fn output(port: u32) -> Action {
    Action::Output(PortId(port))
}
