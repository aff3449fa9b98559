//! What a tunnel port's options say.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use datapath::{FlowLabel, Shared, TunnelKind};

/// What tells one kind of tunnel packet from all other traffic. Any number of ports share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Listener {
    pub kind: TunnelKind,
    /// Zero for the kinds that do not use UDP.
    pub udp_port: u16,
    /// The type `ip6gre` or `ip6erspan`, which differs from the plain one only in having a datapath port of its own.
    pub is_ip6: bool,
    /// It takes only what came through IPsec, from the sockets of its [`clear`](Self::clear) twin, and sends that way.
    pub is_ipsec: bool,
}

impl Listener {
    /// Listeners that agree in this take the same packets.
    pub fn protocol(self) -> (TunnelKind, u16) {
        (self.kind, self.udp_port)
    }

    /// Whether the same sockets get both listeners' packets.
    pub fn shares_sockets_with(self, other: Self) -> bool {
        self.is_ipsec == other.is_ipsec
            && (self.protocol() == other.protocol() || self.kind.is_gre() && other.kind.is_gre())
    }

    /// The same without IPsec.
    #[must_use]
    pub fn clear(self) -> Self {
        Self { is_ipsec: false, ..self }
    }

    /// The interface type.
    pub fn type_name(self) -> &'static str {
        match self.kind {
            TunnelKind::Vxlan => "vxlan",
            TunnelKind::Geneve => "geneve",
            TunnelKind::Gre if self.is_ip6 => "ip6gre",
            TunnelKind::Gre => "gre",
            TunnelKind::Erspan if self.is_ip6 => "ip6erspan",
            TunnelKind::Erspan => "erspan",
            TunnelKind::Gtpu => "gtpu",
            TunnelKind::Srv6 => "srv6",
            TunnelKind::Bareudp(_) => "bareudp",
        }
    }
}

impl fmt::Display for Listener {
    /// The name that Open vSwitch gives its datapath port.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            _ if self.is_ipsec => write!(f, "{}_ipsec", self.clear()),
            TunnelKind::Geneve => write!(f, "genev_sys_{}", self.udp_port),
            TunnelKind::Bareudp(_) => write!(f, "udp_sys_{}", self.udp_port),
            kind if kind.is_udp() => write!(f, "{}_sys_{}", self.type_name(), self.udp_port),
            _ => write!(f, "{}_sys", self.type_name()),
        }
    }
}

/// The tunnel's address at this end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LocalAddress {
    /// The route chooses it.
    Any,
    /// The flow's `tun_src`.
    Flow,
    Fixed(IpAddr),
}

/// A VNI, GRE key, ERSPAN session or GTP-U endpoint identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    /// GRE leaves the field out. Otherwise it is the same as zero.
    None,
    /// The flow's `tun_id`.
    Flow,
    Fixed(u64),
}

/// What a tunnel carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Payload {
    Ethernet,
    /// Packets without an Ethernet header, which the port takes off and puts on.
    Network,
    /// Packets of any type, as they are.
    Any,
}

/// What ERSPAN's header says besides the session. `None` is the flow's `tun_erspan_*` field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Erspan {
    pub version: Option<u32>,
    pub index: Option<u32>,
    pub direction: Option<u32>,
    pub hardware_id: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TunnelConfig {
    pub listener: Listener,
    /// `None` for the flow's `tun_dst`.
    pub remote: Option<IpAddr>,
    pub local: LocalAddress,
    pub in_key: Key,
    pub out_key: Key,
    pub payload: Payload,
    /// `None` copies the inner packet's DSCP.
    pub tos: Option<u8>,
    /// `None` copies the inner packet's.
    pub ttl: Option<u8>,
    pub dont_fragment: bool,
    /// With `None`, only UDP over IPv6 has a checksum (RFC 8200, 8.1).
    pub checksum: Option<bool>,
    pub sequence: bool,
    /// VXLAN's group policy extension.
    pub group_policy: bool,
    /// VXLAN's generic protocol extension.
    pub generic_protocol: bool,
    /// The outer packet's mark, if not the inner one's.
    pub mark: Option<u32>,
    pub erspan: Erspan,
    /// SRv6's path, from the first segment on. If it is empty, the far end is the only one.
    pub segments: Box<[Ipv6Addr]>,
    pub flow_label: FlowLabel,
}

impl TunnelConfig {
    pub const DEFAULT_TTL: u8 = 64;

    /// A tunnel with no options but its far end.
    pub fn new(listener: Listener, remote: Option<IpAddr>) -> Self {
        Self {
            listener,
            remote,
            local: LocalAddress::Any,
            in_key: Key::None,
            out_key: Key::None,
            payload: Payload::Ethernet,
            tos: Some(0),
            ttl: Some(Self::DEFAULT_TTL),
            dont_fragment: true,
            checksum: None,
            sequence: false,
            group_policy: false,
            generic_protocol: false,
            mark: None,
            erspan: Erspan::default(),
            segments: Box::default(),
            flow_label: FlowLabel::Copy,
        }
    }
}

/// A running tunnel port.
#[derive(Debug, PartialEq)]
pub struct Tunnel {
    pub config: TunnelConfig,
    /// GRE's or ERSPAN's next sequence number.
    pub(crate) sequence: Shared<AtomicU32>,
}

impl Tunnel {
    /// The sequence numbers go on from those of `before`, since a peer drops packets that seem old.
    pub(crate) fn new(config: &TunnelConfig, before: Option<&Self>) -> Arc<Self> {
        let sequence = before.map_or_else(|| Shared(Arc::default()), |before| before.sequence.clone());
        Arc::new(Self { config: config.clone(), sequence })
    }
}
