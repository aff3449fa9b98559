//! Actions that add or remove a header, and those that decrement or copy a TTL.

use std::fmt::Write;

use packet::protocol::{ether_type, packet_type};

use super::{Decoded, Parsed};
use crate::action::text::{Parser, Printer, bare, choose, malformed};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::action::{Action, Encap, NshTlv};
use crate::text::{KeyValue, KeyValues, parse_hex_bytes, parse_number, parse_ranged, push_hex_bytes};
use crate::{Error, ParseError, Reader, Version, Writer};

pub(super) const KEYWORDS: &[&str] = &[
    "push_vlan",
    "pop_vlan",
    "strip_vlan",
    "push_mpls",
    "pop_mpls",
    "push_pbb",
    "pop_pbb",
    "encap",
    "decap",
    "dec_ttl",
    "dec_mpls_ttl",
    "dec_nsh_ttl",
    "copy_ttl_in",
    "copy_ttl_out",
];

const STRIP_VLAN: Code = Code::Of10(3);
const COPY_TTL_OUT: u16 = 11;
const COPY_TTL_IN: u16 = 12;
const DEC_MPLS_TTL: u16 = 16;
const PUSH_VLAN: u16 = 17;
const POP_VLAN: u16 = 18;
const PUSH_MPLS: u16 = 19;
const POP_MPLS: u16 = 20;
const DEC_NW_TTL: u16 = 24;
const PUSH_PBB: u16 = 26;
const POP_PBB: u16 = 27;
const NX_DEC_TTL: Code = Code::Nicira(18);
const NX_DEC_TTL_IDS: Code = Code::Nicira(21);
const NX_PUSH_MPLS: Code = Code::Nicira(23);
const NX_POP_MPLS: Code = Code::Nicira(24);
const NX_DEC_MPLS_TTL: Code = Code::Nicira(26);
const ENCAP: Code = Code::Nicira(46);
const DECAP: Code = Code::Nicira(47);
const DEC_NSH_TTL: Code = Code::Nicira(48);

/// The packet type with which `decap` says "whatever the header announces".
const NEXT_PROTOCOL: u32 = 0xfffe;
const NSH: u32 = packet_type::bare(ether_type::NSH);
const ENCAPSULATIONS: [(&str, u32); 4] = [
    ("ethernet", packet_type::ETHERNET),
    ("nsh", NSH),
    ("mpls", packet_type::bare(ether_type::MPLS)),
    ("mpls_mc", packet_type::bare(ether_type::MPLS_MULTICAST)),
];
/// The class of `encap`'s properties for NSH, and their types.
const NSH_CLASS: u16 = 4;
const NSH_MD_TYPE: u8 = 1;
const NSH_TLV: u8 = 2;
/// An NSH TLV's length has 7 bits (RFC 8300, 2.5.1); a longer one is refused.
const LONGEST_TLV: usize = 127;

const VLAN_TYPES: &[u16] = &[ether_type::VLAN, ether_type::SERVICE_VLAN];
const MPLS_TYPES: &[u16] = &[ether_type::MPLS, ether_type::MPLS_MULTICAST];
const PBB_TYPES: &[u16] = &[ether_type::PBB];

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    let (version, body) = (decoder.version, &mut decoder.body);
    let mut one_of =
        |allowed: &[u16]| Some(body.u16()?).filter(|kind| allowed.contains(kind)).ok_or(Error::OFPBAC_BAD_ARGUMENT);
    let since13 = version >= Version::Of13;
    Ok(Some(match code {
        NX_DEC_TTL | NX_PUSH_MPLS | NX_POP_MPLS | NX_DEC_MPLS_TTL if version > Version::Of10 => return Ok(None),
        STRIP_VLAN | Code::Of11(POP_VLAN) => Action::PopVlan { strip: code == STRIP_VLAN },
        Code::Of11(PUSH_VLAN) => Action::PushVlan(one_of(VLAN_TYPES)?),
        NX_PUSH_MPLS | Code::Of11(PUSH_MPLS) => Action::PushMpls(one_of(MPLS_TYPES)?),
        NX_POP_MPLS | Code::Of11(POP_MPLS) => Action::PopMpls(body.u16()?),
        Code::Of11(PUSH_PBB) if since13 => Action::PushPbb(one_of(PBB_TYPES)?),
        Code::Of11(POP_PBB) if since13 => Action::PopPbb,
        Code::Of11(COPY_TTL_IN) => Action::CopyTtlIn,
        Code::Of11(COPY_TTL_OUT) => Action::CopyTtlOut,
        NX_DEC_TTL | Code::Of11(DEC_NW_TTL) => Action::DecTtl(Box::default()),
        NX_DEC_MPLS_TTL | Code::Of11(DEC_MPLS_TTL) => Action::DecMplsTtl,
        DEC_NSH_TTL if since13 => Action::DecNshTtl,
        NX_DEC_TTL_IDS => {
            let count = body.u16()?;
            decoder.zeros(4)?;
            let ids = (0..count).map(|_| decoder.body.u16()).collect::<Result<_, _>>()?;
            decoder.body.rest();
            Action::DecTtl(ids)
        }
        ENCAP if since13 => Action::Encap(Box::new(decode_encap(body)?)),
        DECAP if since13 => {
            body.skip(2)?;
            let inner = body.u32()?;
            if !body.is_empty() {
                return Err(Error::NXBAC_UNKNOWN_ED_PROP);
            }
            Action::Decap(Some(inner).filter(|&inner| inner != NEXT_PROTOCOL))
        }
        _ => return Ok(None),
    }))
}

fn decode_encap(body: &mut Reader<'_>) -> Result<Encap, Error> {
    body.skip(2)?;
    let mut encap = Encap { packet_type: body.u32()?, ..Encap::default() };
    if !ENCAPSULATIONS.iter().any(|known| known.1 == encap.packet_type) {
        return Err(Error::NXBAC_BAD_HEADER_TYPE);
    }
    while !body.is_empty() {
        let (class, kind, length) = (body.u16()?, body.u8()?, usize::from(body.u8()?));
        if length < 4 {
            return Err(Error::OFPBAC_BAD_LEN);
        }
        let mut value = body.sub(length.next_multiple_of(8) - 4)?.with_error(Error::NXBAC_BAD_ED_PROP);
        match (class, kind) {
            (NSH_CLASS, NSH_MD_TYPE) => match value.u8()? {
                md_type @ (1 | 2) if length <= 8 => encap.md_type = Some(md_type),
                _ => return Err(Error::NXBAC_BAD_ED_PROP),
            },
            (NSH_CLASS, NSH_TLV) => {
                let (class, kind, length) = (value.u16()?, value.u8()?, usize::from(value.u8()?));
                encap.tlvs.push(NshTlv { class, kind, value: value.take(length)?.to_vec() });
                if length > LONGEST_TLV || value.remaining() >= 8 {
                    return Err(Error::NXBAC_BAD_ED_PROP);
                }
            }
            _ => return Err(Error::NXBAC_UNKNOWN_ED_PROP),
        }
    }
    Ok(encap)
}

pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    let version = out.version;
    match *action {
        Action::PushVlan(_) | Action::CopyTtlIn | Action::CopyTtlOut if version < Version::Of11 => {}
        Action::PushPbb(_) | Action::PopPbb if version < Version::Of13 => {}
        Action::PushVlan(kind) => out.put(Code::Of11(PUSH_VLAN), |body| body.u16(kind)),
        Action::PopVlan { .. } => out.put(out.pick(STRIP_VLAN, POP_VLAN), |body| body),
        Action::PushMpls(kind) => out.put(out.pick(NX_PUSH_MPLS, PUSH_MPLS), |body| body.u16(kind)),
        Action::PopMpls(kind) => out.put(out.pick(NX_POP_MPLS, POP_MPLS), |body| body.u16(kind)),
        Action::PushPbb(kind) => out.put(Code::Of11(PUSH_PBB), |body| body.u16(kind)),
        Action::PopPbb => out.put(Code::Of11(POP_PBB), |body| body),
        Action::CopyTtlIn => out.put(Code::Of11(COPY_TTL_IN), |body| body),
        Action::CopyTtlOut => out.put(Code::Of11(COPY_TTL_OUT), |body| body),
        Action::DecMplsTtl => out.put(out.pick(NX_DEC_MPLS_TTL, DEC_MPLS_TTL), |body| body),
        Action::DecNshTtl => out.put(DEC_NSH_TTL, |body| body),
        Action::DecTtl(ref ids) if ids.is_empty() => out.put(out.pick(NX_DEC_TTL, DEC_NW_TTL), |body| body),
        Action::DecTtl(ref ids) => out.put(NX_DEC_TTL_IDS, |body| {
            ids.iter().fold(body.uint(ids.len() as u128, 2).u32(0), |body, &id| body.u16(id))
        }),
        Action::Encap(ref encap) => out.put(ENCAP, |body| encode_encap(encap, body)),
        Action::Decap(inner) => out.put(DECAP, |body| body.u16(0).u32(inner.unwrap_or(NEXT_PROTOCOL))),
        _ => return false,
    }
    true
}

fn encode_encap<'a>(encap: &Encap, writer: &'a mut Writer) -> &'a mut Writer {
    writer.u16(0).u32(encap.packet_type);
    if let Some(md_type) = encap.md_type {
        writer.u16(NSH_CLASS).u8(NSH_MD_TYPE).u8(5).u8(md_type).zeros(3);
    }
    for tlv in &encap.tlvs {
        let (start, length) = (writer.len(), tlv.value.len() as u128);
        writer.u16(NSH_CLASS).u8(NSH_TLV).uint(8 + length.next_multiple_of(8), 1);
        writer.u16(tlv.class).u8(tlv.kind).uint(length, 1).bytes(&tlv.value).align(start);
    }
    writer
}

pub(super) fn parse(name: &str, text: &str, _: Parser<'_>) -> Parsed {
    let one_of = |allowed: &[u16]| match parse_number(text, "Ethertype")? {
        kind if allowed.contains(&kind) => Ok(kind),
        _ => {
            let allowed: Vec<_> = allowed.iter().map(|kind| format!("{kind:#x}")).collect();
            Err(ParseError::at(text, format!("{name} cannot push type {text}"))
                .suggest(format!("use {}", allowed.join(" or "))))
        }
    };
    Ok(Some(match name {
        "push_vlan" => Action::PushVlan(one_of(VLAN_TYPES)?),
        "push_mpls" => Action::PushMpls(one_of(MPLS_TYPES)?),
        "push_pbb" => Action::PushPbb(one_of(PBB_TYPES)?),
        "pop_mpls" => Action::PopMpls(parse_number(text, "Ethertype")?),
        "pop_vlan" | "strip_vlan" => bare(name, text, Action::PopVlan { strip: name == "strip_vlan" })?,
        "pop_pbb" => bare(name, text, Action::PopPbb)?,
        "copy_ttl_in" => bare(name, text, Action::CopyTtlIn)?,
        "copy_ttl_out" => bare(name, text, Action::CopyTtlOut)?,
        "dec_mpls_ttl" => bare(name, text, Action::DecMplsTtl)?,
        "dec_nsh_ttl" => bare(name, text, Action::DecNshTtl)?,
        "dec_ttl" => Action::DecTtl(
            KeyValues::new(text).map(|id| parse_number(id.key, "controller ID")).collect::<Result<_, _>>()?,
        ),
        "encap" => Action::Encap(Box::new(parse_encap(text)?)),
        "decap" => Action::Decap(parse_decap(text)?),
        _ => return Ok(None),
    }))
}

fn parse_encap(text: &str) -> Result<Encap, ParseError> {
    let mut items = KeyValues::new(text);
    let (Some(header), None) = (items.next(), items.next()) else { return Err(malformed(text, "encap(HEADER)")) };
    let mut encap = Encap { packet_type: choose(header.key, "header", &ENCAPSULATIONS)?, ..Encap::default() };
    for KeyValue { key, value } in KeyValues::new(header.value) {
        match key {
            _ if encap.packet_type != NSH => {
                return Err(ParseError::at(key, format!("{} takes no arguments", header.key)));
            }
            "md_type" => encap.md_type = Some(parse_ranged(value, key, 1, 2)?),
            "tlv" => {
                let usage = || malformed(value, "tlv(CLASS,TYPE,0xVALUE), with a value of at most 127 bytes");
                let [class, kind, data] = value.split(',').map(str::trim).collect::<Vec<_>>()[..] else {
                    return Err(usage());
                };
                let value = parse_hex_bytes(
                    data.strip_prefix("0x").filter(|data| data.len() <= 2 * LONGEST_TLV).ok_or_else(usage)?,
                )?;
                encap.tlvs.push(NshTlv {
                    class: parse_number(class, "class")?,
                    kind: parse_number(kind, "type")?,
                    value,
                });
            }
            _ => return Err(ParseError::unknown(key, "argument of nsh", ["md_type", "tlv"])),
        }
    }
    Ok(encap)
}

fn parse_decap(text: &str) -> Result<Option<u32>, ParseError> {
    let mut inner = None;
    for item in KeyValues::new(text) {
        let mut arguments = KeyValues::new(item.value);
        let (
            "packet_type",
            Some(KeyValue { key: "ns", value: space }),
            Some(KeyValue { key: "type", value: kind }),
            None,
        ) = (item.key, arguments.next(), arguments.next(), arguments.next())
        else {
            return Err(malformed(item.key, "decap(packet_type(ns=NAMESPACE,type=TYPE))"));
        };
        inner = Some(parse_ranged(space, "name space", 0, 4_u32)? << 16 | parse_ranged(kind, "type", 0, 0xffff_u32)?);
    }
    Ok(inner.filter(|&inner| inner != NEXT_PROTOCOL))
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    let typed = |out: &mut Printer<'_>, name, kind: u16| write!(out.param(name).out, "{kind:#06x}").ok();
    match *action {
        Action::PushVlan(kind) => return typed(out, "push_vlan:", kind),
        Action::PushMpls(kind) => return typed(out, "push_mpls:", kind),
        Action::PopMpls(kind) => return typed(out, "pop_mpls:", kind),
        Action::PushPbb(kind) => return typed(out, "push_pbb:", kind),
        Action::PopVlan { strip } => out.value(if strip { "strip_vlan" } else { "pop_vlan" }),
        Action::PopPbb => out.value("pop_pbb"),
        Action::CopyTtlIn => out.value("copy_ttl_in"),
        Action::CopyTtlOut => out.value("copy_ttl_out"),
        Action::DecMplsTtl => out.value("dec_mpls_ttl"),
        Action::DecNshTtl => out.special("dec_nsh_ttl"),
        Action::DecTtl(ref ids) if ids.is_empty() => out.paren("dec_ttl"),
        Action::DecTtl(ref ids) => {
            ids.iter().fold(out.paren("dec_ttl").paren("("), |out, &id| out.decimal(id).text(",")).close()
        }
        Action::Encap(ref encap) => {
            out.paren("encap(").text(super::describe(&ENCAPSULATIONS, encap.packet_type).1);
            if encap.md_type.is_some() || !encap.tlvs.is_empty() {
                out.paren("(");
                if let Some(md_type) = encap.md_type {
                    out.text("md_type=").decimal(md_type).text(",");
                }
                for tlv in &encap.tlvs {
                    _ = write!(out.out, "tlv({:#06x},{},0x", tlv.class, tlv.kind);
                    push_hex_bytes(out.out, &tlv.value, "");
                    out.text("),");
                }
                out.close();
            }
            out.close()
        }
        Action::Decap(None) => out.paren("decap(").close(),
        Action::Decap(Some(inner)) => out
            .paren("decap(")
            .text("packet_type(ns=")
            .decimal(inner >> 16)
            .text(",type=")
            .hex(inner & 0xffff)
            .text(")")
            .close(),
        _ => return None,
    };
    Some(())
}
