//! Ports of type `dpdk`: any Ethernet device that DPDK drives, physical or virtual.
#![allow(unsafe_code)]

mod claim;
mod hardware;
mod queues;

use std::ffi::{CStr, c_char, c_void};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use datapath::{Losses, RxQueue, TxQueue};
use dpdk_sys as ffi;
use packet::MacAddr;
use parking_lot::{Mutex, MutexGuard};
use problems::{Problems, problem};

use self::claim::Claim;
pub(super) use self::claim::detach;
use self::hardware::{Hardware, QueueLock};
use self::queues::{Queue, Receiver, Transmitter};
use super::EthernetSettings;
use super::mbuf::Intake;
use super::pool::{DEFAULT_MTU, checked_mtu};
use super::runtime::Running;
use crate::qos::Policing;
use crate::{DeviceState, Driver, LinkModes};

/// Drivers whose peer expects as many queues each way.
const PAIRED_DRIVERS: &[&str] = &["net_af_xdp", "net_memif", "net_tap", "net_vhost", "net_virtio", "net_virtio_user"];
/// Transmit queues on one device. Further threads share them.
const MAX_TX_QUEUES: u16 = 32;

/// What a port shares with its queues.
struct Shared {
    running: Running,
    /// DPDK's number for it.
    port: u16,
    hardware: Mutex<Hardware>,
    policing: Policing,
    too_long: AtomicU64,
    needs_reset: AtomicBool,
    resets: AtomicU64,
}

impl Shared {
    /// After a failure, the next reading of the port's state tries again.
    fn reset(&self) {
        let Some(mut hardware) = self.hardware.try_lock() else { return };
        if !self.needs_reset.load(Ordering::Relaxed) {
            return;
        }
        match hardware.reset() {
            Ok(()) => {
                self.needs_reset.store(false, Ordering::Relaxed);
                self.resets.fetch_add(1, Ordering::Relaxed);
                log::warn!("{}: the device asked to be reset, and runs again", hardware.settings.devargs);
            }
            Err(reason) => {
                let problem =
                    problem!("dpdk", "{}: the device cannot be reset yet: {reason}", hardware.settings.devargs);
                hardware.problems.set([problem]);
            }
        }
    }
}

pub(super) struct Ethernet {
    shared: Arc<Shared>,
    settings: EthernetSettings,
    driver: String,
    rx_offloads: bool,
    rx: Vec<Arc<QueueLock>>,
    tx: Vec<Arc<QueueLock>>,
    /// As last read, for while the device is being reset.
    state: Mutex<DeviceState>,
    losses: Mutex<Losses>,
}

impl Ethernet {
    pub(super) fn open(running: Running, settings: &EthernetSettings, mtu: Option<u32>) -> Result<Self, String> {
        let claim = Claim::take(running, &settings.devargs)?;
        let (port, info) = (claim.number, claim.info()?);
        // SAFETY: a driver's name is a static string.
        let driver = unsafe { info.driver.as_ref().map(|name| CStr::from_ptr(name).to_string_lossy().into_owned()) };
        let (driver, numa_node) = (driver.unwrap_or_default(), info.numa_node.try_into().ok());
        let rx = settings.rx_queues.min(info.max_rx_queues);
        // One for each PMD thread, for the threads that serve kernel ports, and for the control thread.
        let senders = 2 * std::thread::available_parallelism().map_or(1, usize::from) + 1;
        let senders = senders.try_into().unwrap_or(u16::MAX).min(MAX_TX_QUEUES).max(rx);
        let tx = if PAIRED_DRIVERS.contains(&&*driver) { rx } else { senders }.min(info.max_tx_queues);
        // A virtio device's aggregates were sent as such. A NIC would merge packets, which a switch must not.
        let rx_offloads = running.0.offloads && driver.starts_with("net_virtio");
        let mut hardware = Hardware {
            running,
            claim,
            settings: settings.clone(),
            numa_node,
            rx_offloads,
            rx: Vec::new(),
            tx: Vec::new(),
            mtu: DEFAULT_MTU,
            mac: settings.vf_mac,
            admin_up: true,
            problems: Problems::default(),
        };
        // A bad request is reported when `open` applies it again.
        let mtu = checked_mtu(mtu).unwrap_or(DEFAULT_MTU);
        if mtu == DEFAULT_MTU || hardware.start_with_queues(mtu, rx, tx).is_err() {
            hardware.start_with_queues(DEFAULT_MTU, rx, tx)?;
        }
        let (rx, tx) = (hardware.rx.clone(), hardware.tx.clone());
        let shared = Shared {
            running,
            port,
            hardware: Mutex::new(hardware),
            policing: Policing::default(),
            too_long: AtomicU64::new(0),
            needs_reset: AtomicBool::new(false),
            resets: AtomicU64::new(0),
        };
        let state = Mutex::new(DeviceState { mac: MacAddr(info.mac), numa_node, ..DeviceState::default() });
        Ok(Self {
            shared: Arc::new(shared),
            settings: settings.clone(),
            driver,
            rx_offloads,
            rx,
            tx,
            state,
            losses: Mutex::default(),
        })
    }

    /// Never waits for a reset, which may take seconds.
    fn hardware(&self) -> io::Result<MutexGuard<'_, Hardware>> {
        let hardware = self.shared.hardware.try_lock().filter(|_| !self.shared.needs_reset.load(Ordering::Relaxed));
        hardware.ok_or_else(|| io::Error::other("the device is being reset"))
    }

    fn reset_if_asked(&self) {
        let shared = Arc::clone(&self.shared);
        if shared.hardware.is_locked() {
            return;
        }
        // SAFETY: the port exists.
        let is_asked = unsafe { ffi::shim_port_wants_reset(shared.port) };
        if shared.needs_reset.fetch_or(is_asked, Ordering::Relaxed) || is_asked {
            // Without a thread, the next reading tries again.
            let _ = std::thread::Builder::new().name("dpdk-reset".into()).spawn(move || shared.reset());
        }
    }

    fn queue(&self, (number, lock): (u16, &Arc<QueueLock>)) -> Queue {
        Queue { shared: Arc::clone(&self.shared), number, lock: Arc::clone(lock) }
    }
}

impl Driver for Ethernet {
    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        let receiver = |queue| {
            Box::new(Receiver {
                queue: self.queue(queue),
                intake: Intake::new(self.shared.running.0, self.rx_offloads),
            }) as _
        };
        Ok((0..).zip(&self.rx).map(receiver).collect())
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        let least_used = (0..).zip(&self.tx).min_by_key(|(_, lock)| Arc::strong_count(lock));
        let queue = least_used.ok_or_else(|| io::Error::other("the device has no transmit queue"))?;
        Ok(Box::new(Transmitter { queue: self.queue(queue), buffer: Vec::new() }))
    }

    fn state(&self) -> DeviceState {
        self.reset_if_asked();
        let mut state = self.state.lock();
        let had_carrier = std::mem::take(&mut state.carrier);
        if let Ok(hardware) = self.hardware() {
            // SAFETY: the port exists.
            let link = unsafe { ffi::shim_port_link(self.shared.port) };
            let speed = (link.megabits != 0).then_some(link.megabits);
            let negotiation = if link.negotiated { LinkModes::NEGOTIATION } else { 0 };
            (state.mac, state.mtu) = (hardware.mac.unwrap_or(state.mac), hardware.mtu.into());
            (state.admin_up, state.carrier) = (hardware.admin_up, link.up && hardware.admin_up);
            state.speed = speed.map(|megabits| u64::from(megabits) * 1_000_000);
            state.full_duplex = link.full_duplex;
            state.current =
                LinkModes(speed.map_or(0, |megabits| LinkModes::speed(megabits, link.full_duplex)) | negotiation);
        }
        // The first reading is no change.
        state.link_resets += u64::from(state.ifindex != 0 && state.carrier != had_carrier);
        state.ifindex = super::pseudo_ifindex(&self.settings.devargs);
        *state
    }

    fn set_mtu(&self, request: Option<u32>) -> io::Result<()> {
        let (mtu, mut hardware) = (checked_mtu(request).map_err(io::Error::other)?, self.hardware()?);
        let old = hardware.mtu;
        if mtu == old {
            return Ok(());
        }
        hardware.start(mtu).map_err(|reason| match hardware.start(old) {
            Ok(()) => io::Error::other(reason),
            Err(worse) => {
                self.shared.needs_reset.store(true, Ordering::Relaxed);
                io::Error::other(format!("{reason}; and the port does not start again: {worse}"))
            }
        })
    }

    fn set_mac(&self, mac: MacAddr) -> io::Result<()> {
        self.hardware()?.set_mac(mac).map_err(io::Error::other)
    }

    fn set_admin_up(&self, up: bool) -> io::Result<()> {
        self.hardware()?.set_admin_up(up).map_err(io::Error::other)
    }

    fn losses(&self) -> Losses {
        let mut losses = self.losses.lock();
        if let Ok(_hardware) = self.hardware() {
            // SAFETY: the port exists.
            let stats = unsafe { ffi::shim_port_stats(self.shared.port) };
            let rx_dropped = stats.rx_missed + stats.rx_no_buffer + self.shared.too_long.load(Ordering::Relaxed);
            *losses = Losses { rx_dropped, rx_errors: stats.rx_errors, tx_errors: stats.tx_errors, tx_dropped: 0 };
        }
        *losses
    }

    fn status(&self) -> Vec<(&'static str, String)> {
        let mut status = vec![
            ("driver_name", self.driver.clone()),
            ("if_descr", format!("{} {}", super::version().unwrap_or_default(), self.driver)),
            ("numa_id", self.state.lock().numa_node.unwrap_or(0).to_string()),
            ("port_no", self.shared.port.to_string()),
        ];
        status.extend(
            self.tx
                .first()
                .and_then(|queue| *queue.lock())
                .into_iter()
                .flat_map(|started| super::offload::status(started.offloads)),
        );
        status
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        vec![
            ("configured_rx_queues", self.rx.len().to_string()),
            ("configured_tx_queues", self.tx.len().to_string()),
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
        if let Ok(_hardware) = self.hardware() {
            // SAFETY: the port exists, and `add` gets what it needs.
            unsafe { ffi::shim_port_counters(self.shared.port, add, (&raw mut counters).cast()) };
        }
        counters.retain(|(name, _)| {
            let counted_elsewhere = matches!(&**name, "rx_errors" | "tx_errors" | "rx_dropped" | "tx_dropped");
            !counted_elsewhere && ["_errors", "_dropped", "x_q"].iter().any(|part| name.contains(part))
        });
        counters.push(("resets".into(), self.shared.resets.load(Ordering::Relaxed)));
        counters
    }

    fn policing(&self) -> Option<&Policing> {
        Some(&self.shared.policing)
    }
}
