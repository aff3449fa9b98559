//! Holds IP fragments until their datagram is whole, so that it can be tracked. The fragments then go on as they came.

use std::ops::Range;

use hashbrown::HashMap;
use packet::rewrite::{ip_addresses, ip_end, set_ip_length};
use packet::{ExtensionHeaders, Layout, Network, be16, put16};

use crate::clock::Nanos;

/// The fragments of a datagram that is not whole by then are dropped.
const PATIENCE: Nanos = 15 * 1_000_000_000;

/// For each of IPv4 and IPv6.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FragmentStatus {
    pub enabled: bool,
    /// A shorter fragment that is not the last is invalid. It counts from the start of the IP header.
    pub min_size: usize,
    pub accepted: u64,
    pub completed: u64,
    pub expired: u64,
    pub too_small: u64,
    pub overlapping: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reassembly {
    /// Fragments that may be held. A further one is invalid.
    pub max_held: usize,
    pub held: usize,
    pub ipv4: FragmentStatus,
    pub ipv6: FragmentStatus,
}

impl Default for Reassembly {
    fn default() -> Self {
        let status = FragmentStatus { enabled: true, ..FragmentStatus::default() };
        Self { max_held: 1000, held: 0, ipv4: status, ipv6: status }
    }
}

pub(crate) struct Fragment {
    pub frame: Vec<u8>,
    pub layout: Layout,
    /// Where its share of the datagram is in `frame`, and that share's offset in the datagram's payload.
    pub payload: Range<usize>,
    pub offset: usize,
    /// Where its offset and flags are.
    field: usize,
    last: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct DatagramId {
    addresses: Vec<u8>,
    number: u32,
    zone: u16,
    recirculation: u32,
}

pub(crate) enum Gathered {
    Held,
    /// It goes on alone, as an invalid packet.
    Refused,
    /// The datagram, and its fragments in order. Its payload starts where the first one's does.
    Whole(Vec<u8>, Vec<Fragment>),
}

#[derive(Default)]
pub(super) struct Reassembler {
    pub status: Reassembly,
    pending: HashMap<DatagramId, (Nanos, Vec<Fragment>)>,
}

/// The fragment and its identification, which for IPv4 includes the protocol.
fn read(frame: &[u8], layout: Layout) -> Option<(Fragment, u32)> {
    let (l3, end) = (usize::from(layout.l3), ip_end(frame, layout)?);
    let (field, start, offset, more, number) = if layout.network == Network::Ipv4 {
        let (word, number) = (be16(frame, l3 + 6)?, u32::from(be16(frame, l3 + 4)?) << 8 | u32::from(frame[l3 + 9]));
        (l3 + 6, l3 + usize::from(frame[l3] & 15) * 4, (word & 0x1fff) << 3, word & 0x2000 != 0, number)
    } else {
        let header = ExtensionHeaders::walk(frame.get(l3..end)?)?.fragment?;
        (l3 + header.at + 2, l3 + header.at + 8, header.offset, header.more, header.identification)
    };
    let fragment =
        Fragment { frame: frame.to_vec(), layout, payload: start..end, offset: offset.into(), field, last: !more };
    (start < end && end <= frame.len()).then_some((fragment, number))
}

impl Reassembler {
    pub fn gather(&mut self, frame: &[u8], layout: Layout, zone: u16, recirculation: u32, now: Nanos) -> Gathered {
        if self.status.held >= self.status.max_held {
            self.expire(now);
        }
        let full = self.status.held >= self.status.max_held;
        let status = if layout.network == Network::Ipv4 { &mut self.status.ipv4 } else { &mut self.status.ipv6 };
        let (true, Some((fragment, number)), Some(addresses)) =
            (status.enabled && !full, read(frame, layout), ip_addresses(frame, layout))
        else {
            return Gathered::Refused;
        };
        // Rules must be able to see the transport header in the first (RFC 1858, 3 and RFC 7112).
        let hides_header = fragment.offset == 0 && layout.l4 == 0;
        if hides_header || !fragment.last && fragment.payload.end - usize::from(layout.l3) < status.min_size {
            status.too_small += 1;
            return Gathered::Refused;
        }
        let id = DatagramId { addresses: addresses.to_vec(), number, zone, recirculation };
        let (_, fragments) = self.pending.entry(id.clone()).or_insert_with(|| (now + PATIENCE, Vec::new()));
        let end = |fragment: &Fragment| fragment.offset + fragment.payload.len();
        if fragments.iter().any(|other| other.offset < end(&fragment) && fragment.offset < end(other)) {
            status.overlapping += 1;
            return Gathered::Refused;
        }
        fragments.insert(fragments.partition_point(|other| other.offset < fragment.offset), fragment);
        status.accepted += 1;
        self.status.held += 1;
        let contiguous = fragments.windows(2).all(|pair| end(&pair[0]) == pair[1].offset && !pair[0].last);
        if !(contiguous && fragments[0].offset == 0 && fragments.last().is_some_and(|fragment| fragment.last)) {
            return Gathered::Held;
        }
        let fragments = self.pending.remove(&id).unwrap_or_default().1;
        self.status.held -= fragments.len();
        status.completed += fragments.len() as u64;
        join(&fragments).map_or(Gathered::Refused, |whole| Gathered::Whole(whole, fragments))
    }

    pub fn expire(&mut self, now: Nanos) {
        for (id, (_, fragments)) in self.pending.extract_if(|_, (expires, _)| *expires <= now) {
            let status = if id.addresses.len() == 8 { &mut self.status.ipv4 } else { &mut self.status.ipv6 };
            status.expired += fragments.len() as u64;
            self.status.held -= fragments.len();
        }
    }
}

/// `None` if the datagram is longer than IP allows. IPv6 keeps a fragment header that says there is only one.
fn join(fragments: &[Fragment]) -> Option<Vec<u8>> {
    let first = fragments.first()?;
    let mut whole = first.frame[..first.payload.start].to_vec();
    fragments.iter().for_each(|fragment| whole.extend_from_slice(&fragment.frame[fragment.payload.clone()]));
    put16(&mut whole, first.field, 0);
    set_ip_length(&mut whole, first.layout.l3.into())?;
    Some(whole)
}

carry::record!(FragmentStatus { enabled, min_size, accepted, completed, expired, too_small, overlapping });
carry::record!(Reassembly { max_held, held, ipv4, ipv6 });
