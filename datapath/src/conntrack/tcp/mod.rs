//! Follows a TCP connection (RFC 9293 and RFC 5961) from between its ends, where a segment that has passed may yet be
//! lost. The verdicts are those of Linux's tracker, to which a differential test holds them, with two exceptions: an
//! acknowledgement of data that did not come this way is valid, and a connection that was picked up in mid-stream
//! has its numbers checked too.

mod segment;
mod window;

pub(super) use self::segment::Segment;
use self::segment::{Kind, Offer, precedes};
use self::window::{Fit, Scrutiny, Side};
use super::TimeoutPolicy;
use super::timeouts::Timeout;
use super::verdict::Verdict;

/// How far one side has got, as dumps show it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum TcpState {
    /// It has sent nothing.
    #[default]
    Closed,
    SynSent,
    Established,
    /// It has sent FIN.
    Closing,
    /// Its FIN is acknowledged.
    FinWait2,
    /// The connection was reset.
    TimeWait,
}

impl TcpState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Closed => "CLOSED",
            Self::SynSent => "SYN_SENT",
            Self::Established => "ESTABLISHED",
            Self::Closing => "CLOSING",
            Self::FinWait2 => "FIN_WAIT_2",
            Self::TimeWait => "TIME_WAIT",
        }
    }
}

/// How far the connection has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    SynSent,
    SimultaneousOpen,
    SynReceived,
    Established,
    /// One FIN was seen,
    FinWait,
    /// and then an acknowledgement,
    CloseWait,
    /// and then another FIN,
    LastAck,
    /// and another acknowledgement.
    TimeWait,
    Reset,
}

/// The last segment that passed. A SYN that does not suit the phase may mean that the tracker is behind: its sender
/// has rebooted, say. If the next segment answers it, it did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(C, packed(2))]
struct Previous {
    /// These two are of the last segment that did not change the phase.
    end: u32,
    window: u16,
    /// Of the last SYN that did not suit the phase.
    offer: Offer,
    kind: Kind,
    reply: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Tcp {
    /// The original side, and the replying side.
    sides: [Side; 2],
    previous: Previous,
    phase: Phase,
    history: u8,
}

/// Bits of [`Tcp::history`].
/// Of each side: its SYN was not seen.
const PICKED_UP: [u8; 2] = [1, 64];
/// Both sides have been heard, and an acknowledgement after that.
const CONFIRMED: u8 = 2;
const OPENED_SIMULTANEOUSLY: u8 = 4;
/// The next acknowledgement may be a challenge to a SYN (RFC 5961, 4), and not that of the last FIN.
const EXPECTS_CHALLENGE: u8 = 8;
const CLOSED_BY_ORIGINAL: u8 = 16;
const CLOSED_BY_REPLY: u8 = 32;
const CLOSED: u8 = CLOSED_BY_ORIGINAL | CLOSED_BY_REPLY;

/// What the tracker knows besides the segment.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub reply: bool,
    /// A reply has passed before this segment.
    pub replied: bool,
    pub checks_windows: bool,
    pub timeouts: &'a TimeoutPolicy,
}

impl Tcp {
    /// A connection that begins with `segment`, and its timeout. `None` if none can.
    pub fn open(segment: &Segment<'_>, timeouts: &TimeoutPolicy) -> Option<(Self, u32)> {
        let (phase, history, sides) = match segment.kind {
            Kind::Syn => {
                (Phase::SynSent, 0, [Side::opening(segment.end, segment.window, segment.offer()), Side::default()])
            }
            Kind::Ack => {
                let peer = Side { end: segment.acknowledgement?, offer: Offer::SACK, ..Side::default() };
                (Phase::Established, PICKED_UP[0] | PICKED_UP[1], [Side::in_midstream(segment, Offer::SACK), peer])
            }
            _ => return None,
        };
        let previous =
            Previous { end: segment.end, window: 0, offer: Offer::default(), kind: segment.kind, reply: false };
        let tcp = Self { sides, previous, phase, history };
        Some((tcp, tcp.timeout(timeouts, false)))
    }

    #[inline(always)]
    pub fn update(&mut self, segment: &Segment<'_>, context: Context<'_>) -> Verdict {
        if self.phase == Phase::Established && segment.kind == Kind::Ack && self.history & CONFIRMED != 0 {
            return self.enter(Phase::Established, &Segment { kind: Kind::Ack, ..*segment }, context);
        }
        self.change_phase(*segment, context)
    }

    #[inline(never)]
    fn change_phase(&mut self, segment: Segment<'_>, context: Context<'_>) -> Verdict {
        use {Kind as K, Phase as P};
        let (reply, previous) = (context.reply, self.previous);
        let reset_by_sender = previous.kind == K::Reset && previous.reply == reply;
        let next = match (segment.kind, self.phase, reply) {
            (K::Reset, ..) => return self.reset(&segment, context),

            (K::Syn, P::SynSent, false) => P::SynSent,
            (K::Syn, P::SynSent | P::SimultaneousOpen, _) => {
                self.history |= OPENED_SIMULTANEOUSLY;
                P::SimultaneousOpen
            }
            (K::Syn, P::TimeWait, _) | (K::Syn, P::Reset, false) if self.history & CLOSED != 0 || reset_by_sender => {
                return Verdict::Reopens;
            }
            (K::Syn, _, false) => return self.tolerate(&segment, reply),
            (K::Syn, _, true) => return Verdict::Invalid,

            (K::SynAck, P::SynSent, true)
            | (K::SynAck, P::SimultaneousOpen, _)
            | (K::SynAck, P::SynReceived, false) => P::SynReceived,
            (K::SynAck, _, false) => return Verdict::Invalid,
            (K::SynAck, _, true) if previous.kind == K::Syn && !previous.reply && self.is_answered_by(&segment) => {
                self.sides = [Side::opening(previous.end, previous.window, previous.offer), Side::default()];
                self.history &= CONFIRMED | PICKED_UP[1];
                P::SynReceived
            }
            (K::SynAck, _, true) | (K::Ack, P::SynSent | P::SimultaneousOpen, true) => {
                return self.tolerate(&segment, reply);
            }

            (K::Ack | K::Fin, P::SynSent | P::SimultaneousOpen, _) => return Verdict::Invalid,
            (K::Ack, P::SynReceived, true) if self.history & OPENED_SIMULTANEOUSLY == 0 => P::SynReceived,
            (K::Ack, P::SynReceived | P::Established, _) => P::Established,
            (K::Ack, P::FinWait | P::CloseWait, _) => P::CloseWait,
            (K::Ack, P::LastAck, true) if previous.kind == K::Syn && self.history & EXPECTS_CHALLENGE != 0 => {
                self.history &= !EXPECTS_CHALLENGE;
                return Verdict::Tolerated;
            }
            (K::Ack, P::LastAck, _) => P::TimeWait,
            (K::Fin, P::SynReceived | P::Established, _) => P::FinWait,
            (K::Fin, P::FinWait | P::CloseWait | P::LastAck, _) => P::LastAck,
            (K::Ack | K::Fin, P::TimeWait | P::Reset, _) => self.phase,
        };
        self.check_and_enter(next, &segment, context)
    }

    fn is_answered_by(&self, segment: &Segment<'_>) -> bool {
        segment.acknowledgement == Some(self.previous.end)
    }

    /// Lets a segment pass that does not suit the phase, and remembers it in case it is answered.
    fn tolerate(&mut self, segment: &Segment<'_>, reply: bool) -> Verdict {
        self.previous =
            Previous { end: segment.end, window: segment.window, kind: segment.kind, reply, ..self.previous };
        match (segment.kind, segment.acknowledgement) {
            (Kind::Syn, _) => {
                self.previous.offer = segment.offer();
                self.history &= !(OPENED_SIMULTANEOUSLY | EXPECTS_CHALLENGE);
                self.history |= if self.phase == Phase::LastAck { EXPECTS_CHALLENGE } else { 0 };
            }
            // The server still has an older connection. The client's reset will bear this number.
            (Kind::Ack, Some(number)) if self.phase == Phase::SynSent => self.sides[1].acknowledged = number,
            _ => {}
        }
        Verdict::Tolerated
    }

    /// Only the very number that its receiver expects resets a connection. One that is merely in the window passes,
    /// and draws a challenge (RFC 5961, 3).
    fn reset(&mut self, segment: &Segment<'_>, context: Context<'_>) -> Verdict {
        let (previous, receiver) = (self.previous, self.sides[usize::from(!context.reply)]);
        // Its ports may be in use again, by a connection whose numbers the tracker does not know.
        if self.phase > Phase::Established {
            return self.entered(Phase::Reset, segment, context);
        }
        let confirmed = self.history & CONFIRMED != 0;
        let established = confirmed && self.phase == Phase::Established;
        let mut next = Phase::Reset;
        if context.checks_windows && receiver.acknowledges && previous.kind != Kind::Syn {
            let follows_data =
                previous.kind == Kind::Ack && previous.reply == context.reply && segment.sequence == previous.end;
            if precedes(segment.sequence, receiver.acknowledged) && (established || segment.sequence != 0) {
                return Verdict::Invalid;
            } else if !established || segment.sequence == receiver.acknowledged || follows_data {
                return self.check_and_enter(next, segment, context);
            }
            next = self.phase;
        }
        let answers_tolerated = match previous.kind {
            Kind::Syn => context.replied && self.is_answered_by(segment),
            Kind::Ack
                if self.phase == Phase::SynSent && previous.reply && segment.sequence == self.sides[1].acknowledged =>
            {
                true
            }
            Kind::Ack => !confirmed && self.is_answered_by(segment),
            _ => false,
        };
        if answers_tolerated {
            return self.entered(next, segment, context);
        }
        if self.phase == Phase::SynSent && segment.sequence == 0 && self.sides[usize::from(context.reply)].is_heard() {
            // A reset that acknowledges has no number of its own.
            let end = self.sides[usize::from(context.reply)].end;
            return self.check_and_enter(next, &Segment { sequence: end, end, ..*segment }, context);
        }
        self.check_and_enter(next, segment, context)
    }

    /// As `enter`, for a segment that may be the first of its side.
    #[inline(never)]
    fn check_and_enter(&mut self, next: Phase, segment: &Segment<'_>, context: Context<'_>) -> Verdict {
        let (phase, (sender, receiver)) = (self.phase, self.ends(context.reply));
        let acknowledged = sender.acknowledged;
        let tries_again = matches!(phase, Phase::SynSent | Phase::SynReceived) && precedes(sender.end, segment.end);
        if segment.synchronizes() && (!sender.is_heard() || tries_again) {
            *sender = Side { acknowledged, ..Side::opening(segment.end, segment.window, segment.offer()) };
            if context.reply && !(sender.offer.scales() && receiver.offer.scales()) {
                (sender.offer, receiver.offer) = (sender.offer.unscaled(), receiver.offer.unscaled());
            }
            if context.reply && segment.kind == Kind::Syn {
                return self.entered(next, segment, context);
            }
        } else if !sender.is_heard() {
            *sender = Side { acknowledged, ..Side::in_midstream(segment, sender.offer) };
            // It answers a keep-alive, whose number is one short.
            if segment.acknowledgement == Some(receiver.end.wrapping_add(1)) {
                receiver.end = receiver.end.wrapping_add(1);
            }
        }
        let verdict = self.enter(next, segment, context);
        let closes = |kind| matches!(kind, Kind::Fin | Kind::Reset);
        let answers_close = closes(self.previous.kind) && self.previous.reply != context.reply;
        // An end that closes with numbers of its own is not waiting for an answer to its SYN.
        if verdict == Verdict::Invalid && self.history & CONFIRMED != 0 && closes(segment.kind) && !answers_close {
            (self.previous.kind, self.previous.reply) = (segment.kind, context.reply);
        }
        verdict
    }

    #[inline(always)]
    fn ends(&mut self, reply: bool) -> (&mut Side, &mut Side) {
        let [original, replying] = &mut self.sides;
        if reply { (replying, original) } else { (original, replying) }
    }

    /// Goes on to phase `next` if the segment's numbers fit.
    #[inline(always)]
    fn enter(&mut self, next: Phase, segment: &Segment<'_>, context: Context<'_>) -> Verdict {
        let scrutiny = match () {
            () if !context.checks_windows => Scrutiny::None,
            () if self.history & PICKED_UP[usize::from(context.reply)] != 0 => Scrutiny::UnknownScale,
            () if self.phase < Phase::Established || self.phase == Phase::Reset => Scrutiny::NoData,
            () => Scrutiny::Full,
        };
        let (sender, receiver) = self.ends(context.reply);
        match window::advance(sender, receiver, segment, scrutiny) {
            Fit::Inside => {}
            Fit::Near => return Verdict::Tolerated,
            Fit::Outside => return Verdict::Invalid,
        }
        if segment.kind == Kind::Ack {
            (self.previous.end, self.previous.window) = (segment.end, segment.window);
        }
        self.entered(next, segment, context)
    }

    #[inline(always)]
    fn entered(&mut self, next: Phase, segment: &Segment<'_>, context: Context<'_>) -> Verdict {
        (self.previous.kind, self.previous.reply) = (segment.kind, context.reply);
        self.phase = next;
        if next == Phase::FinWait {
            self.history |= if context.reply { CLOSED_BY_REPLY } else { CLOSED_BY_ORIGINAL };
        } else if next == Phase::Established && context.replied {
            self.history |= CONFIRMED;
        }
        match segment.kind {
            Kind::Reset if !context.replied => Verdict::Last,
            Kind::Reset if next != Phase::Reset => Verdict::Tolerated,
            // A client that keeps trying must not keep a translation that may be what fails.
            Kind::Syn if next == Phase::SynSent && !context.replied => Verdict::Tolerated,
            _ => Verdict::Valid(self.timeout(context.timeouts, context.replied)),
        }
    }

    #[inline(always)]
    fn timeout(&self, timeouts: &TimeoutPolicy, replied: bool) -> u32 {
        let seconds = timeouts.seconds(match self.phase {
            Phase::SynSent => Timeout::TcpSynSent,
            Phase::SimultaneousOpen => Timeout::TcpSimultaneousOpen,
            Phase::SynReceived => Timeout::TcpSynReceived,
            Phase::Established => Timeout::TcpEstablished,
            Phase::FinWait => Timeout::TcpFinWait,
            Phase::CloseWait => Timeout::TcpCloseWait,
            Phase::LastAck => Timeout::TcpLastAck,
            Phase::TimeWait => Timeout::TcpTimeWait,
            Phase::Reset => Timeout::TcpClose,
        });
        let [a, b] = &self.sides;
        let waits = precedes(b.acknowledged, a.end) & b.acknowledges | precedes(a.acknowledged, b.end) & a.acknowledges;
        let doubtful = waits | (!replied && self.phase == Phase::Established);
        seconds.min(if doubtful { timeouts.seconds(Timeout::TcpUnacknowledged) } else { u32::MAX })
    }

    /// The original side's state, and the replying side's.
    pub fn states(&self) -> [TcpState; 2] {
        use TcpState::{Closed, Closing, Established, FinWait2, SynSent, TimeWait};
        let closing = |first, other| if self.history & CLOSED_BY_REPLY != 0 { [other, first] } else { [first, other] };
        match self.phase {
            Phase::SynSent => [SynSent, Closed],
            Phase::SimultaneousOpen => [SynSent, SynSent],
            Phase::SynReceived => [Established, SynSent],
            Phase::Established => [Established, if self.sides[1].is_heard() { Established } else { Closed }],
            Phase::FinWait => closing(Closing, Established),
            Phase::CloseWait => closing(FinWait2, Established),
            Phase::LastAck => closing(FinWait2, Closing),
            Phase::TimeWait => [FinWait2; 2],
            Phase::Reset => [TimeWait; 2],
        }
    }
}

carry::choice!(Phase {
    0 = SynSent, 1 = SimultaneousOpen, 2 = SynReceived, 3 = Established, 4 = FinWait, 5 = CloseWait, 6 = LastAck,
    7 = TimeWait, 8 = Reset
});
carry::record!(packed Previous { end, window, offer, kind, reply });
carry::record!(Tcp { sides, previous, phase, history });
