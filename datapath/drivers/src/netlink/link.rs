//! Reads and changes network interfaces, as rtnetlink(7) describes them.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use packet::MacAddr;

use super::message::{Attributes, Message, Request, bytes_at, text, u32_at, u64_at};
use super::socket::route_request;

/// The size of `struct ifinfomsg`.
pub(super) const LINK_BODY_LEN: usize = 16;
/// The size of `struct ifaddrmsg`.
const ADDRESS_BODY_LEN: usize = 8;
/// The size of an alternative name, with its NUL.
const ALTERNATIVE_NAME_LEN: usize = 128;
const UP: u32 = libc::IFF_UP as u32;
const LOWER_UP: u32 = libc::IFF_LOWER_UP as u32;

/// A network interface at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Such as udev gives a NIC for its address and its slot.
    pub alternative_names: Vec<String>,
    /// It is in another network namespace, so its index and names may be another interface's here.
    pub foreign: bool,
    /// Whether it carries Ethernet frames.
    pub ethernet: bool,
    pub mac: MacAddr,
    /// The address burnt into the adapter. Virtual devices have none.
    pub permanent_mac: Option<MacAddr>,
    pub mtu: u32,
    /// Administratively up.
    pub up: bool,
    /// Someone has set this flag, as `ip link set promisc on` does. A packet socket's own request does not show.
    pub promiscuous: bool,
    /// Up, with a cable.
    pub carrier: bool,
    /// How often the carrier has come or gone.
    pub carrier_changes: u32,
    /// The type of a virtual device, such as `veth` or `tun`.
    pub kind: Option<String>,
    /// The Linux bridge or bond that it belongs to.
    pub master: Option<u32>,
    /// The index of the interface that it is paired with or built on, and the ID of that one's namespace if it is another.
    pub peer: (Option<u32>, Option<u32>),
    pub rx_queues: u32,
    /// Whether a queueing discipline holds what it sends.
    pub has_queue: bool,
    pub stats: LinkStats,
}

/// The kernel's counters for an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkStats {
    pub rx_packets: u64,
    pub tx_packets: u64,
    pub rx_bytes: u64,
    pub tx_bytes: u64,
    pub rx_errors: u64,
    pub tx_errors: u64,
    pub rx_dropped: u64,
    pub tx_dropped: u64,
    pub multicast: u64,
    pub collisions: u64,
    pub rx_over_errors: u64,
    pub rx_crc_errors: u64,
    pub rx_frame_errors: u64,
    pub rx_missed_errors: u64,
}

impl LinkStats {
    /// Reads `struct rtnl_link_stats64`.
    fn parse(value: &[u8]) -> Self {
        let counter = |position: usize| u64_at(value, position * 8).unwrap_or(0);
        Self {
            rx_packets: counter(0),
            tx_packets: counter(1),
            rx_bytes: counter(2),
            tx_bytes: counter(3),
            rx_errors: counter(4),
            tx_errors: counter(5),
            rx_dropped: counter(6),
            tx_dropped: counter(7),
            multicast: counter(8),
            collisions: counter(9),
            rx_over_errors: counter(11),
            rx_crc_errors: counter(12),
            rx_frame_errors: counter(13),
            rx_missed_errors: counter(15),
        }
    }
}

impl Link {
    pub fn is_named(&self, name: &str) -> bool {
        self.name == name || self.alternative_names.iter().any(|other| other == name)
    }

    pub(super) fn parse(message: Message<'_>) -> Option<Self> {
        // The Linux bridge reports on its members with the same message types, in its own family.
        if i32::from(*message.payload.first()?) != libc::AF_UNSPEC {
            return None;
        }
        let flags = u32_at(message.payload, 8)?;
        let mut link = Self {
            index: u32_at(message.payload, 4)?,
            ethernet: u16::from_ne_bytes(bytes_at(message.payload, 2)?) == libc::ARPHRD_ETHER,
            up: flags & UP != 0,
            promiscuous: flags & libc::IFF_PROMISC as u32 != 0,
            carrier: flags & LOWER_UP != 0,
            ..Self::default()
        };
        for (kind, value) in message.attributes(LINK_BODY_LEN) {
            let number = u32_at(value, 0).unwrap_or(0);
            match kind {
                libc::IFLA_IFNAME => link.name = text(value),
                libc::IFLA_ADDRESS => link.mac = value.try_into().map(MacAddr).unwrap_or_default(),
                libc::IFLA_PERM_ADDRESS => link.permanent_mac = value.try_into().map(MacAddr).ok(),
                libc::IFLA_PROP_LIST => {
                    let names = Attributes(value).filter(|(kind, _)| *kind == libc::IFLA_ALT_IFNAME);
                    link.alternative_names = names.map(|(_, name)| text(name)).collect();
                }
                libc::IFLA_TARGET_NETNSID => link.foreign = true,
                libc::IFLA_QDISC => link.has_queue = !matches!(&*text(value), "noqueue" | "noop"),
                libc::IFLA_MTU => link.mtu = number,
                // A radio's event, such as the end of a scan, has none of the link's other attributes.
                libc::IFLA_WIRELESS => return None,
                libc::IFLA_LINK => link.peer.0 = Some(number),
                libc::IFLA_LINK_NETNSID => link.peer.1 = Some(number),
                libc::IFLA_MASTER => link.master = Some(number),
                libc::IFLA_CARRIER_CHANGES => link.carrier_changes = number,
                libc::IFLA_NUM_RX_QUEUES => link.rx_queues = number,
                libc::IFLA_LINKINFO => link.kind = Attributes(value).get(libc::IFLA_INFO_KIND).map(text),
                libc::IFLA_STATS64 => link.stats = LinkStats::parse(value),
                _ => {}
            }
        }
        Some(link)
    }
}

fn link_request(kind: u16, netlink_flags: i32, index: u32, flags: u32, change: u32) -> Request {
    Request::new(kind, netlink_flags, [0, index, flags, change].map(u32::to_ne_bytes).as_flattened())
}

fn one_link(request: Request) -> io::Result<Option<Link>> {
    match route_request(request, Link::parse) {
        Ok(mut links) => Ok(links.pop()),
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        Err(error) => Err(error),
    }
}

/// The interface of that name or alternative name, if there is one.
pub fn link_by_name(name: &str) -> io::Result<Option<Link>> {
    if name.is_empty() || name.len() >= ALTERNATIVE_NAME_LEN || name.contains('\0') {
        return Ok(None);
    }
    let kind = if name.len() < libc::IFNAMSIZ { libc::IFLA_IFNAME } else { libc::IFLA_ALT_IFNAME };
    one_link(link_request(libc::RTM_GETLINK, 0, 0, 0, 0).text(kind, name))
}

/// The interface with that index, if there is one.
pub(crate) fn link_by_index(index: u32) -> io::Result<Option<Link>> {
    one_link(link_request(libc::RTM_GETLINK, 0, index, 0, 0))
}

/// The other end of a veth pair, if that is in another namespace.
pub(crate) fn veth_peer(link: &Link) -> io::Result<Option<Link>> {
    let (Some("veth"), (Some(index), Some(namespace))) = (link.kind.as_deref(), link.peer) else { return Ok(None) };
    link_in_namespace(namespace, index, "")
}

/// An interface of another namespace, by its index or, if that is zero, by its name. It fails once the namespace dies.
pub(crate) fn link_in_namespace(namespace: u32, index: u32, name: &str) -> io::Result<Option<Link>> {
    let request = link_request(libc::RTM_GETLINK, 0, index, 0, 0).u32(libc::IFLA_TARGET_NETNSID, namespace);
    one_link(if index == 0 { request.text(libc::IFLA_IFNAME, name) } else { request })
}

/// The ID by which this namespace knows another, which gets one if it has none.
pub(crate) fn namespace_id(namespace: BorrowedFd<'_>) -> io::Result<u32> {
    let ([id, descriptor], unassigned) = ([1, 3], u32::MAX);
    let request = |kind| Request::new(kind, 0, &[0]).u32(descriptor, namespace.as_raw_fd().cast_unsigned());
    // This fails if it has one.
    let _ = change(request(libc::RTM_NEWNSID).u32(id, unassigned));
    let ids = route_request(request(libc::RTM_GETNSID), |message| u32_at(message.attributes(1).get(id)?, 0))?;
    ids.into_iter().find(|&id| id != unassigned).ok_or(io::ErrorKind::NotFound.into())
}

/// Every interface.
pub fn links() -> io::Result<Vec<Link>> {
    route_request(link_request(libc::RTM_GETLINK, libc::NLM_F_DUMP, 0, 0, 0), Link::parse)
}

fn change(request: Request) -> io::Result<()> {
    route_request(request, |_| None::<()>).map(drop)
}

pub fn set_link_up(index: u32, up: bool) -> io::Result<()> {
    change(link_request(libc::RTM_SETLINK, 0, index, if up { UP } else { 0 }, UP))
}

pub fn set_link_mtu(index: u32, mtu: u32) -> io::Result<()> {
    change(link_request(libc::RTM_SETLINK, 0, index, 0, 0).u32(libc::IFLA_MTU, mtu))
}

pub(crate) fn set_link_mac(index: u32, mac: MacAddr) -> io::Result<()> {
    change(link_request(libc::RTM_SETLINK, 0, index, 0, 0).attribute(libc::IFLA_ADDRESS, &mac.0))
}

/// An IP address that an interface holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    /// The interface's index.
    pub index: u32,
    pub ip: IpAddr,
    pub prefix_len: u8,
    /// False for link-local and host addresses.
    pub global: bool,
}

impl Address {
    fn parse(message: Message<'_>) -> Option<Self> {
        let [_, prefix_len, _, scope] = bytes_at(message.payload, 0)?;
        let attributes = message.attributes(ADDRESS_BODY_LEN);
        // On a point-to-point link IFA_ADDRESS is the peer's.
        let value = attributes.get(libc::IFA_LOCAL).or(attributes.get(libc::IFA_ADDRESS))?;
        let ip = bytes_at::<16>(value, 0).map(IpAddr::from).or(bytes_at::<4>(value, 0).map(IpAddr::from))?;
        Some(Self { index: u32_at(message.payload, 4)?, ip, prefix_len, global: scope == libc::RT_SCOPE_UNIVERSE })
    }
}

/// The addresses of one interface, or of all.
pub fn addresses(index: Option<u32>) -> io::Result<Vec<Address>> {
    let body = [0, index.unwrap_or(0)].map(u32::to_ne_bytes);
    let request = Request::new(libc::RTM_GETADDR, libc::NLM_F_DUMP, body.as_flattened());
    let wanted = |address: &Address| index.is_none_or(|index| address.index == index);
    match index {
        None => route_request(request, Address::parse),
        Some(_) => {
            let mut found = super::Socket::open_filtering()?.collect(request, Address::parse)?;
            found.retain(wanted);
            Ok(found)
        }
    }
}
