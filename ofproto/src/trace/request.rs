//! The arguments of `ofproto/trace` and `ofproto/trace-packet-out`.

use std::collections::VecDeque;
use std::sync::Arc;

use datapath::{PortId, notation};
use openflow::action::{Checker, parse_actions};
use openflow::{Actions, Flow, Match, PortNo, TableId, Version};
use packet::FlowKey;
use packet::protocol::{ETHERNET_HEADER_LEN, ct_state, packet_type};

use crate::shared::Shared;
use crate::snapshot::{BridgeSnapshot, PortKind};
use crate::translate::{Translator, port_names};

/// The payload of a generated packet, unless an option gives another.
const DEFAULT_PAYLOAD_LEN: u16 = 64;
/// The longest payload that fits an IP packet with room for any headers.
const MAX_PAYLOAD_LEN: u16 = 64_000;

/// What to trace.
pub(super) struct Request {
    pub bridge: Arc<BridgeSnapshot>,
    pub flow: Flow,
    /// Without one, the trace has no side effects.
    pub packet: Option<Vec<u8>>,
    /// Those of a packet-out.
    pub actions: Option<Actions>,
    /// What the connection tracker is supposed to find, each time that it is asked.
    pub ct_states: VecDeque<u8>,
    pub use_names: bool,
}

#[derive(Default)]
struct Options<'a> {
    generate: bool,
    payload: Option<Vec<u8>>,
    consistent: bool,
    use_names: bool,
    ct_states: VecDeque<u8>,
    operands: Vec<&'a str>,
}

fn hex_bytes(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<u8> = text.bytes().filter(|byte| !b" .\t\r\n".contains(byte)).collect();
    let byte = |pair: &[u8]| {
        let is_hex = pair.len() == 2 && pair.iter().all(u8::is_ascii_hexdigit);
        u8::from_str_radix(std::str::from_utf8(pair).ok().filter(|_| is_hex)?, 16).ok()
    };
    digits.chunks(2).map(byte).collect()
}

fn counting_payload(len: u16) -> Vec<u8> {
    (0..=u8::MAX).cycle().take(len.into()).collect()
}

/// The names of the `ct_state` flags, lowest bit first.
pub(super) const CT_FLAGS: [&str; 8] = ["new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"];

fn parse_ct_state(text: &str) -> Result<u8, String> {
    let mut state = ct_state::TRACKED;
    for name in text.split([',', ' ', '|']).filter(|name| !name.is_empty()) {
        let bit = CT_FLAGS.iter().position(|&flag| flag == name);
        state |= 1 << bit.ok_or_else(|| format!("{name}: unknown connection tracking state flag"))?;
    }
    let problem = match state & !ct_state::TRACKED {
        flags if flags & ct_state::INVALID != 0 && flags != ct_state::INVALID => {
            "\"inv\" excludes all flags but \"trk\""
        }
        flags if flags & ct_state::NEW != 0 && flags & (ct_state::ESTABLISHED | ct_state::REPLY) != 0 => {
            "\"new\" excludes \"est\" and \"rpl\""
        }
        _ => return Ok(state),
    };
    Err(format!("{text}: invalid connection state: {problem}"))
}

impl<'a> Options<'a> {
    fn parse(arguments: &[&'a str]) -> Result<Self, String> {
        let mut options = Self::default();
        let mut arguments = arguments.iter().copied();
        while let Some(argument) = arguments.next() {
            let mut value = || arguments.next().ok_or_else(|| format!("Missing argument for option {argument}"));
            match argument {
                "-generate" | "--generate" => options.generate = true,
                "-consistent" | "--consistent" => options.consistent = true,
                "--names" | "--no-names" => options.use_names = argument == "--names",
                "--l7" => options.payload = Some(hex_bytes(value()?).ok_or("--l7 takes pairs of hex digits")?),
                "--l7-len" => {
                    let len = value()?.parse().ok().filter(|&len| len <= MAX_PAYLOAD_LEN);
                    let len = len.ok_or_else(|| format!("--l7-len takes a length of up to {MAX_PAYLOAD_LEN}"))?;
                    options.payload = Some(counting_payload(len));
                }
                "--ct-next" => options.ct_states.push_back(parse_ct_state(value()?)?),
                _ if argument.starts_with('-') => return Err(format!("{argument}: unknown option")),
                _ => options.operands.push(argument),
            }
        }
        match &options.payload {
            Some(_) if !options.generate => Err("--l7 and --l7-len need --generate".to_owned()),
            Some(payload) if payload.len() > MAX_PAYLOAD_LEN.into() => Err("the --l7 payload is too long".to_owned()),
            _ => Ok(options),
        }
    }
}

fn bridge_flow(shared: &Shared, name: &str, text: &str) -> Result<(Arc<BridgeSnapshot>, Flow), String> {
    let snapshot = shared.snapshot();
    let bridge = snapshot.bridges.values().find(|bridge| *bridge.name == *name);
    let bridge = bridge.ok_or_else(|| format!("{name}: unknown bridge"))?;
    let flow = Flow::parse(text, &port_names(bridge), &bridge.tlv_table);
    let mut flow = flow.map_err(|error| format!("Bad openflow flow syntax: {error}"))?;
    flow.set_actset_output(PortNo::UNSET);
    if let Some(&PortKind::Device(device)) = bridge.ports.get(&flow.in_port()).map(|port| &port.kind) {
        flow.key.set_in_port(device.0);
    }
    Ok((Arc::clone(bridge), flow))
}

/// Turns the tags beyond the `vlan-limit` into payload, as parsing a real packet does.
fn limit_tags(key: &mut FlowKey, vlan_limit: u8) {
    if vlan_limit < 2 && key.inner_vlan_tci() != 0 {
        let frame = notation::compose_with(key, &[]);
        key.words[FlowKey::RARE_HEADER_WORDS].fill(0);
        packet::parse_headers(&frame, packet_type::ETHERNET, vlan_limit, key);
    }
}

fn datapath_flow(
    translator: &Translator,
    name: Option<&str>,
    text: &str,
) -> Result<(Arc<BridgeSnapshot>, Flow), String> {
    let (datapath, snapshot) = (translator.shared().datapath(), translator.shared().snapshot());
    // All bridges share one datapath, which answers to each name that Open vSwitch has for one, and to theirs.
    let is_datapath = |name: &str| matches!(name.rsplit('@').next(), Some("ovs-system" | "ovs-netdev" | "ovs-dummy"));
    if name.is_some_and(|name| !is_datapath(name) && snapshot.bridges.values().all(|bridge| *bridge.name != *name)) {
        return Err("Cannot find the datapath".to_owned());
    }
    let ports = datapath.ports();
    let named = |name: &str| ports.iter().find(|port| *port.name == *name).map(|port| port.id);
    let (mut key, _) =
        notation::parse_flow(text, &named).map_err(|error| format!("Bad datapath flow syntax: {error}"))?;
    limit_tags(&mut key, datapath.settings().vlan_limit);
    if key.recirc_id() != 0 && translator.recirculating_bridge(key.recirc_id()).is_none() {
        return Err(format!("no recirculation data for recirc_id {:#x}", key.recirc_id()));
    }
    let input = PortId(key.in_port());
    let place = snapshot.inputs.get(&input).copied().or_else(|| snapshot.tunnels.arrival(&key));
    match place.and_then(|(bridge, port)| Some((snapshot.bridges.get(&bridge)?, port))) {
        Some((bridge, port)) => Ok((Arc::clone(bridge), Flow::new(key, port))),
        None if snapshot.tunnels.is_listener(input) => Err("no OpenFlow tunnel port for this packet".to_owned()),
        None => Err(format!("no OpenFlow port for datapath port {input}")),
    }
}

impl Request {
    /// With `is_packet_out`, the last operand is a list of actions.
    pub fn parse(translator: &Translator, arguments: &[&str], is_packet_out: bool) -> Result<Self, String> {
        let shared = translator.shared();
        let mut options = Options::parse(arguments)?;
        let actions = is_packet_out.then(|| options.operands.pop().ok_or("missing actions")).transpose()?;
        let is_datapath_flow = |text: &str| text.contains("in_port(") || text.contains("eth_type(");
        let ((bridge, mut flow), rest) = match *options.operands {
            [text, ref rest @ ..] if is_datapath_flow(text) => (datapath_flow(translator, None, text)?, rest),
            [name, text, ref rest @ ..] if is_datapath_flow(text) => {
                (datapath_flow(translator, Some(name), text)?, rest)
            }
            [name, text, ref rest @ ..] => (bridge_flow(shared, name, text)?, rest),
            _ => return Err("Must specify bridge name and flow, or a datapath flow".to_owned()),
        };
        let packet = match *rest {
            [] if options.generate => {
                let payload = options.payload.unwrap_or_else(|| counting_payload(DEFAULT_PAYLOAD_LEN));
                Some(notation::compose_with(&flow.key, &payload))
            }
            [] => None,
            [text] if !options.generate => {
                let packet = hex_bytes(text).ok_or("Trailing garbage in packet data")?;
                let kind = flow.key.packet_type();
                if kind == packet_type::ETHERNET && packet.len() < ETHERNET_HEADER_LEN {
                    return Err("Packet data too short for Ethernet".to_owned());
                }
                flow.key.words[FlowKey::RARE_HEADER_WORDS].fill(0);
                packet::parse_headers(&packet, kind, shared.datapath().settings().vlan_limit, &mut flow.key);
                Some(packet)
            }
            _ => return Err("too many arguments".to_owned()),
        };
        let actions = actions.map(|text| Self::actions(&bridge, &flow, text, options.consistent)).transpose()?;
        Ok(Request { bridge, flow, packet, actions, ct_states: options.ct_states, use_names: options.use_names })
    }

    fn actions(bridge: &BridgeSnapshot, flow: &Flow, text: &str, consistent: bool) -> Result<Actions, String> {
        let mut actions = parse_actions(text, &port_names(bridge)).map_err(|error| error.to_string())?;
        let version = if consistent { Version::Of13 } else { Version::Of10 };
        let checker = Checker { version, table: TableId::ALL, tables: u8::MAX, tlv: Some(&bridge.tlv_table) };
        checker.check(&mut actions, &Match::from_flow(flow)).map_err(|error| format!("Bad actions: {error}"))?;
        Ok(actions)
    }
}
