//! The instructions' text, and the actions that stand for them where a version has no instruction.

use super::{Decoded, Parsed};
use crate::action::Action;
use crate::action::text::{Parser, Printer, bare};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::text::{parse_number, parse_ranged};
use crate::{MeterId, PortNo, Version};

pub(super) const KEYWORDS: &[&str] = &["goto_table", "write_metadata", "write_actions", "clear_actions", "meter"];

const METER: Code = Code::Of11(29);
const NX_WRITE_METADATA: Code = Code::Nicira(22);

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    Ok(Some(match code {
        METER if decoder.version >= Version::Of15 => Action::Meter(MeterId(decoder.body.u32()?)),
        NX_WRITE_METADATA if decoder.version == Version::Of10 => {
            decoder.expect(22)?;
            decoder.zeros(6)?;
            Action::WriteMetadata { value: decoder.body.u64()?, mask: decoder.body.u64()? }
        }
        _ => return Ok(None),
    }))
}

pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    match *action {
        Action::Meter(meter) if out.version >= Version::Of15 => out.put(METER, |body| body.u32(meter.0)),
        Action::WriteMetadata { value, mask } => out.put(NX_WRITE_METADATA, |body| body.zeros(6).u64(value).u64(mask)),
        Action::GotoTable(table) => {
            out.action(&Action::Resubmit { port: PortNo::IN_PORT, table: Some(table), with_ct_tuple: false })
        }
        Action::Meter(_) | Action::ClearActions | Action::WriteActions(_) => {}
        _ => return false,
    }
    true
}

pub(super) fn parse(name: &str, text: &str, parser: Parser<'_>) -> Parsed {
    Ok(Some(match name {
        "goto_table" => Action::GotoTable(parser.table(text)?),
        "write_metadata" => {
            let (value, mask) = text.split_once('/').unwrap_or((text, "-1"));
            Action::WriteMetadata { value: parse_number(value, "metadata")?, mask: parse_number(mask, "mask")? }
        }
        "write_actions" => Action::WriteActions(parser.nested(text)?),
        "clear_actions" => bare(name, text, Action::ClearActions)?,
        "meter" => Action::Meter(MeterId(parse_ranged(text, "meter", 1, MeterId::MAX.0)?)),
        _ => return Ok(None),
    }))
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    match *action {
        Action::GotoTable(table) => out.param("goto_table:").table(table),
        Action::WriteMetadata { value, mask: u64::MAX } => out.param("write_metadata:").hex(value),
        Action::WriteMetadata { value, mask } => out.param("write_metadata:").hex(value).text("/").hex(mask),
        Action::WriteActions(ref set) => out.paren("write_actions(").list(set).close(),
        Action::ClearActions => out.value("clear_actions"),
        Action::Meter(meter) => out.param("meter:").decimal(meter.0),
        _ => return None,
    };
    Some(())
}
