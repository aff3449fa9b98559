//! Every type of port: its name, how its options are read, and the driver that opens it.

use std::path::PathBuf;

use packet::MacAddr;
use settings::options::{EXACT_FRAMES, JOIN_SEGMENTS, MATCH_MAC, N_RXQ, VHOST_SERVER_PATH, XDP_MODE};

use super::{Device, Driver, OpenError, Options, af_packet, af_xdp, dpdk, dummy, explain, tap};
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

/// What stands behind a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// One of the kernel's interfaces, which the port takes over.
    KernelNic,
    /// A kernel interface that the port makes.
    Tap,
    Dpdk,
    Dummy,
}

type ReadOptions = fn(&Options) -> Result<PortKind, String>;

/// In order of name.
const TYPES: &[(&str, Backend, ReadOptions)] = &[
    ("afxdp", Backend::KernelNic, read_af_xdp),
    ("afxdp-nonpmd", Backend::KernelNic, read_af_xdp),
    ("dpdk", Backend::Dpdk, |options| dpdk::EthernetSettings::parse(options, rx_queues(options)?).map(PortKind::Dpdk)),
    ("dpdkvhostuser", Backend::Dpdk, |options| Ok(PortKind::VhostServer { rx_queues: rx_queues(options)? })),
    ("dpdkvhostuserclient", Backend::Dpdk, |options| {
        Ok(PortKind::VhostClient { path: VHOST_SERVER_PATH.get(options), rx_queues: rx_queues(options)? })
    }),
    ("dummy", Backend::Dummy, |options| read_dummy("dummy", options)),
    ("dummy-internal", Backend::Dummy, |options| read_dummy("dummy-internal", options)),
    ("dummy-pmd", Backend::Dummy, |options| read_dummy("dummy-pmd", options)),
    ("internal", Backend::Tap, |_| Ok(PortKind::Internal)),
    ("system", Backend::KernelNic, read_system),
    ("tap", Backend::Tap, |_| Ok(PortKind::Tap)),
];

/// The interface types that can be used.
pub fn types(dummies: DummyMode) -> Vec<&'static str> {
    let is_available = |backend| match backend {
        Backend::KernelNic | Backend::Tap => true,
        Backend::Dpdk => dpdk::BUILT_IN,
        Backend::Dummy => dummies != DummyMode::Off,
    };
    TYPES.iter().filter(|(_, backend, _)| is_available(*backend)).map(|(name, ..)| *name).collect()
}

fn rx_queues(options: &Options) -> Result<u16, String> {
    Ok(N_RXQ.require(options)?.max(1))
}

fn read_system(options: &Options) -> Result<PortKind, String> {
    Ok(PortKind::System(SystemSettings {
        match_mac: MATCH_MAC.require(options)?,
        rx_queues: rx_queues(options)?,
        exact_frames: EXACT_FRAMES.require(options)?,
        join_segments: JOIN_SEGMENTS.require(options)?,
    }))
}

fn read_af_xdp(options: &Options) -> Result<PortKind, String> {
    Ok(PortKind::AfXdp {
        match_mac: MATCH_MAC.require(options)?,
        mode: XdpMode::named(&XDP_MODE.require(options)?),
        rx_queues: Some(N_RXQ.require(options)?).filter(|count| *count != 0),
    })
}

fn read_dummy(kind: &'static str, options: &Options) -> Result<PortKind, String> {
    dummy::Settings::parse(kind, options, rx_queues(options)?).map(PortKind::Dummy)
}

pub(super) fn open_device(config: &PortConfig) -> Result<Device, OpenError> {
    let name = &config.name;
    let driver: Box<dyn Driver> = match &config.kind {
        PortKind::System(settings) => {
            Box::new(af_packet::AfPacket::open(&config.find_link()?, settings).map_err(|error| explain(name, &error))?)
        }
        PortKind::AfXdp { mode, rx_queues, .. } => Box::new(
            af_xdp::AfXdp::open(&config.find_link()?, *mode, *rx_queues).map_err(|error| explain(name, &error))?,
        ),
        PortKind::Internal | PortKind::Tap => Box::new(tap::Tap::open(name).map_err(|error| explain(name, &error))?),
        PortKind::Dpdk(settings) => dpdk::open_ethernet(settings, config.mtu_request)?,
        PortKind::VhostServer { rx_queues } => dpdk::open_vhost(name, dpdk::VhostRole::Server, *rx_queues)?,
        PortKind::VhostClient { path, rx_queues } => {
            dpdk::open_vhost(name, dpdk::VhostRole::Client(path.as_deref()), *rx_queues)?
        }
        PortKind::Dummy(settings) => Box::new(dummy::Dummy::open(settings).map_err(|error| explain(name, &error))?),
    };
    Ok(Device::new(config, driver))
}

impl PortKind {
    /// Reads an Interface's `type` and `options`.
    pub fn parse(kind: &str, options: &Options, dummies: DummyMode) -> Result<Self, OpenError> {
        Self::read(kind, options, dummies).map_err(OpenError::Invalid)
    }

    fn read(name: &str, options: &Options, dummies: DummyMode) -> Result<Self, String> {
        let name = match (name, dummies) {
            ("" | "system" | "tap", DummyMode::Override) => "dummy",
            ("internal", DummyMode::Internal | DummyMode::Override) => "dummy-internal",
            ("", _) => "system",
            _ => name,
        };
        match TYPES.iter().find(|(known, ..)| *known == name) {
            Some((_, Backend::Dummy, _)) if dummies == DummyMode::Off => {
                Err(format!("type {name} needs vswitchd to be started with --enable-dummy"))
            }
            Some((.., read)) => read(options),
            None => Err(format!(
                "unknown interface type {name:?}; use one of {}, patch or a tunnel type",
                types(dummies).join(", ")
            )),
        }
    }

    pub fn backend(&self) -> Backend {
        match self {
            Self::System(_) | Self::AfXdp { .. } => Backend::KernelNic,
            Self::Internal | Self::Tap => Backend::Tap,
            Self::Dpdk(_) | Self::VhostServer { .. } | Self::VhostClient { .. } => Backend::Dpdk,
            Self::Dummy(_) => Backend::Dummy,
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

    fn find_link(&self) -> Result<Link, OpenError> {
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
