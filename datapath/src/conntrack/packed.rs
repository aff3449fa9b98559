//! A tuple as the table keeps it: in whole words that are laid out as in a flow key, so that it is quick to take from
//! one, compare and put back.

// The casts take fields out of words.
#![allow(clippy::cast_possible_truncation)]

use packet::protocol::ip_protocol::{ICMP, ICMPV6};
use packet::{FlowKey, KeyField};

use super::Tuple;
use super::tuple::Address;
use crate::hash::{finish, mix_seeded};

const PORTS: u64 = 0xffff_ffff << 32;
const PROTOCOL: u64 = 0xff;
const IPV6: u64 = 1 << 8;
const ZONE_SHIFT: u32 = 16;

#[derive(Debug, Clone, Copy)]
pub(super) struct Packed {
    /// The IPv4 source above the destination; then the two ports, the zone, `IPV6` and the protocol.
    pub head: [u64; 2],
    /// The source and then the destination. The other family's addresses are zero.
    pub ipv6_addresses: [u64; 4],
}

impl Packed {
    pub fn new(tuple: &Tuple) -> Self {
        let [source, destination] = tuple.addresses.map(Address::bits);
        let ports = u64::from(tuple.source_port) << 48 | u64::from(tuple.destination_port) << 32;
        let rest = ports | u64::from(tuple.zone) << ZONE_SHIFT | u64::from(tuple.protocol);
        if tuple.ipv6 {
            let ipv6_addresses = [source >> 64, source, destination >> 64, destination].map(|half| half as u64);
            Self { head: [0, rest | IPV6], ipv6_addresses }
        } else {
            Self { head: [(source << 32 | destination) as u64, rest], ipv6_addresses: [0; 4] }
        }
    }

    /// The tuple of a TCP or UDP packet.
    #[inline(always)]
    pub fn of(key: &FlowKey, zone: u16, ipv6: bool) -> Self {
        let rest = key.words[KeyField::L4Src.word()] & (PORTS | PROTOCOL) | u64::from(zone) << ZONE_SHIFT;
        if ipv6 {
            let ipv6_addresses = std::array::from_fn(|word| key.words[KeyField::Ipv6Src.word() + word]);
            Self { head: [0, rest | IPV6], ipv6_addresses }
        } else {
            Self { head: [key.words[KeyField::Ipv4Src.word()], rest], ipv6_addresses: [0; 4] }
        }
    }

    #[inline(always)]
    pub fn unpack_as(&self, ipv6: bool) -> Tuple {
        let ([pair, rest], [a, b, c, d]) = (self.head, self.ipv6_addresses.map(u128::from));
        let addresses = if ipv6 { [a << 64 | b, c << 64 | d] } else { [(pair >> 32).into(), (pair as u32).into()] };
        Tuple {
            addresses: addresses.map(Address::new),
            source_port: (rest >> 48) as u16,
            destination_port: (rest >> 32) as u16,
            zone: (rest >> ZONE_SHIFT) as u16,
            protocol: rest as u8,
            ipv6,
        }
    }

    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.head[1] & IPV6 != 0
    }

    #[inline(always)]
    pub fn equals(&self, other: &Self) -> bool {
        let ([a, b, c, d], theirs) = (self.ipv6_addresses, other.ipv6_addresses);
        let ipv6 = a ^ theirs[0] | b ^ theirs[1] | c ^ theirs[2] | d ^ theirs[3];
        self.head[0] ^ other.head[0] | self.head[1] ^ other.head[1] | ipv6 == 0
    }

    pub fn zone(&self) -> u16 {
        (self.head[1] >> ZONE_SHIFT) as u16
    }

    /// The source port above the destination port.
    #[inline(always)]
    pub fn ports(&self) -> u32 {
        (self.head[1] >> 32) as u32
    }

    /// It is the same for the tuple of an answer.
    pub fn hash(&self, seed: u64) -> u32 {
        let mut tuple = *self;
        if tuple.is_icmp() {
            // Both ends have the identifier, and an answer has another type.
            tuple.head[1] = self.head[1] & !PORTS | ((self.head[1] >> 48) * 0x1_0001) << 32;
        }
        tuple.hash_with_ports(seed, self.is_ipv6())
    }

    /// As `hash`, for a tuple from a key, which lacks an ICMP query's identifier.
    pub fn hash_of_addresses_or_ports(mut self, seed: u64) -> u32 {
        self.head[1] &= if self.is_icmp() { !PORTS } else { !0 };
        self.hash_with_ports(seed, self.is_ipv6())
    }

    fn is_icmp(&self) -> bool {
        self.head[1] as u8 == if self.is_ipv6() { ICMPV6 } else { ICMP }
    }

    /// As `hash`, for a tuple that is not ICMP's.
    #[inline(always)]
    pub fn hash_with_ports(&self, seed: u64, ipv6: bool) -> u32 {
        let ([pair, rest], [a, b, c, d]) = (self.head, self.ipv6_addresses);
        let addresses =
            if ipv6 { [mix_seeded(a, b, !seed), mix_seeded(c, d, !seed)] } else { [pair >> 32, pair & !PORTS] };
        let [source, destination] = [addresses[0] ^ (rest >> 48) << 32, addresses[1] ^ rest & 0xffff << 32];
        let (zone, protocol) = (rest >> ZONE_SHIFT << 48, rest << 48);
        finish(mix_seeded(source.min(destination) ^ zone, source.max(destination) ^ protocol, seed))
    }

    /// The tuple of an answer, in a protocol that has ports.
    #[inline(always)]
    pub fn reversed(&self) -> Self {
        let ([pair, rest], [a, b, c, d]) = (self.head, self.ipv6_addresses);
        let ports = ((rest >> 32) as u32).rotate_left(16);
        Self { head: [pair.rotate_left(32), u64::from(ports) << 32 | rest & !PORTS], ipv6_addresses: [c, d, a, b] }
    }

    /// Gives a TCP or UDP packet's key this tuple.
    #[inline(always)]
    pub fn write_in(&self, key: &mut FlowKey, ipv6: bool) {
        let ports = &mut key.words[KeyField::L4Src.word()];
        *ports = *ports & !PORTS | self.head[1] & PORTS;
        key.words[KeyField::Ipv4Src.word()] = self.head[0];
        if ipv6 {
            key.words[KeyField::Ipv6Src.word()..][..4].copy_from_slice(&self.ipv6_addresses);
        }
    }

    /// Makes this TCP or UDP tuple the original direction in a key.
    #[inline(always)]
    pub fn describe_in(&self, key: &mut FlowKey, ipv6: bool) {
        key.words[KeyField::CtIpv4Src.word()] = self.head[0];
        key.words[KeyField::CtL4Src.word()] = self.head[1] & (PORTS | PROTOCOL);
        let addresses = &mut key.words[KeyField::CtIpv6Src.word()..][..4];
        if ipv6 { addresses.copy_from_slice(&self.ipv6_addresses) } else { addresses.fill(0) }
    }

    /// Whether it is the original direction in a key.
    #[inline(always)]
    pub fn is_described_in(&self, key: &FlowKey, ipv6: bool) -> bool {
        key.words[KeyField::CtIpv4Src.word()] == self.head[0]
            && key.words[KeyField::CtL4Src.word()] == self.head[1] & (PORTS | PROTOCOL)
            && (!ipv6 || key.words[KeyField::CtIpv6Src.word()..][..4] == self.ipv6_addresses)
    }
}
