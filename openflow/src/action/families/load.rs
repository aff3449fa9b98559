//! Actions that write any field: `set_field`, `load`, `move`, `delete_field` and the stack.

use super::{Decoded, Parsed, decode_last_field, decode_packed_subfield, encode_field, has_long_header, rewrite};
use crate::action::text::{Parser, Printer, arrow};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::action::{Action, SetField, Spelling};
use crate::field::value::parse_wide;
use crate::field::{OxmEntry, ones};
use crate::wire::big_endian;
use crate::{DenseMatch, Error, Field, OptionMatch, ParseError, Reader, Subfield, Version, Writer};

pub(super) const KEYWORDS: &[&str] = &["set_field", "load", "move", "delete_field", "push", "pop"];

const SET_FIELD: Code = Code::Of11(25);
const COPY_FIELD: Code = Code::Of11(28);
const ONF_COPY_FIELD: Code = Code::Onf(3200);
const REG_MOVE: Code = Code::Nicira(6);
const REG_LOAD: Code = Code::Nicira(7);
const STACK_PUSH: Code = Code::Nicira(27);
const STACK_POP: Code = Code::Nicira(28);
const REG_LOAD2: Code = Code::Nicira(33);
const DELETE_FIELD: Code = Code::Nicira(50);

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    let version = decoder.version;
    Ok(Some(match code {
        SET_FIELD if version >= Version::Of12 => {
            let set = decode_entry(&mut decoder.body, Spelling::SetField, version >= Version::Of15)?;
            // The input port is no header, and a tag is removed with pop_vlan (OpenFlow 1.3.5, 7.2.5).
            if set.clears_tag() || set.field() == Field::InPortOxm {
                return Err(Error::OFPBAC_BAD_SET_ARGUMENT);
            }
            Action::SetField(set)
        }
        REG_LOAD2 => Action::SetField(decode_entry(&mut decoder.body, Spelling::MaskedLoad, true)?),
        REG_LOAD => {
            decoder.expect(14)?;
            let (destination, value) = (writable(decode_packed_subfield(&mut decoder.body)?)?, decoder.body.u64()?);
            if u128::from(value) > ones(destination.bits.into()) {
                return Err(Error::OFPBAC_BAD_ARGUMENT);
            }
            Action::SetField(SetField::load(destination, value.into()))
        }
        REG_MOVE => decode_move(&mut decoder.body, 0, false)?,
        COPY_FIELD if version >= Version::Of15 => decode_move(&mut decoder.body, 2, false)?,
        ONF_COPY_FIELD if matches!(version, Version::Of13 | Version::Of14) => {
            decoder.body.skip(2)?;
            decode_move(&mut decoder.body, 2, true)?
        }
        STACK_PUSH | STACK_POP => {
            decoder.expect(14)?;
            let (offset, field, bits) = (decoder.body.u16()?, Field::decode(&mut decoder.body)?, decoder.body.u16()?);
            decoder.zeros_to_end()?;
            let subfield = Subfield::new(field, offset, bits)?;
            if code == STACK_PUSH { Action::StackPush(subfield) } else { Action::StackPop(writable(subfield)?) }
        }
        DELETE_FIELD => {
            decoder.expect(14)?;
            let field = decode_last_field(&mut decoder.body)?;
            field.tunnel_option().ok_or(Error::OFPBAC_BAD_ARGUMENT)?;
            Action::DeleteField(field)
        }
        _ => return Ok(None),
    }))
}

pub(super) fn writable(subfield: Subfield) -> Result<Subfield, Error> {
    if subfield.field.is_writable() { Ok(subfield) } else { Err(Error::OFPBAC_BAD_SET_ARGUMENT) }
}

fn decode_entry(body: &mut Reader<'_>, spelling: Spelling, may_mask: bool) -> Result<SetField, Error> {
    let mut rest = Reader::new(body.rest());
    // OVS gives this one error for an unknown field and for a wrong length.
    let entry = OxmEntry::decode(&mut rest).ok().filter(|entry| entry.header.field().is_some());
    let entry = entry.ok_or(Error::OFPBAC_BAD_SET_LEN)?;
    let field = entry.field()?;
    if entry.header.masked && !may_mask {
        return Err(Error::OFPBAC_BAD_SET_MASK);
    }
    rest.zeros(rest.remaining(), Error::OFPBAC_BAD_SET_ARGUMENT)?;
    let (value, mask) = entry.numbers(field);
    if !field.is_writable() || !field.accepts(value) {
        return Err(Error::OFPBAC_BAD_SET_ARGUMENT);
    }
    Ok(match field.tunnel_option() {
        Some(_) => SetField::option(entry.option(field), spelling),
        None => SetField::new(field, value, mask, spelling),
    })
}

fn decode_move(body: &mut Reader<'_>, padding: usize, onf: bool) -> Result<Action, Error> {
    let (bits, source_offset, destination_offset) = (body.u16()?, body.u16()?, body.u16()?);
    body.skip(padding)?;
    let source = Field::decode(&mut body.with_error(Error::OFPBMC_BAD_LEN))?;
    Field::decode(body)?;
    let destination = decode_last_field(body)?;
    let source = Subfield::new(source, source_offset, bits)?;
    Ok(Action::Move { source, destination: writable(Subfield::new(destination, destination_offset, bits)?)?, onf })
}

pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    let version = out.version;
    match *action {
        Action::SetField(ref set) => match set.spelling() {
            Spelling::Dedicated | Spelling::Dedicated64 => return false,
            Spelling::SetField if version < Version::Of12 && rewrite::encode_as_own_action(set, out) => {}
            _ => encode_set_field(set, out),
        },
        Action::Move { source, destination, onf } => {
            let (code, before, after) = match version {
                Version::Of15 => (COPY_FIELD, 0, 2),
                Version::Of13 | Version::Of14 if onf => (ONF_COPY_FIELD, 2, 2),
                _ => (REG_MOVE, 0, 0),
            };
            out.put(code, |body| {
                body.zeros(before).u16(destination.bits).u16(source.offset).u16(destination.offset).zeros(after);
                for subfield in [source, destination] {
                    subfield.field.encode(body, if code == REG_MOVE { Version::Of10 } else { version });
                }
                body
            });
        }
        Action::StackPush(subfield) | Action::StackPop(subfield) => {
            let code = if matches!(action, Action::StackPush(_)) { STACK_PUSH } else { STACK_POP };
            out.put(code, |body| encode_field(body.u16(subfield.offset), subfield.field, 4).u16(subfield.bits));
        }
        Action::DeleteField(field) => out.put(DELETE_FIELD, |body| encode_field(body, field, 14)),
        _ => return false,
    }
    true
}

/// The standard action if the version has one that can do it, and otherwise Nicira's.
pub(super) fn encode_set_field(set: &SetField, out: &mut Encoder<'_>) {
    let (field, version) = (set.field(), out.version);
    let exact = set.as_option().map_or(set.mask() == field.all_ones(), |option| option.mask.is_none());
    if version >= Version::Of15 || version >= Version::Of12 && exact && set.spelling() == Spelling::SetField {
        out.put(SET_FIELD, |body| encode_entry(set, exact, body, version));
    } else if set.as_option().is_some() || has_long_header(field) {
        out.put(REG_LOAD2, |body| encode_entry(set, exact, body, Version::Of10));
    } else {
        for (run, value) in runs(set) {
            out.put(REG_LOAD, |body| encode_field(body.u16(run.packed()), field, 4).uint(value, 8));
        }
    }
}

fn encode_entry<'a>(set: &SetField, exact: bool, writer: &'a mut Writer, version: Version) -> &'a mut Writer {
    match set.as_option() {
        Some(option) => option.encode(writer),
        None => set.field().encode_entry(writer, version, set.value(), (!exact).then(|| set.mask())),
    }
    writer
}

/// Each stretch of up to 64 bits that is written, lowest first, with its value.
fn runs(set: &SetField) -> impl Iterator<Item = (Subfield, u128)> {
    let (field, value) = (set.field(), set.value());
    let mut mask = set.mask() & ones(field.bits().into());
    std::iter::from_fn(move || {
        let offset = u16::try_from(mask.trailing_zeros()).ok().filter(|_| mask != 0)?;
        let run = Subfield { field, offset, bits: u16::try_from((mask >> offset).trailing_ones()).ok()?.min(64) };
        mask &= !run.mask();
        Some((run, (value & run.mask()) >> offset))
    })
}

pub(super) fn parse(name: &str, text: &str, parser: Parser<'_>) -> Parsed {
    Ok(Some(match name {
        "set_field" => Action::SetField(parse_set_field(text, parser)?),
        "load" => {
            let (value, destination) = arrow(text, "load:VALUE->FIELD[]")?;
            let subfield = parse_destination(destination)?;
            let bytes = parse_wide(value, "value", subfield.bits)?;
            Action::SetField(if subfield.field.tunnel_option().is_none() {
                SetField::load(subfield, big_endian(&bytes))
            } else {
                let mut dense = DenseMatch::default();
                let parts = bytes.rchunks(16).map(big_endian).chain(std::iter::repeat(0));
                subfield.chunks().zip(parts).for_each(|(chunk, part)| _ = dense.set_subfield(chunk, part));
                SetField::option(dense.options()[0].clone(), Spelling::Load)
            })
        }
        "move" => {
            let (from, to) = arrow(text, "move:FIELD[]->FIELD[]")?;
            let (source, destination) = (Subfield::parse(from)?, parse_destination(to)?);
            same_width(source, destination, to)?;
            Action::Move { source, destination, onf: false }
        }
        "push" => Action::StackPush(Subfield::parse(text)?),
        "pop" => Action::StackPop(parse_destination(text)?),
        "delete_field" => match Subfield::parse(text)? {
            subfield if subfield.is_whole() && subfield.field.tunnel_option().is_some() => {
                Action::DeleteField(subfield.field)
            }
            _ => {
                return Err(ParseError::at(text, format!("{text} cannot be deleted"))
                    .suggest("name a whole tun_metadata field"));
            }
        },
        _ => return Ok(None),
    }))
}

pub(super) fn same_width(source: Subfield, destination: Subfield, text: &str) -> Result<(), ParseError> {
    if source.bits == destination.bits {
        return Ok(());
    }
    let cause = format!("the source is {} bits wide, and the destination {}", source.bits, destination.bits);
    Err(ParseError::at(text, cause)
        .suggest(format!("take the same bits of each, as with [0..{}]", source.bits.min(destination.bits) - 1)))
}

pub(super) fn parse_destination(text: &str) -> Result<Subfield, ParseError> {
    let subfield = Subfield::parse(text)?;
    match subfield.field {
        field @ (Field::DlVlan | Field::DlVlanPcp) => {
            Err(ParseError::at(text, format!("{field} is only for matching")).suggest("write to vlan_vid or vlan_pcp"))
        }
        field if field.is_writable() => Ok(subfield),
        field => {
            Err(ParseError::at(text, format!("{field} is read-only")).suggest("actions can only read or match it"))
        }
    }
}

fn parse_set_field(text: &str, parser: Parser<'_>) -> Result<SetField, ParseError> {
    let (value, name) = text.rsplit_once("->").map_or_else(|| arrow(text, "set_field:VALUE->FIELD"), Ok)?;
    let field = parse_destination(name)?.field;
    if Field::from_name(name).is_none() {
        let suggestion = format!("write \"{field}\", or use load for a subfield");
        return Err(ParseError::at(name, format!("set_field cannot take \"{name}\"")).suggest(suggestion));
    }
    if field.tunnel_option().is_some() {
        return Ok(SetField::option(OptionMatch::parse(field, value)?, Spelling::SetField));
    }
    field.parse_value(value, parser.names).map(|(value, mask)| SetField::masked(field, value, mask))
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    match action {
        Action::SetField(set) => match set.spelling() {
            Spelling::Dedicated | Spelling::Dedicated64 => return None,
            Spelling::Load if set.as_option().is_none() => {
                for (index, (run, value)) in runs(set).enumerate() {
                    out.text(if index > 0 { "," } else { "" }).special("load:").hex(value).special("->").subfield(run);
                }
                out
            }
            _ => {
                out.special("set_field:");
                match set.as_option() {
                    Some(option) => option.print_value(out.out),
                    None => set.field().print_value(out.out, set.value(), set.mask(), out.style),
                }
                out.special("->").text(set.field().name())
            }
        },
        Action::Move { source, destination, .. } => {
            out.special("move:").subfield(*source).special("->").subfield(*destination)
        }
        Action::StackPush(subfield) => out.param("push:").subfield(*subfield),
        Action::StackPop(subfield) => out.param("pop:").subfield(*subfield),
        Action::DeleteField(field) => out.param("delete_field:").text(field.name()),
        _ => return None,
    };
    Some(())
}
