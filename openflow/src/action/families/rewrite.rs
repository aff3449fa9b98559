//! The actions that each set one field, such as `mod_dl_src`. From OpenFlow 1.2 on most are sent as `set_field`.

use packet::protocol::{VLAN_PRESENT, ether_type, ip_protocol};

use super::load::encode_set_field;
use super::{Decoded, Parsed};
use crate::action::text::{Parser, Printer};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::action::{Action, SetField, SetVlan, Spelling};
use crate::text::{parse_number, parse_ranged};
use crate::{Error, Field, ParseError, Version};

pub(super) const KEYWORDS: &[&str] = &[
    "mod_dl_src",
    "mod_dl_dst",
    "mod_nw_src",
    "mod_nw_dst",
    "mod_nw_tos",
    "mod_nw_ecn",
    "mod_nw_ttl",
    "mod_tp_src",
    "mod_tp_dst",
    "mod_vlan_vid",
    "mod_vlan_pcp",
    "set_vlan_vid",
    "set_vlan_pcp",
    "set_mpls_label",
    "set_mpls_tc",
    "set_mpls_ttl",
    "set_tunnel",
    "set_tunnel64",
];

/// An action whose operand is a field's value.
struct Setter {
    /// With what follows the name in print.
    prefix: &'static str,
    field: Field,
    of10: Option<Code>,
    /// The standard action, and the last version that sends it.
    later: Option<(u16, Version)>,
}

const fn setter(prefix: &'static str, field: Field, of10: Option<Code>, later: u16, until: Version) -> Setter {
    Setter { prefix, field, of10, later: Some((later, until)) }
}

const SETTERS: [Setter; 11] = [
    setter("mod_dl_src:", Field::EthSrc, Some(Code::Of10(4)), 3, Version::Of11),
    setter("mod_dl_dst:", Field::EthDst, Some(Code::Of10(5)), 4, Version::Of11),
    setter("mod_nw_src:", Field::IpSrc, Some(Code::Of10(6)), 5, Version::Of11),
    setter("mod_nw_dst:", Field::IpDst, Some(Code::Of10(7)), 6, Version::Of11),
    setter("mod_nw_tos:", Field::NwTos, Some(Code::Of10(8)), 7, Version::Of11),
    setter("mod_nw_ecn:", Field::NwEcn, None, 8, Version::Of11),
    setter("mod_nw_ttl:", Field::NwTtl, None, 23, Version::Of15),
    setter("set_mpls_label(", Field::MplsLabel, Some(Code::Nicira(30)), 13, Version::Of11),
    setter("set_mpls_tc(", Field::MplsTc, Some(Code::Nicira(31)), 14, Version::Of11),
    setter("set_mpls_ttl(", Field::MplsTtl, Some(Code::Nicira(25)), 15, Version::Of15),
    Setter { prefix: "set_tunnel:", field: Field::TunId, of10: None, later: None },
];

// These four have one number in all versions.
const SET_VLAN_VID: u16 = 1;
const SET_VLAN_PCP: u16 = 2;
const SET_TP_SRC: u16 = 9;
const SET_TP_DST: u16 = 10;
const SET_TUNNEL: Code = Code::Nicira(2);
const SET_TUNNEL64: Code = Code::Nicira(9);

fn setter_of(field: Field) -> Option<&'static Setter> {
    SETTERS.iter().find(|setter| setter.field == field)
}

fn dedicated(field: Field, value: u128) -> Action {
    Action::SetField(SetField::new(field, value, u128::MAX, Spelling::Dedicated))
}

fn set_tunnel64(id: u64) -> Action {
    Action::SetField(SetField::new(Field::TunId, id.into(), u128::MAX, Spelling::Dedicated64))
}

/// Nicira aligns a 32-bit operand.
fn padding(code: Code, field: Field) -> usize {
    if matches!(code, Code::Nicira(_)) && field.bytes() == 4 { 2 } else { 0 }
}

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    let (of10, body) = (decoder.version == Version::Of10, &mut decoder.body);
    let vlan = |value: u16, largest| {
        let operand = SetVlan { value, push_if_needed: of10, has_tag: false };
        if value <= largest { Ok(operand) } else { Err(Error::OFPBAC_BAD_ARGUMENT) }
    };
    Ok(Some(match code {
        Code::Of10(SET_VLAN_VID) | Code::Of11(SET_VLAN_VID) => Action::SetVlanVid(vlan(body.u16()?, 0xfff)?),
        Code::Of10(SET_VLAN_PCP) | Code::Of11(SET_VLAN_PCP) => Action::SetVlanPcp(vlan(body.u8()?.into(), 7)?),
        Code::Of10(SET_TP_SRC) | Code::Of11(SET_TP_SRC) => Action::SetL4Source { port: body.u16()?, protocol: 0 },
        Code::Of10(SET_TP_DST) | Code::Of11(SET_TP_DST) => Action::SetL4Destination { port: body.u16()?, protocol: 0 },
        SET_TUNNEL => dedicated(Field::TunId, body.uint(6)? & 0xffff_ffff),
        SET_TUNNEL64 => body.skip(6).and_then(|()| body.u64()).map(set_tunnel64)?,
        _ => {
            let own = |setter: &&Setter| match setter.later {
                _ if of10 => setter.of10 == Some(code),
                later => later.is_some_and(|later| Code::Of11(later.0) == code),
            };
            let Some(&Setter { field, .. }) = SETTERS.iter().find(own) else { return Ok(None) };
            body.skip(padding(code, field))?;
            let value = body.uint(field.bytes())?;
            if field.accepts(value) { dedicated(field, value) } else { return Err(Error::OFPBAC_BAD_ARGUMENT) }
        }
    }))
}

pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    let version = out.version;
    let standard = |kind| if version == Version::Of10 { Code::Of10(kind) } else { Code::Of11(kind) };
    match *action {
        Action::SetField(ref set) => encode_dedicated(set, out),
        Action::SetVlanVid(vlan) | Action::SetVlanPcp(vlan) => {
            if version > Version::Of10 && vlan.push_if_needed && !vlan.has_tag {
                out.action(&Action::PushVlan(ether_type::VLAN));
            }
            match (matches!(action, Action::SetVlanVid(_)), version >= Version::Of12) {
                (true, true) => {
                    encode_set_field(&SetField::exact(Field::VlanVid, (vlan.value | VLAN_PRESENT).into()), out)
                }
                (false, true) => encode_set_field(&SetField::exact(Field::VlanPcp, vlan.value.into()), out),
                (true, false) => out.put(standard(SET_VLAN_VID), |body| body.u16(vlan.value)),
                (false, false) => out.put(standard(SET_VLAN_PCP), |body| body.uint(vlan.value.into(), 1)),
            }
        }
        Action::SetL4Source { port, protocol } | Action::SetL4Destination { port, protocol } => {
            let side = usize::from(matches!(action, Action::SetL4Destination { .. }));
            let fields = match protocol {
                ip_protocol::TCP => Some([Field::TcpSrc, Field::TcpDst]),
                ip_protocol::UDP => Some([Field::UdpSrc, Field::UdpDst]),
                ip_protocol::SCTP => Some([Field::SctpSrc, Field::SctpDst]),
                _ => None,
            };
            match fields.filter(|_| version >= Version::Of12) {
                Some(fields) => encode_set_field(&SetField::exact(fields[side], port.into()), out),
                None => out.put(standard([SET_TP_SRC, SET_TP_DST][side]), |body| body.u16(port)),
            }
        }
        _ => return false,
    }
    true
}

fn encode_dedicated(set: &SetField, out: &mut Encoder<'_>) {
    let (field, value, version) = (set.field(), set.value(), out.version);
    let own = setter_of(field).and_then(|setter| match setter.later {
        _ if version == Version::Of10 => setter.of10,
        later => later.filter(|later| version <= later.1).map(|later| Code::Of11(later.0)),
    });
    match own {
        Some(code) => out.put(code, |body| body.zeros(padding(code, field)).uint(value, field.bytes())),
        None if field == Field::TunId && version < Version::Of12 => {
            let (code, length) = if is_tunnel64(set) { (SET_TUNNEL64, 14) } else { (SET_TUNNEL, 6) };
            out.put(code, |body| body.uint(value, length));
        }
        None if field == Field::NwTos => encode_set_field(&SetField::exact(Field::IpDscp, value >> 2), out),
        None => encode_set_field(&SetField::exact(field, value), out),
    }
}

fn is_tunnel64(set: &SetField) -> bool {
    set.spelling() == Spelling::Dedicated64 || set.value() >> 32 != 0
}

/// Whether versions before 1.2 get the field's own action in place of `set_field`.
pub(in crate::action) fn has_own_action(field: Field) -> bool {
    as_own_action(field, 0).is_some()
}

fn as_own_action(field: Field, value: u128) -> Option<Action> {
    let short = (value & 0xffff) as u16;
    let vlan = |value| SetVlan { value, push_if_needed: false, has_tag: true };
    Some(match field {
        Field::EthSrc | Field::EthDst | Field::IpSrc | Field::IpDst | Field::NwTos | Field::NwEcn => {
            dedicated(field, value)
        }
        Field::IpDscp => dedicated(Field::NwTos, value << 2),
        Field::VlanVid => Action::SetVlanVid(vlan(short & 0xfff)),
        Field::VlanPcp => Action::SetVlanPcp(vlan(short)),
        Field::TcpSrc | Field::UdpSrc => Action::SetL4Source { port: short, protocol: 0 },
        Field::TcpDst | Field::UdpDst => Action::SetL4Destination { port: short, protocol: 0 },
        _ => return None,
    })
}

/// Writes a `set_field` as the field's own action, if it has one. For OpenFlow 1.0 that loses any mask, as it does in
/// OVS; [`exact_protocols`](crate::action::exact_protocols) warns of it.
pub(super) fn encode_as_own_action(set: &SetField, out: &mut Encoder<'_>) -> bool {
    let (field, value) = (set.field(), set.value());
    if out.version > Version::Of10 && (field == Field::VlanTci || set.mask() != field.all_ones()) {
        return false;
    }
    if field != Field::VlanTci {
        return as_own_action(field, value).is_some_and(|action| encode(&action, out));
    }
    if value & u128::from(VLAN_PRESENT) == 0 {
        out.action(&Action::PopVlan { strip: true });
    } else {
        let steps = [as_own_action(Field::VlanVid, value), as_own_action(Field::VlanPcp, value >> 13)];
        steps.iter().flatten().for_each(|step| out.action(step));
    }
    true
}

pub(super) fn parse(name: &str, text: &str, parser: Parser<'_>) -> Parsed {
    let vlan = |what, largest| {
        let value = parse_ranged(text, what, 0, largest)?;
        Ok::<_, ParseError>(SetVlan { value, push_if_needed: name.starts_with("mod"), has_tag: false })
    };
    Ok(Some(match name {
        "mod_vlan_vid" | "set_vlan_vid" => Action::SetVlanVid(vlan("VLAN ID", 0xfff)?),
        "mod_vlan_pcp" | "set_vlan_pcp" => Action::SetVlanPcp(vlan("VLAN priority", 7)?),
        "mod_tp_src" => Action::SetL4Source { port: parse_number(text, "port")?, protocol: 0 },
        "mod_tp_dst" => Action::SetL4Destination { port: parse_number(text, "port")?, protocol: 0 },
        "set_tunnel64" => set_tunnel64(parse_number(text, "tunnel ID")?),
        _ => {
            let name = if name == "set_nw_ttl" { "mod_nw_ttl" } else { name };
            let named = |setter: &&Setter| &setter.prefix[..setter.prefix.len() - 1] == name;
            let Some(&Setter { field, .. }) = SETTERS.iter().find(named) else { return Ok(None) };
            match field.parse_value(text, parser.names)? {
                (value, mask) if mask == field.all_ones() => dedicated(field, value),
                _ => {
                    return Err(ParseError::at(text, format!("{name} takes no mask"))
                        .suggest(format!("use set_field:{text}->{field}")));
                }
            }
        }
    }))
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    match *action {
        Action::SetField(ref set) => {
            let prefix = if set.field() == Field::TunId && is_tunnel64(set) {
                "set_tunnel64:"
            } else {
                setter_of(set.field())?.prefix
            };
            let parenthesized = prefix.ends_with('(');
            if parenthesized {
                out.paren(prefix)
            } else {
                out.param(prefix)
            };
            set.field().print_value(out.out, set.value(), u128::MAX, out.style);
            if parenthesized { out.close() } else { out }
        }
        Action::SetVlanVid(vlan) => {
            out.param(if vlan.push_if_needed { "mod_vlan_vid:" } else { "set_vlan_vid:" }).decimal(vlan.value)
        }
        Action::SetVlanPcp(vlan) => {
            out.param(if vlan.push_if_needed { "mod_vlan_pcp:" } else { "set_vlan_pcp:" }).decimal(vlan.value)
        }
        Action::SetL4Source { port, .. } => out.param("mod_tp_src:").decimal(port),
        Action::SetL4Destination { port, .. } => out.param("mod_tp_dst:").decimal(port),
        _ => return None,
    };
    Some(())
}
