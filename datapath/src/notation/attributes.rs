//! The table that maps the notation's names to the key's fields. It drives printing and parsing, of keys and of `set`.

use packet::KeyField::{self, *};
use packet::protocol::{ether_type, fragment, ip_protocol, mpls};
use packet::{FlowKey, is_neighbor_discovery};

use super::term::Term;
use super::value::Style::{self, Decimal, EtherType, Flags, Fragment, Hex, Ipv4, Ipv6, Mac};

/// One value in an attribute: a field, or adjacent bits of one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Part {
    /// Empty for an attribute's only value.
    pub name: &'static str,
    pub field: KeyField,
    pub bits: u128,
    pub style: Style,
}

const fn part(name: &'static str, field: KeyField, style: Style) -> Part {
    Part { name, field, bits: field.all_ones(), style }
}

const fn bits(name: &'static str, field: KeyField, bits: u32, style: Style) -> Part {
    Part { name, field, bits: bits as u128, style }
}

impl Part {
    fn shift(&self) -> u32 {
        self.bits.trailing_zeros()
    }

    pub(super) fn get(&self, key: &FlowKey) -> u128 {
        (key.get(self.field) & self.bits) >> self.shift()
    }

    pub(super) fn format(&self, key: &FlowKey, mask: Option<&FlowKey>) -> String {
        let all = self.bits >> self.shift();
        let value = self.style.format(self.get(key), mask.map_or(all, |mask| self.get(mask)), all);
        match (self.name, self.style) {
            ("", _) => value,
            (name, Flags(_)) => format!("{name}({value})"),
            (name, _) => format!("{name}={value}"),
        }
    }

    /// The value and the mask, in their place within the field.
    pub(super) fn parse(&self, text: &str) -> Result<(u128, u128), String> {
        let (value, mask) = self.style.parse(text, self.bits >> self.shift())?;
        Ok((value << self.shift(), mask << self.shift()))
    }
}

#[derive(Debug)]
pub(super) struct Attribute {
    pub name: &'static str,
    /// Whether a packet with this key has it.
    pub applies: fn(&FlowKey) -> bool,
    pub parts: &'static [Part],
}

impl Attribute {
    /// The part that `argument` of `term` names.
    pub(super) fn part(&self, term: Term<'_>, argument: &str) -> Result<&Part, String> {
        let names = || self.parts.iter().map(|part| part.name).collect::<Vec<_>>();
        self.parts.iter().find(|part| part.name == argument).ok_or_else(|| term.unknown(argument, &names()))
    }

    /// The field, value and mask of each argument of `term`.
    pub(super) fn parse(&self, term: Term<'_>) -> Result<Vec<(KeyField, u128, u128)>, String> {
        let read = |part: &Part, text| {
            part.parse(text)
                .map(|(value, mask)| (part.field, value, mask))
                .map_err(|reason| format!("{}: {reason}", self.name))
        };
        match self.parts {
            [only] if only.name.is_empty() => Ok(vec![read(only, term.body()?)?]),
            _ => term
                .arguments()?
                .into_iter()
                .map(|argument| read(self.part(term, argument.name)?, argument.body()?))
                .collect(),
        }
    }
}

const fn attribute(name: &'static str, applies: fn(&FlowKey) -> bool, parts: &'static [Part]) -> Attribute {
    Attribute { name, applies, parts }
}

fn always(_: &FlowKey) -> bool {
    true
}

fn carries(key: &FlowKey, protocol: u8) -> bool {
    ether_type::is_ip(key.eth_type()) && key.ip_protocol() == protocol && key.ip_fragment() & fragment::LATER == 0
}

const TCP_FLAGS: &[&str] = &["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns"];
const CT_STATES: &[&str] = &["new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"];
const TUNNEL_FLAGS: &[&str] = &["oam", "df", "csum", "key"];
const PORTS: &[Part] = &[part("src", L4Src, Decimal), part("dst", L4Dst, Decimal)];
const ICMP: &[Part] = &[bits("type", L4Src, 0xff, Decimal), bits("code", L4Dst, 0xff, Decimal)];

const fn label(field: KeyField) -> [Part; 4] {
    [
        bits("label", field, mpls::LABEL, Decimal),
        bits("tc", field, mpls::TRAFFIC_CLASS, Decimal),
        bits("ttl", field, mpls::TTL, Decimal),
        bits("bos", field, mpls::BOTTOM, Decimal),
    ]
}

const fn tag(field: KeyField) -> [Part; 2] {
    [bits("vid", field, 0x0fff, Decimal), bits("pcp", field, 0xe000, Decimal)]
}

const fn tuple(source: KeyField, destination: KeyField, style: Style) -> [Part; 5] {
    [
        part("src", source, style),
        part("dst", destination, style),
        part("proto", CtProtocol, Decimal),
        part("tp_src", CtL4Src, Decimal),
        part("tp_dst", CtL4Dst, Decimal),
    ]
}

pub(super) static TUNNEL: Attribute = attribute(
    "tunnel",
    |key| key.words[FlowKey::TUNNEL_WORDS].iter().any(|&word| word != 0),
    &[
        part("tun_id", TunnelId, Hex),
        part("src", TunnelIpv4Src, Ipv4),
        part("dst", TunnelIpv4Dst, Ipv4),
        part("ipv6_src", TunnelIpv6Src, Ipv6),
        part("ipv6_dst", TunnelIpv6Dst, Ipv6),
        part("tos", TunnelTos, Hex),
        part("ttl", TunnelTtl, Decimal),
        part("flags", TunnelFlags, Flags(TUNNEL_FLAGS)),
    ],
);

/// VXLAN's group policy, as in `tunnel(vxlan(gbp(id=1,flags=0)))`.
pub(super) static GROUP_POLICY: Attribute = attribute(
    "gbp",
    |key| key.tunnel_gbp_id() != 0 || key.tunnel_gbp_flags() != 0,
    &[part("id", TunnelGbpId, Decimal), part("flags", TunnelGbpFlags, Hex)],
);

/// What stands inside `tunnel(...)` for ERSPAN's two versions and for GTP-U.
pub(super) static TUNNEL_HEADERS: [Attribute; 3] = [
    attribute(
        "erspan",
        |key| key.tunnel_erspan_version() == 1,
        &[part("ver", TunnelErspanVersion, Decimal), bits("idx", TunnelErspanIndex, 0xf_ffff, Hex)],
    ),
    attribute(
        "erspan",
        |key| key.tunnel_erspan_version() == 2,
        &[
            part("ver", TunnelErspanVersion, Decimal),
            part("dir", TunnelErspanDirection, Decimal),
            part("hwid", TunnelErspanHardwareId, Hex),
        ],
    ),
    attribute(
        "gtpu",
        |key| key.tunnel_gtpu_flags() != 0 || key.tunnel_gtpu_type() != 0,
        &[part("flags", TunnelGtpuFlags, Hex), part("msgtype", TunnelGtpuType, Decimal)],
    ),
];

/// What comes before `in_port`, in order.
pub(super) static METADATA: &[Attribute] = &[
    attribute("skb_priority", always, &[part("", Priority, Hex)]),
    attribute("skb_mark", always, &[part("", PacketMark, Hex)]),
    attribute("ct_state", always, &[part("", CtState, Flags(CT_STATES))]),
    attribute("ct_zone", always, &[part("", CtZone, Hex)]),
    attribute("ct_mark", always, &[part("", CtMark, Hex)]),
    attribute("ct_label", always, &[part("", CtLabel, Hex)]),
    attribute(
        "ct_tuple4",
        |key| key.ct_protocol() != 0 && key.eth_type() == ether_type::IPV4,
        &tuple(CtIpv4Src, CtIpv4Dst, Ipv4),
    ),
    attribute(
        "ct_tuple6",
        |key| key.ct_protocol() != 0 && key.eth_type() == ether_type::IPV6,
        &tuple(CtIpv6Src, CtIpv6Dst, Ipv6),
    ),
    attribute("recirc_id", always, &[part("", RecircId, Hex)]),
    attribute("dp_hash", always, &[part("", DpHash, Hex)]),
];

/// What follows `in_port`, up to the tags.
pub(super) static LINK: &[Attribute] = &[
    attribute(
        "packet_type",
        always,
        &[bits("ns", PacketType, 0xffff_0000, Decimal), bits("id", PacketType, 0xffff, Hex)],
    ),
    attribute("eth", |key| key.packet_type() == 0, &[part("src", EthSrc, Mac), part("dst", EthDst, Mac)]),
];

/// For each tag, its type and its contents.
pub(super) static TAGS: [[Attribute; 2]; 2] = [
    [
        attribute("eth_type", always, &[part("", VlanTpid, EtherType)]),
        attribute("vlan", |key| key.vlan_tci() != 0, &tag(VlanTci)),
    ],
    [
        attribute("eth_type", always, &[part("", InnerVlanTpid, EtherType)]),
        attribute("vlan", |key| key.inner_vlan_tci() != 0, &tag(InnerVlanTci)),
    ],
];

/// What follows the tags, in order.
pub(super) static PAYLOAD: &[Attribute] = &[
    attribute("eth_type", always, &[part("", EthType, EtherType)]),
    attribute(
        "ipv4",
        |key| key.eth_type() == ether_type::IPV4,
        &[
            part("src", Ipv4Src, Ipv4),
            part("dst", Ipv4Dst, Ipv4),
            part("proto", IpProtocol, Decimal),
            part("tos", IpTos, Hex),
            part("ttl", IpTtl, Decimal),
            bits("frag", IpFragment, 3, Fragment),
        ],
    ),
    attribute(
        "ipv6",
        |key| key.eth_type() == ether_type::IPV6,
        &[
            part("src", Ipv6Src, Ipv6),
            part("dst", Ipv6Dst, Ipv6),
            bits("label", Ipv6Label, 0xf_ffff, Hex),
            part("proto", IpProtocol, Decimal),
            part("tclass", IpTos, Hex),
            part("hlimit", IpTtl, Decimal),
            bits("frag", IpFragment, 3, Fragment),
        ],
    ),
    attribute("ipv6_exthdr", |key| key.ipv6_extension_headers() != 0, &[part("", Ipv6ExtensionHeaders, Hex)]),
    attribute(
        "arp",
        |key| matches!(key.eth_type(), ether_type::ARP | ether_type::RARP),
        &[
            part("sip", Ipv4Src, Ipv4),
            part("tip", Ipv4Dst, Ipv4),
            part("op", IpProtocol, Decimal),
            part("sha", ArpSha, Mac),
            part("tha", ArpTha, Mac),
        ],
    ),
    attribute("mpls", |key| ether_type::is_mpls(key.eth_type()), &label(Mpls0)),
    attribute("mpls1", |key| key.mpls1() != 0, &label(Mpls1)),
    attribute("mpls2", |key| key.mpls2() != 0, &label(Mpls2)),
    attribute(
        "pbb",
        |key| key.eth_type() == ether_type::PBB,
        &[part("isid", PbbIsid, Decimal), part("uca", PbbUca, Decimal)],
    ),
    attribute(
        "nsh",
        |key| key.eth_type() == ether_type::NSH,
        &[
            part("flags", NshFlags, Decimal),
            part("ttl", NshTtl, Decimal),
            part("mdtype", NshMdType, Decimal),
            part("np", NshNextProtocol, Decimal),
            part("spi", NshSpi, Hex),
            part("si", NshSi, Decimal),
            part("c1", NshC1, Hex),
            part("c2", NshC2, Hex),
            part("c3", NshC3, Hex),
            part("c4", NshC4, Hex),
        ],
    ),
    attribute("tcp", |key| carries(key, ip_protocol::TCP), PORTS),
    attribute("tcp_flags", |key| carries(key, ip_protocol::TCP), &[bits("", TcpFlags, 0xfff, Flags(TCP_FLAGS))]),
    attribute("udp", |key| carries(key, ip_protocol::UDP), PORTS),
    attribute("sctp", |key| carries(key, ip_protocol::SCTP), PORTS),
    attribute("icmp", |key| carries(key, ip_protocol::ICMP), ICMP),
    attribute("igmp", |key| carries(key, ip_protocol::IGMP), ICMP),
    attribute("icmpv6", |key| carries(key, ip_protocol::ICMPV6), ICMP),
    attribute(
        "nd",
        is_neighbor_discovery,
        &[part("target", NdTarget, Ipv6), part("sll", ArpSha, Mac), part("tll", ArpTha, Mac)],
    ),
    attribute(
        "nd_ext",
        is_neighbor_discovery,
        &[part("nd_reserved", NdReserved, Hex), part("nd_options_type", NdOptionsType, Decimal)],
    ),
];

/// Every attribute. Of two with one name, the one that the name means at the outer level comes first.
pub(super) fn all() -> impl Iterator<Item = &'static Attribute> + Clone {
    METADATA.iter().chain(LINK).chain(PAYLOAD).chain(TAGS.as_flattened()).chain([&TUNNEL])
}

pub(super) fn named(name: &str) -> Result<&'static Attribute, String> {
    all().find(|attribute| attribute.name == name).ok_or_else(|| format!("syntax error at {name}"))
}
