//! One interface: opening its device, joining the datapath and the switch, and leaving them again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datapath::{PortId, PortSettings};
use drivers::{Backend, Device, DeviceState, OpenError, PortConfig};
use ofproto::{BridgeId, InterfaceConfig, InterfaceKind, LinkState, Switch};
use openflow::PortNo;
use packet::MacAddr;
use problems::{Problems, problem};

use crate::config::{InterfaceSettings, InterfaceType};

/// How long it is listed as a problem that a port stopped receiving.
const STALL_MEMORY: Duration = Duration::from_secs(600);

/// Why an interface is not in the switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub cause: Cause,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// Its NIC is missing, or another interface has it.
    Absent,
    /// Its device cannot be taken yet, and nothing will say when it can.
    NotYet,
    /// It needs DPDK, which has not started or cannot reach its device yet.
    NoDpdk,
    /// Its NIC, which had this index, could not be opened. Another NIC of that name may do better.
    Failed(Option<u32>),
    /// Only a change to its row can help.
    Invalid,
}

impl Fault {
    pub(super) fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self { cause, message: message.into() }
    }

    /// `ifindex` is that of the port's NIC, if known.
    fn of_opening(error: &OpenError, ifindex: Option<u32>) -> Self {
        let cause = match error {
            OpenError::Absent(_) => Cause::Absent,
            OpenError::NotYet(_) => Cause::NotYet,
            OpenError::NoDpdk(_) => Cause::NoDpdk,
            OpenError::Invalid(_) => Cause::Invalid,
            OpenError::Failed(_) => Cause::Failed(ifindex),
        };
        Self::new(cause, error.to_string())
    }

    fn of_adding(name: &str, error: &std::io::Error, ifindex: Option<u32>) -> Self {
        let error = transport::describe(error);
        Self::new(Cause::Failed(ifindex), format!("could not add network device {name} ({error})"))
    }
}

pub(crate) struct OpenDevice {
    pub device: Arc<Device>,
    pub port: PortId,
    pub state: DeviceState,
    /// What the datapath was last told.
    settings: PortSettings,
}

pub(crate) struct Interface {
    pub name: String,
    pub bridge: BridgeId,
    pub settings: InterfaceSettings,
    /// Its address, if it is the switch's to choose.
    pub mac: MacAddr,
    pub device: Option<OpenDevice>,
    /// Its number, while it is in the switch.
    pub attached: Option<PortNo>,
    /// The number to report while its NIC is away.
    pub kept_number: Option<u16>,
    pub fault: Option<Fault>,
    /// Carrier changes of the NICs that it had before.
    pub earlier_resets: u64,
    /// When its device last stopped receiving, while that is recent.
    stalled_at: Option<Instant>,
    /// Those of its device, and its `fault`.
    device_problems: Problems,
    pub(super) fault_problem: Problems,
}

impl Interface {
    pub(super) fn new(name: &str, bridge: BridgeId, settings: InterfaceSettings, mac: MacAddr) -> Self {
        let name = name.to_owned();
        Self {
            name,
            bridge,
            settings,
            mac,
            device: None,
            attached: None,
            kept_number: None,
            fault: None,
            earlier_resets: 0,
            stalled_at: None,
            device_problems: Problems::default(),
            fault_problem: Problems::default(),
        }
    }

    /// A bridge's local port always has the bridge's address.
    pub(super) fn port_config(&self, is_local: bool) -> Option<PortConfig> {
        let InterfaceType::Device(kind) = &self.settings.kind else { return None };
        let (name, mac) = (self.name.clone(), self.settings.is_internal().then_some(self.mac));
        let mac_is_default = self.settings.mac.is_none() && !is_local;
        Some(PortConfig { name, kind: kind.clone(), mtu_request: self.settings.mtu_request, mac, mac_is_default })
    }

    pub(super) fn cause(&self) -> Option<Cause> {
        self.fault.as_ref().map(|fault| fault.cause)
    }

    /// Whether it takes over one of the kernel's interfaces, rather than making its own.
    pub(super) fn uses_nic(&self) -> bool {
        matches!(&self.settings.kind, InterfaceType::Device(kind) if kind.backend() == Backend::KernelNic)
    }

    /// Opens the device and adds it to the datapath. `ifindex` is that of its NIC, if known.
    pub(super) fn open(&mut self, config: &PortConfig, ifindex: Option<u32>, switch: &Switch) -> Result<(), Fault> {
        let device = drivers::open(config).map_err(|error| Fault::of_opening(&error, ifindex))?;
        let state = device.state();
        let settings = self.port_settings(&state);
        let port = switch.datapath().add_port(&self.name, device.clone(), settings.clone());
        let port = port.map_err(|error| Fault::of_adding(&self.name, &error, ifindex))?;
        (self.device, self.stalled_at) = (Some(OpenDevice { device, port, state, settings }), None);
        Ok(())
    }

    /// Gives the interface a new device in the place of `old`, unseen by the switch and its controllers.
    pub(super) fn reopen(&mut self, old: OpenDevice, config: &PortConfig, switch: &Switch) -> Result<(), Fault> {
        let (datapath, ifindex) = (switch.datapath(), Some(old.state.ifindex).filter(|&index| index != 0));
        if old.device.has_stalled() {
            self.stalled_at = Some(datapath.clock().now());
        }
        datapath.detach_driver(old.port);
        // What a device refuses while it is half open may well work from the start, so that gets one try.
        let device = drivers::reopen(old.device, config).map_err(|error| match Fault::of_opening(&error, ifindex) {
            Fault { cause: Cause::Failed(_), message } => Fault::new(Cause::NotYet, message),
            other => other,
        })?;
        let attached = datapath.attach_driver(old.port, device.clone());
        attached.map_err(|error| Fault::of_adding(&self.name, &error, ifindex))?;
        self.device = Some(OpenDevice { device, ..old });
        Ok(())
    }

    fn port_settings(&self, state: &DeviceState) -> PortSettings {
        PortSettings {
            mtu: state.mtu,
            numa_node: state.numa_node,
            affinity: self.settings.affinity.clone(),
            policing: self.settings.policing,
        }
    }

    /// Puts the interface into the switch under `number`, or brings the switch's view of it up to date.
    pub(super) fn attach(&mut self, number: PortNo, switch: &mut Switch, now: Instant) -> Result<(), Fault> {
        let settings = &self.settings;
        let kind = match (&settings.kind, &self.device) {
            (InterfaceType::Invalid(reason), _) => return Err(Fault::new(Cause::Invalid, reason)),
            (InterfaceType::Patch { peer }, _) => InterfaceKind::Patch { peer: peer.clone() },
            (InterfaceType::Tunnel(config), _) if switch.is_tunnel_taken(&self.name, config) => {
                switch.remove_interface(&self.name);
                self.attached = None;
                let message = format!("could not add network device {} to ofproto (File exists)", self.name);
                return Err(Fault::new(Cause::Invalid, message));
            }
            (InterfaceType::Tunnel(config), _) => InterfaceKind::Tunnel(config.clone()),
            (InterfaceType::Device(_), Some(open)) => InterfaceKind::Device(open.port),
            (InterfaceType::Device(_), None) => return Err(Fault::new(Cause::Absent, "the device is not open")),
        };
        switch.set_interface(self.bridge, InterfaceConfig { name: self.name.clone(), number, kind }, self.link(), now);
        (self.attached, self.kept_number) = (Some(number), Some(number.0));
        Ok(())
    }

    /// Reads the device's state and passes it on. Says whether it has changed.
    pub(super) fn refresh(&mut self, switch: &mut Switch) -> bool {
        let Some(OpenDevice { device, .. }) = &self.device else {
            self.device_problems.clear();
            return false;
        };
        device.follow_link();
        let (state, now) = (device.state(), switch.datapath().clock().now());
        self.stalled_at = self.stalled_at.filter(|&then| now < then + STALL_MEMORY);
        let stall = self.stalled_at.map(|_| {
            let (name, count) = (&self.name, device.restarts());
            problem!("interface", "interface {name}: it stopped receiving, and was reopened (rx_restarts={count})")
        });
        self.device_problems.set(device.problems().into_iter().chain(stall));
        let settings = self.port_settings(&state);
        let Some(open) = &mut self.device else { return false };
        if settings != open.settings {
            switch.datapath().configure_port(open.port, settings.clone());
            open.settings = settings;
        }
        let changed = std::mem::replace(&mut open.state, state) != state;
        if changed && self.attached.is_some() {
            switch.set_link(&self.name, self.link());
        }
        changed
    }

    /// Whether it must be refreshed now and then, with no event to say so.
    pub(super) fn needs_polling(&self) -> bool {
        self.device.as_ref().is_some_and(|open| open.device.needs_polling() || self.stalled_at.is_some())
    }

    fn link(&self) -> LinkState {
        let Some(OpenDevice { state, .. }) = &self.device else {
            return LinkState { mac: self.mac, admin_up: true, carrier: true, ..LinkState::default() };
        };
        LinkState {
            mac: state.mac,
            admin_up: state.admin_up,
            carrier: state.carrier,
            internal: self.settings.is_internal(),
            ifindex: state.ifindex,
            megabits_per_second: state.speed.and_then(|bits| (bits / 1_000_000).try_into().ok()),
            half_duplex: state.speed.is_some() && !state.full_duplex,
            current_features: state.current.0,
            advertised_features: state.advertised.0,
            supported_features: state.supported.0,
        }
    }

    /// The interface at the other end, if this is a patch port.
    pub(super) fn peer(&self) -> Option<&str> {
        if let InterfaceType::Patch { peer } = &self.settings.kind { Some(peer) } else { None }
    }
}
