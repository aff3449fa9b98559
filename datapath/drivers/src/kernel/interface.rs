//! The control side of a port that is a kernel interface.

use std::io;
use std::sync::Arc;

use packet::MacAddr;
use parking_lot::Mutex;
use problems::Problem;

use super::tun::Tun;
use super::{Member, ethtool};
use crate::netlink::{self, Link, LinkStats};
use crate::{DeviceState, LinkModes, QosConfig, QueueStats, qos};
use datapath::Losses;

/// Implements the methods of `Driver` that only pass the call on to `self.interface`.
macro_rules! interface_methods {
    () => {
        fn state(&self) -> $crate::DeviceState {
            self.interface.state()
        }

        fn interface(&self) -> Option<&$crate::kernel::Interface> {
            Some(&self.interface)
        }

        fn set_mac(&self, mac: packet::MacAddr) -> std::io::Result<()> {
            self.interface.set_mac(mac)
        }

        fn set_admin_up(&self, up: bool) -> std::io::Result<()> {
            self.interface.set_admin_up(up)
        }

        fn counters(&self) -> Vec<(String, u64)> {
            self.interface.counters()
        }

        fn qos_types(&self) -> &'static [&'static str] {
            $crate::QosConfig::KERNEL_TYPES
        }

        fn set_qos(&self, old: Option<&$crate::QosConfig>, new: Option<&$crate::QosConfig>) -> std::io::Result<()> {
            self.interface.set_qos(old, new)
        }

        fn queue_stats(&self, qos: &$crate::QosConfig) -> Vec<$crate::QueueStats> {
            self.interface.queue_stats(qos)
        }
    };
}
pub(crate) use interface_methods;

enum Kind {
    /// The host's.
    Nic(Arc<Member>),
    /// The switch's own.
    Tap(Tun),
}

pub(crate) struct Interface {
    kind: Kind,
    opened: Link,
    /// As last seen, for when the interface has gone.
    last_state: Mutex<DeviceState>,
    last_stats: Mutex<LinkStats>,
}

impl Interface {
    pub(crate) fn of_nic(link: &Link, member: Arc<Member>) -> Self {
        Self::new(link.clone(), Kind::Nic(member))
    }

    pub(crate) fn of_tap(tun: Tun) -> io::Result<Self> {
        Ok(Self::new(tun.link().ok_or(nix::errno::Errno::ENODEV)?, Kind::Tap(tun)))
    }

    fn new(opened: Link, kind: Kind) -> Self {
        let state = DeviceState { mac: opened.mac, mtu: opened.mtu, ifindex: opened.index, ..DeviceState::default() };
        Self { kind, last_state: Mutex::new(state), last_stats: Mutex::new(opened.stats), opened }
    }

    /// While someone holds this, the NIC is not given back.
    pub(crate) fn member(&self) -> Option<Arc<Member>> {
        if let Kind::Nic(member) = &self.kind { Some(member.clone()) } else { None }
    }

    /// Whether it was there before the port opened.
    pub(crate) fn existed(&self) -> bool {
        !matches!(&self.kind, Kind::Tap(tun) if !tun.existed)
    }

    pub(crate) fn is_in_container(&self) -> bool {
        matches!(&self.kind, Kind::Tap(tun) if tun.is_in_container())
    }

    pub(crate) fn link(&self) -> Option<Link> {
        match &self.kind {
            Kind::Nic(_) => netlink::link_by_index(self.opened.index).ok().flatten(),
            Kind::Tap(tun) => tun.link(),
        }
    }

    fn present_link(&self) -> io::Result<Link> {
        Ok(self.link().ok_or(nix::errno::Errno::ENODEV)?)
    }

    /// Runs netlink requests in the namespace where the interface is, and gives them its index there.
    fn in_its_namespace<T: Send>(&self, work: impl FnOnce(u32) -> io::Result<T> + Send) -> io::Result<T> {
        match (&self.kind, self.present_link()?) {
            (Kind::Tap(tun), link) if link.foreign => tun.enter(|| work(link.index)),
            (_, link) => work(link.index),
        }
    }

    /// Whether a NIC has been unplugged, moved to another namespace or renamed, or a TAP deleted.
    pub(crate) fn is_gone(&self) -> bool {
        match &self.kind {
            Kind::Nic(_) => netlink::link_by_index(self.opened.index)
                .is_ok_and(|link| link.is_none_or(|link| link.name != self.opened.name)),
            Kind::Tap(tun) => tun.is_gone(),
        }
    }

    pub(crate) fn state(&self) -> DeviceState {
        let mut last = self.last_state.lock();
        let Some(link) = self.link() else { return DeviceState { admin_up: false, carrier: false, ..*last } };
        if link.foreign {
            // Its name and index mean other devices here.
            let (admin_up, carrier, link_resets) = (link.up, link.carrier, self.link_resets(&link));
            *last = DeviceState { mac: link.mac, mtu: link.mtu, admin_up, carrier, link_resets, ifindex: 0, ..*last };
            return *last;
        }
        let settings = ethtool::settings(&link.name).unwrap_or_default();
        let flag = |set: bool, bit: u32| if set { bit } else { 0 };
        let current = settings.megabits.map_or(0, |megabits| LinkModes::speed(megabits, settings.full_duplex))
            | flag(settings.twisted_pair, LinkModes::COPPER)
            | flag(settings.fiber, LinkModes::FIBER)
            | flag(settings.negotiated, LinkModes::NEGOTIATION);
        *last = DeviceState {
            numa_node: None,
            mac: link.mac,
            mtu: link.mtu,
            admin_up: link.up,
            carrier: link.carrier,
            link_resets: self.link_resets(&link),
            ifindex: link.index,
            speed: settings.megabits.map(|megabits| u64::from(megabits) * 1_000_000),
            full_duplex: settings.full_duplex,
            current: LinkModes(current),
            advertised: link_modes(settings.advertised),
            supported: link_modes(settings.supported),
            peer: link_modes(settings.peer),
        };
        *last
    }

    fn link_resets(&self, link: &Link) -> u64 {
        link.carrier_changes.wrapping_sub(self.opened.carrier_changes).into()
    }

    pub(crate) fn set_mtu(&self, request: Option<u32>) -> io::Result<()> {
        let link = self.present_link()?;
        match (&self.kind, request.unwrap_or(self.opened.mtu)) {
            (Kind::Nic(member), _) => member.set_mtu(&link, request),
            (Kind::Tap(_), mtu) if mtu == link.mtu => Ok(()),
            (Kind::Tap(_), mtu) => self.in_its_namespace(|index| netlink::set_link_mtu(index, mtu)),
        }
    }

    pub(crate) fn set_mac(&self, mac: MacAddr) -> io::Result<()> {
        let link = self.present_link()?;
        match &self.kind {
            // Setting even the same address makes the kernel forget the interface's neighbours.
            _ if link.mac == mac => Ok(()),
            Kind::Nic(member) => member.set_mac(&link, mac),
            Kind::Tap(tun) => tun.set_mac(mac),
        }
    }

    pub(crate) fn set_admin_up(&self, up: bool) -> io::Result<()> {
        self.in_its_namespace(|index| netlink::set_link_up(index, up))
    }

    pub(crate) fn status(&self) -> Vec<(&'static str, String)> {
        let Some(link) = self.link() else { return Vec::new() };
        if link.foreign {
            return vec![("driver_name", "tun".into()), ("in_other_namespace", "true".into())];
        }
        let describe = |driver: ethtool::Driver| {
            [("driver_name", driver.name), ("driver_version", driver.version), ("firmware_version", driver.firmware)]
        };
        let amiss = self.member().map(|member| member.status()).unwrap_or_default();
        ethtool::driver(&link.name).into_iter().flat_map(describe).chain(amiss).collect()
    }

    pub(crate) fn problems(&self, port: &str) -> Vec<Problem> {
        self.member().and_then(|member| Some(member.problems(port, &self.link()?))).unwrap_or_default()
    }

    /// A way to get each of the kernel's counters, less what it was when the port opened.
    fn growth(&self, link: Option<&Link>) -> impl Fn(fn(&LinkStats) -> u64) -> u64 + use<> {
        let mut last = self.last_stats.lock();
        *last = link.map_or(*last, |link| link.stats);
        let (then, now) = (self.opened.stats, *last);
        move |counter| counter(&now).saturating_sub(counter(&then))
    }

    /// The device's own errors. A NIC's `rx_dropped` is left out, since that counts frames that the host did not want.
    pub(crate) fn losses(&self, link: Option<&Link>) -> Losses {
        let growth = self.growth(link);
        match self.kind {
            Kind::Nic(_) => Losses {
                rx_dropped: growth(|stats| stats.rx_missed_errors),
                rx_errors: growth(|stats| stats.rx_errors),
                tx_errors: growth(|stats| stats.tx_errors),
                tx_dropped: 0,
            },
            // What the host failed to send, the switch failed to receive.
            Kind::Tap(_) => Losses { rx_dropped: growth(|stats| stats.tx_dropped), ..Losses::default() },
        }
    }

    pub(crate) fn counters(&self) -> Vec<(String, u64)> {
        let growth = self.growth(self.link().as_ref());
        let counters = [
            ("collisions", growth(|stats| stats.collisions)),
            ("rx_crc_err", growth(|stats| stats.rx_crc_errors)),
            ("rx_frame_err", growth(|stats| stats.rx_frame_errors)),
            ("rx_missed_errors", growth(|stats| stats.rx_missed_errors)),
            ("rx_multicast_packets", growth(|stats| stats.multicast)),
            ("rx_over_err", growth(|stats| stats.rx_over_errors)),
        ];
        counters.map(|(name, value)| (name.to_owned(), value)).into()
    }

    pub(crate) fn set_qos(&self, old: Option<&QosConfig>, new: Option<&QosConfig>) -> io::Result<()> {
        if resources::inheritance::is_on_loan() {
            // The predecessor has applied the same rows, and a new queueing discipline would drop what waits.
            return Ok(());
        }
        let state = self.state();
        self.in_its_namespace(|ifindex| qos::linux::replace(&DeviceState { ifindex, ..state }, old, new))
    }

    pub(crate) fn queue_stats(&self, qos: &QosConfig) -> Vec<QueueStats> {
        self.in_its_namespace(|index| Ok(qos::linux::queue_stats(index, qos))).unwrap_or_default()
    }
}

/// Converts ethtool's `SUPPORTED_*` bits.
fn link_modes(ethtool: u32) -> LinkModes {
    const UP_TO_A_GIGABIT: u32 = 0x3f;
    let rest = [
        (1 << 6, LinkModes::NEGOTIATION),
        (1 << 7, LinkModes::COPPER),
        (1 << 10, LinkModes::FIBER),
        (1 << 12 | 0b111 << 18, LinkModes::speed(10_000, true)),
        (1 << 13, LinkModes::PAUSE),
        (1 << 14, LinkModes::ASYMMETRIC_PAUSE),
        (1 << 17, LinkModes::speed(1000, true)),
        (0b1111 << 23, LinkModes::speed(40_000, true)),
    ];
    LinkModes(
        rest.iter()
            .filter(|(bits, _)| ethtool & bits != 0)
            .fold(ethtool & UP_TO_A_GIGABIT, |all, (_, mode)| all | mode),
    )
}
