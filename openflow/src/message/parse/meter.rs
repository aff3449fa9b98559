//! Meter syntax.

use super::{after, end};
use crate::message::{Band, BandType, Meter, MeterCommand, MeterFlags, MeterMod};
use crate::text::{KeyValue, KeyValues, parse_number, parse_ranged};
use crate::{MeterId, ParseError};

impl MeterMod {
    /// `meter=1,kbps,bands=type=drop,rate=1000`. A deletion needs only the meter, which is also how dumps name one.
    pub fn parse(text: &str, command: MeterCommand) -> Result<Self, ParseError> {
        let (mut id, mut flags, mut bands) = (None, MeterFlags::empty(), Vec::new());
        for KeyValue { key, value } in KeyValues::new(text) {
            match key {
                "meter" => id = Some(parse_id(value)?),
                _ if command == MeterCommand::Delete => {
                    return Err(ParseError::at(key, format!("\"{key}\" has no place here")).suggest("write meter=ID"));
                }
                "kbps" => flags |= MeterFlags::KBPS,
                "pktps" => flags |= MeterFlags::PKTPS,
                "burst" => flags |= MeterFlags::BURST,
                "stats" => flags |= MeterFlags::STATS,
                "band" | "bands" => {
                    bands = parse_bands(after(text, key), flags)?;
                    break;
                }
                _ => {
                    return Err(ParseError::unknown(
                        key,
                        "keyword",
                        ["meter", "kbps", "pktps", "burst", "stats", "bands"],
                    ));
                }
            }
        }
        let id =
            id.ok_or_else(|| ParseError::at(text, "the meter's number is missing").suggest("start with meter=1"))?;
        if command != MeterCommand::Delete {
            if flags.contains(MeterFlags::KBPS) == flags.contains(MeterFlags::PKTPS) {
                return Err(
                    ParseError::at(text, "a meter needs one unit").suggest("put kbps or pktps before the bands")
                );
            }
            if bands.is_empty() {
                return Err(ParseError::at(end(text), "a meter needs a band").suggest("add bands=type=drop,rate=1000"));
            }
        }
        Ok(Self { command, meter: Meter { id, flags, bands } })
    }
}

fn parse_id(text: &str) -> Result<MeterId, ParseError> {
    match text {
        "all" => Ok(MeterId::ALL),
        "controller" => Ok(MeterId::CONTROLLER),
        "slowpath" => Ok(MeterId::SLOWPATH),
        _ => parse_ranged(text, "meter", 1, MeterId::MAX.0).map(MeterId),
    }
}

fn parse_bands(text: &str, flags: MeterFlags) -> Result<Vec<Band>, ParseError> {
    let mut bands: Vec<(&str, Band)> = Vec::new();
    for KeyValue { key, value } in KeyValues::new(text) {
        match (key, bands.last_mut()) {
            ("type", _) => {
                let kinds = [BandType::Drop, BandType::DscpRemark(0)];
                let kind = kinds.into_iter().find(|kind| kind.name() == value);
                let kind = kind.ok_or_else(|| ParseError::unknown(value, "band type", kinds.map(BandType::name)))?;
                bands.push((key, Band { kind, rate: 0, burst_size: 0 }));
            }
            (_, None) => return Err(ParseError::at(key, "a band starts with its type").suggest("put type=drop first")),
            ("rate", Some((_, band))) => band.rate = parse_number(value, key)?,
            ("burst_size", Some((_, band))) => band.burst_size = parse_number(value, key)?,
            ("prec_level", Some((_, Band { kind: BandType::DscpRemark(level), .. }))) => {
                *level = parse_number(value, key)?
            }
            ("prec_level", _) => return Err(ParseError::at(key, "only a dscp_remark band has a precedence level")),
            _ => return Err(ParseError::unknown(key, "band keyword", ["type", "rate", "burst_size", "prec_level"])),
        }
    }
    let check = |(start, band): (&str, Band)| {
        let (cause, remedy) = match (flags.contains(MeterFlags::BURST), band.burst_size != 0) {
            _ if band.rate == 0 => ("this band has no rate", "add rate= and a number above 0"),
            _ if band.kind == BandType::DscpRemark(0) => ("this band remarks nothing", "add prec_level=1"),
            (true, false) => ("this band has no burst size", "add burst_size=, or remove the burst flag"),
            (false, true) => ("burst_size needs the burst flag", "put burst before the bands"),
            _ => return Ok(band),
        };
        Err(ParseError::at(start, cause).suggest(remedy))
    };
    bands.into_iter().map(check).collect()
}
