//! The flow key: what the datapath knows about a packet, as 64-bit words. A mask has the same shape.
//!
//! A field is a number at a fixed shift within one word, or two whole words with the high half first. Words are in
//! order of use: four hold all that most rules examine, eight fill the first cache line, and the rest are touched
//! only for packets that have them.

// Accessors narrow a field to the type that the table declares for it, which always holds its bits.
#![allow(clippy::cast_possible_truncation)]

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::{BitAnd, BitOrAssign, Range};

use crate::MacAddr;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct FlowKey {
    pub words: [u64; FlowKey::WORDS],
}

trait FieldValue {
    fn from_bits(bits: u128) -> Self;
    fn to_bits(self) -> u128;
}

macro_rules! field_values {
    ($($type:ty: $from:expr, $to:expr;)*) => {$(
        impl FieldValue for $type {
            #[inline(always)]
            fn from_bits(bits: u128) -> Self {
                $from(bits)
            }

            #[inline(always)]
            fn to_bits(self) -> u128 {
                u128::from($to(self))
            }
        }
    )*};
}

field_values! {
    u8: |bits| bits as u8, std::convert::identity;
    u16: |bits| bits as u16, std::convert::identity;
    u32: |bits| bits as u32, std::convert::identity;
    u64: |bits| bits as u64, std::convert::identity;
    u128: std::convert::identity, std::convert::identity;
    MacAddr: |bits| MacAddr::from_u64(bits as u64), MacAddr::to_u64;
    Ipv4Addr: |bits| Ipv4Addr::from_bits(bits as u32), Ipv4Addr::to_bits;
    Ipv6Addr: Ipv6Addr::from_bits, Ipv6Addr::to_bits;
}

macro_rules! key_fields {
    ($($(#[$doc:meta])* $name:ident $get:ident $set:ident: $type:ty = $word:literal, $shift:literal, $bits:literal;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum KeyField {
            $($(#[$doc])* $name,)*
        }

        impl KeyField {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            /// The word that holds the field, or its high half.
            #[inline(always)]
            pub const fn word(self) -> usize {
                match self { $(Self::$name => $word,)* }
            }

            /// The position of the field's lowest bit within its word.
            #[inline(always)]
            pub const fn shift(self) -> u32 {
                match self { $(Self::$name => $shift,)* }
            }

            #[inline(always)]
            pub const fn bits(self) -> u32 {
                match self { $(Self::$name => $bits,)* }
            }
        }

        impl FlowKey {
            $(
                $(#[$doc])*
                #[inline(always)]
                pub fn $get(&self) -> $type {
                    FieldValue::from_bits(self.get(KeyField::$name))
                }

                #[inline(always)]
                pub fn $set(&mut self, value: $type) {
                    self.set(KeyField::$name, FieldValue::to_bits(value));
                }
            )*
        }
    };
}

// Field, getter, setter: type = word, shift, bits.
key_fields! {
    EthDst eth_dst set_eth_dst: MacAddr = 0, 16, 48;
    /// The type after the parsed VLAN tags. For a packet without an Ethernet header, the type in its packet type.
    EthType eth_type set_eth_type: u16 = 0, 0, 16;
    EthSrc eth_src set_eth_src: MacAddr = 1, 16, 48;
    /// The outer tag with [`VLAN_PRESENT`](crate::protocol::VLAN_PRESENT) set, or zero.
    VlanTci vlan_tci set_vlan_tci: u16 = 1, 0, 16;
    /// Also ARP's sender protocol address.
    Ipv4Src ipv4_src set_ipv4_src: Ipv4Addr = 2, 32, 32;
    /// Also ARP's target protocol address.
    Ipv4Dst ipv4_dst set_ipv4_dst: Ipv4Addr = 2, 0, 32;
    /// Also the ICMP or IGMP type.
    L4Src l4_src set_l4_src: u16 = 3, 48, 16;
    /// Also the ICMP or IGMP code.
    L4Dst l4_dst set_l4_dst: u16 = 3, 32, 16;
    IpTos ip_tos set_ip_tos: u8 = 3, 24, 8;
    IpFragment ip_fragment set_ip_fragment: u8 = 3, 16, 8;
    IpTtl ip_ttl set_ip_ttl: u8 = 3, 8, 8;
    /// Also ARP's opcode.
    IpProtocol ip_protocol set_ip_protocol: u8 = 3, 0, 8;
    PacketType packet_type set_packet_type: u32 = 4, 32, 32;
    VlanTpid vlan_tpid set_vlan_tpid: u16 = 4, 16, 16;
    TcpFlags tcp_flags set_tcp_flags: u16 = 4, 0, 16;
    /// The datapath's port, not OpenFlow's.
    InPort in_port set_in_port: u32 = 5, 32, 32;
    RecircId recirc_id set_recirc_id: u32 = 5, 0, 32;
    CtMark ct_mark set_ct_mark: u32 = 6, 32, 32;
    CtZone ct_zone set_ct_zone: u16 = 6, 16, 16;
    CtState ct_state set_ct_state: u8 = 6, 0, 8;
    DpHash dp_hash set_dp_hash: u32 = 7, 32, 32;
    PacketMark packet_mark set_packet_mark: u32 = 7, 0, 32;

    Ipv6Src ipv6_src set_ipv6_src: Ipv6Addr = 8, 0, 128;
    Ipv6Dst ipv6_dst set_ipv6_dst: Ipv6Addr = 10, 0, 128;
    Ipv6Label ipv6_label set_ipv6_label: u32 = 12, 32, 32;
    Ipv6ExtensionHeaders ipv6_extension_headers set_ipv6_extension_headers: u16 = 12, 16, 16;
    NdOptionsType nd_options_type set_nd_options_type: u8 = 12, 0, 8;
    InnerVlanTpid inner_vlan_tpid set_inner_vlan_tpid: u16 = 13, 48, 16;
    InnerVlanTci inner_vlan_tci set_inner_vlan_tci: u16 = 13, 32, 16;
    /// The outermost label stack entry.
    Mpls0 mpls0 set_mpls0: u32 = 13, 0, 32;
    Mpls1 mpls1 set_mpls1: u32 = 14, 32, 32;
    Mpls2 mpls2 set_mpls2: u32 = 14, 0, 32;
    NdReserved nd_reserved set_nd_reserved: u32 = 15, 32, 32;
    /// The I-TAG's priority, DEI and reserved bits are left out.
    PbbUca pbb_uca set_pbb_uca: u8 = 15, 24, 8;
    PbbIsid pbb_isid set_pbb_isid: u32 = 15, 0, 24;
    NdTarget nd_target set_nd_target: Ipv6Addr = 16, 0, 128;
    /// Also neighbor discovery's source link-layer address.
    ArpSha arp_sha set_arp_sha: MacAddr = 18, 16, 48;
    /// Also neighbor discovery's target link-layer address.
    ArpTha arp_tha set_arp_tha: MacAddr = 19, 16, 48;
    NshFlags nsh_flags set_nsh_flags: u8 = 20, 56, 8;
    NshTtl nsh_ttl set_nsh_ttl: u8 = 20, 48, 8;
    NshMdType nsh_md_type set_nsh_md_type: u8 = 20, 40, 8;
    NshNextProtocol nsh_next_protocol set_nsh_next_protocol: u8 = 20, 32, 8;
    NshSpi nsh_spi set_nsh_spi: u32 = 20, 8, 24;
    NshSi nsh_si set_nsh_si: u8 = 20, 0, 8;
    NshC1 nsh_c1 set_nsh_c1: u32 = 21, 32, 32;
    NshC2 nsh_c2 set_nsh_c2: u32 = 21, 0, 32;
    NshC3 nsh_c3 set_nsh_c3: u32 = 22, 32, 32;
    NshC4 nsh_c4 set_nsh_c4: u32 = 22, 0, 32;

    /// The queue that output uses.
    Priority priority set_priority: u32 = 23, 0, 32;

    CtIpv4Src ct_ipv4_src set_ct_ipv4_src: Ipv4Addr = 24, 32, 32;
    CtIpv4Dst ct_ipv4_dst set_ct_ipv4_dst: Ipv4Addr = 24, 0, 32;
    CtL4Src ct_l4_src set_ct_l4_src: u16 = 25, 48, 16;
    CtL4Dst ct_l4_dst set_ct_l4_dst: u16 = 25, 32, 16;
    CtProtocol ct_protocol set_ct_protocol: u8 = 25, 0, 8;
    CtLabel ct_label set_ct_label: u128 = 26, 0, 128;
    CtIpv6Src ct_ipv6_src set_ct_ipv6_src: Ipv6Addr = 28, 0, 128;
    CtIpv6Dst ct_ipv6_dst set_ct_ipv6_dst: Ipv6Addr = 30, 0, 128;

    TunnelId tunnel_id set_tunnel_id: u64 = 32, 0, 64;
    TunnelIpv4Src tunnel_ipv4_src set_tunnel_ipv4_src: Ipv4Addr = 33, 32, 32;
    TunnelIpv4Dst tunnel_ipv4_dst set_tunnel_ipv4_dst: Ipv4Addr = 33, 0, 32;
    TunnelFlags tunnel_flags set_tunnel_flags: u16 = 34, 48, 16;
    TunnelTos tunnel_tos set_tunnel_tos: u8 = 34, 40, 8;
    TunnelTtl tunnel_ttl set_tunnel_ttl: u8 = 34, 32, 8;
    TunnelGbpId tunnel_gbp_id set_tunnel_gbp_id: u16 = 34, 16, 16;
    TunnelGbpFlags tunnel_gbp_flags set_tunnel_gbp_flags: u8 = 34, 8, 8;
    /// Bytes in [`FlowKey::TUNNEL_OPTION_WORDS`].
    TunnelOptionsLen tunnel_options_len set_tunnel_options_len: u8 = 34, 0, 8;
    TunnelErspanIndex tunnel_erspan_index set_tunnel_erspan_index: u32 = 35, 40, 24;
    TunnelErspanVersion tunnel_erspan_version set_tunnel_erspan_version: u8 = 35, 32, 8;
    TunnelErspanDirection tunnel_erspan_direction set_tunnel_erspan_direction: u8 = 35, 24, 8;
    TunnelErspanHardwareId tunnel_erspan_hardware_id set_tunnel_erspan_hardware_id: u8 = 35, 16, 8;
    TunnelGtpuFlags tunnel_gtpu_flags set_tunnel_gtpu_flags: u8 = 35, 8, 8;
    TunnelGtpuType tunnel_gtpu_type set_tunnel_gtpu_type: u8 = 35, 0, 8;
    TunnelIpv6Src tunnel_ipv6_src set_tunnel_ipv6_src: Ipv6Addr = 36, 0, 128;
    TunnelIpv6Dst tunnel_ipv6_dst set_tunnel_ipv6_dst: Ipv6Addr = 38, 0, 128;
}

impl KeyField {
    /// The field's largest value.
    #[inline(always)]
    pub const fn all_ones(self) -> u128 {
        u128::MAX >> (128 - self.bits())
    }

    /// Whether the field comes from the packet's bytes, as opposed to what the switch knows about the packet.
    pub fn is_header(self) -> bool {
        FlowKey::COMMON_HEADER_WORDS.contains(&self.word()) || FlowKey::RARE_HEADER_WORDS.contains(&self.word())
    }
}

impl FlowKey {
    pub const WORDS: usize = 72;
    /// The words that parsing always writes.
    pub const COMMON_HEADER_WORDS: Range<usize> = 0..5;
    /// The words that parsing writes only for packets that have those headers.
    pub const RARE_HEADER_WORDS: Range<usize> = 8..23;
    /// The connection's label and original tuple.
    pub const CONNECTION_WORDS: Range<usize> = 24..32;
    /// Everything about the tunnel that a packet left, its options included.
    pub const TUNNEL_WORDS: Range<usize> = 32..72;
    /// Geneve options as they were on the wire: word `n` holds bytes `8n..8n + 8`, big-endian.
    pub const TUNNEL_OPTION_WORDS: Range<usize> = 40..72;

    pub const ZERO: Self = Self { words: [0; Self::WORDS] };

    #[inline(always)]
    pub fn get(&self, field: KeyField) -> u128 {
        let word = self.words[field.word()];
        if field.bits() == 128 {
            u128::from(word) << 64 | u128::from(self.words[field.word() + 1])
        } else {
            u128::from(word >> field.shift() & field.all_ones() as u64)
        }
    }

    /// Bits of `value` beyond the field's width are ignored.
    #[inline(always)]
    pub fn set(&mut self, field: KeyField, value: u128) {
        self.set_masked(field, value, u128::MAX);
    }

    /// Changes only the bits in `mask`.
    #[inline(always)]
    pub fn set_masked(&mut self, field: KeyField, value: u128, mask: u128) {
        let merge = |word: &mut u64, value: u64, mask: u64| *word = *word & !mask | value & mask;
        if field.bits() == 128 {
            merge(&mut self.words[field.word()], (value >> 64) as u64, (mask >> 64) as u64);
            merge(&mut self.words[field.word() + 1], value as u64, mask as u64);
        } else {
            let mask = (mask & field.all_ones()) as u64;
            merge(&mut self.words[field.word()], (value as u64) << field.shift(), mask << field.shift());
        }
    }

    /// For a mask: covers the whole of `field`.
    #[inline(always)]
    pub fn cover(&mut self, field: KeyField) {
        self.set(field, u128::MAX);
    }

    /// For a mask: covers `bits` of `field` too.
    #[inline(always)]
    pub fn cover_bits(&mut self, field: KeyField, bits: u128) {
        self.set_masked(field, bits, bits);
    }

    pub fn is_zero(&self) -> bool {
        self.words.iter().all(|&word| word == 0)
    }

    /// Whether this key equals `other` in every bit of `mask`.
    pub fn matches(&self, other: &Self, mask: &Self) -> bool {
        (0..Self::WORDS).all(|index| (self.words[index] ^ other.words[index]) & mask.words[index] == 0)
    }

    pub fn tunnel_options(&self) -> Vec<u8> {
        let bytes = self.words[Self::TUNNEL_OPTION_WORDS].iter().flat_map(|word| word.to_be_bytes());
        bytes.take(self.tunnel_options_len().into()).collect()
    }

    /// Geneve allows 252 bytes of options; more are left out.
    pub fn set_tunnel_options(&mut self, options: &[u8]) {
        let options = &options[..options.len().min(252)];
        let stale = usize::from(self.tunnel_options_len()).div_ceil(8);
        let words = &mut self.words[Self::TUNNEL_OPTION_WORDS];
        words[..stale].fill(0);
        for (word, chunk) in words.iter_mut().zip(options.chunks(8)) {
            *word = (crate::view::number(chunk) as u64) << (64 - 8 * chunk.len());
        }
        self.set_tunnel_options_len(options.len() as u8);
    }
}

impl Default for FlowKey {
    fn default() -> Self {
        Self::ZERO
    }
}

impl BitAnd for &FlowKey {
    type Output = FlowKey;

    fn bitand(self, mask: Self) -> FlowKey {
        FlowKey { words: std::array::from_fn(|index| self.words[index] & mask.words[index]) }
    }
}

impl BitOrAssign<&Self> for FlowKey {
    fn bitor_assign(&mut self, other: &Self) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word |= other);
    }
}

impl fmt::Debug for FlowKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        for &field in KeyField::ALL.iter().filter(|&&field| self.get(field) != 0) {
            map.entry(&field, &format_args!("{:#x}", self.get(field)));
        }
        map.finish()
    }
}
