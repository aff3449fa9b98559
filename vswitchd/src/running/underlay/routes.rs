//! The tunnels' routing table: the kernel's, and the routes that `ovs/route/add` puts beside it.

use std::fmt;
use std::net::IpAddr;

use drivers::host_tunnel::interface_mtu;
use drivers::netlink;
use ofproto::tunnel::{Destination, Route, Router};
use parking_lot::RwLock;

use super::kernel;

/// Routes that may be added. Adding another fails.
const MAX_ADDED_ROUTES: usize = 4096;

/// An address with a prefix length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Network {
    pub address: IpAddr,
    pub len: u8,
}

impl Network {
    /// An address alone is a network of one.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (address, len) = text.split_once('/').map_or((text, None), |(address, len)| (address, Some(len)));
        let address: IpAddr = address.parse().ok()?;
        let bits = if address.is_ipv4() { 32 } else { 128 };
        Some(Self { address, len: len.map_or(Some(bits), |len| len.parse().ok()).filter(|&len| len <= bits)? })
    }

    /// Without the host's bits.
    pub(crate) fn prefix(self) -> Self {
        let len = self.len.into();
        let address = match self.address {
            IpAddr::V4(address) => IpAddr::V4((address.to_bits() & !u32::MAX.unbounded_shr(len)).into()),
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() & !u128::MAX.unbounded_shr(len)).into()),
        };
        Self { address, ..self }
    }

    pub(crate) fn contains(self, address: IpAddr) -> bool {
        Self { address, ..self }.prefix() == self.prefix()
    }
}

impl carry::Carry for Network {
    fn put(&self, out: &mut carry::Writer) {
        out.put(&self.to_string());
    }

    fn get(input: &mut carry::Reader<'_>) -> carry::Result<Self> {
        Self::parse(&input.get::<String>()?).ok_or(carry::Damaged)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.len)
    }
}

/// A route that the kernel does not have.
#[derive(Clone)]
pub(crate) struct AddedRoute {
    pub prefix: Network,
    /// Zero is for packets with any mark.
    pub mark: u32,
    pub route: Route,
    /// It comes from a simulated interface's address, not from a user.
    pub connected: bool,
}

carry::record!(AddedRoute { prefix, mark, route, connected });

pub(crate) struct RouteTable {
    pub follows_kernel: bool,
    /// Whether the host's IP stack may send tunnel packets.
    uses_host: bool,
    /// The most specific first.
    added: RwLock<Vec<AddedRoute>>,
}

impl RouteTable {
    pub(crate) fn new(follows_kernel: bool, uses_host: bool) -> Self {
        Self { follows_kernel, uses_host, added: RwLock::default() }
    }

    /// Replaces any route for the same prefix and mark. False if the table is full.
    pub(crate) fn add(&self, route: AddedRoute) -> bool {
        self.remove(route.prefix, route.mark);
        let mut added = self.added.write();
        let has_room = added.len() < MAX_ADDED_ROUTES;
        if has_room {
            let place = added.partition_point(|each| (each.prefix.len, each.mark) >= (route.prefix.len, route.mark));
            added.insert(place, route);
        }
        has_room
    }

    /// Says whether there was one.
    pub(crate) fn remove(&self, prefix: Network, mark: u32) -> bool {
        self.added.write().extract_if(.., |each| (each.prefix, each.mark) == (prefix, mark)).count() > 0
    }

    pub(crate) fn added(&self) -> Vec<AddedRoute> {
        self.added.read().clone()
    }

    fn kernel_route(&self, to: &Destination) -> Option<Route> {
        // The kernel refuses a source that is not the host's, which a bridge can still send from.
        let found = netlink::route_to(to.address, to.source, to.mark)
            .or_else(|| to.source.and_then(|_| netlink::route_to(to.address, None, to.mark)))?;
        let device = kernel::interface_name(found.index)?;
        Some(Route {
            source: to.source.or(found.source)?,
            gateway: found.gateway,
            host_mtu: self.uses_host.then(|| interface_mtu(&device).unwrap_or(u32::MAX)),
            device: device.into(),
        })
    }
}

impl Router for RouteTable {
    /// The longer prefix wins, and an added route wins a tie.
    fn route(&self, to: &Destination) -> Option<Route> {
        let kernel = self.follows_kernel.then(|| self.kernel_route(to)).flatten();
        let applies = |each: &&AddedRoute| each.prefix.contains(to.address) && [0, to.mark].contains(&each.mark);
        let Some(added) = self.added.read().iter().find(applies).cloned() else { return kernel };
        let is_same = |route: &Route| (&route.device, route.gateway) == (&added.route.device, added.route.gateway);
        if kernel.is_some() && netlink::matching_prefix_len(to.address, to.mark) > Some(added.prefix.len) {
            return kernel;
        }
        Some(Route { host_mtu: kernel.filter(is_same).and_then(|route| route.host_mtu), ..added.route })
    }
}
