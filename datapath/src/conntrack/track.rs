//! The general path, which takes any packet through the tracker.

use packet::protocol::ct_state::{DESTINATION_NAT, ESTABLISHED, INVALID, NEW, RELATED, REPLY, SOURCE_NAT, TRACKED};
use packet::protocol::ip_protocol::{SCTP, TCP};
use packet::rewrite::ip_end;
use packet::{FlowKey, Layout};

use super::entry::{Entry, Protocol};
use super::helpers::{AlgState, Expectation};
use super::nat::{Rewrite, candidates};
use super::packed::Packed;
use super::sctp::{Chunks, Sctp};
use super::table::{Found, NotInserted};
use super::tcp::{Segment, Tcp};
use super::timeouts::Timeout;
use super::tuple::is_icmp_error;
use super::verdict::Verdict;
use super::{Tracker, Tuple, was_tracked_in};
use crate::{ConntrackAction, NatSide};

/// A packet with sound checksums.
pub(crate) struct Inspected<'a> {
    pub packet: &'a [u8],
    pub layout: Layout,
    /// Its connection fields are still those of the last time that the packet was tracked.
    pub key: &'a FlowKey,
    pub action: &'a ConntrackAction,
}

/// The key's new connection fields, and what is to become of the packet.
#[derive(Debug, Default)]
pub(crate) struct Tracked {
    pub state: u8,
    pub mark: u32,
    pub label: u128,
    pub original: Option<Tuple>,
    /// The packet begins a connection that is not in the table.
    pub uncommitted: bool,
    /// A helper's version of the packet. `rewrite` applies to it.
    pub replacement: Option<Vec<u8>>,
    pub rewrite: Option<Rewrite>,
}

impl Tracked {
    pub const INVALID: Self = Self {
        state: TRACKED | INVALID,
        mark: 0,
        label: 0,
        original: None,
        uncommitted: false,
        replacement: None,
        rewrite: None,
    };
}

/// What follows the IP header.
#[derive(Clone, Copy)]
enum Transport<'a> {
    Datagram,
    Tcp(Segment<'a>),
    Sctp(Chunks<'a>),
    Malformed,
}

/// A packet's connection.
struct Match<'a> {
    found: Found<'a>,
    /// The packet has been through this entry's translation already.
    translated: bool,
}

impl Match<'_> {
    fn rewrite(&self, action: &ConntrackAction) -> Option<Rewrite> {
        let Found { entry, reply, .. } = &self.found;
        let wanted = entry.is_rewritten() && action.nat.is_some() && !self.translated;
        wanted.then(|| Rewrite::Tuple(entry.tuple(!reply).reversed()))
    }

    /// Whether the packet has met this entry before, on its way through the tables. It counts only once.
    fn is_repeated(&self, seen: &Inspected<'_>) -> bool {
        let entry = &self.found.entry;
        let shown = || entry.alg.as_ref().and_then(|alg| alg.parent).unwrap_or_else(|| entry.tuple(false));
        let same_way = (seen.key.ct_state() & REPLY != 0) == self.found.reply;
        self.translated || was_tracked_in(seen.key, seen.action.zone) && same_way && shown().is_described_in(seen.key)
    }
}

impl<'a> Tracker<'a> {
    /// Fills in `out`, which starts as the default. `None` if the packet is invalid and belongs to no connection.
    pub fn track(&self, seen: &Inspected<'_>, out: &mut Tracked) -> Option<()> {
        let (packet, layout) = (seen.packet, seen.layout);
        let tuple = Tuple::of(packet, layout, seen.key, seen.action.zone)?;
        let payload = packet.get(usize::from(layout.l4)..ip_end(packet, layout)?)?;
        if tuple.is_icmp() && is_icmp_error(tuple.protocol, seen.key.l4_src()) {
            return self.track_error(seen, tuple, payload.get(8..)?, out);
        }
        let transport = match tuple.protocol {
            TCP => Segment::read(payload).map_or(Transport::Malformed, Transport::Tcp),
            SCTP => Chunks::read(payload).map_or(Transport::Malformed, Transport::Sctp),
            _ => Transport::Datagram,
        };
        if self.find(&tuple, seen).is_none_or(|known| self.follow(known, seen, transport, out) == Verdict::Reopens) {
            self.begin(tuple, seen, transport, out)?;
        }
        Some(())
    }

    fn find(&self, tuple: &Tuple, seen: &Inspected<'_>) -> Option<Match<'a>> {
        // Once translated, a packet has the reverse of the other direction's tuple.
        if seen.key.ct_state() & (SOURCE_NAT | DESTINATION_NAT) != 0
            && seen.key.ct_zone() == tuple.zone
            && let Some(found) = self.find_unexpired(&tuple.reversed())
        {
            return Some(Match { found: Found { reply: !found.reply, ..found }, translated: true });
        }
        self.find_unexpired(tuple).map(|found| Match { found, translated: false })
    }

    fn find_unexpired(&self, tuple: &Tuple) -> Option<Found<'a>> {
        let found = self.conntrack.table.get()?.find(&Packed::new(tuple))?;
        if found.entry.expires <= self.now {
            self.conntrack.remove(found.id, found.entry);
            return None;
        }
        Some(found)
    }

    /// Takes a packet through its known connection, which is removed if the packet starts another.
    fn follow(
        &self,
        mut known: Match<'_>,
        seen: &Inspected<'_>,
        transport: Transport<'_>,
        out: &mut Tracked,
    ) -> Verdict {
        let (action, reply) = (seen.action, known.found.reply);
        let verdict = if reply && action.force && action.commit {
            Verdict::Reopens
        } else if known.is_repeated(seen) {
            if seen.key.ct_state() & INVALID == 0 { Verdict::Tolerated } else { Verdict::Invalid }
        } else if known.found.entry.has_ended() {
            Verdict::Reopens
        } else {
            self.judge(&mut known.found.entry, reply, seen, transport)
        };
        if known.found.entry.accept(verdict, reply, self.now) {
            self.report(&mut known, seen, out);
            self.assist(&mut known, seen, out);
        } else if verdict == Verdict::Reopens {
            self.conntrack.remove(known.found.id, known.found.entry);
        } else {
            // It is still translated, or rules that let it through would reveal the hidden address.
            let translating = action.nat.is_some() || known.translated;
            out.state = TRACKED | INVALID | known.found.entry.nat_state(reply, translating);
            out.rewrite = known.rewrite(action);
        }
        verdict
    }

    fn judge(&self, entry: &mut Entry, reply: bool, seen: &Inspected<'_>, transport: Transport<'_>) -> Verdict {
        let context = self.tcp_context(entry, reply, seen.action.zone);
        match (&mut entry.protocol, transport) {
            (Protocol::Tcp(tcp), Transport::Tcp(mut segment)) => {
                if let Some(alg) = &entry.alg {
                    segment.acknowledgement =
                        segment.acknowledgement.map(|number| alg.true_acknowledgement(number, reply));
                }
                tcp.update(&segment, context)
            }
            (Protocol::Sctp(sctp), Transport::Sctp(chunks)) => sctp.update(&chunks, reply, context.replied),
            (_, Transport::Datagram) => entry.follow_datagram(seen.layout.protocol, reply, context.timeouts, self.now),
            _ => Verdict::Invalid,
        }
    }

    fn report(&self, known: &mut Match<'_>, seen: &Inspected<'_>, out: &mut Tracked) {
        out.rewrite = known.rewrite(seen.action);
        let entry = &mut *known.found.entry;
        entry.annotate(seen.action);
        let parent = entry.alg.as_ref().and_then(|alg| alg.parent);
        out.state = entry.state(known.found.reply, seen.action.nat.is_some() || known.translated);
        out.state |= if parent.is_some() { RELATED } else { 0 };
        (out.mark, out.label) = (entry.mark, entry.label());
        out.original = parent.or_else(|| Some(entry.tuple(false)));
    }

    /// Lets the connection's helper, if it has one, see the packet.
    fn assist(&self, known: &mut Match<'_>, seen: &Inspected<'_>, out: &mut Tracked) {
        let Found { entry, reply, .. } = &mut known.found;
        if entry.alg.is_some() && !known.translated {
            let (expectations, translating) = (&self.conntrack.expectations, out.rewrite.is_some());
            out.replacement = expectations.assist(entry, seen.packet, seen.layout, *reply, translating, self.now);
        }
    }

    /// An error belongs to the connection of the packet that it quotes, and travels against that packet.
    #[cold]
    fn track_error(&self, seen: &Inspected<'_>, outer: Tuple, quote: &[u8], out: &mut Tracked) -> Option<()> {
        let (quoted, _) = outer.quoted(quote).filter(|(quoted, _)| quoted.addresses[0] == outer.addresses[1])?;
        let mut known = self.find(&quoted.reversed(), seen).filter(|known| !known.found.entry.has_ended())?;
        self.report(&mut known, seen, out);
        out.state = out.state & !(NEW | ESTABLISHED) | RELATED;
        if let Some(Rewrite::Tuple(target)) = out.rewrite {
            // A router on the way keeps its address, unless the hosts beyond it are being hidden.
            let hidden = target.addresses[0] != quoted.addresses[1];
            let addresses = [if hidden { target.addresses[0] } else { outer.addresses[0] }, target.addresses[1]];
            out.rewrite = Some(Rewrite::Error(Tuple { addresses, ..outer }, target.reversed()));
        }
        Some(())
    }

    /// The state and timeout of a connection that begins with this packet. `None` if none can.
    fn open(&self, tuple: &Tuple, transport: Transport<'_>) -> Option<(Protocol, u32)> {
        let timeouts = self.timeouts(tuple.zone);
        match transport {
            Transport::Tcp(segment) => {
                Tcp::open(&segment, timeouts).map(|(tcp, seconds)| (Protocol::Tcp(tcp), seconds))
            }
            Transport::Sctp(chunks) => Sctp::open(&chunks).map(|(sctp, seconds)| (Protocol::Sctp(sctp), seconds)),
            Transport::Datagram if tuple.is_icmp() => {
                tuple.is_request().then(|| (Protocol::Datagrams, timeouts.seconds(Timeout::IcmpFirst)))
            }
            Transport::Datagram => Some((Protocol::Datagrams, timeouts.seconds(Timeout::UdpFirst))),
            Transport::Malformed => None,
        }
    }

    fn begin(&self, tuple: Tuple, seen: &Inspected<'_>, transport: Transport<'_>, out: &mut Tracked) -> Option<()> {
        let (protocol, seconds) = self.open(&tuple, transport)?;
        let expected = self.conntrack.expectations.get(&tuple, self.now);
        let parent = expected.map(|expected| expected.parent);
        let (mark, label) = expected.map_or((0, 0), |expected| (expected.mark, expected.label));
        if !seen.action.commit {
            out.state = TRACKED | NEW | if parent.is_some() { RELATED } else { 0 };
            (out.mark, out.label, out.original, out.uncommitted) = (mark, label, parent.or(Some(tuple)), true);
            return Some(());
        }
        self.conntrack.reserve(&self.settings.limits, tuple.zone)?;
        let mut entry = Entry::new(&tuple, protocol, seconds, self.now);
        (entry.mark, entry.alg) = (mark, AlgState::new(seen.action.helper, parent, tuple.protocol));
        entry.set_label(label);
        let failure = match self.commit(&mut entry, tuple, seen.action, expected) {
            Ok(found) => {
                let mut known = Match { found, translated: false };
                self.report(&mut known, seen, out);
                self.assist(&mut known, seen, out);
                return Some(());
            }
            Err(failure) => failure,
        };
        self.conntrack.unreserve(tuple.zone);
        // Another thread may have been quicker.
        let Some(known) = self.find(&tuple, seen) else {
            self.conntrack.count_refusal(&failure);
            return None;
        };
        (self.follow(known, seen, transport, out) != Verdict::Reopens).then_some(())
    }

    /// Inserts `entry` with the first translation whose reply tuple is free.
    fn commit(
        &self,
        entry: &mut Entry,
        tuple: Tuple,
        action: &ConntrackAction,
        expected: Option<Expectation>,
    ) -> Result<Found<'a>, NotInserted> {
        let table = self.conntrack.table();
        let mut attempt = |translated: Tuple, side: Option<NatSide>| {
            entry.translate_to(&translated, side);
            table.insert(entry).or_else(|failure| {
                let stale = table.find(&entry.packed(true, true)).filter(|other| other.entry.is_over(self.now));
                let Some(stale) = stale else { return Err(failure) };
                self.conntrack.remove(stale.id, stale.entry);
                table.insert(entry)
            })
        };
        if expected.is_some() {
            self.conntrack.expectations.fulfil(&tuple);
        }
        match (action.nat.as_ref().map(|nat| (nat, nat.side)), expected) {
            (Some(_), Some(expected)) => {
                let translated = Tuple { source_port: tuple.source_port, ..expected.translated };
                let side =
                    if translated.addresses[0] == tuple.addresses[0] { NatSide::Destination } else { NatSide::Source };
                attempt(translated, (translated != tuple).then_some(side))
            }
            (Some((nat, Some(side))), None) => candidates(tuple, nat, side)
                .map(|translated| attempt(translated, Some(side)))
                .find(|outcome| !matches!(outcome, Err(NotInserted::Clash)))
                .unwrap_or(Err(NotInserted::Clash)),
            _ => attempt(tuple, None),
        }
    }
}
