//! A match as a whole value and a whole mask, which is quick to build and to read field by field.

use packet::protocol::{VLAN_PRESENT, ether_type, ip_protocol, mpls, tunnel_flag};
use packet::{FlowKey, KeyField};

use super::{Match, MatchWord, OptionMatch};
use crate::field::{Layers, Prerequisite, ones};
use crate::{Error, Field, Flow, PortNo, Subfield, TlvTable};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DenseMatch {
    pub value: Flow,
    pub mask: Flow,
    /// In order of field.
    pub(super) options: Vec<OptionMatch>,
}

impl DenseMatch {
    /// The bits of `value` that `mask` covers. `table` names the `tun_metadata` fields among them.
    pub fn new(value: &Flow, mask: &Flow, table: &TlvTable) -> Self {
        let mut dense = Self { value: value.clone(), mask: mask.clone(), options: Vec::new() };
        (0..Flow::WORDS).for_each(|index| *dense.value.word_mut(index) &= mask.word(index));
        for (field, value) in table.values(&dense.value) {
            let mask = table.values(mask).find(|other| other.0 == field).map(|other| other.1);
            dense.options.push(OptionMatch {
                field,
                value,
                mask: mask.filter(|mask| mask.iter().any(|&byte| byte != 0xff)),
            });
        }
        dense
    }

    /// Every header field that the packet has, and the rest where they are not zero: how a flow is shown.
    pub(crate) fn of_packet(flow: &Flow, table: &TlvTable) -> Self {
        use Field::*;
        let layers = Layers::new(|index| flow.key.words[index], u8::MAX);
        let tunnel = flow.load(TunDst) != 0 || flow.load(TunIpv6Dst) != 0;
        let mut dense = Self::default();
        for &field in Field::ALL {
            let set = flow.load(field) != 0;
            let wanted = match field {
                PacketType => true,
                TunId => set || flow.key.tunnel_flags() & tunnel_flag::KEY != 0,
                _ if (TunSrc..=TunGtpuMsgtype).contains(&field) => tunnel,
                ActsetOutput => set && flow.actset_output() != PortNo::UNSET,
                CtNwSrc | CtNwDst | CtIpv6Src | CtIpv6Dst | CtTpSrc | CtTpDst => {
                    flow.key.ct_protocol() != 0 && field.address_family().is_none_or(|family| layers.satisfy(family))
                }
                InPortOxm | Ipv6Exthdr | PbbUca | DlVlan | VlanVid | DlVlanPcp | VlanPcp => false,
                NdReserved | NdOptionsType => false,
                NdSll | NdTll => layers.satisfy(Prerequisite::Nd),
                _ if (Xreg0..=Xxreg3).contains(&field) => false,
                NwProto | NwTos | NwEcn | NwTtl | IpFrag if layers.satisfy(Prerequisite::Nsh) => true,
                TcpSrc | TcpDst if layers.satisfy(Prerequisite::Ipv4) && layers.ip_protocol == ip_protocol::IGMP => {
                    true
                }
                _ if field >= EthSrc => layers.satisfy(field.prerequisite()),
                _ => set,
            };
            if wanted {
                dense.put(field, flow.load(field), u128::MAX);
            }
        }
        let mut also = |field: KeyField| {
            dense.value.key.set(field, flow.key.get(field));
            dense.mask.key.cover(field);
        };
        let deeper = |label: u32| layers.satisfy(Prerequisite::Mpls) && label & mpls::BOTTOM == 0;
        let extras = [
            (KeyField::TunnelFlags, tunnel),
            (KeyField::InnerVlanTci, layers.vlans > 0),
            (KeyField::Mpls1, deeper(flow.key.mpls0())),
            (KeyField::Mpls2, deeper(flow.key.mpls0()) && deeper(flow.key.mpls1())),
        ];
        extras.into_iter().filter(|extra| extra.1).for_each(|extra| also(extra.0));
        for (field, value) in table.values(flow) {
            dense.set_option(OptionMatch { field, value, mask: None });
        }
        dense
    }

    /// What a packet-in says besides the packet: the input port, and each pipeline field that is not zero.
    pub fn pipeline_fields(flow: &Flow, table: &TlvTable) -> Self {
        let mut dense = Self::default();
        let connection = flow.key.ct_state() != 0;
        let tuple = connection && flow.key.ct_protocol() != 0;
        let ipv6 = flow.key.eth_type() == ether_type::IPV6;
        for field in Field::PacketType.through(Field::Reg15).filter(|field| field.is_pipeline()) {
            let wanted = match field {
                Field::InPort => true,
                Field::InPortOxm => false,
                Field::CtNwProto | Field::CtTpSrc | Field::CtTpDst => tuple,
                Field::CtNwSrc | Field::CtNwDst => tuple && !ipv6,
                Field::CtIpv6Src | Field::CtIpv6Dst => tuple && ipv6,
                _ => flow.load(field) != 0,
            };
            if wanted {
                dense.put(field, flow.load(field), u128::MAX);
            }
        }
        if connection && flow.key.packet_type() == 0 {
            dense.set(Field::EthType, flow.load(Field::EthType));
        }
        for (field, value) in table.values(flow) {
            dense.set_option(OptionMatch { field, value, mask: None });
        }
        dense
    }

    /// Matches the field exactly; `value` is as on the wire.
    pub fn set(&mut self, field: Field, value: u128) -> &mut Self {
        self.set_masked(field, value, u128::MAX)
    }

    /// Replaces what the match says about the field. Prerequisites are left to the caller, but for the packet type.
    pub fn set_masked(&mut self, field: Field, value: u128, mask: u128) -> &mut Self {
        let present = u128::from(VLAN_PRESENT);
        match field {
            _ if field.tunnel_option().is_some() => {
                let bytes = |number: u128| number.to_be_bytes().to_vec();
                let option =
                    OptionMatch { field, value: bytes(value & mask), mask: (mask != u128::MAX).then(|| bytes(mask)) };
                self.set_option(option.trimmed());
            }
            _ if mask == 0 => self.put(field, 0, 0),
            Field::DlVlan if value == 0xffff => self.put(Field::VlanTci, 0, u128::MAX),
            Field::DlVlan => self.put(Field::VlanVid, value | present, u128::MAX),
            Field::DlVlanPcp | Field::VlanPcp => {
                self.put(field, value, mask);
                self.value.store(Field::VlanTci, present, present);
                self.mask.store(Field::VlanTci, present, present);
            }
            // The type and code fill the transport ports, so that a match is the same by either name.
            Field::IcmpType | Field::Icmpv6Type => self.put(Field::TcpSrc, value & 0xff, icmp_mask(mask)),
            Field::IcmpCode | Field::Icmpv6Code => self.put(Field::TcpDst, value & 0xff, icmp_mask(mask)),
            _ => self.put(field, value, mask),
        }
        if field.prerequisite() == Prerequisite::Ethernet && mask != 0 {
            self.mask.key.cover(KeyField::PacketType);
        }
        self
    }

    /// Adds to what the match says about a field. For a subfield of more than 128 bits see [`Subfield::chunks`].
    pub(crate) fn set_subfield(&mut self, subfield: Subfield, value: u128) -> &mut Self {
        let field = subfield.field;
        if field.tunnel_option().is_some() {
            self.set_option_bits(subfield, value);
            return self;
        }
        let (old_value, old_mask) = (self.value.get(field), self.mask.load(field));
        let value = old_value & !subfield.mask() | value.unbounded_shl(subfield.offset.into()) & subfield.mask();
        self.set_masked(field, value, old_mask | subfield.mask())
    }

    fn set_option_bits(&mut self, subfield: Subfield, bits: u128) {
        let field = subfield.field;
        let old = self.options.iter().find(|option| option.field == field);
        let old = old.cloned().unwrap_or(OptionMatch { field, value: Vec::new(), mask: Some(Vec::new()) });
        let OptionMatch { mut value, mask, .. } = old.resized(field.bytes());
        let mut mask = mask.unwrap_or_else(|| vec![0xff; field.bytes()]);
        for bit in 0..subfield.bits.min(128) {
            let at = usize::from(subfield.offset + bit);
            let (byte, flag) = (field.bytes() - 1 - at / 8, 1 << (at % 8));
            value[byte] = value[byte] & !flag | if bits >> bit & 1 != 0 { flag } else { 0 };
            mask[byte] |= flag;
        }
        self.set_option(OptionMatch { field, value, mask: Some(mask) }.trimmed());
    }

    pub fn set_option(&mut self, option: OptionMatch) {
        match self.options.binary_search_by_key(&option.field, |other| other.field) {
            Ok(at) => self.options[at] = option,
            Err(at) => self.options.insert(at, option),
        }
    }

    pub fn set_in_port(&mut self, port: PortNo) -> &mut Self {
        self.set(Field::InPort, port.0.into())
    }

    #[inline]
    pub(super) fn put(&mut self, field: Field, value: u128, mask: u128) {
        self.value.store(field, value & mask, u128::MAX);
        self.mask.store(field, mask, u128::MAX);
    }

    /// A field's value and mask, as [`Flow::load`] gives them.
    #[inline]
    pub fn get(&self, field: Field) -> (u128, u128) {
        (self.value.load(field), self.mask.load(field))
    }

    /// Whether any bit of the field is matched.
    #[inline]
    pub fn has(&self, field: Field) -> bool {
        self.mask.load(field) != 0 || self.options.iter().any(|option| option.field == field)
    }

    /// Whether any tunnel field is matched. This and the next two let the codecs pass over whole runs of fields.
    pub(super) fn has_tunnel(&self) -> bool {
        !self.options.is_empty() || any_bits(&self.mask.key.words[FlowKey::TUNNEL_WORDS])
    }

    pub(super) fn has_connection(&self) -> bool {
        self.mask.key.words[KeyField::CtState.word()] != 0 || any_bits(&self.mask.key.words[FlowKey::CONNECTION_WORDS])
    }

    pub(super) fn has_registers(&self) -> bool {
        any_bits(&self.mask.pipeline[Flow::REGISTER_WORD - FlowKey::WORDS..][..8])
    }

    pub fn options(&self) -> &[OptionMatch] {
        &self.options
    }

    /// Whether every packet that matches has what `prerequisite` asks for.
    pub fn satisfies(&self, prerequisite: Prerequisite) -> bool {
        prerequisite == Prerequisite::None || self.layers().satisfy(prerequisite)
    }

    pub(crate) fn layers(&self) -> Layers {
        Layers::new(|index| self.value.key.words[index], self.mask.key.ct_state())
    }

    /// Places the `tun_metadata` fields in the value and the mask, and gives each its mapped length.
    pub fn bind(&mut self, table: &TlvTable) -> Result<(), Error> {
        for option in &mut self.options {
            let length = usize::from(table.mapping(option.field).ok_or(Error::NXFMFC_INVALID_TLV_FIELD)?.length);
            if option.value.iter().rev().skip(length).any(|&byte| byte != 0) {
                return Err(Error::OFPBMC_BAD_VALUE);
            }
            *option = option.resized(length);
            option.mask.take_if(|mask| length > 0 && mask.iter().all(|&byte| byte == 0xff));
            table.write_bytes(&mut self.value, option.field, &option.value);
            table.write_bytes(&mut self.mask, option.field, option.mask.as_ref().unwrap_or(&vec![0xff; length]));
        }
        Ok(())
    }

    pub fn compact(&self) -> Match {
        let mut words = smallvec::SmallVec::<[MatchWord; 16]>::new();
        let mut first = 0;
        // Nearly all of a mask is zero, which is quicker to see eight words at a time.
        for masks in self.mask.key.words.chunks(8).chain(self.mask.pipeline.chunks(8)) {
            if masks.iter().fold(0, |all, mask| all | mask) != 0 {
                for (index, &mask) in (first..).zip(masks).filter(|&(_, &mask)| mask != 0) {
                    words.push(MatchWord { index, value: self.value.word(index.into()) & mask, mask });
                }
            }
            first += 8;
        }
        let options = (!self.options.is_empty()).then(|| Box::new(self.options.as_slice().into()));
        Match { words: words.as_slice().into(), options }
    }
}

fn any_bits(words: &[u64]) -> bool {
    words.iter().fold(0, |bits, word| bits | word) != 0
}

fn icmp_mask(mask: u128) -> u128 {
    if mask & 0xff == 0xff { ones(16) } else { mask & 0xff }
}

impl OptionMatch {
    /// With leading bytes added or dropped.
    #[must_use]
    pub(crate) fn resized(&self, length: usize) -> Self {
        let resize = |bytes: &Vec<u8>| {
            let kept = &bytes[bytes.len().saturating_sub(length)..];
            std::iter::repeat_n(0, length - kept.len()).chain(kept.iter().copied()).collect()
        };
        Self { field: self.field, value: resize(&self.value), mask: self.mask.as_ref().map(resize) }
    }

    /// As short as it can be.
    #[must_use]
    pub(crate) fn trimmed(&self) -> Self {
        let longest = self.mask.as_ref().unwrap_or(&self.value);
        self.resized(longest.iter().skip_while(|&&byte| byte == 0).count())
    }
}

impl From<&DenseMatch> for Match {
    fn from(dense: &DenseMatch) -> Self {
        dense.compact()
    }
}
