//! `ofproto/*`: lists of bridges and tunnels, and traces through the flow tables.

use ofproto::tunnel::{Key, LocalAddress, Payload, TunnelConfig};
use serde_json::Value;

use super::dpctl::flow_dumps::{has_ufid, is_on};
use super::dpctl::target::Target;
use super::{Command, Reply, Request};
use crate::config::InterfaceType;
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("ofproto/list", "", 0..=0, list),
    Command::new(
        "ofproto/trace",
        "{[dp_name] odp_flow | bridge br_flow} [OPTIONS...] [-generate|packet]",
        1..=usize::MAX,
        |running, request| trace(running, request, false),
    ),
    Command::new(
        "ofproto/trace-packet-out",
        "[-consistent] {[dp_name] odp_flow | bridge br_flow} [OPTIONS...] [-generate|packet] actions",
        2..=usize::MAX,
        |running, request| trace(running, request, true),
    ),
    Command::new("ofproto/detrace", "UFID [pmd=PMD-ID]", 1..=2, detrace),
    Command::new("ofproto/list-tunnels", "", 0..=0, list_tunnels),
];

fn list(running: &mut Running, request: &Request) -> Reply {
    let names = running.bridges.iter().map(|(name, _)| name);
    Ok(if request.json { names.collect::<Value>().into() } else { names.collect::<Vec<_>>().join("\n").into() })
}

fn trace(running: &mut Running, request: &Request, is_packet_out: bool) -> Reply {
    let arguments: Vec<&str> = request.arguments.iter().map(String::as_str).collect();
    Ok(running.switch.translator().trace(&arguments, is_packet_out)?.into())
}

fn detrace(running: &mut Running, request: &Request) -> Reply {
    let ufid = request.argument(0).filter(|text| text.starts_with("ufid:")).ok_or("failed to parse ufid")?;
    let core = request.argument(1).map(|text| {
        let core = text.strip_prefix("pmd=").and_then(|core| core.parse().ok());
        core.ok_or("Invalid pmd argument format. Expecting 'pmd=PMD-ID'")
    });
    let core = core.transpose()?;
    let Some(target) = Target::shared(running) else { return Ok("".into()) };
    let mut flows = target.datapath.flow_slices().flatten();
    Ok(match flows.find(|flow| core.is_none_or(|core| is_on(flow, core)) && has_ufid(flow, ufid)) {
        Some(flow) => running.switch.translator().detrace(&flow.key).into(),
        None => format!("UFID was not found for {}\n", target.name).into(),
    })
}

fn describe_tunnel(name: &str, config: &TunnelConfig, port: datapath::PortId) -> String {
    let ends = match (config.local, config.remote) {
        (LocalAddress::Fixed(local), Some(remote)) => format!("{local}->{remote}"),
        (_, Some(remote)) => format!("::->{remote}"),
        (LocalAddress::Fixed(local), None) => format!("{local}->flow"),
        (LocalAddress::Any, None) => "::->flow".to_owned(),
        (LocalAddress::Flow, None) => "flow->flow".to_owned(),
    };
    let key = |key| match key {
        Key::None | Key::Fixed(0) => "0".to_owned(),
        Key::Flow => "flow".to_owned(),
        Key::Fixed(key) => format!("{key:#x}"),
    };
    let payload = match config.payload {
        Payload::Ethernet => "legacy_l2",
        Payload::Network => "legacy_l3",
        Payload::Any => "ptap",
    };
    let out_key = if config.out_key == Key::None { "none".to_owned() } else { key(config.out_key) };
    let settings = [
        (config.out_key != config.in_key).then(|| format!(", out_key={out_key}")),
        Some(config.ttl.map_or(", ttl=inherit".to_owned(), |ttl| format!(", ttl={ttl}"))),
        config.tos.map_or(Some(", tos=inherit".to_owned()), |tos| (tos != 0).then(|| format!(", tos={tos:#x}"))),
        (!config.dont_fragment).then(|| ", df=false".to_owned()),
        (config.checksum == Some(true)).then(|| ", csum=true".to_owned()),
    ];
    let (kind, key, settings) =
        (config.listener.type_name(), key(config.in_key), settings.map(Option::unwrap_or_default).concat());
    format!("port {port}: {name} ({kind}: {ends}, key={key}, {payload}, dp port={port}{settings})\n")
}

fn list_tunnels(running: &mut Running, _: &Request) -> Reply {
    let lines = running.interfaces.iter().filter(|each| each.attached.is_some()).filter_map(|interface| {
        let InterfaceType::Tunnel(config) = &interface.settings.kind else { return None };
        Some(describe_tunnel(&interface.name, config, running.underlay.listeners.get(config.listener)?.inner))
    });
    Ok(lines.collect::<String>().into())
}
