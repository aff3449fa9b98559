//! Which sequence and acknowledgement numbers each end of a connection can be sending. The four bounds are those of
//! van Rooij's "Real Stateful TCP Packet Filtering in IP Filter".

use super::segment::{Kind, Offer, Segment, later, precedes};

/// An acknowledgement may lag by at least this much.
const ACKNOWLEDGEMENT_LAG: u32 = 66_000;
/// The largest window scale (RFC 7323, 2.3).
const MAX_SHIFT: u32 = 14;

/// What one end has sent. It is packed so that both ends fit one cache line with the connection's label.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, packed(2))]
pub(super) struct Side {
    /// The sequence number after the last that it sent.
    pub end: u32,
    /// The highest that its peer has allowed.
    pub limit: u32,
    /// The largest window that it has offered, and at least one once it has been heard.
    pub window: u32,
    /// The highest number that it has acknowledged, if it `acknowledges`.
    pub acknowledged: u32,
    pub offer: Offer,
    pub acknowledges: bool,
}

/// How closely numbers are checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Scrutiny {
    /// Before the handshake's end and after a reset, no data can be on its way that the tracker has missed.
    NoData,
    Full,
    /// The handshake was not seen, so the windows may have any scale.
    UnknownScale,
    None,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    Inside,
    /// It is stale, or a little ahead of the window. Real stacks send such segments.
    Near,
    Outside,
}

impl Side {
    /// After a SYN that ends at `end`.
    pub fn opening(end: u32, window: u16, offer: Offer) -> Self {
        Self { end, limit: end, window: window.max(1).into(), offer, ..Self::default() }
    }

    /// When the first that is seen of it is no SYN.
    pub fn in_midstream(segment: &Segment<'_>, offer: Offer) -> Self {
        let window = u32::from(segment.window.max(1));
        Self { end: segment.end, limit: segment.end.wrapping_add(window), window, offer, ..Self::default() }
    }

    #[inline(always)]
    pub fn is_heard(&self) -> bool {
        self.window != 0
    }

    /// Whether `number` is within the largest window that `peer` can have meant, either way from this side's end.
    fn may_have_reached(&self, number: u32, peer: &Self) -> bool {
        // A window that is nearly shut says little about what is still on its way.
        let reach = (peer.window.min(u16::MAX.into()) + 64) << MAX_SHIFT;
        !peer.is_heard() || number.wrapping_sub(self.end).cast_signed().unsigned_abs() <= reach
    }
}

/// Judges a segment, and if it is inside the windows moves them on.
#[inline(always)]
pub(super) fn advance(sender: &mut Side, receiver: &mut Side, segment: &Segment<'_>, scrutiny: Scrutiny) -> Fit {
    // Some stacks set the flag in a reset and leave the number zero.
    let acknowledgement = segment.acknowledgement.filter(|&number| number != 0 || segment.kind != Kind::Reset);
    let acknowledged = acknowledgement.unwrap_or(receiver.end);
    let received = match acknowledgement {
        Some(number) if receiver.offer.permits_sack() => segment.highest_sack(number),
        _ => acknowledged,
    };
    let window = u32::from(segment.window) << if segment.synchronizes() { 0 } else { sender.offer.shift() };
    match scrutiny {
        Scrutiny::NoData | Scrutiny::Full => {
            let fit = judge(sender, receiver, segment, received, scrutiny);
            if fit != Fit::Inside {
                return fit;
            }
            sender.window = sender.window.max(window.wrapping_add(received.wrapping_sub(acknowledged)));
            if receiver.is_heard() && precedes(sender.limit, segment.end) {
                receiver.window = receiver.window.saturating_add(segment.end.wrapping_sub(sender.limit));
            }
        }
        Scrutiny::UnknownScale if !receiver.is_heard() => {
            (sender.end, sender.window, receiver.end) = (segment.end, sender.window.max(window), received);
        }
        Scrutiny::UnknownScale => {
            if !(sender.may_have_reached(segment.sequence, receiver) && receiver.may_have_reached(received, sender)) {
                return Fit::Outside;
            }
            sender.window = sender.window.max(window);
        }
        Scrutiny::None => {
            sender.window = sender.window.max(window);
        }
    }
    sender.end = later(sender.end, segment.end);
    // What is acknowledged was sent, even if it did not come this way.
    receiver.end = later(receiver.end, received);
    if segment.acknowledgement.is_some() {
        sender.acknowledged = if sender.acknowledges { later(sender.acknowledged, acknowledged) } else { acknowledged };
        sender.acknowledges = true;
    }
    // A shut window still admits a probe of one byte.
    receiver.limit = later(receiver.limit, received.wrapping_add(window.max(1)));
    Fit::Inside
}

/// `received` is the highest number that the segment acknowledges, selectively or not.
#[inline(always)]
fn judge(sender: &mut Side, receiver: &Side, segment: &Segment<'_>, received: u32, scrutiny: Scrutiny) -> Fit {
    // The tracker may have missed whatever the window allowed.
    let may_be_sent = if scrutiny == Scrutiny::Full { later(receiver.end, receiver.limit) } else { receiver.end };
    if precedes(may_be_sent, received) {
        return Fit::Outside;
    }
    let old_data = receiver.is_heard() && precedes(segment.end, sender.end.wrapping_sub(receiver.window));
    let old_acknowledgement = precedes(received, receiver.end.wrapping_sub(sender.window.max(ACKNOWLEDGEMENT_LAG)));
    let stale = old_data || old_acknowledgement;
    if !precedes(sender.limit, segment.sequence) {
        return if stale { Fit::Near } else { Fit::Inside };
    }
    if stale || segment.end.wrapping_sub(sender.limit) >= receiver.window {
        return Fit::Outside;
    }
    // The receiver may take it, and then its acknowledgement must pass.
    sender.end = segment.end;
    Fit::Near
}

carry::record!(packed Side { end, limit, window, acknowledged, offer, acknowledges });
