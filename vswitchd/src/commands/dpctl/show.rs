//! Lists datapaths and their ports.

use std::collections::HashMap;

use datapath::{DropReason, PortCounters, PortInfo};
use drivers::Device;
use serde_json::{Map, Value, json};

use super::arguments::Arguments;
use super::target::Target;
use crate::commands::{Command, Reply, Request};
use crate::running::Running;

/// The exact-match cache sizes itself, so the megaflow limit is the only size there is.
const CACHE_NAME: &str = "megaflows";

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpctl/dump-dps", "", 0..=4, dump_datapaths),
    Command::new("dpctl/show", "[-s] [dp...]", 0..=usize::MAX, show),
    Command::new("dpctl/cache-get-size", "[dp]", 0..=1, cache_size),
    Command::new("dpctl/cache-set-size", "dp cache <size>", 3..=3, set_cache_size),
    Command::new("dpctl/list-commands", "", 0..=0, list_commands),
];

fn dump_datapaths(running: &mut Running, request: &Request) -> Reply {
    let names = Target::all(running).into_iter().map(|target| target.name);
    Ok(if request.json {
        Value::from_iter(names).into()
    } else {
        names.map(|name| name + "\n").collect::<String>().into()
    })
}

fn list_commands(running: &mut Running, _: &Request) -> Reply {
    let all = crate::commands::commands(&running.options);
    Ok(transport::unixctl::list_commands(
        all.filter_map(|command| Some((command.name.strip_prefix("dpctl/")?, command.usage))),
    )
    .into())
}

/// Lookups that hit a cache, missed, and missed with nobody to ask.
pub(crate) fn lookups(target: &Target) -> [u64; 3] {
    let totals = target.datapath.totals();
    [totals.lookups.saturating_sub(totals.upcalls), totals.upcalls, totals.dropped(DropReason::NoSlowPath)]
}

pub(crate) fn settings_of(port: &PortInfo) -> Vec<(&'static str, String)> {
    port.driver.as_deref().and_then(Device::of).map(Device::settings).unwrap_or_default()
}

/// `(type: key=value, ...)`.
pub(crate) fn describe_type<'a>(kind: &str, settings: impl Iterator<Item = (&'a str, &'a String)>) -> String {
    let settings: Vec<String> = settings.map(|(key, value)| format!("{key}={value}")).collect();
    if settings.is_empty() { format!("({kind})") } else { format!("({kind}: {})", settings.join(", ")) }
}

#[expect(clippy::cast_precision_loss, reason = "one decimal is shown")]
fn bytes(count: u64) -> String {
    let unit = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")].into_iter().find(|(shift, _)| count >> shift != 0);
    unit.map_or(count.to_string(), |(shift, name)| {
        format!("{count} ({:.1} {name})", count as f64 / (1_u64 << shift) as f64)
    })
}

fn counters_text(port: &PortInfo, counters: &PortCounters) -> String {
    let extra = port.driver.as_ref().map(|driver| driver.counters()).unwrap_or_default();
    let extra =
        |wanted: &str| extra.iter().find(|(name, _)| name == wanted).map_or("?".into(), |(_, value)| value.to_string());
    let PortCounters { rx, tx, rx_dropped, tx_dropped, rx_errors, tx_errors, .. } = counters;
    let lines = [
        format!(
            "RX packets:{} errors:{rx_errors} dropped:{rx_dropped} overruns:{} frame:{}",
            rx.packets,
            extra("rx_over_err"),
            extra("rx_frame_err")
        ),
        format!("TX packets:{} errors:{tx_errors} dropped:{tx_dropped} aborted:? carrier:?", tx.packets),
        format!("collisions:{}", extra("collisions")),
        format!("RX bytes:{}  TX bytes:{}", bytes(rx.bytes), bytes(tx.bytes)),
    ];
    lines.map(|line| format!("    {line}\n")).concat()
}

fn text(target: &Target, statistics: bool) -> String {
    let ([hit, missed, lost], flows) = (lookups(target), target.datapath.flow_count());
    let counters: HashMap<_, _> =
        if statistics { target.datapath.all_port_counters() } else { Vec::new() }.into_iter().collect();
    let mut text = format!("{}:\n  lookups: hit:{hit} missed:{missed} lost:{lost}\n  flows: {flows}\n", target.name);
    for (number, port) in &target.ports {
        let kind = describe_type(port.kind, settings_of(port).iter().map(|(key, value)| (*key, value)));
        let kind = if port.kind == "system" { String::new() } else { format!(" {kind}") };
        text += &format!("  port {number}: {}{kind}\n", port.name);
        text.extend(counters.get(&port.id).map(|counters| counters_text(port, counters)));
    }
    text
}

fn json(target: &Target) -> Value {
    let counters: HashMap<_, _> = target.datapath.all_port_counters().into_iter().collect();
    let port = |(number, port): &(u32, PortInfo)| {
        let PortCounters { rx, tx, rx_dropped, tx_dropped, rx_errors, tx_errors, .. } =
            counters.get(&port.id).copied().unwrap_or_default();
        json!({
            "number": number, "name": port.name, "type": port.kind, "config": Value::from_iter(settings_of(port)),
            "rx": {"packets": rx.packets, "bytes": rx.bytes, "dropped": rx_dropped, "errors": rx_errors},
            "tx": {"packets": tx.packets, "bytes": tx.bytes, "dropped": tx_dropped, "errors": tx_errors},
        })
    };
    let [hit, missed, lost] = lookups(target);
    let ports = Value::from_iter(target.ports.iter().map(port));
    json!({"lookups": {"hit": hit, "missed": missed, "lost": lost}, "flows": target.datapath.flow_count(), "ports": ports})
}

fn show(running: &mut Running, request: &Request) -> Reply {
    let arguments = Arguments::parse(request)?;
    let targets = match &arguments.words[..] {
        [] => Target::all(running),
        names => names.iter().map(|name| Target::find(running, Some(name))).collect::<Result<_, _>>()?,
    };
    if request.json {
        return Ok(Value::Object(
            targets.iter().map(|target| (target.name.clone(), json(target))).collect::<Map<_, _>>(),
        )
        .into());
    }
    Ok(targets.iter().map(|target| text(target, arguments.statistics)).collect::<String>().into())
}

fn cache_size(running: &mut Running, request: &Request) -> Reply {
    let targets = request
        .argument(0)
        .map_or_else(|| Ok(Target::all(running)), |name| Target::find(running, Some(name)).map(|one| vec![one]))?;
    let sizes = targets.iter().map(|target| (&target.name, target.datapath.settings().flow_limit));
    if request.json {
        return Ok(Value::from_iter(sizes.map(|(name, size)| (name, json!({CACHE_NAME: size})))).into());
    }
    Ok(sizes
        .map(|(name, size)| format!("{name}:\n  caches:\n    {CACHE_NAME}: size:{size}\n"))
        .collect::<String>()
        .into())
}

fn set_cache_size(running: &mut Running, request: &Request) -> Reply {
    let target = Target::find(running, request.argument(0))?;
    if request.arguments[1] != CACHE_NAME {
        return Err(format!(
            "Cache name \"{}\" not found on dpif; there is only \"{CACHE_NAME}\"",
            request.arguments[1]
        ));
    }
    let (datapath, flow_limit) = (&target.datapath, crate::commands::upcall::parse_flow_limit(&request.arguments[2])?);
    if super::target::is_shared(&target.name) {
        running.megaflows.set_limit(flow_limit, datapath);
    } else {
        datapath.configure(datapath::Settings { flow_limit, ..datapath.settings() });
    }
    let size = datapath.settings().flow_limit;
    Ok(format!("Setting cache size successful, new size {size}\n").into())
}
