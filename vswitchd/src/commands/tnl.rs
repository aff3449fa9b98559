//! `tnl/*`: the tunnels' neighbour table and UDP ports.

use std::time::Duration;

use ofproto::tunnel::NextHop;

use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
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

const OK: &str = "OK";
const MAX_NEIGHBOR_SECONDS: u64 = 3600;

fn set_neighbor(running: &mut Running, request: &Request) -> Reply {
    let address = request.arguments[1].parse().map_err(|_| "bad IP address")?;
    let mac = request.arguments[2].parse().map_err(|_| "bad MAC address")?;
    let hop = NextHop { device: request.arguments[0].as_str().into(), address };
    running.switch.shared().neighbors().learn(&hop, mac, running.now());
    Ok(OK.into())
}

fn show_neighbors(running: &mut Running, _: &Request) -> Reply {
    let mut text = format!("{:46}{:20}Bridge\n{}\n", "IP", "MAC", "=".repeat(74));
    for (hop, mac) in running.switch.shared().neighbors().list() {
        text += &format!("{:46}{:20}{}\n", hop.address, mac.to_string(), hop.device);
    }
    Ok(text.into())
}

fn flush_neighbors(running: &mut Running, _: &Request) -> Reply {
    running.switch.shared().neighbors().flush();
    Ok(OK.into())
}

fn neighbor_lifetime(running: &mut Running, request: &Request) -> Reply {
    let neighbors = running.switch.shared().neighbors();
    let Some(text) = request.argument(0) else { return Ok(neighbors.lifetime().as_secs().to_string().into()) };
    let seconds = text.parse().ok().filter(|seconds| (1..=MAX_NEIGHBOR_SECONDS).contains(seconds));
    neighbors.set_lifetime(Duration::from_secs(seconds.ok_or("bad aging value")?));
    Ok(OK.into())
}

fn source_ports(running: &mut Running, request: &Request) -> Reply {
    if request.arguments.is_empty() {
        let (first, last) = running.switch.shared().snapshot().tunnels.source_ports();
        return Ok(format!("Tunnel UDP source port range: {first}-{last}\n").into());
    }
    let port = |index| request.argument(index)?.parse::<u16>().ok().filter(|&port| port != 0);
    let (a, b) = port(0).zip(port(1)).ok_or("Invalid port.")?;
    running.switch.set_tunnel_source_ports((a.min(b), a.max(b)));
    Ok(OK.into())
}

fn show_ports(running: &mut Running, request: &Request) -> Reply {
    if let Some(other) = request.argument(0).filter(|&word| word != "-v") {
        return Err(format!("Unrecognized option {other}"));
    }
    let mut text = "Listening ports:\n".to_owned();
    for (listener, users) in running.switch.shared().snapshot().tunnels.listeners_in_use() {
        let Some(ports) = running.underlay.listeners.get(listener) else { continue };
        text += &format!("{listener} ({}) ref_cnt={users}\n", ports.inner);
        if request.argument(0).is_some() {
            text += &ports.host.map_or("  no socket\n".to_owned(), |host| format!("  socket on port {host}\n"));
        }
    }
    Ok(text.into())
}
