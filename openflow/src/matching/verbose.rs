//! A match as the wire has it, which `ofctl -mmm` shows for OpenFlow 1.0 flow mods.

use packet::protocol::ip_protocol;

use super::Match;
use super::parse::SHORTHANDS;
use crate::Field::*;
use crate::field::OxmEntry;
use crate::text::{push_hex_bytes, push_hex_digits};
use crate::{Prerequisite, Reader, Style, Version, Writer};

impl Match {
    /// Such as `NXM_OF_ETH_TYPE(0800), NXM_NX_REG0_W(00000001/00000001)`.
    pub(crate) fn print_nxm(&self, out: &mut String) {
        let mut writer = Writer::new();
        self.encode_entries(&mut writer, Version::Of10);
        let mut reader = Reader::new(writer.as_slice());
        if reader.is_empty() {
            out.push_str("<any>");
        }
        while let Ok(entry) = OxmEntry::decode(&mut reader) {
            out.push_str(&entry.header.name().unwrap_or_default());
            out.push_str(if entry.header.masked { "_W(" } else { "(" });
            push_hex_bytes(out, entry.value, "");
            if entry.header.masked {
                out.push('/');
                push_hex_bytes(out, entry.mask, "");
            }
            out.push_str(if reader.is_empty() { ")" } else { "), " });
        }
    }

    /// Every field of OpenFlow 1.0's match, with `*` for the wildcarded ones.
    pub(crate) fn print_of10(&self, out: &mut String, style: Style<'_>) {
        let layers = self.layers();
        let protocol = (self.get(NwProto).1 != 0).then_some(layers.ip_protocol);
        let find = |protocol| SHORTHANDS.iter().find(|entry| (entry.1, entry.2) == (layers.ether_type, protocol));
        let shorthand = find(protocol).or_else(|| find(None)).filter(|_| !layers.satisfy(Prerequisite::Ipv6));
        let ports =
            if layers.ip_protocol == ip_protocol::ICMP { ["icmp_type", "icmp_code"] } else { ["tp_src", "tp_dst"] };
        let protocol_name = if layers.satisfy(Prerequisite::Arp) { "arp_op" } else { "nw_proto" };
        let fields = [
            ("in_port", InPort),
            ("dl_vlan", DlVlan),
            ("dl_vlan_pcp", DlVlanPcp),
            ("dl_src", EthSrc),
            ("dl_dst", EthDst),
            ("dl_type", EthType),
            ("nw_src", IpSrc),
            ("nw_dst", IpDst),
            (protocol_name, NwProto),
            ("nw_tos", NwTos),
            (ports[0], TcpSrc),
            (ports[1], TcpDst),
        ];
        out.extend(shorthand.into_iter().flat_map(|entry| [entry.0, ","]));
        for (name, field) in fields {
            if shorthand.is_some_and(|entry| field == EthType || field == NwProto && entry.2.is_some()) {
                continue;
            }
            out.extend([name, "="]);
            match self.get(field) {
                (_, 0) => out.push('*'),
                _ if field == DlVlan && layers.vlans == 0 => out.push_str("65535"),
                (value, _) if field == EthType => {
                    out.push_str("0x");
                    push_hex_digits(out, value, 4);
                }
                (value, mask) => {
                    field.print_value(out, value, if field.is_maskable() { mask } else { u128::MAX }, style)
                }
            }
            out.push(',');
        }
        out.pop();
    }
}
