//! Collects a burst's output by port and hands it to the drivers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use packet::protocol::{ETHERNET_HEADER_LEN, VLAN_TAG_LEN, ether_type};
use packet::{Offloads, be16};

use super::Work;
use crate::common::PortEntry;
use crate::stats::QueueCounter;
use crate::{BURST, DropReason, Event, Frame, MAX_PORTS, PortCounters, PortId, Refused, TxQueue};

/// A frame can be given this many times to ports that take buffers. Further outputs of it get a copy.
const MAX_CLAIMS: u16 = 16_384;

/// This thread's way into a port.
struct Sender {
    queue: Box<dyn TxQueue>,
    port: Arc<PortEntry>,
    takes_buffers: bool,
    sent: Arc<QueueCounter>,
}

#[derive(Default)]
struct Output {
    /// The frames that wait for the end of the burst.
    picks: Vec<u32>,
    bytes: u64,
    sender: Option<Sender>,
    counters: PortCounters,
}

/// A received burst of finished frames. A port that gets all of it need not look at any frame.
#[derive(Clone, Copy)]
pub(super) struct PlainBurst {
    frames: usize,
    bytes: u64,
    /// As received, and the most that a frame has grown since.
    longest: usize,
    growth: usize,
}

impl PlainBurst {
    pub fn new(frames: usize, bytes: u64, longest: usize) -> Self {
        Self { frames, bytes, longest, growth: 0 }
    }

    /// So many frames, which had not grown before, have each gained `len` bytes.
    pub fn grow(&mut self, frames: usize, len: usize) {
        self.bytes += (frames * len) as u64;
        self.growth = self.growth.max(len);
    }
}

#[derive(Default)]
pub(super) struct Outputs {
    /// Cleared as soon as frames are acted on one by one.
    pub burst: Option<PlainBurst>,
    /// By port number.
    ports: Vec<Output>,
    /// The ports that have picks.
    waiting: Vec<PortId>,
}

impl Outputs {
    #[inline(always)]
    pub fn queue(&mut self, port: PortId, frame: u32) {
        match self.ports.get_mut(port.index()) {
            Some(output) if !output.picks.is_empty() => output.picks.push(frame),
            _ => self.queue_all(port, std::iter::once(frame)),
        }
    }

    #[inline(never)]
    pub fn queue_all(&mut self, port: PortId, frames: impl ExactSizeIterator<Item = u32>) {
        let port = if port.index() > MAX_PORTS { PortId::NONE } else { port };
        if self.output(port).picks.is_empty() && frames.len() > 0 {
            self.waiting.push(port);
        }
        self.output(port).picks.extend(frames);
    }

    /// Numbers that no port can have share the entry of `PortId::NONE`.
    #[inline]
    fn output(&mut self, port: PortId) -> &mut Output {
        let index = if port.index() > MAX_PORTS { 0 } else { port.index() };
        if index >= self.ports.len() {
            self.ports.resize_with(index + 1, Output::default);
        }
        &mut self.ports[index]
    }

    #[inline]
    pub fn counters(&mut self, port: PortId) -> &mut PortCounters {
        &mut self.output(port).counters
    }

    pub fn all_counters(&self) -> impl Iterator<Item = PortCounters> {
        self.ports.iter().map(|output| output.counters)
    }

    pub fn close(&mut self, port: PortId) -> PortCounters {
        std::mem::take(self.output(port)).counters
    }
}

/// Whether a packet of `len` bytes with the headers of `frame` is within `mtu`. VLAN tags do not count.
#[inline(always)]
fn fits(frame: &[u8], len: usize, mtu: usize) -> bool {
    let tags =
        || (0..2).take_while(|tag| be16(frame, 12 + tag * VLAN_TAG_LEN).is_some_and(ether_type::is_vlan)).count();
    len <= mtu + ETHERNET_HEADER_LEN || len <= mtu + ETHERNET_HEADER_LEN + tags() * VLAN_TAG_LEN
}

impl Work {
    /// Lets go of a port's transmit queue. The next frame for the port opens another.
    pub fn close_sender(&mut self, port: PortId) {
        self.outputs.output(port).sender = None;
    }

    /// The bytes that this thread has received from a port.
    #[inline]
    pub fn received_bytes(&mut self, port: PortId) -> u64 {
        self.outputs.counters(port).rx.bytes
    }

    /// Sends all that is queued. `share` is [`RxQueue::share`](crate::RxQueue::share) of the burst's source.
    #[inline]
    pub(super) fn transmit(&mut self, share: impl FnOnce(&[Frame])) {
        let mut waiting = std::mem::take(&mut self.outputs.waiting);
        let mut most_claims = 0;
        for &port in &waiting {
            most_claims = most_claims.max(self.prepare(port));
        }
        // A port that takes a buffer may free it at once, so those that only read go first.
        waiting.iter().for_each(|&port| self.send(port, false));
        if most_claims > 1 {
            share(&self.frames.list);
        }
        if most_claims > 0 {
            waiting.iter().for_each(|&port| self.send(port, true));
        }
        waiting.clear();
        self.outputs.burst = None;
        self.outputs.waiting = waiting;
    }

    /// Makes a port's picks fit to send, and claims them if it takes buffers. Returns the most claims on one of them.
    #[inline]
    fn prepare(&mut self, port: PortId) -> u16 {
        if self.outputs.ports[port.index()].sender.is_none() {
            self.open(port);
        }
        let output = &mut self.outputs.ports[port.index()];
        let Some(sender) = &output.sender else {
            std::mem::take(&mut output.picks)
                .into_iter()
                .for_each(|frame| self.refuse(port, frame, DropReason::NoPort));
            return 0;
        };
        let (mtu, claim) = (sender.port.mtu.load(Relaxed) as usize, u16::from(sender.takes_buffers));
        let (mut bytes, mut most_claims, mut plain) = (0, 0, 0);
        let frames = self.frames.list.as_mut_slice();
        if let Some(burst) = self.outputs.burst
            && output.picks.len() == burst.frames
            && burst.longest + burst.growth <= mtu + ETHERNET_HEADER_LEN
            && frames[0].claims < MAX_CLAIMS
        {
            frames.iter_mut().for_each(|frame| frame.claims += claim);
            output.bytes = burst.bytes;
            return frames[0].claims;
        }
        self.outputs.burst = None;
        for &pick in &output.picks {
            let frame = &mut frames[pick as usize];
            if !(frame.offload.is_none() && fits(frame.bytes(), frame.len(), mtu) && frame.claims < MAX_CLAIMS) {
                break;
            }
            frame.claims += claim;
            (bytes, most_claims, plain) = (bytes + frame.len() as u64, most_claims.max(frame.claims), plain + 1);
        }
        output.bytes = bytes;
        if plain < output.picks.len() {
            let takes = sender.queue.offloads();
            for pick in output.picks.split_off(plain) {
                for fit in self.fit(port, pick, mtu, takes) {
                    let (frame, output) = (&mut self.frames[fit], &mut self.outputs.ports[port.index()]);
                    frame.claims += claim;
                    most_claims = most_claims.max(frame.claims);
                    output.bytes += frame.len() as u64;
                    output.picks.push(fit);
                }
            }
        }
        if self.observer.is_some() {
            self.outputs.ports[port.index()].picks.iter().for_each(|&frame| self.observe(Event::Sent, port, frame));
        }
        most_claims
    }

    #[cold]
    fn open(&mut self, id: PortId) {
        self.outputs.ports[id.index()].sender = self.common.port(id).and_then(|port| {
            let queue = port.driver.as_ref()?.open_tx().ok()?;
            Some(Sender {
                takes_buffers: queue.takes_buffers(),
                sent: port.tx_queues.take(queue.number()),
                queue,
                port,
            })
        });
    }

    /// The frames that stand for frame `index` on a port: itself, its segments, or none.
    fn fit(&mut self, port: PortId, index: u32, mtu: usize, takes: Offloads) -> std::ops::Range<u32> {
        let frame = &self.frames[index];
        let (bytes, offload) = (frame.bytes(), frame.offload);
        let fit = if !fits(bytes, offload.longest_packet(bytes), mtu) {
            Err(DropReason::TooLong)
        } else if frame.claims >= MAX_CLAIMS {
            self.frames.copy(index, 0).ok_or(DropReason::NoMemory).and_then(|copy| self.finished(copy))
        } else if offload.suits(bytes, takes) {
            Ok(index..index + 1)
        } else {
            self.finished(index)
        };
        fit.unwrap_or_else(|reason| {
            self.refuse(port, index, reason);
            0..0
        })
    }

    fn refuse(&mut self, port: PortId, frame: u32, reason: DropReason) {
        let counters = self.outputs.counters(port);
        counters.tx_dropped += 1;
        counters.tx_too_long += u64::from(reason == DropReason::TooLong);
        self.count_drop(port, frame, reason);
    }

    #[inline]
    fn send(&mut self, port: PortId, takers: bool) {
        let output = &mut self.outputs.ports[port.index()];
        let Some(sender) = output.sender.as_mut().filter(|sender| sender.takes_buffers == takers) else { return };
        if output.picks.is_empty() {
            return;
        }
        let witness = self.observer.as_deref().map(|observer| (observer, port));
        let mut refused = Refused { witness, ..Refused::default() };
        sender.queue.send(&self.frames.list, &output.picks, &mut refused);
        let sent = (output.picks.len() as u64).saturating_sub(refused.packets);
        let bytes = output.bytes.saturating_sub(refused.bytes);
        sender.sent.add(sent, bytes);
        output.counters.tx.add(sent, bytes);
        output.counters.tx_policed += refused.policed;
        output.counters.tx_dropped += refused.packets;
        self.stats.count_drops(DropReason::TxFull, refused.packets);
        self.stats.sent += sent;
        self.stats.tx_bursts += 1;
        output.picks.clear();
        output.picks.shrink_to(16 * BURST);
    }
}
