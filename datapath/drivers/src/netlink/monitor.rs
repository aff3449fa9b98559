//! Follows interfaces as they appear, change and vanish.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use nix::sys::socket::SockProtocol;

use super::link::{LINK_BODY_LEN, Link, LinkStats, links};
use super::message::{Message, u32_at};
use super::socket::Socket;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// The interface is new, or something other than its counters changed, be it only its features, addresses or tc filters.
    Changed(Link),
    /// The interface, as last seen, is gone. A rename is a removal followed by a change.
    Removed(Link),
}

/// Mirrors the kernel's interfaces. Call [`LinkMonitor::poll`] whenever its descriptor is readable.
pub struct LinkMonitor {
    socket: Socket,
    known: HashMap<u32, Link>,
    /// Notifications were lost, and the mirror has not been rebuilt yet.
    stale: bool,
}

impl LinkMonitor {
    pub fn open() -> io::Result<Self> {
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_TC | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        let socket = Socket::open(SockProtocol::NetlinkRoute, groups.cast_unsigned())?;
        let mut monitor = Self { socket, known: HashMap::new(), stale: true };
        monitor.poll()?;
        Ok(monitor)
    }

    /// Every interface as of the last poll, without counters.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.known.values()
    }

    /// What has happened since the last call. It empties the socket, so edge-triggered polling works. If the kernel
    /// dropped notifications, the events come from comparing a fresh dump with the mirror.
    pub fn poll(&mut self) -> io::Result<Vec<LinkEvent>> {
        let (mut notices, mut touched) = (Vec::new(), BTreeSet::new());
        let complete = self.socket.drain(|message| {
            touched.extend(has_unseen_change(message).then(|| u32_at(message.payload, 4)).flatten());
            if matches!(message.kind, libc::RTM_NEWLINK | libc::RTM_DELLINK) {
                notices.extend(Link::parse(message).map(|link| (message.kind, link)));
            }
        });
        self.stale |= !matches!(complete, Ok(true));
        let mut events = Vec::new();
        if self.stale {
            let present: HashMap<u32, Link> = links()?.into_iter().map(|link| (link.index, link)).collect();
            self.stale = false;
            let gone: Vec<u32> = self.known.keys().copied().filter(|index| !present.contains_key(index)).collect();
            events.extend(gone.iter().filter_map(|index| self.known.remove(index)).map(LinkEvent::Removed));
            present.into_values().for_each(|link| self.update(link, &mut events));
            // Two interfaces may have swapped names: both must be gone before either is back.
            events.sort_by_key(|event| matches!(event, LinkEvent::Changed(_)));
            notices.clear();
        }
        for (kind, link) in notices {
            match kind {
                libc::RTM_NEWLINK => self.update(link, &mut events),
                libc::RTM_DELLINK => events.extend(self.known.remove(&link.index).map(LinkEvent::Removed)),
                _ => {}
            }
        }
        events.extend(touched.iter().filter_map(|index| self.known.get(index)).cloned().map(LinkEvent::Changed));
        Ok(events)
    }

    fn update(&mut self, mut link: Link, events: &mut Vec<LinkEvent>) {
        link.stats = LinkStats::default();
        match self.known.insert(link.index, link.clone()) {
            Some(old) if old == link => return,
            Some(old) if old.name != link.name => events.push(LinkEvent::Removed(old)),
            _ => {}
        }
        events.push(LinkEvent::Changed(link));
    }
}

/// Whether a notification tells of something about an interface that a [`Link`] does not show.
fn has_unseen_change(message: Message<'_>) -> bool {
    const FEATURES_CHANGED: u32 = 2;
    let event = || u32_at(message.attributes(LINK_BODY_LEN).get(libc::IFLA_EVENT)?, 0);
    match message.kind {
        libc::RTM_NEWLINK => event() == Some(FEATURES_CHANGED),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => message.payload.get(3) == Some(&libc::RT_SCOPE_UNIVERSE),
        kind => matches!(kind, libc::RTM_NEWTFILTER | libc::RTM_DELTFILTER | libc::RTM_DELQDISC),
    }
}

impl AsFd for LinkMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for LinkMonitor {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
