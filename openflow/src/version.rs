//! OpenFlow versions, and the flow formats ("protocols") that they offer.

use std::fmt;
use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    #[default]
    Of10 = 1,
    Of11,
    Of12,
    Of13,
    Of14,
    Of15,
}

impl Version {
    pub const ALL: [Self; 6] = [Self::Of10, Self::Of11, Self::Of12, Self::Of13, Self::Of14, Self::Of15];

    /// The first byte of a message.
    pub const fn wire(self) -> u8 {
        self as u8
    }

    pub fn from_wire(byte: u8) -> Option<Self> {
        Self::ALL.get(usize::from(byte).checked_sub(1)?).copied()
    }

    /// As in `-O` and the `protocols` column: `OpenFlow13`.
    pub fn name(self) -> &'static str {
        ["OpenFlow10", "OpenFlow11", "OpenFlow12", "OpenFlow13", "OpenFlow14", "OpenFlow15"][self as usize - 1]
    }

    /// As in prose: `1.3`.
    pub fn number(self) -> &'static str {
        ["1.0", "1.1", "1.2", "1.3", "1.4", "1.5"][self as usize - 1]
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|version| version.name().eq_ignore_ascii_case(name))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// A way to write flows on the wire. OpenFlow 1.0 has four: its own match or Nicira's (NXM), each with or without the
/// extension that puts a table ID in a flow mod's command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    Of10,
    Of10TableId,
    Nxm,
    NxmTableId,
    Of11,
    Of12,
    Of13,
    Of14,
    Of15,
}

impl Protocol {
    /// Oldest first.
    pub const ALL: [Self; 9] = [
        Self::Of10,
        Self::Of10TableId,
        Self::Nxm,
        Self::NxmTableId,
        Self::Of11,
        Self::Of12,
        Self::Of13,
        Self::Of14,
        Self::Of15,
    ];

    /// The protocol in which a connection of `version` starts.
    pub fn standard(version: Version) -> Self {
        if version == Version::Of10 { Self::Of10 } else { Self::ALL[version as usize + 2] }
    }

    pub fn version(self) -> Version {
        Version::ALL[(self as usize).saturating_sub(3)]
    }

    pub fn is_nxm(self) -> bool {
        matches!(self, Self::Nxm | Self::NxmTableId)
    }

    /// Whether a flow mod can name its table.
    pub fn has_table_id(self) -> bool {
        !matches!(self, Self::Of10 | Self::Nxm)
    }

    /// After `NXT_FLOW_MOD_TABLE_ID`, which affects only OpenFlow 1.0.
    #[must_use]
    pub fn with_table_id(self, enabled: bool) -> Self {
        self.variant(self.is_nxm(), enabled)
    }

    /// After `NXT_SET_FLOW_FORMAT`, which affects only OpenFlow 1.0.
    #[must_use]
    pub fn with_nxm(self, enabled: bool) -> Self {
        self.variant(enabled, self.has_table_id())
    }

    fn variant(self, nxm: bool, table_id: bool) -> Self {
        if self >= Self::Of11 { self } else { Self::ALL[2 * usize::from(nxm) + usize::from(table_id)] }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Of10 => "OpenFlow10-table_id",
            Self::Of10TableId => "OpenFlow10+table_id",
            Self::Nxm => "NXM-table_id",
            Self::NxmTableId => "NXM+table_id",
            Self::Of11 => "OpenFlow11",
            Self::Of12 => "OXM-OpenFlow12",
            Self::Of13 => "OXM-OpenFlow13",
            Self::Of14 => "OXM-OpenFlow14",
            Self::Of15 => "OXM-OpenFlow15",
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// A set of [`Protocol`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Protocols(u16);

impl Protocols {
    pub const NONE: Self = Self(0);
    pub const ANY: Self = Self(0x1ff);
    pub(crate) const OF10: Self = Self(0b0011);
    pub const NXM: Self = Self(0b1100);
    pub const OXM: Self = Self::since(Version::Of12);
    /// Those with a type-length-value match.
    pub(crate) const EXTENSIBLE: Self = Self(Self::NXM.0 | Self::OXM.0);
    /// Those in which a flow mod can name its table.
    pub const TABLE_ID: Self = Self(0x1fa);

    const GROUPS: [(&str, Self); 4] =
        [("any", Self::ANY), ("OpenFlow10", Self::OF10), ("NXM", Self::NXM), ("OXM", Self::OXM)];

    /// Those of `version` and later.
    pub const fn since(version: Version) -> Self {
        if version.wire() == 1 { Self::ANY } else { Self(Self::ANY.0 & u16::MAX << (version.wire() + 2)) }
    }

    pub fn of_version(version: Version) -> Self {
        if version == Version::Of10 { Self::OF10 | Self::NXM } else { Protocol::standard(version).into() }
    }

    pub fn contains(self, protocol: Protocol) -> bool {
        self.0 >> protocol as u16 & 1 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Oldest first.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Protocol> {
        Protocol::ALL.into_iter().filter(move |&protocol| self.contains(protocol))
    }

    /// One item of `--flow-format`: a protocol or a group of them.
    pub fn from_name(name: &str) -> Option<Self> {
        let single = Protocol::ALL.map(|protocol| (protocol.name(), protocol.into()));
        single.into_iter().chain(Self::GROUPS).find(|entry| entry.0.eq_ignore_ascii_case(name)).map(|entry| entry.1)
    }
}

impl From<Protocol> for Protocols {
    fn from(protocol: Protocol) -> Self {
        Self(1 << protocol as u16)
    }
}

impl BitAnd for Protocols {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Protocols {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAndAssign for Protocols {
    fn bitand_assign(&mut self, other: Self) {
        self.0 &= other.0;
    }
}

impl BitOrAssign for Protocols {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl fmt::Display for Protocols {
    /// Groups first, then what they leave.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut left, mut names) = (*self, Vec::new());
        for (name, group) in Self::GROUPS {
            if left & group == group {
                names.push(name);
                left.0 &= !group.0;
            }
        }
        names.extend(left.iter().map(Protocol::name));
        if names.is_empty() { formatter.write_str("none") } else { formatter.write_str(&names.join(",")) }
    }
}

carry::choice!(Protocol {
    0 = Of10, 1 = Of10TableId, 2 = Nxm, 3 = NxmTableId, 4 = Of11, 5 = Of12, 6 = Of13, 7 = Of14, 8 = Of15
});
