//! What the datapath asks of a port driver.
//!
//! One burst goes: [`RxQueue::receive`]; actions; [`TxQueue::send`] on queues that only read frames;
//! [`RxQueue::share`] if any frame has several claims; `send` on queues that take buffers; [`RxQueue::release`].

use std::any::Any;
use std::io;
use std::os::fd::BorrowedFd;

use packet::Offloads;

use crate::{DropReason, Event, Frame, Observer, PortId};

/// An open device. The datapath drops its queues before it drops the port.
pub trait Port: Any + Send + Sync {
    /// The interface type, as the database spells it.
    fn kind(&self) -> &'static str;

    /// Called once, when the port joins a datapath. A queue may later move between threads.
    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>>;

    /// Called by each thread when it first sends here. The driver shares its hardware queues out as it can.
    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>>;

    /// Losses that the datapath cannot see. It counts packets and bytes itself.
    fn losses(&self) -> Losses {
        Losses::default()
    }

    /// Whether there is a device that could lose or damage a frame.
    fn can_fail(&self) -> bool {
        true
    }

    /// The device's own counters, named as in the database's `statistics` column.
    fn counters(&self) -> Vec<(String, u64)> {
        Vec::new()
    }
}

/// Totals since the port was opened.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Losses {
    /// The receive ring was full, or a frame did not fit its buffer.
    pub rx_dropped: u64,
    /// A queue took the frame, and it was dropped further on.
    pub tx_dropped: u64,
    pub rx_errors: u64,
    pub tx_errors: u64,
}

impl std::ops::Add for Losses {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            rx_dropped: self.rx_dropped + other.rx_dropped,
            tx_dropped: self.tx_dropped + other.tx_dropped,
            rx_errors: self.rx_errors + other.rx_errors,
            tx_errors: self.tx_errors + other.tx_errors,
        }
    }
}

pub trait RxQueue: Send {
    /// Pushes up to [`BURST`](crate::BURST) Ethernet frames onto `frames`, which is empty and has room for them.
    /// Never blocks. It is called in a tight loop while traffic flows.
    fn receive(&mut self, frames: &mut Vec<Frame>);

    /// Gives each native buffer as many references as its frame has [claims](Frame::claims), where that exceeds one.
    fn share(&mut self, _frames: &[Frame]) {}

    /// Takes back the frames of the last non-empty receive, in order. A native buffer with claims is already gone.
    fn release(&mut self, frames: &[Frame]);

    /// A descriptor that polls readable (level-triggered) while frames wait. Without one, the queue is busy-polled.
    fn descriptor(&self) -> Option<BorrowedFd<'_>>;

    /// A further descriptor that calls for a receive while it polls readable.
    fn second_descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Whether the queue belongs on a pinned PMD thread, which sleeps only if all its queues have descriptors.
    fn is_polled(&self) -> bool {
        self.descriptor().is_none()
    }

    /// The descriptor polled as failed or hung up. Clears the condition, or returns false if it lasts, in which case
    /// the queue is no longer watched.
    fn recover(&mut self) -> bool {
        false
    }

    /// Between two bursts, says how far it has got in memory that it shares with the kernel and with a successor.
    fn export(&self, _out: &mut carry::Writer) {}

    /// Goes on from there, if it has inherited that memory. It must change nothing that the predecessor can see.
    fn import(&mut self, _input: &mut carry::Reader<'_>) -> carry::Result<()> {
        Ok(())
    }
}

/// What a queue did not send.
#[derive(Default)]
pub struct Refused<'a> {
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// Those of `packets` that an egress policer dropped.
    pub(crate) policed: u64,
    pub(crate) witness: Option<(&'a dyn Observer, PortId)>,
}

impl Refused<'_> {
    /// A capture may read the frame, so its buffer must not be freed before this.
    #[inline]
    pub fn add(&mut self, frame: &[u8]) {
        self.packets += 1;
        self.bytes += frame.len() as u64;
        if let Some((observer, port)) = self.witness {
            observer.observe(Event::Dropped(DropReason::TxFull), port, frame);
        }
    }

    /// As [`add`](Self::add), for a frame beyond the rate of the port's QoS.
    #[inline]
    pub fn add_policed(&mut self, frame: &[u8]) {
        self.policed += 1;
        self.add(frame);
    }
}

pub trait TxQueue: Send {
    /// Sends `frames[pick]` for each pick, in order, without blocking. Picks may repeat, and there may be any number.
    /// The datapath has checked the MTU.
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>);

    /// Whether each pick of a frame with a [native](Frame::native) buffer hands this queue one reference, which it
    /// must spend even if it sends nothing. Other frames, and all frames in other queues, are only read.
    fn takes_buffers(&self) -> bool {
        false
    }

    /// What the queue can be left to finish of [`Frame::offload`]. The datapath does the rest first. It may change.
    fn offloads(&self) -> Offloads {
        Offloads::NONE
    }

    /// Which of the device's transmit queues this is.
    fn number(&self) -> usize {
        0
    }
}
