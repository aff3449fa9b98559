//! Ports with no device behind them, for a sandbox. Frames come from `netdev-dummy/receive` or a stream, and go to
//! capture files and the stream.
#![allow(unsafe_code)]

mod pcap;
mod stream;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering};

use packet::MacAddr;
use parking_lot::Mutex;

use super::Options;
use super::scratch::Scratch;
use super::{Device, DeviceState, Driver};
use datapath::Waker;
use datapath::{BURST, Frame, Losses, Refused, RxQueue, TxQueue};
use pcap::Capture;
use stream::{Endpoint, Stream};

/// Frames that may wait on one queue. More are dropped and counted.
const MAX_WAITING: usize = 4096;
const DEFAULT_MTU: u32 = 1500;
const MTU_RANGE: std::ops::RangeInclusive<u32> = 68..=65535;
const FIRST_MAC: u64 = 0xaa55_aa55_0000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// `dummy`, `dummy-internal` or `dummy-pmd`.
    pub kind: &'static str,
    pub rx_queues: u16,
    pub ifindex: u32,
    pub rx_capture: Option<PathBuf>,
    pub tx_capture: Option<PathBuf>,
    stream: Option<Endpoint>,
}

impl Settings {
    pub(super) fn parse(kind: &'static str, options: &Options, rx_queues: u16) -> Result<Self, String> {
        use settings::options::{IFINDEX, PCAP, PSTREAM, RXQ_PCAP, STREAM, TX_PCAP};

        let stream = match (STREAM.get(options).as_deref(), PSTREAM.get(options).as_deref()) {
            (Some(_), Some(_)) => return Err("a dummy port takes stream or pstream, not both".into()),
            (dial, listen) => dial.or(listen).map(|text| Endpoint::parse(text, listen.is_some())).transpose()?,
        };
        Ok(Self {
            kind,
            rx_queues: if kind == "dummy-pmd" { rx_queues } else { 1 },
            ifindex: IFINDEX.require(options)?,
            rx_capture: PCAP.get(options).or(RXQ_PCAP.get(options)),
            tx_capture: PCAP.get(options).or(TX_PCAP.get(options)),
            stream,
        })
    }
}

struct Queue {
    waiting: Mutex<VecDeque<Vec<u8>>>,
    waker: Waker,
}

/// Where frames come in.
struct RxSide {
    queues: Vec<Queue>,
    capture: Option<Arc<Capture>>,
    dropped: AtomicU64,
}

impl RxSide {
    fn push(&self, queue: usize, frame: Vec<u8>) {
        self.capture.iter().for_each(|capture| capture.write(&frame));
        let mut waiting = self.queues[queue].waiting.lock();
        if waiting.len() < MAX_WAITING {
            waiting.push_back(frame);
            self.queues[queue].waker.wake();
        } else {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}

pub struct Dummy {
    settings: Settings,
    state: Mutex<DeviceState>,
    rx_side: Arc<RxSide>,
    tx_side: TxSide,
}

impl Dummy {
    pub(super) fn open(settings: &Settings) -> io::Result<Self> {
        static OPENED: AtomicU16 = AtomicU16::new(0);
        let capture =
            |path: &Option<PathBuf>| path.as_deref().map(Capture::open).transpose().map(|file| file.map(Arc::new));
        let tx_capture = capture(&settings.tx_capture)?;
        let rx_capture = if settings.rx_capture == settings.tx_capture {
            tx_capture.clone()
        } else {
            capture(&settings.rx_capture)?
        };
        let queue = |_| Ok(Queue { waiting: Mutex::default(), waker: Waker::new()? });
        let queues = (0..settings.rx_queues.max(1)).map(queue).collect::<io::Result<_>>()?;
        let rx_side = Arc::new(RxSide { queues, capture: rx_capture, dropped: AtomicU64::new(0) });
        let stream = settings.stream.as_ref().map(|endpoint| Stream::start(endpoint, rx_side.clone())).transpose()?;
        let state = DeviceState {
            mac: MacAddr::from_u64(FIRST_MAC + u64::from(OPENED.fetch_add(1, Ordering::Relaxed))),
            mtu: DEFAULT_MTU,
            admin_up: true,
            carrier: true,
            ifindex: settings.ifindex,
            ..DeviceState::default()
        };
        let tx_side = TxSide { capture: tx_capture, stream: stream.map(Arc::new) };
        Ok(Self { settings: settings.clone(), state: Mutex::new(state), rx_side, tx_side })
    }

    pub fn of(device: &Device) -> Option<&Self> {
        device.driver()
    }

    /// Queues a frame as if it had arrived. False if there is no such queue.
    pub fn inject(&self, queue: usize, frame: Vec<u8>) -> bool {
        let exists = queue < self.rx_side.queues.len();
        if exists {
            self.rx_side.push(queue, frame);
        }
        exists
    }

    /// Whether the stream that the port dials is connected. `None` if it dials none.
    pub fn is_connected(&self) -> Option<bool> {
        let dials = self.settings.stream.as_ref().is_some_and(|endpoint| !endpoint.listens);
        self.tx_side.stream.as_ref().filter(|_| dials).map(|stream| stream.is_connected())
    }
}

impl Driver for Dummy {
    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        let polled = self.settings.kind == "dummy-pmd";
        let reader =
            |queue| Box::new(Reader { rx_side: self.rx_side.clone(), queue, polled, scratch: Scratch::default() }) as _;
        Ok((0..self.rx_side.queues.len()).map(reader).collect())
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        Ok(Box::new(self.tx_side.clone()))
    }

    fn state(&self) -> DeviceState {
        *self.state.lock()
    }

    fn set_mtu(&self, mtu: Option<u32>) -> io::Result<()> {
        let mtu = Some(mtu.unwrap_or(DEFAULT_MTU)).filter(|mtu| MTU_RANGE.contains(mtu));
        self.state.lock().mtu = mtu.ok_or_else(|| io::Error::other("the MTU must be from 68 to 65535"))?;
        Ok(())
    }

    fn set_mac(&self, mac: MacAddr) -> io::Result<()> {
        self.state.lock().mac = mac;
        Ok(())
    }

    fn set_admin_up(&self, up: bool) -> io::Result<()> {
        let mut state = self.state.lock();
        state.link_resets += u64::from(state.carrier != up);
        (state.admin_up, state.carrier) = (up, up);
        Ok(())
    }

    fn losses(&self) -> Losses {
        Losses { rx_dropped: self.rx_side.dropped.load(Ordering::Relaxed), ..Losses::default() }
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        let mut settings = Vec::new();
        if self.settings.kind == "dummy-pmd" {
            let queues = self.rx_side.queues.len();
            let counts = [
                ("configured_rx_queues", queues),
                ("configured_tx_queues", 1),
                ("requested_rx_queues", queues),
                ("requested_tx_queues", 1),
            ];
            settings.extend(counts.map(|(name, count)| (name, count.to_string())));
        }
        settings.extend((self.settings.ifindex != 0).then(|| ("ifindex", self.settings.ifindex.to_string())));
        let stream = self.settings.stream.as_ref();
        settings.extend(
            stream.map(|endpoint| (if endpoint.listens { "pstream" } else { "stream" }, endpoint.text.clone())),
        );
        settings
    }
}

struct Reader {
    rx_side: Arc<RxSide>,
    queue: usize,
    polled: bool,
    scratch: Scratch,
}

impl RxQueue for Reader {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        let queue = &self.rx_side.queues[self.queue];
        let mut waiting = queue.waiting.lock();
        while frames.len() < BURST && !self.scratch.is_full() {
            let Some(bytes) = waiting.pop_front() else { break };
            if waiting.is_empty() {
                queue.waker.reset();
            }
            // SAFETY: the scratch memory is released with the burst.
            if let Some(mut frame) = unsafe { self.scratch.allocate(bytes.len()) } {
                frame.bytes_mut().copy_from_slice(&bytes);
                frames.push(frame);
            } else {
                self.rx_side.dropped.fetch_add(1, Ordering::Relaxed);
            }
        }
        if frames.is_empty() {
            self.scratch.release();
        }
    }

    fn release(&mut self, _frames: &[Frame]) {
        self.scratch.release();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.rx_side.queues[self.queue].waker.as_fd())
    }

    fn is_polled(&self) -> bool {
        self.polled
    }
}

/// Where frames go out.
#[derive(Clone)]
struct TxSide {
    capture: Option<Arc<Capture>>,
    stream: Option<Arc<Stream>>,
}

impl TxQueue for TxSide {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        for frame in picks.iter().map(|&pick| &frames[pick as usize]) {
            self.capture.iter().for_each(|capture| capture.write(frame.bytes()));
            if self.stream.as_ref().is_some_and(|stream| !stream.send(frame.bytes())) {
                refused.add(frame.bytes());
            }
        }
    }
}
