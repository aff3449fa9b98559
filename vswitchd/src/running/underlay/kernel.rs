//! The kernel's addresses, and its notifications of changes.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

use drivers::netlink::{self, Neighbor, Socket};
use mio::Registry;
use nix::sys::socket::SockProtocol;

use super::routes::Network;
use crate::event_sources::Source;

/// The groups for IPv6 rules and for next-hop objects, which have no `RTMGRP` constants.
const IPV6_RULES: u32 = 1 << 18;
const NEXT_HOPS: u32 = 1 << 31;

/// What may have changed.
#[derive(Clone, Copy, Default)]
pub(super) struct Changes {
    pub addresses: bool,
    pub routes: bool,
}

impl Changes {
    pub(super) const ALL: Self = Self { addresses: true, routes: true };

    pub(super) fn any(self) -> bool {
        self.addresses || self.routes
    }
}

pub(super) struct Monitor(Socket);

impl Monitor {
    pub(super) fn open(registry: &Registry) -> io::Result<Self> {
        // A link that goes down loses its IPv4 routes without any notification of them.
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_NEIGH
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV4_RULE
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV6_ROUTE;
        let socket = Socket::open(SockProtocol::NetlinkRoute, groups.unsigned_abs() | IPV6_RULES | NEXT_HOPS)?;
        Source::Underlay.watch(registry, socket.as_fd().as_raw_fd())?;
        Ok(Self(socket))
    }

    /// Empties the socket. Returns false if notifications were lost.
    pub(super) fn read(&mut self, changes: &mut Changes, mut neighbor: impl FnMut(Neighbor)) -> bool {
        let outcome = self.0.drain(|message| match message.kind {
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => Neighbor::parse(message).into_iter().for_each(&mut neighbor),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => changes.addresses = true,
            _ => changes.routes = true,
        });
        let complete = matches!(outcome, Ok(true));
        if !complete {
            *changes = Changes::ALL;
        }
        complete
    }
}

pub(crate) fn interface_name(index: u32) -> Option<String> {
    nix::net::if_::if_indextoname(index).ok()?.into_string().ok().filter(|name| !name.is_empty())
}

/// The addresses that reach beyond their link, by interface name.
pub(crate) fn addresses() -> BTreeMap<String, Vec<Network>> {
    let all = netlink::addresses(None).inspect_err(|error| log::warn!("cannot read the host's addresses ({error})"));
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for each in all.unwrap_or_default().into_iter().filter(|each| each.global || each.ip.is_ipv4()) {
        if let Some(name) = interface_name(each.index) {
            by_name.entry(name).or_default().push(Network { address: each.ip, len: each.prefix_len });
        }
    }
    by_name
}
