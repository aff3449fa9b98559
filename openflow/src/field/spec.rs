//! What the table says about one field, and the builders that its rows are written in.

use packet::KeyField;

use super::Prerequisite;
use super::header::Code;
use crate::Version;

/// How a field's value is written as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Decimal,
    Hex,
    Mac,
    Ipv4,
    Ipv6,
    Port,
    Fragment,
    TcpFlags,
    CtState,
    TunnelFlags,
    PacketType,
}

/// Where a [`Flow`](crate::Flow) keeps a field: some bits of one word, or two whole words.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub word: usize,
    pub shift: u32,
    /// The bits of the field's value that are kept.
    pub bits: u128,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Spec {
    /// For a member of a series, without its number.
    pub name: &'static str,
    pub alias: Option<&'static str>,
    pub member: Option<u8>,
    pub bytes: u8,
    pub bits: u16,
    pub format: Format,
    pub place: Place,
    pub maskable: bool,
    pub writable: bool,
    pub prerequisite: Prerequisite,
    /// The first version whose fixed-size match has the field.
    pub fixed_since: Option<Version>,
    /// Oldest first.
    pub codes: [Option<Code>; 3],
}

pub(super) const fn field(name: &'static str, bytes: u8, format: Format) -> Spec {
    Spec {
        name,
        alias: None,
        member: None,
        bytes,
        bits: bytes as u16 * 8,
        format,
        place: Place { word: 0, shift: 0, bits: 0 },
        maskable: false,
        writable: true,
        prerequisite: Prerequisite::None,
        fixed_since: None,
        codes: [None; 3],
    }
}

pub(super) const fn decimal(name: &'static str, bytes: u8) -> Spec {
    field(name, bytes, Format::Decimal)
}

pub(super) const fn hex(name: &'static str, bytes: u8) -> Spec {
    field(name, bytes, Format::Hex)
}

pub(super) const fn mac(name: &'static str) -> Spec {
    field(name, 6, Format::Mac).masked()
}

pub(super) const fn ipv4(name: &'static str) -> Spec {
    field(name, 4, Format::Ipv4).masked()
}

pub(super) const fn ipv6(name: &'static str) -> Spec {
    field(name, 16, Format::Ipv6).masked()
}

/// The lowest `count` bits, of 128 at most.
pub(crate) const fn ones(count: u32) -> u128 {
    if count >= 128 { u128::MAX } else { (1 << count) - 1 }
}

impl Spec {
    pub(super) const fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    pub(super) const fn bits(self, bits: u16) -> Self {
        Self { bits, ..self }
    }

    pub(super) const fn at(self, word: usize, shift: u32, bits: u32) -> Self {
        Self { place: Place { word, shift, bits: ones(bits) }, ..self }
    }

    pub(super) const fn key(self, key: KeyField) -> Self {
        self.part(key, 0, key.bits())
    }

    pub(super) const fn part(self, key: KeyField, offset: u32, bits: u32) -> Self {
        self.at(key.word(), key.shift() + offset, bits)
    }

    pub(super) const fn holding(self, bits: u128) -> Self {
        Self { place: Place { bits, ..self.place }, ..self }
    }

    pub(super) const fn masked(self) -> Self {
        Self { maskable: true, ..self }
    }

    pub(super) const fn read_only(self) -> Self {
        Self { writable: false, ..self }
    }

    pub(super) const fn needs(self, prerequisite: Prerequisite) -> Self {
        Self { prerequisite, ..self }
    }

    pub(super) const fn of10(self) -> Self {
        Self { fixed_since: Some(Version::Of10), ..self }
    }

    pub(super) const fn of11(self) -> Self {
        Self { fixed_since: Some(Version::Of11), ..self }
    }

    pub(super) const fn codes<const N: usize>(mut self, codes: [Code; N]) -> Self {
        let mut index = 0;
        while index < N {
            self.codes[index] = Some(codes[index]);
            index += 1;
        }
        self
    }

    /// Member `index` of the series that starts with this field.
    pub(super) const fn member(mut self, index: u8) -> Self {
        self.member = Some(index);
        self.place.word += index as usize * self.bytes as usize / 8;
        if self.bytes == 4 && index % 2 == 1 {
            self.place.shift = 0;
        }
        if let Some(code) = &mut self.codes[0] {
            code.number += index;
        }
        self
    }
}
