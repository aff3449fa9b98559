//! Raw Ethernet frames on an interface.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, Instant, SystemTime};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, sockopt};

use crate::PATIENCE;

/// IEEE 802's "local experimental" type, which no host answers.
pub const TEST_ETHERTYPE: [u8; 2] = [0x88, 0xb5];
/// How long the wire must be silent before [`RawSocket::frames`] takes it that no more is coming.
const QUIET: Duration = Duration::from_millis(400);

/// Bytes from hexadecimal digits; anything else in `text` is skipped.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter_map(|c| c.to_digit(16)?.try_into().ok()).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

/// A broadcast of [`TEST_ETHERTYPE`] from host 1, with the VLAN `tags` (hexadecimal) and `size` bytes of payload.
pub fn broadcast(tags: &str, size: usize) -> Vec<u8> {
    [hex("ffffffffffff 020000000001"), hex(tags), TEST_ETHERTYPE.to_vec(), vec![0; size]].concat()
}

/// Sends frames, and collects incoming ones with their VLAN tags as they were on the wire.
pub struct RawSocket(OwnedFd);

impl RawSocket {
    pub(crate) fn open(interface: &str) -> Self {
        let index = nix::net::if_::if_nametoindex(interface).expect("an interface of that name");
        let fd = socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None).expect("a socket");
        socket::setsockopt(&fd, sockopt::RcvBufForce, &(8 << 20)).expect("a large receive buffer");
        for option in [libc::PACKET_AUXDATA, libc::PACKET_IGNORE_OUTGOING] {
            // SAFETY: the option's value is an int of the length given.
            let status = unsafe { libc::setsockopt(fd.as_raw_fd(), libc::SOL_PACKET, option, [1].as_ptr().cast(), 4) };
            assert_eq!(status, 0, "setting packet socket option {option}");
        }
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET.try_into().expect("small"),
            sll_protocol: u16::try_from(libc::ETH_P_ALL).expect("small").to_be(),
            sll_ifindex: index.cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let len = size_of_val(&address).try_into().expect("small");
        // SAFETY: `address` is a whole sockaddr_ll of the length given.
        assert_eq!(unsafe { libc::bind(fd.as_raw_fd(), (&raw const address).cast(), len) }, 0, "binding {interface}");
        Self(fd)
    }

    #[track_caller]
    pub fn send(&self, frame: &[u8]) {
        socket::send(self.0.as_raw_fd(), frame, MsgFlags::empty()).expect("sending a frame");
    }

    /// The next incoming frame, if one comes within `timeout`.
    pub fn receive(&self, timeout: Duration) -> Option<Vec<u8>> {
        let timeout = PollTimeout::try_from(timeout).expect("a short timeout");
        if poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], timeout).expect("polling") == 0 {
            return None;
        }
        let (mut frame, mut control) = (vec![0_u8; 66_000], [0_u64; 8]);
        let mut part = libc::iovec { iov_base: frame.as_mut_ptr().cast(), iov_len: frame.len() };
        // SAFETY: zero is a valid msghdr, and its pointers are to live buffers of the lengths given. PACKET_AUXDATA
        // is the only control message asked for, so the first one is a tpacket_auxdata.
        let (len, auxiliary) = unsafe {
            let mut message: libc::msghdr = std::mem::zeroed();
            (message.msg_iov, message.msg_iovlen) = (&raw mut part, 1);
            (message.msg_control, message.msg_controllen) = (control.as_mut_ptr().cast(), 64);
            let len = usize::try_from(libc::recvmsg(self.0.as_raw_fd(), &raw mut message, 0)).ok()?;
            (len, libc::CMSG_DATA(libc::CMSG_FIRSTHDR(&raw const message)).cast::<libc::tpacket_auxdata>().read())
        };
        frame.truncate(len);
        if auxiliary.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
            frame
                .splice(12..12, [auxiliary.tp_vlan_tpid, auxiliary.tp_vlan_tci].into_iter().flat_map(u16::to_be_bytes));
        }
        Some(frame)
    }

    /// When the kernel got the frame that was received last. It keeps that time from the first call on.
    pub fn last_arrival(&self) -> Option<SystemTime> {
        const SIOCGSTAMPNS: u16 = 0x8907;
        let mut time: [libc::c_long; 2] = [0; 2];
        // SAFETY: the request writes seconds and nanoseconds, each as a long.
        let status = unsafe { libc::ioctl(self.0.as_raw_fd(), SIOCGSTAMPNS.into(), time.as_mut_ptr()) };
        let since = Duration::new(time[0].try_into().ok()?, time[1].try_into().ok()?);
        (status == 0).then(|| SystemTime::UNIX_EPOCH + since)
    }

    /// The frames that contain `marker`, until none has come for a moment. It can show that nothing more arrives, but
    /// not that something does.
    pub fn frames(&self, marker: &[u8]) -> Vec<Vec<u8>> {
        let deadline = Instant::now() + PATIENCE;
        std::iter::from_fn(|| self.next_with(marker, QUIET)).take_while(|_| Instant::now() < deadline).collect()
    }

    /// Waits for `count` frames that contain `marker`.
    #[track_caller]
    pub fn expect(&self, marker: &[u8], count: usize) -> Vec<Vec<u8>> {
        let frames: Vec<_> = std::iter::from_fn(|| self.next_with(marker, PATIENCE)).take(count).collect();
        assert_eq!(frames.len(), count, "too few frames arrived");
        frames
    }

    fn next_with(&self, marker: &[u8], timeout: Duration) -> Option<Vec<u8>> {
        let deadline = Instant::now() + timeout;
        std::iter::from_fn(|| self.receive(deadline.checked_duration_since(Instant::now())?))
            .find(|frame| marker.is_empty() || frame.windows(marker.len()).any(|window| window == marker))
    }
}
