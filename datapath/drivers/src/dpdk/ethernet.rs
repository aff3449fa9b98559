//! Ports of type `dpdk`: any Ethernet device that DPDK drives, physical or virtual.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::ffi::{CStr, c_char, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::utils::CachePadded;
use dpdk_sys as ffi;
use packet::MacAddr;
use parking_lot::Mutex;

use super::EthernetSettings;
use super::mbuf::{self, DEFAULT_MTU, EMPTY_BURST, Pool};
use super::policing::{Policing, policing_methods};
use super::runtime::{Running, c_string, checked};
use crate::{DeviceState, Driver, LinkModes};
use datapath::{BURST, Frame, Losses, Refused, RxQueue, TxQueue};

/// Drivers whose peer expects as many queues each way.
const PAIRED_DRIVERS: &[&str] = &["net_af_xdp", "net_memif", "net_tap", "net_vhost", "net_virtio", "net_virtio_user"];
/// Transmit queues on one device. Further threads share them.
const MAX_TX_QUEUES: usize = 32;

/// The DPDK port numbers that are open.
static IN_USE: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

fn find(_: Running, devargs: &str) -> Result<Option<u16>, String> {
    let (whole, name) = (c_string(devargs)?, c_string(devargs.split(',').next().unwrap_or_default())?);
    let selects_port = devargs.contains("representor=") || devargs.starts_with("class=");
    // SAFETY: DPDK is running, and only reads the strings.
    let number = unsafe {
        let by_name = if selects_port { -1 } else { ffi::shim_port_by_name(name.as_ptr()) };
        if by_name >= 0 { by_name } else { ffi::shim_port_find(whole.as_ptr()) }
    };
    Ok(number.try_into().ok())
}

pub(super) fn detach(running: Running, devargs: &str) -> Result<(), String> {
    let number = find(running, devargs)?.ok_or_else(|| format!("Device '{devargs}' not found in DPDK"))?;
    if IN_USE.lock().contains(&number) {
        return Err(format!("Device '{devargs}' is being used by an interface. Remove it before detaching"));
    }
    // SAFETY: the port exists and nothing uses it.
    checked(|| unsafe { ffi::shim_port_remove(number) }).map(drop)
}

/// The sole use of a DPDK port, which is stopped on drop.
struct Claim {
    number: u16,
    /// A device that was attached for this port is detached after it.
    attached: bool,
}

impl Claim {
    fn take(running: Running, devargs: &str) -> Result<Self, String> {
        let mut in_use = IN_USE.lock();
        let (number, attached) = if let Some(number) = find(running, devargs)? {
            (number, false)
        } else {
            let text = c_string(devargs)?;
            // SAFETY: DPDK is running, and copies the string.
            checked(|| unsafe { ffi::shim_probe(text.as_ptr()) })?;
            (find(running, devargs)?.ok_or("it is not an Ethernet device")?, true)
        };
        in_use.insert(number).then(|| Self { number, attached }).ok_or_else(|| "another interface uses it".into())
    }

    fn info(&self) -> Result<ffi::PortInfo, String> {
        let mut info = MaybeUninit::uninit();
        // SAFETY: the port exists, and success means that `info` is filled in.
        checked(|| unsafe { ffi::shim_port_info(self.number, info.as_mut_ptr()) })
            .map(|_| unsafe { info.assume_init() })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut in_use = IN_USE.lock();
        // SAFETY: the port exists, and its queues have gone.
        unsafe {
            ffi::shim_port_stop(self.number);
            if self.attached {
                ffi::shim_port_remove(self.number);
            }
        }
        in_use.remove(&self.number);
    }
}

/// The right to use one hardware queue: the pool to use with it, or `None` while the port is stopped. It is locked once
/// for each burst, and contended only when threads outnumber queues or the port is being reconfigured.
type Lane = CachePadded<Mutex<Option<Pool>>>;

/// What a port shares with its queues.
struct Shared {
    running: Running,
    claim: Claim,
    rx_lanes: Vec<Lane>,
    /// Each is shared with the threads that send through it.
    tx_lanes: Vec<Arc<Lane>>,
    policing: Policing,
    unusable: AtomicU64,
}

pub(super) struct Ethernet {
    shared: Arc<Shared>,
    settings: EthernetSettings,
    driver: String,
    numa_node: i32,
    state: Mutex<DeviceState>,
}

impl Ethernet {
    pub(super) fn open(running: Running, settings: &EthernetSettings, mtu: Option<u32>) -> Result<Self, String> {
        let claim = Claim::take(running, &settings.devargs)?;
        let (number, info) = (claim.number, claim.info()?);
        // SAFETY: a driver's name is a static string.
        let driver = unsafe { info.driver.as_ref().map(|name| CStr::from_ptr(name).to_string_lossy().into_owned()) };
        let driver = driver.unwrap_or_default();
        let rx_queues = settings.rx_queues.min(info.max_rx_queues);
        if rx_queues < settings.rx_queues {
            log::warn!("{}: n_rxq={} but the device has {rx_queues} queues", settings.devargs, settings.rx_queues);
        }
        // One for each PMD thread, for the threads that serve kernel ports, and for the control thread.
        let senders = (2 * std::thread::available_parallelism().map_or(1, usize::from) + 1).min(MAX_TX_QUEUES);
        let tx_queues = if PAIRED_DRIVERS.contains(&&*driver) { rx_queues.into() } else { senders };
        let shared = Shared {
            running,
            claim,
            rx_lanes: (0..rx_queues).map(|_| Lane::default()).collect(),
            tx_lanes: (0..info.max_tx_queues).take(tx_queues).map(|_| Arc::default()).collect(),
            policing: Policing::default(),
            unusable: AtomicU64::new(0),
        };
        let state = Mutex::new(DeviceState { mac: MacAddr(info.mac), admin_up: true, ..DeviceState::default() });
        let port =
            Self { shared: Arc::new(shared), settings: settings.clone(), driver, numa_node: info.numa_node, state };
        // A bad request is reported when `ports::open` applies it again.
        let mtu = mbuf::checked_mtu(mtu).unwrap_or(DEFAULT_MTU);
        port.start(mtu).or_else(|reason| if mtu == DEFAULT_MTU { Err(reason) } else { port.start(DEFAULT_MTU) })?;
        if let Some([rx, tx, negotiate]) = settings.flow_control {
            // SAFETY: the port exists.
            let set = checked(|| unsafe { ffi::shim_port_set_flow_control(number, rx, tx, negotiate) });
            set.err().inspect(|reason| log::warn!("{}: cannot set flow control: {reason}", settings.devargs));
        }
        if let Some(Err(error)) = settings.vf_mac.map(|mac| port.set_mac(mac)) {
            log::warn!("{}: cannot apply dpdk-vf-mac: {error}", settings.devargs);
        }
        Ok(port)
    }

    fn number(&self) -> u16 {
        self.shared.claim.number
    }

    /// Starts or restarts the device. After a failure it is stopped.
    fn start(&self, mtu: u16) -> Result<(), String> {
        let Shared { running, rx_lanes, tx_lanes, .. } = &*self.shared;
        let pool = Pool::for_mtu(*running, mtu, self.numa_node)?;
        let mut lanes: Vec<_> =
            rx_lanes.iter().chain(tx_lanes.iter().map(|lane| &**lane)).map(|lane| lane.lock()).collect();
        let mut setup = ffi::PortSetup {
            pool: pool.raw(),
            mtu,
            rx_queues: rx_lanes.len().try_into().unwrap_or(0),
            tx_queues: tx_lanes.len().try_into().unwrap_or(0),
            rx_descriptors: self.settings.rx_descriptors,
            tx_descriptors: self.settings.tx_descriptors,
            link_interrupt: self.settings.link_interrupt,
        };
        // SAFETY: the port exists, and with every lane locked no queue is in use.
        let outcome = checked(|| unsafe {
            if lanes.iter().any(|lane| lane.is_some()) {
                ffi::shim_port_stop(self.number());
            }
            ffi::shim_port_start(self.number(), &raw mut setup)
        });
        lanes.iter_mut().for_each(|lane| **lane = outcome.is_ok().then_some(pool));
        outcome.map(|_| self.state.lock().mtu = mtu.into())
    }
}

impl Driver for Ethernet {
    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        let queues = (0..).take(self.shared.rx_lanes.len());
        Ok(queues.map(|queue| Box::new(Receiver { shared: self.shared.clone(), queue }) as _).collect())
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        let least_used = (0..).zip(&self.shared.tx_lanes).min_by_key(|(_, lane)| Arc::strong_count(lane));
        let (queue, lane) = least_used.ok_or_else(|| io::Error::other("the device has no transmit queue"))?;
        Ok(Box::new(Transmitter { shared: self.shared.clone(), queue, lane: lane.clone() }))
    }

    fn state(&self) -> DeviceState {
        // SAFETY: the port exists.
        let link = unsafe { ffi::shim_port_link(self.number()) };
        let mut state = self.state.lock();
        let speed = (link.megabits != 0).then_some(link.megabits);
        let negotiation = if link.negotiated { LinkModes::NEGOTIATION } else { 0 };
        let carrier = link.up && state.admin_up;
        // The first reading is no change.
        state.link_resets += u64::from(state.ifindex != 0 && state.carrier != carrier);
        state.ifindex = super::pseudo_ifindex(&self.settings.devargs);
        state.carrier = carrier;
        state.speed = speed.map(|megabits| u64::from(megabits) * 1_000_000);
        state.full_duplex = link.full_duplex;
        state.current =
            LinkModes(speed.map_or(0, |megabits| LinkModes::speed(megabits, link.full_duplex)) | negotiation);
        *state
    }

    fn set_mtu(&self, request: Option<u32>) -> io::Result<()> {
        let (mtu, old) = (mbuf::checked_mtu(request).map_err(io::Error::other)?, self.state.lock().mtu);
        if u32::from(mtu) == old {
            return Ok(());
        }
        self.start(mtu).map_err(|reason| match self.start(old.try_into().unwrap_or(DEFAULT_MTU)) {
            Ok(()) => io::Error::other(reason),
            Err(worse) => io::Error::other(format!("{reason}; and the port does not start again: {worse}")),
        })
    }

    fn set_mac(&self, mac: MacAddr) -> io::Result<()> {
        // SAFETY: the port exists.
        checked(|| unsafe { ffi::shim_port_set_mac(self.number(), &mac.0) }).map_err(io::Error::other)?;
        self.state.lock().mac = mac;
        Ok(())
    }

    fn set_admin_up(&self, up: bool) -> io::Result<()> {
        // SAFETY: the port exists.
        let result = unsafe { ffi::shim_port_set_link(self.number(), up) };
        // A device that cannot drop its link is down for the switch all the same.
        if result < 0 && result != -libc::ENOTSUP {
            return Err(io::Error::from_raw_os_error(result.saturating_neg()));
        }
        self.state.lock().admin_up = up;
        Ok(())
    }

    fn losses(&self) -> Losses {
        // SAFETY: the port exists.
        let stats = unsafe { ffi::shim_port_stats(self.number()) };
        let rx_dropped = stats.rx_missed + stats.rx_no_buffer + self.shared.unusable.load(Ordering::Relaxed);
        Losses { rx_dropped, rx_errors: stats.rx_errors, tx_errors: stats.tx_errors }
    }

    fn status(&self) -> Vec<(&'static str, String)> {
        vec![
            ("driver_name", self.driver.clone()),
            ("if_descr", format!("{} {}", super::version().unwrap_or_default(), self.driver)),
            ("numa_id", self.numa_node.max(0).to_string()),
            ("port_no", self.number().to_string()),
        ]
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        vec![
            ("configured_rx_queues", self.shared.rx_lanes.len().to_string()),
            ("configured_tx_queues", self.shared.tx_lanes.len().to_string()),
            ("dpdk-devargs", self.settings.devargs.clone()),
            ("mtu", self.state.lock().mtu.to_string()),
            ("requested_rx_queues", self.settings.rx_queues.to_string()),
        ]
    }

    /// The driver's counts of errors and drops, and those of each queue.
    fn counters(&self) -> Vec<(String, u64)> {
        /// `context` must point to the list, and `name` to a string.
        unsafe extern "C" fn add(context: *mut c_void, name: *const c_char, value: u64) {
            // SAFETY: the caller's promise.
            unsafe {
                (*context.cast::<Vec<(String, u64)>>())
                    .push((CStr::from_ptr(name).to_string_lossy().into_owned(), value))
            };
        }
        let mut counters = Vec::<(String, u64)>::new();
        // SAFETY: the port exists, and `add` gets what it needs.
        unsafe { ffi::shim_port_counters(self.number(), add, (&raw mut counters).cast()) };
        counters.retain(|(name, _)| {
            let counted_elsewhere = matches!(&**name, "rx_errors" | "tx_errors" | "rx_dropped" | "tx_dropped");
            !counted_elsewhere && ["_errors", "_dropped", "x_q"].iter().any(|part| name.contains(part))
        });
        counters
    }

    policing_methods!(shared);
}

struct Receiver {
    shared: Arc<Shared>,
    queue: u16,
}

impl RxQueue for Receiver {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        let Shared { running, claim, rx_lanes, unusable, .. } = &*self.shared;
        let Some(lane) = rx_lanes[usize::from(self.queue)].try_lock() else { return };
        let Some(pool) = *lane else { return };
        mbuf::register_thread(*running);
        // SAFETY: the port is started, the lane makes the queue ours, and a burst hands its mbufs over.
        let dropped = unsafe {
            mbuf::receive_into(frames, pool, |mbufs, room| ffi::shim_rx_burst(claim.number, self.queue, mbufs, room))
        };
        if dropped != 0 {
            unusable.fetch_add(dropped, Ordering::Relaxed);
        }
    }

    fn share(&mut self, frames: &[Frame]) {
        mbuf::share(frames);
    }

    fn release(&mut self, frames: &[Frame]) {
        mbuf::release(frames);
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

struct Transmitter {
    shared: Arc<Shared>,
    queue: u16,
    lane: Arc<Lane>,
}

/// Counts a frame that is not sent, and spends the reference that came with it.
#[cold]
fn refuse(refused: &mut Refused<'_>, frame: &Frame) {
    refused.add(frame.bytes());
    if !frame.native().is_null() {
        // SAFETY: each pick of a native frame carries one reference.
        unsafe { ffi::shim_mbuf_free(frame.native().cast()) };
    }
}

impl Transmitter {
    /// Sends at most a burst. The caller holds the lane.
    #[inline]
    fn send_burst(&self, pool: Pool, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        let (mut mbufs, mut count) = (EMPTY_BURST, 0);
        for frame in picks.iter().map(|&pick| &frames[pick as usize]) {
            match pool.mbuf_for(frame) {
                Some(mbuf) => {
                    mbufs[count % BURST].write(mbuf.as_ptr());
                    count += 1;
                }
                None => refused.add(frame.bytes()),
            }
        }
        let mut rest = &mut mbufs[..count];
        // Some drivers take only part of a long burst at a time.
        while !rest.is_empty() {
            let offered = rest.len().try_into().unwrap_or(0);
            // SAFETY: the port is started, the lane makes the queue ours, and we have a reference to each mbuf.
            match unsafe { ffi::shim_tx_burst(self.shared.claim.number, self.queue, rest.as_mut_ptr().cast(), offered) }
            {
                0 => break,
                sent => rest = &mut rest[usize::from(sent.min(offered))..],
            }
        }
        for mbuf in rest {
            // SAFETY: the driver did not take this reference, and `mbuf_for` gives a frame one segment.
            unsafe {
                let header = &*mbuf.assume_init();
                let data = header.buffer.add(header.data_offset.into());
                refused.add(std::slice::from_raw_parts(data, header.data_len.into()));
                ffi::shim_mbuf_free(mbuf.assume_init());
            }
        }
    }
}

impl TxQueue for Transmitter {
    fn send(&mut self, frames: &[Frame], picks: &[u32], refused: &mut Refused<'_>) {
        mbuf::register_thread(self.shared.running);
        let picks = self.shared.policing.admit(frames, picks, |frame| refuse(refused, frame));
        let lane = self.lane.lock();
        match *lane {
            Some(pool) => picks.chunks(BURST).for_each(|burst| self.send_burst(pool, frames, burst, refused)),
            None => picks.iter().for_each(|&pick| refuse(refused, &frames[pick as usize])),
        }
    }

    fn takes_buffers(&self) -> bool {
        true
    }
}
