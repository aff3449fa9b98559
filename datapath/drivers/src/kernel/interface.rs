//! The control side of a port that is a kernel interface.

use std::io;

use packet::MacAddr;
use parking_lot::Mutex;

use super::{Loan, ethtool};
use crate::netlink::{self, Link, LinkStats};
use crate::{DeviceState, LinkModes, QosConfig, qos};
use datapath::Losses;

/// Implements the methods of `Driver` that only pass the call on to `self.interface`.
macro_rules! interface_methods {
    () => {
        fn state(&self) -> $crate::DeviceState {
            self.interface.state()
        }

        fn set_mtu(&self, mtu: Option<u32>) -> std::io::Result<()> {
            self.interface.set_mtu(mtu)
        }

        fn set_mac(&self, mac: packet::MacAddr) -> std::io::Result<()> {
            self.interface.set_mac(mac)
        }

        fn set_admin_up(&self, up: bool) -> std::io::Result<()> {
            $crate::netlink::set_link_up(self.interface.index(), up)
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
            $crate::qos::linux::queue_stats(self.interface.index(), qos)
        }
    };
}
pub(crate) use interface_methods;

pub(crate) struct Interface {
    opened: Link,
    last_state: Mutex<DeviceState>,
    /// The MTU that the switch has asked for.
    mtu_request: Mutex<Option<u32>>,
    /// A TAP is the switch's own, and needs none.
    loan: Option<Loan>,
}

impl Interface {
    pub(crate) fn new(link: &Link, loan: Option<Loan>) -> Self {
        let state = DeviceState { mac: link.mac, mtu: link.mtu, ifindex: link.index, ..DeviceState::default() };
        Self { opened: link.clone(), last_state: Mutex::new(state), mtu_request: Mutex::new(None), loan }
    }

    pub(crate) fn index(&self) -> u32 {
        self.opened.index
    }

    pub(crate) fn link(&self) -> Option<Link> {
        netlink::link_by_index(self.index()).ok().flatten()
    }

    /// Whether the interface has been unplugged, moved to another namespace or renamed.
    pub(crate) fn is_gone(&self) -> bool {
        netlink::link_by_index(self.index()).is_ok_and(|link| link.is_none_or(|link| link.name != self.opened.name))
    }

    pub(crate) fn state(&self) -> DeviceState {
        let mut last = self.last_state.lock();
        let Some(link) = self.link() else {
            // A TAP in another namespace is out of sight, and there to be used.
            let usable = self.loan.is_none();
            return DeviceState { admin_up: usable, carrier: usable, ..*last };
        };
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
            link_resets: link.carrier_changes.wrapping_sub(self.opened.carrier_changes).into(),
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

    pub(crate) fn set_mtu(&self, request: Option<u32>) -> io::Result<()> {
        let earlier = std::mem::replace(&mut *self.mtu_request.lock(), request);
        let Some(mtu) = request.or(earlier.map(|_| self.opened.mtu)) else { return Ok(()) };
        netlink::set_link_mtu(self.index(), mtu)?;
        self.loan.iter().for_each(|loan| loan.note_mtu(mtu));
        Ok(())
    }

    pub(crate) fn set_mac(&self, mac: MacAddr) -> io::Result<()> {
        // Setting even the same address makes the kernel forget the interface's neighbours.
        if self.link().is_none_or(|link| link.mac != mac) {
            netlink::set_link_mac(self.index(), mac)?;
            self.loan.iter().for_each(|loan| loan.note_mac(mac));
        }
        Ok(())
    }

    pub(crate) fn status(&self) -> Vec<(&'static str, String)> {
        let Ok(driver) = ethtool::driver(&self.opened.name) else { return Vec::new() };
        let mut status = vec![
            ("driver_name", driver.name),
            ("driver_version", driver.version),
            ("firmware_version", driver.firmware),
        ];
        status.extend(self.loan.iter().flat_map(Loan::status));
        status
    }

    /// Reads the kernel's counters once, and gives a way to get each one's growth since the port opened.
    pub(crate) fn growth(&self) -> impl Fn(fn(&LinkStats) -> u64) -> u64 {
        let (then, now) = (self.opened.stats, self.link().map(|link| link.stats).unwrap_or_default());
        move |counter| counter(&now).saturating_sub(counter(&then))
    }

    /// The NIC's own errors. Its `rx_dropped` is left out, since that counts frames that the host did not want.
    pub(crate) fn losses(&self) -> Losses {
        let growth = self.growth();
        Losses {
            rx_dropped: growth(|stats| stats.rx_missed_errors),
            rx_errors: growth(|stats| stats.rx_errors),
            tx_errors: growth(|stats| stats.tx_errors),
        }
    }

    pub(crate) fn counters(&self) -> Vec<(String, u64)> {
        let growth = self.growth();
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
        qos::linux::replace(&self.state(), old, new)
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
