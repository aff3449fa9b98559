//! Reads matches from text. What OVS would drop or cut short in silence is refused.

use packet::protocol::{ether_type as ether, ip_protocol as ip};
use smallvec::SmallVec;

use super::{DenseMatch, Match};
use crate::field::ones;
use crate::field::value::{TUNNEL_FLAGS, parse_wide};
use crate::text::{KeyValue, KeyValues, is_affirmative, parse_ranged};
use crate::wire::big_endian;
use crate::{Field, Flow, Names, OptionMatch, ParseError, PortNo, Prerequisite, Subfield, TlvTable};

/// Each word, with the Ethernet type and the IP protocol that it stands for.
pub(super) const SHORTHANDS: [(&str, u16, Option<u8>); 17] = [
    ("ip", ether::IPV4, None),
    ("tcp", ether::IPV4, Some(ip::TCP)),
    ("udp", ether::IPV4, Some(ip::UDP)),
    ("icmp", ether::IPV4, Some(ip::ICMP)),
    ("sctp", ether::IPV4, Some(ip::SCTP)),
    ("arp", ether::ARP, None),
    ("ipv6", ether::IPV6, None),
    ("tcp6", ether::IPV6, Some(ip::TCP)),
    ("udp6", ether::IPV6, Some(ip::UDP)),
    ("icmp6", ether::IPV6, Some(ip::ICMPV6)),
    ("sctp6", ether::IPV6, Some(ip::SCTP)),
    ("rarp", ether::RARP, None),
    ("mpls", ether::MPLS, None),
    ("mplsm", ether::MPLS_MULTICAST, None),
    ("ipv4", ether::IPV4, None),
    ("ip4", ether::IPV4, None),
    ("ip6", ether::IPV6, None),
];

impl DenseMatch {
    /// Adds one item: a field, a subfield or a shorthand such as `tcp`. Prerequisites are not checked.
    pub(crate) fn parse_field(&mut self, item: KeyValue<'_>, names: &Names) -> Result<(), ParseError> {
        self.parse_item(item, names, &[], &mut false).map(drop)
    }

    /// Sets a field, and says whether that undid something that the match asked for.
    fn replace(&mut self, field: Field, value: u128, mask: u128) -> bool {
        use Field::*;
        let whole = if matches!(field, DlVlan | VlanVid | DlVlanPcp | VlanPcp) { VlanTci } else { field };
        let (old, old_mask) = self.get(whole);
        self.set_masked(field, value, mask);
        old_mask != 0 && {
            let (new, new_mask) = self.get(whole);
            ((old ^ new) | !new_mask) & old_mask != 0
        }
    }

    /// Returns the field that the item names, if it names one. `keywords` are the caller's own, for suggestions.
    fn parse_item(
        &mut self,
        item: KeyValue<'_>,
        names: &Names,
        keywords: &[&'static str],
        overrides: &mut bool,
    ) -> Result<Option<Field>, ParseError> {
        let KeyValue { key, value } = item;
        if let Some(field) = Field::from_name(key) {
            if field.tunnel_option().is_some() {
                match value {
                    _ if self.has(field) => {
                        let error = ParseError::at(key, format!("field {key} set multiple times"));
                        return Err(error.suggest("to match several values, write a flow for each"));
                    }
                    "*" => {}
                    _ => self.set_option(OptionMatch::parse(field, value)?),
                }
            } else if value.is_empty() {
                return Err(ParseError::at(key, format!("{key} needs a value")).suggest(format!("write {key}=VALUE")));
            } else {
                let (value, mask) = field.parse_value(value, names)?;
                *overrides = self.replace(field, value, mask);
            }
            return Ok(Some(field));
        }
        if key.contains('[') {
            return self.parse_subfield(item).map(Some);
        }
        if key == "eth" {
            self.set(Field::PacketType, 0);
        } else if let Some(&(_, ether_type, protocol)) = SHORTHANDS.iter().find(|entry| entry.0 == key) {
            *overrides = self.replace(Field::EthType, ether_type.into(), u128::MAX);
            *overrides |= protocol.is_some_and(|protocol| self.replace(Field::NwProto, protocol.into(), u128::MAX));
        } else {
            let known = Field::names().chain(SHORTHANDS.map(|entry| entry.0)).chain(keywords.iter().copied());
            return Err(ParseError::unknown(key, "keyword", known));
        }
        if !is_affirmative(value) {
            return Err(ParseError::at(value, format!("{key} takes no value")).suggest(format!("write just \"{key}\"")));
        }
        Ok(None)
    }

    fn parse_subfield(&mut self, item: KeyValue<'_>) -> Result<Field, ParseError> {
        let subfield = Subfield::parse(item.key)?;
        let field = subfield.field;
        if !field.is_maskable() && !subfield.is_whole() {
            return Err(ParseError::at(item.key, format!("{field} takes no mask")).suggest("match the whole field"));
        }
        let value = parse_wide(item.value, item.key, subfield.bits)?;
        let parts = value.rchunks(16).map(big_endian).chain(std::iter::repeat(0));
        subfield.chunks().zip(parts).for_each(|(chunk, part)| _ = self.set_subfield(chunk, part));
        if !field.accepts(self.value.get(field)) {
            return Err(field.out_of_range(item.value));
        }
        Ok(field)
    }
}

/// Gathers a match's items, in any order, and checks their prerequisites at the end.
#[derive(Default)]
pub(crate) struct MatchParser<'a> {
    dense: DenseMatch,
    /// The items that have prerequisites.
    dependent: SmallVec<[(Field, KeyValue<'a>); 8]>,
    /// The key of the first item that undid an earlier one.
    pub overriding: Option<&'a str>,
}

impl<'a> MatchParser<'a> {
    pub fn add(&mut self, item: KeyValue<'a>, names: &Names, keywords: &[&'static str]) -> Result<(), ParseError> {
        let mut overrides = false;
        let field = self.dense.parse_item(item, names, keywords, &mut overrides)?;
        self.overriding = self.overriding.or(overrides.then_some(item.key));
        if let Some(field) = field.filter(|field| field.prerequisite() != Prerequisite::None) {
            self.dependent.push((field, item));
        }
        Ok(())
    }

    pub fn finish(&self) -> Result<Match, ParseError> {
        self.check(true).map(|()| self.dense.compact())
    }

    /// Fields that share their bits stand in for each other, as in `udp,tp_dst=53` or `arp,nw_src=10.0.0.1`.
    fn check(&self, connection: bool) -> Result<(), ParseError> {
        use Field::*;
        let layers = self.dense.layers();
        for &(field, KeyValue { key, value }) in self.dependent.iter().filter(|item| self.dense.has(item.0)) {
            let either = |fields: [Field; 2]| fields.into_iter().find(|field| layers.satisfy(field.prerequisite()));
            let meant = match field {
                IpSrc | ArpSpa => either([IpSrc, ArpSpa]),
                IpDst | ArpTpa => either([IpDst, ArpTpa]),
                NwProto | ArpOp => either([NwProto, ArpOp]),
                ArpSha | NdSll => either([ArpSha, NdSll]),
                ArpTha | NdTll => either([ArpTha, NdTll]),
                TcpSrc | UdpSrc | SctpSrc | IcmpType | Icmpv6Type => layers.transport_fields().map(|pair| pair[0]),
                TcpDst | UdpDst | SctpDst | IcmpCode | Icmpv6Code => layers.transport_fields().map(|pair| pair[1]),
                _ if field.prerequisite() == Prerequisite::Connection && !connection => Some(field),
                _ => either([field; 2]),
            };
            let Some(meant) = meant else {
                let suggestion = match field.prerequisite() {
                    Prerequisite::Tcp | Prerequisite::Udp | Prerequisite::Sctp if layers.later_fragment => {
                        "remove it, since later fragments have no transport header".to_owned()
                    }
                    Prerequisite::Ethernet => "remove it, or the packet_type".to_owned(),
                    _ if key.starts_with("tp_") => "add \"tcp\", \"udp\" or \"sctp\" to the match".to_owned(),
                    prerequisite => format!("add {} to the match", prerequisite.keywords()),
                };
                return Err(ParseError::at(key, format!("{key} lacks its prerequisite")).suggest(suggestion));
            };
            if let Some(family) = field.address_family().filter(|&family| !layers.satisfy(family)) {
                let suggestion = format!("add {} to the match", family.keywords());
                return Err(ParseError::at(key, format!("{key} lacks its prerequisite")).suggest(suggestion));
            }
            let (port, mask) = self.dense.get(field);
            if meant != field
                && !meant.is_maskable()
                && field.is_maskable()
                && (mask != ones(16) || !meant.accepts(port))
            {
                return Err(meant.out_of_range(value));
            }
        }
        Ok(())
    }
}

impl Match {
    pub fn parse(text: &str, names: &Names) -> Result<Self, ParseError> {
        let mut parser = MatchParser::default();
        let added = KeyValues::new(text).try_for_each(|item| parser.add(item, names, &[]));
        added.and_then(|()| parser.finish()).map_err(|error| error.locate(text))
    }
}

impl Flow {
    /// A packet's exact fields, as `ofproto/trace` takes them and [`Flow::print`] gives them. What is left out is zero,
    /// but for the input port, which is then [`PortNo::NONE`].
    pub fn parse(text: &str, names: &Names, table: &TlvTable) -> Result<Self, ParseError> {
        parse_flow(text, names, table).map_err(|error| error.locate(text))
    }
}

fn parse_flow(text: &str, names: &Names, table: &TlvTable) -> Result<Flow, ParseError> {
    let mut parser = MatchParser::default();
    for item @ KeyValue { key, value } in KeyValues::new(text) {
        let flow = &mut parser.dense.value.key;
        let number = |largest| parse_ranged::<u16>(value, key, 0, largest);
        match key {
            "vlan_tci1" => flow.set_inner_vlan_tci(number(u16::MAX)?),
            "dl_vlan1" => flow.set_inner_vlan_tci(flow.inner_vlan_tci() | 0x1000 | number(0xfff)?),
            "dl_vlan_pcp1" => flow.set_inner_vlan_tci(flow.inner_vlan_tci() | 0x1000 | number(7)? << 13),
            "mpls_lse1" => flow.set_mpls1(parse_ranged(value, key, 0, u32::MAX)?),
            "mpls_lse2" => flow.set_mpls2(parse_ranged(value, key, 0, u32::MAX)?),
            "tun_flags" if value.split('|').all(|word| TUNNEL_FLAGS.contains(&word)) => {
                let bits = (0..).zip(TUNNEL_FLAGS).filter(|(_, flag)| value.split('|').any(|word| word == **flag));
                flow.set_tunnel_flags(bits.map(|(bit, _)| 1 << bit).sum());
            }
            _ if value.contains('/') && !value.starts_with('"') => {
                return Err(ParseError::at(value, format!("{key} has a mask")).suggest("a packet has exact values"));
            }
            _ => parser.add(item, names, &[])?,
        }
    }
    parser.check(false)?;
    let mut dense = parser.dense;
    if dense.bind(table).is_err() {
        return Err(ParseError::at(text, "a tun_metadata field is not mapped, or its value is too long")
            .suggest("see dump-tlv-map"));
    }
    let (in_port, ether_type) = (dense.has(Field::InPort), dense.layers().ether_type);
    let mut flow = dense.value;
    flow.key.set_eth_type(ether_type);
    // Writing the tag as an action would gives it its type.
    flow.set(Field::VlanTci, flow.get(Field::VlanTci));
    if flow.key.inner_vlan_tci() != 0 {
        flow.key.set_inner_vlan_tpid(ether::VLAN);
    }
    if !in_port {
        flow.set_in_port(PortNo::NONE);
    }
    flow.set_actset_output(PortNo::UNSET);
    let options = table.options(&flow);
    flow.key.set_tunnel_options(&options);
    Ok(flow)
}
