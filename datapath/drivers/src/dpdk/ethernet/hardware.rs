//! Starting a device, and starting it again for a new MTU or after a reset.
#![allow(unsafe_code)]

use std::sync::Arc;

use crossbeam::utils::CachePadded;
use dpdk_sys as ffi;
use packet::MacAddr;
use parking_lot::Mutex;
use problems::{Problems, problem};

use super::claim::Claim;
use crate::dpdk::EthernetSettings;
use crate::dpdk::pool::Pool;
use crate::dpdk::runtime::{Running, checked};

/// The right to use one hardware queue: what to use it with, or `None` while the port is stopped. It is locked once for
/// each burst, and contended only when threads outnumber queues or the port is being reconfigured.
pub(super) type QueueLock = CachePadded<Mutex<Option<Started>>>;

#[derive(Clone, Copy)]
pub(super) struct Started {
    pub pool: Pool,
    /// The [`work`](ffi::work) that the device does as it sends.
    pub offloads: u8,
}

/// A device and all that must be told to it again after a reset. DPDK allows one control call at a time.
pub(super) struct Hardware {
    pub running: Running,
    pub claim: Claim,
    pub settings: EthernetSettings,
    pub numa_node: Option<u32>,
    pub rx_offloads: bool,
    pub rx: Vec<Arc<QueueLock>>,
    pub tx: Vec<Arc<QueueLock>>,
    pub mtu: u16,
    pub mac: Option<MacAddr>,
    pub admin_up: bool,
    pub problems: Problems,
}

/// Receive and transmit queue counts to try, best first. Drivers refuse counts that they advertise, some want no more
/// transmit than receive queues, and some as many.
fn queue_counts(rx: u16, tx: u16) -> impl Iterator<Item = (u16, u16)> {
    let halves = |count| std::iter::successors(Some(count), |&count: &u16| (count > 1).then_some(count / 2));
    halves(rx).flat_map(move |fewer| {
        let more = halves(tx).take_while(move |&tx| tx > fewer);
        let equal = (tx >= fewer).then_some(fewer);
        more.chain(equal).chain((tx < fewer).then_some(tx)).map(move |tx| (fewer, tx))
    })
}

impl Hardware {
    /// Starts the device with as many of these queues as it accepts.
    pub(super) fn start_with_queues(&mut self, mtu: u16, rx: u16, tx: u16) -> Result<(), String> {
        Pool::for_mtu(self.running, mtu, self.numa_node)?;
        let mut reason = None;
        for counts in queue_counts(rx, tx) {
            [self.rx, self.tx] = [counts.0, counts.1].map(|count| (0..count).map(|_| Arc::default()).collect());
            match self.start(mtu) {
                Ok(()) => return Ok(()),
                Err(refusal) => reason = Some(refusal),
            }
        }
        Err(reason.unwrap_or_default())
    }

    /// Takes the queues from their threads, and returns whether they were running.
    fn close_queues(&self) -> bool {
        self.rx.iter().chain(&self.tx).filter(|queue| queue.lock().take().is_some()).count() > 0
    }

    /// Starts or restarts the device. If the device refuses, it is left stopped.
    pub(super) fn start(&mut self, mtu: u16) -> Result<(), String> {
        let (pool, number) = (Pool::for_mtu(self.running, mtu, self.numa_node)?, self.claim.number);
        let mut setup = ffi::PortSetup {
            pool: pool.raw(),
            mtu,
            rx_queues: self.rx.len().try_into().unwrap_or(0),
            tx_queues: self.tx.len().try_into().unwrap_or(0),
            rx_descriptors: self.settings.rx_descriptors,
            tx_descriptors: self.settings.tx_descriptors,
            link_interrupt: self.settings.link_interrupt,
            rx_offloads: self.rx_offloads,
            tx_offloads: self.running.0.offloads.into(),
        };
        let was_running = self.close_queues();
        // SAFETY: the port exists, and no queue is in use.
        checked(|| unsafe {
            if was_running {
                ffi::shim_port_stop(number);
            }
            ffi::shim_port_start(number, &raw mut setup)
        })?;
        self.mtu = mtu;
        self.restore_settings();
        let started = Started { pool, offloads: setup.tx_offloads };
        self.rx.iter().chain(&self.tx).for_each(|queue| *queue.lock() = Some(started));
        Ok(())
    }

    fn restore_settings(&mut self) {
        let flow_control = self.settings.flow_control.map(|[rx, tx, negotiate]| {
            // SAFETY: the port exists.
            checked(|| unsafe { ffi::shim_port_set_flow_control(self.claim.number, rx, tx, negotiate) }).map(drop)
        });
        let (wanted, queues) = (self.settings.rx_queues, self.rx.len());
        let outcomes = [
            ("flow control", flow_control),
            ("the Ethernet address", self.mac.take().map(|mac| self.set_mac(mac))),
            ("the link down", (!self.admin_up).then(|| self.set_admin_up(false))),
            ("n_rxq", (queues < wanted.into()).then(|| Err(format!("the device takes {queues} queues, not {wanted}")))),
        ];
        let devargs = &self.settings.devargs;
        let refusal = |(what, outcome): (_, Option<Result<(), String>>)| {
            Some(problem!("dpdk", "{devargs}: cannot set {what}: {}", outcome?.err()?))
        };
        self.problems.set(outcomes.into_iter().filter_map(refusal));
    }

    /// What a driver asks for when its device has lost its state, as a virtual function does when its parent resets.
    pub(super) fn reset(&mut self) -> Result<(), String> {
        self.close_queues();
        // SAFETY: the port exists, and no queue is in use.
        checked(|| unsafe { ffi::shim_port_reset(self.claim.number) })?;
        self.start(self.mtu)
    }

    pub(super) fn set_mac(&mut self, mac: MacAddr) -> Result<(), String> {
        // SAFETY: the port exists.
        checked(|| unsafe { ffi::shim_port_set_mac(self.claim.number, &mac.0) })?;
        self.mac = Some(mac);
        Ok(())
    }

    pub(super) fn set_admin_up(&mut self, up: bool) -> Result<(), String> {
        // SAFETY: the port exists.
        let result = || unsafe { ffi::shim_port_set_link(self.claim.number, up) };
        // A device that cannot drop its link is down for the switch all the same.
        checked(|| Some(result()).filter(|&result| result != -libc::ENOTSUP).unwrap_or(0))?;
        self.admin_up = up;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transmit_queues_are_given_up_before_receive_queues() {
        assert_eq!(
            Vec::from_iter(queue_counts(3, 17)),
            [(3, 17), (3, 8), (3, 4), (3, 3), (1, 17), (1, 8), (1, 4), (1, 2), (1, 1)]
        );
        assert_eq!(Vec::from_iter(queue_counts(4, 2)), [(4, 2), (2, 2), (1, 2), (1, 1)]);
    }
}
