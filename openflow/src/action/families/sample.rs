//! The `sample` action, in its four wire forms.

use super::{Decoded, Parsed, decode_short_field, encode_field, parse_short_subfield};
use crate::action::text::{Parser, Printer, malformed};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::action::{Action, ObservationId, Sample, SampleDirection};
use crate::text::{KeyValue, KeyValues, parse_number, parse_ranged};
use crate::{Error, ParseError, PortNo, Reader, Subfield, Writer};

pub(super) const KEYWORDS: &[&str] = &["sample"];

const SAMPLE: Code = Code::Nicira(29);
/// Adds the port.
const SAMPLE2: Code = Code::Nicira(38);
/// Adds the direction.
const SAMPLE3: Code = Code::Nicira(41);
/// Lets the observation domain and point come from fields.
const SAMPLE4: Code = Code::Nicira(51);

/// In the order of their numbers.
const DIRECTIONS: [Option<SampleDirection>; 3] = [None, Some(SampleDirection::Ingress), Some(SampleDirection::Egress)];
const ID_BITS: u16 = 32;

impl ObservationId {
    /// In the last form the number follows a field's header, and stands for a range of its bits unless that is zero.
    fn decode(body: &mut Reader<'_>, code: Code) -> Result<Self, Error> {
        if code != SAMPLE4 {
            return body.u32().map(Self::Fixed);
        }
        let mut header = body.sub(4)?;
        if header.peek() == [0; 4] {
            return body.u32().map(Self::Fixed);
        }
        let source = Subfield::from_packed(decode_short_field(&mut header)?, body.sub(4)?.u16()?)?;
        if source.bits <= ID_BITS { Ok(Self::Field(source)) } else { Err(Error::OFPBAC_BAD_ARGUMENT) }
    }

    fn encode(self, body: &mut Writer, code: Code) {
        match self {
            Self::Fixed(id) => body.zeros(if code == SAMPLE4 { 4 } else { 0 }).u32(id),
            Self::Field(source) => encode_field(body, source.field, 4).u16(source.packed()).zeros(2),
        };
    }

    fn parse(key: &str, text: &str) -> Result<Self, ParseError> {
        if text.starts_with(|first: char| first.is_ascii_alphabetic()) {
            parse_short_subfield(text, 1, ID_BITS).map(Self::Field)
        } else {
            parse_number(text, key).map(Self::Fixed)
        }
    }
}

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    if !matches!(code, SAMPLE | SAMPLE2 | SAMPLE3 | SAMPLE4) {
        return Ok(None);
    }
    let body = &mut decoder.body;
    let mut sample = Sample {
        probability: body.u16()?,
        collector_set_id: body.u32()?,
        observation_domain_id: ObservationId::decode(body, code)?,
        observation_point_id: ObservationId::decode(body, code)?,
        ..Sample::default()
    };
    if code != SAMPLE {
        sample.port = Some(PortNo(body.u16()?)).filter(|&port| port != PortNo::NONE);
    }
    if matches!(code, SAMPLE3 | SAMPLE4) {
        sample.direction = *DIRECTIONS.get(usize::from(body.u8()?)).ok_or(Error::OFPBAC_BAD_ARGUMENT)?;
        body.zeros(5, Error::NXBRC_MUST_BE_ZERO)?;
    }
    if sample.probability == 0 { Err(Error::OFPBAC_BAD_ARGUMENT) } else { Ok(Some(Action::Sample(Box::new(sample)))) }
}

/// Uses the oldest form that says it all.
pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    let Action::Sample(sample) = action else { return false };
    let code = match (sample.sources().next(), sample.direction, sample.port) {
        (Some(_), ..) => SAMPLE4,
        (_, Some(_), _) => SAMPLE3,
        (_, _, Some(_)) => SAMPLE2,
        _ => SAMPLE,
    };
    out.put(code, |body| {
        body.u16(sample.probability).u32(sample.collector_set_id);
        sample.observation_domain_id.encode(body, code);
        sample.observation_point_id.encode(body, code);
        let direction = sample.direction.map_or(0, |direction| direction as u8 + 1);
        if code == SAMPLE { body } else { body.u16(sample.port.unwrap_or(PortNo::NONE).0).u8(direction) }
    });
    true
}

pub(super) fn parse(name: &str, text: &str, parser: Parser<'_>) -> Parsed {
    const ARGUMENTS: [&str; 7] =
        ["probability", "collector_set_id", "obs_domain_id", "obs_point_id", "sampling_port", "ingress", "egress"];
    if name != "sample" {
        return Ok(None);
    }
    let mut sample = Sample::default();
    for KeyValue { key, value } in KeyValues::new(text) {
        match key {
            "probability" => sample.probability = parse_ranged(value, key, 1, u16::MAX)?,
            "collector_set_id" => sample.collector_set_id = parse_number(value, key)?,
            "obs_domain_id" => sample.observation_domain_id = ObservationId::parse(key, value)?,
            "obs_point_id" => sample.observation_point_id = ObservationId::parse(key, value)?,
            "sampling_port" => sample.port = Some(parser.names.parse_port(value)?).filter(|&port| port != PortNo::NONE),
            "ingress" => sample.direction = Some(SampleDirection::Ingress),
            "egress" => sample.direction = Some(SampleDirection::Egress),
            _ => return Err(ParseError::unknown(key, "argument of sample", ARGUMENTS)),
        }
    }
    if sample.probability == 0 {
        return Err(malformed(text, "sample(probability=N,...), with N from 1 to 65535"));
    }
    Ok(Some(Action::Sample(Box::new(sample))))
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    let Action::Sample(sample) = action else { return None };
    out.paren("sample(").param("probability=").decimal(sample.probability).text(",");
    out.param("collector_set_id=").decimal(sample.collector_set_id).text(",");
    for (key, id) in [("obs_domain_id=", sample.observation_domain_id), ("obs_point_id=", sample.observation_point_id)]
    {
        match id {
            ObservationId::Fixed(id) => out.param(key).decimal(id).text(","),
            ObservationId::Field(source) => out.param(key).subfield(source).text(","),
        };
    }
    sample.port.map(|port| out.param("sampling_port=").port(port).text(","));
    sample
        .direction
        .map(|direction| out.param(if direction == SampleDirection::Ingress { "ingress" } else { "egress" }));
    out.close();
    Some(())
}
