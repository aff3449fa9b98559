//! Actions that steer the pipeline or observe the packet: `resubmit`, `clone`, `exit`, `conjunction`, `note`,
//! `fin_timeout`, `check_pkt_larger` and the two for debugging.

use super::load::writable;
use super::{Decoded, Parsed, decode_last_field, encode_field};
use crate::action::text::{Parser, Printer, bare, malformed, sized_subfield};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::action::{Action, encode_actions};
use crate::text::{Color, KeyValue, KeyValues, parse_hex_bytes, parse_number, parse_ranged, push_hex_bytes};
use crate::{Error, ParseError, PortNo, Subfield, TableId};

pub(super) const KEYWORDS: &[&str] = &[
    "resubmit",
    "clone",
    "exit",
    "conjunction",
    "note",
    "fin_timeout",
    "check_pkt_larger",
    "debug_recirc",
    "debug_slow",
];

const RESUBMIT: Code = Code::Nicira(1);
const NOTE: Code = Code::Nicira(8);
const RESUBMIT_TABLE: Code = Code::Nicira(14);
const EXIT: Code = Code::Nicira(17);
const FIN_TIMEOUT: Code = Code::Nicira(19);
const CONJUNCTION: Code = Code::Nicira(34);
const CLONE: Code = Code::Nicira(42);
const RESUBMIT_TABLE_CT: Code = Code::Nicira(44);
const CHECK_PKT_LARGER: Code = Code::Nicira(49);
const DEBUG_SLOW: Code = Code::Nicira(254);
const DEBUG_RECIRC: Code = Code::Nicira(255);

/// The most dimensions of a conjunction; more get `NXBAC_BAD_CONJUNCTION`.
const MAX_CLAUSES: u8 = 64;

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    let body = &mut decoder.body;
    Ok(Some(match code {
        RESUBMIT => Action::Resubmit { port: PortNo(body.u16()?), table: None, with_ct_tuple: false },
        RESUBMIT_TABLE | RESUBMIT_TABLE_CT => {
            let (port, table) = (PortNo(body.u16()?), Some(TableId(body.u8()?)).filter(|&table| table != TableId::ALL));
            body.zeros(3, Error::OFPBAC_BAD_ARGUMENT)?;
            Action::Resubmit { port, table, with_ct_tuple: code == RESUBMIT_TABLE_CT }
        }
        CLONE => {
            body.skip(6)?;
            Action::Clone(decoder.nested()?)
        }
        EXIT => Action::Exit,
        NOTE => Action::Note(body.rest().into()),
        FIN_TIMEOUT => Action::FinTimeout { idle_timeout: body.u16()?, hard_timeout: body.u16()? },
        CONJUNCTION => match (body.u8()?, body.u8()?, body.u32()?) {
            (clause, clauses @ 2..=MAX_CLAUSES, id) if clause < clauses => Action::Conjunction { id, clause, clauses },
            _ => return Err(Error::NXBAC_BAD_CONJUNCTION),
        },
        CHECK_PKT_LARGER => {
            decoder.expect(14)?;
            let (length, offset) = (decoder.body.u16()?, decoder.body.u16()?);
            let destination = Subfield::new(decode_last_field(&mut decoder.body)?, offset, 1)?;
            Action::CheckPacketLarger { length, destination: writable(destination)? }
        }
        DEBUG_RECIRC => Action::DebugRecirc,
        DEBUG_SLOW => Action::DebugSlow,
        _ => return Ok(None),
    }))
}

pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    let version = out.version;
    match *action {
        Action::Resubmit { port, table, with_ct_tuple } => {
            let code = if with_ct_tuple { RESUBMIT_TABLE_CT } else { RESUBMIT_TABLE };
            out.put(code, |body| body.u16(port.0).u8(table.unwrap_or(TableId::ALL).0));
        }
        Action::Clone(ref actions) => out.put(CLONE, |body| {
            encode_actions(actions, body.zeros(6), version);
            body
        }),
        Action::Exit => out.put(EXIT, |body| body),
        Action::Note(ref note) => out.put(NOTE, |body| body.bytes(note)),
        Action::FinTimeout { idle_timeout, hard_timeout } => {
            out.put(FIN_TIMEOUT, |body| body.u16(idle_timeout).u16(hard_timeout))
        }
        Action::Conjunction { id, clause, clauses } => out.put(CONJUNCTION, |body| body.u8(clause).u8(clauses).u32(id)),
        Action::CheckPacketLarger { length, destination } => {
            out.put(CHECK_PKT_LARGER, |body| {
                encode_field(body.u16(length).u16(destination.offset), destination.field, 10)
            });
        }
        Action::DebugRecirc => out.put(DEBUG_RECIRC, |body| body),
        Action::DebugSlow => out.put(DEBUG_SLOW, |body| body),
        _ => return false,
    }
    true
}

pub(super) fn parse(name: &str, text: &str, parser: Parser<'_>) -> Parsed {
    Ok(Some(match name {
        "resubmit" => parse_resubmit(text, parser)?,
        "clone" => Action::Clone(parser.nested(text)?),
        "exit" => bare(name, text, Action::Exit)?,
        "note" => Action::Note(parse_hex_bytes(text)?.into()),
        "conjunction" => {
            let parts = text.split_once(',').and_then(|(id, rest)| Some((id, rest.split_once('/')?)));
            let (id, (clause, clauses)) = parts.ok_or_else(|| malformed(text, "conjunction(ID,K/N)"))?;
            let clauses = parse_ranged(clauses.trim(), "number of clauses", 2, MAX_CLAUSES)?;
            let clause = parse_ranged(clause.trim(), "clause", 1, clauses)? - 1;
            Action::Conjunction { id: parse_number(id.trim(), "conjunction ID")?, clause, clauses }
        }
        "fin_timeout" => {
            let (mut idle_timeout, mut hard_timeout) = (0, 0);
            for KeyValue { key, value } in KeyValues::new(text) {
                match key {
                    "idle_timeout" => idle_timeout = parse_number(value, key)?,
                    "hard_timeout" => hard_timeout = parse_number(value, key)?,
                    _ => {
                        return Err(ParseError::unknown(
                            key,
                            "argument of fin_timeout",
                            ["idle_timeout", "hard_timeout"],
                        ));
                    }
                }
            }
            Action::FinTimeout { idle_timeout, hard_timeout }
        }
        "check_pkt_larger" => {
            let (length, bit) =
                text.split_once(")->").ok_or_else(|| malformed(text, "check_pkt_larger(BYTES)->FIELD[BIT]"))?;
            Action::CheckPacketLarger {
                length: parse_number(length, "length")?,
                destination: sized_subfield(bit, 1, 1)?,
            }
        }
        "debug_recirc" => bare(name, text, Action::DebugRecirc)?,
        "debug_slow" => bare(name, text, Action::DebugSlow)?,
        _ => return Ok(None),
    }))
}

fn parse_resubmit(text: &str, parser: Parser<'_>) -> Result<Action, ParseError> {
    let mut parts = text.splitn(3, ',').map(str::trim).map(|part| Some(part).filter(|part| !part.is_empty()));
    let mut next = || parts.next().flatten();
    let port = next().map_or(Ok(PortNo::IN_PORT), |port| parser.names.parse_port(port))?;
    let table = next().map(|table| parser.names.parse_table(table)).transpose()?.filter(|&table| table != TableId::ALL);
    match next() {
        flag @ (None | Some("ct")) if port != PortNo::IN_PORT || table.is_some() => {
            Ok(Action::Resubmit { port, table, with_ct_tuple: flag.is_some() })
        }
        _ => Err(malformed(
            text,
            "resubmit:PORT, resubmit(,TABLE) or resubmit(PORT,TABLE,ct), with a table from 0 to 254",
        )),
    }
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    match *action {
        Action::Resubmit { port, table: None, with_ct_tuple: false } if port != PortNo::IN_PORT => {
            out.special("resubmit:").port(port)
        }
        Action::Resubmit { port, table, with_ct_tuple } => {
            out.paren("resubmit(");
            if port != PortNo::IN_PORT {
                out.port(port);
            }
            out.text(",");
            table.map(|table| out.table(table));
            out.text(if with_ct_tuple { ",ct" } else { "" }).paren(")")
        }
        Action::Clone(ref actions) => out.paren("clone(").list(actions).close(),
        Action::Exit => out.special("exit"),
        Action::Note(ref note) => {
            push_hex_bytes(out.param("note:").out, note, ".");
            out
        }
        Action::FinTimeout { idle_timeout, hard_timeout } => out
            .paren("fin_timeout(")
            .option("idle_timeout=", idle_timeout)
            .option("hard_timeout=", hard_timeout)
            .close(),
        Action::Conjunction { id, clause, clauses } => out
            .paren("conjunction(")
            .decimal(id)
            .text(",")
            .decimal(u16::from(clause) + 1)
            .text("/")
            .decimal(clauses)
            .close(),
        Action::CheckPacketLarger { length, destination } => {
            out.param("check_pkt_larger(").decimal(length).text(")->").subfield(destination)
        }
        Action::DebugRecirc => out.paint(Color::Value, "debug_recirc"),
        Action::DebugSlow => out.paint(Color::Value, "debug_slow"),
        _ => return None,
    };
    Some(())
}
