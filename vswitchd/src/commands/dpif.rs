//! The datapath as each bridge sees it.

use std::collections::HashSet;

use datapath::PortId;
use serde_json::{Map, Value, json};

use super::dpctl::arguments::Arguments;
use super::dpctl::target::Target;
use super::dpctl::{flow_dumps, show};
use super::{Command, Reply, Request};
use crate::config::InterfaceType;
use crate::config::tunnel::stated_options;
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpif/dump-dps", "", 0..=0, dump_datapaths),
    Command::new("dpif/show", "", 0..=0, show),
    Command::new("dpif/dump-flows", "[-m] [--names | --no-names] bridge", 1..=4, dump_flows),
    Command::new("dpif/del-flows", "bridge", 1..=1, delete_flows),
    Command::new("dpif/show-dp-features", "bridge", 1..=1, show_features),
];

const NO_BRIDGE: &str = "no such bridge";

const FEATURES: &[(&str, &str)] = &[
    ("Masked set action", "Yes"),
    ("Tunnel push pop", "Yes"),
    ("Ufid", "Yes"),
    ("Truncate action", "Yes"),
    ("Clone action", "Yes"),
    ("Sample nesting", "10"),
    ("Conntrack eventmask", "Yes"),
    ("Conntrack clear", "Yes"),
    ("Max dp_hash algorithm", "1"),
    ("Check pkt length action", "Yes"),
    ("Conntrack timeout policy", "Yes"),
    ("Explicit Drop action", "Yes"),
    ("Optimized Balance TCP mode", "Yes"),
    ("Conntrack all-zero IP SNAT", "Yes"),
    ("MPLS Label add", "Yes"),
    ("Max VLAN headers", "2"),
    ("Max MPLS depth", "3"),
    ("Recirc", "Yes"),
    ("CT state", "Yes"),
    ("CT zone", "Yes"),
    ("CT mark", "Yes"),
    ("CT label", "Yes"),
    ("CT state NAT", "Yes"),
    ("CT orig tuple", "Yes"),
    ("CT orig tuple for IPv6", "Yes"),
    ("IPv6 ND Extension", "Yes"),
];

fn dump_datapaths(running: &mut Running, request: &Request) -> Reply {
    let mut names: Vec<String> = running
        .bridges
        .iter()
        .map(|(name, bridge)| format!("{}@{name}", bridge.settings.datapath_type.name()))
        .collect();
    names.sort();
    Ok(if request.json {
        Value::from(names).into()
    } else {
        names.into_iter().map(|name| name + "\n").collect::<String>().into()
    })
}

fn show(running: &mut Running, request: &Request) -> Reply {
    let Some(target) = Target::shared(running) else {
        return Ok(if request.json || request.ovs_json { json!({}).into() } else { "".into() });
    };
    let [hit, missed, _] = show::lookups(&target);
    let (mut text, mut bridges) = (format!("{}: hit:{hit} missed:{missed}\n", target.name), Map::new());
    for (bridge, _) in running.bridges.iter() {
        let mut interfaces: Vec<_> = running.interfaces.of_bridge(bridge).collect();
        interfaces.sort_by_key(|interface| interface.name);
        text += &format!("  {bridge}:\n");
        let mut ports = Map::new();
        for interface in interfaces {
            let device = interface.port.and_then(|id| target.datapath.port(id)).filter(|port| port.driver.is_some());
            let configured = running.interfaces.get(interface.name).map(|each| &each.settings.kind);
            let (kind, settings): (&str, Vec<(&str, String)>) = match (&device, configured) {
                (Some(port), _) => (port.kind, show::settings_of(port)),
                (None, Some(InterfaceType::Tunnel(config))) => (interface.kind, stated_options(config)),
                (None, _) => (
                    interface.kind,
                    interface.options.iter().map(|(key, value)| (key.as_str(), value.clone())).collect(),
                ),
            };
            let description = show::describe_type(kind, settings.iter().map(|(key, value)| (*key, value)));
            let port = interface.port.or_else(|| tunnel_port(running, interface.name));
            let id = port.map_or("none".into(), |id| id.to_string());
            text += &format!("    {} {}/{id}: {description}\n", interface.name, interface.number);
            let (has_settings, config) = (!settings.is_empty(), Value::from_iter(settings));
            let port = if request.ovs_json {
                // Open vSwitch gives its numbers as strings.
                let mut port = json!({"ofport": interface.number.to_string(), "port_no": id, "type": kind});
                if has_settings {
                    port["config"] = config;
                }
                port
            } else {
                json!({"ofport": interface.number, "port": port.map(|id| id.0), "type": kind, "config": config})
            };
            ports.insert(interface.name.into(), port);
        }
        bridges.insert(bridge.into(), ports.into());
    }
    let [hit, missed] =
        [hit, missed].map(|count| if request.ovs_json { json!(count.to_string()) } else { json!(count) });
    Ok(if request.json || request.ovs_json {
        json!({target.name: {"stats": {"hit": hit, "missed": missed}, "bridges": bridges}}).into()
    } else {
        text.into()
    })
}

fn dump_flows(running: &mut Running, request: &Request) -> Reply {
    let arguments = Arguments::parse(request)?;
    let [bridge] = arguments.words[..] else { return Err("expected one bridge".into()) };
    let target = running.bridges.get(bridge).and_then(|_| Target::shared(running)).ok_or(NO_BRIDGE)?;
    let id = running.bridges.get(bridge).map(|bridge| bridge.id);
    let interfaces = running.interfaces.of_bridge(bridge);
    let ports: HashSet<_> =
        interfaces.filter_map(|each| each.port.or_else(|| tunnel_port(running, each.name))).collect();
    let tunnels = running.switch.shared().snapshot().tunnels.clone();
    // Tunnels of several bridges may share a port.
    let is_ours = move |flow: &datapath::FlowDump| {
        ports.contains(&PortId(flow.key.in_port()))
            && tunnels.arrival(&flow.key).is_none_or(|(owner, _)| Some(owner) == id)
    };
    Ok(flow_dumps::dump(target, is_ours, &arguments, request.json, false))
}

/// Other bridges share the datapath, and lose their megaflows too. That costs them only upcalls.
fn delete_flows(running: &mut Running, request: &Request) -> Reply {
    let target = running.bridges.get(&request.arguments[0]).and_then(|_| Target::shared(running)).ok_or(NO_BRIDGE)?;
    target.datapath.flush_flows();
    Ok("".into())
}

fn show_features(running: &mut Running, request: &Request) -> Reply {
    running.bridges.get(&request.arguments[0]).ok_or(NO_BRIDGE)?;
    if request.json {
        return Ok(Value::from_iter(FEATURES.iter().copied()).into());
    }
    Ok(FEATURES.iter().map(|(name, value)| format!("{name}: {value}\n")).collect::<String>().into())
}

fn tunnel_port(running: &Running, name: &str) -> Option<PortId> {
    running.underlay.datapath_port(running.interfaces.get(name)?)
}
