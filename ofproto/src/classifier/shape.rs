//! The mask that a subtable's rules share, and how the bits under it are packed into a search key.
//!
//! Fields are packed in an order that puts those with few values in real traffic first, and
//! addresses and ports last. Two keys that differ early are then told apart by cheap bits.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use packet::{FlowKey, KeyField};
use smallvec::SmallVec;

use super::Observer;

/// Prefixes are consulted in steps of this many bits. A smaller step makes fewer megaflows, but with
/// more masks, which cost the datapath more probes for each packet.
const PREFIX_STEP: u32 = 4;

/// Packed bits, followed by one word for the priority.
pub(super) type Key = SmallVec<[u64; 8]>;

/// How a field is consulted when it shows that a rule does not match.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    /// All of it. The number estimates how many bits of it vary in traffic.
    Whole(u32),
    /// Its leading bits, through the first that differs and on to the next [`PREFIX_STEP`].
    Prefix,
    /// As a prefix that goes on from the part before: the low half of an IPv6 address.
    PrefixContinued,
}

/// The masked bits of one field, or of half of a long one.
struct Part {
    flow_word: usize,
    key_word: usize,
    /// Rotating the flow's word left by this much puts the bits in their place in the key.
    rotation: u32,
    /// The bits, as they lie in the key.
    mask: u64,
    usage: Use,
}

/// A mask, laid out for searching.
pub(super) struct Shape {
    /// The mask's words that are not zero, by rising index.
    words: Vec<(usize, u64)>,
    parts: Vec<Part>,
    key_words: usize,
}

/// The field's place in the packing order, and its use.
fn character(field: KeyField) -> (u8, Use) {
    use KeyField as F;
    match field {
        F::PacketType | F::EthType => (1, Use::Whole(0)),
        F::CtState | F::CtZone | F::IpProtocol | F::IpFragment => (2, Use::Whole(1)),
        F::VlanTci | F::TunnelId | F::CtMark | F::PacketMark => (3, Use::Whole(2)),
        F::EthDst | F::EthSrc => (4, Use::Whole(24)),
        F::Ipv4Dst | F::Ipv6Dst | F::TunnelIpv4Dst | F::TunnelIpv6Dst | F::CtIpv4Dst | F::CtIpv6Dst => (5, Use::Prefix),
        F::Ipv4Src | F::Ipv6Src | F::TunnelIpv4Src | F::TunnelIpv6Src | F::CtIpv4Src | F::CtIpv6Src => (6, Use::Prefix),
        F::L4Dst | F::CtL4Dst => (8, Use::Prefix),
        F::L4Src | F::CtL4Src => (9, Use::Prefix),
        _ => (7, Use::Whole(8)),
    }
}

/// Splits the bits of one word of a mask by field: order, bits and use.
fn fields_of(word: usize, mask: u64) -> Vec<(u8, u64, Use)> {
    let mut pieces = Vec::new();
    let mut rest = mask;
    for &field in KeyField::ALL {
        let (order, usage) = character(field);
        let (bits, usage) = match (field.bits(), word.checked_sub(field.word())) {
            (128, Some(1)) if usage == Use::Prefix => (rest, Use::PrefixContinued),
            (128, Some(0 | 1)) => (rest, usage),
            (bits, Some(0)) => (rest & (u64::MAX >> (64 - bits)) << field.shift(), usage),
            _ => continue,
        };
        if bits != 0 {
            pieces.push((order, bits, usage));
            rest &= !bits;
        }
    }
    if rest != 0 {
        // Words beyond the datapath's key are the input port, registers and the like, which cost nothing to consult.
        pieces.push((if word < FlowKey::WORDS { 7 } else { 0 }, rest, Use::Whole(2)));
    }
    pieces
}

/// The ones from the top of a word down to the highest bit of `difference`, which is not zero.
fn through_highest(difference: u64) -> u64 {
    u64::MAX << difference.ilog2()
}

impl Shape {
    pub fn new(words: Vec<(usize, u64)>) -> Self {
        let mut pieces = Vec::new();
        for &(word, mask) in &words {
            pieces.extend(fields_of(word, mask).into_iter().map(|(order, bits, usage)| (order, word, bits, usage)));
        }
        pieces.sort_by_key(|&(order, word, ..)| (order, word));
        let (mut parts, mut key_words, mut free) = (Vec::<Part>::new(), 0, 0);
        for (_, flow_word, bits, mut usage) in pieces {
            let width = 64 - bits.leading_zeros() - bits.trailing_zeros();
            if width > free {
                (key_words, free) = (key_words + 1, 64);
            }
            free -= width;
            if usage == Use::PrefixContinued && parts.last().is_none_or(|last| last.flow_word + 1 != flow_word) {
                usage = Use::Prefix;
            }
            let rotation = (free + 64 - bits.trailing_zeros()) % 64;
            parts.push(Part { flow_word, key_word: key_words - 1, rotation, mask: bits.rotate_left(rotation), usage });
        }
        Shape { words, parts, key_words }
    }

    /// Tells masks apart quickly.
    pub fn fingerprint(words: &[(usize, u64)]) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(words)
    }

    pub fn words(&self) -> &[(usize, u64)] {
        &self.words
    }

    /// The mask's bits in one word of a flow.
    pub fn mask_at(&self, word: usize) -> u64 {
        self.words.binary_search_by_key(&word, |&(index, _)| index).map_or(0, |found| self.words[found].1)
    }

    /// Words in a key, with the priority.
    pub fn stride(&self) -> usize {
        self.key_words + 1
    }

    /// Packs the masked bits of a flow, given word by word. The priority word is zero, which sorts first.
    #[inline]
    pub fn pack(&self, flow: impl Fn(usize) -> u64) -> Key {
        let mut key = if self.stride() <= 8 { Key::from_buf_and_len([0; 8], self.stride()) } else { self.long_key() };
        let words = key.as_mut_slice();
        for part in &self.parts {
            words[part.key_word] |= flow(part.flow_word).rotate_left(part.rotation) & part.mask;
        }
        key
    }

    #[cold]
    fn long_key(&self) -> Key {
        Key::from_elem(0, self.stride())
    }

    /// Consults the whole mask.
    #[inline]
    pub fn consult_all(&self, observer: &mut impl Observer) {
        for &(word, mask) in &self.words {
            observer.consult(word, mask);
        }
    }
}

/// Shows that a packet differs from rules of one shape, consulting as little of it as will do.
pub(super) struct Unwildcarder<'a, O> {
    shape: &'a Shape,
    /// The packet's key, without the priority word.
    key: &'a [u64],
    /// The bits of the key that cost nothing more.
    known: Key,
    observer: &'a mut O,
}

impl<'a, O: Observer> Unwildcarder<'a, O> {
    #[inline]
    pub fn new(shape: &'a Shape, key: &'a [u64], observer: &'a mut O) -> Self {
        let known = shape.pack(|word| observer.known(word));
        Unwildcarder { shape, key: &key[..shape.key_words], known, observer }
    }

    /// Whether `rule` is the packet's own key.
    #[inline]
    pub fn is_match(&self, rule: &[u64]) -> bool {
        self.key.iter().zip(rule).all(|(packet, rule)| packet == rule)
    }

    /// Whether a known bit already differs from `rule`.
    #[inline]
    pub fn excludes(&self, rule: &[u64]) -> bool {
        self.key.iter().zip(rule).zip(&self.known).any(|((packet, rule), known)| (packet ^ rule) & known != 0)
    }

    /// Whether all is known through the first bit that differs from `rule`. That also excludes
    /// every key that lies further from the packet's in the same direction.
    #[inline]
    pub fn excludes_beyond(&self, rule: &[u64]) -> bool {
        for part in &self.shape.parts {
            let difference = self.difference(part, rule);
            let unknown = part.mask & !self.known[part.key_word];
            if difference != 0 {
                return unknown & through_highest(difference) == 0;
            } else if unknown != 0 {
                break;
            }
        }
        false
    }

    /// Makes [`Self::excludes_beyond`] true; if `rule` is the packet's own key, consults all of it.
    pub fn exclude_beyond(&mut self, rule: &[u64]) {
        for part in &self.shape.parts {
            let difference = self.difference(part, rule);
            self.consult(part, Self::telling_bits(part, difference));
            if difference != 0 {
                break;
            }
        }
    }

    /// Makes [`Self::excludes`] true with the field that will split traffic the least.
    pub fn exclude(&mut self, rule: &[u64]) {
        let parts = &self.shape.parts;
        let unknown = |part: &Part, bits: u64| (bits & !self.known[part.key_word]).count_ones();
        let choices = parts.iter().enumerate().filter_map(|(index, part)| {
            let difference = self.difference(part, rule);
            let bits = (difference != 0).then(|| Self::telling_bits(part, difference))?;
            let cost = match part.usage {
                Use::Whole(varying) => varying.min(unknown(part, bits)),
                Use::Prefix => unknown(part, bits),
                Use::PrefixContinued => unknown(part, bits) + unknown(&parts[index - 1], parts[index - 1].mask),
            };
            Some((cost, index, bits))
        });
        let Some((_, index, bits)) = choices.min() else { return };
        if parts[index].usage == Use::PrefixContinued {
            self.consult(&parts[index - 1], parts[index - 1].mask);
        }
        self.consult(&parts[index], bits);
    }

    #[inline]
    fn difference(&self, part: &Part, rule: &[u64]) -> u64 {
        (self.key[part.key_word] ^ rule[part.key_word]) & part.mask
    }

    fn telling_bits(part: &Part, difference: u64) -> u64 {
        match part.usage {
            Use::Prefix | Use::PrefixContinued if difference != 0 => {
                let top = part.mask.leading_zeros();
                let len = (difference.leading_zeros() - top + 1).next_multiple_of(PREFIX_STEP);
                part.mask & !u64::MAX.unbounded_shr(top + len)
            }
            _ => part.mask,
        }
    }

    #[inline]
    fn consult(&mut self, part: &Part, bits: u64) {
        self.known[part.key_word] |= bits;
        self.observer.consult(part.flow_word, bits.rotate_right(part.rotation));
    }
}
