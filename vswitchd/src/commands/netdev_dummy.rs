//! The sandbox's commands for dummy ports.

use datapath::MAX_FRAME_LEN;
use datapath::notation::{compose, parse_packet};
use drivers::dummy::Dummy;
use ofproto::tunnel::Route;
use openflow::{Flow, Names, TlvTable};

use super::devices::{self, devices};
use super::{Command, Reply, Request};
use crate::running::Running;
use crate::running::underlay::routes::{AddedRoute, Network};

pub(super) static COMMANDS: &[Command] = &[
    Command::new(
        "netdev-dummy/receive",
        "name [--qid queue_id] packet|flow [--len packet_len]",
        2..=usize::MAX,
        receive,
    ),
    Command::new("netdev-dummy/set-admin-state", "[netdev] up|down", 1..=2, set_admin_state),
    Command::new("netdev-dummy/conn-state", "[netdev]", 0..=1, connection_state),
    Command::new("netdev-dummy/ip4addr", "[netdev] ipaddr/mask-prefix-len", 2..=2, simulate_address),
    Command::new("netdev-dummy/ip6addr", "[netdev] ip6addr", 2..=2, simulate_address),
];

fn hex_bytes(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<u32> =
        text.chars().filter(|c| !c.is_whitespace()).map(|c| c.to_digit(16)).collect::<Option<_>>()?;
    digits.chunks(2).map(|pair| u8::try_from(pair[0] << 4 | pair.get(1)?).ok()).collect()
}

/// A packet in hexadecimal, or one made from a flow in the datapath's notation or in OpenFlow's.
fn packet(text: &str, len: Option<usize>) -> Result<Vec<u8>, String> {
    if let Some(mut bytes) = hex_bytes(text) {
        bytes.resize(bytes.len().max(len.unwrap_or(0)), 0);
        return Ok(bytes);
    }
    let key = match parse_packet(text) {
        Ok(key) => key,
        Err(reason) if text.contains('(') => return Err(reason),
        Err(_) => Flow::parse(text, Names::none(), &TlvTable::default()).map_err(|error| error.to_string())?.key,
    };
    let frame = compose(&key, len);
    if len.is_some_and(|len| len != frame.len()) {
        return Err("too small packet len".to_owned());
    }
    Ok(frame)
}

/// Forwards the packets before it answers.
fn receive(running: &mut Running, request: &Request) -> Reply {
    let open = running.interfaces.get(&request.arguments[0]).and_then(|interface| interface.device.as_ref());
    let (port, dummy) =
        open.and_then(|open| Some((open.port, Dummy::of(&open.device)?))).ok_or("no such dummy netdev")?;
    let words: Vec<&str> = request.arguments[1..].iter().map(String::as_str).collect();
    let (queue, mut words) = match &words[..] {
        ["--qid", queue, rest @ ..] => (queue.parse().map_err(|_| "bad rx queue id.")?, rest),
        rest => (0, rest),
    };
    let mut frames = Vec::new();
    while let [text, rest @ ..] = words {
        let len = match rest {
            ["--len", len, ..] => {
                Some(len.parse().ok().filter(|&len| len <= MAX_FRAME_LEN).ok_or("too big or bad packet len")?)
            }
            _ => None,
        };
        frames.push(packet(text, len)?);
        words = &rest[if len.is_some() { 2 } else { 0 }..];
    }
    for frame in frames {
        if !dummy.inject(queue, frame) {
            return Err("bad rx queue id.".into());
        }
        running.switch.datapath().poll_port(port);
    }
    Ok("".into())
}

fn set_admin_state(running: &mut Running, request: &Request) -> Reply {
    devices::set_admin_state(
        running,
        request.arguments,
        |device| Dummy::of(device).is_some(),
        "Unknown Dummy Interface",
    )
}

fn connection_state(running: &mut Running, request: &Request) -> Reply {
    let chosen = devices(running).filter(|device| request.argument(0).is_none_or(|name| name == device.name()));
    let states = chosen.filter_map(|device| Some((device.name(), Dummy::of(device)?.is_connected()?)));
    let mut lines: Vec<String> =
        states.map(|(name, up)| format!("{name}: {}\n", if up { "connected" } else { "disconnected" })).collect();
    lines.sort();
    Ok(lines.concat().into())
}

fn simulate_address(running: &mut Running, request: &Request) -> Reply {
    let (name, own) = (&request.arguments[0], Network::parse(&request.arguments[1]).ok_or("invalid IP address")?);
    let device = running.interfaces.get(name).and_then(|interface| interface.device.as_ref());
    device.and_then(|open| Dummy::of(&open.device)).ok_or("Unknown Dummy Interface")?;
    let route = Route { device: name.as_str().into(), source: own.address, gateway: None, host_mtu: None };
    if !running.underlay.routes.add(AddedRoute { prefix: own.prefix(), mark: 0, route, connected: true }) {
        return Err("the routing table is full".into());
    }
    let addresses = running.underlay.simulated_addresses.entry(name.clone()).or_default();
    addresses.retain(|each| each.address != own.address);
    addresses.push(own);
    super::ovs_route::apply_routes(running)
}
