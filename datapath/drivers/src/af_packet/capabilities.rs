//! What a NIC and its driver can be handed through a packet socket.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};

use nix::errno::Errno;
use packet::Offloads;
use packet::protocol::{ETHERNET_HEADER_LEN, VLAN_TAG_LEN};
use zerocopy::IntoBytes;

use crate::kernel::{ethtool, virtio};
use crate::netlink::Link;
use crate::sys;

/// No driver is known to ask for a longer link header. RNDIS has 58.
pub(super) const LONGEST_HEADER_LEN: usize = 118;
/// Checksum offloads for which the NIC parses the frame itself.
const PARSING_FEATURES: &[&str] = &["tx-checksum-ipv4", "tx-checksum-ipv6"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Capabilities {
    pub offloads: Offloads,
    /// The kernel refuses a shorter frame.
    pub shortest: usize,
}

impl Capabilities {
    /// `socket` is bound to `link`, which is up, and uses virtio-net headers.
    pub(super) fn probe(socket: BorrowedFd<'_>, link: &Link) -> Self {
        let parses = !ethtool::active_features(&link.name, PARSING_FEATURES).is_ok_and(|active| active.is_empty());
        // Linux drops a tagged aggregate once a VLAN interface has added its tag. Other devices may be built on one.
        let is_stacked = link.kind.as_deref().is_some_and(|kind| !matches!(kind, "veth" | "tun"));
        Self::of(header_len(socket, link.mtu), parses || is_stacked, sys::kernel_version())
    }

    fn of(header_len: Option<usize>, minds_tags: bool, kernel: [u32; 2]) -> Self {
        let mut offloads = virtio::kernel_offloads(kernel);
        // A tag goes in the frame, where the NIC may not expect one, and where Linux looks only since 5.19.
        if minds_tags || kernel < [5, 19] {
            offloads -= Offloads::TAGGED;
        }
        // The kernel takes the IP header to start behind the driver's link header, whatever the frame says.
        if header_len != Some(ETHERNET_HEADER_LEN) {
            offloads = Offloads::NONE;
        }
        Self { offloads, shortest: header_len.unwrap_or(ETHERNET_HEADER_LEN) }
    }
}

/// The driver's `hard_header_len`, which Linux shows only in the longest frame that it takes: the MTU, that header and
/// a tag. It checks the length before it reads the frame, so a frame that cannot be read asks without being sent.
fn header_len(socket: BorrowedFd<'_>, mtu: u32) -> Option<usize> {
    let mut header = virtio::Header::default();
    let mut is_too_long = |header_len: usize| {
        let mut parts = [
            libc::iovec { iov_base: header.as_mut_bytes().as_mut_ptr().cast(), iov_len: virtio::Header::LEN },
            libc::iovec { iov_base: std::ptr::null_mut(), iov_len: mtu as usize + header_len + VLAN_TAG_LEN },
        ];
        let message = sys::message(parts.as_mut_ptr(), 2).msg_hdr;
        // SAFETY: the kernel only reads, and answers the null pointer with EFAULT.
        Errno::result(unsafe { libc::sendmsg(socket.as_raw_fd(), &raw const message, 0) }) == Err(Errno::EMSGSIZE)
    };
    (ETHERNET_HEADER_LEN..=LONGEST_HEADER_LEN).find(|len| is_too_long(len + 1))
}

#[cfg(test)]
#[test]
fn a_nic_is_handed_only_what_it_and_its_kernel_finish() {
    let (tcp, udp, tagged) = (Offloads::CHECKSUM | Offloads::TCP, Offloads::UDP, Offloads::TAGGED);
    for (device, header_len, parses, kernel, offloads, shortest) in [
        ("veth", Some(14), false, [6, 12], tcp | udp | tagged, 14),
        ("e1000e", Some(14), false, [6, 1], tcp | tagged, 14),
        ("e1000e", Some(14), false, [5, 15], tcp, 14),
        ("8139cp", Some(14), true, [6, 12], tcp | udp, 14),
        ("rndis_host", Some(58), false, [6, 12], Offloads::NONE, 58),
        ("unknown", None, false, [6, 12], Offloads::NONE, 14),
    ] {
        assert_eq!(Capabilities::of(header_len, parses, kernel), Capabilities { offloads, shortest }, "{device}");
    }
}
