//! What a port is: an Interface's type and options, as typed settings.

use std::path::PathBuf;

use packet::MacAddr;
use settings::options::{EXACT_FRAMES, JOIN_SEGMENTS, MATCH_MAC, N_RXQ, VHOST_SERVER_PATH, XDP_MODE};

use super::Options;
use super::{OpenError, dpdk, dummy, explain};
use crate::kernel::udev;
use crate::netlink::{self, Link};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortConfig {
    pub name: String,
    pub kind: PortKind,
    /// Applied when the port opens. Later changes go through [`Device::set_mtu`](super::Device::set_mtu).
    pub mtu_request: Option<u32>,
    /// Applied when the port opens. Later changes go through [`Device::set_mac`](super::Device::set_mac).
    pub mac: Option<MacAddr>,
    /// `mac` is only for a new device: a TAP from an earlier run keeps the address that it has.
    pub mac_is_default: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SystemSettings {
    /// Finds the NIC by this address and not by name.
    pub match_mac: Option<MacAddr>,
    pub rx_queues: u16,
    /// Frames come in and go out exactly as they are on the wire, and nothing else goes out.
    pub exact_frames: bool,
    /// TCP segments for the host at the other end of a veth pair are joined.
    pub join_segments: bool,
}

/// A port whose kind changes has to be [reopened](super::reopen).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortKind {
    /// A kernel interface, through AF_PACKET.
    System(SystemSettings),
    Internal,
    Tap,
    /// By default it has a receive queue for each of the NIC's.
    AfXdp {
        match_mac: Option<MacAddr>,
        mode: XdpMode,
        rx_queues: Option<u16>,
    },
    Dpdk(dpdk::EthernetSettings),
    /// Listens on a socket named after the port.
    VhostServer {
        rx_queues: u16,
    },
    /// Dials the VM's socket, once it has been given one.
    VhostClient {
        path: Option<PathBuf>,
        rx_queues: u16,
    },
    Dummy(dummy::Settings),
}

impl Default for PortKind {
    fn default() -> Self {
        Self::System(SystemSettings { match_mac: None, rx_queues: 1, exact_frames: false, join_segments: true })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum XdpMode {
    /// The first of the others that works.
    #[default]
    BestEffort,
    ZeroCopy,
    Native,
    Generic,
}

impl XdpMode {
    const ALL: [Self; 4] = [Self::BestEffort, Self::ZeroCopy, Self::Native, Self::Generic];

    pub fn name(self) -> &'static str {
        match self {
            Self::BestEffort => "best-effort",
            Self::ZeroCopy => "native-with-zerocopy",
            Self::Native => "native",
            Self::Generic => "generic",
        }
    }

    fn named(name: &str) -> Self {
        Self::ALL.into_iter().find(|mode| mode.name() == name).unwrap_or_default()
    }
}

/// Whether dummy ports exist, and what they stand in for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DummyMode {
    #[default]
    Off,
    /// The dummy types exist beside the real ones.
    Available,
    /// And internal ports are dummies, as on a bridge of the `dummy` datapath type.
    Internal,
    /// And so are system and TAP ports.
    Override,
}

/// The interface types that [`PortKind::parse`] knows.
pub fn types(dummies: DummyMode) -> Vec<&'static str> {
    let mut types = vec!["afxdp", "afxdp-nonpmd", "internal", "system", "tap"];
    if dpdk::BUILT_IN {
        types.extend(["dpdk", "dpdkvhostuser", "dpdkvhostuserclient"]);
    }
    if dummies != DummyMode::Off {
        types.extend(["dummy", "dummy-internal", "dummy-pmd"]);
    }
    types.sort_unstable();
    types
}

impl PortKind {
    /// Reads an Interface's `type` and `options`.
    pub fn parse(kind: &str, options: &Options, dummies: DummyMode) -> Result<Self, OpenError> {
        Self::read(kind, options, dummies).map_err(OpenError::Invalid)
    }

    fn read(kind: &str, options: &Options, dummies: DummyMode) -> Result<Self, String> {
        let asked_queues = || N_RXQ.require(options).map(|count| (count != 0).then_some(count));
        let rx_queues = || asked_queues().map(|count| count.unwrap_or(1));
        let match_mac = || MATCH_MAC.require(options);
        let dummy = |kind| dummy::Settings::parse(kind, options, rx_queues()?).map(Self::Dummy);
        match (kind, dummies) {
            ("dummy" | "dummy-internal" | "dummy-pmd", DummyMode::Off) => {
                Err(format!("type {kind} needs vswitchd to be started with --enable-dummy"))
            }
            ("dummy", _) | ("" | "system" | "tap", DummyMode::Override) => dummy("dummy"),
            ("dummy-internal", _) | ("internal", DummyMode::Internal | DummyMode::Override) => dummy("dummy-internal"),
            ("dummy-pmd", _) => dummy("dummy-pmd"),
            ("" | "system", _) => Ok(Self::System(SystemSettings {
                match_mac: match_mac()?,
                rx_queues: rx_queues()?,
                exact_frames: EXACT_FRAMES.require(options)?,
                join_segments: JOIN_SEGMENTS.require(options)?,
            })),
            ("internal", _) => Ok(Self::Internal),
            ("tap", _) => Ok(Self::Tap),
            ("afxdp" | "afxdp-nonpmd", _) => {
                let mode = XdpMode::named(&XDP_MODE.require(options)?);
                Ok(Self::AfXdp { match_mac: match_mac()?, mode, rx_queues: asked_queues()? })
            }
            ("dpdk", _) => dpdk::EthernetSettings::parse(options, rx_queues()?).map(Self::Dpdk),
            ("dpdkvhostuser", _) => Ok(Self::VhostServer { rx_queues: rx_queues()? }),
            ("dpdkvhostuserclient", _) => {
                Ok(Self::VhostClient { path: VHOST_SERVER_PATH.get(options), rx_queues: rx_queues()? })
            }
            _ => Err(format!(
                "unknown interface type {kind:?}; use one of {}, patch or a tunnel type",
                types(dummies).join(", ")
            )),
        }
    }

    /// The type's name in `dpctl/show`.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::System { .. } => "system",
            Self::Internal | Self::Tap => "tap",
            Self::AfXdp { .. } => "afxdp",
            Self::Dpdk(_) => "dpdk",
            Self::VhostServer { .. } => "dpdkvhostuser",
            Self::VhostClient { .. } => "dpdkvhostuserclient",
            Self::Dummy(settings) => settings.kind,
        }
    }

    /// Whether a port can change from this to `other` by being [reopened](super::reopen).
    pub fn is_same_device(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
            && self.type_name() == other.type_name()
            && self.match_mac() == other.match_mac()
    }

    /// The address by which the port finds its NIC, if it does not go by name.
    pub fn match_mac(&self) -> Option<MacAddr> {
        match self {
            Self::System(SystemSettings { match_mac, .. }) | Self::AfXdp { match_mac, .. } => *match_mac,
            _ => None,
        }
    }
}

impl PortConfig {
    /// Whether `link` is the NIC that this port is for.
    pub fn wants(&self, link: &Link) -> bool {
        let Some(mac) = self.kind.match_mac() else { return link.is_named(&self.name) };
        // Devices stacked on a NIC borrow its address.
        let borrows = matches!(link.kind.as_deref(), Some("vlan" | "bridge" | "bond" | "team" | "ipvlan" | "tun"));
        !borrows && link.permanent_mac.unwrap_or(link.mac) == mac
    }

    pub(super) fn find_link(&self) -> Result<Link, OpenError> {
        let found = match self.kind.match_mac() {
            None => netlink::link_by_name(&self.name),
            Some(_) => netlink::links().map(|links| links.into_iter().find(|link| self.wants(link))),
        };
        match found.map_err(|error| explain(&self.name, &error))? {
            Some(link) if udev::is_pending(&link) => {
                Err(OpenError::NotYet(format!("could not open network device {} (udev is still naming it)", self.name)))
            }
            Some(link) if link.ethernet => Ok(link),
            Some(link) => {
                Err(OpenError::Failed(format!("could not open network device {} (it is not Ethernet)", link.name)))
            }
            None => Err(OpenError::Absent(self.name.clone())),
        }
    }
}
