//! Matches as NXM or OXM entries, and the `ofp_match` that wraps them from OpenFlow 1.2 on.

use packet::protocol::VLAN_PRESENT;

use super::{DenseMatch, Match, fixed};
use crate::field::{Layers, OxmEntry};
use crate::{Error, Field, OxmHeader, Prerequisite, Reader, Version, Writer};

const MATCH_TYPE_STANDARD: u16 = 0;
const MATCH_TYPE_OXM: u16 = 1;

/// `NXM_NX_COOKIE`, with which OpenFlow 1.0 requests select by cookie. Only its length tells it from `mpls_ttl`.
const fn cookie_header(masked: bool) -> OxmHeader {
    OxmHeader { class: 1, number: 30, masked, length: if masked { 16 } else { 8 }, experimenter: 0 }
}

/// A cookie and its mask.
pub(crate) type Cookie = (u64, u64);

/// What follows the Ethernet header, in the order in which it is sent. Prerequisites come first.
const NETWORK_ORDER: [Field; 48] = {
    use Field::*;
    [
        MplsTc,
        MplsBos,
        MplsTtl,
        MplsLabel,
        PbbIsid,
        PbbUca,
        IpSrc,
        IpDst,
        Ipv6Src,
        Ipv6Dst,
        IpFrag,
        IpDscp,
        NwEcn,
        NwTtl,
        Ipv6Label,
        NwProto,
        Ipv6Exthdr,
        TcpSrc,
        TcpDst,
        TcpFlags,
        UdpSrc,
        UdpDst,
        SctpSrc,
        SctpDst,
        IcmpType,
        IcmpCode,
        Icmpv6Type,
        Icmpv6Code,
        NdReserved,
        NdTarget,
        NdOptionsType,
        NdSll,
        NdTll,
        ArpOp,
        ArpSpa,
        ArpTpa,
        ArpSha,
        ArpTha,
        NshFlags,
        NshTtl,
        NshMdtype,
        NshNp,
        NshSpi,
        NshSi,
        NshC1,
        NshC2,
        NshC3,
        NshC4,
    ]
};

/// What decoding lets pass.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tolerance {
    Nothing,
    /// Entries of four zero bytes: padding that the sender counted in the match's length.
    Padding,
    /// Unknown fields and missing prerequisites.
    Loose,
}

impl Match {
    /// Reads the version's `ofp_match`, with its padding.
    pub fn decode(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        Self::decode_wrapped(reader, version, Tolerance::Nothing)
    }

    /// As [`Match::decode`], but skips unknown fields and asks for no prerequisites, as a switch's reports need.
    pub(crate) fn decode_loose(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        Self::decode_wrapped(reader, version, Tolerance::Loose)
    }

    /// As [`Match::decode`], but the length may include the padding, as OVS allows in a packet-out.
    pub(crate) fn decode_padded(reader: &mut Reader<'_>, version: Version) -> Result<Self, Error> {
        Self::decode_wrapped(reader, version, Tolerance::Padding)
    }

    fn decode_wrapped(reader: &mut Reader<'_>, version: Version, tolerance: Tolerance) -> Result<Self, Error> {
        if version == Version::Of10 {
            return fixed::decode_of10(reader, tolerance == Tolerance::Loose);
        }
        let mut header = reader.with_error(Error::OFPBMC_BAD_LEN);
        let (kind, length) = (header.u16()?, usize::from(header.u16()?));
        let whole = |reader: &mut Reader<'_>, length| reader.skip(length).map_err(|_| Error::OFPBMC_BAD_LEN);
        match kind {
            MATCH_TYPE_STANDARD if length == fixed::OF11_LENGTH => {
                whole(reader, length)?;
                fixed::decode_of11(&mut header)
            }
            MATCH_TYPE_STANDARD => Err(Error::OFPBMC_BAD_LEN),
            MATCH_TYPE_OXM => {
                whole(reader, length.next_multiple_of(8))?;
                decode_entries(header.take(length.checked_sub(4).ok_or(Error::OFPBMC_BAD_LEN)?)?, tolerance, None)
            }
            _ => Err(Error::OFPBMC_BAD_TYPE),
        }
    }

    /// Reads `length` bytes of NXM entries and the padding after them.
    pub(crate) fn decode_nxm(reader: &mut Reader<'_>, length: usize) -> Result<Self, Error> {
        Self::decode_entries(take_padded(reader, length)?, true)
    }

    pub(crate) fn decode_nxm_with_cookie(reader: &mut Reader<'_>, length: usize) -> Result<(Self, Cookie), Error> {
        let mut cookie = (0, 0);
        Ok((decode_entries(take_padded(reader, length)?, Tolerance::Nothing, Some(&mut cookie))?, cookie))
    }

    /// Bare entries. Unless `strict`, unknown fields are skipped and prerequisites are not asked for.
    pub fn decode_entries(bytes: &[u8], strict: bool) -> Result<Self, Error> {
        decode_entries(bytes, if strict { Tolerance::Nothing } else { Tolerance::Loose }, None)
    }

    /// Writes the version's `ofp_match`, with its padding. OpenFlow 1.0 leaves out what its match cannot say; OpenFlow
    /// 1.1 turns to OXM for that.
    pub fn encode(&self, writer: &mut Writer, version: Version) {
        match version {
            Version::Of10 => fixed::encode_of10(self, writer),
            Version::Of11 if fixed::fits(self, version) => fixed::encode_of11(self, writer),
            _ => {
                let start = writer.len();
                writer.u16(MATCH_TYPE_OXM).u16(0);
                self.encode_entries(writer, version.max(Version::Of12));
                writer.set_length(start + 2, start).align(start);
            }
        }
    }

    /// Writes NXM entries and padding, and returns the length of the entries.
    pub(crate) fn encode_nxm(&self, writer: &mut Writer) -> u16 {
        self.encode_nxm_with_cookie(writer, (0, 0))
    }

    pub(crate) fn encode_nxm_with_cookie(&self, writer: &mut Writer, (cookie, mask): Cookie) -> u16 {
        let start = writer.len();
        self.encode_entries(writer, Version::Of10);
        if mask != 0 {
            cookie_header(mask != u64::MAX).encode(writer);
            writer.u64(cookie & mask);
            if mask != u64::MAX {
                writer.u64(mask);
            }
        }
        let length = u16::try_from(writer.len() - start).unwrap_or(u16::MAX);
        writer.align(start);
        length
    }

    /// Bare entries: NXM for OpenFlow 1.0 and 1.1, otherwise OXM.
    pub(crate) fn encode_entries(&self, writer: &mut Writer, version: Version) {
        self.expand().encode_entries(writer, version);
    }
}

fn take_padded<'a>(reader: &mut Reader<'a>, length: usize) -> Result<&'a [u8], Error> {
    Ok(&reader.take(length.next_multiple_of(8)).map_err(|_| Error::OFPBMC_BAD_LEN)?[..length])
}

fn decode_entries(bytes: &[u8], tolerance: Tolerance, mut cookie: Option<&mut Cookie>) -> Result<Match, Error> {
    const PADDING: OxmHeader = OxmHeader { class: 0, number: 0, masked: false, length: 0, experimenter: 0 };
    let strict = tolerance != Tolerance::Loose;
    let mut reader = Reader::new(bytes).with_error(Error::OFPBMC_BAD_LEN);
    let mut dense = DenseMatch::default();
    while !reader.is_empty() {
        let entry = OxmEntry::decode(&mut reader)?;
        match (entry.field(), &mut cookie) {
            (Ok(field), _) => dense.add_entry(field, &entry, strict)?,
            (_, Some(cookie)) if entry.header == cookie_header(entry.header.masked) => {
                if cookie.1 != 0 {
                    return Err(Error::OFPBMC_DUP_FIELD);
                }
                **cookie = (Reader::new(entry.value).u64()?, Reader::new(entry.mask).u64().unwrap_or(u64::MAX));
            }
            (Err(Error::OFPBMC_BAD_FIELD), _) if !strict => {}
            _ if tolerance == Tolerance::Padding && entry.header == PADDING => {}
            (Err(error), _) => return Err(error),
        }
    }
    Ok(dense.compact())
}

impl DenseMatch {
    fn add_entry(&mut self, field: Field, entry: &OxmEntry<'_>, strict: bool) -> Result<(), Error> {
        let (value, mask) = entry.numbers(field);
        let repeated = match field {
            Field::VlanVid => self.has(Field::DlVlan),
            _ => self.has(field),
        };
        if !field.is_maskable() && mask != 0 && mask != field.all_ones() {
            return Err(Error::OFPBMC_BAD_MASK);
        } else if !field.accepts(value) {
            return Err(Error::OFPBMC_BAD_VALUE);
        } else if strict && !self.satisfies(field.prerequisite()) {
            return Err(Error::OFPBMC_BAD_PREREQ);
        } else if repeated {
            return Err(Error::OFPBMC_DUP_FIELD);
        }
        if field.tunnel_option().is_some() {
            self.set_option(entry.option(field));
        } else {
            self.set_masked(field, value, mask);
        }
        Ok(())
    }

    /// Bare entries: NXM for OpenFlow 1.0 and 1.1, otherwise OXM.
    pub(crate) fn encode_entries(&self, writer: &mut Writer, version: Version) {
        use Field::*;
        let oxm = version >= Version::Of12;
        let mut out = Entries { dense: self, layers: self.layers(), writer, version };
        let ethernet = [EthSrc, EthDst, EthType, VlanTci].iter().any(|&field| self.has(field));
        if !(ethernet && out.layers.satisfy(Prerequisite::Ethernet)) {
            out.put(PacketType);
        }
        out.put_all([
            DpHash,
            RecircId,
            ConjId,
            if oxm { InPortOxm } else { InPort },
            ActsetOutput,
            EthSrc,
            EthDst,
            EthType,
        ]);
        out.put_vlan();
        out.put_all(NETWORK_ORDER.map(|field| if field == IpDscp && !oxm { NwTos } else { field }));
        if self.has_tunnel() {
            out.put_all([TunId, TunFlags, TunSrc, TunDst, TunIpv6Src, TunIpv6Dst, TunGbpId, TunGbpFlags]);
            self.options.iter().for_each(|option| option.encode(out.writer));
            out.put_all(TunErspanIdx.through(TunGtpuMsgtype));
        }
        if self.has_registers() {
            out.put_all(if version >= Version::Of15 { Xreg0.through(Xreg7) } else { Reg0.through(Reg15) });
        }
        out.put(PktMark);
        if self.has_connection() {
            out.put_all([CtState, CtZone, CtMark, CtLabel, CtNwSrc, CtNwDst, CtIpv6Src, CtIpv6Dst, CtNwProto]);
            out.put_all([CtTpSrc, CtTpDst]);
        }
        out.put(Metadata);
    }
}

struct Entries<'a> {
    dense: &'a DenseMatch,
    layers: Layers,
    writer: &'a mut Writer,
    version: Version,
}

impl Entries<'_> {
    fn put_all(&mut self, fields: impl IntoIterator<Item = Field>) {
        fields.into_iter().for_each(|field| self.put(field));
    }

    /// Fields that share their bits are told apart by their prerequisites.
    #[inline(always)]
    fn put(&mut self, field: Field) {
        let place = &field.spec().place;
        if place.bits == u128::MAX || self.dense.mask.word(place.word) != 0 {
            self.put_if_matched(field);
        }
    }

    fn put_if_matched(&mut self, field: Field) {
        let mask = self.dense.mask.load(field);
        let spec = field.spec();
        if mask == 0 || spec.prerequisite != Prerequisite::Connection && !self.layers.satisfy(spec.prerequisite) {
            return;
        }
        // These two are wider on the wire than the flags that exist, so they never say "exactly".
        let masked = spec.maskable && (mask != spec.place.bits || matches!(field, Field::CtState | Field::TunFlags));
        field.encode_entry(self.writer, self.version, self.dense.value.get(field), masked.then_some(mask));
    }

    /// OXM has the VLAN ID and an unmaskable priority; what those cannot say goes as Nicira's whole TCI.
    fn put_vlan(&mut self) {
        let (value, mask) = (self.dense.value.key.vlan_tci(), self.dense.mask.key.vlan_tci());
        let (tagged, priority_mask) = (value & VLAN_PRESENT != 0, mask >> 13);
        let untagged = mask & VLAN_PRESENT != 0 && !tagged;
        if self.version >= Version::Of12 && (priority_mask == 0 || untagged || tagged && priority_mask == 7) {
            self.put_all([Field::VlanVid, Field::VlanPcp]);
        } else {
            self.put(Field::VlanTci);
        }
    }
}
