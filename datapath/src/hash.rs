//! Hashing of flow keys.

use packet::protocol::ether_type;
use packet::protocol::ip_protocol::{SCTP, TCP, UDP};
use packet::{FlowKey, KeyField};

use crate::HashAlgorithm;

const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Both halves of a full product, folded together.
#[inline(always)]
#[allow(clippy::cast_possible_truncation)] // The casts split the product.
fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// Mixes two words under a seed that hides them from whoever chose them.
#[inline(always)]
pub(crate) fn mix_seeded(a: u64, b: u64, seed: u64) -> u64 {
    mix(a ^ seed, b ^ seed.rotate_left(29) ^ GOLDEN)
}

#[inline(always)]
pub(crate) fn finish(state: u64) -> u32 {
    (state.wrapping_mul(GOLDEN) >> 32) as u32
}

/// A hash that is the same for every packet of a conversation, on every run. Fragments hash without ports.
#[inline(always)]
pub fn flow_hash(key: &FlowKey, algorithm: HashAlgorithm, basis: u32) -> u32 {
    let seed = 0x243f_6a88_85a3_08d3 ^ u64::from(basis);
    let pair = |field: KeyField| mix_seeded(key.words[field.word()], key.words[field.word() + 1], seed);
    let with_ports = |source: u64, destination: u64| match (key.ip_fragment(), key.ip_protocol()) {
        (0, protocol @ (TCP | UDP | SCTP)) => {
            ((source ^ u64::from(key.l4_src()) << 48, destination ^ u64::from(key.l4_dst()) << 48), protocol)
        }
        (0, protocol) => ((source, destination), protocol),
        _ => ((source, destination), 0),
    };
    let (source, destination) = (u64::from(key.ipv4_src().to_bits()), u64::from(key.ipv4_dst().to_bits()));
    let (mut ends, protocol) = match key.eth_type() {
        ether_type::IPV4 => with_ports(source, destination),
        ether_type::IPV6 => with_ports(pair(KeyField::Ipv6Src), pair(KeyField::Ipv6Dst)),
        // The IPv4 addresses are zero unless the packet is ARP.
        _ => ((key.eth_src().to_u64() ^ source << 32, key.eth_dst().to_u64() ^ destination << 32), 0),
    };
    if algorithm == HashAlgorithm::SymmetricL4 && ends.0 > ends.1 {
        ends = (ends.1, ends.0);
    }
    finish(mix_seeded(ends.0, ends.1, seed) ^ u64::from(protocol))
}
