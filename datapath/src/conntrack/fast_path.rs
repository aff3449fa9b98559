//! The fast path, for whole TCP and UDP packets of a known connection that has no helper. It reads the index without a
//! lock, and works on the key's own words. Any other packet is left untouched for `track.rs`, and a property test
//! holds the two equal.
//!
//! A batch takes it in passes, each of which prefetches for the next: `probe`, `guess` and `resume`.

use packet::protocol::ct_state::{DESTINATION_NAT, INVALID, REPLY, SOURCE_NAT, TRACKED};
use packet::protocol::ip_protocol::{TCP, UDP};
use packet::rewrite::{Editor, ip_end};
use packet::{FlowKey, Layout, Network};

use super::entry::Protocol;
use super::index::Probe;
use super::packed::Packed;
use super::table::Slot;
use super::tcp::Segment;
use super::verdict::Verdict;
use super::{Tracker, was_tracked_in};
use crate::{ConntrackAction, Frame};

/// A packet with sound checksums, which may be translated in place.
pub(crate) struct Writable<'a> {
    pub frame: &'a mut Frame,
    pub layout: Layout,
    /// Its connection fields are still those of the last time that the packet was tracked.
    pub key: &'a mut FlowKey,
}

/// All that matters of an action that neither commits nor forces.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Lookup {
    pub zone: u16,
    translates: bool,
}

impl Lookup {
    #[inline(always)]
    pub fn of(action: &ConntrackAction) -> Self {
        Self { zone: action.zone, translates: action.nat.is_some() }
    }
}

#[inline(never)]
fn ipv6_hash(key: &FlowKey, zone: u16, seed: u64) -> u32 {
    Packed::of(key, zone, true).hash_with_ports(seed, true)
}

impl<'a> Tracker<'a> {
    /// Where to look for the packet's connection. It leads nowhere if the packet cannot take the fast path.
    #[inline(always)]
    pub fn probe(&self, layout: Layout, key: &FlowKey, zone: u16) -> Probe<'a> {
        let usual = (layout.protocol == TCP) | (layout.protocol == UDP) && key.ip_fragment() == 0;
        let seed = self.conntrack.seed;
        match (self.table.filter(|_| usual), layout.network) {
            (Some(table), Network::Ipv4) => table.probe(Packed::of(key, zone, false).hash_with_ports(seed, false)),
            (Some(table), Network::Ipv6) => table.probe(ipv6_hash(key, zone, seed)),
            _ => Probe::default(),
        }
    }

    #[inline(always)]
    pub fn guess(&self, probe: Probe<'_>, layout: Layout) -> Option<&'a Slot> {
        self.table?.guess(probe, layout.protocol == TCP, layout.network == Network::Ipv6)
    }

    /// Tracks and translates the packet, and updates its key. `None`, with nothing changed, if it needs the general path.
    #[inline(always)]
    pub fn resume(&self, guess: &Slot, packet: Writable<'_>, action: &ConntrackAction) -> Option<()> {
        let (lookup, tracked_here) = (Lookup::of(action), was_tracked_in(packet.key, action.zone));
        if packet.layout.network == Network::Ipv6 {
            self.resume_in::<true>(guess, packet, lookup, Some(action), tracked_here)
        } else {
            self.resume_in::<false>(guess, packet, lookup, Some(action), tracked_here)
        }
    }

    /// As `resume`, compiled for what most packets are: not yet [tracked in the zone](was_tracked_in), and only looked up.
    #[inline(always)]
    pub fn look_up<const IPV6: bool>(&self, guess: &Slot, packet: Writable<'_>, lookup: Lookup) -> Option<()> {
        self.resume_in::<IPV6>(guess, packet, lookup, None, false)
    }

    #[inline(always)]
    fn resume_in<const IPV6: bool>(
        &self,
        guess: &Slot,
        Writable { frame, layout, key }: Writable<'_>,
        Lookup { zone, translates: translating }: Lookup,
        action: Option<&ConntrackAction>,
        tracked_here: bool,
    ) -> Option<()> {
        let (tuple, force) = (Packed::of(key, zone, IPV6), action.is_some_and(|action| action.force));
        // Once translated, a packet has the reverse of the other direction's tuple.
        let translated = tracked_here && key.ct_state() & (SOURCE_NAT | DESTINATION_NAT) != 0;
        let mut entry = guess.lock();
        let reply = if translated {
            !entry.direction_of(&tuple.reversed(), IPV6)?
        } else {
            entry.direction_of(&tuple, IPV6)?
        };
        if (entry.expires <= self.now) | entry.has_ended() | entry.alg.is_some() | (reply & force) {
            return None;
        }
        let same_way = (key.ct_state() & REPLY != 0) == reply;
        // A packet that meets its connection again on its way through the tables counts only once.
        let verdict =
            if tracked_here && (translated || same_way && entry.packed(false, IPV6).is_described_in(key, IPV6)) {
                if key.ct_state() & INVALID == 0 { Verdict::Tolerated } else { Verdict::Invalid }
            } else if layout.protocol == TCP {
                let bytes = frame.bytes();
                let segment = Segment::read(bytes.get(usize::from(layout.l4)..ip_end(bytes, layout)?)?)?;
                let context = self.tcp_context(&entry, reply, zone);
                let Protocol::Tcp(tcp) = &mut entry.protocol else { return None };
                Some(tcp.update(&segment, context)).filter(|&verdict| verdict != Verdict::Reopens)?
            } else {
                entry.follow_datagram(UDP, reply, self.timeouts(zone), self.now)
            };
        if entry.accept(verdict, reply, self.now) {
            if let Some(action) = action {
                entry.annotate(action);
            }
            key.set_ct_state(entry.state(reply, translating | translated));
            key.set_ct_mark(entry.mark);
            key.set_ct_label(entry.label());
            entry.packed(false, IPV6).describe_in(key, IPV6);
        } else {
            key.set_ct_state(TRACKED | INVALID | entry.nat_state(reply, translating | translated));
            key.set_ct_mark(0);
            key.words[FlowKey::CONNECTION_WORDS].fill(0);
        }
        key.set_ct_zone(zone);
        if translating & entry.is_rewritten() & !translated {
            let target = entry.packed(!reply, IPV6).reversed();
            drop(entry);
            target.write_in(key, IPV6);
            let partial = frame.offload.is_partial(layout);
            if IPV6 {
                target.unpack_as(true).write(&mut Editor::new(frame.bytes_mut(), layout, partial));
            } else {
                Editor::new(frame.bytes_mut(), layout, partial).ipv4_endpoints(target.head[0], target.ports());
            }
        }
        Some(())
    }
}
