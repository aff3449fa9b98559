//! The interfaces of all bridges, kept in step with their rows and with their devices.
//!
//! Interfaces go by name, so a row that is replaced by another of the same name keeps its device and its number.

mod hotplug;
mod interface;
mod local_address;
mod mtu;
mod numbers;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Instant;

use datapath::{PortId, Waker};
use drivers::netlink::{self, LinkMonitor};
use drivers::{Backend, DeviceState, PortConfig};
use hashbrown::HashMap;
use ofproto::{BridgeId, Switch};
use openflow::PortNo;
use packet::MacAddr;
use problems::{Problems, problem};

use crate::config::{InterfaceSettings, InterfaceType, LocalAddress};
pub(crate) use interface::{Cause, Interface};
use interface::{Fault, OpenDevice};
use mtu::BridgeMtu;
use numbers::Numbers;

/// How many devices one step of a change closes.
const CLOSED_PER_STEP: usize = 8;

/// What the database wants of an interface.
pub(crate) struct Wanted {
    pub bridge: BridgeId,
    pub settings: InterfaceSettings,
    /// Its address, if it is the switch's to choose.
    pub mac: MacAddr,
}

/// An interface that is in the switch, for listings.
pub(crate) struct InterfaceView<'a> {
    pub name: &'a str,
    pub number: u16,
    pub port: Option<PortId>,
    pub kind: &'a str,
    pub options: &'a BTreeMap<String, String>,
}

/// What the interfaces of one bridge share.
#[derive(Default)]
struct BridgePorts {
    name: String,
    numbers: Numbers,
    mtu: BridgeMtu,
    local_address: Problems,
}

pub(crate) struct Interfaces {
    all: HashMap<String, Interface>,
    bridges: HashMap<BridgeId, BridgePorts>,
    by_ifindex: HashMap<u32, String>,
    faulty: BTreeSet<String>,
    /// Those whose link must be read now and then.
    polled: BTreeSet<String>,
    next_poll: Option<Instant>,
    monitor: LinkMonitor,
    monitor_retry_at: Option<Instant>,
    monitor_failure: Problems,
    /// Until when missing NICs are looked for at each poll: one that is down gains a name without any event.
    search_until: Option<Instant>,
    stall_alarm: &'static Waker,
    next_reception_check: Option<Instant>,
    /// Datapath ports that the switch has let go of, but that its published state may still name.
    closed: Vec<PortId>,
    /// The interfaces that [`Self::want`] has left for [`Self::number`], and the bridges that it has changed.
    unnumbered: (Vec<String>, BTreeSet<BridgeId>),
    mtu_changed: BTreeSet<BridgeId>,
    /// Those whose status columns may be out of date.
    changed: BTreeSet<String>,
    /// Those that were opened or closed with no change to their rows.
    reopened: BTreeSet<String>,
}

/// Orders names as people count, `eth2` before `eth10`.
fn natural_order(name: &str) -> (&str, usize, &str) {
    (name.trim_end_matches(|character: char| character.is_ascii_digit()), name.len(), name)
}

impl Interfaces {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            all: HashMap::new(),
            bridges: HashMap::new(),
            by_ifindex: HashMap::new(),
            faulty: BTreeSet::new(),
            polled: BTreeSet::new(),
            next_poll: None,
            monitor: LinkMonitor::open()?,
            monitor_retry_at: None,
            monitor_failure: Problems::default(),
            search_until: None,
            stall_alarm: drivers::stall_alarm()?,
            next_reception_check: None,
            closed: Vec::new(),
            unnumbered: Default::default(),
            mtu_changed: BTreeSet::new(),
            changed: BTreeSet::new(),
            reopened: BTreeSet::new(),
        })
    }

    /// When this is readable, call `follow_links`.
    pub(crate) fn descriptor(&self) -> RawFd {
        self.monitor.as_raw_fd()
    }

    /// When this is readable, call `reopen_stalled`.
    pub(crate) fn stall_descriptor(&self) -> RawFd {
        self.stall_alarm.as_fd().as_raw_fd()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Interface> {
        self.all.get(name)
    }

    /// Adds the carrier changes that a predecessor had counted.
    pub(crate) fn add_link_resets(&mut self, name: &str, count: u64) {
        self.all.get_mut(name).into_iter().for_each(|interface| interface.earlier_resets += count);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.all.values()
    }

    /// The interfaces that a bridge has in the switch, by name.
    pub(crate) fn of_bridge(&self, bridge: &str) -> impl Iterator<Item = InterfaceView<'_>> + use<'_> {
        let is_member =
            |interface: &&Interface| self.bridges.get(&interface.bridge).is_some_and(|it| it.name == bridge);
        let mut members: Vec<&Interface> = self.all.values().filter(is_member).collect();
        members.sort_by_key(|interface| &interface.name);
        members.into_iter().filter_map(|interface| {
            Some(InterfaceView {
                name: &interface.name,
                number: interface.attached?.0,
                port: interface.device.as_ref().map(|open| open.port),
                kind: &interface.settings.type_name,
                options: &interface.settings.options,
            })
        })
    }

    pub(crate) fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(crate) fn take_changed(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.changed)
    }

    pub(crate) fn take_reopened(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.reopened)
    }

    pub(crate) fn add_bridge(&mut self, bridge: BridgeId, name: &str) {
        self.bridges.insert(bridge, BridgePorts { name: name.to_owned(), ..BridgePorts::default() });
    }

    /// Forgets a bridge whose interfaces have all been removed.
    pub(crate) fn remove_bridge(&mut self, bridge: BridgeId) {
        self.bridges.remove(&bridge);
    }

    /// Removes an interface, or records what is wanted of it. [`Self::number`] must follow.
    pub(super) fn want(&mut self, name: String, wanted: Option<Wanted>, switch: &mut Switch) {
        let old_bridge = self.all.get(&name).map(|interface| interface.bridge);
        if old_bridge != wanted.as_ref().map(|wanted| wanted.bridge) {
            self.remove(&name, switch);
            self.unnumbered.1.extend(old_bridge);
        }
        if let Some(wanted) = wanted {
            self.unnumbered.1.insert(wanted.bridge);
            self.update(&name, wanted, switch);
            self.unnumbered.0.push(name);
        }
    }

    /// Settles who has which number, and lists the interfaces for [`Self::bring_up`], in order.
    pub(super) fn number(&mut self, switch: &mut Switch) -> Vec<String> {
        let (mut pending, bridges) = std::mem::take(&mut self.unnumbered);
        // Requested numbers come first, then those of before a restart, then new ones.
        for bridge in bridges {
            for name in self.bridges.get_mut(&bridge).map(|ports| ports.numbers.grant_requests()).unwrap_or_default() {
                self.withdraw(&name, switch);
                pending.push(name);
            }
        }
        pending.sort_by(|a, b| natural_order(a).cmp(&natural_order(b)));
        pending.dedup();
        pending.iter().for_each(|name| self.reclaim_number(name));
        pending
    }

    /// These are worth another try after any change, since the tunnel that one repeated may have changed or gone.
    pub(super) fn refused_tunnels(&self) -> Vec<String> {
        let is_tunnel = |each: &Interface| matches!(each.settings.kind, InterfaceType::Tunnel(_));
        self.faulty.iter().filter(|name| self.all.get(*name).is_some_and(is_tunnel)).cloned().collect()
    }

    fn remove(&mut self, name: &str, switch: &mut Switch) {
        let number = self.all.get(name).and_then(|interface| interface.attached);
        self.close(name, switch);
        self.faulty.remove(name);
        if let Some(ports) = self.all.remove(name).and_then(|interface| self.bridges.get_mut(&interface.bridge)) {
            ports.numbers.remove(name);
            if let Some(number) = number {
                log::info!("bridge {}: deleted interface {name} on port {}", ports.name, number.0);
            }
        }
    }

    /// Records new settings, and applies those that need no new device.
    fn update(&mut self, name: &str, Wanted { bridge, settings, mac }: Wanted, switch: &mut Switch) {
        let old = self.all.get(name).map(|interface| &interface.settings);
        if old.is_some_and(|old| !old.kind.can_become(&settings.kind)) {
            self.close(name, switch);
        }
        if let Some(ports) = self.bridges.get_mut(&bridge) {
            ports.numbers.request(name, settings.requested_number);
        }
        let Some(interface) = self.all.get_mut(name) else {
            self.all.insert(name.to_owned(), Interface::new(name, bridge, settings, mac));
            return;
        };
        if let Some(OpenDevice { device, .. }) = &interface.device {
            // A refusal is among the device's problems.
            if settings.mtu_request != interface.settings.mtu_request {
                let _ = device.set_mtu(settings.mtu_request);
            }
            if settings.is_internal() && mac != interface.mac {
                let _ = device.set_mac(mac);
            }
        }
        (interface.settings, interface.mac) = (settings, mac);
    }

    fn reclaim_number(&mut self, name: &str) {
        let Some(interface) = self.all.get_mut(name) else { return };
        let Some(ports) = self.bridges.get_mut(&interface.bridge) else { return };
        if let Some(previous) = interface.settings.previous_number {
            ports.numbers.reclaim(name, previous);
        }
        if interface.kept_number.or(interface.settings.previous_number).is_some() {
            interface.kept_number = ports.numbers.get(name);
        }
    }

    /// Takes an interface out of the switch, leaving its device open.
    fn withdraw(&mut self, name: &str, switch: &mut Switch) {
        let Some(interface) = self.all.get_mut(name) else { return };
        if interface.attached.take().is_some() {
            switch.remove_interface(name);
        }
        self.changed.extend([Some(name), interface.peer()].into_iter().flatten().map(str::to_owned));
    }

    /// Takes an interface out of the switch, and leaves its device for `release_closed`.
    fn close(&mut self, name: &str, switch: &mut Switch) {
        self.withdraw(name, switch);
        if let Some(open) = self.all.get_mut(name).and_then(|interface| interface.device.take()) {
            self.forget_device(name, open.port, &open.state);
        }
    }

    fn forget_device(&mut self, name: &str, port: PortId, state: &DeviceState) {
        self.forget_ifindex(name, state.ifindex);
        let Some(interface) = self.all.get_mut(name) else { return };
        interface.earlier_resets += state.link_resets + u64::from(state.carrier);
        if let Some(ports) = self.bridges.get_mut(&interface.bridge) {
            ports.mtu.forget(name);
            self.mtu_changed.insert(interface.bridge);
        }
        self.polled.remove(name);
        self.closed.push(port);
    }

    fn forget_ifindex(&mut self, name: &str, ifindex: u32) {
        if self.by_ifindex.get(&ifindex).is_some_and(|holder| holder == name) {
            self.by_ifindex.remove(&ifindex);
        }
    }

    fn release_closed(&mut self, switch: &mut Switch, now: Instant) {
        while self.release_some(switch, now) {}
    }

    /// Closes a few of the devices that have left the switch, and says whether more wait.
    pub(super) fn release_some(&mut self, switch: &mut Switch, now: Instant) -> bool {
        if !self.closed.is_empty() {
            // Port IDs are reused, so the PMD threads must first stop associating these with their old ports.
            switch.run(now);
            let some = self.closed.len().saturating_sub(CLOSED_PER_STEP)..;
            self.closed.drain(some).for_each(|port| switch.datapath().remove_port(port));
        }
        !self.closed.is_empty()
    }

    /// Opens an interface if need be and puts it into the switch, or records why that is impossible.
    pub(super) fn bring_up(&mut self, name: &str, switch: &mut Switch, now: Instant) {
        let was_attached = self.all.get(name).is_some_and(|interface| interface.attached.is_some());
        let fault = self.open(name, switch, now).and_then(|()| self.attach(name, switch, now)).err();
        self.refresh(name, switch);
        let Some(interface) = self.all.get_mut(name) else { return };
        let bridge = self.bridges.get(&interface.bridge).map_or("", |ports| &ports.name);
        interface.fault_problem.set(fault.as_ref().map(|Fault { cause, message }| {
            let waits = matches!(cause, Cause::Absent | Cause::NotYet);
            let outlook = if waits { "; it will be attached when it is available" } else { "" };
            problem!("missing-interface", "bridge {bridge}: interface {name}: {message}{outlook}")
        }));
        if let Some(number) = interface.attached.filter(|_| fault.is_none() && !was_attached) {
            log::info!("bridge {bridge}: added interface {name} on port {}", number.0);
        }
        if fault.is_some() {
            self.faulty.insert(name.to_owned());
        } else {
            self.faulty.remove(name);
        }
        interface.fault = fault;
        self.changed.extend([Some(name), interface.peer()].into_iter().flatten().map(str::to_owned));
    }

    fn port_config(&self, interface: &Interface) -> Option<PortConfig> {
        interface.port_config(self.bridges.get(&interface.bridge).is_some_and(|ports| ports.name == interface.name))
    }

    /// Opens a device that is closed, and reopens one that has stalled or whose options have changed.
    fn open(&mut self, name: &str, switch: &mut Switch, now: Instant) -> Result<(), Fault> {
        let Some(config) = self.all.get(name).and_then(|interface| self.port_config(interface)) else { return Ok(()) };
        if let Some(interface) = self.all.get_mut(name).filter(|interface| interface.device.is_some()) {
            let is_due = |open: &mut OpenDevice| open.device.has_stalled() || *open.device.port_kind() != config.kind;
            let Some(old) = interface.device.take_if(is_due) else { return Ok(()) };
            let (port, state) = (old.port, old.state);
            self.reopened.insert(name.to_owned());
            return interface.reopen(old, &config, switch).inspect_err(|_| {
                self.withdraw(name, switch);
                self.forget_device(name, port, &state);
                self.release_closed(switch, now);
            });
        }
        let ifindex = self.find_nic(&config);
        if let Some(holder) = ifindex.and_then(|index| self.by_ifindex.get(&index)) {
            let message = format!("could not open network device {name} (interface {holder} is using it)");
            return Err(Fault::new(Cause::Absent, message));
        }
        if config.kind.backend() == Backend::KernelNic {
            self.check_reception_soon(now);
        }
        self.all.get_mut(name).map_or(Ok(()), |interface| interface.open(&config, ifindex, switch))
    }

    /// The index of the kernel's interface that a port would use, if it exists already.
    fn find_nic(&self, config: &PortConfig) -> Option<u32> {
        match config.kind.backend() {
            _ if config.kind.match_mac().is_some() => {
                self.monitor.links().find(|link| config.wants(link)).map(|link| link.index)
            }
            Backend::KernelNic | Backend::Tap => {
                netlink::link_by_name(&config.name).ok().flatten().map(|link| link.index)
            }
            _ => None,
        }
    }

    fn attach(&mut self, name: &str, switch: &mut Switch, now: Instant) -> Result<(), Fault> {
        let Some(interface) = self.all.get_mut(name) else { return Ok(()) };
        let Some(ports) = self.bridges.get_mut(&interface.bridge) else { return Ok(()) };
        if let InterfaceType::Invalid(reason) = &interface.settings.kind {
            return Err(Fault::new(Cause::Invalid, reason));
        }
        let number = if ports.name == name { Some(PortNo::LOCAL) } else { ports.numbers.assign(name).map(PortNo) };
        let exhausted = || Fault::new(Cause::Invalid, "all automatic port numbers are taken; set ofport_request");
        interface.attach(number.ok_or_else(exhausted)?, switch, now)
    }

    /// Reads a device's state again and passes it on.
    pub(crate) fn refresh(&mut self, name: &str, switch: &mut Switch) {
        let Some(interface) = self.all.get_mut(name) else { return };
        let old_ifindex = interface.device.as_ref().map_or(0, |open| open.state.ifindex);
        if interface.refresh(switch) {
            self.changed.insert(name.to_owned());
        }
        // A TAP may have left the namespace, or come back.
        self.forget_ifindex(name, old_ifindex);
        let Some(interface) = self.all.get(name) else { return };
        let (Some(open), Some(ports)) = (&interface.device, self.bridges.get_mut(&interface.bridge)) else { return };
        if open.device.port_kind().backend() == Backend::Tap && open.state.ifindex != old_ifindex {
            open.device.forget_qos();
            self.reopened.insert(name.to_owned());
        }
        if open.state.ifindex != 0 && !open.device.needs_polling() {
            self.by_ifindex.insert(open.state.ifindex, name.to_owned());
        }
        if interface.needs_polling() {
            self.polled.insert(name.to_owned());
        } else {
            self.polled.remove(name);
        }
        match (interface.settings.is_internal(), interface.settings.mtu_request) {
            (true, None) => ports.mtu.follow(name),
            (true, Some(_)) => ports.mtu.forget(name),
            (false, _) => ports.mtu.lead(name, open.state.mtu),
        }
        self.mtu_changed.insert(interface.bridge);
    }

    /// Gives a bridge's local port an IP address, if it is to have one.
    pub(crate) fn set_local_address(&mut self, bridge: &str, address: Option<&LocalAddress>) {
        let ifindex = self.all.get(bridge).and_then(|local| Some(local.device.as_ref()?.state.ifindex));
        let refusal = address.and_then(|address| {
            let applied = match ifindex.filter(|index| *index != 0) {
                Some(ifindex) => local_address::apply(ifindex, address),
                None => Err(io::Error::other("it has no local port in the kernel")),
            };
            let (ip, error) = (address.ip, transport::describe(&applied.err()?));
            Some(problem!("interface", "bridge {bridge}: cannot take the address {ip} ({error})"))
        });
        if let Some(ports) = self.bridges.values_mut().find(|ports| ports.name == bridge) {
            ports.local_address.set(refusal);
        }
    }
}
