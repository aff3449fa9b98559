//! The wire forms and the text of each family of actions. A family answers for its own actions and passes on the rest.

mod conntrack;
mod control;
mod headers;
mod instructions;
mod learn;
mod load;
mod output;
mod rewrite;
mod sample;
mod select;

pub(super) use rewrite::has_own_action;

use super::Action;
use super::text::{Parser, Printer};
use super::wire::{Code, Decoder, Encoder};
use crate::{Error, Field, ParseError, Reader, Subfield, Version, Writer};

type Decoded = Result<Option<Action>, Error>;
type Parsed = Result<Option<Action>, ParseError>;

pub(super) struct Family {
    /// The names that `parse` knows, for suggestions.
    pub keywords: &'static [&'static str],
    pub decode: fn(Code, &mut Decoder<'_>) -> Decoded,
    pub encode: fn(&Action, &mut Encoder<'_>) -> bool,
    /// Takes the name in lower case, and the argument.
    pub parse: fn(&str, &str, Parser<'_>) -> Parsed,
    pub print: fn(&Action, &mut Printer<'_>) -> Option<()>,
}

macro_rules! families {
    ($($name:ident),+) => {
        /// The commonest first.
        pub(super) static FAMILIES: &[Family] = &[$(Family {
            keywords: $name::KEYWORDS,
            decode: $name::decode,
            encode: $name::encode,
            parse: $name::parse,
            print: $name::print,
        }),+];
    };
}

families!(output, load, rewrite, control, instructions, headers, conntrack, learn, select, sample);

/// A field's header where Nicira's older actions have room for 32 bits only.
fn decode_short_field(body: &mut Reader<'_>) -> Result<Field, Error> {
    Field::decode(&mut body.sub(4)?).map_err(|_| Error::OFPBAC_BAD_SET_TYPE)
}

/// An offset and a width packed in 16 bits, then a 32-bit header.
fn decode_packed_subfield(body: &mut Reader<'_>) -> Result<Subfield, Error> {
    let packed = body.u16()?;
    Subfield::from_packed(decode_short_field(body)?, packed)
}

/// A header of either length, which ends an action but for zeros.
fn decode_last_field(body: &mut Reader<'_>) -> Result<Field, Error> {
    let mut rest = Reader::new(body.rest()).with_error(Error::OFPBMC_BAD_LEN);
    let field = Field::decode(&mut rest)?;
    rest.zeros(rest.remaining(), Error::NXBRC_MUST_BE_ZERO).map(|()| field)
}

/// A header of either length, padded to `room` bytes.
fn encode_field(writer: &mut Writer, field: Field, room: usize) -> &mut Writer {
    let end = writer.len() + room;
    field.encode(writer, Version::Of10);
    writer.zeros(end.saturating_sub(writer.len()))
}

fn has_long_header(field: Field) -> bool {
    field.header(Version::Of10, false).is_some_and(|header| header.is_experimenter())
}

/// A subfield of `fewest` to `most` bits that fits where Nicira's older actions name one.
fn parse_short_subfield(text: &str, fewest: u16, most: u16) -> Result<Subfield, ParseError> {
    let subfield = super::text::sized_subfield(text, fewest, most)?;
    if has_long_header(subfield.field) {
        return Err(ParseError::at(text, format!("this action cannot use {}", subfield.field))
            .suggest("go through a register, with move"));
    }
    Ok(subfield)
}

/// Names and values in the order of their numbers on the wire.
type Choices<T> = [(&'static str, T)];

fn by_number<T: Copy>(choices: &Choices<T>, number: u16) -> Option<T> {
    choices.get(usize::from(number)).map(|choice| choice.1)
}

/// The number and the name of a choice.
fn describe<T: Copy + PartialEq>(choices: &Choices<T>, value: T) -> (u16, &'static str) {
    (0..).zip(choices).find(|(_, choice)| choice.1 == value).map_or((0, ""), |(number, choice)| (number, choice.0))
}
