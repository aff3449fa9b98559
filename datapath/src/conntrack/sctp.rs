//! Follows one path of an SCTP association by its chunks and verification tags (RFC 9260, 4 and 8.5). The verdicts
//! and timeouts are those of Linux's tracker.

use packet::{be16, be32};

use super::verdict::Verdict;

const DATA: u8 = 0;
const INIT: u8 = 1;
const INIT_ACK: u8 = 2;
const HEARTBEAT: u8 = 4;
const HEARTBEAT_ACK: u8 = 5;
const ABORT: u8 = 6;
const SHUTDOWN: u8 = 7;
const SHUTDOWN_ACK: u8 = 8;
const ERROR: u8 = 9;
const COOKIE_ECHO: u8 = 10;
const COOKIE_ACK: u8 = 11;
const SHUTDOWN_COMPLETE: u8 = 14;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SctpState {
    Closed,
    CookieWait,
    CookieEchoed,
    Established,
    ShutdownSent,
    ShutdownReceived,
    ShutdownAckSent,
    /// A further path, or an association from before the tracker began, has been probed.
    HeartbeatSent,
}

impl SctpState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Closed => "CLOSED",
            Self::CookieWait => "COOKIE_WAIT",
            Self::CookieEchoed => "COOKIE_ECHOED",
            Self::Established => "ESTABLISHED",
            Self::ShutdownSent => "SHUTDOWN_SENT",
            Self::ShutdownReceived => "SHUTDOWN_RECD",
            Self::ShutdownAckSent => "SHUTDOWN_ACK_SENT",
            Self::HeartbeatSent => "HEARTBEAT_SENT",
        }
    }

    /// In seconds.
    fn timeout(self) -> u32 {
        match self {
            Self::Closed => 10,
            Self::HeartbeatSent => 30,
            Self::Established => 210,
            _ => 3,
        }
    }

    /// The state after a chunk, or `None` if that is invalid.
    fn after(self, chunk: u8, reply: bool) -> Option<Self> {
        Some(match (self, chunk, reply) {
            (Self::HeartbeatSent, HEARTBEAT_ACK, true) => Self::Established,
            (Self::HeartbeatSent, INIT, false) => Self::CookieWait,
            (Self::HeartbeatSent, SHUTDOWN_ACK, false) => Self::ShutdownAckSent,
            (Self::HeartbeatSent, INIT | INIT_ACK | ABORT..=COOKIE_ACK | SHUTDOWN_COMPLETE, _) => {
                (!reply).then_some(Self::Closed)?
            }
            (_, ABORT, _) => Self::Closed,
            (Self::Closed, INIT_ACK, true) => Self::CookieWait,
            (Self::CookieWait, COOKIE_ECHO, _) => Self::CookieEchoed,
            // The cookie was stale.
            (Self::CookieEchoed, ERROR, true) => Self::Closed,
            (Self::CookieEchoed, COOKIE_ACK, _) => Self::Established,
            (Self::Established, SHUTDOWN, false) => Self::ShutdownSent,
            (Self::Established, SHUTDOWN, true) => Self::ShutdownReceived,
            (Self::ShutdownSent | Self::ShutdownReceived, INIT, false) => Self::Closed,
            (Self::ShutdownSent | Self::ShutdownReceived, SHUTDOWN_ACK, _) => Self::ShutdownAckSent,
            (Self::ShutdownAckSent, SHUTDOWN_COMPLETE, _) => Self::Closed,
            _ => self,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sctp {
    pub state: SctpState,
    /// What packets bear in the original direction, and in replies. Zero while it is unknown.
    pub tags: [u32; 2],
    /// Which sides have sent an INIT in the present handshake.
    initiating: [bool; 2],
    /// The direction of a heartbeat with an unknown tag. If it is answered, the association is a new one.
    strange_heartbeat: Option<bool>,
}

/// A packet whose chunks may stand together.
#[derive(Debug, Clone, Copy)]
pub(super) struct Chunks<'a> {
    tag: u32,
    bytes: &'a [u8],
}

impl<'a> Chunks<'a> {
    /// RFC 9260, 6.10.
    pub fn read(packet: &'a [u8]) -> Option<Self> {
        let chunks = Self { tag: be32(packet, 4)?, bytes: packet.get(12..)? };
        let count = chunks.each().count();
        let is_sound = |(position, (kind, chunk)): (usize, (u8, &[u8]))| {
            be16(chunk, 2) != Some(0)
                && match kind {
                    INIT | INIT_ACK | SHUTDOWN_COMPLETE => count == 1,
                    COOKIE_ECHO | COOKIE_ACK => position == 0,
                    _ => true,
                }
        };
        (count > 0 && chunks.each().enumerate().all(is_sound)).then_some(chunks)
    }

    /// Each chunk's type, and the packet from its header on.
    fn each(&self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let next = |rest: &&'a [u8]| rest.get(usize::from(be16(rest, 2)?.max(1)).next_multiple_of(4)..);
        std::iter::successors(Some(self.bytes), next).take_while(|rest| rest.len() >= 4).map(|rest| (rest[0], rest))
    }

    fn any(&self, wanted: impl Fn(u8) -> bool) -> bool {
        self.each().any(|(kind, _)| wanted(kind))
    }
}

impl Sctp {
    /// An association that begins with this packet, and its timeout. `None` if none can.
    pub(super) fn open(chunks: &Chunks<'_>) -> Option<(Self, u32)> {
        let mut sctp = Self { state: SctpState::Closed, tags: [0; 2], initiating: [false; 2], strange_heartbeat: None };
        for (position, (kind, _)) in chunks.each().enumerate() {
            let state = match kind {
                HEARTBEAT => SctpState::HeartbeatSent,
                SHUTDOWN_ACK => SctpState::ShutdownAckSent,
                INIT | INIT_ACK | HEARTBEAT_ACK | SHUTDOWN | ERROR | COOKIE_ECHO => SctpState::Closed,
                _ => return None,
            };
            sctp.state = if position == 0 { state } else { sctp.state };
            match kind {
                HEARTBEAT => sctp.tags[0] = chunks.tag,
                // It is out of the blue, so its answer reflects its tag (RFC 9260, 8.4).
                SHUTDOWN_ACK => sctp.tags[1] = chunks.tag,
                _ => {}
            }
        }
        match sctp.update(chunks, false, false) {
            Verdict::Invalid => None,
            _ => Some((sctp, sctp.state.timeout())),
        }
    }

    pub(super) fn update(&mut self, chunks: &Chunks<'_>, reply: bool, replied: bool) -> Verdict {
        let has_own_rule =
            |kind| matches!(kind, INIT | HEARTBEAT | HEARTBEAT_ACK | ABORT | SHUTDOWN_ACK | SHUTDOWN_COMPLETE);
        if chunks.tag != self.tags[usize::from(reply)] && !chunks.any(has_own_rule) {
            return Verdict::Invalid;
        }
        let mut tolerated = false;
        for (kind, chunk) in chunks.each() {
            // A client that keeps trying must not keep a translation that may be what fails.
            let retries = kind == INIT && self.state == SctpState::Closed && replied;
            let strange = chunks.tag != self.tags[usize::from(reply)] && self.tags[usize::from(reply)] != 0;
            if strange && matches!(kind, HEARTBEAT | HEARTBEAT_ACK) && (tolerated || chunks.any(|kind| kind == DATA)) {
                return Verdict::Invalid;
            } else if strange && kind == HEARTBEAT {
                (self.strange_heartbeat, tolerated) = (Some(reply), true);
            } else if self.follow(kind, chunk, chunks.tag, reply).is_none() {
                return Verdict::Invalid;
            }
            tolerated |= retries;
        }
        if tolerated { Verdict::Tolerated } else { Verdict::Valid(self.state.timeout()) }
    }

    /// `None` if the chunk is invalid.
    fn follow(&mut self, kind: u8, chunk: &[u8], tag: u32, reply: bool) -> Option<()> {
        let (own, peer) = (usize::from(reply), usize::from(!reply));
        match kind {
            INIT => (tag == 0).then_some(())?,
            // The T bit says that the tag is reflected.
            ABORT | SHUTDOWN_COMPLETE => (tag == self.tags[if chunk[1] & 1 == 0 { own } else { peer }]).then_some(())?,
            COOKIE_ECHO => (tag == self.tags[own]).then_some(())?,
            COOKIE_ACK => self.initiating = [false; 2],
            HEARTBEAT | HEARTBEAT_ACK if self.tags[own] == 0 => self.tags[own] = tag,
            HEARTBEAT_ACK if tag != self.tags[own] => {
                self.strange_heartbeat.take_if(|direction| *direction != reply)?;
                (self.tags[own], self.tags[peer]) = (tag, 0);
            }
            HEARTBEAT | HEARTBEAT_ACK => self.strange_heartbeat = None,
            _ => {}
        }
        let state = self.state.after(kind, reply)?;
        if matches!(kind, INIT | INIT_ACK) {
            let (announced, both) = (be32(chunk, 4).filter(|_| chunk.len() >= 20)?, self.initiating == [true; 2]);
            let is_known = announced == self.tags[peer];
            if kind == INIT && !is_known {
                self.initiating[peer] &= !both;
                self.initiating[own] = true;
            } else if !is_known && (both || !self.initiating[peer] && self.tags[peer] != 0) {
                // It is late, or is an answer in a collision, which repeats its own INIT's tag (RFC 9260, 5.2.1).
                return None;
            }
            self.tags[peer] = announced;
        }
        self.state = state;
        Some(())
    }
}

carry::choice!(SctpState {
    0 = Closed, 1 = CookieWait, 2 = CookieEchoed, 3 = Established, 4 = ShutdownSent, 5 = ShutdownReceived,
    6 = ShutdownAckSent, 7 = HeartbeatSent
});
carry::record!(Sctp { state, tags, initiating, strange_heartbeat });
