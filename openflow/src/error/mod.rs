//! OpenFlow errors, and how each version numbers them.

mod codes;

use std::fmt;
use std::ops::RangeInclusive;

use codes::ERRORS;
pub use codes::Error;

use crate::{Reader, Version, Writer};

/// The error type under which OpenFlow 1.0 and 1.1 carry extension errors.
const VENDOR_ERROR_TYPE: u16 = 0xb0c2;
/// The error type under which OpenFlow 1.2 and later carry them.
const EXPERIMENTER_ERROR_TYPE: u16 = 0xffff;

/// An error as numbered on the wire, known or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WireError {
    pub experimenter: Option<u32>,
    pub kind: u16,
    /// Zero for an experimenter's error in OpenFlow 1.2 and later, which has no code.
    pub code: u16,
}

struct Numbering {
    versions: RangeInclusive<u8>,
    wire: WireError,
}

impl Numbering {
    fn covers(&self, version: Version) -> bool {
        self.versions.contains(&(version.wire() + 9))
    }
}

impl WireError {
    /// Reads the start of an error message's body, leaving the reader at its data.
    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (kind, code) = (reader.u16()?, reader.u16()?);
        Ok(match kind {
            VENDOR_ERROR_TYPE if code == 0 => {
                Self { experimenter: Some(reader.u32()?), kind: reader.u16()?, code: reader.u16()? }
            }
            EXPERIMENTER_ERROR_TYPE => Self { experimenter: Some(reader.u32()?), kind: code, code: 0 },
            _ => Self { experimenter: None, kind, code },
        })
    }

    /// Writes the start of an error message's body; its data follows.
    pub fn encode(self, version: Version, writer: &mut Writer) {
        match self.experimenter {
            None => writer.u16(self.kind).u16(self.code),
            Some(vendor) if version <= Version::Of11 => {
                writer.u16(VENDOR_ERROR_TYPE).u16(0).u32(vendor).u16(self.kind).u16(self.code)
            }
            Some(experimenter) => writer.u16(EXPERIMENTER_ERROR_TYPE).u16(self.kind).u32(experimenter),
        };
    }
}

impl Error {
    pub fn all() -> impl Iterator<Item = Self> {
        ERRORS.iter().map(|row| row.0)
    }

    pub fn name(self) -> &'static str {
        ERRORS[self as usize].1
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::all().find(|error| error.name() == name)
    }

    /// The error's number in `version`, if it has one.
    pub fn number(self, version: Version) -> Option<WireError> {
        ERRORS[self as usize].2.iter().find(|numbering| numbering.covers(version)).map(|numbering| numbering.wire)
    }

    /// The number to send: that of `NXBRC_UNENCODABLE_ERROR` if `version` lacks this error.
    pub fn to_wire(self, version: Version) -> WireError {
        self.number(version).unwrap_or_else(|| Self::NXBRC_UNENCODABLE_ERROR.to_wire(version))
    }

    /// Where an old version has one number for two errors, the more general of them.
    pub fn from_wire(wire: WireError, version: Version) -> Option<Self> {
        Self::all().find(|error| error.number(version) == Some(wire))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl std::error::Error for Error {}
