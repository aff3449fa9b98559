//! Follows a TCP connection's state and windows (RFC 9293; the bounds are those of van Rooij's "Real Stateful TCP
//! Packet Filtering in IP Filter").

use packet::protocol::tcp_flag::{ACK, FIN, PSH, RST, SYN, URG};
use packet::{be16, be32};

use super::timeouts::Timeout;

/// An acknowledgement may lag by at least this much.
const ACK_SLACK: u32 = 66_000;

/// How far one side has got.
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

#[derive(Debug, Clone, Copy)]
pub(super) struct Segment {
    flags: u16,
    sequence: u32,
    end: u32,
    pub acknowledgement: u32,
    window: u16,
    scale: Option<u8>,
}

impl Segment {
    /// `None` if no stack would send these flags together.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let control = be16(bytes, 12)?;
        let (flags, header_len) = (control & (FIN | SYN | RST | PSH | ACK | URG), usize::from(control >> 12) * 4);
        let exclusive = (flags & (SYN | FIN | RST)).count_ones() <= 1;
        if !exclusive || flags & ACK == 0 && (flags & (SYN | RST) == 0 || flags & (PSH | URG) != 0) {
            return None;
        }
        let len = u32::try_from(bytes.len().checked_sub(header_len)?).ok()? + u32::from(flags & (SYN | FIN) != 0);
        let sequence = be32(bytes, 4)?;
        Some(Self {
            flags,
            sequence,
            end: sequence.wrapping_add(len),
            acknowledgement: be32(bytes, 8)?,
            window: be16(bytes, 14)?,
            scale: if flags & SYN != 0 { window_scale(bytes.get(20..header_len)?) } else { None },
        })
    }

    fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// Any segment may be the first one seen, except an answer to a SYN that was not.
    pub fn can_open(&self) -> bool {
        !(self.has(SYN) && self.has(ACK))
    }
}

/// RFC 7323, 2.2.
fn window_scale(mut options: &[u8]) -> Option<u8> {
    loop {
        options = match *options {
            [1, ref rest @ ..] => rest,
            [3, 3, shift, ..] => return Some(shift.min(14)),
            [1..=255, len @ 2..=255, ..] => options.get(len.into()..)?,
            _ => return None,
        };
    }
}

fn at_most(a: u32, b: u32) -> bool {
    b.wrapping_sub(a).cast_signed() >= 0
}

fn later(a: u32, b: u32) -> u32 {
    if at_most(a, b) { b } else { a }
}

#[derive(Debug, Clone, Copy, Default)]
struct Side {
    /// The sequence number after the last that it sent.
    end: u32,
    /// The highest that its peer has allowed.
    limit: u32,
    largest_window: u32,
    scale: Option<u8>,
    state: TcpState,
    /// Its SYN was not seen, so its window scale is unknown.
    picked_up: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tcp {
    sides: [Side; 2],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Valid,
    Invalid,
    /// The segment starts a new connection on the ports of a finished one.
    Reopens,
}

impl Tcp {
    pub fn states(&self) -> [TcpState; 2] {
        self.sides.map(|side| side.state)
    }

    /// An invalid segment changes nothing.
    pub fn update(&mut self, segment: &Segment, reply: bool, check_windows: bool) -> Verdict {
        let (mut sender, mut receiver) = (self.sides[usize::from(reply)], self.sides[usize::from(!reply)]);
        let opening = segment.has(SYN) && !segment.has(ACK);
        if opening && sender.state.min(receiver.state) >= TcpState::Closing {
            return Verdict::Reopens;
        }
        if sender.state == TcpState::Closed || segment.has(SYN) && sender.state == TcpState::SynSent {
            sender = Side {
                end: segment.end,
                limit: segment.end.wrapping_add(receiver.largest_window),
                largest_window: segment.window.max(1).into(),
                scale: segment.scale,
                state: if segment.has(SYN) { TcpState::SynSent } else { TcpState::Established },
                picked_up: !segment.has(SYN | RST),
            };
        }
        let knows_windows = receiver.state != TcpState::Closed && !sender.picked_up && !receiver.picked_up;
        if check_windows && knows_windows && !is_in_window(segment, &sender, &receiver) {
            return Verdict::Invalid;
        }
        let scale = sender.scale.filter(|_| receiver.scale.is_some() && !segment.has(SYN)).unwrap_or(0);
        let window = u32::from(segment.window) << scale;
        sender.largest_window = sender.largest_window.max(window);
        sender.end = later(sender.end, segment.end);
        if segment.has(ACK) {
            receiver.limit = later(receiver.limit, segment.acknowledgement.wrapping_add(window.max(1)));
            receiver.state = match receiver.state {
                TcpState::SynSent => TcpState::Established,
                TcpState::Closing if at_most(receiver.end, segment.acknowledgement) => TcpState::FinWait2,
                state => state,
            };
        }
        if segment.has(FIN) {
            sender.state = sender.state.max(TcpState::Closing);
        } else if segment.has(RST) {
            (sender.state, receiver.state) = (TcpState::TimeWait, TcpState::TimeWait);
        }
        self.sides = if reply { [receiver, sender] } else { [sender, receiver] };
        Verdict::Valid
    }

    pub fn timeout(&self) -> Timeout {
        let [a, b] = self.states();
        match (a.min(b), a.max(b)) {
            (TcpState::FinWait2 | TcpState::TimeWait, _) => Timeout::TcpClose,
            (TcpState::Closing, _) => Timeout::TcpTimeWait,
            (TcpState::Closed, _) => Timeout::TcpSynSent,
            (TcpState::SynSent, _) => Timeout::TcpSynReceived,
            (_, TcpState::Established) => Timeout::TcpEstablished,
            _ => Timeout::TcpFinWait,
        }
    }
}

fn is_in_window(segment: &Segment, sender: &Side, receiver: &Side) -> bool {
    let oldest_acknowledgement = receiver.end.wrapping_sub(sender.largest_window.max(ACK_SLACK));
    at_most(segment.sequence, sender.limit)
        && at_most(sender.end.wrapping_sub(receiver.largest_window + 1), segment.end)
        && (!segment.has(ACK)
            || at_most(segment.acknowledgement, receiver.end)
                && at_most(oldest_acknowledgement, segment.acknowledgement))
}
