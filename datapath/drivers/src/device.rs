//! An open port, as the control thread sees it.

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use packet::MacAddr;
use parking_lot::Mutex;
use problems::{Problem, problem};

use super::kernel::Interface;
use super::kernel::stall::{Reception, StallDetector};
use super::qos::{self, Policing};
use super::{OpenError, PortConfig, PortKind, QosConfig, QueueStats};
use datapath::{Losses, Port, RxQueue, TxQueue};

/// Speeds, media and pause modes. The bits are in the order that OpenFlow 1.1 and later use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkModes(pub u32);

impl LinkModes {
    const OTHER_SPEED: u32 = 1 << 10;
    pub(super) const COPPER: u32 = 1 << 11;
    pub(super) const FIBER: u32 = 1 << 12;
    pub(super) const NEGOTIATION: u32 = 1 << 13;
    pub(super) const PAUSE: u32 = 1 << 14;
    pub(super) const ASYMMETRIC_PAUSE: u32 = 1 << 15;

    /// The bit for one speed.
    pub(super) fn speed(megabits: u32, full_duplex: bool) -> u32 {
        match megabits {
            10 => 1 << u32::from(full_duplex),
            100 => 4 << u32::from(full_duplex),
            1000 => 16 << u32::from(full_duplex),
            10_000 => 1 << 6,
            40_000 => 1 << 7,
            100_000 => 1 << 8,
            1_000_000 => 1 << 9,
            _ => Self::OTHER_SPEED,
        }
    }
}

/// A device at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceState {
    pub mac: MacAddr,
    pub mtu: u32,
    pub admin_up: bool,
    pub carrier: bool,
    /// How often the carrier has come or gone since the port opened.
    pub link_resets: u64,
    /// The kernel's interface index in the daemon's network namespace, or zero.
    pub ifindex: u32,
    /// Where the memory of a polled device is, if known.
    pub numa_node: Option<u32>,
    /// In bit/s, if known. `full_duplex` means nothing otherwise.
    pub speed: Option<u64>,
    pub full_duplex: bool,
    pub current: LinkModes,
    pub advertised: LinkModes,
    pub supported: LinkModes,
    pub peer: LinkModes,
}

/// What each port type implements. [`Port`] and [`Device`] document the methods.
pub(super) trait Driver: Any + Send + Sync {
    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>>;
    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>>;
    fn state(&self) -> DeviceState;
    fn set_mtu(&self, mtu: Option<u32>) -> io::Result<()>;
    fn set_mac(&self, mac: MacAddr) -> io::Result<()>;
    fn set_admin_up(&self, up: bool) -> io::Result<()>;

    /// The kernel's interface, if the port is one.
    fn interface(&self) -> Option<&Interface> {
        None
    }

    /// Adapts to whatever has changed about the device.
    fn follow_link(&self) {}

    fn reception(&self) -> Reception {
        Reception::Sound
    }

    fn problems(&self, _port: &str) -> Vec<Problem> {
        Vec::new()
    }

    fn losses(&self) -> Losses {
        Losses::default()
    }

    fn status(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    fn counters(&self) -> Vec<(String, u64)> {
        Vec::new()
    }

    fn is_gone(&self) -> bool {
        false
    }

    /// For a port whose QoS the switch itself enforces. One with other QoS has the next three methods instead.
    fn policing(&self) -> Option<&Policing> {
        None
    }

    fn qos_types(&self) -> &'static [&'static str] {
        self.policing().map_or(&[], |_| QosConfig::POLICER_TYPES)
    }

    /// Replaces `old` with `new`. Both are of [`Driver::qos_types`]. After a failure the port has no QoS.
    fn set_qos(&self, _old: Option<&QosConfig>, new: Option<&QosConfig>) -> io::Result<()> {
        self.policing().inspect(|policing| policing.set(new));
        Ok(())
    }

    fn queue_stats(&self, _qos: &QosConfig) -> Vec<QueueStats> {
        self.policing().map_or_else(Vec::new, Policing::queue_stats)
    }
}

/// What the devices that a port had before have counted.
#[derive(Default)]
struct Earlier {
    losses: Losses,
    counters: Vec<(String, u64)>,
    link_resets: u64,
}

pub struct Device {
    name: String,
    kind: PortKind,
    driver: Box<dyn Driver>,
    qos: Mutex<Option<QosConfig>>,
    /// The last MTU and address that were asked for, if they were refused, and why.
    mtu_refusal: Mutex<Option<(u32, String)>>,
    mac_refusal: Mutex<Option<(MacAddr, String)>>,
    stalled: Arc<AtomicBool>,
    /// How often the port has been reopened for having stalled.
    restarts: AtomicU64,
    earlier: Earlier,
}

impl Device {
    /// Applies the MTU and the address in `config`.
    pub(super) fn new(config: &PortConfig, driver: Box<dyn Driver>) -> Self {
        let (name, kind) = (config.name.clone(), config.kind.clone());
        let (qos, mtu_refusal, mac_refusal, stalled, restarts, earlier) = Default::default();
        let device = Self { name, kind, driver, qos, mtu_refusal, mac_refusal, stalled, restarts, earlier };
        // A refusal is among the device's problems. The address comes first, since udev gives a new TAP one of its own
        // unless it finds one set. Whoever chose it, neighbours know it, so a take-over leaves it.
        let may_keep_mac = config.mac_is_default || resources::inheritance::is_on_loan();
        let keeps_mac = may_keep_mac && device.driver.interface().is_some_and(Interface::existed);
        if let Some(mac) = config.mac.filter(|_| !keeps_mac) {
            let _ = device.set_mac(mac);
        }
        // A NIC may still have the MTU that an earlier run was asked for.
        if config.mtu_request.is_some() || device.driver.interface().and_then(Interface::member).is_some() {
            let _ = device.set_mtu(config.mtu_request);
        }
        device
    }

    /// Closes `old`, which nothing else may hold, and has `open` make its successor. That takes over the counters, the
    /// address and the QoS, and a NIC stays as it is in between.
    pub(super) fn replace(
        old: Arc<Self>,
        open: impl FnOnce() -> Result<Self, OpenError>,
    ) -> Result<Arc<Self>, OpenError> {
        old.restarts.fetch_add(old.stalled.swap(false, Ordering::SeqCst).into(), Ordering::Relaxed);
        if matches!(old.kind, PortKind::Internal | PortKind::Tap) {
            // A TAP has no options, and new queues are all that it can be given.
            return Ok(old);
        }
        let (state, restarts) = (old.state(), old.restarts());
        let earlier = Earlier { losses: old.losses(), counters: old.own_counters(), link_resets: state.link_resets };
        let member = old.driver.interface().and_then(Interface::member);
        let qos = old.qos.lock().take();
        drop(old);
        let opened = open();
        // A queueing discipline stays on its NIC.
        let same_nic = member.is_some() && opened.as_ref().is_ok_and(|new| new.state().ifindex == state.ifindex);
        if member.is_some() && !same_nic {
            // This fails only if the NIC has gone.
            let _ = qos::linux::replace(&state, qos.as_ref(), None);
        }
        let mut new = opened?;
        (new.earlier, new.restarts) = (earlier, restarts.into());
        if same_nic {
            *new.qos.get_mut() = qos;
        } else if let Err(error) = new.set_qos(qos.as_ref()) {
            log::warn!("{}: cannot apply its QoS again: {error}", new.name);
        }
        // These fail only for a device that could not have been given the setting before either.
        if member.is_none() && !matches!(new.kind, PortKind::Dpdk(_)) {
            let _ = new.set_mac(state.mac);
        }
        if member.is_none() && !state.admin_up {
            let _ = new.set_admin_up(false);
            new.earlier.link_resets = state.link_resets.saturating_sub(new.driver.state().link_resets);
        }
        Ok(Arc::new(new))
    }

    /// The device behind a datapath's port, if [`open`](super::open) made it.
    pub fn of(port: &dyn Port) -> Option<&Self> {
        (port as &dyn Any).downcast_ref()
    }

    pub(super) fn driver<T: Driver>(&self) -> Option<&T> {
        (&*self.driver as &dyn Any).downcast_ref()
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn port_kind(&self) -> &PortKind {
        &self.kind
    }

    /// Asks the kernel or the driver. A device that has vanished gives its last state, without a carrier.
    pub fn state(&self) -> DeviceState {
        let state = self.driver.state();
        DeviceState { link_resets: state.link_resets + self.earlier.link_resets, ..state }
    }

    /// Call it when the kernel has reported a change: what a NIC can be handed depends on its features.
    pub fn follow_link(&self) {
        self.driver.follow_link();
    }

    /// What is wrong with the device at present.
    pub fn problems(&self) -> Vec<Problem> {
        let (name, mut problems) = (&self.name, self.driver.problems(&self.name));
        if let Some((mtu, error)) = self.mtu_refusal.lock().as_ref().filter(|(mtu, _)| *mtu != self.state().mtu) {
            problems.push(problem!("interface", "interface {name}: cannot take an MTU of {mtu} ({error})"));
        }
        if let Some((mac, error)) = self.mac_refusal.lock().as_ref().filter(|(mac, _)| *mac != self.state().mac) {
            problems.push(problem!("interface", "interface {name}: cannot take the address {mac} ({error})"));
        }
        problems
    }

    /// Looks at the kernel's counters for signs that it has stalled. Call it now and then.
    pub fn check_reception(&self) -> Reception {
        let reception = self.driver.reception();
        self.stalled.fetch_or(reception == Reception::Stopped, Ordering::SeqCst);
        reception
    }

    /// Whether it has stopped receiving, and must be [reopened](super::reopen).
    pub fn has_stalled(&self) -> bool {
        self.stalled.load(Ordering::SeqCst)
    }

    /// How often it has been reopened for that reason.
    pub fn restarts(&self) -> u64 {
        self.restarts.load(Ordering::Relaxed)
    }

    /// Whether it is a TAP that has been moved to another network namespace, as of the last [`Device::state`].
    pub fn is_in_container(&self) -> bool {
        self.driver.interface().is_some_and(Interface::is_in_container)
    }

    /// Whether [`Device::state`] can change with no [`LinkEvent`](crate::netlink::LinkEvent), so that it must be
    /// read every second or so.
    pub fn needs_polling(&self) -> bool {
        self.kind.backend() == crate::Backend::Dpdk || self.is_in_container()
    }

    /// Whether the device is dead. A TAP that moved to another network namespace or was renamed works on.
    pub fn is_gone(&self) -> bool {
        self.driver.is_gone()
    }

    /// For the Interface's `status` column.
    pub fn status(&self) -> Vec<(&'static str, String)> {
        self.driver.status()
    }

    /// The settings in force, for `dpctl/show`.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        self.driver.settings()
    }

    fn own_counters(&self) -> Vec<(String, u64)> {
        let mut totals = BTreeMap::from_iter(self.earlier.counters.iter().cloned());
        self.driver.counters().into_iter().for_each(|(name, count)| *totals.entry(name).or_default() += count);
        totals.into_iter().collect()
    }

    /// `None` puts back the MTU that the device had when it was opened.
    pub fn set_mtu(&self, mtu: Option<u32>) -> io::Result<()> {
        let outcome = self.driver.set_mtu(mtu);
        *self.mtu_refusal.lock() = mtu.zip(outcome.as_ref().err().map(io::Error::to_string));
        outcome
    }

    pub fn set_mac(&self, mac: MacAddr) -> io::Result<()> {
        let outcome = self.driver.set_mac(mac);
        *self.mac_refusal.lock() = outcome.as_ref().err().map(|error| (mac, error.to_string()));
        outcome
    }

    pub fn set_admin_up(&self, up: bool) -> io::Result<()> {
        self.driver.set_admin_up(up)
    }

    /// The QoS types that this kind of port takes.
    pub fn qos_types(&self) -> &'static [&'static str] {
        self.driver.qos_types()
    }

    pub fn qos(&self) -> Option<QosConfig> {
        self.qos.lock().clone()
    }

    /// Applies a QoS row, or takes away the one applied before. It costs nothing if there is no change, and a port
    /// that never had a row keeps its `tc` settings. After a failure the port has no QoS.
    pub fn set_qos(&self, qos: Option<&QosConfig>) -> Result<(), String> {
        let mut applied = self.qos.lock();
        if applied.as_ref() == qos {
            return Ok(());
        }
        let unsupported = qos.map(QosConfig::type_name).filter(|name| !self.qos_types().contains(name));
        let qos = qos.filter(|_| unsupported.is_none());
        self.driver.set_qos(applied.take().as_ref(), qos).map_err(|error| error.to_string())?;
        *applied = qos.cloned();
        unsupported
            .map_or(Ok(()), |name| Err(format!("QoS type {name} does not work on a {} port", self.kind.type_name())))
    }

    /// Call it when a TAP has changed namespace, which costs it its queueing discipline.
    pub fn forget_qos(&self) {
        self.qos.lock().take();
    }

    /// Each queue's counters, in order of queue.
    pub fn queue_stats(&self) -> Vec<QueueStats> {
        self.qos.lock().as_ref().map_or_else(Vec::new, |qos| self.driver.queue_stats(qos))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // This fails only if the interface has gone, and its settings with it.
        let _ = self.set_qos(None);
    }
}

impl Port for Device {
    fn kind(&self) -> &'static str {
        self.kind.type_name()
    }

    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        let queues = self.driver.open_rx()?;
        let watch = |queue| Box::new(StallDetector::new(queue, self.stalled.clone())) as _;
        Ok(if self.driver.interface().is_some() { queues.into_iter().map(watch).collect() } else { queues })
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        self.driver.open_tx()
    }

    fn losses(&self) -> Losses {
        self.driver.losses() + self.earlier.losses
    }

    fn can_fail(&self) -> bool {
        !matches!(self.kind, PortKind::Dummy(_))
    }

    fn counters(&self) -> Vec<(String, u64)> {
        // What many DPDK drivers call the counters that OpenFlow and sFlow have places for.
        const ALIASES: [(&str, &str); 2] = [("rx_crc_errors", "rx_crc_err"), ("rx_align_errors", "rx_frame_err")];
        let mut counters = self.own_counters();
        for (theirs, ours) in ALIASES {
            let count = counters.iter().find(|(name, _)| name == theirs).map(|&(_, count)| count);
            counters.extend(count.map(|count| (ours.to_owned(), count)));
        }
        counters.extend(self.driver.interface().map(|_| ("rx_restarts".to_owned(), self.restarts())));
        counters
    }
}
