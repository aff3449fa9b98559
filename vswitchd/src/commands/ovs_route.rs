//! `ovs/route/*`: the tunnels' routing table.

use std::net::{IpAddr, Ipv6Addr};

use drivers::netlink;
use ofproto::tunnel::{Destination, Route, Router};

use super::{Command, Reply, Request};
use crate::running::Running;
use crate::running::underlay::kernel;
use crate::running::underlay::routes::{AddedRoute, Network};

pub(super) static COMMANDS: &[Command] = &[
    Command::new("ovs/route/add", "ip/plen output_bridge [gw] [pkt_mark=mark] [src=src_ip]", 2..=5, add_route),
    Command::new("ovs/route/del", "ip/plen [pkt_mark=mark]", 1..=2, delete_route),
    Command::new("ovs/route/lookup", "ip_addr [pkt_mark=mark]", 1..=2, look_up_route),
    Command::new("ovs/route/show", "", 0..=0, show_routes),
];

const INVALID: &str = "Invalid parameters";

const NOT_FOUND: &str = "Not found";

/// Splits off a last `pkt_mark=N`.
fn split_mark(words: &[String]) -> Result<(&[String], u32), &'static str> {
    match words.split_last().and_then(|(last, rest)| Some((last.strip_prefix("pkt_mark=")?, rest))) {
        Some((mark, rest)) => Ok((rest, mark.parse().map_err(|_| "Invalid pkt_mark")?)),
        None => Ok((words, 0)),
    }
}

pub(super) fn apply_routes(running: &mut Running) -> Reply {
    running.underlay.apply_routes(&mut running.switch, &running.interfaces);
    Ok("OK".into())
}

fn add_route(running: &mut Running, request: &Request) -> Reply {
    let [prefix, device, rest @ ..] = request.arguments else { return Err(INVALID.into()) };
    let prefix = Network::parse(prefix).ok_or(INVALID)?.prefix();
    let is_alike = |address: &IpAddr| address.is_ipv4() == prefix.address.is_ipv4();
    let (mut gateway, mut mark, mut wanted) = (None, 0, None);
    for word in rest {
        let read = match word.split_once('=') {
            Some(("pkt_mark", text)) => text.parse().ok().map(|number| mark = number),
            Some(("src", text)) => text.parse().ok().filter(is_alike).map(|address| wanted = Some(address)),
            _ => word.parse::<IpAddr>().ok().filter(|_| gateway.is_none()).map(|address| gateway = Some(address)),
        };
        read.ok_or("Invalid pkt_mark, IP gateway or src_ip")?;
    }
    let gateway = gateway.filter(|gateway| !gateway.is_unspecified());
    let own = running.underlay.simulated_addresses.get(device).cloned().or_else(|| kernel::addresses().remove(device));
    let own = own.into_iter().flatten().filter(|own| wanted.map_or(is_alike(&own.address), |each| each == own.address));
    let source = own.min_by_key(|own| !own.contains(gateway.unwrap_or(prefix.address))).ok_or_else(|| {
        let which = wanted.map_or("of that family".to_owned(), |address| address.to_string());
        format!("Error while inserting route: {device} has no address {which}.")
    })?;
    let route = Route { device: device.as_str().into(), source: source.address, gateway, host_mtu: None };
    if !running.underlay.routes.add(AddedRoute { prefix, mark, route, connected: false }) {
        return Err("Error while inserting route: the table is full.".into());
    }
    apply_routes(running)
}

fn delete_route(running: &mut Running, request: &Request) -> Reply {
    let ([prefix], mark) = split_mark(request.arguments)? else { return Err(INVALID.into()) };
    if !running.underlay.routes.remove(Network::parse(prefix).ok_or(INVALID)?.prefix(), mark) {
        return Err(NOT_FOUND.into());
    }
    apply_routes(running)
}

fn look_up_route(running: &mut Running, request: &Request) -> Reply {
    let ([address], mark) = split_mark(request.arguments)? else { return Err(INVALID.into()) };
    let destination = Destination { address: Network::parse(address).ok_or(INVALID)?.address, source: None, mark };
    let Route { device, source, gateway, .. } = running.underlay.routes.route(&destination).ok_or(NOT_FOUND)?;
    Ok(format!("src {source}\ngateway {}\ndev {device}\n", gateway.unwrap_or(Ipv6Addr::UNSPECIFIED.into())).into())
}

fn describe_route(added: &AddedRoute, local: bool) -> String {
    let AddedRoute { prefix, mark, route: Route { device, source, gateway, .. }, connected } = added;
    let origin = if *connected { "Cached" } else { "User" };
    let mark = if *mark == 0 { String::new() } else { format!(" MARK {mark}") };
    let gateway = gateway.map(|gateway| format!(" GW {gateway}")).unwrap_or_default();
    format!("{origin}: {prefix}{mark} dev {device}{gateway} SRC {source}{}\n", if local { " local" } else { "" })
}

fn show_routes(running: &mut Running, _: &Request) -> Reply {
    let mut routes: Vec<_> =
        running.underlay.routes.added().into_iter().map(|added| (added.clone(), added.connected)).collect();
    let kernel = running.underlay.routes.follows_kernel.then(netlink::routes).transpose();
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
