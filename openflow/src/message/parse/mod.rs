//! The text of groups, meters, packet-outs, monitors, bundle files, option maps and connection tuples.

mod group;
mod meter;

use std::net::IpAddr;

use super::{CtFlush, CtTuple, GroupMod, Message, MonitorCommand, MonitorFlags, MonitorRequest, PacketOut};
use crate::action::{parse_actions, protocols};
use crate::text::{KeyValue, KeyValues, parse_hex_bytes, parse_number, parse_ranged};
use crate::{
    DenseMatch, Field, FlowMod, GroupId, Names, ParseError, Protocols, TableId, TlvMapping, TlvTable, Version,
};

/// The empty slice at the end of `text`, where something is missing.
fn end(text: &str) -> &str {
    &text[text.len()..]
}

/// What follows `key` and its `=` in `text`, of which `key` is a slice.
fn after<'a>(text: &'a str, key: &str) -> &'a str {
    let rest = &text[key.as_ptr().addr() - text.as_ptr().addr() + key.len()..];
    rest.strip_prefix(['=', ':']).unwrap_or(rest)
}

/// The first word of `text` and what follows it.
fn first_word(text: &str) -> (&str, &str) {
    let text = text.trim_start();
    text.split_once([' ', '\t', ',']).unwrap_or((text, end(text)))
}

/// One line of a bundle file: `flow`, `group` or `packet-out`, and then its own syntax.
pub fn parse_bundle_entry(text: &str, names: &Names) -> Result<(Message, Protocols), ParseError> {
    match first_word(text) {
        ("flow", rest) => FlowMod::parse(rest, None, names).map(|(flow, usable)| (Message::FlowMod(flow), usable)),
        ("group", rest) => GroupMod::parse(rest, None, names).map(|(group, usable)| (Message::GroupMod(group), usable)),
        ("packet-out", rest) => PacketOut::parse(rest, names).map(|(out, usable)| (Message::PacketOut(out), usable)),
        (word, _) => Err(ParseError::at(word, format!("unknown kind of bundle entry \"{word}\""))
            .suggest("start the line with flow, group or packet-out")),
    }
    .map_err(|error| error.locate(text))
}

impl PacketOut {
    /// `in_port=PORT packet=HEX actions=...`, with any pipeline fields before the actions.
    pub fn parse(text: &str, names: &Names) -> Result<(Self, Protocols), ParseError> {
        let (mut in_port, mut packet, mut metadata, mut actions) = (None, None, DenseMatch::default(), Box::default());
        for item @ KeyValue { key, value } in KeyValues::new(text) {
            match key {
                "action" | "actions" => {
                    actions = parse_actions(after(text, key), names)?;
                    break;
                }
                "in_port" => {
                    let port = Some(names.parse_port(value)?).filter(|&port| Self::accepts_in_port(port));
                    in_port = Some(port.ok_or_else(|| {
                        ParseError::at(value, format!("a packet cannot arrive on {value}"))
                            .suggest("use a real port, LOCAL, CONTROLLER or NONE")
                    })?);
                }
                "packet" => packet = Some(parse_hex_bytes(value)?),
                _ => match Field::from_name(key) {
                    Some(field) if field.is_pipeline() => metadata.parse_field(item, names)?,
                    Some(_) => {
                        let error = ParseError::at(key, format!("{key} is not a pipeline field"));
                        return Err(error.suggest("put it in the packet, or set it with an action"));
                    }
                    None => {
                        let known = ["packet", "actions"].into_iter().chain(Field::names());
                        return Err(ParseError::unknown(key, "keyword", known));
                    }
                },
            }
        }
        let missing = |what, example| ParseError::at(end(text), format!("{what} is missing")).suggest(example);
        let in_port = in_port.ok_or_else(|| missing("the input port", "add in_port=controller, or another port"))?;
        let packet = packet.ok_or_else(|| missing("the packet", "add packet= and its bytes in hexadecimal"))?;
        let metadata = metadata.compact();
        let usable =
            protocols(&actions) & if metadata.is_any() { Protocols::ANY } else { Protocols::since(Version::Of15) };
        Ok((Self { buffer: None, in_port, metadata, actions, packet }, usable))
    }
}

impl MonitorRequest {
    /// What follows `watch:`.
    pub fn parse(text: &str, id: u32, names: &Names) -> Result<(Self, Protocols), ParseError> {
        let (mut flags, mut table, mut out_port, mut out_group) = (MonitorFlags::all(), TableId::ALL, None, None);
        let mut matching = DenseMatch::default();
        for item @ KeyValue { key, value } in KeyValues::new(text) {
            match (key, key.strip_prefix('!')) {
                (_, Some(event)) => {
                    let known = ["!initial", "!add", "!delete", "!modify", "!actions", "!own"];
                    let flag = MonitorFlags::from_name(&event.to_ascii_uppercase());
                    flags -= flag.ok_or_else(|| ParseError::unknown(key, "option", known))?;
                }
                ("table", _) => table = names.parse_table(value)?,
                ("out_port", _) => out_port = Some(names.parse_port(value)?),
                ("out_group", _) => out_group = Some(GroupId(parse_number(value, "group")?)),
                _ => matching.parse_field(item, names)?,
            }
        }
        let usable = if out_group.is_some() { Protocols::since(Version::Of14) } else { Protocols::ANY };
        let (command, matching) = (MonitorCommand::Add, matching.compact());
        Ok((Self { id, command, flags, table, out_port, out_group, matching }, usable))
    }
}

/// `{class=0xffff,type=0,len=4}->tun_metadata0`, any number of times.
pub fn parse_tlv_mappings(text: &str) -> Result<Vec<TlvMapping>, ParseError> {
    let mut mappings = Vec::new();
    let mut rest = text.trim_matches([',', ' ']);
    while !rest.is_empty() {
        let malformed =
            || ParseError::at(rest, "bad option mapping").suggest("write {class=0xffff,type=0,len=4}->tun_metadata0");
        let parts = rest.strip_prefix('{').and_then(|rest| rest.split_once("}->tun_metadata"));
        let (option, tail) = parts.ok_or_else(malformed)?;
        let items: Vec<_> = KeyValues::new(option).map(|item| (item.key, item.value)).collect();
        let [("class", class), ("type", kind), ("len", length_text)] = items[..] else { return Err(malformed()) };
        let (index, tail) = first_word(tail);
        let length = parse_ranged(length_text, "option length", 0, TlvTable::MAX_LEN)?;
        if !length.is_multiple_of(4) {
            return Err(ParseError::at(length_text, "an option's length must be a multiple of 4"));
        }
        mappings.push(TlvMapping {
            class: parse_number(class, "option class")?,
            kind: parse_number(kind, "option type")?,
            length,
            index: parse_ranged(index, "tun_metadata field", 0, TlvTable::MAX_FIELDS - 1)?,
        });
        rest = tail.trim_start_matches([',', ' ']);
    }
    Ok(mappings)
}

/// The arguments of `ct-flush`, each optional: `zone=N`, `mark=VALUE[/MASK]` and `labels=VALUE[/MASK]` in any order,
/// then the original tuple and the reply tuple.
pub fn parse_ct_flush(arguments: &[&str]) -> Result<CtFlush, ParseError> {
    let (mut flush, mut tuples) = (CtFlush::default(), arguments);
    while let [first, rest @ ..] = tuples {
        match first.split_once('=') {
            Some(("zone", zone)) => flush.zone = Some(parse_number(zone, "zone")?),
            Some(("mark", mark)) => {
                let (value, mask) = mark.split_once('/').unwrap_or((mark, "-1"));
                flush.mark = (parse_number(value, "mark")?, parse_number(mask, "mask")?);
            }
            Some(("labels", labels)) => flush.labels = Field::CtLabel.parse_value(labels, Names::none())?,
            _ => break,
        }
        tuples = rest;
    }
    if let Some(extra) = tuples.get(2) {
        let error = ParseError::at(extra, "too many arguments");
        return Err(error.suggest("give a zone, a mark and labels, then at most two tuples"));
    }
    let mut ipv4 = None;
    for (text, tuple) in tuples.iter().zip([&mut flush.original, &mut flush.reply]) {
        *tuple = parse_tuple(text, &mut flush.ip_protocol, &mut ipv4)?;
        let transport = CtTuple { source: None, destination: None, ..*tuple };
        if flush.ip_protocol == 0 && transport != CtTuple::default() {
            return Err(ParseError::at(text, "ports and ICMP values need a protocol").suggest("add ct_nw_proto"));
        }
    }
    Ok(flush)
}

fn parse_tuple(text: &str, protocol: &mut u8, ipv4: &mut Option<bool>) -> Result<CtTuple, ParseError> {
    const KEYS: &str =
        "ct_nw_src ct_nw_dst ct_ipv6_src ct_ipv6_dst ct_nw_proto ct_tp_src ct_tp_dst icmp_id icmp_type icmp_code";
    let mut tuple = CtTuple::default();
    for KeyValue { key, value } in KeyValues::new(text) {
        let mut address = || {
            let wanted = key.starts_with("ct_nw");
            if *ipv4.get_or_insert(wanted) != wanted {
                return Err(ParseError::at(key, "IPv4 and IPv6 addresses cannot be mixed"));
            }
            let address = value.parse::<IpAddr>().ok().filter(|address| address.is_ipv4() == wanted);
            address.map(Some).ok_or_else(|| ParseError::at(value, format!("\"{value}\" is not a valid {key}")))
        };
        match key {
            "ct_nw_src" | "ct_ipv6_src" => tuple.source = address()?,
            "ct_nw_dst" | "ct_ipv6_dst" => tuple.destination = address()?,
            "ct_nw_proto" => *protocol = parse_number(value, key)?,
            "ct_tp_src" => tuple.source_port = parse_number(value, key)?,
            "ct_tp_dst" => tuple.destination_port = parse_number(value, key)?,
            "icmp_id" => tuple.icmp_id = parse_number(value, key)?,
            "icmp_type" => tuple.icmp_type = parse_number(value, key)?,
            "icmp_code" => tuple.icmp_code = parse_number(value, key)?,
            _ => return Err(ParseError::unknown(key, "tuple field", KEYS.split(' '))),
        }
    }
    Ok(tuple)
}
