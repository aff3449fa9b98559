//! The network under the tunnels: the sockets that they listen on, and the kernel's addresses, routes and neighbours.
//! Until there is a tunnel, none of that is opened or followed. In-band control asks for its next hops here too.

mod in_band;
pub(crate) mod kernel;
mod listeners;
mod neighbors;
pub(crate) mod routes;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use datapath::PortId;
use mio::Registry;
use ofproto::tunnel::{Endpoint, NextHop};
use ofproto::{BridgeId, Switch};
use problems::{Problems, problem};

use super::interfaces::{Interface, Interfaces};
use crate::config::InterfaceType;
use crate::process::options::Options;
use kernel::{Changes, Monitor};
use routes::{Network, RouteTable};

/// The kernel's changes are followed up at most this often, so a busy routing daemon costs little.
const REFRESH_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Underlay {
    registry: Registry,
    pub routes: Arc<RouteTable>,
    pub listeners: listeners::Listeners,
    /// Present while there are tunnels.
    monitor: Option<Monitor>,
    monitor_failure: Problems,
    /// Whether there are tunnels.
    active: bool,
    /// By interface name, as last read.
    addresses: BTreeMap<String, Vec<Network>>,
    /// Those that `netdev-dummy/ip4addr` gave.
    pub simulated_addresses: BTreeMap<String, Vec<Network>>,
    /// The names of the endpoints that are kernel interfaces, by index.
    endpoint_names: HashMap<u32, Arc<str>>,
    /// What has happened and is not yet followed up.
    pending: Changes,
    /// In real time.
    next_refresh: Instant,
    /// When to look for in-band next hops, in real time.
    next_in_band: Option<Instant>,
    /// An interface of the switch has changed.
    pub reconfigured: bool,
    /// Whether the monitor's descriptor has had an event.
    pub monitor_ready: bool,
    rerouted: bool,
}

impl Underlay {
    pub(crate) fn new(options: &Options, registry: Registry) -> Self {
        // A switch with simulated devices must not send real packets.
        let uses_host = !options.disable_system_route && options.dummy.is_none();
        Self {
            routes: Arc::new(RouteTable::new(!options.disable_system_route, uses_host)),
            listeners: listeners::Listeners::new(uses_host),
            monitor: None,
            monitor_failure: Problems::default(),
            active: false,
            addresses: BTreeMap::new(),
            simulated_addresses: BTreeMap::new(),
            endpoint_names: HashMap::new(),
            pending: Changes::default(),
            next_refresh: Instant::now(),
            next_in_band: None,
            reconfigured: false,
            monitor_ready: false,
            rerouted: false,
            registry,
        }
    }

    /// When `run` next has work without an event, in real time.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let refresh = self.pending.any().then_some(self.next_refresh);
        [refresh, self.listeners.deadline(), self.next_in_band].into_iter().flatten().min()
    }

    fn read_addresses(&mut self) {
        self.addresses = kernel::addresses();
        self.addresses.extend(self.simulated_addresses.clone());
    }

    /// The datapath port that a tunnel interface shares with others of its kind.
    pub(crate) fn datapath_port(&self, interface: &Interface) -> Option<PortId> {
        let InterfaceType::Tunnel(config) = &interface.settings.kind else { return None };
        Some(self.listeners.get(config.listener)?.inner)
    }

    /// Whether the tunnels' routes may have changed since the last call.
    pub(crate) fn take_rerouted(&mut self) -> bool {
        std::mem::take(&mut self.rerouted)
    }

    /// Applies a change to `routes` or `simulated_addresses`.
    pub(crate) fn apply_routes(&mut self, switch: &mut Switch, interfaces: &Interfaces) {
        self.pending = Changes::ALL;
        self.refresh(switch, interfaces);
    }

    /// Follows changes to the tunnels and to the network under them.
    pub(crate) fn run(&mut self, switch: &mut Switch, interfaces: &Interfaces, now: Instant) {
        in_band::run(&mut self.next_in_band, switch, now);
        if std::mem::take(&mut self.reconfigured) {
            self.listeners.update(switch);
            self.set_active(switch, !self.listeners.is_empty());
            self.publish_endpoints(switch, interfaces);
        }
        if !self.active {
            return;
        }
        if std::mem::take(&mut self.monitor_ready) {
            self.read_monitor(switch, now);
        }
        self.listeners.retry(switch);
        if self.pending.any() && self.next_refresh <= Instant::now() {
            self.refresh(switch, interfaces);
        }
        for hop in switch.shared().neighbors().take_requests() {
            self.resolve(&hop, switch, interfaces, now);
        }
    }

    fn set_active(&mut self, switch: &Switch, active: bool) {
        if std::mem::replace(&mut self.active, active) == active {
            return;
        }
        if active {
            let fail = |error| {
                self.monitor_failure.set([problem!(
                    "tunnel",
                    "tunnels cannot follow the kernel's routes and neighbours ({error})"
                )
                .error()]);
            };
            self.monitor = Monitor::open(&self.registry).map_err(fail).ok();
            self.read_addresses();
        } else {
            (self.monitor, self.monitor_failure, self.pending, self.addresses) = Default::default();
        }
        switch.shared().routes().set_router(active.then(|| self.routes.clone() as _));
    }

    fn read_monitor(&mut self, switch: &Switch, now: Instant) {
        let neighbors = switch.shared().neighbors();
        let Underlay { monitor: Some(monitor), pending, endpoint_names, .. } = self else { return };
        let complete = monitor.read(pending, |neighbor| {
            if let Some(device) = endpoint_names.get(&neighbor.index) {
                neighbors.follow(
                    &NextHop { device: device.clone(), address: neighbor.ip },
                    neighbor.mac,
                    neighbor.stale,
                    now,
                );
            }
        });
        if !complete {
            neighbors.forget_followed();
        }
    }

    /// Applies the pending changes now.
    fn refresh(&mut self, switch: &mut Switch, interfaces: &Interfaces) {
        let pending = std::mem::take(&mut self.pending);
        self.next_refresh = Instant::now() + REFRESH_INTERVAL;
        if !self.active {
            return;
        }
        if pending.addresses {
            self.read_addresses();
        }
        self.publish_endpoints(switch, interfaces);
        switch.shared().routes().refresh();
        self.rerouted = true;
    }

    /// Tells the switch which of its internal ports have addresses.
    fn publish_endpoints(&mut self, switch: &mut Switch, interfaces: &Interfaces) {
        let (mut endpoints, mut names) = (BTreeMap::new(), HashMap::new());
        for (name, networks) in &self.addresses {
            let interface = interfaces.get(name).filter(|interface| interface.settings.is_internal());
            let Some((interface, open)) = interface.and_then(|each| Some((each, each.device.as_ref()?))) else {
                continue;
            };
            let Some(port) = interface.attached else { continue };
            let (name, addresses) =
                (Arc::<str>::from(name.as_str()), networks.iter().map(|each| each.address).collect());
            names.extend((open.state.ifindex != 0).then(|| (open.state.ifindex, name.clone())));
            let (bridge, largest_mtu) = (interface.bridge, largest_mtu(interfaces, interface.bridge));
            endpoints.insert(open.port, Endpoint { name, bridge, port, addresses, largest_mtu });
        }
        switch.set_tunnel_endpoints(endpoints);
        let old = std::mem::replace(&mut self.endpoint_names, names);
        if old.keys().any(|index| !self.endpoint_names.contains_key(index)) {
            switch.shared().neighbors().forget_followed();
        }
    }
}

/// Nothing is known of what lies behind a patch port.
fn largest_mtu(interfaces: &Interfaces, bridge: BridgeId) -> u32 {
    let members = interfaces.iter().filter(|each| each.bridge == bridge && each.attached.is_some());
    let wires = members.filter(|each| !matches!(each.settings.kind, InterfaceType::Tunnel(_)));
    wires.map(|each| each.device.as_ref().map_or(u32::MAX, |open| open.state.mtu)).max().unwrap_or(u32::MAX)
}
