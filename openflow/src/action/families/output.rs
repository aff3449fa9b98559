//! Actions that send the packet somewhere: to a port, a queue, a group or a controller.

use super::{
    Choices, Decoded, Parsed, by_number, decode_last_field, decode_packed_subfield, describe, encode_field,
    has_long_header,
};
use crate::action::text::{Parser, Printer, bare, choose, malformed, sized_subfield};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::action::{Action, Controller, PacketInReason};
use crate::text::{KeyValue, KeyValues, parse_hex_bytes, parse_number, parse_ranged, push_hex_bytes};
use crate::{Error, Field, GroupId, MeterId, ParseError, PortNo, Reader, Subfield, Version, Writer};

pub(super) const KEYWORDS: &[&str] = &["output", "controller", "enqueue", "group", "set_queue", "pop_queue"];

const OF10_OUTPUT: Code = Code::Of10(0);
const OUTPUT: Code = Code::Of11(0);
const ENQUEUE: Code = Code::Of10(11);
const SET_QUEUE: Code = Code::Of11(21);
const GROUP: Code = Code::Of11(22);
const NX_SET_QUEUE: Code = Code::Nicira(4);
const POP_QUEUE: Code = Code::Nicira(5);
const OUTPUT_REG: Code = Code::Nicira(15);
const CONTROLLER: Code = Code::Nicira(20);
const OUTPUT_REG2: Code = Code::Nicira(32);
const CONTROLLER2: Code = Code::Nicira(37);
const OUTPUT_TRUNC: Code = Code::Nicira(39);
const NX_GROUP: Code = Code::Nicira(40);

/// The properties of `CONTROLLER2`.
mod property {
    pub const MAX_LEN: u16 = 0;
    pub const ID: u16 = 1;
    pub const REASON: u16 = 2;
    pub const USERDATA: u16 = 3;
    pub const PAUSE: u16 = 4;
    pub const METER: u16 = 5;
}

/// Truncation keeps at least an Ethernet header.
const SHORTEST_TRUNCATION: u32 = 14;

const REASONS: &Choices<PacketInReason> = &[
    ("no_match", PacketInReason::NoMatch),
    ("action", PacketInReason::Action),
    ("invalid_ttl", PacketInReason::InvalidTtl),
    ("action_set", PacketInReason::ActionSet),
    ("group", PacketInReason::Group),
    ("packet_out", PacketInReason::PacketOut),
];

impl PacketInReason {
    pub fn name(self) -> &'static str {
        describe(REASONS, self).1
    }

    pub fn from_name(name: &str) -> Option<Self> {
        choose(name, "reason", REASONS).ok()
    }

    /// Its number in OpenFlow 1.4 and later. Earlier versions have only the first three.
    pub fn wire(self) -> u8 {
        self as u8
    }

    pub fn from_wire(number: u8) -> Option<Self> {
        by_number(REASONS, number.into())
    }
}

fn can_truncate(port: PortNo) -> bool {
    !matches!(port, PortNo::CONTROLLER | PortNo::NONE | PortNo::ALL | PortNo::FLOOD | PortNo::NORMAL | PortNo::TABLE)
}

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    let (version, body) = (decoder.version, &mut decoder.body);
    Ok(Some(match code {
        OF10_OUTPUT | OUTPUT => {
            decoder.expect(if code == OUTPUT { 12 } else { 4 })?;
            Action::Output { port: PortNo::decode(&mut decoder.body, version)?, max_len: decoder.body.u16()? }
        }
        ENQUEUE => {
            let port = PortNo(body.u16()?);
            body.skip(6)?;
            Action::Enqueue { port, queue: body.u32()? }
        }
        SET_QUEUE => Action::SetQueue(body.u32()?),
        GROUP => Action::Group(GroupId(body.u32()?)),
        NX_SET_QUEUE | NX_GROUP if version == Version::Of10 => {
            body.skip(2)?;
            if code == NX_GROUP { Action::Group(GroupId(body.u32()?)) } else { Action::SetQueue(body.u32()?) }
        }
        POP_QUEUE => Action::PopQueue,
        OUTPUT_REG => {
            let action = Action::OutputField { source: decode_packed_subfield(body)?, max_len: body.u16()? };
            decoder.body.zeros(6, Error::OFPBAC_BAD_ARGUMENT)?;
            action
        }
        OUTPUT_REG2 => {
            decoder.expect(14)?;
            let (packed, max_len) = (decoder.body.u16()?, decoder.body.u16()?);
            Action::OutputField {
                source: Subfield::from_packed(decode_last_field(&mut decoder.body)?, packed)?,
                max_len,
            }
        }
        OUTPUT_TRUNC => match (PortNo(body.u16()?), body.u32()?) {
            (port, max_len @ SHORTEST_TRUNCATION..) if can_truncate(port) => Action::OutputTruncated { port, max_len },
            _ => return Err(Error::OFPBAC_BAD_ARGUMENT),
        },
        CONTROLLER => {
            let (max_len, id, reason) = (body.u16()?, body.u16()?, decode_reason(body)?);
            Action::Controller(Box::new(Controller { max_len, id, reason, ..Controller::default() }))
        }
        CONTROLLER2 => {
            decoder.zeros(6)?;
            Action::Controller(Box::new(decode_controller(Reader::new(decoder.body.rest()))?))
        }
        _ => return Ok(None),
    }))
}

fn decode_reason(reader: &mut Reader<'_>) -> Result<PacketInReason, Error> {
    PacketInReason::from_wire(reader.u8()?).ok_or(Error::OFPBAC_BAD_ARGUMENT)
}

fn decode_controller(properties: Reader<'_>) -> Result<Controller, Error> {
    let mut properties = properties.with_error(Error::OFPBPC_BAD_LEN);
    let mut controller = Controller::default();
    while !properties.is_empty() {
        let (kind, length) = (properties.u16()?, usize::from(properties.u16()?));
        let mut value = properties.sub(length.checked_sub(4).ok_or(Error::OFPBPC_BAD_LEN)?)?;
        properties.skip(length.next_multiple_of(8) - length)?;
        match kind {
            property::MAX_LEN => controller.max_len = value.u16()?,
            property::ID => controller.id = value.u16()?,
            property::REASON => controller.reason = decode_reason(&mut value)?,
            property::USERDATA => controller.userdata = value.rest().to_vec(),
            property::PAUSE => controller.pause = true,
            property::METER => controller.meter = Some(MeterId(value.u32()?)).filter(|meter| meter.0 != 0),
            _ => return Err(Error::OFPBPC_BAD_TYPE),
        }
    }
    Ok(controller)
}

pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    let of10 = out.version == Version::Of10;
    match *action {
        Action::Output { port, max_len } if of10 => out.put(OF10_OUTPUT, |body| body.u16(port.0).u16(max_len)),
        Action::Output { port, max_len } => out.put(OUTPUT, |body| body.u32(port.to_u32()).u16(max_len)),
        Action::OutputField { source, max_len } if has_long_header(source.field) => {
            out.put(OUTPUT_REG2, |body| encode_field(body.u16(source.packed()).u16(max_len), source.field, 10));
        }
        Action::OutputField { source, max_len } => {
            out.put(OUTPUT_REG, |body| encode_field(body.u16(source.packed()), source.field, 4).u16(max_len));
        }
        Action::OutputTruncated { port, max_len } => out.put(OUTPUT_TRUNC, |body| body.u16(port.0).u32(max_len)),
        Action::Enqueue { port, queue } if of10 => out.put(ENQUEUE, |body| body.u16(port.0).zeros(6).u32(queue)),
        Action::Enqueue { port, queue } => {
            for step in [Action::SetQueue(queue), Action::Output { port, max_len: u16::MAX }, Action::PopQueue] {
                encode(&step, out);
            }
        }
        Action::Group(group) if of10 => out.put(NX_GROUP, |body| body.u16(0).u32(group.0)),
        Action::Group(group) => out.put(GROUP, |body| body.u32(group.0)),
        Action::SetQueue(queue) if of10 => out.put(NX_SET_QUEUE, |body| body.u16(0).u32(queue)),
        Action::SetQueue(queue) => out.put(SET_QUEUE, |body| body.u32(queue)),
        Action::PopQueue => out.put(POP_QUEUE, |body| body),
        Action::Controller(ref controller) if controller.needs_properties() => {
            out.put(CONTROLLER2, |body| encode_controller(controller, body.zeros(6)));
        }
        Action::Controller(ref controller) => {
            out.put(CONTROLLER, |body| body.u16(controller.max_len).u16(controller.id).u8(controller.reason.wire()));
        }
        _ => return false,
    }
    true
}

impl Controller {
    fn needs_properties(&self) -> bool {
        !self.userdata.is_empty() || self.pause || self.meter.is_some()
    }

    /// Whether a plain output to the controller says as much.
    fn is_plain(&self) -> bool {
        !self.needs_properties() && self.id == 0 && self.reason == PacketInReason::Action
    }
}

fn encode_controller<'a>(controller: &Controller, writer: &'a mut Writer) -> &'a mut Writer {
    let mut put = |wanted: bool, kind: u16, value: &[u8]| {
        let start = writer.len();
        if wanted {
            writer.u16(kind).u16(0).bytes(value).set_length(start + 2, start).align(start);
        }
    };
    // OVS counts the padding of a number as part of it.
    let short = |number: u16| (u32::from(number) << 16).to_be_bytes();
    put(controller.max_len != u16::MAX, property::MAX_LEN, &short(controller.max_len));
    put(controller.id != 0, property::ID, &short(controller.id));
    put(controller.reason != PacketInReason::Action, property::REASON, &[controller.reason.wire(), 0, 0, 0]);
    put(!controller.userdata.is_empty(), property::USERDATA, &controller.userdata);
    put(controller.pause, property::PAUSE, &[]);
    put(controller.meter.is_some(), property::METER, &controller.meter.unwrap_or_default().0.to_be_bytes());
    writer
}

pub(super) fn parse(name: &str, text: &str, parser: Parser<'_>) -> Parsed {
    Ok(Some(match name {
        "output" => parse_output(text, parser)?,
        "controller" => parse_controller(text)?,
        "enqueue" => {
            // "1q2" is an older spelling.
            let parts = text.rsplit_once([':', ',']).or_else(|| text.rsplit_once('q'));
            let (port, queue) = parts.ok_or_else(|| malformed(text, "enqueue:PORT:QUEUE"))?;
            Action::Enqueue { port: parser.names.parse_port(port.trim())?, queue: parse_number(queue.trim(), "queue")? }
        }
        "group" => Action::Group(GroupId(parse_ranged(text, "group", 0, GroupId::MAX.0)?)),
        "set_queue" => Action::SetQueue(parse_number(text, "queue")?),
        "pop_queue" => bare(name, text, Action::PopQueue)?,
        _ => return Ok(None),
    }))
}

fn parse_output(text: &str, parser: Parser<'_>) -> Result<Action, ParseError> {
    if let Some(port) = parser.names.find_port(text) {
        return Ok(Action::output(port));
    }
    if text.contains('[') || Field::from_any_name(text).is_some() {
        return Ok(Action::OutputField { source: sized_subfield(text, 1, 64)?, max_len: u16::MAX });
    }
    if !text.contains("max_len") {
        return parser.names.parse_port(text).map(Action::output);
    }
    let (mut port, mut max_len) = (None, None);
    for KeyValue { key, value } in KeyValues::new(text) {
        match key {
            "port" => port = Some(parser.names.parse_port(value)?),
            "max_len" => max_len = Some(parse_ranged(value, key, SHORTEST_TRUNCATION, u32::MAX)?),
            _ => return Err(ParseError::unknown(key, "argument of output", ["port", "max_len"])),
        }
    }
    match port.zip(max_len) {
        Some((port, max_len)) if can_truncate(port) => Ok(Action::OutputTruncated { port, max_len }),
        Some((port, _)) => {
            Err(ParseError::at(text, format!("output to {port} cannot truncate")).suggest("name a single port"))
        }
        None => Err(malformed(text, "output(port=PORT,max_len=BYTES)")),
    }
}

fn parse_controller(text: &str) -> Result<Action, ParseError> {
    let mut controller = Controller::default();
    for KeyValue { key, value } in KeyValues::new(text) {
        match key {
            _ if key.starts_with(|first: char| first.is_ascii_digit()) => {
                controller.max_len = parse_number(key, "max_len")?
            }
            "reason" => controller.reason = choose(value, "reason", REASONS)?,
            "max_len" => controller.max_len = parse_number(value, key)?,
            "id" => controller.id = parse_number(value, key)?,
            "userdata" => controller.userdata = parse_hex_bytes(value)?,
            "pause" => controller.pause = true,
            "meter_id" => controller.meter = Some(MeterId(parse_number(value, key)?)).filter(|meter| meter.0 != 0),
            _ => {
                let known = ["reason", "max_len", "id", "userdata", "pause", "meter_id"];
                return Err(ParseError::unknown(key, "argument of controller", known));
            }
        }
    }
    Ok(if controller.is_plain() {
        Action::Output { port: PortNo::CONTROLLER, max_len: controller.max_len }
    } else {
        Action::Controller(Box::new(controller))
    })
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    match *action {
        Action::Output { port: PortNo::CONTROLLER, max_len } => out.text("CONTROLLER:").decimal(max_len),
        Action::Output { port, .. } if port.is_reserved() => out.port(port),
        Action::Output { port, .. } => out.special("output:").port(port),
        Action::OutputField { source, .. } => out.special("output:").subfield(source),
        Action::OutputTruncated { port, max_len } => {
            out.special("output").text("(port=").port(port).text(",max_len=").decimal(max_len).text(")")
        }
        Action::Enqueue { port, queue } => out.param("enqueue:").port(port).text(":").decimal(queue),
        Action::Group(group) => out.special("group:").decimal(group.0),
        Action::SetQueue(queue) => out.param("set_queue:").decimal(queue),
        Action::PopQueue => out.value("pop_queue"),
        Action::Controller(ref controller) if controller.is_plain() => {
            out.special("CONTROLLER:").decimal(controller.max_len)
        }
        Action::Controller(ref controller) => {
            out.paren("controller(");
            if controller.reason != PacketInReason::Action {
                out.param("reason=").text(controller.reason.name()).text(",");
            }
            if controller.max_len != u16::MAX {
                out.param("max_len=").decimal(controller.max_len).text(",");
            }
            out.option("id=", controller.id);
            if !controller.userdata.is_empty() {
                push_hex_bytes(out.param("userdata=").out, &controller.userdata, ".");
                out.text(",");
            }
            if controller.pause {
                out.value("pause").text(",");
            }
            out.option("meter_id=", controller.meter.unwrap_or_default().0).close()
        }
        _ => return None,
    };
    Some(())
}
