//! The `learn` action.

use super::load::{parse_destination, same_width};
use super::{Decoded, Parsed, decode_short_field, encode_field, parse_short_subfield};
use crate::action::text::{Parser, Printer, arrow};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::action::{Action, Learn, LearnSource, LearnSpec};
use crate::field::ones;
use crate::field::value::{parse_wide, push_wide};
use crate::text::{Color, KeyValue, KeyValues, parse_number};
use crate::wire::big_endian;
use crate::{Error, Field, FlowMod, ParseError, Reader, Subfield, TableId, Writer};

pub(super) const KEYWORDS: &[&str] = &["learn"];

const LEARN: Code = Code::Nicira(16);
/// Adds the limit and the result.
const LEARN2: Code = Code::Nicira(45);

const SEND_FLOW_REM: u16 = 1;
const DELETE_LEARNED: u16 = 2;
const WRITE_RESULT: u16 = 4;

/// The parts of the 16 bits that start each spec.
mod spec {
    pub const BITS: u16 = 0x03ff;
    pub const IMMEDIATE: u16 = 0x2000;
    pub const DESTINATION: u16 = 0x1800;
    pub const MATCH: u16 = 0;
    pub const LOAD: u16 = 0x0800;
    pub const OUTPUT: u16 = 0x1000;
}

const ARGUMENTS: [&str; 13] = [
    "table",
    "priority",
    "cookie",
    "idle_timeout",
    "hard_timeout",
    "fin_idle_timeout",
    "fin_hard_timeout",
    "limit",
    "send_flow_rem",
    "delete_learned",
    "result_dst",
    "load",
    "output",
];

/// A constant for `bits` bits: right-aligned in as many bytes as those need, and without bits beyond them.
fn constant(bytes: &[u8], bits: u16) -> LearnSource {
    let length = usize::from(bits.div_ceil(8));
    let kept = &bytes[bytes.len().saturating_sub(length)..];
    let mut value: Vec<u8> = std::iter::repeat_n(0, length - kept.len()).chain(kept.iter().copied()).collect();
    if let Some(first) = value.first_mut() {
        *first &= 0xff >> (bits.next_multiple_of(8) - bits);
    }
    LearnSource::Value(value)
}

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    if code != LEARN && code != LEARN2 {
        return Ok(None);
    }
    decoder.expect_at_least(if code == LEARN { 22 } else { 30 })?;
    let (bad, body) = (Error::OFPBAC_BAD_ARGUMENT, &mut decoder.body);
    let mut learn = Learn {
        idle_timeout: body.u16()?,
        hard_timeout: body.u16()?,
        priority: body.u16()?,
        cookie: body.u64()?,
        ..Learn::default()
    };
    let (flags, table, padding) = (body.u16()?, TableId(body.u8()?), body.u8()?);
    let allowed = SEND_FLOW_REM | DELETE_LEARNED | if code == LEARN2 { WRITE_RESULT } else { 0 };
    if padding != 0 || flags & !allowed != 0 || table == TableId::ALL {
        return Err(bad);
    }
    (learn.table, learn.fin_idle_timeout, learn.fin_hard_timeout) = (table, body.u16()?, body.u16()?);
    (learn.send_flow_removed, learn.delete_learned) = (flags & SEND_FLOW_REM != 0, flags & DELETE_LEARNED != 0);
    if code == LEARN2 {
        learn.limit = body.u32()?;
        let offset = body.u16()?;
        body.zeros(2, Error::NXBAC_MUST_BE_ZERO)?;
        if flags & WRITE_RESULT != 0 {
            learn.result = Some(Subfield::new(decode_short_field(body)?, offset, 1)?);
        } else if offset != 0 {
            return Err(bad);
        }
    }
    while let Ok(header @ 1..) = body.u16() {
        learn.specs.push(decode_spec(header, body)?);
    }
    body.zeros(body.remaining(), bad)?;
    Ok(Some(Action::Learn(Box::new(learn))))
}

fn decode_spec(header: u16, body: &mut Reader<'_>) -> Result<LearnSpec, Error> {
    let bits = header & spec::BITS;
    let subfield = |body: &mut Reader<'_>| Subfield::new(decode_short_field(body)?, body.u16()?, bits);
    let (immediate, kind) = (header & spec::IMMEDIATE != 0, header & spec::DESTINATION);
    match kind {
        spec::OUTPUT if !immediate => return subfield(body).map(LearnSpec::Output),
        spec::MATCH | spec::LOAD => {}
        _ => return Err(Error::OFPBAC_BAD_ARGUMENT),
    }
    let source = if immediate {
        constant(body.take(usize::from(bits.div_ceil(16)) * 2)?, bits)
    } else {
        LearnSource::Field(subfield(body)?)
    };
    let destination = subfield(body)?;
    Ok(if kind == spec::LOAD {
        LearnSpec::Load { source, destination }
    } else {
        LearnSpec::Match { source, destination }
    })
}

pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    let Action::Learn(learn) = action else { return false };
    let extended = learn.limit != 0 || learn.result.is_some();
    out.put(if extended { LEARN2 } else { LEARN }, |body| {
        let flags = u16::from(learn.send_flow_removed) * SEND_FLOW_REM
            + u16::from(learn.delete_learned) * DELETE_LEARNED
            + u16::from(learn.result.is_some()) * WRITE_RESULT;
        body.u16(learn.idle_timeout).u16(learn.hard_timeout).u16(learn.priority).u64(learn.cookie).u16(flags);
        body.u8(learn.table.0).u8(0).u16(learn.fin_idle_timeout).u16(learn.fin_hard_timeout);
        if extended {
            body.u32(learn.limit).u16(learn.result.map_or(0, |result| result.offset)).u16(0);
            learn.result.map(|result| encode_field(body, result.field, 4));
        }
        learn.specs.iter().fold(body, encode_spec)
    });
    true
}

fn encode_spec<'a>(writer: &'a mut Writer, spec: &LearnSpec) -> &'a mut Writer {
    fn subfield(writer: &mut Writer, subfield: Subfield) -> &mut Writer {
        encode_field(writer, subfield.field, 4).u16(subfield.offset)
    }
    let (kind, source, destination) = match spec {
        LearnSpec::Output(source) => return subfield(writer.u16(spec::OUTPUT | source.bits), *source),
        LearnSpec::Match { source, destination } => (spec::MATCH, source, *destination),
        LearnSpec::Load { source, destination } => (spec::LOAD, source, *destination),
    };
    match source {
        LearnSource::Field(source) => subfield(writer.u16(kind | destination.bits), *source),
        LearnSource::Value(value) => {
            writer.u16(kind | spec::IMMEDIATE | destination.bits).zeros(value.len() % 2).bytes(value)
        }
    };
    subfield(writer, destination)
}

pub(super) fn parse(name: &str, text: &str, parser: Parser<'_>) -> Parsed {
    if name != "learn" {
        return Ok(None);
    }
    let mut learn = Learn::default();
    for item @ KeyValue { key, value } in KeyValues::new(text) {
        match key {
            "table" => learn.table = parser.table(value)?,
            "priority" => learn.priority = parse_number(value, key)?,
            "cookie" => learn.cookie = parse_number(value, key)?,
            "idle_timeout" => learn.idle_timeout = parse_number(value, key)?,
            "hard_timeout" => learn.hard_timeout = parse_number(value, key)?,
            "fin_idle_timeout" => learn.fin_idle_timeout = parse_number(value, key)?,
            "fin_hard_timeout" => learn.fin_hard_timeout = parse_number(value, key)?,
            "limit" => learn.limit = parse_number(value, key)?,
            "send_flow_rem" => learn.send_flow_removed = true,
            "delete_learned" => learn.delete_learned = true,
            "result_dst" => learn.result = Some(parse_short_subfield(value, 1, 1)?),
            "output" => learn.specs.push(LearnSpec::Output(parse_subfield(value)?)),
            "load" => {
                let (source, to) = arrow(value, "load:SOURCE->FIELD[]")?;
                let destination = parse_subfield(to).and(parse_destination(to))?;
                learn.specs.push(LearnSpec::Load { source: parse_source(source, destination, None)?, destination });
            }
            _ => learn.specs.push(parse_match(item, parser)?),
        }
    }
    Ok(Some(Action::Learn(Box::new(learn))))
}

fn parse_subfield(text: &str) -> Result<Subfield, ParseError> {
    parse_short_subfield(text, 1, u16::MAX)
}

fn parse_match(KeyValue { key, value }: KeyValue<'_>, parser: Parser<'_>) -> Result<LearnSpec, ParseError> {
    if !key.contains('[') && Field::from_any_name(key).is_none() {
        return Err(ParseError::unknown(key, "argument of learn", Field::names().chain(ARGUMENTS)));
    }
    let destination = parse_subfield(key)?;
    let source = if value.is_empty() {
        LearnSource::Field(destination)
    } else {
        parse_source(value, destination, Some(parser))?
    };
    Ok(LearnSpec::Match { source, destination })
}

/// A subfield or a number; with a `parser`, a whole field also takes a value in its own syntax.
fn parse_source(text: &str, destination: Subfield, parser: Option<Parser<'_>>) -> Result<LearnSource, ParseError> {
    let field = destination.field;
    if text.contains('[') || Field::from_any_name(text).is_some() {
        let source = parse_subfield(text)?;
        return same_width(source, destination, text).map(|()| LearnSource::Field(source));
    }
    let bytes = match parser.filter(|_| destination.is_whole() && field.tunnel_option().is_none()) {
        Some(parser) => match field.parse_value(text, parser.names)? {
            (value, mask) if mask == field.all_ones() && value <= ones(destination.bits.into()) => {
                value.to_be_bytes().to_vec()
            }
            (_, mask) if mask == field.all_ones() => return Err(field.out_of_range(text)),
            _ => {
                return Err(ParseError::at(text, "learn takes no masks")
                    .suggest(format!("name a subfield, such as {field}[0..7]")));
            }
        },
        None => parse_wide(text, "value", destination.bits)?,
    };
    Ok(constant(&bytes, destination.bits))
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    let Action::Learn(learn) = action else { return None };
    out.paint(Color::Learn, "learn(").special("table=").table(learn.table);
    // OVS colours some of the commas.
    let timeouts = [
        (",", "idle_timeout=", learn.idle_timeout),
        (",", "hard_timeout=", learn.hard_timeout),
        (",", "fin_idle_timeout=", learn.fin_idle_timeout),
        ("", ",fin_hard_timeout=", learn.fin_hard_timeout),
    ];
    for (comma, key, seconds) in timeouts.into_iter().filter(|timeout| timeout.2 != 0) {
        out.text(comma).param(key).decimal(seconds);
    }
    (learn.priority != FlowMod::DEFAULT_PRIORITY).then(|| out.special(",priority=").decimal(learn.priority));
    learn.send_flow_removed.then(|| out.text(",").value("send_flow_rem"));
    learn.delete_learned.then(|| out.text(",").value("delete_learned"));
    (learn.cookie != 0).then(|| out.text(",").param("cookie=").hex(learn.cookie));
    (learn.limit != 0).then(|| out.text(",").param("limit=").decimal(learn.limit));
    learn.result.map(|result| out.text(",").param("result_dst=").subfield(result));
    learn.specs.iter().for_each(|spec| print_spec(spec, out.text(",")));
    out.paint(Color::Learn, ")");
    Some(())
}

fn print_spec(spec: &LearnSpec, out: &mut Printer<'_>) {
    match spec {
        LearnSpec::Output(source) => _ = out.special("output:").subfield(*source),
        LearnSpec::Load { source, destination } => {
            match source {
                LearnSource::Field(source) => _ = out.special("load:").subfield(*source),
                LearnSource::Value(value) => push_wide(out.special("load:").out, value),
            }
            out.special("->").subfield(*destination);
        }
        LearnSpec::Match { source: LearnSource::Field(source), destination } => {
            out.param(&destination.to_string());
            (source != destination).then(|| out.param("=").subfield(*source));
        }
        LearnSpec::Match { source: LearnSource::Value(value), destination } => {
            let field = destination.field;
            if destination.is_whole() && field.tunnel_option().is_none() {
                out.style.key(out.out, field.name());
                field.print_value(out.out, big_endian(value), u128::MAX, out.style);
            } else {
                out.style.key(out.out, &destination.to_string());
                push_wide(out.out, value);
            }
        }
    }
}
