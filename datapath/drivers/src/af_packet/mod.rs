//! System ports: a kernel interface through packet(7) sockets.

mod aggregates;
mod capabilities;
mod filter;
mod receive;
mod transmit;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use nix::sys::socket::{self, LinkAddr, sockopt};
use packet::Offloads;
use packet::protocol::{VLAN_TAG_LEN, ether_type};
use problems::{Problem, problem};
use zerocopy::{Immutable, IntoBytes};

use super::kernel::host_filter::DeviceChain;
use super::kernel::stall::Reception;
use super::kernel::{Interface, Member, TAG_STRIPPING, interface_methods};
use super::{Driver, SystemSettings, sys};
use crate::netlink::Link;
use aggregates::AggregateSocket;
use capabilities::Capabilities;
use datapath::{Frame, Losses, RxQueue, TxQueue};
use receive::{Receiver, Ring};
use transmit::{Egress, Transmitter};

const EVERY_PROTOCOL: u16 = 3;
const FANOUT: i32 = 18;
/// Spread by flow, and keep out the frames that others send.
const FANOUT_MODE: u32 = 0x4000;
const FANOUT_PICK_ID: u32 = 0x2000;
/// Bytes of long frames that may wait on one socket; the kernel doubles it. More are dropped and counted.
const BACKLOG: usize = 4 << 20;
/// Merged frames cannot be cut into quite the same ones: IP identifications and padding differ.
const MERGING_FEATURES: &[&str] = &["rx-gro", "rx-gro-hw"];

type Tag = [u8; VLAN_TAG_LEN];

pub(super) struct AfPacket {
    /// For exact frames. It goes before the NIC is given back.
    egress_chain: Option<io::Result<DeviceChain>>,
    interface: Interface,
    rings: Vec<Arc<Ring>>,
    /// One for each ring, or why there are none.
    aggregates: io::Result<Vec<Arc<AggregateSocket>>>,
    egress: Arc<Egress>,
}

fn set(socket: BorrowedFd<'_>, option: i32, value: u32) -> io::Result<()> {
    sys::set_option(socket, libc::SOL_PACKET, option, &value)
}

/// With protocol zero the socket only sends.
fn bind(socket: BorrowedFd<'_>, interface: u32, protocol: u16) -> io::Result<()> {
    #[derive(IntoBytes, Immutable)]
    #[repr(C)]
    struct LinkAddress(u16, u16, u32, [u8; 12]);
    const AF_PACKET: u16 = 17;
    sys::bind(socket, &LinkAddress(AF_PACKET, protocol.to_be(), interface, [0; 12]))
}

fn receiving_socket() -> io::Result<OwnedFd> {
    let socket = sys::raw_socket(libc::AF_PACKET)?;
    set(socket.as_fd(), libc::PACKET_VNET_HDR, 1)?;
    // Before Linux 4.20 outgoing frames reach the ring, and are skipped there.
    let _ = set(socket.as_fd(), libc::PACKET_IGNORE_OUTGOING, 1);
    socket::setsockopt(&socket, sockopt::RcvBufForce, &BACKLOG)
        .or_else(|_| socket::setsockopt(&socket, sockopt::RcvBuf, &BACKLOG))?;
    Ok(socket)
}

/// Starts receiving on `sockets`, each its share of the flows. Two such groups give a flow to the same position.
fn bind_group(sockets: &[Arc<impl AsFd>], interface: u32) -> io::Result<()> {
    let mut group = (FANOUT_MODE | FANOUT_PICK_ID) << 16;
    for socket in sockets.iter().map(AsFd::as_fd) {
        bind(socket, interface, EVERY_PROTOCOL)?;
        if sockets.len() > 1 {
            set(socket, FANOUT, group)?;
            group = FANOUT_MODE << 16 | sys::option::<u32>(socket, libc::SOL_PACKET, FANOUT)? & 0xffff;
        }
    }
    Ok(())
}

/// Holds the interface in promiscuous mode, at most until `socket` closes.
pub(super) fn set_promiscuous(socket: BorrowedFd<'_>, interface: u32, on: bool) -> io::Result<()> {
    #[derive(IntoBytes, Immutable)]
    #[repr(C)]
    struct Membership(u32, u16, [u8; 10]);
    const PROMISCUOUS: u16 = 1;
    let change = if on { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
    sys::set_option(socket, libc::SOL_PACKET, change, &Membership(interface, PROMISCUOUS, [0; 10]))
}

/// The outer VLAN tag, which Linux takes off every frame.
fn stripped_tag(status: u32, tpid: u16, tci: u16) -> Option<Tag> {
    let tpid = if status & libc::TP_STATUS_VLAN_TPID_VALID != 0 { tpid } else { ether_type::VLAN };
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some((u32::from(tpid) << 16 | u32::from(tci)).to_be_bytes())
}

/// The last step in receiving a frame: its offload is made whole, and its tag put back.
#[inline]
fn complete_frame(frame: &mut Frame, tag: Option<Tag>) {
    const ADDRESSES_LEN: usize = 12;
    crate::kernel::virtio::complete_offload(frame);
    if let Some(tag) = tag
        && let Some(gap) = frame.insert(ADDRESSES_LEN, VLAN_TAG_LEN)
    {
        gap.copy_from_slice(&tag);
    }
}

impl AfPacket {
    pub(super) fn open(link: &Link, settings: &SystemSettings) -> io::Result<Self> {
        let (queues, exact) = (0..settings.rx_queues.max(1), settings.exact_frames);
        let names: Vec<_> = queues.clone().map(|queue| format!("ring {} {queue}/{}", link.index, queues.end)).collect();
        let rings = names.iter().map(|name| Ring::new(name).map(Arc::new)).collect::<io::Result<Vec<_>>>()?;
        let is_inherited = rings[0].is_inherited;
        let aggregate_socket = |name: &String| AggregateSocket::new(name, is_inherited).map(Arc::new);
        let aggregates =
            filter::for_rings().and_then(|_| names.iter().map(aggregate_socket).collect::<io::Result<Vec<_>>>());
        let egress_chain = exact.then(|| DeviceChain::egress(&link.name));
        // Some drivers that take a tag off keep only part of it.
        let unwanted = if exact { [MERGING_FEATURES, TAG_STRIPPING].concat() } else { Vec::new() };
        let interface = Interface::of_nic(link, Member::join(link, &unwanted)?);
        if !is_inherited {
            if let Ok(sockets) = &aggregates {
                rings.iter().try_for_each(|ring| filter::attach(ring.as_fd(), filter::for_rings()?))?;
                bind_group(sockets, link.index)?;
            }
            bind_group(&rings, link.index)?;
            set_promiscuous(rings[0].as_fd(), link.index, true)?;
        }
        let port = Self { egress_chain, interface, rings, aggregates, egress: Arc::new(Egress::new(link, settings)) };
        port.follow_link();
        Ok(port)
    }

    fn aggregate_socket(&self, queue: usize) -> Option<Arc<AggregateSocket>> {
        self.aggregates.as_ref().ok()?.get(queue).cloned()
    }
}

impl Drop for AfPacket {
    fn drop(&mut self) {
        // The socket itself closes a little later.
        if !resources::inheritance::is_on_loan() {
            let _ = set_promiscuous(self.rings[0].as_fd(), self.egress.interface, false);
        }
    }
}

impl Driver for AfPacket {
    interface_methods!();

    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        let receiver = |(queue, ring): (_, &Arc<Ring>)| Receiver::new(ring.clone(), self.aggregate_socket(queue));
        Ok(self.rings.iter().enumerate().map(|each| Box::new(receiver(each)) as _).collect())
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        Ok(Box::new(Transmitter::open(self.egress.clone())?))
    }

    fn set_mtu(&self, mtu: Option<u32>) -> io::Result<()> {
        self.interface.set_mtu(mtu)
    }

    fn follow_link(&self) {
        if let Some(link) = self.interface.link().filter(|link| link.up) {
            self.egress.update(Capabilities::probe(self.rings[0].as_fd(), &link), link.carrier);
        }
    }

    fn reception(&self) -> Reception {
        // Without the filter, one packet can stop a ring at any time.
        let least = if self.aggregates.is_ok() { Reception::Sound } else { Reception::Doubtful };
        self.rings.iter().map(|ring| ring.reception()).fold(least, Reception::max)
    }

    fn losses(&self) -> Losses {
        let link = self.interface.link();
        let dropped = |(queue, ring): (_, &Arc<Ring>)| ring.dropped(self.aggregate_socket(queue).as_deref());
        let rx_dropped = self.rings.iter().enumerate().map(dropped).sum();
        let tx_dropped = self.egress.drops.unreported(link.as_ref());
        self.interface.losses(link.as_ref()) + Losses { rx_dropped, tx_dropped, ..Losses::default() }
    }

    fn status(&self) -> Vec<(&'static str, String)> {
        let offloads = self.egress.offloads();
        let names: Vec<_> = offloads.iter_names().map(|(name, _)| name.to_lowercase()).collect();
        let mut status = self.interface.status();
        status.push(("tx_offloads", if offloads == Offloads::NONE { "none".into() } else { names.join(",") }));
        status
    }

    fn problems(&self, port: &str) -> Vec<Problem> {
        let mut problems = self.interface.problems(port);
        problems.extend(self.aggregates.as_ref().err().map(|error| {
            let lost = if sys::kernel_version() < [6, 2] { "UDP and SCTP" } else { "UFO and SCTP" };
            problem!("interface", "interface {port}: it loses {lost} aggregates, for lack of a socket filter ({error})")
                .remedy("give the daemon CAP_BPF, on Linux 5.8 or later")
        }));
        problems.extend(self.egress_chain.iter().filter_map(|chain| chain.as_ref().err()).map(|error| {
            problem!("interface", "interface {port}: exact-frames cannot stop a DHCP client from sending ({error})")
                .remedy("use Linux 5.16 or later with nftables")
        }));
        problems
    }

    /// A socket stays unbound once its NIC has left the namespace, even if the NIC comes back.
    fn is_gone(&self) -> bool {
        let bound = socket::getsockname::<LinkAddr>(self.rings[0].as_fd().as_raw_fd());
        self.interface.is_gone() || bound.is_ok_and(|address| address.ifindex() != self.egress.interface as usize)
    }
}
