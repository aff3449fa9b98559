//! Sets of standard actions and instructions, as feature replies list them.

use bitflags::bitflags;

use crate::Version;

/// Each action's name, its number in OpenFlow 1.0, 1.1, and 1.2 onward; in the order in which tools list them.
const ACTIONS: [(&str, [Option<u8>; 3]); 29] = [
    ("output", [Some(0), Some(0), Some(0)]),
    ("group", [None, Some(22), Some(22)]),
    ("enqueue", [Some(11), None, None]),
    ("set_field", [None, None, Some(25)]),
    ("set_vlan_vid", [Some(1), Some(1), None]),
    ("set_vlan_pcp", [Some(2), Some(2), None]),
    ("strip_vlan", [Some(3), Some(18), Some(18)]),
    ("push_vlan", [None, Some(17), Some(17)]),
    ("mod_dl_src", [Some(4), Some(3), None]),
    ("mod_dl_dst", [Some(5), Some(4), None]),
    ("mod_nw_src", [Some(6), Some(5), None]),
    ("mod_nw_dst", [Some(7), Some(6), None]),
    ("mod_nw_tos", [Some(8), Some(7), None]),
    ("mod_nw_ecn", [None, Some(8), None]),
    ("mod_nw_ttl", [None, Some(23), Some(23)]),
    ("mod_tp_src", [Some(9), Some(9), None]),
    ("mod_tp_dst", [Some(10), Some(10), None]),
    ("dec_ttl", [None, Some(24), Some(24)]),
    ("set_mpls_label", [None, Some(13), None]),
    ("set_mpls_tc", [None, Some(14), None]),
    ("set_mpls_ttl", [None, Some(15), Some(15)]),
    ("dec_mpls_ttl", [None, Some(16), Some(16)]),
    ("push_mpls", [None, Some(19), Some(19)]),
    ("pop_mpls", [None, Some(20), Some(20)]),
    ("set_queue", [None, Some(21), Some(21)]),
    ("copy_ttl_out", [None, Some(11), Some(11)]),
    ("copy_ttl_in", [None, Some(12), Some(12)]),
    ("push_pbb", [None, None, Some(26)]),
    ("pop_pbb", [None, None, Some(27)]),
];

/// A set of standard actions. Each version carries those it has a number for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ActionKinds(u32);

impl ActionKinds {
    pub const ALL: Self = Self((1 << ACTIONS.len()) - 1);

    /// Each action's bit here and its bit in `version`.
    fn numbers(version: Version) -> impl Iterator<Item = (usize, u8)> {
        let column = usize::from(version.wire() - 1).min(2);
        let numbers = ACTIONS.iter().enumerate().filter_map(move |(bit, action)| Some((bit, action.1[column]?)));
        // PBB arrived in OpenFlow 1.3.
        numbers.filter(move |&(_, number)| version != Version::Of12 || number <= 25)
    }

    pub(super) fn from_wire(bitmap: u32, version: Version) -> Self {
        Self(Self::numbers(version).fold(0, |bits, (bit, number)| bits | (bitmap >> number & 1) << bit))
    }

    pub(super) fn to_wire(self, version: Version) -> u32 {
        Self::numbers(version).fold(0, |bitmap, (bit, number)| bitmap | (self.0 >> bit & 1) << number)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        ACTIONS.iter().enumerate().filter(move |(bit, _)| self.0 >> bit & 1 != 0).map(|(_, action)| action.0)
    }
}

bitflags! {
    /// A set of instructions, each at the bit of its wire number. Each version carries those it has.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct InstructionKinds: u32 {
        const METER = 1 << 6;
        const APPLY_ACTIONS = 1 << 4;
        const CLEAR_ACTIONS = 1 << 5;
        const WRITE_ACTIONS = 1 << 3;
        const WRITE_METADATA = 1 << 2;
        const GOTO_TABLE = 1 << 1;
    }
}

impl InstructionKinds {
    pub(super) fn to_wire(self, version: Version) -> u32 {
        if matches!(version, Version::Of13 | Version::Of14) { self } else { self - Self::METER }.bits()
    }

    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_ascii_lowercase())
    }
}
