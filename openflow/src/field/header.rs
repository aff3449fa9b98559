//! The NXM and OXM headers that name fields on the wire (OpenFlow 1.5, 7.2.3.2).

use std::sync::LazyLock;

use super::Field;
use crate::{Error, NICIRA_VENDOR, ONF_VENDOR, Reader, Version, Writer};

const EXPERIMENTER_CLASS: u16 = 0xffff;
const NSH_VENDOR: u32 = 0x005a_d650;

/// Each name space of fields: the prefix of their names, their class and their experimenter.
const SPACES: [(&str, u16, u32); 8] = [
    ("OXM_OF_", 0x8000, 0),
    ("NXM_OF_", 0, 0),
    ("NXM_NX_", 1, 0),
    ("OXM_OF_PKT_", 0x8001, 0),
    ("ERICOXM_OF_", 0x1000, 0),
    ("ONFOXM_ET_", EXPERIMENTER_CLASS, ONF_VENDOR),
    ("NXOXM_ET_", EXPERIMENTER_CLASS, NICIRA_VENDOR),
    ("NXOXM_NSH_", EXPERIMENTER_CLASS, NSH_VENDOR),
];

/// One of a field's code points.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Code {
    /// An index into `SPACES`.
    space: u8,
    pub number: u8,
    name: &'static str,
    /// The version from which it is preferred to the field's older code points. `None` if it is only ever received.
    since: Option<Version>,
}

macro_rules! code_builders {
    ($($builder:ident: $space:literal $since:ident),+) => {$(
        pub(super) const fn $builder(name: &'static str, number: u8) -> Code {
            Code { space: $space, number, name, since: Some(Version::$since) }
        }
    )+};
}

code_builders!(oxm: 0 Of12, oxm13: 0 Of13, oxm14: 0 Of14, oxm15: 0 Of15, of: 1 Of10, nx: 2 Of10, ericsson: 4 Of10,
    onf: 5 Of13, et: 6 Of10, nsh: 7 Of10);

pub(super) const fn packet_register() -> Code {
    Code { space: 3, number: 0, name: "REG", since: Some(Version::Of13) }
}

impl Code {
    pub(super) const fn receive_only(self) -> Self {
        Self { since: None, ..self }
    }

    pub(super) fn full_name(self, member: Option<u8>) -> String {
        let number = member.map(|member| member.to_string()).unwrap_or_default();
        format!("{}{}{number}", SPACES[usize::from(self.space)].0, self.name)
    }
}

static BY_CODE: LazyLock<[[Option<Field>; 128]; SPACES.len()]> = LazyLock::new(|| {
    let mut fields = [[None; 128]; SPACES.len()];
    for &field in Field::ALL {
        for code in field.spec().codes.iter().flatten() {
            fields[usize::from(code.space)][usize::from(code.number)] = Some(field);
        }
    }
    fields
});

/// The start of an NXM or OXM entry, whether or not the field is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OxmHeader {
    pub class: u16,
    pub number: u8,
    pub masked: bool,
    /// The bytes of value and mask that follow; the experimenter ID is not counted.
    pub length: u8,
    /// Zero unless the class is 0xffff.
    pub experimenter: u32,
}

impl OxmHeader {
    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let [high, low, number, mut length] = reader.array()?;
        let (class, mut experimenter) = (u16::from_be_bytes([high, low]), 0);
        if class == EXPERIMENTER_CLASS {
            experimenter = reader.u32()?;
            length = length.checked_sub(4).ok_or(Error::OFPBMC_BAD_LEN)?;
        }
        Ok(Self { class, number: number >> 1, masked: number & 1 != 0, length, experimenter })
    }

    pub fn encode(self, writer: &mut Writer) {
        writer.u16(self.class).u8(self.number << 1 | u8::from(self.masked));
        if self.is_experimenter() {
            writer.u8(self.length.saturating_add(4)).u32(self.experimenter);
        } else {
            writer.u8(self.length);
        }
    }

    /// Whether the header is 8 bytes long, and so too long for some Nicira actions.
    pub(crate) fn is_experimenter(self) -> bool {
        self.class == EXPERIMENTER_CLASS
    }

    /// The bytes of value that follow.
    pub(crate) fn value_length(self) -> usize {
        usize::from(self.length) >> u8::from(self.masked)
    }

    fn space(self) -> Option<usize> {
        SPACES.iter().position(|space| (space.1, space.2) == (self.class, self.experimenter))
    }

    /// The field, if it is known and the length is right for it.
    pub fn field(self) -> Option<Field> {
        let field = (*BY_CODE[self.space()?].get(usize::from(self.number))?)?;
        let fits = match field.tunnel_option() {
            Some(_) => self.value_length() <= field.bytes(),
            None => self.value_length() == field.bytes(),
        };
        (fits && (!self.masked || self.length.is_multiple_of(2))).then_some(field)
    }

    /// Such as `OXM_OF_ETH_SRC`.
    pub fn name(self) -> Option<String> {
        let (spec, space) = (self.field()?.spec(), self.space()?);
        let code = spec.codes.iter().flatten().find(|code| usize::from(code.space) == space)?;
        Some(code.full_name(spec.member))
    }
}

impl Field {
    /// The header that `version` prefers for the field; OpenFlow 1.0 and 1.1 prefer NXM. A few fields have none.
    pub fn header(self, version: Version, masked: bool) -> Option<OxmHeader> {
        let spec = self.spec();
        let is_due = |code: &&Code| code.since.is_some_and(|since| since <= version);
        let code = spec.codes.iter().flatten().rfind(is_due).or(spec.codes[0].as_ref())?;
        let (_, class, experimenter) = SPACES[usize::from(code.space)];
        Some(OxmHeader { class, number: code.number, masked, length: spec.bytes << u8::from(masked), experimenter })
    }

    /// Reads the header of a known field, with no mask and no value after it.
    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let header = OxmHeader::decode(reader)?;
        let field = header.field().ok_or(Error::OFPBMC_BAD_FIELD)?;
        if header.masked { Err(Error::OFPBMC_BAD_MASK) } else { Ok(field) }
    }

    /// Writes the header alone: zeros, for a field that has none.
    pub fn encode(self, writer: &mut Writer, version: Version) {
        match self.header(version, false) {
            Some(header) => {
                let mapped = self.tunnel_option().and_then(|index| writer.tunnel_option_length(index));
                OxmHeader { length: mapped.unwrap_or(header.length), ..header }.encode(writer);
            }
            None => _ = writer.u32(0),
        }
    }

    /// Writes a whole entry. Fields without a header are left out.
    pub(crate) fn encode_entry(self, writer: &mut Writer, version: Version, value: u128, mask: Option<u128>) {
        if let Some(header) = self.header(version, mask.is_some()) {
            header.encode(writer);
            writer.uint(value, self.bytes());
            if let Some(mask) = mask {
                writer.uint(mask, self.bytes());
            }
        }
    }
}
