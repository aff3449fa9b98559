//! The `ovs/route/*`, `tnl/*` and `ofproto/list-tunnels` commands.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use drivers::netlink;
use ofproto::tunnel::{Destination, Key, LocalAddress, NextHop, Payload, Route, Router, TunnelConfig};

use super::kernel::{self, News};
use super::routes::{AddedRoute, Network};
use crate::appctl::{Command, Reply, Request};
use crate::config::InterfaceType;
use crate::daemon::Daemon;

pub(crate) static COMMANDS: &[Command] = &[
    Command::new("ofproto/list-tunnels", "", 0..=0, list_tunnels),
    Command::new("ovs/route/add", "ip_addr/prefix_len out_br_name [gw] [pkt_mark=mark]", 2..=4, add_route),
    Command::new("ovs/route/del", "ip_addr/prefix_len [pkt_mark=mark]", 1..=2, delete_route),
    Command::new("ovs/route/lookup", "ip_addr [pkt_mark=mark]", 1..=2, look_up_route),
    Command::new("ovs/route/show", "", 0..=0, show_routes),
    Command::new("tnl/arp/aging", "[SECS]", 0..=1, neighbor_lifetime),
    Command::new("tnl/arp/flush", "", 0..=0, flush_neighbors),
    Command::new("tnl/arp/set", "BRIDGE IP MAC", 3..=3, set_neighbor),
    Command::new("tnl/arp/show", "", 0..=0, show_neighbors),
    Command::new("tnl/egress_port_range", "min max", 0..=2, source_ports),
    Command::new("tnl/neigh/aging", "[SECS]", 0..=1, neighbor_lifetime),
    Command::new("tnl/neigh/flush", "", 0..=0, flush_neighbors),
    Command::new("tnl/neigh/set", "BRIDGE IP MAC", 3..=3, set_neighbor),
    Command::new("tnl/neigh/show", "", 0..=0, show_neighbors),
    Command::new("tnl/ports/show", "-v", 0..=1, show_ports),
];

/// The commands that exist only with `--enable-dummy`.
pub(crate) static SANDBOX_COMMANDS: &[Command] = &[
    Command::new("netdev-dummy/ip4addr", "[netdev] ipaddr/mask-prefix-len", 2..=2, simulate_address),
    Command::new("netdev-dummy/ip6addr", "[netdev] ip6addr", 2..=2, simulate_address),
];

const INVALID: &str = "Invalid parameters";
const NOT_FOUND: &str = "Not found";
const OK: &str = "OK";
const MAX_NEIGHBOR_SECONDS: u64 = 3600;

/// Splits off a last `pkt_mark=N`.
fn split_mark(words: &[String]) -> Result<(&[String], u32), &'static str> {
    match words.split_last().and_then(|(last, rest)| Some((last.strip_prefix("pkt_mark=")?, rest))) {
        Some((mark, rest)) => Ok((rest, mark.parse().map_err(|_| "Invalid pkt_mark")?)),
        None => Ok((words, 0)),
    }
}

fn apply_routes(daemon: &mut Daemon) -> Reply {
    daemon.overlay.news = News::ALL;
    super::refresh(daemon);
    Ok(OK.into())
}

fn add_route(daemon: &mut Daemon, request: &Request) -> Reply {
    let ([prefix, device, gateway @ ..], mark) = split_mark(request.arguments)? else { return Err(INVALID.into()) };
    let prefix = Network::parse(prefix).ok_or(INVALID)?.prefix();
    let gateway = match gateway {
        [] => None,
        [gateway] => Some(gateway.parse::<IpAddr>().map_err(|_| "Invalid pkt_mark or gateway")?),
        _ => return Err(INVALID.into()),
    };
    let gateway = gateway.filter(|gateway| !gateway.is_unspecified());
    let own = daemon.overlay.simulated_addresses.get(device).cloned().or_else(|| kernel::addresses().remove(device));
    let own = own.into_iter().flatten().filter(|own| own.address.is_ipv4() == prefix.address.is_ipv4());
    let source = own.min_by_key(|own| !own.contains(gateway.unwrap_or(prefix.address)));
    let source =
        source.ok_or_else(|| format!("Error while inserting route: {device} has no address of that family."))?;
    let route = Route { device: device.as_str().into(), source: source.address, gateway, host_mtu: None };
    if !daemon.overlay.routes.add(AddedRoute { prefix, mark, route, connected: false }) {
        return Err("Error while inserting route: the table is full.".into());
    }
    apply_routes(daemon)
}

fn delete_route(daemon: &mut Daemon, request: &Request) -> Reply {
    let ([prefix], mark) = split_mark(request.arguments)? else { return Err(INVALID.into()) };
    if !daemon.overlay.routes.remove(Network::parse(prefix).ok_or(INVALID)?.prefix(), mark) {
        return Err(NOT_FOUND.into());
    }
    apply_routes(daemon)
}

fn look_up_route(daemon: &mut Daemon, request: &Request) -> Reply {
    let ([address], mark) = split_mark(request.arguments)? else { return Err(INVALID.into()) };
    let destination = Destination { address: Network::parse(address).ok_or(INVALID)?.address, source: None, mark };
    let Route { device, source, gateway, .. } = daemon.overlay.routes.route(&destination).ok_or(NOT_FOUND)?;
    Ok(format!("src {source}\ngateway {}\ndev {device}\n", gateway.unwrap_or(Ipv6Addr::UNSPECIFIED.into())).into())
}

fn describe_route(added: &AddedRoute, local: bool) -> String {
    let AddedRoute { prefix, mark, route: Route { device, source, gateway, .. }, connected } = added;
    let origin = if *connected { "Cached" } else { "User" };
    let mark = if *mark == 0 { String::new() } else { format!(" MARK {mark}") };
    let gateway = gateway.map(|gateway| format!(" GW {gateway}")).unwrap_or_default();
    format!("{origin}: {prefix}{mark} dev {device}{gateway} SRC {source}{}\n", if local { " local" } else { "" })
}

fn show_routes(daemon: &mut Daemon, _: &Request) -> Reply {
    let mut routes: Vec<_> = daemon.overlay.routes.added().into_iter().map(|added| (added, false)).collect();
    let kernel = daemon.overlay.routes.follows_kernel.then(netlink::routes).transpose();
    let addresses = netlink::addresses(None).unwrap_or_default();
    for found in kernel.map_err(|error| format!("cannot read the kernel's routes ({error})"))?.into_iter().flatten() {
        let prefix = Network { address: found.prefix, len: found.prefix_len };
        let own = addresses.iter().filter(|own| own.index == found.index && own.ip.is_ipv4() == found.prefix.is_ipv4());
        let nearest = || own.min_by_key(|own| (!prefix.contains(own.ip), !own.global)).map(|own| own.ip);
        if let Some((device, source)) = kernel::interface_name(found.index).zip(found.source.or_else(nearest)) {
            let route = Route { device: device.into(), source, gateway: found.gateway, host_mtu: None };
            routes.push((AddedRoute { prefix, mark: 0, route, connected: true }, found.local));
        }
    }
    routes.sort_by_key(|(each, local)| (!local, each.prefix.address.is_ipv6(), u8::MAX - each.prefix.len));
    let lines: String = routes.iter().map(|(each, local)| describe_route(each, *local)).collect();
    Ok(format!("Route Table:\n{lines}").into())
}

fn simulate_address(daemon: &mut Daemon, request: &Request) -> Reply {
    let (name, own) = (&request.arguments[0], Network::parse(&request.arguments[1]).ok_or("invalid IP address")?);
    let device = daemon.interfaces.get(name).and_then(|interface| interface.device.as_ref());
    device.and_then(|open| drivers::dummy::Dummy::of(&open.device)).ok_or("Unknown Dummy Interface")?;
    let route = Route { device: name.as_str().into(), source: own.address, gateway: None, host_mtu: None };
    if !daemon.overlay.routes.add(AddedRoute { prefix: own.prefix(), mark: 0, route, connected: true }) {
        return Err("the routing table is full".into());
    }
    let addresses = daemon.overlay.simulated_addresses.entry(name.clone()).or_default();
    addresses.retain(|each| each.prefix() != own.prefix());
    addresses.push(own);
    apply_routes(daemon)
}

fn set_neighbor(daemon: &mut Daemon, request: &Request) -> Reply {
    let address = request.arguments[1].parse().map_err(|_| "bad IP address")?;
    let mac = request.arguments[2].parse().map_err(|_| "bad MAC address")?;
    let hop = NextHop { device: request.arguments[0].as_str().into(), address };
    daemon.switch.shared().neighbors().learn(&hop, mac, daemon.now());
    Ok(OK.into())
}

fn show_neighbors(daemon: &mut Daemon, _: &Request) -> Reply {
    let mut text = format!("{:46}{:20}Bridge\n{}\n", "IP", "MAC", "=".repeat(74));
    for (hop, mac) in daemon.switch.shared().neighbors().list() {
        text += &format!("{:46}{:20}{}\n", hop.address, mac.to_string(), hop.device);
    }
    Ok(text.into())
}

fn flush_neighbors(daemon: &mut Daemon, _: &Request) -> Reply {
    daemon.switch.shared().neighbors().flush();
    Ok(OK.into())
}

fn neighbor_lifetime(daemon: &mut Daemon, request: &Request) -> Reply {
    let neighbors = daemon.switch.shared().neighbors();
    let Some(text) = request.argument(0) else { return Ok(neighbors.lifetime().as_secs().to_string().into()) };
    let seconds = text.parse().ok().filter(|seconds| (1..=MAX_NEIGHBOR_SECONDS).contains(seconds));
    neighbors.set_lifetime(Duration::from_secs(seconds.ok_or("bad aging value")?));
    Ok(OK.into())
}

fn source_ports(daemon: &mut Daemon, request: &Request) -> Reply {
    if request.arguments.is_empty() {
        let (first, last) = daemon.switch.shared().snapshot().tunnels.source_ports();
        return Ok(format!("Tunnel UDP source port range: {first}-{last}\n").into());
    }
    let port = |index| request.argument(index)?.parse::<u16>().ok().filter(|&port| port != 0);
    let (a, b) = port(0).zip(port(1)).ok_or("Invalid port.")?;
    daemon.switch.set_tunnel_source_ports((a.min(b), a.max(b)));
    Ok(OK.into())
}

fn show_ports(daemon: &mut Daemon, request: &Request) -> Reply {
    if let Some(other) = request.argument(0).filter(|&word| word != "-v") {
        return Err(format!("Unrecognized option {other}"));
    }
    let mut text = "Listening ports:\n".to_owned();
    for (listener, users) in daemon.switch.shared().snapshot().tunnels.listeners_in_use() {
        let Some(ports) = daemon.overlay.listeners.get(listener) else { continue };
        text += &format!("{listener} ({}) ref_cnt={users}\n", ports.inner);
        if request.argument(0).is_some() {
            text += &ports.host.map_or("  no socket\n".to_owned(), |host| format!("  socket on port {host}\n"));
        }
    }
    Ok(text.into())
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

fn list_tunnels(daemon: &mut Daemon, _: &Request) -> Reply {
    let lines = daemon.interfaces.iter().filter(|each| each.attached.is_some()).filter_map(|interface| {
        let InterfaceType::Tunnel(config) = &interface.settings.kind else { return None };
        Some(describe_tunnel(&interface.name, config, daemon.overlay.listeners.get(config.listener)?.inner))
    });
    Ok(lines.collect::<String>().into())
}
