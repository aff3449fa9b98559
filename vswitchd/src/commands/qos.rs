//! Shows the QoS in force on an interface.

use std::collections::BTreeMap;

use drivers::{Device, DeviceState, QosConfig, QueueStats, Rates};
use serde_json::{Value, json};

use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("qos/show", "interface", 1..=1, show),
    Command::new("qos/show-types", "interface", 1..=1, show_types),
];

type Details = Vec<(&'static str, u64)>;

/// `None` for an interface without a device, such as a patch port.
fn device<'a>(running: &'a Running, name: &str) -> Result<Option<&'a Device>, String> {
    Ok(running.interfaces.get(name).ok_or("no such interface")?.device.as_ref().map(|open| &*open.device))
}

fn rates(rates: &Rates) -> Details {
    vec![("cir", rates.cir), ("cbs", rates.cbs), ("eir", rates.eir), ("ebs", rates.ebs)]
}

/// The port's settings, and each queue's.
fn details(qos: &QosConfig, link: &DeviceState) -> (Details, BTreeMap<u32, Details>) {
    let plain = |pairs: &[(&'static str, u32)]| {
        (pairs.iter().map(|&(name, value)| (name, value.into())).collect(), BTreeMap::new())
    };
    match qos {
        QosConfig::Htb(shaper) | QosConfig::Hfsc(shaper) => {
            let queues = shaper.queues.iter().map(|(&id, queue)| {
                let limits = shaper.limits(queue, link);
                let htb_only = [("burst", limits.burst), ("priority", limits.priority.into())];
                let htb_only =
                    htb_only.into_iter().filter(|(_, value)| *value != 0 && matches!(qos, QosConfig::Htb(_)));
                (id, htb_only.chain([("min-rate", limits.min_rate), ("max-rate", limits.max_rate)]).collect())
            });
            (vec![("max-rate", shaper.rate(link))], queues.collect())
        }
        QosConfig::Sfq { perturb, quantum } => {
            plain(&[("perturb", *perturb), ("quantum", quantum.unwrap_or(link.mtu))])
        }
        QosConfig::Codel { target, limit, interval } => {
            plain(&[("target", *target), ("limit", *limit), ("interval", *interval)])
        }
        QosConfig::FqCodel { target, limit, interval, flows, quantum } => plain(&[
            ("target", *target),
            ("limit", *limit),
            ("interval", *interval),
            ("flows", *flows),
            ("quantum", *quantum),
        ]),
        QosConfig::Netem { latency, limit, loss } => {
            plain(&[("latency", *latency), ("limit", *limit), ("loss", *loss)])
        }
        QosConfig::Noop => plain(&[]),
        QosConfig::EgressPolicer(port) => (vec![("cir", port.cir), ("cbs", port.cbs)], BTreeMap::new()),
        QosConfig::TrtcmPolicer { port, queues } => {
            (rates(port), queues.iter().map(|(&id, queue)| (id, rates(queue))).collect())
        }
    }
}

fn show(running: &mut Running, request: &Request) -> Reply {
    let name = &request.arguments[0];
    let Some((device, qos)) = device(running, name)?.and_then(|device| Some((device, device.qos()?))) else {
        return Ok(if request.json { Value::Null.into() } else { format!("QoS not configured on {name}\n").into() });
    };
    let (port, mut queues) = details(&qos, &device.state());
    for QueueStats { queue, packets, bytes, errors } in device.queue_stats() {
        queues.entry(queue).or_default().extend([("tx_packets", packets), ("tx_bytes", bytes), ("tx_errors", errors)]);
    }
    if request.json {
        let queues =
            Value::from_iter(queues.into_iter().map(|(id, details)| (id.to_string(), Value::from_iter(details))));
        return Ok(json!({"type": qos.type_name(), "config": Value::from_iter(port), "queues": queues}).into());
    }
    let lines = |indent: &str, details: &Details| {
        details.iter().map(|(name, value)| format!("{indent}{name}: {value}\n")).collect::<String>()
    };
    let mut text = format!("QoS: {name} {}\n{}", qos.type_name(), lines("", &port));
    for (id, details) in &queues {
        let title = if *id == 0 { "Default".into() } else { format!("Queue {id}") };
        text += &format!("\n{title}:\n{}", lines("  ", details));
    }
    Ok(text.into())
}

fn show_types(running: &mut Running, request: &Request) -> Reply {
    let name = &request.arguments[0];
    Ok(match device(running, name)?.map(Device::qos_types).unwrap_or_default() {
        types if request.json => Value::from(types).into(),
        [] => format!("No QoS types supported for interface: {name}\n").into(),
        types => types.iter().map(|kind| format!("QoS type: {kind}\n")).collect::<String>().into(),
    })
}
