//! An open port, as the control thread sees it.

use std::any::Any;
use std::io;

use packet::MacAddr;
use parking_lot::Mutex;

use super::qos::Policing;
use super::{PortConfig, PortKind, QosConfig, QueueStats};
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
    /// The kernel's interface index, or zero.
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

pub struct Device {
    name: String,
    kind: PortKind,
    driver: Box<dyn Driver>,
    qos: Mutex<Option<QosConfig>>,
}

impl Device {
    pub(super) fn new(config: &PortConfig, driver: Box<dyn Driver>) -> Self {
        Self { name: config.name.clone(), kind: config.kind.clone(), driver, qos: Mutex::new(None) }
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
        self.driver.state()
    }

    /// Whether [`Device::state`] can change with no [`LinkEvent`](crate::netlink::LinkEvent), so that it must be
    /// read every second or so.
    pub fn needs_polling(&self) -> bool {
        matches!(self.kind, PortKind::Dpdk(_) | PortKind::VhostServer { .. } | PortKind::VhostClient { .. })
    }

    /// After its interface was reported removed: whether the device is dead. A TAP that moved to another network
    /// namespace or was renamed works on.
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

    /// The device's own entries for the Interface's `statistics` column, beyond those that the datapath counts.
    pub fn counters(&self) -> Vec<(String, u64)> {
        self.driver.counters()
    }

    /// `None` puts back the MTU that the device had when it was opened.
    pub fn set_mtu(&self, mtu: Option<u32>) -> io::Result<()> {
        self.driver.set_mtu(mtu)
    }

    pub fn set_mac(&self, mac: MacAddr) -> io::Result<()> {
        self.driver.set_mac(mac)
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
        self.driver.open_rx()
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        self.driver.open_tx()
    }

    fn losses(&self) -> Losses {
        self.driver.losses()
    }
}
