//! VLAN tags, tracked as differences from the tags that the packet came with.

use datapath::Action;
use packet::KeyField::{self, InnerVlanTci, InnerVlanTpid, VlanTci, VlanTpid};
use packet::protocol::{VLAN_PRESENT, ether_type, packet_type};
use smallvec::SmallVec;

use super::{TCI, TCI_WORD, Working, narrow};

/// One tag, with its present bit, or zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Tag {
    tpid: u16,
    tci: u16,
}

/// The flow's tag fields from before a push.
#[derive(Clone, Copy)]
struct Covered {
    outer: Tag,
    written_tci: u16,
    inner: Tag,
}

/// How a packet's tags differ from its original ones.
#[derive(Clone, Default)]
pub(super) struct Tags {
    /// Original tags that are gone.
    removed: u8,
    /// New bits of the first original tag that is left: value and mask.
    edit: (u16, u16),
    /// Innermost first.
    pushed: SmallVec<[Tag; 4]>,
    /// One for each pushed tag of the flow. The real packet needs none.
    covered: SmallVec<[Covered; 2]>,
}

impl PartialEq for Tags {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        (self.removed, self.edit) == (other.removed, other.edit) && self.pushed == other.pushed
    }
}

impl Tags {
    /// Whether actions can turn these tags into `other` without knowing the original ones.
    pub fn can_become(&self, other: &Self) -> bool {
        self.removed < other.removed || self.removed == other.removed && self.edit.1 & !other.edit.1 == 0
    }
}

impl Working<'_> {
    pub fn has_vlan(&mut self) -> bool {
        self.read_bits(VlanTci, VLAN_PRESENT.into()) != 0
    }

    /// Reads any field. The inner tag's fields may hold what was the outer tag, which [`Self::read_bits`] cannot know.
    pub fn read_any(&mut self, field: KeyField, mask: u128) -> u128 {
        if matches!(field, InnerVlanTci | InnerVlanTpid) && !self.state.tags.covered.is_empty() {
            self.out.mask.cover(if field == InnerVlanTci { VlanTci } else { VlanTpid });
        }
        self.read_bits(field, mask)
    }

    fn tag(&self, tpid: KeyField, tci: KeyField) -> Tag {
        Tag { tpid: self.peek(tpid), tci: self.peek(tci) }
    }

    fn assume_tags(&mut self, outer: Tag, inner: Tag) {
        self.assume(VlanTpid, outer.tpid.into());
        self.assume(VlanTci, outer.tci.into());
        self.assume(InnerVlanTpid, inner.tpid.into());
        self.assume(InnerVlanTci, inner.tci.into());
    }

    /// Counts the original tags as pushed ones, which can be replaced and put back because all of them is known.
    pub(super) fn adopt_tags(&mut self) {
        if self.has_vlan() {
            let tags = [self.tag(InnerVlanTpid, InnerVlanTci), self.tag(VlanTpid, VlanTci)];
            self.assume_tags(Tag { tpid: 0, tci: 0 }, Tag { tpid: 0, tci: 0 });
            for Tag { tpid, tci } in tags.into_iter().filter(|tag| tag.tci & VLAN_PRESENT != 0) {
                self.push_vlan(if tpid == 0 { ether_type::VLAN } else { tpid }, tci);
            }
            self.wire.tags.clone_from(&self.state.tags);
        }
    }

    /// Adds an outer tag. Bit 12 of `tci` is ignored.
    pub fn push_vlan(&mut self, tpid: u16, tci: u16) {
        if self.packet_type() != packet_type::ETHERNET {
            return;
        }
        let (outer, inner) = (self.tag(VlanTpid, VlanTci), self.tag(InnerVlanTpid, InnerVlanTci));
        let written_tci = narrow((self.state.written.words[TCI_WORD] & TCI).into());
        let tag = Tag { tpid, tci: tci | VLAN_PRESENT };
        self.state.tags.covered.push(Covered { outer, written_tci, inner });
        self.state.tags.pushed.push(tag);
        self.assume_tags(tag, outer);
    }

    /// Removes the outer tag, if there is one.
    pub fn pop_vlan(&mut self) {
        if let Some(Covered { outer, written_tci, inner }) = self.state.tags.covered.pop() {
            self.state.tags.pushed.pop();
            self.assume_tags(outer, inner);
            self.state.written.words[TCI_WORD] &= !TCI | u64::from(written_tci);
            if self.state.tags.covered.is_empty() && self.state.tags.removed == 0 {
                self.forget_written(&[VlanTpid, InnerVlanTpid, InnerVlanTci]);
            }
        } else if self.has_vlan() {
            let mut inner = Tag { tpid: 0, tci: 0 };
            if self.read_bits(InnerVlanTci, VLAN_PRESENT.into()) != 0 {
                inner = Tag { tpid: self.read_as(InnerVlanTpid), tci: self.read_as(InnerVlanTci) };
            }
            self.assume_tags(inner, Tag { tpid: 0, tci: 0 });
            self.state.tags.removed += 1;
            self.state.tags.edit = (0, 0);
        }
    }

    /// Makes fields that hold their original values again depend on the original, unless a new header hides it.
    fn forget_written(&mut self, fields: &[KeyField]) {
        for &field in fields {
            let bits = super::bits_of(field);
            self.state.written.words[field.word()] &= !bits | self.wire.set[field.word()];
        }
    }

    /// Writes the outer tag's control information. Its present bit adds or removes the tag.
    pub(super) fn write_tci(&mut self, value: u16, mask: u16) {
        let was_present = self.has_vlan();
        let merge = |old: u16| old & !mask | value & mask;
        let tci = merge(self.peek(VlanTci));
        match (was_present, tci & VLAN_PRESENT != 0) {
            (false, true) => self.push_vlan(ether_type::VLAN, tci),
            (false, false) => self.assume(VlanTci, tci.into()),
            (true, false) => {
                self.read_bits(VlanTci, (!mask).into());
                self.pop_vlan();
                if !self.has_vlan() {
                    self.assume(VlanTci, tci.into());
                }
            }
            (true, true) => {
                let tags = &mut self.state.tags;
                match tags.pushed.last_mut() {
                    Some(tag) => tag.tci = tci,
                    None => tags.edit = (merge(tags.edit.0) & !VLAN_PRESENT, (tags.edit.1 | mask) & !VLAN_PRESENT),
                }
                self.assume_word(TCI_WORD, value.into(), mask.into());
            }
        }
    }

    pub(super) fn commit_tags(&mut self) {
        let (wanted, real, actions) = (&self.state.tags, &mut self.wire.tags, &mut self.out.actions);
        let same_base = (wanted.removed, wanted.edit) == (real.removed, real.edit);
        let common = real.pushed.iter().zip(&wanted.pushed).take_while(|(a, b)| same_base && a == b).count();
        let pops = real.pushed.len() - common + usize::from(wanted.removed - real.removed);
        actions.extend(std::iter::repeat_n(Action::PopVlan, pops));
        if !same_base && wanted.edit.1 != 0 {
            actions.push(Action::Set { field: VlanTci, value: wanted.edit.0.into(), mask: wanted.edit.1.into() });
        }
        let pushes = wanted.pushed[common..].iter();
        actions.extend(pushes.map(|tag| Action::PushVlan { tpid: tag.tpid, tci: tag.tci & !VLAN_PRESENT }));
        (real.removed, real.edit) = (wanted.removed, wanted.edit);
        real.pushed.clone_from(&wanted.pushed);
    }

    /// Starts afresh after an action that hid or removed the Ethernet header. The packet has no tags.
    pub(super) fn reset_tags(&mut self) {
        for field in [VlanTpid, VlanTci, InnerVlanTpid, InnerVlanTci] {
            self.set_committed(field, 0);
        }
        self.state.tags = Tags::default();
        self.wire.tags = Tags::default();
    }
}
