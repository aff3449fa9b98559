//! The table of fields, which drives their wire format, text and prerequisites. A row with several variants is a
//! numbered series, whose members follow each other in the flow and in their code points.

use packet::KeyField as K;

use super::Prerequisite as P;
use super::header::{ericsson, et, nsh, nx, of, onf, oxm, oxm13, oxm14, oxm15, packet_register};
use super::spec::{Format, Spec, decimal, field, hex, ipv4, ipv6, mac};
use crate::Flow;

macro_rules! fields {
    ($($first:ident $($more:ident)* = $spec:expr;)+) => {
        /// A field that flows can match, and actions can read or write. See ovs-fields(7).
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u8)]
        pub enum Field {
            $($first, $($more,)*)+
        }

        impl Field {
            /// Every field, in the order in which lists of fields are printed. `field as usize` is its index.
            pub const ALL: &[Self] = &[$(Self::$first, $(Self::$more,)*)+];
        }

        pub(super) static SPECS: [Spec; Field::ALL.len()] = {
            let mut specs = [hex("", 1); Field::ALL.len()];
            $(
                let members = [Field::$first, $(Field::$more,)*];
                let mut index = 0;
                while (index as usize) < members.len() {
                    let spec: Spec = const { $spec };
                    specs[members[index as usize] as usize] = if members.len() > 1 { spec.member(index) } else { spec };
                    index += 1;
                }
            )+
            specs
        };
    };
}

fields! {
    DpHash = hex("dp_hash", 4).key(K::DpHash).masked().read_only()
        .codes([nx("DP_HASH", 35), et("DP_HASH", 0).receive_only()]);
    RecircId = decimal("recirc_id", 4).key(K::RecircId).read_only().codes([nx("RECIRC_ID", 36)]);
    PacketType = field("packet_type", 4, Format::PacketType).key(K::PacketType).read_only()
        .codes([oxm15("PACKET_TYPE", 44)]);
    ConjId = decimal("conj_id", 4).at(Flow::PORT_WORD, 0, 32).read_only().codes([nx("CONJ_ID", 37)]);

    TunId = hex("tun_id", 8).alias("tunnel_id").key(K::TunnelId).masked()
        .codes([nx("TUN_ID", 16), oxm13("TUNNEL_ID", 38)]);
    TunSrc = ipv4("tun_src").key(K::TunnelIpv4Src).codes([nx("TUN_IPV4_SRC", 31)]);
    TunDst = ipv4("tun_dst").key(K::TunnelIpv4Dst).codes([nx("TUN_IPV4_DST", 32)]);
    TunIpv6Src = ipv6("tun_ipv6_src").key(K::TunnelIpv6Src).codes([nx("TUN_IPV6_SRC", 109)]);
    TunIpv6Dst = ipv6("tun_ipv6_dst").key(K::TunnelIpv6Dst).codes([nx("TUN_IPV6_DST", 110)]);
    TunFlags = field("tun_flags", 2, Format::TunnelFlags).bits(1).part(K::TunnelFlags, 0, 1).masked()
        .codes([nx("TUN_FLAGS", 104)]);
    TunTtl = decimal("tun_ttl", 1).key(K::TunnelTtl).read_only();
    TunTos = decimal("tun_tos", 1).key(K::TunnelTos).read_only();
    TunGbpId = decimal("tun_gbp_id", 2).key(K::TunnelGbpId).masked().codes([nx("TUN_GBP_ID", 38)]);
    TunGbpFlags = hex("tun_gbp_flags", 1).key(K::TunnelGbpFlags).masked().codes([nx("TUN_GBP_FLAGS", 39)]);
    TunErspanIdx = hex("tun_erspan_idx", 4).bits(20).part(K::TunnelErspanIndex, 0, 20).masked()
        .codes([et("ERSPAN_IDX", 11)]);
    TunErspanVer = decimal("tun_erspan_ver", 1).bits(4).key(K::TunnelErspanVersion).masked()
        .codes([et("ERSPAN_VER", 12)]);
    TunErspanDir = decimal("tun_erspan_dir", 1).bits(1).key(K::TunnelErspanDirection).masked()
        .codes([et("ERSPAN_DIR", 13)]);
    TunErspanHwid = hex("tun_erspan_hwid", 1).bits(6).key(K::TunnelErspanHardwareId).masked()
        .codes([et("ERSPAN_HWID", 14)]);
    TunGtpuFlags = hex("tun_gtpu_flags", 1).key(K::TunnelGtpuFlags).masked().read_only()
        .codes([et("GTPU_FLAGS", 15)]);
    TunGtpuMsgtype = decimal("tun_gtpu_msgtype", 1).key(K::TunnelGtpuType).masked().read_only()
        .codes([et("GTPU_MSGTYPE", 16)]);
    TunMetadata0 TunMetadata1 TunMetadata2 TunMetadata3 TunMetadata4 TunMetadata5 TunMetadata6 TunMetadata7
    TunMetadata8 TunMetadata9 TunMetadata10 TunMetadata11 TunMetadata12 TunMetadata13 TunMetadata14 TunMetadata15
    TunMetadata16 TunMetadata17 TunMetadata18 TunMetadata19 TunMetadata20 TunMetadata21 TunMetadata22 TunMetadata23
    TunMetadata24 TunMetadata25 TunMetadata26 TunMetadata27 TunMetadata28 TunMetadata29 TunMetadata30 TunMetadata31
    TunMetadata32 TunMetadata33 TunMetadata34 TunMetadata35 TunMetadata36 TunMetadata37 TunMetadata38 TunMetadata39
    TunMetadata40 TunMetadata41 TunMetadata42 TunMetadata43 TunMetadata44 TunMetadata45 TunMetadata46 TunMetadata47
    TunMetadata48 TunMetadata49 TunMetadata50 TunMetadata51 TunMetadata52 TunMetadata53 TunMetadata54 TunMetadata55
    TunMetadata56 TunMetadata57 TunMetadata58 TunMetadata59 TunMetadata60 TunMetadata61 TunMetadata62 TunMetadata63
        = hex("tun_metadata", 124).masked().codes([nx("TUN_METADATA", 40)]);

    Metadata = hex("metadata", 8).at(Flow::METADATA_WORD, 0, 64).masked().of11().codes([oxm("METADATA", 2)]);
    InPort = field("in_port", 2, Format::Port).at(Flow::PORT_WORD, 48, 16).of10().codes([of("IN_PORT", 0)]);
    InPortOxm = field("in_port_oxm", 4, Format::Port).at(Flow::PORT_WORD, 48, 16).of11().codes([oxm("IN_PORT", 0)]);
    ActsetOutput = field("actset_output", 4, Format::Port).at(Flow::PORT_WORD, 32, 16).read_only()
        .codes([onf("ACTSET_OUTPUT", 43), oxm15("ACTSET_OUTPUT", 43)]);
    SkbPriority = hex("skb_priority", 4).key(K::Priority).read_only();
    PktMark = hex("pkt_mark", 4).key(K::PacketMark).masked().codes([nx("PKT_MARK", 33)]);

    CtState = field("ct_state", 4, Format::CtState).key(K::CtState).masked().read_only().codes([nx("CT_STATE", 105)]);
    CtZone = hex("ct_zone", 2).key(K::CtZone).read_only().codes([nx("CT_ZONE", 106)]);
    CtMark = hex("ct_mark", 4).key(K::CtMark).masked().codes([nx("CT_MARK", 107)]);
    CtLabel = hex("ct_label", 16).key(K::CtLabel).masked().codes([nx("CT_LABEL", 108)]);
    CtNwProto = decimal("ct_nw_proto", 1).key(K::CtProtocol).needs(P::Connection).read_only()
        .codes([nx("CT_NW_PROTO", 119)]);
    CtNwSrc = ipv4("ct_nw_src").key(K::CtIpv4Src).needs(P::Connection).read_only().codes([nx("CT_NW_SRC", 120)]);
    CtNwDst = ipv4("ct_nw_dst").key(K::CtIpv4Dst).needs(P::Connection).read_only().codes([nx("CT_NW_DST", 121)]);
    CtIpv6Src = ipv6("ct_ipv6_src").key(K::CtIpv6Src).needs(P::Connection).read_only().codes([nx("CT_IPV6_SRC", 122)]);
    CtIpv6Dst = ipv6("ct_ipv6_dst").key(K::CtIpv6Dst).needs(P::Connection).read_only().codes([nx("CT_IPV6_DST", 123)]);
    CtTpSrc = decimal("ct_tp_src", 2).key(K::CtL4Src).masked().needs(P::Connection).read_only()
        .codes([nx("CT_TP_SRC", 124)]);
    CtTpDst = decimal("ct_tp_dst", 2).key(K::CtL4Dst).masked().needs(P::Connection).read_only()
        .codes([nx("CT_TP_DST", 125)]);

    Reg0 Reg1 Reg2 Reg3 Reg4 Reg5 Reg6 Reg7 Reg8 Reg9 Reg10 Reg11 Reg12 Reg13 Reg14 Reg15
        = hex("reg", 4).at(Flow::REGISTER_WORD, 32, 32).masked().codes([nx("REG", 0)]);
    Xreg0 Xreg1 Xreg2 Xreg3 Xreg4 Xreg5 Xreg6 Xreg7
        = hex("xreg", 8).at(Flow::REGISTER_WORD, 0, 64).masked().codes([packet_register()]);
    Xxreg0 Xxreg1 Xxreg2 Xxreg3
        = hex("xxreg", 16).at(Flow::REGISTER_WORD, 0, 128).masked().codes([nx("XXREG", 111)]);

    EthSrc = mac("eth_src").alias("dl_src").key(K::EthSrc).needs(P::Ethernet).of10()
        .codes([of("ETH_SRC", 2), oxm("ETH_SRC", 4)]);
    EthDst = mac("eth_dst").alias("dl_dst").key(K::EthDst).needs(P::Ethernet).of10()
        .codes([of("ETH_DST", 1), oxm("ETH_DST", 3)]);
    EthType = hex("eth_type", 2).alias("dl_type").key(K::EthType).needs(P::Ethernet).read_only().of10()
        .codes([of("ETH_TYPE", 3), oxm("ETH_TYPE", 5)]);
    VlanTci = hex("vlan_tci", 2).key(K::VlanTci).masked().needs(P::Ethernet).of10().codes([of("VLAN_TCI", 4)]);
    DlVlan = decimal("dl_vlan", 2).bits(12).part(K::VlanTci, 0, 12).needs(P::Ethernet).of10();
    VlanVid = decimal("vlan_vid", 2).bits(12).part(K::VlanTci, 0, 13).masked().needs(P::Ethernet).of10()
        .codes([oxm("VLAN_VID", 6)]);
    DlVlanPcp = decimal("dl_vlan_pcp", 1).bits(3).part(K::VlanTci, 13, 3).needs(P::Ethernet).of10();
    VlanPcp = decimal("vlan_pcp", 1).bits(3).part(K::VlanTci, 13, 3).needs(P::Vlan).of10().codes([oxm("VLAN_PCP", 7)]);

    MplsLabel = decimal("mpls_label", 4).bits(20).part(K::Mpls0, 12, 20).needs(P::Mpls).of11()
        .codes([oxm("MPLS_LABEL", 34)]);
    MplsTc = decimal("mpls_tc", 1).bits(3).part(K::Mpls0, 9, 3).needs(P::Mpls).of11().codes([oxm("MPLS_TC", 35)]);
    MplsBos = decimal("mpls_bos", 1).bits(1).part(K::Mpls0, 8, 1).needs(P::Mpls).read_only()
        .codes([oxm13("MPLS_BOS", 36)]);
    MplsTtl = decimal("mpls_ttl", 1).part(K::Mpls0, 0, 8).needs(P::Mpls).codes([nx("MPLS_TTL", 30)]);

    IpSrc = ipv4("ip_src").alias("nw_src").key(K::Ipv4Src).needs(P::Ipv4).of10()
        .codes([of("IP_SRC", 7), oxm("IPV4_SRC", 11)]);
    IpDst = ipv4("ip_dst").alias("nw_dst").key(K::Ipv4Dst).needs(P::Ipv4).of10()
        .codes([of("IP_DST", 8), oxm("IPV4_DST", 12)]);
    Ipv6Src = ipv6("ipv6_src").key(K::Ipv6Src).needs(P::Ipv6).codes([nx("IPV6_SRC", 19), oxm("IPV6_SRC", 26)]);
    Ipv6Dst = ipv6("ipv6_dst").key(K::Ipv6Dst).needs(P::Ipv6).codes([nx("IPV6_DST", 20), oxm("IPV6_DST", 27)]);
    Ipv6Label = hex("ipv6_label", 4).bits(20).part(K::Ipv6Label, 0, 20).masked().needs(P::Ipv6)
        .codes([nx("IPV6_LABEL", 27), oxm("IPV6_FLABEL", 28)]);
    NwProto = decimal("nw_proto", 1).alias("ip_proto").key(K::IpProtocol).needs(P::Ip).read_only().of10()
        .codes([of("IP_PROTO", 6), oxm("IP_PROTO", 10)]);
    NwTos = decimal("nw_tos", 1).key(K::IpTos).holding(0xfc).needs(P::Ip).of10().codes([of("IP_TOS", 5)]);
    IpDscp = decimal("ip_dscp", 1).bits(6).part(K::IpTos, 2, 6).needs(P::Ip).of10().codes([oxm("IP_DSCP", 8)]);
    NwEcn = decimal("nw_ecn", 1).alias("ip_ecn").bits(2).part(K::IpTos, 0, 2).needs(P::Ip).of11()
        .codes([nx("IP_ECN", 28), oxm("IP_ECN", 9)]);
    NwTtl = decimal("nw_ttl", 1).key(K::IpTtl).needs(P::Ip).codes([nx("IP_TTL", 29)]);
    IpFrag = field("ip_frag", 1, Format::Fragment).alias("nw_frag").bits(2).part(K::IpFragment, 0, 2).masked()
        .needs(P::Ip).read_only().codes([nx("IP_FRAG", 26)]);

    ArpOp = decimal("arp_op", 2).key(K::IpProtocol).needs(P::Arp).of10().codes([of("ARP_OP", 15), oxm("ARP_OP", 21)]);
    ArpSpa = ipv4("arp_spa").key(K::Ipv4Src).needs(P::Arp).of10().codes([of("ARP_SPA", 16), oxm("ARP_SPA", 22)]);
    ArpTpa = ipv4("arp_tpa").key(K::Ipv4Dst).needs(P::Arp).of10().codes([of("ARP_TPA", 17), oxm("ARP_TPA", 23)]);
    ArpSha = mac("arp_sha").key(K::ArpSha).needs(P::Arp).codes([nx("ARP_SHA", 17), oxm("ARP_SHA", 24)]);
    ArpTha = mac("arp_tha").key(K::ArpTha).needs(P::Arp).codes([nx("ARP_THA", 18), oxm("ARP_THA", 25)]);

    TcpSrc = decimal("tcp_src", 2).alias("tp_src").key(K::L4Src).masked().needs(P::Tcp).of10()
        .codes([of("TCP_SRC", 9), oxm("TCP_SRC", 13)]);
    TcpDst = decimal("tcp_dst", 2).alias("tp_dst").key(K::L4Dst).masked().needs(P::Tcp).of10()
        .codes([of("TCP_DST", 10), oxm("TCP_DST", 14)]);
    TcpFlags = field("tcp_flags", 2, Format::TcpFlags).bits(12).part(K::TcpFlags, 0, 12).masked().needs(P::Tcp)
        .read_only().codes([nx("TCP_FLAGS", 34), onf("TCP_FLAGS", 42), oxm15("TCP_FLAGS", 42)]);
    UdpSrc = decimal("udp_src", 2).key(K::L4Src).masked().needs(P::Udp).of10()
        .codes([of("UDP_SRC", 11), oxm("UDP_SRC", 15)]);
    UdpDst = decimal("udp_dst", 2).key(K::L4Dst).masked().needs(P::Udp).of10()
        .codes([of("UDP_DST", 12), oxm("UDP_DST", 16)]);
    SctpSrc = decimal("sctp_src", 2).key(K::L4Src).masked().needs(P::Sctp).of11().codes([oxm("SCTP_SRC", 17)]);
    SctpDst = decimal("sctp_dst", 2).key(K::L4Dst).masked().needs(P::Sctp).of11().codes([oxm("SCTP_DST", 18)]);
    IcmpType = decimal("icmp_type", 1).part(K::L4Src, 0, 8).needs(P::Icmpv4).of10()
        .codes([of("ICMP_TYPE", 13), oxm("ICMPV4_TYPE", 19)]);
    IcmpCode = decimal("icmp_code", 1).part(K::L4Dst, 0, 8).needs(P::Icmpv4).of10()
        .codes([of("ICMP_CODE", 14), oxm("ICMPV4_CODE", 20)]);
    Icmpv6Type = decimal("icmpv6_type", 1).part(K::L4Src, 0, 8).needs(P::Icmpv6)
        .codes([nx("ICMPV6_TYPE", 21), oxm("ICMPV6_TYPE", 29)]);
    Icmpv6Code = decimal("icmpv6_code", 1).part(K::L4Dst, 0, 8).needs(P::Icmpv6)
        .codes([nx("ICMPV6_CODE", 22), oxm("ICMPV6_CODE", 30)]);
    NdTarget = ipv6("nd_target").key(K::NdTarget).needs(P::Nd).codes([nx("ND_TARGET", 23), oxm("IPV6_ND_TARGET", 31)]);
    NdSll = mac("nd_sll").key(K::ArpSha).needs(P::NdSolicit).codes([nx("ND_SLL", 24), oxm("IPV6_ND_SLL", 32)]);
    NdTll = mac("nd_tll").key(K::ArpTha).needs(P::NdAdvert).codes([nx("ND_TLL", 25), oxm("IPV6_ND_TLL", 33)]);
    NdReserved = decimal("nd_reserved", 4).key(K::NdReserved).needs(P::Nd).codes([ericsson("ICMPV6_ND_RESERVED", 1)]);
    NdOptionsType = decimal("nd_options_type", 1).key(K::NdOptionsType).needs(P::Nd)
        .codes([ericsson("ICMPV6_ND_OPTIONS_TYPE", 2)]);

    NshFlags = decimal("nsh_flags", 1).key(K::NshFlags).masked().needs(P::Nsh).codes([nsh("FLAGS", 1)]);
    NshMdtype = decimal("nsh_mdtype", 1).key(K::NshMdType).needs(P::Nsh).read_only().codes([nsh("MDTYPE", 2)]);
    NshNp = decimal("nsh_np", 1).key(K::NshNextProtocol).needs(P::Nsh).read_only().codes([nsh("NP", 3)]);
    NshSpi = hex("nsh_spi", 4).alias("nsp").bits(24).key(K::NshSpi).needs(P::Nsh).codes([nsh("SPI", 4)]);
    NshSi = decimal("nsh_si", 1).alias("nsi").key(K::NshSi).needs(P::Nsh).codes([nsh("SI", 5)]);
    NshC1 = hex("nsh_c1", 4).alias("nshc1").key(K::NshC1).masked().needs(P::Nsh).codes([nsh("C1", 6)]);
    NshC2 = hex("nsh_c2", 4).alias("nshc2").key(K::NshC2).masked().needs(P::Nsh).codes([nsh("C2", 7)]);
    NshC3 = hex("nsh_c3", 4).alias("nshc3").key(K::NshC3).masked().needs(P::Nsh).codes([nsh("C3", 8)]);
    NshC4 = hex("nsh_c4", 4).alias("nshc4").key(K::NshC4).masked().needs(P::Nsh).codes([nsh("C4", 9)]);
    NshTtl = decimal("nsh_ttl", 1).key(K::NshTtl).needs(P::Nsh).codes([nsh("TTL", 10)]);

    PbbIsid = hex("pbb_isid", 3).key(K::PbbIsid).masked().needs(P::Pbb).codes([oxm13("PBB_ISID", 37)]);
    PbbUca = decimal("pbb_uca", 1).bits(1).part(K::PbbUca, 0, 1).needs(P::Pbb).codes([oxm14("PBB_UCA", 41)]);
    Ipv6Exthdr = hex("ipv6_exthdr", 2).bits(9).part(K::Ipv6ExtensionHeaders, 0, 9).masked().needs(P::Ipv6).read_only()
        .codes([oxm13("IPV6_EXTHDR", 39)]);
}
