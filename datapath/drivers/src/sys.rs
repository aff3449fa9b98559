//! Safe wrappers for the system calls that `nix` lacks.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::LazyLock;

use nix::errno::Errno;
use nix::sys::mman::{self, ProtFlags};
use resources::{MEMORY, Purpose, Share};
use zerocopy::{FromBytes, Immutable, IntoBytes};

fn length_of<T>(value: &T) -> libc::socklen_t {
    size_of_val(value).try_into().unwrap_or(0)
}

pub(crate) fn raw_socket(family: i32) -> io::Result<OwnedFd> {
    raw_ip_socket(family, 0)
}

pub(crate) fn raw_ip_socket(family: i32, protocol: i32) -> io::Result<OwnedFd> {
    // SAFETY: no pointers are passed.
    let fd = Errno::result(unsafe {
        libc::socket(family, libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK, protocol)
    })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

pub(crate) fn set_option<T: IntoBytes + Immutable>(
    fd: BorrowedFd<'_>,
    level: i32,
    name: i32,
    value: &T,
) -> io::Result<()> {
    // SAFETY: the kernel reads at most the length given, all of which is initialised.
    Errno::result(unsafe {
        libc::setsockopt(fd.as_raw_fd(), level, name, value.as_bytes().as_ptr().cast(), length_of(value))
    })?;
    Ok(())
}

pub(crate) fn option<T: FromBytes>(fd: BorrowedFd<'_>, level: i32, name: i32) -> io::Result<T> {
    let mut value = T::new_zeroed();
    let mut len = length_of(&value);
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are a valid `T`.
    Errno::result(unsafe { libc::getsockopt(fd.as_raw_fd(), level, name, (&raw mut value).cast(), &raw mut len) })?;
    Ok(value)
}

/// `address` is the family's own `sockaddr`.
pub(crate) fn bind<T: IntoBytes + Immutable>(fd: BorrowedFd<'_>, address: &T) -> io::Result<()> {
    // SAFETY: the kernel reads at most the length given, all of which is initialised.
    Errno::result(unsafe { libc::bind(fd.as_raw_fd(), address.as_bytes().as_ptr().cast(), length_of(address)) })?;
    Ok(())
}

/// A message for `sendmmsg` or `recvmmsg` that consists of `count` parts.
#[inline]
pub(crate) fn message(parts: *mut libc::iovec, count: u8) -> libc::mmsghdr {
    // SAFETY: an mmsghdr is plain data, for which zero is valid.
    let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
    (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (parts, count.into());
    message
}

/// An interface request for `name`, otherwise zero.
pub(crate) fn interface_request(name: &str) -> io::Result<libc::ifreq> {
    if name.len() >= libc::IFNAMSIZ || name.contains('\0') {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "Linux allows at most 15 bytes in an interface name"));
    }
    // SAFETY: an ifreq is plain data, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *to = libc::c_char::from_ne_bytes([from]);
    }
    Ok(request)
}

/// An interface's MTU. Unlike a netlink request, this does not wait for the kernel's configuration lock.
pub fn interface_mtu(name: &str) -> io::Result<u32> {
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    let mut request = interface_request(name)?;
    // SAFETY: the kernel writes only within the request, and sets this member of its union.
    unsafe {
        Errno::result(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU as _, &raw mut request))?;
        Ok(request.ifr_ifru.ifru_mtu.unsigned_abs())
    }
}

/// Whether an interface is up and has a carrier, as far as the kernel's queues know. This waits for no lock.
pub(crate) fn is_running(socket: BorrowedFd<'_>, index: u32) -> bool {
    let Ok(mut request) = interface_request("") else { return false };
    request.ifr_ifru.ifru_ifindex = index.cast_signed();
    // SAFETY: the kernel writes only within the request, and the second call sets this member of its union.
    unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFNAME as _, &raw mut request) == 0
            && libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS as _, &raw mut request) == 0
            && i32::from(request.ifr_ifru.ifru_flags) & libc::IFF_RUNNING != 0
    }
}

/// The running kernel's major and minor version.
pub(crate) fn kernel_version() -> [u32; 2] {
    static VERSION: LazyLock<[u32; 2]> = LazyLock::new(|| {
        let release = nix::sys::utsname::uname().map(|name| name.release().to_string_lossy().into_owned());
        let mut numbers = release.iter().flat_map(|release| release.split(|c: char| !c.is_ascii_digit()));
        [(); 2].map(|()| numbers.next().and_then(|number| number.parse().ok()).unwrap_or(0))
    });
    *VERSION
}

pub(crate) fn page_len() -> u32 {
    // SAFETY: no pointers are passed.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) }.try_into().unwrap_or(4096)
}

/// Memory that is shared with the kernel, unmapped on drop.
pub(crate) struct Mapping {
    start: NonNull<u8>,
    len: usize,
    _memory: Share,
}

// SAFETY: a mapping only hands out raw pointers, whose users answer for what they do with them.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    const ACCESS: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);

    fn draw(len: usize) -> io::Result<Share> {
        let mut memory = MEMORY.share(Purpose::Ports);
        // After a restart flows come first, and a port that was accepted must still find its ring.
        if len <= MEMORY.free(Purpose::Ports) {
            memory.set(len);
            return Ok(memory);
        }
        memory.grow(len).map(|()| memory).map_err(|refusal| io::Error::new(io::ErrorKind::OutOfMemory, refusal))
    }

    pub(crate) fn of(fd: BorrowedFd<'_>, offset: i64, len: usize) -> io::Result<Self> {
        Self::with_access(fd, offset, len, Self::ACCESS)
    }

    pub(crate) fn with_access(fd: BorrowedFd<'_>, offset: i64, len: usize, access: ProtFlags) -> io::Result<Self> {
        let memory = Self::draw(len)?;
        // SAFETY: the kernel picks an unused address, so no existing memory changes.
        let start =
            unsafe { libc::mmap64(std::ptr::null_mut(), len, access.bits(), libc::MAP_SHARED, fd.as_raw_fd(), offset) };
        let start = NonNull::new(start).filter(|_| start != libc::MAP_FAILED).ok_or_else(io::Error::last_os_error)?;
        Ok(Self { start: start.cast(), len, _memory: memory })
    }

    /// A pointer to the byte at `offset`, valid as long as the mapping if that lies inside it.
    #[inline]
    pub(crate) fn at(&self, offset: usize) -> *mut u8 {
        debug_assert!(offset < self.len);
        self.start.as_ptr().wrapping_add(offset)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole of a mapping that nothing uses any longer.
        let _ = unsafe { mman::munmap(self.start.cast(), self.len) };
    }
}
