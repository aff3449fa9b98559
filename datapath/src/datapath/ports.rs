//! Adding, changing, counting and removing ports.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use hashbrown::HashMap;

use super::{Datapath, report};
use crate::common::PortEntry;
use crate::pmd::{Queue, add_counters};
use crate::{MAX_PORTS, Port, PortCounters, PortId, PortSettings, RxQueue};

/// The most bursts that [`Datapath::poll_port`] takes from one queue.
const DRAINED_BURSTS: usize = 64;

#[derive(Clone)]
pub struct PortInfo {
    pub id: PortId,
    pub name: String,
    pub kind: &'static str,
    /// `None` for a virtual port.
    pub driver: Option<Arc<dyn Port>>,
}

#[derive(Default)]
pub(super) struct Registry {
    settings: HashMap<PortId, PortSettings>,
    /// Every number from 1 to this is in use.
    full_up_to: u32,
    numbers_by_name: bool,
}

impl Registry {
    fn free_number(&mut self, name: &str) -> Option<PortId> {
        let is_free = |id: &PortId| !self.settings.contains_key(id);
        let named = PortId::in_name(name).filter(|id| self.numbers_by_name && is_free(id));
        named.or_else(|| {
            let lowest = (self.full_up_to + 1..).map(PortId).find(is_free)?;
            self.full_up_to = lowest.0 - 1;
            Some(lowest).filter(|id| id.index() <= MAX_PORTS)
        })
    }
}

fn affinity(settings: &PortSettings, number: usize) -> Option<u32> {
    settings.affinity.iter().find(|&&(queue, _)| queue == number).map(|&(_, core)| core)
}

fn describe(id: PortId, port: &PortEntry) -> PortInfo {
    PortInfo { id, name: port.name.clone(), kind: port.kind, driver: port.driver.clone() }
}

impl Datapath {
    /// Gives new ports the numbers in their names where those are free, as scripts for Open vSwitch's sandbox expect:
    /// `p2` is 2, `br0` is 100 and `vxlan_sys_4789` is 4789.
    pub fn number_ports_by_name(&self) {
        self.control.lock().registry.numbers_by_name = true;
    }

    /// Starts receiving on `port`.
    pub fn add_port(&self, name: &str, port: Arc<dyn Port>, settings: PortSettings) -> io::Result<PortId> {
        let drivers = port.open_rx()?;
        let id = self.register(name, port.kind(), Some(port), settings.clone())?;
        self.start_queues(id, drivers, &settings).map(|()| id).inspect_err(|_| self.remove_port(id))
    }

    /// Lets go of a port's driver, having forwarded what it had received. The port keeps its number, counters and
    /// megaflows, and drops what is sent to it until [`attach_driver`](Self::attach_driver).
    pub fn detach_driver(&self, id: PortId) {
        self.poll_port(id);
        let control = &mut *self.control.lock();
        drop(control.pool.take(|queue| queue.port == id));
        self.set_driver(id, None);
        control.each_engine(0, |engine, _| engine.work.close_sender(id));
    }

    pub fn attach_driver(&self, id: PortId, driver: Arc<dyn Port>) -> io::Result<()> {
        let settings = self.control.lock().registry.settings.get(&id).cloned().ok_or(io::ErrorKind::NotFound)?;
        let queues = driver.open_rx()?;
        self.set_driver(id, Some(driver));
        self.start_queues(id, queues, &settings)
    }

    fn set_driver(&self, id: PortId, driver: Option<Arc<dyn Port>>) {
        let Some(old) = self.common.port(id) else { return };
        let (rx_queues, tx_queues) = (old.rx_queues.clone(), old.tx_queues.clone());
        let (name, mtu) = (old.name.clone(), AtomicU32::new(old.mtu.load(Relaxed)));
        let new = PortEntry { name, kind: old.kind, driver, mtu, rx_queues, tx_queues };
        self.common.ports.write()[id.index()] = Some(Arc::new(new));
    }

    fn start_queues(&self, id: PortId, drivers: Vec<Box<dyn RxQueue>>, settings: &PortSettings) -> io::Result<()> {
        let port = self.common.port(id).ok_or(io::ErrorKind::NotFound)?;
        let policers = settings.policing.meters();
        let queue = |(number, driver)| Queue {
            port: id,
            number,
            driver,
            policers: policers.clone(),
            affinity: affinity(settings, number),
            numa_node: settings.numa_node,
            received: port.rx_queues.take(number),
            busy: 0,
            problems: problems::Problems::default(),
        };
        let mut control = self.control.lock();
        let mut placed = control.pool.place(drivers.into_iter().enumerate().map(queue).collect());
        if placed.is_ok() && !settings.affinity.is_empty() {
            placed = control.pool.rebalance();
        }
        placed
    }

    /// A number for packets that come out of a tunnel. Nothing can be sent to it.
    pub fn add_virtual_port(&self, name: &str, kind: &'static str) -> io::Result<PortId> {
        self.register(name, kind, None, PortSettings::default())
    }

    fn register(
        &self,
        name: &str,
        kind: &'static str,
        driver: Option<Arc<dyn Port>>,
        settings: PortSettings,
    ) -> io::Result<PortId> {
        let registry = &mut self.control.lock().registry;
        let id = registry.free_number(name);
        let id = id.ok_or_else(|| io::Error::other(format!("a datapath holds at most {MAX_PORTS} ports")))?;
        let mut ports = self.common.ports.write();
        let len = ports.len().max(id.index() + 1);
        ports.resize(len, None);
        ports[id.index()] = Some(Arc::new(PortEntry {
            name: name.to_owned(),
            kind,
            driver,
            mtu: AtomicU32::new(settings.mtu),
            rx_queues: Arc::default(),
            tx_queues: Arc::default(),
        }));
        registry.settings.insert(id, settings);
        coverage::Event::PortAdded.count();
        Ok(id)
    }

    pub fn configure_port(&self, id: PortId, settings: PortSettings) {
        let control = &mut *self.control.lock();
        let (Some(port), Some(old)) = (self.common.port(id), control.registry.settings.get_mut(&id)) else { return };
        let old = std::mem::replace(old, settings.clone());
        port.mtu.store(settings.mtu, Relaxed);
        if old.policing != settings.policing {
            let policers = settings.policing.meters();
            let police = |queue: &mut Queue| {
                if queue.port == id {
                    queue.policers.clone_from(&policers);
                }
            };
            control.pool.threads().for_each(|thread| thread.visit(|worker, _| worker.for_each_queue(police)));
        }
        if old.affinity != settings.affinity || old.numa_node != settings.numa_node {
            let mut queues = control.pool.take(|queue| queue.port == id);
            queues.iter_mut().for_each(|queue| {
                (queue.affinity, queue.numa_node) = (affinity(&settings, queue.number), settings.numa_node)
            });
            report(control.pool.place(queues).and_then(|()| control.pool.rebalance()));
        }
    }

    /// When this returns, the datapath holds nothing of the port.
    pub fn remove_port(&self, id: PortId) {
        let control = &mut *self.control.lock();
        if control.registry.settings.remove(&id).is_none() {
            return;
        }
        coverage::Event::PortRemoved.count();
        let port = self.common.ports.write()[id.index()].take();
        drop(control.pool.take(|queue| queue.port == id));
        control.each_engine(self.common.clock.nanos(), |engine, now| _ = engine.close_port(id, now));
        control.pool.tidy();
        if let Some(past) = control.pool.past_counters.get_mut(id.index()) {
            *past = PortCounters::default();
        }
        control.registry.full_up_to = control.registry.full_up_to.min(id.0 - 1);
        drop(port);
    }

    /// Never waits for a round.
    pub fn port(&self, id: PortId) -> Option<PortInfo> {
        self.common.port(id).map(|port| describe(id, &port))
    }

    /// Never waits for a round.
    pub fn ports(&self) -> Vec<PortInfo> {
        let ports = self.common.ports.read();
        ports.iter().zip(0..).filter_map(|(port, id)| Some(describe(PortId(id), port.as_ref()?))).collect()
    }

    pub fn port_counters(&self, id: PortId) -> PortCounters {
        let mut control = self.control.lock();
        let mut total = control.pool.past_counters.get(id.index()).copied().unwrap_or_default();
        control.each_engine(0, |engine, _| total += engine.port_counters().nth(id.index()).unwrap_or_default());
        self.common.port(id).map_or(total, |port| with_losses(total, &port))
    }

    pub fn all_port_counters(&self) -> Vec<(PortId, PortCounters)> {
        let mut control = self.control.lock();
        let mut totals = control.pool.past_counters.clone();
        control.each_engine(0, |engine, _| add_counters(&mut totals, engine));
        let ports = self.common.ports.read().clone();
        let counters = |(port, id): (&Option<Arc<PortEntry>>, u32)| {
            Some((PortId(id), with_losses(totals.get(id as usize).copied().unwrap_or_default(), port.as_ref()?)))
        };
        ports.iter().zip(0..).filter_map(counters).collect()
    }

    /// What a port counts beyond `counters`, named as in the database's `statistics` column: the reasons for its drops,
    /// each queue's traffic, and the device's own counters. Never waits for a round.
    pub fn detailed_counters(&self, id: PortId, counters: &PortCounters) -> BTreeMap<String, u64> {
        let Some(port) = self.common.port(id) else { return BTreeMap::new() };
        let drops = [
            ("ovs_rx_qos_drops", counters.rx_policed),
            ("ovs_tx_qos_drops", counters.tx_policed),
            ("ovs_tx_mtu_exceeded_drops", counters.tx_too_long),
            ("ovs_tx_failure_drops", counters.tx_dropped - counters.tx_policed - counters.tx_too_long),
        ];
        let mut details = BTreeMap::from_iter(port.driver.iter().flat_map(|driver| driver.counters()));
        details.extend(drops.map(|(name, count)| (name.to_owned(), count)));
        for (direction, queues) in [("rx", &port.rx_queues), ("tx", &port.tx_queues)] {
            for (number, traffic) in queues.totals().into_iter().enumerate() {
                details.insert(format!("{direction}_q{number}_packets"), traffic.packets);
                details.insert(format!("{direction}_q{number}_bytes"), traffic.bytes);
            }
        }
        details
    }

    /// Forwards, on this thread, what waits on a port, so that its effects are complete on return.
    pub fn poll_port(&self, id: PortId) {
        for thread in self.control.lock().pool.threads() {
            thread.visit(|worker, _| worker.drain(id, DRAINED_BURSTS));
            thread.wake();
        }
    }
}

fn with_losses(mut counters: PortCounters, port: &PortEntry) -> PortCounters {
    let losses = port.driver.as_ref().map(|driver| driver.losses()).unwrap_or_default();
    counters.rx_dropped += losses.rx_dropped;
    counters.tx_dropped += losses.tx_dropped;
    counters.rx_errors += losses.rx_errors;
    counters.tx_errors += losses.tx_errors;
    counters
}
