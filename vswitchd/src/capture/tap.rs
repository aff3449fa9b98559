//! The part of a capture that runs on PMD threads: it picks packets and queues copies, and never waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::SystemTime;

use crossbeam::queue::SegQueue;
use datapath::{Cookie, Datapath, Event, Observer, PortId};
use ofproto::l2::LocalSample;
use ofproto::{BridgeId, CapturePoint};
use openflow::{Match, MatchWord, PortNo};
use packet::protocol::packet_type;

/// The most memory that packets waiting for one reader may take. Further packets are counted as lost.
const MAX_QUEUED_BYTES: usize = 4 << 20;

/// Where a tap is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Point {
    Anywhere,
    Device(PortId),
    /// A patch or tunnel port.
    Virtual(BridgeId, PortNo),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    In,
    Out,
}

/// What has happened to a packet.
#[derive(Clone, Copy)]
pub(super) enum Sighting {
    Datapath(Event),
    Sampled(LocalSample),
}

/// What a capture is of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    /// Received and sent packets.
    Traffic,
    Drops,
    /// Local samples, of one group or of all.
    Samples(Option<u32>),
}

/// Which of the packets at its point a tap takes, and how much of each.
pub(super) struct Selection {
    /// On header fields alone.
    pub filter: Match,
    pub direction: Option<Direction>,
    pub subject: Subject,
    pub snap_len: u32,
    /// How many packets in all.
    pub count: u64,
}

impl Selection {
    fn takes(&self, event: Sighting, frame: &[u8]) -> bool {
        let is_wanted = match (self.subject, event) {
            (Subject::Traffic, Sighting::Datapath(Event::Received)) => self.direction != Some(Direction::Out),
            (Subject::Traffic, Sighting::Datapath(Event::Sent)) => self.direction != Some(Direction::In),
            (Subject::Drops, Sighting::Datapath(Event::Dropped(_))) => true,
            (Subject::Samples(group), Sighting::Sampled(sample)) => group.is_none_or(|group| group == sample.group),
            _ => false,
        };
        is_wanted && (self.filter.is_any() || self.matches(frame))
    }

    fn matches(&self, frame: &[u8]) -> bool {
        let (key, _) = packet::parse(frame);
        let agrees = |word: &MatchWord| (key.words[usize::from(word.index)] ^ word.value) & word.mask == 0;
        self.filter.words().iter().all(agrees)
    }
}

pub(super) struct Packet {
    pub time: SystemTime,
    pub event: Sighting,
    pub point: Point,
    pub bytes: Box<[u8]>,
    /// The length before truncation.
    pub original_len: usize,
}

fn cost(len: usize) -> usize {
    len + size_of::<Packet>()
}

/// One capture's queue from PMD threads to the control thread.
pub(super) struct Tap {
    selection: Selection,
    queue: SegQueue<Packet>,
    queued_bytes: AtomicUsize,
    queued: AtomicU64,
    lost: AtomicU64,
}

impl Tap {
    pub(super) fn new(selection: Selection) -> Self {
        Self {
            selection,
            queue: SegQueue::new(),
            queued_bytes: AtomicUsize::new(0),
            queued: AtomicU64::new(0),
            lost: AtomicU64::new(0),
        }
    }

    /// Says whether it has queued the frame.
    fn offer(&self, event: Sighting, point: Point, frame: &[u8]) -> bool {
        if !self.selection.takes(event, frame) || self.queued.load(Relaxed) >= self.selection.count {
            return false;
        }
        if self.queued_bytes.load(Relaxed) >= MAX_QUEUED_BYTES {
            self.lost.fetch_add(1, Relaxed);
            return false;
        }
        let bytes = &frame[..frame.len().min(self.selection.snap_len as usize)];
        self.queued.fetch_add(1, Relaxed);
        self.queued_bytes.fetch_add(cost(bytes.len()), Relaxed);
        self.queue.push(Packet {
            time: SystemTime::now(),
            event,
            point,
            bytes: bytes.into(),
            original_len: frame.len(),
        });
        true
    }

    pub(super) fn take(&self) -> Option<Packet> {
        self.queue.pop().inspect(|packet| _ = self.queued_bytes.fetch_sub(cost(packet.bytes.len()), Relaxed))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// How many packets were wanted but found the queue full.
    pub(super) fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}

/// The taps of all captures.
pub(super) struct Taps {
    taps: Vec<(Point, Arc<Tap>)>,
    datapath: Datapath,
}

impl Taps {
    pub(super) fn new(taps: Vec<(Point, Arc<Tap>)>, datapath: Datapath) -> Self {
        Self { taps, datapath }
    }

    fn offer(&self, event: Sighting, point: Point, frame: &[u8]) {
        for (place, tap) in &self.taps {
            if (*place == point || *place == Point::Anywhere) && tap.offer(event, point, frame) {
                self.datapath.wake();
            }
        }
    }
}

impl Observer for Taps {
    fn observe(&self, event: Event, port: PortId, frame: &[u8]) {
        self.offer(Sighting::Datapath(event), Point::Device(port), frame);
    }

    fn intercept(&self, cookie: &Cookie, packet_type: u32, packet: &[u8]) -> bool {
        let (event, point) = match (cookie.downcast_ref(), ofproto::local_sample(cookie)) {
            (Some(&CapturePoint { bridge, port, sent }), _) => {
                (Sighting::Datapath(if sent { Event::Sent } else { Event::Received }), Point::Virtual(bridge, port))
            }
            (_, Some(sample)) => (Sighting::Sampled(sample), sample.input.map_or(Point::Anywhere, Point::Device)),
            (None, None) => return false,
        };
        if packet_type == packet_type::ETHERNET {
            self.offer(event, point, packet);
        } else {
            // A pcapng interface has one link type. The packet type's low half is the Ethertype.
            self.offer(event, point, &[&[0; 12], &packet_type.to_be_bytes()[2..], packet].concat());
        }
        // A sample goes on to the control thread, to be counted and perhaps exported.
        matches!(event, Sighting::Datapath(_))
    }
}
