//! The fixed-size matches of OpenFlow 1.0 (5.2.3) and 1.1 (A.2.3).

// Each field is narrowed to its own width.
#![allow(clippy::cast_possible_truncation)]

use packet::KeyField;
use packet::protocol::{VLAN_PRESENT, ether_type};

use super::{DenseMatch, Match};
use crate::Field::*;
use crate::field::ones;
use crate::{Error, Field, PortNo, Prerequisite, Reader, Version, Writer};

pub(super) const OF11_LENGTH: usize = 88;
const VLAN_NONE: u16 = 0xffff;
/// OpenFlow 1.1 only: any tag.
const VLAN_ANY: u16 = 0xfffe;

/// The wildcard bit of each field that has one. The addresses have counts of ignored bits.
const OF10_WILDCARDS: [(Field, u32); 10] = [
    (InPort, 0),
    (DlVlan, 1),
    (EthSrc, 2),
    (EthDst, 3),
    (EthType, 4),
    (NwProto, 5),
    (TcpSrc, 6),
    (TcpDst, 7),
    (DlVlanPcp, 20),
    (NwTos, 21),
];
const OF10_ADDRESS_SHIFTS: [(Field, u32); 2] = [(IpSrc, 8), (IpDst, 14)];
const OF11_WILDCARDS: [(Field, u32); 10] = [
    (InPort, 0),
    (DlVlan, 1),
    (DlVlanPcp, 2),
    (EthType, 3),
    (NwTos, 4),
    (NwProto, 5),
    (TcpSrc, 6),
    (TcpDst, 7),
    (MplsLabel, 8),
    (MplsTc, 9),
];

fn is_wild(wildcards: u32, table: &[(Field, u32)], field: Field) -> bool {
    table.iter().any(|&(other, bit)| other == field && wildcards >> bit & 1 != 0)
}

/// Whether an OpenFlow 1.0 match has no wildcard at all, which gives its flow the highest priority.
pub(crate) fn is_exact_of10(bytes: &[u8]) -> bool {
    Reader::new(bytes).u32().is_ok_and(|wildcards| wildcards & 0x3f_ffff == 0)
}

/// The fields after the Ethernet type, which both versions have.
struct Network {
    tos: Option<u128>,
    protocol: Option<u128>,
    addresses: [(u128, u128); 2],
    ports: [Option<u128>; 2],
}

impl Network {
    /// Unless `keep_all`, the fields that the Ethernet type or the IP protocol rules out are ignored.
    fn add_to(self, dense: &mut DenseMatch, keep_all: bool) {
        let ip = keep_all || dense.satisfies(Prerequisite::Ip);
        let arp = dense.satisfies(Prerequisite::Arp);
        if keep_all || arp || dense.satisfies(Prerequisite::Ipv4) {
            for (field, (value, mask)) in [IpSrc, IpDst].into_iter().zip(self.addresses) {
                dense.set_masked(field, value, mask);
            }
        }
        for (field, value) in [(NwTos, self.tos.filter(|_| ip)), (NwProto, self.protocol.filter(|_| ip || arp))] {
            value.map(|value| dense.set(field, value));
        }
        // ICMP's type and code keep all 16 bits too, so that a controller finds its match again in a dump.
        if keep_all || dense.layers().transport_fields().is_some() {
            for (field, value) in [TcpSrc, TcpDst].into_iter().zip(self.ports) {
                value.map(|value| dense.set(field, value));
            }
        }
    }
}

pub(super) fn decode_of10(reader: &mut Reader<'_>, keep_all: bool) -> Result<Match, Error> {
    let wildcards = reader.u32()?;
    let mut next =
        |field, length| reader.uint(length).map(|value| (!is_wild(wildcards, &OF10_WILDCARDS, field)).then_some(value));
    let mut dense = DenseMatch::default();
    for (field, length) in [(InPort, 2), (EthSrc, 6), (EthDst, 6)] {
        next(field, length)?.map(|value| dense.set(field, value));
    }
    let (vlan, priority) = (next(DlVlan, 2)?, next(DlVlanPcp, 2)?);
    vlan.map(|vlan| dense.set(DlVlan, vlan));
    priority.filter(|_| vlan != Some(VLAN_NONE.into())).map(|padded| dense.set(DlVlanPcp, padded >> 8));
    next(EthType, 2)?.map(|value| dense.set(EthType, value));
    let (tos, protocol) = (next(NwTos, 1)?, next(NwProto, 3)?.map(|padded| padded >> 16));
    let mut addresses = [(0, 0); 2];
    for (address, (field, shift)) in addresses.iter_mut().zip(OF10_ADDRESS_SHIFTS) {
        *address = (next(field, 4)?.unwrap_or(0), ones(32) & !ones(wildcards >> shift & 63));
    }
    Network { tos, protocol, addresses, ports: [next(TcpSrc, 2)?, next(TcpDst, 2)?] }.add_to(&mut dense, keep_all);
    Ok(dense.compact())
}

/// Starts after the type and the length. Masks are inverted here: a 1 is a wildcard.
pub(super) fn decode_of11(reader: &mut Reader<'_>) -> Result<Match, Error> {
    let (in_port, wildcards) = (reader.u32()?, reader.u32()?);
    let unless_wild = |field, value: u128| (!is_wild(wildcards, &OF11_WILDCARDS, field)).then_some(value);
    let masked = |reader: &mut Reader<'_>, length| {
        Ok::<_, Error>((reader.uint(length)?, !reader.uint(length)? & ones(8 * length as u32)))
    };
    let mut dense = DenseMatch::default();
    if unless_wild(InPort, 0).is_some() {
        dense.set_in_port(PortNo::from_u32(in_port).map_err(|_| Error::OFPBMC_BAD_VALUE)?);
    }
    for field in [EthSrc, EthDst] {
        let (value, mask) = masked(reader, 6)?;
        dense.set_masked(field, value, mask);
    }
    let (vlan, priority) = (unless_wild(DlVlan, reader.uint(2)?), unless_wild(DlVlanPcp, reader.uint(2)? >> 8));
    if let Some(vlan) = vlan {
        let priority = priority.filter(|_| vlan != VLAN_NONE.into());
        if vlan == VLAN_ANY.into() {
            dense.set_masked(VlanTci, VLAN_PRESENT.into(), VLAN_PRESENT.into());
        } else {
            set_checked(&mut dense, DlVlan, Some(vlan))?;
        }
        set_checked(&mut dense, DlVlanPcp, priority)?;
    }
    set_checked(&mut dense, EthType, unless_wild(EthType, reader.uint(2)?))?;
    let (tos, protocol) = (unless_wild(NwTos, reader.uint(1)?), unless_wild(NwProto, reader.uint(1)?));
    let addresses = [masked(reader, 4)?, masked(reader, 4)?];
    let ports = [unless_wild(TcpSrc, reader.uint(2)?), unless_wild(TcpDst, reader.uint(2)?)];
    if dense.satisfies(Prerequisite::Ipv4) && tos.is_some_and(|tos| !NwTos.accepts(tos)) {
        return Err(Error::OFPBMC_BAD_VALUE);
    }
    if !dense.satisfies(Prerequisite::Ipv6) {
        Network { tos, protocol, addresses, ports }.add_to(&mut dense, false);
    }
    if dense.satisfies(Prerequisite::Icmpv4) && ports.iter().flatten().any(|&port| port > 0xff) {
        return Err(Error::OFPBMC_BAD_FIELD);
    }
    let (label, class) = (unless_wild(MplsLabel, reader.uint(4)?), unless_wild(MplsTc, reader.uint(4)? >> 24));
    if dense.satisfies(Prerequisite::Mpls) {
        set_checked(&mut dense, MplsLabel, label)?;
        set_checked(&mut dense, MplsTc, class)?;
    }
    let (value, mask) = masked(reader, 8)?;
    Ok(dense.set_masked(Metadata, value, mask).compact())
}

fn set_checked(dense: &mut DenseMatch, field: Field, value: Option<u128>) -> Result<(), Error> {
    match value {
        Some(value) if !field.accepts(value) => return Err(Error::OFPBMC_BAD_VALUE),
        Some(value) => _ = dense.set(field, value),
        None => {}
    }
    Ok(())
}

/// The wildcard bits, and the value of `dl_vlan`.
fn wildcards_and_vlan(matching: &Match, table: &[(Field, u32)], version: Version) -> (u32, u16) {
    let (tci, mask) = matching.get(VlanTci);
    let present = u128::from(VLAN_PRESENT);
    let untagged = mask & present != 0 && tci & present == 0;
    let any_tag = version == Version::Of11 && mask != 0 && mask & 0xfff == 0;
    let wild = |field| match field {
        DlVlan if untagged || any_tag => false,
        DlVlanPcp if untagged => version == Version::Of11,
        _ => matching.get(field).1 == 0,
    };
    let wildcards =
        table.iter().filter(|&&(field, _)| wild(field)).fold(0, |wildcards, &(_, bit)| wildcards | 1 << bit);
    (
        wildcards,
        if untagged {
            VLAN_NONE
        } else if any_tag {
            VLAN_ANY
        } else {
            tci as u16 & 0xfff
        },
    )
}

pub(super) fn encode_of10(matching: &Match, writer: &mut Writer) {
    let (mut wildcards, vlan) = wildcards_and_vlan(matching, &OF10_WILDCARDS, Version::Of10);
    for (field, shift) in OF10_ADDRESS_SHIFTS {
        wildcards |= (matching.get(field).1 as u32).trailing_zeros() << shift;
    }
    let value = |field| matching.get(field).0;
    writer.u32(wildcards).uint(value(InPort), 2).uint(value(EthSrc), 6).uint(value(EthDst), 6);
    writer.u16(vlan).uint(value(DlVlanPcp), 1).u8(0).uint(value(EthType), 2).uint(value(NwTos), 1);
    writer.uint(value(NwProto), 1).u16(0).uint(value(IpSrc), 4).uint(value(IpDst), 4);
    writer.uint(value(TcpSrc), 2).uint(value(TcpDst), 2);
}

pub(super) fn encode_of11(matching: &Match, writer: &mut Writer) {
    let (wildcards, vlan) = wildcards_and_vlan(matching, &OF11_WILDCARDS, Version::Of11);
    let value = |field| matching.get(field).0;
    let masked = |writer: &mut Writer, fields: &[Field]| {
        for &field in fields {
            writer.uint(value(field), field.bytes()).uint(!matching.get(field).1, field.bytes());
        }
    };
    writer.u16(0).u16(OF11_LENGTH as u16).u32(matching.in_port().map_or(0, PortNo::to_u32)).u32(wildcards);
    masked(writer, &[EthSrc, EthDst]);
    writer
        .u16(vlan)
        .uint(value(DlVlanPcp), 1)
        .u8(0)
        .uint(value(EthType), 2)
        .uint(value(NwTos), 1)
        .uint(value(NwProto), 1);
    masked(writer, &[IpSrc, IpDst]);
    writer.uint(value(TcpSrc), 2).uint(value(TcpDst), 2).uint(value(MplsLabel), 4).uint(value(MplsTc), 1).zeros(3);
    masked(writer, &[Metadata]);
}

/// The bits of word `index` that some of `fields` hold.
fn bits_of(fields: &[Field], index: usize) -> u64 {
    let places = fields.iter().map(|field| field.spec().place).filter(|place| place.word == index);
    places.fold(0, |bits, place| bits | (place.bits as u64) << place.shift)
}

/// Whether the version's fixed-size match says exactly what `matching` does.
pub(super) fn fits(matching: &Match, version: Version) -> bool {
    const FIELDS: [Field; 15] = [
        InPort, PacketType, EthType, NwTos, NwProto, TcpSrc, TcpDst, EthSrc, EthDst, VlanTci, IpSrc, IpDst, MplsLabel,
        MplsTc, Metadata,
    ];
    let of11 = version == Version::Of11;
    let (fields, unmaskable) = if of11 { (&FIELDS[..], &FIELDS[..7]) } else { (&FIELDS[..12], &FIELDS[..9]) };
    if matching.options.is_some()
        || matching.words.iter().any(|word| word.mask & !bits_of(fields, word.index.into()) != 0)
    {
        return false;
    }
    let mask = |field| matching.get(field).1;
    let is_prefix = |field| (mask(field) as u32).leading_ones() == mask(field).count_ones();
    let vlan = match matching.get(VlanTci) {
        (_, 0) | (0, 0xffff) => true,
        (tci, 0x1fff | 0xf000 | 0xffff) => tci & u128::from(VLAN_PRESENT) != 0,
        (tci, 0x1000) => of11 && tci != 0,
        _ => false,
    };
    let ethernet = matching.words.first().is_some_and(|word| usize::from(word.index) <= KeyField::EthSrc.word());
    let ipv6 = matching.get(EthType).0 == ether_type::IPV6.into();
    vlan && unmaskable.iter().all(|&field| mask(field) == 0 || mask(field) == field.spec().place.bits)
        && (of11 || is_prefix(IpSrc) && is_prefix(IpDst))
        && matching.get(PacketType) == (0, if ethernet { ones(32) } else { 0 })
        && !(ipv6 && matching.word(KeyField::IpProtocol.word()).1 != 0)
}
