//! Actions that choose by a hash: `bundle`, `bundle_load` and `multipath`.

use super::load::writable;
use super::{
    Choices, Decoded, Parsed, by_number, decode_packed_subfield, describe, encode_field, parse_short_subfield,
};
use crate::action::text::{Parser, Printer, choose, malformed};
use crate::action::wire::{Code, Decoder, Encoder};
use crate::action::{Action, Bundle, BundleAlgorithm, HashFields, Multipath, MultipathAlgorithm};
use crate::text::{parse_number, parse_ranged};
use crate::{Error, ParseError, PortNo, Reader};

pub(super) const KEYWORDS: &[&str] = &["bundle", "bundle_load", "multipath"];

const MULTIPATH: Code = Code::Nicira(10);
const BUNDLE: Code = Code::Nicira(12);
const BUNDLE_LOAD: Code = Code::Nicira(13);

/// The header of `NXM_OF_IN_PORT`, the only type that members can have.
const MEMBER_TYPE: u32 = 2;
/// The most members of a bundle; more get `OFPBAC_BAD_ARGUMENT`, or a parse error.
const MAX_MEMBERS: usize = 2048;

const HASH_FIELDS: &Choices<HashFields> = &[
    ("eth_src", HashFields::EthSrc),
    ("symmetric_l4", HashFields::SymmetricL4),
    ("symmetric_l3l4", HashFields::SymmetricL3L4),
    ("symmetric_l3l4+udp", HashFields::SymmetricL3L4Udp),
    ("nw_src", HashFields::NwSrc),
    ("nw_dst", HashFields::NwDst),
    ("symmetric_l3", HashFields::SymmetricL3),
];
const BUNDLE_ALGORITHMS: &Choices<BundleAlgorithm> =
    &[("active_backup", BundleAlgorithm::ActiveBackup), ("hrw", BundleAlgorithm::HighestRandomWeight)];
const MULTIPATH_ALGORITHMS: &Choices<MultipathAlgorithm> = &[
    ("modulo_n", MultipathAlgorithm::ModuloN),
    ("hash_threshold", MultipathAlgorithm::HashThreshold),
    ("hrw", MultipathAlgorithm::HighestRandomWeight),
    ("iter_hash", MultipathAlgorithm::IterativeHash),
];

fn decode_choice<T: Copy>(body: &mut Reader<'_>, choices: &Choices<T>) -> Result<T, Error> {
    by_number(choices, body.u16()?).ok_or(Error::OFPBAC_BAD_ARGUMENT)
}

/// The bits that it takes to count from 0 to `max_link`.
fn bits_for(max_link: u16) -> u16 {
    max_link.checked_ilog2().map_or(1, |log| (log & 15) as u16 + 1)
}

pub(super) fn decode(code: Code, decoder: &mut Decoder<'_>) -> Decoded {
    Ok(Some(match code {
        BUNDLE | BUNDLE_LOAD => {
            decoder.expect_at_least(22)?;
            Action::Bundle(Box::new(decode_bundle(&mut decoder.body, code == BUNDLE_LOAD)?))
        }
        MULTIPATH => {
            decoder.expect(22)?;
            let body = &mut decoder.body;
            let (fields, basis, _) = (decode_choice(body, HASH_FIELDS)?, body.u16()?, body.u16()?);
            let (algorithm, max_link, argument, _) =
                (decode_choice(body, MULTIPATH_ALGORITHMS)?, body.u16()?, body.u32()?, body.u16()?);
            let destination = writable(decode_packed_subfield(body)?)?;
            if destination.bits < bits_for(max_link) {
                return Err(Error::OFPBAC_BAD_ARGUMENT);
            }
            Action::Multipath(Box::new(Multipath { fields, basis, algorithm, max_link, argument, destination }))
        }
        _ => return Ok(None),
    }))
}

fn decode_bundle(body: &mut Reader<'_>, load: bool) -> Result<Bundle, Error> {
    let bad = Error::OFPBAC_BAD_ARGUMENT;
    let (algorithm, fields, basis) =
        (decode_choice(body, BUNDLE_ALGORITHMS)?, decode_choice(body, HASH_FIELDS)?, body.u16()?);
    let (member_type, count) = (body.u32()?, usize::from(body.u16()?));
    let destination = if load { Some(writable(decode_packed_subfield(body)?)?) } else { None };
    body.zeros(if load { 4 } else { 10 }, bad)?;
    if member_type != MEMBER_TYPE || count > MAX_MEMBERS || destination.is_some_and(|destination| destination.bits < 16)
    {
        return Err(bad);
    }
    let members = (0..count).map(|_| body.u16().map(PortNo)).collect::<Result<_, _>>()?;
    body.rest();
    Ok(Bundle { fields, basis, algorithm, destination, members })
}

pub(super) fn encode(action: &Action, out: &mut Encoder<'_>) -> bool {
    match action {
        Action::Bundle(bundle) => out.put(if bundle.destination.is_some() { BUNDLE_LOAD } else { BUNDLE }, |body| {
            body.u16(describe(BUNDLE_ALGORITHMS, bundle.algorithm).0).u16(describe(HASH_FIELDS, bundle.fields).0);
            body.u16(bundle.basis).u32(MEMBER_TYPE).uint(bundle.members.len() as u128, 2);
            match bundle.destination {
                Some(destination) => encode_field(body.u16(destination.packed()), destination.field, 8),
                None => body.zeros(10),
            };
            bundle.members.iter().fold(body, |body, member| body.u16(member.0))
        }),
        Action::Multipath(multipath) => out.put(MULTIPATH, |body| {
            body.u16(describe(HASH_FIELDS, multipath.fields).0).u16(multipath.basis).u16(0);
            body.u16(describe(MULTIPATH_ALGORITHMS, multipath.algorithm).0)
                .u16(multipath.max_link)
                .u32(multipath.argument);
            encode_field(body.u16(0).u16(multipath.destination.packed()), multipath.destination.field, 4)
        }),
        _ => return false,
    }
    true
}

fn words(text: &str) -> Vec<&str> {
    text.split([',', ' ', '\t']).filter(|word| !word.is_empty()).collect()
}

pub(super) fn parse(name: &str, text: &str, parser: Parser<'_>) -> Parsed {
    Ok(Some(match name {
        "bundle" | "bundle_load" => Action::Bundle(Box::new(parse_bundle(text, name == "bundle_load", parser)?)),
        "multipath" => {
            let [fields, basis, algorithm, links, argument, destination] = words(text)[..] else {
                return Err(malformed(text, "multipath(FIELDS,BASIS,ALGORITHM,LINKS,ARGUMENT,FIELD[])"));
            };
            let max_link = ((parse_ranged(links, "number of links", 1, 0x1_0000_u32)? - 1) & 0xffff) as u16;
            Action::Multipath(Box::new(Multipath {
                fields: choose(fields, "set of fields", HASH_FIELDS)?,
                basis: parse_number(basis, "basis")?,
                algorithm: choose(algorithm, "algorithm", MULTIPATH_ALGORITHMS)?,
                max_link,
                argument: parse_number(argument, "argument")?,
                destination: parse_short_subfield(destination, bits_for(max_link), 64)?,
            }))
        }
        _ => return Ok(None),
    }))
}

fn parse_bundle(text: &str, load: bool, parser: Parser<'_>) -> Result<Bundle, ParseError> {
    let usage = || {
        let (name, destination) = if load { ("bundle_load", "FIELD[],") } else { ("bundle", "") };
        malformed(
            text,
            &format!(
                "{name}(FIELDS,BASIS,ALGORITHM,ofport,{destination}members:PORT,...), with at most {MAX_MEMBERS} ports"
            ),
        )
    };
    let (head, members) = text.split_once("members:").or_else(|| text.split_once("slaves:")).ok_or_else(usage)?;
    let (fields, basis, algorithm, destination) = match words(head)[..] {
        [fields, basis, algorithm, "ofport"] if !load => (fields, basis, algorithm, None),
        [fields, basis, algorithm, "ofport", destination] if load => (fields, basis, algorithm, Some(destination)),
        _ => return Err(usage()),
    };
    let members = words(members.trim_matches(['[', ']']));
    if members.len() > MAX_MEMBERS {
        return Err(usage());
    }
    Ok(Bundle {
        fields: choose(fields, "set of fields", HASH_FIELDS)?,
        basis: parse_number(basis, "basis")?,
        algorithm: choose(algorithm, "algorithm", BUNDLE_ALGORITHMS)?,
        destination: destination.map(|destination| parse_short_subfield(destination, 16, 64)).transpose()?,
        members: members.into_iter().map(|member| parser.names.parse_port(member)).collect::<Result<_, _>>()?,
    })
}

pub(super) fn print(action: &Action, out: &mut Printer<'_>) -> Option<()> {
    match action {
        Action::Bundle(bundle) => {
            out.paren(if bundle.destination.is_some() { "bundle_load(" } else { "bundle(" });
            out.text(describe(HASH_FIELDS, bundle.fields).1).text(",").decimal(bundle.basis).text(",");
            out.text(describe(BUNDLE_ALGORITHMS, bundle.algorithm).1).text(",ofport,");
            bundle.destination.map(|destination| out.subfield(destination).text(","));
            bundle.members.iter().fold(out.param("members:"), |out, &member| out.port(member).text(",")).close()
        }
        Action::Multipath(multipath) => {
            out.paren("multipath(")
                .text(describe(HASH_FIELDS, multipath.fields).1)
                .text(",")
                .decimal(multipath.basis)
                .text(",");
            out.text(describe(MULTIPATH_ALGORITHMS, multipath.algorithm).1)
                .text(",")
                .decimal(u32::from(multipath.max_link) + 1);
            out.text(",").decimal(multipath.argument).text(",").subfield(multipath.destination).close()
        }
        _ => return None,
    };
    Some(())
}
