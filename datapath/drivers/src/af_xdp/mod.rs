//! AF_XDP ports: an XDP program hands each of a NIC's frames to the socket for its queue. The program is attached by
//! a link, so it goes with the port or the process.

mod queues;
mod socket;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use packet::protocol::{ETHERNET_HEADER_LEN, VLAN_TAG_LEN};
use parking_lot::Mutex;
use problems::{Problem, problem};
use resources::inheritance::{self, Offer};

use super::kernel::background::DropInBackground;
use super::kernel::bpf::SocketMap;
use super::kernel::tx_drops::TxDrops;
use super::kernel::{Interface, Member, TAG_STRIPPING, ethtool, interface_methods};
use super::{Driver, XdpMode, af_packet, sys};
use crate::netlink::Link;
use datapath::{Losses, RxQueue, TxQueue};
use queues::{Receiver, Transmitter};
use socket::{CHUNK_LEN, KERNEL_HEADROOM, Rings, Socket};

const ATTACH_GENERIC: u32 = 2;
const ATTACH_NATIVE: u32 = 4;
/// The kernel frees a queue some time after its last socket has closed.
const BUSY_RETRIES: u32 = 200;
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_MTU: usize = (CHUNK_LEN - KERNEL_HEADROOM) as usize - ETHERNET_HEADER_LEN - 2 * VLAN_TAG_LEN;

pub(super) struct AfXdp {
    _offer: Offer,
    _attachment: OwnedFd,
    _map: SocketMap,
    /// A packet socket that holds the NIC in promiscuous mode.
    promiscuity: DropInBackground<OwnedFd>,
    mode: XdpMode,
    sockets: Vec<Arc<Socket>>,
    receivers: Mutex<Vec<Receiver>>,
    transmitters: Vec<Transmitter>,
    index: u32,
    drops: TxDrops,
    interface: Interface,
}

fn open_socket(interface: u32, queue: u32, zero_copy: bool) -> io::Result<(Socket, Rings)> {
    for _ in 0..BUSY_RETRIES {
        match Socket::open(interface, queue, zero_copy) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => std::thread::sleep(BUSY_PAUSE),
            outcome => return outcome,
        }
    }
    Err(io::Error::other(format!("another AF_XDP socket has queue {queue}")))
}

fn check_mtu(mtu: u32) -> io::Result<()> {
    let refusal = || io::Error::other(format!("an MTU of {mtu} is too large: AF_XDP allows {LONGEST_MTU}"));
    (mtu as usize <= LONGEST_MTU).then_some(()).ok_or_else(refusal)
}

fn count_queues(link: &Link, asked: Option<u16>) -> io::Result<u32> {
    let (name, present) = (&link.name, ethtool::receive_queues(&link.name).ok().filter(|&count| count != 0));
    match (asked.map(u32::from), present) {
        (Some(asked), Some(present)) if asked > present => {
            Err(io::Error::other(format!("n_rxq={asked} but the NIC has {present} queues; see `ethtool -l {name}`")))
        }
        (asked, present) => Ok(asked.or(present).unwrap_or(1)),
    }
}

impl AfXdp {
    pub(super) fn open(link: &Link, wanted: XdpMode, rx_queues: Option<u16>) -> io::Result<Self> {
        // The user can put these right on the NIC, and asking again changes nothing.
        let for_now = |error| io::Error::new(io::ErrorKind::WouldBlock, error);
        let queues = check_mtu(link.mtu).and_then(|()| count_queues(link, rx_queues)).map_err(for_now)?;
        let promiscuity = DropInBackground::new(sys::raw_socket(libc::AF_PACKET)?);
        // XDP cannot see a tag that the NIC has taken off.
        let interface = Interface::of_nic(link, Member::join(link, TAG_STRIPPING)?);
        let map = SocketMap::new(queues)?;
        let name = |mode: XdpMode| format!("xdp {} {} {queues}", link.index, mode.name());
        let with_sockets = |mode: XdpMode, attachment: OwnedFd| {
            let sockets = (0..queues).map(|queue| open_socket(link.index, queue, mode == XdpMode::ZeroCopy));
            Ok((mode, attachment, sockets.collect::<io::Result<Vec<_>>>()?))
        };
        let attempt = |mode: XdpMode| {
            let flags = if mode == XdpMode::Generic { ATTACH_GENERIC } else { ATTACH_NATIVE };
            with_sockets(mode, map.attach(link.index, flags)?)
        };
        // An inherited program keeps its own map, which has the inherited sockets.
        let modes = [XdpMode::ZeroCopy, XdpMode::Native, XdpMode::Generic];
        let inherited = modes.into_iter().find_map(|mode| Some((mode, inheritance::claim(&name(mode))?)));
        let (mode, attachment, opened) = match (inherited, wanted) {
            (Some((mode, attachment)), _) => with_sockets(mode, attachment)
                .map_err(|error| io::Error::other(format!("{error}; taking its rings over needs Linux 6.4"))),
            (None, XdpMode::BestEffort) => {
                attempt(XdpMode::ZeroCopy).or_else(|_| attempt(XdpMode::Native)).or_else(|_| attempt(XdpMode::Generic))
            }
            (None, mode) => attempt(mode),
        }
        .map_err(|error: io::Error| io::Error::other(format!("xdp-mode {}: {error}", wanted.name())))?;
        let (mut sockets, mut receivers, mut transmitters) = (Vec::new(), Vec::new(), Vec::new());
        for (queue, (socket, rings)) in (0..).zip(opened) {
            map.insert(queue, socket.as_fd())?;
            let socket = Arc::new(socket);
            let (receiver, transmitter) = queues::split(&socket, rings, queue as usize, mode == XdpMode::ZeroCopy)?;
            sockets.push(socket);
            receivers.push(receiver);
            transmitters.push(transmitter);
        }
        af_packet::set_promiscuous(promiscuity.as_fd(), link.index, true)?;
        let (receivers, index, drops) = (Mutex::new(receivers), link.index, TxDrops::new(link));
        Ok(Self {
            _offer: Offer::new(&name(mode), &attachment),
            _attachment: attachment,
            _map: map,
            promiscuity,
            mode,
            sockets,
            receivers,
            transmitters,
            index,
            drops,
            interface,
        })
    }
}

impl Drop for AfXdp {
    fn drop(&mut self) {
        // The socket itself closes a little later.
        let _ = af_packet::set_promiscuous(self.promiscuity.as_fd(), self.index, false);
    }
}

impl Driver for AfXdp {
    interface_methods!();

    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        Ok(self.receivers.lock().drain(..).map(|receiver| Box::new(receiver) as _).collect())
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        let least_used = self.transmitters.iter().min_by_key(|transmitter| transmitter.users());
        Ok(Box::new(least_used.ok_or(io::ErrorKind::NotFound)?.clone()))
    }

    fn losses(&self) -> Losses {
        let link = self.interface.link();
        let [rx_dropped, invalid] =
            [0, 1].map(|way| self.sockets.iter().map(|socket| socket.dropped()[way]).sum::<u64>());
        // Most drivers count the frames that they refuse, and some tell only the sender.
        let refused = self.transmitters.iter().map(Transmitter::refused_by_driver).sum::<u64>();
        let tx_dropped = invalid + refused.max(self.drops.unreported(link.as_ref()));
        self.interface.losses(link.as_ref()) + Losses { rx_dropped, tx_dropped, ..Losses::default() }
    }

    fn set_mtu(&self, mtu: Option<u32>) -> io::Result<()> {
        mtu.map_or(Ok(()), check_mtu)?;
        self.interface.set_mtu(mtu)
    }

    fn problems(&self, port: &str) -> Vec<Problem> {
        let too_large = self.interface.link().and_then(|link| check_mtu(link.mtu).err());
        let mut problems = self.interface.problems(port);
        problems.extend(
            too_large.map(|error| problem!("interface", "interface {port}: it drops long frames, since {error}")),
        );
        let (read, present) =
            (self.sockets.len(), self.interface.link().and_then(|link| ethtool::receive_queues(&link.name).ok()));
        problems.extend(present.filter(|present| *present as usize > read).map(|present| {
            problem!(
                "interface",
                "interface {port}: n_rxq={read} but the NIC has {present} queues, and frames on the others are dropped"
            )
        }));
        problems
    }

    fn status(&self) -> Vec<(&'static str, String)> {
        let mut status = self.interface.status();
        status.push(("xdp-mode", self.mode.name().into()));
        status
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        vec![("n_rxq", self.sockets.len().to_string()), ("xdp-mode-in-use", self.mode.name().into())]
    }

    fn is_gone(&self) -> bool {
        self.interface.is_gone()
    }
}
