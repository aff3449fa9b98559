//! vhost-user ports: a VM's virtio-net device, through DPDK's vhost library. The guest chooses how many queue pairs
//! there are, and may come and go. Frames are copied each way.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_int};
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use dpdk_sys as ffi;
use packet::MacAddr;
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::VhostRole;
use super::mbuf::{self, CHUNK, Intake};
use super::offload;
use super::pool::{DEFAULT_MTU, Pool, checked_mtu, register_thread};
use super::runtime::{Running, c_string, checked};
use crate::qos::Policing;
use crate::{DeviceState, Driver};
use datapath::{Frame, Losses, Refused, RxQueue, TxQueue};

/// Queue pairs that a guest may use. Further ones are not served.
const MAX_PAIRS: u16 = 64;
/// The room in a `sockaddr_un`.
const MAX_PATH_LEN: usize = 108;
const TO_GUEST: usize = 0;
const FROM_GUEST: usize = 1;

/// By socket path, for the library's callbacks.
static GUESTS: Mutex<BTreeMap<CString, Arc<Guest>>> = Mutex::new(BTreeMap::new());
static EVENTS: ffi::VhostEvents = ffi::VhostEvents { connected, disconnected, ring_changed, hung_up };

struct Guest {
    running: Running,
    /// Read for each burst. The write lock waits out bursts before the guest's memory goes.
    link: RwLock<Link>,
    /// For each direction, a bit for each queue pair whose ring is enabled.
    enabled: [AtomicU64; 2],
    resets: AtomicU64,
    too_long: AtomicU64,
    policing: Policing,
}

struct Link {
    /// The library's number for the device, while it runs.
    device: Option<c_int>,
    mtu: u16,
    /// Where the guest's memory is, or was last.
    numa_node: Option<u32>,
    pool: Pool,
    /// The [`work`](ffi::work) that may be left to the guest.
    offloads: u8,
    admin_up: bool,
}

impl Guest {
    fn of(device: c_int) -> Option<Arc<Self>> {
        let mut path = [0_u8; MAX_PATH_LEN + 1];
        // SAFETY: the library writes a string of at most the length given.
        unsafe { ffi::shim_vhost_path(device, path.as_mut_ptr().cast(), path.len()) };
        GUESTS.lock().get(CStr::from_bytes_until_nul(&path).ok()?).cloned()
    }

    /// The enabled rings in one direction. A guest that never enables any has just its first pair.
    fn rings(&self, direction: usize) -> impl Iterator<Item = u16> + Clone {
        let pairs = self.enabled[direction].load(Ordering::Acquire).max(1);
        let used = (0..MAX_PAIRS).take_while(move |pair| pairs >> pair != 0).filter(move |pair| pairs >> pair & 1 != 0);
        used.map(move |pair| 2 * pair + u16::from(direction == FROM_GUEST))
    }
}

extern "C" fn connected(device: c_int) -> c_int {
    let Some(guest) = Guest::of(device) else { return -1 };
    // SAFETY: the device exists during its callback.
    let (numa_node, offloads) = unsafe {
        (0..ffi::shim_vhost_rings(device)).for_each(|ring| _ = ffi::shim_vhost_stop_kicks(device, ring));
        (ffi::shim_vhost_numa_node(device).try_into().ok(), ffi::shim_vhost_offloads(device))
    };
    let mtu = guest.link.read().mtu;
    let near = Pool::for_mtu(guest.running, mtu, numa_node);
    let near = near.inspect_err(|reason| log::warn!("a guest is served from another NUMA node: {reason}"));
    let mut link = guest.link.write();
    let offloads = if guest.running.0.offloads { offloads } else { 0 };
    *link = Link { device: Some(device), numa_node, pool: near.unwrap_or(link.pool), offloads, ..*link };
    guest.resets.fetch_add(1, Ordering::Relaxed);
    0
}

extern "C" fn disconnected(device: c_int) {
    let Some(guest) = Guest::of(device) else { return };
    guest.link.write().device.take_if(|current| *current == device);
    guest.resets.fetch_add(1, Ordering::Relaxed);
}

extern "C" fn ring_changed(device: c_int, ring: u16, enabled: c_int) -> c_int {
    if let Some(guest) = Guest::of(device).filter(|_| ring / 2 < MAX_PAIRS) {
        let (pairs, bit) = (&guest.enabled[usize::from(ring % 2)], 1 << (ring / 2));
        if enabled == 0 {
            pairs.fetch_and(!bit, Ordering::Release)
        } else {
            pairs.fetch_or(bit, Ordering::Release)
        };
    }
    0
}

extern "C" fn hung_up(device: c_int) {
    Guest::of(device).iter().flat_map(|guest| &guest.enabled).for_each(|pairs| pairs.store(0, Ordering::Release));
}

pub(super) struct Vhost {
    guest: Arc<Guest>,
    path: Option<CString>,
    client: bool,
    rx_queues: u16,
    senders: AtomicUsize,
    state: Mutex<DeviceState>,
}

/// Clears the way for listening, if the socket at `path` is left from an earlier run.
fn remove_stale_socket(path: &Path) {
    let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if path.metadata().is_ok_and(|file| file.file_type().is_socket()) && UnixStream::connect(path).is_err_and(refused) {
        // If this fails, so does listening, with the reason.
        let _ = std::fs::remove_file(path);
    }
}

impl Vhost {
    pub(super) fn open(running: Running, name: &str, role: VhostRole<'_>, rx_queues: u16) -> Result<Self, String> {
        let pool = Pool::for_mtu(running, DEFAULT_MTU, None)?;
        let link = Link { device: None, mtu: DEFAULT_MTU, numa_node: None, pool, offloads: 0, admin_up: true };
        let guest = Guest {
            running,
            link: RwLock::new(link),
            enabled: Default::default(),
            resets: AtomicU64::new(0),
            too_long: AtomicU64::new(0),
            policing: Policing::default(),
        };
        let state = Mutex::new(DeviceState { ifindex: super::pseudo_ifindex(name), ..DeviceState::default() });
        let client = matches!(role, VhostRole::Client(_));
        let mut port =
            Self { guest: Arc::new(guest), path: None, client, rx_queues, senders: AtomicUsize::new(0), state };
        match role {
            VhostRole::Client(None) => {}
            VhostRole::Client(Some(path)) => port.register(path)?,
            VhostRole::Server if name.contains('/') => {
                return Err(format!("{name:?} cannot be the name of a socket file"));
            }
            VhostRole::Server => {
                let path = running.0.vhost_folder.join(name);
                remove_stale_socket(&path);
                port.register(&path)?;
            }
        }
        Ok(port)
    }

    fn register(&mut self, path: &Path) -> Result<(), String> {
        let failed = |reason: &str| format!("cannot use the vhost-user socket {}: {reason}", path.display());
        let key = c_string(path.as_os_str().as_bytes())?;
        if key.count_bytes() >= MAX_PATH_LEN {
            return Err(failed("its path is too long"));
        }
        if !Arc::ptr_eq(GUESTS.lock().entry(key.clone()).or_insert_with(|| self.guest.clone()), &self.guest) {
            return Err(failed("another interface uses it"));
        }
        let config = self.guest.running.0;
        // SAFETY: DPDK is running, and copies the path.
        let opened = checked(|| unsafe {
            ffi::shim_vhost_open(
                key.as_ptr(),
                self.client,
                config.vhost_iommu,
                config.vhost_postcopy,
                config.offloads,
                &EVENTS,
            )
        });
        if let Err(reason) = opened {
            GUESTS.lock().remove(&key);
            return Err(failed(&reason));
        }
        self.path = Some(key);
        Ok(())
    }
}

impl Drop for Vhost {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            // SAFETY: the socket was opened. This calls `disconnected` if a guest is there.
            unsafe { ffi::shim_vhost_close(path.as_ptr()) };
            GUESTS.lock().remove(path);
        }
    }
}

impl Driver for Vhost {
    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        let receiver = |first| {
            Box::new(Receiver {
                guest: self.guest.clone(),
                first,
                step: self.rx_queues,
                turn: 0,
                intake: Intake::new(self.guest.running.0, self.guest.running.0.offloads),
            }) as _
        };
        Ok((0..self.rx_queues).map(receiver).collect())
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        Ok(Box::new(Transmitter {
            guest: self.guest.clone(),
            sender: self.senders.fetch_add(1, Ordering::Relaxed),
            buffer: Vec::new(),
        }))
    }

    fn state(&self) -> DeviceState {
        let link = self.guest.link.read();
        let (carrier, link_resets) =
            (link.admin_up && link.device.is_some(), self.guest.resets.load(Ordering::Relaxed));
        let Link { admin_up, mtu, numa_node, .. } = *link;
        DeviceState { admin_up, carrier, link_resets, mtu: mtu.into(), numa_node, ..*self.state.lock() }
    }

    fn set_mtu(&self, request: Option<u32>) -> io::Result<()> {
        let (mtu, numa_node) = (checked_mtu(request).map_err(io::Error::other)?, self.guest.link.read().numa_node);
        let pool = Pool::for_mtu(self.guest.running, mtu, numa_node).map_err(io::Error::other)?;
        let mut link = self.guest.link.write();
        (link.mtu, link.pool) = (mtu, pool);
        Ok(())
    }

    fn set_mac(&self, mac: MacAddr) -> io::Result<()> {
        self.state.lock().mac = mac;
        Ok(())
    }

    fn set_admin_up(&self, up: bool) -> io::Result<()> {
        self.guest.link.write().admin_up = up;
        Ok(())
    }

    fn losses(&self) -> Losses {
        Losses { rx_dropped: self.guest.too_long.load(Ordering::Relaxed), ..Losses::default() }
    }

    fn status(&self) -> Vec<(&'static str, String)> {
        let Link { device, numa_node, offloads, .. } = *self.guest.link.read();
        let connected = device.is_some();
        let mut status = vec![
            ("mode", if self.client { "client" } else { "server" }.into()),
            ("status", if connected { "connected" } else { "disconnected" }.into()),
        ];
        status.extend(self.path.as_ref().map(|path| ("socket", path.to_string_lossy().into_owned())));
        status.extend(connected.then(|| ("num_of_vrings", (2 * self.guest.rings(FROM_GUEST).count()).to_string())));
        status.extend(numa_node.filter(|_| connected).map(|node| ("numa", node.to_string())));
        status.extend(connected.then(|| offload::status(offloads)).into_iter().flatten());
        status
    }

    fn policing(&self) -> Option<&Policing> {
        Some(&self.guest.policing)
    }
}

/// Polls, in turn, every `step`th queue pair from `first`.
struct Receiver {
    guest: Arc<Guest>,
    first: u16,
    step: u16,
    turn: usize,
    intake: Intake,
}

impl RxQueue for Receiver {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        let Some(link) = self.guest.link.try_read() else { return };
        let Link { device: Some(device), pool, admin_up: true, .. } = *link else { return };
        let mut rings = self.guest.rings(FROM_GUEST).filter(|ring| ring / 2 % self.step == self.first);
        self.turn = (self.turn + 1).checked_rem(rings.clone().count()).unwrap_or(0);
        let Some(ring) = rings.nth(self.turn) else { return };
        register_thread(self.guest.running);
        // SAFETY: the lock keeps the device alive, and the library hands the mbufs over.
        unsafe {
            let dequeue = |mbufs, room| ffi::shim_vhost_receive(device, ring, pool.raw(), mbufs, room);
            self.intake.receive(frames, &self.guest.too_long, dequeue);
        }
    }

    fn share(&mut self, frames: &[Frame]) {
        mbuf::share(frames);
    }

    fn release(&mut self, frames: &[Frame]) {
        self.intake.release(frames);
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// Each thread keeps to one of the guest's rings. The library locks a ring that threads share.
struct Transmitter {
    guest: Arc<Guest>,
    sender: usize,
    /// For packets that are finished in software.
    buffer: Vec<u8>,
}

impl TxQueue for Transmitter {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        let picks = self.guest.policing.admit(frames, picks, |frame| refused.add_policed(frame.bytes()));
        let link = self.guest.link.read();
        let mut rings = self.guest.rings(TO_GUEST);
        let ring = rings.nth(self.sender % rings.clone().count());
        let mut rest = &picks[..];
        if let (&Link { device: Some(device), offloads, admin_up: true, .. }, Some(ring)) = (&*link, ring) {
            let enqueue = |packets: &[ffi::Packet]| {
                let count = packets.len().try_into().unwrap_or(0);
                // SAFETY: the lock keeps the device alive, and each packet's bytes outlive the call.
                usize::from(unsafe { ffi::shim_vhost_send(device, ring, packets.as_ptr(), count) })
            };
            // A guest that takes part of a chunk is emptying its ring, so go on until it takes nothing.
            while let Some(&first) = rest.first() {
                let mut packets = SmallVec::<[_; CHUNK]>::new();
                packets.extend(
                    rest.iter().take(CHUNK).map_while(|&pick| offload::whole(&frames[pick as usize], offloads)),
                );
                let sent = if packets.is_empty() {
                    let send = |bytes: &[u8]| enqueue(&[offload::packet(bytes, ffi::Offload::default())]) == 1;
                    offload::finish(&frames[first as usize], &mut self.buffer, send).into()
                } else {
                    enqueue(&packets)
                };
                if sent == 0 {
                    break;
                }
                rest = &rest[sent..];
            }
        }
        rest.iter().for_each(|&pick| refused.add(frames[pick as usize].bytes()));
    }

    /// Guests come and go, and each takes other offloads, so the rest is done here.
    fn offloads(&self) -> packet::Offloads {
        super::offloads_taken(self.guest.running.0.offloads)
    }

    fn number(&self) -> usize {
        self.sender % self.guest.rings(TO_GUEST).count().max(1)
    }
}
