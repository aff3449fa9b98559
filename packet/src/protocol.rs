//! Numbers that the protocols assign.

pub const ETHERNET_HEADER_LEN: usize = 14;
pub const VLAN_TAG_LEN: usize = 4;

/// Set in a key's tag control information when the tag exists. On the wire this bit is DEI, which keys leave out.
pub const VLAN_PRESENT: u16 = 0x1000;

pub mod ether_type {
    /// In a key: an 802.2 frame without a SNAP type.
    pub const NONE: u16 = 0x05ff;
    pub const MIN: u16 = 0x0600;
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const ERSPAN_2: u16 = 0x22eb;
    pub const TRANSPARENT_BRIDGING: u16 = 0x6558;
    pub const RARP: u16 = 0x8035;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const SERVICE_VLAN: u16 = 0x88a8;
    pub const ERSPAN_1: u16 = 0x88be;
    pub const PBB: u16 = 0x88e7;
    pub const CFM: u16 = 0x8902;
    pub const NSH: u16 = 0x894f;

    pub const fn is_vlan(ether_type: u16) -> bool {
        matches!(ether_type, VLAN | SERVICE_VLAN)
    }

    pub const fn is_mpls(ether_type: u16) -> bool {
        matches!(ether_type, MPLS | MPLS_MULTICAST)
    }

    pub const fn is_ip(ether_type: u16) -> bool {
        matches!(ether_type, IPV4 | IPV6)
    }
}

pub mod ip_protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IGMP: u8 = 2;
    pub const IPV4: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const ESP: u8 = 50;
    pub const AH: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const NO_NEXT_HEADER: u8 = 59;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const SCTP: u8 = 132;
}

/// Bits of [`KeyField::IpFragment`](crate::KeyField::IpFragment).
pub mod fragment {
    pub const ANY: u8 = 1;
    pub const LATER: u8 = 2;
}

pub mod tcp_flag {
    pub const FIN: u16 = 0x01;
    pub const SYN: u16 = 0x02;
    pub const RST: u16 = 0x04;
    pub const PSH: u16 = 0x08;
    pub const ACK: u16 = 0x10;
    pub const URG: u16 = 0x20;
    pub const CWR: u16 = 0x80;
}

/// Bits of [`KeyField::CtState`](crate::KeyField::CtState), as `ct_state` numbers them.
pub mod ct_state {
    pub const NEW: u8 = 0x01;
    pub const ESTABLISHED: u8 = 0x02;
    pub const RELATED: u8 = 0x04;
    pub const REPLY: u8 = 0x08;
    pub const INVALID: u8 = 0x10;
    pub const TRACKED: u8 = 0x20;
    pub const SOURCE_NAT: u8 = 0x40;
    pub const DESTINATION_NAT: u8 = 0x80;
}

/// Bits of [`KeyField::TunnelFlags`](crate::KeyField::TunnelFlags). OpenFlow sees only `OAM`.
pub mod tunnel_flag {
    pub const OAM: u16 = 0x01;
    pub const DONT_FRAGMENT: u16 = 0x02;
    pub const CHECKSUM: u16 = 0x04;
    pub const KEY: u16 = 0x08;
}

/// Values of [`KeyField::PacketType`](crate::KeyField::PacketType): a namespace above a type (OpenFlow 1.5, 7.2.3.11).
pub mod packet_type {
    pub const ETHERNET: u32 = 0;

    /// A packet without an Ethernet header, which starts with the protocol that `ether_type` names.
    pub const fn bare(ether_type: u16) -> u32 {
        0x1_0000 | ether_type as u32
    }
}

/// Bits of [`KeyField::Ipv6ExtensionHeaders`](crate::KeyField::Ipv6ExtensionHeaders) (OpenFlow 1.3, 7.2.3.7).
pub mod extension_header {
    pub const NO_NEXT: u16 = 0x001;
    pub const ESP: u16 = 0x002;
    pub const AUTHENTICATION: u16 = 0x004;
    pub const DESTINATION: u16 = 0x008;
    pub const FRAGMENT: u16 = 0x010;
    pub const ROUTING: u16 = 0x020;
    pub const HOP_BY_HOP: u16 = 0x040;
    pub const UNEXPECTED_REPEAT: u16 = 0x080;
    pub const UNEXPECTED_ORDER: u16 = 0x100;
}

/// The routing type of a segment routing header (RFC 8754, 2).
pub const SEGMENT_ROUTING: u8 = 4;
/// The GTP-U message that carries a user's packet (3GPP TS 29.281, 6.1).
pub const GTPU_USER_DATA: u8 = 255;

/// Parts of an MPLS label stack entry (RFC 3032, 2.1).
pub mod mpls {
    pub const LABEL: u32 = 0xffff_f000;
    pub const TRAFFIC_CLASS: u32 = 0x0000_0e00;
    pub const BOTTOM: u32 = 0x0000_0100;
    pub const TTL: u32 = 0x0000_00ff;
}

pub const NEIGHBOR_SOLICITATION: u8 = 135;
pub const NEIGHBOR_ADVERTISEMENT: u8 = 136;
