//! Flushing tracked connections by zone, mark, labels and partial tuple.

use std::net::{IpAddr, Ipv6Addr};

use super::parts::{EXPERIMENTER_PROPERTY, properties, property};
use crate::{Error, Reader, Writer};

/// One direction of a connection. Absent addresses and zero ports match anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CtTuple {
    pub source: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    pub source_port: u16,
    pub destination_port: u16,
    pub icmp_id: u16,
    pub icmp_type: u8,
    pub icmp_code: u8,
}

/// Removes the connections that match.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CtFlush {
    pub zone: Option<u16>,
    /// Zero matches any.
    pub ip_protocol: u8,
    pub original: CtTuple,
    pub reply: CtTuple,
    /// A value and a mask. A mask of zero matches any.
    pub mark: (u32, u32),
    pub labels: (u128, u128),
}

const ORIGINAL: u16 = 0;
const REPLY: u16 = 1;
const ZONE: u16 = 2;
const MARK: u16 = 3;
const MARK_MASK: u16 = 4;
const LABELS: u16 = 5;
const LABELS_MASK: u16 = 6;

/// Ignoring one would flush more than was meant. The codes are those of Open vSwitch 3.5.
fn unknown_property(kind: u16) -> Error {
    if kind == EXPERIMENTER_PROPERTY { Error::OFPBPC_BAD_EXP_TYPE } else { Error::OFPBPC_BAD_TYPE }
}

impl CtTuple {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let address = |payload: &mut Reader<'_>| {
            Ok(Some(Ipv6Addr::from(payload.array::<16>()?).to_canonical()).filter(|address| !address.is_unspecified()))
        };
        let mut tuple = Self::default();
        reader.skip(4)?;
        properties(reader, |kind, payload| {
            match kind {
                0 => tuple.source = address(payload)?,
                1 => tuple.destination = address(payload)?,
                2 => tuple.source_port = payload.u16()?,
                3 => tuple.destination_port = payload.u16()?,
                4 => tuple.icmp_id = payload.u16()?,
                5 => tuple.icmp_type = payload.u8()?,
                6 => tuple.icmp_code = payload.u8()?,
                _ => return Err(unknown_property(kind)),
            }
            Ok(())
        })?;
        Ok(tuple)
    }

    fn encode<'a>(&self, writer: &'a mut Writer) -> &'a mut Writer {
        writer.zeros(4);
        for (kind, address) in [(0, self.source), (1, self.destination)] {
            match address {
                Some(IpAddr::V4(v4)) => property(writer, kind, |writer| writer.bytes(&v4.to_ipv6_mapped().octets())),
                Some(IpAddr::V6(v6)) => property(writer, kind, |writer| writer.bytes(&v6.octets())),
                None => {}
            }
        }
        for (kind, value) in [(2, self.source_port), (3, self.destination_port), (4, self.icmp_id)] {
            if value != 0 {
                property(writer, kind, |writer| writer.u16(value).zeros(2));
            }
        }
        for (kind, value) in [(5, self.icmp_type), (6, self.icmp_code)] {
            if value != 0 {
                property(writer, kind, |writer| writer.u8(value));
            }
        }
        writer
    }
}

impl CtFlush {
    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let mut flush = Self { ip_protocol: reader.u8()?, ..Self::default() };
        reader.zeros(7, Error::NXBRC_MUST_BE_ZERO)?;
        let (mut mark, mut mark_mask, mut labels, mut labels_mask) = (None, None, None, None);
        properties(reader, |kind, payload| {
            match kind {
                ORIGINAL => flush.original = CtTuple::decode(payload)?,
                REPLY => flush.reply = CtTuple::decode(payload)?,
                ZONE => flush.zone = Some(payload.u16()?),
                MARK => mark = Some(payload.u32()?),
                MARK_MASK => mark_mask = Some(payload.u32()?),
                LABELS => labels = Some(payload.uint(16)?),
                LABELS_MASK => labels_mask = Some(payload.uint(16)?),
                _ => return Err(unknown_property(kind)),
            }
            Ok(())
        })?;
        // A value without a mask is exact.
        flush.mark = (mark.unwrap_or(0), mark_mask.or(mark.and(Some(u32::MAX))).unwrap_or(0));
        flush.labels = (labels.unwrap_or(0), labels_mask.or(labels.and(Some(u128::MAX))).unwrap_or(0));
        Ok(flush)
    }

    pub(super) fn encode(&self, writer: &mut Writer) {
        writer.u8(self.ip_protocol).zeros(7);
        for (kind, tuple) in [(ORIGINAL, self.original), (REPLY, self.reply)] {
            if tuple != CtTuple::default() {
                property(writer, kind, |writer| tuple.encode(writer));
            }
        }
        if let Some(zone) = self.zone {
            property(writer, ZONE, |writer| writer.u16(zone).zeros(2));
        }
        let mark = (self.mark.0.into(), self.mark.1.into());
        for (kinds, (value, mask), bytes) in [([MARK, MARK_MASK], mark, 4), ([LABELS, LABELS_MASK], self.labels, 16)] {
            if mask != 0 {
                property(writer, kinds[0], |writer| writer.uint(value, bytes));
            }
            if mask != 0 && mask.count_ones() as usize != 8 * bytes {
                property(writer, kinds[1], |writer| writer.uint(mask, bytes));
            }
        }
    }
}
