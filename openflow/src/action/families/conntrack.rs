//! Connection tracking: `ct`, the `nat` inside it, and `ct_clear`.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};

use super::{Decoded, Parsed, decode_short_field, encode_field, parse_short_subfield};
use crate::action::text::{Parser, Printer, bare, choose, malformed};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::action::{Action, Conntrack, Nat, NatDirection, Zone, encode_actions};
use crate::field::value::{parse_ipv4, push_ipv6};
use crate::text::{KeyValue, KeyValues, parse_number, parse_ranged};
use crate::{Error, ParseError, Reader, Subfield, TableId, Writer};

pub(super) const KEYWORDS: &[&str] = &["ct", "ct_clear"];

const CT: Code = Code::Nicira(35);
const NAT: Code = Code::Nicira(36);
const CT_CLEAR: Code = Code::Nicira(43);

const COMMIT: u16 = 1;
const FORCE: u16 = 2;
const HELPERS: [(&str, u16); 2] = [("ftp", Conntrack::ALG_FTP), ("tftp", Conntrack::ALG_TFTP)];

mod nat_flag {
    pub const SOURCE: u16 = 1;
    pub const DESTINATION: u16 = 2;
    pub const PERSISTENT: u16 = 4;
    pub const HASH: u16 = 8;
    pub const RANDOM: u16 = 16;
}

/// Which bounds follow a `nat` action's flags. The bit above each says that the range's last follows its first.
mod nat_range {
    pub const IPV4: u16 = 1;
    pub const IPV6: u16 = 4;
    pub const PORT: u16 = 16;
}

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    Ok(Some(match code {
        CT => Action::Conntrack(Box::new(decode_conntrack(decoder)?)),
        NAT => Action::Nat(Box::new(decode_nat(&mut decoder.body)?)),
        CT_CLEAR => Action::CtClear,
        _ => return Ok(None),
    }))
}

fn decode_conntrack(decoder: &mut Decoder<'_>) -> Result<Conntrack, Error> {
    decoder.expect_at_least(14)?;
    let body = &mut decoder.body;
    let (flags, mut source, operand) = (body.u16()?, body.sub(4)?, body.u16()?);
    let (commit, force) = (flags & COMMIT != 0, flags & FORCE != 0);
    if force && !commit {
        return Err(Error::OFPBAC_BAD_ARGUMENT);
    }
    let zone = match source.peek() {
        [0, 0, 0, 0] => Zone::Fixed(operand),
        _ => match Subfield::from_packed(decode_short_field(&mut source)?, operand)? {
            subfield if subfield.bits == 16 => Zone::Field(subfield),
            _ => return Err(Error::OFPBAC_BAD_SET_LEN),
        },
    };
    let table = Some(TableId(body.u8()?)).filter(|&table| table != TableId::ALL);
    body.skip(3)?;
    Ok(Conntrack { commit, force, zone, table, alg: body.u16()?, actions: decoder.nested()? })
}

fn decode_nat(body: &mut Reader<'_>) -> Result<Nat, Error> {
    let bad = Error::OFPBAC_BAD_ARGUMENT;
    body.skip(2)?;
    let (flags, present) = (body.u16()?, body.u16()?);
    let mut bounds = Reader::new(body.rest()).with_error(bad);
    let mut range = |bit: u16, length| match (present & bit != 0, present & bit << 1 != 0) {
        (false, false) => Ok(None),
        (false, true) => Err(bad),
        (true, has_last) => {
            let first = bounds.uint(length)?;
            let last = if has_last { bounds.uint(length)? } else { first };
            if first <= last { Ok(Some([first, last])) } else { Err(bad) }
        }
    };
    let addresses = match (range(nat_range::IPV4, 4)?, range(nat_range::IPV6, 16)?) {
        (Some(_), Some(_)) => return Err(bad),
        (Some(range), None) => Some(range.map(|address| IpAddr::V4(((address & 0xffff_ffff) as u32).into()))),
        (None, range) => range.map(|range| range.map(|address| IpAddr::V6(address.into()))),
    };
    let ports = range(nat_range::PORT, 2)?.map(|range| range.map(|port| (port & 0xffff) as u16).into());
    let direction = match flags & (nat_flag::SOURCE | nat_flag::DESTINATION) {
        0 => None,
        nat_flag::SOURCE => Some(NatDirection::Source),
        nat_flag::DESTINATION => Some(NatDirection::Destination),
        _ => return Err(bad),
    };
    let [persistent, hash, random] =
        [nat_flag::PERSISTENT, nat_flag::HASH, nat_flag::RANDOM].map(|flag| flags & flag != 0);
    if flags >= nat_flag::RANDOM << 1 || hash && random || ports.is_some() && addresses.is_none() {
        return Err(bad);
    }
    Ok(canonical(Nat { direction, addresses: addresses.map(Into::into), ports, persistent, hash, random }))
}

/// The all-zero address means the same as none.
fn canonical(nat: Nat) -> Nat {
    Nat { addresses: nat.addresses.filter(|(_, last)| !last.is_unspecified() || nat.ports.is_some()), ..nat }
}

pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    let version = out.version;
    match action {
        Action::Conntrack(conntrack) => out.put(CT, |body| {
            body.u16(u16::from(conntrack.commit) * COMMIT + u16::from(conntrack.force) * FORCE);
            match conntrack.zone {
                Zone::Fixed(zone) => body.u32(0).u16(zone),
                Zone::Field(zone) => encode_field(body, zone.field, 4).u16(zone.packed()),
            };
            body.u8(conntrack.table.unwrap_or(TableId::ALL).0).zeros(3).u16(conntrack.alg);
            encode_actions(&conntrack.actions, body, version);
            body
        }),
        Action::Nat(nat) => out.put(NAT, |body| encode_nat(nat, body)),
        Action::CtClear => out.put(CT_CLEAR, |body| body),
        _ => return false,
    }
    true
}

fn encode_nat<'a>(nat: &Nat, writer: &'a mut Writer) -> &'a mut Writer {
    let flags = [
        (nat.direction == Some(NatDirection::Source), nat_flag::SOURCE),
        (nat.direction == Some(NatDirection::Destination), nat_flag::DESTINATION),
        (nat.persistent, nat_flag::PERSISTENT),
        (nat.hash, nat_flag::HASH),
        (nat.random, nat_flag::RANDOM),
    ];
    let at = writer.u16(0).u16(flags.iter().filter(|flag| flag.0).map(|flag| flag.1).sum()).len();
    let addresses = nat.addresses.and_then(|range| match range {
        (IpAddr::V4(first), IpAddr::V4(last)) => {
            Some((nat_range::IPV4, 4, first.to_bits().into(), last.to_bits().into()))
        }
        (IpAddr::V6(first), IpAddr::V6(last)) => Some((nat_range::IPV6, 16, first.to_bits(), last.to_bits())),
        _ => None,
    });
    let ports = nat.ports.map(|(first, last)| (nat_range::PORT, 2, first.into(), last.into()));
    let mut present = 0;
    writer.u16(0);
    for (bit, length, first, last) in addresses.into_iter().chain(ports) {
        present |= bit;
        writer.uint(first, length);
        if last != first {
            present |= bit << 1;
            writer.uint(last, length);
        }
    }
    writer.set_u16(at, present)
}

pub(super) fn parse(name: &str, text: &str, parser: Parser<'_>) -> Parsed {
    Ok(Some(match name {
        "ct" => Action::Conntrack(Box::new(parse_conntrack(text, parser)?)),
        "nat" => Action::Nat(Box::new(parse_nat(text)?)),
        "ct_clear" => bare(name, text, Action::CtClear)?,
        _ => return Ok(None),
    }))
}

fn parse_conntrack(text: &str, parser: Parser<'_>) -> Result<Conntrack, ParseError> {
    let (mut commit, mut force, mut zone, mut table, mut alg, mut actions) =
        (false, None, Zone::Fixed(0), None, 0, Vec::new());
    for KeyValue { key, value } in KeyValues::new(text) {
        match key {
            "commit" => commit = true,
            "force" => force = Some(key),
            "table" => table = Some(parser.table(value)?),
            "zone" if value.starts_with(char::is_alphabetic) => {
                zone = Zone::Field(parse_short_subfield(value, 16, 16)?)
            }
            "zone" => zone = Zone::Fixed(parse_number(value, key)?),
            "alg" => alg = choose(value, "helper", &HELPERS)?,
            "nat" => actions.push(Action::Nat(Box::new(parse_nat(value)?))),
            "exec" => actions.extend(parser.nested(value)?),
            _ => {
                return Err(ParseError::unknown(
                    key,
                    "argument of ct",
                    ["commit", "force", "table", "zone", "alg", "nat", "exec"],
                ));
            }
        }
    }
    match force {
        Some(force) if !commit => {
            Err(ParseError::at(force, "force applies only to a commit").suggest("add \"commit\""))
        }
        _ => Ok(Conntrack { commit, force: force.is_some(), zone, table, alg, actions: actions.into() }),
    }
}

fn parse_nat(text: &str) -> Result<Nat, ParseError> {
    let mut nat = Nat::default();
    for KeyValue { key, value } in KeyValues::new(text) {
        match key {
            "src" | "dst" if nat.direction.is_some() => {
                return Err(ParseError::at(key, "nat translates one side only").suggest("use a ct action for each"));
            }
            "src" | "dst" => {
                nat.direction = Some(if key == "src" { NatDirection::Source } else { NatDirection::Destination });
                if !value.is_empty() {
                    parse_nat_range(value, &mut nat)?;
                }
            }
            "persistent" => nat.persistent = true,
            "hash" => nat.hash = true,
            "random" => nat.random = true,
            _ => {
                return Err(ParseError::unknown(
                    key,
                    "argument of nat",
                    ["src", "dst", "persistent", "hash", "random"],
                ));
            }
        }
    }
    if nat.hash && nat.random {
        Err(ParseError::at(text, "hash and random exclude each other").suggest("keep one"))
    } else if nat.direction.is_none() && nat != Nat::default() {
        Err(ParseError::at(text, "a bare nat takes no flags").suggest("add \"src\" or \"dst\""))
    } else {
        Ok(canonical(nat))
    }
}

fn parse_nat_range(text: &str, nat: &mut Nat) -> Result<(), ParseError> {
    // A colon starts the ports only after an IPv4 address or a bracketed IPv6 one.
    let (addresses, ports) = match text.rsplit_once(':') {
        Some((addresses, ports)) if addresses.ends_with(']') || !addresses.contains(':') => (addresses, Some(ports)),
        _ => (text, None),
    };
    let address = |text: &str| match parse_ipv4(text) {
        Some(address) => Some(IpAddr::V4(Ipv4Addr::from_bits(address))),
        None => text.strip_prefix('[').map_or(Some(text), |text| text.strip_suffix(']'))?.parse().ok().map(IpAddr::V6),
    };
    let (first, last) = addresses.split_once('-').unwrap_or((addresses, addresses));
    nat.addresses =
        address(first).zip(address(last)).filter(|(first, last)| first.is_ipv4() == last.is_ipv4() && first <= last);
    if nat.addresses.is_none() {
        return Err(malformed(text, "nat(src=FIRST-LAST:PORT-PORT), lowest first, with IPv6 addresses in brackets"));
    }
    if let Some(ports) = ports {
        let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
        let first = parse_number(first, "port")?;
        nat.ports = Some((first, parse_ranged(last, "last port", first, u16::MAX)?)).filter(|&range| range != (0, 0));
    }
    Ok(())
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    match action {
        Action::Conntrack(conntrack) => print_conntrack(conntrack, out),
        Action::Nat(nat) => print_nat(nat, out),
        Action::CtClear => _ = out.value("ct_clear"),
        _ => return None,
    }
    Some(())
}

fn print_conntrack(conntrack: &Conntrack, out: &mut Printer<'_>) {
    out.paren("ct(");
    for (_, flag) in [(conntrack.commit, "commit"), (conntrack.force, "force")].iter().filter(|flag| flag.0) {
        out.value(flag).text(",");
    }
    conntrack.table.map(|table| out.special("table=").table(table).text(","));
    match conntrack.zone {
        Zone::Fixed(zone) => out.option("zone=", zone),
        Zone::Field(zone) => out.param("zone=").subfield(zone).text(","),
    };
    let mut actions = &conntrack.actions[..];
    if let [Action::Nat(nat), rest @ ..] = actions {
        print_nat(nat, out);
        out.text(",");
        actions = rest;
    }
    if !actions.is_empty() {
        out.paren("exec(").list(actions).paren("),");
    }
    match HELPERS.iter().find(|helper| helper.1 == conntrack.alg) {
        Some(helper) => out.param("alg=").text(helper.0),
        None => out.option("alg=", conntrack.alg),
    }
    .close();
}

fn print_nat(nat: &Nat, out: &mut Printer<'_>) {
    out.paren("nat");
    let Some(direction) = nat.direction else { return };
    out.paren("(").param(if direction == NatDirection::Source { "src" } else { "dst" });
    if let Some((first, last)) = nat.addresses {
        out.param("=");
        for (separator, address) in [("", first), ("-", last)].into_iter().take(1 + usize::from(first != last)) {
            out.text(separator);
            match address {
                IpAddr::V4(address) => _ = write!(out.out, "{address}"),
                IpAddr::V6(address) => {
                    let [open, close] = if nat.ports.is_some() { ["[", "]"] } else { ["", ""] };
                    push_ipv6(out.text(open).out, address.to_bits());
                    out.text(close);
                }
            }
        }
    }
    match nat.ports {
        Some((first, last)) if first == last => out.text(":").decimal(first),
        Some((first, last)) => out.text(":").decimal(first).text("-").decimal(last),
        None => out,
    }
    .text(",");
    for (_, flag) in
        [(nat.persistent, "persistent"), (nat.hash, "hash"), (nat.random, "random")].iter().filter(|flag| flag.0)
    {
        out.value(flag).text(",");
    }
    out.close();
}
