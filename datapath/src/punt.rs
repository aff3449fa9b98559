//! Packets on their way from PMD threads to the control thread.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use packet::FlowKey;
use parking_lot::Mutex;

use crate::Cookie;
use crate::waker::Waker;

/// Each class has a queue of its own, so that a packet-in storm cannot take down a bond. They are served in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum PuntClass {
    /// LACP, spanning tree, BFD and the like.
    Protocol,
    Controller,
    Sample,
}

#[derive(Debug)]
pub struct Punt {
    pub cookie: Cookie,
    /// The packet's headers and metadata at the action.
    pub key: Box<FlowKey>,
    pub packet: Vec<u8>,
    /// The length before the cut.
    pub original_len: usize,
}

/// Each class holds this many packets and bytes. Further packets are dropped and counted.
const MAX_PACKETS: usize = 4096;
const MAX_BYTES: usize = 8 << 20;

#[derive(Default)]
struct Queue {
    punts: VecDeque<Punt>,
    bytes: usize,
}

pub(crate) struct PuntQueues {
    queues: Mutex<[Queue; 3]>,
    waker: Waker,
    /// Whether it was signalled for something other than a packet.
    woken: AtomicBool,
}

impl PuntQueues {
    pub fn new() -> io::Result<Self> {
        Ok(Self { queues: Mutex::default(), waker: Waker::new()?, woken: AtomicBool::new(false) })
    }

    /// False if the queue is full. `make` then is not called, which keeps a storm cheap.
    pub fn push(&self, class: PuntClass, make: impl FnOnce() -> Punt) -> bool {
        let mut queues = self.queues.lock();
        let queue = &mut queues[class as usize];
        if queue.punts.len() >= MAX_PACKETS || queue.bytes >= MAX_BYTES {
            return false;
        }
        let punt = make();
        queue.bytes += punt.packet.len();
        queue.punts.push_back(punt);
        drop(queues);
        self.waker.wake();
        true
    }

    /// Up to `limit` of each class. The descriptor is signalled anew if more remain.
    pub fn take(&self, limit: usize) -> Vec<Punt> {
        self.waker.reset();
        let mut taken = Vec::new();
        for queue in self.queues.lock().iter_mut() {
            for punt in queue.punts.drain(..limit.min(queue.punts.len())) {
                queue.bytes -= punt.packet.len();
                taken.push(punt);
            }
            if !queue.punts.is_empty() {
                self.waker.wake();
            }
        }
        taken
    }

    pub fn wake(&self) {
        self.woken.store(true, SeqCst);
        self.waker.wake();
    }

    pub fn take_wake_up(&self) -> bool {
        self.woken.swap(false, SeqCst)
    }
}

impl AsFd for PuntQueues {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.waker.as_fd()
    }
}
