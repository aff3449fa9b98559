//! A TAP device, wherever it is. Its user may rename it or move it into a container, where its index and name can be
//! those of any other device here. So it is always found through its descriptor.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use packet::MacAddr;
use parking_lot::Mutex;
use resources::inheritance::{self, Offer};

use super::namespace;
use super::restart::{self, Record};
use crate::netlink::{self, Link};
use crate::sys;

const CLONE_DEVICE: &str = "/dev/net/tun";
/// `TUNGETDEVNETNS`, of Linux 5.2.
const GET_NAMESPACE: libc::Ioctl = 0x54e3;
/// Asking for a namespace while it is torn down upsets kernels before 6.10, so a device gets this long to go with it.
const TEARDOWN_TIME: Duration = Duration::from_secs(2);

/// Another network namespace.
#[derive(Clone, Copy, PartialEq)]
struct Container {
    /// Its number in netlink requests from here.
    id: u32,
    inode: u64,
}

#[derive(Default)]
struct Whereabouts {
    container: Option<Container>,
    /// Since when netlink has not known the container.
    dying_since: Option<Instant>,
    /// What the next run of the daemon has been told.
    record: Option<Record>,
    /// What else keeps alive the namespace in which the descriptor was opened, if that is a container's.
    opened_in: Option<(u64, PathBuf)>,
}

pub(crate) struct Tun {
    port: String,
    _offer: Offer,
    pub file: Arc<File>,
    /// Whether the device was there before it was opened.
    pub existed: bool,
    whereabouts: Mutex<Whereabouts>,
}

fn control(file: &File, request: libc::Ioctl, value: libc::c_uint) -> io::Result<libc::c_int> {
    // SAFETY: the requests used with this function take their argument by value.
    Ok(Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, libc::c_ulong::from(value)) })?)
}

fn control_interface(file: &File, request: libc::Ioctl, interface: &mut libc::ifreq) -> nix::Result<()> {
    // SAFETY: the requests used with this function read or write one ifreq.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(interface)) }).map(drop)
}

/// Opens or makes the TAP of that name in this thread's namespace.
fn attach(name: &str) -> io::Result<File> {
    let mut request = sys::interface_request(name)?;
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR).try_into().unwrap_or(0);
    let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(CLONE_DEVICE);
    let file = file.map_err(|error| io::Error::other(format!("{CLONE_DEVICE}: {error}; try `modprobe tun`")))?;
    control_interface(&file, libc::TUNSETIFF, &mut request).map_err(|errno| match errno {
        Errno::EINVAL => io::Error::other("another kind of interface has that name"),
        Errno::EBUSY => io::Error::other("another program has that TAP open"),
        _ => errno.into(),
    })?;
    Ok(file)
}

/// The device's present name and address. `None` once it has been deleted.
fn identity(file: &File) -> Option<(String, MacAddr)> {
    let mut request = sys::interface_request("").ok()?;
    control_interface(file, libc::TUNGETIFF, &mut request).ok()?;
    let name = netlink::text(&request.ifr_name.map(|byte| byte.to_ne_bytes()[0]));
    control_interface(file, libc::SIOCGIFHWADDR as _, &mut request).ok()?;
    // SAFETY: that request has set this member of the union.
    let address = unsafe { request.ifr_ifru.ifru_hwaddr.sa_data };
    Some((name, MacAddr(std::array::from_fn(|at| address[at].to_ne_bytes()[0]))))
}

fn is_tap(link: &Link) -> bool {
    link.kind.as_deref() == Some("tun")
}

fn record_name(port: &str) -> String {
    format!("taps/{port}")
}

/// A service manager takes only plain ASCII.
fn descriptor_name(port: &str) -> String {
    port.bytes().fold("tap-".to_owned(), |name, byte| format!("{name}{byte:02x}"))
}

/// The TAP that an earlier run saw go into a container, if it is still there.
fn left_in_container(port: &str) -> Option<(u64, Link)> {
    let record = Record::read(&record_name(port))?;
    let link = netlink::link_in_namespace(record.get("namespace")?, record.get("index")?, "").ok()??;
    let is_same =
        is_tap(&link) && (record.get("mac") == Some(link.mac) || record.get("name") == Some(link.name.clone()));
    is_same.then_some((record.get("inode")?, link))
}

impl Tun {
    /// Fails with `WouldBlock` if the TAP is in a container that cannot be entered.
    pub(crate) fn open(port: &str) -> io::Result<Self> {
        // Linux would take a name with % as a pattern.
        if matches!(port, "" | "." | "..") || port.contains(['%', '/', ':']) || port.contains(char::is_whitespace) {
            return Err(io::Error::other("Linux does not allow that name for an interface"));
        }
        let mut whereabouts = Whereabouts { record: Record::read(&record_name(port)), ..Whereabouts::default() };
        let inherited = restart::inherited_descriptor(&descriptor_name(port)).map(File::from);
        let name = format!("tap {port}");
        let (file, existed) = if let Some(file) = inheritance::claim(&name) {
            (file.into(), true)
        } else if let Some(file) = inherited.filter(|file| identity(file).is_some()) {
            whereabouts.record = Some(Record::default());
            (file, true)
        } else if let Some((inode, link)) = left_in_container(port) {
            let entered = namespace::check_privilege().and_then(|()| {
                let unreachable = || io::Error::other("it is in a network namespace that no visible process holds");
                let path = namespace::find(inode).ok_or_else(unreachable)?;
                Ok((namespace::enter(File::open(&path)?, || attach(&link.name))?, path))
            });
            let (file, path) = entered.map_err(|error| io::Error::new(io::ErrorKind::WouldBlock, error))?;
            whereabouts.opened_in = Some((inode, path));
            (file, true)
        } else {
            let existed = netlink::link_by_name(port)?.is_some();
            (attach(port)?, existed)
        };
        let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
        control(&file, libc::TUNSETOFFLOAD, tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6)
            .or_else(|_| control(&file, libc::TUNSETOFFLOAD, tcp))?;
        control(&file, libc::TUNSETPERSIST, 1)?;
        let _offer = Offer::new(&name, &file);
        Ok(Self { port: port.to_owned(), _offer, file: Arc::new(file), existed, whereabouts: Mutex::new(whereabouts) })
    }

    fn namespace(&self) -> io::Result<File> {
        let descriptor = control(&self.file, GET_NAMESPACE, 0)?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(unsafe { OwnedFd::from_raw_fd(descriptor) }.into())
    }

    /// The device as it is now.
    pub(crate) fn link(&self) -> Option<Link> {
        let whereabouts = &mut *self.whereabouts.lock();
        // It may be renamed or moved again between two of the questions.
        let link = (0..3).find_map(|_| self.locate(whereabouts))?;
        self.tell_next_run(whereabouts, &link);
        Some(link)
    }

    fn locate(&self, whereabouts: &mut Whereabouts) -> Option<Link> {
        let (name, mac) = identity(&self.file)?;
        let look = |container: Option<Container>| {
            let found = match container {
                Some(container) => netlink::link_in_namespace(container.id, 0, &name),
                None => netlink::link_by_name(&name),
            };
            found.map(|link| link.filter(|link| is_tap(link) && link.mac == mac))
        };
        let found = look(whereabouts.container);
        whereabouts.dying_since = found.is_err().then(|| whereabouts.dying_since.unwrap_or_else(Instant::now));
        if whereabouts.dying_since.is_some_and(|since| since.elapsed() < TEARDOWN_TIME) {
            return None;
        }
        found.ok().flatten().or_else(|| {
            whereabouts.container = self.container().ok()?;
            look(whereabouts.container).ok()?
        })
    }

    fn container(&self) -> io::Result<Option<Container>> {
        let file = self.namespace()?;
        let inode = file.metadata()?.ino();
        if namespace::is_own(inode) {
            return Ok(None);
        }
        Ok(Some(Container { id: netlink::namespace_id(file.as_fd())?, inode }))
    }

    fn tell_next_run(&self, whereabouts: &mut Whereabouts, link: &Link) {
        let record = whereabouts.container.map(|container| {
            let place = Record::default().with("namespace", container.id).with("inode", container.inode);
            place.with("index", link.index).with("name", &link.name).with("mac", link.mac)
        });
        if record != whereabouts.record {
            self.set_record(record.as_ref(), whereabouts.opened_in.is_none());
            whereabouts.record = record;
        }
    }

    /// A descriptor that was opened inside a container would keep that alive, and is not to be `stored`.
    fn set_record(&self, record: Option<&Record>, stored: bool) {
        let name = record_name(&self.port);
        record.map_or_else(|| Record::remove(&name), |record| record.write(&name));
        restart::store_descriptor(&descriptor_name(&self.port), record.filter(|_| stored).map(|_| self.file.as_fd()));
    }

    pub(super) fn is_in_container(&self) -> bool {
        self.whereabouts.lock().container.is_some()
    }

    /// Whether the device has been deleted, or only this descriptor keeps its container alive.
    pub(super) fn is_gone(&self) -> bool {
        let whereabouts = &mut *self.whereabouts.lock();
        let inside = whereabouts.container.map(|container| container.inode);
        let is_abandoned = |(inode, path): &mut (u64, PathBuf)| {
            inside == Some(*inode)
                && !namespace::is_at(path, *inode)
                && namespace::find(*inode).map(|other| *path = other).is_none()
        };
        identity(&self.file).is_none() || whereabouts.opened_in.as_mut().is_some_and(is_abandoned)
    }

    /// Runs `work` on a thread in the device's namespace.
    pub(super) fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        namespace::enter(self.namespace()?, work)
    }

    /// This works in any namespace without entering it.
    pub(super) fn set_mac(&self, mac: MacAddr) -> io::Result<()> {
        let mut request = sys::interface_request("")?;
        let sa_data = std::array::from_fn(|at| libc::c_char::from_ne_bytes([mac.0.get(at).copied().unwrap_or(0)]));
        request.ifr_ifru.ifru_hwaddr = libc::sockaddr { sa_family: libc::ARPHRD_ETHER, sa_data };
        Ok(control_interface(&self.file, libc::SIOCSIFHWADDR as _, &mut request)?)
    }
}

impl Drop for Tun {
    fn drop(&mut self) {
        if inheritance::is_on_loan() {
            return;
        }
        // Errors mean that someone has deleted the interface already.
        if restart::is_keeping() {
            // It may only just have moved. And whoever opens it next may not expect offloads.
            self.link();
            let _ = control(&self.file, libc::TUNSETOFFLOAD, 0);
        } else {
            if self.whereabouts.get_mut().record.is_some() {
                self.set_record(None, false);
            }
            let _ = control(&self.file, libc::TUNSETPERSIST, 0);
        }
    }
}
