//! System ports: a kernel interface through packet(7) sockets.

mod receive;
mod transmit;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use packet::MacAddr;
use zerocopy::{Immutable, IntoBytes};

use super::kernel::{Interface, Loan, interface_methods};
use super::{Driver, sys};
use crate::netlink::{self, Link};
use datapath::{Losses, RxQueue, TxQueue};
use receive::{Receiver, Ring};
use transmit::Transmitter;

const EVERY_PROTOCOL: u16 = 3;
const FANOUT: i32 = 18;
/// Spread by flow, and keep out the frames that others send.
const FANOUT_MODE: u32 = 0x4000;
const FANOUT_PICK_ID: u32 = 0x2000;

pub(super) struct AfPacket {
    interface: Interface,
    rings: Vec<Arc<Ring>>,
    /// The address that the other end of a veth pair had when the port opened.
    host: Option<MacAddr>,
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

/// Holds the interface in promiscuous mode, at most until `socket` closes.
pub(super) fn set_promiscuous(socket: BorrowedFd<'_>, interface: u32, on: bool) -> io::Result<()> {
    #[derive(IntoBytes, Immutable)]
    #[repr(C)]
    struct Membership(u32, u16, [u8; 10]);
    const PROMISCUOUS: u16 = 1;
    let change = if on { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
    sys::set_option(socket, libc::SOL_PACKET, change, &Membership(interface, PROMISCUOUS, [0; 10]))
}

impl AfPacket {
    pub(super) fn open(link: &Link, rx_queues: u16) -> io::Result<Self> {
        let rings = (0..rx_queues.max(1)).map(|_| Ring::new().map(Arc::new)).collect::<io::Result<Vec<_>>>()?;
        let host = netlink::veth_peer(link).ok().flatten().filter(|peer| peer.master.is_none()).map(|peer| peer.mac);
        let port = Self { interface: Interface::new(link, Some(Loan::take(link, &[])?)), rings, host };
        let mut group = (FANOUT_MODE | FANOUT_PICK_ID) << 16;
        for socket in port.rings.iter().map(|ring| ring.as_fd()) {
            bind(socket, link.index, EVERY_PROTOCOL)?;
            if rx_queues > 1 {
                set(socket, FANOUT, group)?;
                group = FANOUT_MODE << 16 | sys::option::<u32>(socket, libc::SOL_PACKET, FANOUT)? & 0xffff;
            }
        }
        set_promiscuous(port.rings[0].as_fd(), link.index, true)?;
        Ok(port)
    }
}

impl Drop for AfPacket {
    fn drop(&mut self) {
        // The socket itself closes a little later.
        let _ = set_promiscuous(self.rings[0].as_fd(), self.interface.index(), false);
    }
}

impl Driver for AfPacket {
    interface_methods!();

    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        Ok(self.rings.iter().map(|ring| Box::new(Receiver::new(ring.clone())) as Box<dyn RxQueue>).collect())
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        Ok(Box::new(Transmitter::open(self.interface.index(), self.host)?))
    }

    fn losses(&self) -> Losses {
        let nic = self.interface.losses();
        Losses { rx_dropped: nic.rx_dropped + self.rings.iter().map(|ring| ring.dropped()).sum::<u64>(), ..nic }
    }

    fn status(&self) -> Vec<(&'static str, String)> {
        self.interface.status()
    }

    fn is_gone(&self) -> bool {
        self.interface.is_gone()
    }
}
