//! A bridge's OpenFlow ports: their descriptions and counters, port-mod, and port status.

use std::sync::Arc;
use std::time::Instant;

use datapath::{PortCounters, PortId};
use openflow::message::{
    AsyncKind, Message, PortConfig, PortDesc, PortFeatures, PortMod, PortReason, PortState, PortStats, UNKNOWN_COUNT,
};
use openflow::{Error, PortNo};
use packet::MacAddr;

use super::Bridge;
use crate::config::{InterfaceConfig, InterfaceKind, LinkState};
use crate::dependency::DependsOn;
use crate::event::Event;
use crate::id::BridgeId;
use crate::l2;
use crate::snapshot::{Port, PortKind};
use crate::time::Moment;
use crate::tunnel::Tunnel;

/// A transmit queue's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QueueStatus {
    pub id: u32,
    pub packets: u64,
    pub bytes: u64,
    pub errors: u64,
    pub created: Option<Instant>,
}

/// Reads an interface's queues, whenever a controller asks for them.
pub type QueueSource = Arc<dyn Fn() -> Vec<QueueStatus> + Send + Sync>;

pub(crate) struct Interface {
    pub config: InterfaceConfig,
    link: LinkState,
    /// What port-mod has set, but for `PORT_DOWN`, which is the link's.
    settings: PortConfig,
    /// A patch port's other end.
    pub peer: Option<(BridgeId, PortNo)>,
    pub queues: Option<QueueSource>,
    pub(super) created: Instant,
    /// The link monitors and LACP have not judged it yet, so it is not live.
    is_new: bool,
    /// What translation and controllers were last told.
    pub(super) published: Option<(Arc<Port>, PortDesc)>,
}

impl Interface {
    pub fn description(&self) -> Option<&PortDesc> {
        self.published.as_ref().map(|(_, description)| description)
    }

    pub fn is_kernel_interface(&self) -> bool {
        self.link.ifindex != 0
    }

    pub(super) fn port_config(&self) -> PortConfig {
        if self.link.admin_up { self.settings } else { self.settings | PortConfig::PORT_DOWN }
    }

    fn is_up(&self) -> bool {
        self.link.admin_up && self.link.carrier
    }

    fn describe(&self, state: l2::PortState) -> PortDesc {
        let link = &self.link;
        let mut bits = match state.stp {
            None | Some(l2::StpState::Listen) => PortState::empty(),
            Some(l2::StpState::Learn) => PortState::STP_LEARN,
            Some(l2::StpState::Forward) => PortState::STP_FORWARD,
            Some(l2::StpState::Block) => PortState::STP_BLOCK | PortState::BLOCKED,
        };
        bits.set(PortState::LINK_DOWN, !link.carrier);
        bits.set(PortState::LIVE, self.is_up() && state.live && !self.is_new);
        let supported = PortFeatures::from_bits_truncate(link.supported_features);
        PortDesc {
            port: self.config.number,
            address: link.mac,
            name: self.config.name.clone(),
            config: self.port_config(),
            state: bits,
            current: PortFeatures::from_bits_truncate(link.current_features) | speed_feature(link),
            advertised: PortFeatures::from_bits_truncate(link.advertised_features),
            supported,
            peer: PortFeatures::empty(),
            current_kbps: link.megabits_per_second.unwrap_or(0).saturating_mul(1000),
            max_kbps: supported.kbps(),
        }
    }
}

fn speed_feature(link: &LinkState) -> PortFeatures {
    match (link.megabits_per_second, link.half_duplex) {
        (None | Some(0), _) => PortFeatures::empty(),
        (Some(10), true) => PortFeatures::HALF_10M,
        (Some(10), false) => PortFeatures::FULL_10M,
        (Some(100), true) => PortFeatures::HALF_100M,
        (Some(100), false) => PortFeatures::FULL_100M,
        (Some(1_000), true) => PortFeatures::HALF_1G,
        (Some(1_000), false) => PortFeatures::FULL_1G,
        (Some(10_000), _) => PortFeatures::FULL_10G,
        (Some(40_000), _) => PortFeatures::FULL_40G,
        (Some(100_000), _) => PortFeatures::FULL_100G,
        (Some(1_000_000), _) => PortFeatures::FULL_1T,
        _ => PortFeatures::OTHER,
    }
}

/// A locally administered unicast address.
fn random_address() -> MacAddr {
    MacAddr::from_u64(fastrand::u64(..1 << 40) | 0x02 << 40)
}

impl Bridge {
    /// Adds a port whose number is free. The caller publishes it with [`Bridge::set_link`].
    pub fn add_port(&mut self, config: InterfaceConfig, now: Instant) {
        let link = LinkState { mac: random_address(), admin_up: true, carrier: true, ..LinkState::default() };
        let settings = PortConfig::empty();
        let interface =
            Interface { config, link, settings, peer: None, queues: None, created: now, is_new: true, published: None };
        self.new_ports.push(interface.config.number);
        self.ports.insert(interface.config.number, interface);
    }

    /// Of a port without a device, only the address can be set.
    pub fn set_link(&mut self, number: PortNo, link: LinkState) {
        let Some(interface) = self.ports.get_mut(&number) else { return };
        match interface.config.kind {
            InterfaceKind::Device(_) => interface.link = link,
            _ if link.mac != MacAddr::default() => interface.link.mac = link.mac,
            _ => {}
        }
        match self.awaited_ports.remove(&number) {
            Some((settings, created)) => {
                interface.created = created;
                self.configure_port(number, settings, PortConfig::all());
            }
            None => self.attach_port(number),
        }
    }

    /// Makes a port as a predecessor had it, now or when it comes. The kernel knows whether its own are down.
    pub(super) fn inherit_port(&mut self, number: PortNo, settings: PortConfig, created: Instant) {
        let Some(interface) = self.ports.get_mut(&number) else {
            self.awaited_ports.insert(number, (settings, created));
            return;
        };
        interface.created = created;
        let mask = if interface.is_kernel_interface() { !PortConfig::PORT_DOWN } else { PortConfig::all() };
        self.configure_port(number, settings, mask);
    }

    fn attach_port(&mut self, number: PortNo) {
        let Some(interface) = self.ports.get(&number) else { return };
        let (link, kind) = (&interface.link, &interface.config.kind);
        self.l2.attach(l2::Interface {
            number,
            name: interface.config.name.clone(),
            mac: link.mac,
            carrier: interface.is_up(),
            speed: u64::from(link.megabits_per_second.unwrap_or(0)) * 1_000_000,
            admin_up: link.admin_up,
            half_duplex: link.half_duplex,
            internal: link.internal,
            tunnel: matches!(kind, InterfaceKind::Tunnel(_)),
            ifindex: link.ifindex,
            datapath_port: if let InterfaceKind::Device(port) = kind { Some(*port) } else { None },
        });
        self.publish_port(number);
    }

    /// Tells translation and controllers of whatever has changed about a port.
    pub fn publish_port(&mut self, number: PortNo) {
        let Some(interface) = self.ports.get_mut(&number) else { return };
        let description = interface.describe(self.l2.port_state(number));
        let old = interface.published.take();
        let (received, sent) =
            old.as_ref().map(|(old, _)| (old.received.clone(), old.sent.clone())).unwrap_or_default();
        let port = Arc::new(Port {
            number,
            name: interface.config.name.as_str().into(),
            mac: description.address,
            kind: match interface.config.kind {
                InterfaceKind::Device(port) => PortKind::Device(port),
                InterfaceKind::Patch { .. } => PortKind::Patch(interface.peer),
                InterfaceKind::Tunnel(ref config) => {
                    PortKind::Tunnel(Tunnel::new(config, old.as_ref().and_then(|(old, _)| old.tunnel())))
                }
            },
            config: description.config,
            live: description.state.contains(PortState::LIVE),
            received,
            sent,
        });
        interface.published = Some((port.clone(), description.clone()));

        let for_translation = |port: &Port| (port.mac, port.kind.clone(), port.config, port.live);
        if old.as_ref().is_none_or(|(old, _)| for_translation(old) != for_translation(&port)) {
            self.replace_port(number, Some(port));
        }
        match old {
            None => self.report_port(PortReason::Add, description, None),
            Some((_, old)) if old != description => self.report_port(PortReason::Modify, description, Some(old)),
            Some(_) => {}
        }
    }

    fn replace_port(&self, number: PortNo, port: Option<Arc<Port>>) {
        let mut peers = Vec::new();
        self.shared.update(|snapshot| {
            let Some(bridge) = snapshot.bridges.get_mut(&self.id).map(Arc::make_mut) else { return };
            if let Some(Tunnel { config, .. }) = bridge.ports.get(&number).and_then(|old| old.tunnel()) {
                snapshot.tunnels.remove(config, (self.id, number));
            }
            if let Some(Tunnel { config, .. }) = port.as_ref().and_then(|port| port.tunnel()) {
                snapshot.tunnels.add(config, (self.id, number));
                peers.push(DependsOn::tunnel_peer(config.remote));
            }
            if let Some(PortKind::Device(input)) = bridge.ports.remove(&number).map(|old| old.kind.clone())
                && snapshot.inputs.get(&input) == Some(&(self.id, number))
            {
                snapshot.inputs.remove(&input);
            }
            if let Some(port) = port {
                if let PortKind::Device(input) = port.kind {
                    snapshot.inputs.insert(input, (self.id, number));
                }
                bridge.ports.insert(number, port);
            }
        });
        self.shared.invalidate(
            [DependsOn::Port(self.id, number), DependsOn::Ports(self.id), DependsOn::Unattached]
                .into_iter()
                .chain(peers),
        );
    }

    /// A session is not told of a change that its version cannot show.
    fn report_port(&mut self, reason: PortReason, description: PortDesc, old: Option<PortDesc>) {
        let (message, old) =
            (Message::PortStatus(reason, description), old.map(|old| Message::PortStatus(reason, old)));
        for session in self.sessions.iter_mut().filter(|session| session.wants(AsyncKind::PortStatus, reason as u8)) {
            let bytes = |message: &Message| message.to_bytes(session.protocol, 0);
            if old.as_ref().is_none_or(|old| bytes(old) != bytes(&message)) {
                session.send(&message, 0);
            }
        }
    }

    pub fn remove_port(&mut self, number: PortNo) -> Option<Interface> {
        for frame in self.l2.parting_frames(number) {
            self.translator.send(self.id, number, &frame, false);
        }
        let mut interface = self.ports.remove(&number)?;
        self.replace_port(number, None);
        self.l2.detach(number);
        if let Some((_, description)) = interface.published.take() {
            self.report_port(PortReason::Delete, description, None);
        }
        Some(interface)
    }

    pub fn check_port_mod(&self, request: &PortMod) -> Result<(), Error> {
        let interface = self.ports.get(&request.port).ok_or(Error::OFPPMFC_BAD_PORT)?;
        if interface.link.mac != request.address {
            return Err(Error::OFPPMFC_BAD_HW_ADDR);
        }
        // Link modes are the host's to set, so only a request that changes nothing can be honoured.
        if !request.advertise.is_empty() && request.advertise.bits() != interface.link.advertised_features {
            log::warn!("{}: ignoring a request to change what {} advertises", self.name, interface.config.name);
        }
        if (request.mask & request.config).contains(PortConfig::NO_STP) {
            log::warn!(
                "{}: ignoring a request to turn STP off on {}: set its port's other_config:stp-enable=false",
                self.name,
                interface.config.name
            );
        }
        Ok(())
    }

    /// Applies a checked request.
    pub fn port_mod(&mut self, request: &PortMod) {
        self.configure_port(request.port, request.config, request.mask);
    }

    fn configure_port(&mut self, number: PortNo, config: PortConfig, mask: PortConfig) {
        let Some(interface) = self.ports.get_mut(&number) else { return };
        let own = mask - PortConfig::PORT_DOWN - PortConfig::NO_STP;
        interface.settings = (interface.settings - own) | (config & own);
        let up = !config.contains(PortConfig::PORT_DOWN);
        if mask.contains(PortConfig::PORT_DOWN) && up != interface.link.admin_up {
            interface.link.admin_up = up;
            if matches!(interface.config.kind, InterfaceKind::Device(_)) {
                self.events.push(Event::SetAdminState { interface: interface.config.name.clone(), up });
            }
        }
        self.attach_port(number);
    }

    /// A patch or tunnel port's counters are current after `Datapath::sync_counters`.
    pub fn port_stats(
        &self,
        number: PortNo,
        device_counters: impl FnOnce(PortId) -> PortCounters,
        now: Instant,
    ) -> Option<PortStats> {
        let interface = self.ports.get(&number)?;
        let known = PortStats {
            port: number,
            duration: Some(Moment::from(now).since(interface.created.into())),
            ..PortStats::default()
        };
        let InterfaceKind::Device(device) = interface.config.kind else {
            let (port, _) = interface.published.as_ref()?;
            let (rx, tx) = (port.received.counts(), port.sent.counts());
            return Some(PortStats {
                rx_packets: rx.packets,
                rx_bytes: rx.bytes,
                tx_packets: tx.packets,
                tx_bytes: tx.bytes,
                ..known
            });
        };
        let (datapath, counters) = (self.shared.datapath(), device_counters(device));
        let mut details = datapath.detailed_counters(device, &counters);
        let mut take = |name: &str| details.remove(name).unwrap_or(UNKNOWN_COUNT);
        // A dummy port has no device to count for, so only what the switch itself has dropped is known.
        let can_fail = datapath.port(device).and_then(|port| port.driver).is_some_and(|driver| driver.can_fail());
        let loss = |count: u64| if can_fail || count > 0 { count } else { UNKNOWN_COUNT };
        Some(PortStats {
            rx_packets: counters.rx.packets,
            rx_bytes: counters.rx.bytes,
            tx_packets: counters.tx.packets,
            tx_bytes: counters.tx.bytes,
            rx_dropped: loss(counters.rx_dropped),
            tx_dropped: loss(counters.tx_dropped),
            rx_errors: loss(counters.rx_errors),
            tx_errors: loss(counters.tx_errors),
            rx_frame_errors: take("rx_frame_err"),
            rx_over_errors: take("rx_over_err"),
            rx_crc_errors: take("rx_crc_err"),
            collisions: take("collisions"),
            custom: details.into_iter().collect(),
            ..known
        })
    }

    pub(super) fn run_l2(&mut self, now: Instant) {
        self.l2.run(now);
        while let Some(event) = self.l2.poll_event() {
            match event {
                l2::Event::Send { port, frame, oam } => self.translator.send(self.id, port, &frame, oam),
                l2::Event::PortChanged(port) => self.publish_port(port),
            }
        }
        for number in std::mem::take(&mut self.new_ports) {
            self.ports.entry(number).and_modify(|interface| interface.is_new = false);
            self.publish_port(number);
        }
    }
}
