//! A session's unsent bytes, and the long replies that are encoded only as fast as the peer reads them.

use std::collections::VecDeque;
use std::time::Instant;

use openflow::Writer;
use openflow::message::{Header, split_messages};
use resources::{MEMORY, Purpose, Share};

use super::stream::{EFFORT_PER_FILL, Stream};

/// With this many bytes unsent, requests wait and streams pause.
const WINDOW: usize = 256 << 10;
/// A peer that lets this many bytes of unsolicited messages pile up is dropped.
const MAX_BYTES: usize = 16 << 20;
/// So is one that lets this many flow removals and updates pile up.
const MAX_STREAMED_ENTRIES: usize = 20_000_000;
/// What a stream counts for besides its entries, in proportion to its memory.
const STREAM_WEIGHT: usize = 200;

/// What the budget is charged for a session's bytes.
struct Unsent(Share);

impl Default for Unsent {
    fn default() -> Self {
        Self(MEMORY.share(Purpose::Messages))
    }
}

#[derive(Default)]
pub(crate) struct Output {
    memory: Unsent,
    bytes: Writer,
    /// How much of `bytes` the socket has taken.
    sent: usize,
    /// How many bytes were dropped from the front of `bytes`.
    offset: u64,
    /// Where the output ended when the daemon was last told of it.
    announced: u64,
    /// Where the output ended when it was last logged.
    logged: u64,
    /// Where the first message starts of which the socket has taken nothing.
    next_message: u64,
    /// The end and the length of each unsent packet-in. They have a limit of their own, and hold up no request.
    packet_ins: VecDeque<(u64, usize)>,
    packet_in_bytes: usize,
    streams: VecDeque<(Box<dyn Stream>, Share)>,
    stream_weight: usize,
    /// Where the last write of a stream ended. The peer's reading paced all before it, so that is no backlog.
    paced: u64,
    /// While somebody snoops: the messages in both directions, and how much of `bytes` is among them.
    tap: Option<(Vec<u8>, usize)>,
}

impl Output {
    pub fn writer(&mut self) -> &mut Writer {
        &mut self.bytes
    }

    pub fn unsent(&self) -> &[u8] {
        &self.bytes.as_slice()[self.sent..]
    }

    fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    fn has_room(&self) -> bool {
        self.unsent().len().saturating_sub(self.packet_in_bytes) < WINDOW
    }

    pub fn is_backed_up(&self) -> bool {
        !self.streams.is_empty() || !self.has_room()
    }

    /// Roughly how many entries wait to be encoded.
    pub fn streamed_entries(&self) -> usize {
        self.stream_weight
    }

    pub fn is_overflowing(&self) -> bool {
        let unpaced = usize::try_from(self.end() - self.paced).unwrap_or(usize::MAX).min(self.unsent().len());
        unpaced.saturating_sub(self.packet_in_bytes) > MAX_BYTES || self.stream_weight > MAX_STREAMED_ENTRIES
    }

    /// Whether there is output that the daemon has not been told of.
    pub fn take_fresh(&mut self) -> bool {
        self.memory.0.set(self.bytes.len());
        let end = self.end();
        let start = std::mem::replace(&mut self.announced, end);
        coverage::Event::MessageQueued.add(split_messages(self.since(start)).count());
        start != end
    }

    fn since(&self, position: u64) -> &[u8] {
        let start = usize::try_from(position.saturating_sub(self.offset)).unwrap_or(usize::MAX);
        self.bytes.as_slice().get(start..).unwrap_or_default()
    }

    /// The whole messages that were queued since the last call, and have not been discarded.
    pub fn take_unlogged(&mut self) -> &[u8] {
        let end = self.end();
        let start = std::mem::replace(&mut self.logged, end);
        self.since(start)
    }

    /// Returns how many messages begin in these `count` bytes.
    pub fn advance(&mut self, count: usize) -> usize {
        self.sent += count.min(self.unsent().len());
        let mut begun = 0;
        while self.next_message < self.offset + self.sent as u64
            && let Some(length) = Header::peek(self.since(self.next_message)).map(|header| header.length)
        {
            self.next_message += length.max(Header::LEN) as u64;
            begun += 1;
        }
        while let Some(&(end, length)) = self.packet_ins.front()
            && end <= self.offset + self.sent as u64
        {
            self.packet_ins.pop_front();
            self.packet_in_bytes -= length;
        }
        if self.sent >= self.unsent().len() {
            self.tap_sent();
            self.bytes = Writer::from(self.unsent().to_vec());
            self.memory.0.set(self.bytes.len());
            self.offset += std::mem::take(&mut self.sent) as u64;
            if let Some((_, copied)) = &mut self.tap {
                *copied = self.bytes.len();
            }
        }
        begun
    }

    pub fn discard(&mut self) {
        self.streams.clear();
        self.stream_weight = 0;
        self.take_fresh();
        coverage::Event::MessageDiscarded.add(self.advance(usize::MAX));
    }

    /// Queues a packet-in, unless `limit` of them are waiting.
    pub fn push_packet_in(&mut self, message: &[u8], limit: usize) {
        if self.packet_ins.len() < limit {
            self.bytes.bytes(message);
            self.packet_ins.push_back((self.end(), message.len()));
            self.packet_in_bytes += message.len();
        } else {
            coverage::Event::PacketInDropped.count();
        }
    }

    /// Queues a stream behind the others.
    pub(super) fn push_stream(&mut self, stream: impl Stream + 'static) {
        self.stream_weight += STREAM_WEIGHT + stream.remaining();
        let mut memory = MEMORY.share(Purpose::Messages);
        memory.set(size_of_val(&stream) + stream.remaining() * stream.entry_size());
        self.streams.push_back((Box::new(stream), memory));
    }

    pub fn can_fill(&self) -> bool {
        !self.streams.is_empty() && self.has_room()
    }

    /// Writes streams until room or the turn runs out. They may lock the bridge's store, so the caller must not have.
    pub fn fill(&mut self, now: Instant) {
        let mut effort = 0;
        while effort < EFFORT_PER_FILL
            && self.has_room()
            && let Some((stream, _)) = self.streams.front_mut()
        {
            self.stream_weight -= stream.remaining();
            effort += stream.write_some(&mut self.bytes, now);
            self.paced = self.offset + self.bytes.len() as u64;
            self.stream_weight += stream.remaining();
            if stream.remaining() == 0 {
                self.streams.pop_front();
                self.stream_weight -= STREAM_WEIGHT;
            }
        }
    }

    pub fn set_tapped(&mut self, tapped: bool) {
        if tapped != self.tap.is_some() {
            self.tap = tapped.then(|| (Vec::new(), self.bytes.len()));
        }
    }

    fn tap_sent(&mut self) {
        if let Some((copy, copied)) = &mut self.tap {
            copy.extend_from_slice(&self.bytes.as_slice()[*copied..]);
            *copied = self.bytes.len();
        }
    }

    pub fn tap_received(&mut self, message: &[u8]) {
        self.tap_sent();
        if let Some((copy, _)) = &mut self.tap {
            copy.extend_from_slice(message);
        }
    }

    /// The whole messages that have passed since the last call.
    pub fn take_tapped(&mut self) -> Vec<u8> {
        self.tap_sent();
        self.tap.as_mut().map(|(copy, _)| std::mem::take(copy)).unwrap_or_default()
    }
}
