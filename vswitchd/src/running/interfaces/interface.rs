//! One interface: opening its device, joining the datapath and the switch, and leaving them again.

use std::sync::Arc;
use std::time::Instant;

use datapath::{PortId, PortSettings};
use drivers::{Device, DeviceState, OpenError, PortConfig, PortKind};
use ofproto::{BridgeId, InterfaceConfig, InterfaceKind, LinkState, Switch};
use openflow::PortNo;
use packet::MacAddr;

use crate::config::{InterfaceSettings, InterfaceType};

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
        }
    }

    pub(super) fn port_config(&self) -> Option<PortConfig> {
        let InterfaceType::Device(kind) = &self.settings.kind else { return None };
        let (name, mac) = (self.name.clone(), self.settings.is_internal().then_some(self.mac));
        Some(PortConfig { name, kind: kind.clone(), mtu_request: self.settings.mtu_request, mac })
    }

    /// Whether it takes over one of the kernel's interfaces, rather than making its own.
    pub(super) fn uses_nic(&self) -> bool {
        matches!(self.settings.kind, InterfaceType::Device(PortKind::System { .. } | PortKind::AfXdp { .. }))
    }

    /// Opens the device and adds it to the datapath. `ifindex` is that of its NIC, if known.
    pub(super) fn open(&mut self, config: &PortConfig, ifindex: Option<u32>, switch: &Switch) -> Result<(), Fault> {
        let device = drivers::open(config).map_err(|error| {
            let cause = match error {
                OpenError::Absent(_) => Cause::Absent,
                OpenError::NoDpdk(_) => Cause::NoDpdk,
                OpenError::Invalid(_) => Cause::Invalid,
                OpenError::Failed(_) => Cause::Failed(ifindex),
            };
            Fault::new(cause, error.to_string())
        })?;
        let state = device.state();
        let settings = self.port_settings(&state);
        let port = switch.datapath().add_port(&self.name, device.clone(), settings.clone()).map_err(|error| {
            let error = transport::describe(&error);
            Fault::new(Cause::Failed(ifindex), format!("could not add network device {} ({error})", self.name))
        })?;
        self.device = Some(OpenDevice { device, port, state, settings });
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
        let Some(state) = self.device.as_ref().map(|open| open.device.state()) else { return false };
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
