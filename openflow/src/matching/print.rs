//! Matches and flows as text, in the order and notation of `ovs-ofctl`.

use std::fmt;

use packet::KeyField;
use packet::protocol::{VLAN_PRESENT, packet_type};

use super::parse::SHORTHANDS;
use super::{DenseMatch, Match};
use crate::Field::*;
use crate::field::Layers;
use crate::field::value::{TUNNEL_FLAGS, push_flags};
use crate::text::{Color, push_decimal, push_hex, push_hex_digits};
use crate::{Field, Flow, FlowMod, Prerequisite, Style, TlvTable};

impl Match {
    /// Appends `priority=5,tcp,tp_dst=80`, or nothing for a match on everything. The default priority is not shown.
    pub fn print(&self, out: &mut String, style: Style<'_>, priority: Option<u16>) {
        self.expand().print(out, style, priority);
    }
}

impl fmt::Display for Match {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        self.print(&mut text, Style::default(), None);
        formatter.write_str(&text)
    }
}

impl Flow {
    /// As `ofproto/trace` shows a flow. An input port of 0 is left out.
    pub fn print(&self, out: &mut String, style: Style<'_>, table: &TlvTable) {
        DenseMatch::of_packet(self, table).print(out, style, None);
    }
}

impl DenseMatch {
    /// See [`Match::print`].
    pub fn print(&self, out: &mut String, style: Style<'_>, priority: Option<u16>) {
        let mut printer = Printer { dense: self, layers: self.layers(), start: out.len(), out, style };
        if let Some(priority) = priority.filter(|&priority| priority != FlowMod::DEFAULT_PRIORITY) {
            style.paint(printer.out, Color::Special, "priority=");
            push_decimal(printer.out, priority);
        }
        printer.state();
        let (type_shown, protocol_shown) = printer.shorthand();
        printer.pipeline();
        printer.ethernet(type_shown);
        printer.network(protocol_shown);
        printer.transport();
    }
}

/// The notations of a match, which are not always those of `set_field`.
#[derive(Clone, Copy)]
enum Notation {
    /// The field's own.
    Own,
    /// `0x5`, `0/0x3`.
    Hex,
    /// With `0x` and at least so many digits.
    Digits(u32),
    /// Decimal if exact, and otherwise as `Digits`.
    Number(u32),
}

struct Printer<'a> {
    dense: &'a DenseMatch,
    layers: Layers,
    out: &'a mut String,
    start: usize,
    style: Style<'a>,
}

impl Printer<'_> {
    fn separate(&mut self) -> &mut String {
        if self.out.len() > self.start {
            self.out.push(',');
        }
        self.out
    }

    fn key(&mut self, name: &str) -> &mut String {
        let style = self.style;
        style.key(self.separate(), name);
        self.out
    }

    fn fields(&mut self, fields: impl IntoIterator<Item = Field>, notation: Notation) {
        for field in fields {
            if self.dense.mask.load(field) != 0 {
                self.field(field.name(), field, notation);
            }
        }
    }

    #[inline]
    fn field(&mut self, name: &str, field: Field, notation: Notation) {
        let mask = self.dense.mask.load(field);
        if mask != 0 {
            self.key(name);
            self.value(field, (mask != field.spec().place.bits).then_some(mask), notation);
        }
    }

    /// OVS shows these without colour, and without their masks.
    fn plain(&mut self, name: &str, field: Field, notation: Notation) {
        if self.dense.mask.load(field) != 0 {
            self.separate().extend([name, "="]);
            self.value(field, None, notation);
        }
    }

    fn value(&mut self, field: Field, mask: Option<u128>, notation: Notation) {
        let value = self.dense.value.get(field);
        match notation {
            Notation::Own => field.print_value(self.out, value, mask.unwrap_or(u128::MAX), self.style),
            _ => push_number(self.out, value, mask, notation),
        }
    }

    fn state(&mut self) {
        self.fields([PktMark, RecircId, DpHash], Notation::Hex);
        if self.dense.has(ConjId) {
            let style = self.style;
            style.paint(self.separate(), Color::Param, "conj_id");
            self.out.push('=');
            self.value(ConjId, None, Notation::Own);
        }
        self.fields([SkbPriority, ActsetOutput], Notation::Own);
        if self.dense.has_connection() {
            self.connection();
        }
    }

    fn connection(&mut self) {
        self.fields([CtState], Notation::Own);
        self.fields([CtZone], Notation::Number(1));
        self.fields([CtMark, CtLabel, CtNwSrc, CtNwDst, CtIpv6Src, CtIpv6Dst, CtNwProto], Notation::Own);
        if self.dense.has(CtNwProto) {
            self.fields([CtTpSrc, CtTpDst], Notation::Number(1));
        }
    }

    /// The packet type, and a word such as `tcp`. Returns whether the word stands for the Ethernet type, and whether
    /// for the IP protocol.
    fn shorthand(&mut self) -> (bool, bool) {
        if self.layers.packet_type != packet_type::ETHERNET {
            self.plain("packet_type", PacketType, Notation::Own);
        } else if self.dense.has(PacketType) && self.dense.has(RecircId) {
            // Only a megaflow matches the recirculation ID, and there the packet type is not taken for granted.
            self.separate().push_str("eth");
        }
        if !self.dense.has(EthType) {
            return (false, false);
        }
        let protocol = self.dense.has(NwProto).then_some(self.layers.ip_protocol);
        let find = |protocol| SHORTHANDS.iter().find(|entry| (entry.1, entry.2) == (self.layers.ether_type, protocol));
        let Some(&(word, _, protocol)) = find(protocol).or_else(|| find(None)) else { return (false, false) };
        let style = self.style;
        style.paint(self.separate(), Color::Value, word);
        (true, protocol.is_some())
    }

    fn pipeline(&mut self) {
        if self.dense.has_registers() {
            self.fields(Reg0.through(Reg15), Notation::Hex);
        }
        if self.dense.has_tunnel() {
            self.tunnel();
        }
        self.fields([Metadata, InPort], Notation::Own);
    }

    fn tunnel(&mut self) {
        self.fields([TunId, TunSrc, TunDst, TunIpv6Src, TunIpv6Dst], Notation::Own);
        self.fields([TunGbpId], Notation::Number(1));
        self.plain("tun_gbp_flags", TunGbpFlags, Notation::Hex);
        self.plain("tun_tos", TunTos, Notation::Own);
        self.plain("tun_ttl", TunTtl, Notation::Own);
        self.plain("tun_erspan_ver", TunErspanVer, Notation::Own);
        match self.dense.value.load(TunErspanVer) {
            1 => self.plain("tun_erspan_idx", TunErspanIdx, Notation::Hex),
            2 => {
                self.plain("tun_erspan_dir", TunErspanDir, Notation::Own);
                self.plain("tun_erspan_hwid", TunErspanHwid, Notation::Hex);
            }
            _ => {}
        }
        self.plain("gtpu_flags", TunGtpuFlags, Notation::Hex);
        self.plain("gtpu_msgtype", TunGtpuMsgtype, Notation::Own);
        let (flags, mask) = (self.dense.value.key.tunnel_flags(), self.dense.mask.key.tunnel_flags());
        if mask != 0 {
            push_flags(self.key("tun_flags"), TUNNEL_FLAGS, flags.into(), mask.into());
        }
        for option in self.dense.options() {
            self.separate().push_str(option.field.name());
            if !option.is_presence_only() {
                self.out.push('=');
                option.print_value(self.out);
            }
        }
    }

    fn ethernet(&mut self, type_shown: bool) {
        self.vlan(KeyField::VlanTci, ["dl_vlan", "dl_vlan_pcp", "vlan_tci"]);
        self.vlan(KeyField::InnerVlanTci, ["dl_vlan1", "dl_vlan_pcp1", "vlan_tci1"]);
        self.field("dl_src", EthSrc, Notation::Own);
        self.field("dl_dst", EthDst, Notation::Own);
        if !type_shown && self.layers.packet_type == packet_type::ETHERNET {
            self.field("dl_type", EthType, Notation::Digits(4));
        }
    }

    fn vlan(&mut self, tag: KeyField, [id_name, priority_name, tci_name]: [&str; 3]) {
        let (tci, mask) = (self.dense.value.key.get(tag), self.dense.mask.key.get(tag));
        if tci & u128::from(VLAN_PRESENT) != 0 && matches!(mask, 0x1fff | 0xf000 | 0xffff) {
            if mask & 0xfff != 0 {
                push_decimal(self.key(id_name), (tci & 0xfff) as u16);
            }
            if mask >> 13 != 0 {
                push_decimal(self.key(priority_name), (tci >> 13 & 7) as u8);
            }
        } else if mask != 0 {
            push_number(self.key(tci_name), tci, (mask != 0xffff).then_some(mask), Notation::Digits(4));
        }
    }

    fn network(&mut self, protocol_shown: bool) {
        let arp = self.layers.satisfy(Prerequisite::Arp);
        if self.layers.satisfy(Prerequisite::Ipv6) {
            self.fields([Ipv6Src, Ipv6Dst], Notation::Own);
            self.fields([Ipv6Label], Notation::Digits(5));
            self.fields([Ipv6Exthdr], Notation::Own);
        } else if arp {
            self.fields([ArpSpa, ArpTpa, ArpOp, ArpSha, ArpTha], Notation::Own);
        } else if self.layers.satisfy(Prerequisite::Nsh) {
            self.fields([NshFlags, NshTtl, NshMdtype, NshNp], Notation::Number(2));
            self.fields([NshSpi], Notation::Digits(1));
            self.fields([NshSi], Notation::Number(2));
            if self.dense.value.load(NshMdtype) == 1 {
                self.fields(NshC1.through(NshC4), Notation::Digits(1));
            }
        } else {
            self.field("nw_src", IpSrc, Notation::Own);
            self.field("nw_dst", IpDst, Notation::Own);
        }
        if !arp && !protocol_shown {
            self.fields([NwProto], Notation::Own);
        }
        self.fields([NwTos, NwEcn, NwTtl, MplsLabel, MplsTc, MplsTtl, MplsBos, PbbIsid, PbbUca], Notation::Own);
        for (name, label) in [("mpls_lse1", KeyField::Mpls1), ("mpls_lse2", KeyField::Mpls2)] {
            let (value, mask) = (self.dense.value.key.get(label), self.dense.mask.key.get(label));
            if mask != 0 {
                push_number(self.key(name), value, (mask != label.all_ones()).then_some(mask), Notation::Number(8));
            }
        }
        self.field("nw_frag", IpFrag, Notation::Own);
    }

    fn transport(&mut self) {
        let icmpv6 = self.layers.satisfy(Prerequisite::Icmpv6);
        if icmpv6 || self.layers.satisfy(Prerequisite::Icmpv4) {
            for (field, whole) in [(IcmpType, TcpSrc), (IcmpCode, TcpDst)] {
                // OpenFlow 1.0 has room for values that no packet has.
                let is_wide = self.dense.value.load(whole) > 0xff;
                self.field(field.name(), if is_wide { whole } else { field }, Notation::Number(1));
            }
        } else {
            self.field("tp_src", TcpSrc, Notation::Number(1));
            self.field("tp_dst", TcpDst, Notation::Number(1));
        }
        if icmpv6 {
            self.fields([NdTarget, NdSll, NdTll, NdReserved, NdOptionsType], Notation::Own);
        }
        self.fields([TcpFlags], Notation::Own);
    }
}

fn push_number(out: &mut String, value: u128, mask: Option<u128>, notation: Notation) {
    for (separator, number) in [("", Some(value)), ("/", mask)] {
        let Some(number) = number else { break };
        out.push_str(separator);
        match (notation, u64::try_from(number)) {
            (Notation::Number(_), Ok(number)) if mask.is_none() => push_decimal(out, number),
            (Notation::Number(digits) | Notation::Digits(digits), _) => {
                out.push_str("0x");
                push_hex_digits(out, number, digits);
            }
            _ => push_hex(out, number),
        }
    }
}
