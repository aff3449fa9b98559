//! The numbers that name ports, tables, groups and meters.

use std::fmt;

use crate::{Error, Reader, Version, Writer};

/// An OpenFlow port, in OpenFlow 1.0's numbering: the switch never assigns a number that needs more than 16 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortNo(pub u16);

impl PortNo {
    /// The first reserved number; real ports are below it.
    pub const MAX: Self = Self(0xff00);
    pub const UNSET: Self = Self(0xfff7);
    pub const IN_PORT: Self = Self(0xfff8);
    pub const TABLE: Self = Self(0xfff9);
    pub const NORMAL: Self = Self(0xfffa);
    pub const FLOOD: Self = Self(0xfffb);
    pub const ALL: Self = Self(0xfffc);
    pub const CONTROLLER: Self = Self(0xfffd);
    pub const LOCAL: Self = Self(0xfffe);
    pub const ANY: Self = Self(0xffff);
    /// OpenFlow 1.0's name for [`PortNo::ANY`].
    pub const NONE: Self = Self::ANY;

    pub(crate) const KEYWORDS: [&str; 9] =
        ["UNSET", "IN_PORT", "TABLE", "NORMAL", "FLOOD", "ALL", "CONTROLLER", "LOCAL", "ANY"];

    pub fn is_reserved(self) -> bool {
        self >= Self::MAX
    }

    /// The name of a standard port, such as `LOCAL`.
    pub fn keyword(self) -> Option<&'static str> {
        Self::KEYWORDS.get(usize::from(self.0.checked_sub(Self::UNSET.0)?)).copied()
    }

    /// A standard port by its name, in any case.
    pub(crate) fn from_keyword(word: &str) -> Option<Self> {
        let word = if word.eq_ignore_ascii_case("none") { "ANY" } else { word };
        let mut ports = (Self::UNSET.0..=Self::ANY.0).zip(Self::KEYWORDS);
        ports.find(|(_, keyword)| keyword.eq_ignore_ascii_case(word)).map(|(number, _)| Self(number))
    }

    /// The number in OpenFlow 1.1 and later.
    pub(crate) fn to_u32(self) -> u32 {
        u32::from(self.0) | if self.is_reserved() { 0xffff_0000 } else { 0 }
    }

    /// From the number in OpenFlow 1.1 and later; `OFPBAC_BAD_OUT_PORT` if no port can have it.
    pub fn from_u32(number: u32) -> Result<Self, Error> {
        let port = Self((number & 0xffff) as u16);
        if port.to_u32() == number { Ok(port) } else { Err(Error::OFPBAC_BAD_OUT_PORT) }
    }

    /// Reads 16 bits in OpenFlow 1.0 and 32 in later versions.
    pub fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        if version == Version::Of10 { reader.u16().map(Self) } else { Self::from_u32(reader.u32()?) }
    }

    /// Writes 16 bits in OpenFlow 1.0 and 32 in later versions.
    pub fn encode(self, writer: &mut Writer, version: Version) {
        if version == Version::Of10 {
            writer.u16(self.0);
        } else {
            writer.u32(self.to_u32());
        }
    }
}

impl fmt::Display for PortNo {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.keyword() {
            Some(keyword) => formatter.pad(keyword),
            None => self.0.fmt(formatter),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub u8);

impl TableId {
    /// The last table that a flow can name.
    pub const MAX: Self = Self(254);
    /// Every table, or none in particular.
    pub const ALL: Self = Self(255);

    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupId(pub u32);

impl GroupId {
    /// The last number that a group can have.
    pub const MAX: Self = Self(0xffff_ff00);
    pub const ALL: Self = Self(0xffff_fffc);
    pub const ANY: Self = Self(0xffff_ffff);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MeterId(pub u32);

impl MeterId {
    /// The last number that an ordinary meter can have; the first is 1.
    pub const MAX: Self = Self(0xffff_0000);
    pub const SLOWPATH: Self = Self(0xffff_fffd);
    pub const CONTROLLER: Self = Self(0xffff_fffe);
    pub const ALL: Self = Self(0xffff_ffff);
}

impl fmt::Display for TableId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::ALL => formatter.pad("ALL"),
            Self::ANY => formatter.pad("ANY"),
            Self(number) => number.fmt(formatter),
        }
    }
}

impl fmt::Display for MeterId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::SLOWPATH => formatter.pad("slowpath"),
            Self::CONTROLLER => formatter.pad("controller"),
            Self::ALL => formatter.pad("all"),
            Self(number) => number.fmt(formatter),
        }
    }
}

carry::wrapper!(PortNo);
