//! The datapath ports of each kind of tunnel that is in use.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datapath::{Datapath, Port, PortId, PortSettings};
use drivers::host_tunnel::{HostTunnel, IpsecTunnel};
use ofproto::Switch;
use ofproto::tunnel::{Listener, ListenerPorts};
use problems::{Problems, problem};

/// How often a socket that could not be opened is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Listeners {
    /// Whether to open sockets.
    uses_host: bool,
    open: BTreeMap<Listener, ListenerPorts>,
    problems: BTreeMap<Listener, Problems>,
    /// In real time.
    next_retry: Instant,
}

impl Listeners {
    pub(super) fn new(uses_host: bool) -> Self {
        Self { uses_host, open: BTreeMap::new(), problems: BTreeMap::new(), next_retry: Instant::now() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub(crate) fn get(&self, listener: Listener) -> Option<ListenerPorts> {
        self.open.get(&listener).copied()
    }

    /// The port for the host's sockets, which listeners that take the same packets share.
    fn open_host(&self, listener: Listener, datapath: &Datapath) -> io::Result<PortId> {
        let mut alike = self.open.iter().filter(|(each, _)| each.shares_sockets_with(listener));
        if let Some(shared) = alike.find_map(|(_, ports)| ports.host) {
            return Ok(shared);
        }
        let driver: Arc<dyn Port> = if listener.is_ipsec {
            Arc::new(IpsecTunnel::open(listener.kind, listener.udp_port)?)
        } else {
            Arc::new(HostTunnel::open(listener.kind, listener.udp_port)?)
        };
        // The kernel knows each route's MTU.
        let settings = PortSettings { mtu: u16::MAX.into(), ..PortSettings::default() };
        datapath.add_port(&listener.to_string().replace("_sys", "_host"), driver, settings)
    }

    /// When [`Listeners::retry`] next has work, in real time.
    pub(super) fn deadline(&self) -> Option<Instant> {
        (self.uses_host && self.open.values().any(|ports| ports.host.is_none())).then_some(self.next_retry)
    }

    /// Tries again to bind the UDP ports that another program held.
    pub(super) fn retry(&mut self, switch: &mut Switch) {
        if self.deadline().is_none_or(|due| due > Instant::now()) {
            return;
        }
        self.next_retry = Instant::now() + RETRY_INTERVAL;
        let before = self.open.clone();
        for (listener, ports) in before.iter().filter(|(_, ports)| ports.host.is_none()) {
            if let Ok(host) = self.open_host(*listener, switch.datapath()) {
                self.open.insert(*listener, ListenerPorts { host: Some(host), ..*ports });
                log::info!("{listener}: the socket is open now");
                self.problems.remove(listener);
            }
        }
        if self.open != before {
            switch.set_tunnel_listeners(self.open.clone());
        }
    }

    /// Opens those that the switch's tunnels need, and closes the rest.
    pub(super) fn update(&mut self, switch: &mut Switch) {
        let wanted: BTreeSet<Listener> =
            switch.shared().snapshot().tunnels.listeners_in_use().flat_map(|(each, _)| [each, each.clear()]).collect();
        self.problems.retain(|listener, _| wanted.contains(listener));
        if wanted.iter().eq(self.open.keys()) {
            return;
        }
        let (kept, unwanted): (_, BTreeMap<_, _>) = self.open.iter().partition(|(each, _)| wanted.contains(each));
        self.open = kept;
        switch.set_tunnel_listeners(self.open.clone());
        for port in unwanted.into_values().flat_map(|ports: ListenerPorts| ports.host.into_iter().chain([ports.inner]))
        {
            if self.open.values().all(|kept| kept.host != Some(port)) {
                switch.datapath().remove_port(port);
            }
        }
        for listener in wanted {
            if !self.open.contains_key(&listener) {
                let ports = self.open_ports(listener, switch.datapath());
                self.open.extend(ports.map(|ports| (listener, ports)));
            }
        }
        switch.set_tunnel_listeners(self.open.clone());
    }

    fn open_ports(&mut self, listener: Listener, datapath: &Datapath) -> Option<ListenerPorts> {
        let fail = |error| {
            self.problems.entry(listener).or_default().set([problem!(
                "tunnel",
                "{listener}: tunnels cannot receive ({error})"
            )
            .error()])
        };
        let inner = datapath.add_virtual_port(&listener.to_string(), listener.type_name()).map_err(fail).ok()?;
        let host = self.uses_host.then(|| self.open_host(listener, datapath));
        self.problems.entry(listener).or_default().set(
            host.iter().filter_map(|host| host.as_ref().err()).map(transport::describe).map(|error| {
                let effect = if listener.is_ipsec { "carry nothing" } else { "need their address on a bridge" };
                problem!("tunnel", "{listener}: cannot open a socket ({error}), so for now these tunnels {effect}")
            }),
        );
        Some(ListenerPorts { inner, host: host.and_then(Result::ok) })
    }
}
