//! One NXM or OXM entry: a header, a value and perhaps a mask.

use super::{Field, OxmHeader};
use crate::wire::big_endian;
use crate::{Error, OptionMatch, Reader, Version, Writer};

#[derive(Clone, Copy, Debug)]
pub struct OxmEntry<'a> {
    pub header: OxmHeader,
    pub value: &'a [u8],
    /// Empty unless the header says masked.
    pub mask: &'a [u8],
}

impl<'a> OxmEntry<'a> {
    /// Reads an entry, whether or not its field is known.
    #[inline]
    pub fn decode(reader: &mut Reader<'a>) -> Result<Self, Error> {
        let header = OxmHeader::decode(reader)?;
        let (value, mask) = reader.take(header.length.into())?.split_at(header.value_length());
        Ok(Self { header, value, mask })
    }

    /// The field; `OFPBMC_BAD_FIELD` if it is unknown, `OFPBMC_BAD_WILDCARDS` if the value has bits outside the mask.
    #[inline]
    pub fn field(&self) -> Result<Field, Error> {
        let field = self.header.field().ok_or(Error::OFPBMC_BAD_FIELD)?;
        let stray = self.value.iter().zip(self.mask).any(|(value, mask)| value & !mask != 0);
        if stray { Err(Error::OFPBMC_BAD_WILDCARDS) } else { Ok(field) }
    }

    /// The value and the mask of a field of at most 128 bits.
    #[inline]
    pub fn numbers(&self, field: Field) -> (u128, u128) {
        (big_endian(self.value), if self.header.masked { big_endian(self.mask) } else { field.all_ones() })
    }

    pub(crate) fn option(&self, field: Field) -> OptionMatch {
        OptionMatch { field, value: self.value.to_vec(), mask: self.header.masked.then(|| self.mask.to_vec()) }
    }
}

impl OptionMatch {
    pub(crate) fn encode(&self, writer: &mut Writer) {
        let Some(header) = self.field.header(Version::Of10, self.mask.is_some()) else { return };
        let mask = self.mask.as_deref().unwrap_or_default();
        OxmHeader { length: u8::try_from(self.value.len() + mask.len()).unwrap_or(u8::MAX), ..header }.encode(writer);
        writer.bytes(&self.value).bytes(mask);
    }
}
