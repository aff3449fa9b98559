//! Asks the kernel about routes and neighbours, as rtnetlink(7) describes them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use packet::MacAddr;

use super::message::{Attributes, Message, Request, bytes_at, u32_at};
use super::socket::route_request;

/// The size of `struct rtmsg`, and of `struct ndmsg`.
const BODY_LEN: usize = 12;
/// Asks for the table's entry rather than the outcome.
const FIB_MATCH: u32 = 0x2000;
/// The size of `struct rtnexthop`.
const NEXT_HOP_LEN: usize = 8;
const RTA_VIA: u16 = 18;

/// One of the kernel's routes. Of several next hops it has the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: IpAddr,
    pub prefix_len: u8,
    /// The interface's index.
    pub index: u32,
    pub gateway: Option<IpAddr>,
    pub source: Option<IpAddr>,
    /// It leads to the host itself.
    pub local: bool,
}

fn family(address: IpAddr) -> u8 {
    u8::try_from(if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }).unwrap_or(0)
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn address(value: &[u8]) -> Option<IpAddr> {
    <[u8; 16]>::try_from(value).map(IpAddr::from).or(<[u8; 4]>::try_from(value).map(IpAddr::from)).ok()
}

impl Route {
    fn parse(message: Message<'_>) -> Option<Self> {
        let [family, prefix_len, _, _, _, _, _, kind] = bytes_at(message.payload, 0)?;
        let any = match i32::from(family) {
            _ if kind != libc::RTN_UNICAST && kind != libc::RTN_LOCAL => return None,
            libc::AF_INET => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            libc::AF_INET6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let attributes = message.attributes(BODY_LEN);
        let (index, hop) = match attributes.get(libc::RTA_MULTIPATH) {
            Some(hops) => (u32_at(hops, 4)?, Attributes(hops.get(NEXT_HOP_LEN..)?)),
            None => (u32_at(attributes.get(libc::RTA_OIF)?, 0)?, attributes),
        };
        // A gateway of the other family comes after the number of its family.
        let gateway = hop.get(libc::RTA_GATEWAY).or_else(|| hop.get(RTA_VIA)?.get(2..));
        Some(Self {
            prefix: attributes.get(libc::RTA_DST).and_then(address).unwrap_or(any),
            prefix_len,
            index,
            gateway: gateway.and_then(address),
            source: attributes.get(libc::RTA_PREFSRC).and_then(address),
            local: kind == libc::RTN_LOCAL,
        })
    }
}

fn look_up(destination: IpAddr, source: Option<IpAddr>, mark: u32, flags: u32) -> Option<Route> {
    let bits = if destination.is_ipv4() { 32 } else { 128 };
    let body = [[family(destination), bits, source.map_or(0, |_| bits), 0], [0; 4], flags.to_ne_bytes()];
    let mut request = Request::new(libc::RTM_GETROUTE, 0, body.as_flattened())
        .attribute(libc::RTA_DST, &octets(destination))
        .u32(libc::RTA_MARK, mark);
    if let Some(source) = source {
        request = request.attribute(libc::RTA_SRC, &octets(source));
    }
    route_request(request, Route::parse).ok()?.pop()
}

/// How the kernel would send a packet. It answers without taking its configuration lock.
pub fn route_to(destination: IpAddr, source: Option<IpAddr>, mark: u32) -> Option<Route> {
    look_up(destination, source, mark, 0)
}

/// The length of the prefix by which the kernel would route a packet.
pub fn matching_prefix_len(destination: IpAddr, mark: u32) -> Option<u8> {
    look_up(destination, None, mark, FIB_MATCH).map(|route| route.prefix_len)
}

/// The unicast and local routes of every table.
pub fn routes() -> io::Result<Vec<Route>> {
    route_request(Request::new(libc::RTM_GETROUTE, libc::NLM_F_DUMP, &[0; BODY_LEN]), Route::parse)
}

/// An entry of the kernel's ARP or neighbour discovery cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    /// The interface's index.
    pub index: u32,
    pub ip: IpAddr,
    /// `None` if the entry is unresolved, has failed or is gone.
    pub mac: Option<MacAddr>,
    /// Nothing has confirmed it lately, and nothing is about to.
    pub stale: bool,
}

impl Neighbor {
    /// Reads a reply or a notification.
    pub fn parse(message: Message<'_>) -> Option<Self> {
        let (attributes, state) = (message.attributes(BODY_LEN), u16::from_ne_bytes(bytes_at(message.payload, 8)?));
        let ip = attributes.get(libc::NDA_DST).and_then(address).filter(|&ip| family(ip) == message.payload[0])?;
        let is_valid = message.kind == libc::RTM_NEWNEIGH && state & (libc::NUD_INCOMPLETE | libc::NUD_FAILED) == 0;
        let mac = attributes.get(libc::NDA_LLADDR).and_then(|value| value.try_into().ok()).map(MacAddr);
        let mac = mac.filter(|mac| is_valid && !mac.is_multicast());
        Some(Self { index: u32_at(message.payload, 4)?, ip, mac, stale: state & libc::NUD_STALE != 0 })
    }
}

fn neighbor_request(kind: u16, netlink_flags: i32, index: u32, ip: IpAddr, flags: u8) -> Request {
    let body = [[family(ip), 0, 0, 0], index.to_ne_bytes(), [0, 0, flags, 0]];
    Request::new(kind, netlink_flags, body.as_flattened()).attribute(libc::NDA_DST, &octets(ip))
}

pub fn neighbor(index: u32, ip: IpAddr) -> Option<Neighbor> {
    route_request(neighbor_request(libc::RTM_GETNEIGH, 0, index, ip, 0), Neighbor::parse).ok()?.pop()
}

/// Has the kernel resolve or confirm a neighbour, as a packet for it would. A permanent entry would stop being one.
pub fn use_neighbor(index: u32, ip: IpAddr) -> io::Result<()> {
    let request = neighbor_request(libc::RTM_NEWNEIGH, libc::NLM_F_CREATE, index, ip, libc::NTF_USE);
    route_request(request, |_| None::<()>).map(drop)
}
