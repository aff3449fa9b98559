//! QoS and Queue rows, applied to a port's devices.

use std::sync::Arc;

use datapath::Port;
use drivers::Device;
use drivers::dummy::Dummy;
use ofproto::{QueueStatus, Switch};
use ovsdb_lite::{Database, Row};

use crate::config::{self, Warnings};

/// Gives each of a port's interfaces the QoS row, or takes away the one that it had.
pub(super) fn apply(
    database: &Database,
    qos: Option<&Row>,
    interfaces: &[&Row],
    bridge: &str,
    switch: &mut Switch,
    warnings: &mut Warnings,
) {
    // A row without a type only marks packets.
    let config = qos.filter(|qos| !qos.string("type").is_empty()).and_then(|qos| {
        config::qos::read(database, qos, warnings)
            .map_err(|why| warnings.add_as("qos", format!("QoS is off: {why}")))
            .ok()
    });
    for name in interfaces.iter().map(|interface| interface.string("name")) {
        let Some(interface) = switch.l2(bridge).and_then(|l2| l2.interface(name)) else { continue };
        let driver = interface.datapath_port.and_then(|id| switch.datapath().port(id)?.driver);
        if config.is_none() && driver.as_deref().and_then(Device::of).and_then(Dummy::of).is_some() {
            // As in Open vSwitch it has one queue, of which nothing is counted.
            let queue = QueueStatus { id: 0, packets: u64::MAX, bytes: u64::MAX, errors: u64::MAX, created: None };
            switch.set_queues(name, Some(Arc::new(move || vec![queue])));
            continue;
        }
        let outcome = match driver.as_deref().and_then(Device::of) {
            Some(device) if config.is_none() && device.qos().is_none() => continue,
            Some(device) => device.set_qos(config.as_ref()),
            None if config.is_some() => Err("it has no device".into()),
            None => continue,
        };
        if let Err(why) = outcome {
            warnings.add_as("qos", format!("QoS is off on interface {name}: {why}"));
        }
        // The switch must not keep a device open after the datapath has let it go.
        let driver = driver.as_ref().map(Arc::downgrade).filter(|_| config.is_some());
        switch.set_queues(name, driver.map(|driver| Arc::new(move || queue_status(driver.upgrade())) as _));
    }
}

fn queue_status(driver: Option<Arc<dyn Port>>) -> Vec<QueueStatus> {
    let queues = driver.as_deref().and_then(Device::of).map(Device::queue_stats).unwrap_or_default();
    let status = queues.into_iter().map(|queue| QueueStatus {
        id: queue.queue,
        packets: queue.packets,
        bytes: queue.bytes,
        errors: queue.errors,
        created: None,
    });
    status.collect()
}
