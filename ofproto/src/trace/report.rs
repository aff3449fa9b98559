//! Tracing one request: the first pass, and those that its recirculations lead to.

use std::collections::VecDeque;
use std::fmt::Write;
use std::net::IpAddr;

use datapath::{ConntrackAction, DropReason, NatSide, Translation, notation};
use openflow::{DenseMatch, Field, Flow, Names, Style};
use packet::protocol::{ct_state, ether_type};
use packet::{FlowKey, KeyField};

use super::request::{CT_FLAGS, Request};
use crate::translate::{Fork, Start, Trace, Translator, describe_cookie, handling_protocol, port_names};

/// Passes in one trace, which a loop through `ct` would make endless.
const MAX_PASSES: usize = 64;
/// No further pass is begun once the text is this long.
const MAX_TEXT: usize = 8 << 20;
const RULE: &str = "===============================================================================";

struct Tracer<'a> {
    translator: &'a Translator,
    request: Request,
    /// Empty unless they were asked for.
    names: Names,
    forks: VecDeque<Fork>,
    out: String,
}

/// The key after a connection tracker has found `state`, with a new connection's addresses translated.
fn track(key: &mut FlowKey, action: &ConntrackAction, state: u8) {
    use KeyField::*;
    key.words[CtState.word()] = 0;
    key.words[FlowKey::CONNECTION_WORDS].fill(0);
    key.set_ct_state(state);
    key.set_ct_zone(action.zone);
    key.set_ct_mark(action.mark.0);
    key.set_ct_label(action.label.0);
    let Some(nat) = &action.nat else { return };
    let (ipv4, ipv6, port) = match nat.side {
        Some(NatSide::Source) => (Ipv4Src, Ipv6Src, L4Src),
        Some(NatSide::Destination) => (Ipv4Dst, Ipv6Dst, L4Dst),
        None => return,
    };
    match (nat.addresses.map(|(first, _)| first).filter(|first| !first.is_unspecified()), key.eth_type()) {
        (Some(IpAddr::V4(address)), ether_type::IPV4) => key.set(ipv4, address.to_bits().into()),
        (Some(IpAddr::V6(address)), ether_type::IPV6) => key.set(ipv6, address.to_bits()),
        _ => {}
    }
    nat.ports.inspect(|&(first, _)| key.set(port, first.into()));
}

/// Open vSwitch's words for why a translation failed. `None` for a drop that it does not call a failure.
fn failure(reason: DropReason) -> Option<&'static str> {
    Some(match reason {
        DropReason::NoBridge => "Bridge not found",
        DropReason::TooDeep => "Recursion too deep",
        DropReason::TooManyResubmits => "Too many resubmits",
        DropReason::StackTooDeep => "Stack too deep",
        DropReason::NoRecirculationContext => "No recirculation context",
        DropReason::TooManyLabels => "Too many MPLS labels",
        DropReason::InvalidTunnelMetadata => "Invalid tunnel metadata",
        DropReason::UnsupportedPacketType => "Unsupported packet type",
        DropReason::Congestion => return None,
        other => other.description(),
    })
}

/// The bits consulted, made into a mask that flow syntax can state: with the fields that others need, and with the
/// whole of any field that takes no mask.
fn statable_mask(flow: &Flow, consulted: &FlowKey) -> Flow {
    let mut mask = Flow { key: consulted.clone(), ..Flow::ZERO };
    let whole_if_any = {
        use Field::*;
        [NwTtl, NwProto, IpDscp, NwEcn, MplsLabel, MplsTc, MplsTtl, NshTtl, TunTtl, TunTos]
    };
    for field in whole_if_any {
        if mask.load(field) != 0 {
            mask.cover(field);
        }
    }
    [Field::RecircId, Field::PacketType, Field::InPort, Field::EthType].into_iter().for_each(|field| mask.cover(field));
    if consulted.l4_src() | consulted.l4_dst() | consulted.tcp_flags() != 0 {
        mask.key.cover(KeyField::IpProtocol);
    }
    if ether_type::is_ip(flow.key.eth_type()) {
        mask.cover(Field::IpFrag);
    }
    mask
}

impl Tracer<'_> {
    fn style(&self) -> Style<'_> {
        Style::named(&self.names)
    }

    fn flow_text(&self, flow: &Flow) -> String {
        let mut text = String::new();
        flow.print(&mut text, self.style(), &self.request.bridge.tlv_table);
        text
    }

    fn megaflow_text(&self, flow: &Flow, consulted: &FlowKey) -> String {
        let (mask, mut text) = (statable_mask(flow, consulted), String::new());
        DenseMatch::new(flow, &mask, &self.request.bridge.tlv_table).print(&mut text, self.style(), None);
        text
    }

    fn actions_text(&self, translation: &Translation, key: &FlowKey) -> String {
        let datapath = self.translator.shared().datapath();
        let port = |id| datapath.port(id).filter(|_| self.request.use_names).map_or(id.to_string(), |port| port.name);
        notation::format_actions(&translation.actions, key, None, &port, &describe_cookie)
    }

    fn translate(&self, start: Start<'_>, flow: &Flow, trace: Trace) -> (Trace, Translation) {
        let mut trace = Trace { is_simulated: true, initial_flow: flow.clone(), final_flow: flow.clone(), ..trace };
        let (now, mut translation) = (self.translator.shared().datapath().clock().now(), Translation::default());
        self.translator.run(start, &flow.key, now, Some(&mut trace), &mut translation);
        (trace, translation)
    }

    fn pass(&mut self, flow: &Flow, is_first: bool) {
        let (bridge, packet) = (self.request.bridge.id, self.request.packet.as_deref());
        let start = match self.request.actions.as_deref().filter(|_| is_first) {
            Some(actions) => Start::Actions { bridge, flow, actions },
            None => Start::Simulated { bridge, flow },
        };
        // One translation finds how wide the megaflow is, and the other spells the actions out as Open vSwitch does.
        let consulted = self.translate(start, flow, Trace::default()).1.mask;
        let (packet_len, names) = (packet.map(<[u8]>::len), self.request.use_names.then(Default::default));
        let exact = Trace { side_effects: packet.is_some(), packet_len, is_exact: true, names, ..Trace::default() };
        let (Trace { initial_flow, mut final_flow, steps, forks, error, .. }, translation) =
            self.translate(start, flow, exact);

        // The action set has run, so what it held is no part of the outcome.
        final_flow.set_actset_output(initial_flow.actset_output());
        let (before, after) = (self.flow_text(&initial_flow), self.flow_text(&final_flow));
        let megaflow = self.megaflow_text(&initial_flow, &consulted);
        let actions = match handling_protocol(&translation.actions) {
            Some(protocol) => format!(
                "drop\nThis flow is handled by the userspace slow path because it:\n  - Consists of {protocol} packets."
            ),
            None => self.actions_text(&translation, &initial_flow.key),
        };
        let out = &mut self.out;
        _ = writeln!(out, "Flow: {before}");
        steps.print(out);
        _ = writeln!(out, "\nFinal flow: {}", if before == after { "unchanged" } else { &after });
        _ = writeln!(out, "Megaflow: {megaflow}\nDatapath actions: {actions}");
        if let Some(failure) = error.and_then(failure) {
            _ = writeln!(out, "Translation failed ({failure}), packet is dropped.");
        }
        self.forks.extend(forks.into_iter().filter(|_| error.is_none()).take(MAX_PASSES));
    }

    fn follow(&mut self, Fork { id, mut key, action }: Fork) {
        let given = self.request.ct_states.pop_front();
        let state = given.unwrap_or(ct_state::TRACKED | ct_state::NEW);
        track(&mut key, &action, state);
        let flags: Vec<_> = (0..8).filter(|bit| state >> bit & 1 != 0).map(|bit| CT_FLAGS[bit]).collect();
        let heading = match given {
            Some(_) => format!("resume conntrack with ct_state={}", flags.join("|")),
            None => "resume conntrack with default ct_state=trk|new (use --ct-next to customize)".to_owned(),
        };
        _ = write!(self.out, "\n{RULE}\nrecirc({id:#x}) - {heading}\n{RULE}\n\n");
        let mut flow = Flow { key: *key, ..Flow::ZERO };
        flow.key.set_recirc_id(id);
        self.pass(&flow, false);
    }
}

impl Translator {
    /// The reply to `ofproto/trace` or, with `is_packet_out`, to `ofproto/trace-packet-out`.
    pub fn trace(&self, arguments: &[&str], is_packet_out: bool) -> Result<String, String> {
        let request = Request::parse(self, arguments, is_packet_out)?;
        let flow = request.flow.clone();
        let names = if request.use_names { port_names(&request.bridge) } else { Names::default() };
        let mut tracer = Tracer { translator: self, request, names, forks: VecDeque::new(), out: String::new() };
        tracer.pass(&flow, true);
        let mut passes = 1;
        while let Some(fork) = tracer.forks.pop_front() {
            if passes == MAX_PASSES || tracer.out.len() > MAX_TEXT {
                _ = writeln!(tracer.out, "\nThe trace stops here, after {passes} passes.");
                break;
            }
            tracer.follow(fork);
            passes += 1;
        }
        Ok(tracer.out)
    }
}
