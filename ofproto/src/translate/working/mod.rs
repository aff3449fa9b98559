//! The packet under translation: its fields as the pipeline sees them, the bits of the original
//! that were consulted, and the datapath actions that bring the real packet into line.
//!
//! Writes change only the flow. They reach the action list when something needs the real packet,
//! so a change that is undone or never sent costs nothing. A bit that was written needs no match.

mod commit;
mod headers;
mod trim;
mod vlan;

use datapath::{Action, Translation};
use openflow::{Field, Flow, MatchWord, PortNo};
use packet::protocol::fragment;
use packet::{FlowKey, KeyField};

use crate::classifier::Observer;
use commit::Wire;
use vlan::Tags;

/// The leading words of a key, which hold every field that the datapath is asked to set.
const WIRE_WORDS: usize = 24;

/// Words of a flow with their written bits.
pub(super) type Metadata = Vec<MatchWord>;

/// Where a field lies in a flow: some bits of one word, or two whole words.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub word: usize,
    shift: u32,
    /// The bits of the field's value that are kept.
    bits: u128,
}

impl From<KeyField> for Place {
    #[inline]
    fn from(field: KeyField) -> Self {
        Place { word: field.word(), shift: field.shift(), bits: field.all_ones() }
    }
}

impl From<Field> for Place {
    #[inline]
    fn from(field: Field) -> Self {
        let openflow::Place { word, shift, bits } = field.place();
        Place { word, shift, bits }
    }
}

impl Place {
    #[inline]
    fn get(self, word: impl Fn(usize) -> u64) -> u128 {
        if self.bits == u128::MAX {
            u128::from(word(self.word)) << 64 | u128::from(word(self.word + 1))
        } else {
            u128::from(word(self.word) >> self.shift) & self.bits
        }
    }

    /// Calls `each` with the index of each of the field's words and the parts of `value` and `mask` that lie in it.
    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "splits a number into its halves")]
    fn split(self, value: u128, mask: u128, mut each: impl FnMut(usize, u64, u64)) {
        let (value, mask) = (value & mask & self.bits, mask & self.bits);
        if self.bits == u128::MAX {
            each(self.word, (value >> 64) as u64, (mask >> 64) as u64);
            each(self.word + 1, value as u64, mask as u64);
        } else {
            each(self.word, (value as u64) << self.shift, (mask as u64) << self.shift);
        }
    }
}

/// The bits of its word that a field of at most 64 bits occupies.
pub(super) const fn bits_of(field: KeyField) -> u64 {
    (u64::MAX >> (64 - field.bits())) << field.shift()
}

const TTL_WORD: usize = KeyField::IpTtl.word();
const TTL: u64 = bits_of(KeyField::IpTtl);
const TCI_WORD: usize = KeyField::VlanTci.word();
const TCI: u64 = bits_of(KeyField::VlanTci);

/// Bits that tell a megaflow's packets apart in any case, and the queue, which only the pipeline sets.
const ALWAYS_KNOWN: FlowKey = {
    let mut known = FlowKey::ZERO;
    known.words[KeyField::PacketType.word()] |= bits_of(KeyField::PacketType);
    known.words[KeyField::InPort.word()] |= bits_of(KeyField::InPort);
    known.words[KeyField::RecircId.word()] |= bits_of(KeyField::RecircId);
    known.words[KeyField::Priority.word()] |= bits_of(KeyField::Priority);
    known
};

/// What `clone`, a group's bucket and a patch port save and restore.
#[derive(Clone)]
struct State {
    flow: Flow,
    /// Bits of the flow's key that no longer follow the original packet's unconsulted bits. The rest
    /// of the flow never does.
    written: FlowKey,
    /// Bits written since the last commit.
    pending: [u64; WIRE_WORDS],
    tags: Tags,
    /// The TTL is the original's less some decrements, so each bit of it depends on all of the original's.
    ttl_is_relative: bool,
    /// A header was removed, and the flow does not describe what it uncovered.
    opaque: bool,
    /// What was uncovered includes the link layer.
    link_is_opaque: bool,
}

/// The packet, and the translation that is being written for it.
pub(super) struct Working<'a> {
    state: State,
    wire: Wire,
    original: &'a FlowKey,
    /// Decrements of the original TTL. The megaflow must hold only packets whose TTL is greater.
    decrements: u8,
    pub out: &'a mut Translation,
}

impl<'a> Working<'a> {
    #[inline]
    pub fn new(key: &'a FlowKey, out: &'a mut Translation) -> Self {
        let state = State {
            flow: Flow { key: key.clone(), ..Flow::ZERO },
            written: ALWAYS_KNOWN,
            pending: [0; WIRE_WORDS],
            tags: Tags::default(),
            ttl_is_relative: false,
            opaque: false,
            link_is_opaque: false,
        };
        Working { state, wire: Wire::new(key), original: key, decrements: 0, out }
    }

    /// Matches every bit, so that the actions can be those for this one packet: a decrement becomes a new TTL, and a
    /// branch's changes are undone where they would otherwise be made to a copy. Call it first.
    #[cold]
    pub fn match_exactly(&mut self) {
        self.out.mask.words.fill(u64::MAX);
        self.adopt_tags();
    }

    /// The flow, for a reader that does its own consulting or whose result is not cached.
    pub fn flow(&self) -> &Flow {
        &self.state.flow
    }

    /// The key that the datapath looked up, for a reader that does its own consulting.
    pub fn original(&self) -> &'a FlowKey {
        self.original
    }

    /// Whether the packet must be parsed again before anything above its Ethernet header is used.
    pub fn is_opaque(&self) -> bool {
        self.state.opaque
    }

    /// Whether the packet must be parsed again before any of it is used.
    pub fn link_is_opaque(&self) -> bool {
        self.state.link_is_opaque
    }

    /// The flow, and the observer of a lookup of it.
    #[inline]
    pub fn observed(&mut self) -> (&Flow, impl Observer) {
        let State { flow, written, ttl_is_relative, .. } = &self.state;
        (flow, Consulted { written, mask: &mut self.out.mask, ttl_is_relative: *ttl_is_relative })
    }

    #[inline]
    pub fn consult_word(&mut self, word: usize, bits: u64) {
        self.observed().1.consult(word, bits);
    }

    /// The bits of a field that are in `mask`.
    #[inline]
    pub fn read_bits(&mut self, place: impl Into<Place>, mask: u128) -> u128 {
        let place = place.into();
        place.split(0, mask, |word, _, bits| self.consult_word(word, bits));
        place.get(|word| self.state.flow.word(word)) & mask
    }

    #[inline]
    pub fn read(&mut self, place: impl Into<Place>) -> u128 {
        self.read_bits(place, u128::MAX)
    }

    /// A field as its own type.
    #[inline]
    pub fn read_as<T: TryFrom<u128> + Default>(&mut self, field: KeyField) -> T {
        narrow(self.read(field))
    }

    /// A field as its own type, without consulting it.
    #[inline]
    pub fn peek<T: TryFrom<u128> + Default>(&self, field: KeyField) -> T {
        narrow(self.state.flow.key.get(field))
    }

    #[inline]
    pub fn eth_type(&mut self) -> u16 {
        self.read_as(KeyField::EthType)
    }

    #[inline]
    pub fn ip_protocol(&mut self) -> u8 {
        self.read_as(KeyField::IpProtocol)
    }

    #[inline]
    pub fn packet_type(&self) -> u32 {
        self.peek(KeyField::PacketType)
    }

    /// Gives the bits of a field that are in `mask` new values.
    #[inline]
    pub fn write_bits(&mut self, place: impl Into<Place>, value: u128, mask: u128) {
        place.into().split(value, mask, |word, value, bits| self.write_word(word, value, bits));
    }

    #[inline]
    pub fn write(&mut self, place: impl Into<Place>, value: u128) {
        self.write_bits(place, value, u128::MAX);
    }

    #[inline]
    pub fn write_word(&mut self, word: usize, value: u64, mut bits: u64) {
        if word == TCI_WORD && bits & TCI != 0 {
            self.write_tci(narrow((value & TCI).into()), narrow((bits & TCI).into()));
            bits &= !TCI;
        } else if word == TTL_WORD && self.state.ttl_is_relative && !matches!(bits & TTL, 0 | TTL) {
            self.consult_word(word, TTL);
        }
        self.assume_word(word, value, bits);
        if let Some(pending) = self.state.pending.get_mut(word) {
            *pending |= bits;
        }
    }

    /// Changes the flow alone.
    #[inline]
    pub fn assume_word(&mut self, word: usize, value: u64, bits: u64) {
        let place = self.state.flow.word_mut(word);
        *place = *place & !bits | value & bits;
        if word < FlowKey::WORDS {
            self.state.written.words[word] |= bits;
            self.out.rewritten.words[word] |= bits;
        }
    }

    pub fn assume_words(&mut self, words: &[MatchWord]) {
        words.iter().for_each(|word| self.assume_word(word.index.into(), word.value, word.mask));
    }

    /// The flow, to change what is not part of its key.
    #[inline]
    pub fn pipeline_mut(&mut self) -> &mut Flow {
        &mut self.state.flow
    }

    /// Gives the flow the pipeline fields with which a packet enters a bridge.
    #[inline]
    pub fn enter(&mut self, in_port: PortNo) {
        let flow = self.pipeline_mut();
        flow.pipeline = Flow::ZERO.pipeline;
        flow.set_in_port(in_port);
        flow.set_actset_output(PortNo::UNSET);
    }

    /// Notes that the packet is straight from a port, where it has no connection, hash or mark to match.
    #[inline]
    pub fn assume_fresh_metadata(&mut self) {
        let written = &mut self.state.written.words;
        written[KeyField::CtState.word()] = u64::MAX;
        written[KeyField::DpHash.word()] = u64::MAX;
    }

    pub fn clear_tunnel(&mut self) {
        FlowKey::TUNNEL_WORDS.for_each(|word| self.assume_word(word, 0, u64::MAX));
    }

    /// Whether a field has `value`. If not, only its bits through the first that differs are consulted.
    pub fn equals(&mut self, field: KeyField, value: u128) -> bool {
        let difference = self.state.flow.key.get(field) ^ value;
        self.read_bits(field, u128::MAX << difference.checked_ilog2().unwrap_or(0));
        difference == 0
    }

    /// Whether the flow is one of `filter`. If not, only one word is consulted.
    pub fn matches(&mut self, filter: &openflow::Match) -> bool {
        let (flow, mut observer) = self.observed();
        let difference = |test: &MatchWord| flow.word(test.index.into()) & test.mask ^ test.value;
        let tests = filter.words();
        match tests.iter().find(|test| difference(test) != 0) {
            Some(_) if tests.iter().any(|test| difference(test) & observer.known(test.index.into()) != 0) => false,
            Some(test) => {
                observer.consult(test.index.into(), test.mask);
                false
            }
            None => {
                tests.iter().for_each(|test| observer.consult(test.index.into(), test.mask));
                true
            }
        }
    }

    /// Changes a field in the flow alone.
    #[inline]
    pub fn assume(&mut self, place: impl Into<Place>, value: u128) {
        place.into().split(value, u128::MAX, |word, value, bits| self.assume_word(word, value, bits));
    }

    /// Runs `look` while the flow has other values in some fields.
    #[inline]
    pub fn with_overrides<T>(&mut self, fields: &[(Place, u128)], look: impl FnOnce(&mut Self) -> T) -> T {
        let mut saved = Vec::new();
        for &(place, value) in fields {
            place.split(value, u128::MAX, |word, value, bits| {
                saved.push((word, self.state.flow.word(word), self.state.written.words.get(word).copied()));
                self.assume_word(word, value, bits);
            });
        }
        let result = look(self);
        for (word, value, written) in saved.into_iter().rev() {
            *self.state.flow.word_mut(word) = value;
            written.inspect(|&written| self.state.written.words[word] = written);
        }
        result
    }

    /// The metadata that the pipeline has set. The datapath's key carries the rest across a recirculation or a punt.
    pub fn written_metadata(&self) -> Metadata {
        let State { flow, written, .. } = &self.state;
        let word_at = |index: u8| {
            let word = usize::from(index);
            let value = flow.word(word);
            let mask = match word {
                _ if FlowKey::COMMON_HEADER_WORDS.contains(&word) || FlowKey::RARE_HEADER_WORDS.contains(&word) => 0,
                _ if word == KeyField::DpHash.word() => written.words[word] & !bits_of(KeyField::DpHash),
                _ if word == KeyField::Priority.word() || word >= FlowKey::WORDS => value,
                _ => written.words[word] & !ALWAYS_KNOWN.words[word],
            };
            MatchWord { index, value: value & mask, mask }
        };
        (0..).take(Flow::WORDS).map(word_at).filter(|word| word.mask != 0).collect()
    }

    /// Takes one from the IP TTL, unless that would leave none.
    pub fn decrement_ttl(&mut self) -> bool {
        let ttl: u8 = self.peek(KeyField::IpTtl);
        let is_known = (self.wire.set[TTL_WORD] | self.observed().1.known(TTL_WORD)) & TTL != 0;
        if ttl <= 1 || is_known {
            self.read(KeyField::IpTtl);
            if ttl > 1 {
                self.write(KeyField::IpTtl, u128::from(ttl - 1));
            }
            return ttl > 1;
        }
        let one = 1 << KeyField::IpTtl.shift();
        self.state.flow.key.words[TTL_WORD] -= one;
        self.wire.words[TTL_WORD] -= one;
        self.out.rewritten.words[TTL_WORD] |= TTL;
        self.state.ttl_is_relative = true;
        self.decrements = self.decrements.max(self.original.ip_ttl() - (ttl - 1));
        self.emit_change(Action::DecrementTtl);
        true
    }

    /// Completes the mask, and takes out the actions that have no effect.
    #[inline]
    pub fn finish(&mut self) {
        let mask = &mut self.out.mask;
        if self.decrements > 0 {
            // One set bit shows that the TTL is large enough. The usual TTLs share the first of these.
            let suffices = |bit: &u8| self.original.ip_ttl() & bit != 0 && *bit > self.decrements;
            let bit = [0x40, 0x20, 0x80, 0x10, 8, 4, 2].into_iter().find(suffices);
            mask.cover_bits(KeyField::IpTtl, bit.unwrap_or(u8::MAX).into());
        }
        if mask.l4_src() | mask.l4_dst() != 0 {
            // Lookups may see a fragment's ports as zero.
            mask.cover_bits(KeyField::IpFragment, fragment::ANY.into());
        }
        trim::trim_actions(&mut self.out.actions);
    }
}

/// A field's value as the field's own type, which is wide enough.
#[inline]
pub(super) fn narrow<T: TryFrom<u128> + Default>(value: u128) -> T {
    T::try_from(value).unwrap_or_default()
}

struct Consulted<'a> {
    written: &'a FlowKey,
    mask: &'a mut FlowKey,
    ttl_is_relative: bool,
}

impl Observer for Consulted<'_> {
    #[inline]
    fn known(&self, word: usize) -> u64 {
        self.mask.words.get(word).map_or(u64::MAX, |mask| mask | self.written.words[word])
    }

    #[inline]
    fn consult(&mut self, word: usize, bits: u64) {
        let Some(mask) = self.mask.words.get_mut(word) else { return };
        let bits = bits & !self.written.words[word];
        *mask |= if self.ttl_is_relative && word == TTL_WORD && bits & TTL != 0 { bits | TTL } else { bits };
    }
}
