//! What the slow path can ask the datapath to do with a packet.

use std::net::IpAddr;
use std::sync::Arc;

use packet::protocol::ip_protocol;
use packet::{KeyField, MacAddr};

use crate::buckets::Buckets;
use crate::{Cookie, DropReason, Meter, PortId, PuntClass, Shared};

/// Actions run in order on one packet. A list that sends the packet nowhere drops it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Action {
    Output(PortId),
    OutputTruncated {
        port: PortId,
        max_len: u32,
    },
    /// Outputs to the port that [`Buckets::pick`] gives for the [`flow_hash`](crate::flow_hash) of the packet as it is.
    OutputByHash {
        algorithm: HashAlgorithm,
        basis: u32,
        ports: Buckets,
    },
    /// Sends a copy, cut to `max_len`, to the control thread. Only [`PuntClass::Sample`] sees aggregates whole.
    Punt {
        cookie: Cookie,
        class: PuntClass,
        max_len: u32,
    },
    /// Counts the reason and ends the list.
    Drop(DropReason),

    /// Changes the bits in `mask`, in the packet for a header field and in the key for metadata. A header that the
    /// packet lacks is left alone, and checksums follow. `VlanTci` changes an existing tag and keeps its DEI bit.
    Set {
        field: KeyField,
        value: u128,
        mask: u128,
    },
    /// Takes one from the IPv4 TTL or IPv6 hop limit. The slow path rules out a TTL that is about to expire.
    DecrementTtl,
    /// `tci` goes on the wire as it is, so its bit 12 is DEI and not `VLAN_PRESENT`.
    PushVlan {
        tpid: u16,
        tci: u16,
    },
    PopVlan,
    /// Puts a label stack entry after the Ethernet header and its tags, or first in a packet that has none.
    PushMpls {
        ether_type: u16,
        entry: u32,
    },
    PopMpls {
        ether_type: u16,
    },
    /// Puts a label stack entry before the whole packet, whose type becomes MPLS.
    EncapMpls {
        ether_type: u16,
        entry: u32,
    },
    /// Takes the first entry off a packet without an Ethernet header, and gives the rest this packet type.
    DecapMpls {
        packet_type: u32,
    },
    /// Gives a packet an Ethernet header, whose type is that of its packet type.
    PushEthernet {
        source: MacAddr,
        destination: MacAddr,
    },
    /// Takes off the Ethernet header and any tags.
    PopEthernet,
    /// Puts a whole NSH header before the packet.
    PushNsh(Box<[u8]>),
    /// Takes the NSH header off a packet without an Ethernet header; its next protocol gives the packet type.
    PopNsh,
    /// Wraps the frame in backbone addresses, copied from its own, and this I-TAG.
    PushPbb {
        tag: u32,
    },
    /// Takes off everything up to the customer's addresses.
    PopPbb,
    /// Copies the TTL from the outermost MPLS entry to the entry or IP header under it.
    CopyTtlIn,
    /// The other way round.
    CopyTtlOut,

    /// Ends the list if the meter drops the packet.
    Meter(Shared<Meter>),
    /// Sets `DpHash`, which is never zero afterwards.
    Hash {
        algorithm: HashAlgorithm,
        basis: u32,
    },
    /// Parses the packet again and looks it up with this `RecircId` and its metadata. Later actions work on a copy.
    Recirculate(u32),
    /// Sets the key's connection fields and translates addresses. Follow it with `Recirculate` to match on them.
    Conntrack(Box<ConntrackAction>),
    ClearConntrack,
    /// Encapsulates the packet. Afterwards it is the outer Ethernet frame, without connection state.
    PushTunnel(Arc<TunnelHeader>),
    /// Strips the outer headers into the key's tunnel fields, and looks the inner packet up as if `port` had received
    /// it. Later actions work on a copy.
    PopTunnel {
        kind: TunnelKind,
        port: PortId,
        /// No key tells ERSPAN from other GRE. If this is set, a packet that proves to be ERSPAN arrives here instead.
        erspan: Option<PortId>,
    },

    /// Runs actions on a copy of the packet and its metadata.
    Clone(Vec<Action>),
    /// As `Clone`, for `probability` in `u32::MAX` of the packets.
    Sample {
        probability: u32,
        actions: Vec<Action>,
    },
    /// Runs `longer` on a copy if the frame exceeds `len` bytes, and `other` if not. Padding after an IP packet does
    /// not count, and an aggregate counts as its longest packet.
    CheckLength {
        len: u32,
        longer: Vec<Action>,
        other: Vec<Action>,
    },
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum HashAlgorithm {
    /// IP addresses, protocol and ports; Ethernet and any ARP addresses for other packets.
    #[default]
    L4,
    /// The same for both directions of a conversation.
    SymmetricL4,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct ConntrackAction {
    pub zone: u16,
    pub commit: bool,
    pub force: bool,
    /// Value and mask.
    pub mark: (u32, u32),
    /// Value and mask.
    pub label: (u128, u128),
    pub nat: Option<Nat>,
    pub helper: Option<Helper>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Nat {
    /// What a new connection has translated. `None` only applies what is already set up.
    pub side: Option<NatSide>,
    /// First and last. With none, or all zeros, the address is kept and the port changes only to avoid a clash.
    pub addresses: Option<(IpAddr, IpAddr)>,
    pub ports: Option<(u16, u16)>,
    pub persistent: bool,
    pub hash: bool,
    pub random: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum NatSide {
    Source,
    Destination,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Helper {
    Ftp,
    Tftp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TunnelKind {
    Vxlan,
    Geneve,
    Gre,
    Erspan,
    Gtpu,
    Srv6,
    Bareudp(BarePayload),
}

impl TunnelKind {
    pub fn is_udp(self) -> bool {
        !self.is_gre() && self != Self::Srv6
    }

    pub fn is_gre(self) -> bool {
        matches!(self, Self::Gre | Self::Erspan)
    }

    /// Whether its outer packets may have this IP protocol.
    pub fn uses(self, protocol: u8) -> bool {
        match protocol {
            ip_protocol::UDP => self.is_udp(),
            ip_protocol::GRE => self.is_gre(),
            ip_protocol::IPV4 | ip_protocol::IPV6 => self == Self::Srv6,
            _ => false,
        }
    }
}

/// What a Bareudp tunnel carries. It has no header to say so.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum BarePayload {
    /// IPv4 and IPv6.
    Ip,
    /// Both of its Ethernet types. All that arrives counts as unicast.
    Mpls,
    EtherType(u16),
}

/// Where an SRv6 packet's outer flow label comes from. A [`TunnelHeader`] has this number in the label's place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FlowLabel {
    /// The inner packet's, or zero for IPv4.
    Copy = 0,
    Zero = 1,
    /// The inner flow's hash.
    Compute = 2,
}

/// Outer headers, from Ethernet to the end of the tunnel's own.
///
/// For each packet the datapath fills in the lengths, the IPv4 checksum, a UDP source port that follows the inner flow,
/// the UDP checksum if the template's is not zero, GRE's checksum and sequence number if its flags ask for them,
/// ERSPAN's timestamp and mark of truncation, and SRv6's [`FlowLabel`].
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct TunnelHeader {
    pub kind: TunnelKind,
    pub bytes: Box<[u8]>,
    /// The offset of the IP header.
    pub l3: u16,
    /// The offset of the UDP, GRE or segment routing header.
    pub l4: u16,
    /// The tunnel port's counter, for ERSPAN and for GRE with sequence numbers.
    pub sequence: Option<Shared<std::sync::atomic::AtomicU32>>,
    /// The first and last UDP source port.
    pub source_ports: (u16, u16),
    /// The inner packet is cut to this length.
    pub max_len: Option<u32>,
    pub limit: Option<TunnelLimit>,
    /// For dumps: the tunnel's port, and the one by which the outer packet is routed.
    pub ports: [PortId; 2],
}

/// What the path under a tunnel can carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct TunnelLimit {
    /// A longer inner packet is dropped, and an ICMP error goes to its sender where IP allows one.
    pub len: u16,
    /// The tunnel's port, on which that error arrives.
    pub port: PortId,
}

impl TunnelHeader {
    /// Linux's usual ephemeral ports.
    pub const DEFAULT_SOURCE_PORTS: (u16, u16) = (32_768, 61_000);
}

carry::choice!(NatSide { 0 = Source, 1 = Destination });
carry::choice!(Helper { 0 = Ftp, 1 = Tftp });
