//! All that is known about one connection. It is plain data, with no reference to the table or to another entry.

use packet::protocol::ct_state::{DESTINATION_NAT, ESTABLISHED, NEW, REPLY, SOURCE_NAT, TRACKED};
use packet::protocol::ip_protocol::{ICMP, ICMPV6};

use super::helpers::AlgState;
use super::packed::Packed;
use super::sctp::Sctp;
use super::tcp::Tcp;
use super::timeouts::Timeout;
use super::verdict::Verdict;
use super::{TimeoutPolicy, Tuple};
use crate::clock::Nanos;
use crate::{ConntrackAction, NatSide};

const SECOND: Nanos = 1_000_000_000;
/// An answered exchange of datagrams that lasts for more than so many [`ticks`] is a stream.
const STREAM_TICKS: u8 = 2;

#[derive(Debug, Clone, Copy, Default)]
pub(super) enum Protocol {
    /// UDP, ICMP and all that is tracked by addresses alone.
    #[default]
    Datagrams,
    Tcp(Tcp),
    Sctp(Sctp),
}

/// Arrays have the original direction, and then what replies look like.
///
/// With its lock it fills three cache lines. UDP over IPv4 touches only the first, TCP and labels add the second, and
/// IPv6 adds the third.
#[derive(Debug, Clone, Default)]
#[repr(C)]
pub(super) struct Entry {
    heads: [[u64; 2]; 2],
    /// Zero while the entry is not in use.
    pub expires: Nanos,
    pub alg: Option<Box<AlgState>>,
    pub mark: u32,
    pub nat: Option<NatSide>,
    pub replied: bool,
    status: u8,
    /// In [`ticks`].
    began: u8,
    label: [u64; 2],
    pub protocol: Protocol,
    ipv6_addresses: [[u64; 4]; 2],
}

/// Bits of [`Entry::status`].
const LABELLED: u8 = 1;
const STREAM: u8 = 2;
/// Replies do not simply have the reverse of the original tuple.
const REWRITTEN: u8 = 4;
/// Its last packet has come, and may still be on its way through the tables.
const ENDED: u8 = 8;

/// About seconds, wrapping.
#[inline(always)]
fn ticks(time: Nanos) -> u8 {
    (time >> 30).to_le_bytes()[0]
}

impl Entry {
    pub fn new(tuple: &Tuple, protocol: Protocol, seconds: u32, now: Nanos) -> Self {
        let original = Packed::new(tuple);
        Self {
            heads: [original.head, [0; 2]],
            ipv6_addresses: [original.ipv6_addresses, [0; 4]],
            expires: now + Nanos::from(seconds) * SECOND,
            began: ticks(now),
            protocol,
            ..Self::default()
        }
    }

    /// Says what the original tuple becomes, which is itself without NAT.
    pub fn translate_to(&mut self, translated: &Tuple, side: Option<NatSide>) {
        let reply = Packed::new(&translated.reversed());
        (self.heads[1], self.ipv6_addresses[1], self.nat) = (reply.head, reply.ipv6_addresses, side);
        let rewritten = side.is_some() && *translated != self.tuple(false);
        self.status = self.status & !REWRITTEN | if rewritten { REWRITTEN } else { 0 };
    }

    /// Without `ipv6`, IPv6 addresses read as zero. With it, an IPv4 connection may have stale ones.
    #[inline(always)]
    pub fn packed(&self, reply: bool, ipv6: bool) -> Packed {
        let direction = usize::from(reply);
        Packed {
            head: self.heads[direction],
            ipv6_addresses: if ipv6 { self.ipv6_addresses[direction] } else { [0; 4] },
        }
    }

    pub fn tuple(&self, reply: bool) -> Tuple {
        let ipv6 = self.packed(false, false).is_ipv6();
        self.packed(reply, ipv6).unpack_as(ipv6)
    }

    /// Becomes a copy of `other`. The last cache line is left alone if that has no use for it.
    pub fn overwrite(&mut self, other: &Self) {
        let Self { heads, expires, ref alg, mark, nat, replied, status, began, label, protocol, ipv6_addresses } =
            *other;
        (self.heads, self.expires, self.alg, self.mark, self.nat) = (heads, expires, alg.clone(), mark, nat);
        (self.replied, self.status, self.began, self.label, self.protocol) = (replied, status, began, label, protocol);
        if other.packed(false, false).is_ipv6() {
            self.ipv6_addresses = ipv6_addresses;
        }
    }

    /// Whether `tuple` is that of replies. `None` if it is neither of this entry's, or the entry is not in use.
    #[inline(always)]
    pub fn direction_of(&self, tuple: &Packed, ipv6: bool) -> Option<bool> {
        let (original, reply) = (self.packed(false, ipv6).equals(tuple), self.packed(true, ipv6).equals(tuple));
        ((original | reply) & (self.expires != 0)).then_some(!original)
    }

    #[inline(always)]
    pub fn is_rewritten(&self) -> bool {
        self.status & REWRITTEN != 0
    }

    #[inline(always)]
    pub fn has_ended(&self) -> bool {
        self.status & ENDED != 0
    }

    /// Whether it only waits to be removed.
    pub fn is_over(&self, now: Nanos) -> bool {
        self.expires <= now || self.has_ended()
    }

    #[inline(always)]
    pub fn label(&self) -> u128 {
        if self.status & LABELLED == 0 { 0 } else { u128::from(self.label[0]) << 64 | u128::from(self.label[1]) }
    }

    #[inline(always)]
    #[allow(clippy::cast_possible_truncation)] // The casts split the label.
    pub fn set_label(&mut self, label: u128) {
        self.label = [(label >> 64) as u64, label as u64];
        self.status = self.status & !LABELLED | if label == 0 { 0 } else { LABELLED };
    }

    /// A committing action sets bits of the mark and the label.
    #[inline(always)]
    pub fn annotate(&mut self, action: &ConntrackAction) {
        if action.commit {
            self.mark = self.mark & !action.mark.1 | action.mark.0 & action.mark.1;
            if action.label.1 != 0 {
                self.set_label(self.label() & !action.label.1 | action.label.0 & action.label.1);
            }
        }
    }

    /// The verdict on any packet of a protocol that has no states.
    #[inline(always)]
    pub fn follow_datagram(&mut self, protocol: u8, reply: bool, timeouts: &TimeoutPolicy, now: Nanos) -> Verdict {
        if self.status & STREAM == 0 && self.replied && ticks(now).wrapping_sub(self.began) > STREAM_TICKS {
            self.status |= STREAM;
        }
        Verdict::Valid(timeouts.seconds(match (matches!(protocol, ICMP | ICMPV6), self.replied | reply) {
            (true, false) => Timeout::IcmpFirst,
            (true, true) => Timeout::IcmpReply,
            (false, false) => Timeout::UdpSingle,
            (false, true) if self.status & STREAM != 0 => Timeout::UdpStream,
            (false, true) => Timeout::UdpMultiple,
        }))
    }

    /// Acts on a verdict, and returns whether the packet passes.
    #[inline(always)]
    pub fn accept(&mut self, verdict: Verdict, reply: bool, now: Nanos) -> bool {
        match verdict {
            Verdict::Valid(seconds) => self.expires = now + Nanos::from(seconds) * SECOND,
            Verdict::Tolerated => {}
            // The time does not move within a burst.
            Verdict::Last => (self.expires, self.status) = (now + 1, self.status | ENDED),
            Verdict::Invalid | Verdict::Reopens => return false,
        }
        // The flags are read back as one word, which would have to wait for a byte that was just written.
        if reply & !self.replied {
            self.replied = true;
        }
        true
    }

    /// The `ct_state` of a packet that passes.
    #[inline(always)]
    pub fn state(&self, reply: bool, translating: bool) -> u8 {
        let progress = if self.replied { ESTABLISHED } else { NEW };
        TRACKED | progress | self.nat_state(reply, translating) | if reply { REPLY } else { 0 }
    }

    #[inline(always)]
    pub fn nat_state(&self, reply: bool, translating: bool) -> u8 {
        match self.nat.filter(|_| translating) {
            None => 0,
            Some(side) => [SOURCE_NAT, DESTINATION_NAT][usize::from((side == NatSide::Source) == reply)],
        }
    }
}

carry::choice!(Protocol { 0 = Datagrams, 1 = Tcp(value), 2 = Sctp(value) });

/// By hand, so that an IPv4 connection is spared its third cache line.
impl carry::Carry for Entry {
    fn put(&self, out: &mut carry::Writer) {
        let Self { heads, expires, alg, mark, nat, replied, status, began, label, protocol, ipv6_addresses } = self;
        out.section(|out| {
            out.put(heads).put(expires).put(alg).put(mark).put(nat).put(replied).put(status).put(began).put(label);
            out.put(protocol).put(&self.packed(false, false).is_ipv6().then_some(*ipv6_addresses));
        });
    }

    fn get(input: &mut carry::Reader<'_>) -> carry::Result<Self> {
        let input = &mut input.section()?;
        let ((heads, expires, alg, mark), (nat, replied, status, began), (label, protocol)) = input.get()?;
        let ipv6_addresses = input.get::<Option<_>>()?.unwrap_or_default();
        Ok(Self { heads, expires, alg, mark, nat, replied, status, began, label, protocol, ipv6_addresses })
    }
}
